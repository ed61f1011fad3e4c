"""The prior over the risk model's coefficients, and Laplace's approximation to their posterior.

Shapes: m sites, T periods, n coefficients, and d = n + T dense parameters, independent of m. Let x̄_b be the mean
derivative of site b's log rate, e_b its expected incident count, and w_b the part of e_b that its random effect does
not absorb. Then

    precision = ⎡ Σ e x xᵀ − Σ_b (e_b − w_b) x̄_b x̄_bᵀ + prior    X̄ᵀW   ⎤
                ⎣ W X̄                                            W + Q ⎦

The local effects' block is sparse and is eliminated first (a Schur complement), so the cost is nearly linear in m.
"""

from dataclasses import asdict, dataclass, replace
from functools import cached_property
from math import inf, sqrt
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import cholesky, solve_triangular
from scipy.linalg.blas import dtrsv
from scipy.linalg.lapack import dtrtri
from scipy.sparse import csc_array
from scipy.sparse.linalg import splu

from dsg.patrol.risk.likelihood import LikelihoodEvaluation, PoissonLikelihood
from dsg.patrol.risk.predictor import LinearPredictor, RiskHyperparameters
from scenarios.arrays import Floats, Ints
from scenarios.jit import jit_vectorized_kernel

ATTRACTION_PRIOR_SCALE = 1e-3
"""The scale that fixes the `attraction` term at 0. Only the deterrence test relaxes it."""

SCALE_NAMES = ("features", "neighbours", "field", "seasons", "trend", "wander", "local", "sites")

MAX_STEP_SIZE = 10.0
MAX_BACKTRACK_COUNT = 12
MAX_NEWTON_STEPS = 30
NEWTON_TOLERANCE = 0.05  # in log likelihood
FIXED_HESSIAN_TOLERANCE = 0.3  # in log likelihood, with the Hessian of another mode
TRACE_PROBE_COUNT = 32
"""The number of random probes that estimate the trace of an (m, m) matrix."""


@dataclass(frozen=True, eq=False)
class CoefficientPrior:
    """Independent normal priors at each term's scale, or Rayleigh priors on magnitudes where signs are known.

    The local effects follow a conditional autoregression (Besag, 1974). The periods' intercepts have flat priors.
    """

    predictor: LinearPredictor
    hyperparameters: RiskHyperparameters
    scales: dict[str, float]  # by the names in `SCALE_NAMES`

    @cached_property
    def precisions(self) -> Floats:
        """Each coefficient's prior precision 1 / scale², shape (n,)."""
        return np.array(
            [self.scales.get(name, ATTRACTION_PRIOR_SCALE) ** -2.0 for name in self.predictor.term_names.tolist()]
        )

    @cached_property
    def local_precision(self) -> csc_array:
        return self.predictor.car_precision * self.scales["local"] ** -2

    @cached_property
    def signed_indices(self) -> Ints:
        """The indices of the coefficients with a sign constraint."""
        return np.flatnonzero(self.predictor.signs)

    def create_initial_parameters(self, likelihood: PoissonLikelihood) -> Floats:
        """Return the prior modes of the sign-constrained coefficients, zeros for the others, and fitted intercepts."""
        parameters = np.zeros(len(self.precisions) + sum(likelihood.incidents.shape))
        parameters[self.signed_indices] = self.scales["features"] * self.predictor.signs[self.signed_indices]
        return likelihood.fit_intercepts(parameters)

    def evaluate_parameters(self, parameters: Floats) -> tuple[float, Floats]:
        """Return the log density Σ −w² / 2s² + Σ_signed log |w| − ½ uᵀQu, up to a constant, and its gradient."""
        n = len(self.precisions)
        m = self.local_precision.shape[0]
        signed = self.signed_indices
        gradient = np.zeros(len(parameters))
        magnitudes = parameters[signed] * self.predictor.signs[signed]
        if (magnitudes <= 0).any():
            return -inf, gradient
        gradient[:n] -= self.precisions * parameters[:n]
        gradient[-m:] -= self.local_precision @ parameters[-m:]
        log_density = np.log(magnitudes).sum() + gradient @ parameters / 2
        gradient[signed] += 1 / parameters[signed]
        return log_density, gradient

    def update_scales(self, statistics: dict[str, tuple[float, float]]) -> Self:
        """Apply MacKay's (1992) update to the scales, given the result of `compute_scale_statistics`.

        Each default scale counts as `prior_sample_size` pseudo-observations, so uninformative logs leave it unchanged.
        The default for site effects grows with the features' scale, since both reflect the attacker's rationality.
        """
        prior_count = self.hyperparameters.prior_sample_size
        default_scales = asdict(self.hyperparameters)
        default_scales["sites"] *= max(self.scales["features"] / self.hyperparameters.features, 1.0)
        scales = {
            name: sqrt(
                (sum_of_squares + prior_count * default_scales[name] ** 2) / (max(effective_count, 0.0) + prior_count)
            )
            for name, (sum_of_squares, effective_count) in statistics.items()
        }
        return replace(self, scales=scales)


