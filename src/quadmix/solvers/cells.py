"""The distinct cells of a binomial model, and their cross-products under many sets of weights at once."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from quadmix.arrays import Floats, Ints, Matrix
from quadmix.solvers.linalg import dense, product, scale_rows

_MOST_PAIRS = 20_000_000


@dataclass(frozen=True)
class CellDesign:
    """Cell i has the linear predictor effects[:, i] · u[codes[i]] + columns[i] · (β, 1)."""

    successes: Floats
    trials: Floats
    codes: Ints
    levels: int
    effects: Floats  # (q, cells)
    columns: Matrix  # (cells, K + 1) CSR: the rest by level, the fixed columns, and the offset

    @cached_property
    def on_lead(self) -> Matrix:
        """(cells, q J) the lead's matrix."""
        size, count = self.effects.shape
        indices = (self.codes[:, None] + self.levels * np.arange(size)).ravel()
        pointers = size * np.arange(count + 1)
        return sparse.csr_array(
            (self.effects.T.ravel(), indices, pointers), shape=(count, size * self.levels)
        )

    @cached_property
    def lead_pairs(self) -> Matrix:
        """(cells, q² J) each cell's products of two effects, in its level's place."""
        size, count = self.effects.shape
        products = (self.effects[:, None] * self.effects).reshape(size**2, count).T.ravel()
        indices = (self.codes[:, None] + self.levels * np.arange(size**2)).ravel()
        return sparse.csr_array(
            (products, indices, size**2 * np.arange(count + 1)), shape=(count, size**2 * self.levels)
        )

    @cached_property
    def cross_pairs(self) -> Matrix:
        """(cells, (K + 1) q J) each cell's products of a column and an effect."""
        return _row_products(self.columns, self.on_lead, lower=False)

    @cached_property
    def _own_pairs(self) -> Matrix | None:
        entries = np.diff(self.columns.indptr).astype(float)
        return (
            _row_products(self.columns, self.columns, lower=True) if entries @ entries < _MOST_PAIRS else None
        )

    @cached_property
    def _compact(self) -> Matrix:
        return dense(self.columns) if self.columns.nnz > 0.15 * np.prod(self.columns.shape) else self.columns

    def gram(self, weights: Floats) -> Floats:
        """(N, K + 1, K + 1) the columns' cross-products under weights (cells, N)."""
        width = self.columns.shape[1]
        if self._own_pairs is None:
            return np.array([dense(self._compact.T @ scale_rows(self._compact, own)) for own in weights.T])
        lower = (self._own_pairs.T @ weights).T.reshape(-1, width, width)
        gram: Floats = lower + np.tril(lower, -1).transpose(0, 2, 1)
        return gram

    def quadratic(self, matrices: Floats) -> Floats:
        """(cells, N) each cell's columns on both sides of symmetric matrices (N, K + 1, K + 1)."""
        if self._own_pairs is None:
            return np.column_stack(
                [product(self._compact, self._compact @ own).sum(axis=1) for own in matrices]
            )
        forms: Floats = (
            self._own_pairs @ (matrices * (2 - np.eye(matrices.shape[1]))).reshape(len(matrices), -1).T
        )
        return forms


def _row_products(first: Matrix, second: Matrix, lower: bool) -> Matrix:
    """The Kronecker product of each row of one CSR matrix with that of another, or its lower triangle."""
    rows = np.repeat(np.arange(first.shape[0]), np.diff(first.indptr))
    counts = np.diff(second.indptr)[rows]
    left = np.repeat(np.arange(len(rows)), counts)
    right = np.arange(len(left)) - np.repeat(np.cumsum(counts) - counts - second.indptr[rows], counts)
    if lower:
        kept = first.indices[left] >= second.indices[right]
        left, right = left[kept], right[kept]
    indices = first.indices[left].astype(np.intp) * second.shape[1] + second.indices[right]
    pointers = np.append(0, np.cumsum(np.bincount(rows[left], minlength=first.shape[0])))
    shape = (first.shape[0], first.shape[1] * second.shape[1])
    return sparse.csr_array((first.data[left] * second.data[right], indices, pointers), shape=shape)
