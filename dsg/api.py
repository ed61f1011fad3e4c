"""The Python API: in-process runs, forks, replays and plans, and the parts of the paper's Algorithm 1."""

import inspect
import os
import tempfile
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from inspect import signature
from pathlib import Path
from time import perf_counter
from typing import TYPE_CHECKING, Any, cast

import numpy as np
from numpy.typing import ArrayLike

from dsg.io.games import GameLike, load
from dsg.output import check_outputs, write_report, write_text
from dsg.plans.history import plan_from_history
from dsg.plans.request import RESPONSE_MODEL, PlanRequest
from dsg.plans.results import PlanResult
from dsg.runs.defaults import FOLLOWERS, FollowerFactory, create_journal_path, find_recorded_follower, validate_integer
from dsg.runs.export import RunData
from dsg.runs.forks import ShadowLearner, fork_journal
from dsg.runs.run import PlayerSpec, RecordedRun, Run, RunReplay, attach_game, resolve_player_spec
from dsg.runs.scoring import compute_running_mean
from follower.base import InteractiveFollower, PlayerQuit
from follower.registry import notify_outcome, replay_history, wait_for_action
from leader.learner import Commitment, make_commitment
from leader.optimistic import learner as optimistic_learner
from leader.optimistic import version_space as optimistic_version_space
from leader.optimistic.features import EpsilonSetting, get_feature_space, normalize_rows, parse_epsilon, round_to_grid
from leader.optimistic.planner import OptimisticPlanner
from leader.optimistic.program import make_solver
from leader.registry import LEARNERS
from leader.session import create_outcome, read_past_steps
from leader.welcome import create_welcome
from protocol.journal import JournalWriter, RunSettings, StepRecord
from protocol.messages import MAX_NAME_LENGTH, End, sanitize_text
from scenarios.arrays import Floats, Ints, validate_numbers
from scenarios.errors import InputError, make_unknown_name_error, progress_status, truncate_repr, warn_input
from scenarios.game_files import format_game_file
from scenarios.model.game import Scenario, filter_responses, validate_theta
from scenarios.model.simulator import Step
from scenarios.model.tabular import Game
from scenarios.names import NameIndex
from scenarios.solvers.dynamic_programming import Policy
from scenarios.specs import Spec

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


UNSET: Any = ...
"""Selects a setting's default or, on resume, the value in the journal."""
_SERIES_BY_METRIC = {"informed_regret": "informed_regrets", "average_regret": "regrets", "average_reward": "rewards"}
"""For each metric that can be plotted, the attribute that holds its per-step values."""

MEMBERSHIP_TOLERANCE = 1e-7
"""The violation of a half-space that counts as rounding error, relative to the terms of the dot product."""
SAMPLING_ITERATIONS_PER_FEATURE = 40


class Result(RunData):
    """The result of a run. Its arrays have one entry per answered step, and an unknown regret is NaN."""

    def plot(self, measure: str | None = None, ax: Axes | None = None) -> Figure:
        """Plot the running mean of a metric against the step number.

        Args:
            measure: `informed_regret`, `average_regret` or `average_reward`. The default is the informed regret if
                it is known, and otherwise the reward.
            ax: Existing axes to draw on. By default a new figure is created.
        """
        from dsg.reports.charts import ChartCurve, ChartPanel, build_chart, draw_curve

        measure = measure or self._primary_metric_name
        if measure not in _SERIES_BY_METRIC:
            raise make_unknown_name_error("measure", str(measure), _SERIES_BY_METRIC)
        if self.summary[measure] is None:
            raise InputError(f"this run's {measure} is unknown")
        steps = [step for step in self.steps if not step.missed]
        means = compute_running_mean(getattr(self, _SERIES_BY_METRIC[measure]))
        curve = ChartCurve(self.summary["learner"], [step.seq for step in steps], means)
        if ax is not None:
            draw_curve(ax, curve, measure)
            return cast("Figure", ax.figure)
        followers = ", ".join(dict.fromkeys(step.follower for step in steps))
        return build_chart(f"{self.summary['game']} against {followers}", [ChartPanel("", measure, [curve])])

    def report(self, path: str | os.PathLike[str]) -> None:
        """Write the run's HTML report to `path`, as `dsg report` does for a journal."""
        from dsg.reports.run_report import render_run_report

        check_outputs([Path(path)])
        with tempfile.TemporaryDirectory() as directory:
            with JournalWriter(journal := Path(directory, "run")) as writer:
                writer.append(attach_game(self._header, self._metrics.scenario))
            write_report(Path(path), render_run_report([journal], self.steps))

    @property
    def _primary_metric_name(self) -> str:
        return "average_reward" if self.summary["informed_regret"] is None else "informed_regret"

    def __repr__(self) -> str:
        keys = dict.fromkeys(("game", "learner", "steps", "average_reward", self._primary_metric_name))
        return f"Result({', '.join(f'{key}={self.summary[key]!r}' for key in keys)})"


