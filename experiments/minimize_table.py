"""`minimize`'s L-BFGS and its rivals against SciPy's L-BFGS-B: evaluations, time, problems solved.

python experiments/minimize_table.py [--parts part ...] [--workers N]   # needs qterm[cutest,bench]

The parts are design, held_out, small, fits and new_fits, and by default all. The table goes to
stdout, and each problem's figures to stderr. docs/results/smooth.md defines the columns.
"""

import argparse
import functools
import math
import multiprocessing
import sys
import time
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from typing import NamedTuple

import numpy as np
import pycgdescent
import scipy.optimize
from minimize_fits import DESIGN, HELD_OUT, Fit
from threadpoolctl import threadpool_limits

import qterm
from qterm.lab.analysis.statistics import paired_ratio
from qterm.method import Report
from qterm.methods import LBFGS, ABBbon
from qterm.problems import cutest
from qterm.support.arrays import Vector

GTOL, BUDGET, DRAWS = 1e-6, 5000, 3
TIMINGS, ENOUGH_SECONDS = 3, 0.5  # a solve is timed again until it reaches either
BASELINE = "L-BFGS-B"
PARTS = ["design", "held_out", "small", "fits", "new_fits"]

Function = Callable[[Vector], tuple[float, Vector]]
Solver = Callable[[Function, Vector, scipy.optimize.Bounds | None], Vector]


class CGDescent(qterm.Method):
    """Hager and Zhang's limited-memory conjugate gradient code, in C, with its default settings."""

    def run(self, oracle: qterm.Oracle, x: Vector, report: Report) -> str:
        def gradient(g: Vector, x: Vector) -> None:
            g[:] = oracle.gradient(x)

        def both(g: Vector, x: Vector) -> float:
            f, g[:] = oracle.value_and_gradient(x)
            return f

        def callback(info: pycgdescent.CallbackInfo) -> int:
            if info.it > 0:
                report(info.x)
            return 1  # go on

        return pycgdescent.minimize(
            oracle.value, x, jac=gradient, funjac=both, tol=0.0, callback=callback
        ).message


def bare_cg_descent(fun: Function, x0: Vector, bounds: object) -> Vector:
    """CG_DESCENT with its own stopping test, so that its time holds none of qterm's."""
    last_x, last_g = b"", x0

    def value(x: Vector) -> float:
        nonlocal last_x, last_g
        last_x, (f, last_g) = x.tobytes(), fun(x)
        return f

    def gradient(g: Vector, x: Vector) -> None:
        g[:] = last_g if x.tobytes() == last_x else fun(x)[1]

    def both(g: Vector, x: Vector) -> float:
        f, g[:] = fun(x)
        return f

    options = {"maxit": BUDGET}
    return pycgdescent.minimize(
        value, x0.copy(), jac=gradient, funjac=both, tol=GTOL, options=options
    ).x


def through_scipy(pairs: Callable[[int], int]) -> Solver:
    def solver(fun: Function, x0: Vector, bounds: scipy.optimize.Bounds | None) -> Vector:
        options = {"gtol": GTOL, "ftol": 0, "maxfun": BUDGET, "maxcor": pairs(len(x0))}
        return scipy.optimize.minimize(
            fun, x0, jac=True, bounds=bounds, method="L-BFGS-B", options=options
        ).x

    return solver


def through_qterm(method: qterm.Rule | qterm.Method | None) -> Solver:
    solve = functools.partial(qterm.minimize, jac=True, method=method, gtol=GTOL, maxfev=BUDGET)
    return lambda fun, x0, bounds: solve(fun, x0, bounds=bounds).x


SOLVERS = {
    BASELINE: through_scipy(lambda n: 10),
    "`lbfgs`": through_qterm(None),
    "L-BFGS-B, our memory": through_scipy(LBFGS().pairs),
    "CG_DESCENT": through_qterm(CGDescent()),
    "ABBbon(m=2)": through_qterm(ABBbon(m=2)),
}
TIMED = SOLVERS | {"CG_DESCENT": bare_cg_descent}


class Case(NamedTuple):
    """A problem that is yet to be built. Near copies share a family."""

    name: str
    family: str
    build: Callable[[], qterm.Smooth]


class Solve(NamedTuple):
    """How one solver did on one problem. `is_paired`: it and L-BFGS-B reached the same minimum."""

    is_solved: bool
    is_paired: bool
    evaluations: int
    f: float
    seconds: float = math.nan


def from_cutest(
    bounded: bool | None, sizes: tuple[int, int], half: str | None = None
) -> list[Case]:
    return [
        Case(entry.name, entry.family, functools.partial(cutest.load, entry.name))
        for entry in cutest.select(bounded, *sizes, half)
    ]


def from_fits(fits: list[Fit]) -> list[Case]:
    return [
        Case(f"{fit.__name__} {i}", fit.__name__, functools.partial(fit, np.random.default_rng(i)))
        for fit in fits
        for i in range(DRAWS)
    ]


