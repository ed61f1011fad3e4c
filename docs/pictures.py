"""Draws the manual's pictures from real runs and pages: `make pictures`, or pass some keys of DRAW_FUNCTIONS.

It needs Chromium and pdftoppm on PATH.
"""

import io
import json
import shutil
import subprocess
import sys
import tempfile
from contextlib import chdir
from itertools import islice
from pathlib import Path

import matplotlib
import numpy as np
from matplotlib.figure import Figure
from PIL import Image
from playwright.sync_api import sync_playwright
from rich.console import Console
from rich.terminal_theme import TerminalTheme

import dsg
from dsg.cli.watch import Dashboard
from dsg.reports.charts import LINE_COLORS
from dsg.reports.live import JournalWatcher
from protocol.journal import JournalReader, JournalWriter

PICTURE_DIRECTORY = Path(__file__).resolve().with_name("pictures")
DSG = (sys.executable, "-m", "dsg")
SMALL_GAME = "poaching:animals=2"  # With three features, the version space can be drawn on a sphere.
BLUE, ORANGE, GRAY = *LINE_COLORS[:2], "#c9ccc6"
FONT = "font-family:system-ui,sans-serif"
ANSI_COLORS = ("282c34", "e06c75", "98c379", "e5c07b", "4d8fd1", "c678dd", "56b6c2", "ffffff")
TERMINAL_THEME = TerminalTheme((30, 33, 39), (220, 223, 228), [tuple(bytes.fromhex(color)) for color in ANSI_COLORS])


def draw_step(page):
    """The first step of a leader who plays at random, and so mixes all its patrols."""
    scenario = dsg.load("poaching")
    game = scenario.game
    step = dsg.run(scenario, "random", episodes=1).steps[0]
    utilities = np.array(step.strategy) @ (game.features @ scenario.theta)
    figure = Figure(figsize=(10, 2.9), layout="constrained")
    commit_axes, response_axes, outcome_axes = figure.subplots(1, 3)
    percentages = [f"{share:.0%}" for share in step.strategy]
    _draw_bars(commit_axes, game.leader_actions, step.strategy, percentages, [BLUE] * len(percentages))
    commit_axes.set_title(f"1. The leader commits\nto patrol probabilities in {step.state}", loc="left", size=11)
    colors = [ORANGE if b == step.response else GRAY for b in range(len(utilities))]
    _draw_bars(response_axes, game.follower_actions, utilities, [f"{utility:.2f}" for utility in utilities], colors)
    response_axes.set_title("2. The follower responds\nto maximize its hidden utility", loc="left", size=11)
    outcome = {
        "patrol": game.leader_actions[step.leader_action],
        "poacher": game.follower_actions[step.response],
        "reward": f"{step.reward:.2f}",
        "next state": step.next_state,
    }
    for row, (name, value) in enumerate(outcome.items()):
        outcome_axes.text(0, 0.82 - 0.22 * row, name, color="#59625c")
        outcome_axes.text(0.35, 0.82 - 0.22 * row, value, weight="bold", color=(BLUE, ORANGE, "black", "black")[row])
    outcome_axes.set_title("3. The patrol is sampled\nand the state advances", loc="left", size=11)
    outcome_axes.axis("off")
    _save_figure(figure, "step")


def draw_version_space(page):
    """The report's own sphere, after four of the responses that cut it."""
    dsg.run(SMALL_GAME, "optimistic").report("run.html")
    page.goto(Path("run.html").absolute().as_uri())
    spheres = {}
    previous_polygon = None
    for seq in range(1 + int(page.get_attribute("#slider", "max"))):
        page.fill("#slider", str(seq))
        if (polygon := page.get_attribute("#sphere polygon", "points")) != previous_polygon:
            spheres[seq] = page.inner_html("#sphere svg")
            previous_polygon = polygon
    cut_seqs = list(spheres)
    panels = "".join(
        f'<g transform="translate({170 + 300 * k} 170)">{spheres[seq]}<text y="-142" style="font-size:18px" '
        f'text-anchor="middle">after step {seq}</text></g>'
        for k, seq in enumerate(cut_seqs[round(k)] for k in np.linspace(1, len(cut_seqs) - 1, 4))
    )
    (PICTURE_DIRECTORY / "version-space.svg").write_text(
        f'<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 1240 305" style="{FONT};font-size:12px">'
        '<rect width="1240" height="305" fill="#fff"/>'
        f"{panels}</svg>\n",
        "utf-8",
    )


