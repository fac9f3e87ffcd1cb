"""The Gaussian that the coefficients follow at a batch of nodes: what every solver hands to the posterior.

With β the K coefficients outside the lead, followed by a constant 1, and u the lead's effects:

    β = centre + basis @ z + σ · root @ (√variance · ε)      z ~ N(z_mean, diag(z_variance))
    u = G β + σ · N(0, Σ)

Only z and σ depend on the inner node. An axis of length "1 or N" is 1 where the batch shares the array.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple, Protocol

import numpy as np

from quadmix.arrays import Floats, Ints
from quadmix.integration.target import Local, Nodes, Quantities, Target
from quadmix.progress import batches
from quadmix.solvers.loads import Loads
from quadmix.solvers.scales.scale_space import ScaleSpace


class LeadEffects(Protocol):
    """G and Σ, in a form that is never dense. Effect a of level j is number a J + j."""

    @property
    def shape(self) -> tuple[int, int, int]:
        """q effects, 1 or N nodes, and J levels."""

    @property
    def footprint(self) -> int:
        """Roughly how many numbers it holds that it shares with no other batch."""

    def take(self, nodes: slice) -> "LeadEffects":
        """Some of the nodes."""

    def draws(self, beta: Floats, noise: Floats, node: Ints) -> Floats:
        """G β + Σ^½ noise, for β (s, K + 1) and white noise (q, s, J), each at its node: (q, s, J)."""

    def moments(self, mean: Floats, covariance: Floats, sigma_squared: Floats) -> tuple[Floats, Floats]:
        """G mean and diag(G covariance Gᵀ + σ² Σ), from the moments of β at each node: (1 or N, q J) each."""

    def on_beta(self, loads: Loads) -> Floats:
        """A G, for m combinations A of the effects: broadcasts to (1 or N, m, K + 1)."""

    def covariances(self, loads: Loads, size: int) -> Floats:
        """The diagonal blocks of A Σ Aᵀ, each `size` wide: broadcasts to (1 or N, m · size)."""

    def add_covariance(self, loads: Loads, weights: Floats, out: Floats) -> None:
        """Add the sum of weight · A Σ Aᵀ over the nodes to `out` (m, m)."""


class FittedSites(NamedTuple):
    """Under expectation propagation, each cell at each node: (cells, N).

    With several predictors a cell, their axis comes first. The precision and the variance are then lower
    triangles, row by row, and `skew` is empty.
    """

    precision: Floats
    shift: Floats
    skew: Floats  # κ / (6 v³), with κ the third cumulant of the cell's predictor and v its variance
    variance: Floats  # v

    def take(self, nodes: slice | Ints) -> "FittedSites":
        """Some of the nodes."""
        return FittedSites(*(part[..., nodes] for part in self))

    @classmethod
    def joined(cls, batches: Iterable["FittedSites"]) -> "FittedSites":
        """All the nodes, in one batch."""
        return cls(*(np.concatenate(same, -1) for same in zip(*batches, strict=True)))


class Pooled(NamedTuple):
    """The moments of β over all the nodes that share the lead's G and Σ; the first axis is 1 or N."""

    weights: Floats
    mean: Floats  # (·, K + 1)
    covariance: Floats  # (·, K + 1, K + 1)
    sigma_squared: Floats


@dataclass(frozen=True)
class Conditional:
    """N outer nodes, with I inner nodes each."""

    index: Ints  # (N,) which of the nodes asked for these are
    weights: Floats  # (N, I)
    sigma: Floats  # (N, I)
    term_roots: list[Floats]  # for each term (N, q, q): a root of its prior covariance over σ²; see `roots`
    lead: LeadEffects | None  # None if there is none, or if it was not asked for
    centre: Floats  # (N, K + 1)
    basis: Floats  # (N, K + 1, p)
    z_mean: Floats  # (N, I, p)
    z_variance: Floats  # (N, I, p)
    root: Floats  # (1 or N, k, k), for the first k of β
    variance: Floats  # (N, k)
    sites: FittedSites | None = None
    shapes: Floats | None = None  # (N,) the family's, if it has one
    # Works out the lead and the sites again from the `sites` that are left, sooner than the solver would.
    restore: "Callable[[FittedSites | None], tuple[LeadEffects, FittedSites]] | None" = None
    needs_sites: bool = True  # for `restore`

    @property
    def noise_weights(self) -> Floats:
        """(N,) each node's weight times its mean σ²."""
        weights: Floats = (self.weights * self.sigma**2).sum(axis=1)
        return weights

    @property
    def shares_lead(self) -> bool:
        return self.lead is None or self.lead.shape[1] == 1

    @property
    def footprint(self) -> int:
        """Roughly how many numbers it holds that it shares with no other batch."""
        lead = 0 if self.lead is None else self.lead.footprint
        sites = 0 if self.sites is None else sum(part.nbytes for part in self.sites) // 8
        return int(lead + sites + self.basis.size + 2 * self.z_mean.size + self.root.size)

    def take(self, nodes: slice) -> "Conditional":
        """Some of the nodes."""
        return replace(
            self,
            index=self.index[nodes],
            weights=self.weights[nodes],
            sigma=self.sigma[nodes],
            term_roots=[root[nodes] for root in self.term_roots],
            lead=self.lead if self.lead is None or self.shares_lead else self.lead.take(nodes),
            centre=self.centre[nodes],
            basis=self.basis[nodes],
            z_mean=self.z_mean[nodes],
            z_variance=self.z_variance[nodes],
            root=self.root[nodes] if len(self.root) > 1 else self.root,
            variance=self.variance[nodes],
            sites=self.sites and self.sites.take(nodes),
            shapes=None if self.shapes is None else self.shapes[nodes],
            restore=None,
        )

    def split(self, limit: float) -> Iterator["Conditional"]:
        """Smaller batches, for a caller that can afford `limit` numbers for each of its combinations."""
        count, shared = len(self.index), self.shares_lead and len(self.root) == 1
        each = self.weights.shape[1] + self.basis.shape[2] + (0 if shared else self.centre.shape[1])
        if count * each <= limit:
            yield self
        else:
            yield from map(self.take, batches(count, limit / each))

    def pooled(self) -> Pooled:
        """The mean and covariance of β over the inner nodes, by the law of total variance.

        Where the outer nodes share the lead they are pooled too, so that its levels are visited once.
        """
        weights = self.weights.sum(axis=1) + 1e-300
        along = self.weights / weights[:, None]
        z = (along[:, None] @ self.z_mean)[:, 0]
        gaps = self.z_mean - z[:, None]
        z_covariance = (gaps * along[:, :, None]).transpose(0, 2, 1) @ gaps
        np.einsum("nii->ni", z_covariance)[...] += (along[:, None] @ self.z_variance)[:, 0]
        mean, spread = self.centre + (self.basis @ z[:, :, None])[:, :, 0], self.basis @ z_covariance
        sigma_squared, k = self.noise_weights / weights, self.variance.shape[1]
        noise = self.variance * sigma_squared[:, None]
        if not self.shares_lead:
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

    def localised(self, point: Floats, precision: Floats, tol: float) -> Local | None:
        return None
