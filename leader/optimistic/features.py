"""The coordinates in which margins are measured, and the choice of the initial margin ε."""

from functools import lru_cache
from math import inf

import numpy as np
from numpy.typing import ArrayLike

from leader.learner import FeatureTables
from leader.optimistic.program import MIN_MARGIN
from scenarios.arrays import Bools, Floats, Ints
from scenarios.errors import InputError, truncate_repr
from scenarios.model.payoffs import RELATIVE_TIE_TOLERANCE, PayoffTable, compute_min_nonzero_magnitude
from scenarios.model.tabular import Game

ROUNDING_STEP = 2.0**-34
"""The planner's inputs are rounded to this grid, because a last-bit difference can change the plan."""

FOLLOWER_TIE_TOLERANCE = 10 * RELATIVE_TIE_TOLERANCE
"""Larger than the built-in followers' tolerance, to allow for followers with one tolerance for the whole game."""

MAX_MAGNITUDE_RATIO = 1e3
"""Feature differences above this multiple of the smallest one do not affect the others' tolerances."""

MAX_WHITENING_FACTOR = 1e4
"""Limits how far whitening amplifies the rounding errors of nearly collinear features."""

EpsilonSetting = float | str | None
"""A margin, the name of a formula for one (`"fixed"` or `"theory"`), or None for the self-tuning default."""

FIXED_MARGIN_FACTOR = 3.3
INITIAL_MARGIN_FACTOR = 6.0
"""Multiples of `compute_margin_scale`. A self-tuning margin can only decrease, so it starts larger than a fixed one."""


class FeatureSpace:
    """A game's features, scaled as in Proposition 1, in the d directions of θ that a response can reveal.

    The other directions add the same to every response's utility, so the leader has no use for them.

    Attributes:
        basis: Maps θ in the user's units to these coordinates, shape (d, p). Orthonormal unless whitened.
        matrices: The feature matrix M_b of each response, shape (m, G·n, d): n rows for each of the G `tables`.
        pair_scales: The factor on each M_b − M_b′ in the margin constraint, shape (m, m). All 1 unless whitened.
        sign_normals: The half-spaces that the known signs of θ imply, shape (k, d).
    """

    def __init__(self, game: Game, whiten: bool = False) -> None:
        """With `whiten`, margins depend neither on the features' units nor on how similar two responses are."""
        self.game = game
        self.tables = FeatureTables.from_game(game)
        features = self.tables.stacked_features
        n, m, p = game.shape
        units = _compute_feature_ranges(features) if whiten else np.ones(p)
        # Sort the features canonically, so that neither their input order nor their last digits matter.
        mantissas, exponents = np.frexp(features.reshape(-1, p) / units)
        order = np.lexsort(np.ldexp(mantissas.round(10), exponents))
        self._features = PayoffTable(features.take(order, axis=2))
        relative = _compute_relative_features(self._features) / units[order]
        max_magnitude = np.abs(relative).max() or 1.0
        relative /= max_magnitude
        axes = _compute_span_basis(relative.reshape(-1, p))
        self.dimension = len(axes)
        whitening = _compute_whitening(relative @ axes.T) if whiten else np.eye(self.dimension)
        transform = axes.T @ whitening  # (p, d)
        matrices = relative @ transform
        by_table = matrices.reshape(m, -1, n, self.dimension)
        max_operator_norm = (
            max(np.linalg.norm(by_table[b:] - matrix, 2, axis=(2, 3)).max() for b, matrix in enumerate(by_table)) or 1.0
        )
        self.basis: Floats = np.linalg.solve(whitening, axes)[:, np.argsort(order)] * units
        self.matrices: Floats = np.ascontiguousarray(matrices / max_operator_norm)
        # The sign of a single weight determines θ, so the version space checks responses against it directly.
        self.sign_normals = _compute_sign_normals(self.basis, game.signs * (p > 1))
        self.pair_scales: Floats = _compute_pair_scales(self.matrices) if whiten else np.ones((m, m))
        amplification = np.linalg.norm(transform, axis=1) / units[order] if whiten else np.ones(p)
        self._rounding_errors = (self._features.rounding_error @ amplification).T / (
            max_magnitude * max_operator_norm
        )  # (m, n)
        self._max_tie_tolerance = FOLLOWER_TIE_TOLERANCE + 2 * self._rounding_errors.max()
        min_magnitude = compute_min_nonzero_magnitude(np.linalg.norm(self.matrices, axis=2).ravel(), axis=0).item()
        self._typical_magnitude = min(1.0, MAX_MAGNITUDE_RATIO * min_magnitude)
        self._separable_pairs: dict[tuple[int, int], Bools] = {}

    def to_user_thetas(self, thetas: Floats) -> Floats:
        """Convert θ of shape (…, d) to unit vectors in the user's units, shape (…, p), within the span of `basis`."""
        orthonormal, triangular = np.linalg.qr(self.basis.T)
        return normalize_rows(np.linalg.solve(triangular.T, thetas.T).T @ orthonormal.T)

    def get_separable_pairs(self, mask_index: int, table_index: int = 0) -> Bools:
        """Return which response pairs are not equivalent, shape (m, m), under an availability mask and a table."""
        key = mask_index, table_index
        if key not in self._separable_pairs:
            features = self._features.select_actions(self.get_matrix_rows(mask_index, table_index))
            self._separable_pairs[key] = ~features.find_equivalent_responses()
        return self._separable_pairs[key]

    def get_matrix_rows(self, mask_index: int, table_index: int) -> Ints:
        """Return the rows of `matrices` that hold a table's features for the actions of an availability mask."""
        masks, _ = self.game.availability_masks
        return table_index * self.game.shape[0] + np.flatnonzero(masks[mask_index])

    def compute_half_spaces(self, strategies: Floats, responses: ArrayLike, states: Ints | None = None) -> Floats:
        """Return the half-spaces of θ that observed best responses imply.

        Args:
            strategies: The commitments, shape (N, n).
            responses: The response indices, shape (N,).
            states: The state indices, shape (N,), which are required if the features vary by state.

        Returns:
            One unit normal per alternative response, or zeros if the two tie for every θ, shape (N, m, d).
        """
        responses = np.asarray(responses, int)
        rows = np.broadcast_to(np.arange(strategies.shape[1]), strategies.shape)
        if self.tables.varies_by_state:
            rows = rows + strategies.shape[1] * self.tables.indices[states][:, None]
            expected_features = np.einsum("ka,bkad->kbd", strategies, self.matrices[:, rows])
        else:
            expected_features = np.einsum("ka,bad->kbd", strategies, self.matrices)
        normals = expected_features[np.arange(len(expected_features)), responses][:, None] - expected_features
        lengths = np.sqrt((normals * normals).sum(axis=2))
        lengths[lengths == 0] = np.inf
        if (is_short := lengths <= self._max_tie_tolerance).any():
            for response in np.unique(responses[is_short.any(axis=1)]).tolist():
                selected = responses == response
                tolerances = self._compute_tie_tolerances(response)[rows[selected]]
                is_tied = lengths[selected] <= np.einsum("ka,kab->kb", strategies[selected], tolerances)
                lengths[selected] = np.where(is_tied, np.inf, lengths[selected])
        return round_to_grid(np.ascontiguousarray(normals / lengths[:, :, None]))

    def _compute_tie_tolerances(self, response: int) -> Floats:
        """Return the largest difference from `response` that a follower may treat as a tie, shape (G·n, m)."""
        magnitudes = np.linalg.norm(self.matrices[response] - self.matrices, axis=2)
        tolerances: Floats = (
            FOLLOWER_TIE_TOLERANCE * np.maximum(magnitudes, self._typical_magnitude)
            + self._rounding_errors[response]
            + self._rounding_errors
        )
        return tolerances.T


