import gc
import re
import tracemalloc
from pathlib import Path

import numpy as np
import pyproximal
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import Bounds, rosen, rosen_der
from smooth.functions import Quadratic, Watched, descend

import qterm
from qterm.errors import InputError
from qterm.lab.solvers.smooth import _reader
from qterm.problems import classics
from qterm.smooth.passes import passes
from qterm.smooth.stopping import Stopping

Q = Quadratic(n=6)
X0 = np.array([-1.2, 1, 0.5])


@given(
    seed=st.integers(0, 10_000),
    n=st.integers(1, 5),
    method=st.sampled_from([None, "spg", "alg1", "lmsd", "dy"]),
    line_search=st.sampled_from(["auto", "zhang_hager", "none"]),
    gradient=st.sampled_from(["together", "apart", "absent"]),
    gtol=st.sampled_from([1e-6, 0.0]),
)
def test_the_contract(seed, n, method, line_search, gradient, gtol):
    rng, q = np.random.default_rng(seed), Quadratic(n, 30, seed)
    lower = rng.choice([-np.inf, -0.3, 0.1], n)
    upper = np.maximum(lower, -1) + rng.choice([0, 1e-9, 0.3, np.inf], n)

    def f(x):
        return q.f(x) + np.cos(3 * x).sum()

    def g(x):
        return q.g(x) - 3 * np.sin(3 * x)

    fun, jac = Watched((lambda x: (f(x), g(x))) if gradient == "together" else f), Watched(g)
    result = qterm.minimize(
        fun,
        rng.normal(size=n),
        jac={"together": True, "apart": jac, "absent": None}[gradient],
        bounds=Bounds(lower, upper),
        method=method,
        line_search=line_search,
        gtol=gtol,
    )
    assert fun.never_repeats() and fun.stays_within(lower, upper) and jac.never_repeats()
    assert result.nfev == len(fun.points) and result.fun == f(result.x)
    if gradient != "absent":
        np.testing.assert_array_equal(result.jac, g(result.x))
    if gradient == "apart":
        assert result.njev == len(jac.points) and jac.stays_within(lower, upper)
    largest = np.abs(np.clip(-g(result.x), lower - result.x, upper - result.x)).max()
    assert result.success or (gtol == 0 and result.reason == "stagnated")
    assert largest <= (gtol + 1e-9 if result.success else 1e-7)
    assert len(result.function_values) == len(result.times) == len(result.stepsizes) + 1


@pytest.mark.parametrize(
    "bounds",
    [
        [(0, None), (None, 0.5), (2, 2)],
        np.array([(0, np.inf), (-np.inf, 0.5), (2, 2)]),
        np.array([(0, None), (None, 0.5), (2, 2)]),
        [(np.zeros(1), None), (None, np.float32(0.5)), [2, 2]],
        Bounds([0, -np.inf, 2], [np.inf, 0.5, 2]),
    ],
)
def test_forms_of_bounds(bounds):
    result = qterm.minimize(lambda x: ((x - [-1, 1, 0]) ** 2).sum(), [5, 5, 5], bounds=bounds)
    assert result.success and result.x.tolist() == [0, 0.5, 2]


@pytest.mark.filterwarnings("ignore:the matrix subclass")
def test_bounds_in_a_matrix():
    bounds = np.matrix([(1, 2), (3, 4), (-1, 1)])
    assert qterm.minimize(lambda x: x @ x, [2, 4, 0], bounds=bounds).x.tolist() == [1, 3, 0]


@pytest.mark.parametrize("jac", ["2-point", "3-point", "cs", lambda x: rosen_der(x).reshape(2, 2)])
def test_scipys_forms_of_jac(jac):
    result = qterm.minimize(rosen, np.zeros(4), jac=jac)
    assert result.success and np.abs(rosen_der(result.x)).max() <= 1.2e-6


@pytest.mark.parametrize(
    ("keywords", "method"),
    [
        ({}, "lbfgs"),
        ({"line_search": "gll"}, qterm.methods.ABBbon(m=2)),
        ({"line_search": None}, qterm.methods.ABBbon(m=2)),
        ({"first_step": 0.01}, qterm.methods.ABBbon(m=2)),
        ({"mask": False}, qterm.methods.ABBbon(m=2)),
        ({"term": qterm.L1(0.1)}, "lbfgs"),
        ({"term": pyproximal.L1(0.1)}, qterm.methods.ABBbon(m=2)),
    ],
)
def test_the_default_method(keywords, method):
    default, named = (
        qterm.minimize(Q.both, Q.x0, jac=True, method=each, **keywords) for each in (None, method)
    )
    assert default.success and default.function_values.tolist() == named.function_values.tolist()


