"""The monitor, which tests, records and ends every minimisation, whatever takes its steps."""

import math
from array import array
from bisect import bisect
from collections.abc import Callable

import numpy as np

from qterm.method.point import Point, Secant
from qterm.result import Status
from qterm.smooth import diagnosis
from qterm.smooth.objective import Objective
from qterm.smooth.passes import passes
from qterm.smooth.scale_check import doubt_of_units
from qterm.smooth.stopping import RunEnded, Stopping
from qterm.smooth.term_checks import TermChecks
from qterm.support.arrays import Vector, norm
from qterm.support.jit import clock
from qterm.support.limits import limit_bytes

Observer = Callable[[Point, int], object]  # gets each new iterate and its number. True ends the run

_UNBOUNDED_FALL = 1e25  # a fall of this many times f's first slope means that it has no minimum
_STEEP, _STATIONARY = 1e-4, 1e-7  # shares of the first gradient: at a kink, and at rounding level
_FIRST_REVIEW = 200  # after so many gradients, it is first asked whether the run has stalled
# Iterations without a gain, beyond as many as came before them: where f is noisy or has a kink, at
# its least value, and anywhere. A search that lets f rise can wander for long and still get there.
_PATIENCE_IF_ROUGH, _PATIENCE_AT_LEAST, _PATIENCE_ASTRAY = 50, 300, 5000
_CRAWL, _CRAWL_IF_SMOOTH = 1e-6, 1e-9  # the share of its fall that a rough f must still gain
_FIRST_ALARM = 4  # the steps that must cast doubt on the gradient before it is examined
_BYTES_IN_USE, _BYTES_KEPT = 900, 100  # for each iteration: of the present run, and of every run


