"""Line charts of metrics by step, as matplotlib figures for notebooks and papers."""

import io
from collections.abc import Sequence
from math import ceil
from textwrap import fill
from typing import Any, NamedTuple

import matplotlib
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from protocol.messages import sanitize_text
from scenarios.arrays import Floats

LINE_COLORS = ("#1f4e79", "#c55a11", "#2e7d5b", "#8e3b8e", "#8a7500", "#555555", "#b02a37", "#1a8a9c")
LINE_STYLES = ("-", "--", "-.", ":", (0, (6, 1, 1, 1, 1, 1)))
REPRODUCIBLE_METADATA: dict[str, dict[str, None]] = {"png": {}, "svg": {"Date": None}, "pdf": {"CreationDate": None}}
"""The output formats, each with the metadata overrides that make its files reproducible."""
RC_PARAMS: Any = {
    "text.parse_math": False,  # A user's names are text, and not TeX.
    "axes.formatter.use_mathtext": False,
    "svg.hashsalt": "dsg",
    "pdf.fonttype": 42,  # Publishers refuse matplotlib's default, Type 3.
}


class ChartCurve(NamedTuple):
    label: str
    steps: Sequence[int]
    values: Floats
    band_half_width: Floats | None = None


class ChartPanel(NamedTuple):
    title: str
    measure: str
    curves: list[ChartCurve]


class NotebookFigure(Figure):
    """A figure that displays in a notebook without being registered with pyplot."""

    def _repr_png_(self) -> bytes:
        buffer = io.BytesIO()
        self.savefig(buffer, format="png")
        return buffer.getvalue()


def build_chart(title: str, panels: Sequence[ChartPanel], uses_log_scale: bool = False) -> Figure:
    """Draw `panels` in a grid. Curves with equal labels share a style, and panels of one metric share a y-axis."""
    labels = list(dict.fromkeys(curve.label for panel in panels for curve in panel.curves))
    styles: dict[str, dict[str, Any]] = {
        label: {"color": LINE_COLORS[k % len(LINE_COLORS)], "linestyle": LINE_STYLES[k % len(LINE_STYLES)]}
        for k, label in enumerate(labels)
    }
    row_count, column_count = _choose_grid_shape(len(panels))
    width = 2 + 4.4 * column_count
    legend_labels = [sanitize_text(label, 70) for label in labels]
    legend_column_count = min(len(legend_labels), max(1, int(width / (0.9 + 0.08 * max(map(len, legend_labels))))))
    with matplotlib.rc_context(RC_PARAMS):
        figure = NotebookFigure(
            figsize=(width, 0.8 + 3.4 * row_count + 0.25 * ceil(len(legend_labels) / legend_column_count)),
            layout="constrained",
        )
        figure.suptitle("\n".join(fill(sanitize_text(line), int(10 * width)) for line in title.split("\n")))
        axes_by_metric: dict[str, Axes] = {}
        for position, panel in enumerate(panels, 1):
            axes = figure.add_subplot(row_count, column_count, position, sharey=axes_by_metric.get(panel.measure))
            axes_by_metric[panel.measure] = axes
            for curve in panel.curves:
                draw_curve(axes, curve, panel.measure, **styles[curve.label])
            _style_axes(axes, panel.title, uses_log_scale)
        handles = [Line2D([], [], **style) for style in styles.values()]
        figure.legend(handles, legend_labels, loc="outside lower center", ncols=legend_column_count, frameon=False)
    return figure


def draw_curve(axes: Axes, curve: ChartCurve, metric: str, **style: Any) -> None:
    """Plot `curve` and its error band on `axes`, passing `style` to `Axes.plot`."""
    (line,) = axes.plot(curve.steps, curve.values, label=curve.label, **style)
    if curve.band_half_width is not None:
        low = curve.values - curve.band_half_width
        high = curve.values + curve.band_half_width
        axes.fill_between(curve.steps, low, high, color=line.get_color(), alpha=0.15, linewidth=0)
    axes.set(xlabel="step", ylabel=metric.replace("_", " "))


def render_files(figure: Figure, stem: str) -> dict[str, bytes]:
    """Return the figure in each output format, keyed by the file name `stem.EXTENSION`."""
    files = {}
    with matplotlib.rc_context(RC_PARAMS):
        for extension, metadata in REPRODUCIBLE_METADATA.items():
            buffer = io.BytesIO()
            figure.savefig(buffer, format=extension, dpi=130, metadata=metadata)
            files[f"{stem}.{extension}"] = buffer.getvalue()
            figure.set_layout_engine("none")  # Layout takes half the time, so it is computed only once.
    return files


def _choose_grid_shape(panel_count: int) -> tuple[int, int]:
    """Return the row and column counts that leave the fewest empty cells."""
    column_count = (
        panel_count if panel_count <= 3 else min((3, 2, 4), key=lambda column_count: -panel_count % column_count)
    )
    return ceil(panel_count / column_count), column_count


def _style_axes(axes: Axes, title: str, uses_log_scale: bool) -> None:
    axes.set_title(fill(sanitize_text(title, 140), 48), fontsize="medium")
    if uses_log_scale:
        axes.set(xscale="log", yscale="log")
        for axis in (axes.xaxis, axes.yaxis):
            axis.set_major_formatter("{x:g}")
            axis.set_minor_formatter("")
    else:
        axes.locator_params(axis="x", integer=True)
    axes.spines[["top", "right"]].set_visible(False)
    axes.grid(alpha=0.25)
