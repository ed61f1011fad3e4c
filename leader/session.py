"""A run from the leader's side: a learner's commitments, validated and played under the game's rules.

`Session` performs no I/O. `HistoryPager` reads a follower's past steps from the journal, as wire messages.
"""

from collections.abc import Iterator
from dataclasses import asdict
from operator import attrgetter
from pathlib import Path
from time import perf_counter
from typing import Any, cast

import numpy as np

from leader.learner import (
    Commitment,
    Learner,
    State,
    SupportsBelief,
    SupportsPrepare,
    SupportsState,
    TypedCommitment,
    to_learner_state,
)
from leader.welcome import create_welcome
from protocol.journal import JournalReader, RunSettings, StepRecord
from protocol.messages import Commit, HistoryPage, Outcome, Welcome, encode_message
from scenarios.arrays import Floats
from scenarios.errors import RunError, truncate_repr
from scenarios.model.game import GameState, StackelbergGame, filter_responses
from scenarios.model.payoffs import Strategy
from scenarios.model.response_models import rank_responses
from scenarios.model.simulator import GameSimulator, InvalidActionError, Step, validate_commitment

PAGE_BYTES = 2**17
"""A page ends once it has this size, so that it does not delay heartbeats on a slow link."""

_DERIVED_FIELDS = (
    "seq",
    "episode",
    "step",
    "state",
    "leader_action",
    "patrol",
    "reward",
    "next_state",
    "follower_type",
)
"""The fields of a `StepRecord` that follow from the rules and the seed, in the order of `_derive_fields`."""
_get_derived_fields = attrgetter(*_DERIVED_FIELDS)


class JournalMismatchError(RunError):
    """A recorded step differs from the one that the rules and the seed produce."""


