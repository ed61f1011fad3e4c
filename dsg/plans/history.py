"""Planning from a history of commitments and responses, with any learner."""

from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from time import perf_counter
from typing import Any

import numpy as np
from msgspec.structs import replace

from dsg.io.games import load
from dsg.io.histories import read_history
from dsg.io.tables.columns import ColumnsLike
from dsg.io.tables.sources import TableLike, get_source_path
from dsg.plans.request import PlanRequest
from dsg.plans.results import (
    PlanResult,
    ScheduleEntry,
    draw_schedule,
    resolve_secret_seed,
    resolve_start_state,
)
from dsg.runs.cohort import load_cohort
from dsg.runs.export import RunData
from dsg.runs.run import RecordedRun, create_settings, find_game_difference, resolve_player_spec
from leader.learner import (
    Learner,
    SupportsHistory,
    SupportsPlanning,
    SupportsPrepare,
    to_learner_state,
    validate_history,
)
from leader.planning import Plan, build_point_estimate_plan
from leader.registry import get_default_learner, make_learner
from leader.session import normalize_commitment, serialize_belief
from protocol.journal import StepRecord, is_journal
from scenarios.arrays import Floats
from scenarios.errors import InputError, progress_status, warn_input
from scenarios.model.game import GameState, Scenario, StackelbergGame, filter_responses
from scenarios.model.response_models import rank_responses
from scenarios.model.sampling import derive_step_uniforms
from scenarios.model.simulator import History, Step
from scenarios.solvers.dynamic_programming import Policy, run_dynamic_programming

MIN_EPISODE_COUNT = 20
"""The default margin is that of a run as long as the history, but of at least this many episodes."""
type HistorySource = TableLike | RunData


def train_on_history(learner: Learner, game: StackelbergGame, history: History, seed: int) -> list[int]:
    """Train `learner` on `history`, and return the labels of the rows that it rejects."""
    if isinstance(learner, SupportsHistory):
        return [int(label) for label in learner.read_history(history) or ()]
    observe = getattr(learner, "observe", lambda step: None)
    return [label for row, label in enumerate(history.labels) if observe(_create_step(game, history, row, seed))]


def compute_plan(learner: Learner, game: StackelbergGame, start: GameState, episode: int) -> Plan:
    """Compute a plan from `start`. A learner without `compute_plan` is asked to commit in every state of `episode`."""
    if isinstance(learner, SupportsPlanning):
        return learner.compute_plan(start)
    policy = Policy.from_game(game)
    predicted_responses = {}
    for game_state in game.iter_planning_states(start, policy.strategies):
        commitment = normalize_commitment(learner.commit(to_learner_state(game, game_state), episode), game, game_state)
        policy.strategies[game_state.state] = commitment.strategy
        predicted_responses[game_state.state] = commitment.expected

    def evaluate_states(policy: Policy, layer: range, action_values: Floats) -> None:
        """Where the learner predicts no response, assume the leader's worst."""
        for state, values in zip(layer, action_values, strict=True):
            expected_values = game.payoff_type(values).compute_expectation(policy.strategies[state])
            expected = predicted_responses.get(state)
            worst = np.where(game.available_responses[state], expected_values, np.inf).argmin()
            policy.responses[state] = worst if expected is None else expected
            policy.values[state] = expected_values[policy.responses[state]]

    return build_point_estimate_plan(game, run_dynamic_programming(game, evaluate_states, policy), start)


def load_history(
    source: HistorySource | None, game: StackelbergGame, encoding: str | None, columns: ColumnsLike | None = None
) -> History:
    """Load a history from a run result, a room directory, a journal or a table. None gives an empty history.

    `encoding` and `columns` apply only to tables.
    """
    if source is None:
        return _build_history([], game)
    if isinstance(source, RunData):
        _check_game_compatibility(source.game, game, "the result is")
        return _build_history(source.steps, game)
    if (path := get_source_path(source)) and path.is_dir():
        return _build_history(_pool_cohort_steps(path, game), game)
    if path and is_journal(path):
        journal = RecordedRun(path)
        _check_game_compatibility(journal.scenario.game, game, f"{source} is a journal")
        return _build_history(journal.iter_verified_steps(), game)
    return read_history(source, game, encoding, columns)


@dataclass(frozen=True, eq=False, kw_only=True)
class HistoryPlanResult(PlanResult):
    """A plan from a history, with an optional sampled schedule."""

    schedule: list[ScheduleEntry] | None

    def _get_extra_json_fields(self) -> dict[str, Any]:
        return {} if self.schedule is None else {"schedule": [row._asdict() for row in self.schedule]}


