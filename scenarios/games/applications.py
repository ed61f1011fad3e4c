"""Three small discounted games with invented figures in dollars: pricing, inspection and moving-target defense."""

from itertools import product

import numpy as np

from scenarios import limits
from scenarios.errors import InputError
from scenarios.games.builders import from_functions
from scenarios.model.game import Scenario
from scenarios.model.tabular import Game

PURCHASES = ("none", "one", "two")
LANGUAGES = ("PHP", "Python")
DATABASES = ("MySQL", "Postgres")


def build_pricing_game(
    stock: int = 6,
    prices: tuple[float, ...] = (10, 20, 30, 40),
    delivery: float = 0.5,
    crate: int = 3,
    discount: float = 0.95,
) -> Scenario[Game]:
    """Build a shop's daily pricing game. The customer values a first unit at $32 and a second at $24.

    Args:
        stock: The shelf's capacity, in units. It starts full, and a delivery's excess is lost.
        prices: The unit prices among which the shop randomizes, in dollars.
        delivery: The probability that a crate arrives overnight.
        crate: The number of units in a crate.
        discount: The discount factor per day.
    """
    if min(stock, crate) < 1 or not 0 <= delivery <= 1:
        raise InputError("stock and crate must be at least 1, and delivery from 0 to 1")
    limits.check_limit(stock + 1, limits.MAX_STATES, "states")
    actions = [f"${price:.15g}" for price in prices]

    def compute_next_stock(units: int, _: str, purchase: str) -> dict[int, float]:
        remaining = units - PURCHASES.index(purchase)
        return _mix_outcomes(min(remaining + crate, stock), remaining, delivery)

    return from_functions(
        start=stock,
        discount=discount,
        leader_actions=actions,
        follower_actions=PURCHASES,
        reward=lambda _, action, purchase: prices[actions.index(action)] * PURCHASES.index(purchase),
        transition=compute_next_stock,
        responses=lambda units: PURCHASES[: units + 1],
        features=[[[count >= 1, count >= 2, -price * count] for count in range(len(PURCHASES))] for price in prices],
        feature_names=["first unit", "second unit", "keeping a dollar"],
        theta=[32, 24, 1],
        signs=[1, 1, 1],
        state_name=lambda _, units: f"{units} in stock",
        name="pricing",
    )


def build_inspection_game(
    memory: int = 3,
    fine: float = 3000,
    cost: float = 1000,
    harm: float = 6000,
    expiry: float = 0.2,
    discount: float = 0.95,
) -> Scenario[Game]:
    """Build a regulator's quarterly inspection game, in which a violation saves the firm $4,000.

    Args:
        memory: The maximum number of offenses on record.
        fine: The fine for a first offense, in dollars. Each offense on record adds as much again.
        cost: The cost of an inspection, in dollars.
        harm: The harm of a violation, in dollars. An inspection prevents half of it.
        expiry: The probability that one offense expires in a quarter without a new one.
        discount: The discount factor per quarter.
    """
    if min(memory, fine, cost, harm) < 0 or not 0 <= expiry <= 1:
        raise InputError("memory, fine, cost and harm must be at least 0, and expiry from 0 to 1")
    limits.check_limit(memory + 1, limits.MAX_STATES, "states")

    def compute_reward(_: int, action: str, response: str) -> float:
        damage = harm * (response == "violate")
        return -cost - damage / 2 if action == "inspect" else 0.0 - damage

    def compute_next_record(offense_count: int, action: str, response: str) -> dict[int, float]:
        if (action, response) == ("inspect", "violate"):
            return {min(offense_count + 1, memory): 1.0}
        return _mix_outcomes(max(offense_count - 1, 0), offense_count, expiry)

    return from_functions(
        start=0,
        discount=discount,
        leader_actions=["inspect", "skip"],
        follower_actions=["comply", "violate"],
        reward=compute_reward,
        transition=compute_next_record,
        features=lambda offense_count: np.array([[[0, 0], [1, -fine * (offense_count + 1)]], [[0, 0], [1, 0]]]),
        feature_names=["violating", "keeping a dollar"],
        theta=[4000, 1],
        signs=[1, 1],
        state_name=lambda _, offense_count: f"{offense_count} on record",
        name="inspection",
    )


def build_moving_target_game(switch: float = 1500, thieves: float = 0.3, discount: float = 0.9) -> Scenario[Game]:
    """Build a weekly game of web stacks, in which an attack succeeds if the deployed stack has its target.

    Args:
        switch: The cost of replacing the language or the database, in dollars.
        thieves: The share of data thieves among the attackers. The others are vandals.
        discount: The discount factor per week.
    """
    if switch < 0 or not 0 <= thieves <= 1:
        raise InputError("switch must be at least 0, and thieves from 0 to 1")
    stacks = {"+".join(components): set(components) for components in product(LANGUAGES, DATABASES)}
    attacks = ["wait", *LANGUAGES, *DATABASES]
    efforts = dict(zip(attacks, (0, 1, 2, 1, 2), strict=True))  # in days
    losses = {"vandal": (4000, 2000), "thief": (3000, 20000)}  # from a breach of the language, and of the database

    def find_breaches(stack: str, attack: str) -> list[bool]:
        return [attack in stacks[stack] and attack in layer for layer in (LANGUAGES, DATABASES)]

    def compute_rewards(current: str, deployed: str, attack: str) -> dict[str, float]:
        switching_cost = switch * len(stacks[deployed] - stacks[current])
        breaches = find_breaches(deployed, attack)
        return {name: 0.0 - switching_cost - np.dot(loss, breaches) for name, loss in losses.items()}

    return from_functions(
        start=next(iter(stacks)),
        discount=discount,
        leader_actions=list(stacks),
        follower_actions=attacks,
        reward=compute_rewards,
        transition=lambda _, deployed, __: deployed,
        features=[[[*find_breaches(stack, attack), -efforts[attack]] for attack in attacks] for stack in stacks],
        feature_names=["language breach", "database breach", "saving a day"],
        types={"vandal": (1 - thieves, [900, 300, 250]), "thief": (thieves, [500, 2000, 700])},
        signs=[1, 1, 1],
        name="moving-target",
    )


def _mix_outcomes(outcome: int, alternative: int, probability: float) -> dict[int, float]:
    """Return the distribution that gives `outcome` with `probability`, and otherwise `alternative`."""
    return {outcome: 1.0} if outcome == alternative else {outcome: probability, alternative: 1 - probability}
