"""The Newton step. One margin's Hessian is block diagonal, and several add a block for each overlap.

Several margins are solved by conjugate residuals, preconditioned by the diagonal blocks. A product costs one
operation for each pair of areas that overlap, however large the margins are. The Hessian is singular, as each
margin implies the overall total, but the iteration needs no rank: where the targets contradict each other it
ends at their least-squares compromise.
"""

import numpy as np

from quadmix.arrays import Floats, sum_by
from quadmix.population.newton.constraints import Constraints
from quadmix.population.newton.crossings import Crossings
from quadmix.population.newton.expectations import times

_RIDGE = 1e-13  # of a total, so that an area whose cells are all saturated takes a long but finite step
_PRECONDITIONER_RIDGE = 1e-8
_NULL = 1e-13  # a curvature this small, beside the diagonal's, is rounding
_MOST_PRODUCTS = 500


class Hessian:
    """The objective's second derivatives in the free shifts, from the crossings' Jacobians."""

    def __init__(self, crossings: Crossings, known: Constraints, jacobians: Floats, totals: Floats) -> None:
        self._free, diagonal = known.free, np.arange(known.free.shape[1])
        self._blocks = crossings.collect(jacobians) * (known.free[:, None] & known.free[:, :, None])
        self._blocks[:, diagonal, diagonal] += known.penalty * known.free
        self._overlaps = [
            (*pairs, sum_by(codes, jacobians, pairs.shape[1])) for codes, pairs in crossings.overlaps
        ]
        blocks, slopes = self._blocks.copy(), self._blocks[:, diagonal, diagonal]
        size = np.maximum(np.abs(known.values), np.abs(totals))
        if known.complete.any():
            # A constant added to every category changes nothing. This picks the step of weighted mean zero,
            # and leaves the rounding in the targets' sum to the largest of them.
            weights = size * (known.complete & known.free)
            blocks += weights[:, None] * (weights / (weights.sum(axis=1, keepdims=True) + 1e-300))[:, :, None]
        ridge = (_PRECONDITIONER_RIDGE if self._overlaps else _RIDGE) * size * (slopes < 1e-3 * size)
        blocks[:, diagonal, diagonal] += np.where(slopes + ridge > 0, ridge + _RIDGE * slopes, 1.0)
        self._inverse = _inverted(blocks)

    def __matmul__(self, shifts: Floats) -> Floats:
        product = times(self._blocks, shifts)
        for first, second, blocks in self._overlaps:
            product += sum_by(first, times(blocks, shifts.take(second, axis=0)), len(shifts))
            product += sum_by(second, times(blocks, shifts.take(first, axis=0)), len(shifts))
        return product * self._free

    def solve(self, residual: Floats, accuracy: Floats | float) -> Floats:
        """A step that leaves `accuracy` (one, or one a draw) of the residual, or else as little as it can."""
        residual = residual * self._free
        scaled = times(self._inverse, residual)
        if not self._overlaps:
            return scaled
        step, direction, image = (np.zeros_like(scaled) for _ in range(3))
        goal, before = accuracy**2 * _dot(residual, scaled), np.full(1, np.inf)
        going = np.ones(residual.shape[2], dtype=bool)
        for _ in range(_MOST_PRODUCTS):
            product = self @ scaled
            left, curvature = _dot(residual, scaled), _dot(scaled, product)
            if not (going := going & (left > goal) & (curvature > _NULL * left)).any():
                break
            kept = np.where(going, curvature / before, 0.0)
            direction, image = scaled + kept * direction, product + kept * image
            scaled_image = times(self._inverse, image)
            length = np.where(going, curvature / _dot(image, scaled_image), 0.0)
            step += length * direction
            residual, scaled, before = residual - length * image, scaled - length * scaled_image, curvature
        return step


def _dot(first: Floats, second: Floats) -> Floats:
    products: Floats = np.einsum("tks,tks->s", first, second)
    return products


def _inverted(blocks: Floats) -> Floats:
    """Gauss–Jordan elimination of positive definite (n, D, D, draws) blocks, in place and along the draws."""
    for k in range(blocks.shape[1]):
        pivot, column = 1 / blocks[:, k, k], blocks[:, :, k].copy()
        column[:, k], blocks[:, :, k] = 0.0, 0.0
        blocks[:, k, k] = 1.0
        blocks[:, k] *= pivot[:, None]
        blocks -= column[:, :, None] * blocks[:, None, k]
    return blocks
