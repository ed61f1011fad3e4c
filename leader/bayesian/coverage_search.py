"""Commitment search in coverage games: candidates for each follower model, scored against the whole posterior.

Shapes: m sites, C coverages, N followers.
"""

from collections.abc import Callable, Iterator
from math import inf

import numpy as np

from leader.bayesian.followers import FollowerSamples, collect_tail_samples, concatenate_weights, resample_systematic
from leader.bayesian.robust_coverage import (
    SlackAttackers,
    allocate_maximin_budget,
    solve_inducing_coverage,
    solve_maximin_coverage,
)
from leader.bayesian.search import CandidateEvaluation, CommitmentChoice, ExplorationConfig, evaluate_candidates
from scenarios.arrays import Floats
from scenarios.errors import progress_status
from scenarios.model.coverage import CoverageGame
from scenarios.model.game import GameState
from scenarios.model.simulator import Step
from scenarios.solvers.coverage.allocation import AllocationProblem, compute_site_values
from scenarios.solvers.coverage.gradient_ascent import LogitAttackers, find_local_optimum, run_gradient_ascent
from scenarios.solvers.dynamic_programming import Policy

SUBSET_GROWTH_FACTOR = 4
MAX_CHUNK_ELEMENT_COUNT = 2**18
"""Bounds sites × candidates × θ columns, so that a chunk fits the CPU cache."""

EXTRAPOLATION_FACTORS = (-0.5, 0.5)
"""Extra candidates lie at these multiples of the step between the two most robust candidates, from the last."""
TAIL_WEIGHT = 0.1
"""The weight of tail samples in a plan, where an unexpected response is a loss with no information value."""
ASCENT_SAMPLE_COUNT = 24
ASCENT_ITERATIONS = 6
"""Online gradient ascent is warm-started from the period's last iterate, so few iterations suffice."""
PLAN_ASCENT_SAMPLE_COUNT = 128
REWARD_JITTER = 2e-4
"""Rewards are perturbed by this fraction of their range, since an adversary's choice among ties is uninformative."""


