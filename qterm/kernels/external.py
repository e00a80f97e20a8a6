"""Operators that only Python can apply."""

from typing import Any

import numpy as np

from qterm.arrays import Vector, norm, scale_for
from qterm.errors import InputError


class External:
    """A LinearOperator as a format. Its first product shows whether it needs rescaling."""

    def __init__(self, operator: Any, name: str) -> None:
        self.operator = operator
        self.name = name
        self.scale = 1.0
        self._scale_known = False

    def apply(self, v: Vector) -> Vector:
        product = np.asarray(self.operator.matvec(v.copy()))  # it may write to its argument
        if np.iscomplexobj(product):
            raise InputError(f"{self.name} returned a complex vector. It must be real.")
        return np.asarray(product, np.float64).reshape(-1)

    def multiply(self, v: Vector, z: Vector, lo: int, hi: int) -> None:
        n = self.operator.shape[0]
        product = self.apply(v[:n])
        if not self._scale_known and v.any():
            self.scale, self._scale_known = scale_for(norm(product) / norm(v)), True
        np.multiply(product, self.scale, out=z[:n])
