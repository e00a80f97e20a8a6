import random
import signal
import subprocess
import sys
import threading

import nbformat
import numpy as np
import pytest
from hydra.core.config_store import ConfigStore
from hydra.core.global_hydra import GlobalHydra
from jupyter_client import AsyncKernelManager as KernelManager
from lab.support import ROOT
from nbclient import NotebookClient

import qterm
import qterm.lab
from qterm.errors import InputError
from qterm.methods import Alg1
from qterm.problems import Spectrum

CELL = """
import numpy as np, qterm, scipy.sparse
from functools import cached_property

SHIFT = scipy.sparse.eye_array(20, format="csr") * {shift}

def spread(n):
    return np.linspace(1, {top}, n)

class Mine(qterm.Rule):
    factor: float = 1.0
    calls: int = qterm.state(0)

    def stepsize(self, now, past):
        self.calls += 1
        return self.factor * (now.sd if now.k == 0 else now.{step})

class Blocks(qterm.Problem):
    n: int = 20

    @cached_property
    def matrix(self):
        return scipy.sparse.diags_array(spread(self.n)) + SHIFT

    def instance(self, rng):
        return qterm.Quadratic(self.matrix, rng.normal(size=self.n))
"""


def cell(number=0, shift=1.0, top=50, step="bb1"):
    """The classes, as a notebook's cell would define them."""
    namespace = {"__name__": "__main__"}
    exec(
        compile(CELL.format(shift=shift, top=top, step=step), f"<cell {number}>", "exec"), namespace
    )
    return namespace["Mine"], namespace["Blocks"]


def test_it_runs_the_jobs_of_the_same_command_line(qterm_, folder):
    qterm_("method=alg1,bb1 method.tau=0.1,0.2 problem=set2,poisson problem.n=36 tol=1e-8 starts=2")
    then = qterm.lab.results()
    settings = {"method.tau": np.array([0.1, 0.2]), "problem.n": 36.0}
    sweep = qterm.lab.run(
        [Alg1, "bb1"], [Spectrum(name="set2"), "poisson"], tol=1e-8, starts=2, settings=settings
    )
    assert sweep.reused == 6 and set(sweep.results()["run_id"]) == set(then["run_id"])
    assert len(sweep.results(per_start=True)) == 12
    assert "<table" in sweep._repr_html_() and "method.tau" in repr(sweep)


def test_classes_from_a_cell_are_reused_until_anything_that_they_use_changes(folder):
    def run(*arguments, workers=1, **changes):
        rule, problem = cell(*arguments, **changes)
        methods = ["bb1", rule()]
        return qterm.lab.run(
            methods, problem, starts=2, compiled=False, workers=workers, resume=workers == 1
        )

    built_in, own = run().results()["iterations"]
    assert built_in == own
    assert run(1).reused == 2
    assert run(workers=2).results()["iterations"].tolist() == [own, own]
    assert run(step="bb2").reused == 1
    assert run(top=60).reused == run(shift=2.0).reused == 0


def test_it_leaves_the_callers_state_alone(folder):
    ConfigStore.instance().store(group="method", name="the_callers", node={"a": 1})
    with subprocess.Popen([sys.executable, "-c", "input()"], stdin=subprocess.PIPE) as child:
        np.random.seed(3), random.seed(3)
        handlers = [signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM)]
        GlobalHydra.instance().hydra = marker = object()
        try:
            qterm.lab.run(["cg", "bb1"], cell()[1], starts=1, workers=2)
            assert GlobalHydra.instance().hydra is marker and child.poll() is None
        finally:
            GlobalHydra.instance().clear()
            child.communicate(b"\n")
    assert ConfigStore.instance().repo["method"].pop("the_callers.yaml")
    assert handlers == [signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM)]
    assert np.random.random() == np.random.RandomState(3).random()
    assert random.random() == random.Random(3).random()


def test_a_study_gives_its_best_parameters_and_its_trials(folder):
    settings = {
        "tune.trials": 4,
        "tune.validation_starts": 3,
        "method.search.tau.values": [0.2, 0.5],
    }
    study = qterm.lab.run(["abbmin2", "bb1"], cell()[1], tune="tpe", starts=2, settings=settings)
    trials = qterm.lab.results().query("`method.name` == 'abbmin2'")
    assert trials["method.tau"].tolist() == [0.9, 0.2, 0.5]
    best = trials.loc[trials["objective"].idxmin()]
    assert best["best"] and study.best == {"abbmin2": {"tau": best["method.tau"]}, "bb1": {}}
    fresh = study.results(per_start=True)
    assert len(fresh) == 2 * 2 * 3 and set(fresh["parameters"]) == {"default", "best"}
    assert "verdict" in repr(study)


def test_a_class_that_cannot_travel_runs_here_and_is_never_reused(folder):
    lock = threading.Lock()

    class Locked(qterm.Problem):
        def instance(self, rng):
            with lock:
                return qterm.Quadratic([1, 2], [1, 1])

    assert [qterm.lab.run("cg", Locked).reused for _ in range(2)] == [0, 0]
    with pytest.raises(InputError, match="cannot be pickled"):
        qterm.lab.run("cg", Locked, workers=2)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"tolerance": 1e-3}, "no key tolerance"),
        ({"strats": 3}, "Did you mean starts"),
        ({"starts": "many"}, "wrong type"),
        ({"starts": []}, "empty"),
        ({"workers": [1, 2]}, "cannot be swept"),
        ({"method": "abmin2"}, "Did you mean abbmin2"),
        ({"problem": "bcsstk14"}, "SuiteSparse"),
        ({"problem": np.eye(2).dot}, "subclass of qterm.Problem"),
        ({"settings": {"method.tua": 0.1}}, "Did you mean method.tau"),
        ({"settings": {"method.tau": 2}}, "tau must be"),
        ({"settings": {"tune.trials": 2}}, "Add tune="),
        ({"tol": 1e-3, "settings": {"tol": 1e-4}}, "both"),
        ({"experiment": "table2"}, "command line"),
        ({"method": [cell()[0], cell()[0]]}, "Two classes"),
    ],
)
def test_a_slip_is_explained_and_leaves_nothing(folder, arguments, words):
    with pytest.raises(InputError, match=words):
        qterm.lab.run(**arguments)
    assert not list(folder.iterdir())


@pytest.mark.slow
def test_the_notebook_runs_in_a_real_kernel(folder):
    notebook = nbformat.read(ROOT / "examples" / "notebook.ipynb", as_version=4)
    assert sum(len(cell.source.splitlines()) for cell in notebook.cells) < 40
    manager = KernelManager(ip="127.0.0.1")
    manager.kernel_spec.argv = [sys.executable, "-m", "ipykernel", "-f", "{connection_file}"]
    how = "tol=1e-9, workers=2, resume=False, settings=kappas"
    again = f"print(qterm.lab.run(Switch, TwoBlocks, {how}))"
    notebook.cells.append(nbformat.v4.new_code_cell(again))
    NotebookClient(notebook, km=manager).execute(cleanup_kc=True)
    sweep, study, plot, in_workers = (cell.outputs[-1] for cell in notebook.cells[2:])
    assert "two_blocks" in sweep.data["text/html"] and "verdict" in study.data["text/html"]
    assert "image/png" in plot.data and "uncompiled" not in str(notebook)

    def counts(text):
        return [line.split()[3] for line in text.splitlines() if "switch" in line]

    assert counts(in_workers.text) == counts(sweep.data["text/plain"]) != []
