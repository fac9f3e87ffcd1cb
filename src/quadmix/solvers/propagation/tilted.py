"""The binomial likelihood of each cell against the Gaussian site that stands in for it.

A site is exp(shift · η − precision · η² / 2). With q the present marginal of the cell's linear predictor η,
the tilted distribution is q · likelihood / site. Expectation propagation moves each site until the tilted
distribution has the mean and variance of q.
"""

from functools import cache
from typing import NamedTuple

import numpy as np
import scipy

from quadmix.arrays import Floats
from quadmix.progress import batches

_LEAST_PRECISION = 1e-8
# Gauss–Hermite sizes, each with the largest sd and the largest sd · leverage that it serves.
_HERMITE = ((4, 0.45, 0.06), (8, 1.0, 0.3), (16, 1.8, 0.7))
# A wider or more lopsided cell takes an even grid over ±10 sds, with steps of about one logit.
_EVEN = ((41, 2.2), (81, 4.5), (161, 9.0), (481, np.inf))


class Sites(NamedTuple):
    precision: Floats  # (cells, N)
    shift: Floats


class Tilted(NamedTuple):
    log_mass: Floats  # (cells, N)
    moments: Floats  # (4, cells, N) of (η − mean) / sd

    @property
    def variance(self) -> Floats:
        variance: Floats = np.maximum(self.moments[1] - self.moments[0] ** 2, 1e-6)
        return variance

    @property
    def cumulants(self) -> tuple[Floats, Floats]:
        """The third and fourth, once the first two match."""
        first, second, third, fourth = self.moments
        return third - 3 * first * second, fourth - 4 * first * third - 3 * second**2


def log_choices(successes: Floats, trials: Floats) -> Floats:
    """The logs of the binomial coefficients."""
    logs: Floats = (
        scipy.special.gammaln(trials + 1)
        - scipy.special.gammaln(successes + 1)
        - scipy.special.gammaln(trials - successes + 1)
    )
    return logs


def log_ratio(successes: Floats, trials: Floats, sites: Sites, eta: Floats) -> Floats:
    """The log of likelihood over site, at (nodes, cells, N) predictors."""
    logs: Floats = (successes[:, None] - sites.shift + sites.precision / 2 * eta) * eta
    logs -= trials[:, None] * (np.maximum(eta, 0.0) + np.log(1 + np.exp(-np.abs(eta))))
    return logs


@cache
def _rule(tier: int) -> tuple[Floats, Floats]:
    """Nodes for a standard normal, and (5, nodes) their weights times their powers."""
    if tier < len(_HERMITE):
        nodes, weights = np.polynomial.hermite_e.hermegauss(_HERMITE[tier][0])
    else:
        nodes = np.linspace(-10, 10, _EVEN[tier - len(_HERMITE)][0])
        weights = np.exp(-(nodes**2) / 2)
    return nodes[:, None, None], weights / weights.sum() * nodes ** np.arange(5)[:, None]


def first_sites(successes: Floats, trials: Floats) -> Sites:
    share = (successes + 0.5) / (trials + 1)
    precision = trials * share * (1 - share)
    return Sites(precision[:, None], (precision * np.log(share / (1 - share)))[:, None])


def tilt(successes: Floats, trials: Floats, sites: Sites, mean: Floats, sd: Floats) -> Tilted:
    widest, lopsided = sd.max(axis=1), (sites.precision * sd * sd * sd).max(axis=1)
    tiers = len(_HERMITE) + np.searchsorted([most for _, most in _EVEN], widest)
    for tier, (_, most_sd, most_skew) in reversed(list(enumerate(_HERMITE))):
        tiers[(widest < most_sd) & (lopsided < most_skew)] = tier
    log_mass, moments = np.empty(mean.shape), np.empty((4, *mean.shape))
    for tier in np.flatnonzero(np.bincount(tiers)).tolist():
        cells, (nodes, powers) = np.flatnonzero(tiers == tier), _rule(tier)
        for some in batches(len(cells), 30_000 / (len(nodes) * mean.shape[1])):
            own = cells[some]
            logs = log_ratio(
                successes[own],
                trials[own],
                Sites(*(part[own] for part in sites)),
                mean[own] + sd[own] * nodes,
            )
            top = logs.max(axis=0)
            logs -= top
            sums = (powers @ np.exp(logs, out=logs).reshape(len(nodes), -1)).reshape(5, *top.shape)
            log_mass[own], moments[:, own] = top + np.log(sums[0]), sums[1:] / sums[0]
    return Tilted(log_mass, moments)


def updated(
    successes: Floats, trials: Floats, sites: Sites, mean: Floats, sd: Floats, tilted: Tilted
) -> Sites:
    """The sites that would give each marginal its tilted moments."""
    offset, variance = tilted.moments[0], tilted.variance
    change = np.maximum((1 / variance - 1) / sd**2, _LEAST_PRECISION - sites.precision)
    precision, shift = sites.precision + change, sites.shift + offset * (1 / sd + change * sd) + change * mean
    # Far from the solution a short rule misses the tilted mass. Newton's step is safe there.
    cell, node = np.nonzero((np.abs(offset) > 0.8) & (sd < 1.8))
    if len(cell):
        middle, flattening = mean[cell, node], (1 + np.pi / 8 * sd[cell, node] ** 2) ** -0.5
        chance = scipy.special.expit(flattening * middle)
        precision[cell, node] = np.maximum(
            trials[cell] * flattening * chance * (1 - chance), _LEAST_PRECISION
        )
        shift[cell, node] = successes[cell] - trials[cell] * chance + precision[cell, node] * middle
    return Sites(precision, shift)
