"""Specs such as `random:p=3,layers=1-2-4`, and the plugin files that they can name.

A spec selects a factory from a registry or from a user's Python file, and supplies options for its parameters.
"""

import inspect
import os
import re
import sys
import traceback
import typing
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import partial
from hashlib import sha256
from importlib import import_module, util
from importlib.machinery import PathFinder
from math import isfinite
from pathlib import Path
from types import ModuleType
from typing import Any, Self

from scenarios.errors import InputError, make_unknown_name_error, prefix_messages, truncate_repr

_USER_MODULE_PREFIX = "dsg_user_"
_CORE_PACKAGES = ("protocol", "scenarios", "leader", "follower")

_BOOLEAN_BY_TEXT = {"true": True, "yes": True, "1": True, "false": False, "no": False, "0": False}
_SECONDS_BY_UNIT = {"us": 1e-6, "ms": 1e-3, "s": 1.0, "m": 60.0, "min": 60.0, "h": 3600.0, "": 1.0}


def load_user_module(path: Path) -> ModuleType:
    """Import the Python file at `path` with its sibling modules importable, or raise InputError."""
    if not path.is_file():
        raise InputError(f"{path} does not exist")
    if str(path.parent) not in sys.path:
        sys.path.append(str(path.parent))  # Last, so that its neighbors can be imported but shadow nothing.
    register_user_packages(path.parent)
    try:
        return _load_module(path)
    except Exception as error:
        raise InputError(f"{path} cannot be loaded: {format_error(error)}") from error


def has_loaded_plugins() -> bool:
    """Return whether this process has imported a user's file."""
    return any(name.startswith(_USER_MODULE_PREFIX) for name in list(sys.modules))


def format_error(error: BaseException) -> str:
    """Format `error` on one line, prefixed with its innermost location in a user's file, if any."""
    location = find_user_source_line(error)
    return (f"{location}: " if location else "") + f"{type(error).__name__}: {error}"


def find_user_source_line(error: BaseException) -> str:
    """Return the file and line of the innermost traceback frame in a user's file, or the empty string."""
    locations = [
        f"{frame.f_code.co_filename}, line {line}"
        for frame, line in traceback.walk_tb(error.__traceback__)
        if str(frame.f_globals.get("__name__")).startswith(_USER_MODULE_PREFIX)
    ]
    return locations[-1] if locations else ""


def format_full_traceback(error: BaseException) -> str:
    """Format the traceback of `error`, including contexts suppressed by `raise … from None`."""
    cause: BaseException | None = error
    while cause is not None:
        cause.__suppress_context__ = False
        cause = cause.__context__
    return "".join(traceback.format_exception(error))


def register_user_packages(directory: Path) -> None:
    """Let a user's `follower.py` or `protocol/` in `directory` be imported, although our packages have those names.

    Our top-level packages hold only submodules, so one module object can serve both: the user's submodules join its
    `__path__`, and an unknown attribute is looked up in the user's module (PEP 562). Our submodules take precedence.
    """
    search_path = [entry for entry in (str(directory), *sys.path) if not Path(entry, "dsg", "startup.py").exists()]
    for name in _CORE_PACKAGES:
        package = sys.modules[name]
        if (spec := PathFinder.find_spec(name, search_path)) is None:
            continue
        locations = spec.submodule_search_locations or ()
        package.__path__ = list(dict.fromkeys([*package.__path__, *locations]))
        if spec.origin is not None and spec.origin != package.__file__:
            vars(package)["__getattr__"] = partial(_get_user_attribute, name, Path(spec.origin))


