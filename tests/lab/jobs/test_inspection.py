"""A user's code runs no more often than it must, and what it shows decides what is reused."""

import os
from collections import Counter
from contextlib import ExitStack
from pathlib import Path

import numpy as np
import pytest
from lab.support import runs

import qterm.lab
from qterm.lab.cli.hydra.app import command_of
from qterm.lab.sweep import planned

MINE = """
import os, numpy as np, qterm

def note(what):
    with open("calls.txt", "a") as file:
        print(what, file=file)

def found(name, value):
    note(name)
    return value * float(os.environ.get("SCALE_" + name, 1))

class Bowl(qterm.Problem):
    random: bool = False

    def instance(self, rng):
        note("built")
        d = np.arange(1.0, 6)
        return qterm.Smooth(
            lambda x: (x @ (d * x) / 2, d * x),
            rng.normal(size=5) if self.random else np.ones(5),
            minimum=lambda: found("minimum", -1.0),
            L=lambda: found("L", 5.0),
        )

SHARE = 0.1

def descend(x, g):
    return x - SHARE * g

class Descent(qterm.Method):
    tau: float = 1.0

    def iterates(self, oracle, x):
        note("started")
        while True:
            x = descend(x, self.tau * oracle.gradient(x))
            yield x
"""


@pytest.fixture
def calls(folder, monkeypatch):
    (folder / "mine.py").write_text(MINE)
    monkeypatch.setattr("qterm.lab.jobs.execution._warm", set())

    def since_last():
        found = Counter((folder / "calls.txt").read_text().split())
        os.remove("calls.txt")
        return found

    return since_last


@pytest.mark.parametrize(("random", "built"), [(False, 2), (True, 3)])
def test_how_often_one_start_builds_a_problem_and_starts_a_method(qterm_, calls, random, built):
    command = f"method=mine.py problem=mine.py problem.random={random} starts=1 workers=1"
    qterm_(command)
    assert calls() == {"built": built + 1, "started": 4}  # with a warm-up and the solve
    assert "1 reused" in qterm_(command).out
    assert calls() == {"built": built, "started": 2}
    qterm_(f"{command} tol=1e-2,1e-3,1e-4 stop=gradient_max")
    assert calls() == {"built": built + 3, "started": 2 + 3}


@pytest.mark.parametrize(
    ("settings", "name", "is_read"),
    [
        ("method=spg tol=0 max_iter=5", "minimum", True),
        ("method=gd", "L", True),
        ("method=gd", "minimum", False),
        ("method=spg", "L", False),
    ],
)
def test_a_lazy_constant_counts_if_the_job_reads_it(
    qterm_, calls, monkeypatch, settings, name, is_read
):
    command = f"{settings} problem=mine.py workers=1"
    qterm_(command)
    assert "1 reused" in qterm_(command).out
    monkeypatch.setenv(f"SCALE_{name}", "2")
    ran = qterm_(command)
    assert ("1 run" in ran.out) == ("what your code reads" in ran.err) == is_read
    assert (name in calls()) == is_read


@pytest.mark.parametrize(
    ("old", "new"),
    [("SHARE = 0.1", "SHARE = 0.2"), ("x - SHARE", "x - 2 * SHARE"), ("tau *", "tau * 2 *")],
)
def test_an_edit_to_a_method_spares_the_problem_in_its_file(qterm_, calls, folder, old, new):
    command = "method=mine.py,spg problem=mine.py workers=1"
    qterm_(command)
    (folder / "mine.py").write_text(MINE.replace(old, new))
    ran = qterm_(command)
    assert "1 run, 1 reused" in ran.out and "after a change to the method descent." in ran.err
    (folder / "mine.py").write_text(MINE.replace(old, new).replace("1.0, 6", "2.0, 7"))
    assert "2 run" in qterm_(command).out


def test_a_tuned_file_warns_once_its_methods_code_has_changed(qterm_, calls, folder):
    small = "problem=set4 problem.n=4 problem.kappa=2 starts=1 workers=1"
    qterm_(
        f"tune=grid method=mine.py method.search.tau.values=[1,2] tune.validation_starts=2 {small}"
    )
    [saved] = folder.glob("tuned/*.yaml")
    (folder / "mine.py").write_text(MINE.replace("while True:", "while True:  # for ever"))
    assert "has changed" not in qterm_(f"method={saved} {small}").err
    (folder / "mine.py").write_text(MINE.replace("SHARE = 0.1", "SHARE = 0.2"))
    assert qterm_(f"method={saved} {small}").err.count("code of descent has changed since") == 1


def test_sweeps_are_planned_before_any_is_solved_and_stored_once(folder):
    def run(**methods):
        small = "problem.n=9 starts=1 workers=1"
        lines = [f"method={given} tracking.name={name} {small}" for name, given in methods.items()]
        with ExitStack() as stack:
            sweeps = [stack.enter_context(planned(command_of(line))) for line in lines]
            assert "matvecs" in sweeps[0].recorded(["matvecs"])
            return [sweep.run(unless_stored=True) for sweep in sweeps]

    with pytest.raises(qterm.InputError):
        run(a="bb1", b="alg1 method.tau=-1")
    assert runs(folder) == []
    first = run(a="bb1,bb2", b="bb2,dy")
    assert [sweep.reused for sweep in first] == [0, 1]
    a, b = run(a="bb1,bb2", b="bb2")
    assert a.id == first[0].id and b.id != first[1].id
    assert (len(runs(folder)), len(runs(folder, "sweep"))) == (3, 3)


RULE = """
import numba, numpy as np, qterm

OWN = np.random.default_rng(0)

@numba.njit
def compiled_draw():
    return np.random.random()

class Mine(qterm.Rule):
    random: float = {random}

    def stepsize(self, now, past):
        return now.sd * ({factor})
"""


@pytest.mark.parametrize(
    ("factor", "random", "draws"),
    [
        ("np.sqrt(self.random)", 1.0, False),
        ("np.random.uniform(0.5, 1) if self.random else 1", 0.0, False),
        ("np.random.uniform(0.5, 1) if self.random else 1", 1.0, True),
        ("0.5 if now.k == 500 and np.random.rand() < 1e-9 else 1", 0.0, True),
        ("OWN.uniform(0.5, 1) if now.k == 500 else 1", 0.0, True),
        ("1 + 0 * compiled_draw()", 0.0, True),
    ],
)
def test_a_rule_gets_several_starts_on_one_instance_if_it_draws(qterm_, factor, random, draws):
    Path("rule.py").write_text(RULE.format(factor=factor, random=random))
    np.random.seed(3)
    qterm_("method=rule.py problem=set4 problem.n=5 problem.rhs=ones max_iter=3 compiled=false")
    assert len(qterm.lab.results(per_start=True)) == (10 if draws else 1)
    assert np.random.rand() == np.random.RandomState(3).rand()


def test_a_first_job_has_taken_steps_before_it_is_timed(qterm_, calls, folder):
    (folder / "mine.py").write_text(MINE.replace("yield x", "note(len(x)); yield x"))
    for warm_up in (3, 0):
        qterm_("method=mine.py problem=mine.py max_iter=20 workers=1 resume=false")
        assert calls()["5"] == warm_up + 20


def test_a_name_in_curves_that_no_job_records_is_named(qterm_):
    ran = qterm_("method=spg problem=function problem.n=2 curves=[f,momentum]")
    assert "No job records momentum," in ran.err
