"""The `scripted` follower, which plays a list of responses or a script of phases."""

import os
import re
from collections.abc import Sequence
from contextlib import nullcontext
from dataclasses import replace
from functools import partial
from math import inf
from pathlib import Path
from typing import Annotated, Any

import msgspec
import numpy as np

from dsg.io.tables.columns import ColumnResolver, list_missing_roles
from dsg.io.tables.table import MissingHeaderError, read_raw_tables, read_table
from follower.behaviors.scripted import PhasedFollower, ScriptPhase, SequenceFollower
from follower.registry import FollowerFactory
from protocol.messages import Welcome
from scenarios.arrays import Floats
from scenarios.documents import read_document
from scenarios.errors import InputError, prefix_messages
from scenarios.model.game import StackelbergGame
from scenarios.names import NameIndex, format_cell
from scenarios.specs import Spec, parse_duration

PhaseLength = Annotated[int, msgspec.Meta(ge=1)]


def parse_responses(names: NameIndex, responses: Sequence[str | int], row_numbers: Sequence[int] = ()) -> list[int]:
    """Return the index of each response, which is a name or a zero-based index. `row_numbers` are for messages.

    Digits are names only if all such texts are, so `0, 1, 2` are indices even if the names are `1`, `2` and `3`.
    """
    texts = [str(response).strip() for response in responses]
    numbers = {text for text in texts if text.isdecimal() and len(text) < 9}
    are_indices = not all(map(names.find_cell_matches, numbers))
    indices = []
    for position, (response, text) in enumerate(zip(responses, texts, strict=True)):
        with prefix_messages(f"row {row_numbers[position]}") if row_numbers else nullcontext():
            is_index = isinstance(response, int) or (are_indices and text in numbers)
            indices.append(int(text) if is_index else names.get_index(text, "response"))
            if not 0 <= indices[-1] < len(names.names):
                raise InputError(f"response {text} is not an index from 0 to {len(names.names) - 1}")
    return indices


def read_responses(path: Path, names: NameIndex) -> list[int]:
    """Return the response indices in a table's `response` column, or in every cell if the table has no header."""
    try:
        table = read_table(path, partial(list_missing_roles, ["response"], None), names=names.names)
        columns = ColumnResolver(table)
        column = columns.require_column("response", columns.find_by_name("response"))
        table.drop_rows([cell == "" for cell in table.get_cells(column)], "no response")
        cells = list(zip(table.row_numbers, table.get_texts(column), strict=True))
    except MissingHeaderError:
        raw_tables = read_raw_tables(path)
        cells_by_delimiter = (
            [(number, format_cell(cell)) for number, row in raw_table.rows for cell in row if cell != ""]
            for raw_table in (raw_tables[:1] if raw_tables[0].sheet else raw_tables)
        )
        cells = max(cells_by_delimiter, key=len)
    return parse_responses(names, [text for _, text in cells], [number for number, _ in cells])


class PhaseDocument(msgspec.Struct, forbid_unknown_fields=True):
    """The schema of one phase of a script. `delay` is in seconds, or is a duration with a unit."""

    follower: str | None = None
    responses: list[str | int] | None = None
    theta: list[float] | None = None
    episodes: PhaseLength | None = None
    steps: PhaseLength | None = None
    delay: float | str = 0.0


class ScriptDocument(msgspec.Struct, forbid_unknown_fields=True):
    """The schema of a script, which has either `phases` or `responses`."""

    phases: list[PhaseDocument] = []
    responses: list[str | int] | None = None
    loop: bool = False