class Session:
    """Connects a learner to a game simulator, one step at a time."""

    def __init__(
        self,
        game: StackelbergGame,
        learner: Learner,
        settings: RunSettings,
        learner_game: StackelbergGame | None = None,
        shares: Floats | None = None,
    ) -> None:
        """Start at the first step.

        Args:
            game: The game that is played.
            learner: The leader's learner.
            settings: Supplies the seed and the episode count.
            learner_game: The game that the learner was given, if its features differ from those of `game`.
            shares: The probability of each follower type, shape (K,), in a game with types.
        """
        self.game = game
        self.learner = learner
        self._learner_game = learner_game or game
        self.simulator = GameSimulator(game, settings.seed, settings.episodes, shares)
        self._pending_commitment: Commitment | None = None
        self._requested_seq = 0
        self._planning_seconds = 0.0
        self._validation_cache: dict[int, tuple[GameState, Commitment, Commitment]] = {}  # by state: raw and validated

    @property
    def has_pending_commitment(self) -> bool:
        """Whether the learner has been called for the current step, even if that call was interrupted."""
        return self._requested_seq == self.simulator.seq

    def _observe(self, step: Step) -> bool | None:
        return self.learner.observe(step) if hasattr(self.learner, "observe") else None

    def prepare_learner(self) -> None:
        """Initialize the learner's solver, so that its start-up is excluded from the planning time."""
        if isinstance(self.learner, SupportsPrepare):
            self.learner.prepare_learner()

    @property
    def commitment(self) -> Commitment:
        """The validated commitment for the current step. The learner is called once per step."""
        if self._pending_commitment is None:
            self._requested_seq = self.simulator.seq
            start_time = perf_counter()
            self._pending_commitment = self._request_commitment()
            self._planning_seconds = perf_counter() - start_time
        return self._pending_commitment

    def submit_commitment(self, commitment: Commitment) -> None:
        """Use `commitment` for the current step instead of calling the learner. It must be feasible, with `prefer`."""
        self._pending_commitment = commitment

    def _request_commitment(self) -> Commitment:
        """Call the learner, and skip validation if it returns the same immutable commitment in the same state."""
        game_state = self.simulator.game_state
        choice = self.learner.commit(to_learner_state(self.game, game_state), self.simulator.episode)
        follower_type = self.simulator.follower_type
        if isinstance(choice, TypedCommitment):
            choice = choice.select_type(follower_type)
        if (cached := self._validation_cache.get(game_state.state)) and cached[1] is choice and cached[0] == game_state:
            return cached[2]
        commitment = normalize_commitment(choice, self.game, game_state, follower_type)
        if (
            follower_type is None
            and isinstance(choice, Commitment)
            and type(choice.strategy) is type(choice.prefer) is tuple
        ):
            self._validation_cache[game_state.state] = game_state, choice, commitment  # Lists and arrays are mutable.
        return commitment

    def create_commit(self) -> Commit:
        """Return the `Commit` message for the current step."""
        simulator = self.simulator
        commitment = self.commitment
        game = self.game
        state = simulator.game_state.state
        return Commit(
            simulator.seq,
            simulator.episode,
            simulator.step,
            game.states[state],
            commitment.strategy,
            commitment.prefer or (),
            _serialize_state_features(game, state),
            game.types and game.types.names[simulator.follower_type or 0],
        )

    def apply_response(self, response: int | None, follower_name: str, response_seconds: float) -> StepRecord:
        """Play the pending commitment, update the learner, and return the step's journal record.

        If `response` is None, the step is played with the leader's least preferred response and is not observed.
        """
        strategy, prefer, expected, margin, gap, epsilon = self.commitment
        assert prefer is not None
        step = self.simulator.play_step(strategy, prefer, prefer[-1] if response is None else response)
        self._pending_commitment = None
        start_time = perf_counter()
        contradiction = response is not None and bool(self._observe(step))
        planning_seconds = self._planning_seconds + perf_counter() - start_time
        seq, episode, step_number, state, leader_action, patrol, reward, next_state, follower_type = _derive_fields(
            self.game, step
        )
        return StepRecord(
            seq=seq,
            episode=episode,
            step=step_number,
            state=state,
            strategy=strategy,
            prefer=prefer,
            response=step.response,
            leader_action=leader_action,
            patrol=patrol,
            reward=reward,
            next_state=next_state,
            follower=follower_name,
            response_seconds=round(response_seconds * 1e6) / 1e6,
            planning_seconds=round(planning_seconds * 1e7) / 1e7,
            expected=expected,
            margin=margin,
            gap=gap or None,
            epsilon=epsilon,
            contradiction=contradiction,
            missed=response is None,
            follower_type=follower_type,
        )

    def restore_step(self, record: StepRecord, replan: bool) -> bool:
        """Verify a recorded step against the rules and the seed, and pass it to the learner.

        Args:
            record: The journal's next step. Its commitment is played, whatever the learner chooses.
            replan: Whether to call the learner's `commit` too, which reproduces its internal state.

        Returns:
            False if the learner was called and chose a different strategy.
        """
        is_reproduced = (
            not replan or self.simulator.is_finished or are_strategies_close(self.commitment.strategy, record.strategy)
        )
        step = verify_step(self.simulator, record)
        self._pending_commitment = None
        if not record.missed:
            self._observe(step)
        return is_reproduced

    def observe_record(self, record: StepRecord) -> None:
        """Pass an already verified step to the learner. Of the simulator's position, only `seq` advances."""
        self.simulator.seq += 1
        if not record.missed:
            game = self.game
            step = Step(
                record.seq,
                record.episode,
                record.step,
                game.state_index[record.state],
                record.strategy,
                record.prefer,
                record.response,
                record.drawn,
                record.reward,
                None if record.next_state is None else game.state_index[record.next_state],
            )
            self._observe(step.with_follower_type(get_type_index(game, record)) if game.types else step)

    def reset_episode(self) -> None:
        """Advance to the next episode unless one is just starting, as an environment's `reset` requires."""
        self._pending_commitment = None
        if self.simulator.step > 1 or (self.game.is_continuing and self.simulator.seq > 1):
            self.simulator.start_next_episode()

    def get_state(self) -> State:
        """Return the simulator's position, the pending commitment and the state of a `SupportsState` learner."""
        simulator = self.simulator
        return {
            "position": [simulator.seq, simulator.episode, simulator.step],
            "game_state": tuple(simulator.game_state),
            "commitment": self._pending_commitment and tuple(self._pending_commitment),
            "planning_seconds": self._planning_seconds,
            "learner": cast(SupportsState, self.learner).get_state(),
        }

    def set_state(self, state: State, learner: Learner | None = None) -> None:
        """Restore `state`, from a session with the same game and settings.

        Args:
            state: The result of `get_state`.
            learner: A newly constructed learner that replaces the session's, unless that has yet to be used.
                If its `set_state` raises an exception, the session is unchanged.
        """
        learner = learner or self.learner
        cast(SupportsState, learner).set_state(state["learner"])
        self.learner = learner
        simulator = self.simulator
        simulator.seq, simulator.episode, simulator.step = state["position"]
        simulator.game_state = GameState(*state["game_state"])
        self._pending_commitment = state["commitment"] and Commitment(*state["commitment"])
        self._planning_seconds = state["planning_seconds"]

    def create_welcome(self, run_id: str) -> Welcome:
        return create_welcome(self.game, run_id, self.simulator.episodes)

    def summarize_belief(self) -> dict[str, Any] | None:
        return serialize_belief(self.learner, self._learner_game)


