"""The games as Gymnasium and PettingZoo environments. They need the extra `adapters`."""

from typing import Any

try:
    from dsg.adapters.gymnasium_env import LeaderEnv
except ModuleNotFoundError as error:
    raise ImportError(f"dsg.adapters needs {error.name}; install the extra: pip install '.[adapters]'") from None

__all__ = ["LeaderEnv", "StackelbergEnv"]


def __getattr__(name: str) -> Any:
    """Import `StackelbergEnv` on first use, since only it needs PettingZoo."""
    if name != "StackelbergEnv":
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    try:
        from dsg.adapters.pettingzoo_env import StackelbergEnv
    except ModuleNotFoundError as error:
        raise ImportError(f"{name} needs {error.name}, which the extra `adapters` installs on Python 3.14") from None
    return StackelbergEnv
