"""Studies on problems that have one start each."""

import dataclasses
import math

import pytest

import qterm.lab
from qterm import Status
from qterm.lab.analysis.penalties import penalised
from qterm.lab.analysis.study import pairing
from qterm.lab.model.config import JobConfig, MethodConfig, ProblemConfig
from qterm.lab.model.measures import EVALUATIONS
from qterm.lab.model.records import Outcome, Run
from qterm.problems import Function

NAMES = ["engval1", "liarwhd", "power", "raydan1", "tridia"]
STUDY = f"tune=grid problem=function problem.name={','.join(NAMES)} problem.n=20 workers=1"


def run_of(family, evaluations, f=0.0, status=Status.CONVERGED):
    config = JobConfig(
        method=MethodConfig("spg", {}), problem=ProblemConfig("", "", {}), max_evaluations=500
    )
    outcome = Outcome(status, {"evaluations": evaluations, "iterations": 1, "f": f, "f0": 9.0})
    return Run(config=config, starts=[outcome], one_start=True, family=family)


def test_near_copies_are_one_draw_and_different_minima_no_pair():
    copies, baselines = [run_of("a", 10 + k) for k in range(12)], [run_of("a", 40)] * 12
    assert math.isnan(pairing(copies, baselines, EVALUATIONS).ratio.low)
    apart = [dataclasses.replace(run, family=str(k)) for k, run in enumerate(copies)]
    assert pairing(apart, baselines, EVALUATIONS).ratio.high < 1
    runs, baselines = [run_of("a", 10), run_of("b", 1, f=3.0)], [run_of("a", 20), run_of("b", 20)]
    assert pairing(runs, baselines, EVALUATIONS).ratio.value == pytest.approx(0.5)
    assert pairing(runs, baselines, EVALUATIONS).apart == 1


def test_a_failure_costs_ten_times_the_limit_on_evaluations():
    assert penalised(run_of("a", 7, status=Status.STAGNATED), EVALUATIONS) == pytest.approx([5000])
    assert penalised(run_of("a", 70, status=Status.MAX_FEV), EVALUATIONS, cut=True) == [70]


def test_a_study_tunes_on_some_problems_and_is_judged_on_the_others(qterm_):
    search = "method.search.line_search_decrease.values=[0.01,0.1,0.49]"
    out = qterm_(f"{STUDY} method=bb1,lbfgsb tune.trials=4 {search}").out
    assert "evaluations in tuning  on unseen problems" in out
    assert "over 3 families of problems" in out
    judged, trials = qterm.lab.results(per_start=True), qterm.lab.results()
    assert set(judged["problem.name"]) == {"engval1", "power", "tridia"}
    seen = [Function(name=name, n=20) for name in ("liarwhd", "raydan1")]
    first, second = qterm.lab.run("bb1", seen, workers=1).results()["evaluations"]
    assert trials["objective"][0] == pytest.approx(math.sqrt(first * second))


def test_a_hopeless_trial_is_cut_by_its_evaluations(qterm_, folder):
    (folder / "damped.py").write_text(
        "import qterm\n"
        "class Damped(qterm.Rule):\n"
        "    share: float = 1.0\n"
        "    def stepsize(self, now, past):\n"
        "        return self.share * (now.bb1 if now.k else now.sd)\n"
    )
    qterm_(f"{STUDY} method=damped.py method.search.share.values=[0.001]")
    trials = qterm.lab.results()
    assert trials["state"].tolist() == ["complete", "cut"]
    assert trials["objective"][0] < trials["objective"][1] < 100  # and not near the limit
    (saved,) = (folder / "tuned").iterdir()
    assert "line_search" not in saved.read_text()


def test_a_study_needs_something_unseen_and_an_objective_that_is_counted(qterm_):
    assert "at least 3 unrelated" in qterm_("tune=tpe problem=function problem.n=10,20,30", 2).err
    assert "counts no matvecs" in qterm_(f"{STUDY} tune.objective=matvecs", 2).err
    assert "f_calls is 0 for alg1" in qterm_("tune=tpe tune.objective=f_calls", 2).err


@pytest.mark.parametrize(
    "choice", ["tune.objective=iterations", "--config-dir conf experiment=own"]
)
def test_iterations_stay_the_objective_if_they_are_asked_for(qterm_, folder, choice):
    (folder / "conf/experiment").mkdir(parents=True)
    (folder / "conf/experiment/own.yaml").write_text(
        "# @package _global_\ntune:\n  objective: iterations\n"
    )
    assert "iterations in tuning" in qterm_(f"{STUDY} method=spg tune.trials=3 {choice}").out
