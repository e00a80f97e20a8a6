"""Tasks that die and commands that are stopped, with real processes."""

import os
import signal
import sys
from contextlib import suppress
from functools import partial

import psutil
import pytest
from lab.support import GATED, close_gate, held, is_gone, open_gate, started, statuses, wait_for

pytestmark = [pytest.mark.slow, pytest.mark.skipif(sys.platform == "win32", reason="POSIX signals")]

JOBLIB = "hydra/launcher=joblib hydra.launcher.n_jobs=2 workers=2"
SUBMITIT = "hydra/launcher=submitit_local workers=2"

# A user's program, with a child and joblib workers of its own.
CALLER = """
import os, subprocess, sys
from joblib.externals.loky import get_reusable_executor
from qterm.lab.cli import main

child = subprocess.Popen([sys.executable, "-c", "input()"], stdin=subprocess.PIPE)
executor = get_reusable_executor(1, timeout=600)  # by default it leaves after 10 idle seconds
worker = executor.submit(os.getpid).result()
status = main(sys.argv[1:])
same = executor.submit(os.getpid).result() == worker
print("status", status, "spared", child.poll() is None, same)
child.communicate(b"\\n")
"""

# While the file `deadly` exists, one trial kills its process. Another always raises.
DEADLY = """
import os, qterm

class Deadly(qterm.Rule):
    number: int = 0

    def stepsize(self, now, past):
        if self.number == 2 and os.path.exists("deadly"):
            os.kill(os.getpid(), 9)
        if self.number == 3:
            raise ValueError("its own fault")
        return now.bb1 if self.number == 2 and now.k else now.sd
"""
SMALL = "method=deadly.py compiled=false problem.n=20 problem.kappa=30 starts=2"


def test_killed_submitit_tasks_cost_only_the_jobs_that_they_held(folder):
    close_gate(folder)
    with started(f"{GATED} {SUBMITIT}", folder) as command:
        for pid in held(folder, 2):
            psutil.Process(pid).kill()
        open_gate(folder)
        output = command.communicate(timeout=120)[0]
    assert "8 jobs: 6 run, 2 failed" in output and "worker died" in output


def test_a_job_that_kills_joblibs_workers_fails_alone(qterm_, folder):
    (folder / "deadly.py").write_text(DEADLY)
    (folder / "deadly").touch()
    ran = qterm_(f"{SMALL} method.number=2,4,5,6,7 {JOBLIB}", status=1)
    assert "5 jobs: 4 run, 1 failed" in ran.out and "number=2 failed: Its worker died" in ran.err


@pytest.mark.parametrize(("launcher", "name"), [(JOBLIB, "SIGINT"), (SUBMITIT, "SIGTERM")])
def test_an_interrupt_ends_our_tasks_and_no_other_child(folder, launcher, name):
    close_gate(folder)
    with started(f"{GATED} {launcher}", folder, (sys.executable, "-c", CALLER)) as command:
        solving = held(folder, 2)
        command.send_signal(number := getattr(signal, name))
        output = command.communicate(timeout=60)[0]
    assert f"status {128 + number} spared True True" in output and "Traceback" not in output
    wait_for(lambda: all(map(is_gone, solving)), seconds=5)
    assert not (folder / ".qterm").exists()


@pytest.mark.parametrize("name", ["SIGINT", "SIGKILL"])
def test_jobs_in_slurms_queue_are_cancelled(folder, name):
    """These stand-ins for SLURM's commands keep every job pending."""
    scripts = {
        "sbatch": "touch submitted; echo Submitted batch job 77",
        "scancel": 'echo "$@" >> cancelled',
        "sacct": "echo 'JobID|State|NodeList'",
        "srun": "",
    }
    (folder / "bin").mkdir()
    for program, text in scripts.items():
        (folder / "bin" / program).write_text(f"#!/bin/sh\n{text}\n")
        (folder / "bin" / program).chmod(0o755)
    env = {"PATH": f"{folder / 'bin'}{os.pathsep}{os.environ['PATH']}"}
    sweep = "seed=0,1 problem.n=5 hydra/launcher=submitit_slurm workers=2"
    with started(sweep, folder, env=env) as command:
        wait_for((folder / "submitted").exists)
        command.send_signal(getattr(signal, name))
        command.communicate(timeout=60)
    assert (folder / "cancelled").read_text().split() == ["77_0", "77_1"]


def test_a_trial_whose_worker_died_runs_again(qterm_, folder):
    (folder / "deadly.py").write_text(DEADLY)
    (folder / "deadly").touch()
    study = f"{SMALL} tune=grid method.search.number.values=[0,1,2,3] tune.validation_starts=2"
    assert "Lost with a worker: 1 trial" in qterm_(f"{study} workers=2").out
    (folder / "deadly").unlink()
    for stored in (3, 4):
        ran = qterm_(f"{study} workers=1")
        assert f"{stored} of them from the store" in ran.err and "own fault" not in ran.err
        assert "4 trials, 1 failed" in ran.out and "method.number=2" in ran.out
        saved = ran.out.partition("As a config file: method=")[2].split()[0]
        assert "number: 2" in (folder / saved).read_text()
    assert sorted(statuses(folder, "trial")) == ["FAILED"] * 2 + ["FINISHED"] * 3


def test_ctrl_c_during_the_imports_prints_no_traceback(folder):
    (folder / "numba.py").write_text("import signal\nsignal.raise_signal(signal.SIGINT)\n")
    with started("method=bb1", folder, env={"PYTHONPATH": str(folder)}) as command:
        assert command.communicate()[0] == ""
    assert command.returncode == 130


def test_a_job_that_meets_its_tasks_time_limit_goes_to_the_next_launch(folder):
    close_gate(folder)
    with started(f"{GATED} {SUBMITIT} hydra.launcher.timeout_min=5", folder) as command:
        for worker in map(psutil.Process, held(folder, 2)):
            for process in (worker.parent(), worker):
                with suppress(psutil.NoSuchProcess):
                    process.send_signal(signal.SIGUSR2)  # as SLURM warns all processes of a job
            wait_for(partial(is_gone, worker.pid))
        open_gate(folder)
        assert "8 jobs: 8 run." in command.communicate(timeout=120)[0]
