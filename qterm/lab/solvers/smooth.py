"""A method, or a rule with a line search, on a function."""

import math
from collections.abc import Mapping, Sequence
from functools import cache

import numpy as np
from threadpoolctl import ThreadpoolController

from qterm.errors import InputError
from qterm.lab.model import measures
from qterm.lab.model.config import JobConfig, Limits
from qterm.lab.model.records import Curve
from qterm.lab.solvers.base import Solve
from qterm.lab.solvers.judge import Judge
from qterm.lab.solvers.methods import FIRST_STEP, as_keys, chosen_line_search, line_search_keys
from qterm.lab.solvers.quadratic import as_function
from qterm.method import Method
from qterm.method.point import Point
from qterm.problems.base import Instance, Quadratic
from qterm.problems.instances import Smooth
from qterm.quadratic.solver import is_random
from qterm.result import Status
from qterm.rule import Rule
from qterm.smooth import LineSearch
from qterm.smooth.methods import default_line_search, unsuited
from qterm.smooth.solver import check_first_step, descend
from qterm.smooth.stopping import Stopping
from qterm.support.limits import DEFAULT_MAXITER
from qterm.support.parameters import Value, values_of
from qterm.support.progress import log


class SmoothSolver:
    """Runs the driver of `qterm.minimize`. `search` holds the line search's keys that are set.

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
        self._line_search = default_line_search(type(method))
        self.parameters: Mapping[str, Value] = values_of(method)
        if self._line_search:
            self._line_search = chosen_line_search(self._line_search, search, users_search)
            keys = line_search_keys(type(method), type(self._line_search))
            values = as_keys(self._line_search, keys)
            if values.get("line_search_shrink") == 0 and "line_search_shrink" not in search:
                del values["line_search_shrink"]  # so that runs of 0.2 have the same parameters
            as_given = {key: search[key] for key in ("line_search", FIRST_STEP) if key in search}
            self.parameters = {**self.parameters, **values, **as_given}

    @property
    def is_random(self) -> bool:
        return self._has_drawn or (isinstance(self._method, Rule) and is_random(self._method))

    def costs(self, instance: Instance) -> tuple[measures.Measure, ...]:
        products = (measures.MATVECS,) if isinstance(instance, Quadratic) else ()
        return measures.EVALUATIONS, measures.ITERATIONS, *products, measures.SECONDS

    def unsuited(self, instance: Instance) -> str | None:
        if isinstance(self._method, Rule) and isinstance(instance, Quadratic):
            return (
                "a rule has no line search on Ax = b, so it takes no method.line_search keys and "
                "no method.first_step."
            )
        config, problem = self._config, _as_function(instance)
        Judge(problem, Stopping())  # it refuses a function that returns the wrong thing
        if config.precond != "none":
            return "precond is for rules on Ax = b."
        if config.lockstep:
            return "lockstep=true is for rules on Ax = b."
        if config.components:
            return "components is for rules on Ax = b."
        if reason := unsuited(self._method, len(problem.box.lower) > 0, problem.term is not None):
            return reason
        if config.stop == "f" and problem.minimum is None:
            return "stop=f needs the problem's minimum, which is not known."
        if "error" in (config.stop, *config.curves) and problem.solution is None:
            key = "stop" if config.stop == "error" else "curves"
            return f"{key}=error needs the problem's solution, which is not known."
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
        judge = Judge(problem, stopping)  # first, as a function may compile at its first call
        squares = [judge.start.projected_squared]  # the run's own norms may be largest entries

        def observe(point: Point, iteration: int) -> bool:
            squares.append(point.projected_squared)
            return False

        A = instance.A if isinstance(instance, Quadratic) else None
        run = descend(
            problem.fun,
            problem.x0,
            stopping,
            jac=problem.jac,
            hessp=None if A is None else lambda x, p: A @ p,
            bounds=problem.bounds,
            term=problem.term,
            constants=problem,
            method=self._method,
            line_search=self._line_search,
            first_step=self._first_step,
            observer=observe,
            rng=rng,
            charged=True,
        )
        if run.reason is Status.FAILED:  # a fault in the code, which is no result to keep
            raise InputError(run.message)
        curve = Curve(
            np.sqrt(squares) if limits.stop == "gradient_max" else run.gradient_norms,
            run.stepsizes,
            evaluations=run.evaluations.astype(np.float64),
            seconds=run.times,
            f=run.function_values - (stopping.minimum or 0) if "f" in limits.curves else None,
            error=run.errors if "error" in limits.curves else None,
        )
        return Solve(judge.outcome(run, is_system=A is not None), curve, run.x)


def _stopping(problem: Smooth, limits: Limits, runs: int) -> Stopping:
    """A budget has no limits but those that are set. A minimum is computed only if it is needed."""
    needs_minimum = limits.is_budget or "f" in (limits.stop, *limits.curves)
    most_iterations = math.inf if limits.is_budget else DEFAULT_MAXITER
    return Stopping(
        stop=limits.stop,
        tol=limits.tol,
        atol=limits.atol,
        minimum=problem.minimum if needs_minimum else problem.stated_minimum,
        solution=problem.solution if "error" in (limits.stop, *limits.curves) else None,
        maxiter=most_iterations if limits.max_iter is None else limits.max_iter,
        maxfev=(limits.max_evaluations or math.inf)
        if limits.is_budget
        else limits.evaluation_limit,
        seconds=math.inf if limits.max_seconds is None else limits.max_seconds,
        is_budget=limits.is_budget,
        runs=runs,
    )


@cache
def _thread_pools() -> ThreadpoolController:
    import scipy.linalg  # noqa: F401  It has a BLAS of its own, which is found only once loaded

    return ThreadpoolController()


def _is_diagonal(instance: Instance) -> bool:
    """As the paper's sets are, and any problem that was given by its eigenvalues."""
    return isinstance(instance, Quadratic) and [*getattr(instance.A, "offsets", ())] == [0]


def _as_function(instance: Instance) -> Smooth:
    return instance if isinstance(instance, Smooth) else as_function(instance)
