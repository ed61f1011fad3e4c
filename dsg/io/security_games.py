"""Construction of a tabular or coverage security game from the options of `dsg new security`."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from itertools import batched, chain, pairwise
from typing import cast

import numpy as np

from dsg.io.geo.positions import parse_length
from dsg.io.geo.site_geometry import from_coverage
from dsg.io.points import bin_points, read_points
from dsg.io.sites import SiteTable, list_missing_site_columns, read_sites, require_named_columns
from dsg.io.tables.amounts import check_no_data_codes
from dsg.io.tables.cells import is_number, parse_amount
from dsg.io.tables.column_aliases import PAYOFF_COLUMNS, find_payoff_columns
from dsg.io.tables.columns import (
    ColumnOverrides,
    ColumnResolver,
    ColumnsLike,
    drop_unit_row,
    find_role_columns,
    parse_column_overrides,
    read_columns,
)
from dsg.io.tables.dates import guess_dates
from dsg.io.tables.headers import TableHeader
from dsg.io.tables.row_filters import drop_footer
from dsg.io.tables.sources import (
    TableLike,
    TableSources,
    get_source_name,
    get_source_path,
    get_source_stem,
    label_sources,
    select_sheet,
)
from dsg.io.tables.table import read_table
from scenarios import limits
from scenarios.arrays import Floats, validate_numbers
from scenarios.errors import InputError, format_list, prefix_messages, truncate_repr, warn_input
from scenarios.games.poaching import build_attack_features, build_security_game, make_feature_names
from scenarios.model.game import Scenario
from scenarios.model.tabular import make_unique_names
from scenarios.names import NameIndex

_OPTION_DEPENDENCIES = (("points", "grid"), ("grid", "points"), ("points", "teams"), ("payoffs", "teams"))
_OPTION_CONFLICTS = (
    *(("sites", "points"), ("teams", "cover"), ("points", "payoffs"), ("points", "attributes")),
    *(("payoffs", "harm"), ("payoffs", "damage"), ("payoffs", "attributes"), ("payoffs", "catch")),
)
_MIN_CATCH_RATIO = 0.02  # as a share of the median loss
_LARGE_GAME_SIZE = 1_000_000  # rewards


def parse_harm(text: str, decimal: str | None) -> dict[str, float]:
    """Parse weights by attribute name from text such as `elephants,rhinos=2,500`. The default weight is 1."""
    parts: list[str] = []
    for part in filter(str.strip, text.split(",")):
        is_year = re.fullmatch(r"(19|20)\d\d", part.strip())  # This names a column, and continues no number.
        if parts and re.search("=.*[0-9]$", parts[-1]) and part[0].isdigit() and is_number(part) and not is_year:
            parts[-1] += f",{part}"
        else:
            parts.append(part)
    weights = {}
    for part in parts:
        name, _, weight = map(str.strip, part.rpartition("=") if "=" in part else (part, "", "1"))
        if name in weights:
            raise InputError(f"--harm names {truncate_repr(name)} twice")
        with prefix_messages(f"--harm {name}"):
            weights[name] = parse_amount(weight, decimal)
    return weights


def _read_damage(
    damage: TableLike,
    sites: TableLike,
    attributes: list[str],
    periods: int | None,
    encoding: str | None,
    decimal: str | None,
    overrides: ColumnOverrides,
) -> tuple[list[str], dict[int, Floats]]:
    """Read a damage table, which has a row per period and a column per weighted attribute.

    Args:
        damage: The damage table.
        sites: The site table, which may be another sheet of the same workbook.
        attributes: The sites' attribute names.
        periods: The number of rows to use, or None for all.
        encoding: The text encoding, or None to detect it.
        decimal: The decimal mark, or None to detect it.
        overrides: The user's column overrides.

    Returns:
        The period names, and the weights (periods,) by the index of the attribute.
    """
    if not attributes:
        raise InputError(
            f"{get_source_name(sites)} has no attribute columns, so {get_source_name(damage)} cannot be applied"
        )
    is_same_file = get_source_path(damage) is not None and get_source_path(damage) == get_source_path(sites)

    def find_period_columns(header: TableHeader) -> list[int]:
        """Return the indices of the period columns, excluding attributes such as `day visitors`."""
        columns = find_role_columns(header, "period", overrides)
        return [column for column in columns if not NameIndex(attributes).find_matches(header.column_names[column])]

    def check_header(header: TableHeader) -> list[str]:
        """List the missing columns, rejecting the same workbook's site sheet, which has the attribute columns too."""
        if not header.has_column(*attributes):
            return [" or ".join(map(repr, attributes[:5]))]
        is_site_sheet = find_role_columns(header, "cost") or (
            find_role_columns(header, "name") and not find_period_columns(header)
        )
        return ["'period'"] if is_same_file and is_site_sheet else []

    with prefix_messages(get_source_name(damage)):
        table = read_table(damage, check_header, encoding, attributes, ("damage",))
        drop_unit_row(table)
        columns = ColumnResolver(table, overrides)
        weight_columns = {
            index: column for index, name in enumerate(attributes) if (column := table.find_column(name)) is not None
        }
        period_columns = find_period_columns(table)
        explicit_columns = columns.explicit_columns.get("period")
        label_column = next(iter(explicit_columns or period_columns), table.find_column("name"))
        if label_column is None and 0 not in weight_columns.values():
            label_column = 0
        columns.assigned_columns["period"] = [] if label_column is None else [label_column]
        columns.log_assignments()
        drop_footer(table, label_column)
        table.require_rows()
        missing = [name for index, name in enumerate(attributes) if index not in weight_columns]
        _check_unmatched_columns(columns, {label_column, *weight_columns.values(), *period_columns}, missing)
        weights = table.parse_numbers(list(weight_columns.values()), decimal)
        labels = [str(row + 1) for row in range(len(table))] if label_column is None else table.get_texts(label_column)
        check_no_data_codes(table, list(weight_columns.values()), weights)
        if all(map(str.isdecimal, labels)):
            is_unordered = labels != sorted(labels, key=int)
            labels = [f"period {text}" for text in labels]
        else:
            is_unordered = len(labels) > 1 and all(a and b and a > b for a, b in pairwise(guess_dates(labels)))
        if is_unordered and not explicit_columns:
            raise InputError(
                "the periods are not in ascending order; sort the rows, "
                f"or add {columns.format_option('period', label_column)} to play them as written"
            )
        periods = periods or len(labels)
        if periods > len(labels):
            raise InputError(
                f"there are {len(labels)} rows of damage, but {periods} periods; add rows, or lower --periods"
            )
        if periods < len(labels):
            warn_input(f"only the first {periods} of {len(labels)} periods are used")
    return make_unique_names(labels[:periods]), dict(zip(weight_columns, weights[:periods].T, strict=True))


