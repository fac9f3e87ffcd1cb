"""The prior of a term whose effects are each regressed on one other: see `Autoregression`.

With slopes a and variances v, its quadratic form is Σ (u_i − a_i u_parent(i))² / v_i, and its covariance has
the log determinant Σ log v_i. No two effects share a parent.
"""

import numpy as np
from scipy import sparse

from quadmix.arrays import Floats, Ints, Matrix
from quadmix.linalg.fronts import Fronts
from quadmix.priors.structures.autoregression import Autoregression, Steps


class AutoregressivePrior:
    """A term whose first effect is variable `start` of a sparse lead."""

    def __init__(self, start: int, structure: Autoregression) -> None:
        self.structure, self._own = structure, start + np.arange(len(structure))
        self._linked = np.flatnonzero(structure.parents >= 0)
        self._children, self._parents = start + self._linked, start + structure.parents[self._linked]

    def pattern(self, size: int) -> Matrix:
        """(size, size) one triangle of the precision's."""
        rows, columns = np.append(self._own, self._children), np.append(self._own, self._parents)
        return sparse.csr_array((np.ones(len(rows), dtype=bool), (rows, columns)), shape=(size, size))

    def places(self, fronts: Fronts) -> tuple[Ints, Ints, Ints]:
        """In the store: each effect's diagonal entry, each parent's, and the entry of each pair."""
        diagonal = fronts.diagonal
        return diagonal[self._own], diagonal[self._parents], fronts.places(self._children, self._parents)

    def add_precision(self, steps: Steps, places: tuple[Ints, Ints, Ints], store: Floats) -> Floats:
        """Add the precision to an (entries + 1, N) store. Returns (N,) the covariance's log determinant."""
        precisions = 1 / steps.variances
        slopes, pulls = self._of_children(steps.slopes), self._of_children(steps.slopes * precisions)
        store[places[0]] += precisions
        store[places[1]] += slopes * pulls
        store[places[2]] -= pulls
        log_determinant: Floats = np.log(steps.variances).mean(axis=0) * len(self._own)
        return log_determinant

    def add_times(self, steps: Steps, effects: Floats, out: Floats) -> None:
        """Add the precision times effects (n, any, N) to `out`."""
        slopes, residuals = self._of_children(steps.slopes)[:, None], effects[self._own]
        residuals[self._linked] -= slopes * effects[self._parents]
        residuals /= steps.variances[:, None]
        out[self._own] += residuals
        out[self._parents] -= slopes * residuals[self._linked]

    def _of_children(self, values: Floats) -> Floats:
        return values if len(values) == 1 else values.take(self._linked, axis=0)
