"""Hydra's folders and callbacks, against a plain @hydra.main program on the same configs."""

import json
import shlex
import shutil
import subprocess
import sys

import numpy as np
import pytest
import yaml
from lab.support import runs

from qterm.lab.cli.hydra.app import read_command
from qterm.lab.jobs.choices import CONF

pytestmark = pytest.mark.slow

SMALL = "problem.n=20 problem.kappa=10 starts=2"
WATCH = "+hydra.callbacks.watch._target_=watch.Watch"
CALLBACK = """
import json, logging, os
from hydra.core.hydra_config import HydraConfig

def tell(event, config, job_return=None, **others):
    job = event.startswith("on_job")
    top = config.hydra.runtime.cwd
    seen = {
        "event": event,
        "others": sorted(others),
        "folder": os.path.relpath(os.getcwd(), top),
        "job": job and [config.method.name, HydraConfig.get().job.override_dirname],
        "returned": job_return and [
            job_return.status.name, job_return.overrides, job_return.cfg.seed
        ],
    }
    if job_return:
        value = job_return._return_value
        seen["value"] = str(value) if isinstance(value, Exception) else value
        logging.getLogger(__name__).info("heard of an end")
    with open(os.path.join(top, "events"), "a") as file:
        print(json.dumps(seen), file=file)

class Watch:
    def __getattr__(self, event):
        return lambda **given: tell(event, **given)
"""
STOCK = f"""
import os, shlex, sys
import hydra

@hydra.main({str(CONF)!r}, "config", version_base="1.3")
def main(config):
    if config.output:
        open(config.output, "w").close()

top = os.getcwd()
for number, line in enumerate(sys.argv[1:]):
    os.mkdir(os.path.join(top, str(number)))
    os.chdir(os.path.join(top, str(number)))
    sys.argv[1:] = shlex.split(line)
    main()
"""
COMPARED = [
    "method=bb1 tol=1e-6 hydra.run.dir=out/${method.name} hydra.job.chdir=true output=x.npy",
    "-m method=bb1,cg seed=1,2 tol=1e-6 hydra.sweep.dir=s hydra.output_subdir=cfg "
    "output=${hydra:runtime.output_dir}/x${hydra:job.num}.npy",
    "-m method=bb1,cg +tag=a hydra.sweep.dir=s/${tag} hydra.job.chdir=true output=x.txt "
    "hydra.sweep.subdir=${hydra:job.override_dirname} hydra.job.config.override_dirname.kv_sep=-",
]
COMPARED = [f"{line} {SMALL} {WATCH} hydra.job.name=solve" for line in COMPARED]


@pytest.fixture(autouse=True)
def callback(folder, monkeypatch):
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    (folder / "watch.py").write_text(CALLBACK)


@pytest.fixture(scope="module")
def stock(tmp_path_factory):
    top = tmp_path_factory.mktemp("stock")
    (top / "watch.py").write_text(CALLBACK)
    (top / "stock.py").write_text(STOCK)
    subprocess.run([sys.executable, "stock.py", *COMPARED], cwd=top, check=True)
    return top


def events(folder):
    return [json.loads(line) for line in (folder / "events").read_text().splitlines()]


def ends(folder):
    return [event for event in events(folder) if event["event"] == "on_job_end"]


def files(folder):
    found = (path.relative_to(folder) for path in folder.rglob("*") if path.is_file())
    return {str(path) for path in found if not path.parts[0].startswith(("ml", "watch", ".qterm"))}


def comparable(path, top):
    content = yaml.safe_load(path.read_text().replace(str(top), "TOP"))
    if "hydra" in content:
        del content["hydra"]["runtime"]["config_sources"], content["hydra"]["overrides"]["hydra"]
    if "method" in content:  # qterm also has the unset keys of a study
        content["method"].setdefault("search", {})
        assert content.pop("tune", None) is None
    return content


