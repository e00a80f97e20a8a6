"""A stepsize rule on Ax = b."""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import cast

import numpy as np
from cachetools import LRUCache, cached

import qterm
from qterm.errors import InputError
from qterm.lab.model import measures
from qterm.lab.model.config import JobConfig, Limits
from qterm.lab.model.goals import BUDGET
from qterm.lab.model.records import Curve, Outcome
from qterm.lab.solvers.base import Solve
from qterm.problems.instances import Instance, Quadratic, Smooth, curvature_of
from qterm.quadratic.driver import PreparedRule
from qterm.quadratic.ledger import Ledger
from qterm.quadratic.matrix import matrix_of
from qterm.quadratic.readings import Start, measure_at
from qterm.quadratic.singularity import is_singular
from qterm.quadratic.solver import clocks, solve_starts
from qterm.quadratic.spectrum import exact_bounds
from qterm.quadratic.stopping import CURVES, STOPS, Stopping
from qterm.result import Status
from qterm.rule.requests import requests_of
from qterm.support.arrays import Vector
from qterm.support.checks import as_vector
from qterm.support.generators import seeded
from qterm.support.parameters import Value, values_of
from qterm.support.rounding import rounding_of

_CACHED_ENTRIES = 20_000_000  # about half a gigabyte, with the kernels' own copies
_MOST_MATRICES = 100


