"""When a minimisation ends: the test for success, and the limits."""

import math
from collections.abc import Callable
from typing import NamedTuple

from qterm.method.point import Point
from qterm.result import Status
from qterm.support.limits import DEFAULT_MAXITER

QUANTITIES = {
    "gradient": "the projected gradient's norm",
    "gradient_max": "the projected gradient's largest entry",
    "f": "f − f*",
    "error": "‖x − x*‖",
}


class RunEnded(BaseException):
    """This ends a run from any depth, even through a method's `except Exception`.

    Attributes:
        what, advice: The message: what happened, and what to do next.
        is_spent: Whether a limit or rounding left nothing to do, which is all that a budget asks.
    """

    def __init__(
        self, reason: Status, what: str, advice: str = "", *, is_spent: bool = False
    ) -> None:
        self.reason, self.what, self.advice, self.is_spent = reason, what, advice, is_spent


class Stopping(NamedTuple):
    """Success is that the quantity named by `stop` is at most max(tol × its first value, atol).

    Attributes:
        stop: A key of `QUANTITIES`, or the name of a problem's own measure.
        measure: What reads that quantity at a point, unless it is a norm of the gradient.
        maxfev: The most evaluations. It is never exceeded.
        seconds: The most wall time that a run with a `Ledger` may be charged.
        has_tolerance: False for a budget, whose aim is a limit and whose result is the last x.
        runs: How many runs keep their histories, and so share the size limit.
    """

    stop: str = "gradient_max"
    tol: float = 0.0
    atol: float = 1e-6
    measure: Callable[[Point], float] | None = None
    maxiter: float = DEFAULT_MAXITER
    maxfev: float = math.inf
    seconds: float = math.inf
    has_tolerance: bool = True
    runs: int = 1


def out_of_evaluations(count: int, has_differences: bool = False) -> RunEnded:
    """Return the ending of a run that may evaluate no more."""
    cost = " Finite differences take 2n for a gradient: pass jac." if has_differences else ""
    what = f"Reached the limit of {count} evaluations."
    return RunEnded(Status.MAX_FEV, what, f"Raise maxfev, or go on from x.{cost}", is_spent=True)
