"""What the families for outcomes with several categories share.

A row's `y` is the position of its label among the categories, or under cbind() a row of K counts.
"""

import copy
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field
from typing import ClassVar, Self

import numpy as np
import pandas as pd

from quadmix.arrays import Floats
from quadmix.errors import DataError, refuse_values, warn
from quadmix.families.family import Observations, OutcomeColumn
from quadmix.families.trials import Trials, log_arrangements
from quadmix.families.whole_numbers import not_counts
from quadmix.wording import listing, shown


@dataclass(frozen=True)
class WithCategories(Trials):
    """A family whose expected outcome is the chance of each of K categories."""

    _categories: pd.Index | None = field(default=None, init=False, repr=False, compare=False)

    _hard_data = "Separation, rare categories, or very few rows a level,"
    _most_categories: ClassVar[int]
    _with_fewer: ClassVar[str]  # what to do about more than that

    @property
    def categories(self) -> pd.Index | None:
        return self._categories

    def with_categories(self, name: str, observed: pd.Index, declared: pd.Index | None) -> Self:
        if len(observed) > self._most_categories:
            raise DataError(
                f"The outcome {shown(name)} has {len(observed):,} categories ({listing(observed, 4)}), "
                f"and the limit for family={self.name!r} is {self._most_categories}. {self._with_fewer}"
            )
        if len(observed) < 2:
            raise DataError(
                f"The outcome {shown(name)} is {listing(observed)} in every row used, so there is nothing to "
                "explain. Check the outcome's coding and any filter on the rows."
            )
        if declared is not None and len(unused := declared[~declared.isin(observed)]):
            warn(
                f"Nobody in the rows used chose {listing(unused)} for {shown(name)}. The model leaves that "
                "out, so it has no estimate, and the other categories sum to one."
            )
        return self.knowing(observed)

    def knowing(self, categories: pd.Index) -> Self:
        bound = copy.copy(self)
        object.__setattr__(bound, "_categories", categories)
        return bound

    @property
    def _count(self) -> int:
        assert self._categories is not None
        return len(self._categories)

    def check_arguments(self, given: Collection[str], columns: int) -> None:
        if refused := [role for role in ("weights", "se", "trials") if role in given]:
            raise DataError(
                f"{refused[0]} cannot be used with family={self.name!r}. Give counts of identical rows as "
                "frequencies=, or survey weights as survey_weights=."
            )

    def read(self, columns: Sequence[OutcomeColumn], trials: Floats | None) -> dict[str, Floats]:
        """Counts under cbind(). Labels are coded with the rest of the design."""
        for text, _, values in columns:
            refuse_values(not_counts(values), values, shown(text), "cbind() takes whole counts of choices.")
        counts = np.rint(np.column_stack([column.values for column in columns]))
        return {"y": counts, "trials": counts.sum(axis=1)}

    def counts(self, y: Floats) -> Floats:
        """(K, rows) how often each row chose each category."""
        return y.T if y.ndim > 1 else 1.0 * (y == np.arange(self._count)[:, None])

    def per_unit(self, rows: Observations, offset: Floats | None) -> tuple[Floats, Floats]:
        assert rows.y is not None
        return self.counts(rows.y) / self.sizes(rows), self.sizes(rows)

    def log_density(self, y: Floats, eta: Floats, size: Floats, dispersion: Floats) -> Floats:
        counts, chances = self.counts(y), self.link_function.inverse(eta)
        logs: Floats = np.einsum("kr,rks->rs", counts, np.log(np.maximum(chances, np.finfo(float).tiny)))
        return logs + log_arrangements(counts, size)[:, None]

    def draw(self, mean: Floats, size: Floats, dispersion: Floats, rng: np.random.Generator) -> Floats:
        """Category by category, a binomial share of the choices that are left."""
        counts, later = np.empty(mean.shape), np.cumsum(mean[:, ::-1], axis=1)[:, ::-1]
        left = np.repeat(size.astype(np.int64)[:, None], mean.shape[2], axis=1)
        for k in range(mean.shape[1]):
            counts[:, k] = drawn = rng.binomial(left, mean[:, k] / np.where(later[:, k] > 0, later[:, k], 1))
            left -= drawn
        return counts