def round_to_grid[Numbers: (float, Floats)](numbers: Numbers) -> Numbers:
    """Round to multiples of `ROUNDING_STEP`, without negative zeros."""
    rounded: Numbers = np.rint(numbers / ROUNDING_STEP) * ROUNDING_STEP + 0.0
    return rounded


def normalize_rows(vectors: Floats) -> Floats:
    """Scale nonzero vectors, shape (…, k), to unit length."""
    normalized: Floats = vectors / np.linalg.norm(vectors, axis=-1, keepdims=True)
    return normalized


@lru_cache(maxsize=4)
def get_feature_space(game: Game, whiten: bool = False) -> FeatureSpace:
    return FeatureSpace(game, whiten)


def parse_epsilon(epsilon: EpsilonSetting) -> EpsilonSetting:
    """Validate `epsilon`, and convert a numeric string to a float."""
    if epsilon in (None, "fixed", "theory"):
        return epsilon
    try:
        if 0 < float(epsilon) < inf:
            return float(epsilon)
    except ValueError:
        pass
    raise InputError(f"epsilon must be a number above 0, 'fixed' or 'theory', not {truncate_repr(epsilon)}")


def compute_epsilon(space: FeatureSpace, episode_count: int, epsilon: EpsilonSetting) -> float:
    """Return the initial margin that the setting `epsilon` gives for a run of `episode_count` episodes."""
    if epsilon == "theory":
        return float(2 * episode_count ** (-1 / space.game.shape[2]))
    if epsilon is None or epsilon == "fixed":
        factor = FIXED_MARGIN_FACTOR if epsilon else INITIAL_MARGIN_FACTOR
        margin = factor * compute_margin_scale(space) * episode_count ** (-1 / space.dimension)
        # The last digits depend on the BLAS implementation.
        return max(float(f"{margin:.10g}"), MIN_MARGIN)
    return float(epsilon)


