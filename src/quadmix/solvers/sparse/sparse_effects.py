"""The effects of a sparse lead, given the other coefficients β.

With S Sᵀ their covariance over σ², and B their cross-products with the columns of β,

    u = S (−Sᵀ B β + σ · N(0, I))
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from quadmix.arrays import Floats, Ints
from quadmix.linalg.dense_or_sparse import dense
from quadmix.linalg.stacks import BLOCK, EPS, nodes_first
from quadmix.progress import batches
from quadmix.solvers.loads import Loads
from quadmix.solvers.sparse.covariance import SelectedCovariance
from quadmix.solvers.sparse.quadratic_forms import BlockCovariances, Variances

_FEW_EFFECTS = 100  # up to which a dense product beats a sparse one and its transposition
_MOST_REFINEMENTS = 5


@dataclass(frozen=True)
class SparseEffects:
    """See `LeadEffects`. The n effects count as n levels of one effect."""

    covariance: SelectedCovariance
    white: Floats  # (N, n, K + 1) Sᵀ B
    unrefined: Floats | None = None  # Sᵀ B, where `white` has been refined

    @classmethod
    def of(cls, covariance: SelectedCovariance, cross: Floats) -> "SparseEffects":
        """From B: (n, K + 1, 1 or N)."""
        return cls(covariance, nodes_first(covariance.whiten(cross)))

    def refined(self, cross: Floats, precision_times: Callable[[Floats], Floats]) -> "SparseEffects":
        """Iterative refinement of the `loadings`, given a more exact product with the effects' precision.

        The factor of a long walk is off by a small ridge, which the whole curve's sum of squares magnifies.
        """
        effects = self
        for steps in range(1, _MOST_REFINEMENTS + 1):
            step = nodes_first(self.covariance.whiten(cross + precision_times(effects.loadings)))
            effects = SparseEffects(self.covariance, effects.white + step, self.white)
            # A step is about EPS · `loss` of the last. The sum of squares, of the order of n, multiplies it.
            if ((EPS * self.covariance.loss) ** steps * self.white.shape[1] < 1).all():
                break
        return effects

    @property
    def explained(self) -> Floats:
        """Bᵀ S Sᵀ B, which the Schur complement takes from the cross-products of β: (N, K + 1, K + 1)."""
        if self.unrefined is None:
            return self.white.swapaxes(1, 2) @ self.white
        explained: Floats = self.unrefined.swapaxes(1, 2) @ self.white
        return (explained + explained.swapaxes(1, 2)) / 2

    @cached_property
    def loadings(self) -> Floats:
        """−S Sᵀ B, how the effects' means follow from β: (n, K + 1, N)."""
        loadings = self.covariance.colour(self.white.transpose(1, 2, 0))
        return np.negative(loadings, out=loadings)

    @property
    def shape(self) -> tuple[int, int, int]:
        return 1, *self.white.shape[:2]

    @property
    def footprint(self) -> int:
        """The factor, the inverses of its pivots and the selected inverse; and B in two forms."""
        return int(3 * len(self.white) * self.covariance.factor.fronts.entries + 2 * self.white.size)

    def take(self, nodes: slice) -> "SparseEffects":
        return SparseEffects(self.covariance.take(nodes), self.white[nodes])

    def draws(self, beta: Floats, noise: Floats, node: Ints) -> Floats:
        def coloured(part: "SparseEffects", _: slice, beta: Floats, noise: Floats) -> Floats:
            return part.covariance.colour(noise - (part.white @ beta.transpose(2, 0, 1)).transpose(1, 2, 0))

        return self.by_node(coloured, node, beta, noise[0])[None]

    def by_node(self, function: Callable[..., Floats], node: Ints, *vectors: Floats) -> Floats:
        """Apply a function of vectors (any, slots, nodes) to vectors (s, any), each at its node: (s, any).

        The function gets the effects at the nodes in use, which those are, and then the vectors, padded with
        zeros.
        """
        node = node * (len(self.white) > 1)
        first, order = node.min(), np.argsort(node, kind="stable")
        slot = np.empty(len(node), np.intp)
        slot[order] = np.arange(len(node)) - np.searchsorted(node[order], node[order])
        used, padded = slice(first, node.max() + 1), []
        for vector in vectors:
            padded.append(np.zeros((vector.shape[1], slot.max() + 1, used.stop - first)))
            padded[-1][:, slot, node - first] = vector.T
        part = self if used.stop - first == len(self.white) else self.take(used)
        return function(part, used, *padded)[:, slot, node - first].T

    def moments(self, mean: Floats, covariance: Floats, sigma_squared: Floats) -> tuple[Floats, Floats]:
        loadings = nodes_first(self.loadings)
        variances = np.einsum("njk,njk->nj", loadings @ covariance, loadings)
        variances += sigma_squared[:, None] * self.covariance.variances.T
        return (loadings @ mean[:, :, None])[:, :, 0], variances

    def on_beta(self, loads: Loads) -> Floats:
        size, width, count = self.loadings.shape
        if size <= _FEW_EFFECTS:
            products: Floats = loads.prepared("dense", lambda: dense(loads.effects[0])) @ nodes_first(
                self.loadings
            )
            return products
        sums: Floats = loads.effects[0] @ self.loadings.reshape(size, width * count)
        return nodes_first(sums.reshape(-1, width, count))

    def covariances(self, loads: Loads, size: int) -> Floats:
        matrix, fronts = loads.effects[0], self.covariance.factor.fronts
        if size == 1:
            return loads.prepared("variances", lambda: Variances(matrix, fronts)).at(self.covariance)
        blocks = loads.prepared(("blocks", size), lambda: BlockCovariances(matrix, size, fronts))
        return blocks.at(self.covariance).reshape(len(self.white), -1)

    def add_covariance(self, loads: Loads, weights: Floats, out: Floats) -> None:
        matrix = sparse.csr_array(loads.effects[0])
        for rows in batches(len(out), BLOCK / (matrix.shape[1] * len(weights))):
            white = self.covariance.whiten(matrix[rows].toarray().T[:, :, None])
            out[:, rows] += matrix @ (self.covariance.colour(white) @ weights)
