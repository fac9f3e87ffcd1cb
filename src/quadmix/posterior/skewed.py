"""A posterior from sites: the mixture of Gaussians, with the skew that the cells' likelihoods give it.

If cell i's tilted distribution has the third cumulant κ_i, a sum a has Σ κ_i (cov(a, η_i) / var η_i)³.
Adding Σ κ_i / (6 var³ η_i) · cov(·, η_i) (δη_i² − var η_i) to a Gaussian draw gives every combination that
cumulant at once, and leaves its mean alone. Where a cell has several predictors, the η_i are its `Ridges`.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
import scipy

from quadmix.arrays import Floats
from quadmix.families.likelihood import ITSELF, Ridges
from quadmix.linalg.dense_or_sparse import dense
from quadmix.linalg.stacks import BLOCK
from quadmix.posterior.coefficient_draws import Drawn
from quadmix.posterior.functionals import restate
from quadmix.posterior.interface import Combinations, Components, Observed
from quadmix.posterior.leave_out.at_a_node import HeldOut
from quadmix.posterior.leave_out.site_rows import SiteRows
from quadmix.posterior.mixture import Mixture
from quadmix.progress import batches
from quadmix.solvers.conditional import Conditional
from quadmix.solvers.propagation.matching.joint_tilted import Cumulants
from quadmix.solvers.propagation.matching.moment_matching import match
from quadmix.solvers.propagation.propagation_solver import PropagationSolver
from quadmix.solvers.propagation.site_model import covariance_times
from quadmix.solvers.propagation.sites import sites_of, triangle_places
from quadmix.solvers.sparse.sparse_effects import SparseEffects

# Each combination's skew takes a pass over the cells, so intervals of larger models go without it.
MOST_SKEWED_CELLS = 30_000
_LARGEST_SKEW = 1.5


@dataclass(frozen=True)
class SkewedMixture(Mixture):
    solver: PropagationSolver

    _slow_draws = 5e8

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
        return SiteRows.of(observed, self.solver, whole_cells=in_blocks)

    @cached_property
    def _central(self) -> Conditional:
        """The Gaussian at the node nearest to the scales' means."""
        nodes = self.rule.nodes
        weights, points = nodes.weights[:, 0], nodes.points
        spread = np.sqrt(weights @ (points - weights @ points) ** 2) + 1e-300
        distance = (((points - weights @ points) / spread - 0.3) ** 2).sum(axis=1)
        return next(self.solver.conditionals(nodes.take(distance.argmin(keepdims=True))))

    @cached_property
    def _cumulants(self) -> Cumulants:
        """Those of the cells at the central node."""
        c = self._central
        assert c.sites is not None
        likelihood, sites = self.solver.model.cells.likelihood.at(c.shapes), sites_of(c.sites)
        return match(likelihood, sites, *self.solver.marginals(c)).cumulants()

    def _skew_terms(self, c: Conditional) -> tuple[Ridges, Floats, Floats]:
        """The η_i, and (R, cells, N) their κ / (6 v³) and their variances v at a batch of nodes.

        Cells with several predictors take the central node's third derivative, or where they are wider than
        there its skewness.
        """
        assert c.sites is not None
        if c.sites.skew.size:
            return ITSELF, c.sites.skew[None], c.sites.variance[None]
        ridges, sd, third, _ = self._cumulants
        variance = ridges.variances(c.sites.variance.take(triangle_places(len(c.sites.shift)), axis=0))
        wider = np.maximum(variance, sd[:, :, None] ** 2 + 1e-100)
        return ridges, third[:, :, None] / (6 * wider * np.sqrt(wider)), variance

    def _skew(self, combinations: Combinations) -> tuple[Floats, Floats]:
        """Each combination's skewness and sd at the central node."""
        skewness, sd = np.zeros((2, len(combinations)))
        if len(self.solver.model.cells.likelihood) > MOST_SKEWED_CELLS:
            return skewness, sd
        c, cells = self._central, self.solver.model.cells
        assert isinstance(c.lead, SparseEffects)
        ridges, skew, _ = self._skew_terms(c)
        for rows in batches(len(combinations), BLOCK / (skew.size + c.lead.shape[2] + c.centre.size)):
            functionals = restate(combinations.take(rows), self.layout)
            loads = (
                np.zeros((c.lead.shape[2], 1))
                if functionals.lead is None
                else dense(functionals.lead.effects[0].T)
            )
            lead, beta = covariance_times(c.lead, c.root, loads[:, :, None], functionals.other.T[:, :, None])
            covariances = ridges.of(cells.predictors(lead[:, :, 0], beta[:, :, 0])).reshape(skew.size, -1)
            sd[rows] = np.sqrt(functionals.gaussians(c)[1][0, 0])
            third = 6 * skew.ravel() @ (covariances * covariances * covariances)
            skewness[rows] = third / (sd[rows] ** 3 + 1e-300)
        return skewness.clip(-_LARGEST_SKEW, _LARGEST_SKEW), sd

    def _skewing(self, c: Conditional) -> Callable[[Drawn, bool], Drawn]:
        return partial(self._skewed, c, *self._skew_terms(c))

    def _skewed(
        self, c: Conditional, ridges: Ridges, skew: Floats, variance: Floats, drawn: Drawn, paired: bool
    ) -> Drawn:
        """Add the quadratic term to Gaussian draws. It is the same for a draw and its mirror image."""
        assert isinstance(c.lead, SparseEffects)
        cells, half = self.solver.model.cells, slice(len(drawn.node) // (1 + paired))
        node = drawn.node[half]
        lead_mean = np.einsum("jkn,nk->jn", c.lead.loadings, c.centre)
        pulls = ridges.of(
            cells.predictors(
                drawn.lead[0, half].T - lead_mean[:, node], (drawn.beta[half] - c.centre[node]).T
            )
        )
        pulls *= pulls
        pulls -= variance if len(c.index) == 1 else variance.take(node, axis=2)
        pulls *= skew if len(c.index) == 1 else skew.take(node, axis=2)

        def moved(lead: SparseEffects, used: slice, on_lead: Floats, on_beta: Floats) -> Floats:
            return np.concatenate(covariance_times(lead, c.root[used], on_lead, on_beta))

        change = c.lead.by_node(moved, node, *(part.T for part in cells.transposed(ridges.transposed(pulls))))
        lead, beta = np.split(np.tile(change, (1 + paired, 1)), [c.lead.shape[2]], axis=1)
        return drawn._replace(beta=drawn.beta + beta, lead=drawn.lead + lead)
