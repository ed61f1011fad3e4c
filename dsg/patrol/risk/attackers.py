"""Posterior samples of the attacker, as the objective of the coverage optimizer.

Shapes: k attackers, T periods, m sites. Under coverage c, an attacker selects site b with probability

    P_b ∝ exp((1 − c_b)·uncovered_b + c_b·covered_b + spillover·n_b)

where n_b is the mean coverage of b's neighbors. With d = c_b·detection_probability, the attack is intercepted before it
causes harm with probability

    q_b = d / (d + (1 − d) / attack_duration)
"""

from math import inf
from typing import NamedTuple, Self

import numpy as np
from scipy.sparse import csr_array
from scipy.special import softmax

from dsg.patrol.risk.exposure import Persistence
from dsg.patrol.risk.fitting import PosteriorDraws, RiskFit
from dsg.patrol.risk.predictor import Covariates, LinearPredictor
from leader.bayesian.followers import approximate_exp
from scenarios.arrays import Bools, Floats
from scenarios.jit import jit_fast_math_kernel
from scenarios.model.coverage import CoverageGame
from scenarios.model.game import GameState
from scenarios.solvers.coverage.allocation import compute_site_values
from scenarios.solvers.coverage.gradient_ascent import optimize_coverages
from scenarios.solvers.dynamic_programming import Policy

ATTACKER_SAMPLE_SIZE = 400
"""The size of each of two independent samples. Evaluating on the optimization sample would be biased upward."""

SUBSAMPLE_SIZE = 60  # attackers, for approximate plans

SENSITIVITY_VALUES = {"lasts": 30.0, "detection": 0.2}
"""The alternative value of each parameter that was assumed to be 1.

Searchers detected about a fifth of the snares in Ibbett et al. (2020). The duration of 30 days is a guess.
"""


class PersistentAttackers(NamedTuple):
    """Equally weighted logit attackers whose attacks persist until they are detected or cause harm."""

    uncovered: Floats  # (k, m)
    covered: Floats  # (k, m)
    spillover: Floats  # (k,)
    attack_duration: Floats  # (k,), in days
    detection_probability: Floats  # (k,)
    neighbor_mean_matrix: csr_array  # (m, m): averages over each site's neighbors
    is_open: Bools | bool = True  # (m,): the objective ignores the coverage of other sites

    @classmethod
    def from_draws(cls, predictor: LinearPredictor, draws: PosteriorDraws, month: np.datetime64) -> Self:
        """Evaluate `draws` at the middle of `month`, for attackers who have adapted to the coverage."""
        day = month.astype("M8[D]").astype(float) + 15
        coverages = np.eye(3)[1:, :, None]  # Three periods: no coverage, only the site's own, and only its neighbors'.
        design_matrix = predictor.build_design_matrix(Covariates(np.full((3, 1), day), *coverages))
        uncovered, covered, neighbors_covered = design_matrix.compute_utilities(draws.coefficients).swapaxes(0, 1)
        durations, detection_probabilities = draws.persistence.T.copy()
        return cls(
            uncovered=uncovered + draws.site_effects,
            covered=covered + draws.site_effects,
            spillover=neighbors_covered[:, 0] - uncovered[:, 0],
            attack_duration=durations,
            detection_probability=detection_probabilities,
            neighbor_mean_matrix=predictor.neighbor_mean_matrix,
        )

    @property
    def weights(self) -> Floats:
        return np.full(len(self.attack_duration), 1 / len(self.attack_duration))

    def scale_utilities(self, factor: float) -> Self:
        """Return attackers whose utilities are multiplied by `factor`."""
        return self._replace(
            uncovered=factor * self.uncovered, covered=factor * self.covered, spillover=factor * self.spillover
        )

    def select_subsample(self, count: int) -> Self:
        """Return at most `count` attackers, at evenly spaced indices."""
        indices = np.linspace(0, len(self.spillover) - 1, min(count, len(self.spillover))).astype(int)
        return self._replace(**{name: getattr(self, name)[indices] for name in self._fields[:-2]})

    def restrict_patrols(self, is_open: Bools) -> Self:
        """Return attackers for whom coverage has an effect only at the open sites. Any site can still be attacked."""
        return self._replace(covered=np.where(is_open, self.covered, self.uncovered), is_open=is_open)

    def replace_parameter(self, name: str, value: float) -> Self:
        """Return attackers whose parameter `name` ("lasts" or "detection") equals `value`."""
        values = np.full(len(self.attack_duration), value)
        return self._replace(attack_duration=values) if name == "lasts" else self._replace(detection_probability=values)

    def compute_attack_probabilities(self, coverage: Floats) -> Floats:
        """Return P, shape (k, m), under one period's `coverage`, shape (m,)."""
        utilities = self.uncovered + coverage * (self.covered - self.uncovered)
        utilities += np.outer(self.spillover, self.neighbor_mean_matrix @ coverage)
        probabilities: Floats = softmax(utilities, axis=1)
        return probabilities

    def compute_interception_probabilities(self, coverage: Floats) -> Floats:
        """Return q, shape (k, m), under one period's `coverage`, shape (m,)."""
        daily_probabilities = np.outer(self.detection_probability, coverage)
        return daily_probabilities / (daily_probabilities + (1 - daily_probabilities) / self.attack_duration[:, None])

    def evaluate_objective(self, rewards: Floats, coverages: Floats) -> tuple[Floats, Floats, Floats]:
        """Evaluate the leader's expected reward, averaged over the attackers.

        Args:
            rewards: The leader's uncovered and covered rewards, shape (T, 2, m).
            coverages: The coverage in each period, shape (T, m).

        Returns:
            The values, shape (T,), and their gradients and approximate curvatures, each of shape (T, m).
        """
        coverages = np.ascontiguousarray(coverages * self.is_open, float)
        neighbor_coverages = np.ascontiguousarray((self.neighbor_mean_matrix @ coverages.T).T)
        uncovered, covered = np.array(rewards.swapaxes(0, 1), float, order="C")
        values, gradients, neighbor_gradients, curvatures = _evaluate_objective(
            *self[:-2], uncovered, covered - uncovered, coverages, neighbor_coverages
        )
        gradients += neighbor_gradients @ self.neighbor_mean_matrix
        return values, gradients * self.is_open, curvatures * self.is_open


