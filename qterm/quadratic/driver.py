"""Feeds starts to the engine's lanes, and hands the engine's events back to them."""

import math
import sys
from collections.abc import Callable, Iterator

import numpy as np

from qterm.errors import InputError
from qterm.methods import rule_for
from qterm.methods.classical import MG
from qterm.methods.conjugate import exact_step_for
from qterm.quadratic import engine
from qterm.quadratic.attempt import Attempt
from qterm.quadratic.kernels.psi_moments import DiagonalPsi
from qterm.quadratic.lookahead import MOST_STEPS, PassShape, PassWorkspace, pass_shape
from qterm.quadratic.matrix import MatrixLike, matrix_of
from qterm.quadratic.readings import Reader, component_rows
from qterm.quadratic.spectrum import bounds_for_rule
from qterm.quadratic.stopping import Stopping
from qterm.quadratic.system import System
from qterm.quadratic.workspace import StepWorkspace
from qterm.rule import Rule, psi
from qterm.rule.callee import NO_GRADIENTS
from qterm.rule.requests import gradient_count, requests_of
from qterm.rule.runner import CompiledRule, PythonRule, runnable
from qterm.rule.step import STEP
from qterm.support.arrays import Records, Vector
from qterm.support.jit import clock, off_the_clock, specialised

Callback = Callable[[Vector], object]

# Python sees Ctrl-C only between calls of the compiled loop, so a call lasts about 0.2 s at most.
_WORK_PER_CALL = 200_000_000
_MOST_ITERATIONS_PER_CALL = 8192
_SPIKE_NOISE = 1e-14
_FIRST_TRACE_LENGTH = 16384  # pages that are never written cost nothing


class PreparedRule:
    """A checked rule and what the engine calls for it, made once for any number of systems."""

    def __init__(self, method: str | Rule | type[Rule], compiled: bool) -> None:
        self.rule, self._compiled = rule_for(method), compiled
        self.requests = requests_of(type(self.rule))
        self.psi: str = getattr(self.rule, "psi", "I")
        is_plain = set(psi.parse(self.psi)) == {0} and not self.requests.recorded
        self.exact_step = exact_step_for(self.rule) if is_plain else None
        self._by_lanes: dict[int, CompiledRule | PythonRule] = {}

    def system(self, A: MatrixLike, M: MatrixLike | None) -> System:
        return System(matrix_of(A), M, self.psi, bool(self.requests.gradients))

    def for_lanes(self, lanes: int) -> CompiledRule | PythonRule:
        if lanes not in self._by_lanes:
            self._by_lanes[lanes] = runnable(self.exact_step or self.rule, lanes, self._compiled)
        return self._by_lanes[lanes]

    def give_bounds(self, system: System, stopping: Stopping, began: float) -> int:
        """Fill in the spectrum if the rule asks for it, and count the products that this takes."""
        if not self.requests.spectrum or stopping.maxiter == 0:
            return 0
        deadline = began + (stopping.max_seconds or math.inf)
        low, high, products = bounds_for_rule(system, deadline, stopping.max_products or math.inf)
        setattr(self.rule, self.requests.spectrum, np.array([low, high]))
        self._by_lanes.clear()  # they hold the last system's
        return products


