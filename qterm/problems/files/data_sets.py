"""Data for a regression in the formats that are made for it: LIBSVM, ARFF, and arrays X and y."""

import re
from dataclasses import replace

import numpy as np
from scipy import sparse

from qterm.errors import InputError
from qterm.problems.files import data_table, text
from qterm.problems.files.data_file import (
    NOT_NUMBERS,
    Array,
    Contents,
    Hints,
    Rows,
    Samples,
    as_doubles,
    listing,
)
from qterm.support.limits import by, check_shape, naming

_NUMBER = r"[-+]?+(?:\d++\.?+\d*+|\.\d++)(?:[eE][-+]?+\d++)?+"
_LIBSVM_START = re.compile(rf"^[ \t]*+{_NUMBER}[ \t]++(?:qid|\d++):".encode(), re.MULTILINE)
_LIBSVM_LINE = re.compile(
    rf"\s*+({_NUMBER})(?!\S)(?:\s++qid:\d++)?+((?:\s++\+?\d{{1,15}}:{_NUMBER}(?!\S))*+)", re.ASCII
)
_LIBSVM_COMMENTED = re.compile(rb"^[ \t]*+[#%!] ?\S++[ \t]++(?:qid|\d++):[-+.\d]", re.MULTILINE)
_ARFF_NAME = re.compile(rb"""^\s*@attribute\s+(?:'(.*?)'|"(.*?)"|([^\s{]+))""", re.I | re.M)


def from_text(data: bytes, hints: Hints) -> Samples:
    """Read LIBSVM's format, ARFF or a table, whichever the text is."""
    if b"@" in data and _ARFF_NAME.search(data):
        return data_table.read(_arff_as_table(data), replace(hints, header=True))
    if b":" not in data or not _LIBSVM_START.search(data):
        return data_table.read(data, hints)
    if hints.target is not None or hints.header or hints.decimal == "comma":
        raise InputError(
            "problem.target, header and decimal are for tables. This is in LIBSVM's format, with "
            "the target first on each line."
        )
    samples = _read_libsvm(data)
    return replace(samples, features=_without(samples.features, hints.drop))


def from_arrays(arrays: Contents, hints: Hints) -> Samples:
    """Read a matrix X and a vector y, or one matrix with the target among its columns."""
    if hints.header or hints.decimal:
        raise InputError("problem.header and decimal are for text, and this file holds arrays.")
    if (hints.target or "").isdecimal():
        arrays.pop(NOT_NUMBERS, None)
    if len(arrays) == 1:
        table = _features(next(iter(arrays.values())).read())
        target, kept = data_table.choose(hints, [], list(range(table.shape[1])))
        X, y = table[:, kept], table[:, [target]]
    else:
        sides = {name: [n for n in item.shape or () if n > 1] for name, item in arrays.items()}
        matrices = [name for name in arrays if len(sides[name]) > 1]
        vectors = [name for name in arrays if name not in matrices]
        fitting = [name for name in vectors if any(sides[name] == sides[m][:1] for m in matrices)]
        name = _name_of(arrays, [hints.target] if hints.target else fitting or vectors, "y")
        others = [other for other in matrices or arrays if other != name]
        X = _without(_features(arrays[_name_of(arrays, others, "X")].read()), hints.drop)
        y = arrays[name].read()
    if y.shape not in ((X.shape[0],), (X.shape[0], 1), (1, X.shape[0])):
        raise InputError(f"X is {by(X.shape)} and y is {by(y.shape)}. X needs a row for each y.")
    y = np.ravel(y if isinstance(y, np.ndarray) else y.toarray())
    y = y.astype(str).astype(object) if y.dtype.kind in "SU" else as_doubles(y)
    # Zero times a row is NaN if the row is not finite.
    with np.errstate(invalid="ignore"):
        is_finite = np.isfinite(X @ np.zeros(X.shape[1]) + (0 if y.dtype == object else y))
    if not is_finite.all():
        raise InputError(f"row {is_finite.argmin() + 1} has NaN or infinity. Fill it in.")
    return Samples(X, y, range(1, len(y) + 1), "row")


