import dataclasses
import io
import json
import math
import os
import shutil
import sqlite3
import subprocess
import sys
from contextlib import closing
from pathlib import PurePosixPath, PureWindowsPath

import numpy as np
import pytest
import yaml
from lab.support import ROOT, client, runs

import qterm.lab
from qterm.errors import InputError
from qterm.lab.model.config import flatten
from qterm.lab.store import Entry, layout, open_store
from qterm.lab.store.client import ClientBackend
from qterm.lab.store.embedded import EmbeddedBackend
from qterm.lab.store.paths import sqlite_uri
from qterm.lab.store.spool import Spool
from qterm.lab.store.tables import upgrade
from qterm.problems import KINDS
from qterm.support.text import redact

SMALL = "problem.n=50 starts=2"

# Format 1, as users have it on disk. Never edit these: a new format gets a test of its own.
RUN_1 = {
    "format": 1,
    "config": {
        "method": {"name": "sl", "m": 6},
        "problem": {"kind": "spectrum", "name": "set5", "n": 2, "kappa": 10.0},
        "precond": {"name": "none"},
        **{"tol": 1e-6, "max_iter": 1, "starts": 1, "seed": 0, "compiled": True, "lockstep": None},
    },
    "starts": [
        {"status": "max_iter", "iterations": 1, "matvecs": 3, "seconds": 0.25}
        | {"residual": 0.5, "error": "nan", "fallbacks": 0, "message": "Go on."}
    ],
    "seconds_shared": False,
    "failure": None,
    "method_label": "SL",
}
SWEEP_1 = {
    "format": 1,
    "command": "qterm",
    "experiment": None,
    "jobs": ["j"],
    "missing": {"a": "b"},
}
TAGS_1 = {"qterm.format": "1", "qterm.owner": '{"host": "h", "pid": 1, "started": 0.0}'}
JOB_TAGS_1 = TAGS_1 | {"qterm.kind": "job", "qterm.job": "j", "qterm.seconds_shared": "false"}
SWEEP_TAGS_1 = TAGS_1 | {"qterm.kind": "sweep", "qterm.command": "qterm"}
METRICS_1 = "iterations iterations_std matvecs seconds converged residual error fallbacks"


def execute(folder, sql):
    with closing(sqlite3.connect(folder / "mlflow.db", isolation_level=None)) as db:
        return db.execute(sql).fetchall()


def test_format_1_is_read(folder):
    open_store(create=True).backend.close()
    mlflow = client(folder)
    experiment = mlflow.create_experiment("old", (folder / "elsewhere").as_uri())
    parent = mlflow.create_run(experiment, tags=SWEEP_TAGS_1).info.run_id
    job = mlflow.create_run(
        experiment, tags=JOB_TAGS_1 | {"mlflow.parentRunId": parent}
    ).info.run_id
    mlflow.log_dict(parent, SWEEP_1, "sweep.json")
    mlflow.log_dict(job, RUN_1, "run.json")
    np.savez("curves.npz", gradient_norms_0=[2.0, 1.0], stepsizes_0=[0.1])
    mlflow.log_artifact(job, "curves.npz")
    mlflow.set_terminated(job)

    with open_store() as store:
        sweep = store.sweep()
    [run] = sweep.runs
    assert (sweep.command, sweep.missing) == ("qterm", {"a": "b"})
    assert run.config.flat().items() >= flatten(RUN_1["config"]).items()
    assert run.config.problem.parameters.keys() == qterm.problems.Spectrum.defaults().keys() - {
        "name"
    }
    assert repr(run.starts[0].as_dict()) == repr(RUN_1["starts"][0] | {"error": math.nan})
    [curve] = qterm.lab.curves(job)
    assert (curve.gradient_norms.tolist(), curve.stepsizes.tolist()) == ([2, 1], [0.1])

    mlflow.log_dict(job, RUN_1 | {"added later": 1}, "run.json")
    assert qterm.lab.results()["matvecs"].item() == 3
    mlflow.log_dict(job, RUN_1 | {"format": 2}, "run.json")
    with pytest.raises(InputError, match="Upgrade qterm"):
        qterm.lab.results()


