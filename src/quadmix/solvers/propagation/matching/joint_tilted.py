"""Moment matching for cells with D > 1 predictors. See `tilted.py` for the terms.

With L the Cholesky factor of the marginal's covariance, all is worked out in z = L⁻¹ (η − mean), in which the
marginal is standard normal. Vectors are (D, cells, N), and matrices (D, D, cells, N).
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from quadmix.arrays import Floats, Ints
from quadmix.families.likelihood import JointLikelihood, Ridges
from quadmix.linalg.blocks import (
    apply,
    block_diagonals,
    block_product,
    block_roots,
    lower_inverse,
    marginal_sds,
    semidefinite,
    whitened,
)
from quadmix.progress import batches
from quadmix.solvers.propagation.matching.cubature import TIERS, monomials, normal_rule
from quadmix.solvers.propagation.matching.tilted import (
    LEAST_TILTED_VARIANCE,
    LONGEST_PULL,
    fourth_cumulant,
    third_cumulant,
)
from quadmix.solvers.propagation.sites import JointSites, Sites

# For each of the first tiers of rules, the largest `reach` and the largest reach · leverage that it serves.
_SERVES = ((0.75, 0.08), (1.1, 0.25), (1.7, 0.7), (3.0, 2.0))
_MISSED = 0.3  # of a rule's radius: a tilted mean that lies further out is not to be trusted
_BATCH = 150_000  # points times cells
_MOST_CELLS = 2_000  # in a batch
# Single precision halves the time of many small cells, and leaves each of their log masses within 2e-5.
_SINGLE_FROM, _SINGLE_SIZE = 300, 200
_JITTER = 1e-3  # as ridges can be all but parallel


class JointTilted(NamedTuple):
    log_mass: Floats  # (cells, N) the log of the integral of q · likelihood / site
    offset: Floats  # the tilted mean of z
    pull: Floats  # L⁻ᵀ offset
    mismatch: Floats  # (cells, N) the largest gap between a tilted mean or sd of z and the marginal's
    bend: Floats  # (cells, N) Σ (δτ)² v / τ over the site's entries: see `Match.expected_change`
    precision: Floats  # of the sites that would match the moments
    shift: Floats


def tiers_of(reach: Floats, leverage: Floats) -> Ints:
    """The shortest rule that serves each row of these (any, N) arrays."""
    most_reach, most_skew = zip(*_SERVES, strict=True)
    tiers: Ints = np.maximum(
        np.searchsorted(most_reach, reach.max(axis=1)),
        np.searchsorted(most_skew, (reach * leverage).max(axis=1)),
    )
    return tiers


class Points(NamedTuple):
    """Some cells at the nodes z of a rule, where the predictors are mean + root z."""

    likelihood: JointLikelihood
    sites: JointSites
    mean: Floats
    root: Floats  # (D, Q, cells, N)
    nodes: Floats  # (points, Q), in the precision that is to be used

    @classmethod
    def of(
        cls, cells: Ints, likelihood: JointLikelihood, sites: Sites, mean: Floats, root: Floats, nodes: Floats
    ) -> "Points":
        """Those of some `cells`, from the arrays of all."""
        precision, shift, mean, root = (part.take(cells, axis=-2) for part in (*sites, mean, root))
        return cls(likelihood.take(cells), JointSites(precision, shift), mean, root, nodes)

    def rounded(self, all_cells: int) -> "Points":
        """In single precision, if that serves these cells in a model of `all_cells`."""
        if (
            self.nodes.shape[1] > 2
            and all_cells >= _SINGLE_FROM
            and self.likelihood.size.max() <= _SINGLE_SIZE
        ):
            return self._replace(nodes=self.nodes.astype(np.float32))
        return self

    def steps(self) -> Floats:
        """(D, points, cells, N) root z."""
        flat = self.root.reshape(*self.root.shape[:2], -1).astype(self.nodes.dtype)
        steps: Floats = (self.nodes @ flat).reshape(len(flat), len(self.nodes), *self.mean.shape[1:])
        return steps

    def log_ratios(self, steps: Floats, precision: Floats) -> Floats:
        """(points, cells, N) log(likelihood / site), less that at the mean. `precision` is `whitened`."""
        slope = apply(self.root.swapaxes(0, 1), self.sites.slope(self.mean))
        terms = np.concatenate([slope, precision.reshape(-1, *slope.shape[1:]) / -2]).reshape(
            -1, slope[0].size
        )
        logs = self.likelihood.log_change(self.mean, steps)
        features = monomials(self.nodes)[:, 1:].astype(self.nodes.dtype)
        logs -= (features @ terms.astype(self.nodes.dtype)).reshape(logs.shape)
        return logs


def _by_rule(
    likelihood: JointLikelihood, sites: Sites, mean: Floats, root: Floats, finer: int
) -> Iterator[tuple[Ints, Points, Floats, int]]:
    """Batches of the cells that share a rule: which they are, their points, its weights, and its tier."""
    leverage = np.einsum("abcn,bacn->cn", sites.precision, block_product(root, root.swapaxes(0, 1)))
    tiers = np.minimum(tiers_of(likelihood.reach(mean, root), leverage) + finer, TIERS - 1)
    for tier in np.flatnonzero(np.bincount(tiers)).tolist():
        chosen, (nodes, weights) = np.flatnonzero(tiers == tier), normal_rule(len(mean), tier)
        for some in batches(len(chosen), min(_BATCH / len(nodes), _MOST_CELLS) / mean.shape[2]):
            cells = chosen[some]
            points = Points.of(cells, likelihood, sites, mean, root, nodes)
            yield cells, points.rounded(len(tiers)) if tier < 3 else points, weights, tier


def _excess(points: Points, weights: Floats, precision: Floats) -> tuple[Floats, Floats]:
    """The ratio of likelihood to site as exp(level) · (1 + excess): (cells, N) and (points, cells · N).

    It is nearly constant, so sums of the excess keep digits that sums of the ratio would lose.
    """
    logs = points.log_ratios(points.steps(), precision)
    top = np.zeros(logs.shape[1:])
    if max(logs.max(), -logs.min()) > 2:  # it is then measured from the point that adds most
        top = (logs + np.log(np.abs(weights) / weights.max() + 1e-30)[:, None, None]).max(axis=0)
        logs -= top.astype(logs.dtype)
    np.exp(logs, out=logs)
    logs -= 1
    level = top + points.likelihood.log_density(points.mean) - points.sites.log_density(points.mean)
    return level, logs.reshape(len(logs), -1)


def joint_tilt(
    likelihood: JointLikelihood, sites: Sites, mean: Floats, root: Floats, finer: int = 0
) -> JointTilted:
    """The tilted distributions, by a rule for each marginal, or one that is `finer` by so many tiers."""
    each, size = mean.shape[1:], len(mean)
    found = JointTilted(*(np.empty((size,) * axes + each) for axes in (0, 1, 1, 0, 0, 2, 1)))
    for cells, points, weights, tier in _by_rule(likelihood, sites, mean, root, finer):
        for whole, part in zip(found, _matched(points, weights, tier), strict=True):
            whole[..., cells, :] = part
    return found


def joint_log_mass(likelihood: JointLikelihood, sites: Sites, mean: Floats, root: Floats) -> Floats:
    """`JointTilted.log_mass` alone, for which any root of the covariance serves."""
    log_mass = np.empty(mean.shape[1:])
    for cells, points, weights, _ in _by_rule(likelihood, sites, mean, root, 0):
        level, excess = _excess(points, weights, whitened(points.sites.precision, points.root))
        mass = 1.0 + (weights.astype(excess.dtype) @ excess).astype(float)
        log_mass[cells] = level + np.log(np.maximum(mass, 1e-16)).reshape(level.shape)
    return log_mass


def _matched(points: Points, weights: Floats, tier: int) -> JointTilted:
    likelihood, sites, mean, root, nodes = points
    size, eye = len(mean), np.eye(len(mean))[:, :, None, None]
    precision = whitened(sites.precision, root)
    level, excess = _excess(points, weights, precision)
    features = (monomials(nodes).T * weights).astype(excess.dtype)
    sums = (features @ excess).astype(float).reshape(-1, *level.shape)
    mass = np.maximum(1 + sums[0], 1e-16)
    offset = sums[1 : size + 1] / mass
    covariance = (sums[size + 1 :].reshape(precision.shape) + eye) / mass - offset[:, None] * offset
    sd = marginal_sds(root)
    inside, radius = likelihood.inside(mean, sd), np.linalg.norm(nodes, axis=1).max()
    missed = np.abs(offset).max(axis=0) > _MISSED * min(radius, 7.0)
    missed |= (inside != mean).any(axis=0) | ~(block_diagonals(covariance).min(axis=0) > 1e-3)
    if missed.any():
        offset, covariance = np.where(missed, 1.0, offset), np.where(missed, eye, covariance)

    narrowing = lower_inverse(block_roots(covariance + LEAST_TILTED_VARIANCE * eye))
    change = block_product(narrowing.swapaxes(0, 1), narrowing) * (1 + LEAST_TILTED_VARIANCE) - eye
    if tier > 1:
        change = semidefinite(precision + change) - precision
    back = lower_inverse(root)
    added, transposed = whitened(change, back), back.swapaxes(0, 1)
    shift = sites.shift + apply(transposed, offset + apply(change, offset)) + apply(added, mean)
    added += sites.precision
    if missed.any():
        safe = _newton_sites(likelihood, inside)
        added, shift = np.where(missed, safe.precision, added), np.where(missed, safe.shift, shift)

    leverage = block_diagonals(precision + np.maximum(change, 0.0)).clip(1e-6, 1.0)
    scale = np.sqrt((1 - leverage) / leverage)
    mismatch = np.maximum(np.abs(offset).max(axis=0), np.abs(covariance - eye).max(axis=(0, 1)) / 2)
    bend = np.einsum("de...,d...,e...->...", change * change, scale, scale)
    return JointTilted(level + np.log(mass), offset, apply(transposed, offset), mismatch, bend, added, shift)


def _newton_sites(likelihood: JointLikelihood, eta: Floats) -> Sites:
    """Far from the solution a rule misses the tilted mass. Newton's step, if it is not too long, is safe."""
    slope, curvature = likelihood.derivatives(eta)
    diagonal = block_diagonals(curvature)
    np.maximum(diagonal, np.abs(slope) / LONGEST_PULL, out=diagonal)
    return JointSites(curvature, slope + apply(curvature, eta))


