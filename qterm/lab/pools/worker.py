"""A worker process, and the handle on it. They talk in pickles over its standard streams.

It is sent a function to call. It answers with a string for each warning, and last with a `_Reply`.
The libraries' pools would fail every waiting job when one worker dies.
"""

import gc
import os
import pickle
import queue
import signal
import subprocess
import sys
import tempfile
import threading
import traceback
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple, TypeVar

from qterm.errors import InputError
from qterm.lab.jobs.execution import EndedJob, execute, lost
from qterm.lab.jobs.instances import ProblemCache, ProblemSource
from qterm.lab.jobs.job import Job, Setup, paths_of
from qterm.lab.jobs.planning import Task, WorkerDied
from qterm.lab.jobs.watchdog import FIRST_CALL, watchdog
from qterm.support.progress import log, warnings_to

T = TypeVar("T")

_START = f"import gc; gc.disable(); from {__name__} import main; main()"
_THREAD_LIMITS = (
    "NUMBA_NUM_THREADS",
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
    "VECLIB_MAXIMUM_THREADS",
)

# In a worker:
problems = ProblemCache()
before_leaving: dict[str, Callable[[], None]] = {}  # by what each cleans up


class _Reply(NamedTuple):
    """What a function returned or raised."""

    value: Any = None
    error: BaseException | None = None


class _LacksProblem(InputError):
    """A worker must be sent the source of a task's problem."""


class Worker:
    """One process, which starts when it is needed. Its death costs only the task that it had."""

    def __init__(self, threads: int | None, folder: str | None = None) -> None:
        limits = {name: str(_lowered(name, threads)) for name in _THREAD_LIMITS if threads}
        path = os.pathsep.join(map(os.path.abspath, sys.path))
        self._environment = {**os.environ, **limits, "PYTHONPATH": path}
        self.threads, self._folder = threads, folder
        self._process: Any = None
        self._killed: object = None
        self._closed = False
        self._starting = threading.Lock()
        descriptor, self._crash_log = tempfile.mkstemp(prefix="qterm-worker-")
        os.close(descriptor)

    def start(self) -> None:
        """Start a process unless one runs. One that died while idle has cost no job."""
        with self._starting:
            if not self._closed and (self._process is None or self._process.poll() is not None):
                self._kill()
                # In a group of its own, a worker does not see Ctrl-C. The command ends it.
                self._process = subprocess.Popen(
                    [sys.executable, "-P", "-c", _START, self._crash_log],
                    stdin=subprocess.PIPE,
                    stdout=subprocess.PIPE,
                    cwd=self._folder,
                    env=self._environment,
                    start_new_session=True,
                    creationflags=getattr(subprocess, "CREATE_NEW_PROCESS_GROUP", 0),
                )

    def call(self, function: Callable[[], T]) -> T:
        """Call the function in the worker's process. Raise WorkerDied if that dies."""
        self.start()
        try:
            self._send(function)
            while not isinstance(reply := pickle.load(self._process.stdout), _Reply):
                log.warning(reply)
        except (EOFError, OSError, pickle.UnpicklingError):
            self._kill(patience=1)  # its pipes close a moment before it has its status
            raise WorkerDied(f"Its worker died with status {self._process.returncode}") from None
        if reply.error:
            raise reply.error
        return reply.value

    def run(self, task: Task[T], setup: Setup, source: ProblemSource) -> T:
        """Run a task in the worker. The problem's source is sent only if the worker lacks it."""
        seconds = setup.config.max_seconds if setup.has_users_code else None
        function = partial(_run, task, setup.problem_key, seconds)
        try:
            with suppress(_LacksProblem):
                return self.call(partial(function, None))
            return self.call(partial(function, source))
        except WorkerDied as death:
            paths = paths_of(*setup.method_code.classes, source.code)
            raise self._explained(death, seconds, paths) from None

    def execute(self, job: Job, source: ProblemSource, beside_others: bool = True) -> EndedJob:
        """Run a job in the worker. If the process dies, the job fails and the next gets another."""
        try:
            return self.run(partial(execute, job, beside_others), job, source)
        except WorkerDied as death:
            return lost(job, str(death))

    @property
    def was_killed(self) -> bool:
        """Tell whether its last process was ended from outside, as for lack of memory."""
        return self._process.returncode == -getattr(signal, "SIGKILL", 9)

    def close(self, patience: float = 0) -> None:
        """End the process, after it has had so many seconds to leave by itself."""
        with self._starting:  # a thread that still has a job must not start another process
            self._closed = True
        if patience and self._process:
            with suppress(OSError, ValueError):
                self._send(None)  # a fork of this process would keep the pipe from closing
        self._kill(patience)
        with suppress(OSError):
            os.remove(self._crash_log)

    def _send(self, message: object) -> None:
        pickle.dump(message, self._process.stdin, pickle.HIGHEST_PROTOCOL)
        self._process.stdin.flush()

    def _kill(self, patience: float = 0) -> None:
        if process := self._process:
            with suppress(subprocess.TimeoutExpired):
                process.wait(patience)
            if sys.platform != "win32" and process is not self._killed:
                self._killed = process  # once only, as its id may later be another's
                with suppress(OSError):  # its group has the programs that the user's code started
                    os.killpg(process.pid, signal.SIGKILL)
            process.kill()
            process.wait()
            with suppress(OSError):
                process.stdin.close()

    def _explained(self, death: WorkerDied, seconds: float | None, paths: list[str]) -> WorkerDied:
        frames = []
        with suppress(OSError):
            frames = Path(self._crash_log).read_text(errors="replace").splitlines()
        own = (frame.strip() for frame in frames if any(f'"{path}"' in frame for path in paths))
        place = next((f" It was at: {frame}." for frame in own), "")
        if frames and self._process.returncode == 1:  # as the watchdog ends it
            return WorkerDied(
                f"Its worker was ended, since one call ran far beyond max_seconds={seconds or 0:g}."
                f"{place} If it was only slow, raise max_seconds."
            )
        guess = ", perhaps for lack of memory" if self.was_killed else ""
        return WorkerDied(f"{death}{guess}.{place}")


