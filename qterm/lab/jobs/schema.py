"""The keys of a config and their types, for the command line and for Python alike.

They come from the dataclasses in `model/`, and from the classes of the method and the problem.
"""

import dataclasses
import re
from collections.abc import Mapping
from contextlib import suppress
from types import NoneType, UnionType
from typing import Any, cast, get_args, get_origin, get_type_hints

from omegaconf import BooleanNode, FloatNode, IntegerNode, OmegaConf, StringNode
from omegaconf.errors import OmegaConfBaseException

from qterm.errors import InputError
from qterm.lab.jobs.user_code import load_class, names_a_class
from qterm.lab.model.command import Running, Tracking, Tuning
from qterm.lab.model.config import Settings, Solving, flatten
from qterm.lab.solvers.methods import LINE_SEARCH, line_search_keys
from qterm.method import Method
from qterm.methods import ALL
from qterm.problems import KINDS
from qterm.problems.base import Problem
from qterm.rule import Rule
from qterm.smooth.line_search import LINE_SEARCHES, LineSearch
from qterm.support.parameters import kinds_of
from qterm.support.text import did_you_mean

CLASS_GROUPS = ("method", "problem")  # the groups whose keys depend on the class that is chosen
NAMING_KEYS = {"method": "name", "problem": "kind"}
BUILT_IN: dict[str, Mapping[str, type]] = {"method": ALL, "problem": KINDS}
_BASES = {"method": (Rule, Method), "problem": (Problem,)}
_ROOT_TYPES = get_type_hints(Solving) | get_type_hints(Running) | {"output": str | None}
_ROOT_TYPES |= {"tracking": dict, "precond": dict, "tune": dict | None}
ROOT_KEYS = (*CLASS_GROUPS, *_ROOT_TYPES)
_FIXED_GROUPS = {"tracking": get_type_hints(Tracking), "tune": get_type_hints(Tuning)}
_NODES = {
    bool: (BooleanNode, "true or false"),
    int: (IntegerNode, "a whole number"),
    float: (FloatNode, "a number"),
    str: (StringNode, "text"),
}
_UNRESOLVED = re.compile(r"\$\{|\?\?\?")

Types = dict[str, Any]  # such as int, float | None or tuple[str, ...], by key


def class_of(group: str, node: Settings) -> type[Rule | Method | Problem] | None:
    """Return the class that a method's or a problem's config names, or None if it is unresolved."""
    key, built_in = NAMING_KEYS[group], BUILT_IN[group]
    if _UNRESOLVED.search(name := str(node.get("file") or node.get(key))):
        return None
    if node.get("file"):
        return load_class(name, *_BASES[group])
    if name not in built_in:
        given = f"'{key}: {name}'" if key in node else ", ".join(node) or "no keys"
        raise InputError(
            f"The {group}'s config has {given}, but needs a built-in {key} or a file, as in "
            f"'{key}: {next(iter(built_in))}' or 'file: mine.py'.{did_you_mean(name, built_in)}"
        )
    return built_in[name]


def types_of(group: str, node: Settings) -> Types:
    """Return the keys that a job's method or problem takes, with their types."""
    if (chosen := class_of(group, node)) is None:
        return dict.fromkeys(node, object)
    kinds, defaults = kinds_of(chosen), chosen.defaults()
    own = {k: kinds[k] | None if v is None else kinds[k] for k, v in defaults.items()}
    if issubclass(chosen, Problem):
        return own | {"kind": str, "name": str | None, "file": str | None}
    searching = line_search_keys(chosen)
    if LINE_SEARCH in searching and not _UNRESOLVED.search(str(node.get(LINE_SEARCH))):
        searching |= keys_of_search(node.get(LINE_SEARCH))
    optional = {key: kind | None for key, kind in searching.items()}
    return own | optional | {"name": str, "file": str | None, "search": dict | None}


def _defaults_of(group: str, node: Settings) -> Settings:
    if (chosen := class_of(group, node)) is None:
        return {}
    if issubclass(chosen, Problem):
        return {"kind": chosen.kind, **chosen.defaults(), "name": chosen.name or None}
    unset = dict.fromkeys(line_search_keys(chosen))
    return {"name": chosen.name, **chosen.defaults(), **unset, "search": {}}


def completed(config: Settings) -> Settings:
    """Return a config with the default of every key that its files leave out."""
    for group in CLASS_GROUPS:
        if not isinstance(config.get(group), dict):
            raise InputError(f"A job needs a {group}. See qterm --help.")
    defaults: Settings = {group: _defaults_of(group, config[group]) for group in CLASS_GROUPS}
    defaults["precond"] = {"name": "none"}
    defaults |= dataclasses.asdict(Solving()) | {"output": None} | dataclasses.asdict(Running())
    defaults["tune"] = dataclasses.asdict(Tuning()) if config.get("tune") else None
    return merged(defaults, config)


