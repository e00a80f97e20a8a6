"""Smooth problems through the command line and `qterm.lab.run`."""

import csv
import importlib.metadata
from pathlib import Path

import pytest
from lab.support import ROOT, runs

import qterm.lab
from qterm.lab.cli.hydra.app import read_command
from qterm.lab.jobs.job import check_config
from qterm.lab.python.arguments import command_from
from qterm.lab.store import open_store
from qterm.problems import Cutest, Function, cutest
from qterm.smooth.methods import DEFAULT_RULE
from qterm.support.parameters import values_of

BOWL = """
import numpy as np
import qterm

class Bowl(qterm.Problem):
    def instance(self, rng):
        def fun(x):
            return np.cosh(x - 1).sum(), np.sinh(x - 1)
        return qterm.Smooth(fun, np.arange(3.0), bounds=[(-9, 9)] * 3)
"""
NAMESAKE = """
import qterm

class SPG(qterm.Rule):
    line_search: float = 0.5

    def stepsize(self, now, past):
        return self.line_search * now.sd if now.k == 0 else now.bb1
"""
with (ROOT / "qterm/lab/report/published_tables/spg.csv").open() as file:
    PUBLISHED = {row["problem"]: row for row in csv.DictReader(file)}


def configs(line):
    return [check_config(settings) for settings in read_command(line.split(), line).configs]


def test_a_sweep_ranks_by_evaluations_and_stores_what_ran(qterm_, folder):
    line = (
        "method=bb1,lbfgsb,cg problem=function,logistic problem.name=raydan1 problem.n=20 "
        "problem.path=iris method.line_search=gll,zhang_hager method.line_search_memory=1,10"
    )
    ran = qterm_(line)
    assert "evaluations" in ran.out
    assert "8 jobs: 8 run" in ran.out
    assert "cg cannot minimise" in ran.out
    assert "line_search_memory is no key of the line search zhang_hager" in ran.err
    table = qterm.lab.results()
    assert set(table["problem.name"]) == {"raydan1", "iris"}
    assert table[table["problem.name"] == "raydan1"]["f"].tolist() == pytest.approx([20] * 4)
    assert set(table["method.line_search_eta"].dropna()) == {0.85}
    (curve,) = qterm.lab.curves(table["run_id"][0])
    assert curve.evaluations[-1] == table["evaluations"][0]
    assert {"evaluations", "f"} <= set(runs(folder)[0].data.metrics)
    assert "8 reused" in qterm_(line).out


def test_a_line_search_is_stored_with_functions_and_refused_on_ax_b(qterm_):
    small = "method=bb1 problem=set1,function problem.n=10 starts=1 compiled=false"
    qterm_(small)
    with open_store() as store:
        system, function = store.sweep(None).runs
    assert system.config.method.parameters == {}
    assert function.config.method.parameters["line_search"] == "gll"
    assert (function.family, function.unknowns) == ("rosenbrock", 10)
    assert "no line search on Ax = b" in qterm_(f"{small} method.line_search=gll").out
    assert "Raise max_evaluations" in qterm_(f"{small} max_evaluations=9").out
    assert "is no key of lbfgsb" in qterm_("method=lbfgsb method.line_search=gll", 2).err
    assert "one of gll" in qterm_("problem=function method.line_search=wolfe", 2).err


def test_a_users_rule_keeps_its_name_and_its_parameters(folder):
    (folder / "mine.py").write_text(NAMESAKE)
    (config,) = configs("method=mine.py method.line_search=0.25")
    assert (config.method.name, config.method.file) == ("spg", "mine.py")
    assert config.method.parameters == {"line_search": 0.25}


