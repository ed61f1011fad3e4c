"""The options of a plan, declared once for both `dsg plan` and `dsg.plan`.

`dsg --help` imports this module, so it has no slow imports.
"""

# ruff: noqa: RUF009 (`_declare_option` returns a dataclass field, not a shared default.)
from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field, fields
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

if TYPE_CHECKING:
    from dsg.io.games import GameLike
    from dsg.io.tables.sources import TableLike, TableSources
    from dsg.plans.history import HistorySource
    from dsg.runs.run import PlayerSpec


RESPONSE_MODEL = "responses"
LOG_MODEL = "logs"
"""The two models: of a follower's responses to known commitments, and of logs of patrols and incidents."""

PathLike = str | os.PathLike[str]
KeyValueOptions = Mapping[str, Any] | Sequence[str] | str
"""`KEY=VALUE`, a list of such, or a map from a key to its value or a list of values."""


class PlanOption(NamedTuple):
    """The metadata of one `PlanRequest` field."""

    model: str | None  # the only model that accepts the option, or None for both
    flag: str | None  # the flag, if it differs from the field name
    argparse_kwargs: dict[str, Any]


def _declare_option(
    metavar: str | None,
    help_text: str,
    model: str | None = None,
    *,
    default: Any = None,
    flag: str | None = None,
    **argparse_kwargs: Any,
) -> Any:
    argparse_kwargs |= {"help": help_text} | ({"metavar": metavar} if metavar else {})
    return field(default=default, metadata={"option": PlanOption(model, flag, argparse_kwargs)})


@dataclass(frozen=True)
class PlanRequest:
    """The game and options of a plan. Each field's metadata holds its help text."""

    game: GameLike
    history: HistorySource | None = _declare_option(
        "FILE", "a spreadsheet (CSV, TSV, xlsx), a journal or a room", RESPONSE_MODEL, type=Path
    )
    _: KW_ONLY
    learner: PlayerSpec | None = _declare_option(
        "NAME",
        "posterior (the default), optimistic (implied by the next three options) or file.py:Name",
        RESPONSE_MODEL,
    )
    epsilon: float | str | None = _declare_option(
        "E", "the optimistic learner's margin: a number, `fixed` or `theory` (default: self-tuning)", RESPONSE_MODEL
    )
    solver: str | None = _declare_option(
        "S", "the optimistic learner's solver: auto (the same as builtin), builtin or gurobi", RESPONSE_MODEL
    )
    plan_budget: float | str | None = _declare_option(
        "TIME", "planning time limit per episode, such as 50ms", RESPONSE_MODEL
    )
    draw: bool = _declare_option(
        None, "sample one episode's schedule from the plan", RESPONSE_MODEL, default=False, action="store_true"
    )

    state: str | None = _declare_option(
        None, "show only this state, and start --draw from it; in a coverage game, the period to start from"
    )
    left: float | str | None = _declare_option("AMOUNT", "in a coverage game, the remaining budget at --state")
    seed: int | None = _declare_option("N", "random seed of the schedule, roster or routes (default: secret)", type=int)
    encoding: str | None = _declare_option(None, "the spreadsheets' encoding, such as cp1250 (default: detected)")
    columns: KeyValueOptions | None = _declare_option(
        "ROLE=COLUMN",
        "name the column with a role, such as date=Found; may be repeated",
        flag="column",
        action="append",
    )

    patrols: TableSources | None = _declare_option(
        "FILE",
        "patrol log, with a date and a site or position in each row; may be repeated",
        LOG_MODEL,
        action="append",
    )
    incidents: TableSources | None = _declare_option(
        "FILE", "incident log in the same form; may be the same file", LOG_MODEL, action="append"
    )
    found_by: str | None = _declare_option(
        None, "who finds the incidents (default: inferred)", LOG_MODEL, choices=["patrols", "anyone"]
    )
    where: KeyValueOptions | None = _declare_option(
        "COLUMN=VALUE", "filter that selects the incident rows; may be repeated", LOG_MODEL, action="append"
    )
    dates: str | None = _declare_option(
        None, "field order of ambiguous dates such as 01/02/25", LOG_MODEL, choices=["dmy", "mdy", "ymd"]
    )
    crs: str | None = _declare_option("EPSG:32736", "coordinate reference system (default: the game's)", LOG_MODEL)
    detection: float | None = _declare_option(
        "P", "probability that a visit detects an active attack (default: estimated, or else 1)", LOG_MODEL, type=float
    )
    lasts: float | None = _declare_option(
        "DAYS", "attack duration before it causes damage (default: estimated, or else 1)", LOG_MODEL, type=float
    )
    month: str | None = _declare_option(
        "2025-01", "the first month to plan (default: the one after the logs end)", LOG_MODEL
    )

    posts: TableLike | None = _declare_option(
        "FILE", "table of route depots: each post's name, position and team count", LOG_MODEL
    )
    range: float | str | None = _declare_option("14km", "maximum route length per team and day", LOG_MODEL)
    barriers: TableLike | None = _declare_option(
        "FILE", "lines and polygons that no route crosses, such as a river", LOG_MODEL
    )
    workdays: int | None = _declare_option(
        "N", "the days of the month that each team works (default: all)", LOG_MODEL, type=int
    )
    closed: Sequence[str] | str | None = _declare_option(
        "SITE", "a site that is never visited; may be repeated", LOG_MODEL, action="append"
    )

    roster: PathLike | None = _declare_option(
        "FILE", "write each team's sites for each day: .csv or .xlsx", LOG_MODEL, type=Path
    )
    routes: PathLike | None = _declare_option(
        "FILE", "write the routes: .gpx, .geojson, .kml or .zip", LOG_MODEL, type=Path
    )
    report: PathLike | None = _declare_option("FILE.html", "write an HTML report with maps", LOG_MODEL, type=Path)

    @property
    def model(self) -> str:
        """`LOG_MODEL` if the request has patrol or incident logs, and otherwise `RESPONSE_MODEL`."""
        return RESPONSE_MODEL if self.patrols is None and self.incidents is None else LOG_MODEL

    def validate_options(self) -> None:
        """Raise InputError for an option that the selected model ignores, or for an unsafe output path."""
        from dsg.output import check_outputs
        from scenarios.errors import InputError

        for name, option in PLAN_OPTIONS.items():
            if option.model not in (None, self.model) and self._is_option_set(name):
                relation = "needs" if option.model == LOG_MODEL else "cannot be used with"
                raise InputError(f"{format_flag(name)} {relation} --patrols and --incidents")
        inputs = dict(vars(self))
        check_outputs([Path(path) for name in OUTPUT_OPTIONS if (path := inputs.pop(name))], **inputs)

    def _is_option_set(self, name: str) -> bool:
        """Return whether option `name` is set. `posterior` and `auto` count as unset, since both models use them."""
        value = getattr(self, name)
        if name in ("learner", "solver") and value in ("posterior", "auto"):
            return False
        return value is not None and value is not False


PLAN_OPTIONS: dict[str, PlanOption] = {
    request_field.name: request_field.metadata["option"]
    for request_field in fields(PlanRequest)
    if request_field.metadata
}
OUTPUT_OPTIONS = ("roster", "routes", "report")


def format_flag(name: str) -> str:
    """Return the command-line flag of the option `name`."""
    return f"--{PLAN_OPTIONS[name].flag or name.replace('_', '-')}"
