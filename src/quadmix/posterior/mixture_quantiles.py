"""Quantiles of mixtures of Gaussians."""

import numpy as np
import scipy

from quadmix.arrays import Floats, Ints
from quadmix.integration.line_search import solve
from quadmix.progress import batches

_CACHE = 30_000  # numbers at a time
_ROOT_TWO_PI = np.sqrt(2 * np.pi)


def mixture_quantiles(
    weights: Floats,
    means: Floats,
    variances: Floats,
    probabilities: Floats,
    tol: float,
    doubt: Floats | None = None,
) -> tuple[Floats, Floats]:
    """(m, probabilities) for weights (N,) and components (N, m), to `tol` in units of their spread.

    Also (m,) how far, in those units, they would move if `doubt` were added to the weights.
    """
    found, shifts = np.empty((2, means.shape[1], len(probabilities)))
    size = np.abs(weights) / np.abs(weights).sum()
    both = np.column_stack([weights, np.zeros(len(weights)) if doubt is None else doubt])
    for some in batches(len(found), _CACHE / len(weights)):
        mean, variance = means[:, some].T.copy(), variances[:, some].T + 1e-300
        middle, sd = mean @ weights, np.sqrt(variance, order="C")
        mean -= middle[:, None]
        # Heavy tails inflate the sd far beyond the spread of the quantiles; the mean log does not.
        squares = variance + mean**2
        spread = np.sqrt(np.minimum(np.abs(squares @ weights), 4 * np.exp(np.log(squares) @ size)))
        starts = spread * _expansion(weights, mean, variance, scipy.special.ndtri(probabilities)[:, None])
        # Halley's step misses by its cube over the square of a width, which is at least the narrowest sd.
        precision = np.maximum(np.sqrt(tol) * spread, np.cbrt(tol / 3 * spread * sd.min(axis=1) ** 2))
        for column, probability in enumerate(probabilities):
            # The upper tail is the lower tail of the negative, where probabilities keep their digits.
            side, tail = (1.0, probability) if probability <= 0.5 else (-1.0, 1 - probability)
            roots, shift = _roots(both, side * mean, sd, tail, side * starts[column], precision)
            found[some, column], shifts[some, column] = (
                middle + side * roots * (spread > 1e-140),
                shift / spread,
            )
    return found, shifts.max(axis=1)


def _expansion(weights: Floats, mean: Floats, variance: Floats, z: Floats) -> Floats:
    """(scores, m) the Cornish–Fisher quantiles of centred mixtures (m, N), in sds; z where it would fail."""
    unit = 1 / (np.abs((variance + mean**2) @ weights)[:, None] + 1e-290)
    gaps, variance = mean**2 * unit, (variance * unit).clip(max=1e100)
    skew = (mean * (gaps + 3 * variance)) @ weights * np.sqrt(unit[:, 0])
    excess = (gaps * gaps + 3 * variance * (2 * gaps + variance)) @ weights - 3
    skew, excess = np.where((np.abs(skew) < 0.7) & (np.abs(excess) < 1.5), (skew, excess), 0.0)
    scores: Floats = (
        z + skew * (z**2 - 1) / 6 + z * (excess * (z**2 - 3) / 24 - skew**2 * (2 * z**2 - 5) / 36)
    )
    return scores


def _roots(
    both: Floats, mean: Floats, sd: Floats, probability: float, start: Floats, precision: Floats
) -> tuple[Floats, Floats]:
    score, rate, weights, shifts = (
        float(scipy.special.ndtri(probability)),
        1 / sd,
        both[:, 0].copy(),
        np.empty(len(mean)),
    )

    def miss(x: Floats, which: Ints) -> tuple[Floats, Floats]:
        own = slice(None) if len(which) == len(mean) else which
        z = ((x[:, None] - mean[own]) * rate[own]).clip(-30, 30)
        density = np.exp(-0.5 * z * z) * rate[own]
        (below, doubted), slope = (scipy.special.ndtr(z) @ both).T, np.maximum(density @ weights, 1e-150)
        bend = (density * z * rate[own]) @ weights / -slope
        newton, shifts[own] = (probability - below) * _ROOT_TWO_PI / slope, doubted * _ROOT_TWO_PI / slope
        return below - probability, newton / (1 + (newton * bend / 2).clip(-0.5, 1.0))  # Halley's step

    own = mean + score * sd
    low, high = own.min(axis=1) - 100 * precision, own.max(axis=1) + 100 * precision
    return solve(miss, start.clip(low, high), low, high, precision), np.abs(shifts)


def quantile_features(weights: Floats, means: Floats, variances: Floats, cuts: Floats) -> Floats:
    """(N, features) whose weighted sums are the mixtures' moments, and their masses under `cuts`."""
    gaps = means - weights @ means
    squares = gaps**2 + variances
    scale = weights @ squares + 1e-300
    below = scipy.special.ndtr((cuts - means[:, :, None]) / np.sqrt(variances + 1e-300)[:, :, None])
    return np.column_stack([gaps / np.sqrt(scale), squares / scale, 10 * below.reshape(len(weights), -1)])
