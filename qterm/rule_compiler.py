"""Turns a rule into something that the engine can call: machine code if possible, else Python.

In machine code, `self` is a record of the rule's parameters and state.
"""

import copy
import functools
import math
import re
import types
import warnings
from typing import Any

import numba
import numpy as np
from numba.core import errors
from numba.extending import models, register_model

from qterm.arrays import Records
from qterm.engine import RuleAtAddress
from qterm.jit import CORE_DIGEST, cached, method_table, renamed
from qterm.rule import Rule
from qterm.rule_code import RuleCode, is_library, names_in, plain_function
from qterm.trace import STEP

_OPTIONS = {"error_model": "numpy", "boundscheck": True}
_FIELD_TYPES = {bool: np.bool_, int: np.int64, float: np.float64}
_NEED_C2 = {"c2", "c3", "c4", "mg", "bb2", "rho", "psi"}

_machine_code: dict[tuple[str, np.dtype[Any]], Any] = {}  # None where compilation failed


class CompiledRule:
    """A rule in machine code, with one state per lane."""

    def __init__(self, function: Any, initial: Records, names: set[str], lanes: int) -> None:
        self._initial = initial
        self._states = np.zeros(lanes, initial.dtype)
        self.callee = RuleAtAddress(
            function.address, self._states.view(np.uint8).reshape(lanes, -1)
        )
        # Compiled code cannot reach a field that it does not name, so the kernel may skip those.
        self.has_momentum = "momentum" in names
        self.needs_c2 = not _NEED_C2.isdisjoint(names)

    def reset(self, lane: int) -> None:
        self._states[lane] = self._initial


class PythonRule:
    """A rule as its author wrote it, with one copy per lane."""

    has_momentum = needs_c2 = True

    def __init__(self, rule: Rule) -> None:
        self._rule = rule
        self._copies: dict[int, Rule] = {}
        self.callee = self

    def reset(self, lane: int) -> None:
        self._copies[lane] = copy.deepcopy(self._rule)

    def stepsize(self, trace: Records, j: int, k: int) -> float:
        records = trace[j].view(np.recarray)
        step = self._copies[j].stepsize(records[k], records[:k])
        return math.nan if step is None else float(step)


def runnable(rule: Rule, lanes: int, compiled: bool) -> CompiledRule | PythonRule:
    if compiled:
        code, initial = RuleCode(type(rule)), _record_of(rule)
        key = code.digest, initial.dtype
        if key not in _machine_code:
            _machine_code[key] = _compile(rule, code, initial.dtype)
        if _machine_code[key] is not None:
            return CompiledRule(_machine_code[key], initial, code.names, lanes)
    return PythonRule(rule)


def _record_of(rule: Rule) -> Records:
    values = {key: getattr(rule, key) for key, kind in rule._kinds.items() if kind is not str}
    fields: list[Any] = [
        (key, value.dtype, value.shape)
        if isinstance(value, np.ndarray)
        else (key, _FIELD_TYPES[rule._kinds[key]])
        for key, value in values.items()
    ]
    return np.array(
        (0, *values.values()), np.dtype([("_never_empty", np.int8), *fields], align=True)
    )


class _RuleRecord(numba.types.Record):
    """A record that also has the methods of one rule."""

    def __init__(self, dtype: np.dtype[Any], digest: str) -> None:
        plain = numba.from_dtype(dtype)
        fields = [(name, field._asdict()) for name, field in plain.fields.items()]
        super().__init__(fields, plain.size, plain.aligned)
        self.instance_class = digest
        self.name += digest


register_model(_RuleRecord)(models.RecordModel)


def _compile(rule: Rule, code: RuleCode, dtype: np.dtype[Any]) -> Any:
    linker = _Linker(f"{code.digest}_{CORE_DIGEST}")
    for name, method in code.methods.items():
        method_table(_RuleRecord, name)[code.digest] = linker.link(method, ())
    step = numba.from_dtype(STEP)
    signature = numba.float64(_RuleRecord(dtype, code.digest), step, step[::1])
    stepsize = code.methods["stepsize"]
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", errors.NumbaWarning)
            cfunc = functools.partial(numba.cfunc, signature, **_OPTIONS)
            return cached(cfunc, linker.copy(stepsize))
    except Exception as error:  # Numba reports unsupported code with errors of many types
        _warn_uncompiled(rule, stepsize.__code__, error)
        return None


class _Linker:
    """Copies a function so that the plain Python helpers that it calls are compiled with it."""

    def __init__(self, suffix: str) -> None:
        self._suffix = suffix
        self._linked: dict[Any, Any] = {}

    def copy(self, function: types.FunctionType) -> Any:
        namespace = self._namespace(function.__globals__, names_in(function.__code__))
        # Numba imports this module when it loads from the cache, and the rule's own may be gone.
        return renamed(function, self._suffix, namespace | {"__name__": __name__})

    def link(self, value: Any, attributes: tuple[str, ...]) -> Any:
        if function := plain_function(value):
            if function not in self._linked:
                self._linked[function] = value  # what a recursive call finds
                self._linked[function] = numba.njit(self.copy(function), **_OPTIONS)
            return self._linked[function]
        if isinstance(value, types.ModuleType) and not is_library(value):
            if (value, attributes) not in self._linked:
                module = self._linked[value, attributes] = types.ModuleType(value.__name__)
                vars(module).update(self._namespace(vars(value), attributes))
            return self._linked[value, attributes]
        return value

    def _namespace(self, source: dict[str, Any], names: tuple[str, ...]) -> dict[str, Any]:
        return {name: self.link(source[name], names) for name in names if name in source}


def _warn_uncompiled(rule: Rule, code: types.CodeType, error: Exception) -> None:
    text = re.sub(r"\x1b\[[0-9;]*m", "", str(error))
    places = re.findall(r"^During: .* at (.+) \((\d+)\)$", text, re.MULTILINE)
    places += re.findall(r'(?:File "|Raised from )([^"\n]+?)(?:", line | \(|:)(\d+)', text)
    lines = [int(line) for file, line in places if code.co_filename.endswith(file.lstrip("./\\"))]
    line = lines[0] if lines else code.co_firstlineno
    reasons = [part for part in text.splitlines() if part.strip() and "Failed in" not in part]
    warnings.warn_explicit(
        f"{rule.name} runs uncompiled, which is much slower, because Numba cannot compile line "
        f"{line} of {code.co_filename}: {reasons[0].strip() if reasons else type(error).__name__}",
        RuntimeWarning,
        code.co_filename,
        line,
    )
