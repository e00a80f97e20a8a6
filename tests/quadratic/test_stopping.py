"""Stopping rules and curves, against a plain NumPy loop."""

import time

import numba
import numpy as np
import pytest
import scipy.sparse as sp
from quadratic.matrices import laplacian, rotated, vector
from scipy.sparse.linalg import LinearOperator, aslinearoperator

import qterm

N = 61
STOPS = ["gradient", "gradient_max", "f", "error"]
BOTH = ["f", "error"]
DIAGONAL = sp.diags_array(np.random.default_rng(0).permutation(np.linspace(1, 20, N)))
BANDED = sp.csr_array(laplacian(N) + 0.05 * DIAGONAL)
SOLUTION, X0 = vector(N, 2), vector(N, 3)


def readings(A, x, solution=SOLUTION):
    """In long doubles, and from the error, so that nothing cancels."""
    error = x.astype(np.longdouble) - solution
    g = A.astype(np.longdouble) @ error
    values = np.sqrt(g @ g), np.abs(g).max(), error @ g / 2, np.sqrt(error @ error)
    return dict(zip(STOPS, map(float, values), strict=True)) | {"g": g.astype(float)}


def plain_loop(A, x, method, stop, rtol, atol=0.0, weights=1.0):
    """Steepest descent or conjugate gradients, with the readings of every iterate."""
    seen, p, last = [readings(A, x)], 0.0, 1.0
    while seen[-1][stop] > max(rtol * seen[0][stop], atol):
        g = seen[-1]["g"]
        c0 = g @ (weights * g)
        p, last = weights * g + (c0 / last * p if method == "cg" else 0), c0
        x = x - c0 / (p @ (A @ p)) * p
        seen.append(readings(A, x))
    return {key: np.array([step[key] for step in seen]) for key in seen[0]}


def assert_agrees(result, expected):
    assert result.converged and result.iterations == len(expected["f"]) - 1
    np.testing.assert_allclose(result.f, expected["f"], rtol=1e-4)
    np.testing.assert_allclose(result.error, expected["error"], rtol=1e-4)


@pytest.mark.parametrize("stop", STOPS)
@pytest.mark.parametrize("kind", ["diagonal", "banded", "jacobi", "operator"])
@pytest.mark.parametrize("method", ["sd", "cg"])
def test_each_stop_and_curve_agrees_with_a_plain_loop(method, kind, stop):
    A = DIAGONAL if kind == "diagonal" else BANDED
    options = {"method": method, "stop": stop, "curves": BOTH, "solution": SOLUTION}
    options |= {"M": qterm.jacobi(A) if kind == "jacobi" else None}
    options |= {"compiled": kind != "diagonal" or method == "sd"}  # spares a compilation
    weights = 1 / A.diagonal() if kind == "jacobi" else 1.0
    given = aslinearoperator(A) if kind == "operator" else A
    for rtol, atol in ((1e-7, 0), (0, 1e-3), (1e-3, 1e-9)):
        result = qterm.solve(given, A @ SOLUTION, X0, rtol=rtol, atol=atol, **options)
        assert_agrees(result, plain_loop(A, X0, method, stop, rtol, atol, weights))


@pytest.mark.parametrize("stop", STOPS)
def test_in_lockstep_each_start_has_its_own(stop):
    starts = np.array([SOLUTION + 10.0 ** (i % 3) * vector(N, i) for i in range(11)])
    options = {"method": "sd", "stop": stop, "curves": BOTH, "components": [1, -2]}
    results = qterm.solve_many(DIAGONAL, DIAGONAL @ SOLUTION, starts, lockstep=True, **options)
    rows = np.argsort(DIAGONAL.diagonal())[[0, -2]]
    for result, x0 in zip(results, starts, strict=True):
        expected = plain_loop(DIAGONAL, x0, "sd", stop, 1e-6)
        assert_agrees(result, expected)
        np.testing.assert_allclose(result.components, expected["g"][:, rows], 1e-6, 1e-10)


@pytest.mark.slow
def test_threads_give_the_same_bits():
    A = qterm.prepare(sp.kronsum(laplacian(401), laplacian(431), "csr"))
    solution = vector(A.shape[0])
    options = {"method": "cg", "stop": "f", "rtol": 1e-3, "curves": BOTH, "solution": solution}
    results = []
    for threads in (1, numba.config.NUMBA_NUM_THREADS):
        numba.set_num_threads(threads)
        results.append(qterm.solve(A, A @ solution, **options))
    one, many = results
    assert one.converged and one.f[-1] <= 1e-3 * one.f[0] < one.f[-2]
    assert (one.f == many.f).all() and (one.error == many.error).all()


@pytest.mark.parametrize("name", qterm.methods.METHODS)
def test_every_method_stops_where_x_meets_the_tolerance(name):
    for stop in STOPS[1:]:
        result = qterm.solve(DIAGONAL, DIAGONAL @ SOLUTION, X0, method=name, stop=stop)
        assert result.converged
        assert readings(DIAGONAL, result.x)[stop] <= 1e-6 * readings(DIAGONAL, X0)[stop]


