"""Diagonal matrices."""

from typing import NamedTuple

from qterm.arrays import Vector
from qterm.jit import compiled, with_methods
from qterm.kernels.simd import WIDTH, load, store


@with_methods
class Diagonal(NamedTuple):
    entries: Vector

    @compiled
    def multiply(self, v: Vector, z: Vector, lo: int, hi: int) -> None:
        for i in range(lo, hi, WIDTH):
            store(z, i, load(self.entries, i) * load(v, i))
