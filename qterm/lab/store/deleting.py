"""Deletes sweeps and studies, and keeps what other sweeps or their user still need.

A deletion first marks its commands, which hides them. It removes them last, so that whatever stops
it, the same request finds them again and goes on.
"""

import json
import os
from collections.abc import Sequence
from contextlib import closing, suppress
from dataclasses import dataclass, field
from pathlib import Path

from qterm.errors import InputError
from qterm.lab.store import layout, studies, views
from qterm.lab.store.embedded import EmbeddedBackend
from qterm.lab.store.entries import ID, Entry, StoredRun, StoreUnavailable
from qterm.lab.store.provenance import is_alive
from qterm.lab.store.reader import Store
from qterm.support.progress import Progress, count, log, no_progress

_RUNS_AT_ONCE = 100  # a running sweep waits for each transaction
_SHORTEST_ID = 6  # or a name such as `b`, once deleted, could match another sweep's id


@dataclass
class Deletion:
    """What deleting some commands would do to the runs under them."""

    going: list[StoredRun] = field(default_factory=list)
    size: int = 0  # of their files and the commands' own, in bytes
    shared: list[tuple[StoredRun, StoredRun]] = field(default_factory=list)  # with a sweep of each
    annotated: list[StoredRun] = field(default_factory=list)  # with a user's words or files


def chosen(store: Store, request: str) -> list[StoredRun]:
    """Return the commands that `sweep=` names, or those that an unfinished deletion meant by it."""
    for row in store.find(layout.DELETING):
        if (mark := json.loads(row.tags[layout.DELETING]))["sweep"] == request:
            return list(store.find(ID, mark["ids"]))
    parents = {row.id: row for row in store.commands(request, half_deleted=True)}
    names = {row.name for row in parents.values()}
    words = {request} if request in names else {*map(str.strip, request.strip("[]").split(","))}
    if short := next((word for word in words - names if len(word) < _SHORTEST_ID), None):
        raise InputError(
            f"No sweep or study is named {short}. To delete one by its id, give at least "
            f"{_SHORTEST_ID} characters of that."
        )
    for row in list(parents.values()):  # one name may stand for all the studies of a command
        if row.name in words and store.has_files(row, layout.STUDY_FILE):
            parents |= {r.id: r for r in studies.with_siblings(store, row) if r.name == row.name}
    _refuse_running([*parents.values()])
    return [*parents.values()]


def _refuse_running(parents: Sequence[StoredRun]) -> None:
    for row in parents:
        if row.status == "RUNNING" and is_alive(row.tags[layout.OWNER]) is not False:
            raise InputError(
                f"{row.id[:8]} is still running on {json.loads(row.tags[layout.OWNER])['host']}. "
                "Stop it first. If it has died there, run its command again, which closes it."
            )


def plan(store: Store, parents: Sequence[StoredRun]) -> Deletion:
    """Sort the commands' runs into those that would go and those that stay. It changes nothing."""
    children = [row for parent in parents for row in store.children(parent)]
    users = _other_users(store, parents, children)
    deletion = Deletion(size=sum(sum(store.backend.files(row).values()) for row in parents))
    for row in children:
        if row.id in users:
            deletion.shared.append((row, users[row.id]))
            continue
        files = store.backend.files(row)
        if layout.users_tags(row) or not all(map(layout.is_own_file, files)):
            deletion.annotated.append(row)
        else:
            deletion.going.append(row)
            deletion.size += sum(files.values())
    return deletion


def _other_users(
    store: Store, parents: Sequence[StoredRun], rows: Sequence[StoredRun]
) -> dict[str, StoredRun]:
    """Return the oldest other sweep that uses each run, by the run's id."""
    identities, users = {row.tags.get(layout.JOB) for row in rows}, dict[str, StoredRun]()
    going, experiments = {row.id for row in parents}, {row.experiment_id for row in parents}
    for other in store.parents():
        if other.id in going or other.experiment_id not in experiments:
            continue
        used = [row for row in rows if layout.member_tag(other.id) in row.tags]
        # A sweep tags its jobs only as it ends.
        if store.has_files(other, layout.SWEEP_FILE) and identities & {*store.plan(other).jobs}:
            used += store.jobs(other)
        users |= {row.id: other for row in used}
    return users


