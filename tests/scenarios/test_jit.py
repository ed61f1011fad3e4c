"""The kernel cache never changes a result, and its failure never stops a command."""

import dis
import importlib
import json
import os
import pkgutil
import signal
import subprocess
import sys
import tempfile
from itertools import pairwise
from pathlib import Path

import numba
import numpy as np
import pytest
from numba.extending import is_jitted
from support import HARBOUR, run_command

import dsg
import dsg.patrol
import leader
import scenarios
from dsg.runs.defaults import read_steps
from leader.optimistic import branch_and_cut
from scenarios import jit
from scenarios.jit import interpretation, kernel_cache

PLAIN = """
from typing import NamedTuple
OFFSET, SCALE, HIDDEN = 1.0, 10.0, 100.0
class Pair(NamedTuple):
    left: float
    right: float
def shifted(x, by=1000.0):
    return x + HIDDEN + by
def unused():
    return 0
"""
KERNELS = """
import plain
from plain import OFFSET
from scenarios.jit import jit_kernel as kernel; from scenarios.jit import jit_subroutine as subroutine
shifted = subroutine(plain.shifted)
@kernel
def total(pair):
    return shifted(pair.left) + OFFSET + plain.SCALE + LATER
LATER = 0.5
"""
TIERED_RUNS = """
import json, sys
from pathlib import Path
import dsg
from scenarios.jit import interpretation
interpretation.KernelInterpreter._is_uncached = lambda *_: True
interpretation._get_usage_path = lambda: Path("usage")
interpretation.INTERPRETER_BUDGET_SECONDS = float(sys.argv[1])
interpretation.interpreter.enable()
print(json.dumps([[step.strategy for step in dsg.run(game, episodes=6).steps] for game in sys.argv[2:]]))
"""
EXACT_NAMES = {
    *("abs", "bool", "float", "int", "len", "max", "min", "range"),
    *("np.bool_", "np.empty", "np.inf", "np.int64", "np.rint", "np.sqrt", "np.zeros"),
    *("append", "copy", "fill", "shape"),
}
"""What exact kernels may use. Add only what gives the same bits in Python as in numba."""
needs_cpu_timer = pytest.mark.skipif(not hasattr(signal, "setitimer"), reason="Windows has no CPU timer")


@pytest.fixture
def run_kernel(tmp_path, monkeypatch):
    """Return a function that reimports a small kernel, and returns its result and whether it missed the cache."""
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path / "cache"))
    monkeypatch.setattr(kernel_cache, "issued_warnings", set())
    monkeypatch.setattr(kernel_cache, "cache_errors", [])
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    jit.get_cache_directory.cache_clear()

    def import_and_run(old="", new=""):
        for name, text in (("plain", PLAIN), ("kernels", KERNELS)):
            Path(f"{name}.py").write_text(text.replace(old, new))
            sys.modules.pop(name, None)
        importlib.invalidate_caches()
        kernels = importlib.import_module("kernels")
        return kernels.total(kernels.plain.Pair(left=0.0, right=7.0)), not kernels.total.stats.cache_hits

    yield import_and_run
    jit.get_cache_directory.cache_clear()


def test_changed_dependency_invalidates_cache(run_kernel):
    assert run_kernel() == (1111.5, True)
    for old, new, expected in [
        ("= 1.0,", "= 2.0,", 1112.5),
        (" 10.0,", " 20.0,", 1121.5),
        (" 100.0", " 200.0", 1211.5),
        ("1000.0", "2000.0", 2111.5),
        ("x + HIDDEN", "x - HIDDEN", 911.5),
        ("LATER = 0.5", "LATER = 0.25", 1111.25),
        ("left: float\n    right: float", "right: float\n    left: float", 1111.5),
    ]:
        assert run_kernel(old, new) == (expected, True), new


def test_unrelated_edit_keeps_cache_valid(run_kernel):
    run_kernel()
    assert run_kernel("return 0", "return 1") == run_kernel("@kernel", "\n# A comment.\n@kernel") == (1111.5, False)


