import math
import re
import subprocess
import sys

import numpy as np
import pytest
import scipy.io
import scipy.sparse
from lab.support import client, runs, statuses

import qterm
import qterm.lab
from qterm.lab.analysis.results import Results
from qterm.lab.model.command import Command, Running
from qterm.lab.model.config import JobConfig
from qterm.lab.report.published import paper_blocks
from qterm.lab.store import open_store
from qterm.lab.sweep import run_sweep
from qterm.problems.generated import Spectrum

SMALL = "problem.n=50 starts=2"


def write_system(folder, name="K.mtx", shift=2.5):
    A = scipy.sparse.diags_array([-1.0, shift, -1.0], offsets=[-1, 0, 1], shape=(30, 30))
    b = np.arange(30.0)
    scipy.io.mmwrite(folder / name, A)
    np.savetxt(folder / "f.txt", b)
    return np.linalg.solve(A.toarray(), b)


def test_the_main_command_gives_the_papers_count_and_lands_in_mlflow(qterm_, folder):
    ran = qterm_("method=alg1 problem=set3 -m")
    [run], [parent] = runs(folder), runs(folder, "sweep")
    assert run.data.metrics["iterations"] == pytest.approx(392, rel=0.2)
    assert f"{run.data.metrics['iterations']:.1f}" in ran.out
    assert "qterm ui" in ran.out
    assert run.data.tags["mlflow.parentRunId"] == parent.info.run_id
    assert (run.info.status, parent.info.status) == ("FINISHED", "FINISHED")
    assert run.data.params["method.tau"] == "0.3"
    assert run.data.tags["qterm.version.numpy"] == np.__version__
    assert {path.name for path in folder.iterdir() if "mlflow.db" not in path.name} == {"mlruns"}

    drawn = [Spectrum(name="set3").draw(np.random.default_rng((0, i))) for i in range(10)]
    direct = [qterm.solve(instance.A, instance.b, instance.x0) for instance in drawn]
    for curve, result in zip(qterm.lab.curves(run.info.run_id), direct, strict=True):
        np.testing.assert_array_equal(curve.gradient_norms, result.gradient_norms)
        np.testing.assert_array_equal(curve.stepsizes, result.stepsizes)
    assert run.data.metrics["residual"] == max(result.residual for result in direct)
    history = client(folder).get_metric_history(run.info.run_id, "log10_gradient_norm")
    assert history[-1].step == direct[0].iterations
    assert all(m.value == math.log10(direct[0].gradient_norms[m.step]) for m in history)
    assert qterm.lab.results(per_start=True)["iterations"].tolist() == [
        r.iterations for r in direct
    ]


def test_a_real_matrix_gives_the_papers_count(qterm_, matrix_dir):
    qterm_("method.tau=0.1 problem=suitesparse problem.name=bcsstk14")
    assert qterm.lab.results()["iterations"].item() == pytest.approx(1680, rel=0.2)


def test_the_git_commit_is_kept(qterm_, folder):
    git = ["git", "-c", "user.name=a", "-c", "user.email=a@example.org", "-c", "commit.gpgsign=0"]
    subprocess.run([*git, "init", "-q"], check=True)
    subprocess.run([*git, "commit", "-q", "--allow-empty", "-m", "Start"], check=True)
    qterm_(SMALL)
    head = subprocess.check_output([*git, "rev-parse", "HEAD"], text=True).strip()
    assert runs(folder)[0].data.tags["mlflow.source.git.commit"] == head


def test_a_second_command_does_only_what_is_missing(qterm_, folder):
    qterm_(f"method=bb1,dy {SMALL}")
    first = qterm.lab.results()
    ran = qterm_(f"method=cg,dy,bb1,bb1 {SMALL} workers=1")
    assert "3 jobs: 1 run, 2 reused" in ran.out
    assert all(name in ran.out for name in ("cg", "dy", "bb1"))
    second = qterm.lab.results()
    assert second["method.name"].tolist() == ["cg", "dy", "bb1"]
    assert second["run_id"].tolist()[1:] == first["run_id"].tolist()[::-1]
    assert len(runs(folder)) == 3

    assert "2 jobs: 2 run" in qterm_(f"method=bb1,dy {SMALL} resume=false").out
    assert set(qterm.lab.results()["run_id"]).isdisjoint(first["run_id"])
    assert qterm.lab.results(runs(folder, "sweep")[1].info.run_id[:8]).equals(second)


