from itertools import pairwise

import numba
import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st
from quadratic.matrices import laplacian, mesh, true_residual, vector

import qterm
from qterm.quadratic.kernels.bands import bands_of
from qterm.quadratic.kernels.format import chunks
from qterm.quadratic.kernels.lanes import row_pairs_of
from qterm.quadratic.kernels.paneling import panels_of
from qterm.quadratic.kernels.rows import rows_of
from qterm.quadratic.kernels.simd import WIDTH, padded
from qterm.quadratic.kernels.slices import slices_of


@st.composite
def ragged(draw):
    """Symmetric, with empty and dense rows, unsorted and duplicate indices, of either width."""
    n = draw(st.integers(2, 40) | st.integers(250, 900))
    rng = np.random.default_rng(draw(st.integers(0, 2**32)))
    i, j = rng.integers(n, size=(2, draw(st.integers(1, 6)) * n))
    if draw(st.booleans()):
        i, j = np.append(i, np.full(n, rng.integers(n))), np.append(j, np.arange(n))
    used = rng.random(n) > draw(st.sampled_from([0, 0.3]))
    keep = used[i] & used[j]
    i, j = np.append(i[keep], 0), np.append(j[keep], n - 1)
    v = rng.normal(size=len(i))
    rows, columns = np.r_[i, j, i, j], np.r_[j, i, i, j]
    values = np.r_[v, v, 2 * abs(v), 2 * abs(v)]
    order = np.argsort(rows, kind="stable")
    A = sp.csr_array((values[order], columns[order], np.searchsorted(rows[order], range(n + 1))))
    index = draw(st.sampled_from([np.int32, np.int64]))
    A.indices, A.indptr = A.indices.astype(index), A.indptr.astype(index)
    return A


def assert_multiplies(stored, A, bounds, lanes=1):
    n = A.shape[0]
    v = np.zeros((padded(n), lanes))
    v[:n] = vector((n, lanes))
    expected = A @ v[:n]
    for lo, hi in pairwise(bounds):
        z = np.full_like(v, 7.0)
        stored.multiply(v.ravel(), z.ravel(), lo * lanes, hi * lanes)
        np.testing.assert_allclose(z[:n][lo:hi], expected[lo:hi], atol=1e-10)
        assert (z[:lo] == 7).all() and (z[hi:] == 7).all()  # other threads' rows


@given(ragged(), st.integers(1, 4))
def test_formats_match_scipy(A, count):
    rows = qterm.prepare(A)._matrix.storage.rows
    bounds = chunks(np.arange(A.shape[0] + 1), count)
    assert_multiplies(rows, A, bounds)
    assert_multiplies(panels_of(rows, bounds, force=True), A, bounds)
    assert_multiplies(slices_of(rows, force=True), A, bounds)
    assert_multiplies(row_pairs_of(rows), A, bounds, WIDTH)


@given(st.integers(2, 150), st.integers(1, 8), st.sampled_from([0, 0.05]), st.integers(1, 4))
def test_panels_match_scipy_on_meshes_with_missing_unknowns(nodes, unknowns, missing, count):
    A = mesh(nodes, unknowns, seed=nodes)
    kept = np.random.default_rng(nodes).random(A.shape[0]) >= missing
    A = A[kept][:, kept].sorted_indices()
    bounds = chunks(np.arange(A.shape[0] + 1), count)
    assert_multiplies(panels_of(rows_of(A), bounds, force=True), A, bounds)


def test_panels_of_chunks_that_nothing_links():
    A = sp.block_diag([mesh(128, unknowns=2)] * 3, "csr")
    bounds = chunks(np.arange(A.shape[0] + 1), 3)
    panels = panels_of(rows_of(A), bounds, force=True)
    assert len(bounds) == 4 and not panels.crossing.values.size
    assert_multiplies(panels, A, bounds)


@given(st.integers(3, 700), st.integers(0, 999), st.integers(1, 3))
def test_bands_match_scipy(n, seed, count):
    rng = np.random.default_rng(seed)
    offsets = np.unique(rng.integers(1, n // 3 + 1, 5))
    upper = sp.diags_array([rng.random(n - k) for k in offsets], offsets=offsets, shape=(n, n))
    A = sp.csr_array(upper + upper.T + 10 * sp.eye_array(n))
    bands = bands_of(qterm.prepare(A)._matrix.storage.rows)
    assert_multiplies(bands, A, chunks(np.arange(n + 1), count))


@given(ragged())
def test_ragged_input_is_solved(A):
    b = A @ vector(A.shape[0])
    for result in (
        qterm.solve(A, b),
        *qterm.solve_many(A, b, np.zeros((4, len(b))), lockstep=True),
    ):
        assert result.converged and true_residual(A, b, result.x) <= 1e-6


def scattered(n):
    i, j = np.random.default_rng(0).integers(n, size=(2, 3 * n))
    links = sp.coo_array((np.ones(3 * n), (i, j)), shape=(n, n))
    return sp.csr_array(links + links.T + 30 * sp.eye_array(n))


LARGE = {
    "Diagonal": lambda: sp.diags_array(np.linspace(1, 100, 300_001)).tocsr(),
    "Bands": lambda: sp.kronsum(laplacian(401), laplacian(431), "csr"),
    "Panels": lambda: mesh(8001, unknowns=6),
    "Slices": lambda: scattered(150_001),
}


@pytest.mark.skipif(numba.config.NUMBA_NUM_THREADS < 2, reason="needs two threads")
@pytest.mark.parametrize("name", LARGE)
@pytest.mark.slow
def test_large_matrices_give_the_same_bits_on_any_number_of_threads(name):
    A = LARGE[name]()
    b, prepared = vector(A.shape[0]), qterm.prepare(A)
    assert (
        type(prepared._matrix.storage.format).__name__ == name
        and len(prepared._matrix.storage.bounds) > 2
    )
    options = {"method": "cg", "M": qterm.jacobi(A) if name == "Panels" else None}
    options |= {"rtol": 0, "maxiter": 8}
    results = []
    for threads in (1, numba.config.NUMBA_NUM_THREADS):
        numba.set_num_threads(threads)
        results.append(qterm.solve(prepared, b, **options))
    results.append(qterm.solve(prepared, b, compiled=False, callback=len, **options))
    for result in results[1:]:
        np.testing.assert_array_equal(result.x, results[0].x)
    np.testing.assert_allclose(
        results[0].x, sp.linalg.cg(A, b, M=options["M"], maxiter=8, rtol=0)[0], atol=1e-8
    )


@pytest.mark.slow
def test_large_matrices_in_lockstep_and_with_an_operator_for_m():
    A = LARGE["Panels"]()
    b = vector(A.shape[0])
    expected = qterm.solve(A, b, maxiter=6).x
    identity = sp.linalg.aslinearoperator(sp.eye_array(len(b)))
    np.testing.assert_allclose(qterm.solve(A, b, M=identity, maxiter=6).x, expected, atol=1e-9)
    for result in qterm.solve_many(A, b, np.zeros((4, len(b))), maxiter=6, lockstep=True):
        np.testing.assert_allclose(result.x, expected, atol=1e-9)
