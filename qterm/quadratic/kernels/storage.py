"""Chooses a matrix's format and chunks, from its structure alone."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse

from qterm.quadratic.kernels.bands import Bands, bands_of
from qterm.quadratic.kernels.dense import Dense, LaneDense
from qterm.quadratic.kernels.diagonal import Diagonal
from qterm.quadratic.kernels.external import External
from qterm.quadratic.kernels.format import Format, chunks, one_chunk
from qterm.quadratic.kernels.lanes import row_pairs_of
from qterm.quadratic.kernels.paneling import panels_of
from qterm.quadratic.kernels.reordering import reordered
from qterm.quadratic.kernels.rows import Rows, rows_of
from qterm.quadratic.kernels.simd import aligned_copy
from qterm.quadratic.kernels.slices import slices_of
from qterm.support.arrays import Indices, Vector, scale_for

# Work is counted in stored entries, and a row's share of the vector passes counts as four.
_ROW_WORK = 4
_LEAST_WORK_FOR_THREADS = 1_500_000
_CHUNK_WORK = 200_000
_MOST_ROWS_FOR_LANES = 30_000  # unless the rows are long
_LONG_ROW = 20
_MOST_PANEL_CHUNKS = 8  # more cuts would store too many entries twice


@dataclass(frozen=True)
class Storage:
    """The matrix times `scale`, which is 1 unless its entries are extreme."""

    format: Format
    bounds: Indices
    work: int  # of one product
    fixed_scale: float = 1.0
    rows: Rows | None = None
    order: Indices | None = None  # the caller's index of each row, if they are numbered anew

    @property
    def scale(self) -> float:
        return self.format.scale if isinstance(self.format, External) else self.fixed_scale

    @property
    def is_external(self) -> bool:
        return isinstance(self.format, External)

    @property
    def gains_from_lanes(self) -> bool:
        """Tell whether lockstep pays: starts share the matrix, but their vectors fill the cache."""
        if isinstance(self.format, (Diagonal, Bands, External)):  # no indices, and few values
            return False
        n = int(self.bounds[-1])
        return n <= _MOST_ROWS_FOR_LANES or self.work >= (_LONG_ROW + _ROW_WORK) * n

    def lane_format(self) -> Format:
        """Return the format that multiplies eight vectors at once."""
        if isinstance(self.format, Dense):
            return LaneDense(self.format.values)
        if isinstance(self.format, Diagonal):
            return row_pairs_of(
                rows_of(scipy.sparse.diags_array(self.format.entries, format="csr"))
            )
        assert self.rows is not None
        return row_pairs_of(self.rows)


def store_diagonal(diagonal: Vector, size: float = 0.0) -> Storage:
    """Store a diagonal, scaled to bring an extreme `size` near 1: by default its largest entry."""
    n, scale = len(diagonal), scale_for(size or diagonal.max())
    work = (1 + _ROW_WORK) * n
    bounds = _chunks(np.arange(n + 1)) if work >= _LEAST_WORK_FOR_THREADS else one_chunk(n)
    return Storage(Diagonal(aligned_copy(_scaled(diagonal, scale))), bounds, work, scale)


def store_sparse(rows: Rows, diagonal: Vector, may_reorder: bool = True) -> Storage:
    scale = scale_for(diagonal.max())
    rows = rows._replace(values=_scaled(rows.values, scale))
    if bands := bands_of(rows):
        return Storage(bands, _chunks(rows.starts), _work(rows.starts), scale, rows)
    rows, order = (may_reorder and reordered(rows)) or (rows, None)
    return Storage(*_indexed_format(rows), _work(rows.starts), scale, rows, order)


def store_dense(matrix: Vector, diagonal: Vector) -> Storage:
    scale = scale_for(diagonal.max())
    return Storage(Dense(_scaled(matrix, scale)), one_chunk(len(matrix)), matrix.size, scale)


def store_operator(operator: External) -> Storage:
    return Storage(operator, one_chunk(operator.n), operator.n)


def _scaled(values: Vector, scale: float) -> Vector:
    return values if scale == 1 else values * scale


def _indexed_format(rows: Rows) -> tuple[Format, Indices]:
    bounds = _chunks(rows.starts, _MOST_PANEL_CHUNKS)
    if panels := panels_of(rows, bounds):
        return panels, bounds
    return slices_of(rows) or rows, _chunks(rows.starts)


def _work(entries_before: Indices) -> int:
    return int(entries_before[-1]) + _ROW_WORK * (len(entries_before) - 1)


def _chunks(entries_before: Indices, most: int = 2**31) -> Indices:
    n, work = len(entries_before) - 1, _work(entries_before)
    if work < _LEAST_WORK_FOR_THREADS:
        return one_chunk(n)
    count = 8 * -(-work // (8 * _CHUNK_WORK))  # 2, 4 or 8 threads get equal shares
    return chunks(entries_before.astype(np.int64) + _ROW_WORK * np.arange(n + 1), min(count, most))
