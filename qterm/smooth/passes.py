"""The vector work of an iteration: one pass to a trial point, and one over its gradient.

Bounds are two arrays, which are empty where there are none.

Each pass goes block by block, and stores and sums in loops of their own. A loop that did both would
be vectorised or not by how its arrays lie in memory, and would round differently from run to run.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numba
import numpy as np
from numba.extending import register_jitable

from qterm.support.arrays import Vector
from qterm.support.jit import CORE_DIGEST, enable_cache, renamed
from qterm.support.loops import clip, size_bits

_Sums = tuple[float, float, float, float]

_BLOCK = 512
_GOLDEN = np.uint64(0x9E3779B97F4A7C15)  # 2⁶⁴/φ, whose multiples spread evenly
_LOW_HALF = np.uint64(2**32 - 1)


@register_jitable
def _block(first: int, n: int) -> range:
    """Return unsigned indices, so that no test for a negative one hinders vectorising."""
    return range(np.uint64(first), np.uint64(min(first + _BLOCK, n)))


@register_jitable
def _scrambled(value: float, i: int) -> np.uint64:
    """Return one entry's share of a point's key. Adding zero gives −0 and 0 the same one."""
    bits = np.float64(value + 0.0).view(np.uint64) + np.uint64(i) * _GOLDEN
    # Products of 32 bits are one vector instruction. Even factors keep each step one-to-one.
    bits ^= bits >> np.uint64(32)
    bits += (bits & _LOW_HALF) * np.uint64(0x9E3779B8)
    bits ^= bits >> np.uint64(32)
    bits += (bits & _LOW_HALF) * np.uint64(0x85EBCA6A)
    return bits ^ (bits >> np.uint64(32))


def _key(x: Vector) -> np.uint64:
    """Return a 64-bit digest, by which a point is known again without being stored."""
    key = np.uint64(0)
    for i in range(len(x)):
        key += _scrambled(x[i], i)
    return key


def _take(x: Vector, lower: Vector, upper: Vector, out: Vector) -> tuple[np.uint64, float]:
    """Write P(x). Return its key and the largest |x − P(x)|, which is finite only if x is."""
    bounded = len(lower) > 0
    key, outside = np.uint64(0), 0
    for i in range(len(x)):
        out[i] = new = clip(x[i], lower[i], upper[i]) if bounded else x[i]
        key += _scrambled(new, i)
        outside = max(outside, size_bits(x[i] - new))
    return key, np.int64(outside).view(np.float64)


def _split_y(
    old_x: Vector, old_g: Vector, x: Vector, g: Vector, lower: Vector, upper: Vector
) -> tuple[float, float]:
    """Return y·y over the variables that moved, and over those that stayed on a bound.

    Without bounds, the second sum is over all that stayed, as a prox holds them.
    """
    moved = held = 0.0
    for i in range(len(x)):
        y, is_held = g[i] - old_g[i], x[i] == old_x[i]
        if len(lower):
            is_held &= (x[i] == lower[i]) | (x[i] == upper[i])
        moved += 0.0 if is_held else y * y
        held += y * y if is_held else 0.0
    return moved, held


def _move(
    x: Vector,
    g: Vector,
    lower: Vector,
    upper: Vector,
    alpha: float,
    t: float,
    out: Vector,
    copy: Vector,
) -> tuple[float, np.uint64]:
    """Write x + t·d twice, where d = P(x − αg) − x. Return g·d and the new point's key."""
    bounded = len(lower) > 0
    slope, key = 0.0, np.uint64(0)
    for first in range(0, len(x), _BLOCK):
        for i in _block(first, len(x)):
            d = -alpha * g[i]
            # A whole step is clipped onto its bound exactly, which x + (bound − x) may miss.
            if bounded and t < 1:
                d = clip(d, lower[i] - x[i], upper[i] - x[i])
            new = clip(x[i] + t * d, lower[i], upper[i]) if bounded else x[i] + t * d
            out[i] = copy[i] = new
            key += _scrambled(new, i)
        for i in _block(first, len(x)):
            d = -alpha * g[i]
            slope += g[i] * (clip(d, lower[i] - x[i], upper[i] - x[i]) if bounded else d)
    return slope, key


def _arrive(
    old_x: Vector, old_g: Vector, x: Vector, given: Vector, lower: Vector, upper: Vector, g: Vector
) -> tuple[_Sums, float, float, float]:
    """Copy the given gradient to g. Return a `Secant`'s four sums, and a `Point`'s three sizes."""
    bounded = len(lower) > 0
    ss = sy = yy = gs = projected_squared = free_squared = 0.0
    largest = largest_given = 0
    for first in range(0, len(x), _BLOCK):
        for i in _block(first, len(x)):
            g[i] = given[i]
        for i in _block(first, len(x)):
            free = projected = g[i]
            s, y = x[i] - old_x[i], free - old_g[i]
            if bounded:
                largest_given = max(largest_given, size_bits(free))
                # Not x − P(x − g), which cancels to zero where x is huge.
                projected = clip(free, x[i] - upper[i], x[i] - lower[i])
                free = 0.0 if projected == 0 else free
                y = 0.0 if (s == 0) & ((x[i] == lower[i]) | (x[i] == upper[i])) else y
                free_squared += free * free
            ss += s * s
            sy += s * y
            yy += y * y
            gs += old_g[i] * s
            projected_squared += projected * projected
            largest = max(largest, size_bits(projected))
    if not bounded:
        largest_given, free_squared = largest, projected_squared
    finite = largest_given < size_bits(math.inf)
    size = np.int64(largest).view(np.float64) if finite else math.nan
    return (ss, sy, yy, gs), size, projected_squared, free_squared


class Passes(NamedTuple):
    """The functions of this module, compiled."""

    key: Callable[..., int]
    take: Callable[..., tuple[int, float]]
    split_y: Callable[..., tuple[float, float]]
    move: Callable[..., tuple[float, int]]
    arrive: Callable[..., tuple[_Sums, float, float, float]]


@functools.cache
def passes() -> Passes:
    number, vector = numba.float64, numba.float64[::1]
    read_only = vector.copy(readonly=True)  # as JAX's gradients are
    # Sums vectorise once they may be reordered. More of fastmath would hide NaN.
    options: Any = {"fastmath": {"reassoc"}, "nogil": True, "_nrt": False}

    def build(function: Callable[..., object], *arguments: Any) -> Callable[..., Any]:
        compiled = renamed(function, CORE_DIGEST)
        dispatcher = numba.njit(compiled, **options)
        enable_cache(dispatcher, compiled)
        dispatcher.compile(arguments)
        dispatcher.disable_compile()
        return dispatcher

    return Passes(
        key=build(_key, vector),
        take=build(_take, read_only, vector, vector, vector),
        split_y=build(_split_y, vector, vector, vector, vector, vector, vector),
        move=build(_move, vector, vector, vector, vector, number, number, vector, vector),
        arrive=build(_arrive, vector, vector, vector, read_only, vector, vector, vector),
    )