class SensitivityResult(NamedTuple):
    """The effect of an alternative `value` of an assumed parameter. The field names are JSON keys."""

    value: float
    moved: float  # the fraction of patrol days that would be reallocated
    worth: float  # the expected value of the unchanged plan


class AttackerSample:
    """Two independent posterior samples for one month: one to optimize a policy, and one to evaluate it."""

    def __init__(self, game: CoverageGame, fit: RiskFit, month: np.datetime64, rng: np.random.Generator) -> None:
        self.game = game
        self.is_reliable = fit.is_adequate
        # The maximin policy assumes instantaneous attacks and perfect detection.
        should_hedge = not fit.is_adequate and fit.best_hypothesis.persistence == Persistence()
        self.maximin_weight = fit.model.prior.hyperparameters.maximin_weight if should_hedge else 0.0
        self.optimization_samples = PersistentAttackers.from_draws(
            fit.predictor, fit.sample_posterior(ATTACKER_SAMPLE_SIZE, rng), month
        )
        self.draws = fit.sample_posterior(ATTACKER_SAMPLE_SIZE, rng)
        self.evaluation_samples = PersistentAttackers.from_draws(fit.predictor, self.draws, month)
        self.weights = self.evaluation_samples.weights

    def optimize_policy(self, start: GameState) -> Policy:
        """Return the policy from `start` that maximizes the mean value over the optimization sample."""
        return Policy.from_strategies(self.game, optimize_coverages(self.game, self.optimization_samples, start))

    def evaluate_policy(self, policy: Policy, start: GameState) -> tuple[Policy, Floats]:
        """Return `policy` with its mean values and modal responses, and each attacker's value from `start`, (k,)."""
        attackers = self.evaluation_samples
        coverages = policy.strategies
        policy = Policy.from_strategies(self.game, coverages)
        values = np.zeros(ATTACKER_SAMPLE_SIZE)
        for period, coverage in reversed(list(enumerate(coverages))[start.state :]):
            if period == self.game.horizon - 1 or (coverage != coverages[period + 1]).any():
                probabilities = attackers.compute_attack_probabilities(coverage)
                interceptions = probabilities * attackers.compute_interception_probabilities(coverage)
            uncovered, covered = self.game.rewards[period]
            values += (probabilities - interceptions) @ uncovered + interceptions @ covered
            policy.values[period] = values.mean()
            policy.responses[period] = probabilities.mean(axis=0).argmax()
        return policy, values

    def compute_worst_case_value(self, policy: Policy, start: GameState) -> float:
        """Return the value from `start` if every attack selects the site with the lowest expected reward."""
        subsample = self.evaluation_samples.select_subsample(SUBSAMPLE_SIZE)
        rewards = self.game.rewards[start.state :]
        interception_probabilities = np.array(
            [
                subsample.compute_interception_probabilities(coverage).mean(axis=0)
                for coverage in policy.strategies[start.state :]
            ]
        )
        return float(compute_site_values(rewards, interception_probabilities).min(axis=1).sum())


