"""The ends of a spectrum: estimates from the Dai–Yang method, and bounds for rules."""

import math
import numbers
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np
import scipy
from numpy.typing import NDArray

from qterm.errors import InputError
from qterm.quadratic.matrix import MatrixLike, Prepared, prepare
from qterm.quadratic.system import System
from qterm.support.arrays import Vector, norm
from qterm.support.jit import clock

_STEPS_BETWEEN_CHECKS = 20
_ROUNDING = 1e-14  # relative to λ_n, a residual that no iteration can improve on
_RISK = 1e-4  # about the chance that a bound is wrong
_BELOW, _ABOVE = 0.8, 1.02  # the bounds, over the extreme Ritz values
_NULL = 500  # an eigenvalue within this many roundings of the greatest counts as zero
_MOST_PRODUCTS = 100_000


@dataclass(frozen=True, kw_only=True, eq=False)
class EigenEstimate:
    """What `extreme_eigenpairs` returns: the least eigenvalue λ_1 and the greatest λ_n, in order.

    Up to rounding, both lie in [λ_1, λ_n], so their quotient never overstates the condition number,
    and A has an eigenvalue within each residual of each value. No residual can prove that this
    eigenvalue is the extreme one.

    Attributes:
        values: The two estimates.
        vectors: Their unit eigenvectors, as the columns of an n × 2 array.
        residuals: ‖Av − λv‖ for each.
        converged: Whether each residual is at most rtol·λ, or is only rounding.
        iterations: Steps taken, with one product with A each.

    >>> least, greatest = qterm.extreme_eigenpairs([[2, 1], [1, 2]]).values
    >>> print(f"κ ≥ {greatest / least:.1f}")
    κ ≥ 3.0
    """

    values: Vector
    vectors: NDArray[np.float64] = field(repr=False)
    residuals: Vector
    converged: bool
    iterations: int


def extreme_eigenpairs(
    A: MatrixLike, *, rtol: float = 1e-6, maxiter: int = 20_000, seed: int = 0
) -> EigenEstimate:
    """Estimate the least and the greatest eigenvalue of A, λ_1 and λ_n, with their eigenvectors.

    Under the step ‖g‖/‖Ag‖, two successive gradients come to span the plane of these eigenvectors
    (Li and Huang, Theorem 2). That takes of the order of λ_n/gap iterations, where the gap is the
    smaller of λ_2 − λ_1 and λ_n − λ_(n−1), so look at `converged` and `residuals` in the
    `EigenEstimate`. Lanczos methods are much faster.

    Args:
        A: A symmetric positive definite matrix: sparse, dense, a LinearOperator or `Prepared`.
        rtol: The residuals at which to stop, relative to their eigenvalues.
        maxiter: The most iterations.
        seed: The seed of the random first gradient.

    >>> qterm.extreme_eigenpairs([[2, 1], [1, 2]]).values.round(6).tolist()
    [1.0, 3.0]
    """
    if not (isinstance(rtol, numbers.Real) and 0 <= float(rtol) < 1):
        raise InputError(f"rtol must be at least 0 and below 1, not {rtol!r}.")
    if not (isinstance(maxiter, numbers.Integral) and int(maxiter) >= 0):
        raise InputError(f"maxiter must be a whole number, 0 or more, not {maxiter!r}.")
    A = prepare(A)
    g = np.random.default_rng(seed).standard_normal(A.shape[0])
    iterations = 0
    while True:
        estimate = _from_plane(A, g / norm(g), rtol, iterations)
        if estimate.converged or iterations == maxiter:
            return estimate
        for _ in range(min(_STEPS_BETWEEN_CHECKS, maxiter - iterations)):
            # Only the direction matters. Left to shrink, g would end as underflow.
            g /= norm(g)
            product = A @ g
            g -= product / norm(product)
            iterations += 1


def _from_plane(A: Prepared, g: Vector, rtol: float, iterations: int) -> EigenEstimate:
    """Return the Ritz pairs of the plane of g and the next gradient.

    The theorem's sum and difference of the two unit gradients lie in this plane and have the same
    limits, but they must also wait for the weights h1 and h2 to settle.
    """
    basis = np.linalg.qr(np.column_stack([g, A @ g])).Q
    images = np.column_stack([A @ column for column in basis.T])
    if not np.isfinite(images).all():
        raise InputError("A product with A has NaN or infinity.")
    values, rotation = np.linalg.eigh(basis.T @ images)
    values, rotation = values[[0, -1]], rotation[:, [0, -1]]  # the same pair twice if n = 1
    rounding = _ROUNDING * abs(values).max()
    if values[0] < -rounding:
        raise InputError(f"A is not positive definite: an eigenvalue is {values[0]:.3g} or less.")
    vectors = basis @ rotation
    residuals = np.array([norm(column) for column in (images @ rotation - vectors * values).T])
    return EigenEstimate(
        values=values,
        vectors=vectors,
        residuals=residuals,
        converged=bool((residuals <= np.maximum(rtol * values, rounding)).all()),
        iterations=iterations,
    )


