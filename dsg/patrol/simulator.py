"""A simulator of synthetic parks: attackers, patrols, terrain, and the log files that they produce.

It provides the ground truth against which the risk model is evaluated, and so shares no code with that model. Shapes: k
attacker types, m sites.
"""

import json
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from itertools import cycle, repeat
from math import ceil
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array, diags_array, eye_array
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist
from scipy.special import softmax

from dsg.io.geo.crs import METERS_PER_DEGREE
from dsg.io.geo.site_geometry import from_coverage
from dsg.output import write_csv, write_text
from dsg.patrol.records.model import PatrolPost
from scenarios import limits
from scenarios.arrays import Bools, Days, Floats, Ints
from scenarios.errors import InputError, make_unknown_name_error
from scenarios.games.park import build_park_game
from scenarios.model.coverage import CoverageGame
from scenarios.model.payoffs import CoveragePayoffTable
from scenarios.model.response_models import TypeMixtureResponse, rank_responses
from scenarios.model.sampling import sample_covered_sites

SITE_EFFECT_STD = 0.5
"""The standard deviation of the site-specific utility that no feature explains."""

ATTACKER_MODELS = ("logit", "a crowd", "a rational crowd", "nearly rational", "a month behind")
"""A "crowd" is a mixture of three types with separate utilities. In a rational one, each type best-responds."""

TYPE_SHARES = (0.5, 0.3, 0.2)
FIELD_LENGTH_SCALE = 2500.0  # meters
FOURIER_FEATURE_COUNT = 64
DRIFT_MONTHS = 36
"""The lag at which the drifting field is uncorrelated with its initial value."""

HARM_WEIGHTS = {"elephants": 1.0, "rhinos": 25.0}
CATCH_REWARD = 100.0
FIRST_MONTH = np.datetime64("2024-01")
DEFAULT_SITES_PER_TEAM = 12
REPLAN_INTERVAL_MONTHS = 6

DAILY_RANGE = 14_000.0  # meters a day
SITES_PER_POST = 100
RIVER_SEGMENT_LENGTH = 100.0  # meters, which is also the width of a ford
SEGMENTS_PER_FORD = 70

ORIGIN_LONLAT = np.array([24.0, -19.5])  # longitude and latitude
MAX_SITE_COUNT = 20_000
SITES_PER_TEAM = 34
INCIDENTS_PER_SITE = 2
MIN_INCIDENT_COUNT = 150

SYNTHETIC_DATA_NOTICE = """\
All the data here is invented: the park, its animals, posts and river, the patrols and the poacher.
It was written by `dsg example --sites {sites} --seed {seed} --departure '{departure}'`, and describes no real place.
"""


@dataclass(frozen=True)
class SimulationConfig:
    """Deviations from the default of one-day attacks, perfect detection and time-invariant utilities."""

    attack_duration: float = 1.0  # the mean number of days until an undetected attack causes harm
    detection_probability: float = 1.0  # per visit
    field_std: float = 0.0  # of a static latent spatial field, in log odds
    seasonal_std: float = 0.0  # of a seasonal latent field, in log odds
    drift_std: float = 0.0  # of a slowly drifting latent field, in log odds
    spillover_fraction: float = 0.0  # the fraction of deterrence that is due to patrols at the eight adjacent sites
    follow_up_days: int = 0  # the number of days for which teams revisit the site of an incident
    thicket_fraction: float = 0.0  # the fraction of sites with a quarter of the detection probability
    tip_off_probability: float = 0.0  # the daily probability that a team is dispatched to a reported attack


