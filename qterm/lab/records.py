"""What the store holds, as plain data. Jobs produce these records and reports read them."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray


@dataclass(frozen=True)
class Start:
    """The outcome of one solve."""

    status: str
    iterations: int
    matvecs: int
    seconds: float
    residual: float
    error: float  # ‖x − x*‖/‖x0 − x*‖, or NaN where x* is unknown or not unique
    fallbacks: int
    message: str = ""  # the solver's advice, where it did not converge

    @property
    def converged(self) -> bool:
        return self.status == "converged"


@dataclass(frozen=True)
class Curve:
    """The whole history of one solve."""

    gradient_norms: NDArray[np.float64]
    stepsizes: NDArray[np.float64]


@dataclass(frozen=True)
class Run:
    """One job: a method on a problem, from several starts."""

    id: str
    config: dict[str, Any]  # only what decides the results: method, problem, precond, tol, ...
    starts: list[Start]  # empty if the job failed
    seconds_shared: bool = False  # the starts ran in lockstep and split the time among them
    failure: str | None = None  # the traceback
    method_label: str = ""  # "Algorithm 1"; a user's rule may not be importable by a reader
    in_worker: bool = False  # so other jobs may have slowed it


@dataclass(frozen=True)
class Sweep:
    """The jobs of one command, reused ones included, in the command's order."""

    id: str
    command: str
    runs: list[Run]
    experiment: str | None = None  # the experiment file's name, such as "table2"
    missing: dict[str, str] = field(default_factory=dict)  # matrix name → why it could not be had
    unfinished: int = 0  # jobs with no run, because the command was stopped or is still going


def last_line(failure: str) -> str:
    """Of a traceback, which is the exception and its message."""
    return failure.strip().splitlines()[-1]
