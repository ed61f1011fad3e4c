"""Forks, which continue a recorded run with other settings, and shadows, in which another learner reads its steps."""

import tempfile
import warnings
from collections.abc import Callable
from itertools import batched, islice
from pathlib import Path
from typing import Any

from msgspec.structs import replace

from dsg.runs.checkpoints import CheckpointFile
from dsg.runs.defaults import get_follower_seed, validate_integer
from dsg.runs.run import RecordedRun, create_header, get_learner_scenario, validate_settings
from leader.registry import LEARNERS, PLANNER_SETTINGS, make_learner, validate_learner
from leader.session import Session, are_strategies_close
from protocol.journal import HeaderRecord, JournalWriter, ParentRun, RunSettings, StepRecord, read_checksums
from protocol.messages import MAX_NAME_LENGTH, sanitize_text
from scenarios.errors import InputError, InputNote
from scenarios.specs import Spec, get_parameters

MAX_LISTED_DIFFERENCE_COUNT = 1000
WRITE_BATCH_SIZE = 256


def fork_journal(
    parent: RecordedRun,
    path: Path,
    step_count: int | None,
    explicit_settings: dict[str, Any],
    follower_spec: str | None,
    learner_factory: Callable[..., Any] | None = None,
) -> None:
    """Write a new journal that begins with the steps of `parent`. Resuming it plays the fork.

    Args:
        parent: The recorded run, whose steps are still unread.
        path: The new journal's path. The file appears only once it is complete.
        step_count: The number of steps to copy, or None for all.
        explicit_settings: The `RunSettings` fields that replace the parent's.
        follower_spec: The follower from the fork on, if it is known.
        learner_factory: A callable that overrides the learner's spec.
    """
    JournalWriter.check_path_available(path)
    if not path.absolute().parent.is_dir():
        raise InputError(f"cannot write {path}: the directory {path.parent} does not exist")
    settings = derive_settings(parent, explicit_settings, learner_factory)
    with warnings.catch_warnings(action="ignore", category=InputNote):  # The run reports them.
        validate_learner(get_learner_scenario(parent.scenario, settings), settings, learner_factory)
    step_count = None if step_count is None else validate_integer(step_count, "at", 0)
    steps = list(islice(parent.iter_verified_steps(), step_count))
    if step_count is not None and len(steps) < step_count:
        raise InputError(f"cannot fork at step {step_count}: {parent.path} has only {len(steps)} steps")
    if steps and settings.episodes is not None and steps[-1].episode >= settings.episodes:
        if steps[-1].episode > settings.episodes:
            raise InputError(
                f"cannot fork with --episodes {settings.episodes}: step {len(steps)} is in episode {steps[-1].episode}"
            )
        if parent.simulator.episode > settings.episodes:
            raise InputError(
                f"the fork would have no step to play after episode {settings.episodes}; "
                "give a larger --episodes to extend the run, or --at to fork earlier"
            )
    with tempfile.TemporaryDirectory(dir=path.absolute().parent) as directory:
        with JournalWriter(Path(directory, "fork")) as writer:
            writer.append(_create_fork_header(parent, steps, settings, follower_spec))
            for batch in batched(steps, WRITE_BATCH_SIZE, strict=False):
                writer.append(*batch)
        JournalWriter.check_path_available(path)
        writer.path.rename(path)
    if _can_keep_learner_state(parent.settings, settings):
        parent_checkpoints = CheckpointFile(parent.path)
        entries = {entry.seq: entry for entry in parent_checkpoints.list_entries()}
        checkpoints = CheckpointFile(path)
        for seq, checksum in read_checksums(path, entries).items():
            if payload := parent_checkpoints.read_payload(entries[seq]):
                checkpoints.write_record(entries[seq].fingerprint, seq, checksum, payload)


