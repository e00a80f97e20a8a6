"""Naming, listing, deleting and copying sweeps and studies."""

import io
import itertools
import json
import os
import shlex
import shutil
import signal
import sqlite3
from contextlib import ExitStack, closing
from pathlib import Path

import numpy as np
import pytest
from lab.store.servers import execute, postgres_server, tracking_server
from lab.support import GATED, ROOT, client, close_gate, held, open_gate, runs, started

import qterm.lab
from qterm.lab.cli import main
from qterm.lab.store import Entry, Writer
from qterm.lab.store.client import ClientBackend
from qterm.lab.store.embedded import EmbeddedBackend
from qterm.lab.store.provenance import installed_commit, is_alive
from qterm.lab.store.spool import Spool

pytestmark = pytest.mark.slow

SMALL = "problem.n=20 problem.kappa=10 starts=2"
OLD = f"method=alg1,bb1,sd {SMALL} tracking.name=old"
NEW = f"method=alg1,bb2 {SMALL} tracking.name=new"  # it reuses one of OLD's jobs
STUDY = f"method=alg1,abbmin2 tune=random tune.trials=3 {SMALL} tracking.name=tuned"
needs_fork = pytest.mark.skipif(not hasattr(os, "fork"), reason="it kills a forked process")


def content(name, uri=None):
    """All that a sweep has found, its curves included, without the ids."""
    table = qterm.lab.results(name, uri=uri, per_start=True)
    curves = [qterm.lab.curves(run_id, uri=uri) for run_id in table["run_id"].unique()]
    norms = [curve.gradient_norms.tolist() for own in curves for curve in own]
    return table.drop(columns="run_id").to_csv(), norms


def query(folder, sql):
    with closing(sqlite3.connect(folder / "mlflow.db")) as db:
        return db.execute(sql).fetchall()


def active(folder):
    sql = "SELECT name FROM runs WHERE lifecycle_stage = 'active' ORDER BY name"
    return [name for (name,) in query(folder, sql)]


def files(folder):
    return sorted(path.name for path in folder.rglob("*") if "artifacts" in path.parts[-2:-1])


def killed_at(moment, arguments):
    """Run a command that gets SIGKILL at its nth change to a store. Say whether it got that far."""
    if not (child := os.fork()):
        try:
            counter = itertools.count()

            def fatal(change):
                def counted(*args, **options):
                    if next(counter) == moment:
                        os.kill(os.getpid(), signal.SIGKILL)
                    return change(*args, **options)

                return counted

            shared = ("write", "amend", "delete", "purge", "remove_files", "set_experiment_tags")
            for owner, names in (
                (EmbeddedBackend, (*shared, "shrink", "_add_rows")),
                (ClientBackend, (*shared, "_log", "_upload")),
                (Path, ("unlink",)),
            ):
                for name in names:
                    setattr(owner, name, fatal(getattr(owner, name)))
            os._exit(main(shlex.split(arguments)))
        finally:
            os._exit(99)
    status = os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
    assert status in (0, -signal.SIGKILL)
    return bool(status)


def test_a_name_stands_for_the_latest_sweep_that_has_it(qterm_, folder):
    qterm_(f"{OLD} 'tracking.note=\"For the Referee, again\"'")
    qterm_(f"method=bb2 {SMALL} tracking.name=old")
    assert "2 reused" in qterm_(NEW).out
    assert qterm.lab.results("old")["method.name"].tolist() == ["bb2"]
    first = runs(folder, "sweep")[0]
    assert first.data.tags["mlflow.note.content"] == "For the Referee, again"
    [line] = qterm_("list referee").out.splitlines()[2:]
    size = sum(path.stat().st_size for path in folder.glob("mlruns/*/*/*/*"))
    assert line.startswith(first.info.run_id[:8]) and line.endswith("For the Referee, again")
    assert line.split()[5] == "3" and 0.6 * size < 1000 * float(line.split()[6]) < size

    client(folder).update_run(first.info.run_id, name="first, try")
    assert [len(qterm.lab.results(names)) for names in ("first, try", "new,old")] == [3, 2]
    assert "Did you mean new?" in qterm_("report sweep=neww", status=2).err


def test_a_resumed_study_keeps_the_name_that_its_user_gave(qterm_, folder):
    study = f"method=alg1 tune=random tune.trials=2 {SMALL}"
    qterm_(f"{study} tracking.name=a")
    qterm_(f"{study} tracking.name=b tracking.note=mine")
    qterm_(study)
    [run] = runs(folder, "study")
    assert (run.info.run_name, run.data.tags["mlflow.note.content"]) == ("b", "mine")
    client(folder).update_run(run.info.run_id, name="typed")
    assert "keeps its name" in qterm_(f"{study} tracking.name=b").err
    assert len(qterm.lab.results("typed")) == 2


