"""A method, or a rule with a line search, on a function."""

import math
from collections.abc import Callable, Mapping, Sequence
from functools import cache

import numpy as np
from threadpoolctl import ThreadpoolController

from qterm.errors import InputError
from qterm.lab.model.config import JobConfig, Limits
from qterm.lab.model.goals import BUDGET
from qterm.lab.model.measures import check_own_names
from qterm.lab.model.records import Curve
from qterm.lab.solvers.base import Solve
from qterm.lab.solvers.judge import checked_term, outcome_of, start_of
from qterm.lab.solvers.methods import (
    FIRST_STEP,
    MASK,
    as_keys,
    chosen_line_search,
    line_search_keys,
)
from qterm.lab.solvers.quadratic import as_function
from qterm.method import Method, Unsuited
from qterm.method.point import Point
from qterm.problems.base import Instance, Quadratic
from qterm.problems.instances import Smooth
from qterm.result import Status
from qterm.rule import Rule
from qterm.smooth import LineSearch
from qterm.smooth.ledger import Ledger
from qterm.smooth.methods import checked, default_line_search, unsuited
from qterm.smooth.objective import Objective
from qterm.smooth.solver import check_first_step, descend, with_steps_over_L
from qterm.smooth.stopping import QUANTITIES, Stopping
from qterm.support.arrays import Vector, norm
from qterm.support.checks import as_number
from qterm.support.limits import DEFAULT_MAXITER
from qterm.support.parameters import Value, values_of
from qterm.support.progress import log

Reader = Callable[[Point], float]


class SmoothSolver:
    """Runs a method as `qterm.minimize` does. `search` holds the line search's keys that are set.

    Ax = b is given to it as the function ½x·Ax − b·x, and an evaluation is then one product.
    """

    def __init__(
        self,
        method: Rule | Method,
        config: JobConfig,
        search: Mapping[str, Value],
        users_search: type[LineSearch] | None,
    ) -> None:
        self.name, self.label = method.name, method.label
        self._method, self._config, self._has_drawn = method, config, False
        self._first_step = check_first_step(search.get(FIRST_STEP))
        self._mask = bool(search.get(MASK, True))
        self._line_search = default_line_search(type(method))
        self.parameters: Mapping[str, Value] = values_of(method)
        if self._line_search:
            self._line_search = chosen_line_search(self._line_search, search, users_search)
            keys = line_search_keys(type(method), type(self._line_search))
            values = as_keys(self._line_search, keys)
            if values.get("line_search_shrink") == 0 and "line_search_shrink" not in search:
                del values["line_search_shrink"]  # so that runs of 0.2 have the same parameters
            as_given = {
                key: search[key] for key in ("line_search", FIRST_STEP, MASK) if key in search
            }
            self.parameters = {**self.parameters, **values, **as_given}

    @property
    def is_random(self) -> bool:
        return self._has_drawn

    def unsuited(self, instance: Instance) -> str | None:
        if isinstance(self._method, Rule) and isinstance(instance, Quadratic):
            return (
                "a rule has no line search on Ax = b, so it takes no method.line_search keys, "
                "no method.first_step and no method.mask."
            )
        config, problem = self._config, _as_function(instance)
        check_own_names(problem.measures)
        start_of(problem)  # it refuses a function that returns the wrong thing
        if config.precond != "none":
            return "precond is for rules on Ax = b."
        if config.lockstep:
            return "lockstep=true is for rules on Ax = b."
        if config.components:
            return "components is for rules on Ax = b."
        if reason := unsuited(self._method, len(problem.box.lower) > 0, problem.term is not None):
            return reason
        try:
            _reader(problem, config.stop, "stop")
            if "error" in config.curves:
                _reader(problem, "error", "curves")
            with_steps_over_L(self._method, self._first_step, problem)
        except Unsuited as refusal:
            return str(refusal)
        return None

    def run(self, instances: Sequence[Instance], limits: Limits) -> list[Solve]:
        solves = []
        if getattr(self._method, "_scales_variables", False) and _is_diagonal(instances[0]):
            log.warning(
                f"{self.name} scales each variable by itself, so a diagonal A flatters it beside "
                "the rules, which see only the spectrum. Try problem=poisson or a real matrix too."
            )
        # The order of a sum decides the counts, so it must not depend on the number of workers.
        with _thread_pools().limit(limits=1, user_api="blas"):
            for start, instance in enumerate(instances):
                rng = np.random.default_rng((self._config.seed, start, 1))  # not the problem's
                unused = rng.bit_generator.state
                solves.append(self._solve(instance, limits, len(instances), rng))
                self._has_drawn |= rng.bit_generator.state != unused
        return solves

    def _solve(
        self, instance: Instance, limits: Limits, runs: int, rng: np.random.Generator
    ) -> Solve:
        problem = _as_function(instance)
        stopping = _stopping(problem, limits, runs)
        objective, start = start_of(problem)  # first, as a function may compile at its first call
        # f* is sought only on demand, as that may take a solve.
        needs_minimum = not stopping.has_tolerance or "f" in (limits.stop, *limits.curves)
        minimum = problem.minimum if needs_minimum else problem.stated_minimum
        readers = _readers(problem, limits)
        readings = {name: [read(start)] for name, read in readers.items()}

        def observe(point: Point, iteration: int) -> None:
            for name, read in readers.items():
                readings[name].append(read(point))

        A = instance.A if isinstance(instance, Quadratic) else None
        hessp = None if A is None else lambda x, p: A @ p
        term, ledger = checked_term(problem), Ledger(stopping)
        run = descend(
            Objective(
                problem.fun, problem.jac, problem.box, term, hessp, ledger=ledger, mask=self._mask
            ),
            problem.x0,
            stopping,
            *checked(self._method, self._line_search),
            first_step=self._first_step,
            constants=problem,
            observer=observe if readers else None,
            rng=rng,
        )
        if run.reason is Status.FAILED:  # a fault in the code, which is no result to keep
            raise InputError(run.message)
        recorded, counts = ledger.recorded, ledger.running_totals()
        check_own_names(recorded)
        if twice := problem.measures.keys() & recorded:
            raise InputError(f"{self.name} records {min(twice)}, which the problem measures too.")
        own = {name: _measure_at(problem, name, run.x) for name in problem.measures}
        own |= {name: values[-1] for name, values in recorded.items()}
        curves = {name: np.array(values) for name, values in (readings | recorded).items()}
        curve = Curve(
            curves.pop("gradient", run.gradient_norms),
            run.stepsizes,
            evaluations=counts.pop("evaluations"),
            seconds=counts.pop("seconds"),
            f=run.function_values - (minimum or 0) if "f" in limits.curves else None,
            error=curves.pop("error", None),
            measures={name: values for name, values in curves.items() if name in limits.curves},
            counts={name: totals for name, totals in counts.items() if totals.any()},
        )
        outcome = outcome_of(
            run, problem, objective, start, minimum, stopping, own, is_system=A is not None
        )
        return Solve(outcome, curve, run.x)


