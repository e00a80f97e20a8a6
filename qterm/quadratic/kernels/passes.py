"""Passes over the vectors of a step.

Coefficients and sums are eight wide. In lockstep, each of the eight belongs to one start. With one
start, the eight coefficients are equal and the eight sums add up to its moment.
"""

from typing import Any

from qterm.quadratic.kernels.simd import WIDTH, fma, load, splat, store
from qterm.support.arrays import Vector
from qterm.support.jit import compiled, inner

# Where each group of eight stands in `steps`, and in one chunk's `sums`.
ALPHA, MOMENTUM = 0, WIDTH
NORM_SQUARED, MOMENTS, PSI_MOMENTS, SUMS = 0, WIDTH, 4 * WIDTH, 7 * WIDTH


@compiled
def blend(new: Vector, old: Vector, steps: Vector, lo: int, hi: int) -> None:
    """Set old ← new + β·old."""
    beta = load(steps, MOMENTUM)
    for i in range(lo, hi, WIDTH):
        store(old, i, fma(beta, load(old, i), load(new, i)))


@compiled
def move(x: Vector, g: Vector, p: Vector, w: Vector, steps: Vector, lo: int, hi: int) -> None:
    """Set x ← x − αp and g ← g − αw, where w = Ap. p may be g itself."""
    minus_alpha = splat(-1.0) * load(steps, ALPHA)
    for i in range(lo, hi, WIDTH):
        store(x, i, fma(minus_alpha, load(p, i), load(x, i)))
        store(g, i, fma(minus_alpha, load(w, i), load(g, i)))


@compiled
def sum_moments(
    g: Vector, d: Vector, z: Vector, mz: Vector, sums: Vector, lo: int, hi: int
) -> None:
    """Sum g·g and the moments g·d, d·z and z·mz, where d = Mg, z = Ad and mz = Mz."""
    squares = c0 = c1 = c2 = splat(0.0)
    for i in range(lo, hi, WIDTH):
        gi, di, zi = load(g, i), load(d, i), load(z, i)
        squares, c0 = fma(gi, gi, squares), fma(gi, di, c0)
        c1, c2 = fma(di, zi, c1), fma(zi, load(mz, i), c2)
    store(sums, NORM_SQUARED, squares)
    store_moments(sums, MOMENTS, c0, c1, c2)


@inner
def store_moments(sums: Vector, at: int, c0: Any, c1: Any, c2: Any) -> None:
    store(sums, at, c0)
    store(sums, at + WIDTH, c1)
    store(sums, at + 2 * WIDTH, c2)
