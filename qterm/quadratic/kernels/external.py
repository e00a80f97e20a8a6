"""Operators that only Python can apply."""

import math
from typing import Any, NamedTuple

import numpy as np
import scipy

from qterm.errors import InputError
from qterm.support.arrays import Vector, norm, scale_for
from qterm.support.callbacks import call_python
from qterm.support.jit import compiled, with_methods

_DOUBLE = np.dtype(np.float64)


class External:
    """A LinearOperator as a format. Its first product shows whether it needs rescaling.

    It gets doubles, unless it refuses the first of them and takes float32. A preconditioner is
    rescaled to suit `weights`, the diagonal of the matrix that its products go to.
    """

    def __init__(self, operator: Any, name: str, weights: Vector | float = 1.0) -> None:
        self._name, self.n = name, operator.shape[0]
        # SciPy's own matvec only checks shapes, at a tenth of the cost of a small iteration.
        checking = scipy.sparse.linalg.LinearOperator.matvec
        only_checks = getattr(operator.matvec, "__func__", None) is checking
        self._matvec = operator._matvec if only_checks else operator.matvec
        self._weights = weights
        self.scale = 1.0
        self.is_single = False  # whether its products have the precision of float32
        self._scale_known = self._takes_doubles = self._takes_singles = False

    def apply(self, v: Vector) -> Vector:
        if self._takes_doubles:
            return self._product(v.copy())  # it may write to its argument
        if self._takes_singles:
            return self._single_product(v)
        try:
            product, self._takes_doubles = self._product(v.copy()), True
        except Exception as refusal:  # libraries refuse a dtype with errors of many types
            try:
                product, self._takes_singles = self._single_product(v), True
            except Exception:
                if not isinstance(refusal, TypeError):
                    raise refusal from None
                raise InputError(
                    f"{self._name} takes neither float64 nor float32 vectors: {refusal}. Its "
                    f"matvec must accept a NumPy array of {self.n} floats."
                ) from refusal
        return product

    def multiply(self, v: Vector, z: Vector, lo: int, hi: int) -> None:
        product = self.apply(v[: self.n])
        if not self._scale_known and v.any():
            size = norm(product * self._weights) or norm(product)
            self.scale, self._scale_known = scale_for(size / norm(v)), True
        z[: self.n] = product if self.scale == 1 else product * self.scale

    def _product(self, v: Any) -> Vector:
        product = np.asarray(self._matvec(v))
        if product.dtype is _DOUBLE and product.shape == v.shape:  # the usual case
            self.is_single = False
            return product
        if product.dtype.kind == "c":
            raise InputError(f"{self._name} returned a complex vector. Return its real part.")
        if product.size != self.n:
            raise InputError(f"{self._name} returned {product.size} values, not {self.n}.")
        self.is_single = product.dtype == np.float32
        return np.asarray(product, np.float64).reshape(-1)

    def _single_product(self, v: Vector) -> Vector:
        exponent = math.frexp(norm(v))[1]  # float32 has a narrow range
        product = self._product(np.ldexp(v, -exponent).astype(np.float32))
        self.is_single = True
        return np.ldexp(product, exponent)


@with_methods
class CallsPython(NamedTuple):
    """A format whose product is a Python function, so that the loop around it stays compiled."""

    function: int  # the id of a function of the addresses of v and z. Its owner keeps it alive

    @compiled
    def multiply(self, v: Vector, z: Vector, lo: int, hi: int) -> None:
        call_python(self.function, v.ctypes.data, z.ctypes.data)  # type: ignore[call-arg]
