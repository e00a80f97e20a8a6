"""The files in conf/ against the classes, and configs that users write or have kept."""

import argparse
import dataclasses
import logging
import shlex
import shutil
from pathlib import Path

import pytest

import qterm.lab
from qterm.errors import InputError
from qterm.lab.cli.hydra import app
from qterm.lab.jobs import choices
from qterm.lab.jobs.choices import CONF
from qterm.lab.jobs.job import check_config
from qterm.lab.model.command import SAMPLERS, Running, Tuning
from qterm.lab.model.config import Solving
from qterm.lab.model.yaml_files import read_yaml
from qterm.lab.python.arguments import command_from
from qterm.lab.solvers.methods import line_search_keys
from qterm.methods import ALL, METHODS
from qterm.problems import KINDS
from qterm.problems.generated import SETS

SMOOTH_TEST = ("gradient_max", 0, 1e-6)


def typed(line):
    return [check_config(config) for config in app.command_of(line).configs]


def stopping_test(config, is_smooth):
    config = config.with_test(is_smooth)
    return config.stop, config.tol, config.atol


def write(path, text):
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    Path(path).write_text(text)


def expected_files():
    root = dataclasses.asdict(Solving()) | dataclasses.asdict(Running()) | {"output": None}
    yield "config", root | {"curves": [], "components": []}
    for name, method in ALL.items():
        unset = {} if name in METHODS else dict.fromkeys(line_search_keys(method))
        yield f"method/{name}", {"name": name, **method.defaults(), **unset}
    yield "method/shared/rule", dict.fromkeys(line_search_keys(ALL["bb1"]))
    for kind, problem in KINDS.items():
        for name in SETS if kind == "spectrum" else [kind]:
            own = name if name in SETS else problem.name or None
            yield f"problem/{name}", {"kind": kind, **problem.defaults(), "name": own}
    for sampler in SAMPLERS:
        yield f"tune/{sampler}", dataclasses.asdict(Tuning(sampler))


def test_each_file_lists_the_keys_and_the_defaults_of_its_class():
    for name, expected in expected_files():
        listed = read_yaml(CONF / f"{name}.yaml")
        listed = {key: listed[key] for key in listed.keys() - {"defaults", "search"}}
        assert listed == expected, name
        assert {k: type(v) for k, v in listed.items()} == {k: type(v) for k, v in expected.items()}


def test_every_rules_file_includes_the_keys_that_rules_share():
    for name in METHODS:
        assert "shared/rule@_here_" in read_yaml(CONF / f"method/{name}.yaml")["defaults"]


def test_an_edit_takes_effect_on_the_command_line_and_in_python(folder, monkeypatch):
    edited = shutil.copytree(CONF, folder / "conf")
    for name, old, new in [
        ("config", "tol: 1.0e-6", "tol: 1e-9"),
        ("config", "method: alg1", "method: sdc"),
        ("config", "resume: true", "resume: false"),
        ("method/sdc", "h: 8", "h: ${starts}"),
        ("method/shared/rule", "first_step: null", "first_step: 0.5"),
        ("problem/set2", "n: 1000", "n: 1e2"),
        ("tune/grid", "trials: 30", "trials: 7"),
    ]:
        file = edited / f"{name}.yaml"
        file.write_text(file.read_text().replace(old, new))
    commands = [app.command_of("--config-path conf problem=set2 tune=grid")]
    for module in (app, choices):
        monkeypatch.setattr(module, "CONF", edited)
    commands += [app.command_of("problem=set2 tune=grid")]
    for command in (*commands, command_from({"problem": "set2", "tune": "grid"})):
        [config] = map(check_config, command.configs)
        assert (config.method.parameters["h"], config.problem.parameters["n"]) == (10, 100)
        assert (command.tune.trials, command.running.resume) == (7, False)
        assert stopping_test(config, is_smooth=False) == ("gradient", 1e-9, 0)
        assert stopping_test(config, is_smooth=True) == SMOOTH_TEST
        assert config.method.parameters["first_step"] == 0.5 and not config.method.changed


def test_the_files_that_a_user_copied_from_an_earlier_release_still_work(folder):
    root = "schema/config, method: mine, problem: set2, _self_, override hydra/sweeper: qterm"
    write("conf/config.yaml", f"defaults: [{root}]\ntol: 1e-6")
    write("conf/method/mine.yaml", "defaults: [/schema/method/alg1@_here_, _self_]\nr: 3")
    write("conf/problem/set2.yaml", "defaults: [/schema/problem/spectrum@_here_, _self_]\nn: 9")
    [config] = typed("--config-path conf method.tau=0.1 resume=false")
    assert (config.method.name, config.problem.parameters["n"]) == ("alg1", 9)
    assert config.method.parameters.items() >= {"tau": 0.1, "r": 3, "psi": "I"}.items()
    assert stopping_test(config, is_smooth=True) == ("gradient", 1e-6, 0)


def test_an_options_file_can_set_keys_at_the_root(folder):
    write("conf/problem/p.yaml", "# @package _global_\nproblem: {kind: poisson}\nstarts: 3")
    [config] = typed("--config-dir conf problem=p")
    assert (config.problem.kind, config.starts) == ("poisson", 3)


