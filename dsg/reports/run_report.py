"""The HTML report on runs: a self-contained page whose data comes from replaying their journals.

The data is a sequence of frames, each with one step, the learner's belief after it, and the running metrics. Frames are
spaced geometrically in a long run, so the page's size is bounded. `dsg watch` displays the same data.
"""

from base64 import b64encode
from collections import Counter
from collections.abc import Sequence
from itertools import islice
from math import ceil, isfinite
from operator import attrgetter
from pathlib import Path
from time import monotonic
from typing import Any

import msgspec
import numpy as np

from dsg.io.geo.site_geometry import get_site_geometry
from dsg.reports import render_template
from dsg.reports.maps import BaseMap
from dsg.runs.checkpoints import FIRST_MILESTONE, get_next_milestone, is_milestone
from dsg.runs.defaults import read_header
from dsg.runs.formatting import describe_regret
from dsg.runs.run import RunReplay
from dsg.runs.scoring import RunMetrics
from follower.behaviors.nonstationary import DriftingFollower, SwitchingFollower
from follower.behaviors.stationary import TypeMixtureFollower
from leader.learner import Learner, SupportsBelief, SupportsPlotData, find_type_best_responses
from leader.optimistic.features import get_feature_space
from leader.optimistic.learner import OptimisticLearner
from leader.session import get_type_index
from protocol.journal import HeaderRecord, StepRecord
from protocol.messages import sanitize_text
from scenarios.arrays import Floats
from scenarios.errors import progress_status
from scenarios.limits import MAX_LEARNED_RESPONSES
from scenarios.model.coverage import CoverageGame
from scenarios.model.game import Scenario, StackelbergGame, format_drawn_action
from scenarios.model.payoffs import Strategy
from scenarios.model.response_models import build_myopic_model
from scenarios.model.tabular import Game
from scenarios.solvers.dynamic_programming import Policy
from scenarios.specs import Spec

MAX_LISTED_ACTION_COUNT = 8
MIN_LISTED_PROBABILITY = 5e-4
MAX_LISTED_SITE_COUNT = 4

MAX_PLOTTED_FEATURE_COUNT = 36
MAX_PLOTTED_SAMPLE_COUNT = 60

MAX_TOP_SITE_COUNT = 12

MAX_EVENT_MARKER_COUNT = 600
STEP_BATCH_SIZE = 256
EVENT_TYPES = ("mistake", "contradiction", "missed")
DURATION_METRICS = ("planning", "response")

MAX_FRAME_COUNT = 300
MIN_FRAME_COUNT = 12
FRAME_SPACING = 0.04
"""The distance between the later frames, as a fraction of the step number."""
MAX_FRAME_TIME_SHARE = 0.1
FRAME_BURST_SECONDS = 1.0
"""The window over which `MAX_FRAME_TIME_SHARE` is averaged."""
MAX_COVERAGE_VALUE_COUNT = 600_000
"""The limit on frames × sites, since each frame of a coverage game stores a whole coverage."""
MAX_POLICY_ROW_COUNT = 300


def serialize_step(game: StackelbergGame, step: StepRecord) -> dict[str, Any]:
    """Return a frame's fields for `step`, with action names instead of indices."""
    site_count = len(step.patrol or ())
    return {
        **{name: getattr(step, name) for name in ("seq", "episode", "reward", "mistake", "contradiction", "missed")},
        "state": truncate_name(step.state),
        "strategy": serialize_strategy(game, step.strategy),
        "response_name": truncate_name(game.follower_actions[step.response]),
        "leader_action_name": f"{site_count:,} sites"
        if site_count > MAX_LISTED_SITE_COUNT
        else truncate_name(format_drawn_action(game, step.drawn)),
        "planning_seconds": step.planning_seconds,
        "response_seconds": step.response_seconds,
        "follower": truncate_name(step.follower),
        "follower_type": step.follower_type and truncate_name(step.follower_type),
    }


