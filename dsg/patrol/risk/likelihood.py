"""The Poisson likelihood of the incidents, and its derivatives. Shapes: T periods, m sites, n coefficients.

The attacker follows a logit model, and the recorded incident counts n_tb are Poisson with mean

    μ_tb · exp(a_b),    μ_tb = exposure_tb · exp(intercept_t + predictor_tb + local_b)

Each period has its own intercept, so only the distribution of its incidents over sites is informative. Each site's
random effect a_b ~ Normal(0, σ²) is integrated out independently:

    log likelihood = Σ_tb n_tb · log μ_tb + Σ_b log ∫ exp(n_b·a − μ_b·eᵃ) Normal(a; 0, σ²) da

where n_b and μ_b are sums over the periods. This is concave in the remaining parameters. Counts are first divided by
their overdispersion, which makes it a quasi-likelihood (Wedderburn, 1974).

The conditional density of a random effect is p(a) ∝ exp(n·a − μ·eᵃ − a² / 2σ²). Its mode is n·σ² − w, where w·eʷ =
μ·σ²·exp(n·σ²). At an offset δ from the mode, with s = w / σ²,

    p(δ) ∝ exp(−s·(e^δ − 1 − δ) − δ² / 2σ²)
"""

from math import exp, expm1, log, log1p, pi, sqrt
from typing import NamedTuple

import numpy as np
from scipy.special import wrightomega

from dsg.patrol.risk.predictor import DesignMatrix
from scenarios.arrays import Floats
from scenarios.jit import jit_kernel

QUADRATURE_NODE_COUNT = 25
LOG_DENSITY_CUTOFF = 10.0
"""The quadrature covers the interval in which the log density is within this value of its maximum."""


def integrate_site_effects(incidents: Floats, means: Floats, scale: float) -> Floats:
    """Integrate out the random effects by the trapezoidal rule, which converges fast for smooth unimodal densities.

    Args:
        incidents: The observed counts n, shape (m,).
        means: The expected counts μ without random effects, shape (m,).
        scale: The prior standard deviation σ.

    Returns:
        log ∫ exp(n·a − μ·eᵃ) Normal(a; 0, σ²) da, and the conditional mean and coefficient of variation of
        μ·eᵃ, as shape (3, m).
    """
    return _integrate_offsets(incidents, *_find_effect_mode(incidents, means, scale), scale)


def sample_site_effects(incidents: Floats, means: Floats, scale: float, rng: np.random.Generator) -> Floats:
    """Draw random effects by rejection sampling, with the broadcast shape of `incidents` and `means`.

    The narrower of the two factors of p(δ) is the proposal, and the other is the acceptance probability. The arguments
    are those of `integrate_site_effects`.
    """
    mode, modal_means = _find_effect_mode(incidents, means, scale)
    effects = mode.flatten()
    modal_means = modal_means.ravel()
    pending = np.arange(modal_means.size)
    while pending.size:
        pending_means = modal_means[pending]
        offsets = rng.normal(0.0, scale, len(pending_means))
        uses_gamma = pending_means * scale**2 > max(1.0, scale)
        offsets[uses_gamma] = np.log(rng.gamma(pending_means[uses_gamma]) / pending_means[uses_gamma] + 1e-300)
        penalty = np.where(uses_gamma, offsets**2 / (2 * scale**2), pending_means * (np.exp(offsets) - 1 - offsets))
        accepted = rng.exponential(size=len(pending_means)) > penalty
        effects[pending[accepted]] += offsets[accepted]
        pending = pending[~accepted]
    return effects.reshape(mode.shape)


class LikelihoodEvaluation(NamedTuple):
    """The log likelihood and the expected counts at `parameters`."""

    parameters: Floats  # (n + T + m,): the predictor's coefficients, the periods' intercepts, and the local effects
    log_likelihood: float
    site_means: Floats  # (m,): μ_b
    expected_incidents: Floats  # (T, m): including the random effects
    absorbed_information: Floats  # (m,): the fraction of a site's information that its random effect absorbs

    @property
    def site_multipliers(self) -> Floats:
        """The conditional mean of exp(a_b), shape (m,), which is 1 for an unsearched site."""
        return np.asarray((self.expected_incidents.sum(axis=0) + 1e-300) / self.site_means)


