"""The page's HTTP routes and server, and the `web` follower, which serves one player on loopback behind a token.

The route factories do no authentication, so that the classroom server can reuse them with its own.
"""

import asyncio
import logging
import os
import re
import secrets
import socket
import sys
import threading
import webbrowser
from collections.abc import Callable, Coroutine, Iterable
from pathlib import Path
from time import monotonic
from typing import Any

import msgspec
from aiohttp import web
from aiohttp.http import HttpProcessingError
from aiohttp.typedefs import Handler, Middleware

from follower.base import PENDING, FollowerResponse
from follower.view import ChoiceView
from follower.web import RESTART_EXIT_CODE, get_launcher_token
from follower.web.session import BrowserSession, build_site_data
from protocol.messages import Commit, End, Outcome, Respond, Welcome
from scenarios.arrays import Floats
from scenarios.errors import InputError, RunError
from scenarios.model.game import StackelbergGame
from scenarios.specs import parse_duration

MAX_BODY_BYTES = 4096
BODY_READ_TIMEOUT = 10.0
MAX_HEADER_BYTES = 2**16
"""The header size limit. Browsers also send the cookies of other sites on the same host or parent domain."""
KEEPALIVE_TIMEOUT = 75.0

_PAGE_DIRECTORY = Path(__file__).with_name("page")
_CONTENT_TYPES = {".html": "text/html", ".js": "text/javascript", ".css": "text/css"}
_ASSET_LINK_PATTERN = re.compile(r'"\./[a-z]+\.(?:js|css)(?=")')
_SECURITY_HEADERS = {
    "Content-Security-Policy": "default-src 'self'; img-src data:; frame-ancestors 'none'; base-uri 'none'",
    "Cache-Control": "no-store",
    "Referrer-Policy": "same-origin",
    "X-Content-Type-Options": "nosniff",
}


_error_logger = logging.getLogger(__name__)

SHUTDOWN_DELAY = 8.0
"""Seconds for which the results page remains available after the game ends."""
INTERACTIVE_RESTART_TIMEOUT = 3600.0
NONINTERACTIVE_RESTART_TIMEOUT = 15.0
"""Seconds allowed for a restart request without a terminal, where a parent program is waiting for the exit."""
PAGE_RELOAD_TIMEOUT = 2.0
"""Seconds without a poll after which the page is considered closed."""


def create_static_routes(query: str = "") -> list[web.RouteDef]:
    """Return the routes for the page's files, with `query` appended to the links between them."""

    def create_route(path: str, file: Path) -> web.RouteDef:
        text = _ASSET_LINK_PATTERN.sub(lambda link: link[0] + query, file.read_text("utf-8"))

        async def get_file(_: web.Request) -> web.Response:
            return web.Response(text=text, content_type=_CONTENT_TYPES[file.suffix])

        return web.get(path, get_file)

    routes = [
        create_route(f"/{file.name}", file) for file in _PAGE_DIRECTORY.iterdir() if file.suffix in _CONTENT_TYPES
    ]
    return [create_route("/", _PAGE_DIRECTORY / "index.html"), *routes]


def create_session_routes(view: ChoiceView, get_session: Callable[[web.Request], BrowserSession]) -> list[web.RouteDef]:
    """Return the routes `/state` (long poll), `/sites` (constant) and `/move`. `get_session` selects the player."""
    sites = msgspec.Raw(msgspec.json.encode(build_site_data(view)))

    async def get_state(request: web.Request) -> web.Response:
        state = await get_session(request).poll_state(
            _parse_integer_parameter(request, "seen"), _parse_integer_parameter(request, "after")
        )
        return create_json_response(state)

    async def get_sites(_: web.Request) -> web.Response:
        return create_json_response(sites)

    async def post_move(request: web.Request) -> web.Response:
        await get_session(request).submit_move(await read_move(request))
        return create_json_response({})

    return [web.get("/state", get_state), web.get("/sites", get_sites), web.post("/move", post_move)]


def create_json_response(value: object) -> web.Response:
    return web.Response(body=msgspec.json.encode(value), content_type="application/json")


async def read_move(request: web.Request) -> Respond:
    return await read_json_body(request, Respond, 'The body must be like {"seq": 1, "action": 0}.')