@dataclass(frozen=True)
class Spec:
    """A factory's name, which is a registry key or `path/to/file.py:Name`, and its unparsed options."""

    name: str
    options: dict[str, str] = field(default_factory=dict)

    @classmethod
    def parse(cls, text: str) -> Self:
        """Parse `name:key=value,…`. A part without `=` continues the previous value, so `a=1,2,b=3` sets a to `1,2`."""
        match = re.fullmatch(r"(.+?\.py:\w+|(?:[A-Za-z]:[\\/])?[^:]*)(?::(.*))?", text.strip(), re.DOTALL)
        assert match is not None
        options: dict[str, str] = {}
        key = ""
        for part in filter(str.strip, (match[2] or "").split(",")):
            if named := re.fullmatch(r"\s*([A-Za-z_][\w-]*)\s*=(.*)", part, re.DOTALL):
                key = named[1].replace("-", "_")
                if key in options:
                    raise InputError(f"{match[1]}: option {key!r} is given twice")
                options[key] = named[2].strip()
            else:
                options[key] = f"{options[key]},{part}" if key in options else part
        return cls(match[1], options)

    @property
    def plugin_path(self) -> Path | None:
        return Path(self.name.rpartition(":")[0]) if ".py:" in self.name else None

    def resolve_paths(self, base_directory: Path) -> Spec:
        """Return the spec with its relative paths resolved against `base_directory`."""
        return self.rewrite_paths(lambda path: str(base_directory / os.path.expanduser(path)), base_directory)

    def rewrite_paths(self, rewrite: Callable[[str], str], base_directory: Path) -> Spec:
        """Apply `rewrite` to the plugin path, the option `file`, and a positional value that names an existing file."""
        options = {
            key: rewrite(text) if key == "file" or (not key and os.path.isfile(base_directory / text)) else text
            for key, text in self.options.items()
        }
        path, _, attribute = self.name.rpartition(":")
        return Spec(self.name if self.plugin_path is None else f"{rewrite(path)}:{attribute}", options)

    def __str__(self) -> str:
        options = ",".join(f"{key}={text}" if key else text for key, text in self.options.items())
        return f"{self.name}:{options}" if options else self.name

    def resolve_factory(self, description: str, registry: Mapping[str, str]) -> Callable[..., Any]:
        """Import and return the named factory. `registry` maps names to `module:Name`, so imports are lazy."""
        if self.plugin_path is not None:
            module = load_user_module(self.plugin_path.expanduser().resolve())
            attribute = self.name.rpartition(":")[2]
        elif self.name in registry:
            module_name, attribute = registry[self.name].split(":")
            module = import_module(module_name)
        elif self.name.endswith(".py"):
            raise InputError(f"name the class in the file too: {self.name}:Name")
        else:
            raise make_unknown_name_error(description, self.name, registry)
        if not callable(factory := getattr(module, attribute, None)):
            raise InputError(f"{self.plugin_path} defines no class {attribute!r}")
        return typing.cast(Callable[..., Any], factory)

    def instantiate(self, factory: Callable[..., Any], context: Mapping[str, Any]) -> Any:
        """Call `factory` with the arguments from `bind_arguments`."""
        arguments = self.bind_arguments(factory, context)
        with prefix_messages(self.name):
            return factory(**arguments)

    def bind_arguments(self, factory: Callable[..., Any], context: Mapping[str, Any]) -> dict[str, Any]:
        """Return keyword arguments for `factory`: the entries of `context` that it accepts, and the parsed options."""
        parameters = get_parameters(factory)
        option_names = [name for name in parameters if name not in context]
        arguments = {name: context[name] for name in parameters if name in context}
        with prefix_messages(self.name):
            for key, text in self.options.items():
                name = key or next(iter(option_names), text)  # A bare value is for the first option.
                if name not in option_names:
                    raise make_unknown_name_error("option", name, option_names)
                if name in arguments:
                    raise InputError(f"option {name!r} is given twice")
                with prefix_messages(f"option {name}"):
                    arguments[name] = _parse_option_value(text, _get_parameter_type(parameters[name]))
            for name, parameter in parameters.items():
                if name not in arguments and parameter.default is parameter.empty:
                    raise InputError(f"the option {name}=… is required")
        return arguments


