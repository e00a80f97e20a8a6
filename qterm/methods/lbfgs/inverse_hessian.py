"""H: what BFGS makes of a diagonal matrix D with the last m pairs s = x⁺ − x and y = g⁺ − g.

The recursion that gives Hg is Nocedal's (1980). D follows Gilbert and Lemaréchal (1989), the
factor θ of y follows Biggs (1971), and conjugate pairs follow Vlček and Lukšan (2013).

Passes over the vectors are what takes the time, so some loops both store and sum.
"""

from typing import NamedTuple

import numpy as np

from qterm.support.arrays import CACHE_LINE, Indices, Vector, aligned_zeros
from qterm.support.jit import with_methods
from qterm.support.loops import add, as_written, clip, dot, largest, plus, size_bits, summing

Mask = np.typing.NDArray[np.bool_]


@with_methods
class InverseHessian(NamedTuple):
    """This is H, with the direction d that it gives. The bounds are empty if none is finite."""

    S: Vector  # the pair with the number j is in row j % m. Rows may be longer than n
    Y: Vector
    sy: Vector
    least_sy: Vector  # a pair that falls to this told mostly of variables that are now held
    added: Indices  # its one entry counts the pairs so far
    D: Vector
    lower: Vector
    upper: Vector
    free: Mask
    d: Vector
    alpha: Vector  # of the recursion
    r: Vector  # of `bend`, as is the next
    bent: Vector

    def forget(self) -> None:
        self.added[0] = 0

    def set_direction(self, x: Vector, g: Vector, first_move: float) -> tuple[float, float]:
        """Set d = −Hg on the free variables, and return max |d| and max |g| over them."""
        D, d, lower, upper = self.D, self.d, self.lower, self.upper
        self.find_free_variables(x, g)
        largest_g = _steepest_descent(g, self.free, d)
        if self.added[0] == 0:
            self.set_first_diagonal(x, first_move)
        self.multiply(d)
        # Projecting x + d could undo much of the fall in f that d promises.
        if len(lower) and _projection_cost(x, d, D, lower, upper) > -0.1 * dot(g, d):
            self.bend(x, g)
        return largest(d), largest_g

    def find_free_variables(self, x: Vector, g: Vector) -> None:
        """Find them, and make every s zero elsewhere, which keeps the recursion to them."""
        S, Y, sy, free, lower, upper = self.S, self.Y, self.sy, self.free, self.lower, self.upper
        is_newly_held, newly_held = self.d, 0  # d serves as scratch until it is set
        for i in range(len(lower)):
            is_held = ((x[i] <= lower[i]) & (g[i] >= 0)) | ((x[i] >= upper[i]) & (g[i] <= 0))
            newly_held += is_held & free[i]
            is_newly_held[i], free[i] = is_held & free[i], not is_held
        for i in range(len(x) if newly_held else 0):
            if is_newly_held[i]:
                for j in range(min(self.added[0], len(S))):
                    sy[j] -= S[j, i] * Y[j, i]
                    S[j, i] = 0.0

    def set_first_diagonal(self, x: Vector, move: float) -> None:
        """Set D to the constant at which Dd moves nothing by more than move·max(1, |x|/100)."""
        widest = 0.0 if len(self.lower) else np.inf  # in a tiny box, long steps all end in a corner
        for i in range(len(self.lower)):
            widest = max(widest, self.upper[i] - self.lower[i])
        excess = 0.0
        for i in range(len(x)):
            excess = max(excess, abs(self.d[i]) / min(max(abs(x[i]) / 100, 1.0), widest))
        for i in range(len(x)):
            self.D[i] = move / excess

    def multiply(self, d: Vector) -> None:
        """Set d ← Hd on the free variables, by the two-loop recursion."""
        S, Y, sy, alpha, free, D = self.S, self.Y, self.sy, self.alpha, self.free, self.D
        m, count, gamma = len(S), self.added[0], 0.0
        oldest = max(count - m, 0)
        factor, v = 0.0, D  # d + factor·v is still to be formed, in the pass of the next product
        for number in range(count - 1, oldest - 1, -1):
            j = number % m
            if sy[j] > self.least_sy[j]:
                gamma = gamma or sy[j] / _square(Y[j, : len(d)], D, free)  # from the newest pair
                alpha[j] = _add_and_dot(d, factor, v, S[j]) / sy[j]
                factor, v = -alpha[j], Y[j]
        gamma = gamma or 1.0
        for i in range(len(d)):
            d[i] = _where(free[i], gamma * D[i] * (d[i] + factor * v[i]))
        factor = 0.0
        for number in range(oldest, count):
            j = number % m
            if sy[j] > self.least_sy[j]:
                factor, v = alpha[j] - _add_and_dot(d, factor, v, Y[j]) / sy[j], S[j]
        add(d, factor, v)

    def bend(self, x: Vector, g: Vector) -> None:
        """End d on the bounds that it crosses, and let the other variables make up for it.

        With r = P(x + d) − (x + d), the cheapest move that goes as far along r is a multiple of Hr.
        The projection alone would run up the side of a narrow valley.
        """
        d, lower, upper, r, bent = self.d, self.lower, self.upper, self.r, self.bent
        for i in range(len(d)):
            bent[i] = r[i] = clip(d[i], lower[i] - x[i], upper[i] - x[i]) - d[i]
        self.multiply(bent)
        multiple = dot(r, r) / dot(r, bent)
        for i in range(len(d)):
            lowest, highest = lower[i] - x[i], upper[i] - x[i]
            inside = clip(d[i], lowest, highest) * (1 + 1e-9)  # so that rounding misses no bound
            bent[i] = inside if r[i] else d[i] + multiple * bent[i]
            r[i] = clip(bent[i], lowest, highest)  # r now becomes the move that is made
        if abs(multiple) < np.inf and dot(g, r) < 0:
            for i in range(len(d)):
                d[i] = bent[i]

    def add_pair(self, x: Vector, new_x: Vector, g: Vector, new_g: Vector, theta: float) -> None:
        """Store s and θy in place of the oldest pair, and update D with them.

        Where f seems quadratic, take off the last pair's multiple that makes s·y⁻ zero. That is the
        pair which exact line searches would have given, so on a quadratic the method keeps the pace
        of conjugate gradients with one evaluation a step.
        """
        S, Y, sy, least_sy, count = self.S, self.Y, self.sy, self.least_sy, self.added[0]
        j, last = count % len(S), (count - 1) % len(S)
        s, y = S[j, : len(x)], Y[j, : len(x)]
        _set_difference(s, 1.0, new_x, x)
        _set_difference(y, theta, new_g, g)
        sy[j], mixed, mirrored = _products(s, y, S[last], Y[last])
        if count > 0 and last != j and sy[last] > least_sy[last]:
            c = mixed / sy[last]
            is_quadratic = abs(mixed - mirrored) < 0.1 * np.sqrt(sy[j]) * np.sqrt(sy[last])
            if is_quadratic and sy[j] - c * mirrored > 1e-4 * sy[j]:
                add(s, -c, S[last])
                add(y, -c, Y[last])
                sy[j] -= c * mirrored
        least_sy[j], self.added[0] = sy[j] / 4, count + 1
        self.update_diagonal(s, y, sy[j])

    def update_diagonal(self, s: Vector, y: Vector, sy: float) -> None:
        """Scale D so that y·Dy = s·y. Then B = 1/D becomes the diagonal of its BFGS update."""
        B = D = self.D  # B takes D's place for a moment
        per_sy, per_sbs = 1 / sy, 1 / _invert(D, _square(y, D, self.free) / sy, s, self.free)
        for i in range(len(D)):
            yi, bs = _where(self.free[i], y[i]), B[i] * s[i]
            D[i] = 1 / max(B[i] + yi * (yi * per_sy) - bs * (bs * per_sbs), 1e-12 * B[i])