async def read_json_body[Body](request: web.Request, body_type: type[Body], error_text: str) -> Body:
    """Decode the request's body as `body_type`, or raise HTTP 400 with `error_text`."""
    try:
        async with asyncio.timeout(BODY_READ_TIMEOUT):
            return msgspec.json.decode(await request.read(), type=body_type)
    except msgspec.MsgspecError, ValueError, RecursionError, TimeoutError, web.RequestPayloadError:
        raise web.HTTPBadRequest(text=error_text) from None


def create_listening_socket(host: str, port: int) -> socket.socket:
    """Return a TCP socket that listens on `host` and `port`, or raise `RunError` with the cause."""
    if not 0 <= port < 2**16:
        raise InputError(f"port must be from 0 to 65535, not {port}")
    try:
        family = socket.AF_INET6 if ":" in host else socket.AF_INET
        return socket.create_server((host, port), family=family)
    except OSError as error:
        cause = os.strerror(error.errno).lower() if error.errno and error.errno > 0 else "there is no such host"
        raise RunError(f"cannot serve the page on port {port} of {host}: {cause}") from None


async def start_http_server(
    listener: socket.socket, routes: Iterable[web.RouteDef], *middlewares: Middleware
) -> web.AppRunner:
    """Serve `routes` on `listener` until the returned runner is cleaned up. Client addresses are never logged."""
    app = web.Application(middlewares=[_add_headers, *middlewares], client_max_size=MAX_BODY_BYTES)
    app.add_routes(routes)
    runner = web.AppRunner(
        app,
        access_log=None,
        logger=_error_logger,
        shutdown_timeout=0.2,
        handler_cancellation=True,  # A closed tab is detected by the cancellation of its handler.
        keepalive_timeout=KEEPALIVE_TIMEOUT,
        max_field_size=MAX_HEADER_BYTES,
    )
    await runner.setup()
    await web.SockSite(runner, listener, backlog=1024).start()
    return runner


def _filter_client_errors(record: logging.LogRecord) -> bool:
    """Filter out aiohttp's reports of client errors, and remove the client's address from the rest."""
    record.msg = "a request failed"
    record.args = ()
    client_error_types = HttpProcessingError | web.RequestPayloadError | ConnectionError
    return isinstance(record.exc_info, tuple) and not isinstance(record.exc_info[1], client_error_types)


_error_logger.addFilter(_filter_client_errors)


class LoopbackServer:
    """Serves `routes` on 127.0.0.1 to requests that carry `token`, from an event loop in a background thread."""

    def __init__(self, port: int, token: str, routes: Iterable[web.RouteDef]) -> None:
        listener = create_listening_socket("127.0.0.1", port)
        port = listener.getsockname()[1]
        self.url = f"http://127.0.0.1:{port}/?token={token}"

        @web.middleware
        async def authorize_request(request: web.Request, handler: Handler) -> web.StreamResponse:
            """Check Host for DNS rebinding, Origin for cross-site requests, and the token for local programs."""
            host = request.headers.get("Host")
            origin = request.headers.get("Origin")
            if host not in (f"127.0.0.1:{port}", f"localhost:{port}") or origin not in (None, f"http://{host}"):
                raise web.HTTPForbidden(text="This page answers only to its own address.")
            if not secrets.compare_digest(request.query.get("token", "").encode(errors="replace"), token.encode()):
                raise web.HTTPForbidden(text="Open the whole address that dsg printed, with its token.")
            return await handler(request)

        self._loop = asyncio.new_event_loop()
        self._thread = threading.Thread(target=self._loop.run_forever, daemon=True)
        self._thread.start()
        self._runner = self._run_coroutine(start_http_server(listener, routes, authorize_request))

    def open_browser(self) -> None:
        """Open the page in the default browser, unless there is no display and it would take over the terminal."""
        if sys.platform in ("darwin", "win32") or {"DISPLAY", "WAYLAND_DISPLAY", "BROWSER"} & {*os.environ}:
            threading.Thread(target=webbrowser.open, args=[self.url], daemon=True).start()

    def call_in_server_thread(self, callback: Callable[..., None], *args: Any, **kwargs: Any) -> None:
        """Run `callback` in the server's event loop, and block until it returns."""

        async def invoke_callback() -> None:
            callback(*args, **kwargs)

        self._run_coroutine(invoke_callback())

    def close(self) -> None:
        self._run_coroutine(self._runner.cleanup())
        self._loop.call_soon_threadsafe(self._loop.stop)
        self._thread.join(5)
        self._loop.close()

    def _run_coroutine[Result](self, coroutine: Coroutine[Any, Any, Result]) -> Result:
        return asyncio.run_coroutine_threadsafe(coroutine, self._loop).result()


