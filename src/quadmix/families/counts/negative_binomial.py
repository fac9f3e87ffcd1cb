"""An overdispersed count: Poisson, with a rate that is gamma distributed around exp η with the shape r."""

from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np
import scipy

from quadmix.arrays import Floats, Ints
from quadmix.families.counts.events import LARGEST_EXPONENT, CountLikelihood, Counts, poisson_draws
from quadmix.families.family import MeanDraws
from quadmix.families.likelihood import Likelihood
from quadmix.families.whole_numbers import STRATA, count_quantiles

# The default prior's mean, in mean counts. A shape this large adds a tenth to the Poisson variance.
_PRIOR_MEAN = 10.0


@dataclass(frozen=True)
class NegativeBinomialLikelihood(CountLikelihood):
    """log ℓ = y log p + size · r · log(1 − p), where p = μ / (μ + r) has the log odds η + log(rate / r)."""

    shape: Floats = field(default_factory=lambda: np.ones(1))  # r: (N,), or (cells, 1) after `pairs`

    def at(self, shape: Floats | None) -> Self:
        return self if shape is None else replace(self, shape=shape)

    def at_nodes(self, nodes: slice | Ints) -> Self:
        return self.at(self.shape[nodes])

    def pairs(self, cells: Ints, nodes: Ints) -> Self:
        return self.take(cells).at(self.shape[nodes, None])

    def log_constants(self) -> Floats:
        return np.zeros(len(self))

    def shape_constants(self) -> Floats:
        """log(Γ(y + r) / (Γ(r) y!)), through the beta function, which keeps its digits where r is huge."""
        y = self.y[:, None]
        logs: Floats = -scipy.special.betaln(self.shape, y + 1) - np.log(y + self.shape)
        return logs

    def distinct_outcomes(self) -> tuple[Self, Ints]:
        _, first, which = np.unique(self.y, return_index=True, return_inverse=True)
        return self.take(first), which

    def log_density(self, eta: Floats) -> Floats:
        odds = eta + self._odds_at_origin
        excess = np.log1p(np.exp(-np.abs(odds)))
        logs: Floats = self.y[:, None] * (np.minimum(odds, 0.0) - excess)
        logs -= self._failures * (np.maximum(odds, 0.0) + excess)
        return logs

    def log_change(self, centre: Floats, step: Floats) -> Floats:
        """Written for the smaller of p and 1 − p, so that neither a huge count nor a huge shape cancels."""
        odds, y, failures = centre + self._odds_at_origin, self.y[:, None], self._failures
        logs = np.minimum(step * np.where(odds > 0, -1.0, 1.0), LARGEST_EXPONENT)
        np.expm1(logs, out=logs)
        logs *= scipy.special.expit(-np.abs(odds))
        np.log1p(logs, out=logs)
        logs *= -(y + failures)
        logs += np.where(odds > 0, -failures, y) * step
        return logs

    def derivatives(self, eta: Floats) -> tuple[Floats, Floats]:
        odds = np.exp((eta + self._odds_at_origin).clip(-LARGEST_EXPONENT, LARGEST_EXPONENT))
        rest, y, failures = 1 / (1 + odds), self.y[:, None], self._failures
        odds *= rest
        return y * rest - failures * odds, (y + failures) * odds * rest

    def rough_fit(self) -> tuple[Floats, Floats]:
        """Half an event is added, so that a zero has a log."""
        count = self.y[:, None] + 0.5
        information = count / (1 + count / self._failures)
        return information, information * (np.log(count / self.size[:, None]) - self.origin[:, None])

    def _shortened(self, step: Floats) -> Floats:
        """The curvature changes by at most the factor exp|step|, so this much cannot pass the mode."""
        return np.sign(step) * np.log1p(np.abs(step))

    @property
    def _odds_at_origin(self) -> Floats:
        return self.origin[:, None] - np.log(self.shape)

    @property
    def _failures(self) -> Floats:
        return self.size[:, None] * self.shape


@dataclass(frozen=True)
class NegativeBinomial(Counts):
    """A count with the mean ``mu = exp(eta)`` and the variance ``mu + mu² / shape``.

    `shape` is estimated. The smaller it is, the more the counts vary; a huge one gives the Poisson model.
    Exposure goes in ``offset(log(people))``.

    Examples
    --------
    >>> import quadmix as qm
    >>> data = {"visits": [0, 3, 1, 14, 2, 0, 31, 9, 4, 55, 17, 6], "ill": [0] * 6 + [1] * 6}
    >>> fit = qm.fit("visits ~ ill", data, family=qm.NegativeBinomial())
    >>> list(fit.table().index)
    ['Intercept', 'ill', 'shape']
    """

    name = "negative-binomial"
    _model = "negative binomial"
    has_shape = True
    hides_row_effects = True

    def likelihood(self, y: Floats, size: Floats) -> Likelihood:
        return NegativeBinomialLikelihood(y, size)

    def rough_shape(self, cells: Likelihood) -> tuple[float, float]:
        """Overdispersion depends on the shape over the mean count, so the prior follows that mean."""
        return 2.0, _PRIOR_MEAN * max(float(cells.y.sum() / cells.size.sum()), 1.0)

    def predictive(
        self, mean: Floats, sd: Floats, size: Floats, draws: MeanDraws, probabilities: Floats
    ) -> Floats:
        """A mixture over draws at even steps through the ranks of μ, each with its own shape."""
        means, shapes = draws(np.arange(len(mean)))
        means = np.minimum(means, np.exp(LARGEST_EXPONENT))
        squares = means**2
        excess = (mean**2 + sd**2) * (squares @ (1 / shapes)) / (squares.sum(axis=1) + 1e-300)
        ranks = ((np.arange(STRATA) + 0.5) * means.shape[1] / STRATA).astype(np.intp)
        picks = np.argsort(means, axis=1)[:, ranks]
        rates, shape = np.take_along_axis(means, picks, 1).T[:, :, None], shapes[picks].T[:, :, None]
        # Cantelli's inequality bounds each component's quantiles.
        spread = np.sqrt((rates + rates**2 / shape) * probabilities / (1 - probabilities))
        high = np.ceil((rates + spread).max(axis=0))

        def distribution(counts: Floats) -> Floats:
            reached: Floats = scipy.special.betainc(shape, counts + 1, shape / (shape + rates)).mean(axis=0)
            return reached

        quantiles = count_quantiles(distribution, np.full_like(high, -1), high, probabilities)
        return np.column_stack([mean, np.sqrt(mean + sd**2 + excess), quantiles])

    def draw(self, mean: Floats, size: Floats, dispersion: Floats, rng: np.random.Generator) -> Floats:
        return poisson_draws(mean * rng.gamma(dispersion, 1 / dispersion, mean.shape), rng)

    def draw_total(self, mean: Floats, count: Floats, dispersion: Floats, rng: np.random.Generator) -> Floats:
        return poisson_draws(mean * rng.gamma(count[:, None] * dispersion, 1 / dispersion), rng)

    def residual_variance(self, mean: Floats, variance: Floats, size: float, dispersion: Floats) -> Floats:
        return mean + (mean**2 + variance) / dispersion

    def latent_variance(self, y: float, size: float, dispersion: Floats) -> Floats | float:
        """The variance of the log of a log-normal variable with the mean y and the variance y + y² / r."""
        return np.log1p(1 / y + 1 / dispersion)
