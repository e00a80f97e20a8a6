"""What a tracked sweep costs, beside a NumPy loop and MLflow's client.

    python experiments/sweep_speed.py [--quick]
    python experiments/sweep_speed.py --against CHECKOUT [--quick]

Each time is that of a whole command, from the start of Python to its exit, on a new store. The
second form takes turns with another checkout of qterm, which has its own `.venv`.
"""

import argparse
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterable
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import psutil
from rivals import Table, race
from threadpoolctl import threadpool_limits

import qterm.lab

Program = list[str]
QTERM = [sys.executable, str(Path(__file__).resolve().parents[1] / "run.py")]
# qterm leaves a store whose tables it does not know to MLflow's client.
WITH_CLIENT = """
import sys
from qterm.lab.cli import main
from qterm.lab.store.embedded import EmbeddedBackend
EmbeddedBackend.has_known_tables = lambda self: False
sys.exit(main())
"""
ONE_JOB = "method=alg1 problem=set3 -m"
TABLE2 = "-m experiment=table2"
PART_OF_TABLE2 = f"{TABLE2} problem=set1 problem.kappa=1e4 tol=1e-6"
SOLVE = ["method.name", "problem.name", "problem.kappa", "tol", "start"]


class Sweep(NamedTuple):
    """A finished command. Sweeps are ordered by their seconds."""

    seconds: float
    store: Path

    def counts(self) -> list[int]:
        """The iterations of every solve, in an order that the workers do not affect."""
        solves = qterm.lab.results(uri=self.store, per_start=True)
        keys = [key for key in SOLVE if key in solves]
        assert not solves.duplicated(keys).any()
        return list(solves.sort_values(keys)["iterations"])


def start(program: Program, arguments: str, folder: Path) -> subprocess.Popen[bytes]:
    command = [*program, *arguments.split(), "tracking.uri=mlflow.db"]
    return subprocess.Popen(command, cwd=folder, stdout=subprocess.DEVNULL)


def seconds_of(program: Program, arguments: str, folder: Path) -> float:
    began = time.perf_counter()
    if start(program, arguments, folder).wait():
        raise SystemExit(f"qterm {arguments} failed.")
    return time.perf_counter() - began


def sweep(program: Program, arguments: str, scratch: Path) -> Sweep:
    store = Path(tempfile.mkdtemp(dir=scratch))
    return Sweep(seconds_of(program, arguments, store), store)