class WebFollower:
    """You, in a browser on this machine. It prints the page's address, and opens it if `browser` is true.

    With `hide_expected`, the page shows payoffs and probabilities, but not their expectation. With the
    leader's `deadline`, such as 30s, it shows the time left in each turn.
    """

    def __init__(
        self,
        welcome: Welcome,
        theta: Floats | None = None,
        port: int = 0,
        browser: bool = False,
        hide_expected: bool = False,
        deadline: str | None = None,
        game: StackelbergGame | None = None,
    ) -> None:
        turn_timeout = None if deadline is None else parse_duration(deadline)
        view = ChoiceView(welcome, theta, hide_expected, game.types if game else None)
        self._session = BrowserSession(view, turn_timeout)
        self._can_restart = False
        self._restart_event = threading.Event()
        token = get_launcher_token() or secrets.token_urlsafe(18)
        routes = [
            *create_static_routes(f"?token={token}"),
            *create_session_routes(view, lambda _: self._session),
            web.post("/again", self._post_restart),
        ]
        self._server = LoopbackServer(port, token, routes)
        self.url = self._server.url
        print(f"Play at {self.url}", flush=True)
        if browser:
            self._server.open_browser()

    def respond(self, commit: Commit) -> FollowerResponse:
        if commit != self._session.current_commit:
            self._server.call_in_server_thread(self._open_step, commit)
        return PENDING if self._session.chosen_action is None else self._session.chosen_action

    def observe(self, outcome: Outcome) -> None:
        self._server.call_in_server_thread(self._session.record_outcome, outcome)

    def restore_step(self, commit: Commit, outcome: Outcome) -> None:
        """Add a recorded step of a resumed run to the page's score and history."""
        self._server.call_in_server_thread(self._session.restore_step, commit, outcome)

    def set_connected(self, is_connected: bool) -> None:
        if is_connected:  # The leader restarts its timer for a follower that reconnects.
            self._server.call_in_server_thread(self._session.start_timer)
        self._server.call_in_server_thread(self._session.update_state, connected=is_connected)

    def finish_run(self, end: End | None) -> None:
        if end is not None:
            self._can_restart = get_launcher_token() is not None
            self._server.call_in_server_thread(self._session.finish_game, end, can_restart=self._can_restart)
            self._wait_for_restart()
        self.set_connected(False)
        self._server.close()
        if self._restart_event.is_set():
            raise SystemExit(RESTART_EXIT_CODE)

    def _open_step(self, commit: Commit) -> None:
        self._session.open_step(commit)
        self._session.start_timer()  # The leader's timer runs whether or not a page is open.

    def _wait_for_restart(self) -> None:
        """Block for `SHUTDOWN_DELAY`, and longer while an open page may still request another game."""
        restart_timeout = NONINTERACTIVE_RESTART_TIMEOUT if self._can_restart else 0.0
        if self._can_restart and sys.stdout.isatty():
            print("The game is over. Play again on the page, or close it to see the summary.", flush=True)
            restart_timeout = INTERACTIVE_RESTART_TIMEOUT
        start_time = monotonic()
        while not self._restart_event.wait(0.1):
            elapsed_seconds = monotonic() - start_time
            if elapsed_seconds > SHUTDOWN_DELAY and (
                elapsed_seconds > restart_timeout or self._session.seconds_since_last_poll > PAGE_RELOAD_TIMEOUT
            ):
                return

    async def _post_restart(self, _: web.Request) -> web.Response:
        if not self._can_restart:
            raise web.HTTPConflict(text="Only `dsg play` can start another game, and only after this one.")
        self._session.update_state(ending=None)
        self._restart_event.set()
        return create_json_response({})


def _parse_integer_parameter(request: web.Request, name: str) -> int | None:
    text = request.query.get(name, "")
    return int(text) if re.fullmatch(r"-?[0-9]{1,18}", text) else None


@web.middleware
async def _add_headers(request: web.Request, handler: Handler) -> web.StreamResponse:
    response = await handler(request)
    for name, value in _SECURITY_HEADERS.items():
        response.headers.setdefault(name, value)
    return response
