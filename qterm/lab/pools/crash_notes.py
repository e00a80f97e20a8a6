"""Lets a command know at which job an earlier one died, so that it does not die there again."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from qterm.lab.jobs.job import Job
from qterm.lab.store.provenance import is_alive, this_process
from qterm.support.files import cache_root
from qterm.support.progress import log


class CrashNotes:
    """A file that names the job in this process. It stays behind only if the process dies."""

    def __init__(self) -> None:
        self._folder = cache_root() / "running"
        self._crashed: dict[str, Path] = {}
        self._told: set[str] = set()
        self._owner = this_process()
        with suppress(OSError):
            self._folder.mkdir(parents=True, exist_ok=True)
            for note in self._folder.iterdir():
                with suppress(OSError, ValueError):
                    if is_alive(note.read_text()) is False:
                        self._crashed[note.name] = note

    def has_crashed(self, job: Job) -> bool:
        if job.unprobed in self._crashed and job.unprobed not in self._told:
            self._told.add(job.unprobed)
            log.warning(
                f"An earlier command died while it ran {job.name}. That job now goes to a worker "
                "if it can, as with workers=2, where a crash costs no other job."
            )
        return job.unprobed in self._crashed

    @contextmanager
    def running(self, job: Job) -> Iterator[None]:
        note = self._folder / job.unprobed
        with suppress(OSError):
            note.write_text(self._owner)
        try:
            yield
        finally:
            with suppress(OSError):
                note.unlink()

    def clear(self, job: Job) -> None:
        if note := self._crashed.pop(job.unprobed, None):
            note.unlink(missing_ok=True)
