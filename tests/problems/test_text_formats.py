import numpy as np
import pandas as pd
import pytest
import scipy.io
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays
from problems.samples import ARRAY, BOEING, CSV, MARKET, RUTHERFORD, F, K, read, read_vector, saved
from scipy import sparse

from qterm.errors import InputError

SAVED_AS = {
    "clean": lambda text: text,
    "byte-order mark": lambda text: text.encode("utf-8-sig"),
    "UTF-16": lambda text: text.encode("utf-16"),
    "UTF-16 with no mark": lambda text: text.encode("utf-16-be"),
    "UTF-32": lambda text: text.encode("utf-32"),
    "code page": lambda text: text.encode("cp1252"),
    "DOS": lambda text: text.replace("\n", "\r\n") + "\x1a",
    "old Mac": lambda text: text.replace("\n", "\r"),
    "blank lines": lambda text: "\n" + text.replace("\n", "\n\n"),
    "trailing blanks": lambda text: text.replace("\n", "  \n").rstrip("\n"),
    "upper case": str.upper,
    "lower case": str.lower,
}
BOTH = MARKET.replace("3 3 5", "3 3 7") + "1 2 -1.25\n2 3 0.5\n"
FULL_ARRAY = ARRAY[: ARRAY.index("4000")] + CSV.replace(",", "\n")
GERMAN = CSV.replace(",", ";").replace(".", ",")
SAME_MATRIX = {
    "upper triangle": MARKET.replace("2 1 -", "1 2 -").replace("3 2 0", "2 3 0"),
    "mixed triangles": MARKET.replace("2 1 -", "1 2 -"),
    "both triangles": BOTH,
    "general": BOTH.replace("symmetric", "general"),
    "real hermitian": MARKET.replace("symmetric", "hermitian"),
    "fractions under an integer header": MARKET.replace("real", "integer"),
    "Fortran exponent": MARKET.replace("4000.5", "0.40005D+04"),
    "Fortran exponent with no letter": MARKET.replace("4000.5", "0.40005+004"),
    "plus sign": MARKET.replace("0.5\n3", "+.5\n3"),
    "long number": MARKET.replace("0.5\n3", "0.5" + "0" * 40 + "1\n3"),
    "decimal comma": MARKET.replace(".", ","),
    "typeset minus": MARKET.replace("-", "−"),
    "tabs": MARKET.replace(" ", "\t"),
    "no-break spaces": MARKET.replace(" ", "\u00a0"),
    "commas": MARKET.replace(" ", ",").replace("\n", ",,\n"),
    "semicolons": MARKET.replace(" ", ";").replace(".", ","),
    "MATLAB's indices": MARKET.replace("2 1 -", " 2.0000000e+00 1.0000000e+00 -"),
    "comments among entries": MARKET.replace("2 2 1", "%### more\n2 2 1") + "% end",
    "comment after an entry": MARKET.replace("-1.25", "-1.25 % spring 2"),
    "full array": FULL_ARRAY.replace("symmetric", "general"),
    "full array marked symmetric": FULL_ARRAY,
    "array with decimal commas": ARRAY.replace(".", ","),
    "array in rows": ARRAY[: ARRAY.index("4000")] + CSV.replace(",", " "),
    "text": "# K\n" + CSV.replace(",", "   "),
    "text with decimal commas": GERMAN.replace(";", " "),
    "tab-separated": GERMAN.replace(";", "\t"),
    "German": "sep=;\n" + GERMAN.replace("12345", "12.345"),
    "French": GERMAN.replace("12345", "12\u202f345"),
    "quoted": '"' + GERMAN.replace(";", '","').replace("\n", '"\n"')[:-1],
    "thousands": CSV.replace("12345.75", '"12,345.75"'),
    "accounting": CSV.replace("-1.25", "(1.25)"),
    "title and headings": "Frame 7, case 2,,\n,,\nux,uy,uz\n" + CSV + ",,\n",
    "margin": "," + CSV.replace("\n", "\n,"),
    "double tabs": CSV.replace(",", "\t\t"),
    "pandas": pd.DataFrame(K).to_csv(),
    "pandas with no index": pd.DataFrame(K).to_csv(index=False),
    "labels": pd.DataFrame(K, list("xyz"), list("xyz")).to_csv(),
    "R": '"V1" "V2" "V3"\n"1" 4000.5 -1.25 0\n"2" -1.25 12345.75 0.5\n"3" 0 0.5 2\n',
    "MATLAB source": "K = [" + CSV.replace(",", " ").replace("\n", ";\n") + "];",
    "Fortran run together": "4000.50-1.25 0.00\n-1.25 12345.75 0.50\n0.00 0.50 2.00\n",
    "scale factor": RUTHERFORD.replace("5E12.4", "1P5F9.1").replace(
        "4000.5 -1.25 12345.75 0.5 2.", "40005. -12.5 123457.5 5. 20."
    ),
}
REFUSED = [
    (MARKET.replace("-1.25", "-1.2.5"), "line 5: '-1.2.5' is not a number"),
    (MARKET.replace("-1.25", "-1.25e"), "line 5: .* not a number"),
    (MARKET.replace("-1.25", "1-25"), "line 5: .* not a number"),
    (MARKET.replace("-1.25", "1_25"), "line 5: .* not a number"),
    (MARKET.replace("-1.25", "-1 25"), "line 5: expected a row, a column and a value"),
    (MARKET.replace("2 1 -1.25", "2 1.25"), "line 5: expected"),
    (MARKET.replace("-1.25", "NaN"), "line 5: .* finite"),
    (MARKET.replace("-1.25", "1e999"), "line 5: .* finite"),
    (MARKET.replace("-1.25", "-1,25"), "line 4 .* line 5 .* one decimal mark"),
    (MARKET.replace("2 1 -", "2 0 -"), "line 5: .* count from 1"),
    (MARKET.replace("2 1 -", "4 1 -"), "line 5: .* 3 × 3"),
    (MARKET.replace("3 3 2\n", ""), "line 3 promises 5 entries, but there are 4 .* cut off"),
    (MARKET + "3 1 7\n", "line 3 promises 5 entries, but there are 6"),
    (MARKET.replace("3 3 5\n", ""), "line 3: expected the numbers of rows"),
    (MARKET.replace("3 3 5", "3 4 5"), "line 3: .* cannot be symmetric"),
    (MARKET.replace("real", "pattern"), "line 4: expected a row and a column"),
    (MARKET.replace("real", "complex"), "complex"),
    (MARKET.replace("symmetric", "symetric"), "line 1: .*'symetric'"),
    (BOTH.replace("1 2 -1.25", "1 2 -1.5"), "line 5: .* mirror image is -1.5"),
    (MARKET.replace("3 3 5", "3 3 6") + "1 2 -1.25\n", "line 7: .* both in full"),
    (ARRAY.replace("-1.25\n", "-1.25 "), "line 4 has several values"),
    (FULL_ARRAY.replace("-1.25", "7", 1), "triangles that differ"),
    (MARKET[MARKET.index("3 3 5") :], "%%MatrixMarket"),
    (CSV.replace(",0.5\n", "\n"), "line 2 has 2 values"),
    ("4,1\n1,\n", "line 2 has 1 values"),
    (CSV.replace("12345.75", ""), "line 2: a cell is empty"),
    (CSV.replace("4000.5", "#DIV/0!"), "line 1: '#DIV/0!'"),
    (CSV.replace("4000.5", "n/a"), "line 1: 'n/a'"),
    (CSV.replace("4000.5", "1+2i"), "line 1: .* complex"),
    (CSV.replace(",2\n", ",2 %\n"), "line 3: '2 %'"),
    ("1,234;0\n0;5\n", "line 1 has '1,234'.*decimal="),
    ("1.234;0\n0;5\n", "line 1 has '1.234'.*decimal="),
    ("1,5 0\n0 2.125\n", "line 2 has '2.125'.*decimal="),
    ("   1.0e+03 *\n4.0005 0\n0 0.002\n", "line 1: .* MATLAB's display"),
    (BOEING.replace("12233", "12243"), "line 7: the row index 4"),
    (BOEING.replace("1356", "1536"), "line 6 must rise"),
    (BOEING.replace("0D+03-", "D+03-"), "line 8: expected 3 values"),
    (BOEING[: BOEING.index(" 5.000")], "cut off"),
    (BOEING[: BOEING.index("D+00\n")], "line 9: expected 2 values"),
    (BOEING.replace("-1.25", " 1.25").partition("0\n    1.50")[0], "cut off within line 9"),
    (BOEING.replace("RSA", "CSA"), "line 3: .* complex"),
    (BOEING.replace("RSA", "RSE"), "line 3: .* unassembled"),
    (BOEING.replace("3D13.6", "3Z13"), "line 4: .* Fortran format"),
    (RUTHERFORD.replace("2.\n", "2\n"), "line 7: .* shift the decimal point"),
    ("", "empty"),
    ("Dear Ann,\nhere it is.\n", "no known matrix format"),
    ("<!DOCTYPE html><html>1 2</html>", "web page"),
    ("version https://git-lfs.github.com/spec/v1\nsize 12\n", "git lfs pull"),
    ("# Created by Octave 9\n# name: A\n# type: matrix\n1 0\n0 1\n", "save -v7"),
]


