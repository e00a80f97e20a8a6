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
from qterm.quadratic.matrix import matrix_of
from qterm.quadratic.singularity import is_singular
from qterm.quadratic.solver import is_random, solve_starts
from qterm.quadratic.spectrum import exact_bounds
from qterm.quadratic.stopping import CURVES, Stopping
from qterm.quadratic.system import System
from qterm.result import Status
from qterm.support.arrays import Vector
from qterm.support.parameters import Value, values_of

_CACHED_ENTRIES = 20_000_000  # about half a gigabyte, with the kernels' own copies
_MOST_MATRICES = 100


class _Matrix:
    """What is worked out once for all the jobs that a process runs on a matrix."""

    def __init__(self, instance: Quadratic) -> None:
        self._given = instance.A  # while it is held, no other matrix gets its id
        self.prepared = qterm.prepare(instance.A)
        self.is_diagonal = matrix_of(self.prepared).eigenvalues is not None
        self.weight = min(max(instance.size, _CACHED_ENTRIES // _MOST_MATRICES), _CACHED_ENTRIES)

    @cached_property
    def spectrum(self) -> tuple[float, float] | None:
        return exact_bounds(System(matrix_of(self.prepared), None, "I"))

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

    def __init__(self, rule: qterm.Rule, config: JobConfig) -> None:
        self.name, self.label = rule.name, rule.label
        self.parameters: Mapping[str, Value] = values_of(rule)
        self._rule, self._config = rule, config

    @cached_property
    def is_random(self) -> bool:
        return is_random(self._rule)

    def costs(self, instance: Instance) -> tuple[measures.Measure, ...]:
        return measures.ITERATIONS, measures.MATVECS, measures.SECONDS

    def unsuited(self, instance: Instance) -> str | None:
        assert isinstance(instance, Quadratic)
        matrix, config = _matrix_of(instance), self._config  # the core refuses what it cannot solve
        if (
            _needs_solution(config)
            and not matrix.is_diagonal
            and _solution(instance, config) is None
        ):
            key = f"stop={config.stop}" if config.stop in CURVES else "curves"
            return f"{key} needs x*, which this problem does not know, or which is not unique."
        has_options = _needs_solution(config) or config.components or config.precond != "none"
        if self.parameters.get("psi", "I") == "I" and not has_options:
            return None
        try:  # whether ψ or an option suits a matrix shows only once a solve is set up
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
            maxiter=_most_iterations(limits),
            max_seconds=limits.max_seconds,
            curves=limits.curves,
            components=limits.components,
            is_budget=limits.goal is BUDGET,
        )
        rule = PreparedRule(self._rule, self._config.compiled)
        if all(system.A is systems[0].A for system in systems):
            return self._solve(systems, limits, rule, stopping, self._config.lockstep)
        return [
            self._solve([system], limits, rule, stopping, lockstep=False)[0] for system in systems
        ]

    def _solve(
        self,
        instances: Sequence[Quadratic],
        limits: Limits,
        rule: PreparedRule,
        stopping: Stopping,
        lockstep: bool | None,
    ) -> list[Solve]:
        """For instances of one matrix."""
        matrix = _matrix_of(instances[0])
        M = qterm.jacobi(matrix.prepared) if self._config.precond == "jacobi" else None
        solutions = None  # the core finds those of a diagonal matrix by itself
        if _needs_solution(limits):
            found = [_solution(instance, limits) for instance in instances]
            solutions = None if any(x is None for x in found) else np.array(found)
        results = solve_starts(
            matrix.prepared,
            np.array([instance.b for instance in instances]),
            np.array([instance.x0 for instance in instances]),
            rule,
            stopping,
            solution=solutions,
            M=M,
            lockstep=lockstep,
        )
        spectrum = matrix.spectrum
        if spectrum and M is not None:
            spectrum = exact_bounds(System(matrix_of(matrix.prepared), M, "I"))
        preparation = matrix.prepared.seconds / len(instances)  # every job pays, whichever is first
        return [
            Solve(
                _outcome(instance, result, limits, preparation),
                _curve(result, spectrum),
                result.x,
                result.seconds_shared,
            )
            for instance, result in zip(instances, results, strict=True)
        ]


def _most_iterations(limits: Limits) -> int | None:
    """An evaluation is a product. A step takes one, the start two and the check of x one."""
    if limits.max_evaluations is None:
        return limits.max_iter
    steps = max(limits.max_evaluations - 3, 0)
    return steps if limits.max_iter is None else min(steps, limits.max_iter)


def _needs_solution(limits: Limits) -> bool:
    return limits.stop in CURVES or bool(limits.curves)


def _solution(instance: Quadratic, limits: Limits) -> Vector | None:
    """The error needs the one x*. For f − f* any will do, so one is computed if none is known."""
    solution = unique_solution(instance)
    is_enough = solution is not None or _matrix_of(instance).is_diagonal
    if is_enough or "error" in (limits.stop, *limits.curves):
        return solution
    return curvature_of(instance.A).minimiser(instance.b)


def _curve(result: qterm.Result, spectrum: tuple[float, float] | None) -> Curve:
    asked = {key: getattr(result, key) for key in (*CURVES, "components")}
    return Curve(result.gradient_norms, result.stepsizes, spectrum=spectrum, **asked)


def unique_solution(instance: Quadratic) -> Vector | None:
    """x*, if it is known and there is no other. It raises InputError if A is not fit to solve."""
    return instance.solution if _matrix_of(instance).knows_solution(instance) else None


def as_function(instance: Quadratic) -> Smooth:
    """½x·Ax − b·x, with x* if that is known and unique."""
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
    instance: Quadratic, result: qterm.Result, limits: Limits, preparation: float
) -> Outcome:
    values = {
        measures.ITERATIONS.key: int(result.iterations),
        measures.MATVECS.key: int(result.matvecs),
        measures.SECONDS.key: float(result.seconds + preparation),
        measures.RESIDUAL.key: float(result.residual),
        measures.ERROR.key: _error(instance, result),
        measures.FALLBACKS.key: int(result.fallbacks),
    }
    if limits.goal is BUDGET or result.f is not None:
        problem = instance.within()
        first, f = problem.fun(instance.x0)[0], problem.fun(result.x)[0]
        values |= {measures.F.key: f, measures.F0: first}
        if problem.minimum is not None:
            values[measures.F_GAP.key] = f - problem.minimum
    if result.status in (Status.CONVERGED, Status.BUDGET_USED):
        return Outcome(result.status, values, result.caveat)
    if result.status is Status.MAX_ITER and _most_iterations(limits) != limits.max_iter:
        advice = f"Reached the limit at a residual of {result.residual:.2e}. Raise max_evaluations."
        return Outcome(Status.MAX_FEV, values, advice)
    return Outcome(result.status, values, result.message)