def _check_unmatched_columns(columns: ColumnResolver, used_columns: set[int | None], missing: list[str]) -> None:
    """Report the `missing` attributes and the unused columns of a damage table. Both at once suggest a misspelling."""
    table = columns.table
    missing_names = format_list(map(repr, missing))
    if missing:
        warn_input(f"there is no column for {missing_names}, so that counts as no damage")
    if extra := [column for column, name in enumerate(table.column_names) if name and column not in used_columns]:
        if missing and any(is_number(cell) for column in extra for cell in table.get_cells(column)):
            raise InputError(
                f"the sites have no attribute {columns.format_names(extra)}, and there is no column for "
                f"{missing_names}; use the same column names in both tables, delete the extra columns, "
                "or choose columns with --attributes"
            )
        warn_input(f"ignored columns that are not attributes of the sites: {columns.format_names(extra)}")


def _add_harm_weights(harms: dict[int, Floats], weights: dict[str, float], attributes: list[str]) -> None:
    """Add the `weights` by name to `harms`, which has them by attribute index. A lone attribute defaults to 1."""
    if not harms and not weights and attributes:
        if len(attributes) > 1:
            raise InputError(
                f"any of the columns {format_list(map(repr, attributes))} may be what an attack harms; "
                "name those that are with --harm, as in --harm A=1,B=25"
            )
        warn_input(f"counted as harm, at 1 a unit: {attributes[0]!r}; weigh it with --harm")
        weights = {attributes[0]: 1.0}
    columns = require_named_columns(TableHeader(attributes), list(weights), "attribute")
    if duplicates := [repr(attributes[column]) for column in columns if column in harms]:
        raise InputError(f"both --harm and --damage set the weight of {format_list(duplicates)}; keep one")
    harms |= zip(columns, validate_numbers(list(weights.values()), "harms"), strict=True)


