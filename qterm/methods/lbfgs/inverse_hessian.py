"""H: what BFGS makes of a diagonal matrix D with the last m pairs s = x⁺ − x and y = g⁺ − g.

The recursion that gives Hg is Nocedal's (1980). D follows Gilbert and Lemaréchal (1989), the
factor θ of y follows Biggs (1971), and conjugate pairs follow Vlček and Lukšan (2013).
"""

import numpy as np
from numba.extending import register_jitable

from qterm.support.arrays import CACHE_LINE, Vector, aligned_zeros
from qterm.support.jit import compiled
from qterm.support.loops import add, as_written, clip, dot, largest, summing

Mask = np.typing.NDArray[np.bool_]

# (S, Y, sy, least_sy, alpha, free, D), since a named tuple is slow to pass to Numba. The pair with
# the number j has its s, y and s·y in row j % m of the first three. Rows may be longer than n.
# A pair is passed over once s·y falls to `least_sy`, as it then told mostly of variables that are
# now held. `alpha` is for the recursion's coefficients.
_Arrays = tuple[Vector, Vector, Vector, Vector, Vector, Mask, Vector]


class InverseHessian:
    """This is H for n variables and m pairs. The bounds are empty if none is finite."""

    def __init__(self, n: int, m: int, lower: Vector, upper: Vector) -> None:
        self._lower, self._upper, self._count = lower, upper, 0
        width = n + -n % CACHE_LINE  # so that every row begins on one
        rows = aligned_zeros((2 * m + 2) * width).reshape(-1, width)
        S, Y, D, self._d = rows[:m], rows[m:-2], rows[-2, :n], rows[-1, :n]
        self._scratch = np.empty((2, len(lower)))
        self._H = S, Y, np.empty(m), np.empty(m), np.empty(m), np.ones(n, bool), D

    def forget(self) -> None:
        self._count = 0

    def direction(self, x: Vector, g: Vector, first_move: float) -> tuple[Vector, float, float]:
        """Return d = −Hg, max |d| and max |g|, on the free variables. `first_move` is for H = D."""
        largest_d, largest_g = _direction(
            self._H, self._count, x, g, self._lower, self._upper, first_move, self._d, self._scratch
        )
        return self._d, largest_d, largest_g

    def add_pair(self, x: Vector, new_x: Vector, g: Vector, new_g: Vector, theta: float) -> None:
        """Store s and θy in place of the oldest pair, and update D with them."""
        _add_pair(self._H, self._count, x, new_x, g, new_g, theta)
        self._count += 1


@compiled
def _direction(
    H: _Arrays,
    count: int,
    x: Vector,
    g: Vector,
    lower: Vector,
    upper: Vector,
    first_move: float,
    d: Vector,
    scratch: Vector,
) -> tuple[float, float]:
    D = H[-1]
    _steepest_descent(H, count, x, g, lower, upper, d)
    largest_g = largest(d)
    if count == 0:
        _first_diagonal(D, x, d, lower, upper, first_move)
    _multiply(H, count, d)
    # Projecting x + d could undo much of the fall in f that d promises.
    if len(lower) and _projection_cost(x, d, D, lower, upper) > -0.1 * dot(g, d):
        _bend(H, count, x, g, lower, upper, d, scratch)
    return largest(d), largest_g


@register_jitable
def _steepest_descent(
    H: _Arrays, count: int, x: Vector, g: Vector, lower: Vector, upper: Vector, d: Vector
) -> None:
    """Find the free variables, and set d to −g on them."""
    S, Y, sy, _, _, free, _ = H
    is_newly_held, newly_held = d, 0  # d serves as scratch until it is set
    for i in range(len(lower)):
        is_held = ((x[i] <= lower[i]) & (g[i] >= 0)) | ((x[i] >= upper[i]) & (g[i] <= 0))
        newly_held += is_held & free[i]
        is_newly_held[i], free[i] = is_held & free[i], not is_held
    if newly_held:  # every s becomes zero there, which keeps the recursion to the free variables
        for i in range(len(x)):
            if is_newly_held[i]:
                for j in range(min(count, len(S))):
                    sy[j] -= S[j, i] * Y[j, i]
                    S[j, i] = 0.0
    for i in range(len(d)):
        d[i] = _where(free[i], -g[i])


@register_jitable
def _first_diagonal(
    D: Vector, x: Vector, d: Vector, lower: Vector, upper: Vector, move: float
) -> None:
    """Set D to the constant at which Dd moves nothing by more than move·max(1, |x|/100)."""
    widest = 0.0 if len(lower) else np.inf  # in a tiny box, long steps would all end in one corner
    for i in range(len(lower)):
        widest = max(widest, upper[i] - lower[i])
    excess = 0.0
    for i in range(len(x)):
        excess = max(excess, abs(d[i]) / min(max(abs(x[i]) / 100, 1.0), widest))
    for i in range(len(x)):
        D[i] = move / excess


