"""CURVE authentication: key pairs in ZeroMQ's certificate format, and the leader's ZAP handler (ZeroMQ RFC 27)."""

import os
import struct
from dataclasses import dataclass
from pathlib import Path

import zmq
from zmq.utils import z85

from protocol.journal import open_private
from protocol.transport import RateLimitedLogger

ZAP_ENDPOINT = "inproc://zeromq.zap.01"
"""The endpoint to which ZeroMQ sends authentication requests. If it is unbound, every key is accepted."""
HANDSHAKE_FAILURE_EVENTS = zmq.EVENT_HANDSHAKE_FAILED_PROTOCOL | zmq.EVENT_HANDSHAKE_FAILED_NO_DETAIL


class KeyFileError(ValueError):
    """A key file is missing, is invalid, or would be overwritten."""


@dataclass(frozen=True)
class CurveKeys:
    """The local key pair and the public keys of trusted peers, all Z85-encoded."""

    public_key: bytes
    secret_key: bytes
    trusted_keys: frozenset[bytes]


def create_key_files(stem: Path) -> tuple[Path, Path]:
    """Generate a key pair, and return the paths of the new files `STEM.key` (public) and `STEM.key_secret`."""
    public_key, secret_key = zmq.curve_keypair()
    public_path = Path(f"{stem}.key")
    secret_path = Path(f"{stem}.key_secret")
    for path in (public_path, secret_path):
        if os.path.lexists(path):
            raise KeyFileError(f"{path} exists already, and keys are never overwritten")
    stem.parent.mkdir(parents=True, exist_ok=True)
    certificate = b'metadata\ncurve\n    public-key = "%s"\n' % public_key
    with open(secret_path, "xb", opener=open_private) as file:
        file.write(certificate + b'    secret-key = "%s"\n' % secret_key)
    with public_path.open("xb") as file:
        file.write(certificate)
    return public_path, secret_path


def load_keys(secret_path: Path, trusted_paths: list[Path]) -> CurveKeys:
    """Load the local key pair and the peers' public keys.

    Args:
        secret_path: The local `.key_secret` file.
        trusted_paths: Public key files, or directories of `*.key` files.
    """
    public_key, secret_key = _read_certificate(secret_path)
    if secret_key is None:
        raise KeyFileError(f"{secret_path} holds no secret key; give the .key_secret file")
    files = [file for path in trusted_paths for file in (sorted(path.glob("*.key")) if path.is_dir() else [path])]
    if not files:
        raise KeyFileError("no peer's public key was given, so no peer could connect")
    return CurveKeys(public_key, secret_key, frozenset(_read_certificate(file)[0] for file in files))


class ZapAuthenticator:
    """Checks client keys against the allow-list, and logs the cause of each failed handshake."""

    def __init__(self, keys: CurveKeys | None) -> None:
        self._keys = keys
        self._logger = RateLimitedLogger()

    def handle_request(self, request: list[bytes]) -> list[bytes]:
        """Return the reply frames for a ZAP request: status 200 for a trusted key, and 400 otherwise."""
        version, request_id, _, address, _, mechanism, *credentials = request
        key = z85.encode(credentials[0]) if mechanism == b"CURVE" else b""
        is_trusted = self._keys is not None and key in self._keys.trusted_keys
        if not is_trusted:
            self._log_failure(
                "its key is not on the allow-list", address=address.decode(errors="replace"), key=key.decode()
            )
        return [version, request_id, b"200" if is_trusted else b"400", b"", b"", b""]

    def log_handshake_failure(self, event: int, detail: int) -> None:
        """Log the cause of a monitor `event` in `HANDSHAKE_FAILURE_EVENTS`, given its error code `detail`."""
        if event == zmq.EVENT_HANDSHAKE_FAILED_NO_DETAIL:
            self._log_failure("the peer closed the connection; possibly only one side uses keys")
        elif detail == zmq.PROTOCOL_ERROR_ZMTP_MECHANISM_MISMATCH:
            self._log_failure(
                "the follower uses no keys" if self._keys else "the follower uses keys, and this leader has none"
            )
        elif detail == zmq.PROTOCOL_ERROR_ZMTP_CRYPTOGRAPHIC:
            self._log_failure("the follower has the wrong key for this leader")
        else:
            self._log_failure("the peer sent an invalid ZeroMQ handshake")

    def _log_failure(self, cause: str, **details: str) -> None:
        self._logger.log_warning("handshake failed", because=cause, **details)


def _read_certificate(path: Path) -> tuple[bytes, bytes | None]:
    """Return the public key and the optional secret key in the certificate at `path`."""
    from zmq.auth.certs import load_certificate

    try:
        public_key, secret_key = load_certificate(path)
        if any(len(z85.decode(key)) != 32 for key in (public_key, secret_key or public_key)):
            raise ValueError
    except OSError, ValueError, KeyError, IndexError, struct.error:
        cause = "is not a key file" if path.exists() else "does not exist"
        raise KeyFileError(f"{path} {cause}; make one with `dsg keys`") from None
    if secret_key is not None and zmq.curve_public(secret_key) != public_key:
        raise KeyFileError(f"{path} is corrupt: its public key does not match its secret key; make one with `dsg keys`")
    return public_key, secret_key