def from_sites(
    sites: TableLike | None = None,
    budget: float | None = None,
    periods: int | None = None,
    *,
    teams: int | None = None,
    harm: Mapping[str, float] | str | None = None,
    damage: TableLike | None = None,
    payoffs: Sequence[str] | None = None,
    shares: Sequence[float] | None = None,
    points: TableSources | None = None,
    grid: float | str | None = None,
    cover: int = 1,
    catch: float = 1.0,
    attributes: Sequence[str] | None = None,
    theta: Sequence[float] | None = None,
    sheet: str | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    columns: ColumnsLike | None = None,
    crs: str | None = None,
    name: str | None = None,
) -> Scenario:
    """Build a security game from a site table, or from the grid cells that contain `points`.

    With `teams` the result is a coverage game (docs/games.md), and otherwise a tabular game (docs/spreadsheets.md). The
    arguments are the options of `dsg new security`. A table is a path, a data frame or a dict of columns.

    Args:
        sites: A table with one row per site.
        budget: The total patrol budget over all periods, in the units of the cost column.
        periods: The horizon. The default is the row count of `damage`, else 12 with a budget and 1 without.
        teams: The number of sites that can be covered at once in a coverage game.
        harm: The leader's loss per unit of each attribute, as a mapping or as text such as `elephants,rhinos=5`.
        damage: A table of such losses, with one row per period.
        payoffs: The four columns of defender covered, defender uncovered, attacker covered and attacker uncovered
            payoffs, and four more for each further attacker type.
        shares: The probabilities of the attacker types, which are equal by default.
        points: One or more tables of positions, instead of `sites`.
        grid: The side length of a grid cell, in meters or as text with a unit.
        cover: The number of sites that one action covers in a tabular game.
        catch: The leader's reward when the attacked site is covered.
        attributes: The attribute columns. The default is all numeric columns without another role.
        theta: The follower's weights, shape (features,).
        sheet: The sheet to read from a workbook.
        encoding: The text encoding, or None to detect it.
        decimal: The decimal mark, or None to detect it.
        columns: Column names by role, which override detection.
        crs: The coordinate reference system of the positions.
        name: The name of the game. The default is the file's stem.
    """
    given_options = {option for option, value in locals().items() if value is not None} - {"cover", "catch"}
    if (sources := sites if points is None else points) is None:
        raise InputError("give --sites, or --points with --grid")
    given_options |= {option for option, value in (("cover", cover), ("catch", catch)) if value != 1}
    _check_options(given_options)
    if periods is not None and periods < 1:
        raise InputError(f"periods must be at least 1, got {periods}")
    validate_numbers([budget or 0, catch], "budget and catch")
    weights = parse_harm(harm, decimal) if isinstance(harm, str) else {} if harm is None else dict(harm)
    cell_size = None if grid is None else parse_length(grid)
    payoffs = _split_column_names(payoffs)
    if len(payoffs or ()) % len(PAYOFF_COLUMNS):
        raise InputError(f"--payoffs names four columns for each attacker type: {format_list(PAYOFF_COLUMNS)}")
    payoff_columns: Mapping[str, Sequence[str]] = {
        str(k): group for k, group in enumerate(batched(payoffs or (), len(PAYOFF_COLUMNS), strict=True), 1)
    }
    attributes = _split_column_names(attributes)

    files = label_sources([select_sheet(table, sheet) for table in label_sources(sources).values()])
    source = next(iter(files.values()))
    name = name or get_source_stem(source)
    if cell_size is not None:
        observations = read_points(files, parse_column_overrides("points", columns), encoding, decimal, crs)
        with prefix_messages(", ".join(files)):
            site_table = bin_points(*observations, cell_size, budget is not None)
    elif len(files) > 1:
        raise InputError(f"--sites takes one file, got {len(files)}; combine them")
    else:
        with prefix_messages(get_source_name(source)):
            overrides = parse_column_overrides("sites", columns)
            check_header = partial(
                list_missing_site_columns,
                overrides=overrides,
                require_costs=budget is not None,
                option_columns=[*(payoffs or weights)],
            )
            resolver = read_columns(source, check_header, overrides, encoding, list(weights), sheets=("sites",))
            if not given_options & {"payoffs", "harm", "damage", "attributes"}:
                payoff_columns = _detect_payoff_columns(resolver.table, given_options)
            site_table = read_sites(
                resolver,
                list(dict.fromkeys(chain(*payoff_columns.values()))) or attributes,
                list(weights),
                decimal=decimal,
                crs=crs,
                with_costs=budget is not None,
                with_positions=teams is not None,
            )

    # Without a budget, the periods are independent and identical.
    horizon = periods or (1 if budget is None else 12)
    limits.check_limit(horizon, limits.MAX_STATES if teams is None else limits.MAX_PERIODS, "periods")
    period_names = [f"period {index + 1}" for index in range(horizon)]
    harms: dict[int, Floats] = {}
    attributes = site_table.attributes
    if damage is not None:
        overrides = parse_column_overrides("damage", columns, shared=True)
        overrides = replace(overrides, optional_roles=overrides.optional_roles - {"period"})
        period_names, harms = _read_damage(damage, source, attributes, periods, encoding, decimal, overrides)
    positions = site_table.positions
    build_game = partial(
        from_coverage,
        teams=cast(int, teams),  # It is called only for a coverage game.
        name=name,
        sites=site_table.names,
        keys=site_table.keys or None,
        periods=period_names,
        costs=site_table.costs,
        budget=budget,
        positions=None if positions is None else positions.points,
        degrees=None if positions is None else positions.is_geographic,
        outlines=None if positions is None else positions.outlines,
        crs=crs or site_table.crs,
        cell_size=cell_size,
    )
    if payoff_columns:
        scenario = _build_payoff_game(site_table, payoff_columns, build_game, "payoffs" in given_options)
        return _set_follower_parameters(scenario, theta, shares)

    _add_harm_weights(harms, weights, attributes)
    harm_weights = np.zeros((len(period_names), len(attributes)))
    for index, weight in harms.items():
        harm_weights[:, index] = weight
    if teams is None:
        scenario = _build_tabular_game(site_table, period_names, harm_weights, budget or 0, cover, catch, name)
    else:
        scenario = _build_attribute_game(site_table, harm_weights, sorted(harms), catch, build_game)
    median_loss = np.median(site_table.attribute_values @ harm_weights.mean(axis=0))
    if 0 < catch < _MIN_CATCH_RATIO * median_loss:
        warn_input(
            f"a catch earns {catch:g}, which is tiny beside a typical attack's harm of {median_loss:,.6g}; "
            "give --catch in the same units"
        )
    return _set_follower_parameters(scenario, theta, shares)


