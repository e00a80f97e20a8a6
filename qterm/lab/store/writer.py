"""Writes one command's runs, and mends what earlier commands left behind."""

import dataclasses
import uuid
from collections import Counter
from collections.abc import Collection, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from qterm.errors import InputError
from qterm.lab.model.command import Command
from qterm.lab.store import layout, spool
from qterm.lab.store.entries import NAME, Entry, Refused, StoredRun, StoreUnavailable, now
from qterm.lab.store.provenance import is_alive, provenance, this_process
from qterm.lab.store.reader import Store, open_store
from qterm.support.progress import count, log


class Writer:
    """Logs a command's runs to its experiment. What the store cannot take is kept on disk."""

    def __init__(self, store: Store, command: Command, source: str) -> None:
        self.store, self._backend = store, store.backend
        self._tracking, self._command = command.running.tracking, layout.as_text(command.line)
        self._provenance, self._owner = provenance(source), {layout.OWNER: this_process()}
        self._spool = spool.Spool(store.name)
        self._bytes = Counter[str | None]()  # in the files under each parent
        self.unlogged = 0
        self.experiment_id = self._backend.experiment(self._tracking.experiment)
        self._log_spooled()
        close_dead_runs(store, self.experiment_id, self._command)

    @contextmanager
    def parent(self, entry: Entry) -> Iterator[Entry]:
        """Keep a run RUNNING for the block, which may fill in the entry that will close it.

        With `entry.id` set, that stored run is opened again.
        """
        entry = dataclasses.replace(entry, status="RUNNING", tags=entry.tags | self._owner)
        entry.name = layout.as_text(self._tracking.name or entry.name)
        run_id = self._backend.write(self.experiment_id, self._with_provenance(entry))
        closing = Entry(id=run_id)
        try:
            stored = self._reopened(run_id) if entry.id else None
            self._bytes[run_id] = int(stored.tags.get(layout.BYTES, 0)) if stored else _size(entry)
            # The command marks a parent whose artifacts are all there.
            tags = {layout.COMMAND: self._command, **self._name_and_note(stored)}
            self._backend.write(self.experiment_id, Entry(id=run_id, status="RUNNING", tags=tags))
            yield closing
        except BaseException as error:
            closing.status = "FAILED" if isinstance(error, Exception) else "KILLED"
            raise
        finally:
            closing.ended = now()
            closing.tags[layout.BYTES] = str(self._bytes[run_id] + _size(closing))
            self.add(closing)
        if self.unlogged:
            with suppress(StoreUnavailable):  # the store may be back
                self.unlogged = self._log_spooled()

    def _reopened(self, run_id: str) -> StoredRun:
        for row in self.store.surviving([run_id], self.experiment_id):
            return row
        raise InputError(f"{run_id[:8]} is being deleted. Run the command again to start anew.")

    def _name_and_note(self, stored: StoredRun | None) -> dict[str, str]:
        tags: dict[str, str] = {}
        for key, tag in (("name", NAME), ("note", layout.NOTE)):
            if text := layout.as_text(getattr(self._tracking, key) or ""):
                tags |= layout.given_tags(tag, text, stored)
                if stored and tag not in tags and stored.tags.get(tag) != text:
                    log.warning(f"{stored.id[:8]} keeps its {key}. Change that in the MLflow UI.")
        return tags

    def claim(self, reused: Collection[StoredRun]) -> set[str]:
        """Make stored jobs ready for the open sweep, and return the ids of those deleted meanwhile.

        A job that was stored with tracking.curves=first gets the metrics that it now lacks.
        """
        run_ids = {row.id for row in reused}
        rows = self.store.surviving(run_ids, self.experiment_id) if reused else []
        for row in rows if self._tracking.curves == "all" else ():
            if layout.EVERY_START in row.metrics:
                continue
            if curves := self.store.curves_if_whole(row.id):
                series = layout.metrics_of_every_start(curves)
                self._backend.amend([Entry(id=row.id, series=series)])
        return run_ids - {row.id for row in rows}

    def add(self, entry: Entry, parent: str | None = None) -> None:
        """Store the entry, or keep it on disk for the next command if the store is down."""
        if parent:
            entry = dataclasses.replace(entry, tags={**entry.tags, layout.PARENT: parent})
        entry = self._with_provenance(entry)
        self._bytes[parent] += _size(entry)
        if not self.unlogged:
            try:
                self._backend.write(self.experiment_id, entry)
                return
            except Refused as error:
                spool.set_aside(self._keep(entry), error)
                with suppress(StoreUnavailable):
                    self._discard_parts(entry, self.experiment_id)
                return
            except StoreUnavailable as error:
                log.warning(
                    f"{error}\nResults are now kept in {self._spool.folder}, and the next command "
                    "that reaches this store will log them."
                )
        self._keep(entry)
        self.unlogged += 1

    def _keep(self, entry: Entry) -> Path:
        try:
            return self._spool.keep(self._tracking.experiment, entry)
        except OSError as error:
            raise StoreUnavailable(f"Cannot keep results on disk either: {error}") from None

    def _with_provenance(self, entry: Entry) -> Entry:
        if entry.id:
            return entry
        name = entry.name[:250]
        tags = self._provenance | self._owner | layout.given_tags(NAME, name)
        tags[layout.TOKEN] = uuid.uuid4().hex
        return dataclasses.replace(entry, name=name, tags=tags | entry.tags)

    def _log_spooled(self) -> int:
        """Log what waits on disk, and return how many entries must wait longer."""
        logged = left = 0
        for path in self._spool.waiting():
            try:
                experiment, entry = spool.read(path)
                entry.tags |= self._owner  # or another command would take it for a dead one's
                experiment_id = self._backend.experiment(experiment)
                if not self._discard_parts(entry, experiment_id):
                    self._backend.write(experiment_id, entry)
            except Refused as error:
                spool.set_aside(path, error)
            except StoreUnavailable as error:
                self._backend.experiment(self._tracking.experiment)  # give up if the store is down
                log.warning(f"{error}\nThe next command will try {path} again.")
                left += 1
            else:
                path.unlink()
                logged += entry.id is None
        if logged:
            log.info(f"Logged {count(logged, 'result')} kept on disk while the store was down.")
        return left

    def _discard_parts(self, entry: Entry, experiment_id: str) -> bool:
        """Remove what failed writes left of a new run, and say whether one stored all of it."""
        if entry.id:
            return False
        earlier = list(self.store.find(layout.TOKEN, entry.tags[layout.TOKEN], experiment_id))
        for row in earlier:
            if row.status != entry.status:
                _discard(self.store, row)
        return any(row.status == entry.status for row in earlier)


def _size(entry: Entry) -> int:
    return sum(map(len, entry.artifacts.values()))


def _discard(store: Store, row: StoredRun) -> None:
    store.backend.write(row.experiment_id, Entry(id=row.id, status="KILLED"))
    store.backend.delete(row.id)


def close_dead_runs(store: Store, experiment_id: str, command: str) -> None:
    """Mark the commands whose process has died as killed, and discard what they half wrote."""
    # A process on another host cannot be asked, but the same command takes over from it.
    # Should it be alive after all, it sets its run's status again when it ends.
    for row in list(store.find(layout.OWNER, None, experiment_id, "RUNNING")):
        alive = is_alive(row.tags[layout.OWNER])
        if alive or (alive is None and row.tags.get(layout.COMMAND) != command):
            continue
        if layout.COMMAND in row.tags:
            store.backend.write(experiment_id, Entry(id=row.id, status="KILLED"))
        else:
            _discard(store, row)


@contextmanager
def open_writer(command: Command, source: str) -> Iterator[Writer]:
    """Open the command's store for writing. `source` is the digest of qterm's source."""
    with open_store(command.running.tracking.uri, create=True) as store:
        yield Writer(store, command, source)