def test_a_sweep_whose_reused_job_was_deleted_in_mlflow_says_so(qterm_, folder):
    qterm_(OLD)
    qterm_(NEW)
    client(folder).delete_run(qterm.lab.results("new")["run_id"][0])
    with pytest.warns(UserWarning, match="deleted"):
        assert len(qterm.lab.results("new")) == 1


def test_a_run_says_which_code_made_it(qterm_, folder):
    from qterm.lab.jobs.identity import source_digest

    qterm_(SMALL)
    assert runs(folder)[0].data.tags["qterm.source"] == source_digest()
    (info := folder / "qterm-0.4.0.dist-info").mkdir()  # as pip leaves an install from git
    origin = {"url": "file:///qterm", "vcs_info": {"vcs": "git", "commit_id": "abc123"}}
    (info / "direct_url.json").write_text(json.dumps(origin))
    assert installed_commit(folder) == "abc123"


def test_every_starts_curve_is_a_metric_also_of_a_job_that_was_stored_without(qterm_, folder):
    qterm_("problem.n=50 starts=3 curves=[f] tracking.curves=first")
    assert not [key for key in runs(folder)[0].data.metrics if "/start_" in key]
    assert "1 run, 1 reused" in qterm_("problem.n=50 starts=3 curves=[f] seed=0,1").out
    for run in runs(folder):
        for start, curve in enumerate(qterm.lab.curves(run.info.run_id)):
            wanted = {"log10_gradient_norm": np.log10(curve.gradient_norms), "f_curve": curve.f}
            for name, values in wanted.items():
                points = client(folder).get_metric_history(run.info.run_id, f"{name}/start_{start}")
                steps = [point.step for point in points]
                assert len(steps) == min(64, len(values)) and max(steps) == len(values) - 1
                np.testing.assert_allclose([point.value for point in points], values[steps])


def test_a_result_from_the_disk_belongs_to_the_process_that_logs_it(qterm_, folder):
    qterm_(SMALL)
    tags = {"qterm.token": "t", "qterm.kind": "job", "qterm.owner": '{"host": "elsewhere"}'}
    Spool(str(folder / "mlflow.db")).keep("qterm", Entry(name="waited", tags=tags))
    qterm_(SMALL)
    [waited] = [run for run in runs(folder) if run.info.run_name == "waited"]
    assert is_alive(waited.data.tags["qterm.owner"])  # so no other command discards half of it


def test_delete_asks_and_keeps_what_other_sweeps_or_the_user_need(qterm_, folder, monkeypatch):
    qterm_(OLD.replace("sd", "sd,mg,dy,cg"))
    qterm_(NEW)
    before, mlflow = content("new"), client(folder)
    jobs = {run.data.params["method.name"]: run.info.run_id for run in runs(folder)}
    mlflow.update_run(jobs["sd"], name="Baseline")
    mlflow.set_tag(jobs["mg"], "paper", "figure 3")
    mlflow.log_text(jobs["dy"], "Mine.", "notes.txt")
    mlflow.delete_run(jobs["cg"])
    under_old = {"mlflow.parentRunId": runs(folder, "sweep")[0].info.run_id}
    mlflow.create_run("1", tags=under_old, run_name="by hand")

    monkeypatch.setattr("sys.stdin", io.StringIO("n\n"))
    said = qterm_("delete sweep=old", status=1).out
    assert "and 1 run," in said and "1 run that other" in said and "3 runs with your" in said
    assert "Add --yes" in qterm_("delete sweep=old", status=2).err
    assert "old" in active(folder)
    monkeypatch.setattr("sys.stdin", io.StringIO("y\n"))
    qterm_("delete sweep=old")
    kept = ["Baseline", "alg1 set1", "bb2 set1", "by hand", "dy set1", "mg set1", "new"]
    assert active(folder) == kept and query(folder, "SELECT count(*) FROM runs") == [(7,)]
    assert content("new") == before and files(folder).count("curves.npz") == 5
    assert len([key for key in mlflow.get_experiment("1").tags if "ViewState" in key]) == 1

    qterm_("delete sweep=new --yes")  # the shared job has become its own
    assert active(folder) == ["Baseline", "by hand", "dy set1", "mg set1"]
    assert "notes.txt" in files(folder)


def test_delete_does_not_take_a_short_name_for_the_start_of_an_id(qterm_, folder):
    qterm_(OLD)
    start = runs(folder, "sweep")[0].info.run_id
    assert "at least 6" in qterm_(f"delete sweep={start[0]} --yes", status=2).err
    assert len(content(start[0])[1]) == 6
    qterm_(f"delete sweep={start[:6]} --yes")
    assert not active(folder)


