"""Eliminating a lead of several factors or structures, whose cross-products A are sparse.

With P its prior precision times σ², B its cross-products with the other columns and W theirs,

    S = W − Bᵀ (A + P)⁻¹ B        log det = log det(A + P) − log det(P)

Where each row has its own level, as in a series, the data cannot rule out a sigma near zero, and there that
difference is all rounding. The other columns are then the lead's times some M, so that B = A M and

    S = Bᵀ (A + P)⁻¹ P M
"""

from collections.abc import Callable
from functools import cached_property

import numpy as np
from scipy import sparse

from quadmix.arrays import Floats, Matrix
from quadmix.linalg.stacks import EPS, diagonals, nodes_first
from quadmix.priors.structures.autoregression import Autoregression
from quadmix.solvers.gaussian.lead import Eliminated
from quadmix.solvers.sparse.lead_prior import LeadPrior
from quadmix.solvers.sparse.sparse_effects import SparseEffects

WIDE = 1e4  # a prior sd over the noise's that leaves 1e-8 of the effects unexplained
_CANCELLED = 1e-3  # a column's share of its squares left in S, under which the difference is avoided
_HALFWAY = np.sqrt([0.25, 0.75])  # the root at rho = 0.5. Any rho leaves the effects the same span.


class SparseLead:
    """See `Lead`."""

    keeps_root = False

    def __init__(
        self, prior: LeadPrior, products: Matrix, cross: Floats, others: Floats, rows: int = 0
    ) -> None:
        """A is `products` (n, n), B is `cross` (n, K + 1), and W is `others`, all from so many `rows`."""
        self._interpolating = _interpolating(prior, products, cross, rows)
        self.prior, self._products, self._cross, self._others = prior, products, cross, others
        lower = sparse.tril(products, format="coo")
        self._store = np.zeros((prior.fronts.entries + 1, 1))
        self._store[prior.fronts.places(lower.row, lower.col), 0] = lower.data
        self._store[-1] = 0.0
        self.effect_count, self.totals = len(cross), np.diag(others)
        self.footprint = prior.footprint + 3 * cross.size
        self.cost = prior.fronts.cost + 0.1 * cross.size * len(others)

    @property
    def used_columns(self) -> int:
        """How many columns are not zero in all its rows, which bounds their rank."""
        return int(np.count_nonzero(self._products.diagonal())) + len(self.totals)

    @property
    def exact(self) -> "SparseLead":
        return self

    def eliminate(self, roots: list[Floats], count: int) -> Eliminated:
        store = np.repeat(self._store, count, axis=1)
        return self._eliminated(roots, store, self._cross[:, :, None], self._others[None], self._times)

    def _times(self, vectors: Floats) -> Floats:
        """A times vectors (n, any, N)."""
        return np.reshape(self._products @ vectors.reshape(len(vectors), -1), vectors.shape)

    def _eliminated(
        self,
        roots: list[Floats],
        store: Floats,
        cross: Floats,
        others: Floats,
        times: Callable[[Floats], Floats],
    ) -> Eliminated:
        """From A as a store and as a product, B (n, K + 1, 1 or N) and W (1 or N, K + 1, K + 1)."""
        sizes = np.broadcast_to(diagonals(others), (store.shape[1], others.shape[1]))
        covariance = self.prior.covariance(store, roots)
        effects = SparseEffects.of(covariance, cross)
        if self.prior.is_rough:
            effects = effects.refined(
                cross, lambda vectors: self.prior.times(roots, vectors) + times(vectors)
            )
        sums = others - effects.explained
        if self._interpolating is not None and len(
            nodes := np.flatnonzero(sums[:, -1, -1] < _CANCELLED * sizes[:, -1])
        ):
            repeated = np.repeat(self._interpolating[:, :, None], len(nodes), axis=2)
            pulls = self.prior.times([root[nodes] for root in roots], repeated)
            first, second = effects.white[nodes], nodes_first(covariance.take(nodes).whiten(pulls))
            product, sizes = first.swapaxes(1, 2) @ second, sizes.copy()
            sums[nodes] = (product + product.swapaxes(1, 2)) / 2
            sizes[nodes] = np.einsum("nik,nik->nk", np.abs(first), np.abs(second))
        # A column that the lead explains fully must not be left with less than rounding put beside it.
        diagonals(sums)[...] = np.maximum(diagonals(sums), 4 * EPS * sizes)
        return Eliminated(sums, covariance.log_determinant, covariance.loss, sizes, lambda: effects)

    def gram(self, span: Floats) -> Floats:
        lead, other = np.split(span, [self.effect_count], axis=1)
        mixed = lead @ self._cross @ other.T
        gram: Floats = lead @ (self._products @ lead.T) + mixed + mixed.T + other @ self._others @ other.T
        return gram

    @cached_property
    def within(self) -> Floats:
        """Nearly: nested factors are collinear, so their effects keep a prior, though a very wide one."""
        return self.unexplained(WIDE)

    def unexplained(self, ratio: float) -> Floats:
        """S when each effect's prior sd is `ratio` times the least sd that the data give one."""
        sizes, roots = self._products.diagonal(), []
        for term in self.prior.terms:
            largest = sizes[term.span].reshape(-1, term.size).max(axis=0)
            root = np.diag(ratio / np.sqrt(np.where(largest > 0, largest, 1.0)))[None]
            roots.append(root * _HALFWAY if isinstance(term.structure, Autoregression) else root)
        sums: Floats = SparseLead.eliminate(self, roots, 1).sums[0]
        return sums


