"""Bands as a `Wavefront` takes them. Their number is part of the type, which unrolls a loop."""

from typing import Any, NamedTuple

import numpy as np

from qterm.quadratic.kernels.bands import Bands
from qterm.quadratic.kernels.simd import (
    WIDTH,
    equal,
    fma,
    lane_of,
    load,
    prefetch,
    splat,
    store,
)
from qterm.support.arrays import Indices, Vector, aligned_zeros
from qterm.support.jit import compiled, inner, with_methods

_PATTERN_SLOTS = 4096
_MOST_PATTERNS = _PATTERN_SLOTS // 2


@with_methods
class Stencil(NamedTuple):
    """Bands whose values are read from memory, row by row."""

    offsets: tuple[int, ...]
    values: Vector

    def begin_block(self, v: Vector, z: Vector, mask: int, lo: int, hi: int) -> None:
        pass

    def product_at(self, v: Vector, z: Vector, mask: int, i: int) -> Any:
        offsets, values = self
        upper, lower = load(values, i) * load(v, i & mask), splat(0.0)
        for k in range(1, len(offsets)):
            offset, at = offsets[k], k * values.shape[1] + i
            upper = fma(load(values, at), load(v, (i + offset) & mask), upper)
            lower = fma(load(values, at - offset), load(v, (i - offset) & mask), lower)
        return upper + lower

    def prefetch_rows(self, i: int) -> None:
        for k in range(len(self.offsets)):
            prefetch(self.values, k * self.values.shape[1] + i)


@with_methods
class RepeatingStencil(NamedTuple):
    """Bands whose rows repeat, as with constant coefficients. Their values stay in the cache."""

    offsets: tuple[int, ...]
    patterns: Vector  # each has the values of eight rows: above and below, band by band
    pattern_of: Indices  # for each eight rows

    def begin_block(self, v: Vector, z: Vector, mask: int, lo: int, hi: int) -> None:
        pass

    def product_at(self, v: Vector, z: Vector, mask: int, i: int) -> Any:
        offsets, patterns, pattern_of = self
        first = pattern_of[np.uint64(i) // np.uint64(WIDTH)] * (2 * WIDTH * len(offsets))
        upper, lower = load(patterns, first) * load(v, i & mask), splat(0.0)
        for k in range(1, len(offsets)):
            offset, at = offsets[k], first + 2 * WIDTH * k
            upper = fma(load(patterns, at), load(v, (i + offset) & mask), upper)
            lower = fma(load(patterns, at + WIDTH), load(v, (i - offset) & mask), lower)
        return upper + lower

    def prefetch_rows(self, i: int) -> None:
        pass


def stencil_of(bands: Bands) -> Stencil | RepeatingStencil:
    offsets = tuple(bands.offsets.tolist())
    patterns = aligned_zeros(_PATTERN_SLOTS * 2 * WIDTH * len(offsets)).reshape(_PATTERN_SLOTS, -1)
    pattern_of = np.empty(bands.values.shape[1] // WIDTH, np.uint16)
    if _find_patterns(bands, patterns, np.zeros(_PATTERN_SLOTS, np.bool_), pattern_of):
        return RepeatingStencil(offsets, patterns, pattern_of)
    return Stencil(offsets, bands.values)


@compiled
def _find_patterns(bands: Bands, patterns: Vector, used: Indices, pattern_of: Indices) -> bool:
    """Enter each eight rows in the hash table `patterns`. Return False if too many differ."""
    count, slot = 0, 0
    for group in range(len(pattern_of)):
        i = WIDTH * group
        if not (used[slot] and _matches(bands, i, patterns[slot])):  # most are like the last
            slot = _hash(bands, i)
            while used[slot] and not _matches(bands, i, patterns[slot]):
                slot = (slot + 1) % _PATTERN_SLOTS
        if not used[slot]:
            used[slot], count = True, count + 1
            if count > _MOST_PATTERNS:
                return False
            for part in range(2 * len(bands.offsets)):
                store(patterns[slot], WIDTH * part, load(bands.values, _place(bands, i, part)))
        pattern_of[group] = slot
    return True


@inner
def _place(bands: Bands, i: int, part: int) -> int:
    """Find one part of the pattern of the eight rows from i in the bands' values."""
    k = part // 2
    return k * bands.values.shape[1] + i - part % 2 * bands.offsets[k]


@inner
def _matches(bands: Bands, i: int, pattern: Vector) -> bool:
    for part in range(2 * len(bands.offsets)):
        if not equal(load(pattern, WIDTH * part), load(bands.values, _place(bands, i, part))):
            return False
    return True


@inner
def _hash(bands: Bands, i: int) -> int:
    mixed = 0.0
    for part in range(2 * len(bands.offsets)):
        values = load(bands.values, _place(bands, i, part))
        for lane in range(WIDTH):
            mixed = 0.987 * mixed + lane_of(values, lane)
    return int(np.float64(mixed).view(np.int64) % (_PATTERN_SLOTS - 3))
