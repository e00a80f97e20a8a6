"""L, mu and the minimum of Ax = b as a function."""

import numpy as np
import pytest
from scipy.sparse import diags_array, eye_array
from scipy.sparse.linalg import aslinearoperator, spsolve

import qterm
from qterm.problems import Poisson, Spectrum, curvature


@pytest.fixture(autouse=True)
def nothing_kept():
    curvature._kept.clear()


@pytest.mark.parametrize("form", ["sparse", "operator", "unfactorised"])
@pytest.mark.parametrize("side", [5, 33])
def test_the_laplacian_has_its_known_ends_and_a_direct_solves_minimum(side, form, monkeypatch):
    if form == "unfactorised":
        monkeypatch.setattr(curvature, "_MOST_FACTOR_WORK", 0)
    A, b = Poisson(n=side**2).matrix, np.cos(np.arange(side**2))
    problem = qterm.Quadratic(aslinearoperator(A) if form == "operator" else A, b).within()
    angle = np.pi / (2 * side + 2)
    assert 0 <= problem.L - 8 * np.cos(angle) ** 2 < 1e-10
    assert 0 <= 8 * np.sin(angle) ** 2 - problem.mu < 1e-10
    assert problem.minimum == pytest.approx(-b @ spsolve(A.tocsc(), b) / 2, rel=1e-13)


@pytest.mark.parametrize("n", [20, 1100])
def test_a_singular_matrix_has_a_minimum_only_if_b_is_in_its_range(n):
    D = diags_array([1.0, -1.0], offsets=[0, 1], shape=(n - 1, n))
    A, x = D.T @ D, np.cos(np.arange(n))
    consistent = qterm.Quadratic(A, A @ x).within()
    assert consistent.mu == 0 and consistent.minimum == pytest.approx(-x @ A @ x / 2, rel=1e-13)
    assert qterm.Quadratic(A, A @ x + 1e-6).within().minimum is None


@pytest.mark.parametrize("side", [5, 33])
def test_an_indefinite_matrix_has_only_l(side):
    A = Poisson(n=side**2).matrix - 5 * eye_array(side**2)
    saddle = np.ones(side**2)
    problem = qterm.Quadratic(A, A @ saddle, solution=saddle).within()
    assert pytest.approx(5 - 8 * np.sin(np.pi / (2 * side + 2)) ** 2, rel=1e-10) == problem.L
    assert problem.mu is None and problem.minimum is None


def test_a_diagonal_is_exact_and_bounds_leave_the_minimum_unknown():
    system = Spectrum(name="set5", n=2000).draw(np.random.default_rng(0))
    diagonal, b, free = system.A.diagonal(), system.b, system.within()
    assert free.minimum == pytest.approx(-b[1:] @ (b[1:] / diagonal[1:]) / 2, rel=1e-14)
    bounded = system.within(lower=0)
    assert (bounded.L, bounded.mu, bounded.minimum) == (2e4, 0, None)


def test_starts_share_the_work_and_a_refilled_matrix_is_another(monkeypatch):
    calls, eigvalsh = [], np.linalg.eigvalsh
    monkeypatch.setattr(np.linalg, "eigvalsh", lambda A: calls.append(1) or eigvalsh(A))
    A = np.array([[2.0, 1], [1, 2]])
    first, second = (qterm.Quadratic(A, b).within() for b in ([1, 0], [0, 1]))
    first.probe()
    assert not calls
    assert first.L == second.L == pytest.approx(3) and len(calls) == 1
    A *= 2
    assert pytest.approx(6) == qterm.Quadratic(A, [1, 0]).within().L
