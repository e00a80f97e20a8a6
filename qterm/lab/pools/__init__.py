"""The places where jobs run. A pool stays open, so it can be given one batch after another.

All pools treat a death alike. A job whose own process dies has failed, and the next job gets a new
process. A job that is lost with a Dask worker or a launcher's task runs again, as `remote` tells.
"""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager
from typing import Protocol

from qterm.errors import InputError
from qterm.lab.jobs.execution import EndedJob
from qterm.lab.jobs.job import Job
from qterm.lab.jobs.planning import Planner
from qterm.lab.model.command import Command
from qterm.lab.pools.local import LocalPool


class Pool(Protocol):
    """A place where jobs run."""

    def run(self, jobs: Sequence[Job]) -> Iterator[EndedJob]:
        """Yield each job as it ends. Only a few are held at a time."""

    def close(self) -> None: ...


@contextmanager
def open_pool(command: Command, planner: Planner) -> Iterator[Pool]:
    """Open the command's pool. Plan inside the block, where a crash of user's code does no harm."""
    running = command.running
    if running.scheduler and command.launch:
        raise InputError("Choose either a Dask scheduler or a Hydra launcher.")
    with ExitStack() as stack:
        is_remote = bool(running.scheduler or command.launch)
        local = stack.enter_context(closing(LocalPool(planner, running.workers, is_remote)))
        planner.run = local.run_task
        if running.scheduler:
            from qterm.lab.pools.cluster import DaskPool

            yield stack.enter_context(closing(DaskPool(planner, running.scheduler)))
        elif command.launch:
            from qterm.lab.pools.launcher import LauncherPool

            pool = LauncherPool(planner, running.workers, command.launch)
            yield stack.enter_context(closing(pool))
        else:
            yield local
