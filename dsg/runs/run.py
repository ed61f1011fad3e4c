"""The life cycle of a run: validating its settings, starting or resuming it, and replaying its journal."""

import secrets
import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack, suppress
from copy import copy
from dataclasses import fields
from datetime import UTC, datetime
from itertools import islice
from math import inf
from pathlib import Path
from typing import Any, Self

import msgspec
import numpy as np
from msgspec.structs import replace

import dsg
from dsg.io.games import hide_follower_payoffs
from dsg.io.geo.site_geometry import load_game_document
from dsg.runs.checkpoints import CheckpointFile, CheckpointScheduler, compute_fingerprint
from dsg.runs.defaults import (
    derive_follower_seed,
    generate_secret_seed,
    get_follower_seed,
    parse_positive_duration,
    validate_integer,
)
from dsg.runs.scoring import InformedBaseline, RunMetrics, has_response_model
from leader.learner import Learner, State
from leader.optimistic.features import parse_epsilon
from leader.optimistic.program import SOLVERS
from leader.registry import LEARNERS, get_default_learner, make_learner
from leader.session import JournalMismatchError, Session, verify_step
from protocol.journal import (
    COVERAGE_JOURNAL_FORMAT,
    JOURNAL_FORMAT,
    EndRecord,
    HeaderRecord,
    JournalReader,
    JournalWriter,
    RunSettings,
    StepRecord,
)
from protocol.messages import Reveal, sanitize_text
from scenarios.errors import InputError, InputNote, make_unknown_name_error, prefix_messages, truncate_repr, warn_input
from scenarios.game_files import to_game_document
from scenarios.model.game import FollowerTypes, PayoffScenario, Scenario
from scenarios.model.simulator import GameSimulator
from scenarios.model.tabular import Game, SparseTransitions
from scenarios.specs import Spec

MAX_OPTIMISTIC_PAYOFF_COUNT = 9
"""With more hidden payoffs than this, θ has too many dimensions for the optimistic planner to be the default."""

REPLAY_SECONDS_PER_STEP = 2e-5
"""The approximate time to verify and score a step, which a checkpoint also saves."""

type PlayerSpec = str | Callable[..., Any]
"""A learner or a follower: a spec such as `noisy:rate=0.1`, or a class."""


def resolve_player_spec(player: PlayerSpec) -> tuple[str, Callable[..., Any] | None]:
    """Return the name under which a journal records `player`, and its factory if it is a callable."""
    if isinstance(player, str):
        return player, None
    if not callable(player):
        raise InputError(
            f"give the class {type(player).__name__} itself, or a function that makes one; not an instance"
        )
    return f"python:{getattr(player, '__name__', type(player).__name__)}", player


def validate_settings(**settings: Any) -> dict[str, Any]:
    """Validate fields of `RunSettings`, and return them in the normalized form that a journal stores."""
    if settings.get("episodes") is not None:
        settings["episodes"] = validate_integer(settings["episodes"], "episodes", 1)
    if "seed" in settings:
        settings["seed"] = validate_integer(settings["seed"], "seed", 0)
    if "epsilon" in settings:
        settings["epsilon"] = parse_epsilon(settings["epsilon"])
    if settings.get("solver", "auto") not in SOLVERS:
        raise make_unknown_name_error("solver", str(settings["solver"]), SOLVERS)
    if settings.get("plan_budget") is not None:
        settings["plan_budget"] = parse_positive_duration(settings["plan_budget"], "plan budget")
    if settings.get("unknown") is not None:
        names = {name.strip() for name in str(settings["unknown"]).split(",")}
        if names not in ({"transitions"}, {"transitions", "rewards"}):
            raise InputError(
                f"unknown must be transitions or transitions,rewards, not {truncate_repr(settings['unknown'])}"
            )
        settings["unknown"] = ",".join(sorted(names, reverse=True))
    return settings


def create_settings(**settings: Any) -> RunSettings:
    """Create `RunSettings` from validated fields."""
    return RunSettings(**validate_settings(**settings))


def should_hide_payoffs(scenario: Scenario, known_payoffs: bool) -> bool:
    """Return whether the scenario's features reveal follower payoffs that the learner must not see."""
    return isinstance(scenario, PayoffScenario) and not known_payoffs


