import pickle
import tracemalloc

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse

from qterm.errors import InputError
from qterm.problems.generated import Poisson, Spectrum, Structural
from qterm.problems.stored import File, SuiteSparse


def spectrum(name, n=1000, kappa=1e4, start=0):
    return (
        Spectrum(name=name, n=n, kappa=kappa).draw(np.random.default_rng((0, start))).A.diagonal()
        / 2
    )


@pytest.mark.parametrize(
    ("name", "bands"),
    [
        ("set1", [(2, 999, 1, 1e4)]),
        ("set2", [(2, 200, 1, 100), (201, 999, 5e3, 1e4)]),
        ("set3", [(2, 200, 1, 100), (201, 800, 100, 5e3), (801, 999, 5e3, 1e4)]),
    ],
)
def test_random_sets_fill_the_bands_of_table_1(name, bands):
    v = spectrum(name)
    assert (v[0], v[-1]) == (1, 1e4)
    for first, last, low, high in bands:
        place = (v[first - 1 : last] - low) / (high - low)
        assert 0 < place.min() < 0.05 and 0.95 < place.max() < 1


def test_fixed_sets_are_as_printed():
    assert spectrum("set4", 5, 16) == pytest.approx([16, 8, 4, 2, 1])
    assert spectrum("set5", 4, 8) == pytest.approx([0, 2, 6, 8])
    assert Spectrum(name="set5").draw(np.random.default_rng((0, 0))).solution is None


@given(st.sampled_from(["set1", "set2", "set3", "set4"]), st.integers(2, 30), st.floats(1, 400))
def test_small_problems_span_one_to_kappa(name, n, kappa):
    v = spectrum(name, n, kappa)
    assert (len(v), v.min(), v.max()) == (n, 1, kappa)


@pytest.mark.parametrize("problem", [Spectrum(name="set3"), Poisson(n=900)])
def test_an_instance_depends_on_seed_and_start_alone(problem):
    first, *others = (problem.draw(np.random.default_rng(key)) for key in [(1, 2), (2, 1), (1, 3)])
    again = pickle.loads(pickle.dumps(problem)).draw(np.random.default_rng((1, 2)))
    assert np.array_equal(first.b, again.b) and np.array_equal(first.x0, again.x0)
    assert not any(np.array_equal(first.x0, other.x0) for other in others)
    assert np.allclose(first.A @ first.solution, first.b)
    for points in (first.x0, first.solution):
        assert -10 <= points.min() < -9.5 and 9.5 < points.max() <= 10


def test_each_start_has_its_own_spectrum():
    assert not np.array_equal(spectrum("set1", start=0), spectrum("set1", start=1))


@pytest.mark.parametrize(("dim", "side"), [(2, 1), (2, 7), (2, 140), (3, 2), (3, 27)])
def test_poisson_is_the_kronecker_sum(dim, side):
    line = expected = sparse.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(side, side))
    for _ in range(dim - 1):
        expected = sparse.kronsum(expected, line)
    A = Poisson(dim=dim, n=side**dim + 1).matrix
    assert (expected != A).nnz == 0
    assert A.has_canonical_format and A.indices.dtype == np.int32


def test_poisson_needs_little_more_memory_than_its_matrix():
    tracemalloc.start()
    A = Poisson(dim=3, n=500_000).matrix
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1.2 * (A.data.nbytes + A.indices.nbytes + A.indptr.nbytes)


@pytest.mark.parametrize("n", [1, 100, 384])
def test_shell_is_symmetric_positive_definite(n):
    A = Structural(n=n).matrix.toarray()
    assert np.array_equal(A, A.T)
    assert np.linalg.eigvalsh(A)[0] > 1e-12


def test_rigid_motions_strain_the_shell_only_at_the_clamp():
    A = Structural(n=384).matrix
    ring, angle = np.meshgrid(np.arange(1, 9), np.linspace(0, np.pi / 2, 8), indexing="ij")
    points = np.stack([ring * np.pi / 16, np.sin(angle), -np.cos(angle)], axis=-1).reshape(-1, 3)
    shift, turn = np.array([1, 2, 3]), np.array([0.3, -0.2, 0.5])
    forces = A @ np.hstack([shift + np.cross(turn, points), np.tile(turn, (64, 1))]).ravel()
    assert abs(forces[48:]).max() < 1e-14 < 1e-3 < abs(forces[:48]).max()


def test_default_shell_has_the_size_of_s3dkq4m2():
    A = Structural().matrix
    assert (A.shape[0], A.nnz) == pytest.approx((90_449, 4_427_725), rel=0.03)


@pytest.mark.parametrize(
    ("kind", "values", "word"),
    [
        (Spectrum, {"name": "set6"}, "set1"),
        (Spectrum, {"kappa": 0.5}, "kappa"),
        (Spectrum, {"kappa": float("nan")}, "kappa"),
        (Spectrum, {"n": 0}, "problem.n"),
        (Spectrum, {"n": 10**12}, "QTERM_MAX_GB"),
        (Poisson, {"dim": 4}, "dim"),
        (Poisson, {"n": 10**10}, "QTERM_MAX_GB"),
        (Structural, {"n": -1}, "problem.n"),
        (SuiteSparse, {}, "problem.name"),
        (File, {}, "problem.path"),
        (File, {"path": "K.mtx", "rhs_column": 1}, "problem.rhs"),
        (File, {"path": "K.mtx", "decimal": "dot"}, "point or comma"),
    ],
)
def test_wrong_values_are_refused(kind, values, word):
    with pytest.raises(InputError, match=word):
        kind(**values)
