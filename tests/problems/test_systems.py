"""Matrices, right-hand sides, starts and solutions as files on disk."""

import pickle
import shutil

import numpy as np
import pytest
import scipy.io
from problems.samples import BOEING, CSV, MARKET, RHS, F, K, encoded, mat, mat73, saved, tar
from scipy import sparse

from qterm.errors import InputError
from qterm.lab.jobs.outputs import check_output, write_vector
from qterm.problems import load_matrix
from qterm.problems.stored import File
from qterm.problems.suitesparse import PAPER

GUESS = np.array([1.0, 2.0, 3.0])


@pytest.fixture
def write(tmp_path):
    def write(name, content):
        (tmp_path / name).write_bytes(encoded(content))
        return str(tmp_path / name)

    return write


def test_the_content_decides_and_the_result_is_canonical(write):
    A = load_matrix(write("not really.mat", MARKET.replace("3 3 5", "3 3 6") + "3 1 0\n"))
    assert isinstance(A, sparse.csr_array) and A.has_canonical_format
    assert (A.nnz, A.dtype, A.indices.dtype) == (7, np.float64, np.int32)


@pytest.mark.parametrize("stored", [np.tril(K), np.triu(K), K])
def test_mirror_completes_either_triangle(write, stored):
    path = write("K.npy", saved(np.save, stored))
    assert np.array_equal(load_matrix(path).toarray(), stored)
    assert np.array_equal(load_matrix(path, mirror=True).toarray(), K)


def test_errors_name_the_file(write, tmp_path):
    with pytest.raises(InputError, match=r"K\.tgz: K/K\.mtx: line 5"):
        load_matrix(write("K.tgz", tar({"K/K.mtx": MARKET.replace("-1.25", "x")})))
    with pytest.raises(InputError, match=r"absent\.mtx: there is no such file"):
        load_matrix("absent.mtx")
    with pytest.raises(InputError, match="folder"):
        load_matrix(tmp_path)


@pytest.mark.parametrize(
    "content",
    [
        tar({"K/K.mtx": MARKET, "K/K_b.mtx": RHS, "K/K_guess.mtx": "1 2 3"}),
        mat({"Problem": {"b": sparse.csc_array(F[:, None]), "guess": GUESS, "A": K}}),
        mat73({"Problem/A": K, "Problem/b": F[:, None], "Problem/guess": GUESS[None]}),
        saved(np.savez, A=K, rhs=F, x0=GUESS),
        BOEING,
    ],
    ids=range(5),
)
def test_vectors_from_the_archive(write, content):
    path = write("K", content)
    problem = File(path=path, rhs="archive", x0="archive")
    instance = pickle.loads(pickle.dumps(problem)).draw(np.random.default_rng((0, 0)))
    assert np.array_equal(instance.b, F) and np.array_equal(instance.x0, GUESS)
    other = problem.draw(np.random.default_rng((0, 1)))
    assert instance.solution is None and all(map(np.array_equal, instance.probe(), other.probe()))

    instance = File(path=path).draw(np.random.default_rng((0, 0)))
    assert np.allclose(instance.b, K @ instance.solution)


def test_vectors_from_files(write):
    path, data = write("K.csv", CSV), write("data.mat", mat({"f": F, "loads": np.c_[GUESS, F]}))

    def instance(**keys):
        return File(path=path, **keys).draw(np.random.default_rng((0, 0)))

    assert np.array_equal(instance(rhs=data).b, F)
    assert np.array_equal(instance(rhs=data + ":loads", rhs_column=2).b, F)
    assert np.array_equal(instance(x0=data + ":f").x0, F)
    assert not instance(rhs=data).x0.any()
    assert instance(rhs=data, x0="random").x0.all()
    for keys, message in [
        ({"rhs": data + ":loads"}, "rhs_column"),
        ({"rhs": data + ":loads", "rhs_column": 3}, "3 × 2"),
        ({"rhs": write("f.txt", "1\n2\n")}, "lines 1 to 2 .* needs 3"),
        ({"x0": write("x.npy", saved(np.save, np.ones(4)))}, "needs 3"),
        ({"rhs": "archive"}, "no array called b"),
    ]:
        with pytest.raises(InputError, match=message):
            instance(**keys)


def test_a_worker_that_is_given_the_files_needs_no_disk(write, tmp_path):
    keys = {"path": write("K.csv", CSV), "rhs": write("a:b.mat", mat({"f": F, "g": GUESS})) + ":f"}
    keys["x0"] = write("x:0", "1 2 3")
    afar = File(**keys)
    afar.inputs = pickle.loads(pickle.dumps(File(**keys).inputs))
    shutil.rmtree(tmp_path)
    instance = afar.draw(np.random.default_rng())
    assert np.array_equal(instance.b, F) and np.array_equal(instance.x0, GUESS)


def test_a_file_problem_is_named_after_its_file():
    paths = ("a/K.mtx", "K.tar.gz", "K.v2.mtx.gz")
    assert [File(path=path).name for path in paths] == ["K", "K", "K.v2"]


@pytest.mark.parametrize(
    ("name", "load"), [("x.npy", np.load), ("x.MTX", scipy.io.mmread), ("x.txt", np.loadtxt)]
)
def test_solutions_are_written_to_the_last_bit(tmp_path, name, load):
    x = np.array([1 / 3, -1e-300, 2e300])
    write_vector(tmp_path / "new folder" / name, x)
    (path,) = (tmp_path / "new folder").iterdir()
    assert np.array_equal(load(path).ravel(), x)


def test_outputs_that_cannot_be_written_are_refused_beforehand(write, tmp_path):
    with pytest.raises(InputError, match=r"\.npy, \.mtx, \.txt"):
        check_output(tmp_path / "x.xls")
    with pytest.raises(InputError, match="not a folder"):
        check_output(write("file", "") + "/x.npy")


def test_the_papers_matrices_have_their_published_sizes(matrix_dir, monkeypatch):
    monkeypatch.setenv("QTERM_MATRIX_DIR", str(matrix_dir))
    present = [entry for entry in PAPER if any(matrix_dir.glob(entry.name + ".*"))]
    assert present
    for entry in present:
        A = load_matrix(entry.name)
        assert (A.shape, A.nnz) == (entry.shape, entry.nnz)
        for path in matrix_dir.glob(entry.name + ".mtx"):
            assert (scipy.io.mmread(path) != A).nnz == 0
