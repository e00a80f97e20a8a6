import re

import numpy as np
import pytest
import scipy.io

import qterm
import qterm.lab
from qterm.problems import Poisson

PROBLEMS = """
from functools import cached_property

import numpy as np
import qterm
from scipy.sparse import diags_array
from scipy.sparse.linalg import LinearOperator
from sizes import LEAST


class Blocks(qterm.Problem):
    n: int = 20
    form: str = "spectrum"

    @cached_property
    def values(self):
        return np.linspace(LEAST, 50, self.n)

    def instance(self, rng):
        values, solution = self.values, rng.normal(size=self.n)
        A = {
            "spectrum": values,
            "dense": np.diag(values),
            "sparse": diags_array(values),
            "operator": LinearOperator((self.n, self.n), lambda v: values * v),
        }[self.form]
        return qterm.Quadratic(A, values * solution, solution=solution)


class Fixed(qterm.Problem):
    data: str = "values.txt"

    def instance(self, rng):
        values = np.loadtxt(self.data)
        return qterm.Quadratic(values, values)
"""


@pytest.fixture
def problems(folder):
    (folder / "mine.py").write_text(PROBLEMS)
    (folder / "sizes.py").write_text("LEAST = 1")
    (folder / "values.txt").write_text("1.0\n2.0\n5.0\n")
    return folder / "mine.py"


def counts():
    return qterm.lab.results(per_start=True)["iterations"].tolist()


def direct(A, b, x0=None):
    return qterm.solve(A, b, x0, method="cg").iterations


def test_a_problem_file_is_swept_in_every_form_and_an_edit_runs_it_anew(qterm_, problems):
    forms = "problem.form=spectrum,dense,sparse,operator"
    command = f"method=cg problem=mine.py:Blocks,set1 {forms} problem.n=30 starts=2 workers=1"
    assert "problem.form is no key of set1" in qterm_(command).err
    table, values = qterm.lab.results(), np.linspace(1, 50, 30)
    assert (
        table["problem.name"].tolist() == ["blocks"] * 4 + ["set1"] and table["error"].max() < 1e-3
    )
    solutions = [np.random.default_rng((0, start)).normal(size=30) for start in range(2)]
    assert counts()[:8] == 4 * [direct(np.diag(values), values * x) for x in solutions]
    assert "5 reused" in qterm_(command).out
    problems.with_name("sizes.py").write_text("LEAST = 2")
    assert "4 run, 1 reused" in qterm_(command).out
    assert next(problems.parent.glob("mlruns/*/*/*/problem.py")).read_text() == PROBLEMS


def test_a_problem_that_draws_nothing_is_solved_once_and_follows_its_data(qterm_, problems):
    command = "method=cg problem=mine.py:Fixed"
    qterm_(command)
    assert counts() == [3]
    problems.with_name("values.txt").write_text("1.0\n2.0\n")
    qterm_(command)
    assert counts() == [2]
    assert "overwrite" in qterm_(f"{command} output=values.txt", status=2).err
    qterm_(f"{command} problem.x0=random starts=3")
    assert len(counts()) == 3


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("rng.normal(", "rng.nromal(", r"mine.py, line 20:\nAttributeError"),
        ("values * solution,", "values[1:],", r"mine.py, line 27:\nb must have length 20"),
        (
            "return qterm.Quadratic(A,",
            "return dict(A=A, b=",
            r"line 19: instance must return a qterm",
        ),
        ("LEAST, 50, self.n", "LEAST, 50, self.m", r"line 17:\nAttributeError"),
        ("n: int = 20", "n: list = (1, 2)", r"line 11:\nBlocks.n must be a float"),
        (
            "def instance(self, rng):\n        values,",
            "def instance(self):\n        values,",
            "must take",
        ),
        (
            "def instance(self, rng):\n        values,",
            "def make(self, rng):\n        values,",
            "needs a method",
        ),
        (
            "form: str",
            "kind: str = 'a'\n    file: str = 'b'\n    form: str",
            "Rename the parameter 'file'",
        ),
        ("LEAST, 50", "-LEAST, 50", "blocks: A is not positive definite"),
    ],
)
def test_a_mistake_is_explained_before_any_solving(qterm_, problems, old, new, words):
    problems.write_text(PROBLEMS.replace(old, new))
    ran = qterm_("problem=mine.py:Blocks", status=2)
    assert re.search(words, ran.err) and "Traceback" not in ran.err