def test_format_1_is_written(qterm_, folder):
    qterm_(f"method=sl {SMALL}")
    [job], [parent] = runs(folder), runs(folder, "sweep")
    files = {path.name: path.read_bytes() for path in folder.glob("mlruns/1/*/artifacts/*")}
    assert set(files) == {"sweep.json", "run.json", "config.yaml", "curves.npz", "solution.npy"}
    run = json.loads(files["run.json"])
    assert run.keys() >= RUN_1.keys()
    assert run["starts"][0].keys() >= RUN_1["starts"][0].keys()
    assert run["config"].keys() >= RUN_1["config"].keys()
    assert run["config"] == yaml.safe_load(files["config.yaml"])
    assert json.loads(files["sweep.json"]).keys() >= SWEEP_1.keys()
    assert {"gradient_norms_1", "stepsizes_1"} < set(np.load(io.BytesIO(files["curves.npz"])))
    assert job.data.tags.keys() >= JOB_TAGS_1.keys()
    assert parent.data.tags.keys() >= SWEEP_TAGS_1.keys()
    assert set(job.data.metrics) >= {*METRICS_1.split(), "gradient_norm", "log10_gradient_norm"}


def test_a_curves_own_measures_and_counts_are_kept():
    values, entry = np.array([np.nan, 3.0, 2.0]), Entry()
    own = {"measures": {"test_error_2": values}, "counts": {"f_calls": np.arange(3.0)}}
    written = [qterm.lab.Curve(np.ones(3), np.ones(2), **fields) for fields in [own, {}] * 6]
    layout.add_curves(entry, written, np.zeros(1))
    assert repr(layout.read_curves(entry.artifacts["curves.npz"])) == repr(written)
    assert entry.series["test_error_2_curve"] == [(1, 3), (2, 2)]


def test_a_run_of_0_2_says_that_its_curve_is_a_gap_and_that_its_worker_died():
    start = {"status": "converged", "message": "", "f": 5.5, "f0": 9.0}
    old = RUN_1 | {"problem_id": "p", "starts": [start, start | {"status": "max_iter", "f": 6.0}]}
    old["config"] = RUN_1["config"] | {"curves": ["f"]}
    curve = qterm.lab.Curve(np.ones(3), np.ones(2), f=np.array([4, 1, 0.5]))
    run = layout.run_from("", old, lambda: [curve, curve])
    assert [start.values["f_gap"] for start in run.starts] == [0.5, 1]
    assert not run.lost and layout.run_from("", old | {"failure": "Its worker died."}).lost


@pytest.mark.parametrize("surface", sorted((ROOT / "tests/released").glob("*-surface.json")))
def test_a_released_problem_is_read_with_the_keys_that_it_has_gained(surface):
    later = {} if "0.1.0" in surface.name else {"problem_id": "p"}
    for option, config in json.loads(surface.read_text())["configs"].items():
        if option.startswith("problem=") and (kind := KINDS.get(config["problem"]["kind"])):
            stored = RUN_1 | later | {"config": RUN_1["config"] | {"problem": config["problem"]}}
            read = layout.run_from("", stored).config.problem.as_dict()
            assert read == kind.defaults() | config["problem"] | {"name": read["name"]}, option


def test_the_direct_writer_makes_the_rows_that_mlflow_makes(folder):
    entry = Entry(
        name="a run",
        tags={"mlflow.user": "someone", "kind": "é"},
        params={"a.b": "1"},
        metrics={"nan": math.nan, "large": math.inf, "small": -math.inf, "plain": np.float32(2)},
        series={"curve": [(np.int64(5), 1.0), (0, 3.0)]},
        datasets={"set1": "abc"},
    )
    addition = Entry(tags={"mlflow.runName": "renamed"}, series={"later": [(1, 2.0)]})
    tables = []
    for name in ("direct", "mlflow"):
        store = open_store(name, create=True)
        assert isinstance(store.backend, EmbeddedBackend), "MLflow's tables have changed"
        backend = store.backend if name == "direct" else ClientBackend(f"sqlite:///{store.name}")
        run_id = backend.write(backend.experiment("new"), entry)
        backend.amend([dataclasses.replace(addition, id=run_id)])
        backend.set_experiment_tags("0", {"kept": "é", "dropped": "1"})
        backend.set_experiment_tags("0", {"dropped": None})
        assert backend.experiment_tags("0") == {"kept": "é"}
        store.backend.close()
        rows = {
            table: sorted(execute(folder / name, f"SELECT * FROM {table}"))
            for table in ("runs", "params", "tags", "metrics", "latest_metrics")
        }
        run = client(folder / name).get_run(run_id)
        [rows["inputs"]] = [used.dataset.to_dictionary() for used in run.inputs.dataset_inputs]
        artifacts = run.info.artifact_uri
        tables.append(repr(rows).replace(repr(artifacts), "").replace(run_id, ""))
    assert tables[0] == tables[1]


