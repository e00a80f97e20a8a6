"""Data for a regression, as other programs write it."""

import gzip
import io

import numpy as np
import pandas as pd
import pytest
from problems.samples import encoded, mat, mat73, saved, tar, zipped
from scipy import sparse
from sklearn.datasets import dump_svmlight_file, load_svmlight_file

from qterm.errors import InputError
from qterm.problems.files.data_file import DataFile, Hints

X, Y = np.array([[1234.5, 0, -2], [0.25, 1, 0], [0, 7, 1e-3]]), np.array([1.5, -1, 3])
FRAME = pd.DataFrame(X, columns=["größe m", "b", "c %"]).assign(y=Y)
CSV = FRAME.to_csv(index=False)
LIBSVM = "1.5 1:1234.5 3:-2\n-1 1:.25 2:1\n+3 2:7 3:1e-3\n"


def read(content, **options):
    samples = DataFile("data", encoded(content)).samples(Hints(**options))
    features = samples.features
    return features if isinstance(features, np.ndarray) else features.toarray(), samples.targets


def assert_right(content, **options):
    features, targets = read(content, **options)
    assert np.array_equal(features, X) and np.array_equal(targets, Y)


@pytest.mark.parametrize("text", [CSV, LIBSVM], ids=["table", "libsvm"])
@pytest.mark.parametrize(
    "save",
    [
        lambda text: text.encode("utf-8-sig"),
        lambda text: text.encode("utf-16"),
        lambda text: text.encode("cp1252"),
        lambda text: text.replace("\n", "\r"),
        lambda text: "# a note\r\n\r\n" + text.replace("\n", "\r\n").strip(),
        lambda text: gzip.compress(text.encode()),
        lambda text: zipped({"set/train": text, "set/README.txt": "About it"}),
        lambda text: tar({"train.txt": text}, "w:xz"),
    ],
)
def test_any_encoding_line_end_or_archive(text, save):
    assert_right(save(text))


def test_libsvm_with_unsorted_indices_queries_and_comments():
    assert_right("1.5 qid:1 3:-2 1:1234.5 # a\n-1\tqid:1\t2:1 1:.25#b\n3 qid:2 2:7  3:1e-3 \n")


@pytest.mark.parametrize("zero_based", [True, False])
def test_libsvm_is_read_as_scikit_learn_reads_it(zero_based):
    rng, file = np.random.default_rng(0), io.BytesIO()
    rows = rng.normal(size=(30, 6)) * (rng.random((30, 6)) < 0.3)
    dump_svmlight_file(rows, rng.normal(size=30), file, zero_based=zero_based, comment="made up")
    theirs, ours = load_svmlight_file(io.BytesIO(file.getvalue())), read(file.getvalue())
    assert np.array_equal(ours[0], theirs[0].toarray()) and np.array_equal(ours[1], theirs[1])


@pytest.mark.parametrize(
    ("sep", "decimal"), [",.", ",,", ";,", ";.", "\t.", "\t,", "|.", " .", " ,"]
)
@pytest.mark.parametrize(("header", "index"), [(True, True), (True, False), (False, False)])
def test_a_table_as_pandas_writes_it(sep, decimal, header, index):
    assert_right(FRAME.to_csv(sep=sep, decimal=decimal, header=header, index=index))


@pytest.mark.parametrize(
    "text",
    [
        FRAME.set_axis(["p", "q", "r"]).to_csv(),
        FRAME.set_axis(range(4), axis=1).to_csv(),
        FRAME.set_axis([0, 1, 2, "y"], axis=1).to_csv(index=False),
        FRAME.rename_axis("id").to_csv(),
        pd.read_csv(io.StringIO(FRAME.to_csv())).to_csv(),
        FRAME.to_csv(index_label=False),
        '"a b" "c" "d" "y"\n"Mazda RX4" 1234.5 0 -2 1.5\n"B" .25 1 0 -1\n"C" 0 7 1e-3 3\n',
        "Sales; 2024\nRows,3\n\n" + CSV.replace("\n", "\nm,,kg,EUR\n", 1) + ",,,\n",
        "sep=;\na;b;c;y;\n1.234,5;FALSE;−2;1,5;\n0,25;TRUE;0;(1);\n0;7;1E-03;3;\n",
    ],
)
def test_row_labels_titles_and_units_are_no_data(text):
    assert_right(text)


