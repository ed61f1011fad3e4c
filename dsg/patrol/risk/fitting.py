"""Fitting the risk model by empirical Bayes, and sampling from its posterior.

The marginal likelihood sets the prior scales (MacKay, 1992) and weights the discrete hypotheses about the attacker's
memory and the persistence of attacks. Features that were counted from the incidents themselves (target leakage) are
excluded: they would predict even held-out incidents, and mask every other term.

Shapes: m sites, p features, n coefficients, k posterior draws.
"""

from dataclasses import dataclass, replace
from math import hypot, log
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import logsumexp, pdtr, pdtrc, softmax, xlogy

from dsg.patrol.records.model import PatrolRecords
from dsg.patrol.risk.exposure import ExposureModel, Persistence
from dsg.patrol.risk.laplace import (
    SCALE_NAMES,
    CoefficientPrior,
    LaplaceApproximation,
    PosteriorMode,
    compute_scale_statistics,
    find_posterior_mode,
)
from dsg.patrol.risk.likelihood import PoissonLikelihood, sample_site_effects
from dsg.patrol.risk.persistence import PersistenceGrid
from dsg.patrol.risk.predictor import MEMORY_PRIOR, LinearPredictor, RiskHyperparameters
from scenarios.arrays import Bools, Floats
from scenarios.errors import progress_status
from scenarios.model.coverage import CoverageGame

MAX_LOG_RATE_DEVIATION = 3.0
"""The bound on the preliminary log rates that weight the exposure."""

MIN_LEAKAGE_INCIDENT_COUNT = 10
MIN_RESIDUAL_DISPERSION = 0.1
"""An independently measured feature leaves at least this fraction of the counts' Poisson variance unexplained."""

MIN_EXPECTED_VIOLATIONS = 4.0
"""The expected number of violations of a bound above which their absence indicates leakage.

A count of a superset of the incidents bounds the logs' count from above at every site, and a count of a subset bounds
it from below.
"""

MISASSIGNMENT_TOLERANCE = 0.02
"""The fraction of incidents that may have been assigned to a different site."""

MIN_EFFECTIVE_INCIDENT_COUNT = 30
"""With fewer independent incidents, the prior is as influential as the logs."""

OVERDISPERSION_THRESHOLD = 1.3
"""The estimated overdispersion of independent incidents rarely exceeds this value."""

UTILITY_SCALE_THRESHOLD = 1.2  # in log odds: about twice the default scales

MAX_HYPOTHESIS_UPDATES = 4
"""The limit on attempts to find a hypothesis that remains the most probable under its own optimized scales."""
INITIAL_SCALE_ITERATIONS = 3
MAX_SCALE_ITERATIONS = 25
SCALE_TOLERANCE = 0.04
"""The scales have converged when no relative change in an iteration exceeds this value."""


class AttackerHypothesis(NamedTuple):
    """The discrete parameters, which are compared by enumeration. `memory` is a key of `MEMORY_PRIOR`."""

    memory: str
    persistence: Persistence


@dataclass(frozen=True, eq=False)
class RiskModel:
    """The records and the prior. `overdispersion` is the number of incidents per independent observation."""

    exposure_model: ExposureModel
    prior: CoefficientPrior
    overdispersion: float = 1.0
    log_rates: Floats | float = 0.0  # (T, m): the preliminary estimate, centered on each site's mean

    def build_likelihood(self, hypothesis: AttackerHypothesis) -> PoissonLikelihood:
        """Build the likelihood of the periods that have incidents."""
        log_exposure, covariates, timing_log_likelihood = self.exposure_model.compute_exposure(
            *hypothesis, self.log_rates
        )
        incidents = self.records.incident_counts / self.overdispersion
        periods = incidents.any(axis=1)
        design_matrix = self.prior.predictor.build_design_matrix(covariates, periods)
        return PoissonLikelihood(
            design_matrix, log_exposure[periods], incidents[periods], timing_log_likelihood / self.overdispersion
        )

    def update_log_rates(self, hypothesis: AttackerHypothesis, mode: PosteriorMode) -> RiskModel:
        """Return a model whose exposure uses each site's time-varying attack rate as estimated at `mode`."""
        parameters = mode.evaluation.parameters
        design_matrix = self.prior.predictor.build_design_matrix(self.exposure_model.covariates[hypothesis.memory])
        log_shares = design_matrix.compute_utilities(parameters)
        local_effects = parameters[-len(log_shares.T) :]
        log_shares -= logsumexp(log_shares + local_effects, axis=1, b=mode.evaluation.site_multipliers, keepdims=True)
        log_rates = (log_shares - log_shares.mean(axis=0)).clip(-MAX_LOG_RATE_DEVIATION, MAX_LOG_RATE_DEVIATION)
        return replace(self, log_rates=log_rates)

    def find_nearby_mode(
        self,
        hypothesis: AttackerHypothesis,
        nearby_mode: PosteriorMode,
        approximation: LaplaceApproximation | None = None,
    ) -> PosteriorMode:
        """Find the mode under `hypothesis` from `nearby_mode`, reusing the Hessian of `approximation` if given."""
        likelihood = self.build_likelihood(hypothesis)
        start = likelihood.fit_intercepts(nearby_mode.evaluation.parameters, nearby_mode.evaluation.site_multipliers)
        return find_posterior_mode(likelihood, self.prior, start, approximation)

    @property
    def records(self) -> PatrolRecords:
        return self.exposure_model.records


