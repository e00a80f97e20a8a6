"""Print the tables of docs/results/terms.md: each solver's cost over sparsa's, with a term.

python experiments/terms_table.py [ROUNDS]

A problem is solved when x passes the test of `qterm.minimize` with its default tolerance. A peer
runs twice: first with that test, to find its last iteration, and then on the clock, with no test.
Times are CPU times on one thread, the best of so many rounds.
"""

import contextlib
import functools
import itertools
import math
import sys
import time
import warnings
from collections.abc import Callable

import lbfgs
import numpy as np
import pyproximal
import scipy.optimize
from pyproximal.optimization.primal import ProximalGradient
from rivals import Table, race
from sklearn.linear_model import Lasso
from term_problems import Composite, Function, Matrix, l1_problems, other_problems
from threadpoolctl import threadpool_limits

import qterm
from qterm.methods import FISTA
from qterm.smooth.methods import Choice
from qterm.support.arrays import Vector
from qterm.support.bounds import Box
from qterm.terms import CheckedTerm

TOLERANCE, LIMIT = 1e-6, 10_000

Trial = Callable[[], int | None]  # solves once, and returns the evaluations, or None if it failed
Solver = Callable[[Composite], Trial]
Callback = Callable[[Vector], None]
Costs = dict[str, Matrix]  # for each solver, a row of seconds and evaluations for each problem


class Finished(Exception):
    """A peer is ended by this, from its callback."""


class Counted:
    """The function counts the points that it is asked about, and remembers the last two."""

    def __init__(self, fun: Function) -> None:
        self._fun, self.calls = fun, 0
        self._known: dict[bytes, tuple[float, Vector]] = {}

    def __call__(self, x: Vector) -> tuple[float, Vector]:
        if (key := x.tobytes()) not in self._known:
            self.calls += 1
            self._known = dict([*self._known.items(), (key, self._fun(x))][-2:])
        return self._known[key]


def is_solved(problem: Composite, x: Vector) -> bool:
    term = CheckedTerm(problem.term, Box(None, len(x)), len(x))
    return abs(term.gradient_mapping(x, problem.fun(x)[1], math.inf)[0]).max() <= TOLERANCE


def weight(problem: Composite) -> float:
    assert isinstance(problem.term, qterm.L1)
    return float(problem.term.weight)


def ours(method: Choice = None) -> Solver:
    """Return the solver that calls `qterm.minimize` with this method."""

    def solver(problem: Composite) -> Trial:
        def trial() -> int | None:
            fun, x0, term, _ = problem
            result = qterm.minimize(fun, x0, jac=True, term=term, method=method, maxfev=LIMIT)
            return result.nfev if result.success else None

        return trial

    return solver


def peer(run: Callable[[Composite, Callback], None]) -> Solver:
    """Return a solver from `run(problem, callback)`, which has no test of its own."""

    def solver(problem: Composite) -> Trial:
        verdicts: list[bool] = []

        def trial(is_last: Callable[[Vector], bool]) -> int:
            def callback(x: Vector) -> None:
                if fun.calls > LIMIT or is_last(x):
                    raise Finished

            fun = Counted(problem.fun)
            with contextlib.suppress(Finished, lbfgs.LBFGSError):
                run(Composite(fun, problem.x0.copy(), problem.term), callback)
            return fun.calls

        def test(x: Vector) -> bool:
            verdicts.append(is_solved(problem, x))
            return verdicts[-1]

        def repeat() -> int:
            iterations = itertools.count(1)
            return trial(lambda x: next(iterations) == len(verdicts))

        trial(test)
        return repeat if any(verdicts) else lambda: None

    return solver


@peer
def owl_qn(problem: Composite, callback: Callback) -> None:
    fun, x0, _, _ = problem

    def evaluate(x: Vector, g: Vector) -> float:
        f, g[:] = fun(x)
        return f

    def progress(x: Vector, *_: object) -> int:
        try:
            callback(x.copy())
        except Finished:  # which must not pass through its C code
            return 1
        return 0

    lbfgs.fmin_lbfgs(
        evaluate,
        x0,
        progress,
        orthantwise_c=weight(problem),
        line_search="wolfe",
        m=10,
        epsilon=0,
    )


