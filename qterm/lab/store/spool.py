"""Results that a store could not take, kept on disk until it can."""

import dataclasses
import hashlib
import os
import re
import time
import zipfile
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from qterm.lab.store import layout
from qterm.lab.store.entries import Entry
from qterm.problems.atomic import replacing
from qterm.problems.cache import cache_root, locked

_HEADER = "entry.json"


class Spool:
    def __init__(self, store_name: str) -> None:
        place = re.sub(r"://.*@", "://", store_name).rstrip("/")  # whoever logs in
        key = hashlib.sha256(place.encode()).hexdigest()[:16]
        self._folders = [root / "unlogged" / key for root in (Path(".qterm"), cache_root())]
        self.folder = self._folders[0 if os.access(".", os.W_OK) else 1].absolute()
        self._last = 0

    def keep(self, experiment: str, entry: Entry) -> None:
        self._last = max(self._last + 1, time.time_ns())  # the names keep the entries in order
        path = self.folder / f"{self._last}-{os.getpid()}.zip"
        fields = dataclasses.asdict(dataclasses.replace(entry, artifacts={}))
        with replacing(path) as partial, zipfile.ZipFile(partial, "w") as archive:
            archive.writestr(_HEADER, layout.to_json({"experiment": experiment, "entry": fields}))
            for name, content in entry.artifacts.items():
                archive.writestr(f"artifacts/{name}", content)

    def drain(self) -> Iterator[tuple[str, Entry]]:
        """Each entry with its experiment's name. It is removed when the next one is asked for."""
        for folder in self._folders:
            if not any(folder.glob("*.zip")):
                continue
            with locked(folder):
                for path in sorted(folder.glob("*.zip")):
                    with suppress(zipfile.BadZipFile):  # cut short by a power failure
                        yield _read(path)
                    path.unlink()


def _read(path: Path) -> tuple[str, Entry]:
    with zipfile.ZipFile(path) as archive:
        content = layout.from_json(archive.read(_HEADER))
        entry = Entry(**content["entry"])
        for name in archive.namelist():
            if name != _HEADER:
                entry.artifacts[Path(name).name] = archive.read(name)
    return content["experiment"], entry
