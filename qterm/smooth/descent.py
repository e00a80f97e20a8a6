"""The steps of a rule or of SPG: trials along d = P(x − αg) − x, until one is accepted.

With a term the trials are prox(x − tαg, tα), as a straight line would leave a nonconvex set.
"""

import math
from typing import NoReturn

import numpy as np

from qterm.errors import InputError
from qterm.method.point import Point, Secant
from qterm.method.stepper import Interventions, Stepper
from qterm.rule.requests import requests_of
from qterm.smooth.ledger import GRADIENT, VALUE
from qterm.smooth.line_search import LineSearch, NoSearch, TrialPoint
from qterm.smooth.monitor import Monitor
from qterm.smooth.passes import passes
from qterm.support.arrays import Vector
from qterm.terms import CheckedTerm

_LEAST_FRACTION = 1e-60  # SPG's longest step, 1e30, must be able to shrink to its shortest
_MOST_FAILURES = 3  # of searches, with no progress in between


class Descent:
    """A stepper with its line search, and what they need near rounding level and non-finite f.

    A ledger is charged as a `Method` with the same steps would be: for the values that the line
    search reads and does not remember, and for an iterate's gradient once a step leaves it.
    """

    def __init__(
        self, monitor: Monitor, stepper: Stepper, line_search: LineSearch, first_step: float | None
    ) -> None:
        self._monitor, self._stepper, self._line_search = monitor, stepper, line_search
        self._first_step, self._move = first_step, passes().move
        self._alpha = self._t = 1.0  # the stepsize of the last trial, and the fraction tried
        self._failed_searches = self._failed_at = 0
        self._reads_f = not isinstance(line_search, NoSearch)

    def run(self) -> NoReturn:
        """Take steps until the monitor ends the run."""
        monitor, stepper, ledger = self._monitor, self._stepper, self._monitor.ledger
        if ledger and self._reads_f:
            ledger.ask(monitor.point.key, VALUE)
        if ledger:
            ledger.resume()
        monitor.start()
        self._resume()
        stepper.begin(monitor.point, self._first_step)
        reference, objective = self._reference(), monitor.objective
        may_mask = stepper.reads_y and (objective.term or len(objective.box.lower))
        while True:
            if secant := self._search(stepper.stepsize(monitor.point), reference):
                seen = secant
                if may_mask:
                    seen, is_masked = objective.secant_for_rule(
                        secant, monitor.point, monitor.trial
                    )
                    stepper.masked_steps += is_masked
                stepper.record(self._alpha, self._t, seen)
                stepper.backtracks += self._t < 1
                if ledger:
                    self._record_state(ledger.recording)
                monitor.accept(secant, self._t * self._alpha)
                self._resume()
                reference = self._reference()
            else:
                self._recover()

    def interventions(self) -> Interventions:
        return self._stepper.interventions(len(self._monitor.stepsizes))

    def _resume(self) -> None:
        if ledger := self._monitor.ledger:
            ledger.resume()
            ledger.ask(self._monitor.point.key, GRADIENT)

    def _record_state(self, recording: dict[str, float]) -> None:
        for owner in filter(None, (self._stepper.rule, self._line_search)):
            for name in requests_of(type(owner)).recorded:
                recording[name] = float(getattr(owner, name))

    def _reference(self) -> float:
        reference = self._line_search.reference(self._monitor.values)
        if reference is None or math.isnan(reference):
            name = type(self._line_search).__name__
            raise InputError(f"{name}.reference must return a number, not {reference}.")
        return float(reference)

    def _search(self, alpha: float, reference: float) -> Secant | None:
        """Fill the monitor's trial with the next iterate, and return the step to it, if any."""
        monitor, objective = self._monitor, self._monitor.objective
        box, ledger, point, trial = objective.box, monitor.ledger, monitor.point, monitor.trial
        term, total = objective.term, point.f + point.h
        reference = max(min(reference, self._stepper.ceiling), total)
        decrease, noise = self._line_search.decrease, monitor.noise(abs(point.f) + abs(point.h))
        t, h, monitor.non_finite = 1.0, 0.0, None
        if ledger and not term:
            ledger.prox_calls += len(box.lower) > 0
        while t > _LEAST_FRACTION:
            self._alpha, self._t = alpha, t
            if term:
                if t * alpha < 1e-200:
                    break
                last_key, x = trial.key, objective.move(point, t * alpha, trial)
                if t < 1 and trial.key == last_key:  # the prox cuts off so long a step, as at 0
                    alpha = min(alpha / 2, np.abs(x - point.x).max() / (t * point.largest))
                    continue
                h, slope = _term_and_slope(term, point, x, alpha, t)
            else:
                x = np.empty(len(point.x))
                slope, trial.key = self._move(
                    point.x, point.g, box.lower, box.upper, alpha, t, trial.x, x
                )
            if slope == -math.inf:
                alpha /= 1e10
                continue
            if trial.key == point.key:
                break
            if ledger and (self._reads_f or t < 1) and trial.key not in objective.values:
                ledger.ask(trial.key, VALUE)
            f = trial.f = objective.value(x, trial.key)
            del x
            rise, excess = f + h - total, f + h - (reference + decrease * t * slope)
            if not math.isfinite(f):
                monitor.non_finite, rise = f, math.inf if f > 0 else math.nan
            elif excess <= noise or rise == 0:
                if not objective.can_differentiate(trial.key):
                    t *= 0.9  # a point met before, so take a new one close by
                    continue
                if ledger and excess > 0:  # the slopes must decide
                    ledger.ask(trial.key, GRADIENT)
                secant = objective.differentiate(trial, point)
                if secant is None:
                    monitor.non_finite = rise = math.nan
                else:
                    gs = -secant.ss / (t * alpha) if term else secant.gs  # with h's slope
                    if t < 1 and -t * slope <= noise and abs(secant.sy) < -0.01 * gs:
                        break  # so short that neither f nor its slope changed: it means nothing
                    # Where rounding hides the change in f, the two slopes still show it.
                    rise = gs + secant.sy / 2
                    if excess <= 0 or rise <= decrease * gs:
                        return secant
            t = self._shorten(t, rise, slope)
        return None

    def _shorten(self, t: float, rise: float, slope: float) -> float:
        bend = rise - t * slope
        least = -t * t * slope / (2 * bend) if 0 < bend < math.inf else math.nan
        trial = TrialPoint(t=t, rise=rise, slope=slope, suggested=self._stepper.backtrack(t, least))
        shorter = self._line_search.shorten(trial)
        if shorter is None or not 0 < shorter < t:
            name = type(self._line_search).__name__
            raise InputError(f"{name}.shorten must return between 0 and t = {t:g}, not {shorter}.")
        return float(shorter)

    def _recover(self) -> None:
        """Find out why no step was acceptable, and start afresh if there is hope."""
        monitor = self._monitor
        if monitor.ledger:
            monitor.ledger.pause()
        monitor.test_standstill()
        if monitor.has_gained(self._failed_at, monitor.noise(monitor.point.f)):
            self._failed_searches = 0
        self._failed_searches += 1
        self._failed_at, is_last = len(monitor.stepsizes), self._failed_searches == _MOST_FAILURES
        may_examine = is_last or monitor.stopping.has_tolerance
        if self._t < 1 and not monitor.sharpen_differences() and may_examine:
            monitor.examine_downhill(monitor.point)
        if is_last:
            raise monitor.no_progress()
        monitor.test()
        self._resume()
        self._stepper.restarts += 1
        self._stepper.begin(monitor.point)


def _term_and_slope(
    term: CheckedTerm, point: Point, x: Vector, alpha: float, t: float
) -> tuple[float, float]:
    """Return h at a trial, and what stands for g·d. That is −∞ if the trial is not finite.

    An exact prox makes g·s + Δh at most −s·s/(2tα). h is held to that, so that an error in the
    prox or in h fails no step along which f itself curves little.
    """
    s = x - point.x
    gs, ss = float(np.vdot(point.g, s)), float(np.vdot(s, s))
    if not (ss < math.inf and (h := term(x)) < math.inf):
        return math.nan, -math.inf
    fall = min(gs + (h - point.h), -ss / (2 * t * alpha))
    return point.h + (fall - gs), fall / t
