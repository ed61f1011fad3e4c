"""Estimates of the effects of features and patrols on the odds of attack.

Reported effects must depend on the logs alone, so the prior's sign constraints are removed here.
"""

from typing import Literal, NamedTuple

import numpy as np
from scipy.special import ndtri

from dsg.patrol.risk.fitting import PosteriorDraws, RiskFit
from dsg.patrol.risk.predictor import Covariates
from leader.learner import MISFIT_MESSAGE_PREFIX, Belief
from leader.planning import CREDIBLE_INTERVAL_QUANTILES
from scenarios.arrays import Floats
from scenarios.model.coverage import CoverageGame

MIN_REPORTED_ODDS_RATIO = 1.1
MAX_REPORTED_FEATURES = 3
MIN_REPORTED_MEMORY_PROBABILITY = 0.8
COVERAGE_STEP = 0.1  # three patrol days a month

DIFFUSE_PRIOR_SCALE = 30.0
"""A prior scale, in log odds for full coverage, that leaves the effect of patrols unconstrained."""

DETERRENCE_Z_THRESHOLD = 2.4
"""The z-score that shows deterrence, corrected for selecting the best of four memory hypotheses."""

ATTRACTION_Z_THRESHOLD = 3.0
"""The z-score that contradicts deterrence under any memory hypothesis.

At `DETERRENCE_Z_THRESHOLD`, 2 of 60 simulated logs with no effect were false positives.
"""

POOR_FIT_WARNING = (
    f"{MISFIT_MESSAGE_PREFIX} these logs: the incidents are more bunched, by site and by month, than ours can explain. "
    "So treat the plan with caution: its range reaches down to its worst case."
)

type DeterrenceEvidence = Literal["shown", "assumed", "contradicted"]


class FeatureEffect(NamedTuple):
    """The odds ratio of attack for an increase of `step` in a feature, with its 90% credible interval."""

    feature: str | None  # None for patrols
    step: float
    factor: float
    low: float
    high: float


def estimate_feature_effects(game: CoverageGame, fit: RiskFit) -> tuple[list[FeatureEffect], DeterrenceEvidence]:
    """Estimate how patrols and features change a site's odds of attack.

    Returns:
        The effect of patrols followed by those of the non-constant features, largest first, and the evidence for
            deterrence.
    """
    estimates = {memory: _estimate_unconstrained_effects(fit, memory) for memory in fit.modes_by_memory}
    means, errors = estimates[fit.best_hypothesis.memory]

    def build_effect(feature: str | None, step: float, row: int) -> FeatureEffect:
        log_factors = step * (means[row] + errors[row] * ndtri((0.5, *CREDIBLE_INTERVAL_QUANTILES)))
        return FeatureEffect(feature, step, *np.exp(log_factors.clip(-99, 99)).tolist())

    feature_effects = [
        build_effect(name, float(f"{values.std():.1g}"), row)
        for row, (name, values) in enumerate(zip(game.feature_names, game.features[0].T, strict=True), 1)
        if errors[row] and np.ptp(values) > 0
    ]
    feature_effects.sort(key=lambda effect: -abs(np.log(effect.factor)))
    effects = [build_effect(None, COVERAGE_STEP, 0), *feature_effects]
    if means[0] < -DETERRENCE_Z_THRESHOLD * errors[0]:
        return effects, "shown"
    # The prior assumes deterrence, so the most probable memory is the one that best masks attraction.
    is_contradicted = any(means[0] > ATTRACTION_Z_THRESHOLD * errors[0] for means, errors in estimates.values())
    return effects, "contradicted" if is_contradicted else "assumed"


