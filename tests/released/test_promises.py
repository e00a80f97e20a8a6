"""A program written against a release keeps working, and what it stored keeps opening."""

import functools
import json
import shutil
import warnings
from pathlib import Path

import pandas as pd
import pytest
import yaml
from lab.support import client, view
from released import record

import qterm.lab
from qterm.lab.analysis.samples import case_of
from qterm.lab.store import open_store
from qterm.lab.views.pages import stored_pages

pytestmark = pytest.mark.slow

HERE = Path(__file__).parent
COMMANDS = {"0.1.0": 4, "0.2.0": 7, "0.3.0": 10}  # how many of those in `record` each release ran
RELEASES = [json.loads((HERE / f"{version}-surface.json").read_text()) for version in COMMANDS]


def released(part):
    return [item for release in RELEASES for item in release[part].items()]


def assert_takes_the_same_calls(now, then):
    """Parameters keep their order, kind and default. Later ones must be optional."""
    positional = [p for p in then if "POSITIONAL" in p[1]]
    assert now[: len(positional)] == positional
    assert [p for p in then if p not in now] == []
    assert [p for p in now if p not in then and p[2] is None and "VAR" not in p[1]] == []


@pytest.mark.parametrize("package", record.PACKAGES)
def test_public_names_and_signatures(package):
    names = record.public_names()
    for name, then in released("names"):
        if name.rpartition(".")[0] != package:
            continue
        now = names[name]
        assert_takes_the_same_calls(now.get("parameters", []), then.get("parameters", []))
        for member, value in then.get("members", {}).items():
            if isinstance(value, list):
                assert_takes_the_same_calls(now["members"][member], value)
            else:
                assert now["members"][member] == value


def test_what_a_rule_sees():
    seen = {}

    class Looking(qterm.Rule):
        def stepsize(self, now, past):
            if now.k == 2:
                fields = "k norm c0 c1 c2 c3 c4 sd mg bb1 bb2 rho alpha momentum fell_back"
                seen.update({name: getattr(past[-1], name) for name in fields.split()})
                assert past[-2:].mg.min() == min(past["mg"]) and now.psi.c2 == now.c2
            return now.sd

    qterm.solve([[2, 1], [1, 3]], [1, 0], method=Looking, maxiter=3, compiled=False)
    assert (seen["k"], seen["c0"], seen["c4"]) == (1, 0.25, pytest.approx(0.25 * 125))


def holds(now, then):
    if isinstance(then, dict):
        return all(key in now and holds(now[key], value) for key, value in then.items())
    return now == then or then is None or then == "???"


@pytest.mark.parametrize("group", ["method", "problem", "precond", "tune", "experiment"])
def test_config_options_keys_and_defaults(qterm_, group):
    shown = functools.cache(lambda option: yaml.safe_load(qterm_(f"{option} --cfg job").out))
    for option, then in released("configs"):
        if option.startswith(group):
            # It read iterations, but meant what a sweep is ranked by, as null now does.
            (then.get("tune") or {}).pop("objective", None)
            assert holds(shown(option), then), option


@pytest.mark.parametrize(
    ("command", "words"),
    [
        ("report", "sweep= baseline= output= plots= tracking.uri= --list"),
        ("ui", "tracking.uri= port="),
        ("figure1", "output= n= iterations= seed="),
        ("matrices", "text --cached"),
        ("methods", ""),
    ],
)
def test_commands_and_their_settings(qterm_, capsys, command, words):
    with pytest.raises(SystemExit) as stop:
        qterm_(f"{command} --help")
    shown = capsys.readouterr().out
    assert stop.value.code == 0 and [word for word in words.split() if word not in shown] == []


def test_metric_param_and_tag_names(qterm_, folder):
    for name, text in record.FILES.items():
        (folder / name).write_text(text)
    for number, command in enumerate(record.COMMANDS):
        qterm_(command, status=int(number == 1))  # which has a job that fails
    for table, names in record.stored_names("mlflow.db").items():
        assert {name for release in RELEASES for name in release[table]} - set(names) == set()