def test_an_experiments_keys_go_to_the_methods_that_have_them(folder, caplog):
    keys = "method: {tau: 0.1, depth: 4, search: {tau: {low: 0.05}}}\nproblem: {kappa: 10}"
    write("conf/experiment/e.yaml", f"# @package _global_\n{keys}")
    write("conf/experiment/by_method/e_abb.yaml", "tau: 0.2")
    write("own.py", "import qterm\nclass Own(qterm.methods.SL):\n    depth: int = 1")
    line = "--config-dir conf experiment=e method=alg1,abb,bb1,own.py problem=poisson"
    for flags in ("", "hydra.sweep.dir=runs"):
        alg1, abb, bb1, own = (config.method for config in typed(f"{line} {flags}"))
        assert (alg1.parameters["tau"], abb.parameters["tau"]) == (0.1, 0.2)
        assert (bb1.parameters, bb1.search, own.parameters["depth"]) == ({}, {}, 4)
        assert alg1.search["tau"] == {"low": 0.05, "high": 0.99}
    assert "method.tau is no key of bb1, own, which will run without it." in caplog.messages


@pytest.mark.parametrize(
    ("file", "text", "words"),
    [
        ("experiment/e", "# @package _global_\nmethod: {tua: 1}", "Did you mean method.tau"),
        ("experiment/e", "# @package _global_\ntoll: 1", "toll, which a config file sets. Did"),
        ("experiment/e", "# @package _global_\nstarts: many", "starts=many has the wrong type"),
        ("experiment/e", "# @package _global_\ntracking: {run_name: a}", "no key tracking.run_"),
        ("experiment/e", "starts: [1", r"e\.yaml.*line 1"),
        ("method/m", "_target_: qterm.methods.Alg1", "has _target_, but needs a built-in name"),
        ("method/m", "name: alg11", "Did you mean alg1"),
        ("problem/p", "n: 3", "needs a built-in kind"),
    ],
)
def test_a_slip_in_a_file_is_refused_by_its_name(folder, file, text, words):
    write(f"conf/{file}.yaml", text)
    with pytest.raises(InputError, match=words):
        typed(f"--config-dir conf {file.replace('/', '=')}")


@pytest.mark.parametrize(
    "job",
    [
        "method=cg problem=set3 problem.n=30 precond=jacobi starts=2 +norm=max",
        "method=own.py method.step=0.5/L problem=logistic problem.name=iris max_iter=5",
    ],
)
def test_a_runs_stored_config_repeats_it(qterm_, folder, job):
    write("own.py", "import qterm\nclass Own(qterm.methods.ALL['gd']):\n    name = 'own'")
    qterm_(f"{job} workers=1")
    [stored] = folder.glob("mlruns/*/*/artifacts/config.yaml")
    write("got/config.yaml", stored.read_text())
    write("got/kept.yaml", stored.read_text())
    assert "1 reused" in qterm_("--config-path got workers=1").out
    expected = typed("-cp got")
    for flags in (
        "-cd got -cn config",
        "-cd got -cn kept.yaml",
        "-cn got/kept",
        "-cp got -cn kept",
    ):
        assert typed(f"{flags} resume=false") == expected
    first = qterm.lab.results()
    assert "1 run" in qterm_("--config-path got workers=1 resume=false").out
    assert qterm.lab.results()["iterations"].item() == first["iterations"].item()


def test_a_config_that_is_not_read_gets_a_warning(folder, caplog):
    write("got/config.yaml", "method: {name: cg}\nproblem: {kind: poisson}")
    assert [config.method.name for config in typed("--config-dir got")] == ["alg1"]
    assert [config.method.name for config in typed("--config-path .")] == ["alg1"]
    assert "without --config-name config" in caplog.messages[0]
    assert "has no config.yaml" in caplog.messages[1]
    shutil.copy("got/config.yaml", ".")
    assert [config.method.name for config in typed("-cn config")] == ["cg"]


def test_a_config_that_builds_on_itself_is_refused(folder):
    write("conf/config.yaml", "defaults: [config, _self_]")
    with pytest.raises(InputError, match="names itself"):
        typed("--config-dir conf --config-name config")


def test_every_help_text_is_a_string_as_python_3_14_demands(qterm_, monkeypatch):
    add = argparse.ArgumentParser.add_argument

    def add_checked(parser, *names, help=None, **options):
        assert isinstance(help, str | None)
        return add(parser, *names, help=help, **options)

    monkeypatch.setattr(argparse.ArgumentParser, "add_argument", add_checked)
    assert "--config-path" in qterm_("--hydra-help").out


@pytest.mark.parametrize(
    ("flags", "shown"),
    [
        ("--cfg job -p method method={name:sdc,h:3}", "# @package method\nname: sdc\nh: 3\n"),
        ("--cfg job --resolve output=${problem.n}.npy problem.n=1e2", "output: 100.npy"),
        ("--cfg hydra method=cg", "method: cg"),
        ("--info defaults problem.name=ex15", "problem/suitesparse"),
        ("--info config method.tau=0.25", "tau: 0.25"),
    ],
)
def test_hydras_flags_show_the_job(qterm_, monkeypatch, caplog, flags, shown):
    caplog.set_level(logging.WARNING)  # --info sets up logging for the whole process
    monkeypatch.setattr(logging.getLogger(), "handlers", [])
    assert shown in qterm_(shlex.join(flags.split())).out
