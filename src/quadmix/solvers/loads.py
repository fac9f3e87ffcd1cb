"""Linear combinations of the effects of a group term, or of the lead."""

from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import numpy as np

from quadmix.arrays import Matrix
from quadmix.linalg.dense_or_sparse import product

Prepared = TypeVar("Prepared")


class Loads:
    """The weights of m linear combinations Σ_a A_a u_a, where u_a is effect a at every level.

    `effects` holds the q matrices A_a, each (m, levels) and dense or sparse.
    """

    def __init__(self, effects: list[Matrix]) -> None:
        self.effects = effects
        self._prepared: dict[Hashable, Any] = {}

    def prepared(self, key: Hashable, prepare: Callable[[], Prepared]) -> Prepared:
        """Cache `prepare()` under `key`: work on the weights alone, which serves every batch of nodes."""
        if key not in self._prepared:
            self._prepared[key] = prepare()
        return self._prepared[key]  # type: ignore[no-any-return]

    def pairs(self, size: int) -> dict[tuple[int, int], Matrix]:
        """The products P_ab[(i, i′), j] = A_a[i, j] A_b[i′, j], keyed by the effects (a, b).

        For independent levels with covariances Σ_j, cov(i, i′) = Σ_ab Σ_j P_ab[(i, i′), j] Σ_j[a, b]. The
        pairs (i, i′) are those within each run of `size` combinations, so P_ab is (m · size, levels). With
        runs of one, only a ≤ b is kept, and a < b is doubled.
        """

        def prepare() -> dict[tuple[int, int], Matrix]:
            effects, count = self.effects, len(self.effects)
            if size == 1:
                upper = [(a, b) for b in range(count) for a in range(b + 1)]
                return {
                    (a, b): product(effects[a], effects[b] if a == b else 2 * effects[b]) for a, b in upper
                }
            runs = np.arange(effects[0].shape[0]).reshape(-1, size)
            first, second = np.repeat(runs, size, axis=1).ravel(), np.tile(runs, size).ravel()
            every = [(a, b) for a in range(count) for b in range(count)]
            return {(a, b): product(effects[a][first], effects[b][second]) for a, b in every}

        return self.prepared(("pairs", size), prepare)