@pytest.mark.parametrize("unused", [{"L": 1.0}, {"hessp": Q.hessp}])
def test_what_the_default_does_not_use_is_told(unused):
    with pytest.warns(RuntimeWarning, match=f"does not use {next(iter(unused))}"):
        qterm.minimize(Q.both, Q.x0, jac=True, **unused)


def test_one_pair_bounds_every_variable():
    for bounds in (Bounds(1, 2), [(1, 2)]):
        assert qterm.minimize(lambda x: x @ x, [5, 5], bounds=bounds).x.tolist() == [1, 1]


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"bounds": [(0, 1)] * 2}, "2 bounds for the 3"),
        ({"bounds": [(0, 1), (2, 1), (0, 1)]}, r"bounds of x\[1\]"),
        ({"bounds": [(np.nan, 1)] * 3}, "is nan"),
        ({"bounds": (0, 1)}, "pair"),
        ({"x0": [[1.0, 2.0]]}, "one dimension"),
        ({"x0": []}, "an entry"),
        ({"x0": [1, np.nan]}, r"x0\[1\] is nan"),
        ({"x0": [1j]}, "real numbers"),
        ({"x0": np.ma.masked_equal([1, 2], 2)}, "no masked entry"),
        ({"fun": lambda x: ((1.0, {}), x), "jac": True}, "one number as f"),
        ({"fun": lambda x: abs(x).sum(), "jac": "cs"}, "a complex f"),
        ({"gtol": -1}, "gtol must be"),
        ({"maxiter": -1}, "maxiter must be"),
        ({"maxfev": 0}, "maxfev must be"),
        ({"method": "spq"}, "Did you mean spg"),
        ({"jac": "5-point"}, "jac must be"),
        ({"jac": True}, "must return a pair"),
        ({"jac": lambda x: x[:2]}, r"shape \(3,\)"),
        ({"jac": lambda x: x * 1j}, "real numbers"),
        ({"fun": lambda x: x}, "one number"),
        ({"fun": lambda x: None}, "a real number"),
        ({"fun": lambda x: (1.0, x)}, "pass jac=True"),
        ({"callback": 1}, "callback must be"),
        ({"hessp": np.eye(3)}, "hessp must be"),
    ],
)
def test_bad_input(keywords, message):
    with pytest.raises(InputError, match=message):
        qterm.minimize(**{"fun": rosen, "x0": X0} | keywords)


@pytest.mark.parametrize("together", [True, False])
@pytest.mark.parametrize("method", [None, "lmsd", "sdc"])
def test_a_function_may_overwrite_its_argument_and_reuse_its_gradient(method, together):
    shared = np.empty(6)

    def jac(x):
        shared[:] = Q.g(x)
        x[:] = np.nan
        return shared

    def fun(x):
        f = Q.f(x)
        jac(x)
        return (f, shared) if together else f

    x0 = Q.x0.copy()
    result = qterm.minimize(fun, x0, jac=together or jac, method=method)
    expected = qterm.minimize(Q.f, Q.x0, jac=Q.g, method=method)
    np.testing.assert_array_equal([result.x, result.jac, x0], [expected.x, expected.jac, Q.x0])
    assert not np.shares_memory(result.jac, shared)


@pytest.mark.filterwarnings("ignore:overflow")
def test_finite_differences_claim_no_more_than_they_can_see():
    for offset in (0, 1e5):
        result = qterm.minimize(lambda x, c: rosen(x) + c, X0, offset)
        assert result.success and np.abs(rosen_der(result.x)).max() <= 1.2e-6
    result = qterm.minimize(lambda x: np.sum(np.exp(1e4 * x) - 2e4 * x) / 1e4, [1e-4, 0])
    assert result.success and np.abs(np.exp(1e4 * result.x) - 2).max() <= 1.2e-6
    for coarse in (lambda x: rosen(x) + 1e13, lambda x: np.float32(rosen(x) + 100)):
        result = qterm.minimize(coarse, X0)
        assert result.reason == "stagnated" and "Pass jac" in result.message


