"""Tests of the player's page in Chromium."""

import http.client
import json
import re
from dataclasses import replace
from functools import partial
from pathlib import Path
from threading import Thread
from urllib.parse import urlsplit

import numpy as np
import pytest
from pages import PHONE, discard_network_errors, find_broken_words, open_page, reuse_page
from playwright.sync_api import expect
from rooms import RoomProcess, read_responses
from support import HARBOUR, TIMEOUT, UNSAFE_NAMES, read_steps, wait_until, write_unsafe_names_game

import dsg
from follower.base import PENDING
from follower.web import server
from leader.welcome import create_welcome
from protocol.messages import Commit, End, Outcome, Reveal

expect.set_options(timeout=1000 * TIMEOUT)


@pytest.fixture
def tab(tab):
    """Navigate to a blank page after each test, so that the page stops polling a closed server."""
    yield tab
    tab.goto("about:blank")


def read_page_url(process):
    return process.stdout.readline().split()[-1]


def wait_for_turn(page, seq):
    expect(page.locator(f"body[data-seq='{seq}'] #status[data-phase=turn]")).to_be_visible()


def move_by_keyboard(page, digit):
    page.keyboard.press(str(digit))
    page.keyboard.press("Enter")


def test_full_game_works_with_mouse_keyboard_touch_reload_and_second_tab(browser, spawn):
    game = spawn("play", write_unsafe_names_game(), "--episodes", 2, "--log", "run.jsonl", "--no-browser")
    url = read_page_url(game)
    context = browser.new_context(has_touch=True, viewport=PHONE)
    page = open_page(context, url)
    wait_for_turn(page, 1)
    assert page.locator(".choice .title bdi").all_inner_texts() == UNSAFE_NAMES
    assert page.evaluate("document.documentElement.scrollWidth") <= 360
    page.locator(".choice").nth(2).click()
    page.dblclick("#confirm", delay=150)
    wait_for_turn(page, 2)
    before = page.inner_text("body")
    page.reload()
    wait_for_turn(page, 2)
    assert "turn 2 of 4 · episode 1 of 2" in before
    assert page.inner_text("body") == before and UNSAFE_NAMES[2] in page.inner_text("#last-turn")
    other = open_page(context, url)
    wait_for_turn(other, 2)
    move_by_keyboard(other, 2)
    wait_for_turn(page, 3)
    page.locator(".choice").nth(3).tap()
    page.tap("#confirm")
    wait_for_turn(page, 4)
    page.locator(".choice").nth(0).press("Enter")
    page.keyboard.press("Enter")
    expect(page.locator("#estimate-summary")).to_contain_text("of your 4 moves")
    assert "Thank you" in page.inner_text("#status") and page.locator("img, #x").count() == 0
    context.close()
    assert not page.errors and game.wait(TIMEOUT) == 0
    assert [step["response"] for step in read_steps("run.jsonl")] == [2, 1, 3, 0]
    assert dsg.replay("run.jsonl").summary["finished"]


def test_page_reports_disconnection_and_recovers(tab, spawn, endpoint):
    leader_arguments = ("leader", HARBOUR, "--bind", endpoint, "--log", "run.jsonl", "--resume")
    leader = spawn(*leader_arguments)
    follower = spawn("follower", "web", "--connect", endpoint)
    page = reuse_page(tab, read_page_url(follower))
    wait_for_turn(page, 1)
    leader.kill()
    expect(page.locator("#status")).to_contain_text("the leader is away")
    spawn(*leader_arguments)
    wait_for_turn(page, 1)
    move_by_keyboard(page, 1)
    wait_for_turn(page, 2)
    follower.kill()
    expect(page.locator("#status")).to_contain_text("not answering")
    discard_network_errors(page)
    assert not page.errors