@jit_fast_math_kernel
def _evaluate_objective(
    uncovered: Floats,
    covered: Floats,
    spillover: Floats,
    durations: Floats,
    detection_probabilities: Floats,
    rewards: Floats,
    gains: Floats,
    coverages: Floats,
    neighbor_coverages: Floats,
) -> tuple[Floats, Floats, Floats, Floats]:
    """Return the mean values, own and neighbor gradients, and curvatures. `rewards` are the uncovered ones.

    For one attacker, let R_b be the leader's expected reward at site b, g_b the gain from an interception, D_b =
    uncovered_b − covered_b the deterrence, and V = Σ P_b·R_b. Then

        gradient_b = P_b·(g_b·q′_b + D_b·(V − R_b))
        neighbor_gradient_b = −P_b·spillover·(V − R_b)
        curvature_b ≈ P_b·(|D_b|·(|g_b·q′_b| + |D_b·(V − R_b)|) + |g_b·q″_b|)
    """
    period_count, m = coverages.shape
    weight = 1 / len(durations)
    values = np.zeros(period_count)
    gradients = np.zeros((period_count, m))
    neighbor_gradients = np.zeros((period_count, m))
    curvatures = np.zeros((period_count, m))
    odds = np.zeros(m)
    inverse_rates = np.zeros(m)
    site_values = np.zeros(m)
    for k, detection in enumerate(detection_probabilities):
        expiry_rate = 1 / durations[k]
        hazard = detection * (1 - expiry_rate)
        for t, coverage in enumerate(coverages):
            max_utility = -inf
            normalizer = value = 0.0
            for b in range(m):
                odds[b] = (
                    uncovered[k, b]
                    + (covered[k, b] - uncovered[k, b]) * coverage[b]
                    + spillover[k] * neighbor_coverages[t, b]
                )
                inverse_rates[b] = 1 / (expiry_rate + hazard * coverage[b])
                site_values[b] = rewards[t, b] + gains[t, b] * detection * coverage[b] * inverse_rates[b]
            for utility in odds:  # This reduction would keep the loop above from being vectorized.
                max_utility = max(max_utility, utility)
            for b in range(m):
                odds[b] = approximate_exp(odds[b] - max_utility)
                normalizer += odds[b]
                value += odds[b] * site_values[b]
            value /= normalizer
            values[t] += weight * value
            for b in range(m):
                deterrence = uncovered[k, b] - covered[k, b]
                value_gap = value - site_values[b]
                probability = weight / normalizer * odds[b]
                interception_gradient = gains[t, b] * detection * expiry_rate * inverse_rates[b] ** 2  # g_b·q′_b
                gradients[t, b] += probability * (interception_gradient + deterrence * value_gap)
                neighbor_gradients[t, b] -= probability * spillover[k] * value_gap
                curvatures[t, b] += probability * (
                    abs(interception_gradient) * (abs(deterrence) + 2 * hazard * inverse_rates[b])
                    + deterrence**2 * abs(value_gap)
                )
    return values, gradients, neighbor_gradients, curvatures
