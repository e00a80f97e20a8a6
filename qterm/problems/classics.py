"""The classic test functions for any n, each with its standard start, bounds and known minimum.

They come from Moré, Garbow and Hillstrom (1981), Raydan (1997) and CUTEst. Each formula returns f
and its gradient, and its docstring, whose indices count from 1, is what `qterm problems` lists.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from qterm.errors import InputError
from qterm.problems.base import Problem, Traits
from qterm.problems.instances import Smooth
from qterm.support.arrays import Vector
from qterm.support.limits import check_shape
from qterm.support.text import did_you_mean

Evaluation = tuple[float | Vector, Vector]  # NumPy's hints take a dot product for an array
Formula = Callable[[Vector], Evaluation]
OfSize = Callable[[int], Vector]


class Function(Problem):
    """A classic test function of n variables, from its standard start. Rosenbrock's by default.

    Args:
        name: One of the functions that `qterm problems` lists.
        n: The number of variables.
        x0, minimum: These replace the start and f*, as in any `Problem`.

    >>> Function(name="wood", n=4).draw(np.random.default_rng(0)).x0
    array([-3., -1., -3., -1.])
    """

    _traits = Traits(is_smooth=True, needs_name=True)

    n: int = 1000

    def check(self) -> None:
        self.name = self.name or "rosenbrock"
        find(self.name).check_size(self.n)
        check_shape((self.n,))

    def instance(self, rng: np.random.Generator) -> Smooth:
        return find(self.name).build(self.n)


@dataclass(frozen=True)
class Classic:
    """A test problem for any n that is a multiple of `block` and at least `least_n`.

    Attributes:
        solution: The minimiser, where there is one alone and it is known.
        minimum: The least f, where it is known without a solution.
        cutest: The name of the same problem in CUTEst.
    """

    name: str
    formula: Formula
    start: OfSize
    convex: bool = False
    solution: OfSize | None = None
    minimum: Callable[[int], float] | None = None
    bounds: tuple[OfSize, OfSize] | None = None
    block: int = 1
    least_n: int = 2
    cutest: str | None = None

    @property
    def description(self) -> str:
        return self.formula.__doc__ or ""

    def check_size(self, n: int) -> None:
        least = max(self.least_n, self.block)
        if n < least or n % self.block:
            kind = f"a multiple of {self.block}" if self.block > 1 else "a whole number"
            raise InputError(f"{self.name}: n must be {kind}, at least {least}, not {n!r}.")

    def build(self, n: int) -> Smooth:
        self.check_size(n)
        solution = self.solution(n) if self.solution else None
        minimum = self.minimum(n) if self.minimum else None
        return Smooth(
            # A long trial step may overflow, and a line search expects that.
            np.errstate(all="ignore")(self.formula),
            self.start(n),
            bounds=np.column_stack([side(n) for side in self.bounds]) if self.bounds else None,
            minimum=minimum if solution is None else float(self.formula(solution)[0]),
            solution=solution,
        )


CLASSICS: dict[str, Classic] = {}


def find(name: str) -> Classic:
    if name in CLASSICS:
        return CLASSICS[name]
    hint = did_you_mean(name, CLASSICS)
    raise InputError(f"Unknown function {name!r}.{hint} There are {', '.join(CLASSICS)}.")


def _classic(start: OfSize, **facts: Any) -> Callable[[Formula], Formula]:
    """Return a decorator that enters a formula in CLASSICS. `facts` are fields of `Classic`."""

    def enter(formula: Formula) -> Formula:
        CLASSICS[formula.__name__] = Classic(formula.__name__, formula, start, **facts)
        return formula

    return enter


def indices(n: int) -> Vector:
    return np.arange(1.0, n + 1)


def _chained(by_first: Vector, by_second: Vector) -> Vector:
    """Return the gradient of Σ φ(x_i, x_{i+1}), from φ's two derivatives."""
    g = np.append(by_first, 0.0)
    g[1:] += by_second
    return g


def _interleaved(*parts: Vector) -> Vector:
    return np.column_stack(parts).ravel()


def _repeat(*pattern: float) -> OfSize:
    return lambda n: np.resize(np.array(pattern, np.float64), n)


def _all_but_last(value: float, last: float) -> OfSize:
    return lambda n: np.append(np.full(n - 1, value), last)


_ZEROS, _ONES, _NO_LIMIT = _repeat(0), _repeat(1), _repeat(np.inf)


@_classic(_repeat(-1.2, 1), solution=_ONES)
def rosenbrock(x: Vector) -> Evaluation:
    """Σ 100(x_{i+1} − x_i²)² + (x_i − 1)²"""
    a = x[:-1]
    r = x[1:] - a * a
    return 100 * (r @ r) + (a - 1) @ (a - 1), _chained(2 * (a - 1) - 400 * a * r, 200 * r)


