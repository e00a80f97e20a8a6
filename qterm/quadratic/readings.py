"""What is read of an iterate besides ‖g‖: max|g_i|, f − f*, ‖x − x*‖, entries of g, own measures.

`Reader` reads them in the loop, from its updated vectors. `Readings` takes them from x, to judge
it, and joins both kinds into curves.
"""

import math
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from qterm.errors import InputError
from qterm.quadratic.kernels.simd import WIDTH, fma, lane_of, larger, load, splat, total
from qterm.rule.callee import RecentGradients
from qterm.support.arrays import Indices, Records, Vector, norm
from qterm.support.callbacks import call_python
from qterm.support.checks import as_number
from qterm.support.jit import compiled, off_the_clock, with_methods

if TYPE_CHECKING:
    from qterm.quadratic.matrix import Matrix
    from qterm.quadratic.stopping import Stopping

Measures = Mapping[str, Callable[[Vector], float]]  # a problem's own, which are functions of x

GRADIENT_MAX, F, ERROR, COMPONENTS = range(4)  # the places in `Stopping.columns`
SYMBOLS = {"gradient_max": "max|g_i|", "f": "f − f*", "error": "‖x − x*‖"}
_WORST_RESIDUAL = 1e-4  # of a vector that passes for the solution
_LEAST_F = 1e-250  # which leaves room for a tolerance above underflow


class Start(NamedTuple):
    """A right-hand side and a first iterate, with what is known or measured of that problem."""

    b: Vector
    x0: Vector
    solution: Vector | None
    measures: Measures


@with_methods
class Reader(NamedTuple):
    """A further pass over the kernel's x and g after each step, for what moments do not tell.

    It runs on one thread, so its sums are the same for any number of them.
    """

    x: Vector  # the correction since the cycle began
    g: Vector
    first_error: Vector  # x − x* when the cycle began; empty if x* is not needed
    rows: Indices  # of the components
    readings: Vector  # lanes × steps × columns; there are no columns if none is wanted
    stop_column: int  # −1 where the solve stops on ‖g‖
    recent: RecentGradients
    measure: int  # the id of a Python function of j and k that fills in the own measures, or 0

    @compiled
    def read(self, lanes: Records, running: int) -> None:
        """Read the new iterate of each lane that is in the state `running`."""
        lockstep = len(lanes) > 1
        largest = energy = squares = splat(0.0)
        for i in range(0, len(self.g) if self.readings.size else 0, WIDTH):
            gi = load(self.g, i)
            largest = larger(largest, gi)
            if len(self.first_error):
                error = load(self.first_error, i) + load(self.x, i)
                energy, squares = fma(error, gi, energy), fma(error, error, squares)
        for j in range(len(lanes)):
            if lanes[j].state != running:
                continue
            k = lanes[j].k + 1
            if self.recent.rings.size:
                self.recent.add(self.g, j, k)
            if not self.readings.size:
                continue
            now = self.readings[j, k]
            now[GRADIENT_MAX] = lane_of(largest, j)
            for part in range(0 if lockstep else WIDTH):
                now[GRADIENT_MAX] = max(now[GRADIENT_MAX], lane_of(largest, part))
            now[F] = abs(lane_of(energy, j) if lockstep else total(energy)) / 2  # (x − x*)·g/2
            now[ERROR] = math.sqrt(lane_of(squares, j) if lockstep else total(squares))
            for column, row in enumerate(self.rows):
                now[COMPONENTS + column] = self.g[row * len(lanes) + j]
            if self.measure:
                call_python(self.measure, j, k)  # type: ignore[call-arg]
            if self.stop_column >= 0:
                lanes[j].reading = now[self.stop_column]


