"""What a solve returns."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from enum import StrEnum, auto
from typing import Any

from qterm.support.arrays import Vector


class Status(StrEnum):
    """Why a solve ended. Each member equals its name in lower case.

    Attributes:
        CONVERGED: x meets the tolerance, as judged from x itself.
        MAX_ITER, MAX_FEV, MAX_TIME: It reached the limit on iterations, evaluations or seconds.
        MAX_MEMORY: Its history reached the size limit, which QTERM_MAX_GB sets.
        BUDGET_USED: In the lab, it had no tolerance, and ran to its limit or to rounding level.
        STAGNATED: It could make no more progress, as when rounding hides the tolerance.
        NOT_POSITIVE_DEFINITE: A or M showed a direction without positive curvature.
        NON_FINITE: A value grew without bound or became NaN, or a rule gave no usable step.
        STOPPED: The callback asked for it.
        UNBOUNDED: f falls without bound.
        BAD_GRADIENT: The gradient does not belong to f.
        FAILED: A `Method` raised an exception, left the bounds or gave no vector.

    >>> status = qterm.solve([[4, 1], [1, 3]], [6, 7], maxiter=1).status
    >>> status is qterm.Status.MAX_ITER, status == "max_iter"
    (True, True)
    """

    CONVERGED = auto()
    MAX_ITER = auto()
    STAGNATED = auto()
    NOT_POSITIVE_DEFINITE = auto()
    NON_FINITE = auto()
    STOPPED = auto()
    MAX_FEV = auto()
    MAX_TIME = auto()
    UNBOUNDED = auto()
    BAD_GRADIENT = auto()
    FAILED = auto()
    MAX_MEMORY = auto()
    BUDGET_USED = auto()


@dataclass(frozen=True, kw_only=True, eq=False)
class Result:
    """The outcome and the history of one solve of Ax = b, in which g = Ax − b is the gradient.

    Attributes:
        x: The last iterate or, after a failure, about the best one, and no worse than the start.
        status: Why the solve ended.
        message: The same in words, with what to do next. Read it after convergence too.
        caveat: The part of `message` that warns that x may be wrong though it converged, if any.
        iterations: Steps taken.
        matvecs: Products with A, including those that checked the result.
        seconds: Wall time, without compilation.
        cpu_seconds: The processor's time, summed over the threads, without compilation.
        seconds_shared: Whether both times are this start's share of a solve in lockstep.
        residual: ‖Ax − b‖/‖g0‖, recomputed from x.
        fallbacks: Steps at which the rule's formula broke down and a safe step stood in.
        gradient_norms: ‖g_k‖ for k = 0 to `iterations`. The last one is recomputed from x.
        stepsizes: α_k for k = 0 to `iterations` − 1.
        f: f(x_k) − f*, for the same k as `gradient_norms`, if `curves` names it.
        error: ‖x_k − x*‖, likewise.
        components: A row for each k, with g_k along each of the eigenvectors that were chosen.
        measures: Each state that the rule records, by name: NaN, then its value after each step.

    >>> result = qterm.solve([[4, 1], [1, 3]], [6, 7])
    >>> result.converged, len(result.gradient_norms) == result.iterations + 1
    (True, True)
    >>> x, info = result  # as with SciPy's solvers
    """

    x: Vector = field(repr=False)
    status: Status
    message: str
    caveat: str = field(default="", repr=False)
    iterations: int
    matvecs: int
    seconds: float
    cpu_seconds: float = field(default=0.0, repr=False)
    seconds_shared: bool
    residual: float
    fallbacks: int
    gradient_norms: Vector = field(repr=False)
    stepsizes: Vector = field(repr=False)
    f: Vector | None = field(default=None, repr=False)
    error: Vector | None = field(default=None, repr=False)
    components: Vector | None = field(default=None, repr=False)
    measures: dict[str, Vector] = field(default_factory=dict, repr=False)

    @property
    def converged(self) -> bool:
        """Tell whether x meets the tolerance, as judged from x itself."""
        return self.status is Status.CONVERGED

    def __iter__(self) -> Iterator[Any]:
        """Unpack as `x, info`, as with SciPy's solvers. Only convergence gives info = 0."""
        if self.status in (Status.NOT_POSITIVE_DEFINITE, Status.NON_FINITE):
            return iter((self.x, -1))
        return iter((self.x, 0 if self.converged else max(self.iterations, 1)))