def test_moves_require_token_and_origin_and_are_idempotent(spawn):
    url = urlsplit(read_page_url(spawn("run", HARBOUR, "--follower", "web", "--log", "run.jsonl")))

    def send_request(path, body=None, **headers):
        connection = http.client.HTTPConnection(url.netloc, timeout=TIMEOUT)
        connection.request("POST" if body else "GET", path, body, headers)
        reply = connection.getresponse()
        return reply.status, reply.read()

    wait_until(lambda: json.loads(send_request(f"/state?{url.query}")[1])["commit"])
    move = '{"seq": 1, "action": 1}'
    path = f"/move?{url.query}"
    rejections = [
        send_request("/"),
        send_request("/state"),
        send_request("/move", move),
        send_request("/move?token=%C3%A9", move),
    ]
    rejections += [
        send_request(path, move, Origin=origin) for origin in ("http://elsewhere.invalid", "null", "http://127.0.0.1:1")
    ]
    rejections += [send_request(path, move, Host="elsewhere.invalid")]
    assert {status for status, _ in rejections} == {403}
    assert {
        send_request(path, body)[0] for body in ("junk", '{"seq": 1, "action": true}', '{"seq": 1, "action": 2}')
    } == {400}
    assert read_steps("run.jsonl") == []
    assert [send_request(path, body)[0] for body in (move, move, '{"seq": 1, "action": 0}')] == [200, 200, 409]
    assert len(wait_until(lambda: read_steps("run.jsonl"))) == 1


def test_restart_reuses_the_tab_and_keeps_both_journals(tab, spawn):
    game = spawn("play", HARBOUR, "--learner", "hindsight", "--episodes", 1, "--log", "first.jsonl", "--no-browser")
    page = reuse_page(tab, read_page_url(game))
    for seq in (1, 2):
        wait_for_turn(page, seq)
        move_by_keyboard(page, 1)
    expect(page.locator("#baselines")).to_contain_text("Always the best choice")
    page.click("#restart")
    wait_for_turn(page, 1)
    assert page.inner_text("#last-turn") == ""
    move_by_keyboard(page, 2)
    wait_for_turn(page, 2)
    game.terminate()
    game.wait(TIMEOUT)
    (second,) = Path().glob("dsg-*.jsonl")
    assert [[step["response"] for step in read_steps(path)] for path in ("first.jsonl", second)] == [[0, 0], [1]]
    headers = [json.loads(Path(path).read_text().split("\n")[0]) for path in ("first.jsonl", second)]
    seeds = [header["settings"]["seed"] for header in headers]
    assert min(seeds) > 2**24 and abs(seeds[0] - seeds[1]) > 1
    discard_network_errors(page)  # The server restarts between the games.
    assert f"--log {second}" in game.log.read_text() and not page.errors


def test_room_serves_two_phones_and_a_monitor(browser, tab, spawn):
    Path("consent.txt").write_text(f"We keep your choices.\n{UNSAFE_NAMES[0]}")
    study = ("--consent", "consent.txt", "--completion", "https://survey.invalid/done?code=7", "--hide-expected")
    room = RoomProcess(spawn, HARBOUR, "--learner", "hindsight", "--episodes", 1, "--workers", 1, *study)
    phones = [
        open_page(browser.new_context(has_touch=True, viewport=PHONE), f"{room.join}?label=p{index}")
        for index in (1, 2)
    ]
    monitor = reuse_page(tab, room.monitor)
    for phone, name in zip(phones, UNSAFE_NAMES, strict=False):
        phone.fill("#name", name)
        expect(phone.locator("#consent-text")).to_contain_text(UNSAFE_NAMES[0])
        assert not phone.evaluate("document.getElementById('join-form').checkValidity()")
        for control in ("#agree", "#join", "#practice", ".choice >> nth=1", "#confirm", "#start"):
            phone.click(control)
        wait_for_turn(phone, 1)
    first, second = phones
    assert "If caught" in first.inner_text("#choices") and "Expected" not in first.inner_text("#choices")
    move_by_keyboard(first, 1)
    wait_for_turn(first, 2)
    first.reload()
    wait_for_turn(first, 2)
    first.locator(".choice").nth(1).tap()
    first.tap("#confirm")
    expect(first.locator("#completion-link")).to_have_attribute("href", study[3])
    assert (read_responses(1), read_responses(2)) == ([0, 1], []) and second.inner_text("#payoff") == "0.00"

    monitor.reload()
    expect(monitor.locator("#players button")).to_have_text(UNSAFE_NAMES[:2])
    expect(monitor.locator("#finished")).to_have_text("1")
    assert room.monitor.split("/")[-2] not in monitor.url and "p1" not in monitor.inner_text("body")
    monitor.click("#players button >> nth=1")
    monitor.click("#yes")
    expect(second.locator("#status")).to_contain_text("removed")
    monitor.click("#debrief")
    expect(monitor.locator("#players td >> nth=0")).to_have_text(UNSAFE_NAMES[0])
    assert not first.errors and not second.errors and not monitor.errors
    for phone in phones:
        phone.context.close()


