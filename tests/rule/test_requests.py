"""Rules that ask for gradients as vectors, or for bounds on the spectrum."""

import runpy
from functools import partial
from pathlib import Path

import llvmlite.binding
import numba
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
from numba.core.datamodel import default_manager
from quadratic.matrices import laplacian, mesh, rotated, vector
from scipy.sparse.linalg import LinearOperator, aslinearoperator

import qterm
from qterm.rule import callee

EXAMPLES = Path(__file__).parents[2] / "examples"
LongSecant = runpy.run_path(str(EXAMPLES / "secant_rule.py"))["LongSecant"]
Chebyshev = runpy.run_path(str(EXAMPLES / "chebyshev_rule.py"))["Chebyshev"]

pytestmark = pytest.mark.filterwarnings("error:.*runs uncompiled")


def secant_steps(A, g, m, count):
    xs, gs, steps = [np.zeros(len(g))], [g], []
    for k in range(count):
        s, y = xs[k] - xs[max(0, k + 1 - m)], gs[k] - gs[max(0, k + 1 - m)]
        steps.append(s @ s / (s @ y) if k else g @ g / (g @ A @ g))
        xs.append(xs[k] - steps[k] * gs[k])
        gs.append(gs[k] - steps[k] * A @ gs[k])
    return steps


@pytest.mark.parametrize("compiled", [True, False])
@pytest.mark.parametrize(("n", "m"), [(13, 2), (29, 4)])
def test_the_last_gradients_are_those_of_a_plain_loop(n, m, compiled):
    A, b = np.diag(np.linspace(1, 30, n)), vector(n)
    options = {"method": LongSecant(m=m), "compiled": compiled, "rtol": 1e-9}
    starts = [vector(n, seed) for seed in range(10)]
    for lockstep in (False, True):
        results = qterm.solve_many(A, b, starts, lockstep=lockstep, **options)
        for result, x0 in zip(results, starts, strict=True):
            assert result.converged
            assert result.stepsizes[:12] == pytest.approx(secant_steps(A, A @ x0 - b, m, 12))


def test_with_a_preconditioner_they_are_those_of_the_scaled_problem():
    A, b = sp.csr_array(laplacian(20) + sp.diags_array(np.arange(20.0))), vector(20)
    roots = A.diagonal() ** -0.5
    expected = secant_steps(roots[:, None] * A.toarray() * roots, -roots * b, 3, 6)
    result = qterm.solve(2.0**300 * A, b, method=LongSecant, M=qterm.jacobi(2.0**300 * A))
    assert result.stepsizes[:6] == pytest.approx(expected)
    with pytest.raises(qterm.InputError, match="needs a diagonal M"):
        qterm.solve(A, b, method=LongSecant, M=A)


def test_minimize_gives_gradients_and_refuses_the_spectrum():
    A, b, seen = np.diag(np.linspace(1, 30, 9)), vector(9), []

    class Looking(LongSecant):
        def stepsize(self, now, past):
            seen.append((self.recent.copy(), now.c0))
            return super().stepsize(now, past)

    def fun(x):
        return x @ A @ x / 2 - b @ x, A @ x - b

    options = {"jac": True, "hessp": lambda x, v: A @ v, "line_search": None}
    result = qterm.minimize(fun, np.zeros(9), method=Looking, **options)
    assert result.success and result.stepsizes[:8] == pytest.approx(secant_steps(A, -b, 3, 8))
    assert qterm.minimize(fun, np.zeros(9), jac=True, bounds=[(0, 1)] * 9, method=Looking).success
    assert all(g[-1] @ g[-1] == pytest.approx(c0) and len(g) <= 3 for g, c0 in seen)
    with pytest.raises(qterm.InputError, match="bounds on the spectrum"):
        qterm.minimize(fun, np.zeros(9), jac=True, method=Chebyshev)


