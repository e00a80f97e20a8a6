"""`qterm report` on a real store."""

import csv

import pytest
import scipy
from lab.support import runs

from qterm.lab.cli import console

pytestmark = pytest.mark.slow


def table(folder, name):
    return list(csv.DictReader((folder / f"tables/{name}.csv").read_text("utf-8").splitlines()))


def test_report_agrees_with_mlflow_and_finds_an_earlier_sweep(qterm_, folder):

    uri = "'tracking.uri=my store/mlflow.db'"
    qterm_(f"-m method=alg1,cr problem=set3 starts=5 {uri}")
    qterm_(f"method=bb1 problem.n=10 starts=1 {uri}")
    latest, earlier = (
        line.split()[0] for line in qterm_(f"report --list {uri}").out.splitlines()[2:]
    )

    assert f"reports/{latest}/index.html" in qterm_(f"report {uri}").out
    assert [row["method"] for row in table(folder / "reports" / latest, "iterations")] == ["bb1"]

    qterm_(f"report sweep={earlier} baseline=cr --output out {uri}")
    logged = {job.data.params["method.name"]: job.data.metrics for job in runs(folder / "my store")}
    for row in table(folder / "out", "iterations"):
        assert float(row["mean"]) == pytest.approx(logged[row["method"]]["iterations"])
    (distance,) = table(folder / "out", "distance-from-cr")
    assert 1 < float(distance["low"]) < float(distance["ratio"]) < float(distance["high"]) < 4
    assert 0.7 < float(table(folder / "out", "paper-table2")[0]["ratio"]) < 1.3
    assert (folder / "out/figures/convergence-set3.pdf").read_bytes().startswith(b"%PDF")

    assert "Choose from: bb1" in qterm_(f"report baseline=cg {uri}", status=2).err
    assert "holds no sweep" in qterm_(f"report sweep=zzz {uri}", status=2).err


def test_commands_are_joined_and_an_edited_matrix_is_kept_apart(qterm_, folder):
    problem = "problem=file problem.path=K.mtx"
    for largest, command in ((9, "bb1 starts=2"), (9, "bb1,cr starts=3"), (7, "cr starts=3")):
        scipy.io.mmwrite(folder / "K.mtx", scipy.sparse.diags_array([1.0, 2, 5, largest]))
        qterm_(f"method={command} {problem}")
    third, second, first = (row.split()[0] for row in qterm_("report --list").out.splitlines()[2:])
    (folder / "style.yaml").write_text("order: [cr]\nwidth: 8cm")

    done = qterm_(f"report sweep={first},{second},{third} style=style.yaml")
    assert "The files of K differ" in done.err
    rows = table(folder / "reports" / f"{first}+{second}+{third}", "iterations")
    assert [(row["from"], row["method"], row["starts"]) for row in rows] == [
        (first, "cr", "3"),
        (first, "bb1", "3"),
        (third, "cr", "3"),
    ]
    assert "lacks an id" in qterm_(f"report sweep={first},", status=2).err
    assert "Cannot read the style" in qterm_("report style=none.yaml", status=2).err


def test_a_long_report_tells_a_log_of_its_progress(monkeypatch, capsys):
    monkeypatch.setattr(console, "QUIET_SECONDS", 0)
    with console.logged_progress(2, "plots") as advance:
        advance()
    assert capsys.readouterr().err == "1 of 2 plots\n"


def test_stopped_commands_say_what_is_kept_and_what_is_lacking(qterm_, monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr("qterm.lab.sweep.log_failure", interrupt)
        patch.setattr("qterm.lab.cli.report._list", interrupt)
        assert "jobs are kept" in qterm_("seed=0,1,2 problem.n=10 workers=1", status=130).err
        assert qterm_("report --list", status=130).err == "Stopped.\n"
    assert "lacks 2 jobs that did not finish" in qterm_("report").err


@pytest.mark.parametrize(
    ("arguments", "message"),
    [("", "There is no store"), ("basline=cr", "baseline=METHOD"), ("plots=3", "plots=all")],
)
def test_slips_get_one_message_and_write_nothing(qterm_, folder, arguments, message):
    assert message in qterm_(f"report {arguments}", status=2).err
    assert not list(folder.iterdir())