def run(
    game: GameLike,
    learner: PlayerSpec = UNSET,
    follower: PlayerSpec = UNSET,
    *,
    episodes: int = UNSET,
    seed: int = UNSET,
    epsilon: float | str | None = UNSET,
    solver: str = UNSET,
    plan_budget: float | str | None = UNSET,
    unknown: str | None = UNSET,
    known_payoffs: bool = False,
    log: str | os.PathLike[str] | None = None,
    resume: bool = False,
) -> Result:
    """Run a game in this process, with the same steps as `dsg run`.

    Args:
        game: A game, a scenario, a file path or the spec of a built-in game.
        learner: A spec or a class. The default depends on the game.
        follower: A spec, a class or a function. The default is `myopic`.
        episodes: The episode count. The default is 20.
        seed: The random seed. The default is 0, or a secret seed with an interactive follower.
        epsilon: The optimistic learner's margin: a number, `fixed` or `theory`. The default is self-tuning.
        solver: The optimistic learner's solver: `auto`, `builtin` or `gurobi`.
        plan_budget: The planning time limit per episode, in seconds or as a duration such as `50ms`.
        unknown: What the learner must learn besides θ: `transitions` or `transitions,rewards`.
        known_payoffs: Whether the learner is given the follower's payoffs from a payoff sheet or .nfg file.
        log: The journal path. A run with an interactive follower always writes a journal.
        resume: Whether to continue the journal at `log`, which then supplies the omitted settings.

    Returns:
        The summary and all steps, including those restored from the journal.
    """
    if resume and not log:
        raise InputError("resume needs log, the path of the journal")
    settings = {"episodes": episodes, "seed": seed, "epsilon": epsilon, "solver": solver, "plan_budget": plan_budget}
    explicit_settings, learner_factory = _resolve_settings(learner, settings | {"unknown": unknown})
    scenario = load(game)
    path = Path(log) if log else None
    if follower is UNSET:
        follower = find_recorded_follower(path if resume else None)
    follower_factory, path = _resolve_follower(follower, scenario, path)
    with Run(
        scenario,
        explicit_settings,
        path,
        resume=resume,
        learner_factory=learner_factory,
        follower_spec=follower_factory.spec,
        secret_seed=follower_factory.is_interactive,
        known_payoffs=known_payoffs,
    ) as active_run:
        _require_episode_count(active_run.settings.episodes)
        steps = list(RecordedRun(path).iter_steps()) if path and active_run.metrics.step_count else []
        steps += play_steps(active_run, replace(follower_factory, seed=active_run.follower_seed))
        return Result(active_run.finalize_summary(), steps, active_run.metrics, active_run.header)