class Deviations(NamedTuple):
    """k draws of the parameters, relative to their mode."""

    dense: Floats  # (k, d)
    induced: Floats  # (k, m): the component of the local effects that the dense deviations induce
    residual: Floats  # (k, m): their independent component
    log_means: Floats  # (k, m): the resulting change in each site's log μ_b, to first order


class LaplaceApproximation:
    """The factorized posterior precision at one parameter vector."""

    def __init__(
        self, likelihood: PoissonLikelihood, prior: CoefficientPrior, evaluation: LikelihoodEvaluation
    ) -> None:
        expected = evaluation.expected_incidents.sum(axis=0)
        self.site_weights = weights = expected * (1 - evaluation.absorbed_information)
        products, self.site_means = likelihood.design_matrix.compute_moments(
            evaluation.expected_incidents, expected - weights
        )
        local_precision = prior.local_precision.copy()
        local_precision.setdiag(local_precision.diagonal() + weights)
        self._local_factors = factors = splu(
            local_precision, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0.0, options={"SymmetricMode": True}
        )
        upper = factors.U
        self._local_pivots = upper.diagonal()
        order = np.argsort(factors.perm_c)
        eliminated = _whiten_rows(
            upper.indptr, upper.indices, upper.data, self._local_pivots**-0.5, order, weights, self.site_means
        )
        self.information = products - eliminated.T @ eliminated
        # The jitter exceeds the round-off of both subtractions, which cancel almost entirely if the counts are huge.
        absorbed_squares = (expected - weights) @ np.square(self.site_means, out=eliminated)
        self.information += np.diag(1e-9 * (products.diagonal() + absorbed_squares))
        # An intercept's prior precision is negligible.
        prior_curvature = np.append(prior.precisions, [1e-9] * len(likelihood.incidents))
        prior_curvature[prior.signed_indices] += evaluation.parameters[prior.signed_indices] ** -2.0
        precision = self.information + np.diag(prior_curvature)
        self._cholesky_factor = cholesky(precision, lower=True, check_finite=False)
        self.log_determinant = 2 * np.log(self._cholesky_factor.diagonal()).sum() + np.log(self._local_pivots).sum()

    def compute_variances(self) -> Floats:
        """Return the marginal variances of the dense parameters, shape (d,)."""
        return np.asarray((dtrtri(self._cholesky_factor, lower=True)[0] ** 2).sum(axis=0))

    def reduce_gradient(self, gradient: Floats) -> Floats:
        """Return the gradient after eliminating the local effects, shape (d,), which corresponds to `information`."""
        d = len(self.information)
        return np.asarray(
            gradient[:d] - (self.site_weights * self._local_factors.solve(gradient[d:])) @ self.site_means
        )

    def solve_newton_step(self, gradient: Floats) -> Floats:
        """Return the inverse of the precision matrix times `gradient`."""
        whitened = dtrsv(self._cholesky_factor, self.reduce_gradient(gradient), lower=True)
        dense = dtrsv(self._cholesky_factor, whitened, lower=True, trans=1)
        local_gradient = gradient[len(dense) :] - self.site_weights * (self.site_means @ dense)
        return np.concatenate([dense, self._local_factors.solve(local_gradient)])

    def sample_deviations(self, count: int, rng: np.random.Generator) -> Deviations:
        """Draw `count` zero-mean deviations from the approximation."""
        noise = rng.standard_normal((len(self._cholesky_factor), count))
        dense = solve_triangular(self._cholesky_factor, noise, trans="T", lower=True, check_finite=False)
        noise = np.sqrt(self._local_pivots)[:, None] * rng.standard_normal((len(self._local_pivots), count))
        factors = self._local_factors
        log_means = dense.T @ self.site_means.T
        induced = -factors.solve((log_means * self.site_weights).T).T
        residual = factors.solve((factors.L @ noise)[factors.perm_c]).T
        return Deviations(dense.T, induced, residual, log_means + induced + residual)


class PosteriorMode(NamedTuple):
    """The maximum a posteriori estimate, with the Laplace approximation around it."""

    evaluation: LikelihoodEvaluation
    log_posterior: float  # the log of likelihood × prior
    gradient: Floats  # of `log_posterior`, which is zero within the tolerance
    approximation: LaplaceApproximation