def _measure_at(problem: Smooth, name: str, x: Vector) -> float:
    return as_number(problem.measures[name](x.copy()), name)


def _reader(problem: Smooth, name: str, key: str) -> Reader | None:
    """Return what reads the measure that this key names, or None for a norm of the gradient."""
    if name in problem.measures:
        return lambda point: _measure_at(problem, name, point.x)
    if name == "f":
        if (minimum := problem.minimum) is None:
            raise Unsuited(f"{key}=f needs the problem's minimum, which is not known.")
        return lambda point: point.f + point.h - minimum
    if name == "error":
        if (solution := problem.solution) is None:
            raise Unsuited(f"{key}=error needs the problem's solution, which is not known.")
        return lambda point: norm(point.x - solution)
    if name not in QUANTITIES:
        known = ", ".join([*QUANTITIES, *problem.measures])
        raise Unsuited(f"{key}={name} is no measure of this problem. There are {known}.")
    return None


def _readers(problem: Smooth, limits: Limits) -> dict[str, Reader]:
    """Return what must be read at each iterate for the curves, beyond the run's own histories."""
    names = [name for name in limits.curves if name in ("error", *problem.measures)]
    readers = {name: read for name in names if (read := _reader(problem, name, "curves"))}
    if limits.stop == "gradient_max":  # the run's own norms are then largest entries
        readers["gradient"] = lambda point: math.sqrt(point.projected_squared)
    return readers


def _stopping(problem: Smooth, limits: Limits, runs: int) -> Stopping:
    """Translate the limits. A budget has only those that are set."""
    has_tolerance = limits.goal is not BUDGET
    most_iterations = DEFAULT_MAXITER if has_tolerance else math.inf
    return Stopping(
        stop=limits.stop,
        tol=limits.tol,
        atol=limits.atol,
        measure=_reader(problem, limits.stop, "stop"),
        maxiter=most_iterations if limits.max_iter is None else limits.max_iter,
        maxfev=limits.evaluation_limit if has_tolerance else limits.max_evaluations or math.inf,
        seconds=math.inf if limits.max_seconds is None else limits.max_seconds,
        has_tolerance=has_tolerance,
        runs=runs,
    )


@cache
def _thread_pools() -> ThreadpoolController:
    import scipy.linalg  # noqa: F401  It has a BLAS of its own, which is found only once loaded

    return ThreadpoolController()


def _is_diagonal(instance: Instance) -> bool:
    """Tell whether A is diagonal, as in the paper's sets and wherever eigenvalues were given."""
    return isinstance(instance, Quadratic) and [*getattr(instance.A, "offsets", ())] == [0]


def _as_function(instance: Instance) -> Smooth:
    return instance if isinstance(instance, Smooth) else as_function(instance)
