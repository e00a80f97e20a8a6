"""Copies sweeps and studies into another store.

A copy has a new id and remembers its first one. So a second copy adds only what the first lacks,
whichever way it goes, and however the first was stopped.
"""

import dataclasses
from collections.abc import Sequence

from qterm.errors import InputError
from qterm.lab.store import layout
from qterm.lab.store.entries import ID, Entry, StoredRun
from qterm.lab.store.provenance import this_process
from qterm.lab.store.reader import Store
from qterm.lab.store.writer import close_dead_runs
from qterm.support.progress import Progress, no_progress

_OF_ONE_STORE = (layout.MEMBER, layout.PARENT, layout.COMMAND, layout.BYTES)  # tags


def copy(
    source: Store, parent: StoredRun, target: Store, progress: Progress = no_progress
) -> tuple[StoredRun, int]:
    """Copy a command with all its runs. Return it as the target has it, and the runs added."""
    backend, rows = target.backend, _members(source, parent)
    experiment = backend.experiment(source.backend.experiment_name(parent.experiment_id))
    close_dead_runs(target, experiment, parent.tags[layout.COMMAND])
    earlier = _copies(target, [parent], experiment).get(layout.origin(parent))
    if earlier and layout.DELETING in earlier.tags:
        raise InputError(f"{target.name} is deleting its {earlier.id[:8]}. Finish that first.")
    # The command comes first, so that a deletion in the target spares the jobs that it asks for.
    new_id = earlier.id if earlier else _begin(source, parent, target, experiment)
    copies = _copies(target, rows, experiment)
    safe = {row.id for row in target.surviving([row.id for row in copies.values()], experiment)}
    added, old_tag, new_tag = 0, layout.member_tag(parent.id), layout.member_tag(new_id)
    with progress(len(rows), "runs") as advance:
        for row in rows:
            is_member = layout.JOB in row.tags or old_tag in row.tags
            tags = {new_tag: row.tags.get(old_tag, "0")} if is_member else {}
            there = copies.get(layout.origin(row))
            if not (there and there.id in safe and _is_whole(target, there)):
                entry = _entry(source, row)
                entry.tags |= tags | {layout.PARENT: new_id}
                backend.write(experiment, entry)
                added += 1
            elif tags.keys() - there.tags.keys():
                backend.amend([Entry(id=there.id, tags=tags)])
            advance()
    [head] = target.find(ID, new_id, experiment)
    if layout.COPY_OF in head.tags and (added or not head.has_ended):
        _finish(source, parent, target, head)
    return next(target.find(ID, new_id, experiment)), added


def _members(store: Store, parent: StoredRun) -> list[StoredRun]:
    """Return a study's trials, or a sweep's jobs and the runs that sum up its methods."""
    rows = [*store.children(parent), *store.find(layout.member_tag(parent.id))]
    others = {row.id: row for row in rows if row.has_ended and layout.JOB not in row.tags}
    jobs = store.jobs(parent) if parent.tags[layout.KIND] == "sweep" else []
    return sorted([*jobs, *reversed(others.values())], key=lambda row: row.started)


def _copies(store: Store, rows: Sequence[StoredRun], experiment: str) -> dict[str, StoredRun]:
    """Return the store's copies of the runs, or their originals, by `layout.origin`."""
    origins = [*map(layout.origin, rows)]
    found = [*store.find(ID, origins, experiment), *store.find(layout.COPY_OF, origins, experiment)]
    whole = (row for row in reversed(found) if row.has_ended or layout.COMMAND in row.tags)
    return {layout.origin(row): row for row in whole}


def _is_whole(store: Store, row: StoredRun) -> bool:
    return layout.JOB not in row.tags or store.has_files(row, layout.RUN_FILE)


def _entry(store: Store, row: StoredRun) -> Entry:
    """Return all that the store has of a run, but for its ties to other runs."""
    tags = {key: value for key, value in row.tags.items() if not key.startswith(_OF_ONE_STORE)}
    files = {name: store.backend.artifact(row.id, name) for name in store.backend.files(row)}
    return dataclasses.replace(
        store.backend.export(row),
        name=row.name,
        status="KILLED" if row.status == "RUNNING" else row.status,
        tags=tags | {layout.COPY_OF: layout.origin(row), layout.OWNER: this_process()},
        params=row.params,
        artifacts={name: content for name, content in files.items() if content is not None},
    )


def _begin(source: Store, parent: StoredRun, target: Store, experiment: str) -> str:
    """Store the command as one that is still running, and return its new id."""
    entry = dataclasses.replace(_entry(source, parent), status="RUNNING", series={})
    marked = Entry(status="RUNNING", tags={layout.COMMAND: parent.tags[layout.COMMAND]})
    marked.id = target.backend.write(experiment, entry)
    return target.backend.write(experiment, marked)


def _finish(source: Store, parent: StoredRun, target: Store, head: StoredRun) -> None:
    """Give the copy its original's end. What a user has written in the target stays."""
    entry = dataclasses.replace(_entry(source, parent), id=head.id, params={})
    entry.tags = {
        k: v for k, v in entry.tags.items() if k.startswith("qterm.") and k not in head.tags
    }
    entry.tags[layout.BYTES] = str(target.size(dataclasses.replace(head, tags={})))
    target.backend.write(head.experiment_id, entry)
