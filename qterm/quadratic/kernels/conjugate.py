"""The kernel of conjugate gradients and conjugate residuals, in their classical forms.

It forms the next direction p itself, and measures along p in place of g. The rule is then left
with the exact step: c0/c1 = g·Mg/p·Ap, or for conjugate residuals c1/c2 = Mg·AMg/Ap·MAp.
"""

from typing import Any, NamedTuple

from qterm.quadratic.kernels.format import Format
from qterm.quadratic.kernels.passes import ALPHA, MOMENTS, NORM_SQUARED, PSI_MOMENTS, move
from qterm.quadratic.kernels.simd import WIDTH, fma, lane_of, load, splat, store, total, with_lane
from qterm.support.arrays import Indices, Vector
from qterm.support.jit import compiled, inner, with_methods

_C0, _C1, _C2 = MOMENTS, MOMENTS + WIDTH, MOMENTS + 2 * WIDTH
_TO_LAST = PSI_MOMENTS - MOMENTS  # with no ψ, its place holds the last step's moments


@with_methods
class Conjugate(NamedTuple):
    """The vectors are those of `GradientKernel`. Only conjugate residuals uses z and mw."""

    matrix: Format
    preconditioner: Format
    bounds: Indices
    has_preconditioner: bool
    of_residuals: bool
    lockstep: bool
    x: Vector
    g: Vector
    d: Vector  # M g
    z: Vector  # A d
    mw: Vector  # M w
    p: Vector
    w: Vector  # A p

    def advance(self, steps: Vector, sums: Vector) -> None:
        for phase in range(3):
            self.run_phase(phase, steps, sums, 0, len(sums))

    def phase_count(self) -> int:
        return 3

    def run_phase(self, phase: int, steps: Vector, sums: Vector, first: int, end: int) -> None:
        for chunk in range(first, end):
            lo, hi = self.bounds[chunk], self.bounds[chunk + 1]
            if phase == 0:
                move(self.x, self.g, self.p, self.w, steps, lo, hi)
                if self.has_preconditioner:
                    self.preconditioner.multiply(self.g, self.d, lo, hi)
                _sum_gradient(self.g, self.d, sums[chunk], lo, hi)
            elif phase == (1 if self.of_residuals else 2):
                v, product = (self.d, self.z) if self.of_residuals else (self.p, self.w)
                self.matrix.multiply(v, product, lo, hi)
                _sum_product(v, product, sums[chunk], _C1, lo, hi)
            elif not self.of_residuals:
                _turn(self.d, self.p, steps, sums, _C0, self.lockstep, lo, hi)
            else:
                _turn(self.d, self.p, steps, sums, _C1, self.lockstep, lo, hi)
                _turn(self.z, self.w, steps, sums, _C1, self.lockstep, lo, hi)
                if self.has_preconditioner:
                    self.preconditioner.multiply(self.w, self.mw, lo, hi)
                _sum_product(self.w, self.mw, sums[chunk], _C2, lo, hi)


@compiled
def _sum_gradient(g: Vector, d: Vector, sums: Vector, lo: int, hi: int) -> None:
    squares = c0 = splat(0.0)
    for i in range(lo, hi, WIDTH):
        gi = load(g, i)
        squares, c0 = fma(gi, gi, squares), fma(gi, load(d, i), c0)
    store(sums, NORM_SQUARED, squares)
    store(sums, _C0 + _TO_LAST, load(sums, _C0))
    store(sums, _C0, c0)


@compiled
def _sum_product(u: Vector, v: Vector, sums: Vector, at: int, lo: int, hi: int) -> None:
    product = splat(0.0)
    for i in range(lo, hi, WIDTH):
        product = fma(load(u, i), load(v, i), product)
    store(sums, at + _TO_LAST, load(sums, at))
    store(sums, at, product)


@compiled
def _turn(
    new: Vector, old: Vector, steps: Vector, sums: Vector, at: int, lockstep: bool, lo: int, hi: int
) -> None:
    """Set old ← new + β·old, where β is a moment over its last value, or 0 at the first step."""
    now, last = _over_chunks(sums, at, lockstep), _over_chunks(sums, at + _TO_LAST, lockstep)
    beta = splat(0.0)
    for j in range(WIDTH):
        if steps[ALPHA + j] != 0:
            beta = with_lane(beta, j, lane_of(now, j) / lane_of(last, j))
    for i in range(lo, hi, WIDTH):
        store(old, i, fma(beta, load(old, i), load(new, i)))


@inner
def _over_chunks(sums: Vector, at: int, lockstep: bool) -> Any:
    values = splat(0.0)
    for chunk in range(len(sums)):
        values = values + load(sums[chunk], at)
    return values if lockstep else splat(total(values))
