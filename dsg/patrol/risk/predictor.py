"""The linear predictor of the attacker's utility, its spatial structure, and its hyperparameters.

Shapes: T periods, m sites, p features, q = p + 2 site terms, J smooth fields of K basis functions each, and
n = q + J·K coefficients.

    utility_tb = Σ_g multiplier_gtb·(site_basis_g θ)_b + Σ_j amplitude_tj·(smooth_basis γ_j)_b + local_b + effect_b

The last two terms have one parameter per site, so `likelihood` and `laplace` handle them separately.
"""

from dataclasses import dataclass
from math import inf, prod
from typing import NamedTuple

import numpy as np
from scipy.sparse import csc_array, csr_array, diags_array, eye_array
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from dsg.io.geo.site_geometry import get_site_geometry
from dsg.patrol.records.model import PatrolRecords
from scenarios.arrays import Bools, Floats, Ints
from scenarios.model.coverage import CoverageGame

MEMORY_PRIOR = {"this month": 0.7, "this month and last": 0.1, "last month": 0.1, "the long run": 0.1}
"""The prior probability of each time window of patrols to which the attacker may respond."""

MAX_NEIGHBOR_COUNT = 8
ADJACENCY_RADIUS = 1.5  # in site spacings, which includes diagonal neighbors on a grid
CAR_CORRELATION = 0.98
"""The conditional autoregression's correlation. A value near 1 lets whole regions vary together."""

MAX_BASIS_SIZE = 40
SITES_PER_BASIS_FUNCTION = 3
MAX_LANDMARK_COUNT = 200

DAYS_PER_YEAR = 365.25
MAX_SEASONAL_PERIOD_DAYS = 92  # longer periods cannot resolve seasons
RANDOM_WALK_HARMONICS = np.array([2, 3, 4])
"""The harmonics of a random walk's cosine expansion. The linear trend replaces the first."""


@dataclass(frozen=True)
class RiskHyperparameters:
    """Defaults tuned on simulated parks with seeds from 1,000, which `dsg benchmark refit-logs` reproduces.

    All but the last four are the default prior scales of the predictor's terms, in log odds. Fitting updates them.
    """

    features: float = 0.6
    """The scale of a weight, per standard deviation of its feature."""
    neighbours: float = 2.0
    """The scale of the effect of full coverage of the neighboring sites."""
    field: float = 0.3
    """The scale of the static smooth spatial field."""
    local: float = 0.15
    """The scale of the conditional autoregression among adjacent sites."""
    sites: float = 0.5
    """The scale of the independent random effect of each site."""
    seasons: float = 0.15
    """The amplitude of the seasonal smooth field."""
    trend: float = 0.15
    """The scale of the smooth field's linear trend, per year."""
    wander: float = 0.15
    """The scale of the smooth field's random walk around that trend."""
    prior_sample_size: float = 1.0
    """The weight of each default scale, as a number of exactly measured coefficients."""
    deterrence_scale: float = 7.0
    """The typical effect of full coverage, in standard deviations of a feature."""
    relative_length_scale: float = 0.25
    """The smooth fields' length scale, as a fraction of the park's width."""
    maximin_weight: float = 0.35
    """The weight of the maximin policy in the plan when the model fails its goodness-of-fit test."""


class Covariates(NamedTuple):
    """The time-varying inputs of the terms."""

    day: Floats  # (T, 1)
    own_coverage: Floats  # (T, m) or (T, 1): as perceived by the attacker
    neighbor_coverage: Floats  # its mean over the site's neighbors


