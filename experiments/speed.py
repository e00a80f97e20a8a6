"""The speed of the solver for Ax = b, beside its rivals and with its features turned off.

python experiments/speed.py [PART ...] [--petsc-python PYTHON] [--release CHECKOUT] [--quick]

The parts are diagonal, sparse, release, passes, reordering, rules, operator, growth and
compilation. `sparse`, `release` and `rules` take every matrix in QTERM_MATRIX_DIR. It prints the
tables of docs/results/speed.md, which says what they measure.
"""

import argparse
import math
import os
import statistics
import subprocess
import sys
import tempfile
import time
import tracemalloc
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from itertools import combinations
from pathlib import Path
from typing import Any
from unittest.mock import patch

import numba
import numpy as np
import scipy.sparse
import scipy.sparse.linalg
import scipy.spatial
from example_rule import PeriodicShort
from rivals import Table, Trial, numpy_loop, petsc_cg, race, scipy_cg, whole_call
from scipy.sparse import csr_array
from threadpoolctl import threadpool_limits

import qterm
from qterm.problems import Poisson, Spectrum, Structural
from qterm.support.arrays import Vector

# Each feature is turned off by raising the size from which it is used.
PASSES = "qterm.quadratic.lookahead._CACHE_BYTES"
REORDERING = "qterm.quadratic.kernels.reordering._LEAST_ROWS"
RULES = "alg1", "bb1", "dy", "sl", "mgc", "sdc", "abbmin2", "leja", "cg"


@dataclass(frozen=True)
class Settings:
    petsc_python: str | None
    release: Path | None
    quick: bool

    def rounds(self, count: int) -> int:
        return 1 if self.quick else count

    def size(self, n: int) -> int:
        return n // 50 if self.quick else n


def shuffled(A: csr_array) -> csr_array:
    order = np.random.default_rng(0).permutation(A.shape[0])
    return A[order][:, order].sorted_indices()


def varying(A: csr_array) -> csr_array:
    """DAD for a random diagonal D, so that no two rows are alike."""
    scales = np.random.default_rng(0).uniform(1, 1.2, A.shape[0])
    A.data *= np.repeat(scales, np.diff(A.indptr)) * scales[A.indices]
    return A


def graph(ends: np.ndarray, n: int) -> csr_array:
    """A graph's Laplacian with random weights, shifted to be definite."""
    weights = 10 ** np.random.default_rng(0).uniform(-3, 3, ends.shape[1])
    links = scipy.sparse.coo_array((weights, tuple(ends)), shape=(n, n))
    links = links + links.T
    return (scipy.sparse.diags_array(links.sum(axis=1) + 1e-3) - links).tocsr()


def triangulation(nodes: int, dim: int, unknowns: int) -> csr_array:
    """Return a matrix on a mesh of random points, numbered strip by strip, with dense blocks."""
    points = np.random.default_rng(0).random((nodes, dim))
    strips = np.floor(points[:, 1:] * nodes ** (1 / dim))
    cells = scipy.spatial.Delaunay(points[np.lexsort((points[:, 0], *strips.T))]).simplices
    ends = np.hstack([cells[:, pair].T for pair in combinations(range(dim + 1), 2)])
    return csr_array(scipy.sparse.kron(graph(ends, nodes), np.eye(unknowns) + 1))


def generated_matrices(settings: Settings) -> dict[str, csr_array]:
    rng, n = np.random.default_rng(0), settings.size(20_000)
    return {
        "2-D Poisson": Poisson(n=n).matrix,
        "The same, shuffled": shuffled(Poisson(n=n).matrix),
        "`structural`": Structural(n=settings.size(6000)).matrix,
        "Random graph": graph(rng.integers(n, size=(2, 4 * n)), n),
        "Graph with hubs": graph((n * rng.random((2, 4 * n)) ** 3).astype(int), n),
    }