def select_default_learner(scenario: Scenario, settings: RunSettings) -> str:
    """Return the game's default learner, but `posterior` for many hidden payoffs unless planner options are set."""
    leader_action_count, follower_action_count, _ = scenario.game.shape
    has_many_payoffs = leader_action_count * follower_action_count > MAX_OPTIMISTIC_PAYOFF_COUNT
    has_planner_options = (settings.epsilon, settings.solver, settings.plan_budget) != (None, "auto", None)
    if settings.unknown or (settings.hide_payoffs and has_many_payoffs and not has_planner_options):
        return "posterior"
    return get_default_learner(scenario.game)


def get_learner_scenario(scenario: Scenario, settings: RunSettings) -> Scenario:
    """Return the scenario in the features that the learner is given."""
    return hide_follower_payoffs(scenario) if settings.hide_payoffs else scenario


def find_game_difference(first: Scenario, second: Scenario) -> str | None:
    """Describe the first field in which two scenarios differ, or return None.

    The game's name is ignored, since it may be derived from a file name.
    """
    if type(first.game) is not type(second.game):
        return "the game types"
    names = [game_field.name for game_field in fields(first.game)[1:] if game_field.compare]
    values_by_field = {name: (getattr(first.game, name), getattr(second.game, name)) for name in names}
    values_by_field["values of theta"] = (first.theta, second.theta)
    values_by_field["shares of the types"] = (first.shares, second.shares)
    for name, values in values_by_field.items():
        if not _are_values_equal(*values):
            return "the available actions" if name == "available" else "the " + name.replace("_", " ")
    return None


def _are_values_equal(first: Any, second: Any) -> bool:
    """Compare two fields of a game, which may be arrays or named tuples of arrays."""
    if isinstance(first, SparseTransitions | FollowerTypes):
        return type(first) is type(second) and all(map(_are_values_equal, first, second, strict=True))
    return first == second if isinstance(first, tuple) else np.array_equal(first, second)


def build_reveal(learned: dict[str, Any] | None, prediction_count: int, mistake_count: int) -> Reveal:
    """Build the end-of-run message from the serialized belief `learned`. θ is omitted if no model fits."""
    learned = learned or {}
    theta = None if learned.get("fits") is False else learned.get("theta")
    return Reveal(theta, prediction_count - mistake_count, prediction_count, learned.get("conclusion"))


class RecordedRun:
    """A single-pass reader of a journal, with its header, scenario and settings parsed."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.reader = JournalReader(path)
        self._records = iter(self.reader)
        if not isinstance(header := next(self._records, None), HeaderRecord):
            raise EmptyJournalError(f"{path} holds no run: its header line is incomplete")
        self.header = header
        self.run_id = header.run
        self.end_record: EndRecord | None = None
        with prefix_messages(f"the header of {path}"):
            self.scenario = load_game_document(header.game)
            self.settings = create_settings(**msgspec.structs.asdict(header.settings))
        self.simulator = GameSimulator(
            self.scenario.game, self.settings.seed, self.settings.episodes, self.scenario.shares
        )
        self.earlier_episodes = header.parent.earlier_episodes if header.parent else ()

    def create_metrics(self, follower_spec: str | None = None, seed: int | None = None) -> RunMetrics:
        """Create empty metrics, with the informed regret against `follower_spec` or else the journal's follower.

        `seed` is that of `follower_spec`, and defaults to `get_follower_seed`.
        """
        if seed is not None and follower_spec is None:
            raise InputError("--seed is the seed of the follower that --against names, so it needs --against")
        metrics = RunMetrics(self.scenario)
        if follower_spec is not None:
            seed = get_follower_seed(self.header, follower_spec) if seed is None else validate_integer(seed, "seed", 0)
            metrics.informed_baseline = InformedBaseline(self.scenario, follower_spec, seed)
        else:
            spec = self.header.follower_spec
            metrics.set_expected_follower(spec, get_follower_seed(self.header, spec or ""))
            metrics.add_recorded_followers(self.header)
        return metrics

    def iter_steps(self) -> Iterator[StepRecord]:
        """Yield the step records, and store the end record in `end_record`."""
        step_count = 0
        for record in self._records:
            if self.end_record is not None or (isinstance(record, EndRecord) and record.steps != step_count):
                raise JournalMismatchError(f"{self.path}: the end record does not follow the last step")
            if isinstance(record, EndRecord):
                self.end_record = record
            elif isinstance(record, StepRecord):
                step_count += 1
                yield record
        if self.reader.torn_byte_count:
            warn_input(
                f"{self.path}: a torn last record of {self.reader.torn_byte_count} bytes, "
                f"after step {step_count}, was dropped"
            )

    def iter_verified_steps(self) -> Iterator[StepRecord]:
        """Yield the step records, verifying each against the game's rules and the seed."""
        for record in self.iter_steps():
            verify_step(self.simulator, record)
            yield record