@pytest.mark.parametrize("save", SAVED_AS.values(), ids=SAVED_AS)
@pytest.mark.parametrize("text", [MARKET, ARRAY, CSV, BOEING, RUTHERFORD], ids=range(5))
def test_encodings_and_line_ends_change_nothing(text, save):
    assert np.array_equal(read(save(text)), K)


@pytest.mark.parametrize("text", SAME_MATRIX.values(), ids=SAME_MATRIX)
def test_other_spellings_give_the_same_matrix(text):
    assert np.array_equal(read(text), K)


@pytest.mark.parametrize(("text", "message"), REFUSED, ids=[message for _, message in REFUSED])
def test_damage_and_doubt_are_named(text, message):
    with pytest.raises(InputError, match=message):
        read(text)


def test_the_decimal_option_settles_doubt_and_nothing_else():
    assert read("1,234;0\n0;5\n", decimal="comma")[0, 0] == 1.234
    assert read("1,234;0\n0;5\n", decimal="point")[0, 0] == 1234
    assert read("1.234\t0\n0\t5\n", decimal="comma")[0, 0] == 1234
    assert np.array_equal(read(CSV, decimal="comma"), K)
    assert np.array_equal(read(MARKET, decimal="comma"), K)


def test_patterns_are_ones():
    market = "%%MatrixMarket matrix coordinate pattern symmetric\n3 3 5\n1 1\n2 1\n2 2\n3 2\n3 3\n"
    for text in (market, market + "% end", RUTHERFORD.replace("rsa", "psa")):
        assert np.array_equal(read(text), K != 0)