def _name_of(arrays: Contents, candidates: list[str], usual: str) -> str:
    """Return the candidate that has the usual name, in any case or struct, or else the only one."""
    named = [name for name in candidates if name.rpartition(".")[2].lower() == usual.lower()]
    if len(found := named or candidates) != 1 or found[0] not in arrays:
        raise InputError(
            f"it does not show which array is {usual}. Its arrays are: "
            f"{listing(arrays, list(arrays)) or 'none'}. Save the features as X, and the targets "
            "as y or under the name that problem.target gives."
        )
    return found[0]


def _features(array: Array) -> Rows:
    array = as_doubles(array.reshape(-1, 1) if array.ndim == 1 else array)
    if array.ndim != 2 or 0 in array.shape:
        raise InputError(f"its features are {by(array.shape)}. Give each sample one row.")
    return np.ascontiguousarray(array) if isinstance(array, np.ndarray) else sparse.csr_array(array)


def _without(features: Rows, drop: str | None) -> Rows:
    if not drop:
        return features
    return features[:, data_table.kept_columns(drop, [], list(range(features.shape[1])))]


def _arff_as_table(data: bytes) -> bytes:
    """Put the attributes' names in place of the line @data, and keep each line's number."""
    head, *rest = re.split(rb"(?im)^[ \t]*@data\b.*", data, maxsplit=1)
    body = re.sub(rb"(?m)^[ \t]*%.*", b"", b"".join(rest))
    body = re.sub(rb"(?<![^\s,])'([^'\"\n]*)'", rb'"\1"', body)  # CSV has only double quotes
    if not body.strip() or body.lstrip().startswith(b"{"):
        raise InputError(
            "this ARFF file is sparse or has no samples. Save it as dense ARFF or CSV."
        )
    names = [b'"%s"' % b"".join(name) for name in _ARFF_NAME.findall(head)]
    return b"\n" * head.count(b"\n") + (b"," if b"," in body else b" ").join(names) + body


def _read_libsvm(data: bytes) -> Samples:
    """Read lines of `label index:value ...`. Indices count from 1, unless one is 0."""
    check_shape((data.count(b"\n"),), data.count(b":"))
    for commented in _LIBSVM_COMMENTED.finditer(data):
        data_table.warn_of_comment(next(text.lines_of(data, commented.start()))[0])
    lines, labels, pairs = [], [], []
    for number, line, _ in text.content_lines(data):
        line = line.partition("#")[0] or line
        found = _LIBSVM_LINE.match(line)
        if rest := line[found.end() if found else 0 :].split():
            raise InputError(
                f"line {number}: {rest[0][:40]!r} is not in LIBSVM's format, which is `label "
                "index:value ...` with finite numbers."
            )
        assert found
        lines.append(number)
        labels.append(float(found[1]))
        pairs.append(np.fromstring(found[2].replace(":", " "), sep=" "))
    starts = np.cumsum([0, *map(len, pairs)]) // 2
    indices, values = np.concatenate(pairs).reshape(-1, 2).T
    if not len(values):
        raise InputError("it has labels and no features, which are written as index:value.")

    def line_of(entry: np.intp) -> str:
        return f"line {lines[np.searchsorted(starts, entry, 'right') - 1]}"

    if not np.isfinite(labels).all():
        raise InputError(f"line {lines[np.isfinite(labels).argmin()]}: the label is not finite.")
    if not np.isfinite(values).all():
        raise InputError(f"{line_of(np.isfinite(values).argmin())}: a value is not finite.")
    columns = indices.astype(np.int64) - int(indices.min() > 0)
    shape = len(lines), int(columns.max()) + 1
    with naming(line_of(columns.argmax())):
        check_shape(shape, len(values))
    rows = sparse.csr_array((values.copy(), columns, starts), shape)
    rows.sum_duplicates()
    if rows.nnz < len(values):
        number = lines[np.argmax(rows.indptr != starts) - 1]
        raise InputError(f"line {number} gives one index twice.")
    return Samples(rows, np.array(labels), lines)