@pytest.mark.parametrize("target", ["y", "Y", "2"])
@pytest.mark.parametrize("index", [False, True])
def test_the_target_is_chosen_by_name_or_number(target, index):
    assert_right(FRAME.iloc[:, [0, 3, 1, 2]].to_csv(index=index), target=target)


def test_a_table_is_read_to_the_last_bit():
    values = np.random.default_rng(0).lognormal(0, 20, (500, 3))
    assert np.array_equal(read(pd.DataFrame(values).to_csv())[0], values[:, :2])


def test_names_may_hold_a_comments_sign_or_stand_in_one():
    rows = FRAME.iloc[:, [3, 0, 1, 2]].to_csv(index=False, header=False)
    assert_right("y,a % of b,b,c\n" + rows, target="y")
    assert_right("# y,a,b,c\n" + rows, target="y")


def test_options_settle_what_is_in_doubt():
    assert read("0,1\n5,6\n", header=True)[1].tolist() == [6]
    assert read("0,1\n5,6\n", header=False)[1].tolist() == [1, 6]
    assert read("a;y\n1,234;5\n", decimal="comma")[0] == 1.234
    assert read("a;y\n1,234;5\n", decimal="point")[0] == 1234


def test_a_first_column_that_counts_the_rows_is_named(caplog):
    assert read("".join(f"{i},{i * i % 5}.5,1\n" for i in range(6)))[0].shape == (6, 2)
    assert "counts the rows" in caplog.text


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (LIBSVM + "1 1:?\n", r"line 4: '1:\?'"),
        (LIBSVM + "1 1:0,5\n", "line 4: '1:0,5'"),
        (LIBSVM + "1 2:", "line 4: '2:'"),
        (LIBSVM + "1,2 2:1", "line 4: '1,2'"),
        (LIBSVM + "1 2:1 1:1 2:3\n", "line 4 gives one index twice"),
        (LIBSVM + "1 1:1e999\n", "line 4: a value is not finite"),
        (LIBSVM + "1 4294967296:1\n", "line 4: .*over the limit"),
        ("40 2 2\n" + LIBSVM, "line 1: '2'"),
        (CSV + "1,,3,4\n", "line 5, column 'b': the value is missing"),
        (CSV + "1,2,3\n", "line 5, column 'y': the value is missing"),
        (CSV + "1,2,3,4,5\n", "line 5 has 5 values"),
        (CSV + "1,2,inf,4\n", "line 5: 'inf'"),
        ("NA,NA,NA\n1,2,3\n4,5,6\n", "line 1, column 1: the value is missing"),
        ("a,y\n1,yes\n2,NA\n3,no\n", "line 3, column 'y': the value is missing"),
        ("a,town,y\n1,Bonn,2\n3,Rome,4\n", "line 2, column 'town': 'Bonn' is not a number"),
        ("a,b,y\n1,2,3\n#####,4,5\n2,1,7\n", "line 3, column 'a': '#####' is not a number"),
        ("about 1,2,3\n4,5,6\n7,8,9\n", "line 1, .* may be names or values"),
        ("0,1,2\n4.5,5,6\n", "line 1, .*problem.header"),
        ("a,b,y\n1,5,2,5,3\n4,5,1,5,2\n", "line 1 has 3 names, and line 2 has 5 values"),
        ("a,y\n7,5,2\n4,5,1\n", "line 2 has 3 values under 2 names"),
        (",b,y\n0.5,1,2\n1.5,3,4\n", "line 2: '0.5' may be a row's label or a feature"),
        (",b,y\n0,1,2\n1,3,4\nTotal,4,6\n", "line 4 seems to sum up"),
        ("1,-2,1\n2,1,1\n2,1,0\n1,1,0\n6,1,2\n", "line 5 seems to sum up"),
        ("a;y\n1,234;5\n", "line 2 .*problem.decimal"),
        ("a,b,y\n", "no samples"),
        (zipped({"train": LIBSVM, "test": LIBSVM}), "holds test, train"),
    ],
    ids=lambda value: repr(value)[-20:] if isinstance(value, str) else "zip",
)
def test_a_refusal_names_the_line_and_the_cause(text, message):
    with pytest.raises(InputError, match=f"^data: .*{message}"):
        read(text)


