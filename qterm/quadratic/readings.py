"""What is read of an iterate besides ‖g‖: max|g_i|, f − f*, ‖x − x*‖, and chosen entries of g.

`Monitor` reads them in the loop, from its updated vectors. `Readings` takes them from x, to judge
it, and joins both kinds into curves.
"""

import math
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from qterm.errors import InputError
from qterm.quadratic.kernels.simd import WIDTH, fma, lane_of, larger, load, splat, total
from qterm.rule.callee import RecentGradients
from qterm.support.arrays import Indices, Records, Vector, norm
from qterm.support.jit import compiled, with_methods

if TYPE_CHECKING:
    from qterm.quadratic.matrix import Matrix
    from qterm.quadratic.stopping import Stopping

GRADIENT_MAX, F, ERROR, COMPONENTS = range(4)  # the columns of the readings
NO_COLUMN = -1
COLUMNS = {"gradient_max": GRADIENT_MAX, "f": F, "error": ERROR}
SYMBOLS = {"gradient_max": "max|g_i|", "f": "f − f*", "error": "‖x − x*‖"}
_WORST_RESIDUAL = 1e-4  # of a vector that passes for the solution
_LEAST_F = 1e-250  # which leaves room for a tolerance above underflow


@with_methods
class Monitor(NamedTuple):
    """A further pass over the kernel's x and g after each step, for what moments do not tell.

    It runs on one thread, so its sums are the same for any number of them.
    """

    x: Vector  # the correction since the cycle began
    g: Vector
    first_error: Vector  # x − x* when the cycle began; empty if x* is not needed
    rows: Indices  # of the components
    readings: Vector  # lanes × steps × columns; there are no columns if none is wanted
    stop_column: int
    recent: RecentGradients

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
            if self.stop_column != NO_COLUMN:
                lanes[j].reading = now[self.stop_column]


class Readings:
    """Takes the readings of one start, and collects them into its curves."""

    def __init__(
        self, A: "Matrix", b: Vector, x0: Vector, solution: Vector | None, stopping: "Stopping"
    ) -> None:
        self._A, self._stopping = A, stopping
        self._rows = component_rows(A, stopping)
        self._reads_f = "f" in (stopping.stop, *stopping.curves)
        self._cycles: list[Vector] = []
        self.solution = solution if stopping.needs_solution else None
        if stopping.needs_solution and solution is None:
            self.solution = _solve_diagonal(A, b, x0)
        elif solution is not None and self._reads_f:
            _require_solution(A, b, x0, solution)

    @np.errstate(all="ignore")
    def read(self, x: Vector, gradient: Vector) -> Vector:
        readings = np.append(np.zeros(COMPONENTS), gradient[self._rows])
        readings[GRADIENT_MAX] = np.abs(gradient).max()
        if self.solution is not None:
            error = x - self.solution
            readings[ERROR] = norm(error)
            if self._reads_f:  # f(x) − f(x*) would cancel long before the tolerance is met
                readings[F] = abs(error @ self._A.product(error)) / 2
        return readings

    def check_first(self, readings: Vector, gradient: Vector) -> None:
        """f is a square, so it can leave the range of doubles where x and g do not."""
        is_off = readings[ERROR] > 0 and gradient.any()
        if self._reads_f and is_off and not _LEAST_F < readings[F] < np.inf:
            raise InputError("f − f* is too large or too small for float64. Rescale the system.")

    def units(self, x_unit: float, g_unit: float) -> Vector:
        """Of each reading, where x and g have these."""
        units = np.full(COMPONENTS + len(self._rows), g_unit)
        units[F], units[ERROR] = x_unit * g_unit, x_unit
        return units

    def add_cycle(self, readings: Vector) -> None:
        self._cycles.append(readings)

    def curves(self, last: Vector) -> dict[str, Vector]:
        """Those that were asked for, by their names in a Result."""
        readings = np.vstack([*self._cycles, last])
        curves = {name: readings[:, COLUMNS[name]].copy() for name in self._stopping.curves}
        if len(self._rows):
            curves["components"] = readings[:, COMPONENTS:].copy()
        return curves


def component_rows(A: "Matrix", stopping: "Stopping") -> Indices:
    """The rows that hold the eigenvalues of the chosen ranks. Equal ones rank by their rows."""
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
    """Of the solutions of a singular system, the one that the steps lead to."""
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
