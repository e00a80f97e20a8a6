"""When a solve stops and what it records, with the checks of those arguments."""

import numbers
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Literal, get_args

from qterm.errors import InputError
from qterm.support.checks import ENDLESS, count_limit, time_limit, tolerance
from qterm.support.limits import DEFAULT_MAXITER, limit_bytes

Stop = Literal["gradient", "gradient_max", "f", "error"]
STOPS = get_args(Stop)
CURVES = ("f", "error")
NONE_ASKED = ()  # the default of curves and components, which needs no check


@dataclass
class Stopping:
    """The arguments of `solve` that have these names, checked, and what the lab adds to them.

    Attributes:
        max_products: The most products that a start's `Ledger` may be charged.
        runs_to_limit: Whether to reach a limit is the aim. A solve then ends as `BUDGET_USED`: at
            its last iterate, or earlier if rounding errors leave nothing to gain.
        measures: The problem's own measures that are read at each step. `stop` may name one.
        free_bytes: What is left of the size limit for the histories of all the solves that share
            this object. Each takes its own from it.
    """

    stop: str
    rtol: float
    atol: float
    relative_to: str
    maxiter: int | None
    max_seconds: float | None
    curves: Iterable[str]
    components: Iterable[int]
    max_products: int | None = None
    runs_to_limit: bool = False
    measures: tuple[str, ...] = ()
    free_bytes: float = field(default_factory=limit_bytes)

    def __post_init__(self) -> None:
        if not (isinstance(self.stop, str) and self.stop in (*STOPS, *self.measures)):
            raise InputError(f"stop must be gradient, gradient_max, f or error, not {self.stop!r}.")
        if not (isinstance(self.relative_to, str) and self.relative_to in ("g0", "b")):
            raise InputError(f'relative_to must be "g0" or "b", not {self.relative_to!r}.')
        self.rtol, self.atol = tolerance("rtol", self.rtol), tolerance("atol", self.atol)
        self.maxiter = count_limit("maxiter", self.maxiter)
        self.max_seconds = time_limit("max_seconds", self.max_seconds)
        if self.curves is not NONE_ASKED or self.components is not NONE_ASKED:
            self.curves, self.components = _curve_names(self.curves), ranks(self.components)

    @property
    def most_iterations(self) -> int:
        if self.maxiter is not None:
            return self.maxiter
        has_other_limit = self.max_products or (self.runs_to_limit and self.max_seconds)
        return ENDLESS if has_other_limit else DEFAULT_MAXITER

    @property
    def needs_solution(self) -> bool:
        return self.stop in CURVES or bool(self.curves)

    @property
    def columns(self) -> list[str | int]:
        """List what is read at each step, with the components by rank. ‖g‖ needs no column."""
        if self.stop == "gradient" and not (self.curves or self.components or self.measures):
            return []
        return ["gradient_max", *CURVES, *self.components, *self.measures]


def _curve_names(curves: object) -> tuple[str, ...]:
    names = _listed(curves)
    if wrong := [name for name in names if not (isinstance(name, str) and name in CURVES)]:
        raise InputError(f"curves may hold f and error, not {wrong[0]!r}.")
    return tuple(name for name in CURVES if name in names)


def ranks(components: object) -> tuple[int, ...]:
    given = _listed(components)
    whole = tuple(int(rank) for rank in given if isinstance(rank, numbers.Integral) and rank)
    if len(whole) < len(given):
        raise InputError(
            "components are whole numbers that count the eigenvalues from 1, the least, or from "
            f"-1, the greatest. {given} are not."
        )
    return whole


def _listed(values: object) -> list[object]:
    return [*values] if isinstance(values, Iterable) and not isinstance(values, str) else [values]