@pytest.mark.parametrize(
    ("text", "target", "message"),
    [
        (CSV, "z", "no column 'z'.*b, c %, y"),
        (CSV, "0", "from 1 to 4"),
        (LIBSVM, "1", "for tables"),
    ],
)
def test_a_target_that_is_not_there_is_refused(text, target, message):
    with pytest.raises(InputError, match=message):
        read(text, target=target)


@pytest.mark.parametrize("line", ["1,2,3\n", "1;2;3\n", "1 1:2 2:3\n"])
def test_the_size_limit_holds(line, monkeypatch):
    monkeypatch.setenv("QTERM_MAX_GB", "1e-4")
    with pytest.raises(InputError, match="over the limit"):
        read(line * 2000)


@pytest.mark.parametrize("sep", ",;\t ")
@pytest.mark.parametrize("cell", ["#NV", "#VALEUR!", "#ЗНАЧ!", "#¡REF!", "#12", "%5", "!x"])
@pytest.mark.parametrize("row", [0, 2, 4])
def test_a_damaged_sample_is_no_comment(sep, cell, row):
    rows = [[cell if i == row else str(i * i + 2), str(i % 3), "1.5"] for i in range(5)]
    with pytest.raises(InputError, match=f"line {row + 2}, column 'a'"):
        read("\n".join(map(sep.join, [["a", "b", "y"], *rows])))


@pytest.mark.parametrize(
    "labels",
    [["#metoo", "b", "c"], ["a", "% share", "!"], ["#1", "#2", "#3"], ["Apt #4", "b", "c"]],
)
def test_a_rows_label_may_hold_a_comments_sign(labels):
    assert_right(FRAME.set_axis(labels).to_csv())
    assert_right(FRAME.set_axis(labels).to_csv(sep="\t", header=False), drop="1")


@pytest.mark.parametrize("sep", ", ")
def test_prose_between_samples_is_a_comment(sep):
    lines = FRAME.to_csv(sep=sep, index=False, header=list("abcy")).splitlines()
    notes = ["# the batch 2", "% by Ann, Bo, Cy, Di", "# a,b,c,y", "! end,,,"]
    assert_right("".join(f"{a} # note\n{b}\n" for a, b in zip(lines, notes, strict=True)))


def test_a_quoted_label_may_hold_a_comments_sign():
    assert read('a,y\n1,"class #1"\n2,"class #2"\n')[1].tolist() == ["class #1", "class #2"]


@pytest.mark.parametrize(
    "text",
    [
        LIBSVM + "%1 2:5\n",
        FRAME.to_csv(sep=" ", index=False, header=False) + "# 1 2 3 4\n",
        FRAME.to_csv(index=False, header=False) + "!1,2,3\n",
    ],
)
def test_a_sample_in_a_comment_is_named(text, caplog):
    assert_right(text)
    assert "Line 4 looks like a sample" in caplog.text


def test_a_comment_above_the_header_is_no_sample(caplog):
    assert_right("# By Ann, 2019, 2, final\n" + CSV)
    assert not caplog.text


@pytest.mark.parametrize("sep", ", ")
@pytest.mark.parametrize("mark", ["# ", "#", "% ", "!"])
@pytest.mark.parametrize("header", [None, True])
def test_the_sample_below_commented_names_is_kept(sep, mark, header):
    names = sep.join("yabc") + "\nin metres"
    file = saved(np.savetxt, np.c_[Y, X], "%g", sep, header=names, comments=mark)
    assert_right(file, header=header, target="y")
    assert_right(b"Houses\n" + file, header=header, target="y")


def test_numbers_below_a_comment_never_become_the_header_in_silence(caplog):
    for first in ("1.5 2", "15 2"):
        with pytest.raises(InputError, match="line 2 holds numbers"):
            read(f"# width (m) price\n{first}\n3 4\n", header=True)
    assert read("# by year\n2019,2020\n3,4\n", header=True)[1].tolist() == [4]
    assert "Line 2 is taken for the header" in caplog.text


@pytest.mark.parametrize("labels", ["+ - +", "- - +", "none some none", "NA NA EU"])
def test_one_of_two_classes_may_look_like_a_missing_value(labels, caplog):
    file = "".join(f"{i}.5,{label}\n" for i, label in enumerate(labels.split()))
    assert read(file)[1].tolist() == labels.split()
    assert ("taken for a class" in caplog.text) == ("+" not in labels)


