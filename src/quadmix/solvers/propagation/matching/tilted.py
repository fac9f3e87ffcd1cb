"""The likelihood of each cell against the Gaussian site that stands in for it.

With q the present marginal of the cell's linear predictor η, q / site is the cavity, and cavity · likelihood
is the tilted distribution. Expectation propagation moves each site until the tilted distribution has the mean
and variance of q.

Arrays are (cells, N), for N values of the scales.
"""

from collections.abc import Iterator
from functools import cache
from typing import NamedTuple

import numpy as np

from quadmix.arrays import Floats, Ints
from quadmix.families.likelihood import Likelihood
from quadmix.progress import batches
from quadmix.solvers.propagation.sites import Sites

_LEAST_PRECISION = 1e-8  # of a site, so that it can be written as a Gaussian observation
LEAST_TILTED_VARIANCE = 1e-6  # over the marginal's, so that one pass cannot pin a predictor
_BATCH = 30_000  # numbers that stay in the processor's cache
# Gauss–Hermite sizes, each with the largest sd and the largest sd · leverage that it serves, with the sd in
# units of the likelihood's `smoothness`. The second is about the tilted distribution's skewness.
_HERMITE = ((4, 0.45, 0.06), (8, 1.0, 0.3), (16, 1.8, 0.7))
# A wider or more lopsided cell takes an even grid over ±10 sds, with steps of about one logit.
_EVEN = ((41, 2.2), (81, 4.5), (161, 9.0), (481, np.inf))
_EVEN_REACH = 10.0
_OFF_CENTRE = 0.3  # sds between a rule's centre and the mode. At this, four nodes miss a variance by 1e-4.
_MISSED = 0.8  # sds between a rule's centre and the mean that it finds, past which it is not to be trusted
LONGEST_PULL = 3.0  # logits from a marginal to its Newton site's peak. Longer steps overshoot and diverge.
_NEGLIGIBLE = 18.0  # a grid ends where the log density has fallen this far: by a factor of 1e-8
_LEAST_CAVITY = 1e-12  # its precision over the marginal's. Less than this is rounding.


class Tilted(NamedTuple):
    log_mass: Floats  # (cells, N) the log of the integral of q · likelihood / site
    moments: Floats  # (4, cells, N) the means of z, z², z³ and z⁴, where z = (η − q's mean) / q's sd

    @property
    def variance(self) -> Floats:
        """Of z."""
        variance: Floats = np.maximum(self.moments[1] - self.moments[0] ** 2, LEAST_TILTED_VARIANCE)
        return variance


def third_cumulant(moments: Floats) -> Floats:
    """From the first four moments (4, ...) of z, to first order in its mean, which converges to zero."""
    cumulant: Floats = moments[2] - 3 * moments[0] * moments[1]
    return cumulant


def fourth_cumulant(moments: Floats) -> Floats:
    """Likewise."""
    cumulant: Floats = moments[3] - 4 * moments[0] * moments[2] - 3 * moments[1] ** 2
    return cumulant


def log_ratio(likelihood: Likelihood, sites: Sites, eta: Floats) -> Floats:
    """The log of likelihood over site, at predictors (..., cells, N)."""
    logs = likelihood.log_density(eta)
    logs -= sites.log_density(eta)
    return logs


def tilt(likelihood: Likelihood, sites: Sites, mean: Floats, sd: Floats) -> Tilted:
    """The mass and moments of each tilted distribution, by quadrature. `mean` and `sd` are those of q."""
    return (_on_marginal if likelihood.bounded_slope else _on_mode)(likelihood, sites, mean, sd)


def smooth_tilt(likelihood: Likelihood, sites: Sites, mean: Floats, sd: Floats) -> Tilted:
    """By one rule for all cells. It is rougher, but has no jumps that would spoil finite differences."""
    return _on_mode(likelihood, sites, mean, sd, smooth=True)