@dataclass(frozen=True, eq=False)
class GroundTruth:
    """The true attackers, and the leader's value against them. Every `coverage` has shape (m,)."""

    game: CoverageGame
    utilities: Floats  # (k, 2, m): each type's uncovered and covered utilities
    type_shares: Floats  # (k,)
    is_rational: bool  # whether the attackers best-respond exactly
    latent_utilities: Floats  # (months + 1, m): the sum of the latent fields. The last month is the planned one.
    spillover_matrix: csr_array  # (m, m): maps the coverage to the perceived coverage
    detection_probabilities: Floats  # (m,)
    attack_duration: float

    @property
    def type_mixture(self) -> TypeMixtureResponse:
        """The response model in which each attacker type best-responds."""
        return TypeMixtureResponse(tuple(map(CoveragePayoffTable, self.utilities)), tuple(self.type_shares))

    def compute_attack_probabilities(self, coverage: Floats, month: int = -1) -> Floats:
        """Return each site's attack probability, shape (m,), in the month with index `month`."""
        if self.is_rational:
            return self.type_mixture.compute_probabilities(
                coverage, rank_responses(self._compute_site_values(coverage))
            )
        return self.type_shares @ self._compute_choice_probabilities(coverage, month)

    def compute_interception_probabilities(self, coverage: Floats) -> Floats:
        """Return the probability of detection before harm, shape (m,). On each day, detection precedes expiry."""
        daily = coverage * self.detection_probabilities
        return np.asarray(daily / (1 - (1 - daily) * (1 - 1 / self.attack_duration)))

    def compute_value(self, coverage: Floats) -> float:
        """Return the leader's expected reward per attack in the month after the logs."""
        return float(self.compute_attack_probabilities(coverage) @ self._compute_site_values(coverage))

    def evaluate_coverage(self, coverage: Floats) -> tuple[float, Floats]:
        """Return the result of `compute_value` and its gradient, shape (m,), for logit attackers."""
        probabilities = self._compute_choice_probabilities(coverage, -1)
        site_values = self._compute_site_values(coverage)
        advantages = site_values - (probabilities @ site_values)[:, None]
        deterrence_gradient = self.type_shares @ (probabilities * advantages * np.diff(self.utilities, axis=1)[:, 0])
        resolution_rates = 1 - (1 - coverage * self.detection_probabilities) * (1 - 1 / self.attack_duration)
        interception_gradient = self.detection_probabilities / self.attack_duration / resolution_rates**2
        attack_probabilities = self.type_shares @ probabilities
        gradient = attack_probabilities * interception_gradient * np.diff(self.game.rewards[0], axis=0)[0]
        return float(attack_probabilities @ site_values), gradient + deterrence_gradient @ self.spillover_matrix

    def _compute_site_values(self, coverage: Floats) -> Floats:
        rewards = CoveragePayoffTable(self.game.rewards[0])
        return rewards.compute_expectation(self.compute_interception_probabilities(coverage))

    def _compute_choice_probabilities(self, coverage: Floats, month: int) -> Floats:
        perceived_coverage = self.spillover_matrix @ coverage
        uncovered, covered = self.utilities.swapaxes(0, 1)
        utilities = (1 - perceived_coverage) * uncovered + perceived_coverage * covered + self.latent_utilities[month]
        return np.asarray(softmax(utilities, axis=1))


def sample_utilities(game: CoverageGame, attacker: str, rng: np.random.Generator) -> Floats:
    """Draw the uncovered and covered utilities, shape (k, 2, m), for `attacker`, one of `ATTACKER_MODELS`."""
    deviations = game.features[0, :, :3].std(axis=0)

    def sample_type_utilities(*weight_factors: float) -> Floats:
        weights = (
            rng.uniform([0.3, 0.1, -0.7], [1.0, 0.7, -0.1]) * weight_factors / np.where(deviations > 0, deviations, 1.0)
        )
        feature_utilities: Floats = game.features @ [*weights, rng.uniform(3.0, 8.0)]
        return feature_utilities + rng.normal(0.0, SITE_EFFECT_STD, len(game.sites))

    if "crowd" not in attacker:
        return sample_type_utilities(1.0)[None] * (5.0 if attacker == "nearly rational" else 1.0)
    # The three types prefer elephants, rhinos and proximity to a road.
    return np.array(
        [
            sample_type_utilities(*weight_factors)
            for weight_factors in ((1.5, 0.2, 0.5), (0.2, 3.0, 0.5), (0.3, 0.3, 3.0))
        ]
    )


