"""Runs jobs on a Dask cluster. Its workers need qterm installed, and no files and no store."""

import logging
import os
import queue
import threading
import time
import warnings
from collections import deque
from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from typing import TYPE_CHECKING

from qterm.errors import InputError
from qterm.lab.jobs.execution import execute
from qterm.lab.jobs.instances import ProblemSource
from qterm.lab.jobs.job import Job
from qterm.lab.jobs.planning import Planner, WorkerDied
from qterm.lab.pools.remote import RemotePool, Report, reporting
from qterm.lab.pools.worker import Worker, problems
from qterm.support.cores import limited_threads
from qterm.support.progress import log

if TYPE_CHECKING:
    from distributed import Future

_CONNECT_SECONDS = 5
_MOST_COMMANDS = 2  # that keep a process each on one worker

# On a worker:
_processes: dict[str, Worker] = {}  # by command
_one_at_a_time = threading.Lock()


def _run(job: Job, source: ProblemSource, command: str, folder: str) -> Report:
    """Run a job with all of a Dask worker's threads, and a user's code in a process beside it."""
    from distributed import get_worker
    from threadpoolctl import threadpool_limits

    threads = get_worker().state.nthreads
    with _one_at_a_time, limited_threads(threads), threadpool_limits(threads):
        if not job.has_users_code:
            loaded = problems.load(job.problem_key, lambda: source)
            return reporting(partial(execute, job, True, loaded))
        if command not in _processes:  # a process for each command holds no older data or modules
            if len(_processes) == _MOST_COMMANDS:
                _end(next(iter(_processes)))
            _processes[command] = Worker(threads, folder if os.path.isdir(folder) else None)
        ended, notes = reporting(partial(_processes[command].execute, job, source))
        if _processes[command].was_killed:  # another machine may have more memory
            raise WorkerDied(ended.complaint)
        return ended, notes


def _end(command: str) -> None:
    if process := _processes.pop(command, None):
        process.close()


def _hold(source: ProblemSource) -> ProblemSource:
    return source


class DaskPool(RemotePool):
    """Keeps a few jobs out for each worker, and sends each problem's files once."""

    def __init__(self, planner: Planner, address: str) -> None:
        try:
            from distributed import Client
        except ImportError:
            raise InputError('A scheduler needs Dask: pip install "qterm[dask]".') from None
        self._planner, self._address = planner, address
        for name in ("distributed", "distributed.client"):  # they log a traceback for a lost peer
            logging.getLogger(name).setLevel(logging.CRITICAL)
        where = {"scheduler_file" if address.endswith(".json") else "address": address}
        try:
            if "scheduler_file" in where:
                open(address).close()  # Dask would wait for it for ever
            self._client = Client(**where, timeout=_CONNECT_SECONDS, set_as_default=False)
        except (OSError, ValueError) as error:
            raise InputError(f"Cannot reach the Dask scheduler {address}: {error}.") from None
        self._sent: dict[str, Future] = {}
        self._counted, self._workers = -1e9, 0

    def _capacity(self) -> int:
        """Return how many jobs to have out. Workers come and go, so it asks now and then."""
        if self._client.status != "running":
            raise InputError(f"Lost the Dask scheduler {self._address}. Run the command again.")
        if time.monotonic() - self._counted > 1:
            with suppress(OSError):
                self._workers, self._counted = len(self._client.nthreads()), time.monotonic()
            if not self._workers:
                log.warning("Waiting for Dask workers to join the scheduler.")
        return 4 * max(1, self._workers)

    def _source(self, job: Job) -> "Future":
        # Unlike scattered data, a task's result can be made again when its worker dies.
        if job.problem_key not in self._sent:
            with warnings.catch_warnings(action="ignore"):  # that the task is large
                source = self._planner.load(job).source
                self._sent[job.problem_key] = self._client.submit(_hold, source, pure=False)
            if len(self._sent) > 16:
                del self._sent[next(iter(self._sent))]
        return self._sent[job.problem_key]

    def attempt(self, jobs: list[Job]) -> Iterator[tuple[Job, Report | str]]:
        waiting, command, folder = deque(jobs), self._client.id, os.getcwd()
        running: dict[Future, Job] = {}
        done: queue.SimpleQueue[Future] = queue.SimpleQueue()
        while waiting or running:
            capacity = self._capacity()
            while waiting and len(running) < capacity:
                job = waiting.popleft()
                source = self._source(job)
                future = self._client.submit(_run, job, source, command, folder, pure=False)
                running[future] = job
                future.add_done_callback(done.put)
            try:
                future = done.get(timeout=0.5)
            except queue.Empty:
                continue
            try:
                report: Report | str = future.result()
            except Exception as error:  # its worker died, or lacks qterm
                self._capacity()
                self._sent.clear()  # Dask may have given up on the problem's task too
                report = f"Dask could not run it. {type(error).__name__}: {error}"
            yield running.pop(future), report

    def close(self) -> None:
        with suppress(Exception):  # the scheduler may be gone
            if self._client.status == "running":
                self._client.run(_end, self._client.id, on_error="ignore", callback_timeout=2)
        with suppress(OSError):
            self._client.close(timeout=2)