def fork(
    parent: str | os.PathLike[str],
    at: int | None = None,
    *,
    learner: PlayerSpec = UNSET,
    follower: PlayerSpec = UNSET,
    episodes: int = UNSET,
    epsilon: float | str | None = UNSET,
    solver: str = UNSET,
    plan_budget: float | str | None = UNSET,
    unknown: str | None = UNSET,
    log: str | os.PathLike[str] | None = None,
) -> Result:
    """Continue a recorded run from one of its steps, as `dsg run --from` does. The recording is not changed.

    Args:
        parent: The path of the recorded run's journal.
        at: The number of steps to keep. The default is all.
        learner: The learner from there on, which first reads the kept steps.
        follower: The follower from there on.
        episodes: The total episode count, including the kept steps.
        epsilon: As in `run`. This and every other omitted setting is the parent's.
        solver: As in `run`.
        plan_budget: As in `run`.
        unknown: As in `run`.
        log: The path of the new journal.

    Returns:
        The summary and all steps, including the kept ones.
    """
    settings = {"episodes": episodes, "epsilon": epsilon, "solver": solver, "plan_budget": plan_budget}
    explicit_settings, learner_factory = _resolve_settings(learner, settings | {"unknown": unknown})
    recorded_run = RecordedRun(Path(parent))
    scenario = recorded_run.scenario
    _require_episode_count(explicit_settings.get("episodes", recorded_run.settings.episodes))
    if follower is UNSET:
        follower = find_recorded_follower(recorded_run.path, None if at is None else validate_integer(at, "at", 0))
    follower_factory, path = _resolve_follower(follower, scenario, Path(log) if log else None)
    follower_factory.validate_options(create_welcome(scenario.game, "", 1))
    with tempfile.TemporaryDirectory() as directory:
        path = path or Path(directory, "fork")
        fork_journal(recorded_run, path, at, explicit_settings, follower_factory.spec, learner_factory)
        return run(scenario, learner, follower, log=path, resume=True)


def _resolve_settings(learner: PlayerSpec, settings: dict[str, Any]) -> tuple[dict[str, Any], Any]:
    """Return the `settings` that are set, with the name of `learner`, and its factory if it is not a spec."""
    _require_episode_count(settings.get("episodes", UNSET))
    name, factory = (UNSET, None) if learner is UNSET else resolve_player_spec(learner)
    return {key: value for key, value in (settings | {"learner": name}).items() if value is not UNSET}, factory


def _require_episode_count(episodes: int | None) -> None:
    if episodes is None:
        raise InputError("episodes must be a number of episodes, not None; only the daemons support unbounded runs")


def _resolve_follower(
    follower: PlayerSpec, scenario: Scenario, path: Path | None
) -> tuple[FollowerFactory, Path | None]:
    """Return the factory of `follower`, and the journal's `path`, which an interactive follower always gets."""
    spec, follower_class = resolve_player_spec(follower)
    factory = FollowerFactory(spec, scenario.theta, scenario.game, factory=follower_class)
    factory.resolve_spec()
    if factory.is_interactive and path is None:
        path = create_journal_path()
        warn_input(f"the responses are recorded in the journal {path}")
    return factory, path


def play_steps(run: Run, follower_factory: FollowerFactory) -> Iterator[StepRecord]:
    """Yield the remaining steps of `run`, exchanging the daemons' messages by direct calls."""
    session = run.session
    welcome = session.create_welcome(run.run_id)
    follower = follower_factory.build_follower(welcome)
    end = None
    follower_name = sanitize_text(follower_factory.spec, MAX_NAME_LENGTH)
    try:
        if run.journal_path is not None and run.metrics.step_count:
            replay_history(follower, read_past_steps(run.journal_path, follower_name, session.game))
        while not session.simulator.is_finished:
            commit = session.create_commit()
            start_time = perf_counter()
            action = wait_for_action(follower, commit, welcome)
            step = session.apply_response(action, follower_name, perf_counter() - start_time)
            run.record_step(step)
            notify_outcome(follower, create_outcome(step))
            yield step
        end = End("finished", run.metrics.step_count)
    except PlayerQuit:
        pass
    finally:
        if isinstance(follower, InteractiveFollower):
            follower.finish_run(end)


def replay(
    log: str | os.PathLike[str],
    until: int | None = None,
    *,
    against: str | None = None,
    seed: int | None = None,
    learner: PlayerSpec | None = None,
) -> Result:
    """Verify a journal against the game's rules and its seed, and return the recorded run.

    Args:
        log: The journal path.
        until: The last step to replay. The default is the end of the journal.
        against: The follower spec for the informed regret. The default is the journal's follower.
        seed: With `against`, the `--seed` of a separately started follower.
        learner: Another learner to read the steps. The summary's `shadow` has its belief and its other commitments.
    """
    run_replay = RunReplay(
        Path(log), track_belief=until is not None, until=until, follower_spec=against, follower_seed=seed
    )
    run_replay.skip_to(until)
    steps = list(run_replay)
    summary = run_replay.build_summary()
    if learner is not None:
        shadow = ShadowLearner(run_replay.journal, *resolve_player_spec(learner))
        for step in steps:
            shadow.add_step(step)
        summary["shadow"] = shadow.build_summary()
    return Result(summary, steps, run_replay.metrics, run_replay.journal.header)