class PlayerPage:
    """An in-process `WebFollower` and its page, with the test acting as the leader."""

    def __init__(self, load_page, game, theta, hide_expected):
        self.game = game
        self.seq = 0
        self.finish_thread = None
        self.follower = server.WebFollower(create_welcome(game, "run", 1), theta, hide_expected=hide_expected)
        action_count = game.shape[0]
        self.strategy = np.arange(action_count) / (action_count * (action_count - 1) / 2)
        self.page = load_page(self.follower.url)
        self.open_step()

    def open_step(self):
        self.seq += 1
        prefer = tuple(range(self.game.shape[1]))
        self.commit = Commit(self.seq, 1, 1, self.game.states[0], tuple(self.strategy.tolist()), prefer)
        self.follower.respond(self.commit)
        wait_for_turn(self.page, self.seq)

    def wait_for_action(self):
        wait_until(lambda: self.follower.respond(self.commit) is not PENDING)
        action = self.follower.respond(self.commit)
        self.open_step()
        return action

    def finish_run(self, end):
        """Finish the run in a thread, because `finish_run` blocks, and return that thread."""
        self.finish_thread = Thread(target=self.follower.finish_run, args=[end], daemon=True)
        self.finish_thread.start()
        return self.finish_thread


@pytest.fixture
def open_player_page(browser, tab, monkeypatch):
    """Return a factory of `PlayerPage` objects. One with context options gets its own browser context."""
    monkeypatch.setattr(server, "SHUTDOWN_DELAY", TIMEOUT)
    players = []

    def create_player_page(game, theta, hide_expected=False, **context):
        load_page = partial(open_page, browser.new_context(**context)) if context else partial(reuse_page, tab)
        players.append(PlayerPage(load_page, game, theta, hide_expected))
        return players[-1]

    yield create_player_page
    monkeypatch.setattr(server, "SHUTDOWN_DELAY", 0)
    for player in players:
        assert not player.page.errors
        if player.page is not tab:
            player.page.context.close()
        (player.finish_thread or player.finish_run(None)).join(TIMEOUT)


@pytest.mark.parametrize("spec", ["poaching", "poaching:regions=9", "poaching:regions=25,animals=8", "park"])
def test_words_do_not_wrap_or_overflow_at_any_viewport_width(open_player_page, spec):
    scenario = dsg.load(spec)
    player = open_player_page(scenario.game, scenario.theta)
    assert "You are the attacker" in player.page.inner_text("#instructions")
    for width in (1200, 800, 360):
        player.page.set_viewport_size({"width": width, "height": 700})
        assert find_broken_words(player.page) == [], width


def test_map_accepts_mouse_keyboard_and_touch_input(open_player_page):
    scenario = dsg.load("park")  # Six blocks by six, numbered eastwards from the south-west corner.
    player = open_player_page(scenario.game, scenario.theta, has_touch=True, viewport=PHONE)
    page = player.page
    canvas = player.page.locator("#map")
    box = canvas.bounding_box()
    south_west = {"x": 30, "y": box["height"] - 30}
    north_east = {"x": box["width"] - 30, "y": 30}
    canvas.click(position=north_east)
    page.click("#confirm")
    assert player.wait_for_action() == 35
    for key in ("ArrowDown", "ArrowLeft", "ArrowLeft", "Enter"):
        canvas.press(key)
    assert player.wait_for_action() == 27
    canvas.tap(position=south_west)
    expect(page.locator("#selection")).to_contain_text("Block 01")
    page.tap("#confirm")
    assert player.wait_for_action() == 0