@peer
def split(problem: Composite, callback: Callback) -> None:
    fun, x0, _, _ = problem
    n, l1 = len(x0), weight(problem)

    def both(z: Vector) -> tuple[float, Vector]:
        f, g = fun(z[:n] - z[n:])
        return f + l1 * z.sum(), l1 + np.concatenate([g, -g])

    scipy.optimize.minimize(
        both,
        np.zeros(2 * n),
        jac=True,
        method="L-BFGS-B",
        bounds=scipy.optimize.Bounds(0, np.inf),
        callback=lambda z: callback(z[:n] - z[n:]),
        options={"ftol": 0, "gtol": 0},
    )


@peer
def accelerated(problem: Composite, callback: Callback) -> None:
    fun, x0, term, _ = problem

    class Smooth(pyproximal.ProxOperator):
        def __call__(self, x: Vector) -> float:
            return fun(x)[0]

        def grad(self, x: Vector) -> Vector:
            return fun(x)[1]

    f = Smooth(hasgrad=True)
    ProximalGradient(f, term, x0, acceleration="fista", niter=LIMIT, callback=callback)


def coordinate_descent(problem: Composite) -> Trial:
    """Use the loosest of its own tolerances that passes the test, and count its passes."""
    assert problem.data
    X, y = np.asfortranarray(problem.data[0]), problem.data[1]
    lasso = Lasso(weight(problem), fit_intercept=False, max_iter=100 * LIMIT)
    lasso.precompute = len(y) > X.shape[1]  # with XᵀX, a pass over a tall X is far cheaper
    for tol in np.geomspace(1e-3, 1e-12, 19):
        if is_solved(problem, lasso.set_params(tol=tol).fit(X, y).coef_):
            return lambda: lasso.fit(X, y).n_iter_
    return lambda: None


def timed(trial: Trial) -> tuple[float, float]:
    began = time.thread_time()
    evaluations = trial()
    return (time.thread_time() - began, evaluations) if evaluations else (math.nan, math.nan)


def measure(problems: dict[str, Composite], solvers: dict[str, Solver], rounds: int) -> Costs:
    """Return seconds and evaluations, by solver and problem. They are NaN for a failure."""
    rows = []
    for problem in problems.values():
        trials = {name: functools.partial(timed, make(problem)) for name, make in solvers.items()}
        rows.append(race(trials, rounds))
    return {name: np.array([row[name] for row in rows]) for name in solvers}


def summarise(title: str, costs: Costs) -> None:
    table = Table(title)
    for name, cost in costs.items():
        seconds, evaluations = np.exp(np.nanmean(np.log(cost / costs["`sparsa`"]), axis=0))
        solved = f"{np.isfinite(cost[:, 0]).sum()} of {len(cost)}"
        table.row(name, {"Solved": solved, "Evaluations": evaluations, "Time": seconds})


def main(rounds: int) -> None:
    shared = {
        "`sparsa`": ours("sparsa"),
        **{f"`{rule}`": ours(rule) for rule in ("bb1", "abbbon", "alg1", "leja")},
        "`fista`, with restarts": ours(FISTA(restart=True)),
        "PyProximal's FISTA": accelerated,
    }
    with_l1 = {"OWL-QN, by `pylbfgs`": owl_qn, "L-BFGS-B on the split": split}
    problems, default = l1_problems(), {"The default, `lbfgs`": ours()}
    summarise("With `L1`", measure(problems, default | shared | with_l1, rounds))
    others = {"The default, `ABBbon(m=2)`": ours(), "`lbfgs`": ours("lbfgs")}
    summarise("With other terms", measure(other_problems(), others | shared, rounds))

    lassos = {name: problem for name, problem in problems.items() if problem.data}
    costs = measure(lassos, {"ours": ours(), "theirs": coordinate_descent}, rounds)
    table = Table("Problem")
    for name, (seconds, count), (their_seconds, passes) in zip(
        lassos, *costs.values(), strict=True
    ):
        cells = {"Evaluations of `lbfgs`": f"{count:,.0f}", "Passes": f"{passes:,.0f}"}
        table.row(
            name, cells | {"Time of coordinate descent over `lbfgs`": their_seconds / seconds}
        )


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    with threadpool_limits(1):
        main(int(sys.argv[1]) if sys.argv[1:] else 3)