def detect_target_leakage(game: CoverageGame, records: PatrolRecords) -> Bools:
    """Return a mask, shape (p,), of the features that appear to count the incidents in `records`."""
    counts = records.incident_counts.sum(axis=0)
    columns = zip(game.feature_names, game.features[0].T, strict=True)
    return np.array(
        [
            counts.sum() >= MIN_LEAKAGE_INCIDENT_COUNT and _is_incident_count(name, column, counts)
            for name, column in columns
        ]
    )


class PosteriorDraws(NamedTuple):
    """A sample of k attackers from the posterior."""

    coefficients: Floats  # (k, n)
    site_effects: Floats  # (k, m): the sum of each site's local and random effects
    memories: NDArray[np.str_]  # (k,)
    grid_points: Floats  # (k, 2): the `Persistence` around which each attacker's was drawn
    persistence: Floats  # (k, 2): attack duration and detection probability


class RiskFit:
    """The posterior, as a mixture of Laplace approximations over the discrete hypotheses.

    It finds the mode for each memory, starting from the `mode` under `hypothesis`, and then searches the persistence
    `grid` under the most probable memory.
    """

    def __init__(
        self, model: RiskModel, hypothesis: AttackerHypothesis, mode: PosteriorMode, grid: PersistenceGrid
    ) -> None:
        self.model = model
        self.predictor = model.prior.predictor
        has_patrols = model.records.coverage.any()
        progress_status.set_progress("comparing the attacker's memory hypotheses")
        self.modes_by_memory = {
            memory: model.find_nearby_mode(hypothesis._replace(memory=memory), mode)
            if has_patrols and memory != hypothesis.memory
            else mode
            for memory in MEMORY_PRIOR
        }
        probabilities = softmax(
            [
                log(MEMORY_PRIOR[memory]) + (mode.log_posterior - mode.approximation.log_determinant / 2)
                for memory, mode in self.modes_by_memory.items()
            ]
        )
        self.memory_probabilities: dict[str, float] = dict(zip(MEMORY_PRIOR, probabilities.tolist(), strict=True))
        memory = list(MEMORY_PRIOR)[probabilities.argmax()]
        self._reference_mode = reference_mode = self.modes_by_memory[memory]
        self.modes_by_persistence = modes = {hypothesis.persistence: reference_mode}

        def compute_score(persistence: Persistence, neighbor: Persistence) -> float:
            progress_status.set_progress("estimating the attack duration")
            if persistence not in modes:
                modes[persistence] = model.find_nearby_mode(
                    AttackerHypothesis(memory, persistence), modes[neighbor], reference_mode.approximation
                )
            return modes[persistence].log_posterior

        self.persistence_posterior = grid.compute_posterior(grid.search_grid(hypothesis.persistence, compute_score))
        points, probabilities, _ = self.persistence_posterior
        self.best_hypothesis = AttackerHypothesis(memory, Persistence(*points[probabilities.argmax()].tolist()))
        effective_count = model.records.incident_counts.sum() / model.overdispersion
        self.has_insufficient_data = effective_count < MIN_EFFECTIVE_INCIDENT_COUNT
        scales = model.prior.scales
        # The goodness-of-fit test fails if incidents concentrate on a few sites and switch abruptly between them, as
        # with perfectly rational attackers. The fit then has very large utility scales and remains overdispersed.
        self.is_adequate = not (
            has_patrols
            and model.overdispersion > OVERDISPERSION_THRESHOLD
            and hypot(scales["features"], scales["sites"]) > UTILITY_SCALE_THRESHOLD
        )
        # The standard deviation of the time-invariant site utility that the features do not explain.
        self.site_effect_std = hypot(scales["field"], scales["local"], scales["sites"])

    def sample_posterior(self, count: int, rng: np.random.Generator) -> PosteriorDraws:
        """Draw `count` attackers, stratified by memory hypothesis."""
        progress_status.set_progress("sampling the posterior")
        cumulative_probabilities = np.cumsum(list(self.memory_probabilities.values()))
        sizes = np.diff(np.rint(count * cumulative_probabilities).astype(int), prepend=0)
        parts = [
            self._sample_given_memory(memory, size, rng)
            for memory, size in zip(MEMORY_PRIOR, sizes, strict=True)
            if size
        ]
        return PosteriorDraws(*map(np.concatenate, zip(*parts, strict=True)))

    def _sample_given_memory(self, memory: str, count: int, rng: np.random.Generator) -> PosteriorDraws:
        """Sample the Laplace approximation, then the site effects given it. An unsearched site keeps its prior."""
        prior = self.model.prior
        evaluation, *_, approximation = self.modes_by_memory[memory]
        grid_points, persistence = self.persistence_posterior.sample_parameters(count, rng)
        distinct_points, point_indices = np.unique(grid_points, axis=0, return_inverse=True)
        evaluations = [self.modes_by_persistence[Persistence(*point)].evaluation for point in distinct_points]
        evaluations += [evaluation, self._reference_mode.evaluation]
        modes = np.array([np.append(each.parameters, np.log(each.site_means)) for each in evaluations])
        # Each draw's mean assumes that memory and persistence shift the mode additively.
        centers = (modes + (modes[-2] - modes[-1]))[point_indices]
        dense, local_effects, log_means = np.split(centers, np.cumsum(approximation.site_means.T.shape), axis=1)

        deviations = approximation.sample_deviations(count, rng)
        coefficients = (dense + deviations.dense)[:, : len(prior.precisions)]
        signed = prior.signed_indices
        coefficients[:, signed] = np.copysign(coefficients[:, signed], self.predictor.signs[signed])

        log_means += deviations.log_means
        counts = self.model.records.incident_counts.sum(axis=0) / self.model.overdispersion
        effects = sample_site_effects(counts, np.exp(log_means.clip(-690, 300)), prior.scales["sites"], rng)
        effects += local_effects + deviations.induced + deviations.residual
        return PosteriorDraws(coefficients, effects, np.full(count, memory), grid_points, persistence)