def save(game: GameLike, path: str | os.PathLike[str]) -> None:
    """Write `game` to `path` as a JSON game file."""
    check_outputs([Path(path)], game=game)
    write_text(Path(path), [format_game_file(load(game))])


def learners() -> dict[str, str]:
    """Return the description of each built-in learner, by name."""
    return _collect_descriptions("learner", LEARNERS)


def followers() -> dict[str, str]:
    """Return the description of each built-in follower, by name."""
    return _collect_descriptions("follower", FOLLOWERS)


def execute_plan_request(request: PlanRequest) -> PlanResult:
    """Validate `request`, compute its plan, and write the output files that it names."""
    request.validate_options()
    if request.model == RESPONSE_MODEL:
        return plan_from_history(request)
    # Imported lazily: these load SciPy, which a plan from a history does not need.
    from dsg.patrol.export import write_roster, write_routes
    from dsg.patrol.planning import plan_from_logs
    from dsg.patrol.report import render_plan_report

    result = plan_from_logs(request)
    for name, write in ((request.roster, write_roster), (request.routes, write_routes)):
        if name and result.roster:
            progress_status.set_progress(f"writing {name}")
            write(result.roster, Path(name))
    if request.report:
        progress_status.set_progress("drawing the maps")
        write_report(Path(request.report), render_plan_report(result), "plan", private=True)
    return result


def _build_plan_function[**Arguments](
    request_type: Callable[Arguments, PlanRequest],
) -> Callable[Arguments, dict[str, Any]]:
    """Build `plan` with the signature of `request_type`, so that type checkers and `help` show every option."""

    def plan(*args: Arguments.args, **kwargs: Arguments.kwargs) -> dict[str, Any]:
        """Compute the next policy, as `dsg plan --json` prints it. The arguments are that command's options."""
        return execute_plan_request(request_type(*args, **kwargs)).to_json()

    plan.__qualname__ = "plan"
    vars(plan)["__signature__"] = signature(request_type).replace(return_annotation=dict[str, Any])
    return plan


plan = _build_plan_function(PlanRequest)


def _collect_descriptions(role: str, registry: dict[str, str]) -> dict[str, str]:
    return {
        name: " ".join((inspect.getdoc(Spec(name).resolve_factory(role, registry)) or "").split()) for name in registry
    }


