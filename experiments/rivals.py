"""The race between timed trials, its table, and the rivals of the solver for Ax = b."""

import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import scipy.sparse.linalg
from scipy.sparse import csr_array

from qterm.support.arrays import Vector

Trial = Callable[[], float]
Time = TypeVar("Time", bound=float | tuple[Any, ...])


def race(trials: Mapping[str, Callable[[], Time]], rounds: int) -> dict[str, Time]:
    """The best time of each. They take turns, so that a slow moment favours none."""
    times = [{name: trial() for name, trial in trials.items()} for _ in range(rounds)]
    return {name: min(row[name] for row in times) for name in trials}


class Table:
    """Prints a table of docs/results/speed.md, each row as soon as it is measured."""

    def __init__(self, corner: str) -> None:
        self._corner, self._begun = corner, False

    def row(self, title: str, cells: Mapping[str, float | str]) -> None:
        if not self._begun:
            print(f"\n| {self._corner} | {' | '.join(cells)} |\n|---|{'--:|' * len(cells)}")
            self._begun = True
        texts = (cell if isinstance(cell, str) else f"{cell:.2f}" for cell in cells.values())
        print(f"| {title} | {' | '.join(texts)} |", flush=True)


def numpy_loop(product: Callable[[Vector], Vector], g0: Vector, iterations: int) -> float:
    """Seconds an iteration: a product, three dot products and two updates, with no rule."""
    x, g = np.zeros_like(g0), g0.copy()
    began = time.perf_counter()
    for _ in range(iterations):
        z = product(g)
        _, c1, c2 = g @ g, g @ z, z @ z
        alpha = c1 / c2
        x -= alpha * g
        g -= alpha * z
    return (time.perf_counter() - began) / iterations


def scipy_cg(A: csr_array | scipy.sparse.linalg.LinearOperator, b: Vector, count: int) -> float:
    """Seconds an iteration."""
    began = time.perf_counter()
    scipy.sparse.linalg.cg(A, b, rtol=0, maxiter=count)
    return (time.perf_counter() - began) / count


@contextmanager
def _served(
    python: str, script: str, A: csr_array, b: Vector, count: int, **variables: str
) -> Iterator[Trial]:
    """Start a script that times `count` iterations on one thread, and yield its trial."""
    with tempfile.NamedTemporaryFile(suffix=".npz") as file:
        np.savez(file.name, indptr=A.indptr, indices=A.indices, data=A.data, b=b)
        with subprocess.Popen(
            [python, Path(__file__).with_name(script), file.name, str(count)],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env=os.environ | {"OPENBLAS_NUM_THREADS": "1", "NUMBA_NUM_THREADS": "1", **variables},
            text=True,
        ) as process:
            if hasattr(os, "sched_setaffinity"):  # cores of a shared host differ in speed
                os.sched_setaffinity(process.pid, {min(os.sched_getaffinity(0))})
            answers = process.stdout
            assert answers
            if answers.readline() != "ready\n":
                raise SystemExit(f"{python} cannot run {script}.")

            def trial() -> float:
                print(file=process.stdin, flush=True)
                return float(answers.readline())

            yield trial


@contextmanager
def petsc_cg(python: str | None, A: csr_array, b: Vector, count: int) -> Iterator[dict[str, Trial]]:
    """Yield PETSc's trial, which gives seconds an iteration, if there is a Python for it."""
    if not python:
        yield {}
        return
    with _served(python, "petsc_cg.py", A, b, count) as trial:
        yield {"PETSc's CG": trial}


def whole_call(checkout: Path, A: csr_array, b: Vector, most: int) -> AbstractContextManager[Trial]:
    """Return the context of a trial of the qterm in this folder."""
    if not (checkout / "qterm").is_dir():
        raise SystemExit(f"{checkout} is no checkout of qterm.")
    return _served(sys.executable, "whole_call.py", A, b, most, PYTHONPATH=str(checkout.resolve()))