def updated(likelihood: Likelihood, sites: Sites, mean: Floats, sd: Floats, tilted: Tilted) -> Sites:
    """Moment matching: the sites that would give each marginal its tilted mean and variance.

    A site's natural parameters move by the tilted distribution's less the marginal's.
    """
    offset, variance = tilted.moments[0], tilted.variance
    change = np.maximum((1 / variance - 1) / sd**2, _LEAST_PRECISION - sites.precision)
    precision, shift = sites.precision + change, sites.shift + offset * (1 / sd + change * sd) + change * mean
    if not likelihood.bounded_slope:
        return Sites(precision, shift)
    # Far from the solution a short rule on the marginal misses the tilted mass. Newton's step is safe there.
    cell, node = np.nonzero((np.abs(offset) > _MISSED) & (sd < _HERMITE[-1][1]))
    if len(cell):
        # A logistic curve averaged over a Gaussian is nearly that curve, flattened by (1 + π sd² / 8)^½.
        middle, flattening = mean[cell, node], (1 + np.pi / 8 * sd[cell, node] ** 2) ** -0.5
        slope, curvature = likelihood.pairs(cell, node).derivatives((flattening * middle)[:, None])
        least = np.maximum(np.abs(slope[:, 0]) / LONGEST_PULL, _LEAST_PRECISION)
        precision[cell, node] = np.maximum(flattening * curvature[:, 0], least)
        shift[cell, node] = slope[:, 0] + precision[cell, node] * middle
    return Sites(precision, shift)


def _on_marginal(likelihood: Likelihood, sites: Sites, mean: Floats, sd: Floats) -> Tilted:
    """The mean of z^k · likelihood / site under q, by a rule for q itself."""
    widest = sd.max(axis=1)
    tiers = _hermite_tiers(widest, (sites.precision * sd * sd * sd).max(axis=1))
    tiers = np.where(tiers < 0, len(_HERMITE) + np.searchsorted([most for _, most in _EVEN], widest), tiers)
    log_mass, moments = np.empty(mean.shape), np.empty((4, *mean.shape))
    for cells, nodes, powers in _by_rule(tiers, mean.shape[1]):
        eta = sd[cells] * nodes
        eta += mean[cells]
        logs = log_ratio(likelihood.take(cells), Sites(*(part[cells] for part in sites)), eta)
        log_mass[cells], moments[:, cells] = _integrated(logs, powers)
    return Tilted(log_mass, moments)


class _Local(NamedTuple):
    """Tilted distributions around a centre each, where the cavity's log is pull · d − precision · d² / 2."""

    likelihood: Likelihood
    centre: Floats
    pull: Floats
    precision: Floats

    def take(self, cells: Ints) -> "_Local":
        return _Local(
            self.likelihood.take(cells), self.centre[cells], self.pull[cells], self.precision[cells]
        )

    def log_density(self, step: Floats) -> Floats:
        """At centre + step, less that at the centre: (..., cells, N)."""
        logs = self.likelihood.log_change(self.centre, step)
        logs += Sites(self.precision, self.pull).log_density(step)
        return logs

    def ends(self, width: Floats) -> Floats:
        """The steps down and up at which the density becomes negligible: (2, cells, N).

        By bisection of the log of the step, between 1/64 and 256 widths, to within 8%.
        """
        step, factor = np.array([-2 * width, 2 * width]), 2.0**7
        for _ in range(7):
            factor **= 0.5
            step *= np.where(self.log_density(step) > -_NEGLIGIBLE, factor, 1 / factor)
        return step * factor


