"""Classroom test helpers: a real `dsg room` process, and HTTP clients that use only its documented routes."""

import http.client
import json
import os
import shutil
import subprocess
from pathlib import Path
from urllib.parse import urlsplit

import psutil
import pytest
from support import TIMEOUT, read_steps, wait_until

NGINX_CONFIG = """
daemon off; master_process off; pid nginx.pid; error_log stderr;
events {}
http {
  access_log off; large_client_header_buffers 4 32k;
  client_body_temp_path .; proxy_temp_path .; fastcgi_temp_path .; uwsgi_temp_path .; scgi_temp_path .;
  server { %s }
}
"""


def start_nginx(spawn, server_directives):
    if not (nginx := shutil.which("nginx", path=os.environ["PATH"] + ":/usr/sbin")):
        (pytest.fail if os.environ.get("CI") else pytest.skip)("nginx is not installed")
    Path("nginx.conf").write_text(NGINX_CONFIG % server_directives)
    spawn("-p", Path.cwd(), "-e", "stderr", "-c", "nginx.conf", program=[nginx], stdin=subprocess.DEVNULL)
    wait_until(Path("nginx.pid").exists)


def send_request(url, body=None, **headers):
    """Send a GET, or a POST if `body` is given. Return the status and the response body, decoded if it is JSON."""
    parts = urlsplit(url)
    connection = http.client.HTTPConnection(parts.netloc, timeout=TIMEOUT)
    data = body if isinstance(body, bytes | None) else json.dumps(body)
    connection.request("GET" if body is None else "POST", f"{parts.path}?{parts.query}", data, headers)
    response = connection.getresponse()
    text = response.read().decode()
    connection.close()
    return response.status, json.loads(text) if "json" in response.getheader("Content-Type", "") else text


class RoomProcess:
    def __init__(self, spawn, *arguments, **options):
        self.process = spawn("room", *arguments, "--out", "class", **options)
        self._spawn = spawn
        self.output = ""
        while "Ctrl-C" not in self.output:
            line = self.process.stdout.readline()
            assert line, self.process.log.read_text()
            self.output += line
        config = json.loads(Path("class/room.json").read_text())
        self.join = config["join"]
        self.monitor = config["monitor"]

    @property
    def workers(self):
        workers = psutil.Process(self.process.pid).children()
        assert workers, "the room has no child process; a test of its workers needs the mark `fresh_interpreter`"
        return workers

    def restart(self, *arguments):
        """Stop the room, and return a new process that resumes it."""
        self.process.terminate()
        assert self.process.wait(TIMEOUT) == 0
        return RoomProcess(self._spawn, *arguments, "--resume")

    def add_player(self, name, label=None):
        status, response = send_request(self.join + "seat", {"name": name, "label": label})
        assert status == 200, response
        return PlayerClient(self.join, response["seat"])

    def get_standings(self):
        return send_request(self.monitor + "state")[1]["players"]


class PlayerClient:
    def __init__(self, join, token):
        self.join = join
        self.token = token

    def call_route(self, route, body=None):
        return send_request(self.join + route, body, Authorization=f"Bearer {self.token}")

    def wait_for_step(self, after=0):
        """Return the state of the first open step after step `after`, or the final state."""
        while (state := self.call_route(f"state?after={after}")[1])["seq"] is None and not state["finished"]:
            pass
        return state

    def submit_move(self, seq, action):
        return self.call_route("move", {"seq": seq, "action": action})[0]

    def play_actions(self, *actions):
        for action in actions:
            assert self.submit_move(self.wait_for_step()["seq"], action) == 200


def read_responses(number):
    return [step["response"] for step in read_steps(f"class/runs/{number:03}.jsonl")]
