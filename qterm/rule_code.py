"""Everything that a rule's `stepsize` depends on: its methods, helpers and constants."""

import functools
import hashlib
import sys
import types
from collections.abc import Iterator
from typing import Any

import numpy as np

# Numba knows these as they are, and users do not edit them.
_LIBRARIES = {"numpy", "scipy", "numba", *sys.stdlib_module_names}


def is_library(value: Any) -> bool:
    name = value.__name__ if isinstance(value, types.ModuleType) else value.__module__
    return (name or "").partition(".")[0] in _LIBRARIES


def plain_function(value: Any) -> types.FunctionType | None:
    """The Python source behind a helper, whether or not its author applied Numba to it."""
    value = getattr(value, "py_func", value)
    return value if isinstance(value, types.FunctionType) and not is_library(value) else None


def _with_nested(code: types.CodeType) -> Iterator[types.CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _with_nested(constant)


@functools.lru_cache(1024)
def names_in(code: types.CodeType) -> tuple[str, ...]:
    """The globals and attributes that this code may use; strings too, as in past["c2"]."""
    parts = list(_with_nested(code))
    names = {name for part in parts for name in (*part.co_names, *part.co_consts)}
    return tuple(sorted(name for name in names if isinstance(name, str) and name.isidentifier()))


@functools.lru_cache(1024)
def _text_of(code: types.CodeType) -> str:
    def constant(value: Any) -> Any:
        if isinstance(value, frozenset):  # its order differs from process to process
            return sorted(map(repr, value))
        return None if isinstance(value, types.CodeType) else value

    parts = _with_nested(code)
    return repr([(p.co_code, p.co_names, [*map(constant, p.co_consts)]) for p in parts])


class RuleCode:
    """Read afresh for each solve, so that no edit, in a file or a notebook, hides behind a cache.

    Attributes:
        methods: The class's functions that `stepsize` may reach, itself included.
        names: Every name that they and their helpers mention.
        digest: Changes whenever any of them does.
    """

    def __init__(self, cls: Any) -> None:
        self.methods: dict[str, types.FunctionType] = {}
        self.names = {"stepsize"}
        self._seen: set[int] = set()
        self._parts = [repr(cls._kinds)]
        visited = set(cls._kinds)
        while pending := sorted(self.names - visited):
            visited.update(pending)
            for name in pending:
                if hasattr(cls, name):
                    self._add_member(cls, name)
        self.digest = hashlib.sha256("\n".join(self._parts).encode()).hexdigest()[:16]

    def _add_member(self, cls: type, name: str) -> None:
        if method := plain_function(getattr(cls, name)):
            self.methods[name] = method
        for base in cls.__mro__:  # super() reaches the versions that it overrides
            if name in vars(base):
                member = vars(base)[name]
                self._add(getattr(member, "fget", getattr(member, "__func__", member)), ())

    def _add(self, value: Any, attributes: tuple[str, ...]) -> None:
        if isinstance(value, (int, float, str)):
            self._parts.append(repr(value))
        elif isinstance(value, types.ModuleType):
            self._parts.append(value.__name__)
            if not is_library(value):
                self._add_members(vars(value), attributes)
        elif function := plain_function(value):
            self._parts.append(_text_of(function.__code__))
            if id(function) not in self._seen:
                self._seen.add(id(function))
                names = names_in(function.__code__)
                self.names.update(names)
                self._add_members(function.__globals__, names)
                cells = [cell.cell_contents for cell in function.__closure__ or ()]
                for captured in (*cells, *(function.__defaults__ or ())):
                    self._add(captured, names)
        elif isinstance(value, np.ndarray):
            self._parts.append(repr((value.dtype, value.shape, value.tobytes())))
        else:
            self._parts.append(repr(value).partition(" at 0x")[0])

    def _add_members(self, namespace: dict[str, Any], names: tuple[str, ...]) -> None:
        key = hash((id(namespace), names))
        if key not in self._seen:  # modules may import each other
            self._seen.add(key)
            for name in names:
                if name in namespace:
                    self._add(namespace[name], names)
