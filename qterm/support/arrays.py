"""Array types, and the exact rescaling that keeps squares of extreme numbers in range."""

import math
from collections.abc import Callable, Mapping
from typing import Any, TypeAlias, Union, get_type_hints

import numpy as np
import scipy  # which loads each of its subpackages at the first use
from numpy.typing import DTypeLike, NDArray

Vector = NDArray[np.float64]
Apply = Callable[[Vector], Vector]  # a product with some matrix
Indices = NDArray[Any]
Records = NDArray[np.void]
# A matrix with entries, unlike an operator.
Explicit: TypeAlias = Union[np.ndarray, "scipy.sparse.sparray", "scipy.sparse.spmatrix"]
Operator: TypeAlias = "scipy.sparse.linalg.LinearOperator"

CACHE_LINE = 8  # doubles
_ORDINARY_EXPONENT = 64


def record_dtype(cls: type, kinds: Mapping[object, DTypeLike] = {}) -> np.dtype[np.void]:
    """Return the dtype of the fields that a class declares. `kinds` translates annotations."""
    fields = [(name, kinds.get(kind, kind)) for name, kind in get_type_hints(cls).items()]
    return np.dtype(fields, align=True)


def aligned_zeros(count: int) -> Vector:
    """Return zeros that begin on a cache line, so that no vector load straddles two."""
    raw = np.zeros(count + CACHE_LINE)
    skip = -raw.ctypes.data // raw.itemsize % CACHE_LINE
    return raw[skip : skip + count]


def norm(v: Vector) -> float:
    """Return ‖v‖, with no overflow or underflow on the way."""
    # Most solves need nothing else of scipy.linalg, which is slow to load.
    if 1e-280 < (square := np.einsum("i,i", v, v, dtype=np.float64)) < math.inf or not v.any():
        return math.sqrt(square)
    return float(scipy.linalg.blas.dnrm2(v))


def scale_for(size: float) -> float:
    """Return a power of two that brings an extreme size near 1. Multiplying by it rounds nothing.

    Ordinary sizes get 1, so that rules see the problem's own units.
    """
    exponent = math.frexp(size)[1]
    if abs(exponent) <= _ORDINARY_EXPONENT:
        return 1.0
    return math.ldexp(1.0, min(-exponent, 1000))
