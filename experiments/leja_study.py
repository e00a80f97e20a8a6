"""Leja against Algorithm 1, on the problems that were kept out of its design or on the others.

    QTERM_MATRIX_DIR=matrices python experiments/leja_study.py [design] [--groups GROUP ...]

It prints the table of docs/results/leja.md.
"""

import argparse
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np
import scipy.sparse as sp

import qterm
from qterm.lab.analysis.statistics import paired_ratio
from qterm.problems.generated import poisson, shell, spectrum
from qterm.support.arrays import Vector

Generator = np.random.Generator
Maker = Callable[[Generator], sp.sparray]
SEEDS = {"design": 100, "held-out": 2027}
METHODS = ("leja", "alg1")
CASES = (("plain", 1e-6), ("plain", 1e-9), ("Jacobi", 1e-6), ("Jacobi", 1e-9), ("b = ones", 1e-6))


def second_difference(n: int) -> sp.sparray:
    return sp.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(n, n))


def wishart(rng: Generator) -> sp.sparray:
    samples = rng.normal(size=(220, 200))
    return sp.csr_array(samples.T @ samples)


def gaussian_kernel(rng: Generator) -> sp.sparray:
    points = rng.uniform(size=(200, 3))
    distances = ((points[:, None] - points) ** 2).sum(axis=2)
    return sp.csr_array(np.exp(-5 * distances) + 1e-3 * np.eye(200))


def ridge(rng: Generator) -> sp.sparray:
    """The normal equations of a regression whose features have unlike scales."""
    features = (rng.normal(size=(400, 150)) + 1) * rng.lognormal(size=150)
    return sp.csr_array(features.T @ features + np.eye(150))


def graph_with_hubs(rng: Generator) -> sp.sparray:
    ends = rng.integers(2000, size=6000), (2000 * rng.uniform(size=6000) ** 4).astype(int)
    edges = sp.coo_array((np.ones(6000), ends), shape=(2000, 2000))
    edges = edges + edges.T
    return sp.diags_array(edges.sum(axis=0) + 0.01) - edges


def diffusion_with_jumps(rng: Generator) -> sp.sparray:
    """On a 40 × 40 grid, where a fifth of the edges conduct 1000 times as well as the rest."""
    difference = sp.diags_array([1.0, -1.0], offsets=[0, -1], shape=(41, 40))
    same = sp.eye_array(40)
    gradient = sp.vstack([sp.kron(difference, same), sp.kron(same, difference)])
    conductance = np.where(rng.uniform(size=gradient.shape[0]) < 0.2, 1000.0, 1.0)
    return gradient.T @ sp.diags_array(conductance) @ gradient


def diagonal(*parts: Vector) -> sp.sparray:
    return sp.diags_array(np.concatenate(parts))


def with_gap(gap: float, above: int, rng: Generator) -> sp.sparray:
    return diagonal(rng.uniform(1, 100, 100), gap * rng.uniform(1, 100, above))


def sets(*exponents: int) -> dict[str, Maker]:
    def make(name: str, kappa: float, rng: Generator) -> sp.sparray:
        return diagonal(2 * spectrum(name, 1000, kappa, rng))

    return {f"set{i}, 1e{e}": partial(make, f"set{i}", 10.0**e) for i, e in enumerate(exponents, 1)}


def collection(names: str) -> dict[str, Maker]:
    def load(name: str, rng: Generator) -> sp.sparray:
        return qterm.load_matrix(name)

    return {name: partial(load, name) for name in names.split()}


HALVES: dict[str, dict[str, dict[str, Maker]]] = {
    "design": {
        "sets": sets(6, 6, 4, 6, 4),
        "small": collection("494_bus bcsstk01 nos1 mesh3e1 Chem97ZtZ"),
        "generated": {
            "Poisson 1-D": lambda _: second_difference(500),
            "Poisson 2-D": lambda _: poisson(10_000, 2),
            "clusters": lambda rng: diagonal(
                *(c * rng.uniform(1, 1.1, 100) for c in (1, 30, 1e3, 1e4, 1e5))
            ),
            "high outliers": lambda rng: diagonal(
                rng.uniform(1, 1e3, 500), np.array([1e4, 3e4, 1e5, 1e6])
            ),
            "low outliers": lambda rng: diagonal(
                rng.uniform(1e3, 1e4, 500), np.array([0.1, 1, 3, 20])
            ),
            "power law": lambda _: diagonal(np.arange(1.0, 501) ** -2),
            "eight values": lambda rng: diagonal(10 ** rng.uniform(0, 5, 8)),
        },
        "gaps": {
            **{f"outlier at 1e{e}": partial(with_gap, 10.0**e, 1) for e in (8, 11, 14)},
            "two bands 1e14 apart": partial(with_gap, 1e14, 100),
        },
        "paper": collection("bcsstk14 bcsstk15 msc01440 ex15 s3rmt3m3"),
    },
    "held-out": {
        "sets": sets(4, 4, 6, 4, 6),
        "small": collection("1138_bus 662_bus bcsstk03 nos4"),
        "generated": {
            "Poisson 3-D": lambda _: poisson(27_000, 3),
            "structural": lambda _: shell(3000),
            "biharmonic": lambda _: poisson(900, 2) @ poisson(900, 2),
            "diffusion with jumps": diffusion_with_jumps,
            "graph with hubs": graph_with_hubs,
            "Wishart": wishart,
            "Gaussian kernel": gaussian_kernel,
            "ridge": ridge,
        },
        "paper": collection("bcsstk17 bcsstk18 msc04515 s3rmq4m1 s3rmt3m1"),
    },
}