@lru_cache(maxsize=4)
def compute_margin_scale(space: FeatureSpace) -> float:
    """Return the lower quartile, over random θ and pure strategies, of the best response's margin."""
    rng = np.random.default_rng(0)
    states, available_actions = space.game.available.nonzero()
    actions = rng.choice(np.unique(space.tables.indices[states] * space.game.shape[0] + available_actions), 1024)
    thetas = normalize_rows(rng.normal(size=(len(actions), space.dimension)))
    utilities = np.empty((len(actions), len(space.matrices)))
    for a in np.unique(actions):
        utilities[actions == a] = thetas[actions == a] @ space.matrices[:, a].T
    utility_gaps = utilities.max(axis=1, keepdims=True) - utilities
    utility_gaps *= space.pair_scales[utilities.argmax(axis=1)]
    margins = np.where(utility_gaps > 1e-9, utility_gaps, inf).min(axis=1)  # Ignore equivalent responses.
    return float(np.quantile(margins[margins < inf], 0.25)) if (margins < inf).any() else 0.2 / FIXED_MARGIN_FACTOR


def _compute_sign_normals(basis: Floats, signs: Ints) -> Floats:
    """Return a unit normal, shape (k, d), for each weight of known sign that the coordinates of `basis` determine."""
    column_norms = np.linalg.norm(basis, axis=0)
    scaled_basis = basis / np.where(column_norms > 0, column_norms, 1.0)
    constraints = np.diag(signs)[signs != 0]
    normals = constraints @ np.linalg.pinv(scaled_basis)
    is_determined = np.abs(normals @ scaled_basis - constraints).max(axis=1) < 1e-9
    return round_to_grid(normalize_rows(normals[is_determined]))


def _compute_feature_ranges(features: Floats) -> Floats:
    """Return each feature's largest difference between two responses, or 1 if it has none, shape (p,)."""
    ranges = np.ptp(_compute_relative_features(PayoffTable(features)), axis=0).max(axis=0)
    return np.where(ranges > 0, ranges, 1.0)


def _compute_whitening(matrices: Floats) -> Floats:
    """Return the symmetric (ZCA) matrix, shape (d, d), that gives the rows of all M_b − M_b′ equal variances."""
    centered = (matrices - matrices.mean(axis=0)).reshape(-1, matrices.shape[2])
    if not centered.any():
        return np.eye(matrices.shape[2])
    _, deviations, directions = np.linalg.svd(centered, full_matrices=False)
    factors = 1 / np.maximum(deviations / deviations[0], 1 / MAX_WHITENING_FACTOR)
    whitening: Floats = directions.T * factors @ directions
    return whitening


def _compute_pair_scales(matrices: Floats) -> Floats:
    """Return the factors, shape (m, m), that give the longest row of each M_b − M_b′ unit length."""
    distances = np.array([np.linalg.norm(matrices - matrix, axis=2).max(axis=1) for matrix in matrices])
    return 1 / np.where(distances > 0, distances, 1.0)


def _compute_relative_features(features: PayoffTable) -> Floats:
    """Subtract from each action's features those of its smallest-magnitude response, shape (m, n, p).

    Only differences matter, and subtracting first prevents a large common offset from reducing precision.
    """
    table = features.table
    rounding = features.rounding_error
    smallest = np.arange(len(table))[:, None], np.abs(table).max(axis=2).argmin(axis=1)[:, None]
    differences = table - table[smallest]
    return np.where(np.abs(differences) > rounding + rounding[smallest], differences, 0.0).swapaxes(0, 1)


def _compute_span_basis(rows: Floats) -> Floats:
    """Return an orthonormal basis of the span of `rows`, shape (d, p), that depends only on that span."""
    magnitudes = np.abs(rows).max(axis=1, keepdims=True)
    if not magnitudes.any():
        return np.eye(1, rows.shape[1])
    # Scale down large rows, which would otherwise mask the directions of the others.
    rows = rows / np.maximum(magnitudes, MAX_MAGNITUDE_RATIO * magnitudes[magnitudes > 0].min())
    _, singular_values, directions = np.linalg.svd(rows, full_matrices=False)
    directions = directions[singular_values > 1e-12 * singular_values[0]]
    if len(directions) == rows.shape[1]:
        return np.eye(len(directions))
    # Singular vectors are unique only up to rotation. Gram–Schmidt on their projector is deterministic.
    projector = directions.T @ directions
    axes = []
    for _ in directions:
        lengths = np.linalg.norm(projector, axis=1)
        pivot = (lengths > 0.9 * lengths.max()).argmax()
        axes.append(projector[pivot] / lengths[pivot])
        projector -= np.outer(axes[-1], axes[-1])
    return np.array(axes)
