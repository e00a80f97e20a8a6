"""`minimize`, which checks its arguments, and `descend`, the run that it shares with the lab."""

import dataclasses
import inspect
import math
import numbers
import warnings
from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple, cast

import numpy as np
from numpy.typing import ArrayLike

from qterm.errors import InputError
from qterm.method import Method, Unsuited
from qterm.method.base import over_L, steps_over_L
from qterm.method.point import Point
from qterm.method.stepper import LineSearchMethod
from qterm.result import Status
from qterm.rule import Rule
from qterm.smooth.descent import Descent
from qterm.smooth.line_search import LineSearch
from qterm.smooth.method_run import MethodRun
from qterm.smooth.methods import Choice, Search, checked, default_method, stepper_for, unsuited
from qterm.smooth.monitor import Monitor, Observer
from qterm.smooth.objective import Function, Jacobian, Objective
from qterm.smooth.oracle import Constants, CountingOracle, unknown
from qterm.smooth.outcome import Minimization, conclude
from qterm.smooth.stopping import RunEnded, Stopping
from qterm.support.arrays import Vector
from qterm.support.bounds import Bounds, Box
from qterm.support.checks import as_vector, tolerance
from qterm.support.limits import DEFAULT_MAXITER
from qterm.support.text import in_ascii
from qterm.terms import CheckedTerm, Term, check_constants, check_term

if TYPE_CHECKING:
    from scipy.optimize import OptimizeResult

Callback = Callable[..., object]

_SCHEMES = ("2-point", "3-point", "cs")  # SciPy's names for ways to take a gradient
_SCIPY_STATUS = {  # as L-BFGS-B's, which gives 2 for every other failure
    Status.CONVERGED: 0,
    Status.MAX_ITER: 1,
    Status.MAX_FEV: 1,
    Status.MAX_MEMORY: 1,
    Status.STOPPED: 99,
}


class _Stated(NamedTuple):
    L: float | None = None
    mu: float | None = None
    minimum: float | None = None