def test_wrong_requests():
    with pytest.raises(qterm.InputError, match="name of a parameter"):
        type("Odd", (qterm.Rule,), {"tau": 0.5, "recent": qterm.gradients("tau")})
    with pytest.raises(qterm.InputError, match="once each"):
        type("Twice", (qterm.Rule,), {"a": qterm.gradients(1), "b": qterm.gradients(2)})
    with pytest.raises(qterm.InputError, match="at least 1 gradient"):
        qterm.solve([[1]], [1], method=type("Bare", (LongSecant,), {"recent": qterm.gradients(0)}))


def bounds_of(A, **options):
    """What a rule is told, in the caller's units, and the products that it cost."""

    class Ends(qterm.Rule):
        ends = qterm.spectrum_bounds()

        def stepsize(self, now, past):
            return 1 / self.ends[1 - now.k % 2]

    def two_steps(method):
        stop = partial(next, iter([False, True]))
        return qterm.solve(A, b, method=method, compiled=False, rtol=0, callback=stop, **options)

    b = A @ vector(A.shape[0])
    result, plain = two_steps(Ends), two_steps("sd")
    return *(1 / result.stepsizes[::-1]), result.matvecs - plain.matvecs


def test_bounds_are_exact_and_free_on_a_diagonal():
    A = np.diag([3.0, 0, 50, 2, 7])
    assert bounds_of(A) == pytest.approx((2, 50, 0))
    assert bounds_of(1e90 * A, M=np.diag([1.0, 1, 0.1, 4, 1])) == pytest.approx((3e90, 8e90, 0))


def neumann(n):
    return sp.csr_array(laplacian(n) - sp.diags_array(np.r_[1, np.zeros(n - 2), 1]))


@pytest.mark.parametrize(
    "A",
    [
        laplacian(200),
        mesh(60),
        neumann(100),
        rotated(np.r_[1e-5, np.ones(149), 1.5]),  # both ends stand alone, far from the rest
        rotated(np.r_[np.zeros(5), np.geomspace(1, 1e3, 95)]),
        rotated([1.0, 4.0]),
    ],
)
@pytest.mark.parametrize("preconditioned", [False, True])
def test_estimated_bounds_hold_and_are_close(A, preconditioned):
    dense = A.toarray() if sp.issparse(A) else A
    values = scipy.linalg.eigvalsh(dense, np.diag(dense.diagonal()) if preconditioned else None)
    least, greatest = values[values > 1e-12 * values[-1]][[0, -1]]
    low, high, _ = bounds_of(aslinearoperator(A), M=qterm.jacobi(A) if preconditioned else None)
    assert 0.75 * least <= low <= least and greatest <= high <= 1.03 * greatest


@pytest.mark.parametrize("scale", [1.0, 1e100])
def test_every_product_for_the_bounds_is_counted(scale):
    A, calls = scale * laplacian(50), []
    operator = LinearOperator(A.shape, lambda v: calls.append(1) or A @ v, dtype=float)
    result = qterm.solve(operator, vector(50), method=Chebyshev)
    assert result.converged and result.matvecs == len(calls) > result.iterations + 25


def test_a_cycle_of_chebyshev_steps_meets_its_bound():
    A, b = sp.diags_array(np.linspace(1, 1e4, 500)), vector(500)
    result = qterm.solve(A, b, method=Chebyshev(depth=8), rtol=0, maxiter=256)
    bound = 1 / np.cosh(256 * np.arccosh(10001 / 9999))
    assert bound / 2 < result.residual <= bound


def test_numba_lays_out_a_matrix_as_the_ring_of_gradients_writes_it():
    """The layout is private, and a change in it would give wrong memory and no error."""
    model = default_manager[numba.types.Array(numba.float64, 2, "C", readonly=True)]
    target = llvmlite.binding.create_target_data("")
    places, words = {}, 0
    for position in range(model.field_count):
        places[model._fields[position]] = words
        words += model.get_model(position).get_data_type().get_abi_size(target) / 8
    assert words == callee.VIEW_WORDS
    assert [places[name] for name in ("nitems", "itemsize", "data", "shape", "strides")] == [
        *(callee._SIZE, callee._ITEM, callee._ADDRESS, callee._ROWS, callee._ROW_STRIDE)
    ]
    assert (places["shape"] + 1, places["strides"] + 1) == (callee._COLUMNS, callee._COLUMN_STRIDE)