def serialize_belief(learner: Learner, game: StackelbergGame) -> dict[str, Any] | None:
    """Return the learner's belief as JSON-compatible data, or None if it reports no belief."""
    if not isinstance(learner, SupportsBelief):
        return None
    fields = {name: np.asarray(value).tolist() for name, value in asdict(learner.belief()).items()}
    return {"features": list(game.feature_names), **fields}


def normalize_commitment(
    choice: Any, game: StackelbergGame, game_state: GameState, follower_type: int | None = None
) -> Commitment:
    """Convert the result of `Learner.commit` to a `Commitment` of built-in types, with a tie-breaking order.

    Raises:
        RunError: `choice` is malformed, or infeasible in `game_state`.
    """
    state = game_state.state
    strategy, prefer, expected, margin, gap, epsilon = choice if isinstance(choice, Commitment) else Commitment(choice)
    try:
        strategy = tuple(map(float, strategy))
        if prefer is None:
            has_valid_length = len(strategy) == game.shape[0]  # `validate_commitment` reports a wrong length.
            prefer = rank_by_reward(game, state, follower_type, strategy) if has_valid_length else ()
        prefer = tuple(map(int, prefer))
        expected = None if expected is None else int(expected)
        validate_commitment(game, game_state, strategy, prefer)
        if expected is not None and expected not in prefer:
            raise InvalidActionError(f"the expected response {expected} does not exist")
        margin = margin and float(margin)
        gap = gap and float(gap)
        epsilon = epsilon and float(epsilon)
    except (InvalidActionError, TypeError, ValueError) as error:
        description = f"{truncate_repr(choice)} in state {game.states[state]!r}"
        raise RunError(f"the learner's commitment {description} is invalid: {error}") from None
    return Commitment(strategy, prefer, expected, margin, gap, epsilon)


def rank_by_reward(game: StackelbergGame, state: int, follower_type: int | None, strategy: Strategy) -> tuple[int, ...]:
    """Return the default `prefer`: the available responses by descending expected reward under `strategy`."""
    rewards = game.types.rewards[follower_type] if game.types and follower_type is not None else game.rewards
    return filter_responses(game, state, rank_responses(game.payoff_type(rewards[state]).compute_expectation(strategy)))