def exact_bounds(system: System) -> tuple[float, float] | None:
    """Return the least positive eigenvalue and the greatest, if the problem is diagonal."""
    eigenvalues = system.eigenvalues()
    if eigenvalues is None or not eigenvalues.any():
        return None
    return float(eigenvalues[eigenvalues > 0].min()), float(eigenvalues.max())


def bounds_for_rule(system: System, deadline: float, most: float) -> tuple[float, float, int]:
    """Return bounds on the positive eigenvalues of the kernel's MA, and the products they took.

    The lower one is 0 if the products or the time run out before there is a better one.

    Lanczos's Ritz values lie inside the spectrum, so they are no bounds. But k steps from a start v
    also give a polynomial p with ‖p(A)v‖ = 1, which grows beyond the extreme Ritz values. An
    eigenvalue out where |p| is huge must have next to no part in v, and for a random v that is very
    unlikely (van Dorsselaer, Hochstenbach and van der Vorst 2000).
    """
    if exact := exact_bounds(system):
        a_scale, m_scale = system.scales()
        return exact[0] * a_scale * m_scale, exact[1] * a_scale * m_scale, 0
    start = np.random.default_rng(0).standard_normal(system.n)
    probes = system.settle_scales(start)
    enough = math.log(math.sqrt(system.n) / _RISK)
    diagonal, beside, next_check = [], [], 1.0
    for k, (alpha, beta) in enumerate(_lanczos(system, start), 1):
        diagonal.append(alpha)
        beside.append(beta)
        is_last = beta == 0 or k >= min(most - probes, _MOST_PRODUCTS) or clock() > deadline
        if k < next_check and not is_last:
            continue
        next_check = 1.1 * k
        greatest = _ritz_value(diagonal, beside, k - 1)
        if not greatest > 0:
            raise InputError("The spectrum has no positive bounds: A is not positive definite.")
        zeros = _pivots(diagonal, beside, _NULL * system.A.epsilon * greatest) < 0
        low, high = _BELOW * _ritz_value(diagonal, beside, zeros.sum()), _ABOVE * greatest
        low_holds, high_holds = (_log_p(diagonal, beside, t) > enough for t in (low, high))
        if is_last or (low_holds and high_holds):
            break
    return low if low_holds else 0.0, high, k + probes


def _lanczos(system: System, start: np.ndarray) -> Iterator[tuple[float, float]]:
    """Yield the rows of the tridiagonal matrix, for the operators as the kernel scales them."""
    a_scale, m_scale = system.scales()
    roots = system.preconditioner_roots()
    r = start if roots is None else start / roots  # so that no eigenvector is favoured
    r, last, alpha = r / scipy.linalg.blas.dnrm2(r), np.zeros(system.n), None
    while True:
        z = system.precondition(r) * m_scale
        if not (square := float(r @ z)) >= 0:
            raise InputError("The spectrum has no bounds: M is indefinite, or a product has NaN.")
        beta = math.sqrt(square)
        if alpha is not None:
            yield alpha, beta
        v, z = r / beta, z / beta
        r = system.A.product(z) * a_scale - beta * last
        alpha = float(r @ z)
        r, last = r - alpha * v, v


def _ritz_value(diagonal: list[float], beside: list[float], index: int) -> float:
    return scipy.linalg.eigvalsh_tridiagonal(diagonal, beside[:-1], "i", (index, index))[0]


def _pivots(diagonal: list[float], beside: list[float], t: float) -> np.ndarray:
    """Return the pivots of T − tI. One is negative for each Ritz value below t."""
    pivots = [diagonal[0] - t]
    for alpha, beta in zip(diagonal[1:], beside, strict=False):
        pivots.append(alpha - t - beta * beta / (pivots[-1] or 1e-16 * t))
    return np.array(pivots)


@np.errstate(divide="ignore")
def _log_p(diagonal: list[float], beside: list[float], t: float) -> float:
    return float(np.log(np.abs(_pivots(diagonal, beside, t)) / beside).sum())
