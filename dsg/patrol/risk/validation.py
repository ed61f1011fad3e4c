"""Validation of the model on the latest periods, which are held out from its fit. Shapes: H held-out periods, m sites.

The held-out incidents serve three purposes. They select between interpretations of the logs, they test the model
against counts and densities of past incidents, and they calibrate the widths of a plan's intervals.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cache
from itertools import chain
from math import inf
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree
from scipy.special import softmax

from dsg.io.geo.site_geometry import SiteGeometry
from dsg.patrol.records.model import PatrolRecords
from dsg.patrol.risk.exposure import ExposureModel, Persistence, has_unmatched_incidents, link_incidents
from dsg.patrol.risk.fitting import RiskFit
from dsg.patrol.risk.predictor import DesignMatrix
from leader.planning import BaselineComparison, IntervalEstimate, Plan
from scenarios.arrays import Floats

MIN_PERIOD_COUNT = 4
MIN_INCIDENT_COUNT = 10  # in each of the training and held-out sets
HOLDOUT_FRACTION = 0.25
FORECAST_SAMPLE_SIZE = 100
Z_THRESHOLD = 1.645  # for a two-sided 90% interval
BANDWIDTHS = (0.5, 0.7, 1.0, 1.5, 2.2, 3.2)  # in site spacings
MAX_KERNEL_NEIGHBORS = 250  # sites under one kernel
OUTLIER_PROBABILITY = 0.03
"""In model selection, this share of each forecast is uniform, so that one misplaced incident cannot decide."""

MIN_LOWER_SCALE = 1.8
MIN_UPPER_SCALE = 1.1
"""The minimum factors on the two sides of an interval, tuned on simulated parks with seeds from 1,000.

They allow for errors that no log can reveal, such as a recording bias that is constant over time. The lower one is
larger because a plan is optimized against the model, so the model's errors reduce its value more often than not.
"""


class HoldoutResult(NamedTuple):
    """Each forecast's geometric mean probability of the held-out incidents' sites. The field names are JSON keys."""

    periods: int
    incidents: float
    model: float
    past_counts: float
    kernel_density: float | None  # None if the sites have no positions
    evenly: float
    verdict: str  # "better", "worse" or "unclear": the model against the better of the two baselines
    error_scale: float  # the factor on posterior standard deviations that the held-out errors require, at least 1


class _Forecast(NamedTuple):
    """The posterior predictive distribution of the held-out incidents' sites."""

    records: PatrolRecords
    probabilities: Floats  # (H, m), summing to 1 in each period
    error_scale: float


def validate_model(
    records: PatrolRecords,
    geometry: SiteGeometry | None,
    fit: Callable[[PatrolRecords], RiskFit],
    rng: np.random.Generator,
    *,
    is_finder_known: bool = False,
) -> tuple[PatrolRecords, HoldoutResult | None]:
    """Select the interpretation of the logs that best predicts the held-out periods, and test it.

    Incidents that match no visit were either reported by others, or found by patrols and recorded inaccurately. Only
    in the second case do they follow the patrol effort. Every forecast is conditional on the held-out patrols.

    Args:
        records: The logs as they were read.
        geometry: The sites' positions, for the kernel density baseline.
        fit: Fits the model to the earlier periods.
        rng: The source of posterior draws.
        is_finder_known: Whether the user stated who finds incidents, which is then not overridden.

    Returns:
        The records to fit, and the test's result, which is None if the logs are too short.
    """
    candidates = [records]
    if has_unmatched_incidents(records):
        positions = None if geometry is None else geometry.local_positions
        if records.recording_odds_ratio == inf:
            candidates = [link_incidents(records, positions)]
        elif not is_finder_known:
            candidates.append(link_incidents(records, positions))
    totals = candidates[0].incident_counts.sum(axis=1)
    min_holdout_count = int((np.cumsum(totals[::-1]) < MIN_INCIDENT_COUNT).sum()) + 1
    holdout_count = max(round(HOLDOUT_FRACTION * len(totals)), min_holdout_count)
    split_index = len(totals) - holdout_count
    if len(totals) < MIN_PERIOD_COUNT or split_index < holdout_count or totals[:split_index].sum() < MIN_INCIDENT_COUNT:
        return candidates[0], None

    def compute_log_score(forecast: _Forecast) -> float:
        probabilities = forecast.probabilities
        if (linkage := forecast.records.linkage) and linkage.site_confusion is not None:
            probabilities = probabilities @ linkage.site_confusion.T
            probabilities /= probabilities.sum(axis=1, keepdims=True)
        uniform = OUTLIER_PROBABILITY / records.coverage.shape[1]
        return float((records.incident_counts[split_index:] * np.log(probabilities + uniform)).sum())

    forecasts = (
        _forecast_sites(fit(candidate.truncate_periods(split_index)), candidate, split_index, rng)
        for candidate in candidates
    )
    best = max(forecasts, key=compute_log_score)
    return best.records, _compare_with_baselines(best, geometry, split_index)


def widen_intervals(plan: Plan, holdout_result: HoldoutResult | None) -> Plan:
    """Scale every interval of `plan` about its mean, to allow for misspecification of the model.

    The interval of a value stays within the range that the rewards allow.
    """
    error_scale = holdout_result.error_scale if holdout_result else 1.0
    rewards = plan.game.rewards[plan.start.state :]
    value_bounds = float(rewards.min(axis=(1, 2)).sum()), float(rewards.max(axis=(1, 2)).sum())

    def widen_estimate(estimate: IntervalEstimate, minimum: float = -inf, maximum: float = inf) -> IntervalEstimate:
        mean, low, high = estimate
        low = max(mean - max(error_scale, MIN_LOWER_SCALE) * (mean - low), min(minimum, mean))
        high = min(mean + max(error_scale, MIN_UPPER_SCALE) * (high - mean), max(maximum, mean))
        return IntervalEstimate(mean, low, high)

    baselines = {
        name: BaselineComparison(widen_estimate(value, *value_bounds), widen_estimate(gain))
        for name, (value, gain) in plan.baselines.items()
    }
    return replace(plan, expected_value=widen_estimate(plan.expected_value, *value_bounds), baselines=baselines)