@pytest.mark.parametrize("sep", ",;")
@pytest.mark.parametrize("drop", ["customer,town,notes", "Customer, 3, 7"])
def test_dropped_columns_may_hold_anything(sep, drop):
    frame = FRAME.assign(notes=[None, "late", None])
    frame.insert(0, "customer", [1007, 1003, 1009])
    frame.insert(2, "town", ["Bonn, DE", None, "#1"])
    assert_right(frame.to_csv(sep=sep, index=False), drop=drop)


ARFF = "% 1,2,3,4\n@relation r\n@ATTRIBUTE 'crop yield' REAL\n"
ARFF += "".join(f"@attribute {name} numeric\n" for name in "abc")
ARFF += "\n@data\n1.5,1234.5,0,-2\n% 9,9,9,9\n-1, 0.25, 1, 0\n3,0,7,1e-3\n"


@pytest.mark.parametrize(
    ("file", "options"),
    [
        (ARFF, {"target": "crop yield"}),
        (mat({"X": X, "y": Y, "n": 3}), {}),
        (mat({"data": {"A": sparse.csc_array(X), "b": Y[:, None]}}), {}),
        (mat({"X": X, "price": Y, "weight": Y + 1}), {"target": "price"}),
        (mat73({"X": X, "Y": Y[:, None]}), {}),
        (saved(np.savez, X=np.c_[Y, X], y=Y), {"drop": "1"}),
        (saved(np.save, np.c_[X, Y]), {}),
        (gzip.compress(saved(np.save, np.c_[Y, X, Y])), {"target": "1", "drop": "5"}),
        ("1.5 1:1234.5 3:-2 4:9\n-1 1:.25 2:1\n+3 2:7 3:1e-3\n", {"drop": "4"}),
        (mat({"A": X, "b": Y, "weight": 0.1, "title": "Houses"}), {}),
        (mat({"table": np.c_[X, Y], "title": "Houses"}), {"target": "4"}),
        (saved(np.savez, data=X, target=Y, sets=["a", "b"]), {}),
        (
            ARFF.replace("@data", "@attribute s string\n@data")
            .replace("-2\n", "-2,'a, b'\n")
            .replace("1, 0\n", "1, 0, c\n")
            .replace("e-3", "e-3,d"),
            {"target": "1", "drop": "s"},
        ),
    ],
    ids=range(13),
)
def test_arff_matlab_and_numpy_files_are_read(file, options):
    assert_right(file, **options)


@pytest.mark.parametrize(
    ("file", "options", "message"),
    [
        (ARFF + "1,?,3,4\n", {}, "line 13, column 'a': the value is missing"),
        (ARFF.partition("@data")[0] + "@data\n{0 1, 2 5}\n", {}, "ARFF file is sparse"),
        (mat({"X": X}), {"target": "y"}, "no column 'y'"),
        (mat({"train": X, "test": X, "y": Y}), {}, r"which array is X.*test \(3 × 3\)"),
        (mat({"X": X, "y": Y}), {"target": "z"}, "which array is y"),
        (mat({"X": X[:2], "y": Y}), {}, "X is 2 × 3 and y is 1 × 3"),
        (saved(np.savez, X=X * [[1], [np.nan], [1]], y=Y), {}, "row 2 has NaN"),
        (saved(np.savez, X=X, y=Y), {"header": True}, "are for text"),
        (CSV, {"drop": "z"}, "no column 'z'. problem.drop"),
        (CSV, {"drop": "y", "target": "4"}, "leaves out the target"),
        (CSV, {"drop": "1,2,3"}, "no features"),
        (mat({"X": X, "y": np.array(["a", "b", "a"], object)}), {}, "MATLAB file has text"),
        (mat({"X": X, "y": ["a", "b", "a"]}), {}, "MATLAB file has text"),
    ],
    ids=range(13),
)
def test_a_refusal_gives_the_true_reason(file, options, message):
    with pytest.raises(InputError, match=message):
        read(file, **options)


def test_a_spreadsheets_error_among_eigenvalues_is_no_comment():
    with pytest.raises(InputError, match="line 2"):
        DataFile("values", b"1.5\n#NV\n3\n").matrix(eigenvalues=True)


def test_an_empty_last_column_is_named(caplog):
    assert read("1,2,\n3,4,\n")[1].tolist() == [2, 4] and "column 2 is the target" in caplog.text
