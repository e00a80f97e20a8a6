"""What qterm's line search asks of a rule, or of a method such as SPG."""

import math
from typing import ClassVar, NamedTuple

from qterm.method.base import Method
from qterm.method.point import Point, Secant


class Interventions(NamedTuple):
    """What qterm did to the steps of one run."""

    text: str = ""  # in sentences
    fallbacks: int = 0
    restarts: int | None = None  # None for a method that takes its steps itself
    dominate: bool = False  # they were so many that a higher limit is no advice
    masked_steps: int = 0


class Stepper:
    """Chooses the stepsizes of one run.

    Attributes:
        rule: The user's object whose state may be recorded, if there is one.
        ceiling: A value that f must beat, whatever the line search allows.
        fallbacks: Steps at which a formula broke down and a safe step stood in.
        unusable: Those at which the rule did not see to that itself.
        restarts: How often it forgot its past, where f did not curve upwards or no step was found.
        backtracks: Steps that the line search shortened.
        masked_steps: Steps whose y it saw with 0 for the variables that were held.
        reads_y: Whether it reads more of y than s·y, which no mask changes.
    """

    rule: object = None
    ceiling = math.inf
    fallbacks = unusable = restarts = backtracks = masked_steps = 0
    reads_y = True

    def begin(self, point: Point, first_step: float | None = None) -> None:
        """Start, or start again, with no knowledge of the curvature."""
        # A step of length 1, unless x is so large that it would be lost in rounding.
        self.restart(first_step or min(max(1.0, 1e-8 * point.scale()) / point.largest, 1e300))

    def restart(self, guess: float) -> None:
        """Forget the past, and take about this stepsize next."""
        raise NotImplementedError

    def stepsize(self, point: Point) -> float:
        raise NotImplementedError

    def record(self, alpha: float, t: float, secant: Secant) -> None:
        """Learn from the step that was taken: the fraction t of the stepsize α."""
        raise NotImplementedError

    def backtrack(self, t: float, interpolated: float) -> float:
        """Return the next t, given the least of the parabola through the trial, or NaN."""
        return min(max(interpolated, t / 10), t / 2) if interpolated >= 0 else t / 4

    def restart_after(self, stepsize: float, secant: Secant) -> None:
        """Go on with a longer step from one along which f did not curve upwards."""
        secant_step = math.sqrt(secant.ss / secant.yy) if secant.yy > 0 else math.inf
        longer = max(secant_step, 2 * stepsize) if secant_step < math.inf else 10 * stepsize
        self.restarts += 1
        self.restart(min(longer, 1e300))

    def interventions(self, steps: int) -> Interventions:
        """Return what qterm did to the stepsizes of a run of so many steps."""
        dominate = 4 * (self.restarts + self.unusable) > steps > 20
        sentences = {
            f"The line search shortened {self.backtracks} of the steps.": self.backtracks,
            f"qterm made {self.restarts} restarts from k = 0, where f did not curve upwards or no "
            "step was found.": self.restarts,
            f"At {self.unusable} iterations the rule gave no positive step.": self.unusable,
            "So it hardly ran as it is written. As a qterm.Method it would.": dominate,
        }
        text = " ".join(sentence for sentence, applies in sentences.items() if applies)
        return Interventions(text, self.fallbacks, self.restarts, dominate, self.masked_steps)


class LineSearchMethod(Method):
    """A method that only chooses stepsizes, and leaves the steps to qterm's line search."""

    takes_bounds = True
    default_memory: ClassVar[int]  # of GLL
    default_maxiter: ClassVar[int]  # in `minimize`

    def stepper(self) -> Stepper:
        raise NotImplementedError