def fit_risk_model(
    game: CoverageGame,
    records: PatrolRecords,
    lasts: float | None = None,
    detection: float | None = None,
    *,
    leakage_mask: Bools | None = None,
    hyperparameters: RiskHyperparameters = RiskHyperparameters(),  # noqa: B008
) -> RiskFit:
    """Fit the model, alternately optimizing the prior scales and selecting the most probable hypothesis.

    Args:
        game: The sites and their features.
        records: The patrols and incidents.
        lasts: The mean attack duration in days, if known.
        detection: The detection probability per visit, if known.
        leakage_mask: The features to exclude, shape (p,). The default is `detect_target_leakage`'s result.
        hyperparameters: The default prior scales.
    """
    leakage_mask = detect_target_leakage(game, records) if leakage_mask is None else leakage_mask
    predictor = LinearPredictor(game, records, leakage_mask, hyperparameters)
    prior = CoefficientPrior(predictor, hyperparameters, {name: getattr(hyperparameters, name) for name in SCALE_NAMES})
    model = RiskModel(ExposureModel(records, predictor.neighbor_mean_matrix), prior)
    grid = PersistenceGrid(lasts, detection, model.exposure_model.has_timing_information)
    hypothesis = AttackerHypothesis(next(iter(MEMORY_PRIOR)), _estimate_initial_persistence(model.exposure_model, grid))
    start = prior.create_initial_parameters(model.build_likelihood(hypothesis))
    model, mode = _optimize_scales(model, hypothesis, start, INITIAL_SCALE_ITERATIONS)
    for attempt in range(MAX_HYPOTHESIS_UPDATES):
        # The first attempt selects only the memory, with the persistence fixed at its initial estimate.
        search_grid = grid if attempt else PersistenceGrid(*hypothesis.persistence, False)
        fit = RiskFit(model, hypothesis, mode, search_grid)
        memory, persistence = fit.best_hypothesis
        log_ratios = np.log2(np.divide(persistence, hypothesis.persistence))
        is_stable = memory == hypothesis.memory and np.abs(log_ratios).max() < 1
        if attempt == MAX_HYPOTHESIS_UPDATES - 1 or (attempt and is_stable):
            break
        hypothesis = fit.best_hypothesis
        mode = fit.modes_by_persistence[persistence]
        model = model.update_log_rates(hypothesis, mode)
        model, mode = _optimize_scales(model, hypothesis, mode.evaluation.parameters, MAX_SCALE_ITERATIONS)
    return fit


