"""The Gaussian that the coefficients follow at a batch of nodes: what every solver hands to the posterior.

With β the K coefficients outside the lead, followed by a constant 1, and u_j the lead's effects in level j:

    β   = centre + basis @ z + σ · root @ (√variance · ε)      z ~ N(z_mean, diag(z_variance))
    u_j = gain_j @ rows_jᵀ @ β + σ · N(0, lead variance_j)

Only z and σ depend on the inner node. An axis of length "1 or N" is 1 where the batch shares the array.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np

from quadmix.arrays import Floats, Ints, Matrix
from quadmix.integration.target import Nodes, Quantities, Target
from quadmix.progress import batches
from quadmix.solvers.linalg import block_roots, dense, is_sparse
from quadmix.solvers.scale_space import ScaleSpace


@dataclass(frozen=True)
class LeadEffects:
    classes: Ints  # (J,) levels with the same design share their gain and variance
    gain: Floats  # (q, q, 1 or N, classes)
    variance: Floats  # (q, q, 1 or N, classes)
    rows: Matrix  # (K + 1, q J), or (N, K + 1, q J)

    def loadings(self, levels: slice | Ints) -> Floats:
        """(q, 1 or N, K + 1, levels) how the effects' means follow from β."""
        size, count = len(self.gain), len(self.classes)
        if is_sparse(self.rows):
            rows = [dense(self.rows[:, b * count + np.arange(count)[levels]]) for b in range(size)]
        else:
            rows = [self.rows[..., b * count : (b + 1) * count][..., levels] for b in range(size)]
        gain = self.gain.take(self.classes[levels], axis=3)[:, :, :, None]
        loadings: Floats = gain[:, 0] * rows[0]
        for b in range(1, size):
            loadings += gain[:, b] * rows[b]
        return loadings

    def given(self, beta: Floats, node: Ints) -> Floats:
        """(q, s, J) the effects' means for draws β (s, K + 1), at one node or at a node for each."""
        sums = beta @ self.rows if self.rows.ndim == 2 else (beta[:, None] @ self.rows[node])[:, 0]
        return self._times(
            self.gain, sums.reshape(len(beta), len(self.gain), len(self.classes)).swapaxes(0, 1), node
        )

    def coloured(self, noise: Floats, node: Ints) -> Floats:
        """(q, s, J) white noise given the effects' covariance."""
        return self._times(block_roots(self.variance), noise, node)

    def _times(self, blocks: Floats, vectors: Floats, node: Ints) -> Floats:
        own = blocks if blocks.shape[2] == 1 else blocks[:, :, node]
        products: Floats = (own.take(self.classes, axis=3) * vectors).sum(axis=1)
        return products


class Pooled(NamedTuple):
    """The moments of β over all the nodes that share the lead's gain; the first axis is 1 or N."""

    weights: Floats
    mean: Floats  # (·, K + 1)
    covariance: Floats  # (·, K + 1, K + 1)
    sigma_squared: Floats