class _Matrix:
    """What is worked out once for all the jobs that a process runs on a matrix."""

    def __init__(self, instance: Quadratic) -> None:
        self._given = instance.A  # while it is held, no other matrix gets its id
        began = clocks()
        self.prepared = qterm.prepare(instance.A)
        self.times = clocks() - began
        self.is_diagonal = matrix_of(self.prepared).eigenvalues is not None
        self.weight = min(max(instance.size, _CACHED_ENTRIES // _MOST_MATRICES), _CACHED_ENTRIES)

    @cached_property
    def is_singular(self) -> bool:
        return is_singular(self._given)

    def knows_solution(self, instance: Quadratic) -> bool:
        return instance.solution is not None and not (instance.may_be_singular and self.is_singular)


@cached(LRUCache(_CACHED_ENTRIES, lambda matrix: matrix.weight), lambda instance: id(instance.A))
def _matrix_of(instance: Quadratic) -> _Matrix:
    return _Matrix(instance)


class QuadraticSolver:
    """Runs a rule as `qterm.solve_many` does. Starts that share a matrix may run in lockstep."""

    is_random = False  # a rule's draws show in the generators

    def __init__(self, rule: qterm.Rule, config: JobConfig) -> None:
        self.name, self.label = rule.name, rule.label
        self.parameters: Mapping[str, Value] = values_of(rule)
        self._rule, self._config = rule, config

    def unsuited(self, instance: Instance) -> str | None:
        assert isinstance(instance, Quadratic)
        matrix, config = _matrix_of(instance), self._config  # the core refuses what it cannot solve
        own = [*instance.measures, *requests_of(type(self._rule)).recorded]
        measures.check_own_names(own)
        if twice := [name for name in own if own.count(name) > 1]:
            return f"{twice[0]} is both a measure of the problem and a state that the rule records."
        if config.stop not in (*STOPS, *instance.measures):
            known = ", ".join((*STOPS, *instance.measures))
            return f"stop={config.stop} is no measure of this problem, which has {known}."
        needs_solution = _needs_solution(config)
        if needs_solution and not matrix.is_diagonal and _solution(instance, config) is None:
            key = f"stop={config.stop}" if config.stop in CURVES else "curves"
            return f"{key} needs x*, which this problem does not know, or which is not unique."
        has_options = needs_solution or config.components or config.precond != "none"
        if self.parameters.get("psi", "I") == "I" and not has_options:
            return None
        try:  # whether ψ or an option suits a matrix shows only once a solve is set up
            with seeded(0):  # which leaves the caller's generators as they were
                self.run([instance], dataclasses.replace(config, max_iter=0))
        except InputError as error:
            return str(error)
        return None

    def run(self, instances: Sequence[Instance], limits: Limits) -> list[Solve]:
        systems = cast(Sequence[Quadratic], instances)
        stopping = Stopping(  # one for all starts, whose histories share the size limit
            stop=limits.stop,
            rtol=limits.tol,
            atol=limits.atol,
            relative_to="g0",
            maxiter=limits.max_iter,
            max_seconds=limits.max_seconds,
            curves=[name for name in limits.curves if name in CURVES],
            components=limits.components,
            max_products=limits.max_evaluations,
            runs_to_limit=limits.goal is BUDGET,
            measures=tuple(m for m in systems[0].measures if m in (limits.stop, *limits.curves)),
        )
        rule = PreparedRule(self._rule, self._config.compiled)
        if all(system.A is systems[0].A for system in systems):
            return self._solve(systems, limits, rule, stopping, self._config.lockstep)
        return [self._solve([system], limits, rule, stopping, False)[0] for system in systems]

    def _solve(
        self,
        instances: Sequence[Quadratic],
        limits: Limits,
        rule: PreparedRule,
        stopping: Stopping,
        lockstep: bool | None,
    ) -> list[Solve]:
        """Solve instances that share their matrix."""
        matrix = _matrix_of(instances[0])
        M = qterm.jacobi(matrix.prepared) if self._config.precond == "jacobi" else None
        starts = [_start(instance, limits) for instance in instances]
        began = clocks()
        system = rule.system(matrix.prepared, M)
        solved = solve_starts(system, starts, rule, stopping, began, lockstep)
        spectrum, preparation = exact_bounds(system), matrix.times / len(instances)
        return [
            Solve(
                _outcome(instance, result, ledger, limits, preparation),
                _curve(result, limits, spectrum),
                result.x,
                result.seconds_shared,
            )
            for instance, (result, ledger) in zip(instances, solved, strict=True)
        ]


def _needs_solution(limits: Limits) -> bool:
    return any(name in CURVES for name in (limits.stop, *limits.curves))


def _start(instance: Quadratic, limits: Limits) -> Start:
    """Check the vectors again, since a problem may have replaced them."""
    b, x0 = (as_vector(getattr(instance, key), key, instance.A.shape[0]) for key in ("b", "x0"))
    solution = _solution(instance, limits) if _needs_solution(limits) else None
    return Start(b, x0, solution, instance.measures)


def _solution(instance: Quadratic, limits: Limits) -> Vector | None:
    """Return the one x* for the error. For f − f* any will do, so one may be computed."""
    solution = unique_solution(instance)
    is_enough = solution is not None or _matrix_of(instance).is_diagonal
    if is_enough or "error" in (limits.stop, *limits.curves):
        return solution
    return curvature_of(instance.A).minimiser(instance.b)


def _curve(result: qterm.Result, limits: Limits, spectrum: tuple[float, float] | None) -> Curve:
    asked = {key: getattr(result, key) for key in (*CURVES, "components")}
    own = {name: values for name, values in result.measures.items() if name in limits.curves}
    return Curve(result.gradient_norms, result.stepsizes, spectrum=spectrum, measures=own, **asked)


def unique_solution(instance: Quadratic) -> Vector | None:
    """Return x* if it is known and unique. Raise InputError if A is not fit to solve."""
    return instance.solution if _matrix_of(instance).knows_solution(instance) else None


def as_function(instance: Quadratic) -> Smooth:
    """Return ½x·Ax − b·x as a smooth problem, with x* if that is known and unique."""
    solution, problem = unique_solution(instance), instance.within()
    problem.solution = solution
    return problem


def _error(instance: Quadratic, result: qterm.Result) -> float:
    if (solution := unique_solution(instance)) is None:
        return math.nan
    with np.errstate(all="ignore"):
        before, after = (np.square(x - solution).sum() for x in (instance.x0, result.x))
        return float(np.sqrt(after / before))


def _outcome(
    instance: Quadratic, result: qterm.Result, ledger: Ledger, limits: Limits, preparation: Vector
) -> Outcome:
    """Collect the measures. Every job pays for preparing the matrix, whichever did it."""
    values = {
        measures.ITERATIONS.key: int(result.iterations),
        measures.MATVECS.key: ledger.products,
        measures.F_CALLS.key: 0,
        measures.GRADIENT_CALLS.key: ledger.products,
        measures.PROX_CALLS.key: 0,
        measures.HESSP_CALLS.key: 0,
        measures.SECONDS.key: float(result.seconds + preparation[0]),
        measures.CPU_SECONDS.key: float(result.cpu_seconds + preparation[1]),
        measures.RESIDUAL.key: float(result.residual),
        measures.ERROR.key: _error(instance, result),
        measures.FALLBACKS.key: int(result.fallbacks),
        **{name: float(history[-1]) for name, history in result.measures.items()},
        **{name: measure_at(instance.measures, name, result.x) for name in instance.measures},
    }
    if limits.goal is BUDGET or result.f is not None:
        problem = instance.within()
        first, f = problem.fun(instance.x0)[0], problem.fun(result.x)[0]
        values |= {measures.F.key: f, measures.F0: first}
        if problem.minimum is not None:
            values[measures.F_GAP.key] = f - problem.minimum
        if limits.goal is BUDGET:
            values[measures.REACHED_AFTER.key] = ledger.reached_after(rounding_of(f, first))
    has_succeeded = result.status in (Status.CONVERGED, Status.BUDGET_USED)
    return Outcome(result.status, values, result.caveat if has_succeeded else result.message)
