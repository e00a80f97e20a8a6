"""Operators that only Python can apply."""

from typing import Any

import numpy as np

from qterm.arrays import Vector, norm, scale_for
from qterm.errors import InputError


class External:
    """A LinearOperator as a format. Its first product shows whether it needs rescaling."""

    def __init__(self, operator: Any, name: str) -> None:
        self._operator, self._name, self.n = operator, name, operator.shape[0]
        self.scale = 1.0
        self._scale_known = False

    def apply(self, v: Vector) -> Vector:
        product = np.asarray(self._operator.matvec(v.copy()))  # it may write to its argument
        if np.iscomplexobj(product):
            raise InputError(f"{self._name} returned a complex vector. It must be real.")
        return np.asarray(product, np.float64).reshape(-1)

    def multiply(self, v: Vector, z: Vector, lo: int, hi: int) -> None:
        product = self.apply(v[: self.n])
        if not self._scale_known and v.any():
            self.scale, self._scale_known = scale_for(norm(product) / norm(v)), True
        np.multiply(product, self.scale, out=z[: self.n])
