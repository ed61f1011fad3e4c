"""The paper's anti-poaching game, and its generalization to any sites that are patrolled within a budget."""

from collections.abc import Sequence
from fractions import Fraction
from itertools import combinations, cycle, islice, pairwise
from math import comb, lcm

import numpy as np

from scenarios import limits
from scenarios.arrays import Bools, Floats
from scenarios.errors import InputError
from scenarios.model.game import Scenario
from scenarios.model.tabular import Game, SparseTransitions, build_tabular_game, make_unique_names

NO_PATROL_ACTION = "stay"

REGION_NAMES = ("River", "Savanna", "Forest", "Highlands", "Marsh", "Canyon", "Lakeside", "Dunes")
SPECIES_NAMES = ("rhino", "elephant", "pangolin", "lion", "buffalo", "leopard", "giraffe", "zebra")
MONTH_NAMES = (
    *("January", "February", "March", "April", "May", "June"),
    *("July", "August", "September", "October", "November", "December"),
)


def build_security_game(
    *,
    name: str,
    sites: Sequence[str],
    costs: Sequence[float],
    attributes: Sequence[str],
    amounts: Floats,
    periods: Sequence[str],
    damage: Floats,
    budget: float,
    cover: int = 1,
    catch: float = 1.0,
) -> Game:
    """Build a tabular game in which each period has one affordable patrol, possibly empty, and one attack.

    A state is a period and a remaining budget.

    Args:
        name: The display name.
        sites: The m site names.
        costs: The cost of patrolling each site for one period.
        attributes: The attribute names.
        amounts: The attribute values, shape (m, attributes).
        periods: The period names.
        damage: Shape (periods, attributes). An attack on an uncovered site has the reward −damage · amounts.
        budget: The budget of an episode.
        cover: The maximum number of sites in a patrol.
        catch: The reward for an attack on a covered site.
    """
    if budget < 0 or min(costs) < 0 or cover < 1:
        raise InputError("the budget and costs cannot be negative, and cover must be at least 1")
    m = len(sites)
    p = len(attributes) + 1
    limits.check_limit(m, limits.MAX_LEARNED_RESPONSES, "sites", limits.COVERAGE_GAME_HINT)
    sizes = range(1, min(cover, m) + 1)
    n = 1 + sum(comb(m, size) for size in sizes)
    limits.check_limit(n, limits.MAX_LEADER_ACTIONS, "combinations of sites", limits.COVERAGE_GAME_HINT)
    limits.check_game_size(len(periods), n, m, p)
    patrols = [*(patrol for size in sizes for patrol in combinations(range(m), size)), ()]
    covered = np.array([[site in patrol for site in range(m)] for patrol in patrols])

    # Costs are scaled to integers, so that 0.1 + 0.2 exhausts a budget of 0.3 exactly.
    fractions = [Fraction(f"{amount:.12g}") for amount in (budget, *costs)]
    denominator = lcm(*(amount.denominator for amount in fractions))
    integer_budget, *site_costs = (int(amount * denominator) for amount in fractions)
    patrol_costs = [sum(site_costs[site] for site in patrol) for patrol in patrols]
    budgets_by_period = _enumerate_remaining_budgets(integer_budget, patrol_costs, len(periods), m)

    available = np.array(
        [[cost <= remaining for cost in patrol_costs] for layer in budgets_by_period for remaining in layer]
    )
    next_states: list[int] = []
    layer_start = 0
    for layer, next_layer in pairwise(budgets_by_period):
        layer_start += len(layer)
        index = {remaining: layer_start + k for k, remaining in enumerate(next_layer)}
        next_states += [index.get(remaining - cost, layer_start) for remaining in layer for cost in patrol_costs]
    entry_count = len(next_states) * m
    period_rewards = np.where(covered, catch, -(damage @ amounts.T)[:, None, :])
    if_uncovered, if_covered = build_attack_features(amounts, np.ones(p - 1, bool))
    return build_tabular_game(
        name=name,
        leader_actions=make_unique_names([format_patrol_name([sites[site] for site in patrol]) for patrol in patrols]),
        follower_actions=sites,
        layers=[
            make_unique_names([f"{period}, {remaining / denominator:.15g} left" for remaining in layer])
            for period, layer in zip(periods, budgets_by_period, strict=True)
        ],
        rewards=np.repeat(period_rewards, [len(layer) for layer in budgets_by_period], axis=0),
        available=available,
        transitions=SparseTransitions(
            np.minimum(np.arange(available.size * m + 1), entry_count),
            np.repeat(np.array(next_states, int), m),
            np.ones(entry_count),
        ),
        features=np.where(covered[:, :, None], if_covered, if_uncovered),
        feature_names=make_feature_names(attributes),
    )


