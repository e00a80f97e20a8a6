"""`qterm paper`: what it runs, what it writes, and the two examples."""

import shutil

import numpy as np
import pandas as pd
import pytest
from lab.report.test_files import compiled_text
from lab.support import ROOT, runs

from qterm.lab.report.published import published_rows

pytestmark = pytest.mark.slow

METHOD = """import qterm

class Mine(qterm.Method):
    def iterates(self, oracle, x):
        while True:
            x = x - 1.5 * oracle.gradient(x) / oracle.L
            oracle.record(length=float(x @ x))
            yield x
"""
PAPER = """output: build
style: {width: 229pt}
sweeps:
  scaling: method=bb1,mine.py problem=set3 problem.n=10 problem.kappa=4,16 starts=2 workers=1
figures:
  kappa: {x: problem.kappa, y: iterations, caption: Cost against the condition number.}
tables:
  main: {y: length, rows: problem.kappa}
"""


@pytest.fixture
def home(folder):
    """A paper's folder, which is not the current one."""
    (home := folder / "my paper").mkdir()
    (home / "mine.py").write_text(METHOD)
    (home / "paper.yaml").write_text(PAPER)
    return home


def built(home):
    paths = (path for path in (home / "build").rglob("*") if path.is_file())
    return {path.relative_to(home / "build").as_posix(): path.read_bytes() for path in paths}


def test_it_writes_what_is_named_and_solves_only_what_is_new(qterm_, home):
    qterm_("paper 'my paper/paper.yaml'")
    first = built(home)
    assert set(first) == {
        "index.html",
        *(f"figures/kappa.{ending}" for ending in ("pdf", "png", "csv")),
        *(f"tables/main.{ending}" for ending in ("tex", "md", "csv")),
    }
    assert rb"\label{tab:main}" in first["tables/main.tex"]
    assert f"NumPy {np.__version__}".encode() in first["index.html"]

    qterm_("paper 'my paper/paper.yaml'")
    assert built(home) == first and len(runs(home)) == 4 and len(runs(home, "sweep")) == 1

    (home / "mine.py").write_text(METHOD.replace("1.5", "1.0"))
    (home / "paper.yaml").write_text(PAPER.replace("main:", "other:"))
    (home / "build/tables/notes.tex").write_text("mine")
    qterm_("paper 'my paper/paper.yaml'")
    assert [run.data.params["method.name"] for run in runs(home)[4:]] == ["mine", "mine"]
    assert built(home)["figures/kappa.csv"] != first["figures/kappa.csv"]
    assert {path.stem for path in (home / "build/tables").iterdir()} == {"other", "notes"}


@pytest.mark.parametrize(
    ("right", "wrong", "words"),
    [
        ("y: length", "y: lenght", ["table main", "lenght", "length"]),
        ("x: problem.kappa", "x: method.tau", ["figure kappa", "method.tau", "problem.kappa"]),
        ("x: problem.kappa", "x: problem.name, fit: true", ["fit=true needs"]),
        ("caption:", "captoin:", ["captoin", "caption"]),
        ("{y: length,", "{sweep: other,", ["table main", "scaling"]),
        ("rows: problem.kappa", "where: {problem.kappa: 5}", ["4, 16"]),
        ("width: 229pt", "looks: {mien: {color: red}}", ["mien", "mine"]),
        ("bb1,", "bb7,", ["sweep scaling", "bb7"]),
        ("kappa: {", "../kappa: {", ["letters, digits"]),
    ],
)
def test_the_whole_file_is_checked_before_anything_is_solved(qterm_, home, right, wrong, words):
    (home / "paper.yaml").write_text(PAPER.replace(right, wrong))
    message = qterm_("paper 'my paper/paper.yaml'", status=2).err
    assert [word for word in words if word not in message] == []
    assert not (home / "build").exists() and not list(home.glob("mlruns/*/*"))


def test_a_method_that_fails_is_not_said_to_record_nothing(qterm_, home):
    (home / "mine.py").write_text(METHOD.replace("x @ x", "x @ y"))
    assert "name 'y' is not defined" in qterm_("paper 'my paper/paper.yaml'", status=2).err


def build_example(qterm_, folder, name):
    ignored = shutil.ignore_patterns("build", "ml*")
    shutil.copytree(ROOT / "examples" / name, folder, dirs_exist_ok=True, ignore=ignored)
    qterm_("paper paper.yaml")
    text, log = compiled_text(folder, "paper")
    assert "Overfull" not in log
    return text


def test_li_and_huangs_paper(qterm_, folder):
    text = build_example(qterm_, folder, "li_huang")
    assert "Algorithm 1" in text and "slope" in text
    distances = pd.read_csv("build/figures/figure1.csv").groupby("line")["y"]
    assert (distances.last() < 0.05 * distances.first()).tolist() == [True, True]
    ours = pd.read_csv("build/tables/table2.csv").query("method == 'alg1'")["mean"]
    published = [float(row["alg1"]) for row in published_rows("table2")]
    assert len(ours) == 45 and ours.sum() == pytest.approx(sum(published), rel=0.1)


def test_a_users_proximal_method(qterm_, folder):
    text = build_example(qterm_, folder, "robust_lasso")
    assert "Calls of f + calls of the gradient" in text and "Test error" in text
    gaps = pd.read_csv("build/figures/gap.csv").groupby(["panel", "line"])["y"]
    assert gaps.ngroups == 9 and (gaps.last() < gaps.first() / 10).all()
