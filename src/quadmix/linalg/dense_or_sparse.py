"""Arithmetic that works on dense and sparse matrices alike, and products of their rows."""

import numpy as np
from scipy import sparse

from quadmix.arrays import Floats, Ints, Matrix


def is_sparse(matrix: Matrix) -> bool:
    return sparse.issparse(matrix)


def dense(matrix: Matrix) -> Floats:
    array: Floats = matrix.toarray() if is_sparse(matrix) else matrix
    return array


def product(first: Matrix, second: Matrix) -> Matrix:
    """The elementwise product."""
    return first.multiply(second).tocsr() if is_sparse(first) else first * second


def scale_rows(matrix: Matrix, factors: Floats | None) -> Matrix:
    """diag(factors) @ matrix; None stands for ones."""
    if factors is None:
        return matrix
    if not is_sparse(matrix):
        return matrix * factors[:, None]
    rows = matrix.tocsr()
    data = rows.data * np.repeat(factors, np.diff(rows.indptr))
    return sparse.csr_array((data, rows.indices, rows.indptr), shape=rows.shape)


def cross_product(first: Matrix, second: Matrix) -> Matrix:
    """firstᵀ second. Where each row of both has one entry, as a factor's has, that is a table of sums."""
    shape = first.shape[1], second.shape[1]
    single = all(
        is_sparse(m) and m.format == "csr" and (np.diff(m.indptr) == 1).all() for m in (first, second)
    )
    # The table is dense, so it is used only up to four cells for each row of the data.
    if not single or shape[0] * shape[1] > 4 * first.shape[0]:
        return first.T @ second
    cells = first.indices.astype(np.intp) * shape[1] + second.indices
    return np.bincount(cells, first.data * second.data, shape[0] * shape[1]).reshape(shape)


def side_by_side(parts: list[Matrix]) -> Matrix:
    """The matrices stacked horizontally: sparse only if all of them are."""
    if len(parts) == 1:
        return parts[0]
    if all(is_sparse(part) for part in parts):
        return sparse.csr_array(sparse.hstack(parts, format="csr"))
    return np.hstack([dense(part) for part in parts])


def in_blocks(values: Floats, codes: Ints, blocks: int) -> Matrix:
    """The (n, blocks · width) CSR matrix with each row of `values` (n, width) in the block of its code."""
    rows, width = values.shape
    indices = (codes[:, None] * width + np.arange(width)).ravel()
    return sparse.csr_array(
        (values.ravel(), indices, np.arange(rows + 1) * width), shape=(rows, blocks * width)
    )


def _entry_pairs(first: Matrix, second: Matrix) -> tuple[Ints, Ints, Ints]:
    """Every pair of entries, one of each CSR matrix, in one row: that row, and their places in `data`."""
    rows = np.repeat(np.arange(first.shape[0]), np.diff(first.indptr))
    counts = np.diff(second.indptr)[rows]
    left = np.repeat(np.arange(len(rows)), counts)
    right = np.arange(len(left)) - np.repeat(np.cumsum(counts) - counts - second.indptr[rows], counts)
    return np.repeat(rows, counts), left, right


def row_products(first: Matrix, second: Matrix, lower: bool = False) -> Matrix:
    """The Kronecker product of each row of one CSR matrix with that of another, or its lower triangle."""
    rows, left, right = _entry_pairs(first, second)
    if lower:
        kept = first.indices[left] >= second.indices[right]
        rows, left, right = rows[kept], left[kept], right[kept]
    indices = first.indices[left].astype(np.intp) * second.shape[1] + second.indices[right]
    pointers = np.append(0, np.cumsum(np.bincount(rows, minlength=first.shape[0])))
    shape = (first.shape[0], first.shape[1] * second.shape[1])
    return sparse.csr_array((first.data[left] * second.data[right], indices, pointers), shape=shape)
