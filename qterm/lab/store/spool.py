"""Results that a store could not take, kept on disk until it can."""

import dataclasses
import hashlib
import os
import time
import zipfile
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from qterm.lab.store import layout
from qterm.lab.store.entries import Entry, Refused
from qterm.support.files import cache_root, is_writable, locked, replacing
from qterm.support.progress import log
from qterm.support.text import without_login

_HEADER = "entry.json"


class Spool:
    """One store's waiting results, a zip file each."""

    def __init__(self, store_name: str) -> None:
        place = without_login(store_name).rstrip("/")  # whoever logs in
        key = hashlib.sha256(place.encode()).hexdigest()[:16]
        self._folders = [root / "unlogged" / key for root in (Path(".qterm"), cache_root())]
        self.folder = self._folders[0 if is_writable(Path()) else 1].absolute()
        self._last = 0

    def keep(self, experiment: str, entry: Entry) -> Path:
        self._last = max(self._last + 1, time.time_ns())  # the names keep the entries in order
        path = self.folder / f"{self._last}-{os.getpid()}.zip"
        fields = dataclasses.asdict(dataclasses.replace(entry, artifacts={}))
        with replacing(path) as partial, zipfile.ZipFile(partial, "w") as archive:
            archive.writestr(_HEADER, layout.to_json({"experiment": experiment, "entry": fields}))
            for name, content in entry.artifacts.items():
                archive.writestr(f"artifacts/{name}", content)
        return path

    def waiting(self) -> Iterator[Path]:
        """Yield the files, oldest first. No other command is given them meanwhile."""
        for folder in self._folders:
            if any(folder.glob("*.zip")):
                with locked(folder):
                    yield from sorted(folder.absolute().glob("*.zip"))


def set_aside(path: Path, reason: Refused) -> None:
    """Take the file out of the queue, and say where it is."""
    queue = path.parent
    with suppress(OSError):  # it then stays, and is named again by the next command
        (queue / "refused").mkdir(exist_ok=True)
        path = path.rename(queue / "refused" / path.name)
    log.warning(
        f"{reason}\nThis result is set aside as {path}. To try it again, move it to {queue}."
    )


def read(path: Path) -> tuple[str, Entry]:
    """Return the name of the experiment, and the entry."""
    try:
        with zipfile.ZipFile(path) as archive:
            content = layout.from_json(archive.read(_HEADER))
            entry = layout.record_from(Entry, content["entry"])
            for name in archive.namelist():
                if name != _HEADER:
                    entry.artifacts[Path(name).name] = archive.read(name)
        _check(content["experiment"], entry)
    except Exception as error:  # a damaged file can fail in any way
        raise Refused(f"Cannot read a result that was kept on disk: {error}") from None
    return content["experiment"], entry


def _check(experiment: object, entry: Entry) -> None:
    run = entry.id or entry.tags.get(layout.TOKEN)
    texts = [experiment, run, entry.name, *entry.tags.values(), *entry.params.values()]
    if not all(isinstance(text, str) for text in texts):
        raise ValueError("a field is missing or is not text")
    list(entry.points())  # fails on a metric that is no number
