"""Variants of a method, dict overrides, the labels that show them, and a study's ranges."""

import pytest
from lab.support import runs

import qterm.lab
from qterm.errors import InputError
from qterm.lab.cli.hydra.app import command_of
from qterm.lab.jobs.job import check_config
from qterm.lab.model.labels import job_name, sweep_name, varying_keys
from qterm.lab.model.space import Dimension
from qterm.lab.python.arguments import command_from
from qterm.lab.store import open_store
from qterm.lab.tune.search import read_space
from qterm.methods import Alg1
from qterm.problems import Spectrum

OWN = "import qterm\nclass Own(qterm.methods.SL):\n    tau: float = 0.5"


@pytest.fixture(autouse=True)
def files(folder):
    (folder / "own.py").write_text(OWN)
    (folder / "saved.yaml").write_text("name: alg1\ntau: 0.12\nr: 5")


def checked(command):
    return [check_config(config) for config in command.configs]


def names(command):
    configs = checked(command)
    return [job_name(config, varying_keys(configs)) for config in configs]


@pytest.mark.parametrize(
    ("line", "given", "expected"),
    [
        (
            "method=gd,fista,{name:fista,restart:true},{name:own.py,tau:0.1}",
            {
                "method": [
                    "gd",
                    "fista",
                    {"name": "fista", "restart": True},
                    {"name": "own.py", "tau": 0.1},
                ]
            },
            ["gd set1", "fista set1 restart=False", "fista set1 restart=True", "own set1 tau=0.1"],
        ),
        (
            "method=sdc method={h:3,s:4},{h:8,s:6}",
            {"method": [{"name": "sdc", "h": 3, "s": 4}, "sdc"]},
            ["sdc set1 h=3 s=4", "sdc set1 h=8 s=6"],
        ),
        (
            "method=gd,{name:fista,step:0.1} method.step=1/L,1.9/L",
            {"method": ["gd", {"name": "fista", "step": 0.1}], "method.step": ["1/L", "1.9/L"]},
            ["gd set1 step=1/L", "gd set1 step=1.9/L", "fista set1 step=0.1"],
        ),
        (
            "problem={n:10,kappa:5},{n:2e1,kappa:6}",
            {"problem": [{"n": 10, "kappa": 5}, Spectrum(n=20, kappa=6)]},
            ["alg1 set1 n=10 kappa=5", "alg1 set1 n=20 kappa=6"],
        ),
        (
            "problem={name:set2,n:9},{name:ex15},{name:poisson,n:16},{kind:logistic,name:iris}",
            {
                "problem": [
                    {"name": "set2", "n": 9},
                    {"name": "ex15"},
                    {"name": "poisson", "n": 16},
                    {"kind": "logistic", "name": "iris"},
                ]
            },
            ["alg1 set2", "alg1 ex15", "alg1 poisson", "alg1 iris"],
        ),
        (
            "problem=function problem={name:wood,n:4},{name:wood,n:8}",
            {"problem": "function", "problem.name": "wood", "problem.n": [4, 8]},
            ["alg1 wood n=4", "alg1 wood n=8"],
        ),
        (
            "method=alg1,bb1 method.tau=0.1 method.r=5",
            {"method": [Alg1(tau=0.1), "bb1"]},
            ["alg1 set1 tau=0.1", "bb1 set1"],
        ),
        (
            "method=saved.yaml,bb1",
            {"method": ["saved.yaml", "bb1"]},
            ["alg1 set1 tau=0.12", "bb1 set1"],
        ),
    ],
)
def test_both_doors_run_exactly_these_jobs(line, given, expected):
    assert names(command_of(line)) == names(command_from(given)) == expected
    assert checked(command_of(line)) == checked(command_from(given))


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("method=alg1,{name:bb1,tau:0.1}", "method.tau is no key of bb1"),
        ("method=sdc method={hh:3}", "Did you mean method.h"),
        ("method={name:abmin2}", "Did you mean abbmin2"),
        ("method={name:alg1,tau:0.1", "Cannot read"),
        ("method={name:alg1,tau:[1,2]}", "wrong type"),
        ("method.tau=interval(0.1,0.9)", "with tune=tpe"),
        ("tune=tpe problem.kappa=interval(10,100)", "is no list"),
    ],
)
def test_a_wrong_variant_or_range_is_refused(line, words):
    with pytest.raises(InputError, match=words):
        checked(command_of(line))