class PoissonLikelihood(NamedTuple):
    """The quasi-likelihood under one hypothesis about the attacker."""

    design_matrix: DesignMatrix
    log_exposure: Floats  # (T, m)
    incidents: Floats  # (T, m), only the periods that have incidents
    timing_log_likelihood: float

    def compute_log_means(self, parameters: Floats) -> Floats:
        """Return log μ, shape (T, m)."""
        period_count, m = self.incidents.shape
        log_means = self.design_matrix.compute_utilities(parameters)
        log_means += self.log_exposure
        log_means += parameters[-m - period_count : -m, None]
        log_means += parameters[-m:]
        return np.minimum(log_means, 300.0, out=log_means)

    def fit_intercepts(self, parameters: Floats, site_multipliers: Floats | float = 1.0) -> Floats:
        """Set the intercepts so that each period's expected count equals its observed count, given eᵃ, shape (m,)."""
        period_count, m = self.incidents.shape
        log_means = self.compute_log_means(parameters)
        max_log_means = log_means.max(axis=1)
        totals = (np.exp(log_means - max_log_means[:, None]) * site_multipliers).sum(axis=1)
        parameters = parameters.copy()
        parameters[-m - period_count : -m] += np.log(self.incidents.sum(axis=1) / totals) - max_log_means
        return parameters

    def evaluate_parameters(self, parameters: Floats, site_scale: float) -> LikelihoodEvaluation:
        """Evaluate the likelihood, with random effects of standard deviation `site_scale` integrated out."""
        log_means = self.compute_log_means(parameters)
        has_incidents = self.incidents > 0
        means = np.exp(log_means)
        totals = means.sum(axis=0) + 1e-300
        log_integrals, expected, variation = integrate_site_effects(self.incidents.sum(axis=0), totals, site_scale)
        log_likelihood = self.timing_log_likelihood + self.incidents[has_incidents] @ log_means[has_incidents]
        # Quadrature error must not let a random effect absorb more than all of its site's information.
        absorbed = np.minimum(variation**2, 1 / (expected + 1e-3)) * expected
        return LikelihoodEvaluation(
            parameters, float(log_likelihood + log_integrals.sum()), totals, means * (expected / totals), absorbed
        )

    def compute_gradient(self, evaluation: LikelihoodEvaluation) -> Floats:
        """Return Σ_tb (n_tb − e_tb) x_tb, where e_tb is the expected count and x_tb the gradient of log μ_tb."""
        residuals = self.incidents - evaluation.expected_incidents
        return np.concatenate(
            [self.design_matrix.sum_gradients(residuals), residuals.sum(axis=1), residuals.sum(axis=0)]
        )

    def estimate_dispersion(self, evaluation: LikelihoodEvaluation) -> float:
        """Return Σ (n − mean)² / Σ variance, which is about 1 for independent incidents under a correct model."""
        expected = evaluation.expected_incidents
        variances = expected * (1 - expected / expected.sum(axis=1, keepdims=True))
        return float(((self.incidents - expected) ** 2).sum() / max(variances.sum(), 1.0))


def _find_effect_mode(incidents: Floats, means: Floats, scale: float) -> tuple[Floats, Floats]:
    """Return the mode of each random effect, and s, the Poisson mean at that mode."""
    omega = wrightomega(np.log(means * scale**2 + 1e-300) + incidents * scale**2)
    return incidents * scale**2 - omega, omega / scale**2


@jit_kernel
def _integrate_offsets(incidents: Floats, modes: Floats, modal_means: Floats, scale: float) -> Floats:
    """Return the result of `integrate_site_effects`, given that of `_find_effect_mode`."""
    results = np.empty((3, len(modal_means)))
    for b, modal_mean in enumerate(modal_means):
        gaussian_width = sqrt(2 * LOG_DENSITY_CUTOFF / (modal_mean + 1 / scale**2))
        left_width = min(gaussian_width + LOG_DENSITY_CUTOFF / modal_mean, sqrt(2 * LOG_DENSITY_CUTOFF) * scale)
        right_width = min(gaussian_width, log1p(LOG_DENSITY_CUTOFF / modal_mean) + 1)
        step = (left_width + right_width) / (QUADRATURE_NODE_COUNT - 1)
        mass = first_moment = second_moment = 0.0
        for node in range(QUADRATURE_NODE_COUNT):
            offset = node * step - left_width
            growth = expm1(offset)  # exp(offset) would lose the precision that counts of billions need.
            density = exp(modal_mean * (offset - growth) - offset**2 * (0.5 / scale**2))
            mass += density
            first_moment += density * growth
            second_moment += density * growth**2
        log_peak = incidents[b] * modes[b] - modal_mean - modes[b] ** 2 / (2 * scale**2)
        results[0, b] = log_peak + log(mass * step / (sqrt(2 * pi) * scale))
        results[1, b] = modal_mean * (1 + first_moment / mass)
        results[2, b] = sqrt(second_moment * mass - first_moment**2) / (mass + first_moment)
    return results
