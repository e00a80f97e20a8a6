"""A measure needs only its declaration and a solver that reports it."""

import pandas as pd
import pytest

import qterm.lab
from qterm.errors import InputError
from qterm.lab.model.measures import MEASURES, Measure, check_own_names
from qterm.lab.solvers.quadratic import QuadraticSolver

SMALL = "problem.n=20 problem.kappa=100 starts=2 workers=1"
FORGETFUL = """import qterm

class Forgetful(qterm.Rule):
    def stepsize(self, now, past):
        return now.sd if now.k == 0 else float("nan")
"""


def test_a_declared_measure_is_stored_shown_and_tuned(qterm_, folder, monkeypatch):
    solve = QuadraticSolver.run

    def with_dozens(*arguments, **keys):
        solves = solve(*arguments, **keys)
        for values in (found.outcome.values for found in solves):
            values["dozens"] = values["iterations"] / 12
        return solves

    monkeypatch.setattr(QuadraticSolver, "run", with_dozens)
    monkeypatch.setitem(MEASURES, "dozens", Measure("dozens", "Dozens of steps", form=".3f"))
    printed = qterm_(f"method=alg1,bb1 {SMALL}").out
    expected = qterm.lab.results()["iterations"] / 12
    assert "dozens of steps" in printed and f"{expected[0]:.3f}" in printed
    qterm_("report output=report plots=none")
    assert pd.read_csv("report/tables/dozens.csv")["mean"].tolist() == pytest.approx(expected)
    assert (
        "dozens of steps" in qterm_(f"tune=random tune.trials=3 tune.objective=dozens {SMALL}").out
    )


def test_no_column_of_the_results_can_be_a_users_measure(qterm_):
    qterm_(f"method=alg1,gd {SMALL}")
    for column in {*qterm.lab.results(), *qterm.lab.results(per_start=True)}:
        if column.isidentifier():
            with pytest.raises(InputError, match="taken"):
                check_own_names([column])


def test_a_rule_whose_steps_were_replaced_is_marked(qterm_, folder):
    (folder / "forgetful.py").write_text(FORGETFUL)
    printed = qterm_("method=forgetful.py,bb1 problem=logistic problem.name=iris workers=1").out
    assert "caveat in 1 job" in printed and "replaced the rule's formula" in printed
    qterm_("report output=report plots=none")
    assert pd.read_csv("report/tables/caveats.csv")["Method"].tolist() == ["Forgetful"]
