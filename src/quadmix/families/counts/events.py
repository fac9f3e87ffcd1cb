"""What the families for counts of events share. The link is the log, and exposure is an offset."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from typing import ClassVar, Self

import numpy as np
import pandas as pd
import scipy

from quadmix.arrays import Floats, Ints
from quadmix.errors import DataError, FormulaError, refuse_values
from quadmix.families.family import NonConjugate, Observations, OutcomeColumn, Wording
from quadmix.families.likelihood import Likelihood, one_sided
from quadmix.families.links import Link, Log
from quadmix.families.whole_numbers import not_counts
from quadmix.wording import listing, shown

LARGEST_EXPONENT = 300.0  # exp(η) is held here, where ℓ is long since zero and a square is still finite
# In a cell. Its log rate's variance can then be near 1e-12, the least that the solver resolves.
_MOST_EVENTS = 5e11
_NOISELESS = 1e18  # NumPy draws no larger count. Its noise would be a billionth of it.


@dataclass(frozen=True)
class CountLikelihood(Likelihood):
    """A cell's size is its rows, and η is measured from log(rate)."""

    rate: Floats | float = 1.0  # (cells,)

    smoothness = 0.8  # measured: tilted means and sds are then good to 4e-4 sds, as the logit's are

    @property
    def origin(self) -> Floats:
        return np.log(self.rate) + np.zeros(len(self))

    def beside(self, cells: Self) -> Self:
        return replace(self, rate=cells.rate)

    def take(self, cells: slice | Ints) -> Self:
        rate = self.rate if isinstance(self.rate, float) else self.rate[cells]
        return replace(self, y=self.y[cells], size=self.size[cells], rate=rate)

    def merged(self, codes: Ints, copies: Floats | float) -> Self:
        """Each cell is measured from its rough rate."""
        cells = super().merged(codes, copies)
        return replace(cells, rate=(cells.y + 0.5) / cells.size)

    def limits(self) -> tuple[Ints, Floats, Floats]:
        return one_sided(np.where(self.y == 0, -1.0, 0.0))


class Counts(NonConjugate):
    """A family whose outcome is a whole number of events."""

    _model: ClassVar[str]  # its name in a sentence
    _hard_data = "Few events, or groups with none,"

    @property
    def link_function(self) -> Link:
        return Log()

    @property
    def wording(self) -> Wording:
        return Wording(
            model=self._model,
            description=f"{self._model.lower()}, log link",
            without_sigma=f"a {self._model} model",
            units="log rate",
            expected="expected count",
            observed="count",
            separation="single out rows whose counts are all zero",
        )

    def check_arguments(self, given: Collection[str], columns: int) -> None:
        if columns > 1:
            raise FormulaError(
                "cbind(yes, no) is for counts of successes, with family='binomial'. A "
                f"{self._model} outcome is one count."
            )
        if refused := [role for role in ("weights", "se", "trials") if role in given]:
            raise DataError(
                f"{refused[0]} cannot be used with family={self.name!r}. Put an exposure in the formula, as "
                "in offset(log(people)), or give counts of identical rows as frequencies=, or survey weights "
                "as survey_weights=."
            )

    def check_labels(self, text: str, name: str, levels: pd.Index) -> None:
        raise DataError(
            f"The outcome {shown(name)} holds the labels {listing(levels, 4)}, and a {self._model} "
            "outcome is a count. Convert the column to numbers, or count the rows of each kind."
        )

    def read(self, columns: Sequence[OutcomeColumn], trials: Floats | None) -> dict[str, Floats]:
        y = columns[0].values
        remedy = (
            f"A {self._model} outcome is a whole number of events, from 0. For a rate, give the count "
            "and put its exposure in the formula, as in offset(log(people))."
        )
        refuse_values(not_counts(y), y, f"The outcome {shown(columns[0].name)}", remedy)
        return {"y": np.rint(y)}

    def per_unit(self, rows: Observations, offset: Floats | None) -> tuple[Floats, Floats]:
        assert rows.y is not None
        logs = np.zeros(len(rows)) if offset is None else offset - offset.max()
        exposure = np.exp(np.maximum(logs, -LARGEST_EXPONENT))
        return rows.y[None] / exposure, exposure

    def check_variation(self, outcome: str, cells: Likelihood) -> None:
        if not cells.y.any():
            raise DataError(
                f"The outcome {outcome!r} is 0 in every row used, so there is nothing to explain. Check the "
                "outcome column and any filter on the rows."
            )
        if cells.y.max() > _MOST_EVENTS:
            raise DataError(
                f"The outcome {outcome!r} sums to {cells.y.max():.3g} over rows with the same predictors, "
                f"and the limit is {_MOST_EVENTS:g}. Such counts have next to no Poisson noise: fit their "
                "log as a Gaussian outcome."
            )

    def prior_scale(self, cells: Likelihood, offset: Floats | None) -> tuple[float, float]:
        """The log of all events over all exposure, and how far the cells' log rates lie from it, at least 1.

        That distance is the root mean square of log((observed + ½) / (expected + ½)).
        """
        log_exposure = np.log(cells.size) + cells.origin + (0.0 if offset is None else offset)
        centre = float(np.log(cells.y.sum()) - scipy.special.logsumexp(log_exposure))
        gaps = np.log((cells.y + 0.5) / (np.exp(centre + log_exposure) + 0.5))
        return centre, max(float(np.sqrt(np.mean(gaps**2))), 1.0)


def poisson_draws(mean: Floats, rng: np.random.Generator) -> Floats:
    """Poisson counts with these means, however large."""
    return np.where(mean < _NOISELESS, rng.poisson(np.minimum(mean, _NOISELESS)), mean)