def test_unknown_tables_are_left_to_mlflows_client(qterm_, folder):
    qterm_(SMALL)
    execute(folder, "ALTER TABLE runs ADD COLUMN added_by_a_later_mlflow TEXT")
    with open_store() as store:
        assert isinstance(store.backend, ClientBackend)
    assert "1 run, 1 reused" in qterm_(f"seed=0,1 {SMALL}").out
    assert [len(qterm.lab.curves(run)) for run in qterm.lab.results()["run_id"]] == [2, 2]


@pytest.mark.slow
def test_a_store_of_an_earlier_mlflow_is_used_as_it_is_and_migrated_for_the_ui(qterm_, folder):
    from alembic import command
    from mlflow.store.db.utils import _get_alembic_config

    qterm_(SMALL)
    [current] = execute(folder, "SELECT * FROM alembic_version")
    command.downgrade(_get_alembic_config(f"sqlite:///{folder / 'mlflow.db'}"), "-1")
    assert execute(folder, "SELECT * FROM alembic_version") != [current]
    assert "1 run, 1 reused" in qterm_(f"seed=0,1 {SMALL}").out
    upgrade(folder / "mlflow.db")
    assert len(runs(folder)) == 2
    assert len(list(folder.glob("*.backup"))) == 1


def test_a_copied_or_moved_folder_keeps_its_curves(qterm_, folder, monkeypatch):
    (folder / "first").mkdir()
    monkeypatch.chdir(folder / "first")
    qterm_(SMALL)
    run_id = qterm.lab.results()["run_id"].item()
    norms = qterm.lab.curves(run_id)[1].gradient_norms
    monkeypatch.chdir(shutil.copytree(folder / "first", folder / "a copy #2 100%"))
    assert "1 run, 1 reused" in qterm_(f"seed=0,1 {SMALL}").out
    assert len(list((folder / "first").glob("mlruns/1/*/*/curves.npz"))) == 1

    monkeypatch.chdir(folder)
    shutil.rmtree("first")
    os.rename("a copy #2 100%", "moved on")
    np.testing.assert_array_equal(qterm.lab.curves(run_id, uri="moved on")[1].gradient_norms, norms)
    listed = client(folder / "moved on").list_artifacts(run_id)
    assert "curves.npz" in [file.path for file in listed]


@pytest.mark.parametrize(
    ("path", "uri"),
    [
        (PureWindowsPath(r"\\server\share\a b\m.db"), "file:////server/share/a%20b/m.db"),
        (PureWindowsPath(r"\\?\UNC\server\share\m.db"), "file:////server/share/m.db"),
        (PureWindowsPath(r"C:\#1\100%\m.db"), "file:///C:/%231/100%25/m.db"),
        (PureWindowsPath(r"\\?\C:\m.db"), "file:///C:/m.db"),
        (PurePosixPath("/why?/é.db"), "file:///why%3F/%C3%A9.db"),
    ],
)
def test_sqlites_uri_names_no_host_and_escapes_signs(path, uri):
    assert sqlite_uri(path) == uri


@pytest.mark.skipif(os.name != "posix", reason="Windows has no ? in names")
def test_signs_in_a_path_reach_both_backends(qterm_, folder):
    home = folder / "why? #1 %41"
    store = f"'tracking.uri=\"sqlite:///{home}/mlflow.db\"'"
    qterm_(f"{SMALL} {store}")
    execute(home, "ALTER TABLE runs ADD COLUMN added_by_a_later_mlflow TEXT")
    assert "1 run, 1 reused" in qterm_(f"seed=0,1 {SMALL} {store}").out
    assert list(folder.iterdir()) == [home]


