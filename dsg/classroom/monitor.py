"""The HTTP handlers under the `monitor` link: the projector page, the scoreboard and the instructor's controls."""

import asyncio
import subprocess
from collections import Counter
from functools import partial
from typing import Any

import segno
from aiohttp import web
from msgspec import Struct

from dsg.classroom.room import Room, RoomPlayer, is_loopback_url
from dsg.processes import DSG_COMMAND
from dsg.reports import render_template
from follower.web.server import create_json_response, read_json_body

IDLE_TIMEOUT_SECONDS = 30.0
"""Seconds without an open page after which a player is shown as away."""
# The page sets a stricter policy itself, but `frame-ancestors` works only in a header.
_SECURITY_HEADERS = {"Content-Security-Policy": "frame-ancestors 'none'"}


class AdmissionRequest(Struct):
    open: bool


class RemovalRequest(Struct):
    player: int


class MonitorHandlers:
    def __init__(self, room: Room) -> None:
        self._room = room
        self._page = render_template("classroom/templates/monitor.html")
        self._subprocess_lock = asyncio.Lock()
        self._qr_code_uri = segno.make_qr(room.config.join, error="m").svg_data_uri(border=2, omitsize=True)

    def create_routes(self) -> list[web.RouteDef]:
        return [
            web.get("/", self.get_page),
            web.get("/state", self._get_state),
            web.get("/debrief", partial(self._run_subcommand, "report", "text/html")),
            web.get("/choices", partial(self._run_subcommand, "export", "text/csv")),
            web.post("/doors", self._post_admission),
            web.post("/remove", self._post_remove),
            web.post("/end", self._post_end),
        ]

    async def get_page(self, _: web.Request) -> web.Response:
        """Serve the monitor's HTML, which contains no room data and so needs no secret."""
        return web.Response(text=self._page, content_type="text/html", headers=_SECURITY_HEADERS)

    async def _get_state(self, _: web.Request) -> web.Response:
        """Return the scoreboard. It is projected, so it omits labels and individual treatments."""
        room = self._room
        config = room.config
        player_counts = Counter(player.record.treatment for player in room.players)
        return create_json_response(
            {
                "game": room.scenario.game.name,
                "join": config.join,
                "qr": self._qr_code_uri,
                "local_only": is_loopback_url(config.join),
                "doors_open": config.doors_open,
                "ended": config.ended,
                "turns": room.turn_count,
                "treatments": {treatment: player_counts[treatment] for treatment in room.study_config.treatments},
                "players": [_build_scoreboard_row(player) for player in room.players],
            }
        )

    async def _post_admission(self, request: web.Request) -> web.Response:
        admission = await read_json_body(request, AdmissionRequest, 'The body must be like {"open": false}.')
        self._room.set_joinable(admission.open)
        return create_json_response({})

    async def _post_remove(self, request: web.Request) -> web.Response:
        number = (await read_json_body(request, RemovalRequest, 'The body must be like {"player": 7}.')).player
        for player in self._room.players:
            if player.record.number == number:
                self._room.remove_player(player)
                return create_json_response({})
        raise web.HTTPNotFound(text="There is no such player.")

    async def _post_end(self, _: web.Request) -> web.Response:
        self._room.end_session()
        return create_json_response({})

    async def _run_subcommand(self, command: str, content_type: str, request: web.Request) -> web.Response:
        """Return the output of `dsg COMMAND` on the room, run in a subprocess so that it cannot delay players."""
        options = ["--anonymous"] if "anonymous" in request.query else []
        arguments = [*DSG_COMMAND, command, *options, "-o", "-", "--", str(self._room.directory.path)]
        async with self._subprocess_lock:
            result = await asyncio.to_thread(subprocess.run, arguments, stdin=subprocess.DEVNULL, capture_output=True)
        if result.returncode:
            raise web.HTTPConflict(text=result.stderr.decode(errors="replace").strip().rpartition("error: ")[2])
        return web.Response(body=result.stdout, content_type=content_type, charset="utf-8", headers=_SECURITY_HEADERS)


def _build_scoreboard_row(player: RoomPlayer) -> dict[str, Any]:
    score = player.score
    if player.end_message is not None:
        status = player.end_message.reason
    elif player.seconds_since_last_poll > IDLE_TIMEOUT_SECONDS and player.has_started:
        status = "away"
    else:
        status = "playing" if player.has_started else "reading"
    return {
        "player": player.record.number,
        "name": player.record.name,
        "status": status,
        "steps": player.step_count,
        "scored": score.scored_turn_count,
        "score": score.total_payoff,
        "skill": score.skill,
        "luck": score.luck,
    }