def inverse_hessian(n: int, m: int, is_bounded: bool) -> tuple[InverseHessian, list[Vector]]:
    """Return an H with no pairs or bounds set yet, and four vectors for x, g, x⁺ and g⁺.

    All are rows of one array, which lie alike in every run, so that sums always round alike.
    """
    width = n + -n % CACHE_LINE  # so that every row begins on one
    rows = aligned_zeros((2 * m + 6 + 4 * is_bounded) * width).reshape(-1, width)
    S, Y, (D, d, *others) = rows[:m], rows[m : 2 * m], rows[2 * m :, :n]
    lower, upper, r, bent = others[4:] or [d[:0]] * 4
    sy, least_sy, alpha = np.empty(m), np.empty(m), np.empty(m)
    added, free = np.zeros(1, np.int64), np.ones(n, bool)
    H = InverseHessian(S, Y, sy, least_sy, added, D, lower, upper, free, d, alpha, r, bent)
    return H, others[:4]


@as_written
def _steepest_descent(g: Vector, free: Mask, d: Vector) -> float:
    """Set d to −g on the free variables, and return max |d|."""
    bits = 0
    for i in range(len(d)):
        d[i] = _where(free[i], -g[i])
        bits = max(bits, size_bits(d[i]))
    return np.int64(bits).view(np.float64)


@summing
def _add_and_dot(d: Vector, factor: float, v: Vector, w: Vector) -> float:
    """Add factor·v to d, and return d·w."""
    if factor == 0:
        return dot(d, w)
    total = 0.0
    for i in range(len(d)):
        d[i] = entry = plus(d[i], factor * v[i])
        total += entry * w[i]
    return total


@as_written
def _set_difference(out: Vector, factor: float, a: Vector, b: Vector) -> None:
    for i in range(len(out)):
        out[i] = factor * (a[i] - b[i])


@summing
def _products(s: Vector, y: Vector, last_s: Vector, last_y: Vector) -> tuple[float, float, float]:
    """Return s·y, s·y⁻ and y·s⁻. The last two agree on a quadratic."""
    sy = mixed = mirrored = 0.0
    for i in range(len(s)):
        sy += s[i] * y[i]
        mixed += s[i] * last_y[i]
        mirrored += y[i] * last_s[i]
    return sy, mixed, mirrored


@summing
def _invert(D: Vector, scale: float, s: Vector, free: Mask) -> float:
    """Replace D by B = scale/D, and return s·Bs on the free variables."""
    total = 0.0
    for i in range(len(D)):
        D[i] = entry = scale / D[i]
        total += _weighted_square(_where(free[i], s[i]), entry)
    return total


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