def real_matrices(settings: Settings) -> dict[str, csr_array]:
    if not os.environ.get("QTERM_MATRIX_DIR"):
        raise SystemExit("Set QTERM_MATRIX_DIR to a folder of matrices for this part.")
    files = sorted(Path(os.environ["QTERM_MATRIX_DIR"]).iterdir())[: 1 if settings.quick else None]
    return {file.name.split(".")[0]: qterm.load_matrix(file) for file in files}


def format_of(A: csr_array) -> str:
    return type(qterm.prepare(A)._matrix.storage.format).__name__.lower()


def right_side(A: csr_array) -> Vector:
    return np.asarray(A @ np.random.default_rng(0).uniform(-10, 10, A.shape[0]))


def set4() -> qterm.Quadratic:
    instance = Spectrum(name="set4", kappa=1e6).draw(np.random.default_rng((0, 0)))
    assert isinstance(instance, qterm.Quadratic)
    return instance


def ours(solver: Callable[..., Any], *args: object, **options: object) -> float:
    """Seconds an iteration of a whole call, with its checks, conversion and final residual."""
    began = time.perf_counter()
    results = solver(*args, **options)
    seconds = time.perf_counter() - began
    return seconds / sum(r.iterations for r in (results if type(results) is list else [results]))


def without(feature: str, trial: Trial) -> float:
    with patch(feature, math.inf):
        return trial()


def on_two_threads(trial: Trial) -> float:
    numba.set_num_threads(2)
    seconds = trial()
    numba.set_num_threads(1)
    return seconds


def over(baseline: str, best: Mapping[str, float]) -> dict[str, float]:
    """The speed-ups over one of the trials."""
    return {name: best[baseline] / seconds for name, seconds in best.items() if name != baseline}


def means(rows: list[dict[str, float]]) -> dict[str, float]:
    return {name: statistics.geometric_mean(row[name] for row in rows) for name in rows[0]}


def diagonal(settings: Settings) -> None:
    problem = set4()
    solve = partial(ours, qterm.solve, problem.A, problem.b, problem.x0, rtol=1e-12)
    trials: dict[str, Trial] = {
        "The NumPy loop": partial(numpy_loop, problem.A.diagonal().__mul__, problem.b, 500),
        "Algorithm 1": solve,
        "A user's rule": partial(solve, method=PeriodicShort()),
    }
    best, table = race(trials, settings.rounds(200)), Table("Set 4")
    for name, seconds in best.items():
        table.row(name, {"µs": 1e6 * seconds, "Speed-up": best["The NumPy loop"] / seconds})


def sparse(settings: Settings) -> None:
    generated = generated_matrices(settings)
    for corner, group in (("Real", real_matrices(settings)), ("Generated", generated)):
        table, rows = Table(f"{corner} matrix"), []
        for name, A in group.items():
            rows.append(_speedups(A, settings))
            table.row(name, {"Nonzeros": f"{A.nnz:,}", "Format": format_of(A), **rows[-1]})
        table.row("**Geometric mean**", {"Nonzeros": "", "Format": "", **means(rows)})


def _speedups(A: csr_array, settings: Settings) -> dict[str, float]:
    """Over the NumPy loop, for an iteration of one start."""
    b, options = right_side(A), {"method": qterm.methods.Alg1(tau=0.1), "maxiter": 2000}
    starts = np.random.default_rng(1).uniform(-10, 10, (16, len(b)))
    count = min(qterm.solve(A, b, method="cg").iterations, 200)  # CG must not run past the solution
    trials: dict[str, Trial] = {
        "NumPy": partial(numpy_loop, A.__matmul__, b, count),
        "1 start": partial(ours, qterm.solve, A, b, starts[0], **options),
        "16 starts": partial(ours, qterm.solve_many, A, b, starts, **options),
        "SciPy's CG": partial(scipy_cg, A, b, count),
    }
    with petsc_cg(settings.petsc_python, A, b, count) as petsc:
        return over("NumPy", race(trials | petsc, settings.rounds(4)))


