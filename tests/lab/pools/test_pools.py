"""Worker processes, Dask and Hydra's launchers, all real."""

import sys
from contextlib import ExitStack
from pathlib import Path

import psutil
import pytest
from lab.support import (
    GATED,
    close_gate,
    free_port,
    held,
    is_gone,
    open_gate,
    runs,
    started,
    statuses,
    wait_for,
)

import qterm.lab
from qterm.lab.jobs import identity
from qterm.lab.jobs.execution import execute
from qterm.lab.jobs.job import check_config
from qterm.lab.jobs.planning import Planner
from qterm.lab.model.config import JobConfig
from qterm.lab.pools import local
from qterm.lab.store import open_store

pytestmark = pytest.mark.slow

SWEEP = "method=alg1,bb1 problem=set2,poisson,mine.py problem.n=400 seed=0,1 resume=false"
MINE = """
import numpy as np, qterm
from scipy.sparse.linalg import LinearOperator

class Mine(qterm.Problem):
    n: int = 10

    def instance(self, rng):
        values = rng.uniform(1, 50, self.n)
        A = LinearOperator((self.n, self.n), lambda v: values * v)  # which no pickle can carry
        return qterm.Quadratic(A, rng.normal(size=self.n))
"""


def counts(qterm_, arguments):
    Path("mine.py").write_text(MINE)
    qterm_(arguments)
    return qterm.lab.results(per_start=True)["iterations"].tolist()


@pytest.mark.parametrize(
    "how",
    [
        "workers=2",
        "hydra/launcher=joblib",
        "hydra/launcher=submitit_local workers=1",
    ],
)
def test_counts_do_not_depend_on_where_jobs_run(qterm_, folder, how):
    alone = counts(qterm_, f"{SWEEP} workers=1")
    assert counts(qterm_, f"{SWEEP} {how}") == alone
    assert statuses(folder, "job") == ["FINISHED"] * 24
    left = {path.name for path in folder.iterdir() if "mlflow.db" not in path.name}
    assert left == {"mine.py", "mlruns"}


def test_a_worker_that_dies_costs_one_job(folder):
    close_gate(folder)
    with started(f"{GATED} workers=2", folder) as command:
        victim, other = map(psutil.Process, held(folder, 2))
        threads = max(1, psutil.cpu_count() // 2)
        assert int(other.environ()["NUMBA_NUM_THREADS"]) <= threads
        victim.kill()
        open_gate(folder)
        assert "worker died" in command.communicate()[0]
    assert command.returncode == 1
    assert sorted(statuses(folder, "job")) == ["FAILED"] + ["FINISHED"] * 7


def test_the_default_turns_to_workers_for_a_long_sweep_and_warns_once(folder):
    if len(getattr(psutil.Process(), "cpu_affinity", tuple)()) < 2:
        pytest.skip("there is no second core to use")
    (folder / "slow.py").write_text(
        "import os, time, qterm\n"
        "class Slow(qterm.Rule):\n"
        "    def stepsize(self, now, past):\n"
        "        if now.k == 11:\n"
        "            print('in process', os.getpid())\n"
        "            time.sleep(0.6)\n"
        "        return now.sd\n"
    )
    with started("method=slow.py seed=range(8) starts=1 max_iter=12", folder) as command:
        output = command.communicate()[0]
    assert "8 run" in output
    assert len({line for line in output.splitlines() if line.startswith("in process")}) >= 3
    assert output.count("runs uncompiled") == 1


@pytest.mark.parametrize(("brief", "workers"), [(60, 1), (0, 2)])
def test_the_command_stands_in_for_a_worker_while_jobs_are_brief(
    qterm_, monkeypatch, brief, workers
):
    sweep = "method=alg1,bb1 problem=set2 problem.n=50 seed=range(8) resume=false"
    alone, begun, start = counts(qterm_, f"{sweep} workers=1"), set(), local.Worker.start
    monkeypatch.setattr(local, "cores", lambda: 2)
    monkeypatch.setattr(local, "_WORTH_WORKERS", 0)
    monkeypatch.setattr(local, "_BRIEF", brief)
    monkeypatch.setattr(local.Worker, "start", lambda self: begun.add(self) or start(self))
    assert counts(qterm_, sweep) == alone and len(begun) == workers
    with open_store() as store:
        assert sum(run.in_worker for run in store.sweep().runs) == 15  # so no time is trusted


@pytest.mark.parametrize("other", [("__version__", "0"), ("source_digest", lambda: "edited")])
def test_a_worker_with_another_install_refuses_the_job(other, monkeypatch):
    planner = Planner()
    config = JobConfig.from_dict({"method": {"name": "bb1"}, "problem": {"kind": "poisson"}})
    job = planner.job(check_config(config))
    monkeypatch.setattr(identity, *other)
    outcome = execute(job, True, planner.load(job))
    assert outcome.run.lost and outcome.complaint.startswith("A worker")


def test_dask_needs_no_files_and_survives_the_death_of_a_worker(qterm_, folder, tmp_path_factory):
    address = f"tcp://127.0.0.1:{free_port()}"
    afar, dask = tmp_path_factory.mktemp("afar"), (sys.executable, "-m", "dask")
    quiet = "--no-dashboard --dashboard-address 127.0.0.1:0"
    worker = f"worker {address} --host 127.0.0.1 --nthreads 1 --no-nanny {quiet}"
    with ExitStack() as stack:
        scheduler = stack.enter_context(started(f"scheduler --host {address} {quiet}", afar, dask))
        workers = {stack.enter_context(started(worker, afar, dask)).pid for _ in range(2)}
        joined = (line for line in scheduler.stdout if "Register worker" in line)
        next(joined), next(joined)

        alone = counts(qterm_, f"{SWEEP} workers=1")
        assert counts(qterm_, f"{SWEEP} scheduler={address}") == alone

        study = "tune=tpe method=alg1 problem=set2,set3 problem.n=100 tune.trials=11 resume=false"
        here, there = (qterm_(f"{study} {how}") for how in ("workers=1", f"scheduler={address}"))
        assert "tau=" in here.out
        assert there.out.partition("As a config")[0] == here.out.partition("As a config")[0]

        close_gate(folder)
        (folder / "K.txt").write_text("90 1 0 0\n1 30 1 0\n0 1 8 1\n0 0 1 2\n")
        on_file = GATED.partition(" problem")[0] + " problem.path=K.txt tracking.experiment=afar"
        with started(f"{on_file} scheduler={address}", folder) as command:
            assert {psutil.Process(pid).ppid() for pid in held(folder, 2)} == workers
            (folder / "gate.py").unlink()
            (folder / "K.txt").unlink()
            psutil.Process(victim := workers.pop()).kill()
            wait_for(lambda: is_gone(victim))
            open_gate(folder)
            assert "8 jobs: 8 run" in command.communicate()[0]

        for marker in folder.glob("held-*"):
            marker.unlink()
        close_gate(folder)
        with started(f"{GATED} scheduler={address}", folder) as command:
            held(folder)
            scheduler.kill()
            output = command.communicate()[0]
        assert "Lost the Dask scheduler" in output
        assert "Traceback" not in output
    assert [run.data.metrics["converged"] for run in runs(folder, experiment="afar")] == [1] * 8
