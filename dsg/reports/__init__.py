"""HTML reports on runs and plans, and the theme and template renderer that the classroom's pages share."""

from functools import cache
from pathlib import Path
from typing import TYPE_CHECKING

from dsg.plans.formatting import format_amount, format_count, format_month, format_percent
from protocol.messages import sanitize_text

if TYPE_CHECKING:
    from jinja2 import Environment


def render_template(template: str, /, **context: object) -> str:
    """Render `template`, a path relative to the `dsg` package, with strings escaped and sanitized."""
    return _get_environment().get_template(template).render(context)


@cache
def _get_environment() -> Environment:
    from jinja2 import Environment, FileSystemLoader, StrictUndefined

    environment = Environment(
        loader=FileSystemLoader(Path(__file__).parents[1]),
        autoescape=True,
        finalize=_sanitize_value,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        auto_reload=False,
    )
    environment.policies["json.dumps_kwargs"] = {"separators": (",", ":"), "allow_nan": False}
    environment.globals["asset"] = _read_asset
    environment.filters.update(amount=format_amount, month=format_month, whole="{:,.0f}".format, percent=format_percent)
    environment.filters.update(counted=format_count, km=lambda meters: f"{meters / 1000:.1f}")
    return environment


def _sanitize_value(value: object) -> object:
    """Remove control characters from plain strings. Macros return `Markup`, a subclass, which keeps its newlines."""
    return sanitize_text(value) if type(value) is str else value


def _read_asset(name: str) -> str:
    """Return a style sheet or script for unescaped inclusion in a page."""
    from markupsafe import Markup

    return Markup((Path(__file__).parents[1] / name).read_text("utf-8"))
