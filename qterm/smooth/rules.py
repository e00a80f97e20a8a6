"""Runs a stepsize rule, as it is written, on a function that need not be quadratic."""

import copy
import math
import traceback
from typing import cast

import numpy as np
from numba.core.errors import TypingError

from qterm.errors import InputError
from qterm.method import Unsuited
from qterm.method.point import Point, Secant
from qterm.method.stepper import Interventions, Stepper
from qterm.result import Status
from qterm.rule import History, Rule, Step
from qterm.rule.requests import gradient_count, requests_of
from qterm.smooth.monitor import Monitor
from qterm.smooth.records import NAN, LazyHistory, LazyStep
from qterm.smooth.stopping import RunEnded
from qterm.support.arrays import scale_for

MOMENTUM = (
    "it steps with momentum, and on a function a rule steps along the gradient alone. Write it as "
    "a qterm.Method, as scipy_cg is"
)
_DOMAIN_ERRORS = ("math domain error", "expected ")  # the words of `math`, before 3.14 and since


class _NoCurvature(BaseException):
    """The rule asked for an exact step where f does not curve upwards, so there is none."""


def _is_numerical(error: Exception) -> bool:
    """Tell whether an error is arithmetic, or a domain error that the rule did not raise itself."""
    if type(error) is not ValueError:
        return isinstance(error, ArithmeticError)
    *_, (frame, _) = traceback.walk_tb(error.__traceback__)
    return str(error).startswith(_DOMAIN_ERRORS) and "ValueError" not in frame.f_code.co_names


class RuleStepper(Stepper):
    """Keeps a rule's records. The rule starts afresh, from k = 0, wherever curvature is lost.

    At k = 0, `sd` and `mg` are a guess, unless `hessp` makes the true ones cheap. State
    that is recorded outlasts a fresh start, so that a counter counts the whole run.
    """

    rule: Rule

    def __init__(self, rule: Rule, monitor: Monitor) -> None:
        self.rule, self._fresh_rule, self._monitor = rule, rule, monitor
        self._requests = requests_of(type(rule))
        self._gradient_count = gradient_count(rule, self._requests)
        self._users_errstate = np.geterr()
        self._measure = self._exact_steps  # one bound method for all records
        self._in_users_function = False

    def begin(self, point: Point, first_step: float | None = None) -> None:
        super().begin(point, first_step)
        self._may_measure &= not first_step

    def restart(self, guess: float) -> None:
        kept = {name: getattr(self.rule, name) for name in self._requests.recorded}
        self.rule = copy.deepcopy(self._fresh_rule)
        vars(self.rule).update(kept)
        self._steps: list[LazyStep] = []
        self._past = LazyHistory(self._steps)
        self._typical = guess
        self._may_measure = self._monitor.objective.has_hessp

    def stepsize(self, point: Point) -> float:
        steps = self._steps
        if not steps:  # as in `solve`, an extreme f is rescaled so that its moments stay in range
            self._unit = np.float64(scale_for(point.largest))
        if self._gradient_count:
            self._show_gradient(point)
        try:
            alpha = self._ask(point)
        except _NoCurvature:
            self.restarts += bool(steps)
            self.restart(2 * self._typical if steps else self._typical)
            self._may_measure = False
            return self.stepsize(point)
        if self._now.momentum != 0 and steps:
            raise Unsuited(f"{self.rule.name} cannot minimise a smooth function: {MOMENTUM}.")
        if 0 < alpha < math.inf:
            if self._now.fell_back:
                self.fallbacks += 1
            return alpha
        if not steps:
            raise RunEnded(
                Status.NON_FINITE,
                f"The rule {self.rule.name} gave alpha = {alpha:g} at k = 0, and a stepsize must "
                "be positive and finite. There, past is empty and bb1, bb2 and rho are NaN.",
            )
        # Moments need not fit together as a quadratic's do, so a sound formula can fail here.
        self.fallbacks += 1
        self.unusable += 1
        self.restart(float(self._now.bb2 * self._unit))
        return self.stepsize(point)

    def _show_gradient(self, point: Point) -> None:
        """Add the gradient to those that the rule reads, with 0 for each variable on hold."""
        g, held = self._monitor.objective.gradient_for_rule(point)
        g, name = np.where(held, 0.0, g * self._unit), self._requests.gradients
        recent = np.array([*getattr(self.rule, name), g][-self._gradient_count :])
        recent.flags.writeable = False
        setattr(self.rule, name, recent)

    @np.errstate(all="ignore")
    def _ask(self, point: Point) -> float:
        steps, unit = self._steps, self._unit
        now = self._now = LazyStep(len(steps), point.free_squared * unit * unit, self._measure)
        if steps:
            last = steps[-1]
            last.following, now.bb1, now.bb2 = now, last.sd, last.mg
        try:
            alpha = self._choose(now)
        except (ArithmeticError, ValueError) as error:
            # Where compiled code gives NaN or infinity, as for math.sqrt(-1), Python raises.
            if self._in_users_function or not steps or not _is_numerical(error):
                raise
            return math.nan
        except AttributeError as error:
            if self._in_users_function or not isinstance(error.obj, LazyStep | LazyHistory):
                raise
            raise InputError(
                f"{self.rule.name} reads {error.name}, which a rule's records do not have. To "
                "read f, x or the gradient, write a qterm.Method."
            ) from error
        except TypingError as error:
            if self._in_users_function:
                raise
            raise Unsuited(
                f"{self.rule.name} cannot minimise a smooth function: it calls a helper that "
                "Numba compiles, and these records are Python objects. Pass the helper numbers, "
                "or remove its decorator: solve compiles a rule's helpers by itself."
            ) from error
        if alpha is not None and not isinstance(alpha, float) and np.size(alpha) != 1:
            raise InputError(
                f"{self.rule.name} returned a vector, and a rule's stepsize is one number. For a "
                "step of your own in each variable, write a qterm.Method."
            )
        return math.nan if alpha is None else float(alpha * unit)

    def _choose(self, now: LazyStep) -> float | None:
        return self.rule.stepsize(cast(Step, now), cast(History, self._past))

    def _exact_steps(self) -> tuple[float, float]:
        if not (self._steps or self._may_measure):
            return self._typical / self._unit, self._typical / self._unit
        self._in_users_function = True
        with np.errstate(**self._users_errstate):
            secant = self._monitor.curvature(self._typical)
        self._in_users_function = False
        if not (secant and secant.shows_curvature()):
            raise _NoCurvature
        return secant.ss / secant.sy / self._unit, secant.sy / secant.yy / self._unit

    def record(self, alpha: float, t: float, secant: Secant) -> None:
        taken = self._typical = t * alpha
        if t < 1:
            self.rule.on_backtrack()
        if not secant.shows_curvature():
            self.restart_after(taken, secant)
            return
        now, unit = self._now, float(self._unit)
        ss, sy, yy, _ = secant
        now.alpha, now.momentum = np.float64(taken / unit), 0.0
        now.c0 = np.float64(ss / taken * unit / taken * unit)
        now.exact_steps = np.float64(ss / sy / unit), np.float64(sy / yy / unit)
        self._steps.append(now)