def test_chance_from_elsewhere_is_seeded_or_named(qterm_, problems):
    problems.write_text(PROBLEMS.replace("rng.normal", "np.random.normal"))
    ran = qterm_("method=cg problem=mine.py:Blocks starts=3")
    assert (
        not ran.err.count("same seed")
        and qterm.lab.results(per_start=True)["residual"].nunique() == 3
    )
    problems.write_text(PROBLEMS.replace("rng.normal", "np.random.default_rng().normal"))
    assert "Draw from the rng" in qterm_("method=cg problem=mine.py:Blocks starts=3").err


@pytest.mark.parametrize(
    "problem", ["set4 problem.n=9", "poisson problem.n=9", "mine.py:Blocks problem.n=9"]
)
def test_the_start_and_the_right_hand_side_of_any_problem_can_be_chosen(qterm_, problems, problem):
    A = {
        "set4": np.diag(2 * np.geomspace(1e4, 1, 9)),
        "poisson": Poisson(n=9).matrix.toarray(),
        "mine.py:Blocks": np.diag(np.linspace(1, 50, 9)),
    }[problem.split()[0]]
    np.savetxt("x0.txt", np.arange(9.0))

    def first_norms(settings):
        qterm_(f"method=cg problem={problem} starts=2 {settings}")
        run_id = qterm.lab.results()["run_id"].item()
        return [curve.gradient_norms[0] for curve in qterm.lab.curves(run_id)]

    for x0, start in {
        "null": np.zeros(9),
        "zero": np.zeros(9),
        "ones": np.ones(9),
        "x0.txt": np.arange(9.0),
    }.items():
        expected = np.linalg.norm(A @ start - 1)
        assert first_norms(f"problem.rhs=ones problem.x0={x0}") == [pytest.approx(expected)]
    for settings in ("problem.rhs=random", "problem.rhs=ones problem.x0=random"):
        assert len(set(first_norms(settings))) == 2


def test_a_vector_in_a_file_stays_with_the_matrix_in_a_mixed_sweep(qterm_, problems):
    np.savetxt("K.txt", [[2.0, 1], [1, 2]])
    np.savetxt("f.txt", [1.0, 0])
    ran = qterm_("method=cg problem=set1,file problem.path=K.txt problem.rhs=f.txt starts=1")
    assert "problem.rhs is no key of set1" in ran.err and "2 run" in ran.out


def test_a_class_may_give_x0_a_default_or_its_own_meaning():
    class Default(qterm.Problem):
        x0: str = "ones"

        def instance(self, rng):
            return qterm.Quadratic([1, 2], [1, 1])

    class Own(qterm.Problem):
        x0: str = "far"

        def instance(self, rng):
            return qterm.Quadratic([1, 2], [1, 1], [9, 9] if self.x0 == "far" else None)

    assert Default().draw(None).x0.tolist() == [1, 1] and Own().draw(None).x0.tolist() == [9, 9]


@pytest.mark.parametrize("name", ["values.txt", "values.npy", "values.mtx"])
def test_one_column_is_a_list_of_eigenvalues(qterm_, problems, name):
    np.save("values.npy", [1.0, 2, 5])
    scipy.io.mmwrite("values.mtx", np.array([[1.0], [2], [5]]))
    qterm_(f"method=cg problem.path={name} problem.rhs=ones output=x.npy")
    np.testing.assert_allclose(np.load("x.npy"), [1, 0.5, 0.2])
