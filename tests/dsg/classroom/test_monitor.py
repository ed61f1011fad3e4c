"""The monitor of a running room, in Chromium."""

from pathlib import Path

import pytest
from pages import DESKTOP, reuse_page
from playwright.sync_api import expect
from rooms import RoomProcess
from support import HARBOUR, TIMEOUT

RIGHT_TO_LEFT_NAME = "שלום עולם " * 3 + "סוף"
NAMES = ["Ada", "Ada", "\u3164", RIGHT_TO_LEFT_NAME, *"EFGHIJ"]
READ_LABELS = "labels => labels.map(label => label.innerText + getComputedStyle(label, '::after').content)"


@pytest.fixture
def monitor(spawn, tab):
    """The monitor page of a room in which all but the last of `NAMES` have made a move."""
    room = RoomProcess(spawn, HARBOUR, "--learner", "random", "--episodes", 1, "--workers", 1)
    players = [room.add_player(name) for name in NAMES]
    for player in players[:-1]:
        player.play_actions(0)
    page = reuse_page(tab, room.monitor)
    expect(page.locator("#players button")).to_have_count(len(NAMES))
    yield page
    errors = list(page.errors)
    page.goto("about:blank")
    assert not errors


def test_monitor_shows_players_and_hides_names_on_request(monitor):
    check_scoreboard_and_removal(monitor)
    check_hidden_names_and_debrief_after_reload(monitor)


def check_scoreboard_and_removal(monitor):
    assert len(set(monitor.locator("#players .player").evaluate_all(READ_LABELS))) == len(NAMES)
    assert monitor.inner_text("#scoreboard-note").startswith("The top 8 of 10 players. Not ranked: 1,")

    for width, height in ((800, 600), (640, 480), (1024, 768)):
        monitor.set_viewport_size({"width": width, "height": height})
        expect(monitor.locator("#qr")).to_be_in_viewport(ratio=1)
        box = monitor.locator("#qr").bounding_box()
        assert min(box["width"], box["height"]) > 200

    is_start_visible = """name => {
      const range = document.createRange();
      range.setStart(name.firstChild, 0);
      range.setEnd(name.firstChild, 1);
      return name.scrollWidth > name.clientWidth &&
        range.getBoundingClientRect().right <= name.getBoundingClientRect().right + 1;
    }"""
    assert monitor.locator("#players bdi").nth(3).evaluate(is_start_visible)

    monitor.click("#players button >> nth=1")
    assert "(#2, " in monitor.inner_text("#confirmation-text")
    monitor.click("#yes")
    expect(monitor.locator("#players [data-number='2']")).to_have_count(0)
    expect(monitor.locator("#players [data-number='1']")).to_have_text("Ada")


def check_hidden_names_and_debrief_after_reload(monitor):
    monitor.set_viewport_size(DESKTOP)
    monitor.check("#anonymous")
    monitor.reload()
    expect(monitor.locator("#players button").first).to_have_text("Player 1")
    assert monitor.is_checked("#anonymous") and "Ada" not in monitor.content()

    monitor.click("#debrief")
    monitor.wait_for_selector("#bending", timeout=1000 * TIMEOUT)
    monitor.reload()
    monitor.wait_for_selector("#bending", timeout=1000 * TIMEOUT)
    assert "Player 1" in monitor.inner_text("#players") and "Ada" not in monitor.content()
    assert "monitor" not in monitor.url

    monitor.go_back()
    with monitor.expect_download(timeout=1000 * TIMEOUT) as download:
        monitor.click("#choices")
    exported = Path(download.value.path()).read_text("utf-8")
    assert exported.startswith("\ufefflabel,") and "Player 1" in exported and "Ada" not in exported
