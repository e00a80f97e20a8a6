"""Runs jobs on this machine: in this process while that is quick and safe, else in workers."""

import queue
import time
from collections import deque
from collections.abc import Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import TypeVar

from qterm.errors import InputError
from qterm.lab.jobs.execution import EndedJob, execute
from qterm.lab.jobs.identity import digest
from qterm.lab.jobs.instances import ProblemSource
from qterm.lab.jobs.job import Job, Setup
from qterm.lab.jobs.planning import Planner, Task, by_problem
from qterm.lab.jobs.user_code import UserClass
from qterm.lab.model.measures import SECONDS
from qterm.lab.pools.worker import Worker
from qterm.lab.store.provenance import is_alive, this_process
from qterm.rule import Rule
from qterm.support.cores import cores
from qterm.support.files import cache_root
from qterm.support.progress import log

T = TypeVar("T")

_WORTH_WORKERS = 2.0  # seconds of work ahead; a worker takes about one to start
_BRIEF = 0.2  # seconds: a job that the command can run between storing the results of others
_QUEUED = 4  # jobs for each worker, which goes on while the store waits for the disk


class LocalPool:
    """Runs one job at a time, and starts a worker for each core once enough work is in sight.

    While this process runs a task, a note in the cache folder names it. The note stays behind if
    the process dies, and the next command then gives that task to a worker.
    """

    def __init__(self, planner: Planner, workers: int | None, is_remote: bool = False) -> None:
        """Make a pool. If `is_remote`, it only serves the planner, and another runs the jobs."""
        self._planner, self._asked = planner, workers
        self._is_parallel = is_remote or (workers or 1) > 1
        self._single = Worker(threads=max(1, cores() // (workers or 1)))
        self._workers: list[Worker] = []
        self._idle: queue.SimpleQueue[Worker] = queue.SimpleQueue()
        self._threads: ThreadPoolExecutor | None = None
        self._seconds, self._done = 0.0, 0  # of the jobs that ran one at a time
        self._last_seconds = 0.0  # of the latest job in this process
        self._stays_here = False  # a class cannot be sent
        self._notes, self._owner = cache_root() / "running", this_process()
        self._crashed: dict[Path, bool] = {}  # the notes of dead commands, and if the user was told
        with suppress(OSError):
            self._notes.mkdir(parents=True, exist_ok=True)
            for note in self._notes.iterdir():
                with suppress(OSError, ValueError):
                    if is_alive(note.read_text()) is False:
                        self._crashed[note] = False

    def run_task(self, task: Task[T], setup: Setup) -> T:
        """Run a task on a job's problem, in a worker if the job's code may crash."""
        if self._is_isolated(setup):
            return self._single.run(task, setup, self._planner.load(setup).source)
        note = self._note(setup)
        with suppress(OSError):
            note.write_text(self._owner)
        try:
            return task(self._planner.load(setup))
        finally:
            with suppress(OSError):
                note.unlink()

    def _note(self, setup: Setup) -> Path:
        return self._notes / digest(setup.name, setup.problem_key, setup.method_code.digests)

    def _has_crashed(self, setup: Setup) -> bool:
        if self._crashed.get(note := self._note(setup)) is False:
            self._crashed[note] = True
            log.warning(
                f"An earlier command died while it ran {setup.name}. That job now goes to a worker "
                "if it can, as with workers=2, where a crash costs no other job."
            )
        return note in self._crashed

    def _classes(self, setup: Setup) -> list[UserClass]:
        problem = self._planner.problem_codes[setup.problem_key]
        return [*setup.method_code.classes, *([problem] if problem else [])]

    def _is_isolated(self, setup: Setup) -> bool:
        """Tell whether to give a job to a worker: it may crash, and is the same code there."""
        classes, has_crashed = self._classes(setup), self._has_crashed(setup)
        if stuck := next((code for code in classes if not code.recipe), None):
            if self._is_parallel:
                raise InputError(
                    f"{stuck.load().__name__} refers to something that cannot be pickled, such as "
                    "an open file or a lock, so it cannot go to workers. Remove that, or set "
                    "workers=1."
                )
            self._stays_here = True
            return False
        return has_crashed or (all(code.from_file for code in classes) and self._may_crash(setup))

    def _may_crash(self, setup: Setup) -> bool:
        if self._is_parallel or not setup.has_users_code:
            return setup.has_users_code
        if self._asked == 1 or not setup.config.compiled:  # a debugger needs this process
            return False
        is_only_a_rule = all(issubclass(code.load(), Rule) for code in self._classes(setup))
        return setup.config.max_seconds is not None or not is_only_a_rule

    def run(self, jobs: Sequence[Job]) -> Iterator[EndedJob]:
        waiting = deque(by_problem(jobs))
        while waiting and not self._wants_workers(waiting):
            started = time.perf_counter()
            ended = self._run_alone(waiting.popleft())
            yield ended
            seconds = time.perf_counter() - started  # with the storing, which workers would hide
            # The first job also loads or compiles the solver, which says nothing about the rest.
            self._last_seconds = seconds if self._done else sum(map(SECONDS.of, ended.run.starts))
            self._seconds += self._last_seconds
            self._done += 1
        if waiting:
            yield from self._run_in_workers(waiting)

    def _run_alone(self, job: Job) -> EndedJob:
        must_end = self._is_parallel or job.config.max_seconds is not None
        if self._is_isolated(job) or (must_end and self._may_crash(job) and not self._stays_here):
            source = self._planner.load(job).source
            return self._retried_here(job, self._single.execute(job, source, beside_others=False))
        return self.run_task(partial(execute, job, False), job)

    def _retried_here(self, job: Job, ended: EndedJob) -> EndedJob:
        """Run a job here after all if it needs the caller's state and no worker was asked for."""
        if ended.run.failure is None and self._crashed.pop(note := self._note(job), False):
            note.unlink(missing_ok=True)
        if self._asked or not ended.worker_differs or all(c.from_file for c in self._classes(job)):
            return ended
        self._stays_here = True
        return execute(job, False, self._planner.load(job))

    def _wants_workers(self, waiting: Sequence[Job]) -> bool:
        if self._stays_here or self._workers:
            return not self._stays_here
        if len(waiting) < 2 or (self._asked or cores()) == 1:
            return False
        # A study sends many small batches, so expect at least as much work as has been done.
        ahead = self._seconds * max(1, len(waiting) / max(1, self._done))
        return bool(self._asked) or (waiting[0].config.compiled and ahead > _WORTH_WORKERS)

    def _run_in_workers(self, waiting: deque[Job]) -> Iterator[EndedJob]:
        most = self._asked or cores()
        self._threads = self._threads or ThreadPoolExecutor(most)
        count = min(most, len(waiting))
        running: dict[Future[EndedJob], Job] = {}
        while waiting or running:
            if waiting:
                self._start_workers(count - self._can_stand_in(waiting[0]), cores() // count or 1)
            while waiting and len(running) < _QUEUED * len(self._workers):
                job = waiting.popleft()
                running[self._threads.submit(self._run, job, self._planner.load(job).source)] = job
            is_free = len(self._workers) < count and not any(map(Future.done, running))
            if waiting and is_free and self._can_stand_in(waiting[0]):
                started, job = time.perf_counter(), waiting.popleft()
                ended = self.run_task(partial(execute, job, True), job)
                self._last_seconds = time.perf_counter() - started
                yield ended
                continue
            # On Windows, Ctrl-C does not end a wait that has no time-out.
            for future in wait(running, timeout=0.5, return_when=FIRST_COMPLETED).done:
                yield self._retried_here(running.pop(future), future.result())

    def _can_stand_in(self, job: Job) -> bool:
        """Tell whether this process can be the last worker, which spares a start and a pipe."""
        is_safe = not (job.has_users_code or self._has_crashed(job))
        return is_safe and not self._asked and self._last_seconds < _BRIEF

    def _start_workers(self, count: int, threads: int) -> None:
        for _ in range(max(count, 1) - len(self._workers)):
            fits = self._single.threads == threads and self._single not in self._workers
            self._workers.append(self._single if fits else Worker(threads))
            self._workers[-1].start()
            self._idle.put(self._workers[-1])

    def _run(self, job: Job, source: ProblemSource) -> EndedJob:
        worker = self._idle.get()
        try:
            return worker.execute(job, source)
        finally:
            self._idle.put(worker)

    def close(self) -> None:
        if self._threads:
            self._threads.shutdown(wait=False, cancel_futures=True)
        for worker in (self._single, *self._workers):
            worker.close()
