import importlib.metadata
import subprocess
import sys

import numpy as np
import pytest
import scipy.optimize

from qterm.errors import InputError
from qterm.problems import classics, cutest

N = 12
each_classic = pytest.mark.parametrize("name", classics.CLASSICS)


def box_of(problem):
    bounds = [(-np.inf, np.inf)] * len(problem.x0) if problem.bounds is None else problem.bounds
    return np.array(bounds).T


def points_of(problem, count):
    lower, upper = box_of(problem)
    rng = np.random.default_rng(0)
    return rng.uniform(np.maximum(lower + 0.1, -2), np.minimum(upper, 2), (count, len(lower)))


@each_classic
def test_a_classics_gradient_is_that_of_its_function(name):
    classic = classics.find(name)
    for n in (max(classic.least_n, classic.block), N):
        problem = classic.build(n)
        for x in points_of(problem, 3):
            steps = 1e-6 * np.eye(n)
            expected = [(problem.fun(x + h)[0] - problem.fun(x - h)[0]) / 2e-6 for h in steps]
            g = problem.fun(x)[1]
            np.testing.assert_allclose(g, expected, atol=1e-7 * np.abs(g).max())


@pytest.mark.parametrize(  # S2MPJ lacks BDEXP, which is checked against sif2jax below
    "name", [c.name for c in classics.CLASSICS.values() if c.cutest not in (None, "BDEXP")]
)
def test_a_classic_agrees_with_s2mpj(name):
    from optiprofiler.problem_libs.s2mpj.s2mpj_tools import s2mpj_load

    classic = classics.find(name)
    theirs = s2mpj_load(classic.cutest, N // 4 if name == "wood" else N)
    ours = classic.build(N)
    np.testing.assert_allclose(ours.x0, theirs.x0)
    np.testing.assert_array_equal(box_of(ours), [theirs.xl, theirs.xu])
    for x in points_of(ours, 2):
        f, g = ours.fun(x)
        assert f == pytest.approx(theirs.fun(x), rel=1e-12)
        np.testing.assert_allclose(g, theirs.grad(x), rtol=1e-9)


@each_classic
def test_what_a_classic_claims_of_itself(name):
    classic = classics.find(name)
    problem = classic.build(N)
    points = points_of(problem, 400) * np.geomspace(1, 0.05, 400)[:, None]
    points = np.clip(points, *box_of(problem))
    slopes = [
        problem.fun(x + 1e-4 * np.eye(N)[i % N])[1] - problem.fun(x)[1]
        for i, x in enumerate(points)
    ]
    if classic.convex:
        assert min(change[i % N] for i, change in enumerate(slopes)) >= 0
    options = {"ftol": 0, "gtol": 1e-10}
    result = scipy.optimize.minimize(
        problem.fun, problem.x0, jac=True, bounds=problem.bounds, method="L-BFGS-B", options=options
    )
    # Whatever else it claims, its start is not stationary and leads to a point that is.
    first, last = (
        np.abs(problem.box.projected_gradient(x, problem.fun(x)[1])).max()
        for x in (problem.box.project(problem.x0), result.x)
    )
    assert last < 1e-5 * first and result.fun < problem.fun(problem.box.project(problem.x0))[0]
    if problem.solution is not None:
        np.testing.assert_allclose(result.x, problem.solution, atol=2e-3)
    if problem.minimum is not None:
        assert result.fun >= problem.minimum - 1e-12
        assert result.fun == pytest.approx(problem.minimum, abs=1e-4)


@pytest.mark.parametrize(  # Moré, Garbow and Hillstrom's, and McCormick's
    ("name", "n", "published"), [("penalty1", 10, 7.08765e-5), ("mccormick", 2, -1.9133)]
)
def test_a_classic_that_states_no_minimum_has_the_published_one(name, n, published):
    problem = classics.find(name).build(n)  # McCormick's minimum lies just outside CUTEst's box
    result = scipy.optimize.minimize(problem.fun, problem.x0, jac=True, tol=1e-12)
    assert result.fun == pytest.approx(published, rel=1e-4)


def test_rosenbrock_is_scipys():
    problem = classics.find("rosenbrock").build(7)
    assert problem.fun(problem.x0)[0] == pytest.approx(scipy.optimize.rosen(problem.x0))


def test_wrong_names_and_sizes():
    with pytest.raises(InputError, match="Did you mean rosenbrock"):
        classics.find("rosenbrok")
    with pytest.raises(InputError, match="multiple of 4"):
        classics.find("wood").build(10)
    with pytest.raises(InputError, match="Did you mean TORSION"):
        cutest.find("TORSION7")


def test_the_halves_part_the_families_and_stay_as_they_were_fixed():
    design, held_out = (cutest.select(None, 100, 10_000, half) for half in ("design", "held_out"))
    assert (len(design), len(held_out)) == (66, 50)
    assert not {entry.family for entry in design} & {entry.family for entry in held_out}
    bounded = cutest.select(True, 100, 10_000, "design")
    families = {entry.family for entry in bounded}
    assert families == {"BDEXP", "CVXBQP", "EXPLIN", "LEVYMONT", "QUDLIN", "TORSION"}
    assert sum(entry.family == "TORSION" for entry in bounded) == 12


def test_without_the_extra_one_message_says_how_to_get_it(monkeypatch):
    def missing(name):
        raise importlib.metadata.PackageNotFoundError(name)

    monkeypatch.setattr(importlib.metadata, "version", missing)
    with pytest.raises(InputError, match=r'pip install "qterm\[cutest\]"'):
        cutest.load("ROSENBR")


# In a process of its own, since JAX changes the whole process and does not survive a fork.
WITH_JAX = """
import sys
import numpy as np
import qterm
from qterm.problems import classics, cutest

cutest.select(True, 100)
assert "jax" not in sys.modules
theirs, ours = cutest.load("bdexp"), classics.find("bdexp").build(5000)
x = np.random.default_rng(0).random(5000)
np.testing.assert_allclose(theirs.fun(x)[1], ours.fun(x)[1], atol=1e-13)
np.testing.assert_array_equal(theirs.bounds, ours.bounds)
assert not any(name.startswith("sif2jax") for name in sys.modules)
for name in sys.argv[1:]:
    problem = cutest.load(name)
    assert len(problem.x0) == cutest.find(name).n
    result = qterm.minimize(problem.fun, problem.x0, jac=True, bounds=problem.bounds, method="spg")
    print(result.nit, result.nfev)
"""


@pytest.mark.slow
def test_cutest_problems_load_alone_and_spg_gives_their_published_counts():
    published = {"HS110": "7 9", "S368": "8 10", "BQPGABIM": "37 50", "TORSIONE": "54 61"}
    command = [sys.executable, "-c", WITH_JAX, *published]
    done = subprocess.run(command, capture_output=True, text=True, check=False)
    assert done.stdout.splitlines() == list(published.values()), done.stderr