def test_nothing_stale_or_damaged_is_reused(qterm_, folder, monkeypatch):
    def runs_anew(command):
        assert "1 run" in qterm_(command).out
        assert "1 reused" in qterm_(command).out

    write_system(folder)
    command = "problem.path=K.mtx starts=1"
    runs_anew(command)
    assert "1 reused" in qterm_(f"{command} method.search.tau.low=0.2 output=x.npy").out
    runs_anew(f"{command} seed=1")
    write_system(folder, shift=3.0)
    runs_anew(command)
    monkeypatch.setattr("qterm.lab.jobs.identity.__version__", "99")
    runs_anew(command)
    client(folder).delete_run(qterm.lab.results()["run_id"].item())
    runs_anew(command)
    for name in ("curves.npz", "run.json", "solution.npy"):
        next(folder.glob(f"mlruns/*/{qterm.lab.results()['run_id'].item()}/*/{name}")).unlink()
        runs_anew(command)


def test_results_warn_of_jobs_that_have_no_row(qterm_, folder):
    (folder / "bad.py").write_text(
        "import qterm\nclass Bad(qterm.Rule):\n    def stepsize(self, now, past): raise KeyError"
    )
    qterm_(f"method=bb1,dy,bad.py {SMALL} compiled=false", status=1)
    with pytest.warns(UserWarning, match="jobs that failed: 1"):
        run_id = qterm.lab.results(per_start=True)["run_id"][0]
    next(folder.glob(f"mlruns/*/{run_id}/*/run.json")).unlink()
    with pytest.warns(UserWarning, match="runs or files were deleted: 1"):
        assert qterm.lab.results()["method.name"].tolist() == ["dy", "bad"]


def test_a_users_system_is_solved_and_written(qterm_, folder):
    solution = write_system(folder, "my K (1), é.mtx")
    command = "problem=file 'problem.path=my K (1), é.mtx' problem.rhs=f.txt tol=1e-12"
    qterm_(f"{command} 'output=out put/x.npy' precond=jacobi")
    np.testing.assert_allclose(np.load(folder / "out put" / "x.npy"), solution, rtol=1e-9)
    assert "1 reused" in qterm_(f"{command} output=x.txt precond=jacobi").out
    np.testing.assert_allclose(np.loadtxt(folder / "x.txt"), solution, rtol=1e-9)
    assert len(qterm.lab.results(per_start=True)) == 1  # ten starts would all be the same

    assert "Several jobs" in qterm_(f"{command} method=bb1,cg output=y.npy", status=2).err
    assert "overwrite" in qterm_(f"{command} output=f.txt", status=2).err
    qterm_(f"{command} method=bb1,cg 'output=${{method.name}}.npy'")
    np.testing.assert_allclose(np.load(folder / "cg.npy"), solution, rtol=1e-9)


def test_jacobi_solves_a_diagonal_problem_at_once(qterm_):
    qterm_(f"precond=none,jacobi {SMALL}")
    plain, jacobi = qterm.lab.results()["iterations"]
    assert jacobi == 1 < plain


def test_what_cannot_be_solved_stops_a_sweep_before_any_solving(qterm_, folder):
    write_system(folder)
    scipy.io.mmwrite(folder / "U.mtx", scipy.sparse.csr_array([[2.0, 1.0], [-1.0, 2.0]]))
    assert "symmetric" in qterm_("problem.path=K.mtx,U.mtx", status=2).err
    assert "psi" in qterm_("problem.path=K.mtx method.psi=A**0.5", status=2).err
    assert runs(folder) == runs(folder, "sweep") == []


def test_a_method_that_does_not_suit_a_problem_is_skipped_with_its_reason(qterm_, folder):
    write_system(folder)
    ran = qterm_("problem=set4,file problem.path=K.mtx problem.n=20 method.psi=I,A**0.5 starts=1")
    assert "3 jobs: 3 run" in ran.out
    assert re.search(r"Skipped alg1 K psi=A\*\*0.5: .*needs a diagonal problem", ran.out)
    qterm_("report output=out")
    assert "needs a diagonal problem" in (folder / "out/tables/unsolved.csv").read_text()


def test_a_problem_whose_jobs_are_all_reused_is_not_built(qterm_, folder, monkeypatch):
    write_system(folder)
    command = "problem=poisson,file problem.path=K.mtx problem.n=16 starts=1"
    qterm_(command)
    monkeypatch.delattr("qterm.problems.generated.poisson")
    monkeypatch.delattr("qterm.problems.stored.mirrored")
    assert "2 jobs: 2 reused" in qterm_(command).out


def test_running_a_sweep_returns_its_jobs_and_prints_nothing(folder, capsys):
    settings = {"method": {"name": "cg"}, "problem": {"kind": "poisson", "n": 16}, "starts": 2}
    sweep = run_sweep(Command("by hand", [JobConfig.from_dict(settings)], Running()))
    [run] = sweep.runs
    assert run.config.method.name == "cg" and all(start.converged for start in run.starts)
    counts = qterm.lab.results(sweep.id, per_start=True)["iterations"].tolist()
    assert counts == [start.values["iterations"] for start in run.starts]
    assert capsys.readouterr().out == ""