class DesignMatrix(NamedTuple):
    """The gradients x_tb of the utilities, in factored form, since all T·m·n entries would be slow to multiply."""

    multipliers: Floats  # (3, T, m): 1, the site's own coverage, and that of its neighbors
    site_bases: Floats  # (3, m, q)
    amplitudes: Floats  # (T, J)
    smooth_basis: Floats  # (m, K)

    def compute_utilities(self, coefficients: Floats) -> Floats:
        """Return x_tb · `coefficients`[:n], shape (T, m), or (k, T, m) for k rows of coefficients."""
        multipliers, site_bases, amplitudes, smooth_basis = self
        q = site_bases.shape[2]
        field_shape = len(amplitudes.T), len(smooth_basis.T)
        fields = coefficients[..., q : q + prod(field_shape)].reshape(coefficients.shape[:-1] + field_shape)
        utilities: Floats = amplitudes @ fields @ smooth_basis.T
        for multiplier, values in zip(multipliers, coefficients[..., :q] @ site_bases.mT, strict=True):
            utilities += multiplier * values[..., None, :]
        return utilities

    def sum_gradients(self, weights: Floats) -> Floats:
        """Return Σ_tb weight_tb·x_tb, shape (n,)."""
        site_terms = np.vecmat(np.einsum("gtb,tb->gb", self.multipliers, weights), self.site_bases).sum(axis=0)
        return np.concatenate([site_terms, self.amplitudes.T @ weights @ self.smooth_basis], axis=None)

    def compute_moments(self, weights: Floats, absorbed_weights: Floats) -> tuple[Floats, Floats]:
        """Return the weighted moments of x_tb, extended by the periods' T indicator variables to d = n + T entries.

        Args:
            weights: The weights e_tb, shape (T, m).
            absorbed_weights: The weight a_b with which each site's mean x̄_b is subtracted, shape (m,).

        Returns:
            Σ_tb e_tb·x_tb·x_tbᵀ − Σ_b a_b·x̄_b·x̄_bᵀ, shape (d, d), and the means, shape (m, d).
        """
        multipliers, site_bases, amplitudes, smooth_basis = self
        _, m, q = site_bases.shape
        field_shape = len(amplitudes.T), len(smooth_basis.T)
        n = q + prod(field_shape)
        shares = weights / (weights.sum(axis=0) + 1e-300)
        mean_multipliers = np.einsum("gtb,tb->gb", multipliers, shares)
        mean_amplitudes = amplitudes.T @ shares
        means = np.empty((m, n + len(weights)))
        means[:, :q] = np.einsum("gb,gbq->bq", mean_multipliers, site_bases)
        field_means = means[:, q:n].reshape(m, *field_shape, copy=False)
        np.einsum("jb,bk->bjk", mean_amplitudes, np.ascontiguousarray(smooth_basis), out=field_means)
        means[:, n:] = shares.T

        # Each block of the lower triangle is Σ_tb (e_tb·x_tb − a_b·share_tb·x̄_b)·x_tbᵀ.
        products = np.zeros((len(means.T), len(means.T)))
        absorbed = absorbed_weights * shares
        weighted = weights * multipliers - absorbed * mean_multipliers[:, None]
        bases_by_site = site_bases.swapaxes(0, 1)
        site_products = np.einsum("gtb,htb->bgh", weighted, multipliers) @ bases_by_site
        products[:q, :q] = (site_bases.mT @ site_products.swapaxes(0, 1)).sum(axis=0)
        cross_products = smooth_basis.T @ ((amplitudes.T @ weighted).T @ bases_by_site).swapaxes(0, 1)
        products[q:n, :q] = cross_products.reshape(-1, q)
        products[n:, :q] = (weighted @ site_bases).sum(axis=0)
        products[n:, n:] = np.diag(weights.sum(axis=1)) - absorbed @ shares.T
        field_products = products[q:n, q:n].reshape(*field_shape, *field_shape, copy=False)
        period_products = products[n:, q:n].reshape(len(weights), *field_shape, copy=False)
        for j, amplitude in enumerate(amplitudes.T):
            weighted = weights * amplitude[:, None] - absorbed * mean_amplitudes[j]
            period_products[:, j] = weighted @ smooth_basis
            for i, site_weights in enumerate(amplitudes.T[j:] @ weighted, j):
                field_products[i, :, j] = (smooth_basis.T * site_weights) @ smooth_basis
        return np.where(np.tri(len(products), dtype=bool), products, products.T), means


