import shlex

import hydra
import pytest
from hydra._internal.core_plugins.basic_sweeper import BasicSweeper
from hydra.core.global_hydra import GlobalHydra
from hydra.core.override_parser.overrides_parser import OverridesParser
from lab.support import ROOT
from omegaconf import OmegaConf

from qterm.lab.cli.hydra.app import read_command
from qterm.lab.cli.hydra.folders import current
from qterm.lab.jobs.choices import CONF
from qterm.lab.jobs.job import check_config
from qterm.lab.model.command import Running
from qterm.lab.model.config import JobConfig, keys_of
from qterm.methods import ALL, METHODS


def given(arguments):
    return read_command(shlex.split(arguments), arguments).configs


def configs(arguments):
    return [config.as_dict() | {"output": config.output} for config in given(arguments)]


def values(arguments, group, key):
    return [config[group].get(key) for config in configs(arguments)]


@pytest.mark.parametrize(
    "arguments",
    [
        "method=alg1,abbmin2 method.tau=0.1,0.2 -m problem=set3 seed=2",
        "problem=glob(set*,exclude=[set1,set2,set3]) starts=range(1,3) precond=jacobi",
        "+note=a,b ~seed ++tol=1e-3 problem.n=${starts} +more={x:1} ~precond",
        "+precond@method.search=none,jacobi +where=${hydra:job.name} method={r:7}",
        "precond=jacobi,none",
        "experiment=table2 method=sl problem=set1,set2 problem.kappa=1e5 tol=1e-9",
        "experiment=table4 method=alg1,sdc,bb1 problem.name=ex15",
    ],
)
def test_the_configs_equal_those_that_hydra_composes(folder, arguments):
    ours = given(arguments)
    assert len(ours) > 1
    with hydra.initialize_config_dir(str(CONF), "qterm", version_base="1.3"):
        parser = OverridesParser.create(GlobalHydra.instance().config_loader())
        words = parser.parse_overrides([word for word in arguments.split() if word != "-m"])
        [jobs] = BasicSweeper.split_arguments(words, None)
        theirs = []
        for job in jobs:
            with current(whole := hydra.compose("config", job, return_hydra_config=True)):
                own = OmegaConf.masked_copy(
                    whole, list(whole.keys() - {"hydra", *keys_of(Running)})
                )
                theirs.append(JobConfig.from_dict(OmegaConf.to_container(own, resolve=True)))
    assert list(map(check_config, ours)) == list(map(check_config, theirs))
    assert not list(folder.iterdir())


def test_a_checkout_reads_its_own_conf_and_every_method_has_a_file():
    assert CONF == ROOT / "conf"
    found = given("method=glob(*)")
    assert {config.method.name for config in found} == set(ALL)
    for config in found:
        for key, bounds in config.method.search.items():
            default = check_config(config).method.parameters[key]  # None: the method chooses it
            ends = bounds.get("values") or [bounds["low"], bounds["high"]]
            assert default is None or min(ends) <= default <= max(ends)
            for end in ends:
                check_config(config.with_parameters({key: end}))
        assert "search" not in check_config(config).method.parameters


def test_table2_has_the_papers_cells_and_parameters():
    found = configs("experiment=table2")
    assert len({repr(config) for config in found}) == 7 * 5 * 3 * 3
    m = {(c["problem"]["name"], c["method"]["m"]) for c in found if c["method"]["name"] == "sl"}
    assert m == {("set1", 6), ("set2", 5), ("set3", 6), ("set4", 6), ("set5", 6)}


def test_table4_has_the_papers_parameters_and_runs_one_solve_at_a_time():
    command = read_command(["experiment=table4"], "")
    assert len(command.configs) == 14 * 7
    assert command.running.workers == 1
    assert {config.lockstep for config in command.configs} == {False}
    methods = {config.method.name: config.method.parameters for config in command.configs}
    published = {
        "alg1": {"tau": 0.1, "r": 5},
        "sl": {"m": 4},
        "sdc": {"h": 3, "s": 4},
        "mgc": {"d1": 4, "d2": 4},
        "abbmin2": {"tau": 0.3},
    }
    for name, parameters in published.items():
        assert methods[name].items() >= parameters.items()
    assert set(values("experiment=table4 method=alg1 method.tau=0.2", "method", "tau")) == {0.2}


