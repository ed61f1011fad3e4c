"""Cohorts: the runs of several players, from a room or a list of journals, and their combined export."""

import contextlib
from collections.abc import Iterator, Sequence
from itertools import tee
from pathlib import Path
from typing import NamedTuple

import numpy as np

from dsg.runs.defaults import read_header
from dsg.runs.export import iter_export_rows
from dsg.runs.room_directory import PlayerRecord, RoomDirectory
from dsg.runs.run import RecordedRun
from follower.view import ChoiceView
from leader.session import get_step_messages
from leader.welcome import create_welcome
from protocol.journal import StepRecord, is_journal
from scenarios.errors import InputError, format_list, warn_input

PLAYER_COLUMNS = ("label", "name", "treatment")
CHOICE_EVALUATION_COLUMNS = ("best_response", "chose_best", "payoff", "expected_payoff", "best_payoff")
APPENDED_COLUMNS = (*CHOICE_EVALUATION_COLUMNS, "player", "bot")


class CohortMember(NamedTuple):
    """One player's identity, journal and room settings."""

    player_number: int  # the seat number, if all members are from one room
    name: str
    label: str
    journal_path: Path
    is_bot: bool = False
    hide_expected: bool = False
    room_treatments: Sequence[str] = ()  # including those that no player was assigned


def load_cohort(paths: Sequence[Path], anonymous: bool = False) -> list[CohortMember]:
    """Find the runs under `paths`: journals, room directories, or directory trees that contain either.

    With `anonymous`, names are replaced by player numbers and labels are cleared.
    """
    members_by_path = {member.journal_path.resolve(): member for path in paths for member in _find_members(path)}
    members = list(members_by_path.values())
    if not members:
        raise InputError(f"there are no runs in {format_list(paths)}")
    if len({member.player_number for member in members}) < len(members):
        members = [member._replace(player_number=number) for number, member in enumerate(members, 1)]
    if anonymous:  # A label can identify a person, as a student ID does.
        members = [member._replace(name=f"Player {member.player_number}", label="") for member in members]
    return members


def iter_cohort_rows(members: Sequence[CohortMember], anonymous: bool) -> Iterator[list[object]]:
    """Yield the header, then one row per step of each member. `anonymous` clears the follower column."""
    step_columns: list[object] = []
    for member in members:
        journal = RecordedRun(member.journal_path)
        choice_view = create_choice_view(journal, member)
        steps, exported_steps = tee(journal.iter_verified_steps())
        rows = iter_export_rows(
            journal.create_metrics(), exported_steps, reserved_columns=(*PLAYER_COLUMNS, *APPENDED_COLUMNS)
        )
        header = next(rows)
        if not step_columns:
            step_columns = header
            yield [*PLAYER_COLUMNS, *step_columns, *APPENDED_COLUMNS]
        elif header != step_columns:
            raise InputError(
                f"{member.journal_path} and {members[0].journal_path} are of games with other actions; "
                "export them separately"
            )
        for step, row in zip(steps, rows, strict=True):
            if anonymous:  # A follower's daemon may have been given a person's name.
                row[step_columns.index("follower")] = None
            player_values = member.label, member.name, journal.settings.learner
            turn_view = choice_view.get_turn_view(get_step_messages(step, journal.scenario.game)[0])
            yield [*player_values, *row, *_evaluate_choice(turn_view, step), member.player_number, int(member.is_bot)]


def create_choice_view(journal: RecordedRun, member: CohortMember) -> ChoiceView:
    """Create the view of the game that was displayed to `member`."""
    game = journal.scenario.game
    return ChoiceView(create_welcome(game, "", None), journal.scenario.theta, member.hide_expected, game.types)


def _find_members(path: Path) -> Iterator[CohortMember]:
    """Yield the runs under `path`. The subdirectories of a room are not searched."""
    if (room := RoomDirectory(path)).has_room:
        yield from _read_room_members(room, room.read_players())
    elif path.is_dir():
        for child in sorted(path.iterdir()):
            is_subdirectory = child.is_dir() and not child.is_symlink()
            is_backup = ".replaced-" in child.name
            if is_subdirectory or (child.suffix == ".jsonl" and not is_backup and is_journal(child)):
                yield from _find_members(child)
    else:
        yield from _read_journal_member(path)


def _read_journal_member(path: Path) -> Iterator[CohortMember]:
    """Yield a journal under its file name. If a room owns it, the seat's removal and the room's settings apply."""
    journal_path = path.resolve()
    room = RoomDirectory(journal_path.parent.parent)
    seat_number = int(journal_path.stem) if journal_path.stem.isdecimal() else 0
    members = [CohortMember(1, "", "", path)]
    if room.has_room and room.get_journal_path(seat_number) == journal_path and journal_path.exists():
        with contextlib.suppress(FileNotFoundError):  # The seat's file may have been deleted.
            members = list(_read_room_members(room, [room.read_player(seat_number)]))
    for member in members:
        yield member._replace(name=path.stem, label=str(path), journal_path=path)


def _read_room_members(room: RoomDirectory, players: Sequence[PlayerRecord]) -> Iterator[CohortMember]:
    """Yield the `players` that were not removed and have a journal."""
    study_config = room.read_config().terms
    if removed_numbers := [player.number for player in players if player.removed]:
        warn_input(f"{room.path}: removed players are left out (seat {format_list(removed_numbers)})")
    for player in players:
        # A crash just after a player joins can leave the journal without a header.
        if not player.removed and read_header(journal := room.get_journal_path(player.number)):
            is_bot = player.bot is not None
            yield CohortMember(
                player.number,
                player.name,
                player.label,
                journal,
                is_bot,
                study_config.hide_expected,
                study_config.treatments,
            )


def _evaluate_choice(choice_view: ChoiceView, step: StepRecord) -> list[object]:
    """Return the values of `CHOICE_EVALUATION_COLUMNS` for `step`."""
    if choice_view.utilities is None or (payoffs := choice_view.compute_payoffs(np.array(step.strategy))) is None:
        return [None] * len(CHOICE_EVALUATION_COLUMNS)
    expected = payoffs.expected_payoffs
    response = step.response
    best = int(expected.argmax())
    if step.missed:
        return [choice_view.action_names[best], None, None, None, expected.item(best)]
    best_response_name = choice_view.action_names[response if payoffs.is_best[response] else best]
    payoff = float(choice_view.utilities.get_realized_payoff(step.drawn, response))
    return [
        best_response_name,
        int(payoffs.is_best_as_displayed[response]),
        payoff,
        expected.item(response),
        expected.item(best),
    ]
