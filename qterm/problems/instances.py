"""The two kinds of instance that a problem can make: a smooth function, or a system Ax = b."""

from collections.abc import Callable, Mapping
from functools import cache
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from qterm.errors import InputError
from qterm.support.arrays import Vector
from qterm.support.bounds import Bounds, Box
from qterm.support.checks import as_vector
from qterm.terms import CheckedTerm, Term, check_constants, check_term

if TYPE_CHECKING:  # slow to import
    from scipy.sparse.linalg import LinearOperator

    from qterm.problems.curvature import Curvature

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
            Only `L1` can be combined with bounds.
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
    _data_size = 0  # the numbers that its function keeps, where a built-in problem tells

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
        self.measures = _checked_measures(measures)
        self.x0 = as_vector(x0, "x0").copy()
        self.box = Box(bounds, len(self.x0))
        check_term(term, len(self.x0), has_bounds=len(self.box.lower) > 0)
        self.solution = None if solution is None else as_vector(solution, "solution").copy()
        if self.solution is not None and len(self.solution) != len(self.x0):
            raise InputError(f"solution has {len(self.solution)} entries, and x0 {len(self.x0)}.")

    @property
    def bounds(self) -> np.typing.NDArray[np.float64] | None:
        """Return a row (lower, upper) for each variable, or None if no bound is finite."""
        return np.column_stack([self.box.lower, self.box.upper]) if len(self.box.lower) else None

    @property
    def size(self) -> int:
        """Return roughly how many numbers the instance holds."""
        return 4 * self.x0.size + self._data_size

    @property
    def stated_minimum(self) -> float | None:
        """Return the minimum if it was given as a number, and never start a search for it."""
        return self._stated()[2]

    @property
    def _finders(self) -> dict[str, Callable[[], float | None]]:
        """Return those of minimum, L and mu that were given as functions, by name."""
        return {c: vars(self)[c] for c in ("minimum", "L", "mu") if callable(vars(self)[c])}

    def _stated(self) -> list[float | None]:
        """Return L, mu and the minimum, with None for those that would have to be found."""
        given = [vars(self)[name] for name in ("L", "mu", "minimum")]
        return [None if callable(value) else value for value in given]

    def probe(self) -> tuple[ArrayLike, ...]:
        """Return values that tell this instance from another."""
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
            values += [nearest, from_afar, CheckedTerm(self.term, self.box, len(near))(near)]
        values += [measure(near.copy()) for measure in self.measures.values()]
        stated = [() if value is None else value for value in (*self._stated(), self.solution)]
        return self.x0, self.box.lower, self.box.upper, *map(np.nan_to_num, values), *stated


class Quadratic:
    """A system Ax = b, with its start: what `Problem.instance` returns for one.

    Args:
        A: A sparse or dense matrix, a LinearOperator, or a 1-D array that is a diagonal.
        b: The right-hand side.
        x0: The start; zero by default.
        solution: x*, if it is known and unique.
        may_be_singular: Whether A must pass a test before `solution` counts as unique.
        measures: Functions of x by name, which the lab stores beside its own measures. Their calls
            are neither counted nor timed.

    >>> Quadratic([1.0, 4.0], b=[1.0, 2.0]).within().minimum
    -1.0
    """

    def __init__(
        self,
        A: "ArrayLike | sparse.sparray | LinearOperator",
        b: ArrayLike,
        x0: ArrayLike | None = None,
        solution: ArrayLike | None = None,
        *,
        may_be_singular: bool = False,
        measures: Measures | None = None,
    ) -> None:
        self.A: sparse.sparray | LinearOperator = A if hasattr(A, "shape") else np.asarray(A)
        if len(self.A.shape) == 1:
            diagonal = np.asarray(self.A, np.float64)[None], np.zeros(1, np.int32)
            self.A = sparse.dia_array(diagonal, shape=2 * self.A.shape)
        if len(self.A.shape) != 2:
            raise InputError(
                f"A must be a matrix, a LinearOperator or a diagonal, not {A!r:.60}. Wrap a "
                "function as LinearOperator((n, n), function)."
            )
        rows, columns = self.A.shape
        self.b = as_vector(b, "b", rows).copy()  # a problem may fill one array again
        self.x0 = np.zeros(columns) if x0 is None else as_vector(x0, "x0", columns).copy()
        self.solution = (
            None if solution is None else as_vector(solution, "solution", columns).copy()
        )
        self.may_be_singular = may_be_singular
        self.measures = _checked_measures(measures)

    @property
    def size(self) -> int:
        """Return roughly how many numbers the instance holds."""
        return getattr(self.A, "size", 0) + 3 * self.x0.size

    def probe(self) -> tuple[ArrayLike, ...]:
        """Return values that tell this instance from another."""
        solution = () if self.solution is None else self.solution
        x = np.cos(np.arange(self.x0.size))
        measured = [np.nan_to_num(measure(x.copy())) for measure in self.measures.values()]
        return self.x0, self.b, self.A @ x, solution, *measured

    def within(self, lower: ArrayLike = -np.inf, upper: ArrayLike = np.inf) -> Smooth:
        """Return the smooth problem of minimising ½x·Ax − b·x with lower ≤ x ≤ upper.

        Each bound is one number, or one for each variable. A need not be positive definite.
        L and mu are found when they are first read, and so is the minimum if there are no bounds.
        """
        A, b = self.A, self.b
        _check_symmetry(A)
        sides = [np.asarray(side) for side in (lower, upper)]
        if any(side.dtype.kind not in "iuf" or side.shape not in ((), b.shape) for side in sides):
            raise InputError(f"lower and upper must each be one number, or {len(b)} of them.")

        @np.errstate(all="ignore")
        def fun(x: Vector) -> tuple[float, Vector]:
            g = np.asarray(A @ x).reshape(-1) - b
            return float(x @ (g - b)) / 2, g

        bounds = np.column_stack([np.broadcast_to(side, b.shape) for side in sides])
        problem = Smooth(fun, self.x0, bounds=bounds, measures=self.measures)
        curvature = cache(lambda: curvature_of(A))
        problem.L, problem.mu = lambda: curvature().L, lambda: curvature().mu
        if problem.bounds is None:
            solution = None if self.may_be_singular else self.solution
            problem.minimum = lambda: curvature().minimum(b, solution)
        return problem


def curvature_of(A: "sparse.sparray | LinearOperator") -> "Curvature":
    from qterm.problems import curvature  # slow to import

    return curvature.shared(A)


def _checked_measures(measures: Measures | None) -> dict[str, Callable[[Vector], float]]:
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


def _check_symmetry(A: "sparse.sparray | LinearOperator") -> None:
    """Refuse an unsymmetric A, judged by two products, as an operator has no entries."""
    if A.shape[0] == A.shape[1]:
        u, v = np.random.default_rng(0).standard_normal((2, A.shape[0]))
        Au, Av = np.ravel(A @ u), np.ravel(A @ v)
        if not abs(v @ Au - u @ Av) > 1e-4 * (np.linalg.norm(Au) + np.linalg.norm(Av)):
            return
    raise InputError("A must be square and symmetric, for Ax − b to be the gradient.")


Instance = Quadratic | Smooth