def draw_regret(page):
    learners = ["optimistic", "posterior", "random"]
    followers = ["myopic", "adversarial"]
    _save_figure(dsg.sweep("poaching", learners, followers, episodes=25, seeds=5, workers=1).plot(), "regret")


def draw_report(page):
    _run_command("run", SMALL_GAME, "--log", "paper.jsonl")
    _run_command("run", "--from", "paper.jsonl", "--at", "20", "--learner", "posterior", "--log", "fork.jsonl")
    _run_command("report", "paper.jsonl", "fork.jsonl")
    page.goto(Path("report.html").absolute().as_uri())
    bottom = page.locator("#sphere-section").bounding_box()
    clip = {"x": 0, "y": 0, "width": 1200, "height": bottom["y"] + bottom["height"] + 10}
    _save_image(page.screenshot(full_page=True, clip=clip), "report")


def draw_watch(page):
    """The terminal dashboard at step 36 of a run, whose journal is still open for writing."""
    _run_command("run", "poaching", "--log", "finished.jsonl")
    dashboard = Dashboard()
    with JournalWriter(Path("run.jsonl")) as writer:
        for record in islice(JournalReader(Path("finished.jsonl")), 1 + 36):
            writer.append(record)
        updates = JournalWatcher(writer.path, skips_steps=True).iter_updates()
        dashboard.update = next(update for update in updates if update.state == "live")
    console = Console(file=io.StringIO(), width=108, height=28, record=True)
    console.print("$ dsg watch run.jsonl", dashboard, sep="\n", highlight=False)
    page.set_content(console.export_html(theme=TERMINAL_THEME, inline_styles=True))
    page.add_style_tag(content="pre { width: fit-content; padding: 20px; font-size: 17px; line-height: 1.25; }")
    _save_image(page.locator("pre").screenshot(), "watch")


def draw_game(page):
    """The ninth turn of a player who always gives a best response."""
    steps = dsg.run("poaching", "posterior", episodes=5).steps[:8]
    with subprocess.Popen([*DSG, "play", "--no-browser", "--seed", "0"], stdout=subprocess.PIPE, text=True) as process:
        try:
            page.goto(process.stdout.readline().split()[-1])
            for step in steps:
                page.wait_for_selector(f"body[data-seq='{step.seq}'] #status[data-phase=turn]")
                page.keyboard.press(str(step.response + 1))
                page.keyboard.press("Enter")
            page.wait_for_selector("body[data-seq='9'] #status[data-phase=turn]")
            _save_image(page.screenshot(), "game")
        finally:
            process.terminate()
            process.communicate()


def draw_classroom(page):
    """A room with simulated players, and one player on a phone."""
    study = ("--hide-expected", "--learner", "posterior", "--learner", "random", "--bots", "24")
    with subprocess.Popen([*DSG, "room", "poaching", "--out", "class", *study], stdout=subprocess.PIPE) as room:
        try:
            room.stdout.readline()
            links = json.loads(Path("class/room.json").read_text())
            phone = page.context.browser.new_page(viewport={"width": 380, "height": 640})
            phone.goto(links["join"])
            phone.fill("#name", "Ada")
            for control in ("#join", "#practice", ".choice >> nth=0", "#confirm", "#start"):
                phone.click(control)
            for seq, key in enumerate("3432", 1):
                phone.wait_for_selector(f"body[data-seq='{seq}'] #status[data-phase=turn]")
                phone.keyboard.press(key)
                phone.keyboard.press("Enter")
            page.set_viewport_size({"width": 1138, "height": 640})
            page.goto(links["monitor"])
            page.wait_for_selector("#players .finished", timeout=120_000)
            combined = Image.new("RGB", (1538, 640), "white")
            for left, screen in ((0, page), (1158, phone)):
                combined.paste(Image.open(io.BytesIO(screen.screenshot())), (left, 0))
            combined.save(png := io.BytesIO(), "PNG")
            _save_image(png.getvalue(), "room")
            page.wait_for_selector("#finished >> text=24", timeout=120_000)
            page.click("#debrief")
            page.wait_for_selector("#bending", timeout=120_000)
            page.add_style_tag(content="body > :not(#leader, #bending) { display: none; }")
            _save_image(page.screenshot(full_page=True), "debrief")
        finally:
            room.terminate()
            room.communicate()