class Cumulants(NamedTuple):
    """At one node, each tilted distribution as the marginal times Π_r (1 + third He₃ / 6 + fourth He₄ / 24).

    The Hermite polynomials are of standardised sums of the cell's predictors: arrays are (R, cells).
    """

    ridges: Ridges
    sd: Floats
    third: Floats
    fourth: Floats


def joint_cumulants(likelihood: JointLikelihood, sites: Sites, mean: Floats, root: Floats) -> Cumulants:
    """Those that reproduce the tilted third and fourth cumulants along each of the likelihood's ridges."""
    ridges = likelihood.ridges(mean[:, :, 0])
    directions = ridges.of(root[:, :, :, 0].swapaxes(1, 2)).swapaxes(0, 1)  # (cells, R, D) in z
    sd = np.linalg.norm(directions, axis=2) + 1e-150
    directions /= sd[:, :, None]
    moments = np.empty((4, *sd.shape))
    for cells, points, weights, _ in _by_rule(likelihood, sites, mean, root, 1):
        excess = _excess(points, weights, whitened(points.sites.precision, points.root))[1].T
        excess = excess * weights.astype(excess.dtype)
        mass = np.maximum(1 + excess.sum(axis=1), 1e-16)[:, None]
        along = directions[cells].astype(excess.dtype) @ points.nodes.T
        powers = along * excess[:, None]
        for order, normal in enumerate((0, 1, 0, 3)):
            moments[order, cells] = (normal + powers.sum(axis=2, dtype=float)) / mass
            powers *= along
    found = third_cumulant(moments), fourth_cumulant(moments)
    cosines = directions @ directions.swapaxes(1, 2)
    jitter, cubes = _JITTER * np.eye(sd.shape[1]), cosines * cosines * cosines
    third, fourth = (
        np.asarray(np.linalg.solve(gram + jitter, values[:, :, None]), float)[:, :, 0].T
        for gram, values in zip((cubes, cubes * cosines), found, strict=True)
    )
    return Cumulants(ridges, sd.T, third, fourth)
