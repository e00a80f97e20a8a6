"""Steps that share a pass must give the very bits of steps taken one at a time."""

import math

import numba
import numpy as np
import pytest
import scipy.sparse as sp
from quadratic.matrices import laplacian, rotated, true_residual, vector

import qterm
from qterm.methods import CBB, MGC, SDC, SL, Alg1
from qterm.quadratic import driver, lookahead
from qterm.quadratic.kernels import simd, storage
from qterm.quadratic.kernels.wavefront import COUNT, MOST

pytestmark = pytest.mark.slow

GRID = sp.kronsum(laplacian(401), laplacian(43), "csr")
MATRICES = {
    "RepeatingStencil": GRID,
    "Stencil": GRID + sp.diags_array(np.random.default_rng(0).uniform(0, 0.01, GRID.shape[0])),
    "Panels": sp.kron(
        sp.kronsum(laplacian(71), laplacian(41)), rotated(np.linspace(1, 2, 5)), "csr"
    ),
}


@pytest.fixture(autouse=True)
def spaces(monkeypatch):
    """Makes small matrices count as large, and collects the workspaces for passes."""
    monkeypatch.setattr(lookahead, "_CACHE_BYTES", 0)
    monkeypatch.setattr(storage, "_LEAST_WORK_FOR_THREADS", 0)
    monkeypatch.setattr(simd, "_CACHE_WAY", 1024)
    made = []

    def recorded(*args):
        made.append(lookahead.PassWorkspace(*args))
        return made[-1]

    monkeypatch.setattr(driver, "PassWorkspace", recorded)
    threads = numba.get_num_threads()
    numba.set_num_threads(1)
    yield made
    numba.set_num_threads(threads)


def one_by_one(A, b, **options):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(lookahead, "_CACHE_BYTES", math.inf)
        return qterm.solve(A, b, **options)


def assert_same(result, expected):
    for field in ("x", "stepsizes", "gradient_norms", "message", "matvecs", "fallbacks"):
        np.testing.assert_array_equal(getattr(result, field), getattr(expected, field))


def right_side(A):
    return A @ vector(A.shape[0])


@pytest.mark.parametrize("name", MATRICES)
def test_each_format_to_each_kind_of_end(name, spaces):
    A, b = qterm.prepare(MATRICES[name]), right_side(MATRICES[name])
    ends = [{"rtol": rtol} for rtol in np.geomspace(1e-2, 1e-6, 9)]
    ends += [{"maxiter": count} for count in range(0, 90, 7)]  # these return an earlier iterate
    for options in ends:
        assert_same(qterm.solve(A, b, **options), one_by_one(A, b, **options))
    assert [type(space.kernel.matrix).__name__ for space in spaces] == [name] * len(ends)
    assert true_residual(A, b, qterm.solve(A, b).x) <= 1e-6


@pytest.mark.skipif(numba.config.NUMBA_NUM_THREADS < 2, reason="needs two threads")
@pytest.mark.parametrize("threads", [2, 3])
def test_any_number_of_threads(threads, monkeypatch, spaces):
    A = MATRICES["Panels"]
    expected = one_by_one(A, right_side(A), maxiter=40)
    monkeypatch.setattr(lookahead, "threads_for", lambda bounds: threads)
    assert_same(qterm.solve(A, right_side(A), maxiter=40), expected)
    assert len(spaces[0].kernel.shares) == threads + 1


@pytest.mark.parametrize(
    ("rule", "longest"),
    [
        (Alg1(), 5),
        (Alg1(r=1, dynamic_tau=True), 2),
        (Alg1(r=11), 8),
        ("bb1", 2),
        ("bb2", 2),
        (CBB(), 4),
        (SL(), 5),
        (SDC(), 6),
        (MGC(d1=3, d2=4), 4),
        ("leja", 8),
    ],
)
def test_built_in_rules_foresee_their_steps_rightly(rule, longest, spaces, monkeypatch):
    monkeypatch.setattr(driver, "_WORK_PER_CALL", 1)  # so that each pass can be seen
    counts, find_side = [], lookahead.PassWorkspace._find_side

    def counted(space):
        counts.append(space.buffers.orders[COUNT])
        find_side(space)

    monkeypatch.setattr(lookahead.PassWorkspace, "_find_side", counted)
    options = {"method": rule, "maxiter": 200}
    result = qterm.solve(GRID, right_side(GRID), **options)
    assert_same(result, one_by_one(GRID, right_side(GRID), **options))
    assert max(counts) == longest and spaces[0].buffers.orders[MOST] == 8


class Damped(Alg1):
    """It inherits a foresight that is wrong for it."""

    def stepsize(self, now, past):
        return now.sd if now.k == 0 else 0.9 * now.bb1


class Cycle(qterm.Rule):
    """Different steps, all known ahead. A long `last` makes it diverge."""

    last: float = 0.3

    def stepsize(self, now, past):
        return self.stepsize_ahead(now, past, 0)

    def stepsize_ahead(self, now, past, i):
        return (0.13, 0.2, self.last)[(now.k + i) % 3]


class WithSuchAParameter(Alg1):
    stepsize_ahead: int = 1


def test_a_wrong_foresight_changes_nothing_and_is_dropped(spaces):
    b = right_side(GRID)
    assert_same(qterm.solve(GRID, b, method=Damped), one_by_one(GRID, b, method=Damped))
    assert spaces[0].buffers.orders[MOST] == 1


@pytest.mark.parametrize(("last", "status"), [(0.3, "max_iter"), (1e200, "non_finite")])
def test_different_steps_ahead(last, status, spaces):
    b, options = right_side(GRID), {"method": Cycle(last=last), "maxiter": 50}
    expected = one_by_one(GRID, b, **options)
    for result in qterm.solve_many(GRID, b, np.zeros((2, len(b))), **options):
        assert_same(result, expected)
    assert expected.status == status and spaces[0].buffers.orders[MOST] == 8


def test_legs_after_false_claims():
    A = GRID + sp.eye_array(GRID.shape[0])
    result = qterm.solve(A, right_side(A), rtol=1e-18)
    assert result.status == "stagnated"
    assert_same(result, one_by_one(A, right_side(A), rtol=1e-18))


def test_solves_that_need_each_step_take_them_singly(spaces):
    b, seen = right_side(GRID), []
    qterm.solve(GRID, b, callback=seen.append, maxiter=30)
    qterm.solve(GRID, b, M=qterm.jacobi(GRID), maxiter=30)
    qterm.solve(GRID, b, method=WithSuchAParameter, maxiter=30)
    qterm.solve(GRID, b, stop="gradient_max", maxiter=30)
    assert len(seen) == 30 and not spaces