def get_parameters(factory: Callable[..., Any]) -> dict[str, inspect.Parameter]:
    """Return the parameters of `factory` that accept keywords, with string annotations evaluated where possible."""
    try:
        signature = inspect.signature(factory, eval_str=True)
    except NameError:
        signature = inspect.signature(factory)
    keyword_kinds = (inspect.Parameter.POSITIONAL_OR_KEYWORD, inspect.Parameter.KEYWORD_ONLY)
    return {name: parameter for name, parameter in signature.parameters.items() if parameter.kind in keyword_kinds}


def parse_duration(text: str | float) -> float:
    """Parse a number of seconds, or text such as `50ms`, `2s` or `10min`, into seconds."""
    match = re.fullmatch(r"([0-9]*\.?[0-9]+(?:e-?[0-9]+)?)\s*([a-z]*)", str(text).strip().lower())
    if (
        not match
        or match[2] not in _SECONDS_BY_UNIT
        or not (seconds := float(match[1]) * _SECONDS_BY_UNIT[match[2]]) < 1e9
    ):
        raise InputError(f"{truncate_repr(text)} is not a length of time; write it like 50ms, 2s or 10min")
    return seconds


def parse_numbers(text: str) -> list[float]:
    """Parse a delimited list of finite numbers, optionally in brackets."""
    return typing.cast(list[float], _parse_option_value(text.strip("[]() "), list[float]))


def _load_module(path: Path) -> ModuleType:
    """Execute each version of a file once, under a unique module name, since the file may be named follower.py."""
    source = path.read_bytes()
    name = _USER_MODULE_PREFIX + sha256(bytes(path) + source).hexdigest()[:12]
    if name not in sys.modules:
        spec = util.spec_from_file_location(name, path)
        assert spec is not None
        module = sys.modules[name] = util.module_from_spec(spec)
        try:
            exec(compile(source, path, "exec"), vars(module))
        except BaseException:
            del sys.modules[name]
            raise
    return sys.modules[name]


def _get_user_attribute(package_name: str, path: Path, attribute: str) -> Any:
    """Return an attribute of the user's module at `path`, which is executed on first use."""
    is_special = attribute.startswith("__") and attribute != "__all__"
    if is_special or util.find_spec(f"{package_name}.{attribute}"):
        raise AttributeError(f"module {package_name!r} has no attribute {attribute!r}")
    module = _load_module(path)
    if attribute == "__all__":
        return getattr(module, attribute, [name for name in vars(module) if not name.startswith("_")])
    return getattr(module, attribute)


def _get_parameter_type(parameter: inspect.Parameter) -> Any:
    if parameter.annotation is not parameter.empty:
        return parameter.annotation
    return type(parameter.default) if isinstance(parameter.default, bool | str) else Any


def _parse_option_value(text: str, value_type: Any) -> Any:
    """Parse `text` as `value_type`. For an unsupported type, try int and float, and otherwise return `text`."""
    if typing.get_origin(value_type) is typing.Union:
        return _parse_option_value(text, typing.get_args(value_type)[0])
    if typing.get_origin(value_type) in (tuple, list):
        # A dash between two numbers is a separator, and any other dash is a sign.
        parts = re.split(r"[,;/\s]+|(?<=[0-9.])-", text.strip())
        return typing.get_origin(value_type)(
            _parse_option_value(part, typing.get_args(value_type)[0]) for part in parts
        )
    if value_type is str or value_type is Path:
        return value_type(text)
    for candidate in (value_type,) if value_type in (bool, int, float) else (int, float):
        try:
            value = _BOOLEAN_BY_TEXT[text.lower()] if candidate is bool else candidate(text)
            if candidate is not float or isfinite(value):
                return value
        except KeyError, ValueError:
            continue
    type_descriptions = {bool: "true or false", int: "a whole number", float: "a finite number"}
    if value_type in type_descriptions:
        raise InputError(f"{truncate_repr(text)} is not {type_descriptions[value_type]}")
    return text