def test_the_callback_and_the_histories():
    seen = []

    def callback(intermediate_result):
        seen.append(intermediate_result)
        return len(seen) == 7

    result = qterm.minimize(Q.both, Q.x0, jac=True, callback=callback, method="bb1")
    assert (result.reason, result.status, result.nit, result.success) == ("stopped", 99, 7, False)
    points = [Q.x0, *(each.x for each in seen)]
    assert result.function_values.tolist() == [Q.f(x) for x in points]
    assert result.gradient_norms.tolist() == [np.abs(Q.g(x)).max() for x in points]
    for x, step, following in zip(points, result.stepsizes, points[1:], strict=False):
        np.testing.assert_allclose(x - step * Q.g(x), following)
    assert result.evaluations[[0, -1]].tolist() == [1, result.nfev]
    assert (np.diff(result.times) > 0).all()


@pytest.mark.parametrize("stop", ["gradient", "gradient_max", "f", "error"])
def test_a_run_ends_as_soon_as_its_quantity_is_small_enough(stop):
    problem = classics.find("tridia").build(20)
    quantity = {
        "gradient": lambda x: np.linalg.norm(problem.fun(x)[1]),
        "gradient_max": lambda x: np.abs(problem.fun(x)[1]).max(),
        "f": lambda x: problem.fun(x)[0],
        "error": lambda x: np.linalg.norm(x - problem.solution),
    }[stop]
    for tol, atol in [(1e-5, 0), (1e-9, 1e-2)]:
        sizes = [quantity(problem.x0)]
        run = descend(
            problem,
            Stopping(stop=stop, tol=tol, atol=atol, measure=_reader(problem, stop, "stop")),
            observer=lambda point, _, sizes=sizes: sizes.append(quantity(point.x)),
        )
        assert run.reason == "converged" and run.remaining == pytest.approx(sizes[-1])
        assert sizes[-1] <= max(tol * sizes[0], atol) < min(sizes[:-1])


def test_a_limit_on_time_and_a_minimum_that_is_not_there():
    problem = qterm.Smooth(Q.both, Q.x0)
    assert descend(problem, Stopping(seconds=0), charged=True).reason == "max_time"
    assert descend(problem, Stopping("f", measure=lambda point: point.f + 99)).reason == "stagnated"


def test_a_run_leaves_no_vectors_to_the_garbage_collector():
    v = np.geomspace(1, 1e4, 100_000)
    qterm.minimize(Q.both, Q.x0, jac=True)
    gc.disable()
    tracemalloc.start()
    qterm.minimize(lambda x: (x @ (g := v * x) / 2, g), v, jac=True, maxiter=10)
    left = tracemalloc.get_traced_memory()[0]
    tracemalloc.stop()
    gc.enable()
    assert left < v.nbytes


@pytest.mark.parametrize("n", [4, 9, 1100])
def test_sums_do_not_depend_on_where_the_arrays_lie(n):
    rng, sums = np.random.default_rng(0), set()
    values, box = rng.uniform(-1, 1, (4, n)), (np.empty(0), np.empty(0))
    for gap in [0, 1, 3, 8, 64, 999] * 6:
        rows = np.zeros((6, n + gap))[:, :n]
        a, b, c, d, out, copy = (rows[i] for i in rng.permutation(6))
        a[:], b[:], c[:], d[:] = values
        moved = passes().move(a, b, *box, 0.3, 1.0, out, copy)
        sums.add((moved, passes().arrive(a, b, c, d, *box, out)))
    assert len(sums) == 1


def test_a_rules_memory_is_a_few_vectors():
    n = 100_000
    v, x0, bounds = np.geomspace(1, 1e4, n), np.ones(n), Bounds(-1, 2)
    options = {"jac": True, "method": "abbbon", "maxiter": 100}
    qterm.minimize(Q.both, Q.x0, **options)
    tracemalloc.start()
    qterm.minimize(lambda x: (x @ (g := v * x) / 2, g), x0, bounds=bounds, **options)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 11 * x0.nbytes


def test_the_guides_examples_run():
    page = (Path(__file__).parents[2] / "docs/guides/minimize.md").read_text("utf-8")
    namespace = {"__name__": "__main__"}
    for block in re.findall(r"```python\n(.*?)```", page, re.DOTALL):
        exec(block, namespace)
        assert namespace["result"].success
