"""Several steps in one pass over a matrix that is too large for the cache.

A product on a block of rows needs the gradient only within the matrix's bandwidth of them. So each
step can follow the one before it down the matrix, that far behind, and find its rows still in the
cache. The vectors in between live in rings: short arrays that hold row i at `i & mask`.

A pass reads x, g and z = Ag from one place and writes them to another, so it can be taken back. A
thread works out again the few rows that it needs from its neighbours' chunks. Every number is
formed as `GradientKernel` forms it, and has the same bits.
"""

from typing import NamedTuple

from qterm.quadratic.kernels.format import BLOCK
from qterm.quadratic.kernels.panels import Panels
from qterm.quadratic.kernels.passes import MOMENTS, NORM_SQUARED, store_moments
from qterm.quadratic.kernels.simd import (
    WIDTH,
    end_streams,
    fma,
    load,
    prefetch,
    splat,
    store,
    stream,
)
from qterm.quadratic.kernels.stencils import RepeatingStencil, Stencil
from qterm.support.arrays import Indices, Vector
from qterm.support.jit import inner, with_methods

# The entries of `orders`, which say what the next pass does. FROM and TO are rows of `vectors`.
COUNT, FROM, TO, ONLY_X, MOST = range(5)  # MOST is a limit on COUNT
SIDE = 3  # x, g and z stand in the rows from 0 on, or from this one on
_ROWS_AHEAD = 512
STAGGER = 136  # between rings, so that their rows fall into different sets of the cache


@with_methods
class Wavefront(NamedTuple):
    """A kernel whose `steps` holds several stepsizes, and whose `sums` has rows for each step.

    Its matrix does any work on a block as a whole in `begin_block`, and then gives eight rows of
    the product at a time.
    """

    matrix: Stencil | RepeatingStencil | Panels
    bounds: Indices
    chunk_of_block: Indices
    lag: int  # the rows between two steps: the bandwidth, in whole blocks
    orders: Indices
    vectors: Vector
    x_rings: Vector  # one for each thread
    g_rings: Vector  # one for each thread and step
    z_rings: Vector

    def advance(self, steps: Vector, sums: Vector) -> None:
        self.run_phase(0, steps, sums, 0, len(self.bounds) - 1)

    def phase_count(self) -> int:
        return 1

    def run_phase(self, phase: int, steps: Vector, sums: Vector, first: int, end: int) -> None:
        count, lag, chunks = self.orders[COUNT], self.lag, len(self.bounds) - 1
        thread = -(-first * len(self.x_rings) // chunks)
        lo, hi, n = self.bounds[first], self.bounds[end], self.bounds[-1]
        for step in range(count):
            _clear(self.g_rings[thread, step])
            _clear(self.z_rings[thread, step])
            for chunk in range(first, end):
                _clear(sums[step * chunks + chunk])
        for front in range(max(0, lo - count * lag), hi + count * lag, BLOCK):
            _take_first_step(self, thread, steps[0], front, min(front + BLOCK, n))
            for step in range(count):
                block = front - (step + 1) * lag
                if block < max(0, lo - (count - step) * lag) or block >= n:
                    continue
                own = lo <= block < hi
                row = step * chunks + self.chunk_of_block[block // BLOCK]
                _measure_and_step(self, thread, step, steps, sums[row], own, block)
        end_streams()


@inner
def _clear(values: Vector) -> None:
    for i in range(0, len(values), WIDTH):
        store(values, i, splat(0.0))


@inner
def _take_first_step(kernel: Wavefront, thread: int, alpha: float, lo: int, hi: int) -> None:
    at, minus_alpha = kernel.orders[FROM], splat(-alpha)
    x, g, z = kernel.vectors[at], kernel.vectors[at + 1], kernel.vectors[at + 2]
    next_x, next_g = kernel.x_rings[thread], kernel.g_rings[thread, 0]
    x_mask, mask = _mask(next_x), _mask(next_g)
    for i in range(lo, hi, WIDTH):
        gi = load(g, i)
        store(next_x, i & x_mask, fma(minus_alpha, gi, load(x, i)))
        store(next_g, i & mask, fma(minus_alpha, load(z, i), gi))


@inner
def _measure_and_step(
    kernel: Wavefront, thread: int, step: int, steps: Vector, sums: Vector, own: bool, lo: int
) -> None:
    """On one block, sum the moments after this step. Then take the next, or store the results."""
    matrix, orders, vectors = kernel.matrix, kernel.orders, kernel.vectors
    x, g, z = kernel.x_rings[thread], kernel.g_rings[thread, step], kernel.z_rings[thread, step]
    x_mask, mask, hi = _mask(x), _mask(g), min(lo + BLOCK, kernel.bounds[-1])
    is_last = step + 1 == orders[COUNT]
    if is_last and orders[ONLY_X]:
        for i in range(lo, hi if own else lo, WIDTH):
            stream(vectors[orders[TO]], i, load(x, i & x_mask))
        return
    store(g, mask + 1, load(g, 0))  # for loads that run over the ring's end
    matrix.begin_block(g, z, mask, lo, hi)
    c0 = c1 = c2 = splat(0.0)
    if own:
        c0, c1, c2 = (
            load(sums, MOMENTS),
            load(sums, MOMENTS + WIDTH),
            load(sums, MOMENTS + 2 * WIDTH),
        )
    if not is_last:
        minus_alpha, next_g = splat(-steps[step + 1]), kernel.g_rings[thread, step + 1]
        for i in range(lo, hi, WIDTH):
            gi, zi = load(g, i & mask), matrix.product_at(g, z, mask, i)
            c0, c1, c2 = fma(gi, gi, c0), fma(gi, zi, c1), fma(zi, zi, c2)
            store(x, i & x_mask, fma(minus_alpha, gi, load(x, i & x_mask)))
            store(next_g, i & mask, fma(minus_alpha, zi, gi))
    else:
        source, target, lead = orders[FROM], orders[TO], orders[COUNT] * kernel.lag + _ROWS_AHEAD
        for i in range(lo, hi, WIDTH):
            gi, zi = load(g, i & mask), matrix.product_at(g, z, mask, i)
            c0, c1, c2 = fma(gi, gi, c0), fma(gi, zi, c1), fma(zi, zi, c2)
            if own:
                # Fetching for the first step here lets reads and writes of memory overlap.
                matrix.prefetch_rows(i + lead - kernel.lag)
                for row in range(SIDE):
                    prefetch(vectors[source + row], i + lead)
                stream(vectors[target], i, load(x, i & x_mask))
                stream(vectors[target + 1], i, gi)
                stream(vectors[target + 2], i, zi)
    if own:
        store(sums, NORM_SQUARED, c0)
        store_moments(sums, MOMENTS, c0, c1, c2)


@inner
def _mask(ring: Vector) -> int:
    return len(ring) - STAGGER - 1
