"""Compressed sparse rows: the source of the other formats, and the last resort."""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from qterm.support.arrays import Indices, Vector
from qterm.support.jit import compiled, with_methods


@with_methods
class Rows(NamedTuple):
    """Row i has the columns and the values from starts[i] to starts[i + 1]."""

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
    """Return the rows of a canonical matrix, in its own memory where the types allow."""
    columns = np.require(matrix.indices, np.int32, ["C", "W"]).view(np.uint32)
    return Rows(matrix.indptr.astype(np.uint64), columns, np.require(matrix.data, None, ["C", "W"]))


@compiled
def find_diagonal(rows: Rows, diagonal: Vector) -> None:
    for i in range(len(diagonal)):
        at, end = rows.starts[i], rows.starts[i + 1]
        for p in range(at, end):
            at += np.uint64(rows.columns[p] < i)
        diagonal[i] = rows.values[at] if at < end and rows.columns[at] == i else 0.0


@compiled
def bandwidth_of(rows: Rows) -> int:
    widest = 1
    for i in range(len(rows.starts) - 1):
        first, end = np.int64(rows.starts[i]), np.int64(rows.starts[i + 1])
        if first < end:
            widest = max(widest, i - rows.columns[first], rows.columns[end - 1] - i)
    return widest
