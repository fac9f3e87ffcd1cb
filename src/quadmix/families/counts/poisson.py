"""A count: y ~ Poisson(exp η). Exposure is an offset, so a row's size is 1 and a cell's is its rows."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy

from quadmix.arrays import Floats
from quadmix.errors import warn
from quadmix.families.counts.events import LARGEST_EXPONENT, CountLikelihood, Counts, poisson_draws
from quadmix.families.family import Fitted, MeanDraws
from quadmix.families.likelihood import Likelihood
from quadmix.families.whole_numbers import count_quantiles, strata

# Overdispersion is plain when the variance is this many times the mean, which makes intervals a fifth too
# narrow, and the excess is this many standard errors, which chance all but never gives.
_PLAIN_RATIO, _PLAIN_SCORE = 1.5, 5.0


class PoissonLikelihood(CountLikelihood):
    """log ℓ = y η − size · rate · (exp η − 1), where η is measured from log(rate)."""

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
        information = self.y[:, None] + 0.5
        return information, information * np.log(information / self._at_origin[:, None])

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
        expected: Floats = self._at_origin[:, None] * np.exp(np.minimum(eta, LARGEST_EXPONENT))
        return expected


def _log_change(y: Floats, expected: Floats, step: Floats) -> Floats:
    """y · step − expected · expm1(step): what log ℓ gains when the log of the expected count takes a step."""
    logs = np.minimum(step, LARGEST_EXPONENT)
    np.expm1(logs, out=logs)
    logs *= -expected
    logs += y * step
    return logs


@dataclass(frozen=True)
class Poisson(Counts):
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
    _model = "Poisson"

    def likelihood(self, y: Floats, size: Floats) -> Likelihood:
        return PoissonLikelihood(y, size)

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
                "Poisson count would, so the intervals are too narrow. Use family='negative-binomial', or "
                "give each row an effect of its own: add a column that numbers the rows, and the term "
                "(1|row)."
            )

    def predictive(
        self, mean: Floats, sd: Floats, size: Floats, draws: MeanDraws, probabilities: Floats
    ) -> Floats:
        """A mixture of Poisson distributions, whose variance is E μ + var μ."""
        rates = np.minimum(strata(draws(np.arange(len(mean)))[0]), np.exp(LARGEST_EXPONENT))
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

    def draw(self, mean: Floats, size: Floats, dispersion: Floats, rng: np.random.Generator) -> Floats:
        return poisson_draws(mean, rng)

    def draw_total(self, mean: Floats, count: Floats, dispersion: Floats, rng: np.random.Generator) -> Floats:
        return poisson_draws(mean * count[:, None], rng)

    def residual_variance(self, mean: Floats, variance: Floats, size: float, dispersion: Floats) -> Floats:
        return mean

    def latent_variance(self, y: float, size: float, dispersion: Floats) -> Floats | float:
        """log(1 + 1 / y): the variance of the log of a log-normal variable whose mean and variance are y."""
        return float(np.log1p(1 / y))