def test_corrupt_cache_file_is_replaced(run_kernel):
    run_kernel()
    (file,) = Path("cache/dsg").iterdir()
    data = file.read_bytes()
    for corrupt_data in (b"", data[:500], data.replace(b"\x48", b"\x49")):
        file.write_bytes(corrupt_data)
        assert run_kernel() == (1111.5, True) and run_kernel() == (1111.5, False)


def test_failed_cache_write_returns_result_and_leaves_no_file(run_kernel):
    resource = pytest.importorskip("resource")
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (1000, limits[1]))
    try:
        result = run_kernel()
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert result == (1111.5, True) and not list(Path("cache/dsg").iterdir())


@pytest.mark.parametrize(
    "internal", ["compiler.CompileResult._reduce", "compiler.CompileResult._rebuild", "codegen.CPUCodegen.magic_tuple"]
)
def test_missing_numba_internals_disable_cache_with_one_warning(run_kernel, monkeypatch, capsys, internal):
    monkeypatch.delattr(f"numba.core.{internal}")
    assert run_kernel() == run_kernel() == run_kernel() == (1111.5, True)
    assert capsys.readouterr().err.count("the kernel cache does not work") == 1


@pytest.mark.skipif(not hasattr(os, "getuid"), reason="Windows has no such modes")
@pytest.mark.parametrize("unsafe_entry", ["foreign directory", "world-writable directory", "world-writable file"])
def test_cache_writable_by_other_users_is_not_loaded(run_kernel, monkeypatch, capsys, unsafe_entry):
    run_kernel()
    (file,) = Path("cache/dsg").iterdir()
    if unsafe_entry == "foreign directory":
        monkeypatch.setattr(os, "getuid", lambda: file.stat().st_uid + 1)
    else:
        (file if "file" in unsafe_entry else file.parent).chmod(0o777)
    jit.get_cache_directory.cache_clear()
    assert run_kernel() == (1111.5, True)
    assert ("writable by the current user only" in capsys.readouterr().err) == ("directory" in unsafe_entry)


def _find_kernels():
    kernels = {}
    for package in (dsg.patrol, leader, scenarios):
        for module in pkgutil.walk_packages(package.__path__, f"{package.__name__}."):
            if "kernel" in Path(importlib.util.find_spec(module.name).origin).read_text("utf-8"):
                found = vars(importlib.import_module(module.name)).values()
                kernels |= {f"{k.__module__}.{k.__name__}": k for k in found if is_jitted(k)}
    return kernels


def test_compile_command_reaches_every_kernel():
    """If this fails, add a small example that calls the new kernel to the warmups in dsg/cli/compile.py."""
    kernels = {name: kernel.py_func for name, kernel in _find_kernels().items()}
    output = os.environ["DSG_COMPILED"]  # the session's `dsg compile --json`, unless the user has set the variable
    report = json.loads(output if output.startswith("{") else run_command("compile", "--json").stdout)
    reached = {}  # A kernel that only others call is compiled into those.
    list(kernel_cache.tokenize_value([kernels[name] for name in report["kernels"]], reached))
    assert [name for name, function in kernels.items() if function not in reached] == []


def test_disabled_jit_gives_same_value():
    done = run_command("solve", HARBOUR, "--json", env=os.environ | {"NUMBA_DISABLE_JIT": "1"})
    assert done.stderr == "" and json.loads(done.stdout)["value"] == pytest.approx(dsg.solve(HARBOUR)["value"])


@pytest.fixture
def create_exact_kernel(run_kernel, monkeypatch):
    """Return a function that creates a kernel and an enabled interpreter, as a new process does."""

    def add_reciprocal(totals, divisor, count):
        for _ in range(count):
            totals[0] += 1 / divisor
        return totals[0]

    def create_kernel():
        monkeypatch.setattr(jit, "interpreter", interpretation.KernelInterpreter())
        jit.interpreter.enable()
        return jit.jit_exact_kernel(add_reciprocal)

    monkeypatch.setattr(interpretation, "INTERPRETER_BUDGET_SECONDS", 0.1)
    return create_kernel