def test_the_league_has_every_practical_method():
    found = configs("experiment=league problem.name=set1,ex15")
    assert {c["method"]["name"] for c in found} == set(METHODS) - {"sd", "mg", "dai_yang"}
    assert {c["problem"]["kind"] for c in found} == {"spectrum", "suitesparse"}


@pytest.mark.parametrize(
    ("arguments", "names"),
    [
        ("experiment=table4 problem.name=ex15,gyro_k", {"ex15", "gyro_k"}),
        ("+experiment=table2 problem.name=set2", {"set2"}),
        ("experiment=league problem=set4", {"set4"}),
        ("experiment=league 'problem.path=K (1).mtx'", {"K (1)"}),
        ("problem=set1,suitesparse problem.name=ex15", {"set1", "ex15"}),
        ("problem=poisson,suitesparse problem.name=ex15", {"poisson", "ex15"}),
        ("problem=file,suitesparse problem.path=K.mtx problem.name=ex15", {"K", "ex15"}),
    ],
)
def test_naming_problems_narrows_a_sweep(arguments, names):
    found = map(check_config, given(f"{arguments} method=bb1"))
    assert {config.problem.name for config in found} == names


def test_a_parameter_goes_to_the_methods_that_have_it(qterm_):
    ran = qterm_("method=sdc,bb1,mgc method.h=3,4 problem.n=50 starts=1")
    assert "method.h is no key of bb1, mgc" in ran.err
    assert "4 jobs: 4 run" in ran.out


@pytest.mark.parametrize("note", ["κ up to 1e6, as in [3]; it's slow (why?)", "007", "1e-3"])
def test_a_note_is_kept_as_it_was_typed(note):
    typed = ["experiment=table2", "problem=set1", f"tracking.note={note}", "tracking.name=1.10"]
    tracking = read_command(typed, "").running.tracking
    assert (tracking.name, tracking.note, tracking.curves) == ("1.10", note, "first")


def test_whole_numbers_may_have_an_exponent():
    assert values("problem.n=1e3,2e4", "problem", "n") == [1000, 20000]


def test_a_comma_in_a_path_does_not_split_it(folder):
    (folder / "a, é").mkdir()
    (folder / "a, é" / "r.py").write_text("import qterm\nclass Own(qterm.methods.SL): pass")
    (folder / "K,1.mtx").touch()
    assert values("'method=bb1,a, é/r.py:Own'", "method", "name") == ["bb1", "own"]
    assert values("problem.path=K,1.mtx,L.mtx", "problem", "path") == ["K,1.mtx", "L.mtx"]
    assert [c["output"] for c in configs("'output=a, é/x,1.npy,y.txt'")] == [
        "a, é/x,1.npy",
        "y.txt",
    ]
    command = read_command(["tune=tpe", "tune.folder=é,[1]", "tracking.uri=a,b/m.db"], "")
    assert (command.tune.folder, command.running.tracking.uri) == ("é,[1]", "a,b/m.db")


@pytest.mark.parametrize("arguments", ["help ui", "--help ui", "ui --help"])
def test_a_commands_help_shows_its_settings_as_they_are_typed(qterm_, capsys, arguments):
    with pytest.raises(SystemExit):
        qterm_(arguments)
    shown = capsys.readouterr().out
    assert "port=PORT" in shown
    assert "--port" not in shown


def test_a_users_own_config_folder(folder):
    (folder / "mine" / "experiment").mkdir(parents=True)
    (folder / "mine" / "experiment" / "short.yaml").write_text(
        "# @package _global_\nstarts: 3\nhydra: {sweeper: {params: {method: 'sl,r.py'}}}"
    )
    (folder / "mine" / "experiment" / "by_method").mkdir()
    (folder / "mine" / "experiment" / "by_method" / "short_sl.yaml").write_text("m: 9")
    (folder / "r.py").write_text("import qterm\nclass Own(qterm.methods.SL): pass")
    found = configs("--config-dir mine experiment=short")
    summary = [(c["method"]["name"], c["method"]["m"], c["starts"]) for c in found]
    assert summary == [("sl", 9, 3), ("own", 6, 3)]


