"""The manual's examples run, and its links resolve."""

import json
import os
import pkgutil
import re
import runpy
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from support import DSG, ROOT

import dsg
from dsg.experiments.sweep import read_sweep
from dsg.io.geo.site_geometry import load_game_document

PAGES = sorted([*ROOT.glob("*.md"), *ROOT.glob("docs/*.md")])
PLAIN_COMMAND = re.compile(r"^(dsg (?!leader|follower)[^&|;<>$*\n]*\n)", re.MULTILINE)


def find_code_blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


def run_in_bash(script, dsg_script):
    path = f"{dsg_script.parent}:{Path(DSG[0]).parent}:{os.environ['PATH']}"
    script = re.sub("(?m)^wait$", "wait $!", script)  # A bare `wait` would hide the failure of a daemon.
    process = subprocess.run(
        ["bash", "-ec", script], env=os.environ | {"PATH": path}, capture_output=True, text=True, timeout=300
    )
    assert process.returncode == 0, process.stderr


@pytest.mark.filterwarnings("ignore::dsg.InputNote")
@pytest.mark.parametrize("page", [p for p in PAGES if find_code_blocks(p, "(?:sh|python)")], ids=lambda page: page.name)
def test_page_examples_run(page, run_in_process, forking_script):
    """Plain commands run in the test process, since starting Python costs more than most examples do."""
    shutil.copytree(ROOT / "examples", "examples")
    for code in find_code_blocks(page, "python"):
        if "StackelbergEnv" in code and sys.version_info >= (3, 15):  # PettingZoo has no build for it.
            continue
        named = re.match(r"# (\w+\.py)\n", code)
        file = Path(named[1] if named else "example.py")
        file.write_text(code)
        runpy.run_path(str(file), run_name="__main__")
    for script in find_code_blocks(page, "sh"):
        for part in filter(None, PLAIN_COMMAND.split(script.replace("\\\n", ""))):
            if PLAIN_COMMAND.fullmatch(part):
                run_in_process(*shlex.split(part, comments=True)[1:])
            else:
                run_in_bash(part, forking_script)


def test_example_game_file_and_sweep_are_valid():
    assert load_game_document(json.loads(find_code_blocks(ROOT / "docs/games.md", "json")[1])).game.states == (
        "dusk",
        "fuelled",
        "low",
    )
    dsg.save("poaching", "park.json")
    Path("counter.py").write_text("class Counter:\n    def __init__(self, epsilon): ...")
    Path("weights.csv").write_text("1")
    Path("sweep.toml").write_text(find_code_blocks(ROOT / "docs/experiments.md", "toml")[0])
    assert len(read_sweep(Path("sweep.toml"))[1]) == 2 * 2 * 2 * 2 * 3 * 30


def list_anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def test_links_resolve():
    for page in PAGES:
        for file, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", page.read_text()):
            target = page.parent / file if file else page
            assert target.exists(), f"{page.name}: {file}"
            assert not anchor or anchor in list_anchors(target), f"{page.name}: {file}#{anchor}"


def test_every_public_name_exists_and_is_documented():
    text = "".join(page.read_text() for page in PAGES)
    assert all(getattr(dsg, name) and re.search(rf"[`.]{name}\b", text) for name in dsg.__all__)


def test_contributing_guide_names_every_package_and_only_existing_code():
    text = (ROOT / "CONTRIBUTING.md").read_text()
    paths = set(re.findall(r"`(\w+/[\w./]*)`", text))
    assert [path for path in paths if not (ROOT / path).exists()] == []
    for package in ("dsg", "follower", "leader", "scenarios"):
        assert paths >= {f"{package}/{path.parent.name}/" for path in (ROOT / package).glob("*/__init__.py")}
    for dotted_name in re.findall(r"`((?:dsg|follower|leader|scenarios)\.[\w.]+)`", text):
        assert pkgutil.resolve_name(dotted_name)