class ScriptedFollower(PhasedFollower):
    """Plays `responses` (a list), or a `file`: a table of responses, or a TOML or JSON script of phases.

    Its first response answers step `start` of the run. With `loop` it restarts after the last one.
    """

    def __init__(
        self,
        welcome: Welcome,
        seed: int,
        theta: Floats | None = None,
        game: StackelbergGame | None = None,
        responses: str | None = None,
        file: Path | None = None,
        loop: bool = False,
        start: int = 1,
    ) -> None:
        self._names = NameIndex(welcome.follower_actions)
        self._loop = loop
        self._counts_episodes = False
        if responses is not None and not self._names.find_matches(responses) and _is_script_path(responses):
            file = Path(responses)
            responses = None
        if (responses is None) == (file is None):
            raise InputError("exactly one of responses=a,b,… and file=PATH is required")
        if file is None:
            phases = [self._build_sequence_phase(self._split_responses(responses or ""))]
        else:
            with prefix_messages(file):
                phases = self._read_phases(file.expanduser(), welcome, FollowerFactory("scripted", theta, game, seed))
        super().__init__(phases, start, self._loop, welcome.horizon if self._counts_episodes and start == 1 else None)

    def _split_responses(self, text: str) -> list[str]:
        """Split `text` at commas, and at other separators unless they are part of a response's name."""
        parts = [part.strip() for part in text.split(",")]
        return [
            word
            for part in parts
            for word in ([part] if self._names.find_matches(part) else re.split(r"[-;/+\s]+", part))
        ]

    def _build_sequence_phase(self, responses: Any) -> ScriptPhase:
        return ScriptPhase(SequenceFollower(parse_responses(self._names, responses), loop=True), len(responses))

    def _read_phases(self, path: Path, welcome: Welcome, factory: FollowerFactory) -> list[ScriptPhase]:
        if path.suffix.lower() not in (".toml", ".json"):
            return [self._build_sequence_phase(read_responses(path, self._names))]
        document = read_document(path)
        try:
            script = msgspec.convert(
                {"responses": document} if isinstance(document, list) else document, ScriptDocument
            )
        except msgspec.ValidationError as error:
            raise InputError(f"not a script: {error}") from None
        if bool(script.phases) == (script.responses is not None):
            raise InputError("a script must have exactly one of 'phases' and 'responses'")
        self._loop |= script.loop
        self._counts_episodes = bool(script.phases) and all(
            entry.episodes or (entry.follower and not entry.steps) for entry in script.phases
        )
        phases: list[ScriptPhase] = []
        for number, entry in enumerate(script.phases or [PhaseDocument(responses=script.responses)], 1):
            with prefix_messages(f"phase {number}"):
                if phases and phases[-1].step_count == inf:
                    raise InputError("it is never reached; set 'episodes' or 'steps' in the previous phase")
                phases.append(self._build_phase(entry, path.parent, welcome, factory))
        return phases

    def _build_phase(
        self, entry: PhaseDocument, script_directory: Path, welcome: Welcome, factory: FollowerFactory
    ) -> ScriptPhase:
        if (entry.follower is None) == (entry.responses is None) or (entry.episodes and entry.steps):
            raise InputError(
                "a phase needs exactly one of 'follower' and 'responses', and at most one of 'episodes' and 'steps'"
            )
        if entry.episodes and not welcome.horizon:
            raise InputError("'episodes' requires a horizon, which this leader did not send; use 'steps'")
        if entry.follower is None:
            phase = self._build_sequence_phase(entry.responses)
        else:
            spec = Spec.parse(entry.follower)
            if spec.name in ("scripted", "human", "web"):
                raise InputError(f"a script cannot name {spec.name}; swap followers with `dsg follower`")
            theta = factory.theta if entry.theta is None else np.array(entry.theta)
            phase_factory = replace(factory, spec=str(spec.resolve_paths(script_directory)), theta=theta)
            phase = ScriptPhase(phase_factory.build_follower(welcome), inf)
        steps = (entry.episodes or 0) * (welcome.horizon or 0) or entry.steps or phase.step_count
        return ScriptPhase(phase.follower, steps, parse_duration(entry.delay))


def _is_script_path(text: str) -> bool:
    return os.path.isfile(text) or Path(text).suffix.lower() in (".toml", ".json", ".csv", ".tsv", ".txt", ".xlsx")