def plan_from_history(request: PlanRequest) -> HistoryPlanResult:
    """Train the requested learner on the request's history, and compute its plan."""
    game = load(request.game).game
    start = resolve_start_state(game, request.state, request.left)
    name, factory = resolve_player_spec(request.learner or _select_default_learner(request, game))
    settings = create_settings(
        learner=name,
        seed=request.seed or 0,
        epsilon=request.epsilon,
        solver=request.solver or "auto",
        plan_budget=request.plan_budget,
    )
    progress_status.set_progress("reading the history")
    history = load_history(request.history, game, request.encoding, request.columns)
    validate_history(history, game)
    episodes = max(MIN_EPISODE_COUNT, len(history.labels) // game.horizon + 1)
    learner = make_learner(Scenario(game), replace(settings, episodes=episodes), factory, planning=True)
    progress_status.set_progress("starting the planner")
    if isinstance(learner, SupportsPrepare):
        learner.prepare_learner()

    start_time = perf_counter()
    progress_status.set_progress("learning from the history")
    rejected_labels = train_on_history(learner, game, history, settings.seed)
    progress_status.set_progress("planning")
    plan = compute_plan(learner, game, start, episodes)
    seconds = perf_counter() - start_time
    learned = serialize_belief(learner, game)
    seed = resolve_secret_seed(request.seed) if request.draw else None
    return HistoryPlanResult(
        request=request,
        plan=plan,
        seconds=seconds,
        learner=name,
        observations=len(history.labels),
        contradictions=len(rejected_labels),
        learned=learned and learned | {"disbelieved": rejected_labels},
        seed=seed,
        schedule=None if seed is None else draw_schedule(game, plan.policy, seed, start),
    )


def _select_default_learner(request: PlanRequest, game: StackelbergGame) -> str:
    """Return `posterior`, unless the request has an option that only the optimistic learner accepts."""
    has_planner_option = request.epsilon is not None or request.solver is not None or request.plan_budget is not None
    return get_default_learner(game) if has_planner_option else "posterior"


def _create_step(game: StackelbergGame, history: History, row: int, seed: int) -> Step:
    """Convert a history row to a step by sampling the leader's action. A row without a state gets the initial state."""
    state = -1 if history.states is None else history.states.item(row)
    state = game.initial_state.state if state < 0 else state
    type_index = -1 if history.follower_types is None else history.follower_types.item(row)
    follower_type = None if type_index < 0 else type_index
    strategy = tuple(history.strategies[row].tolist())
    response = int(history.responses[row])
    rewards = game.payoff_type(
        game.types.rewards[type_index, state] if game.types and type_index >= 0 else game.rewards[state]
    )
    drawn = game.sample_action(strategy, derive_step_uniforms(seed, row + 1)[0])
    episode, step = divmod(row, game.horizon)
    prefer = filter_responses(game, state, rank_responses(rewards.compute_expectation(strategy)))
    reward = float(rewards.get_realized_payoff(drawn, response))
    untyped_step = Step(row + 1, episode + 1, step + 1, state, strategy, prefer, response, drawn, reward, None)
    return untyped_step.with_follower_type(follower_type)


def _pool_cohort_steps(directory: Path, game: StackelbergGame) -> list[StepRecord]:
    """Pool all players' steps as one follower's. Each `seq` is the row number in `dsg export`, whose header is row 1.

    The steps are shuffled, since each new player would otherwise be detected as a changepoint.
    """
    steps: list[StepRecord] = []
    checked_game = game
    for member in load_cohort([directory]):
        journal = RecordedRun(member.journal_path)
        if find_game_difference(Scenario(journal.scenario.game), Scenario(checked_game)):
            checked_game = journal.scenario.game
            _check_game_compatibility(checked_game, game, f"{member.journal_path} is a journal")
        steps += journal.iter_verified_steps()
    return [replace(steps[row], seq=row + 2) for row in np.random.default_rng(0).permutation(len(steps)).tolist()]


def _check_game_compatibility(recorded_game: StackelbergGame, game: StackelbergGame, source_description: str) -> None:
    """Raise InputError if the two games have different actions, and warn if they differ otherwise."""
    if any(
        getattr(recorded_game, key) != getattr(game, key)
        for key in ("payoff_type", "leader_actions", "follower_actions")
    ):
        raise InputError(f"{source_description} of {recorded_game.name!r}, whose actions are not this game's")
    if part := find_game_difference(Scenario(recorded_game), Scenario(game)):
        warn_input(
            f"{source_description} of another game, {recorded_game.name!r} ({part} differ); "
            "its responses are treated as responses in this game"
        )


def _build_history(records: Iterable[StepRecord], game: StackelbergGame) -> History:
    steps = [step for step in records if not step.missed]
    (leader_action_count, follower_action_count, _) = game.shape
    responses = np.array([step.response for step in steps], int)
    tie_break_losers = np.zeros((len(steps), follower_action_count), bool)
    draws = np.zeros((len(steps), leader_action_count))
    for row, step in enumerate(steps):
        tie_break_losers[row, step.prefer[: step.prefer.index(step.response)]] = True
        draws[row, step.drawn] = 1.0
    type_indices = {name: index for index, name in enumerate(game.types.names if game.types else ())}
    follower_types = np.array([type_indices.get(step.follower_type or "", -1) for step in steps], int)
    return History(
        labels=[step.seq for step in steps],
        strategies=np.array([step.strategy for step in steps]).reshape(-1, leader_action_count),
        responses=responses,
        draws=draws,
        tie_break_losers=tie_break_losers,
        states=np.array([game.state_index.get(step.state, -1) for step in steps], int),
        follower_types=follower_types if game.types else None,
    )
