"""The effects of a lead whose levels are independent, given the other coefficients β.

u_j = gain_j @ rows_jᵀ @ β + σ · N(0, variance_j)
"""

from dataclasses import dataclass, replace

import numpy as np

from quadmix.arrays import Floats, Ints, Matrix
from quadmix.linalg.blocks import block_product, block_roots
from quadmix.linalg.dense_or_sparse import dense, is_sparse, scale_rows
from quadmix.linalg.stacks import BLOCK, CACHED
from quadmix.progress import batches
from quadmix.solvers.loads import Loads


@dataclass(frozen=True)
class BlockEffects:
    """See `LeadEffects`."""

    classes: Ints  # (J,) levels with the same design share their gain and variance
    gain: Floats  # (q, q, 1 or N, classes)
    variance: Floats  # (q, q, 1 or N, classes)
    rows: Matrix  # (K + 1, q J), dense or CSC
    pairs: Matrix | None  # of sparse rows, the outer products of each level's columns

    @property
    def shape(self) -> tuple[int, int, int]:
        return len(self.gain), self.gain.shape[2], len(self.classes)

    @property
    def footprint(self) -> int:
        return int(2 * self.gain.size)

    def take(self, nodes: slice) -> "BlockEffects":
        return replace(self, gain=self.gain[:, :, nodes], variance=self.variance[:, :, nodes])

    def draws(self, beta: Floats, noise: Floats, node: Ints) -> Floats:
        return self._given(beta, node) + self._times(block_roots(self.variance), noise, node)

    def moments(self, mean: Floats, covariance: Floats, sigma_squared: Floats) -> tuple[Floats, Floats]:
        (size, _, levels), count = self.shape, len(mean)
        means, variances = np.empty((2, count, size, levels))
        if self.pairs is not None:
            gain = self.gain.take(self.classes, axis=3)
            forms = (self.pairs @ covariance.reshape(count, -1).T).reshape(size, size, levels, count)
            means[:] = self._given(mean, np.arange(count)).swapaxes(0, 1)
            variances[:] = (block_product(gain, forms.swapaxes(2, 3)) * gain).sum(axis=1).swapaxes(0, 1)
        else:
            for some in batches(levels, max(2 * CACHED / (mean.size * size), 256)):
                for a, loading in enumerate(self._loadings(some)):
                    means[:, a, some] = (mean[:, None] @ loading)[:, 0]
                    variances[:, a, some] = np.einsum("nkj,nkj->nj", covariance @ loading, loading)
        for a in range(size):
            variances[:, a] += (sigma_squared[:, None] * self.variance[a, a]).take(self.classes, axis=1)
        return means.reshape(count, -1), variances.reshape(count, -1)

    def on_beta(self, loads: Loads) -> Floats:
        total = np.zeros((1, 1, 1))
        for levels, some in self._pieces(loads):
            for matrix, loading in zip(some.effects, self._loadings(levels), strict=True):
                part = matrix @ loading.reshape(-1, len(levels)).T
                total = total + part.reshape(len(part), len(loading), -1).transpose(1, 0, 2)
        return total

    def covariances(self, loads: Loads, size: int) -> Floats:
        total = np.zeros((1, 1))
        for levels, some in self._pieces(loads):
            for (a, b), pair in some.pairs(size).items():
                total = total + (pair @ self.variance[a, b].T[self.classes[levels]]).T
        return total

    def add_covariance(self, loads: Loads, weights: Floats, out: Floats) -> None:
        variance = np.einsum("abnc,n->abc", self.variance, weights)
        for levels, some in self._pieces(loads):
            for a, first in enumerate(some.effects):
                for b, second in enumerate(some.effects):
                    part = first @ scale_rows(second.T, variance[a, b, self.classes[levels]])
                    if is_sparse(part):
                        part = part.tocoo()
                        out[part.row, part.col] += part.data
                    else:
                        out += part

    def _pieces(self, loads: Loads) -> list[tuple[Ints, Loads]]:
        """The levels that the combinations use, few enough at a time to hold their loadings."""

        def prepare() -> list[tuple[Ints, Loads]]:
            effects, levels = loads.effects, np.arange(len(self.classes))
            if is_sparse(effects[0]):
                levels = np.flatnonzero(np.bincount(np.concatenate([effect.indices for effect in effects])))
            runs = [
                levels[run] for run in batches(len(levels), 2 * BLOCK / (self.rows.shape[0] * len(effects)))
            ]
            whole = len(runs) == 1 and len(levels) == len(self.classes)
            return [(run, Loads([effect if whole else effect[:, run] for effect in effects])) for run in runs]

        return loads.prepared("pieces", prepare)

    def _loadings(self, levels: slice | Ints) -> Floats:
        """gain_j @ rows_jᵀ, how the effects' means follow from β: (q, 1 or N, K + 1, levels)."""
        size, _, count = self.shape
        if is_sparse(self.rows):
            rows = [dense(self.rows[:, b * count + np.arange(count)[levels]]) for b in range(size)]
        else:
            rows = [self.rows[:, b * count : (b + 1) * count][:, levels] for b in range(size)]
        gain = self.gain.take(self.classes[levels], axis=3)[:, :, :, None]
        loadings: Floats = gain[:, 0] * rows[0]
        for b in range(1, size):
            loadings += gain[:, b] * rows[b]
        return loadings

    def _given(self, beta: Floats, node: Ints) -> Floats:
        """The effects' means (q, s, J) for values of β (s, K + 1), each at its node."""
        size, _, levels = self.shape
        return self._times(
            self.gain, (beta @ self.rows).reshape(len(beta), size, levels).swapaxes(0, 1), node
        )

    def _times(self, blocks: Floats, vectors: Floats, node: Ints) -> Floats:
        """Each level's block, at each vector's node, times vectors (q, s, J)."""
        chosen = blocks if blocks.shape[2] == 1 else blocks[:, :, node]
        products: Floats = (chosen.take(self.classes, axis=3) * vectors).sum(axis=1)
        return products
