"""One start, from x0 to its Result: the stopping logic.

The engine updates the gradient by g ← g − αAg, which drifts from Ax − b. So each of its events is
judged on the gradient recomputed from x. A cycle, as in restarted methods, is the run of steps from
one recomputed gradient to the next event. If a claim of convergence proves false, the engine and
the rule begin another.
"""

from collections.abc import Iterable
from functools import partial
from typing import NamedTuple

import numpy as np

from qterm.errors import InputError
from qterm.quadratic import engine
from qterm.quadratic.diagnosis import OUT_OF_REACH, describe_penalty, explain
from qterm.quadratic.ledger import Ledger
from qterm.quadratic.readings import SYMBOLS, Readings, Start
from qterm.quadratic.stopping import Stopping
from qterm.quadratic.system import System
from qterm.result import Result, Status
from qterm.rule import Rule
from qterm.rule.requests import requests_of
from qterm.rule.runner import describe_bad_step
from qterm.support.arrays import Records, Vector, norm, scale_for
from qterm.support.checks import ENDLESS
from qterm.support.text import in_ascii

_EPS = float(np.finfo(np.float64).eps)
_DIVERGENCE = 1e60  # far above the spikes of nonmonotone methods, and far below overflow
_LATER_CYCLE = 1e-2  # the reduction after which a cycle that follows a false claim is checked
# A miss is a cycle that fails to halve what the solve stops on. After this many it has stagnated.
_MOST_MISSES = 3
# A spike is a brief rise of ‖g‖ by many decades. A cycle that one spoils is only part of a miss.
_SPOILT_CYCLES_PER_MISS = 10
_ROUNDINGS = 8  # in a row of Ax − b, in units of the last place of its terms
_NEAR_ROUNDING = 100  # nonmonotone rules stall up to this far above the rounding of one product
_NOTHING_TO_GAIN = "The gradient is at rounding level, so further steps would gain nothing."
_NO_READINGS = np.zeros(0)
_CAUSED_BY_NOISE = (engine.AT_AIM, engine.NO_CURVATURE, engine.OVERFLOW)


class _Checked(NamedTuple):
    """An iterate, with what has been recomputed from it."""

    x: Vector
    iteration: int
    norm: float  # ‖g‖
    value: float  # of the quantity that the solve stops on
    readings: Vector  # empty unless the solve takes some


