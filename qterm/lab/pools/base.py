"""What all pools share."""

import os
from collections.abc import Iterator, Sequence
from typing import Protocol

from qterm.lab.execution import Outcome
from qterm.lab.jobs import Job


class Pool(Protocol):
    def run(self, jobs: Sequence[Job]) -> Iterator[Outcome]:
        """One outcome a job, in the order in which they end. Few are held at a time."""

    def close(self) -> None: ...


def by_problem(jobs: Sequence[Job]) -> list[Job]:
    """The jobs with those of one problem together, so that a worker prepares it once."""
    first: dict[str, int] = {}
    return sorted(jobs, key=lambda job: first.setdefault(job.problem, len(first)))


def cores() -> int:
    """The cores that this process may use, which a container or a batch system can limit."""
    count = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    try:
        with open("/sys/fs/cgroup/cpu.max") as limit:
            quota, period = map(int, limit.read().split())
    except (OSError, ValueError):
        return count or 1
    return max(1, min(count or 1, round(quota / period)))