OWN_PROBLEM = """import qterm
class Own(qterm.Problem):
    path: str = "a"
    def instance(self, rng):
        return qterm.Quadratic([1.0, 2.0], [1.0, 1.0])
"""


@pytest.mark.parametrize(
    ("file", "text", "flags"),
    [
        (
            "mine.yaml",
            "defaults: [config, override method: r.py, override problem: 'p.py:Own']",
            "--config-dir conf --config-name mine",
        ),
        (
            "config.yaml",
            "defaults: [schema/config, method: 'r.py:Mine', problem: p.py]",
            "--config-path conf",
        ),
        (
            "experiment/e.yaml",
            "# @package _global_\ndefaults: [override /method: r.py, override /problem: p.py]",
            "--config-dir conf experiment=e",
        ),
    ],
)
def test_defaults_can_name_a_rule_or_a_problem_file(folder, file, text, flags):
    (folder / "conf" / "experiment").mkdir(parents=True)
    (folder / "conf" / file).write_text(text)
    (folder / "r.py").write_text("import qterm\nclass Mine(qterm.methods.SL): pass")
    (folder / "conf" / "p.py").write_text(OWN_PROBLEM)
    found = map(check_config, given(f"{flags} method.m=3,4 problem.path=b"))
    summary = [(c.method.name, c.method.parameters["m"], c.problem.kind) for c in found]
    assert summary == [("mine", 3, "own"), ("mine", 4, "own")]
    assert values(f"{flags} method=bb1,r.py", "method", "name") == ["bb1", "mine"]


@pytest.mark.parametrize("flags", ["", "hydra/sweeper=basic", "hydra.run.dir=out"])
def test_only_a_key_that_was_set_counts_as_set(folder, flags):
    (folder / "experiment").mkdir()

    def command(text, arguments=""):
        (folder / "experiment" / "e.yaml").write_text(f"# @package _global_\n{text}")
        line = f"--config-dir . experiment=e tune=tpe {arguments} {flags}"
        return read_command(shlex.split(line), line)

    unset = command("# objective: see\n# tol: 1e-3\noutput: 'objective: ${tol}'")
    assert unset.tune.objective is None and unset.configs[0].has_default_test
    assert unset.configs[0].output == "objective: 1e-06"
    for chosen in (
        command("tol: 1e-6\ntune: {objective: iterations}"),
        command("seed: 1", "stop=gradient tune.objective=iterations"),
        command("seed: 1", "+atol=0 tune={objective:iterations}"),
    ):
        [config] = chosen.configs
        assert chosen.tune.objective == "iterations" and not config.has_default_test
        assert (config.stop, config.tol, config.atol) == ("gradient", 1e-6, 0)


def test_a_file_that_chooses_optunas_sweeper_is_pointed_to_tune(qterm_, folder):
    (folder / "mine.yaml").write_text("defaults: [config, override hydra/sweeper: optuna]")
    assert "tune=tpe" in qterm_("--config-dir . --config-name mine", status=2).err