def test_deleting_all_gives_the_disk_back(qterm_, folder):
    qterm_(f"seed=range(25) {OLD}")
    qterm_(STUDY)
    size = (folder / "mlflow.db").stat().st_size
    qterm_("delete sweep=old,tuned --yes")
    for table in ("runs", "tags", "params", "metrics", "latest_metrics", "inputs"):
        assert query(folder, f"SELECT count(*) FROM {table}") == [(0,)]
    assert not list(folder.glob("mlruns/*/*"))
    assert (folder / "mlflow.db").stat().st_size < size / 2
    assert "holds no sweep" in qterm_("list").out


@pytest.mark.parametrize("copy", ["folder", "database alone", "database beside", "linked files"])
def test_delete_in_a_copy_of_a_store_leaves_the_original_whole(qterm_, folder, copy):
    qterm_(f"{OLD} tracking.uri=original")
    before = content("old", "original")
    store = Path("original/backup.db" if copy == "database beside" else "copy/mlflow.db")
    store.parent.mkdir(exist_ok=True)
    shutil.copy("original/mlflow.db", store)
    if copy == "folder":
        shutil.copytree("original/mlruns", "copy/mlruns")
    elif copy == "linked files":
        Path("copy/mlruns").symlink_to(folder / "original/mlruns")
    said = qterm_(f"delete sweep=old --yes tracking.uri={store}").err
    assert ("The files of 4 runs stay" in said) == (copy != "folder")
    assert content("old", "original") == before
    assert copy != "folder" or not files(folder / "copy")


def test_a_store_of_0_1_is_pruned_and_copied(qterm_, folder):
    shutil.unpack_archive(ROOT / "tests/released/0.1.0-store.tar.xz", folder, filter="data")
    *ids, first = [line[:8] for line in qterm_("list").out.splitlines()[2:]]
    before = content(first)
    qterm_(f"copy sweep={first} to=other")
    assert content(first, "other") == before
    qterm_(f"delete sweep={','.join(ids)} --yes")
    assert content(first) == before
    qterm_(f"delete sweep={first} --yes")
    assert not active(folder) and not files(folder / "mlruns")


def test_delete_beside_a_running_sweep(qterm_, folder):
    close_gate(folder)
    qterm_(f"{GATED.replace('range(8)', 'range(3)')} tracking.name=old")
    with started(f"{GATED} tracking.name=running", folder) as command:
        held(folder)
        assert "still running" in qterm_("delete sweep=running --yes", status=2).err
        assert "keeps 3 runs" in qterm_("delete sweep=old --yes").out
        open_gate(folder)
        assert "5 run, 3 reused" in command.communicate()[0]
    assert len(content("running")[1]) == 16


def test_a_job_that_is_deleted_while_a_sweep_is_planned_runs_again(qterm_, monkeypatch):
    qterm_(OLD)
    parent = Writer.parent

    def late(writer, entry):
        assert main(["delete", "sweep=old", "--yes"]) == 0
        return parent(writer, entry)

    monkeypatch.setattr(Writer, "parent", late)
    assert "2 jobs: 2 run" in qterm_(NEW).out
    assert len(content("new")[1]) == 4


@needs_fork
def test_a_killed_delete_harms_no_other_sweep_and_is_finished_by_the_next(qterm_, folder):
    # The first sweep has the name too, and must not be taken for the one that is half gone.
    for command in (f"method=cg {SMALL} tracking.name=old", OLD, NEW, f"{SMALL} tracking.name=b"):
        qterm_(f"{command} tracking.uri=whole")
    before = content("new", "whole")
    for moment in itertools.count():
        store = shutil.copytree("whole", folder / str(moment))
        command = f"delete sweep=old,b --yes tracking.uri={store}"
        if not killed_at(moment, command):
            break
        assert content("new", store) == before
        qterm_(command)
        assert active(store) == ["alg1 set1", "bb2 set1", "cg set1", "new", "old"]
        assert query(store, "SELECT count(*) FROM runs") == [(5,)] and len(files(store)) == 14
    assert moment > 20


def test_a_copy_is_whole_is_reused_and_is_made_once(qterm_, folder):
    for command in (OLD, f"{NEW} tracking.note=Why", STUDY):
        qterm_(command)
    job = runs(folder)[0].info.run_id
    client(folder).set_tag(job, "mine", "é")
    client(folder).log_text(job, "Mine.", "notes/1.txt")
    assert "2 runs added" in qterm_("copy sweep=new to=other").out
    assert "2 runs added" in qterm_("copy sweep=old,tuned to=other").out
    other, before = folder / "other", (active(folder), files(folder / "mlruns"))
    assert (active(other), files(other)) == before
    assert "Why" in qterm_("list tracking.uri=other").out
    assert [content(name, other) for name in ("old", "new")] == [content("old"), content("new")]
    tuned = (qterm.lab.results("tuned", uri=uri).drop(columns="study") for uri in (None, other))
    assert next(tuned).equals(next(tuned))
    sql = "SELECT name, key, step, value FROM metrics JOIN runs USING (run_uuid) ORDER BY 1, 2, 3"
    assert query(other, sql) == query(folder, sql)
    copied = runs(other)[0]
    assert copied.data.tags["mine"] == "é" and copied.inputs == runs(folder)[0].inputs
    assert client(other).list_artifacts(copied.info.run_id, "notes")[0].file_size == 5

    client(other).update_run(runs(other, "sweep")[0].info.run_id, name="theirs")
    qterm_("copy sweep=old,new,tuned to=other")
    qterm_("copy sweep=theirs,new,tuned to=. tracking.uri=other")
    assert (active(folder), files(folder / "mlruns")) == before
    assert len(active(other)) == len(before[0]) and "theirs" in active(other)
    assert "3 reused" in qterm_(f"{OLD} tracking.uri=other").out