class LinearPredictor:
    """The terms of the attacker's utility, apart from the per-site effects.

    Attributes:
        feature_scales: Each feature's typical variation, shape (p,), which makes the fit invariant to its unit. It is
            infinite for a feature that is constant or in the mask `is_excluded`.
        smooth_basis: Shape (m, K). With standard normal coefficients it gives a field of about unit variance.
        neighbor_mean_matrix: The (m, m) matrix that averages a vector over each site's neighbors.
        car_precision: The (m, m) precision matrix of a conditional autoregression with unit scale.
        term_names: The name of each coefficient's term, shape (n,). Terms with the same name share a prior scale.
    """

    def __init__(
        self, game: CoverageGame, records: PatrolRecords, is_excluded: Bools, hyperparameters: RiskHyperparameters
    ) -> None:
        site_count = len(game.sites)
        adjacency = csr_array((site_count, site_count))
        self.smooth_basis = np.zeros((site_count, 0))
        if (geometry := get_site_geometry(game)) and geometry.spacing < inf:
            adjacency = _build_adjacency(geometry.local_positions, geometry.spacing)
            self.smooth_basis = _build_smooth_basis(geometry.local_positions, hyperparameters.relative_length_scale)
        degrees = np.maximum(adjacency.sum(axis=1), 1)
        self.neighbor_mean_matrix = csr_array(diags_array(1 / degrees) @ adjacency)
        normalizer = diags_array(degrees**-0.5)
        self.car_precision = csc_array(eye_array(site_count) - CAR_CORRELATION * normalizer @ adjacency @ normalizer)

        uncovered, covered = game.features
        coverage_effects = np.sqrt(((covered - uncovered) ** 2).mean(axis=0))
        scales = np.maximum(uncovered.std(axis=0), coverage_effects / hyperparameters.deterrence_scale)
        is_used = ~is_excluded & (scales > 1e-12 * np.abs(game.features).max(axis=(0, 1)))
        self.feature_scales: Floats = np.where(is_used, scales, inf)
        uncovered, covered = game.features / self.feature_scales
        self._site_bases = np.zeros((3, site_count, len(scales) + 2))
        self._site_bases[:2, :, :-2] = uncovered - uncovered.mean(axis=0), covered - uncovered
        self._site_bases[1, :, -2] = 1.0
        self._site_bases[2, :, -1] = 1.0
        self.signs = game.signs

        self._first_day = records.start_dates[0].astype(float)
        self._day_count = records.end_dates[-1].astype(float) - self._first_day
        has_seasons = records.day_counts.max() <= MAX_SEASONAL_PERIOD_DAYS
        self._season_phases = np.array([0.0, np.pi / 2] if has_seasons else [])
        field_names = [
            "field",
            *["seasons"] * len(self._season_phases),
            "trend",
            *["wander"] * len(RANDOM_WALK_HARMONICS),
        ]
        site_names = [*["features"] * len(scales), "attraction", "neighbours"]
        self.term_names = np.append(site_names, np.repeat(field_names, len(self.smooth_basis.T)))

    def build_design_matrix(self, covariates: Covariates, periods: Bools | slice = np.s_[:]) -> DesignMatrix:
        """Evaluate the terms at `covariates` in `periods`. Drift is extrapolated by at most half a year."""
        days, own_coverage, neighbor_coverage = (values[periods] for values in covariates)
        elapsed_days = days - self._first_day
        max_offset = (self._day_count + DAYS_PER_YEAR) / 2
        phases = np.pi * RANDOM_WALK_HARMONICS * (elapsed_days / self._day_count).clip(0, 1)
        amplitudes = [
            np.ones(days.shape),
            np.cos(2 * np.pi / DAYS_PER_YEAR * days - self._season_phases),
            (elapsed_days - self._day_count / 2).clip(-max_offset, max_offset) / DAYS_PER_YEAR,
            np.cos(phases) / RANDOM_WALK_HARMONICS * np.sqrt(self._day_count / DAYS_PER_YEAR),
        ]
        multipliers = np.ones((3, len(days), len(self.smooth_basis)))
        multipliers[1] = own_coverage
        multipliers[2] = neighbor_coverage
        return DesignMatrix(multipliers, self._site_bases, np.concatenate(amplitudes, axis=1), self.smooth_basis)


def _build_adjacency(positions: Floats, spacing: float) -> csr_array:
    """Connect nearby sites. An isolated site's radius grows with the distance to its nearest neighbor."""
    site_count = len(positions)
    distances, nearest = map(np.asarray, KDTree(positions).query(positions, min(MAX_NEIGHBOR_COUNT + 1, site_count)))
    is_near = distances <= ADJACENCY_RADIUS * np.maximum(distances[:, 1:2], spacing)
    is_adjacent = is_near & (nearest != np.arange(site_count)[:, None])
    directed = build_sparse_rows(np.where(is_adjacent, nearest, -1), np.ones(site_count), site_count)
    return csr_array(directed.maximum(directed.T))


def build_sparse_rows(columns: Ints, weights: Floats, column_count: int) -> csr_array:
    """Return the matrix whose row i has weights[j] in column columns[i, j], wherever that is not −1."""
    rows, offsets = np.nonzero(columns >= 0)
    return csr_array((weights[offsets], (rows, columns[rows, offsets])), shape=(len(columns), column_count))


def _build_smooth_basis(positions: Floats, relative_length_scale: float) -> Floats:
    """Return the leading eigenfunctions of a Matérn 3/2 kernel, shape (m, K), by the Nyström method."""
    park_width = np.sqrt(6 * positions.var(axis=0).sum())  # as if the park were a square
    landmarks = positions[np.random.default_rng(0).permutation(len(positions))[:MAX_LANDMARK_COUNT]]

    def evaluate_kernel(points: Floats) -> Floats:
        distances: Floats = np.sqrt(3) * cdist(points, landmarks) / (relative_length_scale * park_width)
        return (1 + distances) * np.exp(-distances)

    eigenvalues, eigenvectors = np.linalg.eigh(evaluate_kernel(landmarks))
    basis_size = min(MAX_BASIS_SIZE, len(positions) // SITES_PER_BASIS_FUNCTION)
    indices = np.flatnonzero(eigenvalues > 1e-9 * eigenvalues[-1])[::-1][:basis_size]
    basis: Floats = evaluate_kernel(positions) @ (eigenvectors[:, indices] / np.sqrt(eigenvalues[indices]))
    return np.asfortranarray(basis - basis.mean(axis=0))  # Scaling by site is faster along contiguous columns.