def derive_settings(
    parent: RecordedRun, explicit_settings: dict[str, Any], learner_factory: Callable[..., Any] | None
) -> RunSettings:
    """Return the settings of `parent` with `explicit_settings`, less the inherited ones that a new learner lacks."""
    explicit_settings = validate_settings(**explicit_settings)
    settings = parent.settings
    if explicit_settings.get("seed", settings.seed) != settings.seed:
        raise InputError(f"a fork keeps the seed of {parent.path}, from which its steps were drawn; omit --seed")
    if "learner" in explicit_settings:
        factory = learner_factory or Spec.parse(explicit_settings["learner"]).resolve_factory("learner", LEARNERS)
        unused_names = [name for name in PLANNER_SETTINGS if name not in get_parameters(factory)]
        settings = replace(settings, **{name: getattr(RunSettings(), name) for name in unused_names})
        if Spec.parse(explicit_settings["learner"]).name != Spec.parse(settings.learner).name:
            settings = replace(settings, unknown=None)
    elif Spec.parse(settings.learner).name not in LEARNERS:
        raise InputError(f"to fork {parent.path}, give --learner {settings.learner}: a journal never runs code")
    return replace(settings, **explicit_settings)


def _can_keep_learner_state(parent_settings: RunSettings, settings: RunSettings) -> bool:
    """Return whether the fork's learner starts in the state of the parent's.

    The state of `optimistic`, and possibly of a user's class, has values that were derived from `episodes`.
    """
    name = Spec.parse(settings.learner).name
    if name in LEARNERS and name != "optimistic":
        settings = replace(settings, episodes=parent_settings.episodes)
    return settings == parent_settings


def _create_fork_header(
    parent: RecordedRun, steps: list[StepRecord], settings: RunSettings, follower: str | None
) -> HeaderRecord:
    step_count = len(steps)
    names = {step.follower for step in steps}
    followers = tuple(spec for spec in parent.header.known_followers if sanitize_text(spec, MAX_NAME_LENGTH) in names)
    earlier_episodes = []
    if _can_keep_learner_state(parent.settings, settings):
        earlier_episodes = [(min(seq, step_count), episodes) for seq, episodes in parent.earlier_episodes]
        if settings.episodes != parent.settings.episodes or earlier_episodes:
            earlier_episodes.append((step_count, parent.settings.episodes))
    return replace(
        create_header(parent.scenario, settings, follower),
        game=parent.header.game,
        follower_seed=get_follower_seed(parent.header, follower or ""),
        parent=ParentRun(
            parent.run_id, step_count, sanitize_text(parent.path.name), tuple(earlier_episodes), followers
        ),
    )


class ShadowLearner:
    """A learner that reads a journal's steps, and is asked for a commitment before each one.

    Args:
        journal: The recorded run.
        spec: The learner's spec.
        factory: A callable that overrides `spec`.
    """

    def __init__(self, journal: RecordedRun, spec: str, factory: Callable[..., Any] | None = None) -> None:
        settings = derive_settings(journal, {"learner": spec}, factory)
        scenario = get_learner_scenario(journal.scenario, settings)
        self._spec = spec
        self._session = Session(
            scenario.game, make_learner(scenario, settings, factory), settings, shares=scenario.shares
        )
        self._difference_count = 0
        self._differences: list[dict[str, Any]] = []

    def add_step(self, step: StepRecord) -> None:
        strategy = self._session.commitment.strategy
        self._session.restore_step(step, replan=False)
        if not are_strategies_close(strategy, step.strategy):
            self._difference_count += 1
            if self._difference_count <= MAX_LISTED_DIFFERENCE_COUNT:
                difference = {"seq": step.seq, "state": step.state, "strategy": list(strategy)}
                self._differences.append(difference | {"recorded": list(step.strategy)})

    def build_summary(self) -> dict[str, Any]:
        """Build the `shadow` entry of a replay's summary."""
        return {
            "learner": self._spec,
            "learned": self._session.summarize_belief(),
            "different_steps": self._difference_count,
            "differences": self._differences,
        }
