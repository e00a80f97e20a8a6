"""Whole studies from the command line, with real solves and a real store."""

import math
import re
import shutil
import signal

import numpy as np
import pytest
from lab.support import client, close_gate, held, open_gate, runs, started, statuses

from qterm.lab.store import open_store
from qterm.lab.store.studies import read_with_siblings

pytestmark = pytest.mark.slow

SMALL = "problem=set2 problem.n=100 starts=4 tune.validation_starts=8"
# Its parameter changes only the rounding, which moves the counts by chance.
JITTER = """
import qterm

class Jitter(qterm.Rule):
    ulps: int = 0

    def stepsize(self, now, past):
        return (now.sd if now.k == 0 else now.bb1) * (1 + 1e-13 * self.ulps)
"""
FRAGILE = """
import qterm

class Fragile(qterm.Rule):
    mode: int = 1

    def check(self):
        self.require("mode", self.mode != 2, "other than 2")

    def stepsize(self, now, past):
        if self.mode == 0:
            return float("nan")
        if self.mode == 3:
            raise RuntimeError("no such mode")
        return now.sd if now.k == 0 or self.mode == 4 else now.bb1
"""


def studies(uri=None):
    with open_store(uri) as store:
        return read_with_siblings(store, store.parent(None, ["study"]))


def sweep_runs():
    with open_store() as store:
        return store.sweep().runs


def geometric_mean(jobs):
    return math.exp(
        np.mean([np.log(start.values["iterations"]) for job in jobs for start in job.starts])
    )


def test_abbmin2_gains_on_fresh_starts_and_the_saved_file_repeats_it(qterm_, folder):
    problem = "problem=set2 problem.kappa=1e5 tol=1e-9"
    out = qterm_(f"-m tune=tpe method=abbmin2 {problem} tune.trials=30").out
    (study,), trials = runs(folder, "study"), runs(folder, "trial")
    metrics = {key.removeprefix("validation."): v for key, v in study.data.metrics.items()}
    assert metrics["best_iterations"] < 0.75 * metrics["default_iterations"]
    assert metrics["ratio_low"] < metrics["ratio"] < metrics["ratio_high"] < 0.75
    assert "The gain is real" in out
    assert [trial.data.tags["mlflow.parentRunId"] for trial in trials] == [study.info.run_id] * 30
    first = next(trial for trial in trials if trial.data.params["trial"] == "0")
    assert first.data.params["method.tau"] == "0.9"
    history = client(folder).get_metric_history(study.info.run_id, "best_objective")
    assert min(m.value for m in history) == min(t.data.metrics["objective"] for t in trials)

    for form in ("As overrides", "As a config file"):
        chosen = re.search(f"{form}: (.*)", out)[1]
        qterm_(f"{chosen} {problem} seed=1000000 starts=30")
        assert geometric_mean(sweep_runs()) == pytest.approx(metrics["best_iterations"])


def test_the_swept_problems_together_are_the_objective(qterm_):
    problems = "problem=set2,set3 problem.n=100 seed=1,2 starts=3"
    qterm_(f"-m tune=random method=alg1 {problems} tune.trials=3")
    (study,) = studies()
    assert {run.config.seed for run in study.validation.best}.isdisjoint({1, 2})
    assert len(study.validation.best) == 2
    qterm_(f"-m method=alg1 {problems}")
    assert study.trials[0].value == pytest.approx(geometric_mean(sweep_runs()))


def test_several_methods_get_equal_budgets_and_the_same_fresh_starts(qterm_, folder):
    out = qterm_(f"-m tune=tpe method=alg1,sdc,bb1 {SMALL} tune.trials=6 method.search.r=null").out
    found = studies()
    assert [(s.method, list(s.space), len(s.trials)) for s in found] == [
        ("alg1", ["tau"], 6),
        ("sdc", ["h", "s"], 6),
        ("bb1", [], 1),
    ]
    assert "All methods on the same fresh starts" in out
    qterm_("report output=out")
    figures = {path.stem for path in folder.glob("out/figures/*.pdf")}
    assert {"study1-history", "study1-parameters", "study2-map1", "validation", "tuned"} <= figures
    assert found[0].verdict() in (folder / "out/index.html").read_text("utf-8")


def test_a_gain_that_is_only_luck_is_called_noise(qterm_, folder):
    (folder / "jitter.py").write_text(JITTER)
    search = "method.search.ulps.low=1 method.search.ulps.high=1000"
    problem = "problem.n=30 problem.kappa=1e3 tol=1e-9 starts=2 compiled=false"
    out = qterm_(f"tune=random method=jitter.py {search} {problem} tune.trials=20").out
    (study,) = studies()
    assert study.best.value < study.trials[0].value
    assert study.gain().low < 1 < study.gain().high and "within noise" in out


