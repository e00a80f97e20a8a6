"""Takes the steps that a rule knows ahead in one pass over a large matrix, with a `Wavefront`.

After the pass, each of its steps is recorded and put to the rule as in `engine.iterate`. If one of
them is an event, or the rule then chooses another stepsize than it named, the pass is taken again
up to there. So a rule's foresight changes the time of a solve, and nothing else.
"""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np

from qterm.quadratic.engine import RUNNING, accept, copy_lane, observe
from qterm.quadratic.kernels.bands import Bands
from qterm.quadratic.kernels.format import BLOCK, Kernel
from qterm.quadratic.kernels.panels import Panels
from qterm.quadratic.kernels.passes import SUMS
from qterm.quadratic.kernels.rows import bandwidth_of
from qterm.quadratic.kernels.simd import WIDTH, staggered
from qterm.quadratic.kernels.stencils import stencil_of
from qterm.quadratic.kernels.storage import Storage
from qterm.quadratic.kernels.wavefront import (
    COUNT,
    FROM,
    MOST,
    ONLY_X,
    SIDE,
    STAGGER,
    TO,
    Wavefront,
)
from qterm.quadratic.system import System
from qterm.quadratic.workspace import Workspace, threads_for
from qterm.rule.callee import RuleAtAddress
from qterm.support.arrays import Indices, Records, Vector, aligned_zeros
from qterm.support.jit import inner

KEPT = 2 * SIDE - 1  # this plus a lane's `kept_in` is a row of `vectors`
MOST_STEPS = 8
_CACHE_BYTES = 32_000_000  # a matrix that fits with its vectors gains nothing
_WINDOW_BYTES = 16_000_000  # of the rows between a pass's first step and its last


class PassBuffers(NamedTuple):
    """The arrays that this loop and its kernel share."""

    steps: Vector  # the stepsizes of a pass
    sums: Vector  # a row for each step and chunk
    vectors: Vector  # the kernel's two sides, then the two earlier x that the lane keeps
    orders: Indices
    chosen: Vector  # where `accept` puts a stepsize
    no_points: Vector  # empty, since `observe` cannot copy an x from the middle of a pass


def iterate(
    kernel: Kernel,
    rule: RuleAtAddress,
    lanes: Records,
    trace: Records,
    buffers: PassBuffers,
    reader: None,
    count: int,
) -> None:
    """Run as `engine.iterate` does, for one lane. The last pass may run beyond `count`."""
    steps, sums, vectors, orders, chosen, no_points = buffers
    lane, chunks = lanes[0], len(sums) // len(steps)
    end = lane.k + count
    while lane.k < end and lane.state == RUNNING:
        planned = _plan(rule, trace, lane.k, min(orders[MOST], lane.limit - lane.k), steps)
        other_side = SIDE - orders[FROM]
        _take(kernel, buffers, planned, other_side, False)
        for taken in range(1, planned + 1):
            k = observe(lanes, trace, sums[(taken - 1) * chunks : taken * chunks], no_points, 0)
            if k >= 0:
                accept(lanes, trace, chosen, 0, rule.stepsize(trace, 0, k))
            if lane.halved_at == lane.k and lane.k > 0:
                if taken < planned:
                    _take(kernel, buffers, taken, KEPT + lane.kept_in, True)
                else:
                    copy_lane(vectors[other_side], vectors[KEPT + lane.kept_in], 0, False)
            if taken < planned and (lane.state != RUNNING or chosen[0] != steps[taken]):
                _take(kernel, buffers, taken, other_side, False)
                if lane.state == RUNNING:
                    orders[MOST] = 1  # such a rule would waste a pass again and again
                break
        orders[FROM] = other_side


