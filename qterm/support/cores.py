"""How many cores this process may use, and how many threads a solve takes."""

import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from pathlib import Path

import numba
from numba.np.ufunc import parallel

_CGROUPS, _MEMBERSHIPS = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")
_thread_limit: ContextVar[int | None] = ContextVar("thread_limit", default=None)


def cores() -> int:
    """Count the cores that this process may use, which a container or a batch system can limit."""
    count = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return max(1, round(min([count or 1, *_quotas()])))


def thread_count() -> int:
    """Return the threads that the user gave Numba, or one for each core, within any set limit."""
    count = most = numba.config.NUMBA_NUM_THREADS  # type: ignore[attr-defined]
    # Asking Numba would start its threading layer, and OpenMP's kills workers that fork later.
    if parallel._is_initialized:  # type: ignore[attr-defined]
        count = numba.get_num_threads()
    if count == most and "NUMBA_NUM_THREADS" not in os.environ:
        count = min(count, cores())
    return int(min(count, _thread_limit.get() or count))


@contextmanager
def limited_threads(most: int) -> Iterator[None]:
    """Limit the threads of the solves that this thread begins inside the block."""
    token = _thread_limit.set(max(1, min(most, _thread_limit.get() or most)))
    try:
        yield
    finally:
        _thread_limit.reset(token)


def _quotas() -> Iterator[float]:
    """Yield the quota, in cores, of this process's control groups and of all above them."""
    groups = {Path()}
    with suppress(OSError, ValueError):
        for line in _MEMBERSHIPS.read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            if not controllers or "cpu" in controllers.split(","):
                own = Path(path.lstrip("/"))
                groups |= {own, *own.parents}
    for group in groups:
        for folder, files in (
            (_CGROUPS / group, ["cpu.max"]),  # version 2
            (_CGROUPS / "cpu" / group, ["cpu.cfs_quota_us", "cpu.cfs_period_us"]),
            (_CGROUPS / "cpu,cpuacct" / group, ["cpu.cfs_quota_us", "cpu.cfs_period_us"]),
        ):
            with suppress(OSError, ValueError):  # no quota is written as "max", or as -1
                text = " ".join((folder / file).read_text() for file in files)
                quota, period = map(int, text.split())
                if quota > 0:
                    yield quota / period
