"""Sweep results: means and standard errors over seeds, as tables and figures."""

import json
import os
import platform
from collections import Counter, defaultdict
from collections.abc import Iterator
from dataclasses import replace
from importlib.metadata import version
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

import dsg
from dsg.experiments.execution import LABEL_COLUMNS, METRIC_NAMES, RunConfig
from dsg.experiments.studies import Study, compute_paper_bounds
from dsg.output import encode_csv, rows_to_columns, write_directory
from dsg.runs.formatting import format_number
from scenarios.arrays import Floats
from scenarios.errors import InputError, make_unknown_name_error, warn_input

if TYPE_CHECKING:
    from matplotlib.figure import Figure


TABLE_NAMES = ("summary", "runs", "curves")
OUTPUT_FILE_NAMES = (*(f"{name}.csv" for name in TABLE_NAMES), "record.json", "figure.png", "figure.svg", "figure.pdf")
MAX_PANEL_COUNT = 24
FINAL_METRIC_NAMES = ("average_reward", "average_regret", "follower_payoff", "mistakes", "contradictions")

type RunResultList = list[dict[str, Any]]
type ResultsByConfig = dict[RunConfig, dict[str, Any]]


class SweepResult:
    """The results of a sweep's runs, aggregated over seeds."""

    def __init__(self, study: Study, results: ResultsByConfig) -> None:
        self._study = study
        self._results = results
        self._groups: dict[RunConfig, RunResultList] = defaultdict(list)  # successful runs that differ only in seed
        for config, result in results.items():
            if "error" not in result:
                self._groups[replace(config, seed=0)].append(result)
        self._curves = {key: self._groups[config] for key, config in study.curves.items() if config in self._groups}
        # A panel plots the study's metric if all of its runs define it, and otherwise the average reward.
        self._panel_metrics = {panel: study.measure for panel, _ in self._curves} | {
            panel: "average_reward"
            for (panel, _), runs in self._curves.items()
            if study.measure not in _list_common_curves(runs)
        }

    def table(self, name: str = "summary") -> dict[str, list[Any]]:
        """Return the table `summary`, `runs` or `curves` as a dict of columns, which `pandas.DataFrame` accepts."""
        if name not in TABLE_NAMES:
            raise make_unknown_name_error("table", name, TABLE_NAMES)
        return rows_to_columns(self._iter_table_rows(name))

    def plot(self) -> Figure:
        """Plot each curve's mean with its 95% confidence band, in one panel per game and follower."""
        from scipy.special import stdtrit

        from dsg.reports.charts import ChartCurve, ChartPanel, build_chart

        panels = {title: ChartPanel(title, metric, []) for title, metric in self._panel_metrics.items()}
        for (title, label), runs in self._curves.items():
            panel = panels[title]
            steps, mean, error = _compute_mean_curve(runs, panel.measure)
            band = stdtrit(len(runs) - 1, 0.975) * error if len(runs) > 1 else None
            panel.curves.append(ChartCurve(label, steps, mean, band))
        if not 0 < len(panels) <= MAX_PANEL_COUNT:
            raise InputError(
                f"there is no figure, since it would have {len(panels)} panels, not 1 to {MAX_PANEL_COUNT}"
            )
        seed_count = len({config.seed for config in self._results})
        subtitle = f"Means over {seed_count} seeds, with 95% confidence bands" if seed_count > 1 else "One seed"
        return build_chart(f"{self._study.title}\n{subtitle}", list(panels.values()), self._study.uses_log_scale)

    def write_files(self, directory: Path, name: str) -> None:
        """Write the tables, figures and metadata to `directory`. The tables omit timings, to be reproducible."""
        from dsg.reports.charts import render_files

        files = {f"{table}.csv": encode_csv(self._iter_table_rows(table)) for table in TABLE_NAMES}
        files["record.json"] = json.dumps(self._build_metadata(name), indent=1).encode() + b"\n"
        try:
            files |= render_files(self.plot(), "figure")
        except InputError as error:
            if self._curves:
                warn_input(str(error))
        write_directory(directory, files)

    def compute_final_metrics(self) -> list[dict[str, Any]]:
        """Return each curve's final means and standard errors. The key `measure` names the plotted metric."""
        rows = []
        for (panel, label), runs in self._curves.items():
            row: dict[str, Any] = {
                "panel": panel,
                "curve": label,
                "runs": len(runs),
                "measure": self._panel_metrics[panel],
            }
            for metric in (*FINAL_METRIC_NAMES, self._study.measure):
                row[metric] = list(
                    map(_convert_nan_to_none, compute_mean_and_standard_error([run["summary"][metric] for run in runs]))
                )
            if self._study.shows_bounds:
                row["max_mistakes"] = max(run["summary"]["mistakes"] for run in runs)
                row["max_regret"] = max(run["summary"][self._study.measure] for run in runs)
                row |= compute_paper_bounds(self._study.curves[panel, label])
            rows.append(row)
        return rows

    def format_rows(self) -> list[list[str]]:
        """Format the final metrics as a header and rows. An average regret shown as a fallback is labeled."""
        if self._study.shows_bounds:
            return self._format_bound_rows()
        regret = (
            "average_regret" if self._study.measure in ("average_reward", "follower_payoff") else self._study.measure
        )
        rows = [["", "runs", "average reward", regret.replace("_", " "), "follower payoff"]]
        panels = list(self._panel_metrics)
        for row in sorted(self.compute_final_metrics(), key=lambda row: panels.index(row["panel"])):
            name = ": ".join(filter(None, (row["panel"], row["curve"])))
            regret_text = _format_estimate(*row[regret])
            if row[regret][0] is None and row["average_regret"][0] is not None:
                regret_text = f"{_format_estimate(*row['average_regret'])} (average regret)"
            reward_text = _format_estimate(*row["average_reward"])
            rows.append([name, str(row["runs"]), reward_text, regret_text, _format_estimate(*row["follower_payoff"])])
        return rows

    def __repr__(self) -> str:
        rows = self.format_rows()
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        return "\n".join("  ".join(map(str.ljust, row, widths, strict=False)).rstrip() for row in rows)

    def _format_bound_rows(self) -> list[list[str]]:
        rows = [["", "runs", "mistakes", "max", "bound", "regret", "max", "bound"]]
        for row in self.compute_final_metrics():
            cells = [f"{row['panel']}: {row['curve']}", str(row["runs"])]
            cells += _format_estimate(*row["mistakes"]), str(row["max_mistakes"]), format_number(row["mistake_bound"])
            cells.append(_format_estimate(*row[self._study.measure]))
            rows.append([*cells, format_number(row["max_regret"]), format_number(row["regret_bound"])])
        return rows

    def _iter_table_rows(self, table: str) -> Iterator[list[Any]]:
        if table == "runs":
            yield [*LABEL_COLUMNS, *METRIC_NAMES, "error"]
            for config, result in self._results.items():
                yield [*config.labels.values(), *map(result.get("summary", {}).get, METRIC_NAMES), result.get("error")]
            return
        yield [*LABEL_COLUMNS[:-1], "measure", "runs" if table == "summary" else "step", "mean", "standard_error"]
        for config, runs in self._groups.items():
            for metric, count, *statistics in (
                _iter_metric_means(runs) if table == "summary" else _iter_curve_means(runs)
            ):
                yield [*list(config.labels.values())[:-1], metric, count, *map(_convert_nan_to_none, statistics)]

    def _build_metadata(self, name: str) -> dict[str, Any]:
        settings = dict.fromkeys(tuple(config.labels.values())[:-1] for config in self._results)
        return {
            "experiment": name,
            "measure": self._study.measure,
            "versions": {"dsg": dsg.__version__, "python": platform.python_version()}
            | {package: version(package) for package in ("numpy", "numba")},
            "machine": {"system": platform.system(), "processor": platform.machine(), "cores": os.cpu_count()},
            "known_payoffs": any(config.known_payoffs for config in self._results),
            "unknown": next((config.unknown for config in self._results), None),
            "seeds": sorted({config.seed for config in self._results}),
            "settings": [dict(zip(LABEL_COLUMNS, labels, strict=False)) for labels in settings],
        }


