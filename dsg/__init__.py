"""Learning in dynamic Stackelberg games. This module exports the public API, which docs/python.md describes."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from dsg.startup import register_core_packages

if TYPE_CHECKING:
    from dsg.api import OptimisticLearner as OptimisticLearner
    from dsg.api import Result as Result
    from dsg.api import VersionSpace as VersionSpace
    from dsg.api import followers as followers
    from dsg.api import fork as fork
    from dsg.api import get_policy as get_policy
    from dsg.api import learners as learners
    from dsg.api import plan as plan
    from dsg.api import replay as replay
    from dsg.api import run as run
    from dsg.api import save as save
    from dsg.experiments.results import SweepResult as SweepResult
    from dsg.experiments.sweep import sweep as sweep
    from dsg.io.games import load as load
    from dsg.io.geo.site_geometry import from_coverage as from_coverage
    from dsg.io.security_games import from_sites as from_sites
    from dsg.plans.solve import solve as solve
    from follower.base import Follower as Follower
    from leader.learner import Belief as Belief
    from leader.learner import Commitment as Commitment
    from leader.learner import Learner as Learner
    from protocol.messages import Commit as Commit
    from protocol.messages import Outcome as Outcome
    from scenarios.errors import InputError as InputError
    from scenarios.errors import InputNote as InputNote
    from scenarios.games.builders import from_arrays as from_arrays
    from scenarios.games.builders import from_functions as from_functions
    from scenarios.games.builders import from_matrices as from_matrices
    from scenarios.model.coverage import CoverageGame as CoverageGame
    from scenarios.model.game import Scenario as Scenario
    from scenarios.model.simulator import Step as Step
    from scenarios.model.tabular import Game as Game


register_core_packages()

__version__ = "0.4.3"

# Imported lazily, which keeps start-up fast for `dsg --help` and for a follower's process.
_EXPORTS_BY_MODULE = {
    "dsg.api": (
        *("Result", "followers", "fork", "learners", "plan", "replay", "run", "save"),
        *("OptimisticLearner", "VersionSpace", "get_policy"),
    ),
    "dsg.experiments.results": ("SweepResult",),
    "dsg.experiments.sweep": ("sweep",),
    "dsg.io.games": ("load",),
    "dsg.io.geo.site_geometry": ("from_coverage",),
    "dsg.io.security_games": ("from_sites",),
    "dsg.plans.solve": ("solve",),
    "follower.base": ("Follower",),
    "leader.learner": ("Belief", "Commitment", "Learner"),
    "protocol.messages": ("Commit", "Outcome"),
    "scenarios.errors": ("InputError", "InputNote"),
    "scenarios.games.builders": ("from_arrays", "from_functions", "from_matrices"),
    "scenarios.model.coverage": ("CoverageGame",),
    "scenarios.model.game": ("Scenario",),
    "scenarios.model.simulator": ("Step",),
    "scenarios.model.tabular": ("Game",),
}
__all__ = sorted(name for names in _EXPORTS_BY_MODULE.values() for name in names)


def __getattr__(name: str) -> Any:
    for module, names in _EXPORTS_BY_MODULE.items():
        if name in names:
            return getattr(import_module(module), name)
    raise AttributeError(f"module 'dsg' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