@needs_cpu_timer
@pytest.mark.parametrize(
    ("size", "divisor", "count", "expected", "is_compiled"),
    [
        (1, 2.0, 10, 5.0, False),
        (1, 2.0, 10**8, 5e7, True),
        (1, 0.0, 10, np.inf, True),
        (interpretation.MAX_INTERPRETED_ELEMENTS + 1, 2.0, 10, 5.0, True),
    ],
    ids=["small", "timeout", "division by zero", "large array"],
)
def test_only_small_calls_are_interpreted(create_exact_kernel, size, divisor, count, expected, is_compiled):
    kernel = create_exact_kernel()
    totals = np.zeros(size)
    result = kernel(totals, divisor, count)
    assert type(result) is float and result == totals[0] == expected
    assert bool(kernel.signatures) == is_compiled


@needs_cpu_timer
def test_repeated_small_runs_fill_cache(create_exact_kernel):
    for _ in range(100):
        kernel = create_exact_kernel()
        assert kernel(np.zeros(1), 2.0, 200_000) == 100_000
        if kernel.signatures:
            break
    kernel = create_exact_kernel()
    assert kernel(np.zeros(1), 2.0, 1) == 0.5 and kernel.stats.cache_hits


@needs_cpu_timer
def test_plan_budget_disables_interpreter(monkeypatch):
    monkeypatch.setattr(jit.interpreter, "is_enabled", True)
    monkeypatch.setattr(jit.interpreter, "_is_uncached", lambda *_: False)
    dsg.run("random:layers=1", "optimistic", episodes=1, plan_budget=1)
    assert not jit.interpreter.is_enabled


@needs_cpu_timer
def test_first_run_compiles_nothing_and_plays_same_steps(tmp_path):
    run_command("run", "poaching", "--log", "cold.jsonl", env=os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)})
    assert [path.name for path in (tmp_path / "dsg").iterdir()] == ["interpreter-usage"]
    assert [step.strategy for step in read_steps(Path("cold.jsonl"))] == [
        step.strategy for step in dsg.run("poaching").steps
    ]


@needs_cpu_timer
@pytest.mark.parametrize("budget", [0.1, 100])
def test_steps_do_not_depend_on_when_interpretation_ends(budget):
    games = ["poaching:months=2", "random:layers=1-2,seed=1", "random:layers=1-2,n=3,m=5,p=3,seed=2"]
    output = subprocess.check_output([sys.executable, "-c", TIERED_RUNS, str(budget), *games])
    assert Path("usage").stat().st_size >= 10
    assert json.loads(output) == [[list(step.strategy) for step in dsg.run(game, episodes=6).steps] for game in games]


def test_exact_kernels_use_only_exact_operations():
    kernels = [kernel for kernel in _find_kernels().values() if kernel._compile_for_args.args[1]]
    functions = {}
    list(kernel_cache.tokenize_value([*kernels, branch_and_cut.search_best_first], functions))
    fields = {*branch_and_cut.SearchNode._fields, *branch_and_cut.FeasibleRegion._fields}
    fields.update(branch_and_cut.ProgramSolutions._fields)
    used_names = set()
    for function in functions:
        for previous, instruction in pairwise(dis.get_instructions(function)):
            if instruction.opname == "LOAD_ATTR":
                used_names.add(f"np.{instruction.argval}" if previous.argval == "np" else instruction.argval)
            elif instruction.opname == "LOAD_GLOBAL" and instruction.argval not in function.__globals__:
                used_names.add(instruction.argval)
            assert instruction.argrepr not in ("**", "**=", "@", "@="), function
    assert "np.sqrt" in used_names and used_names - fields <= EXACT_NAMES