class Monitor:
    """Follows one minimisation, and never changes a step. Every ending is raised as `RunEnded`.

    Whatever takes the steps calls `start`. It then fills `trial` with each iterate, and calls
    `accept`.

    Attributes:
        objective: What the rule or the method evaluates.
        tester: What evaluates for the tests. It is `objective` where the two share evaluations.
        ledger: What charges for the run in the lab. Its clocks stand still during the tests.
        point, last: The present iterate and the one before.
        trial: Room for the next, which may be that of `last`.
        best: The iterate of least f or, among those that f's noise cannot tell apart, of least
            gradient.
        values, norms, stepsizes: The histories of f + h, of the gradient and of the steps.
        evaluations, times: The histories of the objective's count, and of the clock from `began`.
        seems_quadratic: Whether every change in f so far was a quadratic's, with no term.
        non_finite: The last value that spoilt a trial from the present iterate, or None.
        flaw: A sentence on f's noise or low precision, once that has been seen.
        corrections: How often better differences changed an iterate's gradient by much.
    """

    def __init__(
        self,
        objective: Objective,
        stopping: Stopping,
        x0: Vector,
        observer: Observer | None,
        has_line_search: bool,
    ) -> None:
        self.objective, self.ledger, self.stopping = objective, objective.ledger, stopping
        # A line search needs all that a test does, but a method must not be spared any work.
        self.tester = objective.uncounted() if self.ledger and not has_line_search else objective
        self._x0, self._observer, self._has_line_search = x0, observer, has_line_search
        term = objective.term
        self._term_checks = TermChecks(term, x0) if term and term.l1 is None else None
        self.began, self._stops_on_largest = clock(), stopping.stop == "gradient_max"
        self.point = self.last = self.best = start = Point(len(x0))
        self.trial, self._spare = Point(len(x0)), Point(len(x0))
        start.x[:] = self.tester.feasible(x0)
        start.key = passes().key(start.x)

        self.values: list[float] = []
        self.stepsizes, self.norms, self.times = array("d"), array("d"), array("d")
        self.evaluations = array("q")
        self._most_steps = limit_bytes() // (_BYTES_IN_USE + _BYTES_KEPT * stopping.runs)
        self._least_f = math.inf
        self._review_at: float = _FIRST_REVIEW

        self.seems_quadratic = objective.term is None
        self.non_finite: float | None = None
        self.flaw, self._measured_noise = "", 0.0
        self.corrections = self._corrected_at = 0
        self._doubts, self._alarm = 0, _FIRST_ALARM

    def start(self) -> None:
        """Evaluate and test the start."""
        tester, stopping, start = self.tester, self.stopping, self.point
        try:
            is_finite = tester.fill(start)
        finally:  # a limit may leave no room for a gradient by differences
            if self.ledger:
                self.ledger.pause()
            self._record(start, start.f + start.h, noise=0.0)
            relative = stopping.tol * self._remaining
            self.target = max(stopping.atol, relative if relative < math.inf else 0.0)
        is_terms_fault = np.isfinite(start.g).all() or not np.isfinite(start.x).all()
        if tester.term and is_terms_fault and not start.h + start.largest < math.inf:
            raise RunEnded(Status.NON_FINITE, "The term's value or its prox is not finite at x0.")
        if not is_finite:
            culprit = "The gradient is not finite" if math.isfinite(start.f) else f"f is {start.f}"
            raise RunEnded(Status.NON_FINITE, f"{culprit} at x0. Start where both are finite.")
        self._first_f, self.first_gradient = start.f, start.largest
        self._level_at_start = (start.g == 0).nonzero()[0]
        self._f_size = max(abs(start.f), start.largest * start.scale())
        fall = max(_UNBOUNDED_FALL * max(1.0, start.largest), 1e9 * self._f_size)
        self._floor = -math.inf if tester.box.is_finite else -fall
        if tester.coarse_type:
            self._review_at = _PATIENCE_IF_ROUGH
        self.test()

    def accept(self, secant: Secant, stepsize: float) -> None:
        """Make `trial`, which has its f and its gradient, the present iterate, and test it."""
        if self.ledger:
            self.ledger.pause()
        last, point = self.point, self.trial
        f, noise = point.f + point.h, self.noise(abs(point.f) + abs(point.h))
        self.stepsizes.append(stepsize)
        self._record(point, f, noise)
        self.point, self.last, self.trial, self.non_finite = point, last, last, None
        if self.best is last:
            self.trial, self._spare = self._spare, last
        done = len(self.stepsizes)
        if self._observer and self._observer(point, done):
            raise RunEnded(Status.STOPPED, "`callback` raised `StopIteration` or returned True.")

        # Over a step, f's mean slope lies between the slopes at its ends. Otherwise there is an
        # inflection within the step, which is rare, or the gradient is wrong.
        rise, negligible = point.f - last.f, 10 * noise + 1e-9 * abs(self._first_f - point.f)
        unexplained = abs(rise - secant.gs - secant.sy / 2) - negligible
        if unexplained > 0:
            self.seems_quadratic = False
        is_linear = point.largest < 1e-8 * last.largest and self._hit_what_it_aimed_at()
        if unexplained > abs(secant.sy) * (0.001 if is_linear else 0.5):
            self._doubt_gradient()
        elif self._doubts and abs(rise) > negligible:
            self._doubts -= 1

        is_eventful = self._remaining <= self.target or f < self._floor or not point.largest
        if is_eventful or done >= self._test_at:
            self.test()

    def _record(self, point: Point, f: float, noise: float) -> None:
        self.values.append(f)
        if self._stops_on_largest:
            size = self._remaining = point.largest
        else:
            size, self._remaining = self._gradient_norm(point), self.remaining(point)
        self.norms.append(size)
        nfev, njev = self.objective.nfev, self.objective.njev
        self.evaluations.append(njev if njev > nfev else nfev)  # `max` is slow
        if self.ledger:
            self.ledger.note_iterate(point.key)
        else:
            self.times.append(clock())
        if f < self._least_f:
            self._least_f = f
        best, level = self.best, self._least_f + noise
        if f <= level and (point.largest < best.largest or best.f + best.h > level):
            self.best = point

    def curvature(self, stepsize: float) -> Secant | None:
        """Return `Objective.curvature` at the present iterate."""
        return self.objective.curvature(self.point, stepsize, self.trial)

    def remaining(self, point: Point) -> float:
        """Return the quantity that the run stops on."""
        measure = self.stopping.measure
        return measure(point) if measure else self._gradient_norm(point)

    def _gradient_norm(self, point: Point) -> float:
        if self._stops_on_largest:
            return point.largest
        if not (point.largest <= 1e-140 or point.largest >= 1e140):  # where squares are in range
            return math.sqrt(point.projected_squared)
        return norm(self.tester.projected_gradient(point.x, point.g))

    def noise(self, f: float) -> float:
        """Return the largest change that means nothing in a value of this size."""
        rounding = self.tester.relative_error * abs(f)
        return self._measured_noise if rounding < self._measured_noise else rounding

    def is_nearly_stationary(self) -> bool:
        return self.point.largest <= _STATIONARY * self.first_gradient

    def _is_steep(self) -> bool:
        return self.best.largest > _STEEP * self.first_gradient

    def test(self) -> None:
        """End the run if the present iterate is to be the last."""
        point, stopping, differences = self.point, self.stopping, self.tester.differences
        done = len(self.stepsizes)
        if (self._remaining <= self.target or self._is_blurred()) and self._confirm():
            what = f"Converged in {done} iterations."
            raise RunEnded(Status.CONVERGED, what, self._caveat(), is_spent=True)
        if point.f + point.h < self._floor:
            raise diagnosis.unbounded(self.best)
        if done + 1 > stopping.maxiter:
            raise RunEnded(
                Status.MAX_ITER,
                f"Reached the limit of {done} iterations.",
                "Raise maxiter, go on from x, or scale the variables so that f curves alike along "
                "each.",
                is_spent=True,
            )
        if done >= self._most_steps:
            raise RunEnded(
                Status.MAX_MEMORY,
                f"The histories reached the size limit after {done:,} iterations. Ask for fewer "
                "iterations or starts, or raise it with the environment variable QTERM_MAX_GB.",
            )
        if self.ledger:
            self.ledger.check_time()
        if point.largest == 0:
            raise self.no_progress()
        gradients = self.tester.nfev / (2 * len(point.x)) if differences else done
        if gradients >= self._review_at:
            self._review(gradients)
        # Until then, only a success or a huge fall can end the run.
        self._test_at = min(stopping.maxiter - 1, self._most_steps, self._review_at)
        if differences or stopping.seconds < math.inf:
            self._test_at = 0

    def test_standstill(self) -> None:
        """Test the present iterate again, as a point where the steps have come to rest."""
        if self.tester.term:
            self.tester.apply_term(point := self.point)
            self.norms[-1], self._remaining = self._gradient_norm(point), self.remaining(point)
            self.test()

    def _is_blurred(self) -> bool:
        """Tell whether the differences show nothing but their own errors."""
        point, differences = self.point, self.tester.differences
        if not differences or self.stopping.measure:
            return False
        projected = self.tester.projected_gradient(point.x, point.g)
        return bool((np.abs(projected) <= differences.errors).all())

    def _confirm(self) -> bool:
        """Tell whether a tolerance that seems to be met truly is."""
        point, tester, target = self.point, self.tester, self.target
        if self.stopping.stop == "f" and math.ulp(point.f + point.h) > target > 0:
            what = "The tolerance is below the rounding of f."
            advice = "Raise it, or stop on the gradient."
            raise RunEnded(Status.STAGNATED, what, advice, is_spent=True)
        if self.stopping.measure:
            return True
        can_recheck = self.stepsizes and self.stopping.stop.startswith("gradient")
        if tester.term and can_recheck and (y := np.linalg.norm(point.g - self.last.g)):
            step = float(np.linalg.norm(point.x - self.last.x) / y)  # the curvature's inverse
            if tester.term.hides_a_slope(point.x, point.g, step, target):
                return False
        if not tester.differences:
            if self._doubts:
                self._examine(point, self.last.x - point.x, 100 * target)
            return True
        self.sharpen_differences()
        is_met = self._remaining <= target
        if (is_met or self._is_blurred()) and (blur := tester.blur(point)) > target:
            if self.stepsizes and not self._flaw_seen():
                self.examine_downhill(point)
            what = f"Finite differences cannot show a gradient below {blur:.1g} here."
            advice = "Pass jac, raise the tolerance, or bring the sizes of f and x nearer to 1."
            what = f"{what} {self._flaw_seen()}".strip()
            raise RunEnded(Status.STAGNATED, what, advice, is_spent=True)
        return is_met

    def _caveat(self) -> str:
        """Say why a success under an absolute tolerance may be no minimum, if it may."""
        stopping, last_g = self.stopping, self.last.g
        if flaw := self.term_flaw(self.point, self.target):
            return flaw
        if stopping.measure or not stopping.has_tolerance or self.target != stopping.atol:
            return ""
        self.trial = self._spare = self.last = self.point  # frees the room that the check needs
        start = self._x0, self.values[0], self._level_at_start
        return doubt_of_units(self.tester, self.point, last_g, self.target, *start)

    def _review(self, gradients: float) -> None:
        """End the run if it has stalled, unless better differences may help."""
        self._review_at = 1.2 * gradients
        if self.tester.differences and self.stopping.has_tolerance and not self.flaw:
            self.examine_downhill(self.point)  # beside the differences, a look is cheap
        if self._has_stalled(gradients):
            if self._is_steep() or not self.sharpen_differences():
                raise self.no_progress()
            self._review_at = 2 * gradients

    def _has_stalled(self, gradients: float) -> bool:
        """Tell whether neither f nor the gradient has gained anything over half of the run."""
        stopping, differences, done = self.stopping, self.tester.differences, len(self.stepsizes)
        if not stopping.has_tolerance:  # no evaluations would end a method that stands still
            stands_still = self.evaluations[done // 2] == self.evaluations[-1]
            if stopping.maxiter < math.inf or not (stands_still or self.is_nearly_stationary()):
                return False
        fall, noise = self.values[0] - self._least_f, self.noise(self._least_f)
        height = sorted(self.values[done // 2 :])[done // 4] - self._least_f  # of f's median
        is_flawed = self._has_line_search and (self.flaw or self.tester.coarse_type)
        is_flawed = is_flawed or (stopping.has_tolerance and self.term_flaw(self.point))
        is_near_least = noise < _CRAWL * fall and height < (1e-2 if differences else 1e-4) * fall
        is_rough = is_flawed or (is_near_least and (differences or self._is_steep()))
        negligible, factor = noise, 1.0
        if is_rough and stopping.has_tolerance and not stopping.measure:
            # Here f may crawl for ever, and a new least gradient is chance.
            share = _CRAWL if self._is_steep() else _CRAWL_IF_SMOOTH
            negligible = max(noise, share * min(fall, abs(self._least_f)))
            patience, factor = _PATIENCE_IF_ROUGH, 0.0 if is_flawed and differences else 0.5
        elif height <= noise:
            patience = _PATIENCE_AT_LEAST
        elif self._has_line_search or self.point.largest < 1e-10 * self.first_gradient:
            patience = _PATIENCE_ASTRAY
        else:
            return False  # with no line search, f may stay high by design for any length of time
        since = int(done - patience) // 2
        if differences:  # an iteration may take many gradients, so the work is what counts
            share = (1 - patience / gradients) / 2
            since = bisect(self.evaluations, share * self.evaluations[-1], hi=done - 1)
        return since > 0 and not self.has_gained(since, negligible, factor)

    def has_gained(self, since: int, negligible: float, factor: float = 1.0) -> bool:
        """Tell whether f fell after this iterate, or the least gradient did by this factor."""
        if min(self.values[: since + 1]) - self._least_f > negligible:
            return True
        before = min(self.norms[self._corrected_at : since + 1], default=math.inf)
        return min(self.norms[since + 1 :], default=math.inf) < factor * before

    def _hit_what_it_aimed_at(self) -> bool:
        """Tell whether the step to a zero of the gradient was neither a guess nor stopped there."""
        point = self.point
        return len(self.stepsizes) > 1 and not self.tester.box.held(point.x, point.g).any()

    def _doubt_gradient(self) -> None:
        if not self.stopping.has_tolerance:  # under a budget, a noisy gradient is no fault
            return
        self._doubts += 1
        if self._doubts == self._alarm:
            self._doubts, self._alarm = 0, 2 * self._alarm  # so that false alarms cost ever less
            self._examine(self.point, self.last.x - self.point.x, 100 * self.stopping.atol)

    def examine_downhill(self, point: Point) -> None:
        """See whether the gradient is to blame where no step was found."""
        g = self.tester.projected_gradient(point.x, point.g)
        self._examine(point, -g, 0.0)
        counts = np.abs(g) > 1e-3 * point.largest
        if self._is_steep() and counts.sum() > 1 and not (self.flaw or self.tester.differences):
            # Along −g a large entry hides a wrong small one. Here each adds the same to the slope.
            self._examine(point, np.divide(-point.largest, g, np.zeros(len(g)), where=counts), 0.0)

    def _examine(self, point: Point, direction: Vector, harmless: float) -> None:
        """End the run if the gradient errs by more than is harmless, or else learn f's noise."""
        if not direction.any():
            return
        slopes, noise, flaw = diagnosis.examine(self.tester, point, direction, self._f_size)
        if flaw and not self.flaw:
            self._review_at, self._test_at = min(self._review_at, _PATIENCE_IF_ROUGH), 0
        self.flaw = flaw or self.flaw
        own, differences = self.objective.differences, self.tester.differences
        if flaw and own and differences and noise > 10 * differences.jump:
            for each in (own, differences):
                each.allow_for(noise / 4, point.f)
            self._differentiate_again()
        if slopes is None:
            self._measured_noise = noise
        elif abs(slopes[0] - slopes[1]) > harmless and not differences:
            raise diagnosis.bad_gradient(*slopes)

    def sharpen_differences(self) -> bool:
        """Go over to extrapolated differences, and tell whether that was still to do."""
        own, differences = self.objective.differences, self.tester.differences
        if not (own and differences) or own.accuracy is not None:
            return False
        own.accuracy = differences.accuracy = self.target / 10
        self._differentiate_again()
        return True

    def _differentiate_again(self) -> None:
        tester, point = self.tester, self.point
        assert tester.differences
        g = tester.differences.gradient(point.x, point.f, tester.epsilon)
        tester.njev += 1
        if np.isfinite(g).all():
            self.corrections += bool(np.abs(g - point.g).max() > point.largest / 10)
            tester.set_gradient(point, point, g)
            self.norms[-1], self._remaining = self._gradient_norm(point), self.remaining(point)
            self._corrected_at = len(self.stepsizes)

    def _flaw_seen(self) -> str:
        return diagnosis.flaw_of(self.tester, self.point.f, self._measured_noise, self.flaw)

    def term_flaw(self, point: Point, tolerance: float = 0.0) -> str:
        """Say what is wrong with the term at a point that has met this tolerance, or none."""
        checks = self._term_checks
        return checks.flaw_near(point.x, point.g, tolerance) if checks else ""

    def no_progress(self, what: str = "No more progress.") -> RunEnded:
        """Return the ending where no step helps, with its likely cause."""
        if self.stopping.has_tolerance or self.best is not self.point:
            self.examine_downhill(self.best)  # a wrong gradient may have led far astray
        if self.non_finite == -math.inf:
            return diagnosis.unbounded(self.best)
        is_walled = self.non_finite is not None
        flaws = self._flaw_seen(), self.term_flaw(self.point)
        cause = diagnosis.cause_of_stall(
            self.tester, self.point, is_walled, *flaws, self._is_steep()
        )
        return RunEnded(Status.STAGNATED, what, cause, is_spent=not is_walled)

    def release(self) -> None:
        """Free the vectors of a run that has ended, which a cycle of references may hold."""
        del self.point, self.trial, self._spare, self.last