def release(settings: Settings) -> None:
    """Compare whole calls with those of another checkout, each in a process of its own."""
    if not settings.release:
        print("\nThe part `release` needs --release.")
        return
    others = generated_matrices(settings) | {
        f"{dim}-D mesh, {unknowns} to a node": triangulation(settings.size(nodes), dim, unknowns)
        for nodes, dim, unknowns in ((20_000, 2, 1), (5000, 2, 2), (10_000, 3, 1), (2000, 3, 3))
    }
    large = {
        "`structural`": Structural(n=settings.size(300_000)).matrix,
        "2-D mesh, 2 to a node": triangulation(settings.size(200_000), 2, 2),
        "3-D Poisson, shuffled": shuffled(Poisson(dim=3, n=settings.size(300_000)).matrix),
    }
    for corner, group, most, rounds in (
        ("Real", real_matrices(settings), 2000, 12),
        ("Generated", others, 2000, 12),
        ("Large", large, 200, 5),
    ):
        table, rows = Table(f"{corner} matrix"), []
        for name, A in group.items():
            b = right_side(A)
            count = qterm.solve(A, b, method="cg", maxiter=most // 10).iterations
            with (
                whole_call(Path(qterm.__file__).parents[1], A, b, most) as now,
                whole_call(settings.release, A, b, most) as before,
                petsc_cg(settings.petsc_python, A, b, count) as petsc,
            ):
                best = race({"Now": now, "The release": before} | petsc, settings.rounds(rounds))
            rows.append({f"{rival} over now": best[rival] / best["Now"] for rival in [*best][1:]})
            x0 = np.random.default_rng(1).uniform(-10, 10, len(b))
            result = qterm.solve(A, b, x0, method=qterm.methods.Alg1(tau=0.1), maxiter=most)
            facts = {"Format": format_of(A), "Iterations": f"{result.iterations:,}"}
            table.row(name, {**facts, "µs": 1e6 * best["Now"], **rows[-1]})
        table.row("**Geometric mean**", {"Format": "", "Iterations": "", "µs": "", **means(rows)})


def passes(settings: Settings) -> None:
    n = settings.size(4_000_000)
    measure = partial(_beyond_cache, Table("Shared passes"), PASSES, settings)
    measure("2-D Poisson", Poisson(n=n).matrix)
    measure("3-D, varying coefficients", varying(Poisson(dim=3, n=n).matrix))
    measure("`structural`", Structural(n=settings.size(300_000)).matrix)


def reordering(settings: Settings) -> None:
    measure = partial(_beyond_cache, Table("Reordering"), REORDERING, settings)
    for dim, n in ((2, 300_000), (3, 1_000_000)):
        measure(f"{dim}-D Poisson", shuffled(Poisson(dim=dim, n=settings.size(n)).matrix))


def _beyond_cache(table: Table, feature: str, settings: Settings, name: str, A: csr_array) -> None:
    b = right_side(A)
    solve = partial(ours, qterm.solve, A, b, maxiter=200)
    trials: dict[str, Trial] = {
        "On": solve,
        "Off": partial(without, feature, solve),
        "On, 2 threads": partial(on_two_threads, solve),
    }
    with petsc_cg(settings.petsc_python, A, b, 12) as petsc:
        best = race(trials | petsc, settings.rounds(2))
    times = {f"{name}, ms": 1e3 * seconds for name, seconds in best.items()}
    table.row(name, {"n": f"{len(b):,}", **times, "Off over on": best["Off"] / best["On"]})


def rules(settings: Settings) -> None:
    def costs(A: csr_array, rounds: int, **limits: float) -> dict[str, float]:
        solve = partial(ours, qterm.solve, qterm.prepare(A), right_side(A), **limits)
        best = race({name: partial(solve, method=name) for name in RULES}, settings.rounds(rounds))
        return {f"`{name}`": best[name] / best["alg1"] for name in RULES[1:]}

    table, matrices = Table("Over `alg1`"), real_matrices(settings).values()
    table.row("Set 4", costs(set4().A, 30, rtol=1e-12))
    table.row("The real matrices", means([costs(A, 3, maxiter=500) for A in matrices]))
    table.row("2-D Poisson", costs(Poisson(n=settings.size(2_000_000)).matrix, 2, maxiter=150))


def operator(settings: Settings) -> None:
    table = Table("Operator")
    for name, A, rounds in (
        ("2-D Poisson", Poisson(n=1000).matrix, 200),
        ("`structural`", Structural(n=1000).matrix, 20),
        ("2-D Poisson", Poisson(n=settings.size(100_000)).matrix, 5),
    ):
        products, b = scipy.sparse.linalg.LinearOperator(A.shape, A.dot), right_side(A)
        count = qterm.solve(products, b, method="cg").iterations
        trials: dict[str, Trial] = {
            "qterm": partial(ours, qterm.solve, products, b, method="cg"),
            "SciPy": partial(scipy_cg, products, b, count),
        }
        best = race(trials, settings.rounds(rounds))
        sizes = {"n": f"{len(b):,}", "Iterations": f"{count:,}"}
        table.row(name, {**sizes, "Time over SciPy's": best["qterm"] / best["SciPy"]})


def growth(settings: Settings) -> None:
    table = Table("n")
    for n, rounds in ((10**5, 5), (10**6, 2), (10**7, 1)):
        A = Poisson(dim=3, n=settings.size(n)).matrix
        b = right_side(A)
        solve = partial(ours, qterm.solve, A, b, maxiter=100)
        trials: dict[str, Trial] = {
            "qterm, ns": solve,
            "NumPy loop, ns": partial(numpy_loop, A.__matmul__, b, 10),
        }
        times = {name: t / A.nnz * 1e9 for name, t in race(trials, settings.rounds(rounds)).items()}
        tracemalloc.start()  # it sees every array, since the kernels allocate none
        solve()
        csr = A.data.nbytes + A.indices.nbytes + A.indptr.nbytes
        peak = tracemalloc.get_traced_memory()[1] + csr + b.nbytes
        tracemalloc.stop()
        memory = {"CSR, MB": f"{csr / 1e6:.0f}"}
        table.row(f"{len(b):,}", {**times, **memory, "Peak over CSR": peak / csr})


_THREE_SOLVES = """
import numpy as np, qterm
A = qterm.problems.Structural(n=600).matrix
b = np.ones(A.shape[0])
qterm.solve(np.diag(A.diagonal()), b)
qterm.solve(A, b)
qterm.solve_many(A, b, np.zeros((8, len(b))))
"""


def compilation(_: Settings) -> None:
    table = Table("Three solves")
    with tempfile.TemporaryDirectory() as cache:
        for name in ("From an empty cache", "In a second process"):
            began, environment = time.perf_counter(), os.environ | {"NUMBA_CACHE_DIR": cache}
            subprocess.run([sys.executable, "-c", _THREE_SOLVES], env=environment, check=True)
            table.row(name, {"Seconds": time.perf_counter() - began})


def main() -> None:
    functions = diagonal, sparse, release, passes, reordering, rules, operator, growth, compilation
    parts = {part.__name__: part for part in functions}
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("parts", nargs="*", default=list(parts))
    parser.add_argument("--petsc-python", help="a Python that has petsc4py")
    parser.add_argument("--release", type=Path, help="a checkout of qterm to compare with")
    parser.add_argument("--quick", action="store_true", help="tiny problems, to try the script")
    arguments = parser.parse_args()
    if unknown := set(arguments.parts) - set(parts):
        parser.error(f"unknown part: {', '.join(unknown)}")
    numba.set_num_threads(1)
    with threadpool_limits(1, "blas"):
        for name in arguments.parts:
            parts[name](Settings(arguments.petsc_python, arguments.release, arguments.quick))


if __name__ == "__main__":
    main()