@pytest.mark.parametrize("number", range(len(COMPARED)))
def test_files_and_callbacks_are_those_of_a_stock_program(qterm_, folder, stock, number):
    ran, theirs = qterm_(COMPARED[number]), stock / str(number)
    assert "heard of an end" in ran.err
    assert "no effect" not in ran.err
    assert "Nothing reads" not in ran.err
    assert files(folder) == files(theirs)
    for name in files(folder):
        if name.endswith(".yaml"):
            assert comparable(folder / name, folder) == comparable(theirs / name, theirs), name
    assert [e | {"value": 0} for e in events(folder)] == [e | {"value": 0} for e in events(theirs)]


def test_reused_skipped_and_workers_jobs_all_end_with_their_results(qterm_, folder):
    np.savetxt("K.txt", np.diag([1.0, 2, 5]))
    (folder / "fussy.py").write_text(
        "import qterm\nclass Fussy(qterm.Rule):\n"
        "    def stepsize(self, now, past):\n        raise RuntimeError('no step')"
    )
    sweep = f"problem.path=K.txt compiled=false hydra.job.chdir=true output=x.npy {WATCH}"
    qterm_(f"method=cg {sweep} hydra.run.dir=first")
    (folder / "events").unlink()
    methods = "method=cg,bb1,bb2,fussy.py workers=2"
    assert "1 reused" in qterm_(f"{methods} {sweep} hydra.sweep.dir=s", status=1).out
    ended = {event["job"][0]: event for event in ends(folder)}
    for run in runs(folder):
        name = run.data.params["method.name"]
        if name != "fussy":
            assert ended[name]["value"]["iterations"] == run.data.metrics["iterations"]
            assert (folder / ended[name]["folder"] / "x.npy").is_file()
    assert ended["fussy"]["returned"][0] == "FAILED"
    assert "method=fussy.py" in ended["fussy"]["returned"][1]
    assert events(folder)[-1]["event"] == "on_multirun_end"


def test_a_skipped_job_ends_with_the_reason(qterm_, folder):
    (folder / "op.py").write_text(
        "import numpy as np, qterm\nfrom scipy.sparse.linalg import aslinearoperator\n"
        "class Op(qterm.Problem):\n    def instance(self, rng):\n"
        "        return qterm.Quadratic(aslinearoperator(np.diag([1., 2.])), np.ones(2))"
    )
    qterm_(f"method=cg problem=op.py precond=jacobi,none {WATCH}")
    skipped, solved = ends(folder)
    assert (skipped["returned"][0], solved["returned"][0]) == ("FAILED", "COMPLETED")
    assert "diagonal is not known" in skipped["value"]
    assert len(list(folder.glob("multirun/*/*/[01]/.hydra/config.yaml"))) == 2


def test_a_launchers_tasks_are_no_jobs(qterm_, folder):
    launcher = "hydra/launcher=joblib hydra.launcher.n_jobs=1 workers=1"
    qterm_(f"method=cg seed=1,2 {SMALL} {WATCH} {launcher} hydra.sweep.dir=s hydra.job.chdir=true")
    assert [event["folder"] for event in ends(folder)] == ["s/0", "s/1"]
    assert all(event["value"]["converged"] == 1 for event in ends(folder))


def test_a_study_ends_each_job_with_the_best_parameters(qterm_, folder):
    qterm_(
        f"tune=random tune.trials=3 method=abb problem=set1,set2 {SMALL} {WATCH} hydra.sweep.dir=s"
    )
    [saved] = folder.glob("tuned/*.yaml")
    first, second = (event["value"] for event in ends(folder))
    assert first["method.tau"] == second["method.tau"] == yaml.safe_load(saved.read_text())["tau"]
    assert first["iterations"] != second["iterations"]
    assert (
        yaml.safe_load((folder / "s/1/.hydra/config.yaml").read_text())["problem"]["name"] == "set2"
    )


