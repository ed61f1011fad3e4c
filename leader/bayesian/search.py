"""The interface of commitment search, and the expected value and information gain of candidate commitments.

Information gain is the mutual information between response and follower (Lindley, 1956). Shapes: m responses, n leader
actions, C commitments, N followers over all groups.
"""

from collections.abc import Callable
from dataclasses import dataclass
from math import log
from typing import NamedTuple, Protocol

import numpy as np

from leader.bayesian.followers import FollowerSamples
from scenarios.arrays import Floats
from scenarios.jit import jit_kernel
from scenarios.model.game import GameState
from scenarios.model.simulator import Step
from scenarios.solvers.dynamic_programming import Policy


@dataclass(frozen=True)
class ExplorationConfig:
    """Fitted constants of the exploration bonus, which `dsg benchmark refit-posterior` refits.

    After t steps, information would be acquired passively within `payback`·(t + 3)^`payback_growth` steps.
    """

    payback: float = 0.45
    payback_growth: float = 0.85
    late_payback: float = 0.3
    """Passive learning is slow late in a long run, so up to this fraction of the elapsed steps is added."""
    long_run_steps: float = 1000.0
    """The late term is 0 unless more than this many steps remain."""
    late_ramp_steps: float = 3000.0
    """The late term grows linearly to its maximum over this many additional remaining steps."""
    max_value_per_std: float = 1.5
    """In a tabular game, the value of a nat is at most this multiple of the utility gap's standard deviation."""
    information_weight: float = 1.0
    """In a coverage game, the value of a nat as a fraction of the expected value of perfect information."""

    def compute_payback_steps(self, elapsed_steps: int, remaining_steps: float) -> float:
        """Return the number of steps for which information is useful: until passive learning or the end of the run."""
        learning_horizon = self.payback * (elapsed_steps + 3) ** self.payback_growth
        run_horizon = remaining_steps / 2
        ramp_steps = min(max(remaining_steps - self.long_run_steps, 0), self.late_ramp_steps)
        learning_horizon += elapsed_steps * ramp_steps / (self.late_ramp_steps / self.late_payback)
        return float(1 / (1 / learning_horizon + 1 / run_horizon)) if run_horizon > 0 else 0.0


class CandidateEvaluation(NamedTuple):
    """The values and information gains of C candidate commitments."""

    values: Floats  # (C, N): the leader's value against each follower
    mean_values: Floats  # (C,)
    response_probabilities: Floats  # (m, C): the posterior predictive distribution
    mutual_information: Floats  # (C,): between response and follower, in nats
    within_model_information: Floats  # (groups, C): the component that discriminates within each group


def evaluate_candidates(
    groups: list[FollowerSamples], strategies: Floats, leader_values: Floats
) -> CandidateEvaluation:
    """Compute expected values, and the information H(response) − E H(response | follower).

    Args:
        groups: The sampled followers.
        strategies: The candidate commitments, shape (C, n).
        leader_values: The leader's value of each response to each candidate, shape (m, C).

    Returns:
        The statistics of each candidate.
    """
    leader_values = np.ascontiguousarray(leader_values)
    values, masses, entropies = zip(
        *(group.compute_statistics(strategies, leader_values) for group in groups), strict=True
    )
    return CandidateEvaluation(
        np.concatenate(values, axis=1), *_combine_groups(np.array(masses), np.array(entropies), leader_values)
    )


class CommitmentChoice(NamedTuple):
    strategy: Floats
    response: int  # the modal response
    greedy_value: float  # the highest mean value of any candidate


class CommitmentSearch(Protocol):
    """The search for commitments under a posterior, with one implementation per game type."""

    def compute_response_values(self, state: int, strategies: Floats) -> Floats:
        """Return the leader's immediate plus continuation value of each response to `strategies`, shape (m, C)."""

    def update_continuation_values(
        self, draw_followers: Callable[[], list[FollowerSamples]], step: Step, rng: np.random.Generator
    ) -> None:
        """Process `step`, also during replay. No other method may change the results of `compute_response_values`."""

    def choose_commitment(
        self, groups: list[FollowerSamples], game_state: GameState, payback_steps: float, rng: np.random.Generator
    ) -> CommitmentChoice:
        """Search for a commitment, valuing information over `payback_steps` steps."""

    def optimize_policy(self, groups: list[FollowerSamples], start: GameState, rng: np.random.Generator) -> Policy:
        """Return the policy that maximizes the mean value over `groups`, without an exploration bonus."""

    def evaluate_policy(self, groups: list[FollowerSamples], policy: Policy, start: int) -> Floats:
        """Return the value of `policy` from state `start` against each follower, shape (N,)."""


@jit_kernel
def _combine_groups(masses: Floats, entropies: Floats, leader_values: Floats) -> tuple[Floats, Floats, Floats, Floats]:
    """Return the last four fields of `CandidateEvaluation`, from the stacked `ResponseStatistics` of the groups."""
    group_count, m, count = masses.shape
    mean_values = np.zeros(count)
    probabilities = np.zeros((m, count))
    information = np.zeros(count)
    within_model_information = np.zeros((group_count, count))
    for c in range(count):
        for group in range(group_count):
            total = 0.0
            weighted_logs = 0.0
            for b in range(m):
                mass = masses[group, b, c]
                total += mass
                weighted_logs += mass * log(mass + 1e-300)
                probabilities[b, c] += mass
            information[c] -= entropies[group, c]
            within_model_information[group, c] = total * log(total) - weighted_logs - entropies[group, c]
        for b in range(m):
            mean_values[c] += probabilities[b, c] * leader_values[b, c]
            information[c] -= probabilities[b, c] * log(probabilities[b, c] + 1e-300)
    return mean_values, probabilities, information, within_model_information