def delete(
    store: Store, parents: Sequence[StoredRun], request: str, progress: Progress = no_progress
) -> None:
    """Delete the commands that `chosen` gave for the request."""
    backend, ids = store.backend, [row.id for row in parents]
    mark = {layout.DELETING: json.dumps({"sweep": request, "ids": ids})}
    backend.amend([Entry(id=run_id, tags=mark) for run_id in ids])
    try:
        _refuse_running(list(store.find(ID, ids)))  # a study may have been opened again
    except InputError:
        backend.amend([Entry(id=run_id, dropped_tags=[*mark]) for run_id in ids])
        raise
    deletion = plan(store, parents)  # only now is it sure to hold
    _hand_over(store, deletion)
    for row in deletion.going:
        backend.delete(row.id)
    hidden = [r for r in backend.find(layout.PARENT, ids, deleted=True) if layout.KIND in r.tags]
    begun = backend.find(layout.COPY_OF, [*map(layout.origin, parents)], deleted=True)
    hidden += [row for row in begun if layout.COMMAND not in row.tags]  # by a copy that was killed
    not_ours: list[Path] = []
    with progress(len(hidden), "runs") as advance:
        for first in range(0, len(hidden), _RUNS_AT_ONCE):
            rows = hidden[first : first + _RUNS_AT_ONCE]
            not_ours += _remove_files(store, rows)
            backend.purge([row.id for row in rows])
            for _ in rows:
                advance()
    for row in parents:
        views.drop(store, row)
        tag = layout.member_tag(row.id)
        backend.amend([Entry(id=kept.id, dropped_tags=[tag]) for kept in store.find(tag)])
    if store.path:
        with closing(EmbeddedBackend(store.path)) as database:
            try:
                database.shrink()
            except StoreUnavailable as error:  # the rewriting needs room for a second copy
                log.warning(f"{error}\nThe file keeps its size, and new runs will fill the space.")
    if not_ours := not_ours + _remove_files(store, parents):
        log.warning(
            f"The files of {count(len(not_ours), 'run')} stay, such as {not_ours[0]}. They lie "
            "outside the folder of this store, or another store uses them."
        )
    backend.purge(ids)


def _hand_over(store: Store, deletion: Deletion) -> None:
    """Give each shared run to a sweep that uses it, and leave the annotated ones on their own."""
    heirs = {heir.id for _, heir in deletion.shared if layout.BYTES in heir.tags}
    entries = [Entry(id=heir_id, dropped_tags=[layout.BYTES]) for heir_id in heirs]
    entries += [Entry(id=row.id, tags={layout.PARENT: heir.id}) for row, heir in deletion.shared]
    entries += [Entry(id=row.id, dropped_tags=[layout.PARENT]) for row in deletion.annotated]
    store.backend.amend(entries)


def _remove_files(store: Store, rows: Sequence[StoredRun]) -> list[Path]:
    """Remove qterm's files of these runs, and return the folders that are not this store's."""
    folders = {row.id: f.resolve() for row in rows if (f := store.backend.folder(row))}
    folders = {run_id: folder for run_id, folder in folders.items() if os.path.isdir(folder)}
    # A run's folder is HOME/mlruns/EXPERIMENT/RUN/artifacts. A copy of a store may point there too.
    homes = {home for folder in folders.values() for home in folder.parents[3:4]}
    foreign = {run_id for home in homes for run_id in _still_wanted(home, [*folders])}
    if store.path:
        foreign |= {i for i, f in folders.items() if not f.is_relative_to(store.path.parent)}
    for row in rows:
        if row.id not in foreign:
            names = [*filter(layout.is_own_file, store.backend.files(row))]
            store.backend.remove_files(row, names)
    return [folders[run_id] for run_id in foreign]


def _still_wanted(home: Path, run_ids: Sequence[str]) -> set[str]:
    """Return those of the runs that some SQLite store in the folder has not deleted."""
    wanted: set[str] = set()
    for path in (*home.glob("*.db"), *home.glob("*.sqlite*")):
        with suppress(StoreUnavailable), closing(EmbeddedBackend(path)) as other:
            wanted |= {r.id for r in other.find(ID, run_ids) if layout.DELETING not in r.tags}
    return wanted
