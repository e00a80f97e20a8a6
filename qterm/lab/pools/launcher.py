"""Runs jobs through a Hydra launcher, such as joblib's or submitit's.

A launcher returns nothing until all its tasks have ended, and a task takes seconds to start. So a
few tasks claim the jobs from a folder one by one, and leave each report there as it comes. A task
gives its jobs to a worker, so that neither a crash nor a time limit is mistaken for the other.

A launcher also gives no handle on its tasks. It is therefore called in a process of its own, where
every child is a task, so that all can be ended and nothing of the caller's is touched.
"""

import functools
import os
import pickle
import shutil
import signal
import sys
import threading
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path
from typing import Any
from uuid import uuid4

import psutil

from qterm.errors import InputError
from qterm.lab.jobs.execution import lost
from qterm.lab.jobs.job import Job
from qterm.lab.jobs.planning import Planner, WorkerDied
from qterm.lab.model.command import Launcher
from qterm.lab.pools.remote import RemotePool, Report, reporting
from qterm.lab.pools.worker import Worker, before_leaving, leave
from qterm.lab.store.provenance import is_alive, this_process
from qterm.support.cores import cores
from qterm.support.files import replacing

_ROOT = Path(".qterm", "launched")  # in the current folder, which a cluster's nodes share
_FRUITLESS_LAUNCHES = 2  # a task may be killed before it claims a job, but not time after time
_CANCEL_SECONDS = 60  # a busy SLURM controller is slow to answer


class LauncherPool(RemotePool):
    """Gives jobs to the tasks of a Hydra launcher."""

    def __init__(self, planner: Planner, tasks: int | None, launcher: Launcher) -> None:
        self._planner, self._tasks, self._launcher = planner, tasks or cores(), launcher
        self._folder = (_ROOT / uuid4().hex).absolute()
        for owner in _ROOT.glob("*/owner"):
            with suppress(OSError, ValueError):
                if is_alive(owner.read_text()) is False:
                    shutil.rmtree(owner.parent)
        try:
            self._folder.mkdir(parents=True)
            (self._folder / "owner").write_text(this_process())
        except OSError as error:
            raise InputError(f"A launcher needs to write to {self._folder}: {error}") from None
        self._process, self._thread = Worker(threads=None), ThreadPoolExecutor(1)
        self._fruitless, self._is_idle = 0, False

    def attempt(self, jobs: list[Job]) -> Iterator[tuple[Job, Report | str]]:
        folder, tasks = self._folder / uuid4().hex, min(self._tasks, len(jobs))
        waiting = {folder / f"{index:09}.job": job for index, job in enumerate(jobs)}
        for path, job in waiting.items():
            if not (problem := self._folder / f"{job.problem_key}.problem").exists():
                _save(problem, self._planner.load(job).source)
            _save(path, job)
        launch = functools.partial(_launch, self._launcher, folder, tasks)
        launching, self._is_idle = self._thread.submit(self._process.call, launch), False
        while not self._is_idle:
            time.sleep(0.1)
            self._is_idle = launching.done()
            for path in sorted(folder.glob("*.report")):
                yield waiting.pop(path.with_suffix(".job")), _load(path)
                os.remove(path)
        trouble = launching.exception() or launching.result()
        is_fruitless = all(map(Path.exists, waiting)) and len(waiting) == len(jobs)
        self._fruitless = self._fruitless + 1 if is_fruitless else 0
        for path, job in waiting.items():
            if not path.exists():
                yield (
                    job,
                    f"Its worker died, or reached the launcher's time limit. {trouble}".strip(),
                )
            elif self._fruitless >= _FRUITLESS_LAUNCHES:
                reason = f"The launcher ended without running it. {trouble}".strip()
                yield job, (lost(job, reason), [])
        shutil.rmtree(folder, ignore_errors=True)

    def close(self) -> None:
        if self._is_idle:
            with suppress(WorkerDied):
                self._process.call(sys.exit)  # so that joblib can free what its workers share
        self._process.close(_CANCEL_SECONDS)
        self._thread.shutdown(wait=False)
        shutil.rmtree(self._folder, ignore_errors=True)
        with suppress(OSError):
            _ROOT.rmdir()
            _ROOT.parent.rmdir()


def _save(path: Path, content: object) -> None:
    with replacing(path) as partial:
        partial.write_bytes(pickle.dumps(content))


def _load(path: Path) -> Any:
    return pickle.loads(path.read_bytes())


def _work(folder: Path, tasks: int, _config: object) -> None:
    """Claim and run jobs until none is left, or a stopped command has removed the folder."""
    source_in = functools.lru_cache(1)(_load)
    with suppress(FileNotFoundError):
        owner, worker = (folder.parent / "owner").read_text(), _worker(max(1, cores() // tasks))
        for path in sorted(folder.glob("*.job")):
            try:
                job: Job = _load(path.rename(path.with_suffix(".claimed")))
            except OSError:  # another task was first
                continue
            source = source_in(folder.parent / f"{job.problem_key}.problem")
            report = reporting(functools.partial(worker.execute, job, source))
            _save(path.with_suffix(".report"), report)
            if is_alive(owner) is False:  # the command was killed, and joblib's tasks would linger
                os._exit(1)


_worker = functools.cache(Worker)  # joblib uses a process again, and a study launches many times


def _launch(launcher: Launcher, folder: Path, tasks: int) -> str:
    """Run the tasks to their end, and return what went wrong, if anything."""
    submitted: list[Any] = []
    submitting = threading.RLock()

    def map_array(executor: Any, *arguments: Any) -> list[Any]:
        """Submit as submitit does, but keep the jobs, which Hydra's launcher does not show."""
        with submitting:
            submitted.extend(submitit.Executor.map_array(executor, *arguments))
        for job in submitted:  # the launcher would give up on all when it meets a dead one
            job.wait()
            if isinstance(job, submitit.LocalJob):  # no network disk can be late with a result
                job._results_timeout_s = 0
        return submitted

    def end_tasks() -> None:
        children = psutil.Process().children(recursive=True)  # before a cancelled one orphans any
        submitting.acquire()  # for good, so that nothing is submitted afterwards
        for job in submitted:
            with suppress(OSError):
                job.cancel(check=False)
        for child in (*children, *psutil.Process().children(recursive=True)):
            with suppress(psutil.Error):
                child.kill()

    if launcher.is_submitit:
        import submitit

        submitit.AutoExecutor.map_array = map_array  # type: ignore[method-assign, assignment]
    before_leaving["tasks"] = end_tasks
    signal.signal(signal.SIGTERM, lambda *_: leave())
    try:
        launcher(functools.partial(_work, folder, tasks), tasks, folder)
    except (Exception, SystemExit) as error:
        return str(error)
    return ""