def summarize_posterior(
    fit: RiskFit, draws: PosteriorDraws, effects: list[FeatureEffect], deterrence: DeterrenceEvidence
) -> Belief:
    """Summarize `draws` as a `Belief` about θ. `effects` and `deterrence` come from `estimate_feature_effects`."""
    weights = draws.coefficients[:, : len(fit.predictor.feature_scales)] / fit.predictor.feature_scales
    rationalities = np.linalg.norm(weights, axis=1)
    directions = weights / np.where(rationalities > 0, rationalities, 1.0)[:, None]
    theta = directions.mean(axis=0) / (np.linalg.norm(directions.mean(axis=0)) or 1.0)
    low, high = np.quantile(directions, CREDIBLE_INTERVAL_QUANTILES, axis=0)
    memory_probabilities = dict(sorted(fit.memory_probabilities.items(), key=lambda pair: -pair[1]))
    quantal = {
        "probability": 1.0,  # This is the only follower model.
        "rationality": float(np.median(rationalities)),
        "site_spread": fit.site_effect_std,
        "memory": memory_probabilities,
    }
    return Belief(
        theta.tolist(),
        np.minimum(low, theta).tolist(),
        np.maximum(high, theta).tolist(),
        spread_degrees=float(np.degrees(np.arccos(np.quantile(directions @ theta, 0.1).clip(-1, 1)))),
        models={"quantal": quantal},
        conclusion=_format_conclusion(fit, effects[1:], memory_probabilities if deterrence == "shown" else {}),
        fits=fit.is_adequate,
    )


def _estimate_unconstrained_effects(fit: RiskFit, memory: str) -> tuple[Floats, Floats]:
    """Take one Newton step from the posterior mode, without sign constraints and with a diffuse `attraction` prior.

    Returns:
        Means and standard errors in log odds: of full coverage first, then of one unit of each feature.
    """
    prior = fit.model.prior
    predictor = fit.predictor
    evaluation, _, gradient, approximation = fit.modes_by_memory[memory]
    dense = evaluation.parameters[: len(approximation.information)]
    feature_count = len(predictor.feature_scales)
    relaxed_precisions = np.where(predictor.term_names == "attraction", DIFFUSE_PRIOR_SCALE**-2, prior.precisions)
    relaxed_precisions = np.pad(relaxed_precisions, (0, len(dense) - len(relaxed_precisions)))

    _, prior_gradient = prior.evaluate_parameters(evaluation.parameters)
    gradient = approximation.reduce_gradient(gradient) - prior_gradient[: len(dense)] - relaxed_precisions * dense
    precision = approximation.information + np.diag(relaxed_precisions)

    # The effect of coverage is averaged over the sites, weighted by their expected incidents.
    site_weights = evaluation.expected_incidents.sum(axis=0) + 1e-9
    contrasts = np.zeros((1 + feature_count, len(dense)))
    zeros = np.zeros((2, 1))
    design_matrix = predictor.build_design_matrix(Covariates(zeros, np.array([[1.0], [0.0]]), zeros))
    contrasts[0, : len(prior.precisions)] = design_matrix.sum_gradients(
        np.outer([1, -1], site_weights / site_weights.sum())
    )
    contrasts[1:, :feature_count] = np.diag(1 / predictor.feature_scales)
    solution = np.linalg.solve(precision, np.column_stack([gradient, contrasts.T]))
    return contrasts @ (dense + solution[:, 0]), np.sqrt(np.diag(contrasts @ solution[:, 1:]))


def _format_conclusion(
    fit: RiskFit, feature_effects: list[FeatureEffect], memory_probabilities: dict[str, float]
) -> str:
    """Describe the attacker, naming only effects beyond `MIN_REPORTED_ODDS_RATIO`."""
    if not fit.is_adequate:
        return POOR_FIT_WARNING
    if fit.has_insufficient_data:
        return "The logs are too thin to show what the attacker wants."
    high = [str(effect.feature) for effect in feature_effects if effect.low > MIN_REPORTED_ODDS_RATIO]
    low = [str(effect.feature) for effect in feature_effects if effect.high < 1 / MIN_REPORTED_ODDS_RATIO]
    preferences = ", and ".join(
        f"{side} in {' and '.join(names[:MAX_REPORTED_FEATURES])}"
        for side, names in (("high", high), ("low", low))
        if names
    )
    predicate = f"seems to prefer sites that are {preferences}" if preferences else "shows no clear preference"
    memory_sentences = [
        f" It seems to go by the patrols of {memory}."
        for memory, probability in memory_probabilities.items()
        if probability > MIN_REPORTED_MEMORY_PROBABILITY and memory != "this month"
    ]
    return f"The attacker {predicate}.{''.join(memory_sentences)}"