class Driver:
    """Owns the engine's memory for one rule on one system, and runs any number of starts in it."""

    def __init__(
        self,
        system: System,
        prepared: PreparedRule,
        stopping: Stopping,
        lanes: int,
        callback: Callback | None = None,
    ) -> None:
        self._callback, self._requests = callback, prepared.requests
        self._running: dict[int, Attempt] = {}  # by lane
        rule, exact, self._rule = prepared.rule, prepared.exact_step, prepared.for_lanes(lanes)
        self._is_conjugate_residuals = isinstance(exact, MG)
        needs_c2 = self._is_conjugate_residuals if exact else self._rule.needs_c2
        shape = None if exact or lanes > 1 else self._pass_shape(system, rule, stopping)
        momentum = self._rule.has_momentum
        self._space = (
            PassWorkspace(system, shape)
            if shape
            else StepWorkspace(system, lanes, momentum, needs_c2, exact is not None)
        )
        # Conjugate directions work off a spike's errors, and would lose much by starting afresh.
        self._spike_noise = 0.0 if exact else _SPIKE_NOISE
        self._lanes = np.zeros(lanes, engine.LANE)
        # Each step leaves ‖g‖, α and its columns. While a cycle runs there are its records too,
        # and copies of both: when they move to longer arrays, and when they are joined.
        columns = len(stopping.columns) + len(self._requests.recorded) + 2 * stopping.runs_to_limit
        self._stopping, self._kept_bytes = stopping, 8 * (2 + columns)
        self._working_bytes = lanes * (2 * STEP.itemsize + 4 * self._kept_bytes)
        length = min(self._room(), _FIRST_TRACE_LENGTH) + 2 * MOST_STEPS
        self._trace = np.empty((lanes, length), STEP)
        self._rule.reserve(length)
        self._measure = self._read_measures if stopping.measures else None  # to keep its id in use
        self._reader = self._reader_for(system, rule, stopping)
        self._timer = _Timer(stopping.max_seconds) if stopping.max_seconds else None
        self._iterate: Callable[..., None] = self._space.loop
        if isinstance(self._rule, CompiledRule) and isinstance(system.psi, DiagonalPsi):
            self._iterate = specialised(self._space.loop, self._space.kernel, self._reader)

    def _pass_shape(self, system: System, rule: Rule, stopping: Stopping) -> PassShape | None:
        """Return None unless the steps are plain, and nothing looks at the vectors between them."""
        if not isinstance(self._rule, CompiledRule) or self._rule.has_momentum:
            return None
        is_watched = self._callback or stopping.columns or self._requests.gradients
        if is_watched or system.preconditioner or system.has_psi:
            return None
        shape = pass_shape(system.matrix)
        return shape if shape and self._rule.look_ahead(rule) else None

    def _reader_for(self, system: System, rule: Rule, stopping: Stopping) -> Reader | None:
        count = gradient_count(rule, self._requests)
        if not (count or stopping.columns):
            return None
        recent = NO_GRADIENTS
        if count:
            if (weights := system.preconditioner_roots()) is None:
                raise InputError(f"{rule.name} asks for gradients, which needs a diagonal M.")
            recent = self._rule.keep_gradients(count, weights, len(self._lanes))
        rows = component_rows(system.A, stopping)
        measure = id(self._measure) if stopping.measures else 0
        return self._space.reader(stopping, rows, recent, self._trace.shape[1], measure)

    def _read_measures(self, j: int, k: int) -> None:
        """Fill in the problem's own measures of lane j's k-th iterate. The loop calls this."""
        with off_the_clock:
            assert self._reader
            values = self._running[j].measures_with(self._space.correction(j))
            self._reader.readings[j, k, -len(values) :] = values

    def run(self, attempts: Iterator[Attempt]) -> Iterator[Attempt]:
        """Bring every attempt to its outcome, and yield each as it ends."""
        lanes, space, running, callback = self._lanes, self._space, self._running, self._callback
        while True:
            for j in range(len(lanes)):
                while j not in running and (attempt := next(attempts, None)):
                    if attempt.outcome:
                        yield attempt
                    else:
                        running[j] = attempt
                        self._begin_cycle(attempt, j)
            if not running:
                return
            count = 1 if callback else max(1, _WORK_PER_CALL // space.work)
            if self._timer:
                self._timer.advance(self._advance, count, lanes, running)
            else:
                self._advance(count)
            for j, attempt in list(running.items()):
                event, k = int(lanes[j]["state"]), int(lanes[j]["k"])
                stop = callback and k > 0 and _stops(callback, attempt, space.correction(j))
                if event == engine.RUNNING and not stop:
                    continue
                # RUNNING ends the attempt here, whatever else happened.
                self._end_cycle(attempt, j, engine.RUNNING if stop else event, k)
                if attempt.outcome:
                    yield running.pop(j)
                else:
                    self._begin_cycle(attempt, j)

    def _begin_cycle(self, attempt: Attempt, j: int) -> None:
        self._rule.reset(j, keep_recorded=attempt.iterations > 0)
        gradient, lane = attempt.begin_cycle(self._spike_noise)
        self._space.set_gradient(j, gradient)
        self._lanes[j] = tuple(vars(lane).values())
        if self._reader and len(self._reader.first_error):
            self._space.write(self._reader.first_error, j, attempt.scaled_error())

    @np.errstate(all="ignore")
    def _end_cycle(self, attempt: Attempt, j: int, event: int, k: int) -> None:
        lanes, space, cycle = self._lanes, self._space, self._trace[j, : k + 1]
        if self._is_conjugate_residuals:  # the ledger needs the β that the kernel took
            cycle["momentum"][1:k] = cycle["c1"][1:k] / cycle["c1"][: max(k - 1, 0)]
        if self._reader:
            attempt.record_readings(self._reader.readings[j, :k])
        if self._requests.recorded and k:
            attempt.record_states(self._rule.recorded(j, k))
        kept = space.kept_corrections(j, lanes[j])
        attempt.end_cycle(event, cycle, space.correction(j), space.gradient(j), kept)
        self._stopping.free_bytes -= k * self._kept_bytes
        space.clear(j)
        lanes["state"][j], lanes["k"][j] = engine.IDLE, 0

    def _room(self) -> int:
        """Return how many steps a cycle may have within the size limit."""
        return int(min(max(self._stopping.free_bytes, 0) / self._working_bytes, sys.maxsize))

    def _advance(self, count: int) -> None:
        used, room = max(self._lanes["k"].tolist()) + 1, self._room()
        count = max(1, min(count, _MOST_ITERATIONS_PER_CALL, room - used))
        if used + count + MOST_STEPS > self._trace.shape[1]:
            self._trace = _longer(self._trace, used)
            self._rule.reserve(self._trace.shape[1])
            if self._reader:
                self._reader = self._reader._replace(readings=_longer(self._reader.readings, used))
        space, rule, lanes, trace = self._space, self._rule.callee, self._lanes, self._trace
        # Uncompiled rules divide by zero as compiled ones do.
        with np.errstate(all="ignore"), space.running():
            self._iterate(space.kernel, rule, lanes, trace, space.buffers, self._reader, count)
        if used + count >= room:
            is_full = (lanes["state"] == engine.RUNNING) & (lanes["k"] + 1 >= room)
            lanes["state"][is_full] = engine.OUT_OF_MEMORY


class _Timer:
    """Ends the starts whose time is up. Those in lockstep are each charged an equal share."""

    def __init__(self, max_seconds: float) -> None:
        self._max_seconds, self._last, self._count = max_seconds, clock(), 1

    def advance(
        self, advance: Callable[[int], None], most: int, lanes: Records, running: dict[int, Attempt]
    ) -> None:
        """Run the iterations that fit in half the time left, as the loop has no clock."""
        before = lanes["k"].copy()
        advance(min(most, self._count))
        done, now = int((lanes["k"] - before).max()), clock()
        share, self._last = max(now - self._last, 1e-9) / len(running), now
        for j, attempt in running.items():
            attempt.seconds += share
            if attempt.seconds >= self._max_seconds and lanes[j]["state"] == engine.RUNNING:
                lanes[j]["state"] = engine.OUT_OF_TIME
        left = self._max_seconds - max(attempt.seconds for attempt in running.values())
        self._count = int(done * max(0, min(left / share / 2, 4))) + 1


def _longer(history: np.ndarray, used: int) -> np.ndarray:
    """Make room for more steps in each lane. It copies bytes, as records would go by fields."""
    lanes, steps, *rest = history.shape
    longer = np.empty((lanes, 4 * steps, *rest), history.dtype)
    longer[:, :used].view(np.uint8)[...] = history[:, :used].view(np.uint8)
    return longer


def _stops(callback: Callback, attempt: Attempt, correction: Vector) -> bool:
    try:
        answer = callback(attempt.iterate_with(correction))
    except StopIteration:
        return True
    return answer is True or answer is np.True_
