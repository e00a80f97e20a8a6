"""Runs jobs through a Hydra launcher, such as joblib's or submitit's.

A launcher returns nothing until all its tasks have ended, and a task takes seconds to start. So a
few tasks claim the jobs from a folder one by one, and leave each outcome there as it comes.
"""

import functools
import os
import pickle
import shutil
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any
from uuid import uuid4

import psutil

from qterm.errors import InputError
from qterm.lab.execution import Outcome, execute_afar, failed
from qterm.lab.jobs import Job, Planner
from qterm.lab.loaded import Loaded, ProblemCache
from qterm.lab.pools.base import by_problem, cores
from qterm.lab.store.provenance import is_alive, this_process
from qterm.problems.atomic import replacing

_ROOT = Path(".qterm", "launched")  # in the current folder, which a cluster's nodes share


def _put(path: Path, content: object) -> None:
    with replacing(path) as partial:
        partial.write_bytes(pickle.dumps(content))


def _work(folder: Path, tasks: int, _config: object) -> None:
    import numba
    from threadpoolctl import threadpool_limits

    threads = min(max(1, cores() // tasks), numba.get_num_threads())
    numba.set_num_threads(threads)
    with threadpool_limits(threads), suppress(FileNotFoundError):  # a stopped command removes it
        _claim_jobs(folder)


def _claim_jobs(folder: Path) -> None:
    problems, owner = ProblemCache(), (folder / "owner").read_text()
    for path in sorted(folder.glob("*.job")):
        try:
            job = pickle.loads(path.rename(path.with_suffix(".claimed")).read_bytes())
        except OSError:  # another task was first
            continue
        loaded = problems.get(job.problem) or problems.add(
            Loaded(pickle.loads((folder / f"{job.problem}.problem").read_bytes()))
        )
        _put(path.with_suffix(".outcome"), execute_afar(job, loaded))
        if is_alive(owner) is False:  # the command was killed, and joblib's workers would linger
            os._exit(1)


class LauncherPool:
    def __init__(self, planner: Planner, tasks: int | None, launch: Callable[..., None]) -> None:
        self._planner, self._tasks, self._launch = planner, tasks or cores(), launch
        self._folder = (_ROOT / uuid4().hex).absolute()
        self._launching: threading.Thread | None = None
        for owner in _ROOT.glob("*/owner"):
            with suppress(OSError, ValueError):
                if is_alive(owner.read_text()) is False:
                    shutil.rmtree(owner.parent)
        try:
            self._folder.mkdir(parents=True)
            (self._folder / "owner").write_text(this_process())
        except OSError as error:
            raise InputError(f"A launcher needs to write to {self._folder}: {error}") from None

    def run(self, jobs: Sequence[Job]) -> Iterator[Outcome]:
        waiting = {f"{index:09}": job for index, job in enumerate(by_problem(jobs))}
        if not waiting:
            return
        for name, job in waiting.items():
            if not (problem := self._folder / f"{job.problem}.problem").exists():
                _put(problem, self._planner.load(job).problem)
            _put(self._folder / f"{name}.job", job)
        errors: list[Any] = []

        def launch() -> None:
            tasks = min(self._tasks, len(jobs))
            try:
                self._launch(functools.partial(_work, self._folder, tasks), tasks, self._folder)
            except Exception as error:
                errors.append(error)

        self._launching = threading.Thread(target=launch, daemon=True)
        self._launching.start()
        ended = False
        while not ended:
            self._launching.join(0.1)
            ended = not self._launching.is_alive()
            for path in sorted(self._folder.glob("*.outcome")):
                del waiting[path.stem]
                yield pickle.loads(path.read_bytes())
                os.remove(path)
                os.remove(path.with_suffix(".claimed"))
        for name, job in waiting.items():
            for suffix in ("job", "claimed"):
                (self._folder / f"{name}.{suffix}").unlink(missing_ok=True)
            yield failed(job, f"The launcher ended without running it. {''.join(map(str, errors))}")

    def close(self) -> None:
        if self._launching and self._launching.is_alive():
            for child in psutil.Process().children(recursive=True):
                with suppress(psutil.Error):
                    child.kill()
        shutil.rmtree(self._folder, ignore_errors=True)
        with suppress(OSError):
            _ROOT.rmdir()
            _ROOT.parent.rmdir()
