"""Creates a SQLite store so that neither a race nor a kill can leave half of one.

MLflow takes seconds to build its tables. It does so once for each of its versions, into the user's
cache, and a new store is a copy of that file, linked into place.
"""

import os
import sqlite3
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from importlib.metadata import version
from pathlib import Path

from qterm.lab.store.entries import StoreUnavailable, now
from qterm.lab.store.paths import artifact_root, is_file_store
from qterm.support.files import cache_root, locked
from qterm.support.progress import log

QUIET_MLFLOW = {
    "MLFLOW_DISABLE_TELEMETRY": "true",
    "MLFLOW_SUPPRESS_PRINTING_URL_TO_STDOUT": "true",
}
APPLICATION_ID = int.from_bytes(b"qtrm")  # in the header of each SQLite file that qterm creates
_BUILD = "import mlflow; mlflow.MlflowClient('sqlite:///empty.db').search_experiments()"


def _build(template: Path) -> None:
    log.info("Setting up MLflow's tables. This takes a few seconds, once.")
    with tempfile.TemporaryDirectory(dir=template.parent, ignore_cleanup_errors=True) as folder:
        done = subprocess.run(
            [sys.executable, "-c", _BUILD],
            cwd=folder,
            env={**os.environ, **QUIET_MLFLOW},
            capture_output=True,
            text=True,
        )
        if done.returncode:
            raise StoreUnavailable(f"MLflow could not create its tables:\n{done.stderr[-2000:]}")
        Path(folder, "empty.db").replace(template)


@contextmanager
def empty_store() -> Iterator[Path]:
    """The path of a store without runs, in the schema of the installed MLflow."""
    with ExitStack() as stack:
        folder = cache_root() / "stores"
        with suppress(OSError):
            folder.mkdir(parents=True, exist_ok=True)
        if not os.access(folder, os.W_OK):
            folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        template = folder / f"mlflow-{version('mlflow')}.db"
        if not template.exists():
            with locked(template):
                if not template.exists():  # another command may have been first
                    _build(template)
        yield template


def create_store(path: Path) -> None:
    if owner := next(filter(is_file_store, path.parents[:2]), None):
        raise StoreUnavailable(
            f"{owner} is a file store of MLflow, which qterm neither uses nor writes into. Set "
            "tracking.uri=mlflow.db, or another path outside it."
        )
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=path.parent).close()  # fail before the slow part
        with (
            empty_store() as template,
            tempfile.TemporaryDirectory(dir=path.parent, prefix=".new-store-") as folder,
        ):
            draft = Path(folder, "draft.db")
            draft.write_bytes(template.read_bytes())
            with closing(sqlite3.connect(draft, isolation_level=None)) as db:
                db.execute(
                    "UPDATE experiments SET artifact_location = ?, creation_time = ?",
                    ((artifact_root(path.parent) / "0").as_uri(), now()),
                )
                db.execute(f"PRAGMA application_id = {APPLICATION_ID}")
                db.execute("PRAGMA journal_mode = WAL")  # readers and a writer at the same time
            _link(draft, path)
    except (OSError, sqlite3.Error) as error:
        reason = getattr(error, "strerror", error)
        raise StoreUnavailable(
            f"Cannot create the store {path}: {reason}. Run from a folder that you can write to, "
            "or set tracking.uri=PATH/mlflow.db."
        ) from None


def _link(draft: Path, path: Path) -> None:
    """Put the draft in place, unless another command was first."""
    try:
        os.link(draft, path)
    except FileExistsError:
        pass
    except OSError:  # a file system without hard links
        with locked(path):
            if not path.exists():
                draft.replace(path)
