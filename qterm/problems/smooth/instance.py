"""The instance of a smooth problem."""

from collections.abc import Callable, Mapping
from functools import cache
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from qterm.errors import InputError
from qterm.support.arrays import Vector
from qterm.support.bounds import Bounds, Box
from qterm.terms import Term, check_constants, check_term, term_value

Constant = float | Callable[[], float | None] | None  # a number, a way to find it, or unknown
Measures = Mapping[str, Callable[[Vector], float]]


class _FoundWhenRead:
    """An attribute that may be set to a function, which the first read calls for the value."""

    def __set_name__(self, owner: type, name: str) -> None:
        self._name = name

    def __get__(self, instance: "Smooth | None", owner: type) -> float | None:
        given = None if instance is None else vars(instance)[self._name]
        if not callable(given):
            return given
        found = given()
        check_constants(**{self._name: found})
        return found

    def __set__(self, instance: "Smooth", value: Constant) -> None:
        vars(instance)[self._name] = cache(value) if callable(value) else value


class Smooth:
    """A function f to minimise, with its start: what `Problem.instance` returns for one.

    Args:
        fun: Takes x, and by default returns (f, gradient).
        x0: The start.
        jac: True if `fun` returns the gradient too, else the gradient's own function, or None for
            finite differences.
        bounds: A (lower, upper) pair for each variable, or a `scipy.optimize.Bounds`.
        minimum: f*, the least value of f + h within the bounds, if it is known.
        solution: x*, if it is known and unique.
        term: A term h to minimise f + h, such as `qterm.L1(0.1)` or an operator of PyProximal.
            It cannot be combined with bounds.
        L: The Lipschitz constant of f's gradient, if it is known.
        mu: The constant of f's strong convexity, if it is known; 0 if f is merely convex.
        measures: Functions of x by name, such as a test error, which the lab stores beside its own
            measures. Their calls are neither counted nor timed.

    `minimum`, `L` and `mu` may each be a function without arguments that finds the number, or
    None. It is called when the number is first needed.

    >>> Smooth(lambda x: (x @ x, 2 * x), [1.0, 2.0], minimum=0.0, L=2.0, mu=2.0).L
    2.0
    """

    minimum = _FoundWhenRead()
    L = _FoundWhenRead()
    mu = _FoundWhenRead()

    def __init__(
        self,
        fun: Callable[..., Any],
        x0: ArrayLike,
        jac: Callable[..., Any] | bool | None = True,
        bounds: Bounds = None,
        minimum: Constant = None,
        solution: ArrayLike | None = None,
        term: Term | None = None,
        L: Constant = None,
        mu: Constant = None,
        *,
        measures: Measures | None = None,
    ) -> None:
        if not callable(fun):
            raise InputError(f"fun must be a function, not {fun!r:.60}.")
        if not (jac is None or isinstance(jac, bool) or callable(jac)):
            raise InputError(
                "jac must be True if fun returns (f, gradient), the gradient's own function, or "
                f"None for finite differences, not {jac!r:.60}."
            )
        self.fun, self.jac, self.term = fun, jac or None, term
        self.minimum, self.L, self.mu = minimum, L, mu
        check_constants(*self._stated())
        self.measures = checked_measures(measures)
        self.x0 = _point(x0, "x0")
        self.box = Box(bounds, len(self.x0))
        check_term(term, len(self.x0), has_bounds=len(self.box.lower) > 0)
        self.solution = None if solution is None else _point(solution, "solution")
        if self.solution is not None and len(self.solution) != len(self.x0):
            raise InputError(f"solution has {len(self.solution)} entries, and x0 {len(self.x0)}.")

    @property
    def bounds(self) -> np.typing.NDArray[np.float64] | None:
        """A row (lower, upper) for each variable, or None if no bound is finite."""
        return np.column_stack([self.box.lower, self.box.upper]) if len(self.box.lower) else None

    @property
    def size(self) -> int:
        """About how many numbers it holds, apart from those that its function keeps."""
        return 4 * self.x0.size

    @property
    def stated_minimum(self) -> float | None:
        """The minimum if it was given as a number. Reading it never starts a search."""
        return self._stated()[2]

    def _stated(self) -> list[float | None]:
        """L, mu and the minimum, with None for those that would have to be found."""
        given = [vars(self)[name] for name in ("L", "mu", "minimum")]
        return [None if callable(value) else value for value in given]

    def probe(self) -> tuple[ArrayLike, ...]:
        """Values that tell it from another instance."""
        # Functions often agree at x0, as at zero. This point is near it and keeps its signs.
        shift = 1e-3 * (2 + np.cos(np.arange(self.x0.size)))
        near = self.box.project(np.where(self.x0 == 0, shift, self.x0 * (1 + shift)))
        given = self.fun(near.copy())
        values = list(given) if isinstance(given, tuple | list) else [given]
        if self.jac is True and len(values) != 2:
            raise InputError(
                "fun must return f and its gradient. If it returns f alone, give qterm.Smooth the "
                "gradient's function as jac, or jac=None for finite differences."
            )
        values += [self.jac(near)] if callable(self.jac) else []
        if self.term is not None:
            nearest = np.asarray(self.term.prox(near.copy(), 1.0))
            if nearest.shape != near.shape:
                raise InputError(
                    f"term.prox must return the shape of x0, {near.shape}, not {nearest.shape}."
                )
            from_afar = self.term.prox(near + 1e7 * (shift - 2e-3), 1.0)  # which shows a set's size
            values += [nearest, from_afar, term_value(self.term, near)]
        stated = [() if value is None else value for value in (*self._stated(), self.solution)]
        return self.x0, self.box.lower, self.box.upper, *map(np.nan_to_num, values), *stated


def _point(values: ArrayLike, name: str) -> Vector:
    array = np.atleast_1d(values)
    if array.dtype.kind not in "biuf" or array.ndim != 1 or not array.size:
        raise InputError(
            f"{name} must be a vector of real numbers, but it has the shape {array.shape} and the "
            f"type {array.dtype}."
        )
    if not np.isfinite(array).all():
        raise InputError(f"{name} is not finite: it has NaN or infinity.")
    return array.astype(np.float64)


def checked_measures(measures: Measures | None) -> dict[str, Callable[[Vector], float]]:
    """Return the measures as a dict, and refuse any that is not a function with a plain name."""
    if not isinstance(measures, Mapping | None):
        raise InputError(
            f"measures must be a dict of functions of x by name, not {measures!r:.60}."
        )
    for name, measure in (measures or {}).items():
        if not (isinstance(name, str) and name.isidentifier() and name.isascii()):
            raise InputError(
                f"A measure's name must be made of letters, digits and _, such as test_error, and "
                f"begin with no digit, not {name!r:.60}."
            )
        if not callable(measure):
            raise InputError(f"The measure {name} must be a function of x, not {measure!r:.60}.")
    return dict(measures or {})
