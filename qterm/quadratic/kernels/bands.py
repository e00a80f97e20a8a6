"""Symmetric matrices with a few full diagonals, as stencils on regular grids give.

There are no indices, and each diagonal above the main one serves its mirror image too.
"""

from typing import Any, NamedTuple

import numpy as np

from qterm.quadratic.kernels.rows import Rows
from qterm.quadratic.kernels.simd import (
    CACHED_VALUES,
    WIDTH,
    fma,
    load,
    prefetch,
    splat,
    staggered,
    store,
    with_lane,
)
from qterm.support.arrays import Indices, Vector, aligned_zeros
from qterm.support.jit import compiled, inner, with_methods

_MOST_BANDS = 16  # each is two streams from memory, and prefetchers follow only so many
_ROWS_AHEAD = 512
_MOST_FILL = 1.5  # stored values per entry of the upper triangle


@with_methods
class Bands(NamedTuple):
    """A matrix as its main diagonal and a few above it."""

    offsets: Indices  # the main diagonal's comes first
    values: Vector  # A[i, i + offsets[k]] stands at [k, i]. The rows end in zeros

    @compiled
    def multiply(self, v: Vector, z: Vector, lo: int, hi: int) -> None:
        offsets, values = self
        stride = values.shape[1]
        for i in range(lo, hi, WIDTH):
            if values.size > CACHED_VALUES:
                prefetch(z, i + _ROWS_AHEAD)
                prefetch(v, i + _ROWS_AHEAD + offsets[-1])
                for k in range(len(offsets)):
                    prefetch(values, k * stride + i + _ROWS_AHEAD)
            upper, lower = load(values, i) * load(v, i), splat(0.0)
            for k in range(1, len(offsets)):
                offset, at = offsets[k], k * stride + i
                upper = fma(load(values, at), _load_inside(v, i + offset), upper)
                lower = fma(load(values, at - offset), _load_inside(v, i - offset), lower)
            store(z, i, upper + lower)


@inner
def _load_inside(v: Vector, i: int) -> Any:
    """Return v[i : i + 8], with zeros beyond either end."""
    if 0 <= i <= len(v) - WIDTH:
        return load(v, i)
    values = splat(0.0)
    for j in range(max(i, 0), min(i + WIDTH, len(v))):
        values = with_lane(values, j - i, v[j])
    return values


@compiled
def _number_bands(rows: Rows, band_of: Indices) -> int:
    """Number the offsets in use from 1 as they appear, and give up when there are too many."""
    band_of[0] = count = 1
    for i in range(len(band_of)):
        for p in range(rows.starts[i], rows.starts[i + 1]):
            offset = rows.columns[p] - i
            if offset > 0 and band_of[offset] == 0:
                band_of[offset] = count = count + 1
                if count > _MOST_BANDS:
                    return count
    return count


@compiled
def _fill(rows: Rows, band_of: Indices, values: Vector) -> None:
    for i in range(len(band_of)):
        for p in range(rows.starts[i], rows.starts[i + 1]):
            offset = rows.columns[p] - i
            if offset >= 0:
                values[band_of[offset] - 1, i] = rows.values[p]


def bands_of(rows: Rows) -> Bands | None:
    """Store a matrix as bands, or return None if they do not suit it."""
    n = len(rows.starts) - 1
    band_of = np.zeros(n, np.int8)
    count = _number_bands(rows, band_of)
    if count > _MOST_BANDS or count * n > _MOST_FILL * (len(rows.values) + n) / 2:
        return None
    values = aligned_zeros(count * staggered(n)).reshape(count, -1)
    _fill(rows, band_of, values)
    offsets = np.flatnonzero(band_of)
    return Bands(offsets[np.argsort(band_of[offsets])], values)