def merged(config: Settings, changes: Settings) -> Settings:
    """Return a config with the changes laid over it, as Hydra merges files. Neither is modified."""
    result = dict(config)
    for key, value in changes.items():
        if isinstance(value, dict) and isinstance(result.get(key), dict):
            result[key] = merged(result[key], value)
        elif key not in result or str(value) != "???":  # a missing value replaces none
            result[key] = value
    return result


def nested(key: str, value: object) -> Any:
    """Return the config that sets one dotted key. With no key it is the value itself."""
    for part in reversed(key.split(".") if key else ()):
        value = {part: value}
    return value


def has_key(config: object, key: str) -> bool:
    """Return whether a config has a dotted key."""
    first, dot, rest = key.partition(".")
    return (
        isinstance(config, dict) and first in config and (not dot or has_key(config[first], rest))
    )


def without(config: Settings, key: str) -> Settings:
    """Return a copy of a config that lacks a dotted key."""
    first, dot, rest = key.partition(".")
    kept = {name: value for name, value in config.items() if name != key}
    return kept | {first: without(config[first], rest)} if dot else kept


def check_key(key: str, config: Settings, place: str = "") -> None:
    """Refuse a key that the config lacks, and suggest those that may have been meant."""
    if has_key(config, key):
        return
    if key.startswith("tune.") and not config.get("tune"):
        raise InputError(f"{key} belongs to a search. Add tune=tpe, tune=random or tune=grid.")
    known = [k for k in {**config, **flatten(config), "experiment": None} if ".search" not in k]
    same = [k for k in known if k.endswith(f".{key}")]  # the group was left out
    near = did_you_mean(same[0], same) if same else did_you_mean(key, known)
    hint = near or f" The keys are {', '.join(known)}."
    raise InputError(f"There is no key {key}{place}.{hint}")


def resolved(config: Settings, key: str = "") -> Settings:
    """Return a config, or its part under a key, with the interpolations replaced."""
    if not _UNRESOLVED.search(repr(part := config[key] if key else config)):
        return part
    try:
        whole = OmegaConf.create(config)
        part = whole[key] if key else whole
        return cast(Settings, OmegaConf.to_container(part, resolve=True, throw_on_missing=True))
    except OmegaConfBaseException as error:
        raise InputError(f"{error.full_key}: {str(error).splitlines()[0]}.") from None


def typed(config: Settings, *, is_resolved: bool) -> Settings:
    """Return a config with each value converted to its key's type, or refuse one that has none."""

    def typed_node(prefix: str, values: Settings, types: Types) -> Settings:
        return {
            key: value
            if not is_resolved and isinstance(value, str) and _UNRESOLVED.search(value)
            else converted(prefix + str(key), value, types.get(key, object))
            for key, value in values.items()
        }

    config = typed_node("", config, _ROOT_TYPES | dict.fromkeys(CLASS_GROUPS, dict))
    for group in (*CLASS_GROUPS, *_FIXED_GROUPS):
        if isinstance(values := config.get(group), dict):
            types = _FIXED_GROUPS.get(group) or types_of(group, values)
            for key in values if group in _FIXED_GROUPS else ():
                check_key(f"{group}.{key}", {group: types})
            config[group] = typed_node(f"{group}.", values, types)
    return config


def converted(key: str, value: Any, kind: Any) -> Any:
    """Return a key's value as the type `kind`, or refuse it."""
    if kind is object or type(value) is kind:
        return value
    if isinstance(kind, UnionType):
        kinds = get_args(kind)
        return value if type(value) in kinds else converted(key, value, kinds[0])
    if get_origin(kind) is tuple and isinstance(value, list | tuple):
        return [converted(key, item, get_args(kind)[0]) for item in value]
    if kind is float and key.startswith("method.") and str(value).endswith("/L"):
        return value  # the method checks it, and its solver finds L for each instance
    if key == "problem.drop" and kind is str and isinstance(value, list):
        return ",".join(map(str, value))
    if kind is int and isinstance(value, float) and value.is_integer():
        return int(value)  # as in problem.n=1e6
    convert, words = _NODES.get(kind, (None, "a set of keys" if kind is dict else "a [list]"))
    if convert and not isinstance(value, NoneType | dict | list):
        with suppress(OmegaConfBaseException):
            return convert().validate_and_convert(value)
    raise InputError(
        f"{key}={'null' if value is None else value} has the wrong type: give {words}."
    )


def keys_of_search(choice: object) -> dict[str, type]:
    """Return the keys under `method.` that a line search brings, with their types."""
    is_users = names_a_class(choice)
    search = load_class(str(choice), LineSearch) if is_users else LINE_SEARCHES.get(str(choice))
    return {f"line_search_{k}": kinds_of(search)[k] for k in search.defaults()} if search else {}


def escaped(value: object) -> object:
    """Escape a text, so that a config takes no part of it for an interpolation."""
    return re.sub(r"(\\*)\$\{", r"\1\1\\${", value) if isinstance(value, str) else value
