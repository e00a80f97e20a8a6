"""Numbers the unknowns of a scattered matrix anew, so that a product finds them in the cache.

The order is that of a breadth-first search, as in Cuthill and McKee's method. Their sorting by
degree and their reversal help a factorisation, and do nothing for a product.
"""

import numpy as np

from qterm.quadratic.kernels.rows import Rows
from qterm.quadratic.kernels.simd import WIDTH, prefetch
from qterm.support.arrays import Indices
from qterm.support.jit import compiled

_LEAST_ROWS = 50_000  # a shorter vector stays in the cache, in any order
_WINDOWS, _WINDOW_ROWS = 8, 1024
_LEAST_LINES_PER_ROW = 1.5  # a mesh in a good order needs under 0.5, and a shuffled one 2 to 14
_LEAST_NARROWING = 8  # n over the widest front of the search
_LONGEST_TYPICAL_ROW = 500  # sorting a row takes the square of its length
_AHEAD = 8


def reordered(rows: Rows) -> tuple[Rows, Indices] | None:
    """Return the matrix in a narrow order and each row's old index, or None if it would not pay."""
    n = len(rows.starts) - 1
    if n < _LEAST_ROWS or (lines := _lines_per_row(rows)) < _LEAST_LINES_PER_ROW:
        return None
    lengths = np.diff(rows.starts).astype(float)
    if np.square(lengths).sum() > _LONGEST_TYPICAL_ROW * lengths.sum():
        return None
    narrow = Rows(
        np.zeros_like(rows.starts), np.empty_like(rows.columns), np.empty_like(rows.values)
    )
    order, new_index = np.empty(n, np.int64), np.full(n, -1, np.int32)
    order[0] = lengths.argmin()  # a short row tends to be at a corner of the mesh
    is_better = _search(rows, narrow, order, new_index) and _lines_per_row(narrow) < lines / 2
    return (narrow, order) if is_better else None


def _lines_per_row(rows: Rows) -> float:
    """Estimate the cache lines of a vector that a product reads for each row, from a sample."""
    lines = 0
    for first in np.linspace(0, len(rows.starts) - 1 - _WINDOW_ROWS, _WINDOWS, dtype=int):
        columns = rows.columns[rows.starts[first] : rows.starts[first + _WINDOW_ROWS]]
        lines += int(np.count_nonzero(np.bincount(columns // WIDTH)))
    return lines / (_WINDOWS * _WINDOW_ROWS)


@compiled
def _search(old: Rows, new: Rows, order: Indices, new_index: Indices) -> bool:
    """Search from order[0], and copy each row as it is reached. Give up if the front grows wide."""
    n, numbered, unreached, end = len(order), 1, 0, 0
    new_index[order[0]] = 0
    for i in range(n):
        if i == numbered:  # the last connected part is complete
            while new_index[unreached] >= 0:
                unreached += 1
            order[i], new_index[unreached], numbered = unreached, i, i + 1
        if numbered - i > n // _LEAST_NARROWING:
            return False
        if i + 2 * _AHEAD < numbered:
            prefetch(old.starts, order[i + 2 * _AHEAD])
            coming = order[i + _AHEAD]
            for p in (old.starts[coming], old.starts[coming + 1]):
                prefetch(old.columns, p)
                prefetch(old.values, p)
        first = end
        for p in range(old.starts[order[i]], old.starts[order[i] + 1]):
            j = old.columns[p]
            if new_index[j] < 0:
                order[numbered], new_index[j], numbered = j, numbered, numbered + 1
            at = end  # insert it, to keep the row sorted
            while at > first and new.columns[at - 1] > new_index[j]:
                new.columns[at], new.values[at] = new.columns[at - 1], new.values[at - 1]
                at -= 1
            new.columns[at], new.values[at], end = new_index[j], old.values[p], end + 1
        new.starts[i + 1] = end
    return True
