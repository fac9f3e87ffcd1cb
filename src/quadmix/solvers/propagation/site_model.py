"""The Gaussian model in which sites stand in for the cells' likelihoods.

The lead is integrated out through its sparse factor, and then β, the rest and the fixed effects, by a
dense one.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from quadmix.arrays import Floats, Ints
from quadmix.linalg.stacks import CACHED, cholesky, dense_cost, diagonals, nodes_first, solve_upper
from quadmix.progress import batches
from quadmix.solvers.paths import Path
from quadmix.solvers.propagation.cell_design import PredictorDesign, SiteProducts
from quadmix.solvers.scaled_system import natural_root, scaled_system, times_root
from quadmix.solvers.sparse.lead_prior import LeadPrior
from quadmix.solvers.sparse.sparse_effects import SparseEffects


class Solved(NamedTuple):
    """The coefficients under given sites, at N nodes."""

    log_mass: Floats  # (N,) the log of the integral of the prior times the sites
    beta: Floats  # (N, K + 1) the mean, and the constant 1
    root: Floats  # (N, K, K) of its covariance
    lead: SparseEffects

    def moments(self) -> tuple[Floats, Floats]:
        """The means and variances of the lead's effects and then of β, at a single node."""
        loadings, root = self.lead.loadings[:, :, 0], self.root[0]
        of_lead = ((loadings[:, :-1] @ root) ** 2).sum(axis=1) + self.lead.covariance.variances[:, 0]
        return np.append(loadings @ self.beta[0], self.beta[0, :-1]), np.append(
            of_lead, (root**2).sum(axis=1)
        )


