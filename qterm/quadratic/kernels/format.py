"""The interfaces of a matrix format and of a kernel, and the cut of the rows into chunks."""

from typing import NamedTuple, Protocol

import numpy as np

from qterm.quadratic.kernels.simd import WIDTH, padded
from qterm.support.arrays import Indices, Vector
from qterm.support.jit import with_methods

BLOCK = 256  # chunks are made of whole blocks of this many rows


class Format(Protocol):
    """A way of storing a matrix, with the product that suits it."""

    def multiply(self, v: Vector, z: Vector, lo: int, hi: int) -> None:
        """Set z[lo:hi] = (Av)[lo:hi], where lo:hi is one chunk, and touch nothing else in z.

        Both vectors are padded with zeros to a multiple of the vector width.
        """


class Kernel(Protocol):
    """The vectors of a solve, and the work on them."""

    def advance(self, steps: Vector, sums: Vector) -> None:
        """Take the step in `steps`, then sum the new gradient's moments into `sums`."""


@with_methods
class AllChunks(NamedTuple):
    """A format that was cut into chunks, for a kernel that works on whole vectors."""

    format: Format
    bounds: Indices

    def multiply(self, v: Vector, z: Vector, lo: int, hi: int) -> None:
        for chunk in range(len(self.bounds) - 1):
            self.format.multiply(v, z, self.bounds[chunk], self.bounds[chunk + 1])


def chunks(work: Indices, count: int) -> Indices:
    """Return bounds that cut the rows into at most `count` chunks of like work.

    `work[i]` is the work before row i. A chunk is what one thread takes, and its sums are kept
    apart. The bounds depend on the matrix alone, so results do not depend on the thread count.
    """
    cuts = np.searchsorted(work, np.arange(count) * (work[-1] / count))
    return np.append(np.unique(cuts // BLOCK * BLOCK), padded(len(work) - 1))


def sorted_locally(lengths: Indices, per_slice: int) -> tuple[Indices, Indices]:
    """Return an order that puts rows of like length in one slice, and each slice's first step.

    Sorting only near rows keeps a product local, and never moves a row out of its chunk.
    """
    window = BLOCK // WIDTH * per_slice
    order = np.argsort(np.arange(len(lengths)) // window << 32 | lengths, kind="stable")
    return order, np.append(0, np.cumsum(lengths[order[per_slice - 1 :: per_slice]]))


def one_chunk(n: int) -> Indices:
    return np.array([0, padded(n)], np.int64)
