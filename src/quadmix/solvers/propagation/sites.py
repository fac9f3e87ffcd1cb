"""The Gaussian sites that stand in for the cells' likelihoods.

With one predictor η a cell, a site is exp(shift · η − precision · η² / 2). With D of them it is
exp(shiftᵀ η − ηᵀ precision η / 2). Arrays end in (cells, N), for N values of the scales.
"""

from typing import NamedTuple, Self

import numpy as np

from quadmix.arrays import Floats, Ints
from quadmix.linalg.blocks import (
    apply,
    block_diagonals,
    block_product,
    block_roots,
    lower_inverse,
    whitened,
)
from quadmix.solvers.conditional import FittedSites

_LEAST_RATIO = 1e-9  # of the precisions without and with a site, 1 − leverage; below this it is rounding


class Sites(NamedTuple):
    precision: Floats  # (cells, N)
    shift: Floats

    def log_density(self, eta: Floats) -> Floats:
        """The log of each site at predictors (..., cells, N), as a new array."""
        logs = self.precision / -2 * eta
        logs += self.shift
        logs *= eta
        return logs

    def slope(self, eta: Floats) -> Floats:
        """The derivative of `log_density`."""
        return self.shift - self.precision * eta

    def times(self, mean: Floats, sd: Floats) -> tuple[Floats, Floats, Floats]:
        """Each site times a Gaussian: the log of its mass, and the mean and sd of the product.

        With v the variance, and g the site's slope at the mean m, the log mass is

            log site(m) + (g² v / (1 + precision · v) − log(1 + precision · v)) / 2
        """
        slope, ratio = self.slope(mean), np.maximum(1 + self.precision * sd * sd, _LEAST_RATIO)
        variance = sd * sd / ratio
        log_mass = self.log_density(mean) + (slope * slope * variance - np.log(ratio)) / 2
        return log_mass, mean + variance * slope, np.sqrt(variance)

    def power(self, exponent: Floats) -> Self:
        """Each site to a power (cells, 1)."""
        return type(self)(exponent * self.precision, exponent * self.shift)


class JointSites(Sites):
    """With a `precision` (D, D, cells, N) and a `shift` (D, cells, N)."""

    def log_density(self, eta: Floats) -> Floats:
        logs: Floats = ((self.shift + self.slope(eta)) * eta).sum(axis=0) / 2
        return logs

    def slope(self, eta: Floats) -> Floats:
        return self.shift - apply(self.precision, eta)

    def times(self, mean: Floats, sd: Floats) -> tuple[Floats, Floats, Floats]:
        """Here `sd` is a root of the covariance, and so is the last result."""
        eye = np.eye(len(mean))[:, :, None, None]
        lower = block_roots((1 + _LEAST_RATIO) * eye + whitened(self.precision, sd), _LEAST_RATIO)
        root = block_product(sd, lower_inverse(lower).swapaxes(0, 1))
        white = apply(root.swapaxes(0, 1), self.slope(mean))
        log_mass = self.log_density(mean) + (white * white).sum(axis=0) / 2
        return log_mass - np.log(block_diagonals(lower)).sum(axis=0), mean + apply(root, white), root


def as_sites(precision: Floats, shift: Floats) -> Sites:
    """Sites from arrays as a `rough_fit` or `FittedSites` has them."""
    if shift.ndim == 2:
        return Sites(precision, shift)
    if precision.ndim == 3:
        precision = precision.take(triangle_places(len(shift)), axis=0)
    return JointSites(precision.astype(float, copy=False), shift.astype(float, copy=False))


def sites_of(fitted: FittedSites) -> Sites:
    """Their precisions and shifts alone."""
    return as_sites(fitted.precision, fitted.shift)


def triangle_places(size: int) -> Ints:
    """(size, size) where each entry of a symmetric matrix stands in its lower triangle, row by row."""
    low, high = np.minimum.outer(range(size), range(size)), np.maximum.outer(range(size), range(size))
    places: Ints = high * (high + 1) // 2 + low
    return places