@register_jitable
def _multiply(H: _Arrays, count: int, d: Vector) -> None:
    """Set d ← Hd on the free variables, by the two-loop recursion."""
    S, Y, sy, least_sy, alpha, free, D = H
    m, n, gamma = len(S), len(d), 0.0
    for number in range(count - 1, max(count - m, 0) - 1, -1):
        j = number % m
        if sy[j] > least_sy[j]:
            alpha[j] = dot(d, S[j]) / sy[j]
            add(d, -alpha[j], Y[j])
            gamma = gamma or sy[j] / _square(Y[j, :n], D, free)  # from the newest pair
    gamma = gamma or 1.0
    for i in range(n):
        d[i] = _where(free[i], gamma * D[i] * d[i])
    for number in range(max(count - m, 0), count):
        j = number % m
        if sy[j] > least_sy[j]:
            add(d, alpha[j] - dot(d, Y[j]) / sy[j], S[j])


@register_jitable
def _bend(
    H: _Arrays,
    count: int,
    x: Vector,
    g: Vector,
    lower: Vector,
    upper: Vector,
    d: Vector,
    scratch: Vector,
) -> None:
    """End d on the bounds that it crosses, and let the other variables make up for it.

    With r = P(x + d) − (x + d), the cheapest move that goes as far along r is a multiple of Hr. The
    projection alone would run up the side of a narrow valley.
    """
    r, bent = scratch[0], scratch[1]
    for i in range(len(d)):
        bent[i] = r[i] = clip(d[i], lower[i] - x[i], upper[i] - x[i]) - d[i]
    _multiply(H, count, bent)
    multiple = dot(r, r) / dot(r, bent)
    for i in range(len(d)):
        lowest, highest = lower[i] - x[i], upper[i] - x[i]
        inside = clip(d[i], lowest, highest) * (1 + 1e-9)  # so that rounding misses no bound
        bent[i] = inside if r[i] else d[i] + multiple * bent[i]
        r[i] = clip(bent[i], lowest, highest)  # r now becomes the move that is made
    if abs(multiple) < np.inf and dot(g, r) < 0:
        for i in range(len(d)):
            d[i] = bent[i]


@compiled
def _add_pair(
    H: _Arrays, count: int, x: Vector, new_x: Vector, g: Vector, new_g: Vector, theta: float
) -> None:
    S, Y, sy, least_sy, _, free, D = H
    j, last = count % len(S), (count - 1) % len(S)
    s, y = S[j, : len(x)], Y[j, : len(x)]
    for i in range(len(s)):
        s[i] = new_x[i] - x[i]
        y[i] = theta * (new_g[i] - g[i])
    sy[j] = dot(s, y)
    if count > 0 and last != j and sy[last] > least_sy[last]:
        sy[j] = _make_conjugate(s, y, sy[j], S[last], Y[last], sy[last])
    least_sy[j] = sy[j] / 4
    _update_diagonal(D, s, y, sy[j], free)


@register_jitable
def _make_conjugate(
    s: Vector, y: Vector, sy: float, last_s: Vector, last_y: Vector, last_sy: float
) -> float:
    """Where f seems quadratic, take off the multiple of the last pair that makes s·y⁻ zero.

    That is the pair which exact line searches would have given, so on a quadratic the method keeps
    the pace of conjugate gradients with one evaluation a step. Return the new s·y.
    """
    mixed, mirrored = dot(s, last_y), dot(y, last_s)  # equal on a quadratic
    c = mixed / last_sy
    is_quadratic = abs(mixed - mirrored) < 0.1 * np.sqrt(sy) * np.sqrt(last_sy)
    if not (is_quadratic and sy - c * mirrored > 1e-4 * sy):
        return sy
    add(s, -c, last_s)
    add(y, -c, last_y)
    return sy - c * mirrored


@register_jitable
def _update_diagonal(D: Vector, s: Vector, y: Vector, sy: float, free: Mask) -> None:
    """Scale D so that y·Dy = s·y. Then 1/D becomes the diagonal of the BFGS update of B = 1/D."""
    B, scale = D, _square(y, D, free) / sy  # B takes D's place for a moment
    for i in range(len(D)):
        B[i] = scale / D[i]
    per_sy, per_sbs = 1 / sy, 1 / _square(s, B, free)
    for i in range(len(D)):
        yi, bs = _where(free[i], y[i]), B[i] * s[i]
        D[i] = 1 / max(B[i] + yi * (yi * per_sy) - bs * (bs * per_sbs), 1e-12 * B[i])


@summing
def _projection_cost(x: Vector, d: Vector, D: Vector, lower: Vector, upper: Vector) -> float:
    total = 0.0
    for i in range(len(x)):
        outside = max(lower[i] - x[i] - d[i], x[i] + d[i] - upper[i], 0.0)
        total += _weighted_square(outside, 1 / D[i])
    return total


@summing
def _square(v: Vector, diagonal: Vector, free: Mask) -> float:
    total = 0.0
    for i in range(len(v)):
        total += _weighted_square(_where(free[i], v[i]), diagonal[i])
    return total


@as_written
def _weighted_square(v: float, weight: float) -> float:
    return v * weight * v  # v·v alone may overflow


@as_written
def _where(is_free: bool, value: float) -> float:
    return value if is_free else 0.0
