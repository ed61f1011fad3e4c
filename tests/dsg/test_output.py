"""Outputs never overwrite an input, a journal or a key, and other files are backed up."""

import io
import json
import os
import shutil
import stat
import sys
from pathlib import Path

import openpyxl
import pytest
from support import HARBOUR, RELEASE

import dsg
from dsg.cli.main import main
from dsg.output import check_outputs, write_directory, write_text
from protocol import authentication

SITES = "name,cost,animals\nŁąka,1,3\nCafé,1,2\n"


def read_all_files():
    return {path: path.read_bytes() for path in Path().rglob("*") if path.is_file()}


@pytest.fixture
def protected_files():
    """Create inputs, journals and keys, and assert after the test that none has changed."""
    shutil.copy(HARBOUR, "game.yaml")
    shutil.copy(RELEASE / "optimistic.jsonl", "season.jsonl")
    authentication.create_key_files(Path("ann"))
    Path("sites.txt").write_text(SITES, "utf-8")
    Path("mine.py").write_text("class Mine: ...\n")
    workbook = openpyxl.Workbook()
    workbook.active.append(["name", "cost", "animals"])
    workbook.save("book.xlsx")
    Path("soft.json").symlink_to("game.yaml")
    os.link("game.yaml", "hard.json")
    Path("socket").symlink_to("season.jsonl")
    for directory, name, source in (("a", "record.json", "game.yaml"), ("b", "figure.png", "season.jsonl")):
        Path(directory).mkdir()
        os.link(source, Path(directory, name))
    Path("sweep.toml").write_text('games = "game.yaml"\n')
    before = read_all_files()
    yield
    assert read_all_files() == before


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("new game.yaml -o game.yaml", "also an input"),
        ("new game.yaml -o a/../soft.json", "also an input"),
        ("new soft.json -o hard.json", "also an input"),
        ("new security --budget 1 --sites sites.txt -o sites.txt", "also an input (sites)"),
        ("new security --budget 1 --sites book.xlsx#Sheet -o book.xlsx", "also an input"),
        ("new poaching -o ann.key_secret", "is a key"),
        ("new poaching -o a", "is a directory"),
        ("schema -o ann.key", "is a key"),
        ("schema -o mine.py", "Python file"),
        ("export season.jsonl -o socket", "is a journal"),
        ("report season.jsonl -o nowhere/report.html", "does not exist"),
        ("experiment sweep.toml --out a", "also an input"),
        ("experiment sweep.toml --out b", "is a journal"),
        ("experiment sweep.toml --out season.jsonl", "is a file"),
        ("leader game.yaml --bind ipc://season.jsonl", "not a socket"),
        ("leader game.yaml --bind ipc://socket", "not a socket"),
        ("leader game.yaml --bind ipc://new --log ./new", "both the journal and the socket"),
        ("leader game.yaml --bind tcp://127.0.0.1:* --learner random --log soft.json", "never overwritten"),
        ("leader game.yaml --bind tcp://127.0.0.1:* --log ann.key --resume", "not a dsg journal"),
    ],
)
def test_command_never_overwrites_protected_file(protected_files, run_in_process, line, cause):
    assert cause in run_in_process(*line.split(), status=2).err


@pytest.mark.parametrize("name", ["game.yaml", "hard.json", "season.jsonl", "ann.key_secret"])
def test_python_api_never_overwrites_protected_file(protected_files, name):
    with pytest.raises(ValueError, match="never overwritten"):
        dsg.save("game.yaml", name)
    with pytest.raises(ValueError, match="never overwritten"):
        dsg.run("game.yaml", "random", log=name)


@pytest.mark.parametrize("spec", ["mine.py:Mine:rate=2,file=sites.txt,n=3", "scripted:sites.txt", [Path("sites.txt")]])
def test_path_in_spec_counts_as_input(protected_files, spec):
    with pytest.raises(dsg.InputError, match="also an input"):
        check_outputs([Path("sites.txt")], learner=spec)


def test_duplicate_output_paths_are_rejected():
    Path("link").symlink_to("new.csv")
    with pytest.raises(dsg.InputError, match="two outputs"):
        check_outputs([Path("new.csv"), Path("link")])
    check_outputs([Path(os.devnull), Path(os.devnull), None])


def test_replaced_output_keeps_permissions():
    Path("poaching").touch(0o600)
    assert main(["new", "poaching", "-o", "poaching"]) == 0
    assert json.loads(Path("poaching").read_bytes()) and stat.S_IMODE(Path("poaching").stat().st_mode) == 0o600


