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

from quadmix.arrays import Floats, Ints
from quadmix.posterior.coefficient_draws import Drawn
from quadmix.posterior.functionals import restate
from quadmix.posterior.interface import Combinations, Components, Observed
from quadmix.posterior.leave_out.at_a_node import HeldOut
from quadmix.posterior.leave_out.site_rows import SiteRows
from quadmix.posterior.mixture import Mixture
from quadmix.progress import batches
from quadmix.solvers.conditional import Conditional
from quadmix.solvers.linalg import BLOCK, dense
from quadmix.solvers.propagation.propagation_solver import PropagationSolver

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
        return SiteRows.of(observed, self.solver.cells.likelihood, whole_cells=in_blocks)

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
        if len(self.solver.cells.likelihood) > MOST_SKEWED_CELLS:
            return skewness, sd
        c = self._central
        assert c.sites is not None
        size, levels = len(c.lead.gain), len(c.lead.classes)
        for rows in batches(len(combinations), BLOCK / (c.sites.shape[1] + size * levels + c.centre.size)):
            functionals = restate(combinations.take(rows), self.layout)
            on_lead = np.zeros((size, len(functionals.other), levels))
            for own, loads in functionals.lead:
                on_lead[:, :, own] = [dense(effect) for effect in loads.effects]
            covariances = self._predictors(
                *_covariance_times(c, np.zeros(1, np.intp), functionals.other, on_lead)
            )
            sd[rows] = np.sqrt(functionals.gaussians(c)[1][0, 0])
            skewness[rows] = (
                6 * c.sites[2, :, 0] @ (covariances * covariances * covariances) / (sd[rows] ** 3 + 1e-300)
            )
        return skewness.clip(-_LARGEST_SKEW, _LARGEST_SKEW), sd

    def _shaped(self, c: Conditional, drawn: Drawn) -> Drawn:
        assert c.sites is not None
        cells, node = self.solver.cells, drawn.node
        gaps = self._predictors(drawn.beta - c.centre[node], drawn.lead - c.lead.given(c.centre[node], node))
        pulls = c.sites[2].take(node, axis=1) * (gaps * gaps - c.sites[3].take(node, axis=1))
        on_beta = (cells.columns.T @ pulls).T
        on_beta = on_beta if self.solver.basis is None else on_beta @ self.solver.basis
        on_lead = (
            (cells.on_lead.T @ pulls).reshape(len(drawn.lead), cells.levels, len(node)).transpose(0, 2, 1)
        )
        beta, lead = _covariance_times(c, node, on_beta, on_lead)
        return drawn._replace(beta=drawn.beta + beta, lead=drawn.lead + lead)

    def _predictors(self, beta: Floats, lead: Floats) -> Floats:
        """(cells, s) for coefficients (s, K + 1) and (q, s, J)."""
        cells, basis = self.solver.cells, self.solver.basis
        flat = lead.transpose(0, 2, 1).reshape(cells.on_lead.shape[1], len(beta))
        predictors: Floats = (
            cells.columns @ (beta.T if basis is None else basis @ beta.T) + cells.on_lead @ flat
        )
        return predictors


def _covariance_times(c: Conditional, node: Ints, on_beta: Floats, on_lead: Floats) -> tuple[Floats, Floats]:
    """The covariance at one node, or at a node for each, times s vectors (s, K + 1) and (q, s, J)."""
    own = (c.lead.variance[:, :, node] * on_lead).sum(axis=1)
    flat = own.transpose(1, 0, 2).reshape(len(on_beta), 1, c.lead.rows.shape[2])
    root, beta = c.root[node], np.zeros(on_beta.shape)
    pulled = on_beta[:, None] - flat @ c.lead.rows[node].transpose(0, 2, 1)
    beta[:, :-1] = (pulled[:, :, :-1] @ root @ root.transpose(0, 2, 1))[:, 0]
    return beta, own + c.lead.given(beta, node)
