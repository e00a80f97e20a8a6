"""Code that crashes or hangs costs its own job and no other."""

import sys
from contextlib import contextmanager, suppress

import psutil
import pytest
from lab.support import started, statuses

import qterm.lab

FRAGILE = """
import os, signal, time, numpy as np, qterm

class Fragile(qterm.Problem):
    fault: str = "none"
    path: str = "shift.txt"

    def instance(self, rng):
        shift = float(open(self.path).read())

        def fun(x):
            if self.fault == "at_once" or (self.fault == "later" and x @ x < 1e-3):
                os.kill(os.getpid(), signal.SIGSEGV)
            if self.fault == "hangs" and x @ x < 1e-3:
                sum(range(10**15))  # which holds Python's lock
            return x @ x + shift, 2 * x

        return qterm.Smooth(fun, np.ones(3))
"""
COMMAND = "method=spg problem=fragile.py"


@pytest.fixture(autouse=True)
def fragile(folder):
    resource = pytest.importorskip("resource")
    resource.setrlimit(resource.RLIMIT_CORE, (0, resource.getrlimit(resource.RLIMIT_CORE)[1]))
    (folder / "fragile.py").write_text(FRAGILE)
    (folder / "shift.txt").write_text("1")


def test_a_crash_with_default_workers_costs_one_job_and_names_its_line(qterm_):
    ran = qterm_(f"{COMMAND} problem.fault=at_once,later,none", status=1)
    assert "1 run, 2 failed" in ran.out and ran.err.count('fragile.py", line 13') == 2
    assert qterm.lab.results()["failed"].tolist() == [True, True, False]


def test_a_command_that_died_at_a_job_gets_past_it_the_next_time(qterm_, folder):
    command = f"{COMMAND} problem.fault=later,none workers=1"
    with started(command, folder) as first:
        first.communicate()
    assert first.returncode < 0
    ran = qterm_(command, status=1)
    assert "An earlier command died while it ran spg fragile fault=later" in ran.err
    assert "1 run, 1 failed" in ran.out


@pytest.mark.slow
def test_max_seconds_ends_a_hung_worker(qterm_):
    ran = qterm_(f"{COMMAND} problem.fault=hangs,none max_seconds=0.5", status=1)
    assert "far beyond max_seconds=0.5" in ran.err and "1 run, 1 failed" in ran.out


def test_a_callers_class_runs_here_if_no_worker_sees_the_same(folder, monkeypatch):
    monkeypatch.setattr(sys, "known_here_alone", 5.0, raising=False)

    class Local(qterm.Problem):
        def instance(self, rng):
            shift = getattr(sys, "known_here_alone", 1.0)
            return qterm.Smooth(lambda x: (x @ x + shift, 2 * x), [1.0])

    assert qterm.lab.run("spg", Local, max_seconds=60).results()["f"].round(6).item() == 5


@contextmanager
def cluster():
    from distributed import LocalCluster

    quiet = {"allowed_failures": 0, "dashboard": False, "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(
        host="127.0.0.1",
        n_workers=1,
        threads_per_worker=1,
        dashboard_address=None,
        worker_dashboard_address=None,
        scheduler_kwargs=quiet,
    ) as running:
        yield f"scheduler={running.scheduler_address}"


@pytest.mark.slow
def test_dask_solves_the_commands_own_data_as_it_is_now_and_outlives_a_crash(
    qterm_, folder, monkeypatch
):
    (elsewhere := folder / "elsewhere").mkdir()
    (elsewhere / "fragile.py").write_text(FRAGILE)
    with cluster() as scheduler:
        monkeypatch.chdir(elsewhere)  # the worker stays beside a namesake of the data
        for shift in (5, 7):
            (elsewhere / "shift.txt").write_text(str(shift))
            qterm_(f"{COMMAND} {scheduler} resume=false")
            assert qterm.lab.results()["f"].round(6).item() == shift
        qterm_(f"{COMMAND} {scheduler} problem.fault=later,none seed=1,2", status=1)
    assert sorted(statuses(elsewhere, "job")) == ["FAILED"] * 2 + ["FINISHED"] * 4


@pytest.mark.skipif(sys.platform == "win32", reason="it forks")
def test_a_crash_shows_at_once_with_its_last_words_and_leaves_no_child(folder, capfd):
    crash = """if not (child := os.fork()):
                    time.sleep(600)
                print("child", child)
                os._exit(7)"""
    text = FRAGILE.replace("os.kill(os.getpid(), signal.SIGSEGV)", crash)
    (folder / "fragile.py").write_text(text)
    sweep = qterm.lab.run("spg", "fragile.py", settings={"problem.fault": "later"})
    assert sweep.results()["failed"].item()
    child = int(capfd.readouterr().err.split("child ")[1].split()[0])
    with suppress(psutil.NoSuchProcess):
        assert psutil.Process(child).status() == psutil.STATUS_ZOMBIE


@pytest.mark.slow
def test_the_watchdog_counts_only_single_calls_of_a_users_code(qterm_, folder):
    """The tests of the iterates, which are off the clock, together take longer than a call may."""
    (folder / "blocks.py").write_text("""
import time, numpy as np, qterm
from qterm.lab.jobs import execution
execution.LATER_CALL = 2

class Blocks(qterm.Method):
    def iterates(self, oracle, x):
        g = oracle.gradient(x)
        while True:
            x = x - 1e-3 * g
            yield x

class Slow(qterm.Problem):
    def instance(self, rng):
        fun = lambda x: time.sleep(0.05) or (x @ x, 2 * x)
        return qterm.Smooth(fun, np.ones(3))
""")
    qterm_("method=blocks.py problem=blocks.py tol=0 max_iter=90 max_seconds=0.5")
    assert qterm.lab.results()["iterations"].item() == 90
