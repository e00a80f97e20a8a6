"""Mutated files must give a sound matrix or an InputError, and never a wrong value."""

import random

import numpy as np
import pytest
from problems.samples import ARRAY, BOEING, CSV, MARKET, RUTHERFORD, F, K, encoded, mat, saved, tar
from scipy import sparse

from qterm.errors import InputError
from qterm.problems.files import data_table
from qterm.problems.files.data_file import DataFile, Hints

ROUNDS = 600
PIECES = [bytes([byte]) for byte in b"0123456789.,;+-eEdD \t\n\r\"'%#()[]|_\0\1\5\x0e\xa0\xff"]
PIECES += [b"", b"9" * 30, b"nan", "−".encode(), "٣".encode(), "²".encode(), b"\xff\xff\xff\x7f"]
SEEDS = {
    "coordinate": MARKET,
    "array": ARRAY,
    "csv": CSV,
    "labelled": ";a;b\na;1.234,5;0\nb;0;2\n",
    "Harwell-Boeing": BOEING,
    "Rutherford-Boeing": RUTHERFORD,
    "MATLAB struct": mat({"Problem": {"A": sparse.csc_array(K), "b": F}}),
    "MATLAB dense": mat({"K": K}),
    "npy": saved(np.save, K),
    "tar": tar({"K/K.mtx": MARKET}, "w")[:1024],
}
PACKED = {
    "tar.gz": tar({"K/K.mtx": MARKET}),
    "MATLAB": mat({"K": sparse.csc_array(K)}, do_compression=True),
    "npz": saved(sparse.save_npz, sparse.csr_array(K)),
}


def mutations(seed, rounds=ROUNDS):
    rng = random.Random(0)
    for _ in range(rounds):
        data = bytearray(encoded(seed))
        for _ in range(rng.choice([1, 1, 2, 4])):
            at, piece = rng.randrange(len(data) + 1), rng.choice(PIECES)
            removed = rng.choices([0, 1, len(piece), 8, len(data)], [4, 4, 8, 1, 1])[0]
            data[at : at + removed] = piece
        yield bytes(data)


def outcome(read, *arguments):
    try:
        return read(*arguments)
    except InputError:
        return None


@pytest.fixture(autouse=True)
def small_limit(offline, monkeypatch):
    monkeypatch.setenv("QTERM_MAX_GB", "0.01")


@pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::SyntaxWarning")
@pytest.mark.parametrize("name", SEEDS)
def test_nothing_but_an_input_error_escapes(name):
    refused = 0
    for data in mutations(SEEDS[name]):
        source = DataFile(name, data)
        for names in (None, ("b",)):
            vector = outcome(source.vector, 3, names)
            assert vector is None or vector.shape == (3,)
        matrix = outcome(source.matrix)
        refused += matrix is None
        if matrix is not None:
            matrix.check_format(full_check=True)
    assert 0 < refused < ROUNDS


@pytest.mark.parametrize("name", PACKED)
def test_checksummed_files_are_right_or_refused(name):
    accepted = 0
    for data in mutations(PACKED[name]):
        matrix = outcome(DataFile(name, data).matrix)
        if matrix is not None and b"\0" in data:  # a stump may have become a valid text file
            assert np.array_equal(matrix.toarray(), K), data
            accepted += 1
    assert 0 < accepted < ROUNDS


@pytest.mark.parametrize("seed", [MARKET, ARRAY, MARKET.replace(" ", "  ")])
def test_the_fast_and_the_careful_parser_agree(seed):
    accepted = 0
    for data in mutations(seed):
        fast, careful = (outcome(DataFile("K", data + end).matrix) for end in (b"\n", b"\n% end"))
        assert (fast is None) == (careful is None), data
        assert fast is None or (fast != careful).nnz == 0, data
        accepted += fast is not None
    assert 0 < accepted < ROUNDS


@pytest.mark.parametrize(
    "seed",
    [
        "+1 1:0.5 3:-2e1\n-1 qid:2 2:1 # a note\n+1 3:1 1:4\n",
        ",a,b,y\n0,1.5,-2,yes\n1,3,4e1,no\n2,0.25,True,no\n",
        "a;b;y\n1,5;-2;7\n3;1.234,5;8\n",
    ],
)
def test_data_for_a_regression_is_sound_or_refused(seed):
    accepted = 0
    for data in mutations(seed):
        if samples := outcome(DataFile("data", data).samples, Hints()):
            features = sparse.csr_array(samples.features)
            features.check_format(full_check=True)
            assert np.isfinite(features.data).all(), data
            assert features.shape[0] == len(samples.targets) == len(samples.lines), data
            accepted += 1
    assert 0 < accepted < ROUNDS


@pytest.mark.parametrize("separator", [",", "\t", " "])
def test_the_quick_and_the_careful_parser_agree_on_a_table(separator):
    accepted = 0
    for data in mutations("a,b,y\n1.5,-2,0\n3,4e1,1\n0.25,7,1\n".replace(",", separator), 400):
        if fast := outcome(DataFile("data", data).samples, Hints()):
            with pytest.MonkeyPatch.context() as patch:
                patch.setattr(data_table, "_read_at_once", lambda *arguments: None)
                careful = outcome(DataFile("data", data).samples, Hints())
            if careful:
                assert np.array_equal(fast.features, careful.features), data
                assert np.array_equal(fast.targets, careful.targets), data
                accepted += 1
    assert 20 < accepted < 400