class CoverageEnsemble:
    """Sampled followers, as slack attackers for maximin coverage or as logit attackers for gradient ascent."""

    def __init__(self, groups: list[FollowerSamples]) -> None:
        self.groups = groups

    @property
    def logit_probability(self) -> float:
        """The total weight of the models that have a logit form."""
        return sum(float(group.weights.sum()) for group in self.groups if group.has_logit_form)

    def evaluate_candidates(self, coverages: Floats, rewards: Floats) -> CandidateEvaluation:
        """Evaluate `coverages`, shape (C, m), under one period's `rewards`, shape (2, m)."""
        column_count = sum(group.thetas.shape[1] for group in self.groups)
        size = max(MAX_CHUNK_ELEMENT_COUNT // (coverages.shape[1] * column_count + 1), 1)
        chunks = np.split(coverages, range(size, len(coverages), size))
        values, *statistics = zip(
            *(evaluate_candidates(self.groups, chunk, compute_site_values(rewards, chunk).T) for chunk in chunks),
            strict=True,
        )
        return CandidateEvaluation(np.vstack(values), *map(np.hstack, statistics))

    def iter_slack_subsets(self) -> Iterator[list[SlackAttackers]]:
        """Yield, for each model with a slack form, attacker subsets that grow from one sample to half of them."""
        for group in self.groups:
            if group.has_slack_form:
                attackers = group.to_slack_attackers()
                size = group.thetas.shape[1] // len(group.weights) or 1
                subsets = []
                while 2 * size <= len(attackers.slacks):
                    subsets.append(attackers.select_attackers(slice(size, 2 * size)))
                    size *= SUBSET_GROWTH_FACTOR
                yield [*subsets, attackers]

    def get_most_probable_slack_attackers(self) -> SlackAttackers:
        """Return the largest attacker subset of the most probable model without a logit form."""
        most_probable = max(self.groups, key=lambda group: 0.0 if group.has_logit_form else group.weights.sum())
        return most_probable.to_slack_attackers()

    def sample_logit_attackers(self, count: int, rng: np.random.Generator) -> LogitAttackers:
        """Resample at most `count` distinct attackers from the models that have a logit form."""
        attackers = LogitAttackers.from_parts(
            [group.to_logit_attackers(rng) for group in self.groups if group.has_logit_form]
        )
        indices, counts = np.unique(resample_systematic(attackers.weights, count, rng), return_counts=True)
        return attackers.select_attackers(indices, counts / count)


class CoverageSearch:
    """The `CommitmentSearch` of coverage games."""

    def __init__(self, game: CoverageGame, config: ExplorationConfig) -> None:
        self._game = game
        self._config = config
        self._ascent_coverages: Floats = np.zeros((game.horizon, len(game.sites)))  # each period's last iterate
        self._last_coverages: Floats = np.zeros_like(self._ascent_coverages)
        self._period_budgets: Floats = np.zeros(game.horizon)  # the budget reserved for each period
        self._step_count = 0
        self._next_allocation_step = 0

    def compute_response_values(self, state: int, strategies: Floats) -> Floats:
        """Return the immediate rewards, shape (m, C), since responses do not affect later periods."""
        return compute_site_values(self._game.rewards[state], strategies).T

    def update_continuation_values(
        self, draw_followers: Callable[[], list[FollowerSamples]], step: Step, rng: np.random.Generator
    ) -> None:
        """Do nothing, since continuation values do not depend on the response."""

    def choose_commitment(
        self, groups: list[FollowerSamples], game_state: GameState, payback_steps: float, rng: np.random.Generator
    ) -> CommitmentChoice:
        """Return the coverage with the highest value plus exploration bonus, and its modal response."""
        followers = CoverageEnsemble(groups)
        state = game_state.state
        self._step_count += 1
        # Allocating the budget costs about one step per period, so it is repeated at growing intervals.
        if (
            self._step_count > min(self._next_allocation_step, self._next_allocation_step // 2 + self._game.horizon)
            or state == 0
        ):
            self._allocate_budget(followers, game_state, ASCENT_SAMPLE_COUNT, rng)
            self._next_allocation_step = 2 * self._step_count
        period = self._build_period_problem(game_state)
        if followers.logit_probability:
            attackers = followers.sample_logit_attackers(ASCENT_SAMPLE_COUNT, rng)
            optimum = run_gradient_ascent(period, attackers, self._ascent_coverages[[state]], ASCENT_ITERATIONS)
            self._ascent_coverages[state] = optimum.coverages[0]
        jittered_rewards = period.rewards + REWARD_JITTER * np.ptp(period.rewards) * rng.random(len(period.costs))
        return self._select_coverage(followers, state, period._replace(rewards=jittered_rewards), payback_steps)

    def optimize_policy(self, groups: list[FollowerSamples], start: GameState, rng: np.random.Generator) -> Policy:
        """Maximize the posterior mean value from `start`, without an exploration bonus."""
        game = self._game
        policy = Policy.from_game(self._game)
        tail_groups = collect_tail_samples(groups, TAIL_WEIGHT)
        followers = CoverageEnsemble(groups + tail_groups)
        if followers.logit_probability:
            attackers = followers.sample_logit_attackers(PLAN_ASCENT_SAMPLE_COUNT, rng)
            problem = AllocationProblem.from_game(game, start)
            self._ascent_coverages[start.state :] = find_local_optimum(problem, attackers).coverages
        self._allocate_budget(CoverageEnsemble(tail_groups or groups), start, PLAN_ASCENT_SAMPLE_COUNT, rng)
        for game_state in game.iter_planning_states(start, policy.strategies):
            state = game_state.state
            progress_status.set_progress("planning periods", state, game.horizon)
            policy.strategies[state], policy.responses[state], _ = self._select_coverage(
                followers, state, self._build_period_problem(game_state), 0.0
            )
        period_values = self._evaluate_periods(groups, policy, start.state) @ concatenate_weights(groups)
        policy.values[start.state :] = period_values[::-1].cumsum()[::-1]
        policy.update_action_values(game, range(start.state, game.horizon))
        return policy

    def evaluate_policy(self, groups: list[FollowerSamples], policy: Policy, start: int) -> Floats:
        total: Floats = self._evaluate_periods(groups, policy, start).sum(axis=0)
        return total

    def _evaluate_periods(self, groups: list[FollowerSamples], policy: Policy, start: int) -> Floats:
        """Return the reward of `policy` per period and follower, shape (horizon − start, N)."""
        followers = CoverageEnsemble(groups)
        periods = range(start, self._game.horizon)
        return np.vstack(
            [followers.evaluate_candidates(policy.strategies[[t]], self._game.rewards[t]).values for t in periods]
        )

    def _allocate_budget(
        self, followers: CoverageEnsemble, game_state: GameState, sample_count: int, rng: np.random.Generator
    ) -> None:
        problem = AllocationProblem.from_game(self._game, game_state)
        start = game_state.state
        if problem.budget == inf or len(problem.rewards) == 1:
            return
        if followers.logit_probability > 0.5:
            optimum = run_gradient_ascent(
                problem, followers.sample_logit_attackers(sample_count, rng), self._ascent_coverages[start:]
            )
            self._ascent_coverages[start:] = optimum.coverages
            self._period_budgets[start:] = optimum.coverages @ problem.costs
        else:
            self._period_budgets[start:] = allocate_maximin_budget(
                problem, followers.get_most_probable_slack_attackers()
            )

    def _build_period_problem(self, game_state: GameState) -> AllocationProblem:
        """Return the current period's problem, with all the budget that is not reserved for later periods."""
        problem = AllocationProblem.from_game(self._game, game_state)
        budget = max(problem.budget - float(self._period_budgets[game_state.state + 1 :].sum()), 0.0)
        return problem._replace(rewards=problem.rewards[:1], budget=budget)

    def _select_coverage(
        self, followers: CoverageEnsemble, state: int, period: AllocationProblem, payback_steps: float
    ) -> CommitmentChoice:
        """Select the candidate that maximizes mean value + information_weight·EVPI·payback_steps·information.

        EVPI is the expected value of perfect information about the follower when choosing among the candidates.
        """
        candidates = [
            self._last_coverages[state],
            *([self._ascent_coverages[state]] if followers.logit_probability else []),
        ]
        for subsets in followers.iter_slack_subsets():
            can_attract = subsets[0].coverage_losses.min() < 0
            solvers = [solve_maximin_coverage, solve_inducing_coverage] if can_attract else [solve_maximin_coverage]
            for solve in solvers:
                solutions = [solve(period, attackers) for attackers in subsets]
                candidates += solutions
                if len(solutions) > 1:
                    candidates += [
                        solutions[-1] + factor * (solutions[-1] - solutions[-2]) for factor in EXTRAPOLATION_FACTORS
                    ]
        game_state = GameState(state, period.budget)
        coverages = np.array([self._game.make_feasible(game_state, candidate) for candidate in candidates])
        evaluation = followers.evaluate_candidates(coverages, period.rewards[0])
        evpi = evaluation.values.max(axis=0) @ concatenate_weights(followers.groups) - evaluation.mean_values.max()
        exploration_bonus = self._config.information_weight * evpi * payback_steps * evaluation.mutual_information
        best_index = int(np.argmax(evaluation.mean_values + exploration_bonus))
        self._last_coverages[state] = coverages[best_index]
        response = int(evaluation.response_probabilities[:, best_index].argmax())
        return CommitmentChoice(coverages[best_index], response, evaluation.mean_values.max())
