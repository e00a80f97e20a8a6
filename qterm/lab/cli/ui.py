"""`qterm ui`: the MLflow UI on a store."""

import socket
from contextlib import suppress
from itertools import takewhile
from pathlib import Path

from qterm.errors import InputError
from qterm.lab.cli.console import note, say
from qterm.lab.cli.options import STORE, Options, whole_number
from qterm.lab.store import Store, StoredRun, open_store
from qterm.lab.store.layout import COMMAND
from qterm.lab.store.paths import locate
from qterm.lab.store.reader import KINDS
from qterm.lab.store.remote import is_server, link_on
from qterm.lab.store.server import serve
from qterm.lab.store.tables import upgrade
from qterm.lab.views.pages import stored_pages
from qterm.support.files import is_writable

HOST = "127.0.0.1"
SETTINGS = {
    "sweep": ("NAME", "a sweep or a study, by its name or its id's start (default: the latest)"),
    "tracking.uri": STORE,
    "port": ("PORT", "default: the first free port from 5000"),
}


def _listen(wanted: int | None) -> socket.socket:
    for port in range(5000, 5100) if wanted is None else [wanted]:
        with suppress(OSError):
            return socket.create_server((HOST, port))
    raise InputError(f"Port {wanted or 5000} is not free. Choose another with port=PORT.")


def main(argv: list[str]) -> int:
    options = Options("ui", "Start the MLflow UI, for this machine only.", SETTINGS).read(argv)
    wanted = whole_number("port", options["port"], 0, 65535) if options["port"] else None
    location = locate(options["tracking.uri"])
    with open_store(options["tracking.uri"]) as store:
        parent = store.parent(options["sweep"], KINDS) if options["sweep"] else _latest(store)
        if is_server(store.name):
            say(f"That server has its own UI: {_links(store.name, _pages(store, parent))}")
            return 0
    if isinstance(location, Path):
        if not is_writable(location.parent):
            raise InputError(f"The UI must write to {location.parent}. Copy the folder first.")
        upgrade(location)
    with _listen(wanted) as listener, suppress(KeyboardInterrupt):
        note(f"Starting the MLflow UI on {store.name} ...")
        with open_store(options["tracking.uri"]) as store:  # again, as its tables may have changed
            links = _links(f"http://{HOST}:{listener.getsockname()[1]}", _pages(store, parent))
        serve(location, listener, lambda: say(f"Open {links}\nCtrl-C stops it."))
    return 0


def _latest(store: Store) -> StoredRun | None:
    """Return the latest command. Among its studies, that is the last with something to search."""
    parents = store.parents(KINDS)
    if (latest := next(parents, None)) is None:
        return None
    siblings = takewhile(lambda row: row.tags[COMMAND] == latest.tags[COMMAND], parents)
    tuned = (r for r in (latest, *siblings) if any("method.search." in key for key in r.params))
    return next(tuned, latest)


def _pages(store: Store, parent: StoredRun | None) -> list[str]:
    return stored_pages(store, parent) if parent else [""]


def _links(server: str, pages: list[str]) -> str:
    return "\nIts jobs, as a table: ".join(link_on(server, page) for page in pages)
