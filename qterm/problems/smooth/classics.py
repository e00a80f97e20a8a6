"""Scalable test problems: each formula with its standard start, its bounds and its known minimum.

They come from Moré, Garbow and Hillstrom (1981), Raydan (1997) and CUTEst.
"""

import numbers
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from qterm.errors import InputError
from qterm.problems.smooth import formulas
from qterm.problems.smooth.formulas import Evaluation, indices
from qterm.problems.smooth.instance import Smooth
from qterm.support.arrays import Vector
from qterm.support.text import did_you_mean

OfSize = Callable[[int], Vector]


@dataclass(frozen=True)
class Classic:
    """A test problem for any n that is a multiple of `block` and at least `least_n`.

    Attributes:
        solution: The minimiser, where there is one alone and it is known.
        minimum: The least f, where it is known without a solution.
        cutest: The name of the same problem in CUTEst.
    """

    formula: Callable[[Vector], Evaluation]
    start: OfSize
    convex: bool
    solution: OfSize | None = None
    minimum: Callable[[int], float] | None = None
    bounds: tuple[OfSize, OfSize] | None = None
    block: int = 1
    least_n: int = 2
    cutest: str | None = None

    @property
    def name(self) -> str:
        return self.formula.__name__

    @property
    def description(self) -> str:
        return self.formula.__doc__ or ""

    def check_size(self, n: int) -> None:
        least = max(self.least_n, self.block)
        if not (isinstance(n, numbers.Integral) and n >= least and n % self.block == 0):
            kind = f"a multiple of {self.block}" if self.block > 1 else "a whole number"
            raise InputError(f"{self.name}: n must be {kind}, at least {least}, not {n!r}.")

    def build(self, n: int) -> Smooth:
        self.check_size(n)
        solution = self.solution(n) if self.solution else None
        minimum = self.minimum(n) if self.minimum else None
        return Smooth(
            # A long trial step may overflow, and a line search expects that.
            np.errstate(all="ignore")(self.formula),
            self.start(n),
            bounds=np.column_stack([side(n) for side in self.bounds]) if self.bounds else None,
            minimum=minimum if solution is None else float(self.formula(solution)[0]),
            solution=solution,
        )


def _repeat(*pattern: float) -> OfSize:
    return lambda n: np.resize(np.array(pattern, np.float64), n)


def _all_but_last(value: float, last: float) -> OfSize:
    return lambda n: np.append(np.full(n - 1, value), last)


_ZEROS, _ONES, _NO_LIMIT = _repeat(0), _repeat(1), _repeat(np.inf)

CLASSICS: dict[str, Classic] = {
    classic.name: classic
    for classic in (
        Classic(formulas.rosenbrock, _repeat(-1.2, 1), convex=False, solution=_ONES),
        Classic(
            formulas.extended_rosenbrock, _repeat(-1.2, 1), convex=False, solution=_ONES, block=2
        ),
        Classic(
            formulas.powell,
            _repeat(3, -1, 0, 1),
            convex=True,
            solution=_ZEROS,
            block=4,
            cutest="POWELLSG",
        ),
        Classic(
            formulas.wood, _repeat(-3, -1), convex=False, solution=_ONES, block=4, cutest="WOODS"
        ),
        Classic(
            formulas.arwhead, _ONES, convex=True, solution=_all_but_last(1, 0), cutest="ARWHEAD"
        ),
        Classic(formulas.engval1, _repeat(2), convex=True, cutest="ENGVAL1"),
        Classic(formulas.liarwhd, _repeat(4), convex=False, solution=_ONES, cutest="LIARWHD"),
        Classic(
            formulas.tridia,
            _ONES,
            convex=True,
            solution=lambda n: 0.5 ** (indices(n) - 1),
            cutest="TRIDIA",
        ),
        Classic(formulas.quartic, _repeat(2), convex=True, solution=indices, cutest="QUARTC"),
        Classic(formulas.power, _ONES, convex=True, solution=_ZEROS, cutest="POWER"),
        Classic(formulas.penalty1, indices, convex=False, cutest="PENALTY1"),
        Classic(
            formulas.vardim,
            lambda n: 1 - indices(n) / n,
            convex=True,
            solution=_ONES,
            cutest="VARDIM",
        ),
        Classic(
            formulas.broyden_tridiagonal,
            _repeat(-1),
            convex=False,
            minimum=lambda n: 0.0,
            cutest="BROYDN3DLS",
        ),
        Classic(
            formulas.trigonometric, lambda n: np.full(n, 1 / n), convex=False, minimum=lambda n: 0.0
        ),
        Classic(formulas.cosine, _ONES, convex=False, minimum=lambda n: 1.0 - n, cutest="COSINE"),
        Classic(formulas.raydan1, lambda n: indices(n) / n, convex=True, solution=_ZEROS),
        Classic(formulas.raydan2, _ONES, convex=True, solution=_ZEROS),
        Classic(
            formulas.x_minus_log,
            _repeat(10),
            convex=True,
            solution=indices,
            bounds=(_repeat(1e-8), _NO_LIMIT),
        ),
        Classic(
            formulas.nonscomp,
            _repeat(3),
            convex=False,
            solution=_ONES,
            bounds=(_repeat(1, -100), _repeat(100)),
            cutest="NONSCOMP",
        ),
        Classic(
            formulas.mccormick,
            _ZEROS,
            convex=False,
            bounds=(_repeat(-1.5), _repeat(3)),
            cutest="MCCORMCK",
        ),
        Classic(
            formulas.biggsb1,
            _ZEROS,
            convex=True,
            solution=_all_but_last(0.9, 0.95),
            bounds=(_all_but_last(0, -np.inf), _all_but_last(0.9, np.inf)),
            cutest="BIGGSB1",
        ),
        Classic(
            formulas.bdexp,
            _ONES,
            convex=False,
            minimum=lambda n: 0.0,
            bounds=(_ZEROS, _NO_LIMIT),
            least_n=3,
            cutest="BDEXP",
        ),
    )
}


def find(name: str) -> Classic:
    if name in CLASSICS:
        return CLASSICS[name]
    hint = did_you_mean(name, CLASSICS)
    raise InputError(f"Unknown function {name!r}.{hint} There are {', '.join(CLASSICS)}.")
