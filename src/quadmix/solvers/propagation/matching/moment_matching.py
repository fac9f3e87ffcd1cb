"""One pass of moment matching over all cells, whatever the number of their predictors."""

from abc import ABC, abstractmethod
from functools import cached_property

import numpy as np

from quadmix.arrays import Floats, Ints
from quadmix.families.likelihood import ITSELF, JointLikelihood, Likelihood
from quadmix.linalg.blocks import block_product, marginal_sds
from quadmix.solvers.conditional import FittedSites
from quadmix.solvers.propagation.cell_design import LargestFactor
from quadmix.solvers.propagation.matching.joint_tilted import (
    Cumulants,
    joint_cumulants,
    joint_log_mass,
    joint_tilt,
)
from quadmix.solvers.propagation.matching.level_correction import joint_level_correction, level_correction
from quadmix.solvers.propagation.matching.tilted import fourth_cumulant, third_cumulant, tilt, updated
from quadmix.solvers.propagation.sites import JointSites, Sites

_MANY_ENTRIES = 100_000  # of the sites at a node, from which they are kept in single precision
_MOST_SINGLE = 1e4  # a precision, up to which that moves a mean by under 1e-4 sds


class Match(ABC):
    """The cells' tilted distributions at N nodes. The axes of the predictors come first, if there are any."""

    sites: Sites
    mean: Floats  # of the marginals
    sd: Floats
    log_mass: Floats  # (cells, N) the log of the integral of marginal · likelihood / site

    @property
    @abstractmethod
    def mismatch(self) -> Floats:
        """(N,) the largest gap between a tilted mean or sd and its marginal's, in sds."""

    @property
    @abstractmethod
    def updated(self) -> Sites:
        """The sites that would give each marginal its tilted mean and variance."""

    @abstractmethod
    def expected_change(self) -> tuple[Floats, Floats, Floats]:
        """What the update does: its pull on the means, and two sums over the cells, (N,) each.

        The sums are of the tilted means' squared distances in sds; and of (δτ)² v (1 − τ v) / τ, for sites
        of precision τ and marginals of variance v.
        """

    @abstractmethod
    def fitted(self, sites: Sites, nodes: slice | Ints) -> FittedSites:
        """Some nodes of `sites`, as they are kept."""

    @abstractmethod
    def level_correction(
        self, factor: LargestFactor, roots: list[Floats], nodes: slice | Ints
    ) -> tuple[Floats, Floats]:
        """See `level_correction`, at some of the nodes."""

    @abstractmethod
    def cumulants(self) -> Cumulants:
        """At a single node."""

    def rule_errors(self) -> tuple[float, float]:
        """At a single node, how far a finer quadrature moves the log mass, and any mean or sd."""
        return 0.0, 0.0


class _Scalar(Match):
    def __init__(self, likelihood: Likelihood, sites: Sites, mean: Floats, sd: Floats) -> None:
        self._likelihood, self.sites, self.mean, self.sd = likelihood, sites, mean, sd
        self._tilted = tilt(likelihood, sites, mean, sd)
        self.log_mass = self._tilted.log_mass

    @property
    def mismatch(self) -> Floats:
        first, second = self._tilted.moments[:2]
        gaps: Floats = np.maximum(np.abs(first), np.abs(second - 1) / 2).max(axis=0)
        return gaps

    @cached_property
    def updated(self) -> Sites:
        return updated(self._likelihood, self.sites, self.mean, self.sd, self._tilted)

    def expected_change(self) -> tuple[Floats, Floats, Floats]:
        offset, old, new = self._tilted.moments[0], self.sites.precision, self.updated.precision
        precision, moved = np.maximum(old, new), new - old
        leverage = np.minimum(precision * self.sd * self.sd, 1.0)
        moved /= precision
        bends = np.einsum("cn,cn->n", moved * moved, leverage * (1 - leverage))
        return offset / self.sd, np.einsum("cn,cn->n", offset, offset), bends

    def fitted(self, sites: Sites, nodes: slice | Ints) -> FittedSites:
        variance = self.sd * self.sd
        skew = third_cumulant(self._tilted.moments) / (6 * variance * self.sd)
        return FittedSites(*(part[:, nodes] for part in (*sites, skew, variance)))

    def level_correction(
        self, factor: LargestFactor, roots: list[Floats], nodes: slice | Ints
    ) -> tuple[Floats, Floats]:
        precision, shift, mean, sd, log_mass = (
            part[:, nodes] for part in (*self.sites, self.mean, self.sd, self.log_mass)
        )
        likelihood, sites = self._likelihood.at_nodes(nodes), Sites(precision, shift)
        return level_correction(likelihood, factor, roots, sites, mean=mean, sd=sd, log_mass=log_mass)

    def cumulants(self) -> Cumulants:
        moments = self._tilted.moments
        return Cumulants(ITSELF, self.sd.T, third_cumulant(moments).T, fourth_cumulant(moments).T)


