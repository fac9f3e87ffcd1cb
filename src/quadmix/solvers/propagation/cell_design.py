"""The distinct cells of a model, and their cross-products under many sets of sites at once."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np
from scipy import sparse

from quadmix.arrays import Floats, Ints, Matrix
from quadmix.families.likelihood import Likelihood
from quadmix.linalg.dense_or_sparse import dense, product, row_products, scale_rows
from quadmix.solvers.propagation.sites import Sites
from quadmix.solvers.sparse.quadratic_forms import Pairs, Pattern

LEAST_VARIANCE = 1e-12  # of a predictor, which rounding or a row of zeros could otherwise leave at none
# Of the cells' other columns: 240 MB. With more, each node takes a product of its own.
_MOST_PAIRS = 20_000_000
# Of the entries, above which BLAS multiplies the columns sooner than a sparse product does.
_DENSE_SHARE = 0.15


class SiteProducts(NamedTuple):
    """The sites' product is exp(−xᵀ A x / 2) in x = (u, β, 1). These are the parts of A at N nodes."""

    lead: Floats  # (pairs, N) at `PredictorDesign.pairs`
    cross: Floats  # (n, K + 1, N)
    others: Floats  # (N, K + 1, K + 1)


@dataclass(frozen=True)
class LargestFactor:
    """The factor with the most independent levels, within the lead."""

    terms: tuple[int, ...]
    codes: Ints  # (cells,)
    levels: int
    effects: Floats  # (Q, cells) the columns of its terms; or (Q, D, cells), for each of several predictors
    mixing: Floats | None = None  # (Q, any) if those effects are sums of the terms' own

    @cached_property
    def sums(self) -> Matrix:
        """(levels, cells) sums over the cells of each level."""
        count = len(self.codes)
        return sparse.csc_array(
            (np.ones(count), self.codes, np.arange(count + 1)), shape=(self.levels, count)
        )


class PredictorDesign(Protocol):
    """How the cells' predictors follow from the lead's n effects u and the K other coefficients β.

    Arrays by cell have the axes of its predictors first, if it has several.
    """

    def __len__(self) -> int: ...

    @property
    def likelihood(self) -> Likelihood: ...

    @property
    def largest_factor(self) -> LargestFactor | None: ...

    @property
    def dimension(self) -> int:
        """D, how many predictors a cell has."""

    @property
    def pairs(self) -> Pattern:
        """The pairs of the lead's effects that share a cell."""

    @property
    def work(self) -> float:
        """How many products of two entries the cells have."""

    def products(self, sites: Sites) -> SiteProducts:
        """Xᵀ precision X, less Xᵀ shift in the row and column of the constant."""

    def predictors(self, lead: Floats, beta: Floats) -> Floats:
        """(cells, s) from s values of the lead's effects (n, s) and of β (K + 1, s)."""

    def transposed(self, values: Floats) -> tuple[Floats, Floats]:
        """The transpose of `predictors`: (n, s) and (K + 1, s) from (cells, s)."""

    def spreads(self, among: Floats, across: Floats, of_beta: Floats) -> Floats:
        """(cells, N) the predictors' sds, or the Cholesky factors of their covariances.

        The coefficients' covariances are those `among` the lead's `pairs` (pairs, N), `across` the lead and β
        (N, n, K + 1), and `of_beta` (N, K + 1, K + 1).
        """


@dataclass(frozen=True)
class CellDesign:
    """A `PredictorDesign` in which cell i has the one predictor lead[i] · u + columns[i] · basis · (β, 1)."""

    likelihood: Likelihood
    lead: Matrix  # (cells, n) CSR
    columns: Matrix  # (cells, any) CSR: the rest by level, the fixed columns, and the offset
    basis: Floats | None  # (any, K + 1), if a term of the rest is under a structure
    largest_factor: LargestFactor | None

    dimension = 1

    def __len__(self) -> int:
        return len(self.likelihood)

    @cached_property
    def pairs(self) -> Pairs:
        return Pairs(self.lead)

    @cached_property
    def _cross_pairs(self) -> Matrix:
        """(cells, n · any) each cell's products of an effect and a column."""
        return row_products(self.lead, self.columns)

    @cached_property
    def _other_pairs(self) -> Matrix | None:
        entries = np.diff(self.columns.indptr).astype(float)
        return (
            row_products(self.columns, self.columns, lower=True) if entries @ entries < _MOST_PAIRS else None
        )

    @cached_property
    def _compact(self) -> Matrix:
        return (
            dense(self.columns)
            if self.columns.nnz > _DENSE_SHARE * np.prod(self.columns.shape)
            else self.columns
        )

    @cached_property
    def work(self) -> float:
        entries = (np.diff(self.lead.indptr) + np.diff(self.columns.indptr)).astype(float)
        return float(entries @ (entries + 1) / 2)

    def products(self, sites: Sites) -> SiteProducts:
        lead, cross, others = self.cross_products(sites.precision)
        on_lead, on_beta = self.transposed(sites.shift)
        cross[:, -1] -= on_lead
        others[:, -1] -= on_beta.T
        others[:, :, -1] -= on_beta.T
        return SiteProducts(lead, cross, others)

    def cross_products(self, weights: Floats) -> SiteProducts:
        """Xᵀ diag(weights) X, for each column of the weights (cells, any)."""
        width, count = self.columns.shape[1], weights.shape[1]
        if self._other_pairs is None:
            others = np.array([dense(self._compact.T @ scale_rows(self._compact, one)) for one in weights.T])
        else:
            lower = (self._other_pairs.T @ weights).T.reshape(count, width, width)
            others = lower + np.tril(lower, -1).transpose(0, 2, 1)
        cross = (self._cross_pairs.T @ weights).reshape(self.lead.shape[1], width, count)
        if self.basis is not None:
            others, cross = self.basis.T @ others @ self.basis, self.basis.T @ cross
        return SiteProducts(self.pairs.products.T @ weights, cross, others)

    def predictors(self, lead: Floats, beta: Floats) -> Floats:
        predictors: Floats = self.lead @ lead
        predictors += self._compact @ (beta if self.basis is None else self.basis @ beta)
        return predictors

    def transposed(self, values: Floats) -> tuple[Floats, Floats]:
        on_beta = self._compact.T @ values
        return self.lead.T @ values, on_beta if self.basis is None else self.basis.T @ on_beta

    def spreads(self, among: Floats, across: Floats, of_beta: Floats) -> Floats:
        variances = self.variances(among, across, of_beta)
        return np.sqrt(np.maximum(variances, LEAST_VARIANCE, out=variances), out=variances)

    def variances(self, among: Floats, across: Floats, of_beta: Floats) -> Floats:
        """The squares of the `spreads`, which are linear in the covariances."""
        count = len(of_beta)
        if self.basis is not None:
            across, of_beta = across @ self.basis.T, self.basis @ of_beta @ self.basis.T
        variances = self.pairs.forms(among)
        variances += self._cross_pairs @ (2 * across.reshape(count, -1).T)
        if self._other_pairs is None:
            variances += np.column_stack(
                [product(self._compact, self._compact @ one).sum(axis=1) for one in of_beta]
            )
        else:
            variances += self._other_pairs @ (of_beta * (2 - np.eye(of_beta.shape[1]))).reshape(count, -1).T
        return variances