def _build_tabular_game(
    sites: SiteTable, periods: list[str], harm_weights: Floats, budget: float, cover: int, catch: float, name: str
) -> Scenario:
    assert sites.costs is not None
    game = build_security_game(
        name=name,
        sites=sites.names,
        costs=sites.costs.tolist(),
        attributes=sites.attributes,
        amounts=sites.attribute_values,
        periods=periods,
        damage=harm_weights,
        budget=budget,
        cover=cover,
        catch=catch,
    )
    if game.rewards.size > _LARGE_GAME_SIZE:
        warn_input(
            f"with {len(game.states):,} states this game is slow to plan; --teams makes a far smaller coverage game"
        )
    return Scenario(game)


def _build_attribute_game(
    sites: SiteTable, harm_weights: Floats, weighted: list[int], catch: float, build_game: partial[Scenario]
) -> Scenario:
    """Build a coverage game from `harm_weights` (periods, attributes), given for the attribute indices `weighted`."""
    limits.check_coverage_size(len(harm_weights), len(sites.names), len(sites.attributes) + 1)
    losses = harm_weights @ sites.attribute_values.T
    is_weighted = np.isin(range(len(sites.attributes)), weighted)
    return build_game(
        rewards=np.stack([0.0 - losses, np.full_like(losses, catch)], axis=1),
        features=build_attack_features(sites.attribute_values, is_weighted),
        feature_names=make_feature_names(sites.attributes),
        signs=[*is_weighted, 1],
        harms={sites.attributes[index]: harm_weights[:, index].mean() for index in weighted},
        catch=catch,
    )