class Readings:
    """Takes the readings of one start, and collects them into its curves."""

    def __init__(self, A: "Matrix", start: Start, stopping: "Stopping") -> None:
        self._A, self._stopping, self._measures = A, stopping, start.measures
        self._rows = component_rows(A, stopping)
        self._reads_f = "f" in (stopping.stop, *stopping.curves)
        self._cycles: list[Vector] = []
        self.solution = start.solution if stopping.needs_solution else None
        if stopping.needs_solution and start.solution is None:
            self.solution = _solve_diagonal(A, start.b, start.x0)
        elif start.solution is not None and self._reads_f:
            _require_solution(A, start.b, start.x0, start.solution)

    @np.errstate(all="ignore")
    def read(self, x: Vector, gradient: Vector) -> Vector:
        readings = np.concatenate([np.zeros(COMPONENTS), gradient[self._rows], self.measure(x)])
        readings[GRADIENT_MAX] = np.abs(gradient).max()
        if self.solution is not None:
            error = x - self.solution
            readings[ERROR] = norm(error)
            if self._reads_f:  # f(x) − f(x*) would cancel long before the tolerance is met
                readings[F] = abs(error @ self._A.product(error)) / 2
        return readings

    def measure(self, x: Vector) -> list[float]:
        """Return the own measures that are read at each step."""
        return [measure_at(self._measures, name, x) for name in self._stopping.measures]

    def check_first(self, readings: Vector, gradient: Vector) -> None:
        """Refuse a first value that no tolerance could be taken from."""
        is_off, stop = readings[ERROR] > 0 and gradient.any(), self._stopping.stop
        # f is a square, so it can leave the range of doubles where x and g do not.
        if self._reads_f and is_off and not _LEAST_F < readings[F] < np.inf:
            raise InputError("f − f* is too large or too small for float64. Rescale the system.")
        if stop in self._stopping.measures and self._stopping.rtol:
            first = readings[self._stopping.columns.index(stop)]
            if not 0 <= first < np.inf:
                raise InputError(
                    f"{stop} is {first:g} at the start, so tol cannot be relative to it. "
                    "Set tol=0 and an atol."
                )

    def units(self, x_unit: float, g_unit: float) -> Vector:
        """Return the unit of each of the loop's readings, where x and g have these."""
        components, measures = [g_unit] * len(self._rows), [1.0] * len(self._stopping.measures)
        return np.array([g_unit, x_unit * g_unit, x_unit, *components, *measures])

    def add_cycle(self, readings: Vector) -> None:
        self._cycles.append(readings)

    def curves(self, last: Vector) -> dict[str, Vector]:
        """Return the curves that were asked for, by name."""
        readings, asked = np.vstack([*self._cycles, last]), self._stopping
        names = (*asked.curves, *asked.measures)
        curves = {name: readings[:, asked.columns.index(name)].copy() for name in names}
        if len(self._rows):
            curves["components"] = readings[:, COMPONENTS:][:, : len(self._rows)].copy()
        return curves


def measure_at(measures: Measures, name: str, x: Vector) -> float:
    with off_the_clock:
        return as_number(measures[name](x.copy()), name)


def component_rows(A: "Matrix", stopping: "Stopping") -> Indices:
    """Return the rows of the eigenvalues of the chosen ranks. Equal ones rank by their rows."""
    ranks = [*stopping.components]
    if not ranks:
        return np.zeros(0, np.int64)
    if A.eigenvalues is None:
        raise InputError("components needs a diagonal matrix, whose eigenvectors are known.")
    if abs(farthest := max(ranks, key=abs)) > A.n:
        raise InputError(f"components has {farthest}, but A has only {A.n} eigenvalues.")
    places = [rank - 1 if rank > 0 else rank for rank in ranks]
    return np.argsort(A.eigenvalues, kind="stable")[places]


def _solve_diagonal(A: "Matrix", b: Vector, x0: Vector) -> Vector:
    """Return x*. Where a singular system has many, it is the one that the steps lead to."""
    if A.eigenvalues is None:
        raise InputError("f − f* and ‖x − x*‖ need x*. Pass it as solution=, as A is not diagonal.")
    if b[A.eigenvalues == 0].any():
        raise InputError("f − f* and ‖x − x*‖ need x*, but b is outside the range of A.")
    return np.divide(b, A.eigenvalues, out=x0.copy(), where=A.eigenvalues > 0)


def _require_solution(A: "Matrix", b: Vector, x0: Vector, solution: Vector) -> None:
    residual = norm(A.product(solution) - b)
    if not residual <= _WORST_RESIDUAL * max(norm(b), norm(A.product(x0) - b)):
        raise InputError(
            f"solution does not solve Ax = b, so it gives no f*: ‖Ax* − b‖ is {residual:.2e}, "
            f"and ‖b‖ is {norm(b):.2e}."
        )