def verify_step(simulator: GameSimulator, record: StepRecord) -> Step:
    """Replay `record` on `simulator`, and raise `JournalMismatchError` unless the result equals it."""
    try:
        if simulator.is_finished:
            raise InvalidActionError("the run had already finished")
        if record.expected is not None and record.expected not in record.prefer:
            raise InvalidActionError(f"the expected response {record.expected} does not exist")
        simulator.validate_commitment(record.strategy, record.prefer)
        step = simulator.play_step(record.strategy, record.prefer, record.response)
    except InvalidActionError as error:
        raise JournalMismatchError(f"step {simulator.seq} violates the game's rules: {error}") from None
    if (derived := _derive_fields(simulator.game, step)) != (recorded := _get_derived_fields(record)):
        index = next(index for index, value in enumerate(derived) if value != recorded[index])
        raise JournalMismatchError(
            f"step {step.seq} has {_DERIVED_FIELDS[index]} {truncate_repr(recorded[index])}, "
            f"but the rules and the seed give {truncate_repr(derived[index])}"
        )
    return step


def get_type_index(game: StackelbergGame, step: StepRecord) -> int:
    """Return the index of the follower type that played `step`, which is 0 in a game without types."""
    return game.types.names.index(step.follower_type) if game.types else 0


def create_outcome(record: StepRecord) -> Outcome:
    return Outcome(
        seq=record.seq,
        leader_action=record.leader_action,
        patrol=record.patrol,
        response=record.response,
        reward=record.reward,
        next_state=record.next_state,
        missed=record.missed,
    )


def get_step_messages(step: StepRecord, game: StackelbergGame) -> tuple[Commit, Outcome]:
    """Return the messages that the follower received for `step`."""
    features = _serialize_state_features(game, game.state_index[step.state])
    counters = step.seq, step.episode, step.step
    return Commit(*counters, step.state, step.strategy, step.prefer, features, step.follower_type), create_outcome(step)


def read_past_steps(journal_path: Path, follower_name: str, game: StackelbergGame) -> Iterator[tuple[Commit, Outcome]]:
    """Yield the commit and the outcome of each step that was played under `follower_name`."""
    for step in JournalReader(journal_path):
        if isinstance(step, StepRecord) and step.follower == follower_name:
            yield get_step_messages(step, game)


class HistoryPager:
    """Answers `Recall` requests from a live journal. Consecutive pages share one pass over the file."""

    def __init__(self, journal_path: Path, game: StackelbergGame) -> None:
        self._journal_path = journal_path
        self._game = game
        self._cursor: tuple[str, int] | None = None  # the follower's name, and the last seq taken from `_steps`
        self._steps: Iterator[tuple[Commit, Outcome]] = iter(())

    def read_page(self, follower_name: str, after: int, last_seq: int) -> HistoryPage:
        """Return the first page of the follower's steps with `after` < seq ≤ `last_seq`, the last recorded step."""
        if self._cursor != (follower_name, after):
            past_steps = read_past_steps(self._journal_path, follower_name, self._game)
            self._steps = (step for step in past_steps if step[0].seq > after)
        self._cursor = None
        steps = []
        byte_count = 0
        for commit, outcome in self._steps:
            steps.append((commit, outcome))
            byte_count += len(encode_message(commit)) + len(encode_message(outcome))
            if byte_count >= PAGE_BYTES:
                self._cursor = (follower_name, commit.seq)
                return HistoryPage(after, commit.seq, steps)
        return HistoryPage(after, last_seq, steps)


def _derive_fields(game: StackelbergGame, step: Step) -> tuple[Any, ...]:
    """Return the values of `_DERIVED_FIELDS` in the record of `step`."""
    seq, episode, step_number, state, _, _, _, drawn_action, reward, next_state = step
    leader_action, patrol = (None, drawn_action) if isinstance(drawn_action, tuple) else (drawn_action, None)
    next_name = None if next_state is None else game.states[next_state]
    follower_type = game.types and game.types.names[step.follower_type or 0]
    return seq, episode, step_number, game.states[state], leader_action, patrol, reward, next_name, follower_type


def _serialize_state_features(game: StackelbergGame, state: int) -> list[list[list[float]]] | None:
    """Return the `features` of a commit in `state`, which are None if the welcome has them."""
    return game.get_features(state).tolist() if game.has_state_features else None


def are_strategies_close(first: tuple[float, ...], second: tuple[float, ...]) -> bool:
    return len(first) == len(second) and all(abs(a - b) <= 1e-6 for a, b in zip(first, second, strict=True))