@pytest.fixture
def old_commands(folder, version):
    """The ids of the commands in a store that a release wrote, unpacked in the current folder."""
    shutil.unpack_archive(HERE / f"{version}-store.tar.xz", folder, filter="data")
    runs = client(folder).search_runs(["1"], order_by=["attributes.start_time ASC"])
    return list({run.data.tags.get("qterm.command"): run.info.run_id for run in runs}.items())


def id_of(old_commands, number):
    first = record.COMMANDS[number].split()[0]
    return next(id for command, id in old_commands if command and command.split()[1] == first)


SWEEPS = {"0.1.0": (0, 1, 2), "0.2.0": (2, 4, 5), "0.3.0": (4, 7, 8)}


@pytest.mark.parametrize(("version", "number"), [(v, n) for v in SWEEPS for n in SWEEPS[v]])
def test_an_old_sweep_reads_whole(old_commands, folder, number):
    sweep = id_of(old_commands, number)
    for name, per_start in (("jobs", False), ("starts", True)):
        then = pd.read_csv(folder / "expected" / str(number) / f"{name}.table")
        with warnings.catch_warnings(action="ignore"):  # of the job that failed
            qterm.lab.results(sweep, per_start=per_start).to_csv("now.csv", index=False)
        pd.testing.assert_frame_equal(pd.read_csv("now.csv")[then.columns], then)
    for run_id, solves in then.groupby("run_id"):
        lengths = [len(curve.stepsizes) for curve in qterm.lab.curves(run_id)]
        assert lengths == solves["iterations"].tolist()


@pytest.mark.parametrize(
    ("version", "number", "tables"),
    [
        ("0.1.0", 1, "iterations accuracy"),
        ("0.1.0", 2, "iterations ratios"),
        ("0.1.0", 3, "validation tuned study1-trials"),
        ("0.2.0", 5, "evaluations ratios"),
        ("0.2.0", 6, "validation tuned study1-trials"),
        ("0.3.0", 7, "f_gap f evaluations accuracy ranking"),
        ("0.3.0", 8, "evaluations iterations ratios ranking"),
        ("0.3.0", 9, "validation verdicts study1-trials study1-validation"),
    ],
)
def test_an_old_sweep_or_study_reports_the_same_figures(
    qterm_, old_commands, folder, number, tables
):
    qterm_(f"report sweep={id_of(old_commands, number)} output=now plots=none")
    for table in tables.split():
        then = pd.read_csv(folder / "expected" / str(number) / f"{table}.csv")
        now = pd.read_csv(folder / "now" / "tables" / f"{table}.csv")
        pd.testing.assert_frame_equal(now[then.columns], then)


@pytest.mark.parametrize("version", COMMANDS)
def test_an_old_store_takes_new_runs_and_a_tuned_file_runs(qterm_, old_commands, folder):
    [tuned] = (folder / "tuned").glob("abbmin2-*.yaml")
    qterm_(f"method={tuned.relative_to(folder)} {record.SMALL}")
    assert qterm.lab.results()["method.tau"].item() == yaml.safe_load(tuned.read_text())["tau"]
    assert len(qterm.lab.results(id_of(old_commands, 0))) == 4


@pytest.mark.parametrize("version", COMMANDS)
def test_the_ui_opens_on_charts_of_every_old_command(old_commands, folder, version):
    with open_store() as store:
        pages = [stored_pages(store, row)[0] for row in list(store.parents(("sweep", "study")))]
    assert len(pages) >= COMMANDS[version]
    for shown in (view(folder, page) for page in pages):
        logged = {key for run in shown.runs for key in run.data.metrics}
        assert "objective" in logged or any(key.startswith("curve/") for key in logged)
        assert shown.charts


@pytest.mark.parametrize("version", ["0.2.0", "0.3.0"])
def test_a_new_sweep_joins_an_old_one_on_the_same_problems(qterm_, old_commands, folder):
    qterm_(record.COMMANDS[4].replace("spg,lbfgsb,scipy_cg,alg1", "bb1,spg"))
    with open_store() as store:
        sweeps = [store.sweep(id_of(old_commands, 4)), store.sweep()]
    ids = [{run.problem_id for run in sweep.runs} for sweep in sweeps]
    cases = [{case_of(run) for run in sweep.runs} for sweep in sweeps]
    assert ids[0] == ids[1] and cases[0] == cases[1] and len(cases[0]) == 2
