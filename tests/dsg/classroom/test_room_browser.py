"""A room's player page in Chromium with touch input: time limits, failed requests, removal and an HTTPS proxy."""

import json
import subprocess
from pathlib import Path

import pytest
from pages import PHONE, discard_network_errors, open_page
from playwright.sync_api import expect
from rooms import RoomProcess, read_responses, send_request, start_nginx
from support import HARBOUR, TIMEOUT, find_free_endpoint, read_steps

expect.set_options(timeout=1000 * TIMEOUT)

ROOM_ARGUMENTS = (HARBOUR, "--learner", "random", "--workers", 1, "--episodes", 1)


@pytest.fixture
def open_phone(browser):
    """Open a URL in a new browser context. The test fails if that page reports an error."""
    pages = []

    def open_phone_page(url, **context_options):
        pages.append(open_page(browser.new_context(has_touch=True, viewport=PHONE, **context_options), url))
        return pages[-1]

    yield open_phone_page
    errors = [error for page in pages for error in page.errors]
    for page in pages:
        page.context.close()
    assert not errors


def submit_join_form(page):
    page.fill("#name", "Ada")
    page.tap("#join")


def submit_move(page, action):
    page.locator(".choice").nth(action).tap()
    page.tap("#confirm")


def wait_for_turn(page, seq):
    expect(page.locator(f"body[data-seq='{seq}'] #status[data-phase=turn]")).to_be_visible()


def complete_tutorial(page):
    page.tap("#practice")
    submit_move(page, 0)
    page.tap("#start")
    wait_for_turn(page, 1)


def drop_response(route):
    """Deliver the request to the server, but fail it in the page."""
    route.fetch()
    route.abort()


def test_taps_after_the_deadline_do_not_answer_the_next_turn(spawn, open_phone):
    room = RoomProcess(spawn, *ROOM_ARGUMENTS, "--deadline", "4s")
    page = open_phone(room.join)
    expect(page.locator("#game-summary")).to_contain_text("2 turns, with 4 seconds for each")
    submit_join_form(page)
    complete_tutorial(page)
    page.locator(".choice").nth(1).tap()
    # The clicks run in the page as soon as turn 2 renders, so their timing does not depend on the machine's load.
    status_text = page.evaluate("""() => new Promise((resolve) => new MutationObserver((_, observer) => {
      if (document.body.dataset.seq !== "2") return;
      observer.disconnect();
      for (const selector of ["#confirm", ".choice", "#confirm"]) document.querySelector(selector).click();
      resolve(document.querySelector("#status").textContent);
    }).observe(document.body, { attributes: true }))""")
    assert status_text.startswith("Too late")
    wait_for_turn(page, 2)
    assert page.inner_text("#selection-name") == "" and "too late for turn 1" in page.inner_text("#last-turn")
    assert [step["missed"] for step in read_steps("class/runs/001.jsonl")] == [True]


def test_failed_requests_lose_no_move_and_duplicate_no_player(spawn, open_phone):
    room = RoomProcess(spawn, *ROOM_ARGUMENTS)
    page = open_phone(room.join)
    page.route("**/seat?*", drop_response, times=1)
    page.route("**/practice?*", lambda route: route.abort(), times=1)
    submit_join_form(page)
    expect(page.locator("#join-error")).to_contain_text("Try again")
    page.reload()
    submit_join_form(page)
    page.tap("#join", force=True)  # while the request after `seat` is being retried
    complete_tutorial(page)
    assert len(room.get_standings()) == 1

    page.route("**/move?*", lambda route: route.abort())
    submit_move(page, 1)
    expect(page.locator("#status")).to_contain_text("Sending your move again")
    assert read_responses(1) == []
    page.unroute("**/move?*")
    wait_for_turn(page, 2)
    page.route("**/move?*", drop_response, times=1)
    submit_move(page, 0)
    expect(page.locator("#status")).to_contain_text("Thank you")
    assert read_responses(1) == [1, 0]
    discard_network_errors(page)


def test_players_in_the_tutorial_see_removal_and_the_end_and_get_no_code(spawn, open_phone):
    room = RoomProcess(spawn, *ROOM_ARGUMENTS, "--completion", "C0DE", "--deadline", "50ms")
    pages = []
    for label in ("p1", "p2"):
        pages.append(open_phone(f"{room.join}?label={label}"))
        submit_join_form(pages[-1])
        expect(pages[-1].locator("#rules-screen")).to_be_visible()
    duplicate = open_phone(f"{room.join}?label=p1")
    submit_join_form(duplicate)
    expect(duplicate.locator("#join-error")).to_contain_text("already joined")
    discard_network_errors(duplicate)
    assert [player["status"] for player in room.get_standings()] == ["reading", "reading"]

    send_request(room.monitor + "remove", {"player": 1})
    expect(pages[0].locator("#status")).to_contain_text("removed you")
    send_request(room.monitor + "end", {})
    expect(pages[1].locator("#status")).to_contain_text("ended the session. You made no move")
    for page in pages:
        assert page.locator("#status").is_visible() and page.locator("#results section:visible").count() == 0
        assert "C0DE" not in page.content()


def test_study_runs_through_an_https_proxy_up_to_the_completion_link(spawn, open_phone):
    public_address = find_free_endpoint().removeprefix("tcp://")
    completion_url = f"https://{public_address}/done?code=7"
    Path("consent.txt").write_text("We keep your choices.")
    study_arguments = ("--consent", "consent.txt", "--completion", completion_url)
    room = RoomProcess(spawn, *ROOM_ARGUMENTS, *study_arguments, "--public-url", f"https://{public_address}/class/")
    bind_address = json.loads(Path("class/room.json").read_text())["bind"]
    key_options = "-newkey ec -pkeyopt ec_paramgen_curve:prime256v1 -nodes -keyout key.pem"
    command = f"openssl req -x509 {key_options} -out certificate.pem -subj /CN=127.0.0.1"
    subprocess.run(command.split(), check=True, capture_output=True)
    start_nginx(
        spawn,
        f"""listen {public_address} ssl; ssl_certificate certificate.pem; ssl_certificate_key key.pem;
        location /class/ {{ proxy_pass http://{bind_address}; }}
        location /done {{ return 200 "code $arg_code, referrer [$http_referer]"; }}
        location /favicon.ico {{ return 204; }}""",
    )

    page = open_phone(f"{room.join.rstrip('/')}?label=P017", ignore_https_errors=True)
    assert page.url == f"{room.join}?label=P017" and page.url.startswith(f"https://{public_address}/class/")
    page.tap("#agree")
    page.tap("#join")
    complete_tutorial(page)
    submit_move(page, 1)
    wait_for_turn(page, 2)
    page.reload()
    wait_for_turn(page, 2)
    submit_move(page, 0)
    monitor = open_phone(room.monitor, ignore_https_errors=True)
    expect(monitor.locator("#finished")).to_have_text("1")
    page.tap("#completion-link")
    expect(page.locator("body")).to_have_text("code 7, referrer []")
    assert read_responses(1) == [1, 0] and json.loads(Path("class/seats/001.json").read_text())["label"] == "P017"
