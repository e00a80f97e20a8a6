"""H: what BFGS makes of a diagonal matrix D with the last m pairs s = x⁺ − x and y = g⁺ − g.

The recursion that gives Hg is Nocedal's (1980). D follows Gilbert and Lemaréchal (1989), the
factor θ of y follows Biggs (1971), and conjugate pairs follow Vlček and Lukšan (2013).

Passes over the vectors are what takes the time, so some loops both store and sum. Their vectors are
rows of one array, which lie alike in every run, and so the sums always round alike.
"""

import numpy as np
from numba.extending import register_jitable

from qterm.support.arrays import CACHE_LINE, Vector, aligned_zeros
from qterm.support.jit import compiled
from qterm.support.loops import add, as_written, clip, dot, largest, summing

Mask = np.typing.NDArray[np.bool_]

# (S, Y, sy, least_sy, alpha, free, D). The pair with the number j has its s, y and s·y in row j % m
# of the first three. Rows may be longer than n. A pair is passed over once s·y falls to `least_sy`,
# as it then told mostly of variables that are now held. `alpha` is for the recursion.
_Arrays = tuple[Vector, Vector, Vector, Vector, Vector, Mask, Vector]


class InverseHessian:
    """This is H for n variables and m pairs. The bounds are empty if none is finite."""

    def __init__(self, n: int, m: int, lower: Vector, upper: Vector) -> None:
        self._lower, self._upper, self._count = lower, upper, 0
        width = n + -n % CACHE_LINE  # so that every row begins on one
        self._rows = aligned_zeros((2 * m + (4 if len(lower) else 2)) * width).reshape(-1, width)
        self._numbers, self._free = np.empty((3, m)), np.ones(n, bool)
        self._d = self._rows[2 * m + 1, :n]

    def forget(self) -> None:
        self._count = 0

    def direction(self, x: Vector, g: Vector, first_move: float) -> tuple[Vector, float, float]:
        """Return d = −Hg, max |d| and max |g|, on the free variables. `first_move` is for H = D."""
        rows, lower, upper = self._rows, self._lower, self._upper
        largest_d, largest_g = _direction(
            rows, self._numbers, self._free, self._count, x, g, lower, upper, first_move
        )
        return self._d, largest_d, largest_g

    def add_pair(self, x: Vector, new_x: Vector, g: Vector, new_g: Vector, theta: float) -> None:
        """Store s and θy in place of the oldest pair, and update D with them."""
        _add_pair(self._rows, self._numbers, self._free, self._count, x, new_x, g, new_g, theta)
        self._count += 1


@register_jitable
def _unpack(rows: Vector, numbers: Vector, free: Mask) -> _Arrays:
    """Name the parts of H, which travel in few arrays since each is slow to pass to Numba."""
    m = numbers.shape[1]
    S, Y, D = rows[:m], rows[m : 2 * m], rows[2 * m, : len(free)]
    return S, Y, numbers[0], numbers[1], numbers[2], free, D


@compiled
def _direction(
    rows: Vector,
    numbers: Vector,
    free: Mask,
    count: int,
    x: Vector,
    g: Vector,
    lower: Vector,
    upper: Vector,
    first_move: float,
) -> tuple[float, float]:
    H, others = _unpack(rows, numbers, free), rows[2 * numbers.shape[1] + 1 :]
    D, d = H[-1], others[0, : len(x)]
    _steepest_descent(H, count, x, g, lower, upper, d)
    largest_g = largest(d)
    if count == 0:
        _first_diagonal(D, x, d, lower, upper, first_move)
    _multiply(H, count, d)
    # Projecting x + d could undo much of the fall in f that d promises.
    if len(lower) and _projection_cost(x, d, D, lower, upper) > -0.1 * dot(g, d):
        _bend(H, count, x, g, lower, upper, d, others[1:])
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
    m, oldest, gamma = len(S), max(count - len(S), 0), 0.0
    factor, v = 0.0, D  # d + factor·v is still to be formed, in the pass of the next product
    for number in range(count - 1, oldest - 1, -1):
        j = number % m
        if sy[j] > least_sy[j]:
            gamma = gamma or sy[j] / _square(Y[j, : len(d)], D, free)  # from the newest pair
            alpha[j] = _add_and_dot(d, factor, v, S[j]) / sy[j]
            factor, v = -alpha[j], Y[j]
    gamma = gamma or 1.0
    for i in range(len(d)):
        d[i] = _where(free[i], gamma * D[i] * (d[i] + factor * v[i]))
    factor = 0.0
    for number in range(oldest, count):
        j = number % m
        if sy[j] > least_sy[j]:
            factor, v = alpha[j] - _add_and_dot(d, factor, v, Y[j]) / sy[j], S[j]
    add(d, factor, v)


@summing
def _add_and_dot(d: Vector, factor: float, v: Vector, w: Vector) -> float:
    """Add factor·v to d, and return d·w."""
    if factor == 0:
        return dot(d, w)
    total = 0.0
    for i in range(len(d)):
        d[i] = entry = _plus(d[i], factor * v[i])
        total += entry * w[i]
    return total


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
    r, bent = scratch[0, : len(x)], scratch[1, : len(x)]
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
    rows: Vector,
    numbers: Vector,
    free: Mask,
    count: int,
    x: Vector,
    new_x: Vector,
    g: Vector,
    new_g: Vector,
    theta: float,
) -> None:
    """Store a pair. Where f seems quadratic, take off the last pair's multiple that makes s·y⁻ 0.

    That is the pair which exact line searches would have given, so on a quadratic the method keeps
    the pace of conjugate gradients with one evaluation a step.
    """
    S, Y, sy, least_sy, _, _, D = _unpack(rows, numbers, free)
    j, last = count % len(S), (count - 1) % len(S)
    s, y = S[j, : len(x)], Y[j, : len(x)]
    for i in range(len(s)):
        s[i] = new_x[i] - x[i]
        y[i] = theta * (new_g[i] - g[i])
    sy[j], mixed, mirrored = _products(s, y, S[last], Y[last])  # the last two agree on a quadratic
    if count > 0 and last != j and sy[last] > least_sy[last]:
        c = mixed / sy[last]
        is_quadratic = abs(mixed - mirrored) < 0.1 * np.sqrt(sy[j]) * np.sqrt(sy[last])
        if is_quadratic and sy[j] - c * mirrored > 1e-4 * sy[j]:
            add(s, -c, S[last])
            add(y, -c, Y[last])
            sy[j] -= c * mirrored
    least_sy[j] = sy[j] / 4
    _update_diagonal(D, s, y, sy[j], free)


@summing
def _products(s: Vector, y: Vector, last_s: Vector, last_y: Vector) -> tuple[float, float, float]:
    sy = mixed = mirrored = 0.0
    for i in range(len(s)):
        sy += s[i] * y[i]
        mixed += s[i] * last_y[i]
        mirrored += y[i] * last_s[i]
    return sy, mixed, mirrored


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
def _plus(a: float, b: float) -> float:
    return a + b


@as_written
def _where(is_free: bool, value: float) -> float:
    return value if is_free else 0.0