def minimize(
    fun: Function,
    x0: ArrayLike,
    args: object = (),
    *,
    jac: Jacobian = None,
    hessp: Function | None = None,
    bounds: Bounds = None,
    method: Choice = None,
    line_search: Search = "auto",
    gtol: float = 1e-6,
    maxiter: int | None = None,
    maxfev: int | None = None,
    callback: Callback | None = None,
    first_step: float | str | None = None,
    term: Term | None = None,
    L: float | None = None,
    mu: float | None = None,
    minimum: float | None = None,
    mask: bool = True,
) -> "OptimizeResult":
    """Minimise a smooth function f, within bounds or with a term h added, by a rule or a method.

    A `Method` takes its own steps. A rule chooses the stepsize α of x ← x + t·(P(x − αg) − x),
    where P projects on the bounds, and a line search chooses the fraction t.

    Args:
        fun: Called as `fun(x, *args)`, never twice at one point. It is called outside the bounds
            only by a method that extrapolates.
        x0: The start, which is first projected on the bounds.
        jac: The gradient `jac(x, *args)`, True if `fun` returns (f, gradient), "cs" for complex
            steps, or None, "2-point" or "3-point" for finite differences of second order.
        hessp: The Hessian's product `hessp(x, p, *args)`. Without it, a rule that needs the
            present product takes one more gradient.
        bounds: A `scipy.optimize.Bounds`, or a (lower, upper) pair for each variable, with None
            for no bound.
        method: A name in `qterm.methods.ALL`, a `Rule` or a `Method`, or the class of one. The
            default is "lbfgs". With a term other than `L1`, or with `line_search`, `first_step` or
            `mask`, it is the rule `ABBbon(m=2)`.
        line_search: For a rule or SPG: "gll", "zhang_hager", "none" (or None), or a `LineSearch`.
            "auto" is GLL with a memory of 30, or of 100 for SPG.
        gtol: Success is that no entry of the projected gradient exceeds it.
        maxiter: The most iterations; 200,000 by default, and 50,000 for SPG.
        maxfev: The most calls of `fun`, and of `jac`; no limit by default.
        callback: Called after each iteration with a copy of x or, if its one parameter is named
            `intermediate_result`, with an `OptimizeResult`. It ends the run by returning True or
            by raising StopIteration.
        first_step: For a rule or SPG, what stands for the exact stepsizes at x0. By default it is
            1 over the projected gradient's largest entry.
        term: h, such as `qterm.L1(0.1)` or an operator of PyProximal. The result's f is then
            f + h, and `gtol` applies to (x − prox(x − t·g, t))/t for a short step t. Only `L1` may
            be combined with bounds.
        L, mu, minimum: For a method that reads them: the gradient's Lipschitz constant, the
            constant of strong convexity, and the least f + h.
        mask: Whether a rule sees the change in the gradient as 0 where a bound or the prox held a
            variable still. False gives the textbook formula.

    Returns:
        SciPy's `OptimizeResult`, with `reason` (a `Status`) and the histories as well. Without
        success, x is the best point found, and `message` says what to do next.

    Warns:
        RuntimeWarning: If a success may be no minimum, or an argument was not used.

    Raises:
        InputError: For wrong input, and for a method that does not suit the problem.

    >>> minimize(lambda x: (x @ x, 2 * x), [3.0, 4.0], jac=True, bounds=[(1, None)] * 2).x
    array([1., 1.])
    """
    from scipy.optimize import OptimizeResult  # slow to import, and `solve` has no use for it

    check_constants(L, mu, minimum)
    constants, is_default = _Stated(L, mu, minimum), method is None
    method, search = checked(
        default_method(line_search, first_step, term, mask) if is_default else method, line_search
    )
    if first_step is not None and search is None:
        raise InputError(f"first_step is for rules and SPG. {method.name} takes its own steps.")
    if not (mask or isinstance(method, Rule)):
        raise InputError(f"mask is for rules, and {method.name} is a qterm.Method.")
    if maxiter is None:
        maxiter = (
            method.default_maxiter if isinstance(method, LineSearchMethod) else DEFAULT_MAXITER
        )
    stopping = Stopping(
        atol=tolerance("gtol", gtol),
        maxiter=_limit("maxiter", maxiter, least=0),
        maxfev=math.inf if maxfev is None else _limit("maxfev", maxfev, least=1),
    )
    jac = _checked_functions(fun, jac, hessp)
    start = as_vector(x0, "x0")
    box = Box(bounds, len(start))
    check_term(term, len(start), has_bounds=len(box.lower) > 0)
    if reason := unsuited(method, has_bounds=len(box.lower) > 0, has_term=term is not None):
        raise Unsuited(reason)
    h = None if term is None else CheckedTerm(term, box, len(start))
    args = args if isinstance(args, tuple) else (args,)
    run = descend(
        Objective(fun, jac, box, h, hessp, args, stopping.maxfev, mask=bool(mask)),
        start,
        stopping,
        method,
        search,
        first_step=check_first_step(first_step),
        constants=constants,
        observer=None if callback is None else _observer(callback),
    )
    if hessp is not None and isinstance(method, Method) and run.iterations and not run.nhev:
        warnings.warn(f"{method.name} does not use hessp or hess.", RuntimeWarning, stacklevel=2)
    constants = constants._replace(L=None) if isinstance(first_step, str) else constants  # 1/L
    if is_default and constants != _Stated():
        stated = [key for key, value in constants._asdict().items() if value is not None]
        unused = f"The default method, {method.name}, does not use {' or '.join(stated)}."
        warnings.warn(unused, RuntimeWarning, stacklevel=2)
    if run.caveat:
        warnings.warn(run.caveat, RuntimeWarning, stacklevel=2)
    return OptimizeResult(
        x=run.x,
        fun=run.f,
        jac=run.g,
        success=run.reason is Status.CONVERGED,
        status=_SCIPY_STATUS.get(run.reason, 2),
        reason=run.reason,
        message=in_ascii(run.message),
        nit=run.iterations,
        nfev=run.nfev,
        njev=run.njev,
        nhev=run.nhev,
        fallbacks=run.interventions.fallbacks,
        restarts=run.interventions.restarts or 0,
        function_values=run.function_values,
        gradient_norms=run.gradient_norms,
        stepsizes=run.stepsizes,
        evaluations=run.evaluations,
        times=run.times,
    )


