"""Creates MLflow's tables in a SQLite file, and migrates them only where qterm created them.

MLflow takes seconds to build its tables. It does so once for each of its versions, into the user's
cache. A new store is a copy of that file, linked into place, so that neither a race nor a kill can
leave half of one.
"""

import errno
import itertools
import os
import sqlite3
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from importlib.metadata import version
from pathlib import Path

from qterm.errors import InputError
from qterm.lab.store.embedded import APPLICATION_ID, EmbeddedBackend
from qterm.lab.store.entries import Schema, StoreUnavailable, now
from qterm.lab.store.paths import artifact_root, is_file_store, mlflow_uri
from qterm.support.files import cache_root, is_writable, locked, replacing
from qterm.support.progress import log

QUIET_MLFLOW = {
    "MLFLOW_DISABLE_TELEMETRY": "true",
    "MLFLOW_SUPPRESS_PRINTING_URL_TO_STDOUT": "true",
}
_BUILD = "import mlflow; mlflow.MlflowClient('sqlite:///empty.db').search_experiments()"


def _run_python(folder: Path | str, *words: str) -> subprocess.CompletedProcess[str]:
    command, env = [sys.executable, *words], {**os.environ, **QUIET_MLFLOW}
    return subprocess.run(command, cwd=folder, env=env, capture_output=True, text=True)


def _build(template: Path) -> None:
    log.info("Setting up MLflow's tables. This takes a few seconds, once.")
    with tempfile.TemporaryDirectory(dir=template.parent, ignore_cleanup_errors=True) as folder:
        done = _run_python(folder, "-c", _BUILD)
        if done.returncode:
            raise StoreUnavailable(f"MLflow could not create its tables:\n{done.stderr[-2000:]}")
        Path(folder, "empty.db").replace(template)


@contextmanager
def empty_store() -> Iterator[Path]:
    """Yield the path of a store without runs, in the schema of the installed MLflow."""
    with ExitStack() as stack:
        folder = cache_root() / "stores"
        with suppress(OSError):
            folder.mkdir(parents=True, exist_ok=True)
        if not is_writable(folder):
            folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        template = folder / f"mlflow-{version('mlflow')}.db"
        if not template.exists():
            with locked(template):
                if not template.exists():  # another command may have been first
                    _build(template)
        yield template


def create_store(path: Path) -> None:
    """Put an empty store at the path, unless another command does so first."""
    if owner := next(filter(is_file_store, path.parents[:2]), None):
        raise StoreUnavailable(
            f"{owner} is a file store of MLflow, which qterm neither uses nor writes into. Set "
            "tracking.uri=mlflow.db, or another path outside it."
        )
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        if not is_writable(path.parent):
            raise PermissionError(errno.EACCES, "Permission denied")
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


def installed_schema() -> Schema:
    with empty_store() as template, closing(EmbeddedBackend(template)) as store:
        return store.schema()


def foreign_tables(store: object) -> InputError:
    """Return the refusal to open a store that MLflow would migrate unasked."""
    return InputError(
        f"{store} has the tables of another version of MLflow. qterm does not migrate it, as "
        "whoever else uses it could then no longer open it. Use another store, as with "
        "tracking.uri=qterm/mlflow.db. If it is yours alone, back it up and run "
        "`mlflow db upgrade` on it."
    )


def upgrade(path: Path) -> None:
    """Bring a store that qterm created to the installed MLflow's tables, after a backup."""
    wanted = installed_schema()
    with closing(EmbeddedBackend(path)) as store:
        if store.schema().covers(wanted):
            return
        if not store.was_created_by_qterm():
            raise foreign_tables(path)
        with locked(path):
            if not (found := store.schema()).covers(wanted):  # another command may have been first
                _migrate(path, _back_up(store, found))


def _back_up(store: EmbeddedBackend, schema: Schema) -> Path:
    """Copy the store to a new name, as an earlier backup is neither trusted nor replaced."""
    stem = f"{store.path}.{schema.revision}"
    names = (f"{stem}.{n}.backup" if n > 1 else f"{stem}.backup" for n in itertools.count(1))
    backup = Path(next(name for name in names if not os.path.exists(name)))
    with replacing(backup) as partial:
        store.back_up(partial)
    return backup


def _migrate(path: Path, backup: Path) -> None:
    log.warning(
        f"Migrating {path} to the installed MLflow's tables. The old file is kept as {backup}."
    )
    done = _run_python(path.parent, "-m", "mlflow", "db", "upgrade", mlflow_uri(Path(path.name)))
    if done.returncode:
        raise InputError(
            f"This MLflow cannot migrate {path}. If a later MLflow wrote it, upgrade MLflow.\n"
            + done.stderr.strip().rpartition("\n")[2]
        )
