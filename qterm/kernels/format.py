"""The interface of a matrix format, and the cut of its rows into chunks."""

from typing import Protocol

import numpy as np

from qterm.arrays import Indices, Vector
from qterm.kernels.simd import padded

CHUNK_GRAIN = 256  # chunks begin at multiples of this many rows


class Format(Protocol):
    def multiply(self, v: Vector, z: Vector, lo: int, hi: int) -> None:
        """z[lo:hi] = (A v)[lo:hi], where lo:hi is one chunk. Nothing else in z is touched.

        Both vectors are padded with zeros to a multiple of the vector width.
        """


def chunks(work: Indices, count: int) -> Indices:
    """Bounds that cut the rows into at most `count` chunks of like work.

    `work[i]` is the work before row i. A chunk is what one thread takes, and its sums are kept
    apart. The bounds depend on the matrix alone, so results do not depend on the thread count.
    """
    cuts = np.searchsorted(work, np.arange(count) * (work[-1] / count))
    return np.append(np.unique(cuts // CHUNK_GRAIN * CHUNK_GRAIN), padded(len(work) - 1))


def one_chunk(n: int) -> Indices:
    return np.array([0, padded(n)], np.int64)
