"""The browser interface for human followers: the page, its HTTP server and the per-player session.

This module holds the contract by which `dsg play` runs consecutive games in one tab. Each game has its own two
processes and journal, and only the page's port and token persist.
"""

import os
import secrets
import socket

RESTART_EXIT_CODE = 75
"""The follower's exit status when the player requests another game. `dsg play` does not propagate it."""

_TOKEN_VARIABLE = "DSG_PAGE_TOKEN"  # An environment variable, because other users can read a command line.


def reserve_page_address(port: int) -> int:
    """Generate the token that child processes will share, and return `port`, or a free port if it is 0."""
    os.environ[_TOKEN_VARIABLE] = secrets.token_urlsafe(18)
    if port:
        return port
    with socket.create_server(("127.0.0.1", 0)) as listener:
        return int(listener.getsockname()[1])


def get_launcher_token() -> str | None:
    """Return the token set by `dsg play`, or None if no launcher can start another game."""
    return os.environ.get(_TOKEN_VARIABLE) or None
