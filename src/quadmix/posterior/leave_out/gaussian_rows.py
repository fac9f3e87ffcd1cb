"""Leaving out rows whose likelihood is Gaussian, which is exact at each node."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from quadmix.arrays import Floats, Ints
from quadmix.families.links import Link
from quadmix.linalg.stacks import EPS
from quadmix.posterior.functionals import restate
from quadmix.posterior.interface import Combinations, Observed
from quadmix.posterior.leave_out.at_a_node import AtNodes, Blocks, Quadratic
from quadmix.solvers.conditional import Conditional
from quadmix.solvers.layout import Layout

_LOG_TWO_PI = float(np.log(2 * np.pi))
_ROUNDING = 1e3 * EPS  # the relative error of a predictor's mean, after the sums that make it
_FULL_LEVERAGE = 1e-13  # a leverage this near to one is one, to the rounding of a variance


@dataclass(frozen=True)
class GaussianRows:
    """A `HeldOut` of outcomes with the variance σ² / precision. Each row is a part: (rows,) each."""

    y: Floats
    precision: Floats
    copies: Floats  # a block leaves with all copies of its rows
    powers: Floats  # (2, rows) as in `Observed`
    level: Ints | None  # where each level of a factor has a sigma, whose ratios to σ are a node's last root

    cost = 0.01  # the rows are projected once, and a node sees only the d combinations

    @classmethod
    def of(cls, observed: Observed) -> "GaussianRows":
        sizes, level = observed.sizes, observed.rows.sigma_level
        if level is None:
            return cls(observed.y, 1 / sizes, observed.copies, observed.exponents, None)
        return cls(
            observed.y, 1 / sizes.sum(axis=1), observed.copies, observed.exponents, level.astype(np.intp)
        )

    @property
    def first(self) -> Ints:
        return np.arange(len(self.y))

    @property
    def part(self) -> Ints:
        return self.first

    def loadings(self, parts: Ints) -> Floats:
        return np.ones((1, 1, 1))

    def singly(self, layout: Layout, predictors: Callable[[], Combinations], parts: Ints) -> AtNodes:
        """The closed-form leave-one-out density of each row, and its posterior predictive density.

        With residual e, noise variance s² and leverage h = var(predictor) / s², they are N(e / (1 − h); 0, s²
        / (1 − h)) and N(e; 0, s² (1 + h)). The first is NaN where 1 − h is only rounding. In general,
        −2 log E[ℓ^t] = t log(2π s²) + log(1 + t h) + t e² / (s² (1 + t h)).
        """
        moments, y = self._moments(layout, predictors(), parts), self.y[parts]
        out, again = self.powers[:, parts]

        def at(conditional: Conditional) -> Floats:
            mean, variance, noise, residual_variance = moments(conditional)
            squares = (y - mean) ** 2
            constant, widened = np.log(noise) + _LOG_TWO_PI, noise + again * variance
            left_out = out * (constant + squares / residual_variance) + np.log(residual_variance / noise)
            left_in = again * (constant + squares / widened) + np.log(widened / noise)
            return np.stack([left_out, -left_in]) / 2

        return at

    def expected(
        self, layout: Layout, predictors: Callable[[], Combinations], parts: Ints, link: Link
    ) -> AtNodes:
        """Left out, a row's residual is e / (1 − h)."""
        moments, y = self._moments(layout, predictors(), parts), self.y[parts]

        def at(conditional: Conditional) -> Floats:
            mean, _, noise, residual_variance = moments(conditional)
            return np.stack([y - (y - mean) * (noise / residual_variance), mean])

        return at

    def _moments(
        self, layout: Layout, predictors: Combinations, parts: Ints
    ) -> Callable[[Conditional], tuple[Floats, Floats, Floats, Floats]]:
        """What gives the predictors' means and variances, s², and s² (1 − h): (N, I, parts) each."""
        functionals, y, precision = restate(predictors, layout), self.y[parts], self.precision[parts]
        out = self.powers[0, parts]

        def at(conditional: Conditional) -> tuple[Floats, Floats, Floats, Floats]:
            mean, variance = functionals.gaussians(conditional)
            noise = conditional.sigma[:, :, None] ** 2 / precision
            if self.level is not None:
                noise *= conditional.term_roots[-1][:, None, self.level[parts], 0] ** 2
            residual_variance = noise + out * variance
            residual_variance[residual_variance < _FULL_LEVERAGE * noise + (_ROUNDING * y) ** 2] = np.nan
            return mean, variance, noise, residual_variance

        return at

    def root_weights(self, parts: Ints) -> Floats:
        return np.sqrt(self.precision[parts] * self.copies[parts])

    def quadratic(
        self, layout: Layout, predictors: Combinations, parts: Ints, blocks: Blocks
    ) -> Callable[[Conditional, Floats, Floats], Quadratic]:
        """Each block's Gaussian log likelihood, as a `Quadratic` in x / σ, for which H = I.

        For weighted outcomes y, |y − Q x|² = |y − Q Qᵀ y|² + |Qᵀ y − x|², and the first term is computed
        once.
        """
        basis, copies = blocks.basis, self.copies[parts]
        offset = 0.0 if predictors.offset is None else predictors.offset
        y = blocks.padded(self.root_weights(parts) * (self.y[parts] - offset))
        projected = (y[:, None] @ basis)[:, 0]
        residuals = y - (basis @ projected[:, :, None])[:, :, 0]
        unexplained, count = (residuals**2).sum(axis=1), np.bincount(blocks.block, copies)
        constant = np.bincount(blocks.block, copies * (np.log(self.precision[parts]) - _LOG_TWO_PI))
        if self.level is not None:
            members = np.eye(self.level.max() + 1)[:, self.level[parts]]
            return _by_level(blocks, members, copies, projected, residuals, constant.astype(float))

        def at(conditional: Conditional, mean: Floats, covariance: Floats) -> Quadratic:
            sigma = conditional.sigma[:, :, None]
            slope, spread = (projected - mean) / sigma[..., None], covariance / sigma[..., None, None] ** 2
            level = (constant - unexplained / sigma**2 - (slope**2).sum(axis=3)) / 2 - count * np.log(sigma)
            return Quadratic(level, slope, covariance=spread, leverage=spread)

        return at


