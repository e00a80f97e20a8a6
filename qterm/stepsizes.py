"""Stepsize formulas, as functions of the moments c_j = gᵀψ²(A)Aʲg. Rules may call them.

Each pair is the two roots of a quadratic from Li and Huang's paper. The step marked "tilde" is
the short one, and makes the next Dai–Yang (α), steepest descent (β) or minimal gradient (γ)
stepsize largest. The step marked "hat" makes it least. In two dimensions they are 1/λ_n and 1/λ_1.

The paper's products of moments overflow long before the moments do, so these use the quotients
r_j = c_{j+1}/c_j. They return NaN where g is so near an eigenvector that only noise is left.
"""

import math

from qterm.rule import Step

__all__ = [
    "alpha_hat",
    "alpha_tilde",
    "beta_hat",
    "beta_tilde",
    "gamma_hat",
    "gamma_tilde",
    "or_else",
    "yuan",
]

_NOISE = 1e-13  # quotients that agree this closely differ by rounding alone


def alpha_tilde(c0: float, c1: float, c2: float, c3: float, c4: float) -> float:
    """Return α̃, the short step that makes the next Dai–Yang stepsize largest.

    It is the smaller root of (c1c4 − c2c3)α² − (c0c4 − c2²)α + (c0c3 − c1c2), or NaN.

    Args:
        c0, c1, c2, c3, c4: The moments c_j = gᵀAʲg.

    >>> round(alpha_tilde(2, 5, 17, 65, 257), 9)  # A = diag(1, 4) and g = (1, 1)
    0.25
    """
    return _alpha_roots(c0, c1, c2, c3, c4)[0]


def alpha_hat(c0: float, c1: float, c2: float, c3: float, c4: float) -> float:
    """Return α̂, the long step that makes the next Dai–Yang stepsize least.

    It is the larger root of (c1c4 − c2c3)α² − (c0c4 − c2²)α + (c0c3 − c1c2), or NaN.

    Args:
        c0, c1, c2, c3, c4: The moments c_j = gᵀAʲg.

    >>> round(alpha_hat(2, 5, 17, 65, 257), 9)  # A = diag(1, 4) and g = (1, 1)
    1.0
    """
    return _alpha_roots(c0, c1, c2, c3, c4)[1]


def beta_tilde(c0: float, c1: float, c2: float, c3: float) -> float:
    """Return β̃, the short step that makes the next steepest descent stepsize largest.

    It is the smaller root of (c1c3 − c2²)β² − (c0c3 − c1c2)β + (c0c2 − c1²), or NaN.

    Args:
        c0, c1, c2, c3: The moments c_j = gᵀAʲg.

    >>> round(beta_tilde(2, 5, 17, 65), 9)  # A = diag(1, 4) and g = (1, 1)
    0.25
    """
    return _beta_roots(c0, c1, c2, c3)[0]


def beta_hat(c0: float, c1: float, c2: float, c3: float) -> float:
    """Return β̂, the long step that makes the next steepest descent stepsize least.

    It is the larger root of (c1c3 − c2²)β² − (c0c3 − c1c2)β + (c0c2 − c1²), or NaN.

    Args:
        c0, c1, c2, c3: The moments c_j = gᵀAʲg.

    >>> round(beta_hat(2, 5, 17, 65), 9)  # A = diag(1, 4) and g = (1, 1)
    1.0
    """
    return _beta_roots(c0, c1, c2, c3)[1]


def gamma_tilde(c1: float, c2: float, c3: float, c4: float) -> float:
    """Return γ̃, the short step that makes the next minimal gradient stepsize largest.

    It is the smaller root of (c2c4 − c3²)γ² − (c1c4 − c2c3)γ + (c1c3 − c2²), or NaN.

    Args:
        c1, c2, c3, c4: The moments c_j = gᵀAʲg.

    >>> round(gamma_tilde(5, 17, 65, 257), 9)  # A = diag(1, 4) and g = (1, 1)
    0.25
    """
    return beta_tilde(c1, c2, c3, c4)


def gamma_hat(c1: float, c2: float, c3: float, c4: float) -> float:
    """Return γ̂, the long step that makes the next minimal gradient stepsize least.

    It is the larger root of (c2c4 − c3²)γ² − (c1c4 − c2c3)γ + (c1c3 − c2²), or NaN.

    Args:
        c1, c2, c3, c4: The moments c_j = gᵀAʲg.

    >>> round(gamma_hat(5, 17, 65, 257), 9)  # A = diag(1, 4) and g = (1, 1)
    1.0
    """
    return beta_hat(c1, c2, c3, c4)


def yuan(a: float, b: float, q: float) -> float:
    """Return Yuan's stepsize, which in two dimensions is 1/λ_n after a steepest descent step.

    Args:
        a, b: The exact stepsizes at the last gradient and at this one.
        q: ‖g‖² of this gradient over that of the last.

    >>> round(yuan(0.4, 0.4, 0.36), 9)  # A = diag(1, 4), from g = (1, 1)
    0.25
    """
    return 2 / (math.sqrt((1 / a - 1 / b) ** 2 + 4 * q / a**2) + 1 / a + 1 / b)


def or_else(now: Step, step: float, safe: float) -> float:
    """Return the step of a formula, or a safe step where that formula has broken down.

    Args:
        now: The rule's record of this iteration.
        step: What is returned if it is positive and finite.
        safe: What is returned otherwise, and counted in `Result.fallbacks`.

    >>> class Long(qterm.Rule):
    ...     def stepsize(self, now, past):
    ...         return or_else(now, now.bb1, now.sd)  # bb1 is NaN at k = 0
    """
    if 0 < step < math.inf:
        return step
    now.fell_back = True
    return safe


def _alpha_roots(c0: float, c1: float, c2: float, c3: float, c4: float) -> tuple[float, float]:
    if not (c0 > 0 and c1 > 0 and c2 > 0 and c3 > 0):
        return math.nan, math.nan
    r0, r1, r2, r3 = c1 / c0, c2 / c1, c3 / c2, c4 / c3
    if not r2 - r0 > _NOISE * r2:
        return math.nan, math.nan
    return _roots((r2 * r3 - r0 * r1) / (r2 - r0), r0 * r2 * ((r3 - r1) / (r2 - r0)))


def _beta_roots(c0: float, c1: float, c2: float, c3: float) -> tuple[float, float]:
    if not (c0 > 0 and c1 > 0 and c2 > 0 and c3 > 0):
        return math.nan, math.nan
    r0, r1, r2 = c1 / c0, c2 / c1, c3 / c2
    if not r1 - r0 > _NOISE * r1:
        return math.nan, math.nan
    return _roots(r1 * ((r2 - r0) / (r1 - r0)), r0 * r1 * ((r2 - r1) / (r1 - r0)))


def _roots(total: float, product: float) -> tuple[float, float]:
    """Return the two stepsizes whose reciprocals have this sum and this product, shorter first."""
    discriminant = total * total - 4 * product
    if not (total > 0 and discriminant >= 0):
        return math.nan, math.nan
    largest = (total + math.sqrt(discriminant)) / 2
    return 1 / largest, largest / product if product > 0 else math.nan