def test_phone_layout_is_stable_and_map_shows_patrols(open_player_page):
    scenario = dsg.load("park")
    player = open_player_page(scenario.game, scenario.theta, viewport={"width": 360, "height": 600})
    canvas = player.page.locator("#map")
    button = player.page.locator("#confirm").bounding_box()
    before = canvas.bounding_box()
    assert before["y"] + before["height"] < player.page.locator("#confirm-bar").bounding_box()["y"]
    assert button["y"] + button["height"] <= 600
    count_red_pixels = """map => map.getContext("2d").getImageData(0, 0, map.width, map.height).data
      .filter((red, k, all) => k % 4 === 0 && red === 0xc2 && all[k + 1] === 0x2f).length"""
    assert canvas.evaluate(count_red_pixels) == 0
    player.follower.observe(Outcome(seq=1, patrol=(2, 3, 20), response=3, reward=1.0, next_state=None))
    player.open_step()
    assert canvas.bounding_box() == before and canvas.evaluate(count_red_pixels) > 100


def test_hide_expected_shows_only_conditional_payoffs(open_player_page):
    scenario = dsg.load("random:p=1")
    player = open_player_page(scenario.game, scenario.theta, hide_expected=True)
    displayed_payoffs = [
        float(text.replace("−", "-")) for text in player.page.locator(".choice >> nth=0 >> .value").all_inner_texts()
    ]
    assert displayed_payoffs == pytest.approx((scenario.game.features[:0:-1, 0] @ scenario.theta).tolist(), abs=0.005)


def test_ten_thousand_sites_sort_and_filter_with_bounded_dom_size(open_player_page):
    scenario = dsg.load("park:sites=10000,teams=500,periods=1")
    game = replace(scenario.game, positions=None, sites=(*UNSAFE_NAMES, *scenario.game.sites[4:]))
    player = open_player_page(game, scenario.theta)
    page = player.page
    (uncovered, covered) = game.features @ scenario.theta
    assert page.locator("#map").is_hidden() and page.locator("body *").count() < 1000
    move_by_keyboard(page, 1)
    assert player.wait_for_action() == (uncovered + player.strategy * (covered - uncovered)).argmax()
    page.click("th >> text=Patrolled")
    page.locator("#list-rows tr").nth(1).click()
    page.click("#confirm")
    assert player.wait_for_action() == 9998
    page.fill("#search", "ALERT(")
    assert page.locator("#list-rows .title bdi").all_inner_texts() == UNSAFE_NAMES[:1]
    page.press("#search", "Enter")
    page.keyboard.press("Enter")
    assert player.wait_for_action() == 0


def test_long_name_does_not_hide_the_turn_number_on_a_phone(open_player_page):
    scenario = dsg.load(HARBOUR)
    page = open_player_page(replace(scenario.game, name="W" * 40), scenario.theta).page
    page.set_viewport_size(PHONE)
    assert "turn 1" in page.inner_text("#progress")
    assert page.locator("#progress").evaluate("line => line.scrollWidth <= line.clientWidth")


def test_results_say_that_a_feature_with_a_negative_weight_is_avoided(open_player_page):
    scenario = dsg.load(HARBOUR)
    player = open_player_page(scenario.game, scenario.theta)
    player.follower.observe(Outcome(seq=1, leader_action=0, response=1, reward=1.0, next_state=None))
    player.finish_run(End("finished", 1, Reveal([-0.99, 0.1], 0, 1, None)))
    expect(player.page.locator("#estimate-summary")).to_contain_text("cargo matters most to you, and that you avoid it")


