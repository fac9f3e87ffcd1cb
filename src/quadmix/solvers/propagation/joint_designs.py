"""Cells with several predictors, each kind built on the `CellDesign` of a single one."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from quadmix.arrays import Floats, Ints, Matrix
from quadmix.families.likelihood import Likelihood
from quadmix.linalg.blocks import block_diagonals, block_roots
from quadmix.linalg.dense_or_sparse import row_products
from quadmix.solvers.propagation.cell_design import LEAST_VARIANCE, CellDesign, LargestFactor, SiteProducts
from quadmix.solvers.propagation.sites import Sites, triangle_places
from quadmix.solvers.sparse.quadratic_forms import Pattern


@dataclass(frozen=True)
class _Joint:
    single: CellDesign
    largest_factor: LargestFactor | None

    def __len__(self) -> int:
        return len(self.single)

    @property
    def likelihood(self) -> Likelihood:
        return self.single.likelihood

    @staticmethod
    def _roots(covariances: Floats) -> Floats:
        diagonal = block_diagonals(covariances)
        np.maximum(diagonal, LEAST_VARIANCE, out=diagonal)
        return block_roots(covariances)


@dataclass(frozen=True)
class GapDesign(_Joint):
    """A `PredictorDesign` whose second predictor is one of G sums of the last fixed effects, or nothing."""

    members: Matrix  # (cells, G) CSR: which sum, if any
    gaps: Floats  # (G, K + 1) the sums

    dimension = 2

    @property
    def pairs(self) -> Pattern:
        return self.single.pairs

    @property
    def work(self) -> float:
        return self.single.work + int(self._with_lead.nnz + self._with_columns.nnz)

    @cached_property
    def _with_lead(self) -> Matrix:
        return row_products(self.single.lead, self.members)

    @cached_property
    def _with_columns(self) -> Matrix:
        return row_products(self.single.columns, self.members)

    def products(self, sites: Sites) -> SiteProducts:
        lead, cross, others = self.single.products(Sites(sites.precision[0, 0], sites.shift[0]))
        mixed, shape = sites.precision[1, 0], (-1, len(self.gaps), len(others))
        cross += self.gaps.T @ (self._with_lead.T @ mixed).reshape(shape)
        beside = (self._with_columns.T @ mixed).reshape(shape).transpose(2, 0, 1)
        beside = beside if self.single.basis is None else self.single.basis.T @ beside
        beside += self.gaps.T * (self.members.T @ sites.precision[1, 1]).T[:, None] / 2
        beside[:, -1] -= (self.members.T @ sites.shift[1]).T
        half = beside @ self.gaps
        return SiteProducts(lead, cross, others + half + half.swapaxes(1, 2))

    def predictors(self, lead: Floats, beta: Floats) -> Floats:
        return np.array([self.single.predictors(lead, beta), self.members @ (self.gaps @ beta)])

    def transposed(self, values: Floats) -> tuple[Floats, Floats]:
        on_lead, on_beta = self.single.transposed(values[0])
        return on_lead, on_beta + self.gaps.T @ (self.members.T @ values[1])

    def spreads(self, among: Floats, across: Floats, of_beta: Floats) -> Floats:
        """A cell with no gap is given one of variance 1, which is independent of all else."""
        count, with_gaps = len(of_beta), of_beta @ self.gaps.T
        own = self.members @ (np.einsum("gk,nkg->gn", self.gaps, with_gaps))
        own[np.diff(self.members.indptr) == 0] = 1.0
        with_gaps = with_gaps if self.single.basis is None else self.single.basis @ with_gaps
        mixed = self._with_lead @ (across @ self.gaps.T).reshape(count, -1).T
        mixed += self._with_columns @ with_gaps.reshape(count, -1).T
        return self._roots(np.array([[self.single.variances(among, across, of_beta), mixed], [mixed, own]]))


@dataclass(frozen=True)
class ChoiceDesign(_Joint):
    """A `PredictorDesign`. Each of K categories has its own coefficients on the same columns.

    A cell's D = K − 1 predictors are the others' less the first's. The lead holds one category after another,
    and so does the rest. Then come the fixed effects of all but the first, which are differences from it.
    """

    dimension: int
    rest: int  # how many of the single predictor's β belong to the rest

    @cached_property
    def _differences(self) -> Floats:
        """(D, K)."""
        return np.hstack([-np.ones((self.dimension, 1)), np.eye(self.dimension)])

    @cached_property
    def _by_category(self) -> Floats:
        """(K², P) from the lower triangle of a site's precision T to its entries Cᵀ T C by category."""
        outer = np.einsum("da,eb->abde", self._differences, self._differences)
        places = triangle_places(self.dimension).ravel()
        folded: Floats = outer.reshape(-1, len(places)) @ np.eye(places[-1] + 1)[places]
        return folded

    @cached_property
    def _width(self) -> int:
        """Of the single predictor's β, with its constant."""
        basis = self.single.basis
        return int(self.single.columns.shape[1] if basis is None else basis.shape[1])

    @cached_property
    def _own(self) -> Ints:
        """For each of β but its constant: its place among all the categories' copies of the single β."""
        places = np.arange((self.dimension + 1) * self._width).reshape(-1, self._width)
        return np.append(places[:, : self.rest], places[1:, self.rest : -1])

    @cached_property
    def _pair_places(self) -> tuple[Pattern, Ints, Ints]:
        """The pairs; the place of each among the single predictor's pairs by K²; and the inverse of that."""
        single, count, size = self.single.pairs, self.dimension + 1, self.single.lead.shape[1]
        a, b = np.divmod(np.arange(count**2), count)
        first, second = single.first[:, None] + a * size, single.second[:, None] + b * size
        kept = (single.first != single.second)[:, None] | (a >= b)
        numbers = (np.cumsum(kept) - 1).reshape(kept.shape)
        numbers = np.where(kept, numbers, numbers[:, b * count + a])
        return Pattern(first[kept], second[kept], count * size), np.flatnonzero(kept), numbers.ravel()

    @property
    def pairs(self) -> Pattern:
        return self._pair_places[0]

    @property
    def work(self) -> float:
        return self.single.work * self.dimension * (self.dimension + 1) / 2

    def products(self, sites: Sites) -> SiteProducts:
        count, categories, width = sites.shift.shape[2], self.dimension + 1, self._width
        weights = sites.precision[np.tril_indices(self.dimension)].transpose(1, 2, 0).reshape(len(self), -1)
        lead, cross, others = self.single.cross_products(weights)

        def by_category(values: Floats) -> Floats:
            """(m, N · P) as (m, N, K, K)."""
            found: Floats = values.reshape(-1, self._by_category.shape[1]) @ self._by_category.T
            return found.reshape(-1, count, categories, categories)

        lead = by_category(lead).transpose(0, 2, 3, 1).reshape(-1, count).take(self._pair_places[1], axis=0)
        cross = by_category(cross).reshape(-1, width, count, categories, categories).transpose(3, 0, 4, 1, 2)
        own = np.append(self._own, width - 1)  # the last column is then overwritten
        cross = cross.reshape(-1, categories * width, count).take(own, axis=1)
        others = by_category(others.transpose(1, 2, 0)).reshape(width, width, count, categories, categories)
        others = others.transpose(2, 3, 0, 4, 1).reshape(count, categories * width, -1)[:, own][:, :, own]
        on_lead, on_beta = self.transposed(sites.shift)
        cross[:, -1], others[:, -1], others[:, :, -1] = -on_lead, -on_beta.T, -on_beta.T
        return SiteProducts(lead, cross, others)

    def predictors(self, lead: Floats, beta: Floats) -> Floats:
        categories = self.dimension + 1
        copies = np.zeros((categories * self._width, beta.shape[1]))
        copies[self._own] = beta[:-1]
        lead, own = (part.reshape(categories, -1, beta.shape[1]) for part in (lead, copies))
        found = np.empty((self.dimension, len(self), beta.shape[1]))
        for d, out in enumerate(found, 1):
            out[:] = self.single.predictors(lead[d] - lead[0], own[d] - own[0])
        return found

    def transposed(self, values: Floats) -> tuple[Floats, Floats]:
        on_lead, own = (
            np.tensordot(self._differences.T, np.array(parts), 1).reshape(-1, values.shape[2])
            for parts in zip(*map(self.single.transposed, values), strict=True)
        )
        return on_lead, np.vstack([own[self._own], np.zeros(values.shape[2])])

    def spreads(self, among: Floats, across: Floats, of_beta: Floats) -> Floats:
        count, categories, width = len(of_beta), self.dimension + 1, self._width
        # An entry off the diagonal stands twice in a precision, and once in a covariance.
        folding = self._by_category / np.bincount(triangle_places(self.dimension).ravel())

        def by_predictor(values: Floats, rows: int) -> Floats:
            """(N, K · rows, K · width) as (N · P, rows, width)."""
            blocks = values.reshape(count, categories, rows, categories, width).transpose(0, 1, 3, 2, 4)
            found: Floats = folding.T @ blocks.reshape(count, categories**2, rows * width)
            return found.reshape(count * folding.shape[1], rows, width)

        # The first category's fixed effects are zero, and so take the constant's covariances.
        column = np.full(categories * width, len(self._own))
        column[self._own] = np.arange(len(self._own))
        pairs = among.take(self._pair_places[2], axis=0).reshape(-1, categories**2, count)
        variances = self.single.variances(
            (pairs.swapaxes(1, 2).reshape(-1, categories**2) @ folding).reshape(-1, count * folding.shape[1]),
            by_predictor(across.take(column, axis=2), self.single.lead.shape[1]),
            by_predictor(of_beta[:, column][:, :, column], width),
        )
        packed = np.ascontiguousarray(variances.reshape(len(self), count, -1).transpose(2, 0, 1))
        return self._roots(packed.take(triangle_places(self.dimension), axis=0))


def members_of(codes: Ints, count: int) -> Matrix:
    """(cells, count) CSR, with a one at each cell's code, or none where that is negative."""
    rows = np.flatnonzero(codes >= 0)
    return sparse.csr_array((np.ones(len(rows)), (rows, codes[rows])), shape=(len(codes), count))
