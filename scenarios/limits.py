"""Size limits on input. docs/games.md states the same values."""

from scenarios.errors import InputError

MAX_STATES = 1_000_000
MAX_LEADER_ACTIONS = 2_000
MAX_FOLLOWER_ACTIONS = 10_000
MAX_LEARNED_RESPONSES = 256  # for learners, which store a constraint for each pair of responses
MAX_TYPES = 1_000
MAX_FEATURES = 256
MAX_SITES = 100_000  # in a coverage game
MAX_PERIODS = 10_000
MAX_ACTION_PAIRS = 1_000_000  # n·m
MAX_FEATURE_ENTRIES = 4_000_000  # n·m·p, which travels in one message
MAX_REWARD_ENTRIES = 50_000_000  # states·n·m
MAX_STATE_FEATURE_ENTRIES = 100_000_000  # states·n·m·p
MAX_REGION_ENTRIES = 50_000_000  # n·m², for solvers that store every best-response region
MAX_TRANSITION_ENTRIES = 50_000_000
MAX_MAGNITUDE = 1e100  # so that sums of squares stay finite
MAX_NAME_LENGTH = 1_000
MAX_FILE_BYTES = 512 * 2**20
MAX_YAML_BYTES = 128 * 2**20
MAX_YAML_ALIASED_VALUES = 20_000_000
MAX_NESTING_DEPTH = 32
MAX_TABLE_CELLS = 50_000_000
MAX_COUNT = 1_000_000_000  # of incidents or points in one cell
MAX_GEO_BYTES = 256 * 2**20  # of GPX, KML, GeoJSON, WKT or a shapefile, also when unpacked
MAX_GEO_POINTS = 3_000_000  # fixes and vertices in one file
MAX_ARCHIVE_MEMBERS = 10_000  # in one archive
MAX_XML_TAGS = 20_000_000

COVERAGE_GAME_HINT = "; to patrol many sites, make a coverage game with `dsg new security --teams`"


def check_limit(count: int, limit: int, description: str, hint: str = "") -> None:
    """Raise an InputError that names `description` and ends with `hint` if `count` exceeds `limit`."""
    if count > limit:
        formatted_count = f"{count:,}" if count < 10**15 else "more than 10^15"
        raise InputError(f"too many {description}: {formatted_count}, and the limit is {limit:,}{hint}")


def check_game_size(state_count: int, n: int, m: int, p: int) -> None:
    """Validate a tabular game's dimensions (n actions, m responses, p features) before any allocation."""
    check_limit(state_count, MAX_STATES, "states", COVERAGE_GAME_HINT)
    check_limit(n, MAX_LEADER_ACTIONS, "leader actions", COVERAGE_GAME_HINT)
    check_limit(m, MAX_FOLLOWER_ACTIONS, "follower actions", COVERAGE_GAME_HINT)
    check_limit(n * m, MAX_ACTION_PAIRS, "pairs of actions (leader actions × follower actions)", COVERAGE_GAME_HINT)
    check_limit(p, MAX_FEATURES, "features")
    check_limit(
        n * m * p,
        MAX_FEATURE_ENTRIES,
        "feature entries (leader actions × follower actions × features)",
        COVERAGE_GAME_HINT,
    )
    check_limit(
        state_count * n * m,
        MAX_REWARD_ENTRIES,
        "rewards (states × leader actions × follower actions)",
        COVERAGE_GAME_HINT,
    )


def check_coverage_size(period_count: int, site_count: int, p: int) -> None:
    """Validate a coverage game's dimensions (p features) before any allocation."""
    check_limit(site_count, MAX_SITES, "sites")
    check_limit(period_count, MAX_PERIODS, "periods")
    check_limit(p, MAX_FEATURES, "features")
    check_limit(2 * site_count * p, MAX_FEATURE_ENTRIES, "feature entries (2 × sites × features)")
    check_limit(2 * period_count * site_count, MAX_REWARD_ENTRIES, "rewards (2 × periods × sites)")
