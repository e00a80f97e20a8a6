"""Runs jobs through a Hydra launcher, such as joblib's or submitit's.

A launcher returns nothing until all its tasks have ended, and a task takes seconds to start. So a
few tasks claim the jobs from a folder one by one, and leave each outcome there as it comes. What
is left when the tasks have died goes to another launch, which has a folder of its own.
"""

import functools
import os
import pickle
import shutil
import time
from collections import deque
from collections.abc import Generator, Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from uuid import uuid4

from qterm.errors import InputError
from qterm.lab.jobs import watchdog
from qterm.lab.jobs.execution import EndedJob, execute, execute_remotely, failed
from qterm.lab.jobs.instances import LoadedProblem, ProblemCache
from qterm.lab.jobs.job import Job
from qterm.lab.jobs.planning import Planner, by_problem
from qterm.lab.model.command import Launcher
from qterm.lab.pools.supervisor import Launching, Request
from qterm.lab.store.provenance import is_alive, this_process
from qterm.support.cores import cores, limited_threads
from qterm.support.files import replacing

_ROOT = Path(".qterm", "launched")  # in the current folder, which a cluster's nodes share
_DIED = "Its worker died, or was ended for overrunning max_seconds."
_NOT_RUN = "The launcher ended without running it."
_FRUITLESS_LAUNCHES = 2  # a task may be killed before it claims a job, but not time after time


def _put(path: Path, content: object) -> None:
    with replacing(path) as partial:
        partial.write_bytes(pickle.dumps(content))


def _work(folder: Path, tasks: int, _config: object) -> None:
    from threadpoolctl import threadpool_limits

    watchdog.in_worker(2)
    threads = max(1, cores() // tasks)
    # A stopped command removes the folder.
    with limited_threads(threads), threadpool_limits(threads), suppress(FileNotFoundError):
        _claim_jobs(folder)


def _claim_jobs(folder: Path) -> None:
    problems, owner = ProblemCache(), (folder.parent / "owner").read_text()

    def load(job: Job) -> LoadedProblem:
        source = folder.parent / f"{job.problem_key}.problem"
        return problems.load(job, lambda: pickle.loads(source.read_bytes()))

    for path in sorted(folder.glob("*.job")):
        try:
            job = pickle.loads(path.rename(path.with_suffix(".claimed")).read_bytes())
        except OSError:  # another task was first
            continue
        run = functools.partial(execute, job, load, in_worker=True)
        _put(path.with_suffix(".outcome"), execute_remotely(job, run))
        if is_alive(owner) is False:  # the command was killed, and joblib's workers would linger
            os._exit(1)


class LauncherPool:
    """Gives jobs to the tasks of a Hydra launcher. The death of a task costs only its job."""

    def __init__(self, planner: Planner, tasks: int | None, launch: Launcher) -> None:
        self._planner, self._tasks, self._launch = planner, tasks or cores(), launch
        self._folder = (_ROOT / uuid4().hex).absolute()
        self._launching: Launching | None = None
        for owner in _ROOT.glob("*/owner"):
            with suppress(OSError, ValueError):
                if is_alive(owner.read_text()) is False:
                    shutil.rmtree(owner.parent)
        try:
            self._folder.mkdir(parents=True)
            (self._folder / "owner").write_text(this_process())
        except OSError as error:
            raise InputError(f"A launcher needs to write to {self._folder}: {error}") from None

    def run(self, jobs: Sequence[Job]) -> Iterator[EndedJob]:
        launches = deque([(by_problem(jobs), self._tasks)] if jobs else [])
        fruitless = 0
        while launches:
            batch, tasks = launches.popleft()
            tasks = min(tasks, len(batch))
            held, unclaimed, trouble = yield from self._run_once(batch, tasks)
            if tasks == 1 or self._launch.is_submitit:
                yield from (failed(job, f"{_DIED} {trouble}".strip()) for job in held)
            elif held:  # joblib kills all when one dies, so only a run alone shows the culprit
                launches.append((held, 1))
            fruitless = fruitless + 1 if len(unclaimed) == len(batch) else 0
            if fruitless >= _FRUITLESS_LAUNCHES:
                yield from (failed(job, f"{_NOT_RUN} {trouble}".strip()) for job in unclaimed)
            elif unclaimed:
                launches.append((unclaimed, tasks))

    def _run_once(
        self, jobs: list[Job], tasks: int
    ) -> Generator[EndedJob, None, tuple[list[Job], list[Job], str]]:
        """Returns the jobs that dead tasks held, those that none claimed, and the error if any."""
        folder = self._folder / uuid4().hex
        waiting = {folder / f"{index:09}.job": job for index, job in enumerate(jobs)}
        for path, job in waiting.items():
            if not (problem := self._folder / f"{job.problem_key}.problem").exists():
                _put(problem, self._planner.source(job))
            _put(path, job)
        launching = self._launching = self._launching or Launching()
        ended, running = folder / "ended", True
        launching.send(Request(self._launch, functools.partial(_work, folder, tasks), tasks, ended))
        while running:
            time.sleep(0.1)
            running = launching.alive and not ended.exists()
            for path in sorted(folder.glob("*.outcome")):
                del waiting[path.with_suffix(".job")]
                yield pickle.loads(path.read_bytes())
                os.remove(path)
                os.remove(path.with_suffix(".claimed"))
        if waiting or not launching.alive:
            self._stop_launching()
        held = [job for path, job in waiting.items() if not path.exists()]
        unclaimed = [job for path, job in waiting.items() if path.exists()]
        trouble = ended.read_text("utf-8") if ended.exists() else ""
        shutil.rmtree(folder, ignore_errors=True)
        return held, unclaimed, trouble

    def _stop_launching(self) -> None:
        if launching := self._launching:
            self._launching = None
            launching.stop()

    def close(self) -> None:
        self._stop_launching()
        shutil.rmtree(self._folder, ignore_errors=True)
        with suppress(OSError):
            _ROOT.rmdir()
            _ROOT.parent.rmdir()