def _compare_with_baselines(forecast: _Forecast, geometry: SiteGeometry | None, split_index: int) -> HoldoutResult:
    """Score `forecast` against past counts and their kernel densities, with a paired z-test."""
    past_counts, held_out_counts = np.split(forecast.records.incident_counts, [split_index])
    past_exposure, exposure = np.split(forecast.records.instantaneous_exposure, [split_index])
    periods, sites = np.nonzero(held_out_counts)
    counts = held_out_counts[periods, sites]

    def compute_log_probabilities(odds: Floats) -> Floats:
        return np.asarray(np.log(odds[periods, sites] / odds.sum(axis=1)[periods] + 1e-300))

    def iter_baselines(totals: Floats, exposures: Floats) -> Iterator[Floats]:
        """Yield the log probabilities from raw counts and from counts per visit, for several pseudocounts."""
        for pseudocount in (0.1, 0.5, 2.0, *(totals.mean() * np.array([0.02, 0.2, 2.0]))):
            rates = (totals + pseudocount) / (exposures + pseudocount * exposures.sum() / totals.sum())
            yield compute_log_probabilities((totals + pseudocount) * (exposure > 0))
            yield compute_log_probabilities(rates * exposure)

    def compute_score(log_probabilities: Floats) -> float:
        return float(np.exp(np.average(log_probabilities, weights=counts)))

    # Each baseline is tuned on the held-out periods, so that the comparison never favors the model.
    history = np.stack([past_counts, past_exposure]).sum(axis=1)
    baselines = [max(iter_baselines(*history), key=compute_score)]
    if geometry and geometry.spacing < inf:
        positions = geometry.local_positions
        distances, nearest = KDTree(positions).query(positions, min(MAX_KERNEL_NEIGHBORS, len(positions)))
        kernels = (softmax(-((distances / (width * geometry.spacing)) ** 2) / 2, axis=1) for width in BANDWIDTHS)
        densities = (iter_baselines(*np.vecdot(history[:, nearest], weights)) for weights in kernels)
        baselines.append(max(chain(*densities), key=compute_score))

    model = compute_log_probabilities(forecast.probabilities)
    differences = model - max(baselines, key=compute_score)
    mean_difference = np.average(differences, weights=counts)
    margin = Z_THRESHOLD * np.linalg.norm(counts * (differences - mean_difference)) / counts.sum()
    return HoldoutResult(
        periods=len(exposure),
        incidents=float(counts.sum()),
        model=compute_score(model),
        past_counts=compute_score(baselines[0]),
        kernel_density=compute_score(baselines[1]) if baselines[1:] else None,
        evenly=compute_score(compute_log_probabilities(exposure)),
        verdict="better" if mean_difference > margin else "worse" if mean_difference < -margin else "unclear",
        error_scale=forecast.error_scale,
    )


def _estimate_error_scale(site_totals: Floats, observed: Floats, overdispersion: float) -> float:
    """Return the smallest factor on the posterior's standard deviations that is consistent with the held-out counts.

    `site_totals`, shape (k, m), has the expected counts under each posterior draw, and `observed` has shape (m,). A
    site's squared error has the expectation (sampling variance) + scale² × (posterior variance). The sum over the
    sites may exceed that by `Z_THRESHOLD` standard errors.
    """
    expected = site_totals.mean(axis=0)
    posterior_variances = site_totals.var(axis=0)
    variances = overdispersion * expected + posterior_variances
    standard_error = np.sqrt((2 * variances**2 + overdispersion**3 * expected).sum())
    excess = ((observed - expected) ** 2 - variances).sum() - Z_THRESHOLD * standard_error
    return float(np.sqrt(1 + max(excess, 0.0) / max(posterior_variances.sum(), 1e-9)))


def _forecast_sites(fit: RiskFit, records: PatrolRecords, split_index: int, rng: np.random.Generator) -> _Forecast:
    """Predict the sites of the incidents from period `split_index` on, given the patrols in `records`."""
    exposure_model = ExposureModel(records, fit.predictor.neighbor_mean_matrix)
    held_out = slice(split_index, None)

    @cache
    def build_design(memory: str, *persistence: float) -> tuple[Floats, DesignMatrix]:
        log_exposure, covariates, _ = exposure_model.compute_exposure(memory, Persistence(*persistence))
        return log_exposure[held_out], fit.predictor.build_design_matrix(covariates, held_out)

    counts = records.incident_counts[held_out]
    mean_probabilities = np.zeros(counts.shape)
    site_totals = []
    for coefficients, effects, memory, point, _ in zip(*fit.sample_posterior(FORECAST_SAMPLE_SIZE, rng), strict=True):
        log_exposure, design_matrix = build_design(memory, *point)
        probabilities = softmax(log_exposure + design_matrix.compute_utilities(coefficients) + effects, axis=1)
        mean_probabilities += probabilities / FORECAST_SAMPLE_SIZE
        site_totals.append(counts.sum(axis=1) @ probabilities)
    error_scale = _estimate_error_scale(np.array(site_totals), counts.sum(axis=0), fit.model.overdispersion)
    return _Forecast(records, mean_probabilities, error_scale)