@pytest.mark.slow
def test_a_users_function_and_a_data_file_give_the_same_counts_in_workers(qterm_, folder):
    (folder / "bowl.py").write_text(BOWL)
    (folder / "data").write_text("0 1:1 2:2\n1 1:-1\n1 1:2 2:1\n")
    line = (
        "method=alg1,lbfgsb problem=bowl.py,logistic problem.path=data problem.x0=random starts=2"
    )
    counts = []
    for workers in (1, 2):
        qterm_(f"{line} workers={workers} resume=false")
        table = qterm.lab.results(per_start=True)
        counts.append(table[["evaluations", "f0", "f"]].values.tolist())
    assert counts[0] == counts[1]
    assert table["converged"].all()
    assert table["f0"].nunique() == 4
    (folder / "data").write_text("0 1:1 2:3\n1 1:-1\n")
    assert "2 run, 2 reused" in qterm_(f"{line} workers=1").out


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        (", np.sinh(x - 1)", "", "bowl: fun must return f and its gradient"),
        ("np.sinh(x - 1)", "np.sinh(x[1:])", "bowl: The gradient must have shape (3,)"),
        ("np.sinh(x - 1)", "np.sinh(y)", "line 8:\nNameError"),
        ("* 3)", "* 2)", "line 9:\nThere are 2 bounds for the 3 entries"),
        ("Smooth(fun, np.arange(3.0)", "Smooth(np.arange(3.0), fun", "fun must be a function"),
    ],
)
def test_a_mistake_in_a_function_is_found_before_any_solve(qterm_, folder, old, new, message):
    (folder / "bowl.py").write_text(BOWL.replace(old, new))
    assert message in qterm_("problem=bowl.py", 2).err


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("problem=function problem.name=rosenbrok", "Did you mean rosenbrock"),
        ("problem=function problem.name=powell problem.n=10", "a multiple of 4"),
        ("problem=function problem.rhs=ones", "rosenbrock is a function"),
        ("problem=logistic", "needs data"),
        ("problem=cutest", "needs a name"),
        ("problem=cutest problem.name=TORSION55", "Did you mean TORSION5"),
        ("experiment=cutest problem.name=AKIVA", "No problem has that name, class and size"),
        ("problem=function max_evaluations=0", "at least 1"),
    ],
)
def test_wrong_settings_are_refused(qterm_, line, message):
    assert message in qterm_(line, 2).err


def test_class_and_size_give_the_jobs_that_names_give():
    wanted = [e.name for e in cutest.catalogue().values() if e.bounded and 50 <= e.n <= 400]
    by_name = configs(f"problem=cutest problem.name={','.join(wanted).lower()}")
    chosen = configs("problem=cutest problem.bounded=true problem.min_n=50 problem.max_n=400")
    command = command_from({"problem": Cutest(bounded=True, min_n=50, max_n=400)})
    assert [config.problem.name for config in chosen] == wanted
    assert chosen == by_name == [check_config(settings) for settings in command.configs]


def test_the_experiments_run_the_methods_that_they_say():
    ranked = configs("experiment=cutest problem.name=TORSION5")
    assert (ranked[0].problem.kind, ranked[0].method.name) == ("cutest", DEFAULT_RULE.name)
    assert ranked[0].method.parameters == values_of(DEFAULT_RULE)
    league = {config.method.name for config in configs("experiment=league problem.name=set1")}
    assert league.isdisjoint({"spg", "lbfgsb", "scipy_cg"})
    sizes = {name: entry.n for name, entry in cutest.catalogue().items()}
    available = {name for name, row in PUBLISHED.items() if sizes.get(name) == int(row["n"])}
    assert {config.problem.name for config in configs("experiment=spg")} == available


@pytest.mark.slow
def test_experiment_spg_gives_published_rows(qterm_):
    qterm_("experiment=spg problem.name=TORSION5,TORSION6 workers=1")
    qterm_("report output=out")
    assert (
        "| TORSION5 | 5476 | **67** / 67 | **74** / 74 |"
        in Path("out/tables/published-spg.md").read_text()
    )
    with open_store() as store:
        found = store.sweep(None).runs
    assert [run.family for run in found] == ["TORSION", "TORSION"]
    for run in found:
        row, values = PUBLISHED[run.config.problem.name], run.starts[0].values
        for key in ("iterations", "evaluations", "f"):
            assert values[key] == pytest.approx(float(row[key]), rel=1e-8)


def test_without_the_extra_one_message_says_how_to_get_it(qterm_, monkeypatch):
    def version(name, installed=importlib.metadata.version):
        return installed("absent" if name == "sif2jax" else name)

    monkeypatch.setattr(importlib.metadata, "version", version)
    assert qterm_("experiment=spg", 2).err.count("qterm[cutest]") == 1


def test_python_runs_scipys_methods_and_line_searches(folder):
    sweep = qterm.lab.run(
        method=["spg", "lbfgsb"],
        problem=Function(name="raydan1", n=20),
        settings={"method.line_search_memory": [1, 5], "method.maxcor": 3},
    )
    assert sweep.summary["method.name"].tolist() == ["spg", "spg", "lbfgsb"]
    assert sweep.summary["f"].tolist() == pytest.approx([20] * 3)


def test_the_listings_name_what_there_is(qterm_):
    assert all(word in qterm_("problems").out for word in ("logistic", "rosenbrock", "iris"))
    assert "TORSION5" in qterm_("problems cutest").out
    assert "method.line_search=zhang_hager" in qterm_("methods").out