def _is_incident_count(name: str, column: Floats, counts: Floats) -> bool:
    """Return whether `column` is proportional to `counts`, or counts a subset or superset of the incidents."""
    if column.min() < 0 or not np.ptp(column):
        return False
    means = column * counts.sum() / column.sum()
    is_underdispersed = ((counts - means) ** 2).sum() < MIN_RESIDUAL_DISPERSION * counts.sum()
    if is_underdispersed and np.count_nonzero(counts) > MIN_EXPECTED_VIOLATIONS:
        return True
    if (column != column.round()).any():
        return False
    if np.minimum(counts, column).sum() < (1 - MISASSIGNMENT_TOLERANCE) * min(counts.sum(), column.sum()):
        return False
    violation_probabilities = (
        pdtrc(column, means) if column.sum() >= counts.sum() else pdtr(column - 1, means)[column > 0]
    )
    # `count` is the feature that --points creates.
    return name == "count" or bool(violation_probabilities.sum() >= MIN_EXPECTED_VIOLATIONS)


def _estimate_initial_persistence(exposure_model: ExposureModel, grid: PersistenceGrid) -> Persistence:
    """Maximize the profile likelihood of a constant rate at each site, which has a closed form."""

    def compute_score(persistence: Persistence) -> float:
        log_exposure, _, timing_log_likelihood = exposure_model.compute_exposure("the long run", persistence)
        amounts = np.exp(log_exposure)
        shares = amounts / (amounts.sum(axis=0) + 1e-300)
        return float(timing_log_likelihood + xlogy(exposure_model.records.incident_counts, shares).sum())

    return max((Persistence(days, grid.detection_probabilities[0]) for days in grid.durations[::3]), key=compute_score)


def _optimize_scales(
    model: RiskModel, hypothesis: AttackerHypothesis, start_parameters: Floats, max_iterations: int
) -> tuple[RiskModel, PosteriorMode]:
    """Alternately find the mode and update the prior scales and the overdispersion, until they converge."""
    likelihood = model.build_likelihood(hypothesis)
    mode = find_posterior_mode(likelihood, model.prior, start_parameters)
    progress_status.set_progress("fitting the risk model")
    for _ in range(max_iterations):
        prior = model.prior.update_scales(compute_scale_statistics(likelihood, model.prior, mode))
        overdispersion = max(model.overdispersion * likelihood.estimate_dispersion(mode.evaluation), 1.0)
        scale_ratios = [prior.scales[name] / scale for name, scale in model.prior.scales.items()]
        if np.abs(np.log([*scale_ratios, overdispersion / model.overdispersion])).max() < SCALE_TOLERANCE:
            break
        count_scale = model.overdispersion / overdispersion
        likelihood = likelihood._replace(
            incidents=likelihood.incidents * count_scale,
            timing_log_likelihood=likelihood.timing_log_likelihood * count_scale,
        )
        model = replace(model, prior=prior, overdispersion=overdispersion)
        start = likelihood.fit_intercepts(mode.evaluation.parameters, mode.evaluation.site_multipliers)
        mode = find_posterior_mode(likelihood, prior, start)
    return model, mode