def blocks(parts: set[str]) -> dict[str, list[Case]]:
    """The problems of each block of the table that these parts cover, by its title."""
    large = functools.partial(from_cutest, sizes=cutest.BENCHMARK_SIZES)
    table = [
        ("Large, no bounds", {"design", "held_out"}, large(False)),
        ("Large, bounds", {"design", "held_out"}, large(True)),
        ("Small", {"small"}, from_cutest(None, (1, 99))),
        ("Fits", {"fits", "new_fits"}, from_fits(DESIGN + HELD_OUT)),
        ("Held out: large, no bounds", {"held_out"}, large(False, half="held_out")),
        ("Held out: large, bounds", {"held_out"}, large(True, half="held_out")),
        ("Held out: fits", {"new_fits"}, from_fits(HELD_OUT)),
        ("Design: large, no bounds", {"design"}, large(False, half="design")),
        ("Design: large, bounds", {"design"}, large(True, half="design")),
        ("Design: fits", {"fits"}, from_fits(DESIGN)),
    ]
    return {title: cases for title, needed, cases in table if needed <= parts}


def measure(problem: qterm.Smooth) -> dict[str, Solve]:
    """Judge each solver by a run whose calls are counted here. Then time the pairs, in turns."""
    box, calls = problem.box, 0
    bounds = scipy.optimize.Bounds(box.lower, box.upper) if len(box.lower) else None

    def counted(x: Vector) -> tuple[float, Vector]:
        nonlocal calls
        calls += 1
        return problem.fun(x)

    solves, ends = {}, {}
    for name, solver in SOLVERS.items():
        if bounds and name == "CG_DESCENT":
            continue
        calls = 0
        x = solver(counted, problem.x0, bounds)
        f, g = problem.fun(x)
        largest = np.abs(box.projected_gradient(x, g)).max()
        if is_solved := bool(largest <= GTOL and np.isfinite(f) and calls <= BUDGET):
            ends[name] = x, float(f)
        is_paired = is_solved and BASELINE in ends and same_minimum(*ends[name], *ends[BASELINE])
        solves[name] = Solve(is_solved, is_paired, calls, float(f))

    times: dict[str, list[float]] = {name: [] for name in solves if solves[name].is_paired}
    for name in [*times] * TIMINGS:
        if sum(times[name]) < ENOUGH_SECONDS:
            began = time.process_time()
            TIMED[name](problem.fun, problem.x0, bounds)
            times[name].append(time.process_time() - began)
    return solves | {name: solves[name]._replace(seconds=min(times[name])) for name in times}


def same_minimum(x: Vector, f: float, other_x: Vector, other_f: float) -> bool:
    """Whether stopping early explains the gap: on a convex f it is at most gtol·‖x − x'‖₁."""
    return bool(abs(f - other_f) <= GTOL * (np.abs(x - other_x).sum() + max(1.0, abs(f))))


def measure_case(case: Case) -> dict[str, Solve]:
    problem = case.build()
    with threadpool_limits(1), warnings.catch_warnings(action="ignore"):  # trial points overflow
        solves = measure(problem)
    for name, solve in solves.items():
        print(f"{case.name:24}{name:22}{solve}", file=sys.stderr)
    return solves


def warm_up() -> None:
    """Load the compiled code."""
    for bounds in (None, [(0.5, 3)] * 2):
        measure(qterm.Smooth(lambda x: (np.sum(x**4), 4 * x**3), [1, 2], bounds=bounds))


def cells(name: str, cases: list[Case], results: dict[str, dict[str, Solve]]) -> list[str]:
    """One solver's figures on these problems. There are none if it can take none of them."""
    tried = [(c.family, results[c.name]) for c in cases if name in results[c.name]]
    pairs = [(family, by[name], by[BASELINE]) for family, by in tried if by[name].is_paired]
    solved = f"{sum(by[name].is_solved for _, by in tried)} of {len(tried)}"
    if name == BASELINE or not pairs:
        return [solved, "", "", "", ""] if tried else []
    evaluations = [(family, a.evaluations, b.evaluations) for family, a, b in pairs]
    times = [(family, a.seconds, b.seconds) for family, a, b in pairs]
    return [
        solved,
        str(len(pairs)),
        " ".join(paired_ratio(evaluations).texts()),
        f"{max(a / b for _, a, b in evaluations):.2f}",
        " ".join(paired_ratio(times).texts()),
    ]


def print_table(table: dict[str, list[Case]], results: dict[str, dict[str, Solve]]) -> None:
    print("| Problems | Solver | Solved | Pairs | Evaluations | At most | Time |")
    print("|---" * 7 + "|")
    for title, cases in table.items():
        for name in SOLVERS:
            if figures := cells(name, cases, results):
                print("|", " | ".join([title if name == BASELINE else "", name, *figures]), "|")


def main(parts: list[str], workers: int) -> None:
    table = blocks({*parts})
    cases = {case.name: case for block in table.values() for case in block}
    context = multiprocessing.get_context("spawn")  # JAX cannot fork
    with ProcessPoolExecutor(workers, context, warm_up) as pool:
        results = dict(zip(cases, pool.map(measure_case, cases.values()), strict=True))
    print_table(table, results)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=PARTS)
    parser.add_argument("--workers", type=int, default=2, help="processes, at most one a core")
    main(**vars(parser.parse_args()))