def test_a_sweep_reads_the_clock_once(folder):
    watcher = read_command(["seed=1,2", "hydra.sweep.dir=${now:%f}"], "").watcher
    watcher.start_job(0)
    watcher.start_job(1)
    [sweep] = folder.glob("[0-9]*")
    assert {path.name for path in sweep.iterdir()} == {"0", "1", "multirun.yaml"}


def test_nothing_replaces_an_input(qterm_, folder):
    (folder / "data").mkdir()
    np.savetxt("data/K.txt", np.eye(2))
    line = "problem.path=data/K.txt output=K.txt hydra.run.dir=data hydra.job.chdir=true"
    assert "would overwrite" in qterm_(line, status=2).err
    shutil.copy(CONF / "config.yaml", "data")
    line = f"--config-path data method=cg {SMALL} hydra.run.dir=data hydra.output_subdir=."
    assert "would overwrite the config file" in qterm_(line, status=2).err
    assert (folder / "data/config.yaml").read_text() == (CONF / "config.yaml").read_text()
    assert "Cannot write" in qterm_(f"method=cg {SMALL} hydra.run.dir=watch.py/a", status=2).err


def test_a_saved_config_runs_again_and_holds_no_password(qterm_, folder):
    qterm_(f"method=cg {SMALL} hydra.run.dir=a")
    assert "1 reused" in qterm_("--config-path a/.hydra").out
    qterm_("method=lbfgsb problem=function problem.n=2 hydra.run.dir=smooth")
    assert "1 reused" in qterm_("--config-path smooth/.hydra").out
    line = ["tracking.uri=http://me:secret@127.0.0.1:1", "hydra.run.dir=b"]
    read_command(line, "").watcher.start_job(0)
    assert not any("secret" in path.read_text() for path in folder.glob("b/.hydra/*"))


def test_an_experiment_file_can_ask_for_folders(folder):
    (folder / "experiment").mkdir()
    (folder / "experiment/e.yaml").write_text("# @package _global_\nhydra: {output_subdir: .hydra}")
    assert read_command(["--config-dir", ".", "experiment=e"], "").watcher


@pytest.mark.parametrize(
    ("arguments", "warning"),
    [
        ("seed=1,2", ""),
        ("hydra.output_subdir=null hydra.job.chdir=false hydra/job_logging=disabled", ""),
        ("hydra.job.name=a output=${hydra:job.name}.npy", ""),
        ("hydra.job.name=a", "hydra.job.name has no effect"),
        ("+hydra.sweeper.n_trials=5", "hydra.sweeper.n_trials has no effect"),
        ("hydra.verbose=true", "hydra.verbose has no effect"),
        ("hydra/job_logging=default", "hydra/job_logging has no effect"),
        ("+hydra.job.env_set.A=1", "hydra.job.env_set.A has no effect"),
        ("seed=1,2 hydra.run.dir=a", "hydra.run.dir has no effect on a sweep"),
        ("hydra.sweep.dir=a", "hydra.sweep.dir has no effect on one job"),
        ("+norm=inf", "Nothing reads +norm"),
        ("++a.b=1,2", "Nothing reads +a.b"),
        ("+a=1 +ab=2 seed=${ab}", "Nothing reads +a."),
        ("+a={b:1} +c=2 seed=${a.b} starts=${oc.select:c,1}", ""),
        ("+tol=1e-3 +problem.x0=ones +precond=jacobi +method.search.tau.low=0.2", ""),
    ],
)
def test_an_idle_setting_gets_a_warning_and_no_folders(caplog, arguments, warning):
    assert read_command(shlex.split(arguments), "").watcher is None
    assert [warning in message for message in caplog.messages] == ([True] if warning else [])


def test_jobs_that_come_out_the_same_have_one_number():
    line = "method=bb1,alg1 method.tau=0.1,0.2 output=${hydra:job.num}.npy"
    found = [
        (c.method.parameters.get("tau"), c.output) for c in read_command(line.split(), "").configs
    ]
    assert found == [(None, "0.npy"), (0.1, "1.npy"), (0.2, "2.npy")]