def test_results_escape_conclusion_and_scale_weights_by_feature_range(open_player_page):
    scenario = dsg.load("park")
    game = replace(scenario.game, features=scenario.game.features * [1, 1000, 1, 1, 1])
    player = open_player_page(game, scenario.theta)
    player.follower.observe(Outcome(seq=1, patrol=(2, 3), response=3, reward=1.0, next_state=None))
    player.finish_run(End("finished", 1, Reveal([0.99, 0.1, 0, 0, 0], 0, 1, UNSAFE_NAMES[0])))
    page = player.page
    expect(page.locator("#conclusion")).to_have_text(UNSAFE_NAMES[0])
    assert f"{game.feature_names[1]} matters most" in page.inner_text("#estimate-summary")
    assert "Caught" in page.inner_text("#last-turn")
    assert page.locator("#restart").is_hidden() and page.locator("#restart-help").is_visible()


def test_restart_remains_available_until_page_closes(open_player_page, monkeypatch):
    monkeypatch.setattr(server, "get_launcher_token", lambda: "token")
    monkeypatch.setattr(server, "NONINTERACTIVE_RESTART_TIMEOUT", 2 * TIMEOUT)
    scenario = dsg.load(HARBOUR)
    player = open_player_page(scenario.game, scenario.theta, viewport=PHONE)
    finish_thread = player.finish_run(End("finished", 0))
    expect(player.page.locator("#restart")).to_be_visible()
    monkeypatch.setattr(server, "SHUTDOWN_DELAY", 0)
    finish_thread.join(server.PAGE_RELOAD_TIMEOUT + 0.5)
    assert finish_thread.is_alive()
    monkeypatch.setattr(server, "PAGE_RELOAD_TIMEOUT", 0.1)
    player.page.close()
    finish_thread.join(TIMEOUT)
    assert not finish_thread.is_alive()


@pytest.mark.parametrize(
    ("spec", "selector"), [("park", "#map"), ("park", "#list-rows tr >> nth=2"), ("poaching", ".choice >> nth=1")]
)
def test_taps_only_select_and_each_confirmation_sends_one_move(open_player_page, spec, selector):
    scenario = dsg.load(spec)
    player = open_player_page(scenario.game, scenario.theta, has_touch=True, viewport=PHONE)
    page = player.page
    moves = []
    page.on("request", lambda request: request.method == "POST" and moves.append(request.post_data_json))
    for seq in (1, 2):
        expect(page.locator("#selection-name")).to_be_empty()
        page.tap("#confirm", force=True)
        page.tap(selector)
        page.tap(selector)
        selected_name = page.inner_text("#selection-name")
        assert len(moves) == seq - 1
        page.tap("#confirm")
        action = player.wait_for_action()
        page.tap("#confirm", force=True)  # The second half of a double tap, which arrives in the next turn.
        assert scenario.game.follower_actions[action] == selected_name
    assert [move["seq"] for move in moves] == [1, 2]


def test_map_zoom_resets_when_rotation_hides_the_zoom_buttons(open_player_page):
    scenario = dsg.load("park")
    page = open_player_page(scenario.game, scenario.theta, has_touch=True, viewport={"width": 700, "height": 360}).page
    page.tap("#zoom-in")
    expect(page.locator("#map")).to_have_class("zoomed")
    page.set_viewport_size(PHONE)
    expect(page.locator("#zoom")).to_be_hidden()
    expect(page.locator("#map")).not_to_have_class("zoomed")


FIND_COVERED_ELEMENTS = """elements => {
  const bar = document.getElementById("confirm-bar").getBoundingClientRect(), covered = new Set();
  for (let y = 0; y < document.documentElement.scrollHeight; y += 20) {
    scrollTo(0, y);
    for (const element of elements) {
      const box = element.getBoundingClientRect();
      const overlaps = box.right > bar.left && box.left < bar.right && box.bottom > bar.top && box.top < bar.bottom;
      if (overlaps) covered.add(element.id);
    }
  }
  return [...covered];
}"""


def test_confirm_bar_covers_no_map_control_in_landscape(open_player_page):
    scenario = dsg.load("park:sites=400")
    page = open_player_page(scenario.game, scenario.theta).page
    for width, height in ((568, 320), (700, 360), (932, 430)):
        page.set_viewport_size({"width": width, "height": height})
        expect(page.locator("#zoom-in")).to_be_visible()
        assert page.locator("#map, #map-legend, #zoom, #search").evaluate_all(FIND_COVERED_ELEMENTS) == [], width
        expect(page.locator("#confirm")).to_be_in_viewport(ratio=1)
        assert find_broken_words(page) == [], width


