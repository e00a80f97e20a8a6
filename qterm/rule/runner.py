"""Turns a rule into something that the engine can call: machine code if possible, else Python."""

import copy
import math
import traceback

import numpy as np
from numba.core.ccallback import CFunc
from numba.core.compiler_lock import global_compiler_lock

from qterm.errors import InputError
from qterm.rule import Rule
from qterm.rule.callee import RAISED, VIEW_WORDS, RecentGradients, RuleAtAddress, last_gradients
from qterm.rule.code import RuleCode, code_of
from qterm.rule.compiler import address_of, compile_rule, key_of
from qterm.rule.requests import requests_of
from qterm.support.arrays import Indices, Records, Vector
from qterm.support.checks import as_number
from qterm.support.generators import seed_compiled
from qterm.support.limits import check_bytes
from qterm.support.parameters import kinds_of
from qterm.support.text import did_you_mean

_FIELD_TYPES = {bool: np.bool_, int: np.int64, float: np.float64}
_WRITE_A_METHOD = "write a qterm.Method, which owns the whole iteration."
_NEED_C2 = {"c2", "c3", "c4", "mg", "bb2", "rho", "psi"}

# The address, the function that owns it, and the code, which keeps the ids in its key in use.
_machine_code: dict[tuple[str, np.dtype[np.void]], tuple[int, CFunc | None, RuleCode]] = {}


class _NoSuchField(InputError, AttributeError):
    """A rule read something that its records do not hold."""


class CompiledRule:
    """A rule in machine code, with one state per lane."""

    def __init__(self, address: int, initial: Records, code: RuleCode, lanes: int) -> None:
        self._initial, self._requests = initial, code.requests
        self._states = np.zeros(lanes, initial.dtype)
        fields = [initial.dtype.fields[name] for name in code.requests.recorded]  # type: ignore[index]
        recorded = [at + i for kind, at, *_ in fields for i in range(kind.itemsize)]
        states, log = self._states.view(np.uint8).reshape(lanes, -1), np.empty((0, 0, 0), np.uint8)
        self.callee = RuleAtAddress(address, states, np.array(recorded, np.int64), log)
        # Compiled code cannot reach a field that it does not name, so the kernel may skip those.
        self.has_momentum = "momentum" in code.names
        self.needs_c2 = not _NEED_C2.isdisjoint(code.names)

    def reset(self, lane: int, keep_recorded: bool) -> None:
        kept = [(name, self._states[name][lane]) for name in self._requests.recorded]
        self._states[lane] = self._initial
        for name, value in kept if keep_recorded else ():
            self._states[name][lane] = value

    def reserve(self, steps: int) -> None:
        """Make room to record the state after this many steps of each lane."""
        _, states, recorded, log, _ = self.callee
        if len(recorded) and steps > log.shape[1]:
            longer = np.empty((len(states), steps, len(recorded)), np.uint8)
            longer[: len(log), : log.shape[1], : log.shape[2]] = log
            self.callee = self.callee._replace(log=longer)

    def recorded(self, lane: int, steps: int) -> Vector:
        """Return the recorded state, with a row for each of a lane's first steps."""
        kind = [(name, self._initial.dtype[name]) for name in self._requests.recorded]
        return np.array(self.callee.log[lane, :steps].view(kind)[:, 0].tolist(), float)

    def look_ahead(self, rule: Rule) -> bool:
        """Compile the rule's `stepsize_ahead` too, if it has such a method, and say if it has."""
        code = code_of(type(rule), "stepsize_ahead")
        if code.entry in code.methods:  # a parameter of that name is only a parameter
            address = _address(rule.name, code, self._initial)
            self.callee = self.callee._replace(address_ahead=address)
        return self.callee.address_ahead != 0

    def keep_gradients(self, count: int, weights: Vector, lanes: int) -> RecentGradients:
        """Return the memory from which the rule reads its gradients, for the engine to fill."""
        words = self._states.view(np.int64).reshape(lanes, -1)
        at = (self._states[self._requests.gradients].ctypes.data - words.ctypes.data) // 8
        return _empty_rings(count, weights, words, at)


