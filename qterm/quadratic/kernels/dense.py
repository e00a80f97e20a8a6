"""Dense matrices, through BLAS."""

from typing import NamedTuple

import numpy as np

from qterm.quadratic.kernels.simd import WIDTH
from qterm.support.arrays import Vector
from qterm.support.jit import compiled_with_blas, with_methods


@with_methods
class Dense(NamedTuple):
    """A matrix with all its entries, row by row."""

    values: Vector

    @compiled_with_blas
    def multiply(self, v: Vector, z: Vector, lo: int, hi: int) -> None:
        n = len(self.values)
        np.dot(self.values, v[:n], z[:n])


@with_methods
class LaneDense(NamedTuple):
    """A dense matrix that multiplies eight interleaved vectors at once."""

    values: Vector

    @compiled_with_blas
    def multiply(self, v: Vector, z: Vector, lo: int, hi: int) -> None:
        n = len(self.values)
        np.dot(self.values, v[: n * WIDTH].reshape(n, WIDTH), z[: n * WIDTH].reshape(n, WIDTH))