def test_a_plus_sets_a_key_that_exists_and_stores_one_that_does_not():
    line = "tol=1e-3 problem.x0=ones problem.rhs=ones method.tau=0.1 precond=jacobi"
    added = " ".join(f"+{setting}" for setting in line.split())
    assert configs(f"method=alg1,bb1 {added}") == configs(f"method=alg1,bb1 {line}")
    assert check_config(given("+norm=max")[0]).added == {"norm": "max"}


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ("method=alg1,abmin2", "no method 'abmin2'. Did you mean abbmin2"),
        ("method=[alg1,bb1]", "write method=a,b"),
        ("problem=3", "no problem '3'"),
        ("problem=bcsstk14", "use problem.name=bcsstk14"),
        ("experiment=tabel2", "Did you mean table2"),
        ("method.tua=0.1", "Did you mean method.tau"),
        ("method=bb1,dy method.tau=0.1", "method.tau is no key of bb1, dy"),
        ("+method.depth=1", "method.depth is no key of alg1"),
        ("problem.kapa=10", "Did you mean problem.kappa"),
        ("kappa=10", "Did you mean problem.kappa"),
        ("strats=3", "Did you mean starts"),
        ("tracking.url=a", "Did you mean tracking.uri"),
        ("method.r=2.5", "method.r=2.5 has the wrong type"),
        ("tol=small", "tol=small has the wrong type"),
        ("method.tau=0.1,0.2,1.5", "tau must be"),
        ("method.r=0", "r must be"),
        ("problem.kappa=1e4,0.5", "problem.kappa must be"),
        ("tol=1e-6,0", "tol must be positive"),
        ("tol=1e6", "tol must be below 1"),
        ("seed=range(1000000000)", "over seed has more than 1,000,000 jobs"),
        ("seed=range(2000) starts=range(1,2000)", "over seed, starts has more than"),
        ("method=alg1, bb1", "Cannot read 'bb1'. A setting is key=value"),
        ("method = alg1", "no spaces"),
        ("-m report", "comes first"),
        ("method=ALG1", "Did you mean alg1"),
        ("problem.kapa=10 problem=set2", "no key of set2. Did you mean problem.kappa?"),
        ("problem.mirror=true", "no key of set1. It goes with problem=suitesparse or file."),
        ("problem=poisson problem.kappa=10", "It goes with problem=set1 to set5."),
        ("experiment=mine", "add --config-dir conf"),
        ("hydra/launcher=ray", "need their plugin"),
        ("hydra/sweeper=optuna hydra.sweeper.n_trials=5 -m", "use tune=tpe"),
        ("hydra.run.dir=a tol=2", "tol must be below 1"),
        ("-m hydra.sweep.dir=${nothing}", "nothing"),
        ("+hydra.callbacks.a._target_=absent.A", "absent.A"),
        ("-sc install=csh", "install=bash"),
        ("ui port=abc", "port must be a whole number"),
        ("ui port=99999", "port must be from 0 to 65535"),
        ("ui prot=1", "does not take 'prot=1'. Its settings are sweep=NAME, tracking.uri=URI"),
        ("figure1 size=3", "does not take 'size=3'"),
        ("figure1 n=1e9", "QTERM_MAX_GB"),
        ("methods alg1", "does not take 'alg1'"),
        ("report --sweep", "See qterm report --help"),
        ("tol=nan", "tol must be positive"),
        ("starts=0", "starts must be at least 1"),
        ("seed=-1", "seed must be at least 0"),
        ("workers=0", "workers must be at least 1"),
        ("workers=1,2", "cannot be swept"),
        ("starts=range(3,1)", "no jobs"),
        ("tol=interval(0,1)", "is no list"),
        ("tune.trials=4", "Add tune=tpe"),
        ("tol=1e-6,", "Cannot read 'tol=1e-6,'"),
        ("tol=${nothing}", "nothing"),
        ("seed=1 alg1", "Cannot read 'alg1'"),
        ("--tol 3", "see qterm --help"),
        ("reprot", "no command 'reprot'"),
        ("problem=file", "needs a path"),
        ("method=absent.py", "no rule or method file"),
        ("output=x.doc", "must end in"),
        ("tracking.uri=localhost:5000", "http://localhost:5000"),
    ],
)
def test_a_slip_gets_one_plain_message_and_leaves_nothing(qterm_, folder, arguments, words):
    ran = qterm_(arguments, status=2)
    assert words in ran.err
    assert len(ran.err.splitlines()) == 1
    assert not list(folder.iterdir())


def test_help_names_every_setting_and_cfg_shows_them(qterm_):
    shown, helped = qterm_("--cfg job method=sdc").out, qterm_("--help").out
    keys = {line.partition(":")[0] for line in shown.splitlines() if line[0] != " "}
    assert {"tol", "workers", "method"} <= keys
    assert [key for key in keys if f"{key}=" not in helped and f"{key}." not in helped] == []
    assert "h: 8" in shown
