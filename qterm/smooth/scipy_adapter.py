"""`minimize` as a custom method of `scipy.optimize.minimize`."""

import functools
import warnings
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from numpy.typing import ArrayLike

from qterm.errors import InputError
from qterm.methods import LBFGS, method_for
from qterm.smooth.methods import Choice, Search, checked, default_method
from qterm.smooth.objective import Function, Jacobian
from qterm.smooth.solver import Callback, minimize
from qterm.support.arrays import Vector
from qterm.support.bounds import Bounds

if TYPE_CHECKING:
    from scipy.optimize import OptimizeResult

_OPTIONS = (
    *("gtol", "maxiter", "maxfev", "line_search", "first_step", "mask"),
    *("term", "L", "mu", "minimum"),
)
_SYNONYMS = {"tol": "gtol", "maxfun": "maxfev"}


def scipy_method(method: Choice = None, *, line_search: Search = "auto") -> "ScipyMethod":
    """Return a `method=` for `scipy.optimize.minimize`, and so for `basinhopping` and its like.

    The arguments are those of `qterm.minimize`. SciPy's `options` may hold `gtol` (or `tol`),
    `maxiter`, `maxfev` (or `maxfun`), `disp`, and `minimize`'s `line_search`, `first_step`, `mask`,
    `term`, `L`, `mu` and `minimum`. For "lbfgs", `maxcor` is its memory. Any other gets a warning.

    >>> from scipy import optimize
    >>> optimize.minimize(optimize.rosen, [-1.2, 1], method=scipy_method("alg1")).success
    True
    """
    checked(method, line_search)
    return ScipyMethod(method, line_search)


@dataclass(frozen=True)
class ScipyMethod:
    """A method and a line search, called as SciPy calls a custom method. It can be pickled."""

    method: Choice
    line_search: Search

    def lower(self) -> str:
        """Return SciPy's name for a custom method. `shgo` takes every method for a string."""
        return "_custom"

    def __call__(
        self,
        fun: Function,
        x0: ArrayLike,
        args: object = (),
        *,
        jac: Jacobian = None,
        hess: object = None,
        hessp: Function | None = None,
        bounds: Bounds = None,
        constraints: object = (),
        callback: Callback | None = None,
        disp: bool = False,
        **options: Any,
    ) -> "OptimizeResult":
        from scipy.optimize import OptimizeWarning

        if not (
            constraints is None or (isinstance(constraints, (list, tuple)) and not constraints)
        ):
            raise InputError(
                "qterm's methods take bounds, but no other constraints. "
                "SciPy's SLSQP and trust-constr do."
            )
        options = {key: value for key, value in options.items() if value is not None}
        for synonym, key in _SYNONYMS.items():
            if synonym in options:
                options.setdefault(key, options.pop(synonym))
        method = self.method
        options.setdefault("line_search", self.line_search)
        if "maxcor" in options:
            default = default_method(
                options["line_search"],
                options.get("first_step"),
                options.get("term"),
                options.get("mask", True),
            )
            if isinstance(chosen := method_for(method or default), LBFGS):
                chosen.memory, method = options.pop("maxcor"), chosen
        unused = [key for key in options if key not in _OPTIONS]
        if callable(hess):
            hessp = hessp or functools.partial(_times_hessian, hess)
        elif hess is not None:
            unused.append("hess")
        if unused:
            message = f"Unknown solver options: {', '.join(unused)}. qterm does not use them."
            warnings.warn(message, OptimizeWarning, stacklevel=3)
        if type(fun).__name__ == "MemoizeJac" and getattr(jac, "__self__", None) is fun:
            fun, jac = vars(fun)["fun"], True  # SciPy's wrapper of jac=True only costs time
        settings = {key: options[key] for key in _OPTIONS if key in options}
        result = minimize(
            fun,
            x0,
            args,
            jac=jac,
            hessp=hessp,
            bounds=bounds,
            method=method,
            callback=_without_answer(callback) if callable(callback) else callback,
            **settings,
        )
        if disp:
            print(result.message)  # noqa: T201 (what SciPy's option asks for)
        return result


def _times_hessian(hess: Function, x: Vector, p: Vector, *args: object) -> object:
    hessian = hess(x, *args)
    return hessian * p if len(p) == 1 and not hasattr(hessian, "matvec") else hessian @ p


def _without_answer(callback: Callback) -> Callback:
    """Wrap a callback so that, as in SciPy, its answer is ignored and its signature is read."""

    @functools.wraps(callback, updated=())
    def call(*args: object, **keywords: object) -> None:
        callback(*args, **keywords)

    return call