@_classic(_repeat(-1.2, 1), solution=_ONES, block=2)
def extended_rosenbrock(x: Vector) -> Evaluation:
    """Σ over pairs (a, b) of 100(b − a²)² + (a − 1)²"""
    a = x[::2]
    r = x[1::2] - a * a
    return 100 * (r @ r) + (a - 1) @ (a - 1), _interleaved(2 * (a - 1) - 400 * a * r, 200 * r)


@_classic(_repeat(3, -1, 0, 1), convex=True, solution=_ZEROS, block=4, cutest="POWELLSG")
def powell(x: Vector) -> Evaluation:
    """Σ over fours of (a + 10b)² + 5(c − d)² + (b − 2c)⁴ + 10(a − d)⁴"""
    a, b, c, d = x.reshape(-1, 4).T
    p, q, r, s = a + 10 * b, c - d, b - 2 * c, a - d
    r3, s3 = r * r * r, s * s * s
    g = _interleaved(2 * p + 40 * s3, 20 * p + 4 * r3, 10 * q - 8 * r3, -10 * q - 40 * s3)
    return p @ p + 5 * (q @ q) + r3 @ r + 10 * (s3 @ s), g


@_classic(_repeat(-3, -1), solution=_ONES, block=4, cutest="WOODS")
def wood(x: Vector) -> Evaluation:
    """Σ over fours of 100(b−a²)² + (a−1)² + 90(d−c²)² + (c−1)² + 10(b+d−2)² + (b−d)²/10"""
    a, b, c, d = x.reshape(-1, 4).T
    p, q, r, s = b - a * a, d - c * c, b + d - 2, b - d
    terms = 100 * p * p + (a - 1) ** 2 + 90 * q * q + (c - 1) ** 2 + 10 * r * r + s * s / 10
    return terms.sum(), _interleaved(
        2 * (a - 1) - 400 * a * p,
        200 * p + 20 * r + s / 5,
        2 * (c - 1) - 360 * c * q,
        180 * q + 20 * r - s / 5,
    )


@_classic(_ONES, convex=True, solution=_all_but_last(1, 0), cutest="ARWHEAD")
def arwhead(x: Vector) -> Evaluation:
    """Σ_{i<n} (x_i² + x_n²)² − 4x_i + 3"""
    a = x[:-1]
    r = a * a + x[-1] ** 2
    return (r * r - 4 * a + 3).sum(), np.append(4 * r * a - 4, 4 * x[-1] * r.sum())


@_classic(_repeat(2), convex=True, cutest="ENGVAL1")
def engval1(x: Vector) -> Evaluation:
    """Σ (x_i² + x_{i+1}²)² − 4x_i + 3"""
    a, b = x[:-1], x[1:]
    r = a * a + b * b
    return (r * r - 4 * a + 3).sum(), _chained(4 * r * a - 4, 4 * r * b)


@_classic(_repeat(4), solution=_ONES, cutest="LIARWHD")
def liarwhd(x: Vector) -> Evaluation:
    """Σ 4(x_i² − x_1)² + (x_i − 1)²"""
    r = x * x - x[0]
    g = 16 * r * x + 2 * (x - 1)
    g[0] -= 8 * r.sum()
    return 4 * (r @ r) + (x - 1) @ (x - 1), g


@_classic(_ONES, convex=True, solution=lambda n: 0.5 ** (indices(n) - 1), cutest="TRIDIA")
def tridia(x: Vector) -> Evaluation:
    """(x_1 − 1)² + Σ_{i>1} i(2x_i − x_{i−1})²"""
    r = 2 * x[1:] - x[:-1]
    weighted = indices(len(x))[1:] * r
    g = _chained(-2 * weighted, 4 * weighted)
    g[0] += 2 * (x[0] - 1)
    return (x[0] - 1) ** 2 + weighted @ r, g


@_classic(_repeat(2), convex=True, solution=indices, cutest="QUARTC")
def quartic(x: Vector) -> Evaluation:
    """Σ (x_i − i)⁴"""
    r = x - indices(len(x))
    cubes = r * r * r
    return cubes @ r, 4 * cubes


@_classic(_ONES, convex=True, solution=_ZEROS, cutest="POWER")
def power(x: Vector) -> Evaluation:
    """(Σ i·x_i²)²"""
    weighted = indices(len(x)) * x
    total = weighted @ x
    return total**2, 4 * total * weighted


@_classic(indices, cutest="PENALTY1")
def penalty1(x: Vector) -> Evaluation:
    """Σ (x_i − 1)²/10⁵ + (Σ x_i² − 1/4)²"""
    r = x @ x - 0.25
    return 1e-5 * ((x - 1) @ (x - 1)) + r**2, 2e-5 * (x - 1) + 4 * r * x