def test_breakdowns_are_penalised_the_hopeless_cut_and_failures_survived(qterm_, folder):
    (folder / "fragile.py").write_text(FRAGILE)
    search = "method.search.mode.low=0 method.search.mode.high=4"
    ran = qterm_(f"tune=tpe method=fragile.py {search} {SMALL} compiled=false")
    (study,) = studies()
    by_mode = {trial.parameters["mode"]: trial for trial in study.trials}
    assert [by_mode[mode].state for mode in (1, 2, 3, 4)] == ["complete", "failed", "failed", "cut"]
    assert (by_mode[0].state, by_mode[0].converged) == ("complete", 0)
    assert by_mode[0].value == pytest.approx(10 * 200_000)
    assert by_mode[1].value < by_mode[4].value <= 3 * by_mode[1].slowest[0] + 1e-6
    assert "no such mode" in ran.err and "No trial beat the default" in ran.out
    assert statuses(folder, "study") == ["FINISHED"]
    qterm_("report")


def test_starts_that_reach_the_limit_count_tenfold(qterm_):
    out = qterm_(f"tune=random method=alg1 {SMALL} tune.trials=2 max_iter=5").out
    assert [trial.value for trial in studies()[0].trials] == pytest.approx([50, 50])
    assert "8 of 8 starts did not converge" in out


def test_workers_change_nothing_and_a_larger_budget_goes_on(qterm_, folder):
    command = f"tune=tpe method=alg1 {SMALL}"
    qterm_(f"{command} tune.trials=15 workers=2 tracking.uri=two.db")
    qterm_(f"{command} tune.trials=11 workers=1")
    assert "11 of them from the store" in qterm_(f"{command} tune.trials=15 workers=1").err
    assert studies()[0].trials == studies("two.db")[0].trials
    qterm_(f"{command} tune.trials=15")
    assert len(runs(folder, "study")) == 2 and len(runs(folder, "trial")) == 26
    assert "from the store" not in qterm_(f"{command} tune.trials=2 resume=false").err


def test_a_killed_study_resumes_to_the_same_end(qterm_, folder):
    close_gate(folder)
    command = (
        "tune=grid method=gate.py method.search.number=[1,2,3,4,5] compiled=false problem.n=20 "
        "problem.kappa=10 starts=2 workers=1"
    )
    with started(command, folder) as process:
        held(folder)
        process.send_signal(getattr(signal, "SIGKILL", signal.SIGTERM))
    assert len(runs(folder, "trial")) == 3
    qterm_("report output=partial")
    assert "has not ended" in (folder / "partial/index.html").read_text("utf-8")
    open_gate(folder)
    assert "3 of them from the store" in qterm_(command).err
    assert statuses(folder, "study") == ["FINISHED"] and len(runs(folder, "trial")) == 6
    qterm_(f"{command} tracking.uri=whole.db")
    assert studies()[0].trials == studies("whole.db")[0].trials


def test_lost_trials_void_the_validation_and_are_run_again(qterm_, folder):
    command = f"tune=random method=abbmin2 {SMALL} tune.trials=5"
    qterm_(command)
    (whole,) = studies()
    ids = {int(trial.data.params["trial"]): trial.info.run_id for trial in runs(folder, "trial")}
    client(folder).delete_run(ids[whole.best.number])
    assert "has not ended" in studies()[0].verdict()
    next(folder.glob(f"mlruns/*/{ids[0]}/*/trial.json")).unlink()
    qterm_("report")
    assert "3 of them from the store" in qterm_(command).err
    assert (studies()[0].trials, studies()[0].gain()) == (whole.trials, whole.gain())
    shutil.rmtree(folder / "mlruns")
    qterm_(command)
    assert studies()[0].trials == whole.trials


def test_the_standings_mark_a_penalty(qterm_, folder):
    out = qterm_(f"tune=random method=abbmin2,sd {SMALL} tune.trials=2 max_iter=1500").out
    assert re.search(r"SD +\*15000.0 +\*15000.0", out) and "* Some starts did not" in out
    qterm_("report output=out")
    assert "15000 †" in (folder / "out/tables/tuned.md").read_text("utf-8")


def test_the_saved_file_is_printed_with_its_preconditioner(qterm_):
    out = qterm_("tune=random method=abb problem=poisson problem.n=64 precond=jacobi").out
    assert re.search(r"As a config file: method=\S+ precond=jacobi\n", out)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("method=bb1", "no parameters to tune"),
        ("method=fragile.py", "method.search.mode.low"),
        ("method.search.tau.high=2", "goes too far"),
        ("method.tau=0.1,0.2", "is searched"),
        ("tune.trials=0", "at least 1"),
        ("tune.objective=time", "matvecs"),
        ("tune.trails=3", "tune.trials"),
        ("problem.path=A.npy problem.rhs=b.npy", "problem.x0=random"),
        ("method=absent.yaml", "Cannot read the method file"),
    ],
)
def test_slips_get_one_message_and_store_nothing(qterm_, folder, arguments, message):
    (folder / "fragile.py").write_text(FRAGILE)
    np.save("A.npy", np.eye(3))
    np.save("b.npy", np.ones(3))
    assert message in qterm_(f"-m tune=tpe {arguments}", status=2).err
    assert not (folder / "mlflow.db").exists()