def _interpolating(prior: LeadPrior, products: Matrix, cross: Floats, rows: int) -> Floats | None:
    """M (n, K + 1), if a term with a rho has a level for each row. Its effects are under no constraint."""
    for term in prior.terms:
        if isinstance(term.structure, Autoregression) and term.levels >= rows > 0:
            block = products[term.span][:, term.span]
            if block.count_nonzero() == np.count_nonzero(diagonal := block.diagonal()) == rows:
                effects = np.zeros(cross.shape)
                effects[term.span] = cross[term.span] / np.where(diagonal > 0, diagonal, np.inf)[:, None]
                return effects
    return None


class WeightedLead(SparseLead):
    """Rows in G parts, of which each has its own sigma, r_g times the solver's.

    At a node A, B and W are the parts' summed with the weights 1 / r_g², and the rows' variances add
    Σ count_g log r_g² to the log determinant. The members that take no node have all the weights at one.
    """

    def __init__(
        self,
        prior: LeadPrior,
        products: Matrix,
        cross: Floats,
        others: Floats,
        parts: list[SparseLead],
        counts: Floats,
        rows: int,
    ) -> None:
        super().__init__(prior, products, cross, others, rows)
        self.parts, self.counts = parts, counts
        self._stores = np.hstack([part._store for part in parts])
        self._crosses = np.stack([part._cross for part in parts], axis=2)
        self._each_others = np.stack([part._others for part in parts])
        self.footprint += cross.size + others.size
        self.cost += 0.3 * (self._stores.size + self._crosses.size + self._each_others.size)

    def eliminate(self, roots: list[Floats], count: int) -> Eliminated:
        """The last of `roots` is (N, G, 1) the r_g."""
        weights = roots[-1][:, :, 0] ** -2

        def times(vectors: Floats) -> Floats:
            pairs = zip(self.parts, weights.T, strict=True)
            return np.asarray(sum(part._times(vectors) * own for part, own in pairs))

        cross, others = np.tensordot(self._crosses, weights.T, 1), np.tensordot(weights, self._each_others, 1)
        found = self._eliminated(roots[:-1], self._stores @ weights.T, cross, others, times)
        return found._replace(log_determinant=found.log_determinant - np.log(weights) @ self.counts)