def _on_mode(likelihood: Likelihood, sites: Sites, mean: Floats, sd: Floats, smooth: bool = False) -> Tilted:
    """Adaptive Gauss–Hermite quadrature: a rule for the Laplace approximation of the tilted distribution.

    One that is too wide or too skewed for that takes the trapezoid rule between its ends instead.
    """
    marginal = 1 / (sd * sd)
    cavity, pull = np.maximum(marginal - sites.precision, _LEAST_CAVITY * marginal), -sites.slope(mean)
    slope, curvature = likelihood.derivatives(mean)
    # Once the sites have nearly converged, the marginal's mean is near enough to the mode.
    centre, far = mean.copy(), np.nonzero((slope + pull) ** 2 > _OFF_CENTRE**2 * (curvature + cavity))
    if smooth:
        centre = likelihood.tilted_mode(mean, pull, cavity)
        curvature = likelihood.derivatives(centre)[1]
    elif len(far[0]):
        some = likelihood.pairs(*far)
        mode = some.tilted_mode(*(values[far][:, None] for values in (mean, pull, cavity)))
        centre[far], curvature[far] = mode[:, 0], some.derivatives(mode)[1][:, 0]
    moved, width = centre - mean, 1 / np.sqrt(curvature + cavity)
    local = _Local(likelihood, centre, pull - cavity * moved, cavity)

    reach = width / likelihood.smoothness
    tiers = _hermite_tiers(reach.max(axis=1), (curvature * width * width * reach).max(axis=1))
    tiers = np.ones_like(tiers) if smooth else tiers
    middle = np.zeros(mean.shape)  # of each rule, from the centre
    if len(wide := np.flatnonzero(tiers < 0)):
        low, high = local.take(wide).ends(width[wide])
        # The trapezoid rule's error falls exponentially once a step is within the finest feature.
        steps = ((high - low) / np.minimum(width[wide], likelihood.smoothness)).max(axis=1)
        tiers[wide] = len(_HERMITE) + np.searchsorted([size for size, _ in _EVEN[:-1]], steps)
        middle[wide], width[wide] = (high + low) / 2, (high - low) / (2 * _EVEN_REACH)

    log_mass, moments = np.empty(mean.shape), np.empty((4, *mean.shape))
    for cells, nodes, powers in _by_rule(tiers, mean.shape[1]):
        step = width[cells] * nodes
        step += middle[cells]
        logs = local.take(cells).log_density(step)
        logs += nodes * nodes / 2  # the weights hold a standard normal density
        log_mass[cells], moments[:, cells] = _integrated(logs, powers)
    stretch = width / sd
    log_mass += likelihood.log_density(centre) - sites.log_density(mean)
    log_mass += (pull - cavity * moved / 2) * moved + np.log(stretch)
    return Tilted(log_mass, _affine_moments(moments, (moved + middle) / sd, stretch))


def _affine_moments(moments: Floats, offset: Floats, stretch: Floats) -> Floats:
    """The first four moments of offset + stretch · x, in place of those of x: (4, cells, N).

    The binomial theorem, built up as Pascal's triangle is.
    """
    for order in range(4):
        moments[order:] *= stretch
    for order in range(4):
        for higher in range(3, order - 1, -1):
            moments[higher] += offset * moments[higher - 1] if higher else offset
    return moments


def _hermite_tiers(widest: Floats, lopsided: Floats) -> Ints:
    """The shortest rule of `_HERMITE` that serves each cell, or −1: (cells,)."""
    tiers = np.full(len(widest), -1)
    for tier, (_, most_sd, most_skew) in reversed(list(enumerate(_HERMITE))):
        tiers[(widest < most_sd) & (lopsided < most_skew)] = tier
    return tiers


def _by_rule(tiers: Ints, count: int) -> Iterator[tuple[Ints, Floats, Floats]]:
    """Batches of the cells that share a rule, each with that `_rule`."""
    for tier in np.flatnonzero(np.bincount(tiers)).tolist():
        cells, (nodes, powers) = np.flatnonzero(tiers == tier), _rule(tier)
        for some in batches(len(cells), _BATCH / (len(nodes) * count)):
            yield cells[some], nodes, powers


@cache
def _rule(tier: int) -> tuple[Floats, Floats]:
    """Nodes (nodes, 1, 1) for a standard normal, and (5, nodes) their weights times their powers."""
    if tier < len(_HERMITE):
        nodes, weights = np.polynomial.hermite_e.hermegauss(_HERMITE[tier][0])
    else:
        nodes = np.linspace(-_EVEN_REACH, _EVEN_REACH, _EVEN[tier - len(_HERMITE)][0])
        weights = np.exp(-(nodes**2) / 2)
    return nodes[:, None, None], weights / weights.sum() * nodes ** np.arange(5)[:, None]


def _integrated(logs: Floats, powers: Floats) -> tuple[Floats, Floats]:
    """The log mass and the four moments of exp(logs) under a rule. Overwrites `logs` (nodes, cells, N)."""
    top = logs.max(axis=0)
    logs -= top
    sums = (powers @ np.exp(logs, out=logs).reshape(len(logs), -1)).reshape(5, *top.shape)
    return top + np.log(sums[0]), sums[1:] / sums[0]
