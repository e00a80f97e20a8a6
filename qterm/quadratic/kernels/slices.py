"""Sliced rows (SELL), for matrices whose entries are too scattered to fill panels.

Eight rows of like length form a slice, and one step takes an entry from each.
"""

from typing import NamedTuple

import numpy as np

from qterm.quadratic.kernels.format import sorted_locally
from qterm.quadratic.kernels.rows import Rows
from qterm.quadratic.kernels.simd import (
    WIDTH,
    fma,
    lane_of,
    load,
    padded,
    splat,
    with_lane,
)
from qterm.support.arrays import Indices, Vector, aligned_zeros
from qterm.support.jit import compiled, with_methods

_MOST_FILL = 1.8  # a few very long rows would pad their slices beyond this


@with_methods
class Slices(NamedTuple):
    """A sparse matrix as slices of eight rows, each padded to its longest row."""

    steps: Indices  # slice s takes steps[s] to steps[s + 1]
    rows: Indices  # eight per slice
    columns: Indices  # eight per step
    values: Vector

    @compiled
    def multiply(self, v: Vector, z: Vector, lo: int, hi: int) -> None:
        steps, rows, columns, values = self
        for s in range(lo // WIDTH, hi // WIDTH):
            sums = splat(0.0)
            for step in range(steps[s], steps[s + 1]):
                other = splat(0.0)
                for lane in range(WIDTH):
                    other = with_lane(other, lane, v[columns[np.uint64(WIDTH * step + lane)]])
                sums = fma(load(values, WIDTH * step), other, sums)
            for lane in range(WIDTH):
                z[rows[np.uint64(WIDTH * s + lane)]] = lane_of(sums, lane)


@compiled
def _fill(matrix: Rows, into: Slices) -> None:
    for place, i in enumerate(into.rows):
        if i < len(matrix.starts) - 1:
            at = WIDTH * into.steps[place // WIDTH] + place % WIDTH
            for p in range(matrix.starts[i], matrix.starts[i + 1]):
                into.columns[at], into.values[at] = matrix.columns[p], matrix.values[p]
                at += WIDTH


def slices_of(matrix: Rows, force: bool = False) -> Slices | None:
    """Store a matrix as slices, or return None if they do not suit it and are not forced."""
    n = len(matrix.starts) - 1
    lengths = np.zeros(padded(n), np.int64)
    lengths[:n] = np.diff(matrix.starts)
    order, steps = sorted_locally(lengths, WIDTH)
    size = WIDTH * steps[-1]
    if size > _MOST_FILL * len(matrix.values) and not force:
        return None
    slices = Slices(steps, order.astype(np.uint32), np.zeros(size, np.uint32), aligned_zeros(size))
    _fill(matrix, slices)
    return slices