@dataclass(frozen=True)
class Pair:
    """Leja's solve and Algorithm 1's, of one system from one start."""

    group: str
    problem: str
    case: tuple[str, float]
    start: int
    iterations: tuple[int, ...]
    converged: tuple[bool, ...]


def solve_pairs(group: str, problem: str, make: Maker, seed: int, starts: int) -> Iterator[Pair]:
    hopeless = set()  # cases that neither method solved, which are not tried again
    for start in range(starts):
        rng = np.random.default_rng((seed, start))
        A = make(rng)
        solution, x0 = rng.uniform(-10, 10, (2, A.shape[0]))
        # With b = ones a start has nothing to draw, so a factor varies its rounding errors.
        ones = np.full(A.shape[0], rng.uniform(1, 2))
        prepared, entries = qterm.prepare(A), A.diagonal()
        is_diagonal = A.count_nonzero() == np.count_nonzero(entries)
        for kind, rtol in CASES:
            if (kind, rtol) in hopeless:
                continue
            if kind == "Jacobi" and (is_diagonal or np.ptp(entries) == 0):
                continue  # it would solve the system, or change nothing
            if kind == "b = ones" and (entries.min() == 0 or start >= starts / 2):
                continue  # set 5 has no solution, and these solves are the longest
            b, x = (ones, None) if kind == "b = ones" else (A @ solution, x0)
            M = qterm.jacobi(A) if kind == "Jacobi" else None
            results = [qterm.solve(prepared, b, x, method=m, rtol=rtol, M=M) for m in METHODS]
            if not any(result.converged for result in results):
                hopeless.add((kind, rtol))
            yield Pair(
                group,
                problem,
                (kind, rtol),
                start,
                iterations=tuple(result.iterations for result in results),
                converged=tuple(result.converged for result in results),
            )


def cell(pairs: list[Pair]) -> str:
    """The ratio where both converged, and how often each did not."""
    solved = [pair for pair in pairs if all(pair.converged)]
    ratio = paired_ratio((pair.start, pair.iterations[0], pair.iterations[1]) for pair in solved)
    text = " ".join(ratio.texts()) if solved else "–"
    leja, alg1 = (sum(not pair.converged[i] for pair in pairs) for i in range(2))
    return f"{text} (unsolved {leja}:{alg1})" if leja or alg1 else text


def print_row(title: str, pairs: list[Pair]) -> None:
    cells = (cell([pair for pair in pairs if pair.case == case]) for case in CASES)
    print(f"| {title} | {' | '.join(cells)} |", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("half", nargs="?", choices=list(HALVES), default="held-out")
    parser.add_argument("--starts", type=int, default=10)
    parser.add_argument("--groups", nargs="+", help="sets, small, generated, gaps or paper")
    options = parser.parse_args()
    half = HALVES[options.half]
    groups = options.groups or list(half)
    if unknown := set(groups) - set(half):
        parser.error(f"the {options.half} half has no group {', '.join(unknown)}")

    print("| Leja over Algorithm 1 |", *(f"{kind}, {rtol:g} |" for kind, rtol in CASES))
    print("|---|", *("---|" for _ in CASES), sep="")
    pairs: list[Pair] = []
    for group in groups:
        for problem, make in half[group].items():
            found = list(solve_pairs(group, problem, make, SEEDS[options.half], options.starts))
            print_row(problem, found)
            pairs += found
    if {"sets", "paper"} <= set(groups):
        print_row("**sets and paper**", [pair for pair in pairs if pair.group in ("sets", "paper")])


if __name__ == "__main__":
    main()
