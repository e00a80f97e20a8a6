"""Loops over vectors, for compiled code to call."""

import numpy as np
from numba.extending import register_jitable

from qterm.support.arrays import Vector

# Sums vectorise once they may be reordered. A loop that also stores is vectorised or not by how its
# arrays lie in memory. So they must be rows of one array, or its rounding would vary between runs.
summing = register_jitable(fastmath={"reassoc"})
as_written = register_jitable(fastmath=False)  # for a term of such a sum


@summing
def dot(a: Vector, b: Vector) -> float:
    total = 0.0
    for i in range(len(a)):
        total += a[i] * b[i]
    return total


@register_jitable
def add(a: Vector, factor: float, b: Vector) -> None:
    for i in range(len(a)):
        a[i] += factor * b[i]


@register_jitable
def largest(v: Vector) -> float:
    bits = 0
    for i in range(len(v)):
        bits = max(bits, size_bits(v[i]))
    return np.int64(bits).view(np.float64)


@register_jitable
def clip(value: float, lower: float, upper: float) -> float:
    value = lower if value < lower else value
    return upper if value > upper else value


@as_written
def plus(a: float, b: float) -> float:
    return a + b


@as_written
def size_bits(value: float) -> int:
    """Return an integer that is ordered as |value| is, NaN on top. Its maximum vectorises."""
    return int(np.float64(abs(value)).view(np.int64))
