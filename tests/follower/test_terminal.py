"""Tests of the human follower in a pseudoterminal."""

import io
import os
from pathlib import Path

import pexpect
import pytest
from support import DSG, TIMEOUT, UNSAFE_NAMES, read_moves, read_steps, write_unsafe_names_game

import dsg

PROMPT = r"Your choice \(.*?\): "


@pytest.fixture
def spawn_terminal(forking_script):
    """Return a function that starts a command in a pseudoterminal. Only `program=DSG[0]` receives Ctrl-C."""

    def start_process(*arguments, columns=200, program=forking_script):
        process = pexpect.spawn(
            str(program),
            list(map(str, arguments)),
            encoding="utf-8",
            timeout=TIMEOUT,
            dimensions=(50, columns),
            env=os.environ | {"COLUMNS": str(columns)},
        )
        process.delaybeforesend = None  # The prompt is awaited before each line, and echo is never turned off.
        process.logfile_read = io.StringIO()
        return process

    return start_process


def send_choices(process, *lines):
    for line in lines:
        process.expect(PROMPT)
        process.sendline(line)


def wait_for_output(process, status=0):
    process.expect(pexpect.EOF)
    process.close()
    assert process.exitstatus == status
    return process.logfile_read.getvalue()


def test_full_game_handles_invalid_input_and_unsafe_names(spawn_terminal):
    process = spawn_terminal(
        "run", write_unsafe_names_game(), "--follower", "human", "--episodes", 2, "--log", "run.jsonl"
    )
    send_choices(process, "nonsense", "", "9", "1", UNSAFE_NAMES[1].upper(), UNSAFE_NAMES[3], "3")
    output = wait_for_output(process)
    assert (
        output.count("Not understood") == 3
        and "expected payoff" in output
        and "█" in output
        and "average reward" in output
    )
    assert all(name in output for name in UNSAFE_NAMES) and ">\x1b[31m" not in output and "seated" not in output
    assert [step["response"] for step in read_steps("run.jsonl")] == [0, 1, 3, 2]
    assert dsg.replay("run.jsonl").summary["finished"]


def test_quit_eof_and_interrupt_leave_a_resumable_journal(spawn_terminal):
    arguments = "run", "poaching", "--learner", "random", "--follower", "human", "--episodes", 1
    for choice, keys, status, options in [
        ("River", "quit\n", 0, {}),
        ("2", "\x04", 0, {}),
        ("3", "\x03", 130, {"program": DSG[0]}),
    ]:
        process = spawn_terminal(*arguments, **options)
        send_choices(process, choice)
        process.expect(PROMPT)
        process.send(keys)
        arguments = wait_for_output(process, status).partition("To continue: dsg ")[2].split()
    process = spawn_terminal(*arguments)
    send_choices(process, "4")
    assert "of 4 turns" in wait_for_output(process)
    (journal,) = Path().glob("dsg-*.jsonl")
    assert [step["response"] for step in read_steps(journal)] == [0, 1, 2, 3]


def test_terminal_shows_plain_logs_and_progress_of_the_default_run(spawn_terminal):
    output = wait_for_output(spawn_terminal("run", "poaching", "--log", "wire.jsonl"))
    dsg.run("poaching", "optimistic", "myopic", log="local.jsonl")
    assert read_moves("wire.jsonl") == read_moves("local.jsonl")
    assert "listening" in output and '"event"' not in output and "20/20" in output


def test_coverage_game_accepts_and_searches_site_names(spawn_terminal):
    arguments = "run", "park:sites=1000,teams=50,periods=2", "--follower", "human", "--learner", "hindsight"
    process = spawn_terminal(*arguments, "--episodes", 1, "--log", "run.jsonl", columns=80)
    send_choices(process, "?nowhere", "?block 099", "?7", "block 0999", "1000")
    output = wait_for_output(process)
    assert (
        "You are the attacker" in output and "Always the best choice" in output and output.count("Not understood") == 1
    )
    assert "993. Block 0993" in output and "7. Block 0007" in output and output.count("\n") < 150
    assert [step["response"] for step in read_steps("run.jsonl")] == [998, 999]


def test_unavailable_response_is_neither_listed_nor_accepted(spawn_terminal):
    arguments = "run", "pricing:stock=1,delivery=0", "--follower", "human", "--learner", "hindsight"
    process = spawn_terminal(*arguments, "--episodes", 2, "--log", "run.jsonl")
    send_choices(process, "two", "2", "one", "1")
    output = wait_for_output(process)
    assert "two is not available in 1 in stock" in output and "one is not available in 0 in stock" in output
    assert "3. two" not in output and [step["response"] for step in read_steps("run.jsonl")] == [1, 0]