class VersionSpace(optimistic_version_space.VersionSpace):
    """Θ of Algorithm 1: the directions of θ that explain the observed responses, in the units of the game's features.

    Args:
        game: A tabular game, or anything that `load` turns into one. Its θ is never read.
        whiten: Whether to compute in whitened coordinates, which keep their precision in any units. Θ is the same.
    """

    def __init__(self, game: GameLike, *, whiten: bool = True) -> None:
        self.game = _load_tabular_game(game)
        self._last_seq = 0
        super().__init__(get_feature_space(self.game, whiten=whiten))

    def update(  # type: ignore[override]
        self,
        strategy: ArrayLike,
        response: int | str,
        state: int | str | None = None,
        *,
        prefer: Sequence[int | str] | None = None,
        seq: int | None = None,
    ) -> bool:
        """Keep the θ under which `response` is a best response to `strategy`.

        Args:
            strategy: The probability of each leader action, shape (n,).
            response: The index or name of the follower's action.
            state: The index or name of the state. It is required if features or responses vary by state.
            prefer: The follower's tie-breaking order, as indices or names. Unlisted responses follow in any order.
            seq: The observation's number, by which older ones weigh less in a contradiction. The default is the next.

        Returns:
            True if no θ explains this and the earlier observations. Θ then follows a largest consistent subset.
        """
        game = self.game
        if state is None and self.feature_space.tables.varies_by_state:
            raise InputError("update needs the state, since the follower's features or responses depend on it")
        state = _resolve_index(state or 0, game.states, "state")
        response = _resolve_index(response, game.follower_actions, "response")
        probabilities = validate_numbers(strategy, "strategy")
        is_distribution = probabilities.shape == game.shape[:1] and probabilities.min() >= -1e-9
        if not (is_distribution and abs(probabilities.sum() - 1) <= 1e-6):
            raise InputError(
                f"strategy must be {game.shape[0]} probabilities that sum to 1, not {truncate_repr(strategy)}"
            )
        if not game.available_responses[state, response]:
            raise InputError(f"response {game.follower_actions[response]!r} is not available in {game.states[state]!r}")
        preferred = [
            _resolve_index(other, game.follower_actions, "prefer") for other in (() if prefer is None else prefer)
        ]
        self._last_seq = seq or self._last_seq + 1
        order = filter_responses(game, state, list(dict.fromkeys([*preferred, response, *range(game.shape[1])])))
        return super().update(self._last_seq, tuple(probabilities.tolist()), order, response, state)

    @property
    def half_spaces(self) -> Floats:
        """Unit normals, shape (h, p): Θ is the set of θ with `half_spaces @ θ ≥ 0`."""
        return normalize_rows(self.normals @ self.feature_space.basis)

    def contains(self, theta: ArrayLike) -> bool:
        """Return whether the direction of `theta`, shape (p,), is in Θ. The zero vector has none."""
        weights = validate_theta(theta, self.game.shape[2])
        half_spaces = self.half_spaces
        tolerances = MEMBERSHIP_TOLERANCE * np.abs(half_spaces) @ np.abs(weights)
        return bool(weights.any() and (half_spaces @ weights >= -tolerances).all())

    def sample(self, count: int, rng: np.random.Generator | int | None = None) -> Floats:
        """Draw unit vectors from Θ, approximately uniformly, shape (`count`, p). `rng` is a generator or a seed.

        Each is the end of a hit-and-run chain on a standard normal distribution that is truncated to Θ. Alternate
        directions follow the covariance of all chains, so that they also mix in a narrow Θ.
        """
        from scipy.special import ndtr, ndtri

        rng = np.random.default_rng(rng)
        half_spaces = self.half_spaces
        p = self.game.shape[2]
        chain_count = max(validate_integer(count, "count", 0), 64, 4 * p)
        points = np.tile(self.feature_space.to_user_thetas(self.center), (chain_count, 1))
        for iteration in range(SAMPLING_ITERATIONS_PER_FEATURE * p):
            directions = rng.normal(size=points.shape)
            if iteration % 2:
                directions = directions @ np.linalg.qr(points - points.mean(axis=0), mode="r") + 1e-12 * directions
            directions = normalize_rows(directions)
            points = points * np.sqrt(rng.chisquare(p, (chain_count, 1)))
            rates = directions @ half_spaces.T
            with np.errstate(divide="ignore", invalid="ignore"):
                limits = -np.maximum(points @ half_spaces.T, 0) / rates
            lower = limits.max(axis=1, where=rates > 0, initial=-np.inf)
            upper = limits.min(axis=1, where=rates < 0, initial=np.inf)
            offsets = np.vecdot(points, directions)
            low_quantiles = ndtr(lower + offsets)
            quantiles = low_quantiles + rng.random(chain_count) * (ndtr(upper + offsets) - low_quantiles)
            distances = np.clip(ndtri(quantiles) - offsets, lower, upper)
            points = normalize_rows(points + np.nan_to_num(distances, posinf=0, neginf=0)[:, None] * directions)
        return points[:count]


@dataclass(frozen=True, eq=False)
class OptimisticPolicy:
    """The result of `get_policy`. Each array has one row per state."""

    strategies: Floats  # (S, n)
    responses: Ints  # the response that each strategy induces under its θ
    values: Floats  # the leader's optimistic values
    thetas: Floats  # (S, p): the most favorable θ in Θ, as unit vectors
    margins: Floats  # ε, or less where no response reaches it
    _game: Game = field(repr=False)
    _policy: Policy = field(repr=False)

    def get_commitment(self, state: int) -> Commitment:
        """Return what a learner's `commit` returns in `state`."""
        return make_commitment(self._game, self._policy, state)._replace(margin=self.margins.item(state))


