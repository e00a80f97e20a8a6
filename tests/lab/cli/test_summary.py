import numpy as np
import pytest
from lab.support import view

import qterm.lab
from qterm.lab.cli import summary
from qterm.lab.store import open_store
from qterm.lab.views.pages import stored_pages

SWEEP = "method=cg,sd problem.n=20 max_iter=60 starts=2"


def rows(out):
    return {line.split()[0]: line for line in out.splitlines() if line}


def test_unconverged_starts_are_marked_in_both_forms(qterm_, monkeypatch):
    by_job = rows(qterm_(SWEEP).out)
    assert "†60.0" in by_job["sd"] and "†" not in by_job["cg"] and "†" in by_job
    assert qterm.lab.results()["iterations"][1] == 60
    monkeypatch.setattr(summary, "_MOST_ROWS", 1)
    by_method = rows(qterm_(SWEEP).out)
    assert "†" in by_method["sd"] and "†" not in by_method["cg"] and "†" in by_method
    assert "†" not in qterm_("method=cg problem.n=20 seed=0,1").out


def test_a_caveat_is_printed_once_also_for_reused_jobs(qterm_, folder):
    A, b = 2 * np.eye(10) - np.eye(10, k=1) - np.eye(10, k=-1), np.zeros(10)
    A[0, 0] = b[0] = 1e30
    np.save(folder / "K.npy", A)
    np.save(folder / "f.npy", b)
    for tally in ("2 run", "2 reused"):
        out = qterm_("method=cg,bb1 problem.path=K.npy problem.rhs=f.npy workers=1").out
        assert tally in out and "converged with a caveat in 2 jobs" in out
        assert out.count("as by a penalty") == 1 and "†" not in out
        assert "!" in rows(out)["cg"]


def test_a_large_sweep_has_a_row_for_each_value_of_a_methods_key(qterm_, monkeypatch):
    monkeypatch.setattr(summary, "_MOST_ROWS", 1)
    out = qterm_("method=alg1 method.tau=0.1,0.9 precond=none,jacobi problem.n=20 starts=1").out
    table = qterm.lab.results().set_index(["method.tau", "precond.name"])["iterations"]
    for (tau, precond), iterations in table.items():
        name = f"alg1 tau={tau}{'' if precond == 'none' else ' precond=jacobi'}  "
        [row] = (line for line in out.splitlines() if line.startswith(name))
        assert float(row.split()[-2]) == iterations


DESCENT = """
import numpy as np, qterm

class Fixed(qterm.Method):
    step: float = 0.5

    def iterates(self, oracle, x):
        while True:
            yield (x := x - self.step * oracle.gradient(x))

class Bowl(qterm.Problem):
    def instance(self, rng):
        return qterm.Smooth(lambda x: (x @ x / 2 + 3, x.copy()), np.ones(2))
"""


def test_a_budget_is_ranked_by_f_in_the_summary_in_python_and_in_the_ui(
    qterm_, folder, monkeypatch
):
    (folder / "mine.py").write_text(DESCENT)
    steps = [0.1, 0.1000001, 0.5]
    gaps = [(1 - step) ** 8 - 0.5**8 for step in steps[::-1]]
    command = "method=mine.py problem=mine.py tol=0 max_iter=4 curves=[f] workers=1 method.step="
    out = qterm_(command + "0.1,0.1000001,0.5").out
    shown = [line.split()[2:4] for line in out.splitlines()[2:5]]
    assert [name for name, _ in shown] == [f"step={step}" for step in steps[::-1]]
    assert [float(gap) for _, gap in shown] == pytest.approx(gaps, rel=2e-6)
    assert shown[1][1] != shown[2][1] and "least f found" in out and "†" not in out

    with open_store() as store:
        charts = view(folder, stored_pages(store, store.parent())[0])
    assert [run.data.metrics["f_gap/bowl"] for run in charts.runs] == pytest.approx(gaps)
    assert charts.runs[2].data.metrics["log10 f_gap by iterations/bowl"] == pytest.approx(
        np.log10(gaps[2])
    )
    assert "least f found" in str(charts.state["compareRunSections"])

    limits = {"tol": 0, "max_iter": 4, "workers": 1}
    table = qterm.lab.run("mine.py", "mine.py", **limits, **{"method.step": steps})
    assert table.summary["f_gap"].tolist() == pytest.approx(gaps)
    assert shown[1][1] in repr(table) and "least f found" in table._repr_html_()

    monkeypatch.setattr(summary, "_MOST_ROWS", 1)
    by_method = qterm_(command + "0.1,0.5").out.splitlines()[2:4]
    assert [line.split()[1] for line in by_method] == ["step=0.5", "step=0.1"]
