"""Runs a `Method` as it is written: takes its iterates to the monitor, and words its failures."""

import inspect
import math
import traceback
from typing import NoReturn

import numpy as np

from qterm.errors import InputError
from qterm.method import Method
from qterm.method.point import Secant
from qterm.method.stepper import Interventions
from qterm.result import Status
from qterm.smooth import diagnosis
from qterm.smooth.monitor import Monitor
from qterm.smooth.oracle import CountingOracle
from qterm.smooth.passes import passes
from qterm.smooth.stopping import RunEnded
from qterm.support.arrays import Vector

_DIVERGENCE = 1e60  # the gradient's growth, as in `solve`
_BOUNDS_ROUNDING = 1e-14  # relative to x. An iterate that is so little outside is on its bound


class MethodRun:
    """One run of a method, from the monitor's start."""

    def __init__(self, monitor: Monitor, method: Method, oracle: CountingOracle) -> None:
        self._monitor, self._method, self._oracle = monitor, method, oracle
        self._take = passes().take
        self._raised: BaseException | None = None  # by `report`
        self._note = ""

    def run(self) -> NoReturn:
        """Run until `RunEnded` is raised, or whatever the user's function or callback raises."""
        monitor = self._monitor
        monitor.start()
        while True:
            corrections, said = monitor.corrections, self._call_method()
            monitor.test_standstill()
            monitor.examine_downhill(monitor.point)
            if monitor.tester.differences:
                monitor.sharpen_differences()
                monitor.test()
            if monitor.corrections == corrections:
                raise self._early_return(said)
            # It gave up on a gradient that was mostly the error of the differences.
            self._note = f"{self._method.name} was started again with better differences."
            self._oracle.forget_gradients()

    def interventions(self) -> Interventions:
        return Interventions(self._note)

    def _call_method(self) -> object:
        """Run the method, and return what it returns if it gives up."""
        if ledger := self._monitor.ledger:
            ledger.resume()
        said = None
        try:
            said = self._method.run(self._oracle, self._monitor.point.x.copy(), self.report)
        except InputError:
            raise
        except Exception as error:
            # A generator turns StopIteration into a RuntimeError, and a solver may wrap any error.
            for ours in (self._raised, self._oracle.raised):
                if ours is not None and ours in (error, error.__cause__):
                    raise ours from ours.__cause__
            if self._raised is None:
                raise self._failure(error) from None
        if self._raised or isinstance(self._oracle.raised, RunEnded):  # which the method caught
            raise self._raised or self._oracle.raised  # type: ignore[misc]
        if ledger:
            ledger.pause()
        return said

    def report(self, x: Vector, stepsize: float = math.nan) -> None:
        """Test an iterate, and raise if it is the last."""
        if self._raised:
            raise self._raised
        if ledger := self._monitor.ledger:
            ledger.pause()
        try:
            self._monitor.accept(self._fill_trial(x, stepsize), stepsize)
        except BaseException as error:
            self._raised = error
            raise
        if ledger:
            ledger.resume()

    def _fill_trial(self, given: Vector, stepsize: float) -> Secant:
        """Copy an iterate to the monitor's trial, with the method's own f and g if it had them."""
        monitor = self._monitor
        tester, trial, box = monitor.tester, monitor.trial, monitor.tester.box
        try:
            x = np.ascontiguousarray(given, np.float64)
            math.isnan(stepsize)
        except (TypeError, ValueError):
            x_type, step_type = type(given).__name__, type(stepsize).__name__
            raise self._ended(
                Status.FAILED,
                f"gave the types {x_type} as x and {step_type} as the stepsize",
                "They must be a vector and a number. For a solver whose callback gets more than "
                "x, write `lambda x, *_: report(x)`.",
            ) from None
        if x.shape != trial.x.shape:
            what = "gave None" if given is None else f"gave the shape {np.shape(given)}"
            raise self._ended(Status.FAILED, what, f"An iterate has x0's shape, {trial.x.shape}.")
        trial.key, outside = self._take(x, box.lower, box.upper, trial.x)
        if not outside < math.inf:
            raise self._diverged("x is not finite")
        if outside and outside > _BOUNDS_ROUNDING * trial.scale():
            raise self._ended(
                Status.FAILED, f"left the bounds by {outside:.3g}", "Apply oracle.prox to each."
            )

        f = monitor.objective.values.get(trial.key)
        # The errors of differences are known only for the tester's last gradient.
        is_apart = tester.differences and tester is not monitor.objective
        g = None if is_apart else self._oracle.known_gradient(trial.key)
        trial.f = tester.value(trial.x.copy(), trial.key) if f is None else f
        if not math.isfinite(trial.f):
            is_low = trial.f < 0
            raise diagnosis.unbounded(monitor.best) if is_low else self._diverged(f"f is {trial.f}")
        if g is None:
            secant = tester.differentiate(trial, monitor.point)
        else:
            secant = tester.set_gradient(trial, monitor.point, g)
        if secant is None:
            raise self._diverged("the gradient is not finite")
        if trial.largest > _DIVERGENCE * monitor.first_gradient and trial.f > monitor.point.f:
            raise self._diverged(f"the gradient has grown to {trial.largest:.3g}")
        if trial.h == math.inf:
            advice = "Apply oracle.prox to each, or make term.prox more accurate."
            raise self._ended(Status.FAILED, "left the term's set", advice)
        return secant

    def _ended(self, reason: Status, what: str, advice: str) -> RunEnded:
        iteration = len(self._monitor.stepsizes) + 1
        # Once the iterates stand still at rounding level, a formula may well come to 0/0.
        is_spent = reason is Status.NON_FINITE and self._monitor.is_nearly_stationary()
        what = f"At iterate {iteration}, {self._method.name} {what}."
        return RunEnded(reason, what, advice, is_spent=is_spent)

    def _diverged(self, how: str) -> RunEnded:
        return self._ended(Status.NON_FINITE, f"diverged: {how}", "Try shorter steps.")

    def _failure(self, error: Exception) -> RunEnded:
        """Return the ending for an exception, with the innermost line of the method's file."""
        frames = traceback.extract_tb(error.__traceback__)[1:]
        frames = [f for f in frames if f.filename != inspect.getfile(Method)] or frames
        frame = [f for f in frames if f.filename == frames[0].filename][-1]
        return self._ended(
            Status.NON_FINITE if isinstance(error, ArithmeticError) else Status.FAILED,
            f"raised {type(error).__name__}: {str(error).rstrip('.')}",
            f"See {frame.filename}, line {frame.lineno}{f': {frame.line}' if frame.line else ''}.",
        )

    def _early_return(self, said: object) -> RunEnded:
        """Return the ending of a method that gave up, as at rounding level or a domain's edge."""
        monitor, tester, values = self._monitor, self._monitor.tester, self._monitor.values
        what = f"{self._method.name} returned after {len(values) - 1} iterations."
        what += f" {said}" if isinstance(said, str) else ""
        is_flat = len(values) > 1 and abs(values[-1] - values[-2]) <= monitor.noise(values[-1])
        is_small = monitor.is_nearly_stationary()
        is_hindered = monitor.flaw or monitor.non_finite is not None or tester.differences
        if is_flat or is_small or is_hindered or (said and tester.term):
            end = monitor.no_progress(what)
            end.is_spent = is_small or (is_flat and end.is_spent)
            return end
        advice = "A method must give every iterate until qterm ends the run."
        return RunEnded(Status.STAGNATED, what, "" if isinstance(said, str) else advice)