def draw_park(page):
    """The synthetic park, by the commands that `dsg example` suggests."""
    new, *_, plan = [
        line.split()[1:] for line in _run_command("example", "park").splitlines() if line.startswith("  dsg")
    ]
    _run_command(*new)
    _run_command(*plan, "--workdays", "22", "--seed", "0", "--report", "plan.html")
    page.goto(Path("plan.html").absolute().as_uri())
    bottom = page.locator("#plan").bounding_box()
    clip = {"x": 0, "y": 0, "width": 1200, "height": bottom["y"] + bottom["height"] + 10}
    _save_image(page.screenshot(full_page=True, clip=clip), "plan")
    _save_image(page.locator("#routes").screenshot(), "routes")

    page.add_style_tag(content="body > :not(#sheet-1, .defined) { display: none; }")
    printed = page.pdf(prefer_css_page_size=True)
    drawn = subprocess.run(["pdftoppm", "-r", "110", "-l", "1", "-png"], input=printed, capture_output=True, check=True)
    _save_image(drawn.stdout, "sheet")

    page.reload()
    stages = {
        "The logs: patrols…": "#evidence figure:nth-child(1)",
        "…and incidents": "#evidence figure:nth-child(2)",
        "→ Estimated risk": "#evidence figure:nth-child(3)",
        "→ The routes": "#routes figure",
    }
    figures = "".join(
        f"<figure><h2>{title}</h2>{page.locator(f'{figure} > svg').evaluate('svg => svg.outerHTML')}</figure>"
        for title, figure in stages.items()
    )
    page.evaluate("html => document.body.insertAdjacentHTML('afterbegin', html)", f'<section class="columns">{figures}')
    page.add_style_tag(
        content=".ruler, .name { display: none; } .columns { gap: 0.8rem; } .legs { stroke-opacity: .8 }"
    )
    _save_image(page.locator("section").first.screenshot(), "logs-to-routes")


def _draw_bars(axes, names, lengths, labels, colors):
    axes.bar_label(axes.barh(names, lengths, color=colors, height=0.62), labels, padding=4)
    axes.invert_yaxis()
    axes.set_xticks([])
    axes.margins(x=0.3)
    axes.tick_params(length=0)
    axes.spines[:].set_visible(False)


def _run_command(*arguments):
    return subprocess.run([*DSG, *arguments], check=True, stdout=subprocess.PIPE, text=True).stdout


def _save_figure(figure, name):
    with matplotlib.rc_context({"svg.hashsalt": "dsg", "svg.fonttype": "none"}):
        figure.savefig(PICTURE_DIRECTORY / f"{name}.svg", metadata={"Date": None, "Creator": None})


def _save_image(png, name):
    """A palette makes the file a third of the size."""
    image = Image.open(io.BytesIO(png)).convert("RGB")
    image.quantize(256, Image.Quantize.MAXCOVERAGE, dither=Image.Dither.NONE).save(
        PICTURE_DIRECTORY / f"{name}.png", optimize=True
    )


DRAW_FUNCTIONS = {name.removeprefix("draw_"): value for name, value in globals().items() if name.startswith("draw_")}

if __name__ == "__main__":
    with sync_playwright() as playwright:
        chromium = shutil.which("chromium") or shutil.which("chromium-browser")
        browser = playwright.chromium.launch(executable_path=chromium)
        for name in sys.argv[1:] or DRAW_FUNCTIONS:
            with tempfile.TemporaryDirectory() as directory, chdir(directory):
                DRAW_FUNCTIONS[name](browser.new_page(viewport={"width": 1200, "height": 800}))