class PythonRule:
    """A rule as its author wrote it, with one copy per lane."""

    has_momentum = needs_c2 = True

    def __init__(self, rule: Rule) -> None:
        self._rule, self._requests = rule, requests_of(type(rule))
        self._copies: dict[int, Rule] = {}
        self._logs: dict[int, list[list[float]]] = {}
        self._recent: RecentGradients | None = None
        self.callee = self

    def reset(self, lane: int, keep_recorded: bool) -> None:
        fresh = copy.deepcopy(self._rule)
        for name in self._requests.recorded if keep_recorded else ():
            setattr(fresh, name, getattr(self._copies[lane], name))
        self._copies[lane], self._logs[lane] = fresh, []

    def reserve(self, steps: int) -> None:
        pass  # its logs are lists

    def recorded(self, lane: int, steps: int) -> Vector:
        return np.array(self._logs[lane][:steps])

    def keep_gradients(self, count: int, weights: Vector, lanes: int) -> RecentGradients:
        self._recent = _empty_rings(count, weights, np.zeros((lanes, VIEW_WORDS), np.int64), 0)
        return self._recent

    def stepsize(self, trace: Records, j: int, k: int) -> float:
        rule = self._copies[j]
        if self._recent:
            setattr(rule, self._requests.gradients, last_gradients(self._recent, j, k))
        records = trace[j].view(np.recarray)
        try:
            step = rule.stepsize(records[k], records[:k])
        except AttributeError as error:
            if not isinstance(error.obj, (np.record, np.recarray)):
                raise
            name, fields = str(error.name), records.dtype.names or ()
            raise _NoSuchField(
                f"{self._rule.name} reads {name}, which is no field of a rule's now or past."
                f"{did_you_mean(name, fields)} To use f, x or g itself, {_WRITE_A_METHOD}"
            ) from error
        if not isinstance(step, float) and np.size(step) > 1:
            raise InputError(
                f"{self._rule.name} returned {np.size(step)} numbers, and a rule gives one "
                f"stepsize. To choose a direction, or a step for each variable, {_WRITE_A_METHOD}"
            )
        if names := self._requests.recorded:
            self._logs[j].append([as_number(getattr(rule, name), name) for name in names])
        return math.nan if step is None else float(step)


def _empty_rings(m: int, weights: Vector, states: Indices, at: int) -> RecentGradients:
    check_bytes(16 * len(states) * m * len(weights), f"Keeping {m} gradients")
    return RecentGradients(np.empty((len(states), 2 * m, len(weights))), weights, states, at)


def runnable(rule: Rule, lanes: int, compiled: bool) -> CompiledRule | PythonRule:
    if compiled:
        code = code_of(type(rule))
        initial = _record_of(rule, code.requests.gradients)
        if address := _address(rule.name, code, initial):
            if code.may_draw:  # so that np.random.seed decides its draws
                seed_compiled(np.random.randint(2**31))
            return CompiledRule(address, initial, code, lanes)
    return PythonRule(rule)


def _address(rule_name: str, code: RuleCode, initial: Records) -> int:
    """Return the address of the machine code, or 0 if there can be none."""
    key = key_of(code), initial.dtype
    if key not in _machine_code:
        with global_compiler_lock:
            if key not in _machine_code:  # another thread may have just compiled it
                function = compile_rule(rule_name, code, initial.dtype)
                _machine_code[key] = address_of(function) if function else 0, function, code
    return _machine_code[key][0]


def describe_bad_step(rule: Rule, cycle: Records, iteration: int) -> str:
    """Say why the last step of this cycle could not be taken."""
    last = cycle[-1]
    wrong = "momentum" if 0 < last["alpha"] < np.inf else "alpha"
    fault = f"gave {wrong} = {last[wrong]:g}, and a stepsize must be positive and finite"
    if last["alpha"] == RAISED:
        fault = f"raised {_exception_at_end(rule, cycle) or 'an exception'}"
    start = "At k = 0, past is empty and bb1, bb2 and rho are NaN. " if len(cycle) == 1 else ""
    return (
        f"At iteration {iteration} the rule {rule.name} {fault}. {start}"
        "compiled=False lets a debugger into the rule."
    )


def _exception_at_end(rule: Rule, cycle: Records) -> str:
    """Find what the rule raised at a cycle's last step, and where. Machine code keeps neither."""
    if requests_of(type(rule)).gradients:
        return ""  # the vectors of its earlier steps are gone
    replay, trace = PythonRule(rule), cycle.copy()[None]
    replay.reset(0, keep_recorded=False)
    for k in range(len(cycle)):
        try:
            replay.stepsize(trace, 0, k)
        except Exception as error:
            if k < len(cycle) - 1:  # Python is stricter than machine code, as in math.sqrt(-1)
                break
            frames = traceback.extract_tb(error.__traceback__)
            file = code_of(type(rule)).methods["stepsize"].__code__.co_filename
            line = [frame.lineno for frame in frames if frame.filename == file][-1]
            return f"{type(error).__name__} in line {line} of {file}: {error}"
    return ""


def _record_of(rule: Rule, gradients: str) -> Records:
    kinds = kinds_of(type(rule))
    values = {key: getattr(rule, key) for key, kind in kinds.items() if kind is not str}
    if gradients:
        values[gradients] = np.zeros(VIEW_WORDS, np.int64)
    fields = [
        (key, value.dtype, value.shape)
        if isinstance(value, np.ndarray)
        else (key, _FIELD_TYPES[kinds[key]])
        for key, value in values.items()
    ]
    return np.array(
        (0, *values.values()), np.dtype([("_never_empty", np.int8), *fields], align=True)
    )
