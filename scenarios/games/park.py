"""A synthetic wildlife park, as a coverage game of any size."""

from math import ceil, sqrt

import numpy as np

from scenarios import limits
from scenarios.arrays import Floats
from scenarios.errors import InputError
from scenarios.games.builders import build_coverage_game
from scenarios.games.poaching import MONTH_NAMES, build_attack_features, cycle_names, make_feature_names
from scenarios.model.coverage import CoverageGame
from scenarios.model.game import Scenario

DAMAGE_BY_SPECIES = {"elephants": 1.0, "rhinos": 2.0, "antelope": 0.25}
"""The leader's loss from an attack at a species' maximum density."""

CAPTURE_REWARD = 0.5
ROAD_SPACING_KM = 10.0


def build_park_game(
    sites: int = 36, teams: int = 3, periods: int = 4, budget: float | None = None, seed: int = 0
) -> Scenario[CoverageGame]:
    """Generate a grid of 1 km² sites with three species and parallel roads.

    The attacker's utility rises with animal density, and falls with capture and with the distance to a road.

    Args:
        sites: The number of sites.
        teams: The number of sites that can be covered at once.
        periods: The number of periods in an episode.
        budget: An episode's budget, or None for no limit. With a budget, covering a site costs from 1 at a road to 2 at
            the maximum distance.
        seed: The random seed.
    """
    if min(sites, teams, periods) < 1 or seed < 0:
        raise InputError("sites, teams and periods must be at least 1, and seed at least 0")
    limits.check_coverage_size(periods, sites, len(DAMAGE_BY_SPECIES) + 2)
    rng = np.random.default_rng(seed)
    side = ceil(sqrt(sites))
    north, east = np.divmod(np.arange(sites), side)
    positions = np.column_stack([east, north]) + 0.5  # km
    densities = np.column_stack([_sample_density(positions / side, rng) for _ in DAMAGE_BY_SPECIES])
    road_distances = _sample_road_distances(positions, rng)
    theta = rng.uniform([0.2, 0.2, 0.1, -0.06, 0.4], [0.5, 0.5, 0.3, -0.02, 0.8])
    seasonal_factors = rng.uniform(0.5, 1.5, (periods, len(DAMAGE_BY_SPECIES)))

    is_prize = np.array([True] * len(DAMAGE_BY_SPECIES) + [False])
    losses = (seasonal_factors * list(DAMAGE_BY_SPECIES.values()) * densities[:, None]).sum(axis=2).T
    return build_coverage_game(
        teams,
        np.stack([-losses, np.full_like(losses, CAPTURE_REWARD)], axis=1),
        build_attack_features(np.column_stack([densities, road_distances]), is_prize),
        theta / np.linalg.norm(theta),
        sites=[f"Block {k:0{len(str(sites))}}" for k in range(1, sites + 1)],
        periods=cycle_names(MONTH_NAMES, periods),
        feature_names=make_feature_names([*DAMAGE_BY_SPECIES, "km to a road"]),
        signs=[*is_prize, 1],
        costs=None if budget is None else np.round(1 + 2 * road_distances / ROAD_SPACING_KM, 2),
        budget=budget,
        positions=1000 * positions,
        degrees=False,
        name=f"park-{seed}",
    )


def _sample_density(positions: Floats, rng: np.random.Generator) -> Floats:
    """Sample a density with maximum 1 at `positions` (m, 2) in the unit square: four Gaussians with lognormal noise."""
    centers = rng.random((4, 2))
    spreads = rng.uniform(0.08, 0.2, 4)
    sizes = rng.uniform(0.3, 1.0, 4)
    squared_distances = ((positions[:, None] - centers) ** 2).sum(axis=2)
    herds = (sizes * np.exp(-squared_distances / (2 * spreads**2))).sum(axis=1)
    noisy = (herds + 0.02) * rng.lognormal(0.0, 0.15, len(positions))
    density: Floats = np.round(noisy / noisy.max(), 4)
    return density


def _sample_road_distances(positions: Floats, rng: np.random.Generator) -> Floats:
    """Sample parallel roads, and return the distance in km from each of `positions` (m, 2) to the nearest."""
    bearing = rng.uniform(0, np.pi)
    offset = rng.uniform(0, ROAD_SPACING_KM)
    offsets = (positions[:, 0] * np.cos(bearing) + positions[:, 1] * np.sin(bearing) + offset) % ROAD_SPACING_KM
    distance: Floats = np.round(np.minimum(offsets, ROAD_SPACING_KM - offsets), 2)
    return distance