class EmptyJournalError(InputError):
    """A journal has no complete header."""


class SessionRestorer:
    """Brings a session to a step of its journal, from a checkpoint where there is one.

    Args:
        journal: The recorded run.
        session: A session at the first step.
        create_learner: Constructs the session's learner again, given the episode count.
    """

    def __init__(self, journal: RecordedRun, session: Session, create_learner: Callable[[int | None], Learner]) -> None:
        self._journal = journal
        self._session = session
        self._create_learner = create_learner
        self._learner_episodes = journal.settings.episodes

    def restore_checkpoint(self, until: float) -> State | None:
        """Move the session forward to the latest valid checkpoint up to step `until`, and return that, if any."""
        session = self._session
        fingerprint = compute_fingerprint(session.learner)
        for state in CheckpointFile(self._journal.path).iter_states(fingerprint, session.simulator.seq - 1, until):
            # A learner may reject a state, or lack the solver of the original run.
            with suppress(Exception), warnings.catch_warnings(action="ignore", category=InputNote):
                session.set_state(state["session"], self._create_learner(self._learner_episodes))
                return state
        return None

    def restore_step(self, step: StepRecord, replan: bool) -> bool:
        """Call `Session.restore_step`. A step that a fork inherited counts as reproduced."""
        if replan:
            self.select_episode_count(step.seq)
        parent = self._journal.header.parent
        return self._session.restore_step(step, replan) or (parent is not None and step.seq <= parent.steps)

    def select_episode_count(self, seq: int) -> None:
        """Give the learner the `episodes` under which step `seq` was planned, which differs in an extended run."""
        earlier = (episodes for last_seq, episodes in self._journal.earlier_episodes if seq <= last_seq)
        if (episodes := next(earlier, self._journal.settings.episodes)) != self._learner_episodes:
            self._learner_episodes = episodes
            self._session.set_state(self._session.get_state(), self._create_learner(episodes))