@dataclass(frozen=True)
class Conditional:
    index: Ints  # (N,) which of the nodes asked for these are
    weights: Floats  # (N, I)
    sigma: Floats  # (N, I)
    term_roots: list[Floats]  # for each term (N, q, q): the root of its prior covariance over σ²
    lead: LeadEffects
    centre: Floats  # (N, K + 1)
    basis: Floats  # (N, K + 1, p)
    z_mean: Floats  # (N, I, p)
    z_variance: Floats  # (N, I, p)
    root: Floats  # (1 or N, k, k), for the first k of β
    variance: Floats  # (N, k)
    # Where sites stand in, (4, cells, N): each site's precision and shift, and with κ the third cumulant
    # of the cell's predictor and v its variance, κ / (6 v³) and v.
    sites: Floats | None = None

    @property
    def noise_weights(self) -> Floats:
        """(N,) each node's weight times its mean σ²."""
        weights: Floats = (self.weights * self.sigma**2).sum(axis=1)
        return weights

    @property
    def size(self) -> int:
        """Roughly how many numbers it holds that are its own."""
        rows = self.lead.rows.size if self.lead.rows.ndim == 3 else 0
        rows += 0 if self.sites is None else self.sites.size
        return int(rows + 2 * self.lead.gain.size + self.basis.size + 2 * self.z_mean.size + self.root.size)

    def split(self, limit: float) -> Iterator["Conditional"]:
        """Smaller batches, for a caller that can afford `limit` numbers for each of its combinations."""
        count, shared = len(self.index), self.lead.gain.shape[2] == 1 and len(self.root) == 1
        each = self.weights.shape[1] + self.basis.shape[2] + (0 if shared else self.centre.shape[1])
        if count * each <= limit:
            yield self
            return
        for rows in batches(count, limit / each):
            own = rows if self.lead.gain.shape[2] > 1 else slice(None)
            lead = LeadEffects(
                self.lead.classes,
                self.lead.gain[:, :, own],
                self.lead.variance[:, :, own],
                self.lead.rows[rows] if self.lead.rows.ndim == 3 else self.lead.rows,
            )
            yield Conditional(
                self.index[rows],
                self.weights[rows],
                self.sigma[rows],
                [root[rows] for root in self.term_roots],
                lead,
                self.centre[rows],
                self.basis[rows],
                self.z_mean[rows],
                self.z_variance[rows],
                self.root[rows] if len(self.root) > 1 else self.root,
                self.variance[rows],
                None if self.sites is None else self.sites[:, :, rows],
            )

    def pooled(self) -> Pooled:
        """Sum over the inner nodes in the small space, so that the lead's levels are visited once."""
        weights = self.weights.sum(axis=1) + 1e-300
        along = self.weights / weights[:, None]
        z = (along[:, None] @ self.z_mean)[:, 0]
        gaps = self.z_mean - z[:, None]
        z_covariance = (gaps * along[:, :, None]).transpose(0, 2, 1) @ gaps
        np.einsum("nii->ni", z_covariance)[...] += (along[:, None] @ self.z_variance)[:, 0]
        mean, spread = self.centre + (self.basis @ z[:, :, None])[:, :, 0], self.basis @ z_covariance
        sigma_squared, k = self.noise_weights / weights, self.variance.shape[1]
        noise = self.variance * sigma_squared[:, None]
        if self.lead.gain.shape[2] == len(weights):
            covariance = spread @ self.basis.transpose(0, 2, 1)
            scaled = self.root * np.sqrt(noise)[:, None]
            covariance[:, :k, :k] += scaled @ scaled.transpose(0, 2, 1)
            return Pooled(weights, mean, covariance, sigma_squared)
        share = weights / weights.sum()
        gaps, noise = mean - share @ mean, noise * share[:, None]
        covariance = (
            np.tensordot(spread * share[:, None, None], self.basis, ([0, 2], [0, 2]))
            + (gaps.T * share) @ gaps
        )
        noise = noise.sum(axis=0, keepdims=True) if len(self.root) == 1 else noise
        scaled = np.hstack(list(self.root * np.sqrt(noise)[:, None]))
        covariance[:k, :k] += scaled @ scaled.T
        return Pooled(
            weights.sum(keepdims=True), share[None] @ mean, covariance[None], share[None] @ sigma_squared
        )


class Solver(Target, Protocol):
    """The density of the scales, and the coefficients' Gaussian given them."""

    @property
    def space(self) -> ScaleSpace: ...

    def conditionals(self, nodes: Nodes) -> Iterator[Conditional]:
        """The nodes' Gaussians, in batches and in any order."""


@dataclass(frozen=True)
class OnScaleSpace:
    """The parts of a `Target` that depend on the coordinates alone."""

    space: ScaleSpace

    @property
    def start(self) -> Floats:
        return self.space.start

    @property
    def other_starts(self) -> list[Floats]:
        return self.space.other_starts

    @property
    def has_inner(self) -> bool:
        return self.space.relative

    @property
    def quantities(self) -> Quantities:
        return self.space.quantities

    def links(self, points: Floats) -> Floats:
        return self.space.links(points)

    @property
    def memory(self) -> dict[bytes, Any] | None:
        """Work that `evaluate` leaves for `conditionals`, by node; None outside `remembering`."""
        return vars(self).get("_memory")

    @contextmanager
    def remembering(self) -> Iterator[None]:
        """For the fit alone, so that later results are the same on a fit that was saved and loaded."""
        vars(self)["_memory"] = {}
        try:
            yield
        finally:
            del vars(self)["_memory"]