def _lowered(name: str, threads: int) -> int:
    limit = os.environ.get(name, "")
    return min(threads, int(limit)) if limit.isdigit() and int(limit) else threads


def _run(task: Task[T], key: str, seconds: float | None, source: ProblemSource | None) -> T:
    if source is None and key not in problems:
        raise _LacksProblem
    with watchdog.watching(seconds, FIRST_CALL):
        return task(problems.load(key, lambda: source or problems[key].source))


def _listen(stream: BinaryIO, inbox: queue.SimpleQueue) -> None:
    try:
        while function := pickle.load(stream):
            inbox.put(function)
    finally:  # the command is gone, perhaps killed, so do not finish the solve
        leave()


def leave() -> None:
    """End this worker at once, with the programs that it has started."""
    for last_step in before_leaving.values():
        with suppress(Exception):
            last_step()
    if sys.platform != "win32":
        os.killpg(os.getpid(), signal.SIGKILL)
    os._exit(0)


def main() -> None:
    requests, replies = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb")
    os.dup2(os.open(os.devnull, os.O_RDWR), 0)
    os.dup2(2, 1)  # what a rule prints must not end up among the replies
    sys.stdout = sys.stderr  # which goes out line by line, so a crash loses none
    if sys.platform != "win32":  # a fork that kept the pipe open would hide this process's death
        os.register_at_fork(after_in_child=partial(os.dup2, 0, replies.fileno(), inheritable=False))
        signal.signal(signal.SIGUSR2, lambda *_: None)  # SLURM's warning is for the launcher's task
    if sys.platform == "linux":
        import fcntl

        with suppress(OSError):  # so that most replies fit, and need not wait for the command
            fcntl.fcntl(replies, fcntl.F_SETPIPE_SZ, 2**20)
    watchdog.start(os.open(crash_log := sys.argv.pop(), os.O_WRONLY | os.O_TRUNC))
    before_leaving["crash log"] = partial(os.remove, crash_log)
    inbox: queue.SimpleQueue[Callable[[], object]] = queue.SimpleQueue()
    threading.Thread(target=_listen, args=(requests, inbox), daemon=True).start()

    def reply(message: object) -> None:
        try:
            pickle.dump(message, replies, pickle.HIGHEST_PROTOCOL)
            replies.flush()
        except OSError:
            leave()

    gc.freeze()  # the imports stay for good, so the collector need not look through them
    gc.enable()
    with warnings_to(reply):
        while True:
            try:
                reply(_Reply(inbox.get()()))
            except (InputError, MemoryError) as error:
                reply(_Reply(error=error))
            except Exception:  # which the command may not be able to unpickle
                reply(_Reply(error=RuntimeError(f"In a worker:\n{traceback.format_exc()}")))