@_classic(lambda n: 1 - indices(n) / n, convex=True, solution=_ONES, cutest="VARDIM")
def vardim(x: Vector) -> Evaluation:
    """Σ (x_i − 1)² + r² + r⁴, with r = Σ i(x_i − 1)"""
    i, e = indices(len(x)), x - 1
    r = i @ e
    return e @ e + r**2 + r**4, 2 * e + (2 * r + 4 * r**3) * i


@_classic(_repeat(-1), minimum=lambda n: 0.0, cutest="BROYDN3DLS")
def broyden_tridiagonal(x: Vector) -> Evaluation:
    """Σ ((3 − 2x_i)x_i − x_{i−1} − 2x_{i+1} + 1)², with x_0 = x_{n+1} = 0"""
    r = (3 - 2 * x) * x + 1 - _chained(2 * x[1:], x[:-1])
    return r @ r, 2 * (r * (3 - 4 * x) - _chained(r[1:], 2 * r[:-1]))


@_classic(lambda n: np.full(n, 1 / n), minimum=lambda n: 0.0)
def trigonometric(x: Vector) -> Evaluation:
    """Σ (n − Σ_j cos x_j + i(1 − cos x_i) − sin x_i)²"""
    i, sine, versine = indices(len(x)), np.sin(x), 2 * np.sin(x / 2) ** 2
    r = versine.sum() + i * versine - sine
    return r @ r, 2 * (r.sum() * sine + r * (i * sine - 1 + versine))


@_classic(_ONES, minimum=lambda n: 1.0 - n, cutest="COSINE")
def cosine(x: Vector) -> Evaluation:
    """Σ cos(x_i² − x_{i+1}/2)"""
    angle = x[:-1] ** 2 - x[1:] / 2
    sine = np.sin(angle)
    return np.cos(angle).sum(), _chained(-2 * x[:-1] * sine, sine / 2)


@_classic(lambda n: indices(n) / n, convex=True, solution=_ZEROS)
def raydan1(x: Vector) -> Evaluation:
    """Σ exp(x_i) − x_i"""
    g = np.expm1(x)
    return (g - x).sum() + len(x), g


@_classic(_ONES, convex=True, solution=_ZEROS)
def raydan2(x: Vector) -> Evaluation:
    """Σ i(exp(x_i) − x_i)/10"""
    weights, growth = indices(len(x)) / 10, np.expm1(x)
    return weights @ (growth - x + 1), weights * growth


@_classic(_repeat(10), convex=True, solution=indices, bounds=(_repeat(1e-08), _NO_LIMIT))
def x_minus_log(x: Vector) -> Evaluation:
    """Σ x_i − i·log x_i"""
    i = indices(len(x))
    return x.sum() - i @ np.log(x), 1 - i / x


@_classic(_repeat(3), solution=_ONES, bounds=(_repeat(1, -100), _repeat(100)), cutest="NONSCOMP")
def nonscomp(x: Vector) -> Evaluation:
    """(x_1 − 1)² + Σ 4(x_{i+1} − x_i²)²"""
    r = x[1:] - x[:-1] ** 2
    g = _chained(-16 * r * x[:-1], 8 * r)
    g[0] += 2 * (x[0] - 1)
    return (x[0] - 1) ** 2 + 4 * (r @ r), g


@_classic(_ZEROS, bounds=(_repeat(-1.5), _repeat(3)), cutest="MCCORMCK")
def mccormick(x: Vector) -> Evaluation:
    """Σ (x_i − x_{i+1})² + sin(x_i + x_{i+1}) − 1.5x_i + 2.5x_{i+1} + 1"""
    a, b = x[:-1], x[1:]
    gap, wave = a - b, np.cos(a + b)
    terms = gap * gap + np.sin(a + b) - 1.5 * a + 2.5 * b + 1
    return terms.sum(), _chained(wave + 2 * gap - 1.5, wave - 2 * gap + 2.5)


@_classic(
    _ZEROS,
    convex=True,
    solution=_all_but_last(0.9, 0.95),
    bounds=(_all_but_last(0, -np.inf), _all_but_last(0.9, np.inf)),
    cutest="BIGGSB1",
)
def biggsb1(x: Vector) -> Evaluation:
    """(x_1 − 1)² + Σ (x_{i+1} − x_i)² + (x_n − 1)²"""
    r = np.diff(x, prepend=1.0, append=1.0)
    return r @ r, -2 * np.diff(r)


@_classic(_ONES, minimum=lambda n: 0.0, bounds=(_ZEROS, _NO_LIMIT), least_n=3, cutest="BDEXP")
def bdexp(x: Vector) -> Evaluation:
    """Σ (x_i + x_{i+1})·exp(−x_{i+2}(x_i + x_{i+1}))"""
    pair, third = x[:-2] + x[1:-1], x[2:]
    decay = np.exp(-third * pair)
    by_pair = decay * (1 - third * pair)
    g = np.append(_chained(by_pair, by_pair), 0.0)
    g[2:] -= pair * pair * decay
    return pair @ decay, g
