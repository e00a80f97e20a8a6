"""No output replaces an input, however either is spelt."""

import os

import numpy as np
import pytest

from qterm.lab.jobs import outputs
from qterm.problems import suitesparse
from qterm.problems.files.data_file import DataFile

MATRIX = "4 1 0\n1 3 1\n0 1 2\n"
RULE = (
    "import qterm\nclass Mine(qterm.Rule):\n    def stepsize(self, now, past):\n        return 1\n"
)


@pytest.fixture
def project(folder, monkeypatch):
    monkeypatch.setenv("HOME", str(folder))
    monkeypatch.setenv("QTERM_MATRIX_DIR", str(folder / "matrices"))
    monkeypatch.setenv("QTERM_CACHE_DIR", str(folder / "cache"))
    texts = {
        **dict.fromkeys(["K.txt", "L.txt", "matrices/Group/named.txt", "far.txt"], MATRIX),
        "v.txt": "1\n2\n3\n",
        "rule.txt": RULE,
        "saved.txt": "name: bb1\n",
        "mine.txt": "# @package _global_\nstarts: 2\n",
    }
    for name, text in texts.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(text)
    links = {
        "soft.txt": "K.txt",
        "here": ".",
        "rule.py": "rule.txt",
        "saved.yaml": "saved.txt",
        "conf/experiment/mine.yaml": "mine.txt",
        suitesparse.cache_dir() / "Group/cached.txt": "far.txt",
    }
    for name, target in links.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).symlink_to(folder / target)
    os.link(folder / "K.txt", folder / "hard.txt")
    return folder


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


@pytest.mark.parametrize(
    ("arguments", "reason"),
    [
        ("problem.path=~/K.txt output=~/K.txt", "overwrite"),
        ("problem.path=K.txt output=here/absent/../K.txt", "overwrite"),
        ("problem.path=soft.txt output=hard.txt", "overwrite"),
        ("problem.path=K.txt problem.x0=~/v.txt output=v.txt", "problem.x0"),
        ("problem.path=K.txt problem.rhs=v.txt:b output=v.txt", "problem.rhs"),
        ("problem.path=K.txt,L.txt 'output=${oc.select:to.${problem.path}}'"
         " +to.K.txt=L.txt +to.L.txt=x.txt", "overwrite"),
        ("problem.name=K.txt output=K.txt", "overwrite"),
        ("problem.name=named output=matrices/Group/named.txt", "matrix named"),
        ("problem.name=named output=matrices/named.npy", "matrix named"),
        ("problem.name=Group/named output=matrices/Group/named.MTX", "matrix Group/named"),
        ("problem.name=cached output=far.txt", "matrix cached"),
        ("output=cache/matrices/v1/HB/other.mtx", "cache"),
        ("method=rule.py output=rule.txt", "method's file"),
        ("method=saved.yaml output=saved.txt", "config file"),
        ("--config-dir conf experiment=mine output=mine.txt", "config file"),
        ("tracking.uri=store.txt output=~/store.txt", "store's file"),
        ("output=mlruns/1/abc/artifacts/solution.npy", "store's folder"),
        ("output=x.npy,here/x.npy", "the same file"),
        ("output=K.txt,hard.txt", "the same file"),
        ("tune=tpe output=x.npy", "takes no output"),
    ],
)  # fmt: skip
def test_an_output_is_refused_before_any_matrix_is_read(
    qterm_, project, monkeypatch, arguments, reason
):
    monkeypatch.delattr(DataFile, "read")
    before = contents(project)
    assert reason in qterm_(arguments, status=2).err
    assert contents(project) == before


def test_harmless_outputs_are_written(qterm_, project):
    solve = "problem.name=named problem.rhs=v.txt tol=1e-12 compiled=false"
    qterm_(f"{solve} output=matrices/x.npy,named.npy")
    exact = np.linalg.solve(np.loadtxt("K.txt"), np.loadtxt("v.txt"))
    for path in ("matrices/x.npy", "named.npy"):
        np.testing.assert_allclose(np.load(path), exact)


def test_letter_case_counts_where_the_file_system_counts_it(qterm_, project, monkeypatch):
    ignores_case = (project / "k.TXT").exists()
    solve = "compiled=false problem.n=5 starts=1 max_iter=1"
    qterm_(f"{solve} output=x.npy,X.npy", status=2 if ignores_case else 0)
    monkeypatch.setattr(outputs, "_ignores_case", lambda folder: True)
    assert "the same file" in qterm_("output=y.npy,Y.npy", status=2).err
