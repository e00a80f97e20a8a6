"""The guide's methods, saved as files, in sweeps and studies."""

import itertools
import re
import sys
from contextlib import ExitStack

import numpy as np
import pytest
import scipy.optimize
from lab.support import ROOT, free_port, started
from smooth.functions import Watched, fista_by_hand

import qterm
import qterm.lab
from qterm.problems import Logistic

GUIDE = (ROOT / "docs/guides/own-methods.md").read_text("utf-8")
BLOCKS = re.findall(r"```python\n(.*?)```", GUIDE, re.DOTALL)
IRIS = "problem=logistic problem.name=iris problem.l2=0.1"


@pytest.fixture(autouse=True)
def files(folder):
    fista, _, bfgs = BLOCKS
    (folder / "my_fista.py").write_text(fista)
    (folder / "bfgs.py").write_text("import qterm\n" + bfgs.partition("\nresult")[0])


def test_the_guides_python_runs():
    namespace = {"__name__": "__main__"}
    exec(BLOCKS[0], namespace)
    for block, solution in zip(BLOCKS[1:], ([2, 0], [3, 0.5]), strict=True):
        exec(block, namespace)
        assert namespace["result"].x == pytest.approx(solution, abs=1e-5)


def check_against_plain_loops(qterm_, where):
    qterm_(f"method=my_fista.py,bfgs.py,alg1 {IRIS} curves=[f] {where}")
    table = qterm.lab.results().set_index("method.name")
    assert table["converged"].all() and len(table) == 3

    problem = Logistic(name="iris", l2=0.1).draw(np.random.default_rng(0))
    gradient = Watched(lambda x: problem.fun(x)[1])
    values, norms = [], []
    for x in itertools.islice(fista_by_hand(gradient, problem.x0, problem.L), 9999):
        f, g = problem.fun(x)
        values.append(f - problem.minimum)
        norms.append(np.linalg.norm(g))
        if abs(g).max() <= 1e-6:
            break
    fista = table.loc["my_fista"]
    assert fista["evaluations"] == fista["iterations"] == len(gradient.points)
    (curve,) = qterm.lab.curves(fista["run_id"])
    np.testing.assert_allclose(curve.f[1:], values, atol=1e-15)
    np.testing.assert_allclose(curve.gradient_norms[1:], norms, rtol=1e-8)
    alone = scipy.optimize.minimize(problem.fun, problem.x0, jac=True, method="BFGS", tol=1e-6)
    assert table.loc["bfgs", ["iterations", "evaluations"]].tolist() == [alone.nit, alone.nfev]


@pytest.mark.parametrize("workers", [1, 2])
def test_methods_in_files_run_beside_a_rule_as_plain_loops_do(qterm_, workers):
    check_against_plain_loops(qterm_, f"workers={workers}")


@pytest.mark.slow
def test_so_they_do_on_dask(qterm_, tmp_path_factory):
    address = f"tcp://127.0.0.1:{free_port()}"
    elsewhere, dask = tmp_path_factory.mktemp("elsewhere"), (sys.executable, "-m", "dask")
    quiet = "--no-dashboard --dashboard-address 127.0.0.1:0"
    worker = f"worker {address} --host 127.0.0.1 --nthreads 1 --no-nanny {quiet}"
    with ExitStack() as stack:
        scheduler = started(f"scheduler --host {address} {quiet}", elsewhere, dask)
        lines = stack.enter_context(scheduler).stdout
        stack.enter_context(started(worker, elsewhere, dask))
        next(line for line in lines if "Register worker" in line)
        check_against_plain_loops(qterm_, f"scheduler={address}")


def test_a_study_tunes_a_method_beside_an_outside_solver(qterm_):
    out = qterm_(
        "tune=grid method=my_fista.py,bfgs.py,alg1 method.search.scale.values=[0.2,1] "
        "method.scale=0.2 method.search.tau=null method.search.r=null problem=set1 problem.n=4 "
        "problem.kappa=5 tol=1e-3 starts=2 compiled=false workers=1"
    ).out
    assert re.search(r"best +scale=1", out) and "BFGS" in out and "Algorithm 1" in out


def test_what_a_method_lacks_skips_its_job(qterm_):
    out = qterm_(
        "method=my_fista.py,bfgs.py,spg problem=function problem.name=nonscomp workers=1"
    ).out
    assert "my_fista needs L" in out and "bfgs takes no bounds" in out and "1 run" in out


def test_a_method_that_a_diagonal_flatters_is_named(qterm_):
    small = "problem.n=16 starts=1 max_iter=20"
    said = qterm_(f"method=lbfgs,adam,fista,cr problem=set1,set2 {small}").err
    assert re.findall(r"(\w+) scales each variable", said) == ["lbfgs", "adam"]
    assert "scales" not in qterm_(f"method=lbfgs problem=poisson {small}").err


def test_a_callback_that_gets_more_than_x_is_explained():
    class TrustRegion(qterm.Method):
        def run(self, oracle, x, report):
            options = {"jac": True, "method": "trust-constr", "callback": report}
            scipy.optimize.minimize(oracle.value_and_gradient, x, **options)

    result = qterm.minimize(scipy.optimize.rosen, [0.0, 0.0], method=TrustRegion)
    assert result.reason == "failed" and "lambda x, *_: report(x)" in result.message