def format_patrol_name(sites: Sequence[str]) -> str:
    """Join the names of a patrol's `sites`, or return NO_PATROL_ACTION if there are none."""
    return " + ".join(sites) or NO_PATROL_ACTION


def build_attack_features(amounts: Floats, is_prize: Bools) -> Floats:
    """Build the features of an attack on each site when uncovered and when covered.

    Args:
        amounts: The attribute values, shape (m, attributes).
        is_prize: The mask of the attributes that capture sets to 0, shape (attributes,).

    Returns:
        Features, shape (2, m, attributes + 1). The last feature is −1 on capture.
    """
    caught = np.ones(len(amounts))
    uncovered = np.column_stack([amounts, 0 * caught])
    covered = np.column_stack([np.where(is_prize, 0.0, amounts), -caught])
    return np.stack([uncovered, covered])


def make_feature_names(attributes: Sequence[str]) -> list[str]:
    """Return unique names for the features of `build_attack_features`."""
    return make_unique_names([*attributes, "avoiding capture"])


def build_poaching_game(
    regions: int | None = None,
    costs: tuple[float, ...] | None = None,
    budget: float = 6,
    months: int = 4,
    animals: int = 3,
    seed: int = 0,
) -> Scenario[Game]:
    """Sample the paper's anti-poaching game, with densities, severities and unnormalized θ uniform on [0, 1].

    Args:
        regions: The number of regions, by default len(costs) or 4.
        costs: Each region's patrol cost, by default 1 for the first half and 2 for the rest.
        budget: The budget of an episode.
        months: The number of periods.
        animals: The number of species.
        seed: The random seed.
    """
    if regions is None:
        regions = len(costs) if costs else 4
    if min(regions, months, animals) < 1 or seed < 0:
        raise InputError("regions, months and animals must be at least 1, and seed at least 0")
    limits.check_game_size(months, regions + 1, regions, animals + 1)
    costs = costs or tuple(1 if 2 * k < regions else 2 for k in range(regions))
    if len(costs) != regions:
        raise InputError(f"there are {regions} regions, but {len(costs)} costs")
    rng = np.random.default_rng(seed)
    density = rng.random((regions, animals))
    theta = rng.random(animals + 1)
    game = build_security_game(
        name=f"poaching-{seed}",
        sites=cycle_names(REGION_NAMES, regions),
        costs=costs,
        attributes=cycle_names(SPECIES_NAMES, animals),
        amounts=density,
        periods=cycle_names(MONTH_NAMES, months),
        damage=rng.random((months, animals)),
        budget=budget,
    )
    return Scenario(game, theta / np.linalg.norm(theta))


def cycle_names(base_names: tuple[str, ...], count: int) -> list[str]:
    """Return `count` unique names from `base_names`, numbering those that repeat."""
    return make_unique_names(list(islice(cycle(base_names), count)))


def _enumerate_remaining_budgets(
    integer_budget: int, patrol_costs: list[int], period_count: int, site_count: int
) -> list[list[int]]:
    """Return the reachable remaining budgets at the start of each period, in descending order."""
    budgets_by_period = [[integer_budget]]
    state_count = 1
    for _ in range(period_count - 1):
        reachable: set[int] = set()
        for cost in set(patrol_costs):
            reachable.update(remaining - cost for remaining in budgets_by_period[-1] if cost <= remaining)
            limits.check_game_size(state_count + len(reachable), len(patrol_costs), site_count, 1)
        budgets_by_period.append(sorted(reachable, reverse=True))
        state_count += len(reachable)
    return budgets_by_period
