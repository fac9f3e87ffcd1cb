"""The distinct cells of a model, and their cross-products under many sets of weights at once."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from quadmix.arrays import Floats, Ints, Matrix
from quadmix.families.likelihood import Likelihood
from quadmix.solvers.linalg import dense, product, row_products, scale_rows

_MOST_PAIRS = 20_000_000


@dataclass(frozen=True)
class CellDesign:
    """Cell i has the linear predictor effects[:, i] · u[codes[i]] + columns[i] · (β, 1)."""

    likelihood: Likelihood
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
        return row_products(self.columns, self.on_lead)

    @cached_property
    def _own_pairs(self) -> Matrix | None:
        entries = np.diff(self.columns.indptr).astype(float)
        return (
            row_products(self.columns, self.columns, lower=True) if entries @ entries < _MOST_PAIRS else None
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
