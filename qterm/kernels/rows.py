"""Compressed sparse rows: for matrices with no structure to use, and for starts in lockstep."""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from qterm.arrays import Indices, Vector
from qterm.jit import compiled, with_methods
from qterm.kernels.simd import WIDTH, fma, load, splat, store


@with_methods
class Rows(NamedTuple):
    # Unsigned indices spare Numba its check for negative ones.
    starts: Indices
    columns: Indices
    values: Vector

    @compiled
    def multiply(self, v: Vector, z: Vector, lo: int, hi: int) -> None:
        starts, columns, values = self
        for i in range(lo, min(hi, len(starts) - 1)):
            even = odd = 0.0  # two sums, so that an addition need not wait for the last one
            for p in range(starts[i], starts[i + 1]):
                even, odd = odd, even + values[p] * v[columns[p]]
            z[i] = even + odd


def rows_of(matrix: csr_array) -> Rows:
    """Shares the matrix's memory where its types allow."""
    columns = np.require(matrix.indices, np.int32, "CW").view(np.uint32)
    return Rows(matrix.indptr.astype(np.uint64), columns, np.require(matrix.data, None, "CW"))


@with_methods
class LaneRows(NamedTuple):
    """Multiplies eight interleaved vectors at once: entry i of lane j stands at 8i + j."""

    rows: Rows

    @compiled
    def multiply(self, v: Vector, z: Vector, lo: int, hi: int) -> None:
        starts, columns, values = self.rows
        for i in range(lo // WIDTH, min(hi // WIDTH, len(starts) - 1)):
            a = b = c = d = splat(0.0)
            for p in range(starts[i], starts[i + 1]):
                a, b, c, d = b, c, d, fma(splat(values[p]), load(v, WIDTH * columns[p]), a)
            store(z, WIDTH * i, (a + b) + (c + d))
