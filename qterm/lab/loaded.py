"""A problem in memory, prepared once for all the jobs that a process runs on it."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

import qterm
from qterm.lab.records import Start
from qterm.problems.problem import Instance, Problem

_CACHED_NONZEROS = 20_000_000  # about half a gigabyte, with the kernels' own copies


@dataclass
class Solved:
    starts: list[Start]
    results: list[qterm.Result]


class Loaded:
    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.nonzeros = 1000 + (0 if problem.matrix is None else problem.matrix.nnz)

    @cached_property
    def prepared(self) -> Any:
        return None if self.problem.matrix is None else qterm.prepare(self.problem.matrix)

    def solve(self, rule: qterm.Rule, config: dict[str, Any]) -> Solved:
        count = config["starts"] if self.problem.starts_differ else 1
        instances = (self.problem.instance(config["seed"], start) for start in range(count))

        def options(A: Any) -> dict[str, Any]:
            M = qterm.jacobi(A) if config["precond"]["name"] == "jacobi" else None
            limits = {"rtol": config["tol"], "maxiter": config["max_iter"]}
            return {"method": rule, "M": M, "compiled": config["compiled"], **limits}

        if self.prepared is None:
            pairs = [(i, qterm.solve(i.A, i.b, i.x0, **options(i.A))) for i in instances]
            share = 0.0
        else:
            drawn = list(instances)
            b, x0 = np.array([i.b for i in drawn]), np.array([i.x0 for i in drawn])
            results = qterm.solve_many(
                self.prepared, b, x0, lockstep=config["lockstep"], **options(self.prepared)
            )
            pairs = list(zip(drawn, results, strict=True))
            share = self.prepared.seconds / count  # every job pays, whichever came first
        return Solved([_start(*pair, share) for pair in pairs], [result for _, result in pairs])


def _start(instance: Instance, result: qterm.Result, preparation: float) -> Start:
    error = float("nan")
    if instance.solution is not None:
        with np.errstate(all="ignore"):
            before, after = (
                np.square(x - instance.solution).sum() for x in (instance.x0, result.x)
            )
            error = float(np.sqrt(after / before))
    return Start(
        status=str(result.status),
        iterations=int(result.iterations),
        matvecs=int(result.matvecs),
        seconds=float(result.seconds + preparation),
        residual=float(result.residual),
        error=error,
        fallbacks=int(result.fallbacks),
        message="" if result.converged else result.message,
    )


class ProblemCache:
    """The problems used last, as many as fit, and always the very last."""

    def __init__(self) -> None:
        self._loaded: dict[str, Loaded] = {}
        self._nonzeros = 0

    def get(self, fingerprint: str) -> Loaded | None:
        if fingerprint in self._loaded:
            self._loaded[fingerprint] = self._loaded.pop(fingerprint)
        return self._loaded.get(fingerprint)

    def add(self, loaded: Loaded) -> Loaded:
        if known := self.get(loaded.problem.fingerprint):
            return known
        self._nonzeros += loaded.nonzeros
        while self._loaded and self._nonzeros > _CACHED_NONZEROS:
            self._nonzeros -= self._loaded.pop(next(iter(self._loaded))).nonzeros
        self._loaded[loaded.problem.fingerprint] = loaded
        return loaded
