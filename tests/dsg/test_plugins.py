"""User plug-ins: module name conflicts, sibling imports and error reporting."""

import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from support import HARBOUR, run_command, run_json_command

from scenarios.specs import Spec

PROJECT_FILES = {
    "protocol/__init__.py": "from protocol.rules import FLOOR\n",
    "protocol/rules.py": "FLOOR = 0.5\n",
    "protocol/shares.py": "from . import rules\nSHARE = rules.FLOOR\n",
    "scenarios/easy.py": "LEVEL = 1\n",
    "leader.py": "SEATS = 2\n",
    "helper.py": "import protocol.rules\nfrom leader import SEATS\n",
    "mine.py": """
import helper
from follower.base import Follower
from protocol import FLOOR
from scenarios import easy
class Even:
    def commit(self, state, episode):
        from protocol.shares import SHARE
        assert helper.protocol.rules is __import__("protocol.rules", globals(), fromlist=["FLOOR"])
        return [FLOOR * easy.LEVEL + SHARE * helper.SEATS / 2, 0]
""",
}
CRASHING_FOLLOWER_SOURCE = (
    "def ratio():\n    return 1 / 0\nclass Mine:\n    def respond(self, commit):\n        return ratio()\n"
)


def run_python_script(script, directory="."):
    process = subprocess.run([sys.executable, "-c", script], cwd=directory, capture_output=True, text=True)
    assert process.returncode == 0, process.stderr


@pytest.fixture
def project():
    for name, text in PROJECT_FILES.items():
        Path("project", name).parent.mkdir(parents=True, exist_ok=True)
        Path("project", name).write_text(text)


@pytest.mark.fresh_interpreter
def test_plugin_imports_sibling_modules_named_like_core_packages(project):
    assert run_json_command("run", HARBOUR, "--learner", "project/mine.py:Even")["finished"]


def test_script_and_plugin_projects_have_isolated_imports(project):
    shutil.copytree("project", "other")
    Path("other/leader.py").write_text("SEATS = 7\n")
    Path("other/theirs.py").write_text("from leader import *\nassert SEATS == 7\nfrom mine import Even\n")
    script = f"""
import builtins
original_import = builtins.__import__
import dsg
from mine import Even
dsg.run({str(HARBOUR)!r}, Even)
dsg.run({str(HARBOUR)!r}, "../other/theirs.py:Even")
assert builtins.__import__ is original_import
"""
    run_python_script(script, "project")


@pytest.mark.fresh_interpreter
def test_user_modules_do_not_shadow_installed_packages():
    for name in ("leader", "protocol", "numpy", "dsg"):
        Path(f"{name}.py").write_text("raise SystemExit('the wrong module')")
    Path("scenarios").mkdir()
    Path("scenarios/__init__.py").write_text("raise SystemExit('the wrong package')")
    Path("follower.py").write_text(
        "class Mine:\n    def respond(self, commit):\n        print('noise')\n        return 'River'\n"
    )
    assert run_json_command("run", "poaching", "--follower", "follower.py:Mine")["steps"] == 80
    Path("numpy.py").unlink()
    Path("dsg.py").unlink()
    for imports in ("from follower import Mine; import dsg", "import dsg; from follower import Mine"):
        run_python_script(f"{imports}; assert dsg.run('poaching', follower=Mine).summary['finished']")


def test_plugin_exception_reports_line_and_optional_traceback(run_in_process):
    Path("mine.py").write_text(CRASHING_FOLLOWER_SOURCE)
    short_error = run_in_process("run", HARBOUR, "--follower", "mine.py:Mine", "--learner", "random", status=1).err
    assert (
        "mine.py, line 2: ZeroDivisionError" in short_error
        and "--traceback" in short_error
        and "Traceback" not in short_error
    )
    full_error = run_in_process(
        "run", HARBOUR, "--follower", "mine.py:Mine", "--learner", "random", "--traceback", status=1
    ).err
    assert 'mine.py", line 5, in respond' in full_error


def test_plugin_import_error_reports_line_and_traceback(run_in_process):
    Path("mine.py").write_text(CRASHING_FOLLOWER_SOURCE + "ratio()\n")
    stderr = run_in_process("run", HARBOUR, "--follower", "mine.py:Mine", "--traceback", status=2).err.splitlines()
    assert "mine.py, line 2: ZeroDivisionError" in stderr[-1] and any("line 6, in <module>" in x for x in stderr)


def test_plugin_exception_in_sweep_reports_one_traceback(run_in_process):
    Path("mine.py").write_text(CRASHING_FOLLOWER_SOURCE)
    Path("sweep.toml").write_text('games = "poaching"\nlearners = "random"\nfollowers = "mine.py:Mine"\nseeds = 2\n')
    stderr = run_in_process("experiment", "sweep.toml", "--out", "out", "--workers", 1, "--traceback", status=1).err
    assert "mine.py, line 2: ZeroDivisionError" in stderr and stderr.count("line 5, in respond") == 1


@pytest.mark.parametrize(
    ("text", "spec"),
    [
        (r"C:\work\mine.py:Mine:rate=2", Spec(r"C:\work\mine.py:Mine", {"rate": "2"})),
        (r"C:\work\mine.py", Spec(r"C:\work\mine.py")),
        (r"scripted:D:\work\script.toml", Spec("scripted", {"": r"D:\work\script.toml"})),
        ("scripted:file=D:/work/script.toml", Spec("scripted", {"file": "D:/work/script.toml"})),
    ],
)
def test_spec_parses_drive_letter_as_part_of_path(text, spec):
    assert Spec.parse(text) == spec


@pytest.mark.fresh_interpreter
def test_plugin_objects_are_finalized_at_exit():
    Path("finalizer.py").write_text(
        "class FinalizedLearner:\n"
        "    def __init__(self):\n"
        "        self.cycle = self\n"
        "    def __del__(self, write=open('finalizer.txt', 'w', buffering=1).write):\n"
        "        write('closed\\n')\n"
        "    def commit(self, state, episode):\n"
        "        return [0.25] * 4\n"
    )
    run_command("plan", "random:layers=1", "--learner", "finalizer.py:FinalizedLearner")
    assert Path("finalizer.txt").read_text() == "closed\n"
