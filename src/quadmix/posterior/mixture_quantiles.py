"""Quantiles of mixtures of Gaussians."""

import numpy as np
import scipy

from quadmix.arrays import Floats, Ints
from quadmix.integration.line_search import solve
from quadmix.progress import batches

_CACHE = 30_000  # numbers at a time: 240 kB, which stays in the processor's cache
_ROOT_TWO_PI = np.sqrt(2 * np.pi)


def mixture_quantiles(
    weights: Floats,
    means: Floats,
    variances: Floats,
    probabilities: Floats,
    tol: float,
    null_rule: Floats | None = None,
) -> tuple[Floats, Floats]:
    """The roots x of Σ_n w_n Φ((x − mean_n) / sd_n) = probability, for m mixtures with the same weights.

    `weights` is (N,), and `means` and `variances` are (N, m). Returns (m, probabilities) the roots, to `tol`
    times each mixture's spread, which is about its sd. Also returns (m,) how many spreads they would move, to
    first order, if `null_rule` (N,) were added to the weights: an error estimate, see `shorten`.
    """
    found, shifts = np.empty((2, means.shape[1], len(probabilities)))
    size = np.abs(weights) / np.abs(weights).sum()
    rules = np.column_stack([weights, np.zeros(len(weights)) if null_rule is None else null_rule])
    for some in batches(len(found), _CACHE / len(weights)):
        mean, variance = means[:, some].T.copy(), variances[:, some].T + 1e-300
        middle, sd = mean @ weights, np.sqrt(variance, order="C")
        mean -= middle[:, None]
        # Heavy tails inflate the sd far beyond the spread of the quantiles, so it is capped at twice the
        # geometric mean of the components' root mean squares.
        squares = variance + mean**2
        spread = np.sqrt(np.minimum(np.abs(squares @ weights), 4 * np.exp(np.log(squares) @ size)))
        starts = spread * _expansion(weights, mean, variance, scipy.special.ndtri(probabilities)[:, None])
        # Halley's step misses by its cube over the square of a width, which is at least the narrowest sd.
        precision = np.maximum(np.sqrt(tol) * spread, np.cbrt(tol / 3 * spread * sd.min(axis=1) ** 2))
        for column, probability in enumerate(probabilities):
            # The upper tail is the lower tail of the negative, where probabilities keep their digits.
            side, tail = (1.0, probability) if probability <= 0.5 else (-1.0, 1 - probability)
            roots, shift = _roots(rules, side * mean, sd, tail, side * starts[column], precision)
            found[some, column], shifts[some, column] = (
                middle + side * roots * (spread > 1e-140),
                shift / spread,
            )
    return found, shifts.max(axis=1)


def _expansion(weights: Floats, mean: Floats, variance: Floats, z: Floats) -> Floats:
    """The Cornish–Fisher quantiles of centred mixtures, in sds, from their skewness γ and excess kurtosis κ.

        z + γ (z² − 1) / 6 + κ z (z² − 3) / 24 − γ² z (2 z² − 5) / 36

    It is only a start, and suits only a nearly Gaussian mixture: from |γ| = 0.7 or |κ| = 1.5, z itself is
    used. `mean` and `variance` are (m, N), the normal scores `z` are (scores, 1), and the result is (scores,
    m).
    """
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
    rules: Floats, mean: Floats, sd: Floats, probability: float, start: Floats, precision: Floats
) -> tuple[Floats, Floats]:
    """One lower-tail quantile of each of m mixtures, by Halley's method on the distribution function F.

    The step is h / (1 + h F″ / 2F′), with h Newton's; the divisor is kept between 1/2 and 2. `rules` (N, 2)
    is the weights and the null rule, and `mean` and `sd` are (m, N). Returns (m,) the roots, and (m,) how far
    the null rule would move them.
    """
    score, rate, weights, shifts = (
        float(scipy.special.ndtri(probability)),
        1 / sd,
        rules[:, 0].copy(),
        np.empty(len(mean)),
    )

    def residual(x: Floats, which: Ints) -> tuple[Floats, Floats]:
        rows = slice(None) if len(which) == len(mean) else which
        z = ((x[:, None] - mean[rows]) * rate[rows]).clip(-30, 30)  # exp(−450) does not underflow
        density = np.exp(-0.5 * z * z) * rate[rows]
        (below, null_sum), slope = (scipy.special.ndtr(z) @ rules).T, np.maximum(density @ weights, 1e-150)
        curvature = (density * z * rate[rows]) @ weights / -slope
        newton, shifts[rows] = (probability - below) * _ROOT_TWO_PI / slope, null_sum * _ROOT_TWO_PI / slope
        return below - probability, newton / (1 + (newton * curvature / 2).clip(-0.5, 1.0))  # Halley's step

    # The components' quantiles bracket the mixture's if no weight is negative; the margin allows for some.
    quantiles = mean + score * sd
    low, high = quantiles.min(axis=1) - 100 * precision, quantiles.max(axis=1) + 100 * precision
    return solve(residual, start.clip(low, high), low, high, precision), np.abs(shifts)


def quantile_features(weights: Floats, means: Floats, variances: Floats, cuts: Floats) -> Floats:
    """What a short rule must reproduce to give m mixtures' quantiles: (N, features), for `shorten`.

    The weighted sums are each mixture's standardised mean and variance, and its mass under each of `cuts` (m,
    any). The masses are multiplied by 10, which turns an error in probability into about one in sds: a
    standard normal's density at its 5% point is 0.1.
    """
    gaps = means - weights @ means
    squares = gaps**2 + variances
    scale = weights @ squares + 1e-300
    below = scipy.special.ndtr((cuts - means[:, :, None]) / np.sqrt(variances + 1e-300)[:, :, None])
    return np.column_stack([gaps / np.sqrt(scale), squares / scale, 10 * below.reshape(len(weights), -1)])
