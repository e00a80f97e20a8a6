"""LIBSVM's format for data: `label index:value ...` on each line."""

import re

import numpy as np
from scipy import sparse

from qterm.errors import InputError
from qterm.problems.files import text
from qterm.problems.files.contents import Samples
from qterm.support.limits import check_shape, naming

_NUMBER = r"[-+]?+(?:\d++\.?+\d*+|\.\d++)(?:[eE][-+]?+\d++)?+"
_BEGINNING = re.compile(rf"^[ \t]*+{_NUMBER}[ \t]++(?:qid|\d++):".encode(), re.MULTILINE)
_LINE = re.compile(
    rf"\s*+({_NUMBER})(?!\S)(?:\s++qid:\d++)?+((?:\s++\+?\d{{1,15}}:{_NUMBER}(?!\S))*+)", re.ASCII
)


def recognises(data: bytes) -> bool:
    return b":" in data and bool(_BEGINNING.search(data))


def read(data: bytes) -> Samples:
    """Indices count from 1, unless one is 0. They may come in any order."""
    check_shape((data.count(b"\n"),), data.count(b":"))
    lines, labels, pairs = [], [], []
    for number, line, _ in text.content_lines(data):
        line = line.partition("#")[0] or line
        found = _LINE.match(line)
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
