"""A success that may rest on the units of f or x is warned of, and no other is."""

import numpy as np
import pytest
from scipy.optimize import rosen, rosen_der
from smooth.functions import CENTRE, bowl, bowl_gradient

import qterm
from qterm.problems import classics

pytestmark = pytest.mark.filterwarnings("error")

each_method = pytest.mark.parametrize("method", [None, "abbbon", "spg", "lbfgsb"])
each_gradient = pytest.mark.parametrize("has_jac", [True, False])


@each_method
@each_gradient
@pytest.mark.parametrize(
    ("f_unit", "x_unit", "start", "bounds"),
    [
        (1e-7, 1, 1, None),
        (1e-12, 1, 0, None),
        (1, 1e8, 1, None),
        (1, 1e9, 0, None),
        (1, [1, 1e8, 1], 1, None),
        (1, [1, 1e8, 1], 0, None),
        (1, 1e-8, 1, [(-3e-8, 3e-8)] * 3),
        (1, 1e-8, 1, [(None, 3e-8), (-3e-8, None), (0, None)]),
    ],
)
def test_a_tolerance_that_is_large_beside_the_units(f_unit, x_unit, start, bounds, method, has_jac):
    with pytest.warns(RuntimeWarning, match="units of f") as caught:
        result = qterm.minimize(
            lambda x: f_unit * bowl(x / x_unit),
            np.full(3, start) * x_unit,
            jac=has_jac and (lambda x: f_unit * bowl_gradient(x / x_unit) / x_unit),
            bounds=bounds,
            method=method,
        )
    assert abs(result.x / x_unit - CENTRE).max() > 1e-2  # so the warning is true
    assert "units of f" in result.message and caught[0].filename == __file__


@each_method
@pytest.mark.parametrize("bound", [0, 1])
def test_a_steep_slope_just_beside_a_bound(bound, method):
    with pytest.warns(RuntimeWarning, match="bounds"):
        result = qterm.minimize(
            lambda x: (1e7 * (x[0] - bound), [1e7]),
            [bound + 5e-7],
            jac=True,
            bounds=[(bound, 2)],
            method=method,
        )
    assert result.fun == pytest.approx(5)


@each_method
@pytest.mark.parametrize("fun", [lambda x: (1e25, 0 * x), lambda x: (-(x @ x), -2 * x)])
def test_a_start_on_a_plateau_or_a_peak(fun, method):
    with pytest.warns(RuntimeWarning, match="another start"):
        qterm.minimize(fun, [0.0, 0.0], jac=True, method=method)


@each_method
@each_gradient
@pytest.mark.parametrize(
    ("f", "g", "x0", "keywords"),
    [
        (bowl, bowl_gradient, CENTRE, {}),
        (bowl, bowl_gradient, CENTRE + 1e-8, {}),
        (lambda x: x @ x, lambda x: 2 * x, [0, 0], {}),
        (lambda x: x @ x, lambda x: 2 * x, [3, 4], {}),
        (lambda x: (x**4).sum(), lambda x: 4 * x**3, [1, 2], {}),
        (lambda x: (x[0] - 1) ** 2, lambda x: [2 * x[0] - 2, 0], [0, 5], {}),
        (np.sum, np.ones_like, [0, 0], {"bounds": [(0, 1)] * 2}),
        (rosen, rosen_der, [-1.2, 1], {"gtol": 1e-4}),
    ],
)
def test_a_true_minimum_gets_no_warning(f, g, x0, keywords, method, has_jac):
    assert qterm.minimize(f, x0, jac=has_jac and g, method=method, **keywords).success


@pytest.mark.parametrize("name", classics.CLASSICS)
def test_an_ordinary_problem_pays_nothing_for_the_check(name):
    problem = classics.find(name).build(12)
    result = qterm.minimize(problem.fun, problem.x0, jac=True, bounds=problem.bounds)
    has_idle_variable = not problem.fun(problem.x0)[1].all()
    assert result.success and result.nfev - result.evaluations[-1] <= 2 * has_idle_variable


@each_gradient
@pytest.mark.parametrize("mean", [1e6, 5e6])
def test_a_variable_whose_slope_became_tiny_on_the_way(mean, has_jac):
    prices = np.random.default_rng(0).normal(mean, mean / 5, 200)

    def likelihood(p):  # of the mean and the logarithm of the deviation
        return p[1] + np.mean((prices - p[0]) ** 2) / 2 * np.exp(-2 * p[1])

    with pytest.warns(RuntimeWarning, match="units of f"):
        result = qterm.minimize(likelihood, [0, 0], jac=has_jac and "cs")
    assert result.fun > likelihood([prices.mean(), np.log(prices.std())]) + 1


@each_method
@pytest.mark.parametrize("offset", [5e3, 4e6])
def test_a_large_offset_hides_no_other_variable(offset, method):
    with pytest.warns(RuntimeWarning, match="units of f"):
        qterm.minimize(lambda x: 1e-8 * bowl(x - [offset, 0, 0]), [offset, 0, 0], method=method)


@each_method
@pytest.mark.parametrize("kept", [[0, 1, 1], [0, 0, 0]])
@pytest.mark.parametrize("side", [1, -1])
def test_a_forgotten_entry_of_the_gradient(kept, side, method):
    with pytest.warns(RuntimeWarning, match="stayed 0|another start"):
        qterm.minimize(bowl, CENTRE + side, jac=lambda x: bowl_gradient(x) * kept, method=method)
