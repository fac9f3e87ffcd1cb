"""A posterior from sites: the mixture of Gaussians, with the skew that the cells' likelihoods give it.

If cell i's tilted distribution has the third cumulant κ_i, a sum a has Σ κ_i (cov(a, η_i) / var η_i)³.
Adding Σ κ_i / (6 var³ η_i) · cov(·, η_i) (δη_i² − var η_i) to a Gaussian draw gives every combination that
cumulant at once, and leaves its mean alone.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy

from quadmix.arrays import Floats
from quadmix.linalg.stacks import BLOCK, dense, nodes_first
from quadmix.posterior.coefficient_draws import Drawn
from quadmix.posterior.functionals import restate
from quadmix.posterior.interface import Combinations, Components, Observed
from quadmix.posterior.leave_out.at_a_node import HeldOut
from quadmix.posterior.leave_out.site_rows import SiteRows
from quadmix.posterior.mixture import Mixture
from quadmix.progress import batches
from quadmix.solvers.conditional import Conditional
from quadmix.solvers.propagation.propagation_solver import PropagationSolver
from quadmix.solvers.sparse.sparse_effects import SparseEffects

# Each combination's skew takes a pass over the cells, so intervals of larger models go without it.
MOST_SKEWED_CELLS = 30_000
_LARGEST_SKEW = 1.5


@dataclass(frozen=True)
class SkewedMixture(Mixture):
    solver: PropagationSolver

    def quantiles(self, combinations: Combinations, probabilities: Floats) -> Floats:
        """Those of the Gaussians, moved by the first term of the Cornish–Fisher expansion."""
        sd, score = self.moments(combinations)[1][:, None], scipy.special.ndtri(probabilities)
        skewness, spread = (values[:, None] for values in self._skew(combinations))
        skewness = skewness * np.minimum(spread / np.maximum(sd, 1e-300), 1.0) ** 2
        # Past the turning point of the parabola, the short tail would run backwards.
        score = np.where(skewness * score < -2.5, -2.5 / np.where(skewness == 0, 1.0, skewness), score)
        moved: Floats = (
            super().quantiles(combinations, probabilities) + skewness * spread * (score**2 - 1) / 6
        )
        return moved

    def components(self, combinations: Combinations) -> Iterator[Components]:
        skewness = self._skew(combinations)[0]
        return (replace(batch, skewness=skewness) for batch in super().components(combinations))

    def _held_out(self, observed: Observed, *, in_blocks: bool) -> HeldOut:
        return SiteRows.of(observed, self.solver.model.cells.likelihood, whole_cells=in_blocks)

    @cached_property
    def _central(self) -> Conditional:
        """The Gaussian at the node nearest to the scales' means."""
        nodes = self.rule.nodes
        weights, points = nodes.weights[:, 0], nodes.points
        spread = np.sqrt(weights @ (points - weights @ points) ** 2) + 1e-300
        distance = (((points - weights @ points) / spread - 0.3) ** 2).sum(axis=1)
        return next(self.solver.conditionals(nodes.take(distance.argmin(keepdims=True))))

    def _skew(self, combinations: Combinations) -> tuple[Floats, Floats]:
        """Each combination's skewness and sd at the central node."""
        skewness, sd = np.zeros((2, len(combinations)))
        if len(self.solver.model.cells.likelihood) > MOST_SKEWED_CELLS:
            return skewness, sd
        c, cells = self._central, self.solver.model.cells
        assert c.sites is not None and isinstance(c.lead, SparseEffects)
        for rows in batches(len(combinations), BLOCK / (len(cells) + c.lead.shape[2] + c.centre.size)):
            functionals = restate(combinations.take(rows), self.layout)
            loads = (
                np.zeros((c.lead.shape[2], 1))
                if functionals.lead is None
                else dense(functionals.lead.effects[0].T)
            )
            lead, beta = _covariance_times(c.lead, c.root, loads[:, :, None], functionals.other.T[:, :, None])
            covariances = cells.predictors(lead[:, :, 0], beta[:, :, 0])
            sd[rows] = np.sqrt(functionals.gaussians(c)[1][0, 0])
            third = 6 * c.sites.skew[:, 0] @ (covariances * covariances * covariances)
            skewness[rows] = third / (sd[rows] ** 3 + 1e-300)
        return skewness.clip(-_LARGEST_SKEW, _LARGEST_SKEW), sd

    def _shaped(self, c: Conditional, drawn: Drawn, paired: bool) -> Drawn:
        """Add the quadratic term to Gaussian draws. It is the same for a draw and its mirror image."""
        assert c.sites is not None and isinstance(c.lead, SparseEffects)
        cells, half = self.solver.model.cells, slice(len(drawn.node) // (1 + paired))
        node = drawn.node[half]
        lead_mean = np.einsum("jkn,nk->jn", c.lead.loadings, c.centre)
        pulls = cells.predictors(
            drawn.lead[0, half].T - lead_mean[:, node], (drawn.beta[half] - c.centre[node]).T
        )
        pulls *= pulls
        pulls -= c.sites.variance.take(node, axis=1)
        pulls *= c.sites.skew.take(node, axis=1)

        def moved(lead: SparseEffects, used: slice, on_lead: Floats, on_beta: Floats) -> Floats:
            return np.concatenate(_covariance_times(lead, c.root[used], on_lead, on_beta))

        change = c.lead.by_node(moved, node, *(part.T for part in cells.transposed(pulls)))
        lead, beta = np.split(np.tile(change, (1 + paired, 1)), [c.lead.shape[2]], axis=1)
        return drawn._replace(beta=drawn.beta + beta, lead=drawn.lead + lead)


def _covariance_times(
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