class RunReplay:
    """An iterator over a journal's steps that verifies each one and reconstructs the learner's belief."""

    def __init__(
        self,
        path: Path,
        replan: bool = False,
        track_belief: bool = True,
        *,
        until: int | None = None,
        follower_spec: str | None = None,
        follower_seed: int | None = None,
        is_verified: bool = False,
    ) -> None:
        """Open the journal, and create the learner that observes its steps.

        Args:
            path: The journal path.
            replan: Whether to recompute each commitment, and list those that differ in `divergent_seqs`.
            track_belief: Whether to substitute a learner with a belief if the recorded learner has none.
            until: The last step to replay.
            follower_spec: The follower for the informed regret. The default is the journal's.
            follower_seed: The seed of `follower_spec`, as in `RecordedRun.create_metrics`.
            is_verified: Whether `add_step` receives steps that were verified before. It excludes `replan`.
        """
        self._is_verified = is_verified
        self._until = None if until is None else validate_integer(until, "until", 0)
        journal = RecordedRun(path)
        self.journal = journal
        self.settings = journal.settings
        self.scenario = get_learner_scenario(journal.scenario, journal.settings)
        self._replan = replan
        self.divergent_seqs: list[int] = []
        spec = Spec.parse(self.settings.learner)
        if replan and spec.name not in LEARNERS:
            raise InputError(f"--replan takes built-in learners only, since a journal must not run code ({spec.name})")
        self.reports_belief = spec.name in LEARNERS and hasattr(spec.resolve_factory("learner", LEARNERS), "belief")
        belief_learner = "anytime" if isinstance(self.scenario.game, Game) else "posterior"
        substitute_settings = RunSettings(belief_learner if track_belief else "random")
        replay_settings = self.settings if replan or self.reports_belief else substitute_settings
        self._has_recorded_learner = replan or self.reports_belief

        def create_learner(episodes: int | None) -> Learner:
            with warnings.catch_warnings(action="ignore", category=InputNote):  # The original run reported them.
                return make_learner(self.scenario, replace(replay_settings, episodes=episodes))

        learner = create_learner(replay_settings.episodes)
        self.session = Session(self.scenario.game, learner, self.settings, shares=self.scenario.shares)
        self.metrics = journal.create_metrics(follower_spec, follower_seed)
        self._restorer = SessionRestorer(journal, self.session, create_learner)
        self._verifier = self.session.simulator  # plays the steps that the learner skips

    @property
    def learner(self) -> Learner:
        return self.session.learner

    @property
    def learner_seq(self) -> int:
        """The last step that the learner has observed. After `skip_to`, it may be ahead of `add_step`."""
        return self.session.simulator.seq - 1

    def skip_to(self, seq: int | None = None) -> None:
        """Move the learner forward to the latest checkpoint up to step `seq`, or up to any step.

        `add_step` still takes every step, but only verifies and scores those that the learner has skipped.
        """
        if self.learner_seq == self.metrics.step_count:
            self._verifier = copy(self.session.simulator)
        if self._has_recorded_learner:
            self._restorer.restore_checkpoint(inf if seq is None else seq)

    def add_step(self, step: StepRecord) -> bool:
        """Verify and score the journal's next step. Return False if the learner replanned it differently."""
        is_reproduced = True
        if self._is_verified:
            self.session.observe_record(step)
        elif self.metrics.step_count < self.learner_seq:
            verify_step(self._verifier, step)
        elif not (is_reproduced := self._restorer.restore_step(step, self._replan)):
            self.divergent_seqs.append(step.seq)
        self.metrics.add_step(step)
        return is_reproduced

    def __iter__(self) -> Iterator[StepRecord]:
        for step in islice(self.journal.iter_steps(), self._until):
            self.add_step(step)
            yield step

    def build_summary(self) -> dict[str, Any]:
        """Build the summary of the steps replayed so far."""
        metrics = self.metrics
        end_record = self.journal.end_record
        if self._until is not None and metrics.step_count < self._until:
            warn_input(f"the journal has only {metrics.step_count} steps")
        if metrics.impossible_response_count and metrics.informed_baseline:
            warn_input(
                f"{metrics.informed_baseline.spec} would never give {metrics.impossible_response_count:,} of the "
                f"{metrics.totals.response_count:,} responses, "
                "so the informed regret is not that of the follower who played"
            )
        if self.reports_belief or self._until is not None:
            return metrics.build_summary(self.settings, self.session.summarize_belief())
        return metrics.build_summary(self.settings, end_record.learned if end_record else None)