def count_failures(results: ResultsByConfig) -> Counter[str]:
    """Count the failed runs by configuration and error message."""
    return Counter(f"{config}: {result['error']}" for config, result in results.items() if "error" in result)


def compute_mean_and_standard_error(samples: Any) -> tuple[Floats, Floats]:
    """Return the mean and its standard error along axis 0. The error of a single sample is NaN."""
    values = np.array(samples, float)
    error = values.std(axis=0, ddof=1) / np.sqrt(len(values)) if len(values) > 1 else values[0] * np.nan
    return values.mean(axis=0), error


def _iter_metric_means(runs: RunResultList) -> Iterator[tuple[Any, ...]]:
    for metric in METRIC_NAMES:
        if all(run["summary"][metric] is not None for run in runs):
            yield metric, len(runs), *compute_mean_and_standard_error([run["summary"][metric] for run in runs])


def _list_common_curves(runs: RunResultList) -> list[str]:
    """List the metrics that all `runs` define. The regret against `replay` can be withheld for only some seeds."""
    return [metric for metric in runs[0]["curves"] if all(metric in run["curves"] for run in runs)]


def _iter_curve_means(runs: RunResultList) -> Iterator[tuple[Any, ...]]:
    for metric in _list_common_curves(runs):
        for point in zip(*_compute_mean_curve(runs, metric), strict=True):
            yield metric, *point


def _compute_mean_curve(runs: RunResultList, metric: str) -> tuple[list[int], Floats, Floats]:
    """Return the steps of the shortest run, with the mean and its standard error there. Episodes may end early."""
    steps = min((run["steps"] for run in runs), key=max)
    curves = [np.interp(steps, run["steps"], run["curves"][metric]) for run in runs]
    return steps, *compute_mean_and_standard_error(curves)


def _convert_nan_to_none(value: Any) -> float | None:
    return None if np.isnan(value) else float(value)


def _format_estimate(mean: float | None, error: float | None) -> str:
    return format_number(mean) if error is None else f"{format_number(mean)} ± {round(error, 12):.2g}"