class _Joint(Match):
    def __init__(self, likelihood: JointLikelihood, sites: Sites, mean: Floats, root: Floats) -> None:
        self._likelihood, self.sites, self.mean, self._root = likelihood, sites, mean, root
        self._tilted = joint_tilt(likelihood, sites, mean, root)
        self.log_mass, self.sd = self._tilted.log_mass, marginal_sds(root)

    @property
    def mismatch(self) -> Floats:
        gaps: Floats = self._tilted.mismatch.max(axis=0)
        return gaps

    @property
    def updated(self) -> Sites:
        return JointSites(self._tilted.precision, self._tilted.shift)

    def expected_change(self) -> tuple[Floats, Floats, Floats]:
        tilted = self._tilted
        return tilted.pull, np.einsum("dcn,dcn->n", tilted.offset, tilted.offset), tilted.bend.sum(axis=0)

    def fitted(self, sites: Sites, nodes: slice | Ints) -> FittedSites:
        lower, root = np.tril_indices(len(self.mean)), self._root[..., nodes]
        covariance = block_product(root, root.swapaxes(0, 1))[lower]
        parts = sites.precision[lower][..., nodes], sites.shift[..., nodes], covariance[:0, 0], covariance
        single = covariance[..., 0].size > _MANY_ENTRIES and self._likelihood.size.max() < _MOST_SINGLE
        return FittedSites(*(part.astype(np.float32 if single else float, copy=False) for part in parts))

    def level_correction(
        self, factor: LargestFactor, roots: list[Floats], nodes: slice | Ints
    ) -> tuple[Floats, Floats]:
        precision, shift, mean = (part[..., nodes] for part in (*self.sites, self.mean))
        return joint_level_correction(self._likelihood, factor, roots, JointSites(precision, shift), mean)

    def cumulants(self) -> Cumulants:
        return joint_cumulants(self._likelihood, self.sites, self.mean, self._root)

    def rule_errors(self) -> tuple[float, float]:
        finer = joint_tilt(self._likelihood, self.sites, self.mean, self._root, 1)
        moved = np.abs(finer.mismatch - self._tilted.mismatch).max()
        return float((finer.log_mass - self.log_mass).sum()), float(moved)


def match(likelihood: Likelihood, sites: Sites, mean: Floats, spread: Floats) -> Match:
    """`spread` is each marginal's sd, or the Cholesky factor of its covariance."""
    if isinstance(joint := likelihood, JointLikelihood):
        return _Joint(joint, sites, mean, spread)
    return _Scalar(likelihood, sites, mean, spread)


def tilted_log_mass(likelihood: Likelihood, sites: Sites, mean: Floats, spread: Floats) -> Floats:
    """`Match.log_mass` alone."""
    if isinstance(joint := likelihood, JointLikelihood):
        return joint_log_mass(joint, sites, mean, spread)
    return tilt(likelihood, sites, mean, spread).log_mass
