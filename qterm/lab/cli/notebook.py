"""`qterm list`, `qterm delete` and `qterm copy`, which keep a store in order."""

from datetime import datetime

from qterm.errors import InputError
from qterm.lab.cli.console import logged_progress, say, say_table
from qterm.lab.cli.options import STORE, Options
from qterm.lab.store import Store, StoredRun, copying, deleting, layout, open_store, studies
from qterm.lab.store.reader import KINDS
from qterm.lab.views.pages import stored_pages
from qterm.support.progress import count

MOST_LISTED = 50
_SWEEPS = ("A,B", "sweeps or studies, each by its name or the start of its id")


def list_commands(argv: list[str]) -> int:
    parser = Options("list", "List the sweeps and studies, newest first.", {"tracking.uri": STORE})
    parser.add_argument("text", nargs="?", default="", help="show only those that mention it")
    options = parser.read(argv)
    with open_store(options["tracking.uri"]) as store:
        rows = [row for row in store.parents(KINDS, True) if _mentions(row, options["text"])]
        if not rows:
            which = f" that mentions '{options['text']}'" if options["text"] else ""
            say(f"{store.name} holds no sweep or study{which}.")
            return 0
        _say_commands(store, rows[:MOST_LISTED])
    if older := rows[MOST_LISTED:]:
        say(f"{len(older):,} older ones are not shown. Find them with: qterm list TEXT")
    return 0


def _mentions(row: StoredRun, text: str) -> bool:
    texts = (row.id, row.name, _started(row), row.tags[layout.COMMAND], layout.note_of(row))
    return any(text.casefold() in own.casefold() for own in texts)


def _started(row: StoredRun) -> str:
    return f"{datetime.fromtimestamp(row.started / 1000):%Y-%m-%d %H:%M}"


def _size(size: int) -> str:
    return f"{size / 1e6:,.1f} MB" if size >= 1e6 else f"{size / 1e3:.0f} kB"


def _say_commands(store: Store, rows: list[StoredRun]) -> None:
    lines = [
        [
            *(row.id[:8], _started(row), row.tags[layout.KIND]),
            "deleting" if layout.DELETING in row.tags else row.status.lower(),
            f"{row.metrics.get('jobs') or len(store.children(row)):,.0f}",
            *(_size(store.size(row)), row.name, " ".join(layout.note_of(row).split())),
        ]
        for row in rows
    ]
    say_table(["id", "started", "kind", "status", "jobs", "size", "name", "note"], lines, left=8)


def delete(argv: list[str]) -> int:
    summary = "Delete sweeps or studies with their files. Jobs that other sweeps use are kept."
    parser = Options("delete", summary, {"sweep": _SWEEPS, "tracking.uri": STORE})
    parser.add_argument("--yes", action="store_true", help="do not ask")
    options = parser.read(argv)
    if not options["sweep"]:
        raise InputError("Say what to delete, as in qterm delete sweep=NAME. qterm list shows all.")
    with open_store(options["tracking.uri"]) as store:
        parents = deleting.chosen(store, options["sweep"])
        _say_commands(store, parents)
        plan = deleting.plan(store, parents)
        runs = count(len(plan.going), "run")
        say(f"\nThis deletes the above and {runs}, with {_size(plan.size)} of files.")
        if plan.shared:
            say(f"It keeps {count(len(plan.shared), 'run')} that other sweeps use.")
        if plan.annotated:
            say(f"It keeps {count(len(plan.annotated), 'run')} with your name, note, tag or file.")
        if not (options["yes"] or _agrees()):
            say("Nothing was deleted.")
            return 1
        deleting.delete(store, parents, options["sweep"], logged_progress)
    say(f"Deleted {', '.join(row.id[:8] for row in parents)}.")
    return 0


def _agrees() -> bool:
    try:
        return input("Go on? [y/N] ").strip().lower() in ("y", "yes")
    except (EOFError, OSError):
        raise InputError("Nobody answered, so nothing was deleted. Add --yes.") from None


def copy(argv: list[str]) -> int:
    summary = "Copy sweeps or studies into another store, which then reuses their jobs."
    settings = {"sweep": _SWEEPS, "to": ("URI", "the other store"), "tracking.uri": STORE}
    options = Options("copy", summary, settings).read(argv)
    if not (options["sweep"] and options["to"]):
        raise InputError("Say what to copy and where, as in qterm copy sweep=NAME to=../mlflow.db.")
    with open_store(options["tracking.uri"]) as source:
        parents: dict[str, StoredRun] = {}
        for row in source.commands(options["sweep"]):
            is_study = row.tags[layout.KIND] == "study"
            parents |= {
                r.id: r for r in (studies.with_siblings(source, row) if is_study else [row])
            }
        with open_store(options["to"], create=True) as target:
            for row in parents.values():
                copied, added = copying.copy(source, row, target, logged_progress)
                stored_pages(target, copied)
                runs = f"{count(added, 'run')} added"
                say(f"{row.name} ({row.id[:8]}) is {copied.id[:8]} in {target.name}: {runs}.")
    return 0