def test_bad_results_on_disk_are_set_aside_and_block_nothing(qterm_, folder):
    qterm_(f"{SMALL} tracking.experiment=gone")
    client(folder).delete_experiment("1")
    spool, tags = Spool(str(folder / "mlflow.db")), {"qterm.token": "t", "qterm.kind": "job"}
    bad = [
        spool.keep("gone", Entry(tags=tags)),
        spool.keep("qterm", Entry()),
        spool.keep("qterm", Entry(tags=tags, metrics={"iterations": "many"})),
        spool.keep("qterm", Entry(tags=tags)),
    ]
    bad[-1].write_bytes(bad[-1].read_bytes()[:50])
    contents = {path.name: path.read_bytes() for path in bad}
    spool.keep("qterm", Entry(name="good", tags=tags))
    said = qterm_(SMALL).err
    assert all(str(spool.folder / "refused" / name) in said for name in contents)
    assert {path.name: path.read_bytes() for path in folder.rglob("*.zip")} == contents
    assert runs(folder)[0].info.run_name == "good"
    assert "set aside" not in qterm_(SMALL).err


def test_the_uri_comes_from_the_key_then_the_environment(qterm_, folder, monkeypatch):
    monkeypatch.setenv("MLFLOW_TRACKING_URI", f"sqlite:///{folder / 'env' / 'mlflow.db'}")
    qterm_(SMALL)
    assert "tracking.uri=" in qterm_(f"{SMALL} tracking.uri=key/mlflow.db").out
    assert sorted(path.name for path in folder.iterdir()) == ["env", "key"]


def test_a_store_that_cannot_be_used_is_explained(qterm_, folder):
    assert "There is no store" in qterm_("ui", status=2).err
    (folder / "notes.db").write_text("Not a database, and not to be overwritten. " * 9)
    assert "not a database" in qterm_("tracking.uri=notes.db", status=2).err
    assert "Cannot create the store" in qterm_("tracking.uri=notes.db/a.db", status=2).err
    qterm_(SMALL)
    client(folder).delete_experiment("1")
    assert "was deleted" in qterm_(SMALL, status=2).err


def test_a_read_only_folder_can_be_read_and_says_why_it_cannot_be_written(qterm_, folder):
    # Root writes anywhere, unless it gives up that right.
    is_root = hasattr(os, "geteuid") and os.geteuid() == 0
    as_user = ["setpriv", "--bounding-set=-dac_override"] if is_root else []
    if sys.platform == "win32" or (is_root and not shutil.which("setpriv")):
        pytest.skip("a folder cannot be made read-only here")
    script = (
        "import qterm.lab, qterm.lab.cli as cli\n"
        "print(cli.main([]), cli.main(['tracking.uri=new.db']), len(qterm.lab.results()))"
    )
    qterm_(SMALL)
    folder.chmod(0o555)
    try:
        command = [*as_user, sys.executable, "-c", script]
        ran = subprocess.run(command, capture_output=True, text=True)
        assert ran.stdout.split() == ["2", "2", "1"]
        assert "is read-only" in ran.stderr and "Cannot create the store" in ran.stderr
    finally:
        folder.chmod(0o755)


@pytest.mark.parametrize(
    ("text", "shown"),
    [
        ("at http://me:p@ss/w@host:5000/x now", "at http://me:***@host:5000/x now"),
        (
            "postgresql://host/db?user=me&password=pw&a=1",
            "postgresql://host/db?user=me&password=***&a=1",
        ),
        ("http://host:5000/a@b", "http://host:5000/a@b"),
    ],
)
def test_passwords_are_redacted(text, shown):
    assert redact(text) == shown


def test_importing_the_lab_is_light():
    script = "import sys, qterm.lab; sys.exit(bool({'mlflow', 'hydra'} & set(sys.modules)))"
    assert subprocess.run([sys.executable, "-c", script]).returncode == 0