def numpy_loop(iterations: list[int], n: int = 1000) -> float:
    """The seconds that plain NumPy needs for solves of these lengths, from a tenth of each.

    An iteration is a product, three dot products and two updates. The step is small and fixed, so
    that g neither overflows nor turns subnormal, which would slow this side down.
    """
    rng = np.random.default_rng(0)
    d = rng.uniform(1, 1e4, n)
    with threadpool_limits(1):
        began = time.perf_counter()
        for count in iterations:
            x, g = rng.uniform(-10, 10, (2, n))
            for _ in range(count // 10):
                z = d * g
                _moments = g.dot(g), g.dot(z), z.dot(z)  # quicker than @ at this size
                x -= 1e-8 * g
                g -= 1e-8 * z
        seconds = time.perf_counter() - began
    return seconds * sum(iterations) / sum(count // 10 for count in iterations)


def on_dask(arguments: str, scratch: Path) -> Sweep:
    from distributed import LocalCluster

    with LocalCluster(
        n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
    ) as cluster:
        return sweep(QTERM, f"{arguments} scheduler={cluster.scheduler_address}", scratch)


def growth(jobs: int, scratch: Path) -> dict[str, float | str]:
    """Memory is the peak of the resident sets of the command and its workers together."""
    began, peak = time.perf_counter(), 0
    store = Path(tempfile.mkdtemp(dir=scratch))
    command = start(QTERM, f"-m seed=range({jobs}) workers=2", store)
    while command.poll() is None:
        with suppress(psutil.Error):
            parent = psutil.Process(command.pid)
            family = [parent, *parent.children(recursive=True)]
            peak = max(peak, sum(process.memory_info().rss for process in family))
        time.sleep(0.1)
    if command.returncode:
        raise SystemExit(f"The sweep of {jobs} jobs failed.")
    return {"ms a job": (time.perf_counter() - began) / jobs * 1e3, "Peak MB": f"{peak / 1e6:.0f}"}


def same_counts(sweeps: Iterable[Sweep]) -> list[int]:
    first, *others = (run.counts() for run in sweeps)
    if any(counts != first for counts in others):
        raise SystemExit("The iteration counts differ.")
    return first


def beside_rivals(table2: str, quick: bool, scratch: Path) -> None:
    rounds = 1 if quick else 2
    ours = partial(sweep, QTERM, scratch=scratch)
    ours(PART_OF_TABLE2)  # fills the caches
    trials: dict[str, Callable[[], Sweep]] = {
        "Default workers": partial(ours, table2),
        "`workers=1`": partial(ours, f"{table2} workers=1"),
    }
    best = race(trials, rounds)
    whole = best["Default workers"]
    with suppress(ImportError):
        best["Dask, two workers"] = on_dask(table2, scratch)
    loop, table = numpy_loop(same_counts(best.values())), Table("Table 2")
    for name, seconds in ({"NumPy loop": loop} | {n: r.seconds for n, r in best.items()}).items():
        table.row(name, {"Seconds": seconds, "Over the loop": seconds / loop})

    part = f"{table2} workers=1" + ("" if quick else " problem=set1")
    best = {
        "As it is": ours(part),
        "With MLflow's client": sweep([sys.executable, "-c", WITH_CLIENT], part, scratch),
    }
    same_counts(best.values())
    table = Table("Set 1 of Table 2")
    for name, run in best.items():
        table.row(name, {"Seconds": run.seconds, "Ratio": run.seconds / best["As it is"].seconds})

    table, one_job = Table("Command"), min(ours(ONE_JOB) for _ in range(2 * rounds))
    table.row(f"`{ONE_JOB}`", {"Seconds": one_job.seconds})
    for name, run in (("that job", one_job), ("Table 2", whole)):
        table.row(f"`report`, on {name}", {"Seconds": seconds_of(QTERM, "report", run.store)})
    plot = min(seconds_of(QTERM, "plot", whole.store) for _ in range(rounds))
    table.row("`plot`, on Table 2", {"Seconds": plot})

    table = Table("Jobs")
    for jobs in (3, 30) if quick else (200, 2000):
        table.row(f"{jobs:,}", growth(jobs, scratch))


def beside_checkout(checkout: Path, table2: str, quick: bool, scratch: Path) -> None:
    programs = {
        "other": [str(checkout / ".venv/bin/python"), str(checkout / "run.py")],
        "this": QTERM,
    }

    def sweeps(arguments: str, rounds: int) -> dict[str, Sweep]:
        trials = {name: partial(sweep, p, arguments, scratch) for name, p in programs.items()}
        return race(trials, 1 if quick else rounds)

    def show(title: str, other: float, this: float) -> None:
        print(f"{title:30.30}{other:8.2f}{this:8.2f}{this / other:8.2f}", flush=True)

    sweeps(PART_OF_TABLE2, 1)  # fills the caches
    print(f"{'best seconds':30}{'other':>8}{'this':>8}{'ratio':>8}")
    show(ONE_JOB, *(run.seconds for run in sweeps(ONE_JOB, 7).values()))
    tables = sweeps(table2, 7)
    show(table2, *(run.seconds for run in tables.values()))
    reports = {n: partial(seconds_of, p, "report", tables[n].store) for n, p in programs.items()}
    show("its report", *race(reports, 1 if quick else 2).values())
    print(f"All {len(same_counts(tables.values())):,} iteration counts are equal.")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--quick", action="store_true", help="tiny sweeps, to try the script")
    parser.add_argument("--against", metavar="CHECKOUT", type=Path, help="another qterm's folder")
    options = parser.parse_args()
    table2 = PART_OF_TABLE2 if options.quick else TABLE2
    with tempfile.TemporaryDirectory() as scratch:
        if options.against:
            beside_checkout(options.against.resolve(), table2, options.quick, Path(scratch))
        else:
            beside_rivals(table2, options.quick, Path(scratch))


if __name__ == "__main__":
    main()