@pytest.mark.parametrize(
    "command_line", ["export run.jsonl", "report run.jsonl", "new poaching", "schema"], ids=lambda line: line.split()[0]
)
def test_command_backs_up_modified_file_and_replaces_unmodified_output(run_in_process, command_line):
    dsg.run(HARBOUR, "random", episodes=2, log="run.jsonl")
    output_path = Path("out.txt")
    output_path.write_text(SITES, "utf-8")
    assert "kept as out.replaced-1.txt" in run_in_process(*command_line.split(), "-o", output_path).err
    assert Path("out.replaced-1.txt").read_text("utf-8") == SITES
    assert "kept as" not in run_in_process(*command_line.split(), "-o", output_path).err
    output_path.write_bytes(edited_content := output_path.read_bytes().replace(b"e", b"E", 1))
    run_in_process(*command_line.split(), "-o", output_path)
    assert Path("out.replaced-2.txt").read_bytes() == edited_content


@pytest.mark.parametrize("command_name", ["export", "report"])
def test_output_of_a_longer_journal_replaces_the_earlier_one(run_in_process, command_name):
    dsg.run(HARBOUR, "random", episodes=3, log="run.jsonl")
    Path("early.jsonl").write_bytes(b"".join(Path("run.jsonl").read_bytes().splitlines(True)[:3]))
    for journal in ("early.jsonl", "run.jsonl"):
        run_in_process(command_name, journal, "-o", "out.txt")
    assert sorted(os.listdir()) == ["early.jsonl", "out.txt", "run.jsonl"]


def test_save_backs_up_existing_game_file():
    dsg.save(HARBOUR, "game.json")
    expected = Path("game.json").read_bytes()
    with pytest.warns(dsg.InputNote, match="kept as"):
        dsg.save("poaching", "game.json")
    assert Path("game.replaced-1.json").read_bytes() == expected


def test_write_directory_keeps_only_edited_files():
    write_directory(Path("out"), dict.fromkeys(("a.csv", "b.csv", "outdated.csv", "kept.csv"), b"1"))
    for name in ("b", "kept"):
        Path(f"out/{name}.csv").write_bytes(b"edited")
    with pytest.warns(dsg.InputNote, match="kept as"):
        write_directory(Path("out"), {"a.csv": b"2", "b.csv": b"2"})
    actual = {path.name: path.read_bytes() for path in Path("out").glob("*.csv")}
    assert actual == {"a.csv": b"2", "b.csv": b"2", "b.replaced-1.csv": b"edited", "kept.csv": b"edited"}


@pytest.mark.filterwarnings("ignore::dsg.InputNote")
def test_roster_routes_and_plan_report_are_private_even_over_a_public_file():
    sites = {"name": ["Fen", "Moor"], "deer": [2, 1], "latitude": [-19.5, -19.51], "longitude": [24.0, 24.01]}
    incidents = {"date": [f"2025-0{month}-15" for month in range(1, 7)], "site": ["Fen", "Fen", "Moor"] * 2}
    outputs = {"roster": "roster.csv", "routes": "routes.gpx", "report": "plan.html"}
    Path("roster.csv").write_text(SITES, "utf-8")
    dsg.plan(dsg.from_sites(sites, teams=1), incidents=incidents, **outputs)
    assert [stat.S_IMODE(os.stat(name).st_mode) for name in outputs.values()] == [0o600] * 3


@pytest.mark.parametrize(
    "corrupt", [lambda key: key[:-1], lambda key: b"#" * 40, lambda key: b"\xff" * 40, bytes.swapcase]
)
@pytest.mark.parametrize("field", ["public_key", "secret_key"])
def test_corrupt_key_file_is_reported_by_name(corrupt, field):
    public_path, secret_path = authentication.create_key_files(Path("ann"))
    key = getattr(authentication.load_keys(secret_path, [public_path]), field)
    secret_path.write_bytes(secret_path.read_bytes().replace(key, corrupt(key)))
    with pytest.raises(authentication.KeyFileError, match=r"ann\.key_secret"):
        authentication.load_keys(secret_path, [public_path])


def test_failed_write_preserves_existing_file():
    Path("old.txt").write_text("old")
    with pytest.raises(ZeroDivisionError):
        write_text(Path("old.txt"), (str(1 / n) for n in (1, 0)))
    assert read_all_files() == {Path("old.txt"): b"old"}


@pytest.mark.parametrize("locale", ["ascii", "cp1252"])
def test_standard_output_is_utf_8_in_any_locale(monkeypatch, locale):
    def capture_stdout(*arguments):
        monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(io.BytesIO(), locale))
        assert main(arguments) == 0
        return sys.stdout.buffer.getvalue()

    Path("sites.csv").write_text(SITES, "utf-8")
    Path("game.json").write_bytes(
        capture_stdout("new", "security", "--sites", "sites.csv", "--budget", "1", "--periods", "1")
    )
    assert json.loads(Path("game.json").read_text("utf-8"))["follower_actions"] == ["Łąka", "Café"]
    assert json.loads(capture_stdout("check", "game.json", "--json"))["follower_actions"] == ["Łąka", "Café"]
    dsg.run("game.json", "random", "random", log="run.jsonl")
    assert "Łąka" in capture_stdout("export", "run.jsonl").decode()