class Attempt:
    """The state of one start between the engine's cycles."""

    def __init__(
        self, system: System, stopping: Stopping, rule: Rule, start: Start, products: int
    ) -> None:
        """Check the start. `products` are those that were made for it beforehand."""
        b, x0 = start.b, start.x0.copy()
        self._system, self._b, self._stopping, self._rule = system, b, stopping, rule
        self._b_norm, self._on_norm = norm(b), stopping.stop == "gradient"
        if stopping.relative_to == "b" and self._b_norm == 0:
            x0 = np.zeros_like(x0)  # no other x is sure to meet a tolerance of zero
        self._x0 = x0
        self.iterations, self.matvecs, self.fallbacks = 0, products, 0
        self.ledger = Ledger(products, system.products_per_step, stopping.runs_to_limit)
        self.seconds = 0.0  # as counted against `max_seconds`
        self.outcome: tuple[Status, str] | None = None
        self._caveat = ""
        self._norms: list[Vector] = []
        self._stepsizes: list[Vector] = []
        self._states: list[Vector] = []  # those that the rule records
        self._fruitless_cycles = self._spoilt_cycles = 0  # neither kind has halved the value
        columns = stopping.columns
        self._readings = Readings(system.A, start._replace(x0=x0), stopping) if columns else None
        self._column = -1 if self._on_norm else columns.index(stopping.stop)
        self._move_to(x0)
        first = self._best = self._now
        if not first.norm < np.inf:
            raise InputError("The first gradient, A x0 − b, has NaN or infinity. Check A and x0.")
        if self._readings:
            self._readings.check_first(first.readings, self._gradient)
        self._first_norm, self._first_value = first.norm, first.value
        first_value = first.value if abs(first.value) < np.inf else 0.0  # an own one need not be
        at_zero = self._b_norm if self._on_norm else first_value
        if stopping.stop in SYMBOLS:
            at_zero = self._check(np.zeros_like(b), -b, 0).value
        reference = at_zero if stopping.relative_to == "b" else first_value
        self._target = max(stopping.rtol * reference, stopping.atol)
        self._power = 2 if stopping.stop == "f" else 1  # f falls as the square of the others
        self._aim = max(self._target, (16 * _EPS) ** self._power * first_value)
        self._rounding_level = 100 * _EPS * (self._b_norm + first.norm)
        # No tolerance at all, with a limit, asks for that many iterations.
        has_limit = stopping.maxiter is not None or stopping.runs_to_limit
        self._fixed_count = self._target == 0 and has_limit
        self._out_of_reach = self._target < _EPS**self._power * at_zero and not self._fixed_count
        if self._has_converged():
            self._end(Status.CONVERGED)

    def begin_cycle(self, spike_noise: float) -> tuple[Vector, engine.Lane]:
        """Return the recomputed gradient for an empty lane, and the lane's record."""
        size = self._now.norm
        self._scale = scale_for(size)
        gradient = self._gradient if self._scale == 1 else self._gradient * self._scale
        if self._stopping.needs_solution and not self.iterations:
            self._system.settle_scales(self._gradient)  # the units of x depend on A's
        del self._gradient
        affordable = self.ledger.steps_within(self._stopping.max_products or ENDLESS)
        lane = engine.Lane(
            limit=min(self._stopping.most_iterations - self.iterations, affordable),
            aim=self._aim * self._scale,
            ceiling=size * self._scale * _DIVERGENCE,
            has_psi=self._system.has_psi,
            may_stall=self._out_of_reach or (self.iterations > 0 and size <= self._rounding_level),
            spike_noise=spike_noise,
        )
        if not self._on_norm:  # the error can go on falling after ‖g‖ has reached rounding level
            lane.aim = _EPS**2 * size * self._scale
            lane.reading_aim = self._aim / self._units()[self._column]
        return gradient, lane

    def scaled_error(self) -> Vector:
        """Return x − x* as the cycle begins, in the kernel's units."""
        assert self._readings and self._readings.solution is not None
        return (self._now.x - self._readings.solution) / self._x_unit()

    def record_readings(self, readings: Vector) -> None:
        """Take in a cycle's readings, before `end_cycle`. The first is known from x."""
        if self._readings and len(readings):
            self._readings.add_cycle(np.vstack([self._now.readings, readings[1:] * self._units()]))

    def record_states(self, states: Vector) -> None:
        """Take in what the rule recorded, with a row for each of a cycle's steps."""
        self._states.append(states)

    def measures_with(self, correction: Vector) -> list[float]:
        assert self._readings
        return self._readings.measure(self.iterate_with(correction))

    def _x_unit(self) -> float:
        return self._system.scales()[0] / self._scale

    def _units(self) -> Vector:
        assert self._readings
        return self._readings.units(self._x_unit(), 1 / self._scale)

    def iterate_with(self, correction: Vector) -> Vector:
        return self._now.x + correction * self._x_unit()

    def end_cycle(
        self,
        event: int,
        cycle: Records,
        correction: Vector,
        gradient: Vector,
        kept: Iterable[tuple[int, Vector]],
    ) -> None:
        """Take in a cycle that ended with this event. Set `outcome` unless another must follow.

        `kept` holds the corrections at some of the cycle's best steps.
        """
        origin = self._now
        self._record(cycle)
        x = self.iterate_with(correction)
        self._move_to(x if np.isfinite(x).all() else origin.x)
        now = self._now
        at_rounding_level = min(origin.norm, now.norm) <= self._rounding_level
        if not now.value < origin.value / 2:
            # A spike leaves its rounding errors in x. That says little about what can be reached.
            spiked = now.norm < 100 * _EPS * cycle["norm"].max() / self._scale
            if spiked and not at_rounding_level:
                self._spoilt_cycles += 1
            else:
                self._fruitless_cycles += 1
        misses = self._fruitless_cycles + self._spoilt_cycles // _SPOILT_CYCLES_PER_MISS

        if self._has_converged():
            return self._end(Status.CONVERGED)
        if event == engine.RUNNING:
            return self._end(Status.STOPPED, "The callback asked for it.")
        runs_to_limit = self._stopping.runs_to_limit
        wants_last = self._fixed_count and (
            event == engine.AT_LIMIT or (runs_to_limit and event == engine.OUT_OF_TIME)
        )
        self._keep_if_best(now)
        for k, kept_correction in kept:
            may_be_best = not self._on_norm or cycle["norm"][k] / self._scale < self._best.norm
            if may_be_best and not wants_last:
                x = origin.x + kept_correction * self._x_unit()
                self._keep_if_best(self._check(x, self._gradient_at(x), origin.iteration + k))
        if event == engine.AT_AIM and misses < _MOST_MISSES:
            # Aim lower after each miss, so that noise of the size of the target cannot hide it.
            has_missed = self._fruitless_cycles or self._spoilt_cycles > _SPOILT_CYCLES_PER_MISS
            aim = self._target / 2**misses if has_missed else self._target
            self._aim = max(aim, _LATER_CYCLE * now.value)
        elif runs_to_limit and event in _CAUSED_BY_NOISE and self._is_only_rounding(now):
            self._end(Status.BUDGET_USED, _NOTHING_TO_GAIN)
        elif runs_to_limit and event in _CAUSED_BY_NOISE and self._is_only_rounding(self._best):
            self._fail(Status.BUDGET_USED, _NOTHING_TO_GAIN)  # the last is on a spike
        elif self._best.norm <= self._rounding_level and event in _CAUSED_BY_NOISE:
            self._fail(Status.STAGNATED, OUT_OF_REACH + " Raise it.")
        else:
            bad_step = partial(describe_bad_step, self._rule, cycle, self.iterations)
            verdict = explain(event, cycle, self._multiply, [correction, gradient], bad_step)
            if runs_to_limit and verdict[0] in (Status.MAX_ITER, Status.MAX_TIME):
                verdict = Status.BUDGET_USED, "That was the budget."
            elif verdict[0] is Status.MAX_ITER and self.iterations < self._stopping.most_iterations:
                verdict = Status.MAX_FEV, "Raise max_evaluations."
            (self._end if wants_last else self._fail)(*verdict)

    def _keep_if_best(self, candidate: _Checked) -> None:
        if candidate.value <= self._best.value:
            self._best = candidate

    def _has_converged(self) -> bool:
        """Test the tolerance, which a good start can put below rounding.

        Then rtol·‖b‖ and rounding level will do. Each row is excused its own rounding only, so that
        a huge row cannot excuse the others.
        """
        if self._now.value <= self._target:
            return True
        if not (self._on_norm and self._now.norm <= self._stopping.rtol * self._b_norm):
            return False
        rounding = self._rounding_at(self._now.x)
        beyond = np.maximum(np.abs(self._gradient) - rounding, 0)
        return self._now.norm <= norm(rounding) < np.inf and norm(beyond) <= self._target

    def _rounding_at(self, x: Vector) -> Vector:
        """Return a bound on the rounding error in each row of Ax − b."""
        A = self._system.A
        return _ROUNDINGS * A.epsilon * (A.magnitudes(x, self._multiply) + np.abs(self._b))

    def _is_only_rounding(self, point: _Checked) -> bool:
        level = self._rounding_level + _NEAR_ROUNDING * norm(self._rounding_at(point.x))
        # An x that has run away has huge rounding errors too, and is no success.
        return point.norm <= min(level, 1e-3 * (self._b_norm + self._first_norm))

    def _record(self, cycle: Records) -> None:
        a_scale, m_scale = self._system.scales()
        steps = cycle[:-1]
        self._norms.append(steps["norm"] / self._scale)
        self._norms[-1][:1] = self._now.norm  # the same but for the last bit
        self._stepsizes.append(steps["alpha"] * a_scale * m_scale)
        self.iterations += len(steps)
        self.matvecs += len(cycle) * self._system.products_per_step
        self.ledger.add_cycle(steps, self._x_unit() / self._scale)
        self.fallbacks += int(np.count_nonzero(steps["fell_back"]))

    def _multiply(self, v: Vector) -> Vector:
        self.matvecs += 1
        return self._system.A.product(v)

    def _gradient_at(self, x: Vector) -> Vector:
        return self._multiply(x) - self._b if x.any() else -self._b

    def _move_to(self, x: Vector) -> None:
        self._gradient = self._gradient_at(x)
        self._now = self._check(x, self._gradient, self.iterations)

    def _check(self, x: Vector, gradient: Vector, iteration: int) -> _Checked:
        size, stop = norm(gradient), self._stopping.stop
        readings = self._readings.read(x, gradient) if self._readings else _NO_READINGS
        if stop == "f":  # its product counts where it decides the solve, and not in a mere curve
            self.matvecs += 1
        value = size if self._on_norm else float(readings[self._column])
        return _Checked(x=x, iteration=iteration, norm=size, value=value, readings=readings)

    def _residual(self) -> float:
        return self._now.norm / self._first_norm if self._first_norm else 0.0

    def _fail(self, status: Status, advice: str) -> None:
        """End with the best iterate that is known."""
        best = self._best
        if not self._now.value <= best.value:
            self._now = best
            if best.value <= self._target or best.norm <= self._stopping.rtol * self._b_norm:
                self._move_to(best.x)
                if self._has_converged():
                    return self._end(Status.CONVERGED)
            which = f"iterate {best.iteration}" if best.iteration else "the start"
            advice = f"x is {which}, which was better than the last. {advice}"
        self._end(status, advice)

    def _end(self, status: Status, advice: str = "") -> None:
        if status is Status.CONVERGED and self._stopping.runs_to_limit:
            status, advice = Status.BUDGET_USED, _NOTHING_TO_GAIN
        verb = {Status.CONVERGED: "Converged", Status.STAGNATED: "Stagnated"}.get(status, "Stopped")
        facts = f"{verb} after {self.iterations} iterations at residual {self._residual():.2e}."
        if not self._on_norm:
            symbol = SYMBOLS.get(self._stopping.stop, self._stopping.stop)
            facts += f" {symbol} went from {self._first_value:.2e} to {self._now.value:.2e}."
        if status is Status.CONVERGED:
            if self._now.value > self._target:
                facts += " The gradient is at rounding level, and within rtol·‖b‖."
            elif self._stopping.relative_to == "b" and self._first_norm not in (0, self._b_norm):
                facts += f" Relative to ‖b‖ it is {self._now.norm / self._b_norm:.2e}."
            advice = self._caveat = self._penalty_caveat()
        elif status not in (Status.STOPPED, Status.BUDGET_USED):
            advice = f"{advice} {self._system.A.failure_hint()}"
        del self._gradient, self._x0, self._best
        self.ledger.returned = self._now.iteration
        self.outcome = status, f"{facts} {advice}".rstrip()

    def _penalty_caveat(self) -> str:
        limits, now = self._stopping, self._now
        if (
            now.norm == 0
            or limits.stop in ("error", *limits.measures)
            or (now.value <= limits.atol and not self._on_norm)
        ):
            return ""
        rtol, atol = limits.rtol ** (1 / self._power), limits.atol if self._on_norm else 0.0
        for heavy in self._system.A.heavy_rows(self._b, self._multiply):
            points = self._x0, now.x, self._gradient
            if text := describe_penalty(heavy, self._gradient_at, *points, rtol, atol):
                return text
        return ""

    def result(self, times: Vector, shared: bool) -> Result:
        """Return the result, given the wall's seconds and the processor's."""
        assert self.outcome is not None
        # The pieces are let go, so that the histories of many starts are not all held twice.
        norms, stepsizes = self._norms, self._stepsizes
        curves = self._readings.curves(self._now.readings) if self._readings else {}
        measures = {name: curves.pop(name) for name in self._stopping.measures}
        if names := requests_of(type(self._rule)).recorded:
            states = np.vstack([np.full(len(names), np.nan), *self._states])
            measures |= zip(names, states.T, strict=True)
        del self._norms, self._stepsizes, self._readings, self._states
        return Result(
            x=self._now.x,
            status=self.outcome[0],
            message=in_ascii(self.outcome[1]),
            caveat=in_ascii(self._caveat),
            iterations=self.iterations,
            matvecs=self.matvecs,
            seconds=float(times[0]),
            cpu_seconds=float(times[1]),
            seconds_shared=shared,
            residual=self._residual(),
            fallbacks=self.fallbacks,
            gradient_norms=np.concatenate([*norms, [self._now.norm]]),
            stepsizes=np.concatenate([*stepsizes, []]),
            measures=measures,
            **curves,
        )