def _set_follower_parameters(
    scenario: Scenario, theta: Sequence[float] | None, shares: Sequence[float] | None
) -> Scenario:
    """Return `scenario` with the `shares` of its types if it has types, and otherwise with `theta` if that is given."""
    if scenario.game.types is None:
        if shares is not None:
            raise InputError("--shares needs payoff columns for several attacker types")
        return scenario if theta is None else Scenario(scenario.game, validate_numbers(theta, "theta"))
    if theta is not None:
        raise InputError("the payoff columns define each attacker type; leave out --theta")
    type_names = list(map(repr, scenario.game.types.names))
    if shares is None:
        warn_input(f"the attacker types {format_list(type_names)} are equally likely; see --shares")
        return scenario
    if (share_array := validate_numbers(shares, "--shares")).shape != (len(type_names),):
        raise InputError(f"--shares needs one number for each of the types {format_list(type_names)}")
    return Scenario(scenario.game, shares=share_array)


def _check_options(given_options: set[str]) -> None:
    for option, required in _OPTION_DEPENDENCIES:
        if option in given_options and required not in given_options:
            raise InputError(f"--{option} needs --{required}")
    for option, other in _OPTION_CONFLICTS:
        if {option, other} <= given_options:
            raise InputError(f"--{option} and --{other} do not go together; leave one out")
    if not given_options & {"teams", "budget"}:
        raise InputError("give --teams for a coverage game, or --budget for a tabular game")


def _split_column_names(names: Sequence[str] | None) -> list[str] | None:
    if isinstance(names, str):
        return [column_name.strip() for column_name in names.split(",")]
    return None if names is None else list(names)


def _detect_payoff_columns(header: TableHeader, given_options: set[str]) -> dict[str, list[str]]:
    """Return the four payoff columns of each attacker type, or raise InputError if they cannot all be used."""
    payoff_columns = find_payoff_columns(header.column_names)
    if payoff_columns and "teams" not in given_options:
        raise InputError("payoff columns define a coverage game; give --teams")
    if payoff_columns and "catch" in given_options:
        warn_input("--catch changes nothing, since the payoff columns give the reward at a covered site")
    has_share_column = any(name.terms & {"share", "probability", "prob", "prior"} for name in header.parsed_names)
    if len(payoff_columns) > 1 and has_share_column and "shares" not in given_options:
        raise InputError("the probabilities of the attacker types are not read from a column; give them with --shares")
    for type_name, column_names in payoff_columns.items():
        if "" in column_names:
            raise InputError(
                f"the attacker type {type_name!r} has no column for {PAYOFF_COLUMNS[column_names.index('')]!r}; "
                "add it, or name four columns for each type with --payoffs"
            )
    return payoff_columns


def _build_payoff_game(
    sites: SiteTable, payoff_columns: Mapping[str, Sequence[str]], build_game: partial[Scenario], are_explicit: bool
) -> Scenario:
    """Build a game with one feature per attacker type, its payoff. `are_explicit` is whether --payoffs was given."""
    header = TableHeader(sites.attributes)
    columns = [list(map(header.require_column, column_names)) for column_names in payoff_columns.values()]
    # Each has shape (types, sites).
    defender_covered, defender_uncovered, attacker_covered, attacker_uncovered = sites.attribute_values[:, columns].T
    is_swapped = (defender_covered < defender_uncovered).all(axis=1) | (attacker_covered > attacker_uncovered).all(
        axis=1
    )
    if is_swapped.any():
        message = "at every site, coverage harms the defender or helps the attacker"
        if not are_explicit:
            raise InputError(f"{message}; correct the column names, or confirm the columns with --payoffs")
        warn_input(f"{message}; check the order: {format_list(PAYOFF_COLUMNS)}")
    rewards = np.stack([defender_uncovered, defender_covered], axis=1)
    features = np.stack([attacker_uncovered.T, attacker_covered.T])
    if (type_count := len(columns)) == 1:
        return build_game(rewards=rewards[0], features=features, feature_names=["payoff"], signs=[1], theta=[1.0])
    names = [f"type {name}".strip() if len(name) < 2 or name.isdecimal() else name for name in payoff_columns]
    return build_game(
        rewards=dict(zip(names, rewards, strict=True)),
        features=features,
        feature_names=[f"payoff of {name}" for name in names],
        types={name: (1 / type_count, theta) for name, theta in zip(names, np.eye(type_count), strict=True)},
    )
