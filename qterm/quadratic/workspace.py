"""Assembles the kernel that a system and a rule need, and owns its vectors."""

import functools
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, nullcontext
from typing import TYPE_CHECKING

import numpy as np

from qterm.quadratic import engine
from qterm.quadratic.kernels.conjugate import Conjugate
from qterm.quadratic.kernels.descent import DiagonalKernel, GradientKernel
from qterm.quadratic.kernels.diagonal import Diagonal
from qterm.quadratic.kernels.external import CallsPython, External
from qterm.quadratic.kernels.format import AllChunks, Format, Kernel, one_chunk
from qterm.quadratic.kernels.passes import SUMS
from qterm.quadratic.kernels.simd import WIDTH, aligned_copy, padded
from qterm.quadratic.kernels.threads import Threaded, helpers_for, share
from qterm.quadratic.kernels.wavefront import Wavefront
from qterm.quadratic.readings import Reader
from qterm.quadratic.stopping import Stopping
from qterm.quadratic.system import System
from qterm.rule.callee import RecentGradients
from qterm.support.arrays import Indices, Vector, aligned_zeros
from qterm.support.cores import thread_count

if TYPE_CHECKING:
    from qterm.quadratic.lookahead import PassBuffers


class Workspace:
    """A kernel, the loop around it and its vectors, for one lane or for eight.

    A lane holds the gradient, and the correction to x since that gradient was last recomputed.
    These methods take and give them in the caller's order, whatever the order of the kernel's rows.
    """

    loop: Callable[..., None]
    kernel: Kernel
    buffers: "engine.Buffers | PassBuffers"
    _x: Vector
    _g: Vector
    _points: Vector  # a lane's `kept_in` is one of its rows

    def __init__(self, system: System, lanes: int) -> None:
        self._n, self._lanes, self._order = system.n, lanes, system.matrix.order
        self.work = system.matrix.work * lanes
        self._vectors: list[Vector] = []  # all that a lane must begin with zeros in

    def _use(self, kernel: Conjugate | GradientKernel | Wavefront, threads: int) -> None:
        self.kernel = share(kernel, threads) if threads > 1 else kernel

    def reader(
        self, stopping: Stopping, rows: Indices, recent: RecentGradients, steps: int, measure: int
    ) -> Reader:
        """Return the further pass over these vectors, with room for this many steps."""
        first_error = self._vector() if stopping.needs_solution else np.zeros(0)
        columns = stopping.columns
        readings = np.empty((self._lanes, steps, len(columns)))
        stop = columns.index(stopping.stop) if stopping.stop in columns else -1
        return Reader(self._x, self._g, first_error, rows, readings, stop, recent, measure)

    def running(self) -> AbstractContextManager[None]:
        """Return the context inside which the kernel may advance."""
        if isinstance(self.kernel, Threaded):
            return helpers_for(self.kernel, self.buffers.steps, self.buffers.sums)
        return nullcontext()

    def _vector(self) -> Vector:
        self._vectors.append(aligned_zeros(padded(self._n) * self._lanes))
        return self._vectors[-1]

    def _of_lane(self, vector: Vector, lane: int) -> Vector:
        return vector[lane : self._n * self._lanes : self._lanes]

    def _read(self, vector: Vector, lane: int) -> Vector:
        if self._order is None:
            return self._of_lane(vector, lane)
        values = np.empty(self._n)
        values[self._order] = self._of_lane(vector, lane)
        return values

    def write(self, vector: Vector, lane: int, values: Vector) -> None:
        self._of_lane(vector, lane)[:] = values if self._order is None else values[self._order]

    def correction(self, lane: int) -> Vector:
        return self._read(self._x, lane)

    def kept_corrections(self, lane: int, record: np.void) -> Iterator[tuple[int, Vector]]:
        """Yield the pairs (k, correction) that the engine kept for a lane with this record."""
        row = record["kept_in"]
        rows = {int(record["before_spike"]): 3 - row, int(record["halved_at"]): row}
        yield from ((k, self._read(self._points[row], lane)) for k, row in rows.items() if k > 0)

    def gradient(self, lane: int) -> Vector:
        return self._read(self._g, lane)

    def set_gradient(self, lane: int, gradient: Vector) -> None:
        self.write(self._g, lane, gradient)

    def clear(self, lane: int) -> None:
        """Empty a lane. Its next step has length zero, and so only measures its gradient."""
        for vector in (*self._vectors, self.buffers.steps):
            vector[lane :: self._lanes] = 0.0


class StepWorkspace(Workspace):
    """The workspace of a kernel that takes one step at a time, for any system and any rule."""

    loop = staticmethod(engine.iterate)

    def __init__(
        self, system: System, lanes: int, has_momentum: bool, needs_c2: bool, conjugate: bool
    ) -> None:
        super().__init__(system, lanes)
        matrix, M = system.matrix, system.preconditioner
        bounds = matrix.bounds * lanes if system.is_explicit else one_chunk(system.n)
        sums = aligned_zeros((len(bounds) - 1) * SUMS).reshape(-1, SUMS)
        self._points = aligned_zeros(3 * padded(self._n) * lanes).reshape(3, -1)
        self.buffers = engine.Buffers(aligned_zeros(2 * WIDTH), sums, self._points)
        self._x, self._g = x, g = self._points[0], self._vector()
        self._vectors.append(x)
        self._called_back: list[Callable[[int, int], None]] = []

        is_plain = not (M or has_momentum or conjugate or system.has_psi)
        if is_plain and lanes == 1 and len(bounds) == 2 and isinstance(matrix.format, Diagonal):
            self.kernel = DiagonalKernel(matrix.format.entries, x, g)
            return

        product = self._compilable(matrix.format) if lanes == 1 else matrix.lane_format()
        if len(matrix.bounds) > len(bounds):
            product = AllChunks(matrix.format, matrix.bounds)
        weights = self._compilable(M.format) if M else Diagonal(np.zeros(0))
        if M and isinstance(weights, Diagonal) and (lanes > 1 or self._order is not None):
            entries = weights.entries if self._order is None else weights.entries[self._order]
            weights = Diagonal(aligned_copy(np.repeat(aligned_copy(entries), lanes)))
        d = self._vector() if M else g
        kernel: Conjugate | GradientKernel
        if conjugate:
            p, w = self._vector(), self._vector()
            z = self._vector() if needs_c2 else w
            mw = self._vector() if M and needs_c2 else w
            flags = M is not None, needs_c2, lanes > 1
            kernel = Conjugate(product, weights, bounds, *flags, x, g, d, z, mw, p, w)
        else:
            z = self._vector()
            mz = self._vector() if M and needs_c2 else z
            p, w = (self._vector(), self._vector()) if has_momentum else (d, z)
            flags = M is not None, has_momentum, needs_c2
            vectors = x, g, d, z, mz, p, w
            kernel = GradientKernel(product, weights, system.psi, bounds, *flags, *vectors)
        self._use(kernel, threads_for(bounds))

    def _compilable(self, format: Format) -> Format:
        if not isinstance(format, External):
            return format
        vectors, n = self._vectors, self._n

        @functools.cache
        def vector_at(address: int) -> Vector:
            return next(vector for vector in vectors if vector.ctypes.data == address)

        self._called_back.append(lambda v, z: format.multiply(vector_at(v), vector_at(z), 0, n))
        return CallsPython(id(self._called_back[-1]))


def threads_for(bounds: Indices) -> int:
    return min(thread_count(), len(bounds) - 1) if len(bounds) > 2 else 1