def test_more_starts_than_the_memory_limit_allows_are_refused(qterm_, folder, monkeypatch):
    monkeypatch.setenv("QTERM_MAX_GB", "0.001")
    write_system(folder)
    assert "starts=100 on set1 needs" in qterm_("starts=1,100", status=2).err
    assert "starts=1000 on K needs" in qterm_("problem.path=K.mtx starts=1000", status=2).err
    assert "validation_starts=100 " in qterm_("tune=tpe tune.validation_starts=100", status=2).err
    study = "tune=tpe problem.n=5000 starts=1 tune.validation_starts=10"
    assert "validation_starts=10 on set1 needs" in qterm_(study, status=2).err
    assert runs(folder) == []
    qterm_("problem.path=K.mtx problem.rhs=f.txt starts=1000")  # only one is solved


def test_not_converging_is_said_and_is_no_failure(qterm_):
    for _ in ("run", "reused"):
        assert "max_iter in 1 job" in qterm_(f"max_iter=3 {SMALL}").out
    assert qterm.lab.results()["converged"].item() == 0


def test_a_missing_matrix_is_named_while_the_rest_run(qterm_, folder, monkeypatch):
    write_system(folder, "ex15.mtx")
    monkeypatch.setenv("QTERM_MATRIX_DIR", str(folder))
    ran = qterm_("experiment=table4 problem.name=ex15,gyro_k method=bb1,alg1")
    assert "Missing, so left out: gyro_k" in ran.out
    with open_store() as store:
        sweep = store.sweep()
    assert (sweep.experiment, list(sweep.missing)) == ("table4", ["gyro_k"])
    assert [run.seconds_shared for run in sweep.runs] == [False, False]
    qterm_("problem.name=ex15,gyro_k", status=1)
    assert "gyro_k" in qterm_("problem.name=gyro_k", status=2).err


def test_table5_takes_no_time_from_jobs_that_ran_side_by_side(qterm_, folder, monkeypatch):
    scipy.io.mmwrite(folder / "ex15.mtx", scipy.sparse.diags_array(np.arange(1.0, 30)))
    monkeypatch.setenv("QTERM_MATRIX_DIR", str(folder))
    table4 = "experiment=table4 problem.name=ex15 method=bb1,dy"

    def tables():
        with open_store() as store:
            blocks = paper_blocks(Results(store.sweep().runs))
        return {block.name for block in blocks[1:]}

    qterm_(f"{table4} workers=2")
    assert tables() == {"paper-agreement", "paper-table4"}
    assert "2 jobs: 2 run" in qterm_(table4).out
    assert "2 jobs: 2 reused" in qterm_(table4).out
    assert "paper-table5" in tables()


def test_a_job_that_raises_is_stored_and_the_rest_go_on(qterm_, folder):
    (folder / "fragile.py").write_text(
        "import qterm\n"
        "class Fragile(qterm.Rule):\n"
        "    by: int = 1\n"
        "    def stepsize(self, now, past):\n"
        "        return (1 // self.by) * now.sd\n"
    )
    command = f"method=fragile.py method.by=0,1 compiled=false problem.kappa=10 {SMALL}"
    ran = qterm_(command, status=1)
    assert re.search(r'fragile.py", line 5.*ZeroDivisionError', ran.err, re.DOTALL)
    assert statuses(folder, "job") == ["FAILED", "FINISHED"]
    stored = client(folder).download_artifacts(runs(folder)[0].info.run_id, "traceback.txt", folder)
    assert "ZeroDivisionError" in (folder / stored).read_text()
    assert qterm.lab.results()["failed"].tolist() == [True, False]
    assert "1 reused, 1 failed" in qterm_(command, status=1).out


def test_a_long_sweep_is_summed_up_by_method(qterm_):
    ran = qterm_("method=bb1,cg seed=range(31) problem.n=10 starts=1 workers=1")
    table = qterm.lab.results()
    mean = np.exp(np.log(table[table["method.name"] == "bb1"]["iterations"]).mean())
    assert re.search(rf"bb1 +31 +31 +{mean:.1f} ", ran.out)
    ran = qterm_("method=bb1 seed=range(61) problem=poisson problem.n=16 lockstep=true workers=1")
    assert re.search(r"bb1 .* \*\d", ran.out) and "share their time" in ran.out


def test_the_listings(qterm_):
    assert re.search(r"sdc .* h=8 s=6", qterm_("methods").out)
    listed = qterm_("matrices bcsstk").out
    assert "HB/bcsstk14" in listed
    assert "ex15" not in listed


def test_a_local_sweep_never_imports_mlflow(qterm_):
    qterm_(SMALL)
    script = "import sys, qterm.lab.cli as c; c.main(['seed=1']); sys.exit('mlflow' in sys.modules)"
    assert "1 run" in subprocess.check_output([sys.executable, "-c", script], text=True)