class Run:
    """A session with its metrics and journal, for the daemon or in-process play. Use it as a context manager."""

    def __init__(
        self,
        scenario: Scenario,
        explicit_settings: dict[str, Any],
        path: Path | None = None,
        *,
        resume: bool = False,
        fsync: bool = False,
        learner_factory: Callable[..., Any] | None = None,
        follower_spec: str | None = None,
        secret_seed: bool = False,
        known_payoffs: bool = False,
    ) -> None:
        """Start or resume a run.

        Args:
            scenario: The game, and the true θ if it is known.
            explicit_settings: The `RunSettings` fields that the user set. On resume, the journal supplies the rest.
            path: The journal path, or None for no journal.
            resume: Whether to continue the journal at `path`, if it exists.
            fsync: Whether to sync each record to disk.
            learner_factory: A callable that overrides the learner's spec.
            follower_spec: The expected follower, if known. The metrics use it, and the learner never sees it.
            secret_seed: Whether a new run's default seed is random instead of 0.
            known_payoffs: Whether the learner is given the follower's payoffs from a payoff sheet or .nfg file.
        """
        explicit_settings = validate_settings(**explicit_settings)
        self.journal_path = path
        self._writer: JournalWriter | None = None
        self._has_end_record = False
        self._checkpoints: CheckpointScheduler | None = None
        with ExitStack() as stack:
            journal = None
            if path is not None and resume and path.exists():
                self._writer = stack.enter_context(JournalWriter(path, resume=True, fsync=fsync))
                journal = _open_resumable_run(self._writer, scenario, explicit_settings)
            if journal:
                self.settings = replace(journal.settings, **explicit_settings)
                self.header = journal.header
            else:
                seed = generate_secret_seed() if secret_seed else 0
                defaults = RunSettings(seed=seed, hide_payoffs=should_hide_payoffs(scenario, known_payoffs))
                self.settings = replace(defaults, **explicit_settings)
                if "learner" not in explicit_settings:
                    self.settings = replace(self.settings, learner=select_default_learner(scenario, self.settings))
                self.header = create_header(scenario, self.settings, follower_spec)
            if known_payoffs and self.settings.hide_payoffs:
                raise InputError(f"cannot resume {path}: it was played without --known-payoffs")
            self.run_id = self.header.run
            learner_scenario = get_learner_scenario(scenario, self.settings)

            def create_learner(episodes: int | None) -> Learner:
                return make_learner(learner_scenario, replace(self.settings, episodes=episodes), learner_factory)

            learner = create_learner(self.settings.episodes)
            self.session = Session(scenario.game, learner, self.settings, learner_scenario.game, scenario.shares)
            if path is not None and self._writer is None:
                JournalWriter.check_path_available(path)  # Fail before the slow compilation.
            self.session.prepare_learner()
            self.metrics = RunMetrics(scenario)
            follower_spec = follower_spec or self.header.follower_spec
            self.follower_seed = get_follower_seed(self.header, follower_spec or "")
            self.metrics.set_expected_follower(follower_spec, self.follower_seed)
            self.metrics.add_recorded_followers(self.header)
            if path is not None:
                self._checkpoints = CheckpointScheduler(path, learner, self._get_state)
            if journal:
                self._restore_steps(journal, SessionRestorer(journal, self.session, create_learner))
            elif path is not None:
                self._writer = self._writer or stack.enter_context(JournalWriter(path, fsync=fsync))
                self._writer.append(attach_game(self.header, scenario))
            self.exit_stack = stack.pop_all()

    def record_step(self, step: StepRecord) -> None:
        """Append `step` to the journal, and add it to the metrics."""
        self.write_step(step)
        self.review_step(step)

    def review_step(self, step: StepRecord) -> None:
        """Add the last written step to the metrics, and write a checkpoint if one is due."""
        self.metrics.add_step(step)
        if self._writer is not None:
            self._write_checkpoint_if_due(self._writer.checksum)

    def write_step(self, step: StepRecord) -> None:
        """Append `step` to the journal. This must happen before the follower receives the outcome."""
        if self._writer is not None:
            self._writer.append(step)

    def finalize_summary(self) -> dict[str, Any]:
        """Return the summary, and write the end record if the run is finished."""
        learned = self.session.summarize_belief()
        if self._writer is not None and self.session.simulator.is_finished and not self._has_end_record:
            self._writer.append(EndRecord(self.metrics.step_count, learned))
            self._has_end_record = True
        return self.metrics.build_summary(self.settings, learned)

    def create_reveal(self, learned: dict[str, Any] | None) -> Reveal:
        """Create the end-of-run message for the follower. It omits a θ that is not in the follower's features."""
        totals = self.metrics.totals
        reveal = build_reveal(learned, totals.prediction_count, totals.mistake_count)
        return replace(reveal, theta=None) if self.settings.hide_payoffs else reveal

    @property
    def checkpoint_seconds(self) -> float:
        """The CPU time that this process has spent on writing the run's checkpoints."""
        return self._checkpoints.cpu_seconds if self._checkpoints else 0.0

    def _get_state(self) -> State:
        return {"session": self.session.get_state(), "metrics": self.metrics.get_state()}

    @property
    def _replay_seconds(self) -> float:
        """An estimate of the time to restore the run so far without a checkpoint."""
        return self.metrics.planning_seconds + REPLAY_SECONDS_PER_STEP * self.metrics.step_count

    def _write_checkpoint_if_due(self, checksum: int) -> None:
        """A checkpoint is taken only between steps, so that it also holds the belief that a replay reconstructs."""
        simulator = self.session.simulator
        seq = self.metrics.step_count
        if self._checkpoints and simulator.seq == seq + 1 and not self.session.has_pending_commitment:
            self._checkpoints.write_if_due(seq, checksum, self._replay_seconds, simulator.is_finished)

    def _restore_steps(self, journal: RecordedRun, restorer: SessionRestorer) -> None:
        assert self._writer is not None
        assert self._checkpoints is not None
        if state := restorer.restore_checkpoint(inf):
            self.metrics.set_state(state["metrics"])
            self._checkpoints.saved_run_seconds = self._replay_seconds
        checkpoint_seq = self.session.simulator.seq - 1
        divergent_step_count = 0
        for seq, step in enumerate(journal.iter_steps(), 1):
            if seq > checkpoint_seq:
                divergent_step_count += not restorer.restore_step(step, replan=True)
            if seq > self.metrics.step_count:
                self.metrics.add_step(step)
            if seq > checkpoint_seq:
                self._write_checkpoint_if_due(journal.reader.checksum)
        restorer.select_episode_count(self.session.simulator.seq)
        self.session.prepare_learner()
        self._has_end_record = journal.end_record is not None
        self._writer.resume_from(journal.reader)
        import structlog  # It is slow to import, and a run in one process logs nothing else.

        log = structlog.get_logger()
        if structlog.is_configured():  # By default it would print to the standard output of the API's caller.
            log.info("resumed", steps=self.metrics.step_count, checkpoint=checkpoint_seq)
        if divergent_step_count:
            log.warning("replanned commitments differ from the journal's, which are kept", steps=divergent_step_count)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.exit_stack.close()


