"""Eliminating a lead on one factor, level by level.

With Ψ = Λ Λᵀ the covariance of a level's effects over σ², and (R_j, M_j, W) the statistics of the rows,

    S = W + Σ_j M_jᵀ (I + R_j Ψ R_jᵀ)⁻¹ M_j,        log det = Σ_j log det(I + R_j Ψ R_jᵀ)

is the Woodbury identity as a sum of positive terms. Levels with the same R_j are summed beforehand.
"""

from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
from scipy import sparse

from quadmix.arrays import Floats, Ints, Matrix
from quadmix.linalg.blocks import block_diagonals, block_product, invert_blocks, ridge_blocks
from quadmix.linalg.dense_or_sparse import (
    dense,
    in_blocks,
    is_sparse,
    row_products,
    scale_rows,
)
from quadmix.linalg.stacks import BLOCK, CACHED, block_diagonal, diagonals
from quadmix.solvers.gaussian.block_effects import BlockEffects
from quadmix.solvers.gaussian.lead import Eliminated

_MOST_TABLE = 25_000_000  # numbers: 200 MB


@dataclass(frozen=True)
class BlockLead:
    """See `Lead`. A class is the levels that have the same R_j."""

    roots: Floats  # (q, q, classes) the distinct R_j
    classes: Ints  # (J,)
    rows: Matrix  # (K + 1, q J) the M_jᵀ, dense or CSC
    within: Floats  # (K + 1, K + 1)
    root: Floats | None  # rows whose cross-products are `within`, where those lose too many digits

    @classmethod
    def grouped(cls, roots: Floats, rows: Matrix, within: Floats, root: Floats | None) -> "BlockLead":
        """From the (q, q, J) R_j of every level."""
        keys = roots.reshape(len(roots) ** 2, roots.shape[2])
        order = np.lexsort(keys) if len(keys) > 1 else np.argsort(keys.ravel())
        starts = np.ones(len(order), dtype=bool)
        starts[1:] = (np.diff(keys[:, order], axis=1) != 0).any(axis=0)
        classes = np.empty(len(order), dtype=np.intp)
        classes[order] = np.cumsum(starts) - 1
        return cls(roots[:, :, order[starts]], classes, rows, within, root)

    @property
    def exact(self) -> "BlockLead":
        return self

    @property
    def effect_count(self) -> int:
        return int(self.rows.shape[1])

    @property
    def keeps_root(self) -> bool:
        return self.root is not None

    @property
    def footprint(self) -> int:
        """The blocks go through many elementwise steps, so they count as if a batch were the cache's size."""
        width = len(self.within)
        rows = width * (2 * width + self.effect_count) if self.keeps_root else 0
        return max(rows, self.roots.size * BLOCK // (2 * CACHED))

    @property
    def cost(self) -> float:
        """As measured: 10 for an entry of a block, and 0.05 for a multiplication in BLAS."""
        width = len(self.within)
        if self.keeps_root:
            return 0.5 * width**2 * (2 * width + self.effect_count)
        return self.roots.size * (10 + 0.05 * width**2 * (not is_sparse(self.rows)))

    @cached_property
    def totals(self) -> Floats:
        totals: Floats = np.diag(self.within) + (self.rows * self.rows).sum(axis=1)
        return totals

    @cached_property
    def _counts(self) -> Floats:
        return np.bincount(self.classes).astype(float)

    @cached_property
    def _pairs(self) -> Matrix | None:
        return _level_pairs(self.rows, len(self.roots)) if is_sparse(self.rows) else None

    @cached_property
    def _table(self) -> Matrix | None:
        """(q² classes, (K + 1)²) the sums of M_j[a] M_j[b]ᵀ by class; None if it would be too large."""
        size, _, count = self.roots.shape
        width, levels = len(self.within), len(self.classes)
        if is_sparse(self.rows):
            pairs = self._pairs
            kinds = (np.arange(size**2)[:, None] * count + self.classes).ravel()
            return (
                None
                if pairs is None
                else in_blocks(np.ones((len(kinds), 1)), kinds, size**2 * count).T.tocsr() @ pairs
            )
        if count * (size * width) ** 2 > _MOST_TABLE:
            return None
        flat = np.ascontiguousarray(self.rows.reshape(width * size, levels).T)
        sums = in_blocks(flat, self.classes, count).T @ flat
        return sums.reshape(count, width, size, width, size).transpose(2, 4, 0, 1, 3).reshape(-1, width**2)

    def _scaled(self, root: Floats) -> Floats:
        """(q, q, N, classes) the R_j Λ."""
        if root.shape[1] == 1:
            return root[None, None, :, 0] * self.roots[:, :, None]
        return root.transpose(2, 0, 1)[None] @ self.roots[:, None]

    def gram(self, span: Floats) -> Floats:
        lead, other = np.split(span, [self.effect_count], axis=1)
        effects = lead.reshape(len(span), len(self.roots), len(self.classes))
        between = np.einsum("abj,nbj->naj", self.roots[:, :, self.classes], effects).reshape(lead.shape)
        between += dense(other @ self.rows)
        gram: Floats = between @ between.T + other @ self.within @ other.T
        return gram

    def eliminate(self, roots: list[Floats], count: int) -> Eliminated:
        root = block_diagonal(roots, count)
        sums, log_determinant, loss = self._rows(root) if self.keeps_root else self._sums(root)
        sizes = (sums**2).sum(axis=1) if self.keeps_root else diagonals(sums) * loss[:, None]
        return Eliminated(sums, log_determinant, loss, sizes, partial(self._effects, root))

    def _sums(self, root: Floats) -> tuple[Floats, Floats, Floats]:
        """S, the log determinant and the growth of rounding, for each Λ (N, q, q)."""
        count, size = root.shape[:2]
        if not len(self.classes):
            return np.tile(self.within, (count, 1, 1)), np.zeros(count), np.ones(count)
        scaled = self._scaled(root)
        inverse, log_determinant, loss = invert_blocks(block_product(scaled, scaled.swapaxes(0, 1)))
        if self._table is not None:
            sums = inverse.transpose(2, 0, 1, 3).reshape(count, -1) @ self._table
        else:
            parts = [self.rows[:, a * len(self.classes) : (a + 1) * len(self.classes)] for a in range(size)]
            pairs = [(a, b) for a in range(size) for b in range(size)]
            sums = np.array(
                [
                    sum(
                        dense(parts[a] @ scale_rows(parts[b].T, inverse[a, b, node, self.classes]))
                        for a, b in pairs
                    )
                    for node in range(count)
                ]
            )
        sums = sums.reshape(count, *self.within.shape)
        sums += self.within
        return sums, log_determinant @ self._counts, loss.max(axis=1)

    def _rows(self, root: Floats) -> tuple[Floats, Floats, Floats]:
        """As `_sums`, but (N, any, K + 1) rows whose cross-products are S."""
        assert self.root is not None
        count, size = root.shape[:2]
        inverse = ridge_blocks(self._scaled(root).swapaxes(0, 1))[0]
        coordinates = dense(self.rows).reshape(len(self.within), size, len(self.classes)).T
        rows = (inverse.transpose(2, 3, 1, 0)[:, self.classes] @ coordinates).reshape(
            count, -1, len(self.within)
        )
        log_determinant = -2 * np.log(block_diagonals(inverse)).sum(axis=0) @ self._counts
        return (
            np.concatenate([np.tile(self.root, (count, 1, 1)), rows], axis=1),
            log_determinant,
            np.ones(count),
        )

    def _effects(self, root: Floats) -> BlockEffects | None:
        """A level's variance V_j = Λ (I + Λᵀ R_jᵀ R_j Λ)⁻¹ Λᵀ and its gain −V_j R_jᵀ, for Λ (N, q, q)."""
        if not len(self.classes):
            return None
        scaled, blocks = self._scaled(root), root.transpose(1, 2, 0)[..., None]
        if len(scaled) > 1 and self.roots.shape[2] > 8:
            # Squaring the blocks is three times as fast as rotating them, where it costs no digits.
            inverse, _, loss = invert_blocks(block_product(scaled.swapaxes(0, 1), scaled))
            if loss.max() < 100:
                spread = block_product(blocks, inverse)
                gain = -block_product(spread, scaled.swapaxes(0, 1))
                variance = block_product(spread, blocks.swapaxes(0, 1))
                return BlockEffects(self.classes, gain, variance, self.rows, self._pairs)
        inverse, seen = ridge_blocks(scaled)
        spread = block_product(blocks, inverse)
        variance = block_product(spread, spread.swapaxes(0, 1))
        return BlockEffects(self.classes, -block_product(spread, seen), variance, self.rows, self._pairs)


def _level_pairs(rows: Matrix, size: int) -> Matrix | None:
    """The outer products m_aj m_bjᵀ of each level's columns, so that all m_ajᵀ C m_bj are one product.

    `rows` is sparse (K, q J), with m_aj its column a J + j. The result is sparse (q² J, K²), to be multiplied
    by C flattened; or None if it would have over 12 `BLOCK` entries, a few hundred MB.
    """
    levels, by_column = rows.shape[1] // max(size, 1), rows.T.tocsr()
    entries = np.diff(by_column.indptr).reshape(size, levels).sum(axis=0).astype(float)
    if entries @ entries > 12 * BLOCK or not size:
        return None
    parts = [by_column[a * levels : (a + 1) * levels] for a in range(size)]
    return sparse.csr_array(
        sparse.vstack([row_products(first, second) for first in parts for second in parts])
    )
