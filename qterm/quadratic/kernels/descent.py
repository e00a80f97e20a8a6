"""Kernels: take the step in `steps`, then sum the new gradient's moments into `sums`."""

from typing import NamedTuple

from qterm.quadratic.kernels.format import Format
from qterm.quadratic.kernels.passes import (
    ALPHA,
    MOMENTS,
    NORM_SQUARED,
    blend,
    move,
    store_moments,
    sum_moments,
)
from qterm.quadratic.kernels.psi_moments import DiagonalPsi, PolynomialPsi
from qterm.quadratic.kernels.simd import WIDTH, fma, load, splat, store
from qterm.support.arrays import Indices, Vector
from qterm.support.jit import compiled, with_methods


@with_methods
class GradientKernel(NamedTuple):
    """The kernel for any format. It runs from Python too, when a part cannot be compiled.

    Without M, d and mz are g and z themselves. Without momentum, p and w are d and z.
    """

    matrix: Format
    preconditioner: Format
    psi: DiagonalPsi | PolynomialPsi
    bounds: Indices
    has_preconditioner: bool
    has_momentum: bool
    needs_c2: bool
    x: Vector
    g: Vector
    d: Vector  # M g
    z: Vector  # A d
    mz: Vector  # M z
    p: Vector  # the direction of the step
    w: Vector  # A p

    def advance(self, steps: Vector, sums: Vector) -> None:
        self.run_phase(0, steps, sums, 0, len(sums))
        self.run_phase(1, steps, sums, 0, len(sums))

    def phase_count(self) -> int:
        """Count the phases of a step. Threads wait for each other after each one."""
        return 2

    def run_phase(self, phase: int, steps: Vector, sums: Vector, first: int, end: int) -> None:
        for chunk in range(first, end):
            lo, hi = self.bounds[chunk], self.bounds[chunk + 1]
            if phase == 0:
                if self.has_momentum:
                    blend(self.d, self.p, steps, lo, hi)
                    blend(self.z, self.w, steps, lo, hi)
                move(self.x, self.g, self.p, self.w, steps, lo, hi)
                if self.has_preconditioner:
                    self.preconditioner.multiply(self.g, self.d, lo, hi)
            else:  # each chunk is summed while it is still in cache
                self.matrix.multiply(self.d, self.z, lo, hi)
                if self.has_preconditioner and self.needs_c2:
                    self.preconditioner.multiply(self.z, self.mz, lo, hi)
                sum_moments(self.g, self.d, self.z, self.mz, sums[chunk], lo, hi)
                self.psi.sum_moments(self.g, self.d, self.z, self.mz, sums[chunk], lo, hi)


@with_methods
class DiagonalKernel(NamedTuple):
    """A plain step on a diagonal matrix in one pass. z is cheaper to recompute than to store."""

    entries: Vector
    x: Vector
    g: Vector

    @compiled
    def advance(self, steps: Vector, sums: Vector) -> None:
        entries, x, g = self
        minus_alpha = splat(-steps[ALPHA])
        c0 = c1 = c2 = splat(0.0)
        for i in range(0, len(g), WIDTH):
            a, gi = load(entries, i), load(g, i)
            store(x, i, fma(minus_alpha, gi, load(x, i)))
            gi = fma(minus_alpha, a * gi, gi)
            store(g, i, gi)
            zi = a * gi
            c0, c1, c2 = fma(gi, gi, c0), fma(gi, zi, c1), fma(zi, zi, c2)
        store(sums, NORM_SQUARED, c0)
        store_moments(sums, MOMENTS, c0, c1, c2)