def descend(
    objective: Objective,
    x0: Vector,
    stopping: Stopping,
    method: Rule | Method,
    search: LineSearch | None,
    *,
    first_step: float | str | None = None,
    constants: Constants = _Stated(),  # noqa: B008 (it is immutable)
    observer: Observer | None = None,
    rng: np.random.Generator | None = None,
) -> Minimization:
    """Minimise until `stopping` says so, with a method and a search that `checked` gave."""
    method, first_step = with_steps_over_L(method, first_step, constants)
    monitor = Monitor(objective, stopping, x0, observer, has_line_search=search is not None)
    steps: Descent | MethodRun
    if search:
        steps = Descent(monitor, stepper_for(method, monitor), search, first_step)
    else:
        assert isinstance(method, Method)
        steps = MethodRun(monitor, method, CountingOracle(monitor, method.name, constants, rng))
    try:
        steps.run()
    except RunEnded as end:
        end.__traceback__ = None  # its frames hold the method's vectors, in a cycle
        return conclude(monitor, end, steps.interventions())


def _checked_functions(fun: object, jac: object, hessp: object) -> Jacobian:
    """Refuse what cannot be called, and return `jac` in the form that an `Objective` takes."""
    if not callable(fun):
        raise InputError(f"fun must be a function, not {fun!r}.")
    if not (hessp is None or callable(hessp)):
        raise InputError(f"hessp must be a function, not {hessp!r}.")
    if jac is None or isinstance(jac, (bool, np.bool_)):
        return bool(jac)
    if callable(jac) or (isinstance(jac, str) and jac in _SCHEMES):
        return jac
    raise InputError(
        f"jac must be a function, True, None or one of {', '.join(_SCHEMES)}, not {jac!r}."
    )


def _limit(name: str, value: float, least: int) -> float:
    if not (isinstance(value, (int, float, numbers.Real)) and value >= least):
        raise InputError(f"{name} must be a number, {least} or more, not {value!r}.")
    return value


def check_first_step(given: object) -> float | str | None:
    """Return a first step as a number, or as a text such as "1/L"."""
    if given is None:
        return None
    size = over_L(given) or given
    if not (isinstance(size, numbers.Real) and 0 < float(size) < math.inf):
        raise InputError(f"first_step must be a positive number, or one over L, not {given!r}.")
    return float(given) if isinstance(given, numbers.Real) else str(given)


def with_steps_over_L(
    method: Rule | Method, first_step: float | str | None, constants: Constants
) -> tuple[Rule | Method, float | None]:
    """Return the method and its first step, with each NUMBER/L worked out for this function."""

    def number(key: str, text: str) -> float:
        if constants.L is None:
            raise unknown(f"{method.name} with {key}={text}", "L")
        return cast(float, over_L(text)) / constants.L

    if isinstance(method, Method) and (texts := steps_over_L(method)):
        method = dataclasses.replace(method, **{key: number(key, texts[key]) for key in texts})
    return method, number("first_step", first_step) if isinstance(first_step, str) else first_step


def _wants_result(callback: Callback) -> bool:
    """Tell whether SciPy's convention gives this callback a result, in place of x."""
    try:
        return set(inspect.signature(callback).parameters) == {"intermediate_result"}
    except (TypeError, ValueError):  # some built-in functions have no signature
        return False


def _observer(callback: Callback) -> Observer:
    from scipy.optimize import OptimizeResult

    if not callable(callback):
        raise InputError(f"callback must be a function, not {callback!r}.")
    by_result = _wants_result(callback)

    def observe(point: Point, iteration: int) -> bool:
        x = point.x.copy()
        try:
            if by_result:
                result = OptimizeResult(
                    x=x, fun=point.f + point.h, jac=point.g.copy(), nit=iteration
                )
                answer = callback(intermediate_result=result)
            else:
                answer = callback(x)
        except StopIteration:
            return True
        return answer is True or answer is np.True_

    return observe
