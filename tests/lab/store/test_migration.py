"""Stores of another MLflow, and of other owners."""

import shutil
import sqlite3
from contextlib import closing

import pytest
from lab.support import runs

import qterm.lab
from qterm.lab.store.tables import empty_store

pytestmark = pytest.mark.slow

SMALL = "problem.n=50 starts=2"
MLFLOW_3_8 = "1bd49d398cd23"
TABLES = ("experiments", "experiment_tags", "runs", "params", "tags", "metrics", "latest_metrics")


def execute(path, sql):
    with closing(sqlite3.connect(path, isolation_level=None)) as db:
        return db.execute(sql).fetchall()


def dump(path):
    with closing(sqlite3.connect(path)) as db:
        return list(db.iterdump())


@pytest.fixture(scope="module")
def downgrade(tmp_path_factory):
    """Moves a store's rows into the tables of MLflow 3.8. MLflow's own way back fails."""
    from alembic import command
    from mlflow.store.db.utils import InitialBase, _get_alembic_config
    from sqlalchemy import NullPool, create_engine

    empty = tmp_path_factory.mktemp("old") / "empty.db"
    InitialBase.metadata.create_all(create_engine(f"sqlite:///{empty}", poolclass=NullPool))
    command.upgrade(_get_alembic_config(f"sqlite:///{empty}"), MLFLOW_3_8)

    def move_rows(path):
        old = shutil.copy(empty, path.with_name("old.db"))
        with closing(sqlite3.connect(old, isolation_level=None)) as db:
            db.execute("ATTACH ? AS later", [str(path)])
            for table in TABLES:
                columns = ", ".join(row[1] for row in db.execute(f"PRAGMA table_info({table})"))
                db.execute(f"INSERT INTO {table} SELECT {columns} FROM later.{table}")
        old.replace(path)

    return move_rows


def make_foreign_store(folder):
    with empty_store() as made_by_mlflow:
        return shutil.copy(made_by_mlflow, folder / "mlflow.db")


def test_a_foreign_store_is_logged_to_and_read_but_never_migrated(qterm_, folder, downgrade):
    store = make_foreign_store(folder)
    qterm_(SMALL)
    downgrade(store)
    before = store.read_bytes()
    assert SMALL in qterm_("report --list").out
    assert len(qterm.lab.curves(qterm.lab.results()["run_id"].item())) == 2
    for command in (SMALL, "ui port=0", f"{SMALL} tracking.uri=sqlite+pysqlite:///mlflow.db"):
        assert "Use another store" in qterm_(command, status=2).err
    assert store.read_bytes() == before


def test_our_store_is_migrated_only_to_write_and_after_a_backup(qterm_, folder, downgrade):
    store = folder / "mlflow.db"
    qterm_(SMALL)
    downgrade(store)
    assert execute(store, "PRAGMA application_id") == [(0,)]  # as the first release leaves it
    before = dump(store)
    assert SMALL in qterm_("report --list").out
    assert len(qterm.lab.results()) == 1
    assert dump(store) == before

    stale = folder / f"mlflow.db.{MLFLOW_3_8}.backup"
    stale.write_text("an earlier backup")
    ran = qterm_(f"seed=0,1 {SMALL}")
    assert "1 run, 1 reused" in ran.out
    [backup] = set(folder.glob("*.backup")) - {stale}
    assert str(backup) in ran.err
    assert sorted(dump(backup)) == sorted(before)
    assert stale.read_text() == "an earlier backup"
    assert len(runs(folder)) == 2


@pytest.mark.parametrize("ours_came_first", [False, True])
def test_a_classic_file_store_is_not_disturbed(qterm_, folder, ours_came_first):
    if ours_came_first:
        qterm_(SMALL)
    classic = folder / "mlruns"
    (classic / "1").mkdir(parents=True, exist_ok=True)
    (classic / "1" / "meta.yaml").write_text("name: theirs")
    before = set(classic.rglob("*"))
    assert ("1 reused" in qterm_(f"seed=0,1 {SMALL}").out) == ours_came_first
    assert "is a file store" in qterm_(f"{SMALL} tracking.uri=mlruns", status=2).err
    assert set(classic.rglob("*")) == before
    (classic / "1" / "meta.yaml").unlink()
    assert [len(qterm.lab.curves(run)) for run in qterm.lab.results()["run_id"]] == [2, 2]
