"""The process that calls a Hydra launcher for the launcher pool.

A launcher gives no handle on its tasks, and joblib shares its workers with all of a process's code.
Here every child is a task of ours, so all can be ended and nothing of the caller's is touched.

The process is sent pickled requests. Anything else, or the death of the command, ends it.
"""

import os
import pickle
import signal
import subprocess
import sys
import threading
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import psutil

from qterm.lab.model.command import Launcher
from qterm.support.files import replacing

if TYPE_CHECKING:
    import submitit

_CANCEL_SECONDS = 60  # a busy SLURM controller is slow to answer


class Request(NamedTuple):
    """Start `copies` of `task`, and write what went wrong to `ended` once all have ended."""

    launch: Launcher
    task: Callable[[object], None]
    copies: int
    ended: Path


class Launching:
    """The command's handle on the process."""

    def __init__(self) -> None:
        # In a group of its own, it does not see Ctrl-C. The command tells it to stop.
        self._process = subprocess.Popen(
            [sys.executable, "-P", "-c", f"from {__name__} import main; main()"],
            stdin=subprocess.PIPE,
            env={**os.environ, "PYTHONPATH": os.pathsep.join(sys.path)},
            start_new_session=True,
            creationflags=getattr(subprocess, "CREATE_NEW_PROCESS_GROUP", 0),
        )

    @property
    def alive(self) -> bool:
        return self._process.poll() is None

    def send(self, request: Request | None) -> None:
        assert self._process.stdin
        with suppress(OSError):  # it has died, which `alive` tells
            self._process.stdin.write(pickle.dumps(request))
            self._process.stdin.flush()

    def stop(self) -> None:
        assert self._process.stdin
        self.send(None)  # a fork of this process would keep the pipe from closing
        with suppress(OSError):
            self._process.stdin.close()
        with suppress(subprocess.TimeoutExpired):
            self._process.wait(_CANCEL_SECONDS)
        if sys.platform != "win32":  # its group also has the tasks that lost their parent
            with suppress(OSError):
                os.killpg(self._process.pid, signal.SIGKILL)
        self._process.kill()
        self._process.wait()


class _Submitted:
    """The jobs that Hydra's launcher gives to submitit, which it keeps to itself."""

    def __init__(self) -> None:
        self._jobs: list[submitit.Job[Any]] = []
        self._submitting = threading.Lock()

    def watch(self) -> None:
        import submitit

        def map_array(executor: submitit.AutoExecutor, *arguments: Any) -> list[submitit.Job[Any]]:
            with self._submitting:
                self._jobs = submitit.Executor.map_array(executor, *arguments)
            for job in self._jobs:  # the launcher would give up on all when it meets a dead one
                job.wait()
                if isinstance(job, submitit.LocalJob):  # no network disk can be late with a result
                    job._results_timeout_s = 0
            return self._jobs

        submitit.AutoExecutor.map_array = map_array  # type: ignore[method-assign, assignment]

    def cancel(self) -> None:
        self._submitting.acquire()  # for good, so that nothing is submitted afterwards
        for job in self._jobs:
            with suppress(OSError):
                job.cancel(check=False)


def _serve(request: Request) -> None:
    trouble = ""
    try:
        request.launch(request.task, request.copies, request.ended.parent)
    except BaseException as error:
        trouble = str(error)
    with suppress(OSError), replacing(request.ended) as partial:
        partial.write_text(trouble, "utf-8", errors="replace")


def _kill_tasks_and_exit(submitted: _Submitted) -> None:
    tasks = psutil.Process().children(recursive=True)  # before a cancelled parent orphans any
    submitted.cancel()
    for task in (*tasks, *psutil.Process().children(recursive=True)):
        with suppress(psutil.Error):
            task.kill()
    if sys.platform != "win32":
        os.killpg(os.getpid(), signal.SIGKILL)
    os._exit(1)


def main() -> None:
    requests = os.fdopen(os.dup(0), "rb")
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    submitted, last = _Submitted(), None
    try:
        with suppress(EOFError, KeyboardInterrupt):
            while request := pickle.load(requests):
                if request.launch.is_submitit:
                    submitted.watch()
                last = threading.Thread(target=_serve, args=(request,), daemon=True)
                last.start()
    finally:
        if last:
            last.join(0.05)  # it may be just past its last line
            if last.is_alive():
                _kill_tasks_and_exit(submitted)
