"""The covariance of a sparse lead's effects, given all the other coefficients.

With A = L Lᵀ the sparse part of their precision, and C and V the constraints of the structures with their
variances, Woodbury's identity gives the covariance

    A⁻¹ − A⁻¹ C (V + Cᵀ A⁻¹ C)⁻¹ Cᵀ A⁻¹ = L⁻ᵀ (I + Q diag(change) Qᵀ) L⁻¹

where the r columns of Q are orthonormal. A constraint that holds exactly has a change of −1.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from quadmix.arrays import Floats, Ints
from quadmix.linalg.factor import Factor
from quadmix.linalg.stacks import nodes_first


@dataclass(frozen=True)
class SelectedCovariance:
    """The covariance over σ² at N nodes, as S Sᵀ. Vectors are (n, any, N)."""

    factor: Factor
    directions: Floats  # (N, n, r) Q
    change: Floats  # (N, r)
    log_determinant: Floats  # (N,) of the precision, less that of the prior's
    loss: Floats  # (N,) how many times the rounding error has been magnified

    def take(self, nodes: slice | Ints) -> "SelectedCovariance":
        """Some of the nodes."""
        parts = (self.directions, self.change, self.log_determinant, self.loss)
        return SelectedCovariance(self.factor.take(nodes), *(part[nodes] for part in parts))

    def whiten(self, loads: Floats) -> Floats:
        """Sᵀ loads: its cross-products are the covariances of those combinations of the effects."""
        return self._stretched(self.factor.forward(loads))

    def colour(self, white: Floats) -> Floats:
        """S white, which has this covariance if `white` is standard normal."""
        return self.factor.backward(self._stretched(white))

    def entries(self, first: Ints, second: Ints, places: Ints) -> Floats:
        """(pairs, N) the covariances of pairs that the factor has, at these places of its store."""
        entries: Floats = self._selected.take(places, axis=0)
        for direction, change in zip(self.unwhitened.swapaxes(0, 1), self.change.T, strict=True):
            entries += direction.take(first, axis=0) * direction.take(second, axis=0) * change
        return entries

    @cached_property
    def variances(self) -> Floats:
        """(n, N) each effect's."""
        every = np.arange(self.factor.fronts.size)
        return self.entries(every, every, self.factor.fronts.diagonal)

    @cached_property
    def unwhitened(self) -> Floats:
        """(n, r, N) L⁻ᵀ Q."""
        directions = self.directions.transpose(1, 2, 0)
        return self.factor.backward(directions) if directions.size else directions

    @cached_property
    def _selected(self) -> Floats:
        return self.factor.selected_inverse()

    def _stretched(self, vectors: Floats) -> Floats:
        """The symmetric root of I + Q diag(change) Qᵀ, times the vectors."""
        if not self.change.size:
            return vectors
        along = self.directions.swapaxes(1, 2) @ nodes_first(vectors)
        moved = self.directions @ ((np.sqrt(1 + self.change) - 1)[:, :, None] * along)
        stretched: Floats = vectors + moved.transpose(1, 2, 0)
        return stretched