def sample_ground_truth(
    game: CoverageGame,
    utilities: Floats,
    is_rational: bool,
    config: SimulationConfig,
    month_count: int,
    rng: np.random.Generator,
) -> GroundTruth:
    """Draw the latent fields and the thickets of `config`, for attackers with `utilities`, shape (k, 2, m)."""
    assert game.positions is not None
    static_field, seasonal_cosine, seasonal_sine, drift_cosine, drift_sine, vegetation = (
        _sample_smooth_field(game.positions, rng) for _ in range(6)
    )
    month = np.arange(month_count + 1)[:, None]
    seasonal_phase = 2 * np.pi * month / 12
    drift_phase = np.pi / 2 * month / DRIFT_MONTHS
    latent_utilities = (
        config.field_std * static_field
        + config.seasonal_std * (np.cos(seasonal_phase) * seasonal_cosine + np.sin(seasonal_phase) * seasonal_sine)
        + config.drift_std * (np.cos(drift_phase) * drift_cosine + np.sin(drift_phase) * drift_sine)
    )
    is_thicket = vegetation < np.quantile(vegetation, config.thicket_fraction)
    shares = np.array(TYPE_SHARES if len(utilities) > 1 else [1.0])
    detection = np.where(is_thicket, config.detection_probability / 4, config.detection_probability)
    spillover_matrix = _build_spillover_matrix(game.positions, config.spillover_fraction)
    return GroundTruth(
        game, utilities, shares, is_rational, latent_utilities, spillover_matrix, detection, config.attack_duration
    )


SIMULATION_CONFIGS = {
    "no departure": SimulationConfig(),
    "attacks last 30 days": SimulationConfig(attack_duration=30),
    "one in five is found": SimulationConfig(detection_probability=0.2),
    "teams go back": SimulationConfig(follow_up_days=7),
    "a smooth field": SimulationConfig(field_std=1.2),
    "seasons": SimulationConfig(seasonal_std=1.0),
    "drift": SimulationConfig(drift_std=1.2),
    "neighbours": SimulationConfig(spillover_fraction=0.6),
    "all at once": SimulationConfig(
        attack_duration=20,
        detection_probability=0.4,
        field_std=0.8,
        seasonal_std=0.6,
        drift_std=0.8,
        spillover_fraction=0.4,
        follow_up_days=7,
    ),
    "thickets": SimulationConfig(thicket_fraction=0.4),
    "tip-offs": SimulationConfig(tip_off_probability=0.15),
}
"""The scenarios of `--departure`, with guessed magnitudes. The risk model represents neither of the last two."""


class SimulatedLog(NamedTuple):
    days: Days
    sites: Ints


@dataclass(frozen=True, eq=False)
class SimulatedPark:
    game: CoverageGame  # of one period
    ground_truth: GroundTruth
    visits: SimulatedLog  # day by day, one for each team
    incidents: SimulatedLog