class DelayedStepper(RuleStepper):
    """A `delayed` rule, such as Algorithm 1, at one gradient an iteration. This form is qterm's.

    Its short step reads c3 and c4 of the last gradient, which take the present product. It is
    shown the moments of the gradient before it instead, and that step is capped by BB2.

    c3 and c4 divide by powers of the stepsize, so a Hessian that changes looks like an eigenvalue
    of 2/α, and each short step would halve the last without end. Once f has shown that it is not
    quadratic, BB2 therefore stands in for a step below half of each of the last three BB2.
    """

    def restart(self, guess: float) -> None:
        super().restart(guess)
        self._past = LazyHistory([])

    def _choose(self, now: LazyStep) -> float | None:
        if now.k:
            self._past.steps.append(cast(LazyStep, _DelayedStep(self._steps, self)))
        self.moments_were_read = False
        alpha = super()._choose(now)
        if alpha is None or not self.moments_were_read:
            return alpha
        if not self._monitor.seems_quadratic and alpha < min(s.mg for s in self._steps[-3:]) / 2:
            now.fell_back = True
            return now.bb2
        return min(alpha, now.bb2)

    def interventions(self, steps: int) -> Interventions:
        found = super().interventions(steps)
        text = f"{self.rule.name} ran in its delayed form. {found.text}"
        return found._replace(text=text.rstrip())


class _DelayedStep:
    """The last of these records, with the moments of the one before."""

    def __init__(self, steps: list[LazyStep], stepper: DelayedStepper) -> None:
        self._step, self._before = steps[-1], steps[-2] if len(steps) > 1 else None
        self._stepper = stepper

    def __getattr__(self, field: str) -> object:
        if field == "psi":
            return self
        if field not in ("c0", "c1", "c2", "c3", "c4"):
            return self._step[field]
        self._stepper.moments_were_read = True
        return self._before[field] if self._before else NAN

    __getitem__ = __getattr__