def test_an_experiments_own_parameters_label_nothing():
    for experiment in ("table2", "table4", "adaptive", "spg"):
        assert not any(c.method.changed for c in command_of(f"experiment={experiment}").configs)
    narrowed = "experiment=table4 problem={name:ex15} method=alg1,sdc method.tau=0.3 method.h=3"
    assert names(command_of(narrowed)) == ["alg1 ex15 tau=0.3", "sdc ex15"]


def test_a_changed_parameter_is_shown_everywhere_and_changes_no_identity(qterm_, folder):
    (folder / "experiment").mkdir()
    (folder / "experiment/e.yaml").write_text("# @package _global_\nmethod: {first_step: 0.01}")
    problem = "problem=logistic problem.name=iris workers=1"
    assert "first_step" not in qterm_(f"-cd . experiment=e method=fista {problem}").out
    out = qterm_(f"method=fista,adapgm method.first_step=1e-2 {problem}").out
    assert out.count("first_step=0.01") == 2 and "1 run, 1 reused" in out
    assert ["first_step=0.01" in run.info.run_name for run in runs(folder)] == [True, True]
    qterm_("report output=report")
    page = (folder / "report/index.html").read_text()
    assert "FISTA (first" in page and "AdaPGM (first".lower() in page.lower()
    with open_store(None) as store:
        assert [run.config.method.changed for run in store.sweep().runs] == [("first_step",)] * 2


@pytest.mark.parametrize(
    ("line", "spaces"),
    [
        ("method.tau=tag(log,interval(0.1,0.9))", [{"tau": Dimension(0.1, 0.9, log=True)}]),
        ("method=gd method.step=choice(1/L,2)", [{"step": Dimension(values=["1/L", 2.0])}]),
        ("method.r=interval(2,9)", [{"r": Dimension(2, 9)}]),
        ("method.gamma=int(interval(2,4))", [{"gamma": Dimension(2, 4)}]),
        (
            "method.r=range(1,4) method.psi=choice(I,A)",
            [{"r": Dimension(1, 3), "psi": Dimension(values=["I", "A"])}],
        ),
        ("method.r=range(2,7,2)", [{"r": Dimension(values=[2, 4, 6])}]),
        ("method=own.py method.tau=choice(0.1,0.2)", [{"tau": Dimension(values=[0.1, 0.2])}]),
        (
            "method.search.tau=interval(0.2,0.3)",
            [{"tau": Dimension(0.2, 0.3), "r": Dimension(1, 20)}],
        ),
        # These two have always meant a study for each value.
        ("method.r=range(1,3) method.search.r=null", [{"tau": Dimension(0.01, 0.99)}] * 2),
        (
            "method.gamma=choice(1.1,1.2) method.search.r=null",
            [{"tau": Dimension(0.01, 0.99)}] * 2,
        ),
    ],
)
def test_a_study_takes_hydras_ranges_as_its_space(line, spaces):
    kinds = {"tau": float, "r": int, "psi": str, "gamma": float, "step": float}
    found = [read_space(c.method.search, kinds) for c in command_of(f"tune=tpe {line}").configs]
    assert repr(found) == repr(spaces)  # which tells whole numbers from others


def test_a_studys_trials_keep_to_its_interval(qterm_):
    line = "tune=grid tune.trials=4 tune.validation_starts=2 starts=2 problem.n=20 workers=1"
    qterm_(f"{line} 'method.tau=interval(0.5,0.7)' method.r=3")
    trials = qterm.lab.results()
    assert sorted(trials["method.tau"]) == [0.3, 0.5, 0.6, 0.7]  # the default is always tried
    assert set(qterm.lab.results(per_start=True)["method.r"]) == {3}


def test_a_note_is_no_part_of_a_sweeps_name():
    note = "tracking.note=it's not method=bb1"
    assert sweep_name(command_of(f'method=cg "{note}"').line) == "cg"
    assert sweep_name(command_from({"method": "cg", "tracking.note": note}).line) == "cg set1"