@pytest.mark.parametrize("viewport", [PHONE, {"width": 700, "height": 360}], ids=["portrait", "landscape"])
def test_status_stays_in_the_viewport_after_scrolling(open_player_page, viewport):
    scenario = dsg.load("park")
    player = open_player_page(scenario.game, scenario.theta, has_touch=True, viewport=viewport)
    player.page.locator("#show-more").scroll_into_view_if_needed()
    player.follower.set_connected(False)
    expect(player.page.locator("#status")).to_contain_text("Disconnected")
    assert player.page.evaluate("scrollY") > 300
    expect(player.page.locator("#status")).to_be_in_viewport(ratio=1)


def test_results_omit_fitted_parameters(open_player_page):
    scenario = dsg.load(HARBOUR)
    player = open_player_page(scenario.game, scenario.theta)
    player.finish_run(End("finished", 1, Reveal(None, 1, 1, "The follower probably (71%) errs (rationality 3.2).")))
    expect(player.page.locator("#conclusion")).to_have_text("The follower probably errs.")
    assert player.page.inner_text("#status") == "That was the last turn. Thank you for playing!"


def test_resumed_play_restores_score_and_history_and_shows_the_timer(tab, spawn):
    arguments = ("play", HARBOUR, "--learner", "random", "--log", "run.jsonl", "--deadline", "10min", "--no-browser")
    game = spawn(*arguments)
    page = reuse_page(tab, read_page_url(game))
    for seq in (1, 2):
        wait_for_turn(page, seq)
        move_by_keyboard(page, seq)
    wait_for_turn(page, 3)
    assert 500 < int(re.search(r"(\d+) s left", page.inner_text("#status"))[1]) <= 600
    selectors = ("#payoff", "#reward", "#history-rows", "#last-turn")
    expected_texts = [page.inner_text(selector) for selector in selectors]
    page.goto("about:blank")
    game.terminate()
    game.wait(TIMEOUT)
    page = reuse_page(tab, read_page_url(spawn(*arguments, "--resume")))
    wait_for_turn(page, 3)
    assert [page.inner_text(selector) for selector in selectors] == expected_texts
    assert page.locator("#history-rows tr").count() == 2 and not page.errors


def test_page_shows_the_responses_payoffs_and_type_of_each_turn(tab, spawn):
    types = [{"name": "bold", "share": 0.5, "theta": [2]}, {"name": "shy", "share": 0.5, "theta": [-1]}]
    first = {
        "name": "first",
        "responses": ["b", "c"],
        "features": [[[9], [1], [3]]],
        "transitions": [[{"second": 1}] * 3],
    }
    second = {"name": "second", "responses": ["a"], "features": [[[5], [0], [0]]], "transitions": [[{"first": 1}] * 3]}
    document = {"format": "dsg-game/2", "leader_actions": ["wait"], "follower_actions": ["a", "b", "c"], "types": types}
    states = [state | {"rewards": [[0, 1, 2]]} for state in (first, second)]
    Path("game.json").write_text(json.dumps(document | {"discount": 0.9, "states": states}))
    game = spawn("play", "game.json", "--learner", "random", "--episodes", 2, "--log", "run.jsonl", "--no-browser")
    page = reuse_page(tab, read_page_url(game))
    score = 0
    for seq, features, digits in ((1, [1, 3], "13"), (2, [5], "21")):
        wait_for_turn(page, seq)
        weight = 2 if "“bold”" in page.inner_text("#state-description") else -1
        payoffs = [text.split()[-1].replace("−", "-") for text in page.locator(".card .expected").all_inner_texts()]
        assert list(map(float, payoffs)) == [weight * feature for feature in features]
        score += weight * features[-1]
        for digit in digits:  # The first response is unavailable.
            move_by_keyboard(page, digit)
    expect(page.locator("#results")).to_be_visible()
    assert float(page.inner_text("#payoff").replace("−", "-")) == score
    assert [step["response"] for step in read_steps("run.jsonl")] == [2, 0] and not page.errors
