"""Everything that a rule's `stepsize` depends on: its methods, helpers and constants."""

import enum
import hashlib
import operator
import random
import sys
import types
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from typing import TypeVar

import numpy as np

from qterm.rule.requests import requests_of
from qterm.support.modules import is_users_module
from qterm.support.parameters import Parametrised, kinds_of

T = TypeVar("T")

# Numba knows these as they are, and users do not edit them.
_LIBRARIES = {"numpy", "scipy", "numba", *sys.stdlib_module_names}
_GENERATORS = (random.Random, np.random.RandomState, np.random.Generator)


def _is_random(value: object) -> bool:
    """Tell whether a value is a generator, or one of the random modules or their functions."""
    is_module = isinstance(value, types.ModuleType)
    home = getattr(value, "__name__" if is_module else "__module__", None)
    return isinstance(getattr(value, "__self__", value), _GENERATORS) or (
        isinstance(home, str) and (home == "random" or home.startswith("numpy.random"))
    )


def is_library(value: object) -> bool:
    """Tell whether a value is part of a library, and not of a user's module of the same name."""
    is_module = isinstance(value, types.ModuleType)
    name = getattr(value, "__name__" if is_module else "__module__", None) or ""
    if name.partition(".")[0] not in _LIBRARIES:
        return False
    if isinstance(value, types.FunctionType):
        return not is_users_module(value.__globals__)
    module = value if is_module else sys.modules.get(name)
    return module is not None and not is_users_module(vars(module))


def plain_function(value: object) -> types.FunctionType | None:
    """Return the Python function behind a helper, whether or not its author applied Numba to it."""
    value = getattr(value, "py_func", value)
    return value if isinstance(value, types.FunctionType) and not is_library(value) else None


def _with_nested(code: types.CodeType) -> Iterator[types.CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _with_nested(constant)


def names_in(code: types.CodeType) -> tuple[str, ...]:
    """List the globals and attributes that this code may use, and strings, as in past["c2"]."""
    names = {name for part in _with_nested(code) for name in (*part.co_names, *part.co_consts)}
    return tuple(sorted(name for name in names if isinstance(name, str) and name.isidentifier()))


def _text_of(value: object) -> str:
    """Describe a value in a text that is the same in every process, so with no address in it."""
    if isinstance(value, types.CodeType):
        return repr((value.co_code, value.co_names, [*map(_text_of, value.co_consts)]))
    if isinstance(value, (set, frozenset)):
        return repr(sorted(map(repr, value)))
    if isinstance(value, np.ndarray):
        return repr((value.dtype, value.shape, value.tobytes()))
    return repr(value).partition(" at 0x")[0]


def _is_fully_described(value: object) -> bool:
    if isinstance(value, (int, float, complex, str, np.generic, np.ndarray, enum.Enum, np.ufunc)):
        return True
    made_by_numba = type(value).__module__.startswith("numba")  # from code that may have changed
    return (
        callable(value) and hasattr(value, "__module__") and is_library(value) and not made_by_numba
    )


class RuleCode:
    """What a rule's class ran on when it was read.

    Attributes:
        entry: The method that the engine calls, such as `stepsize`.
        methods: The class's functions that it may reach, itself included.
        names: Every name that they and their helpers mention.
        digest: Changes whenever any of them does.
        may_draw: False if they mention nothing that gives random numbers.
        requests: What it asks the solver for.
        opaque: Objects whose content the digest cannot cover, such as a class of the user's.
    """

    def __init__(self, cls: type[Parametrised], entry: str) -> None:
        self.entry = entry
        self.methods: dict[str, types.FunctionType] = {}
        self.names = {entry}
        self.may_draw = False
        self.opaque: list[object] = []
        self.requests = requests_of(cls)
        self._parts = [repr((kinds_of(cls), self.requests))]
        self._seen: set[tuple[int, tuple[str, ...]]] = set()
        self._reads: list[Callable[[], object]] = []  # of each name that was looked up
        self._values: list[object] = []  # and what each gave
        self._uses_mutable = False
        visited = set(kinds_of(cls))
        while pending := sorted(self.names - visited):
            visited.update(pending)
            for name in pending:
                if method := plain_function(getattr(cls, name, None)):
                    self.methods[name] = method
            for base in cls.__mro__[:-1]:  # super() reaches the versions that it overrides
                self._add_members(vars(base), tuple(pending))
        self.may_draw |= not self.names.isdisjoint({"random", "rvs"})  # np.random, or SciPy's draws
        self.digest = hashlib.sha256("\n".join(self._parts).encode()).hexdigest()[:16]

    def is_current(self) -> bool:
        now = map(operator.call, self._reads)
        return not self._uses_mutable and all(map(operator.is_, now, self._values))

    def _remember(self, read: Callable[[], T]) -> T:
        self._reads.append(read)
        self._values.append(value := read())
        return value

    def _add(self, value: object, attributes: tuple[str, ...]) -> None:
        self.may_draw |= _is_random(value)
        value = getattr(value, "fget", getattr(value, "__func__", value))  # properties and the like
        if isinstance(value, types.ModuleType):
            self._parts.append(value.__name__)
            if not is_library(value):
                self._add_members(vars(value), attributes)
        elif function := plain_function(value):
            code = self._remember(partial(getattr, function, "__code__"))  # autoreload swaps this
            self._parts.append(_text_of(code))
            if self._first_visit(function, ()):
                names = names_in(code)
                self.names.update(names)
                self._add_members(function.__globals__, names)
                for cell in function.__closure__ or ():
                    self._add(self._remember(partial(getattr, cell, "cell_contents")), names)
                for default in function.__defaults__ or ():
                    self._add(default, names)
        elif isinstance(value, (tuple, enum.EnumMeta)):
            self._parts.append(repr((len(value), getattr(value, "_fields", None))))
            for item in value:
                self._add(item, attributes)
        else:
            self._parts.append(_text_of(value))
            self._uses_mutable |= isinstance(value, (np.ndarray, list, dict, set))
            if not _is_fully_described(value):
                self.opaque.append(value)

    def _add_members(self, namespace: Mapping[str, object], names: tuple[str, ...]) -> None:
        if isinstance(namespace, dict) and not self._first_visit(namespace, names):
            return  # modules may import each other
        for name in names:
            if (value := self._remember(partial(namespace.get, name))) is not None:
                self._add(value, names)

    def _first_visit(self, thing: object, names: tuple[str, ...]) -> bool:
        before = len(self._seen)
        self._seen.add((id(thing), names))
        return len(self._seen) > before


_read: dict[tuple[type, str], RuleCode] = {}


def code_of(cls: type[Parametrised], entry: str = "stepsize") -> RuleCode:
    """Return the rule's code as it is now, so that no edit in a notebook hides behind a cache."""
    if (cls, entry) not in _read or not _read[cls, entry].is_current():
        _read[cls, entry] = RuleCode(cls, entry)
    return _read[cls, entry]
