"""Coordinates for the scales of a factor whose slopes are on columns far from zero.

The data know the intercept at the columns' means, not at zero, which makes a thin, curved ridge in the
printed sds and correlations. Two shifts straighten it. With z and z′ the atanh of the correlation between the
slopes' sum and the intercept at zero and at the means, the slopes' log sds are shifted until their ratio to
the intercept's stands for softplus⁻¹(z′ − z). Then all are shifted until the first coordinate is the log sd
at the means. Taking z′ itself as a coordinate would make the prior singular.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from quadmix.arrays import Floats, Ints
from quadmix.linalg.stacks import triangle
from quadmix.solvers.scales.correlations import (
    correlation_coordinates,
    correlation_root,
    log_cosh,
)


class FarSlopes(NamedTuple):
    """The terms of such a factor."""

    terms: tuple[int, ...]  # the one with the intercept first
    means: tuple[Floats, ...]  # of each one's columns


@dataclass(frozen=True)
class Centring:
    """The two shifts, on points (N, d). The fields have an entry for each term of a `FarSlopes`."""

    sds: list[Ints]  # the axes of its sds
    cors: list[slice]  # and of its correlations
    means: tuple[Floats, ...]

    @property
    def axes(self) -> Ints:
        """Those of all the sds, the intercept's first."""
        return np.concatenate(self.sds)

    def apply(self, points: Floats) -> Floats:
        """From plain coordinates. With ρ and z from `_sum`, sinh z′ = sinh z + ρ cosh z."""
        (ratio, z), axes, points = self._sum(points), self.axes, points.copy()
        gap = _arcsinh_rise(np.sinh(z), ratio * np.cosh(z))
        points[:, axes[1:]] += np.log(np.expm1(gap) / ratio)[:, None]
        points[:, axes] += (log_cosh(z + gap) - log_cosh(z))[:, None]
        return points

    def undo(self, points: Floats) -> tuple[Floats, Floats]:
        """The inverse of `apply`, and (N,) its log Jacobian.

        With ρ and z from `_sum` at the shifted point, z′ = z + log(1 + ρ). Then

            the true ratio of the sds = (sinh z′ − sinh z) / cosh z
            the intercept's sd at the means / its sd at zero = cosh z′ / cosh z
        """
        (ratio, z), axes, points = self._sum(points), self.axes, points.copy()
        gap = np.log1p(ratio)
        log_true_ratio = log_cosh(z + gap / 2) + np.log(2 * np.sinh(gap / 2)) - log_cosh(z)
        log_widening = log_cosh(z + gap) - log_cosh(z)
        points[:, axes[1:]] += (log_true_ratio - np.log(ratio))[:, None]
        points[:, axes] -= log_widening[:, None]
        return points, log_widening + np.log(ratio) - gap - log_true_ratio

    def make_independent(self, start: Floats) -> None:
        """Move `start` (d,) to where the effects are independent at the columns' means, if that is far.

        It is then a mode of its own. It is tried where the slopes' sum has over 4 times the intercept's sd,
        which makes their correlation at zero stronger than −0.97.
        """
        axes, means = self.sds[0], self.means[0]
        sizes = np.exp(start[axes] - start[axes[0]])
        if (ratio := float(np.linalg.norm((sizes * means)[1:]))) > 4:
            root = np.diag(sizes)
            root[0, 1:] = -(sizes * means)[1:]
            lower = triangle(root.T).T
            lower *= np.sign(np.diag(lower))
            start[self.cors[0]] = correlation_coordinates(lower)
            start[axes[1:]] += np.log(np.expm1(np.arcsinh(ratio)) / ratio)

    def _sum(self, points: Floats) -> tuple[Floats, Floats]:
        """ρ and z for the slopes' sum Σ mean · slope: (N,) each.

        ρ is the sum's sd over the intercept's, and z the atanh of its correlation with the intercept.
        """
        intercept, parts = self.sds[0][0], []
        for axes, cors, means in zip(self.sds, self.cors, self.means, strict=True):
            sizes = np.exp(points[:, axes] - points[:, [intercept]]) * np.where(axes == intercept, 0.0, means)
            parts.append((sizes[:, None] @ correlation_root(points[:, cors], len(axes))[0])[:, 0])
        # The slopes' sum, in intercept sds: its part along the intercept, and its part across.
        along, across = parts[0][:, 0], np.linalg.norm(np.hstack(parts)[:, 1:], axis=1) + 1e-150
        return np.hypot(along, across), np.arcsinh(along / across)


def _arcsinh_rise(start: Floats, step: Floats) -> Floats:
    """asinh(start + step) − asinh(start) for step ≥ 0, without cancellation where the step is small.

    It uses asinh a − asinh b = asinh(a √(1 + b²) − b √(1 + a²)), rationalised where a and b share a sign.
    """
    end = start + step
    crossed = np.abs(end) * np.hypot(1, start), np.abs(start) * np.hypot(1, end)
    apart = crossed[0] + crossed[1]
    rise: Floats = np.arcsinh(np.where(start * end > 0, step * np.abs(start + end) / apart, apart))
    return rise
