"""A count: y ~ Poisson(exp η). Exposure is an offset, so a row's size is 1 and a cell's is its rows."""

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd
import scipy

from quadmix.arrays import Floats, Ints
from quadmix.errors import DataError, FormulaError, refuse_values, warn
from quadmix.families.counting import count_quantiles, not_counts, strata
from quadmix.families.family import Fitted, NonConjugate, OutcomeColumn, Wording
from quadmix.families.likelihood import Likelihood
from quadmix.families.links import Link, Log
from quadmix.wording import listing, shown

_LARGEST_EXPONENT = 300.0  # exp(η) is held here, where ℓ is long since zero and a square is still finite
_MOST_EVENTS = (
    5e11  # in a cell. Its log rate's variance is then near 1e-12, the least that the solver resolves.
)
_NOISELESS = 1e18  # NumPy draws no larger count. Its noise would be a billionth of it.
# Overdispersion is plain when the variance is this many times the mean, which makes intervals a fifth too
# narrow, and the excess is this many standard errors, which chance all but never gives.
_PLAIN_RATIO, _PLAIN_SCORE = 1.5, 5.0


@dataclass(frozen=True)
class PoissonLikelihood(Likelihood):
    """log ℓ = y η − size · rate · (exp η − 1), where η is measured from log(rate)."""

    rate: Floats | float = 1.0  # (cells,)

    smoothness = 0.8  # measured: tilted means and sds are then good to 4e-4 sds, as the logit's are

    @property
    def origin(self) -> Floats:
        return np.log(self.rate) + np.zeros(len(self))

    def beside(self, cells: Self) -> Self:
        return replace(self, rate=cells.rate)

    def take(self, cells: slice | Ints) -> Self:
        rate = self.rate if isinstance(self.rate, float) else self.rate[cells]
        return type(self)(self.y[cells], self.size[cells], rate)

    def merged(self, codes: Ints, copies: Floats | float) -> Self:
        """Each cell is measured from its rough rate."""
        cells = super().merged(codes, copies)
        return replace(cells, rate=(cells.y + 0.5) / cells.size)

    def log_constants(self) -> Floats:
        logs: Floats = self.y * self.origin - self._at_origin - scipy.special.gammaln(self.y + 1)
        return logs

    def log_density(self, eta: Floats) -> Floats:
        return _log_change(self.y[:, None], self._at_origin[:, None], eta)

    def slope(self, eta: Floats) -> Floats:
        return self.y[:, None] - self._expected(eta)

    def derivatives(self, eta: Floats) -> tuple[Floats, Floats]:
        expected = self._expected(eta)
        return self.y[:, None] - expected, expected

    def rough_fit(self) -> tuple[Floats, Floats]:
        """Half an event is added, so that a zero has a log."""
        return np.log((self.y + 0.5) / self._at_origin), self.y + 0.5

    def open_side(self) -> Floats:
        return np.where(self.y == 0, -1.0, 0.0)

    def log_change(self, centre: Floats, step: Floats) -> Floats:
        return _log_change(self.y[:, None], self._expected(centre), step)

    def tilted_mode(self, start: Floats, pull: Floats, precision: Floats) -> Floats:
        """In closed form, by Wright's omega function.

        With a = start + (y + pull) / precision, w = a − η solves w + log w = a + log(size rate / precision).
        """
        reach, log_ratio = (
            start + (self.y[:, None] + pull) / precision,
            np.log(self._at_origin[:, None] / precision),
        )
        omega = scipy.special.wrightomega(reach + log_ratio)
        # The two forms are equal. Each is used where it does not cancel.
        return np.where(omega > 1, np.log(np.maximum(omega, 1)) - log_ratio, reach - omega)

    @property
    def _at_origin(self) -> Floats:
        """The expected count at η = 0."""
        return self.size * self.rate

    def _expected(self, eta: Floats) -> Floats:
        expected: Floats = self._at_origin[:, None] * np.exp(np.minimum(eta, _LARGEST_EXPONENT))
        return expected


def _log_change(y: Floats, expected: Floats, step: Floats) -> Floats:
    """y · step − expected · expm1(step): what log ℓ gains when the log of the expected count takes a step."""
    logs = np.minimum(step, _LARGEST_EXPONENT)
    np.expm1(logs, out=logs)
    logs *= -expected
    logs += y * step
    return logs


