"""Decides whether MLflow may open a store, since it migrates an older one unasked."""

import itertools
import os
import subprocess
import sys
from contextlib import closing
from pathlib import Path

from qterm.errors import InputError
from qterm.lab.store.creation import QUIET_MLFLOW, empty_store
from qterm.lab.store.embedded import EmbeddedBackend
from qterm.lab.store.entries import Schema
from qterm.lab.store.paths import mlflow_uri
from qterm.support.files import locked, replacing
from qterm.support.progress import log


def installed_schema() -> Schema:
    with empty_store() as template, closing(EmbeddedBackend(template)) as store:
        return store.schema()


def left_alone(store: object) -> InputError:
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
            raise left_alone(path)
        with locked(path):
            if not (found := store.schema()).covers(wanted):  # another command may have been first
                _migrate(path, _back_up(store, found))


def _back_up(store: EmbeddedBackend, schema: Schema) -> Path:
    """An earlier backup is neither trusted nor replaced."""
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
    done = subprocess.run(
        [sys.executable, "-m", "mlflow", "db", "upgrade", mlflow_uri(Path(path.name))],
        cwd=path.parent,
        env={**os.environ, **QUIET_MLFLOW},
        capture_output=True,
        text=True,
    )
    if done.returncode:
        raise InputError(
            f"This MLflow cannot migrate {path}. If a later MLflow wrote it, upgrade MLflow.\n"
            + done.stderr.strip().rpartition("\n")[2]
        )