def create_header(scenario: Scenario, settings: RunSettings, follower_spec: str | None) -> HeaderRecord:
    """Create the header of a new run. `attach_game` adds its game."""
    follower_spec = follower_spec and sanitize_text(follower_spec)  # A file name need not be valid Unicode.
    return HeaderRecord(
        format=JOURNAL_FORMAT if isinstance(scenario.game, Game) else COVERAGE_JOURNAL_FORMAT,
        run=secrets.token_hex(8),
        started=datetime.now(UTC).isoformat(timespec="seconds"),
        version=dsg.__version__,
        settings=replace(settings, learner=sanitize_text(settings.learner)),
        game={},
        against=follower_spec if follower_spec and has_response_model(follower_spec) else None,
        follower=follower_spec,
        follower_seed=derive_follower_seed(settings.seed),
    )


def attach_game(header: HeaderRecord, scenario: Scenario) -> HeaderRecord:
    """Complete a header for writing. A large game is slow to serialize, so runs without a journal skip this."""
    return replace(header, game=to_game_document(scenario))


def _open_resumable_run(writer: JournalWriter, scenario: Scenario, settings: dict[str, Any]) -> RecordedRun | None:
    """Open the writer's journal and check it against `scenario` and `settings`. Return None if it has no header."""
    try:
        journal = RecordedRun(writer.path)
    except EmptyJournalError:
        reader = JournalReader(writer.path)
        if not list(reader) and reader.torn_byte_count:
            warn_input(f"{writer.path}: a torn header was dropped, and the run starts at step 1")
        writer.resume_from(reader)
        return None
    for name, value in settings.items():
        if (recorded := getattr(journal.settings, name)) != (sanitize_text(value) if name == "learner" else value):
            flag = "--" + name.replace("_", "-")
            raise InputError(f"cannot resume {writer.path}: it was played with {flag} {recorded}, not {value}")
    if "learner" not in settings and Spec.parse(journal.settings.learner).name not in LEARNERS:
        raise InputError(
            f"to resume {writer.path}, give --learner {journal.settings.learner}: a journal never runs code"
        )
    if difference := find_game_difference(journal.scenario, scenario):
        raise InputError(
            f"cannot resume {writer.path}: it holds another game, {journal.scenario.game.name!r} ({difference} differ)"
        )
    return journal