def simulate_park(
    site_count: int,
    seed: int,
    *,
    incident_count: int,
    team_count: int | None = None,
    month_count: int = 24,
    attacker: str = "logit",
    is_found_by_patrols: bool = True,
    config: SimulationConfig = SIMULATION_CONFIGS["no departure"],
    planner: Callable[[SimulatedPark], Floats] | None = None,
    alter_truth: Callable[[GroundTruth, np.random.Generator], GroundTruth] | None = None,
) -> SimulatedPark:
    """Simulate a park and its logs.

    Args:
        site_count: The number of sites.
        seed: The random seed.
        incident_count: The expected number of recorded incidents under the habitual patrols.
        team_count: The number of teams, by default one per `DEFAULT_SITES_PER_TEAM` sites.
        month_count: The length of the logs.
        attacker: One of `ATTACKER_MODELS`.
        is_found_by_patrols: Whether only visits detect attacks. Otherwise every attack is recorded.
        config: The deviations from the default attack process.
        planner: Called with the logs so far every `REPLAN_INTERVAL_MONTHS`. Teams then follow the coverage, shape (m,),
            that it returns.
        alter_truth: Modifies the attackers before any attack is simulated.
    """
    rng = np.random.default_rng([seed, site_count])
    game = _build_synthetic_game(site_count, team_count or max(site_count // DEFAULT_SITES_PER_TEAM, 1), seed, rng)
    utilities = sample_utilities(game, attacker, rng)
    days = np.arange(FIRST_MONTH, FIRST_MONTH + np.timedelta64(month_count, "M"), dtype="datetime64[D]")
    month_indices = (days.astype("datetime64[M]") - FIRST_MONTH).astype(int)
    is_visited = _sample_habitual_visits(game, month_indices, rng)
    monthly_intensities = rng.lognormal(0.0, 0.3, month_count)
    truth = sample_ground_truth(game, utilities, attacker == "a rational crowd", config, month_count, rng)
    if alter_truth:
        truth = alter_truth(truth, rng)

    def compute_coverage(month: int) -> Floats:
        return np.asarray(is_visited[month_indices == max(month, 0)].mean(axis=0))

    def compute_attack_probabilities(month: int) -> Floats:
        return truth.compute_attack_probabilities(compute_coverage(month - (attacker == "a month behind")), month)

    recording_probabilities = np.ones(month_count)
    if is_found_by_patrols:
        recording_probabilities[:] = [
            compute_attack_probabilities(month) @ truth.compute_interception_probabilities(compute_coverage(month))
            for month in range(month_count)
        ]
    daily_attack_rates = (
        monthly_intensities
        * incident_count
        / ((monthly_intensities * recording_probabilities)[month_indices].sum() or 1.0)
    )

    incident_counts = np.zeros(is_visited.shape, np.int32)
    attack_process = AttackProcess(truth, config, rng)

    def build_park(day_count: int) -> SimulatedPark:
        logs = []
        for counts in (is_visited[:day_count], incident_counts):
            day_indices, sites = np.repeat(np.nonzero(counts), counts[counts > 0], axis=1)
            logs.append(SimulatedLog(days[day_indices], sites))
        return SimulatedPark(game, truth, *logs)

    for month in range(month_count):
        if planner and month and month % REPLAN_INTERVAL_MONTHS == 0:
            past_day_count = int(np.searchsorted(month_indices, month))
            coverage = planner(build_park(past_day_count))
            is_visited[past_day_count:] = [_sample_visits(coverage, game.teams, rng) for _ in days[past_day_count:]]
        rates = daily_attack_rates[month] * compute_attack_probabilities(month)
        for day in np.flatnonzero(month_indices == month):
            incident_counts[day] = (
                attack_process.simulate_day(rates, is_visited[day]) if is_found_by_patrols else rng.poisson(rates)
            )
    return build_park(len(days))


class AttackProcess:
    """The daily arrival, detection and expiry of attacks at each site."""

    def __init__(self, truth: GroundTruth, config: SimulationConfig, rng: np.random.Generator) -> None:
        self.truth = truth
        self.config = config
        self.rng = rng
        self.undetected_counts = np.zeros(len(truth.detection_probabilities), int)
        self.days_since_incident = np.full(len(truth.detection_probabilities), np.inf)  # days

    def simulate_day(self, rates: Floats, is_visited: Bools) -> Ints:
        """Return one day's incident counts, shape (m,), at attack `rates`. Diversions modify `is_visited`."""
        self.undetected_counts += self.rng.poisson(rates)
        self.days_since_incident += 1
        self._divert_teams(is_visited)
        incident_counts = self.rng.binomial(self.undetected_counts * is_visited, self.truth.detection_probabilities)
        self.undetected_counts = self.rng.binomial(
            self.undetected_counts - incident_counts, 1 - 1 / self.truth.attack_duration
        )
        self.days_since_incident[incident_counts > 0] = 0
        return incident_counts

    def _divert_teams(self, is_visited: Bools) -> None:
        """Divert up to half of the teams to reported attacks and recent incidents."""
        is_requested = self.days_since_incident <= self.config.follow_up_days
        if self.undetected_counts.any() and self.rng.random() < self.config.tip_off_probability:
            is_requested[
                self.rng.choice(len(is_requested), p=self.undetected_counts / self.undetected_counts.sum())
            ] = True
        if is_requested.any():
            available_sites = self.rng.permutation(np.flatnonzero(is_visited & ~is_requested))
            destinations = self.rng.permutation(np.flatnonzero(is_requested & ~is_visited))[
                : (len(available_sites) + 1) // 2
            ]
            is_visited[available_sites[: len(destinations)]] = False
            is_visited[destinations] = True


class SimulatedTerrain(NamedTuple):
    posts: list[PatrolPost]
    river: list[Floats]  # (k, 2) for each stretch between fords


def simulate_terrain(site_positions: Floats, team_count: int, seed: int) -> SimulatedTerrain:
    """Draw posts and a river for `site_positions`, shape (m, 2), in meters. Some sites are typically unreachable."""
    rng = np.random.default_rng([seed, len(site_positions), team_count])
    river = _sample_river(site_positions, rng)
    post_count = min(max(round(len(site_positions) / SITES_PER_POST), 1), team_count)
    post_positions = np.empty((0, 2))
    for _ in range(post_count):
        # Best-candidate sampling: select the candidate that is farthest from other posts and from the river.
        candidates = site_positions[rng.integers(len(site_positions), size=4)] + rng.uniform(-400, 400, (4, 2))
        post_distances = cdist(candidates, post_positions).min(axis=1, initial=np.inf)
        clearances = np.minimum(post_distances, 20 * cdist(candidates, river).min(axis=1))
        post_positions = np.vstack([post_positions, candidates[clearances.argmax()]])
    team_counts = np.bincount(np.arange(team_count) % post_count).tolist()
    posts = [
        PatrolPost(f"Post {k + 1}", (east, north), team_counts[k])
        for k, (east, north) in enumerate(post_positions.tolist())
    ]
    fords = range(int(rng.integers(2, SEGMENTS_PER_FORD)), len(river) - 2, SEGMENTS_PER_FORD)
    return SimulatedTerrain(posts, np.split(river, fords))


def write_example(output_directory: Path, sites: int, seed: int, departure: str = "all at once") -> int:
    """Write a synthetic park's files and return its team count. Existing files are never overwritten."""
    if sites < 2 or seed < 0:
        raise InputError(f"--sites must be at least 2, and --seed at least 0, not {sites} and {seed}")
    limits.check_limit(sites, MAX_SITE_COUNT, "sites")
    for name in ("sites.csv", "patrols.csv", "incidents.csv", "posts.csv", "river.geojson", "INVENTED.txt"):
        if (output_directory / name).exists():
            raise InputError(f"{output_directory / name} exists; choose another output directory")
    if departure not in SIMULATION_CONFIGS:
        raise make_unknown_name_error("departure", departure, SIMULATION_CONFIGS)
    park = simulate_park(
        sites,
        seed,
        incident_count=max(INCIDENTS_PER_SITE * sites, MIN_INCIDENT_COUNT),
        team_count=ceil(sites / SITES_PER_TEAM),
        attacker="a month behind",
        config=SIMULATION_CONFIGS[departure],
    )
    output_directory.mkdir(parents=True, exist_ok=True)
    write_park(output_directory, park, park.game.teams, seed)
    write_text(
        output_directory / "INVENTED.txt", [SYNTHETIC_DATA_NOTICE.format(sites=sites, seed=seed, departure=departure)]
    )
    return park.game.teams


def write_park(output_directory: Path, park: SimulatedPark, post_team_count: int, terrain_seed: int) -> None:
    """Write sites.csv, patrols.csv with site names, incidents.csv with coordinates, posts.csv and river.geojson."""
    game = park.game
    assert game.positions is not None
    *animals, road_distances, _ = game.features[0].T
    amounts = dict(zip(game.feature_names, [*np.array(animals, int), road_distances], strict=False))
    _write_columns(
        output_directory / "sites.csv", name=game.sites, **_get_coordinate_columns(game.positions), **amounts
    )
    days, sites = park.visits
    teams = cycle(f"Team {team + 1}" for team in range(game.teams))
    _write_columns(output_directory / "patrols.csv", date=days, team=teams, site=np.take(game.sites, sites))
    days, sites = park.incidents
    offsets = np.random.default_rng(0).uniform(-450, 450, (len(sites), 2))  # meters, within the site's cell
    coordinates = _get_coordinate_columns(game.positions[sites] + offsets)
    _write_columns(output_directory / "incidents.csv", date=days, type=repeat("snare"), **coordinates)

    terrain = simulate_terrain(game.positions, post_team_count, terrain_seed)
    names, positions, team_counts = zip(*terrain.posts, strict=True)
    coordinates = _get_coordinate_columns(np.array(positions))
    _write_columns(output_directory / "posts.csv", post=names, **coordinates, teams=team_counts)
    geometry = {"type": "MultiLineString", "coordinates": [_project_to_lonlat(line).tolist() for line in terrain.river]}
    river = {"type": "Feature", "properties": {"name": "river, with a gap at each ford"}, "geometry": geometry}
    write_text(output_directory / "river.geojson", [json.dumps({"type": "FeatureCollection", "features": [river]})])


def _sample_smooth_field(positions: Floats, rng: np.random.Generator) -> Floats:
    """Draw a standardized Gaussian random field, shape (m,), from random Fourier features (Rahimi and Recht, 2007)."""
    frequencies = rng.normal(0.0, 1 / FIELD_LENGTH_SCALE, (2, FOURIER_FEATURE_COUNT))
    phases = rng.uniform(0, 2 * np.pi, FOURIER_FEATURE_COUNT)
    field: Floats = np.cos(positions @ frequencies + phases).sum(axis=1)
    field -= field.mean()
    return field / (field.std() or 1.0)


def _build_spillover_matrix(positions: Floats, spillover_fraction: float) -> csr_array:
    """Return the (m, m) matrix that mixes each site's coverage with the mean coverage of its adjacent sites."""
    tree = KDTree(positions)
    adjacency = csr_array(tree.sparse_distance_matrix(tree, 1500.0, output_type="coo_array")) > 0
    weights = diags_array(spillover_fraction / np.maximum(adjacency.sum(axis=1), 1))
    return csr_array((1 - spillover_fraction) * eye_array(len(positions)) + weights @ adjacency)


def _build_synthetic_game(site_count: int, team_count: int, seed: int, rng: np.random.Generator) -> CoverageGame:
    """Build a game on the built-in park's sites, with integer animal counts as features."""
    base_game = build_park_game(site_count, periods=1, seed=seed).game
    elephants, rhinos, _, road_distance, _ = base_game.features[0].T
    animals = rng.poisson(np.column_stack([10 + 190 * elephants, 0.5 + 8 * rhinos]))
    zeros = np.zeros(site_count)
    game = from_coverage(
        team_count,
        [-(animals @ list(HARM_WEIGHTS.values())), zeros + CATCH_REWARD],
        [np.column_stack([animals, road_distance, zeros]), np.column_stack([zeros, zeros, road_distance, zeros - 1])],
        sites=base_game.sites,
        feature_names=[*HARM_WEIGHTS, "km to a road", "avoiding capture"],
        signs=[1, 1, 0, 1],
        positions=base_game.positions,
        degrees=False,
        name="invented park",
    ).game
    assert isinstance(game, CoverageGame)
    return game


def _sample_habitual_visits(game: CoverageGame, month_indices: Ints, rng: np.random.Generator) -> Bools:
    """Draw the visits, shape (days, m), with site weights that decay with distance from a post and vary monthly."""
    assert game.positions is not None
    site_count = len(game.sites)
    distance = np.linalg.norm(game.positions - game.positions[rng.integers(site_count)], axis=1)
    site_weights = np.exp(-2.5 * distance / (distance.max() or 1.0)) * rng.lognormal(0.0, 0.4, site_count)
    coverages = site_weights * rng.lognormal(0.0, 0.6, (month_indices.max() + 1, site_count))
    for _ in range(20):
        coverages = np.minimum(coverages * game.teams / coverages.sum(axis=1, keepdims=True), 1.0)
    return np.array([_sample_visits(coverage, game.teams, rng) for coverage in coverages[month_indices]])


def _sample_visits(coverage: Floats, team_count: int, rng: np.random.Generator) -> Bools:
    """Sample one day's visited sites, shape (m,), with `coverage` as their marginal probabilities."""
    is_visited = np.zeros(len(coverage), bool)
    order = rng.permutation(len(coverage))
    is_visited[order[list(sample_covered_sites(coverage[order], team_count, rng.random()))]] = True
    return is_visited


def _sample_river(site_positions: Floats, rng: np.random.Generator) -> Floats:
    """Draw a west-to-east polyline that extends so far beyond the park that no route can bypass its ends."""
    west, south = site_positions.min(axis=0)
    east, north = site_positions.max(axis=0)
    eastings = np.arange(west - DAILY_RANGE / 2, east + DAILY_RANGE / 2, RIVER_SEGMENT_LENGTH)
    wavelengths = np.array([2_900.0, 7_000.0, 23_000.0])
    phases = rng.uniform(0, 2 * np.pi, 3)
    offsets = np.sin(2 * np.pi * eastings[:, None] / wavelengths + phases) @ (wavelengths / 12)
    return np.column_stack([eastings, south + rng.uniform(0.35, 0.65) * (north - south) + offsets])


def _project_to_lonlat(positions: Floats) -> Floats:
    scales = METERS_PER_DEGREE * np.array([np.cos(np.radians(ORIGIN_LONLAT[1])), 1.0])
    return np.asarray(ORIGIN_LONLAT + positions / scales).round(5)


def _get_coordinate_columns(positions: Floats) -> dict[str, Floats]:
    longitudes, latitudes = _project_to_lonlat(positions).T
    return {"latitude": latitudes, "longitude": longitudes}


def _write_columns(path: Path, **columns: Iterable[object]) -> None:
    write_csv(path, [list(columns), *zip(*columns.values(), strict=False)])
