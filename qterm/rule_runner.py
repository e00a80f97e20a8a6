"""Turns a rule into something that the engine can call: machine code if possible, else Python."""

import copy
import math
from typing import Any

import numpy as np

from qterm.arrays import Records
from qterm.engine import RuleAtAddress
from qterm.rule import Rule
from qterm.rule_code import code_of
from qterm.rule_compiler import compile_rule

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
        code, initial = code_of(type(rule)), _record_of(rule)
        key = code.digest, initial.dtype
        if key not in _machine_code:
            _machine_code[key] = compile_rule(rule.name, code, initial.dtype)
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
