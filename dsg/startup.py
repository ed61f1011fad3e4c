"""Process start-up: import resolution for the core packages, and garbage collector tuning."""

import atexit
import gc
import os
import sys
from importlib.machinery import PathFinder
from importlib.util import module_from_spec
from pathlib import Path

CORE_PACKAGES = ("protocol", "scenarios", "leader", "follower")


def register_core_packages() -> None:
    """Bind `CORE_PACKAGES` to this installation, so that a user's follower.py on `sys.path` cannot shadow them."""
    root = Path(__file__).parent.parent
    for name in CORE_PACKAGES:
        if name in sys.modules:
            # The user's module was imported first. Core packages contain only submodules, so both can share the name.
            module = sys.modules[name]
            if (directory := str(root / name)) not in (path := list(getattr(module, "__path__", []))):
                module.__path__ = [directory, *path]
        elif spec := PathFinder.find_spec(name, [str(root)]):
            sys.modules[name] = module_from_spec(spec)
    # The user's script or notebook may have yet to import a module of its own with one of these names.
    script_directory = Path(sys.path[0] if sys.path else "")
    if any(os.path.exists(script_directory / f"{name}{suffix}") for name in CORE_PACKAGES for suffix in ("", ".py")):
        from scenarios.specs import register_user_packages

        register_user_packages(script_directory.resolve())


def tune_garbage_collector() -> None:
    """Raise the collection threshold, and skip the collections at exit.

    Imports allocate many objects and little garbage. With the defaults, collection takes a third of a short command.
    """
    gc.set_threshold(20_000)
    atexit.register(_freeze_garbage_collector)


def _freeze_garbage_collector() -> None:
    from scenarios.specs import has_loaded_plugins

    if not has_loaded_plugins():  # A user's objects may have files to flush as they are collected.
        gc.freeze()