def serialize_strategy(game: StackelbergGame, strategy: Strategy) -> dict[str, Any]:
    """Return the most probable actions in the game's order, and the count and total probability of the rest."""
    probabilities = np.array(strategy)
    support = np.flatnonzero(probabilities >= MIN_LISTED_PROBABILITY)
    largest, others = np.split(support[np.argsort(-probabilities[support], kind="stable")], [MAX_LISTED_ACTION_COUNT])
    return {
        "top_actions": [
            (truncate_name(game.leader_actions[action]), probabilities.item(action)) for action in sorted(largest)
        ],
        "remainder_count": len(others),
        "remainder_probability": float(probabilities[others].sum()),
    }


def truncate_name(name: str) -> str:
    return sanitize_text(name, 80)


def serialize_belief(learner: Learner, game: StackelbergGame) -> dict[str, Any]:
    """Return a frame's fields for the learner's belief, or only its conclusion if no model fits.

    In a game with types each θ is known, and `models` holds the types' estimated shares.
    """
    if not isinstance(learner, SupportsBelief):
        return {}
    belief = learner.belief()
    document: dict[str, Any] = {"fits": belief.fits, "conclusion": belief.conclusion}
    if belief.fits is False:
        return document
    if game.types and belief.models:
        shares = zip(game.types.names, belief.models["crowd"]["shares"], strict=True)
        return document | {"models": {truncate_name(name): share for name, share in shares}}
    document |= {name: getattr(belief, name)[:MAX_PLOTTED_FEATURE_COUNT] for name in ("theta", "low", "high")}
    document["spread"] = belief.spread_degrees
    if belief.models:
        document["models"] = {follower_type: model["probability"] for follower_type, model in belief.models.items()}
        document["model_descriptions"] = belief.behaviours
    if isinstance(learner, SupportsPlotData) and len(belief.theta) in (2, 3):
        for name, rows in learner.get_plot_data().items():
            document[name] = (
                rows[:: max(1, len(rows) // MAX_PLOTTED_SAMPLE_COUNT)].round(3) if name == "samples" else rows
            ).tolist()
    return document


def describe_features(replay: RunReplay) -> dict[str, Any]:
    """Return the learner's features, and the legend entry for the θ of `compute_true_direction`."""
    game = replay.scenario.game
    baseline = replay.metrics.informed_baseline
    has_true_theta = baseline and (game.types or not isinstance(baseline.followers[0], TypeMixtureFollower))
    return {
        "feature_names": [truncate_name(name) for name in game.feature_names[:MAX_PLOTTED_FEATURE_COUNT]],
        "has_types": game.types is not None,
        "feature_count": game.shape[2],
        "theta_label": "the true θ" if has_true_theta else "the game's θ",
    }


def compute_true_direction(replay: RunReplay, episode: int) -> list[float] | None:
    """Return the follower's θ in `episode`, or the game's if the follower is unknown, in the learner's features.

    The result is a unit vector, or None if θ is unknown or zero. In a tabular game, θ is projected onto the subspace
    that responses can identify.
    """
    game = replay.scenario.game
    metrics = replay.metrics
    follower = metrics.informed_baseline.followers[0] if metrics.informed_baseline and not game.types else None
    theta = metrics.scenario.theta
    if isinstance(follower, SwitchingFollower | DriftingFollower):
        theta = follower.get_theta(episode)
    if theta is None:
        return None
    if replay.settings.hide_payoffs:  # The learner has one feature for each payoff.
        theta = (metrics.game.features @ theta).ravel()
    if isinstance(game, Game):
        basis = get_feature_space(game).basis
        theta = basis.T @ (basis @ theta)
    return (theta / np.linalg.norm(theta))[:MAX_PLOTTED_FEATURE_COUNT].tolist() if theta.any() else None


class CoverageSerializer:
    """Serializes coverages together with the optimal ones, at about one byte per site."""

    def __init__(self, game: CoverageGame) -> None:
        self._game = game
        geometry = get_site_geometry(game)
        self._layout = None if geometry is None else _round_floats(_serialize_layout(BaseMap(game.sites, geometry)))
        self._optimum_indices: dict[bytes, int] = {}  # maps each optimal coverage to the index that frames store

    def serialize_shared_data(self) -> dict[str, Any]:
        """Return the data that frames share: the map layout and the distinct optimal coverages."""
        return {
            "count": len(self._game.sites),
            "layout": self._layout,
            "optimal_coverages": [_quantize_coverage(np.frombuffer(optimum)) for optimum in self._optimum_indices],
        }

    def serialize_coverage(self, optimum: Policy | None, step: StepRecord) -> dict[str, Any]:
        """Return a frame's fields for the coverage c of `step` and the optimal coverage c*.

        The overlap is Σ min(c, c*) / max(Σ c, Σ c*), which is 1 only if c = c*.
        """
        game = self._game
        period = game.state_index[step.state]
        coverage = np.array(step.strategy)
        optimal_coverage = np.zeros_like(coverage) if optimum is None else optimum.strategies[period]
        total_coverage = max(coverage.sum(), optimal_coverage.sum())
        ranked = np.argsort(-np.maximum(coverage, optimal_coverage), kind="stable")[:MAX_TOP_SITE_COUNT].tolist()
        attacked = None if step.missed else step.response
        ranked += [] if attacked is None or attacked in ranked else [attacked]
        return {
            "optimum_index": None
            if optimum is None
            else self._optimum_indices.setdefault(optimal_coverage.tobytes(), len(self._optimum_indices)),
            "coverage": _quantize_coverage(coverage),
            "attacked_site": attacked,
            "overlap": float(np.minimum(coverage, optimal_coverage).sum() / total_coverage) if total_coverage else 1.0,
            "top_sites": [
                {
                    "site": site,
                    "name": truncate_name(game.sites[site]),
                    "coverage": coverage.item(site),
                    "optimal_coverage": None if optimum is None else optimal_coverage.item(site),
                }
                for site in ranked
            ],
        }


class StepMetrics:
    """Accumulates the report's event markers and duration histograms, in bounded memory."""

    def __init__(self, scenario: Scenario) -> None:
        self._game = scenario.game
        self._myopic_model = build_myopic_model(scenario) if scenario.has_follower else None
        self._myopic_cache: dict[str, tuple[object, bool]] = {}  # by state: the latest choice, and whether it is myopic
        self._non_myopic_count = 0  # responses that differ from the myopic best response
        self._last_event_seqs: dict[str, int] = {}
        self._event_counts: Counter[str] = Counter()
        self._event_strides = dict.fromkeys(EVENT_TYPES, 1)
        self._event_seqs: dict[str, list[int]] = {name: [] for name in EVENT_TYPES}
        self._histograms: dict[str, Counter[str]] = {name: Counter() for name in DURATION_METRICS}
        self.max_durations: dict[str, float] = {}  # since the previous frame, so that subsampling loses no spike

    def add_steps(self, steps: list[StepRecord]) -> None:
        for name, histogram in self._histograms.items():
            durations = list(map(attrgetter(f"{name}_seconds"), steps))
            histogram.update(map("{:.3g}".format, durations))
            self.max_durations[name] = max([self.max_durations.get(name, 0.0), *durations])
        for name in EVENT_TYPES:
            for step in filter(attrgetter(name), steps):
                self._add_event(name, step.seq)
        self._non_myopic_count += sum(not (step.missed or self._is_myopic(step)) for step in steps)

    def summarize_run(self) -> dict[str, Any]:
        return {
            "non_myopic_count": self._non_myopic_count,
            "events": self._event_seqs,
            "last_mistake": self._last_event_seqs.get("mistake"),
            "has_sampled_events": max(self._event_strides.values()) > 1,
            "duration_quantiles": {name: _compute_quantiles(counts) for name, counts in self._histograms.items()},
        }

    def _is_myopic(self, step: StepRecord) -> bool:
        """Return whether the response is a myopic follower's, or True if the follower's payoffs are unknown."""
        if self._myopic_model is None:
            return True
        choice = step.strategy, step.prefer, step.response, step.follower_type
        if (cached := self._myopic_cache.get(step.state)) is None or cached[0] != choice:
            game = self._game
            state = game.state_index[step.state]
            if game.types is None:
                weights = self._myopic_model.get_state_model(state).compute_probabilities(step.strategy, step.prefer)
            else:
                weights = find_type_best_responses(game, state, np.array(step.strategy))[get_type_index(game, step)]
            cached = choice, bool(weights[step.response])
            self._myopic_cache[step.state] = cached
        return cached[1]

    def _add_event(self, name: str, seq: int) -> None:
        """Keep at most `MAX_EVENT_MARKER_COUNT` events of the type `name`, at evenly spaced ranks."""
        self._last_event_seqs[name] = seq
        seqs = self._event_seqs[name]
        if self._event_counts[name] % self._event_strides[name] == 0:
            seqs.append(seq)
        self._event_counts[name] += 1
        if len(seqs) > MAX_EVENT_MARKER_COUNT:
            del seqs[1::2]
            self._event_strides[name] *= 2


class RunTimeline:
    """Builds the data that run_report.js displays, one step at a time.

    Args:
        path: The journal path.
        replan: Whether to recompute the policy of a learner that plans whole episodes, which the journal holds only
            for the visited states.
        skips_steps: Whether the learner jumps to checkpoints between frames. The belief is then known only at frames,
            and at the journal's last step.
        verified_count: The number of steps, if they were verified before and the journal has only its header.
    """

    def __init__(self, path: Path, replan: bool = False, skips_steps: bool = True, verified_count: int = 0) -> None:
        self._skips_steps = skips_steps
        header = read_header(path)
        self._replan = replan and header is not None and _is_replannable(header)
        # Only a tabular game's observations imply a version space, to show for a learner with no belief.
        responses = header.game.get("follower_actions", ()) if header else ()
        has_version_space = 0 < len(responses) <= MAX_LEARNED_RESPONSES
        self.replay = RunReplay(path, self._replan, track_belief=has_version_space, is_verified=verified_count > 0)
        self.game = self.replay.scenario.game
        self.last_step: StepRecord | None = None
        self._step_metrics = StepMetrics(self.replay.scenario)
        self._step_batch: list[StepRecord] = []  # not yet in `_step_metrics`
        self._coverage_serializer = CoverageSerializer(self.game) if isinstance(self.game, CoverageGame) else None
        self._last_steps: dict[int, StepRecord] = {}  # by state index, with the most recent last
        self._is_plan_reproduced = False
        max_frame_count = np.clip(MAX_COVERAGE_VALUE_COUNT // self.game.shape[0], MIN_FRAME_COUNT, MAX_FRAME_COUNT)
        with path.open("rb") as file:
            is_short = verified_count + 2 <= max_frame_count and not next(islice(file, max_frame_count, None), None)
        self._dense_step_count = max_frame_count if is_short else max_frame_count // 3  # Each of these is a frame.
        self._frame_spacing = FRAME_SPACING * MAX_FRAME_COUNT / max_frame_count
        self._next_frame_seq = 1
        self._next_frame_time = 0.0
        self._frames = [self._create_frame()]

    def add_step(self, step: StepRecord, is_live: bool = False) -> None:
        """Verify the journal's next step, and update the belief and the metrics.

        With `is_live`, early frames are omitted if they would take more than `MAX_FRAME_TIME_SHARE` of the time.
        """
        self._is_plan_reproduced = self.replay.add_step(step)
        self._step_batch.append(step)
        if len(self._step_batch) == STEP_BATCH_SIZE:
            self._flush_steps()
        state = self.game.state_index[step.state]
        self._last_steps.pop(state, None)
        self._last_steps[state] = step
        self.last_step = step
        if step.seq < self._next_frame_seq:
            return
        start_time = monotonic()
        if not is_live or start_time >= self._next_frame_time or is_milestone(step.seq):
            self._frames.append(self._create_frame())
            self._step_metrics.max_durations.clear()
            earliest_time = max(self._next_frame_time, start_time - FRAME_BURST_SECONDS)
            self._next_frame_time = earliest_time + (monotonic() - start_time) / MAX_FRAME_TIME_SHARE
        self._next_frame_seq = self._select_next_frame(step.seq)
        self.skip_to_checkpoint()

    def skip_to_checkpoint(self) -> None:
        """Move the learner to the last checkpoint up to the next frame, if that saves observing several steps."""
        if self._skips_steps and self._next_frame_seq > max(FIRST_MILESTONE, self.replay.learner_seq + 1):
            self.replay.skip_to(self._next_frame_seq)

    def plan_next_step(self) -> None:
        """Compute the next commitment while the leader does, so that `add_step` has no planning left to do."""
        if self._replan and not self.replay.session.simulator.is_finished:
            _ = self.replay.session.commitment

    def get_policy(self) -> dict[int, Strategy]:
        """Return strategies by state index: this episode's plan if it is known, or else the last commitments."""
        if self.last_step is None or (plan := self._get_plan()) is None:
            return {state: step.strategy for state, step in self._last_steps.items()}
        policy = dict(enumerate(plan.strategies.tolist()))
        return policy | {self.game.state_index[self.last_step.state]: self.last_step.strategy}

    def serialize_run(self) -> dict[str, Any]:
        """Return the JSON data for the steps so far."""
        metrics = self.replay.metrics
        header = self.replay.journal.header
        summary = metrics.build_summary(self.replay.settings, None)
        self._flush_steps()
        frames = list(self._frames)
        if frames[-1]["seq"] < metrics.step_count == self.replay.learner_seq:
            frames.append(self._create_frame())
        policy = self.get_policy()
        states = list(dict.fromkeys([*reversed(self._last_steps), *policy]))[:MAX_POLICY_ROW_COUNT]
        description: dict[str, Any] = _round_floats(
            {
                "summary": summary,
                "run_id": header.run,
                "parent": header.parent and msgspec.to_builtins(header.parent),
                "regret_definition": sanitize_text(describe_regret(summary)),
                **describe_features(self.replay),
                "has_own_belief": self.replay.reports_belief,
                **self._step_metrics.summarize_run(),
                "policy": [self._serialize_policy_row(state, policy[state]) for state in sorted(states)],
                "is_policy_planned": self._get_plan() is not None,
                "state_count": len(self.game.states),
            }
        )
        sites = self._coverage_serializer and self._coverage_serializer.serialize_shared_data()
        return description | {"frames": frames, "sites": sites}

    def _flush_steps(self) -> None:
        self._step_metrics.add_steps(self._step_batch)
        self._step_batch.clear()

    def _get_plan(self) -> Policy | None:
        """Return the learner's policy, if it is the one from which the last step was played."""
        replay = self.replay
        parent = replay.journal.header.parent
        is_own_step = replay.learner_seq > (parent.steps if parent else 0)  # A fork's parent planned its first steps.
        is_reproduced = self._replan and self._is_plan_reproduced and is_own_step
        is_current = is_reproduced and replay.learner_seq == replay.metrics.step_count
        learner = replay.learner
        return learner.current_policy.policy if is_current and isinstance(learner, OptimisticLearner) else None

    def _select_next_frame(self, seq: int) -> int:
        """Return the step of the frame after `seq`. Later frames are at the steps whose checkpoints are retained."""
        if seq < self._dense_step_count:
            return seq + 1
        next_seq = seq + ceil(self._frame_spacing * seq)
        return next_seq if next_seq < FIRST_MILESTONE else get_next_milestone(next_seq - 1)

    def _create_frame(self) -> dict[str, Any]:
        step = self.last_step
        metrics = self.replay.metrics
        frame = {"seq": 0, **serialize_belief(self.replay.learner, self.game)}
        if "theta" in frame:
            frame["true_theta"] = compute_true_direction(self.replay, step.episode if step else 1)
        if step is not None:
            self._flush_steps()
            means = metrics.totals.build_summary()
            frame |= {name: means[name] for name in ("average_reward", "average_regret", "informed_regret")}
            frame |= serialize_step(self.game, step) | self._step_metrics.max_durations
            if self._coverage_serializer is not None:
                frame |= self._coverage_serializer.serialize_coverage(_get_baseline_policy(metrics), step)
                frame["is_follower_known"] = metrics.informed_baseline is not None
        rounded_frame: dict[str, Any] = _round_floats(frame)
        return rounded_frame

    def _serialize_policy_row(self, state: int, strategy: Strategy) -> dict[str, Any]:
        """Return the row of `state`. It has the last response there only if that was to `strategy`."""
        game = self.game
        optimum = _get_baseline_policy(self.replay.metrics)
        step = self._last_steps.get(state)
        is_played = step is not None and tuple(strategy) == step.strategy
        return {
            "state": truncate_name(game.states[state]),
            "optimal_strategy": None if optimum is None else serialize_strategy(game, optimum.strategies[state]),
            **(serialize_step(game, step) if step and is_played else {"strategy": serialize_strategy(game, strategy)}),
        }


def build_report_data(path: Path, verified_steps: Sequence[StepRecord] = ()) -> dict[str, Any]:
    """Replay the journal at `path`, or `verified_steps` after its header, and return the data of run_report.js."""
    timeline = RunTimeline(path, verified_count=len(verified_steps))
    for step in verified_steps or timeline.replay.journal.iter_steps():
        if step.seq % 16 == 1:
            progress_status.set_progress(f"replaying {path.name}, step", step.seq)
        timeline.add_step(step)
    return timeline.serialize_run()


def render_run_report(journals: Sequence[Path], verified_steps: Sequence[StepRecord] = ()) -> str:
    """Return the HTML report that compares the runs in `journals`. A single one may have `verified_steps`."""
    runs = [
        build_report_data(path, verified_steps) | {"label": _find_unique_suffix(path, journals)} for path in journals
    ]
    return render_template("reports/run_report.html", runs=runs, is_live=False)


def _serialize_layout(base_map: BaseMap) -> dict[str, Any]:
    fields = {name: getattr(base_map.layout, name) for name in ("x", "y", "width", "height")}
    return fields | {"shapes": base_map.site_paths}


def _quantize_coverage(coverage: Floats) -> dict[str, Any]:
    """Encode `coverage` as 8-bit fractions of its maximum, which matches the resolution of a color channel."""
    peak = float(coverage.max())
    levels = np.rint(255 * coverage / (peak or 1.0)).astype(np.uint8)
    return {"max": peak, "levels": b64encode(levels.tobytes()).decode()}


def _compute_quantiles(histogram: Counter[str]) -> list[float]:
    """Return the median, the 99th percentile and the maximum, or an empty list for an empty run."""
    if not histogram:
        return []
    durations = list(map(float, histogram))
    quantiles = np.quantile(durations, [0.5, 0.99, 1], weights=list(histogram.values()), method="inverted_cdf")
    return list(map(float, quantiles))


def _is_replannable(header: HeaderRecord) -> bool:
    """Return whether the learner plans whole episodes, reproducibly and without a Gurobi license."""
    settings = header.settings
    plans_episodes = Spec.parse(settings.learner).name in ("optimistic", "anytime") and "types" not in header.game
    return plans_episodes and settings.solver != "gurobi" and settings.plan_budget is None


def _get_baseline_policy(metrics: RunMetrics) -> Policy | None:
    """Return the policy against which the headline regret is currently measured."""
    return metrics.hindsight_policy if metrics.informed_baseline is None else metrics.informed_baseline.policy


def _round_floats(value: Any) -> Any:
    """Recursively round floats to six significant digits, and replace non-finite ones with None."""
    if isinstance(value, dict):
        return {key: _round_floats(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_round_floats(item) for item in value]
    if isinstance(value, float):
        return float(f"{value:.6g}") if isfinite(value) else None
    return value


def _find_unique_suffix(path: Path, paths: Sequence[Path]) -> str:
    """Return the fewest trailing components of `path` that distinguish it from the other `paths`."""
    length = 1
    while any(other != path and other.parts[-length:] == path.parts[-length:] for other in paths):
        length += 1
    return sanitize_text(Path(*path.parts[-length:]).as_posix())
