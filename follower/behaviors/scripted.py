"""Followers with predetermined responses: a fixed sequence, a replayed journal, or a sequence of phases."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from time import monotonic

import msgspec

from follower.base import PENDING, SKIP, Follower, FollowerResponse
from follower.registry import notify_outcome, replay_history
from protocol.journal import HeaderRecord, JournalReader, StepRecord
from protocol.messages import Commit, Outcome, Welcome
from scenarios.errors import InputError, RunError
from scenarios.names import NameIndex


class SequenceFollower:
    """Returns `responses[seq - 1]`. Indexing by `seq` preserves the position across restarts."""

    def __init__(self, responses: Sequence[FollowerResponse], loop: bool = False) -> None:
        if not responses:
            raise InputError("there are no responses")
        self.responses = responses
        self.loop = loop

    def respond(self, commit: Commit) -> FollowerResponse:
        if commit.seq > len(self.responses) and not self.loop:
            raise RunError(f"the {len(self.responses)} responses have run out; give more, or set loop=true")
        return self.responses[(commit.seq - 1) % len(self.responses)]


class ReplayFollower(SequenceFollower):
    """Replays the responses in the journal `file`, and skips the steps that were missed there."""

    def __init__(self, welcome: Welcome, file: Path, loop: bool = False) -> None:
        name_index = NameIndex(welcome.follower_actions)
        action_indices = []
        responses: list[FollowerResponse] = []
        for record in JournalReader(file.expanduser()):
            if isinstance(record, HeaderRecord):
                recorded_names = record.game.get("sites") or record.game["follower_actions"]
                action_indices = [name_index.get_index(name, "response in the journal") for name in recorded_names]
            elif isinstance(record, StepRecord):
                responses.append(SKIP if record.missed else action_indices[record.response])
        super().__init__(responses, loop)


@dataclass(frozen=True)
class ScriptPhase:
    """A follower that plays `step_count` steps (possibly infinite), waiting `delay` seconds before each response."""

    follower: Follower
    step_count: float
    delay: float = 0.0


class PhasedFollower:
    """Plays `phases` in order, beginning at step `start` of the run. With `loop`, the sequence repeats.

    With `episode_length`, every episode counts as that many steps, even if it ends early.
    """

    def __init__(self, phases: list[ScriptPhase], start: int, loop: bool, episode_length: int | None) -> None:
        self._episode_length = episode_length
        self._phases = phases
        self._start = start
        self._loop = loop
        self._total_step_count = sum(phase.step_count for phase in phases)
        self._commit: Commit | None = None
        self._request_time = 0.0

    def respond(self, commit: Commit) -> FollowerResponse:
        phase, phase_commit = self._locate_step(commit)
        if self._commit is None or self._commit.seq != commit.seq:
            self._commit = commit
            self._request_time = monotonic()
        if monotonic() < self._request_time + phase.delay:
            return PENDING
        return phase.follower.respond(phase_commit)

    def observe(self, outcome: Outcome) -> None:
        if self._commit is not None and self._commit.seq == outcome.seq:
            notify_outcome(self._locate_step(self._commit)[0].follower, outcome)
            self._share_step(self._commit, outcome)

    def restore_step(self, commit: Commit, outcome: Outcome) -> None:
        """Pass a past step to its phase's follower, without the phase's delay."""
        if commit.seq >= self._start:
            phase, phase_commit = self._locate_step(commit)
            replay_history(phase.follower, [(phase_commit, outcome)])
            self._share_step(commit, outcome)

    def _share_step(self, commit: Commit, outcome: Outcome) -> None:
        """Pass a step to the followers that account for the responses of other phases."""
        for phase in self._phases:
            if record_step := getattr(phase.follower, "record_script_step", None):
                record_step(commit, outcome)

    def _locate_step(self, commit: Commit) -> tuple[ScriptPhase, Commit]:
        """Return the phase that contains `commit`, and the commit for its follower. A sequence's `seq` starts at 1."""
        seq = commit.seq
        position = (commit.episode - 1) * self._episode_length + commit.step if self._episode_length else seq
        offset: float = position - self._start
        if offset < 0:
            raise RunError(f"the script starts at step {self._start}, but the run is at step {seq}")
        if self._loop:
            offset %= self._total_step_count
        for phase in self._phases:
            if offset < phase.step_count:
                is_sequence = isinstance(phase.follower, SequenceFollower)
                return phase, msgspec.structs.replace(commit, seq=int(offset) + 1) if is_sequence else commit
            offset -= phase.step_count
        raise RunError(
            f"the script's {self._total_step_count:g} responses ran out at step {seq}; add loop=true, or start={seq}"
        )