def find_posterior_mode(
    likelihood: PoissonLikelihood,
    prior: CoefficientPrior,
    start: Floats,
    fixed_approximation: LaplaceApproximation | None = None,
) -> PosteriorMode:
    """Maximize the log posterior from `start` by Newton's method with backtracking.

    The Hessian is expensive, so it is recomputed only when convergence slows, and never if `fixed_approximation`
    supplies it.
    """

    def evaluate_posterior(parameters: Floats) -> tuple[LikelihoodEvaluation, float, Floats]:
        result = likelihood.evaluate_parameters(parameters, prior.scales["sites"])
        log_prior, prior_gradient = prior.evaluate_parameters(parameters)
        return result, result.log_likelihood + log_prior, likelihood.compute_gradient(result) + prior_gradient

    evaluation, log_posterior, gradient = evaluate_posterior(start)
    newton_decrement = np.inf
    tolerance = NEWTON_TOLERANCE if fixed_approximation is None else FIXED_HESSIAN_TOLERANCE
    approximation = fixed_approximation or LaplaceApproximation(likelihood, prior, evaluation)
    for _ in range(MAX_NEWTON_STEPS):
        step = approximation.solve_newton_step(gradient)
        if gradient @ step > newton_decrement / 3 and fixed_approximation is None:
            approximation = LaplaceApproximation(likelihood, prior, evaluation)
            step = approximation.solve_newton_step(gradient)
        newton_decrement = float(gradient @ step)
        if newton_decrement < 2 * tolerance:
            log_posterior += newton_decrement / 2
            break
        initial_step_size = min(1.0, MAX_STEP_SIZE / np.abs(step[: len(approximation.information)]).max())
        for backtrack_count in range(MAX_BACKTRACK_COUNT):
            candidate = evaluate_posterior(evaluation.parameters + initial_step_size / 2**backtrack_count * step)
            if candidate[1] > log_posterior:
                evaluation, log_posterior, gradient = candidate
                break
        else:
            break
    return PosteriorMode(evaluation, log_posterior, gradient, approximation)


def compute_scale_statistics(
    likelihood: PoissonLikelihood, prior: CoefficientPrior, mode: PosteriorMode
) -> dict[str, tuple[float, float]]:
    """Return, for each scale σ, the coefficients' sum of squares and effective count Σ (1 − variance / σ²)."""
    evaluation, *_, approximation = mode
    local_effects = evaluation.parameters[len(approximation.information) :]
    names = prior.predictor.term_names
    effective_counts = 1 - approximation.compute_variances()[: len(names)] * prior.precisions
    effective_counts[prior.signed_indices] += 1  # A Rayleigh variable is the norm of two normal variables.
    squares = evaluation.parameters[: len(names)] ** 2
    statistics = {name: (squares[names == name].sum(), effective_counts[names == name].sum()) for name in prior.scales}

    _, induced, residual, log_means = approximation.sample_deviations(TRACE_PROBE_COUNT, np.random.default_rng(0))
    explained = (induced * (induced @ prior.local_precision)).sum() / TRACE_PROBE_COUNT
    statistics["local"] = (
        local_effects @ (prior.predictor.car_precision @ local_effects),
        (residual**2).mean(axis=0) @ approximation.site_weights - explained,
    )

    variance = prior.scales["sites"] ** 2
    effects = variance * (likelihood.incidents - evaluation.expected_incidents).sum(axis=0)
    log_mean_variances = (log_means**2).mean(axis=0)
    statistics["sites"] = (
        effects @ effects,
        variance * approximation.site_weights @ (1 - approximation.site_weights * log_mean_variances),
    )
    return statistics


@jit_vectorized_kernel
def _whiten_rows(
    offsets: NDArray[np.int32],
    rows: NDArray[np.int32],
    values: Floats,
    inverse_roots: Floats,
    order: Ints,
    weights: Floats,
    matrix: Floats,
) -> Floats:
    """Return Z, shape (m, d), with ZᵀZ = (W·`matrix`)ᵀ·A⁻¹·(W·`matrix`), by forward substitution.

    The sparse matrix A, permuted to `order`, equals Uᵀ·D⁻¹·U, where D is the diagonal of the upper triangular U. The
    first three arguments are U in CSC format, `inverse_roots` is D^−½, and `weights` is the diagonal of W. SuperLU's
    own solver is several times slower for hundreds of columns.
    """
    result = np.empty(matrix.shape)
    for i in range(len(result)):
        factor = inverse_roots[i] * weights[order[i]]
        for j in range(matrix.shape[1]):
            result[i, j] = factor * matrix[order[i], j]
        target = result[i]
        for entry in range(offsets[i], offsets[i + 1]):
            if rows[entry] < i:
                source = result[rows[entry]]
                factor = values[entry] * inverse_roots[rows[entry]] * inverse_roots[i]
                for j in range(len(target)):
                    target[j] -= factor * source[j]
    return result
