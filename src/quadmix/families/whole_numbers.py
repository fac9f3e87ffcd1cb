"""What outcomes that count something share: their check, and the quantiles of their mixtures."""

from collections.abc import Callable

import numpy as np

from quadmix.arrays import Bools, Floats

# Draws of an expected value are thinned to this many quantiles. The last stands for 0.4% of the mass, well
# inside the tail of a 95% interval.
STRATA = 256


def not_counts(values: Floats) -> Bools:
    """Which values are negative or fractional."""
    # A proportion times its trials may miss a whole number by a rounding error.
    return np.asarray((values < 0) | (np.abs(values - np.rint(values)) > 1e-12 * np.maximum(values, 1)))


def strata(draws: Floats) -> Floats:
    """Equally likely values that stand for draws (rows, s), in rising order: (strata, rows, 1)."""
    values: Floats = np.quantile(draws, (np.arange(STRATA) + 0.5) / STRATA, axis=1)[:, :, None]
    return values


def count_quantiles(
    distribution: Callable[[Floats], Floats], low: Floats, high: Floats, probabilities: Floats
) -> Floats:
    """The least count k with distribution(k) ≥ each probability, by bisection: (rows, probabilities).

    It must lie above `low` and at most at `high`, which are whole numbers of that shape.
    """
    # Past 2**53 neighbouring floats are more than one apart.
    while np.any(high - low > np.maximum(1, 1e-15 * high)):
        middle = np.floor((low + high + 1) / 2)
        reached = distribution(middle) >= probabilities
        low, high = np.where(reached, low, middle), np.where(reached, middle, high)
    return high