@inner
def _plan(rule: RuleAtAddress, trace: Records, k: int, most: int, steps: Vector) -> int:
    """Put α_k and the stepsizes known to follow it into `steps`, and count them."""
    if k < 0:
        steps[0] = 0.0  # which only measures the first gradient
        return 1
    steps[0] = trace[0, k].alpha
    for i in range(1, most):
        steps[i] = rule.stepsize_ahead(trace, 0, k, i)
        if not 0 < steps[i] < math.inf:
            return i
    return most


@inner
def _take(kernel: Kernel, buffers: PassBuffers, count: int, to: int, only_x: bool) -> None:
    buffers.orders[COUNT], buffers.orders[TO], buffers.orders[ONLY_X] = count, to, only_x
    kernel.advance(buffers.steps, buffers.sums)


class PassShape(NamedTuple):
    """How the steps of a pass follow each other through a matrix."""

    matrix: Bands | Panels
    lag: int
    most_steps: int
    threads: int


def pass_shape(storage: Storage) -> PassShape | None:
    """Return None unless the matrix is beyond the cache, and narrow enough for two steps."""
    matrix, n = storage.format, int(storage.bounds[-1])
    if not (isinstance(matrix, (Bands, Panels)) and storage.rows and len(storage.bounds) > 2):
        return None
    values = matrix.values if isinstance(matrix, Bands) else matrix.mirrored.values
    size = values.nbytes + SIDE * n * values.itemsize
    if size < _CACHE_BYTES:
        return None
    bandwidth = matrix.offsets.max() if isinstance(matrix, Bands) else bandwidth_of(storage.rows)
    lag, threads = math.ceil(bandwidth / BLOCK) * BLOCK, threads_for(storage.bounds)
    # Each further step makes a thread repeat more of its neighbours' rows.
    most = min(MOST_STEPS, _WINDOW_BYTES * n // (size * lag), n // (2 * threads * lag))
    return PassShape(matrix, lag, most, threads) if most > 1 else None


class PassWorkspace(Workspace):
    """The workspace of one lane whose known steps share a pass. x and g change sides each time."""

    loop = staticmethod(iterate)
    buffers: PassBuffers

    def __init__(self, system: System, shape: PassShape) -> None:
        super().__init__(system, lanes=1)
        matrix, lag, most, threads = shape
        bounds, n = system.matrix.bounds, int(system.matrix.bounds[-1])
        vectors = aligned_zeros((KEPT + 3) * staggered(n)).reshape(-1, staggered(n))
        orders = np.zeros(MOST + 1, np.int64)
        orders[MOST], ring_rows = most, 2 * lag + BLOCK
        kernel = Wavefront(
            matrix=stencil_of(matrix) if isinstance(matrix, Bands) else matrix,
            bounds=bounds,
            chunk_of_block=np.searchsorted(bounds, np.arange(0, n, BLOCK), "right") - 1,
            lag=lag,
            orders=orders,
            vectors=vectors,
            x_rings=_rings((threads,), most * lag + BLOCK),
            g_rings=_rings((threads, most), ring_rows),
            z_rings=_rings((threads, most), ring_rows if isinstance(matrix, Panels) else WIDTH),
        )
        self._use(kernel, threads)
        self.buffers = PassBuffers(
            steps=aligned_zeros(MOST_STEPS),
            sums=aligned_zeros(MOST_STEPS * (len(bounds) - 1) * SUMS).reshape(-1, SUMS),
            vectors=vectors,
            orders=orders,
            chosen=aligned_zeros(2 * WIDTH),
            no_points=np.zeros((3, 0)),
        )
        self._points = vectors[KEPT:]
        self._find_side()

    @contextmanager
    def running(self) -> Iterator[None]:
        with super().running():
            yield
        self._find_side()

    def _find_side(self) -> None:
        self._vectors = [*self.buffers.vectors[self.buffers.orders[FROM] :][:SIDE]]
        self._x, self._g, _ = self._vectors


def _rings(shape: tuple[int, ...], rows: int) -> Vector:
    length = (1 << (rows - 1).bit_length()) + STAGGER
    return aligned_zeros(math.prod(shape) * length).reshape(*shape, length)
