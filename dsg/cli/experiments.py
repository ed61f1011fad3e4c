"""Handlers of `dsg experiment` and `dsg benchmark`."""

import logging
import signal
import warnings
from argparse import Namespace
from pathlib import Path

from dsg.benchmarks import BENCHMARKS
from dsg.cli import progress
from dsg.cli.display import print_json, print_line, print_table
from dsg.cli.progress import track_progress
from dsg.experiments.execution import RunConfig
from dsg.experiments.results import ResultsByConfig, SweepResult, count_failures
from dsg.experiments.studies import PAPER_STUDIES, STUDIES, Study
from dsg.experiments.sweep import check_output_directory, execute_runs, read_sweep
from dsg.runs.defaults import validate_integer
from scenarios.errors import INPUT_LOGGER, InputError, InputNote, make_unknown_name_error
from scenarios.specs import Spec


def handle_experiment(arguments: Namespace) -> int:
    """Execute the runs of an experiment and write its results. The exit status is 1 if any run failed."""
    if arguments.name == "list":
        titles = [(key, study.title) for key, study in STUDIES.items()]
        print_table(None, [("paper", f"All of {', '.join(PAPER_STUDIES)}"), *titles])
        return 0
    studies = _load_studies(arguments.name, arguments.games, arguments.known_payoffs)
    if arguments.out is None:
        raise InputError("the output directory is required; give --out DIR")
    progress.configure_logging("experiment")
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    all_configs = list(dict.fromkeys(config for _, configs in studies.values() for config in configs))
    check_output_directory(arguments.out, studies, all_configs, arguments.name)
    with track_progress("runs", len(all_configs)) as report_progress:
        results = execute_runs(all_configs, arguments.out, arguments.workers, arguments.scheduler, report_progress)

    final_metrics = {}
    for key, (study, configs) in studies.items():
        sweep_result = SweepResult(study, {config: results[config] for config in configs})
        sweep_result.write_files(arguments.out / key, key or Path(arguments.name).name)
        final_metrics[key or "sweep"] = sweep_result.compute_final_metrics()
        if not arguments.json:
            _print_final_metrics(f"{study.title} (in {arguments.out / key})", sweep_result)
    failures = count_failures(results)
    for failure, count in failures.items():
        print_line(f"dsg: {count} failed: {failure}", stderr=True)
    _print_tracebacks(results, arguments.traceback)
    if arguments.json:
        print_json({"runs": len(results), "failed": failures.total(), "results": final_metrics})
    return 1 if failures else 0


def handle_benchmark(arguments: Namespace) -> None:
    """Run the selected benchmarks, printing each case as it completes."""
    from dsg.benchmarks.measurement import BenchmarkOptions, compute_statistics, format_row

    if arguments.parts == ["list"]:
        print_line(" ".join(BENCHMARKS))
        return
    benchmarks = [Spec(name).resolve_factory("benchmark", BENCHMARKS) for name in arguments.parts or BENCHMARKS]
    options = BenchmarkOptions(arguments.quick, arguments.cases, arguments.baseline)
    results = {}
    warnings.simplefilter("ignore", InputNote)  # The input files are synthetic.
    INPUT_LOGGER.setLevel(logging.WARNING)
    for benchmark in benchmarks:
        for description, measures in benchmark(options):
            results[description] = {name: compute_statistics(values) for name, values in measures.items()}
            for line in format_row(description, results[description]).splitlines():
                print_line(line, stderr=arguments.json)
    if arguments.json:
        print_json(results)


def _load_studies(name: str, game_count: int | None, known_payoffs: bool) -> dict[str, tuple[Study, list[RunConfig]]]:
    """Return each study and its run configurations, keyed by output subdirectory."""
    if game_count is not None:
        validate_integer(game_count, "--games", 1, 10_000)
    if name == "paper" or name in STUDIES:
        studies = PAPER_STUDIES if name == "paper" else {name: STUDIES[name]}
        return {key: (study, study.create_run_configs(game_count)) for key, study in studies.items()}
    if Path(name).suffix.lower() == ".toml":
        return {"": read_sweep(Path(name), game_count, known_payoffs)}
    raise make_unknown_name_error("experiment", name, ["paper", *STUDIES, "FILE.toml"])


def _print_tracebacks(results: ResultsByConfig, enabled: bool) -> None:
    """Print one traceback per distinct error if `enabled`, and otherwise a hint."""
    tracebacks = {result["error"]: result["traceback"] for result in results.values() if "traceback" in result}
    if enabled:
        for line in "".join(tracebacks.values()).splitlines():
            print_line(line, stderr=True)
    elif tracebacks:
        print_line("dsg: --traceback shows more", stderr=True)


def _print_final_metrics(title: str, sweep_result: SweepResult) -> None:
    print_line(title, "bold")
    header, *rows = sweep_result.format_rows()
    if rows:
        print_table(header, rows, numeric_columns=[1])
    print_line()
