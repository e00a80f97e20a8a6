"""Ritz values of the last few gradients, from their moments alone.

Successive gradients span a Krylov space. In its Lanczos basis, A is a tridiagonal matrix T and a
gradient is a short vector r of coordinates, which a step takes to r − αTr. Each gradient brings two
more entries of T into play, and c1 = r·Tr and c2 = Tr·Tr determine them. So no vector is stored.
"""

import math

import numpy as np

from qterm.rule import History
from qterm.support.arrays import Vector

_NOISE = 1e-13  # a smaller part of c2 is rounding error
_NEGLIGIBLE = 1e-8  # an entry of T, against its neighbours on the diagonal
_QR_STEPS_PER_VALUE = 10  # about two are needed


def ritz_pairs(window: History) -> tuple[Vector, Vector, Vector]:
    """Return θ, y·g for the next g, and ±‖Ay − θy‖, for each Ritz pair (θ, y) of these gradients.

    The first gradient counts as a unit vector. θ is NaN where the gradients are not independent.
    """
    diagonal, beside, r = _lanczos(window)
    residuals = np.zeros(len(window))
    residuals[-1] = beside[-1]
    _diagonalise(diagonal, beside, r, residuals)
    return diagonal, r, residuals


def _lanczos(window: History) -> tuple[Vector, Vector, Vector]:
    """Return T's diagonal, the entries beside it, and r after the window's last step."""
    size, unit = len(window), window[0].c0
    diagonal, beside = np.zeros(size), np.zeros(size)
    r, tr = np.zeros(size + 1), np.zeros(size + 1)
    r[0] = 1.0
    for j in range(size):
        c1, c2 = window[j].c1 / unit, window[j].c2 / unit
        # Tr as far as T is known. The two unknown entries account for the rest of c1 and c2.
        tr[0], rest_of_c1, rest_of_c2 = 0.0, c1, c2
        for i in range(j):
            tr[i] += diagonal[i] * r[i] + beside[i] * r[i + 1]
            tr[i + 1] = beside[i] * r[i]
            rest_of_c1 -= r[i] * tr[i]
            rest_of_c2 -= tr[i] ** 2
        diagonal[j] = (rest_of_c1 - r[j] * tr[j]) / r[j] ** 2
        tr[j] += diagonal[j] * r[j]
        rest_of_c2 -= tr[j] ** 2
        if j < size - 1 and not rest_of_c2 > _NOISE * c2:
            diagonal[:] = math.nan
            break
        tr[j + 1] = math.sqrt(max(rest_of_c2, 0.0))
        beside[j] = tr[j + 1] / r[j]
        alpha = window[j].alpha
        for i in range(j + 2):
            r[i] -= alpha * tr[i]
    return diagonal, beside, r[:size]


def _diagonalise(diagonal: Vector, beside: Vector, u: Vector, v: Vector) -> None:
    """Rotate T until it is diagonal, and u and v with it: the QR algorithm with Wilkinson's shift.

    `np.linalg.eigh` forms every eigenvector, and takes about three times as long.
    """
    last = len(diagonal) - 1
    for _ in range(_QR_STEPS_PER_VALUE * len(diagonal)):
        if last == 0:
            return
        above, corner, coupling = diagonal[last - 1], diagonal[last], beside[last - 1]
        if abs(coupling) > _NEGLIGIBLE * (abs(above) + abs(corner)):
            half = (above - corner) / 2
            radius = math.copysign(math.sqrt(half**2 + coupling**2), half)
            _qr_step(diagonal, beside, u, v, last, corner - coupling**2 / (half + radius))
        else:
            last -= 1


def _qr_step(
    diagonal: Vector, beside: Vector, u: Vector, v: Vector, last: int, shift: float
) -> None:
    """Set T ← QᵀTQ, u ← Qᵀu and v ← Qᵀv up to the row `last`, where T − shift·I = QR."""
    cos, sin, pivot = 1.0, 0.0, diagonal[0] - shift
    for i in range(last):
        radius = math.sqrt(pivot**2 + beside[i] ** 2)
        if i > 0:
            beside[i - 1] = sin * radius
        kept, right, below = cos * pivot, cos * beside[i], diagonal[i + 1] - shift
        cos, sin = pivot / radius, beside[i] / radius
        diagonal[i] = kept + sin * (cos * right + sin * below) + shift
        pivot = cos * below - sin * right
        u[i], u[i + 1] = cos * u[i] + sin * u[i + 1], cos * u[i + 1] - sin * u[i]
        v[i], v[i + 1] = cos * v[i] + sin * v[i + 1], cos * v[i + 1] - sin * v[i]
    beside[last - 1] = sin * pivot
    diagonal[last] = cos * pivot + shift