@dataclass(frozen=True)
class Poisson(NonConjugate):
    """A count of events, whose log mean is the linear predictor. Exposure goes in ``offset(log(people))``.

    Examples
    --------
    >>> import quadmix as qm
    >>> data = {"cases": [12, 45, 31, 118], "people": [1e3, 2e3, 3e3, 5e3], "old": [0, 1, 0, 1]}
    >>> fit = qm.fit("cases ~ old + offset(log(people))", data, family=qm.Poisson())
    >>> round(float(fit.mean["old"]), 1)
    0.8
    """

    name = "poisson"
    how_to_merge_rows = (
        "Sum the counts and the exposure of each distinct cell with groupby(...).agg(...).compute(), and fit "
        "that frame with offset(log(exposure))."
    )
    _hard_data = "Few events, or groups with none,"

    @property
    def link_function(self) -> Link:
        return Log()

    @property
    def wording(self) -> Wording:
        return Wording(
            model="Poisson",
            description="poisson, log link",
            without_sigma="a Poisson model",
            units="log rate",
            expected="expected count",
            observed="count",
            separation="single out rows whose counts are all zero",
        )

    def check_arguments(self, given: Collection[str], columns: int) -> None:
        if columns > 1:
            raise FormulaError(
                "cbind(yes, no) is for counts of successes, with family='binomial'. A Poisson outcome is "
                "one count."
            )
        if refused := [role for role in ("weights", "se", "trials") if role in given]:
            raise DataError(
                f"{refused[0]} cannot be used with family='poisson'. Put an exposure in the formula, as in "
                "offset(log(people)), or give counts of identical rows as frequencies=."
            )

    def check_labels(self, text: str, name: str, levels: pd.Index) -> None:
        raise DataError(
            f"The outcome {shown(name)} holds the labels {listing(levels, 4)}, and a Poisson outcome is a "
            "count. Convert the column to numbers, or count the rows of each kind."
        )

    def read(self, columns: Sequence[OutcomeColumn], trials: Floats | None) -> dict[str, Floats]:
        y = columns[0].values
        remedy = (
            "A Poisson outcome is a whole number of events, from 0. For a rate, give the count and put its "
            "exposure in the formula, as in offset(log(people))."
        )
        refuse_values(not_counts(y), y, f"The outcome {shown(columns[0].name)}", remedy)
        return {"y": np.rint(y)}

    def likelihood(self, y: Floats, size: Floats) -> Likelihood:
        return PoissonLikelihood(y, size)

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

    def check_fit(self, outcome: str, fitted: Callable[[], Fitted]) -> None:
        """Pearson's test for overdispersion, with weights 1 / (μ + 1) so that no rare event decides it.

        A row of leverage h should have E (y − μ)² = μ (1 − h), with a variance under μ + 2 μ².
        """
        y, copies, cell, cells, slope, leverage = fitted()
        expected = (np.maximum(cells.y - slope, 0) / cells.size)[cell]  # as a slope is y − μ
        weights = copies / (expected + 1)
        found = weights @ (y - expected) ** 2
        due = weights @ (expected * np.maximum(1 - leverage / cells.size, 0)[cell])
        error = np.sqrt(weights @ (expected * (1 + 2 * expected) / (expected + 1)))
        if found > _PLAIN_RATIO * due > 0 and found - due > _PLAIN_SCORE * error:
            warn(
                f"{outcome!r} is overdispersed: it varies about {found / due:.3g} times as much as a "
                "Poisson count would, so the intervals are too narrow. Give each row an effect of its own: "
                "add a column that numbers the rows, and the term (1|row)."
            )

    def predictive(
        self, mean: Floats, sd: Floats, size: Floats, draws: Callable[[Ints], Floats], probabilities: Floats
    ) -> Floats:
        """A mixture of Poisson distributions, whose variance is E μ + var μ."""
        rates = np.minimum(strata(draws(np.arange(len(mean)))), np.exp(_LARGEST_EXPONENT))
        # Bernstein's inequality bounds the quantiles of the lowest and the highest rate.
        below, above = -np.log(probabilities), -np.log1p(-probabilities)
        low = np.maximum(np.floor(rates[0] - np.sqrt(2 * below * rates[0])) - 1, -1)
        high = np.ceil(rates[-1] + np.sqrt(2 * above * rates[-1]) + above)

        def distribution(counts: Floats) -> Floats:
            reached: Floats = scipy.special.pdtr(counts, rates).mean(axis=0)
            return reached

        return np.column_stack(
            [mean, np.sqrt(mean + sd**2), count_quantiles(distribution, low, high, probabilities)]
        )

    def draw(self, mean: Floats, size: Floats, sigma: Floats, rng: np.random.Generator) -> Floats:
        return np.where(mean < _NOISELESS, rng.poisson(np.minimum(mean, _NOISELESS)), mean)

    def residual_variance(self, mean: Floats, variance: Floats, size: float, sigma: Floats) -> Floats:
        return mean

    def latent_variance(self, y: float, size: float) -> float:
        """log(1 + 1 / y): the variance of the log of a log-normal variable whose mean and variance are y."""
        return float(np.log1p(1 / y))
