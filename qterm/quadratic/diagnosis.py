"""What went wrong in a solve: why it failed, or why x may be wrong though it converged."""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from qterm.quadratic import engine
from qterm.result import Status
from qterm.support.arrays import Apply, Records, Vector, norm
from qterm.support.limits import limit_bytes

_KRYLOV_DEPTH = 3
_NOISE = 1e-8
OUT_OF_REACH = "Rounding errors put the tolerance out of reach."
_USE_OTHER = (
    "Use a solver for general systems, such as MINRES, or check the matrix. "
    "If it is negative definite, negate A and b."
)
# Gaps between the sizes of rows, in powers of two. Sound models have small rows below a gap of 2²⁰,
# so where most rows lie above a gap, it must be wider to count.
_GAP, _GAP_BELOW_MOST_ROWS = 15, 24


def explain(
    event: int,
    cycle: Records,
    multiply: Apply,
    suspects: list[Vector],
    describe_bad_step: Callable[[], str],
) -> tuple[Status, str]:
    """Return the status and advice for a cycle's event. A's curvature is tried at the suspects."""
    if event == engine.OUT_OF_TIME:
        return Status.MAX_TIME, "Raise max_seconds or use a preconditioner."
    if event == engine.OUT_OF_MEMORY:
        return Status.MAX_MEMORY, (
            f"The history of the steps, of all starts together, reached the limit of "
            f"{limit_bytes() / 1e9:g} GB. Ask for fewer iterations, starts or curves, or raise the "
            "limit with the environment variable QTERM_MAX_GB."
        )
    if event == engine.NO_CURVATURE and cycle[-1]["c0"] <= 0:
        return Status.NOT_POSITIVE_DEFINITE, "gᵀMg ≤ 0, so M is not positive definite."
    if event == engine.NO_CURVATURE:
        return Status.NOT_POSITIVE_DEFINITE, (
            "vᵀAv ≤ 0 along a step, so A is indefinite, or singular with b outside its range. "
            + _USE_OTHER
        )
    if _find_negative_curvature(multiply, suspects):
        return Status.NOT_POSITIVE_DEFINITE, f"vᵀAv < 0 for some v: A is indefinite. {_USE_OTHER}"
    if event == engine.AT_AIM:
        return Status.STAGNATED, (
            f"{OUT_OF_REACH} Raise it, or use a preconditioner or a more cautious method. "
            "If A is singular, check that b is in its range."
        )
    if event == engine.BAD_STEP:
        return Status.NON_FINITE, describe_bad_step()
    if event == engine.OVERFLOW:
        return Status.NON_FINITE, (
            "The gradient grew without bound or became NaN. Check that A and M are symmetric "
            "positive definite and that b is in A's range, or choose a more cautious method."
        )
    return Status.MAX_ITER, (
        "Raise the iteration limit or use a preconditioner. If the residual no longer falls, "
        "A may be singular with b outside its range."
    )


def _find_negative_curvature(multiply: Apply, suspects: list[Vector]) -> bool:
    """Tell whether vᵀAv < 0, beyond rounding, for some v in a small Krylov space of a suspect.

    Iterates can run away although every gᵀAg is positive, since the gradients zigzag around a
    direction of negative curvature. Such a direction lies in their span.
    """
    for v in suspects:
        basis: list[Vector] = []
        images: list[Vector] = []
        while len(basis) < _KRYLOV_DEPTH and np.isfinite(v).all():
            size = norm(v)
            for q in 2 * basis:  # twice, for orthogonality to working precision
                v = v - (q @ v) * q
            if norm(v) <= _NOISE * size:
                break
            basis.append(v / norm(v))
            images.append(v := multiply(basis[-1]))
        projection = np.array([[q @ image for q in basis] for image in images])
        if basis and np.isfinite(projection).all():
            least = np.linalg.eigvalsh(projection)[0]
            if least < -_NOISE * max(map(norm, images)):
                return True
    return False


def heavy_rows(sizes: Vector) -> list[NDArray[np.bool_]]:
    """Find the rows that lie above each wide gap in the sizes of a matrix's rows."""
    sizes_in_use = sizes[sizes > 0]
    if not len(sizes_in_use) or sizes_in_use.max() / 2 ** (_GAP - 1) < sizes_in_use.min():
        return []
    exponents = np.frexp(sizes_in_use)[1]
    levels = np.flatnonzero(np.bincount(exponents - exponents.min())) + exponents.min()
    found = []
    for i in np.flatnonzero(np.diff(levels) >= _GAP):
        heavy = sizes >= np.ldexp(0.5, levels[i + 1])
        if 2 * heavy.sum() <= len(sizes) or levels[i + 1] - levels[i] >= _GAP_BELOW_MOST_ROWS:
            found.append(heavy)
    return found


def describe_penalty(
    heavy: NDArray[np.bool_],
    gradient_at: Apply,
    x0: Vector,
    x: Vector,
    gradient: Vector,
    rtol: float,
    atol: float,
) -> str:
    """Return a warning if only the heavy rows met the tolerance, and the others are far from it.

    A penalty fixes an unknown by a huge diagonal entry, and puts that entry times the fixed value
    in b. Such rows make up all of the first gradient, so one step can meet the tolerance.
    """
    left = norm(gradient[~heavy])
    if left <= atol:
        return ""
    first = max(norm(gradient_at(np.where(heavy, x, start))[~heavy]) for start in (0.0, x0))
    if left <= first * max(min(100 * rtol, 0.1), rtol, 1e-8):
        return ""
    return (
        f"But x may be wrong: {heavy.sum()} of A's {len(heavy)} rows are scaled far above the "
        "rest, as by a penalty, and they alone met the tolerance. The other rows are at residual "
        f"{left / max(first, left):.0e}. Remove the fixed unknowns from the system and move their "
        "values into b or, if the penalty is mild, tighten the tolerance."
    )