def test_curves_stay_accurate_far_down_and_change_nothing():
    A, iterates = sp.diags_array(np.geomspace(1, 1e4, N)), [X0]
    plain = qterm.solve(A, A @ SOLUTION, X0, rtol=1e-12, callback=iterates.append)
    result = qterm.solve(A, A @ SOLUTION, X0, rtol=1e-12, curves=BOTH)
    assert plain.f is plain.error is plain.components is None
    assert (result.x == plain.x).all() and result.matvecs == plain.matvecs
    assert result.f[-1] < 1e-19 * result.f[0]
    for key in BOTH:
        expected = [readings(A, x)[key] for x in iterates]
        np.testing.assert_allclose(getattr(result, key), expected, rtol=1e-2)


def test_a_curve_outgrows_its_first_memory():
    A = sp.diags_array([1.0, 1e4])
    result = qterm.solve(A, [1.0, 1.0], method="sd", curves="f", components=1)
    assert result.iterations > 60_000
    np.testing.assert_allclose(result.f[1:] / result.f[:-1], (9999 / 10001) ** 2, rtol=1e-6)


@pytest.mark.parametrize("stop", STOPS[1:])
def test_a_tolerance_is_met_or_else_not_claimed(stop):
    b, first = BANDED @ SOLUTION, readings(BANDED, X0)[stop]
    options = {"stop": stop} | ({"solution": SOLUTION} if stop in BOTH else {})
    power = 2 if stop == "f" else 1
    tight = qterm.solve(BANDED, b, X0, rtol=1e-14**power, **options)
    assert tight.converged and readings(BANDED, tight.x)[stop] <= 1.1e-14**power * first
    beyond = qterm.solve(BANDED, b, X0, rtol=1e-20**power, **options)
    assert beyond.status == "stagnated" and beyond.iterations < 5000


def test_a_wrong_solution_gives_no_convergence():
    b, wrong = BANDED @ SOLUTION, SOLUTION + 0.1
    assert qterm.solve(BANDED, b, stop="error", solution=wrong).status == "stagnated"
    with pytest.raises(qterm.InputError, match="does not solve"):
        qterm.solve(BANDED, b, stop="f", solution=wrong)


@pytest.mark.parametrize("wrap", [sp.csr_array, aslinearoperator])
def test_extreme_units_change_only_the_units(wrap):
    def solve(a, x):
        A, options = BANDED * a, {"method": "sd", "stop": "f", "curves": BOTH}
        return qterm.solve(wrap(A), A @ (x * SOLUTION), solution=x * SOLUTION, **options)

    usual, extreme = solve(1.0, 1.0), solve(2.0**200, 2.0**-90)
    np.testing.assert_allclose(extreme.f, usual.f * 2.0**20, rtol=1e-6)
    np.testing.assert_allclose(extreme.error, usual.error * 2.0**-90, rtol=1e-6)
    with pytest.raises(qterm.InputError, match="too large or too small"):
        solve(1.0, 1e-200)


def test_a_singular_diagonal_has_the_solution_that_the_steps_lead_to():
    result = qterm.solve(np.diag([0.0, 1, 2]), [0, 1, 2], [7, 0, 0], stop="error", curves="error")
    assert result.converged and result.error[0] == pytest.approx(2**0.5)


def test_relative_to_b_takes_the_value_at_zero():
    result = qterm.solve(DIAGONAL, DIAGONAL @ SOLUTION, 1e3 * X0, stop="error", relative_to="b")
    assert np.linalg.norm(result.x - SOLUTION) <= 1e-6 * np.linalg.norm(SOLUTION)


def test_a_limit_on_time():
    def slowly(v):
        time.sleep(0.002)
        return laplacian(N) @ v

    operator = LinearOperator((N, N), slowly, dtype=float)
    result = qterm.solve(operator, X0, method="sd", max_seconds=0.05)
    assert result.status == "max_time" and 0 < result.iterations <= 26 and result.residual <= 1
    A, starts = sp.diags_array(np.geomspace(1, 1e12, N)), np.zeros((9, N))
    options = {"method": "sd", "maxiter": 10**7, "max_seconds": 0.002}
    for lockstep in (True, False):
        results = qterm.solve_many(A, X0, starts, lockstep=lockstep, **options)
        assert {result.status for result in results} == {"max_time"}
    ample, free = qterm.solve(BANDED, X0, max_seconds=60), qterm.solve(BANDED, X0)
    assert ample.converged and (ample.x == free.x).all()


@pytest.mark.parametrize(
    ("A", "options", "words"),
    [
        (DIAGONAL, {"stop": "energy"}, "stop must be"),
        (DIAGONAL, {"curves": ["x"]}, "curves may hold"),
        (DIAGONAL, {"components": [0]}, "count the eigenvalues from 1"),
        (DIAGONAL, {"components": [-N - 1]}, "only 61 eigenvalues"),
        (DIAGONAL, {"max_seconds": 0}, "max_seconds must be"),
        (DIAGONAL, {"solution": SOLUTION}, "solution serves only"),
        (np.diag(np.arange(N)), {"stop": "f"}, "outside the range"),
        (rotated(np.arange(1, N + 1)), {"stop": "f"}, "need x"),
        (BANDED, {"components": [1]}, "needs a diagonal"),
    ],
)
def test_what_is_refused(A, options, words):
    with pytest.raises(qterm.InputError, match=words):
        qterm.solve(A, X0, **options)