def get_policy(game: GameLike, version_space: VersionSpace, epsilon: float) -> OptimisticPolicy:
    """GetPolicy of Algorithm 1: the best ε-conservative policy under the most favorable θ in `version_space`.

    Args:
        game: A tabular game, or anything that `load` turns into one.
        version_space: Θ. Only its `half_spaces` are read.
        epsilon: The margin ε, on the same scale as `--epsilon`: that of the paper's normalized features.
    """
    tabular_game = _load_tabular_game(game)
    if not isinstance(margin := parse_epsilon(epsilon), float):
        raise InputError(f"epsilon must be a number, not {truncate_repr(epsilon)}")
    half_spaces = np.asarray(version_space.half_spaces, float)
    if half_spaces.shape[1:] != tabular_game.shape[2:]:
        raise InputError(f"half_spaces must have shape (h, {tabular_game.shape[2]}), not {half_spaces.shape}")
    space = get_feature_space(tabular_game)
    normals = round_to_grid(normalize_rows(half_spaces @ space.basis.T))
    if (center := optimistic_version_space.find_interior_point(normals, np.zeros(len(normals), bool))) is None:
        raise InputError("the version space is empty")
    normals = optimistic_version_space.relax_tight_half_spaces(normals, center)
    result = OptimisticPlanner(space, make_solver("auto")).compute_policy(normals, center, margin)
    policy = result.policy
    thetas = space.to_user_thetas(result.thetas)
    return OptimisticPolicy(
        policy.strategies, policy.responses, policy.values, thetas, result.margins, tabular_game, policy
    )


class OptimisticLearner(optimistic_learner.OptimisticLearner):
    """The learner `optimistic`, for subclassing. Override `commit` to change GetPolicy, or `update` to change Update.

    Attributes:
        game: The game.
        version_space: Θ, in the units of the game's features.
        epsilon: The current margin.
    """

    version_space: VersionSpace

    def __setattr__(self, name: str, value: Any) -> None:
        """Put a replacement of `version_space` in the planner's coordinates, and invalidate the cached plans."""
        if name == "version_space" and "_episode" in vars(self):
            if value.feature_space is not self._feature_space:
                if value.revision:
                    raise InputError("assign the new version_space first, and then update it")
                optimistic_version_space.VersionSpace.__init__(value, self._feature_space)
            value.revision = value.rebuild_revision = max(value.revision, self.version_space.revision) + 1
        super().__setattr__(name, value)

    def __init__(
        self,
        game: GameLike,
        episodes: int | None = RunSettings().episodes,
        epsilon: EpsilonSetting = None,
        solver: str = "auto",
        plan_budget: float | None = None,
    ) -> None:
        self.game = _load_tabular_game(game)
        super().__init__(self.game, episodes, parse_epsilon(epsilon), solver, plan_budget)
        self.version_space = VersionSpace(self.game, whiten=epsilon is None)

    def update(self, step: Step) -> bool:
        """Intersect Θ with the half-spaces that `step` implies, and return whether it is a contradiction."""
        return self.version_space.update(step.strategy, step.response, step.state, prefer=step.prefer, seq=step.seq)

    def get_planning_diagnostics(self) -> dict[str, Any] | None:
        """A subclass that overrides `commit` may never plan."""
        return super().get_planning_diagnostics() if hasattr(self, "current_policy") else None


def _load_tabular_game(source: GameLike) -> Game:
    game = load(source).game
    if not isinstance(game, Game) or game.types is not None:
        raise InputError(f"a version space needs a tabular game without follower types, not {game.name!r}")
    return game


def _resolve_index(value: int | str, names: Sequence[str], role: str) -> int:
    if isinstance(value, str):
        return NameIndex(names).get_index(value, role)
    if (index := validate_integer(value, role, 0)) >= len(names):
        raise InputError(f"{role} must be a name or an index below {len(names)}, not {index}")
    return index
