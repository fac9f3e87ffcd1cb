"""What the families share whose rows are trials, each of which falls in one of two or more categories."""

import numpy as np
import scipy

from quadmix.arrays import Floats
from quadmix.families.family import MeanDraws, NonConjugate, Observations
from quadmix.families.whole_numbers import count_quantiles, strata


class Trials(NonConjugate):
    """A family whose expected outcome is a chance, and whose size is a number of trials."""

    hides_row_effects = True  # a mixture of single trials is a single trial

    def sizes(self, rows: Observations) -> Floats:
        return np.ones(len(rows)) if rows.trials is None else rows.trials

    def predictive(
        self, mean: Floats, sd: Floats, size: Floats, draws: MeanDraws, probabilities: Floats
    ) -> Floats:
        """A mixture of binomials. With categories, each row here is one category of a row of the data.

        A single trial needs no draws, as its mean says everything.
        """
        quantiles = (1 - mean[:, None] < probabilities) * size[:, None]
        if len(several := np.flatnonzero(size > 1)):
            chances, trials = strata(draws(several)[0]), size[several, None]
            high = np.repeat(trials, len(probabilities), axis=1)

            def distribution(counts: Floats) -> Floats:
                below: Floats = scipy.special.bdtr(counts, trials.astype(np.int64), chances).mean(axis=0)
                return below

            quantiles[several] = count_quantiles(distribution, np.full_like(high, -1), high, probabilities)
        variance = size * (mean * (1 - mean) + (size - 1) * sd**2)
        return np.column_stack([size * mean, np.sqrt(variance), quantiles])

    def residual_variance(self, mean: Floats, variance: Floats, size: float, dispersion: Floats) -> Floats:
        """E μ (1 − μ), for each category if there are any."""
        return mean * (1 - mean) - variance


def log_arrangements(counts: Floats, size: Floats) -> Floats:
    """The logs of the multinomial coefficients of counts (K, rows)."""
    if size.max(initial=0.0) <= 1:
        return np.zeros(len(size))
    logs: Floats = scipy.special.gammaln(size + 1) - scipy.special.gammaln(counts + 1).sum(axis=0)
    return logs