def test_repeated_positions_are_added_with_a_warning(caplog):
    assert read(MARKET.replace("3 3 5", "3 3 6") + "3 3 0.5\n")[2, 2] == 2.5
    assert "more than once" in caplog.text


def test_a_triangle_with_blank_cells_is_read_as_it_stands():
    assert np.array_equal(read("4000.5,,\n-1.25,12345.75,\n0,0.5,2\n"), np.tril(K))
    assert np.array_equal(read("4000.5,-1.25,0\n,12345.75,0.5\n,,2\n"), np.triu(K))


@pytest.mark.parametrize(
    "text",
    [
        "1.5\n-2000.25\n3",
        "1.5, -2000.25, 3",
        "Kraft in N\n1,5\n-2000,25\n3\n",
        "1,5\n-2.000,25\n3\n",
        "  1.5D0 -2000.25D0\n  3.0D0\n",
        "[1.5; -2000.25; 3]",
        "node,load\nA,1.5\nB,-2000.25\nC,3\n",
        pd.Series(F).to_csv(),
        "%%MatrixMarket matrix coordinate real general\n3 1 3\n1 1 1.5\n3 1 3\n2 1 -2000.25\n",
    ],
)
def test_vectors(text):
    assert np.array_equal(read_vector(text), F)


def test_two_columns_or_decimal_commas_are_not_guessed():
    text = "1,5\n2,25\n3,0\n"
    with pytest.raises(InputError, match=r"rhs_column.*decimal=comma"):
        read_vector(text)
    assert read_vector(text, decimal="comma").tolist() == [1.5, 2.25, 3]
    assert read_vector(text, column=2).tolist() == [5, 25, 0]


@given(
    arrays(float, array_shapes(min_dims=2, max_dims=2), elements=st.floats(-1e300, 1e300)),
    st.sampled_from(["general", "symmetric", "skew-symmetric"]),
    st.sampled_from([np.asarray, sparse.coo_array]),
)
def test_both_parsers_return_what_scipy_wrote(A, symmetry, layout):
    if symmetry != "general":
        lower = np.tril(A[: min(A.shape), : min(A.shape)], -1)
        A = lower + lower.T if symmetry == "symmetric" else lower - lower.T
    data = saved(scipy.io.mmwrite, layout(A), symmetry=symmetry)
    assert np.array_equal(read(data), A)
    assert np.array_equal(read(data + b"% this line is not for the fast parser"), A)


def test_harwell_boeing_as_scipy_writes_it(tmp_path):
    A = sparse.random_array((30, 30), density=0.2, rng=0, format="csc")
    A.data -= 0.5
    scipy.io.hb_write(tmp_path / "A.hb", A)
    assert np.array_equal(read((tmp_path / "A.hb").read_bytes()), A.toarray())
