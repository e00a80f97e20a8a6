"""The user's function and derivatives: counted, limited, checked, and never asked twice."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from qterm.errors import InputError
from qterm.method.point import Point, Secant
from qterm.smooth.differences import Differences
from qterm.smooth.ledger import Ledger
from qterm.smooth.passes import passes
from qterm.smooth.stopping import out_of_evaluations
from qterm.support.arrays import Indices, Vector, norm
from qterm.support.bounds import Box
from qterm.support.rounding import EPSILON, NOISE_MARGIN
from qterm.terms import CheckedTerm

Function = Callable[..., Any]  # whatever it returns is checked
Jacobian = Function | bool | str | None

_FLOAT = np.dtype(np.float64)
_COMPLEX_STEP = 1e-30
_REMEMBERED = 100_000  # values of f. Finite differences would otherwise fill the memory


class Objective:
    """Evaluates f on a box. Each call gets an array of its own, which it may keep or overwrite.

    Attributes:
        nfev, njev, nhev: Calls of the function, gradients taken, and products with the Hessian.
        overflows: Calls that raised OverflowError, as `math.exp` does where NumPy's gives infinity.
        epsilon: The precision of the type in which f is returned.
        relative_error: How far off f is taken to be for its size, until it is seen to err more.
        coarse_type: The name of a type with less precision than x, if f or its gradient had one.
        differences: What stands in for `jac`, if there is none.
        together: Whether one call gives f and its gradient.
        ledger: What charges for the run in the lab. It then keeps the limits, in place of `maxfev`.
        mask: Whether a rule sees the gradient only in the variables that are not held.
    """

    def __init__(
        self,
        fun: Function,
        jac: Jacobian,
        box: Box,
        term: CheckedTerm | None = None,
        hessp: Function | None = None,
        args: tuple[object, ...] = (),
        maxfev: float = math.inf,
        ledger: Ledger | None = None,
        mask: bool = True,
    ) -> None:
        self._fun, self._hessp, self._args = fun, hessp, args
        self._jac = jac if callable(jac) else None
        self.together, self._is_complex = jac is True, jac == "cs"
        self.box, self.term, self.ledger, self._passes = box, term, ledger, passes()
        self._last_call = math.inf if ledger else maxfev - 1  # the count at which one more is left
        self._fixed = fixed if len(box.lower) and (fixed := box.lower == box.upper).any() else None
        self.has_hessp, self.mask = hessp is not None, mask
        is_exact = self._jac or self.together or self._is_complex
        self.differences = None if is_exact else Differences(self._at_for_differences, box)
        self.nfev = self.njev = self.nhev = self.overflows = 0
        self.epsilon, self.relative_error, self.coarse_type = EPSILON, NOISE_MARGIN * EPSILON, ""
        self.values: dict[int, float] = {}  # by the points' keys
        self._older_values: dict[int, float] = {}
        self._differentiated: set[int] = set()
        self._pending: tuple[int, object] | None = None  # a gradient that came ahead of need

    def uncounted(self) -> "Objective":
        """Return the same function, with a memory of its own and no limits."""
        jac = self._jac or ("cs" if self._is_complex else self.together)
        return Objective(self._fun, jac, self.box, self.term, self._hessp, self._args)

    def forget_all_but(self, key: int) -> None:
        """Make every other point new again."""
        self.values = {key: self.values[key]} if key in self.values else {}
        self._older_values, self._pending = {}, None
        self._differentiated.clear()

    def has_evaluations_left(self) -> bool:
        return self.nfev <= self._last_call

    def rounding(self, f: float) -> float:
        """Return the largest change in this value that the rounding of f's type may explain."""
        return NOISE_MARGIN * self.epsilon * abs(f)

    def at(self, x: Vector) -> float:
        """Return f(x), where x is not needed afterwards."""
        return self.value(x, self._passes.key(x))

    def _at_for_differences(self, x: Vector) -> float:
        key = self._passes.key(x)
        if self.ledger and key not in self.values:
            self.ledger.add_evaluation()
        return self.value(x, key)

    def value(self, x: Vector, key: int, again: bool = False) -> float:
        """Return f at a point whose key is known. With `again`, no earlier value will do."""
        if not again:
            if key in self.values:
                return self.values[key]
            if key in self._older_values:
                return self._older_values[key]
        if self.nfev > self._last_call:
            raise out_of_evaluations(self.nfev, self.differences is not None)
        self.nfev += 1
        if self._pending and self._pending[0] != key:
            self._pending = None  # frees a vector before the function makes another
        try:
            f = self._fun(x, *self._args)
        except OverflowError as error:
            undefined = self._overflowed(error, len(x))
            f = (math.inf, undefined) if self.together else math.inf
        if self.together:
            self.njev += 1
            try:
                f, self._pending = f[0], (key, f[1])
            except (TypeError, LookupError):
                raise InputError(
                    "With jac=True, fun must return a pair: f and its gradient."
                ) from None
        if len(self.values) == _REMEMBERED:
            self._older_values, self.values = self.values, {}
        value = self.values[key] = float(f) if isinstance(f, float) else self._number(f)
        return value

    def _overflowed(self, error: OverflowError, n: int) -> Vector:
        """Return the gradient where a step was far too long. At x0 the fault is f's own."""
        if self.nfev <= 1:
            raise error
        self.overflows += 1
        return np.full(n, math.nan)

    def holds_gradient(self, key: int) -> bool:
        return self._pending is not None and self._pending[0] == key

    def can_differentiate(self, key: int) -> bool:
        """Tell whether the gradient is at hand, or else has not been taken at this point."""
        return self.holds_gradient(key) or not (self.together or key in self._differentiated)

    def gradient(self, x: Vector, key: int) -> Vector:
        """Return the gradient at a point whose key is known. The next call may overwrite it."""
        if self.together and not (self._pending and self._pending[0] == key):
            self.value(x, key, again=True)
        pending, self._pending = self._pending, None
        given = pending[1] if pending and pending[0] == key else self._gradient_apart(x, key)
        g = self._vector(given, len(x), "The gradient")
        # A fixed variable's entry does not matter, and may be undefined.
        return g if self._fixed is None else np.where(self._fixed & ~np.isfinite(g), 0.0, g)

    def _gradient_apart(self, x: Vector, key: int) -> object:
        self._differentiated.add(key)
        if self._jac:
            if self.njev > self._last_call:
                raise out_of_evaluations(self.njev)
            try:
                given = self._jac(x, *self._args)
            except OverflowError as error:
                given = self._overflowed(error, len(x))
        elif self.differences:
            given = self.differences.gradient(x, self.value(x.copy(), key), self.epsilon)
        else:
            given = [self._complex_slope(x, i) for i in range(len(x))]
        self.njev += 1
        return given

    def _complex_slope(self, x: Vector, i: int) -> float:
        """Return the derivative by x[i] as Im f(x + ih)/h, in which nothing cancels."""
        if self.nfev > self._last_call:
            raise out_of_evaluations(self.nfev)
        self.nfev += 1
        moved = x.astype(complex)
        moved[i] += _COMPLEX_STEP * 1j
        f = self._fun(moved, *self._args)
        if not np.iscomplexobj(f):
            raise InputError('With jac="cs", fun must give a complex f for a complex x.')
        return self._number(np.imag(f)) / _COMPLEX_STEP

    def hessp(self, x: Vector, p: Vector) -> Vector:
        """Return the user's product with the Hessian. The next call may overwrite it."""
        assert self._hessp
        self.nhev += 1
        return self._vector(self._hessp(x, p, *self._args), len(p), "What hessp returns")

    def prox(self, v: Vector, step: float) -> Vector:
        """Return the prox of the term or of the bounds, in a new array."""
        if self.term:
            return self.term.prox(v, step)
        return self.box.project(v) if len(self.box.lower) else np.array(v, np.float64)

    def feasible(self, x: Vector) -> Vector:
        """Return x, or its projection if it is outside the bounds or the term's set."""
        x = np.array(self.box.project(x))  # as compiled terms take no strided or read-only x
        return self.term.prox(x, 1.0) if self.term and self.term(x) == math.inf else x

    def projected_gradient(self, x: Vector, g: Vector) -> Vector:
        """Return what is zero at a minimum: x − P(x − g), or a term's gradient mapping."""
        if self.term:
            return self.term.gradient_mapping(x, g)[0]
        return self.box.projected_gradient(x, g)

    def gradient_for_rule(self, point: Point) -> tuple[Vector, Indices]:
        """Return a copy of what a rule takes for the gradient, and which variables to mask."""
        if not self.term:
            return point.g.copy(), self.box.held(point.x, point.g) & self.mask
        if self.ledger:
            self.ledger.prox_calls += 1
        mapping = self.term.gradient_mapping(point.x, point.g, math.inf)[0]
        return mapping, (mapping == 0) & self.mask

    def secant_for_rule(self, secant: Secant, origin: Point, point: Point) -> tuple[Secant, bool]:
        """Return a step within bounds or with a term as a rule sees it, and whether y is masked."""
        sides = (self.box.lower[:0],) * 2 if self.term else (self.box.lower, self.box.upper)
        moved, held = self._passes.split_y(origin.x, origin.g, point.x, point.g, *sides)
        if self.term or not self.mask:
            secant = Secant(secant.ss, secant.sy, moved if self.mask else moved + held, secant.gs)
        return secant, self.mask and held > 0

    def blur(self, point: Point) -> float:
        """Return how far off the last differences may have put the projected gradient's entries."""
        errors = self.differences.errors if self.differences else 0.0
        high, low = (self.projected_gradient(point.x, point.g + s * errors) for s in (1, -1))
        return float(np.abs(high - low).max()) / 2

    def fill(self, point: Point) -> bool:
        """Give a point that has only its x and its key the rest, and tell whether all is finite."""
        point.g[:] = math.nan
        point.f = self.value(point.x.copy(), point.key)
        return math.isfinite(point.f) and self.differentiate(point, point) is not None

    def afresh(self, x: Vector, accuracy: float | None = None) -> Point:
        """Evaluate a point with no memory of earlier calls. `accuracy` is that of differences."""
        other, point = self.uncounted(), Point(len(x))
        if other.differences:
            other.differences.accuracy = accuracy
        point.x[:] = x
        other.fill(point)
        self.epsilon = max(self.epsilon, other.epsilon)
        return point

    def differentiate(self, point: Point, origin: Point) -> Secant | None:
        """Give the point its gradient. Return the step from `origin`, unless it is not finite."""
        x = point.x if self.holds_gradient(point.key) else point.x.copy()
        return self.set_gradient(point, origin, self.gradient(x, point.key))

    def set_gradient(self, point: Point, origin: Point, g: Vector) -> Secant | None:
        """Do as `differentiate` does, with a gradient that is already known."""
        box = self.box
        sums, point.largest, point.projected_squared, point.free_squared = self._passes.arrive(
            origin.x, origin.g, point.x, g, box.lower, box.upper, point.g
        )
        secant = tuple.__new__(Secant, sums)  # which takes half the time of `Secant(*sums)`
        if self.term and point.largest < math.inf:
            self.apply_term(point, math.inf if origin is point else math.sqrt(secant.yy))
        return secant if point.largest < math.inf else None

    def apply_term(self, point: Point, change: float = 0.0) -> None:
        """Give a point its h and the sizes of its gradient mapping, after this change in g."""
        assert self.term
        point.h = self.term(point.x)
        point.largest, squared = self.term.mapping_sizes(point.x, point.g, change)
        point.free_squared = point.projected_squared = squared

    def move(self, point: Point, alpha: float, trial: Point) -> Vector:
        """Set the trial's x to prox(x − αg, α), and return a copy."""
        if self.ledger:
            self.ledger.prox_calls += 1
        trial.x[:] = x = self.prox(point.x - alpha * point.g, alpha)
        trial.key = self._passes.key(x)
        return x

    def curvature(self, point: Point, stepsize: float, spare: Point) -> Secant | None:
        """Return a step along the gradient, with the Hessian's product as its y.

        Without `hessp` that takes the gradient at `spare`, nearer than the stepsize would lead.
        """
        box = self.box
        if self.ledger:
            self.ledger.ask_product()
        if self._hessp:
            s, held = self.gradient_for_rule(point)
            s[box.held(point.x, s) & (not self.term)] = 0.0
            y = np.where(held, 0.0, self.hessp(point.x.copy(), s.copy()))
            with np.errstate(all="ignore"):
                ss, sy, yy = float(s @ s), float(s @ y), float(y @ y)
            return Secant(ss=ss, sy=sy, yy=yy, gs=ss)
        # Far enough for y to stand clear of rounding, and near enough for it to be local.
        alpha = min(stepsize / 3, 1e-4 * point.scale() / point.largest)
        if self.term:
            x = self.move(point, alpha, spare)
        else:
            x = np.empty(len(point.x))
            _, spare.key = self._passes.move(
                point.x, point.g, box.lower, box.upper, alpha, 1.0, spare.x, x
            )
        if not self._jac:
            spare.f = self.value(x, spare.key)
            if not math.isfinite(spare.f):
                return None
        if not self.can_differentiate(spare.key):
            return None
        secant = self.differentiate(spare, point)
        self._pending = spare.key, spare.g  # bounds may stop the step itself at this very point
        if secant and (self.term or not self.mask):
            return self.secant_for_rule(secant, point, spare)[0]
        return secant

    def _number(self, f: object) -> float:
        if isinstance(f, (tuple, list)) and len(f) > 1:
            if self.together:
                raise InputError("fun must return (f, gradient) with one number as f, not several.")
            raise InputError(
                f"fun must return one number, not {len(f)} values. If they are f and its gradient, "
                "pass jac=True."
            )
        array = self._array(f)
        if array.size != 1:
            raise InputError(f"fun must return one number, not an array of shape {array.shape}.")
        if array.dtype.kind == "f":
            self.epsilon = max(self.epsilon, float(np.finfo(array.dtype).eps))
            self.relative_error = min(NOISE_MARGIN * self.epsilon, 1e-6)
        try:
            return float(array.item())
        except (TypeError, ValueError):
            raise InputError(f"fun must return a real number, not {f!r}.") from None

    def _vector(self, given: object, n: int, name: str) -> Vector:
        if type(given) is np.ndarray and given.dtype is _FLOAT and given.shape == (n,):
            return given if given.flags.c_contiguous else given.copy()
        try:
            array = self._array(given)
            if array.dtype.kind == "O":
                array = np.array([float(entry) for entry in array.flat])
        except (TypeError, ValueError) as error:
            raise InputError(f"{name} is not an array of numbers: {error}") from None
        if array.dtype.kind not in "fiub":
            raise InputError(f"{name} must hold real numbers, not {array.dtype}.")
        if array.size != n:
            raise InputError(f"{name} must have shape ({n},) like x, not {array.shape}.")
        return np.ascontiguousarray(array.reshape(n), np.float64)

    def _array(self, given: object) -> np.typing.NDArray[Any]:
        """Return an array with NaN for what is masked, and note a type of low precision."""
        array = np.asarray(given)
        if array.dtype.kind == "c" and norm(array.imag.ravel()) <= 1e-12 * norm(array.real.ravel()):
            array = array.real  # as from a Fourier transform
        if array.dtype.kind == "f" and array.itemsize < 8:
            self.coarse_type = array.dtype.name
        if isinstance(given, np.ma.MaskedArray):
            return np.where(np.ma.getmaskarray(given), math.nan, array)
        return array