@needs_fork
def test_a_killed_copy_harms_no_other_sweep_and_is_finished_by_the_next(qterm_, folder):
    qterm_(OLD)
    qterm_(f"{NEW} tracking.uri=whole")  # it has a run of its own of one of the jobs
    before = [content("old"), content("new", "whole")]
    for moment in itertools.count():
        store = shutil.copytree("whole", folder / str(moment))
        if not killed_at(moment, f"copy sweep=old to={store}"):
            break
        assert content("new", store) == before[1]
        qterm_(f"copy sweep=old to={store}")
        assert [content("old", store), content("new", store)] == before
        assert len(active(store)) == 7
    assert moment > 10


@needs_fork
@pytest.mark.parametrize("kind", ["tracking server", "PostgreSQL"])
def test_copy_and_delete_on_a_server_also_when_killed(qterm_, folder, tmp_path_factory, kind):
    home = tmp_path_factory.mktemp("server")
    for command in (OLD, NEW, STUDY):
        qterm_(f"{command} tracking.uri=local")
    with ExitStack() as stack, pytest.MonkeyPatch.context() as patch:
        if kind == "PostgreSQL":
            uri, _ = stack.enter_context(postgres_server())
        else:
            uri = stack.enter_context(tracking_server(home))
        patch.chdir(home)  # where a database without a server has its files
        local = folder / "local"
        qterm_(f"copy sweep=new,tuned to={uri} tracking.uri={local}")

        def again_and_again(command):
            """Kill it ever later, until it gets through."""
            for moment in itertools.count(1, 3):
                client_of_parent = ClientBackend(uri)._client._tracking_client.store
                if kind == "PostgreSQL":  # a child must not share its connections
                    client_of_parent.engine.dispose()
                was_killed = killed_at(moment, command)
                assert content("new", uri) == content("new", local)
                if not was_killed:
                    return moment

        assert again_and_again(f"copy sweep=old to={uri} tracking.uri={local}") > 3
        assert content("old", uri) == content("old", local)
        assert "3 reused" in qterm_(f"{OLD.replace('=old', '=third')} tracking.uri={uri}").out
        assert "0 runs added" in qterm_(f"copy sweep=old to={local} tracking.uri={uri}").out
        qterm_(f"copy sweep=old to={folder / 'back'} tracking.uri={uri}")
        assert content("old", folder / "back") == content("old", local)
        sql = "SELECT count(*), round(sum(value), 6) FROM metrics JOIN runs USING (run_uuid) "
        sql += "WHERE name = 'sd set1'"
        assert query(folder / "back", sql) == query(local, sql)

        assert again_and_again(f"delete sweep=old,third,tuned --yes tracking.uri={uri}") > 3
        [line] = qterm_(f"list tracking.uri={uri}").out.splitlines()[2:]
        of_a_job = ["config.yaml", "curves.npz", "run.json", "solution.npy"]
        assert line.endswith("new") and files(home) == [*sorted(2 * of_a_job), "sweep.json"]
        if kind == "PostgreSQL":
            assert execute(uri, "SELECT count(DISTINCT run_uuid) FROM metrics") == [(3,)]
        else:
            assert active(home) == ["alg1 set1", "bb2 set1", "new"]


def test_a_server_is_asked_only_for_the_jobs_of_the_sweep(qterm_, tmp_path_factory, monkeypatch):
    home, seen = tmp_path_factory.mktemp("server"), []
    qterm_(f"{SMALL} seed=range(100) tracking.uri={home}")
    with tracking_server(home) as uri:
        import mlflow

        search = mlflow.MlflowClient.search_runs

        def counted(*args, **options):
            seen.extend(page := search(*args, **options))
            return page

        monkeypatch.setattr(mlflow.MlflowClient, "search_runs", counted)
        assert "5 run, 5 reused" in qterm_(f"{SMALL} seed=range(95,105) tracking.uri={uri}").out
    assert len(seen) < 50