def _by_level(
    blocks: Blocks, members: Floats, copies: Floats, projected: Floats, residuals: Floats, constant: Floats
) -> Callable[[Conditional, Floats, Floats], Quadratic]:
    """`GaussianRows.quadratic` where the `members` (G, parts) of each level have a sigma of their own.

    With W the rows' weights at a node, e the residuals and δ = Qᵀ y − x, the weighted sum of squares is
    eᵀ W e + 2 δᵀ Qᵀ W e + δᵀ H δ, for H = Qᵀ W Q. Each level's part of those three is computed once.
    """
    columns = np.concatenate([blocks.basis, residuals[:, :, None]], axis=2)
    grams = np.array([(columns.swapaxes(1, 2) * own[:, None]) @ columns for own in blocks.padded(members)])
    counts = blocks.padded(members * copies).sum(axis=2)

    def at(conditional: Conditional, mean: Floats, covariance: Floats) -> Quadratic:
        ratios, sigma = conditional.term_roots[-1][:, :, 0], conditional.sigma[:, :, None]
        gram = np.tensordot(ratios**-2, grams, 1)[:, None]
        curvature, pull = gram[..., :-1, :-1], gram[..., :-1, -1] / sigma[..., None]
        gap, spread = (projected - mean) / sigma[..., None], covariance / sigma[..., None, None] ** 2
        slope = pull + (curvature @ gap[..., None])[..., 0]
        squares = gram[..., -1, -1] / sigma**2 + (gap * (slope + pull)).sum(axis=3)
        level = (
            (constant - squares) / 2 - counts.sum(axis=0) * np.log(sigma) - (np.log(ratios) @ counts)[:, None]
        )
        return Quadratic(level, slope, covariance=spread, leverage=curvature @ spread)

    return at