@dataclass(frozen=True)
class SiteModel:
    cells: PredictorDesign
    lead_prior: LeadPrior
    path: Path
    widths: tuple[int, ...]  # the columns of each term of the rest
    prior: Floats  # of the fixed effects: see `FixedBlock`

    @cached_property
    def places(self) -> Ints:
        """Where the cells' pairs of effects stand in the factor's store."""
        return self.lead_prior.fronts.places(self.cells.pairs.first, self.cells.pairs.second)

    @property
    def _width(self) -> int:
        return sum(self.widths) + int(self.prior.shape[1])

    @property
    def footprint(self) -> int:
        """Roughly how many numbers a solve makes for each node."""
        return self.lead_prior.footprint + self._width * (3 * self.lead_prior.fronts.size + 4 * self._width)

    @property
    def cost(self) -> float:
        """Roughly the nanoseconds that `log_mass` takes for each node."""
        fronts = self.lead_prior.fronts
        return fronts.cost + 0.1 * fronts.size * self._width**2 + dense_cost(self._width)

    def log_mass(self, roots: list[Floats], products: SiteProducts, count: int) -> Floats:
        """`Solved.log_mass` alone, at `count` nodes. The products may be those of a single set of sites."""
        lead, sums, lower = self._factorised(roots, products, count)
        rest = [roots[term] for term in self.path.rest]
        linear = times_root(sums[:, -1:, :-1], rest, self.widths).swapaxes(1, 2)
        return _log_mass(
            lead, sums, lower, solve_upper(lower.swapaxes(1, 2), linear, transposed=True)[:, :, 0]
        )

    def solve(self, roots: list[Floats], products: SiteProducts, count: int) -> Solved:
        """The Gaussian at `count` nodes, given each term's (N, q, q) root of its prior covariance."""
        lead, sums, lower = self._factorised(roots, products, count)
        root = natural_root(lower, [roots[term] for term in self.path.rest], self.widths)
        white = sums[:, -1:, :-1] @ root
        beta = np.column_stack([-(root * white).sum(axis=2), np.ones(count)])
        return Solved(_log_mass(lead, sums, lower, white[:, 0]), beta, root, lead)

    def marginals(self, solved: Solved) -> tuple[Floats, Floats]:
        """The means of the cells' predictors, and their `PredictorDesign.spreads`.

        With G the lead's loadings on β and V the covariance of β, the lead's is Σ + G V Gᵀ.
        """
        cells, beta, pairs = self.cells, solved.beta, self.cells.pairs
        loadings = nodes_first(solved.lead.loadings)
        root = np.concatenate([solved.root, np.zeros((len(beta), 1, solved.root.shape[2]))], axis=1)
        through_beta = loadings @ root
        among = solved.lead.covariance.entries(pairs.first, pairs.second, self.places)
        if len(pairs.first) == loadings.shape[1] and (pairs.first == pairs.second).all():  # a single factor
            among += np.einsum("njk,njk->jn", through_beta, through_beta)
        elif len(pairs.first) * 8 > loadings.shape[1] ** 2:
            # BLAS makes them all sooner than these are picked.
            among += (through_beta @ through_beta.swapaxes(1, 2))[:, pairs.first, pairs.second].T
        else:
            rows = np.ascontiguousarray(through_beta.transpose(1, 0, 2))
            for some in batches(len(among), CACHED / (rows[0].size + 1)):
                first, second = (rows.take(side[some], axis=0) for side in (pairs.first, pairs.second))
                among[some] += np.einsum("pnk,pnk->pn", first, second)
        spreads = cells.spreads(among, through_beta @ root.swapaxes(1, 2), root @ root.swapaxes(1, 2))
        mean = cells.predictors((loadings @ beta[:, :, None])[:, :, 0].T, beta.T)
        return mean, spreads

    def decrement(self, solved: Solved, pulls: Floats) -> Floats:
        """(N,) Newton's decrement gᵀ V g, for the coefficients' covariance V and g = Xᵀ `pulls` (cells, N).

        It is the squared distance, in sds, by which adding the pulls to the sites' shifts moves the means.
        """
        on_lead, on_beta = self.cells.transposed(pulls)
        white = solved.lead.covariance.whiten(on_lead[:, None])[:, 0].T
        beside = (on_beta.T[:, None] - white[:, None] @ solved.lead.white)[:, :, :-1] @ solved.root
        squares: Floats = (white**2).sum(axis=1) + (beside[:, 0] ** 2).sum(axis=1)
        return squares

    def _factorised(
        self, roots: list[Floats], products: SiteProducts, count: int
    ) -> tuple[SparseEffects, Floats, Floats]:
        """The lead given β; the quadratic form in (β, 1) that it leaves; the factor of `scaled_system`."""
        store = np.zeros((self.lead_prior.fronts.entries + 1, count))
        store[self.places] = products.lead
        covariance = self.lead_prior.covariance(store, [roots[term] for term in self.path.lead])
        lead, fixed = SparseEffects.of(covariance, products.cross), self.prior.shape[1]
        if self.lead_prior.is_rough:

            def times(vectors: Floats) -> Floats:
                from_prior = self.lead_prior.times([roots[term] for term in self.path.lead], vectors)
                return from_prior + self.cells.pairs.times(products.lead, vectors)

            lead = lead.refined(products.cross, times)
        others = products.others.copy()
        others[:, -fixed:, -fixed:] += self.prior.T @ self.prior
        sums, sizes = (
            others - lead.explained,
            np.broadcast_to(diagonals(others)[:, :-1], (count, self._width - 1)),
        )
        rest = [roots[term] for term in self.path.rest]
        return lead, sums, cholesky(*scaled_system(sums[:, :-1, :-1], rest, self.widths, sizes))


def covariance_times(
    lead: SparseEffects, root: Floats, on_lead: Floats, on_beta: Floats
) -> tuple[Floats, Floats]:
    """The joint covariance of (u, β) at N nodes, times vectors (n, any, N) and (K + 1, any, N).

    `root` (N, K, K) is that of the covariance V of β. With u = G β + noise of covariance Σ, the product is
    b = V (on_beta + Gᵀ on_lead) for β, and Σ on_lead + G b for u.
    """
    white = nodes_first(lead.covariance.whiten(on_lead))
    pulled = on_beta.transpose(2, 0, 1) - lead.white.swapaxes(1, 2) @ white
    beta = np.zeros(pulled.shape)
    beta[:, :-1] = root @ (root.swapaxes(1, 2) @ pulled[:, :-1])
    return lead.covariance.colour((white - lead.white @ beta).transpose(1, 2, 0)), beta.transpose(1, 2, 0)


def _log_mass(lead: SparseEffects, sums: Floats, lower: Floats, white: Floats) -> Floats:
    """−½ of the least value of the quadratic form, and −½ the log determinants. `white` is L⁻¹ its slope."""
    least = sums[:, -1, -1] - (white**2).sum(axis=1)
    log_mass: Floats = -(least + lead.covariance.log_determinant) / 2 - np.log(diagonals(lower)).sum(axis=1)
    return log_mass
