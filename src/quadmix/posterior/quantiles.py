"""Quantiles of mixtures of Gaussians."""

import numpy as np
from scipy.special import ndtr, ndtri

from quadmix.arrays import Floats, Ints
from quadmix.integration.roots import solve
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
        for column, probability in enumerate(probabilities):
            # The upper tail is the lower tail of the negative, where probabilities keep their digits.
            side = 1.0 if probability <= 0.5 else -1.0
            roots, shifts[some, column] = _roots(
                both, side * mean, sd, min(probability, 1 - probability), spread, tol
            )
            found[some, column] = middle + side * roots * (spread > 1e-140)
    return found, shifts.max(axis=1)


def _roots(
    both: Floats, mean: Floats, sd: Floats, probability: float, spread: Floats, tol: float
) -> tuple[Floats, Floats]:
    score, rate, weights, shifts = float(ndtri(probability)), 1 / sd, both[:, 0].copy(), np.empty(len(mean))

    def miss(x: Floats, which: Ints) -> tuple[Floats, Floats]:
        own = slice(None) if len(which) == len(mean) else which
        z = ((x[:, None] - mean[own]) * rate[own]).clip(-30, 30)
        density = np.exp(-0.5 * z * z) * rate[own]
        (below, doubted), slope = (ndtr(z) @ both).T, np.maximum(density @ weights, 1e-150)
        bend = -(density * z * rate[own]) @ weights / slope
        newton, shifts[own] = (probability - below) * _ROOT_TWO_PI / slope, doubted * _ROOT_TWO_PI / slope
        return below - probability, newton / (1 + (newton * bend / 2).clip(-0.5, 1.0))  # Halley's step

    own = mean + score * sd
    low, high = own.min(axis=1) - 0.1 * spread, own.max(axis=1) + 0.1 * spread
    roots = solve(miss, (score * spread).clip(low, high), low, high, np.sqrt(tol) * spread)
    return roots, np.abs(shifts) / spread


def quantile_features(weights: Floats, means: Floats, variances: Floats, cuts: Floats) -> Floats:
    """(N, features) whose weighted sums are the mixtures' moments, and their masses under `cuts`."""
    gaps = means - weights @ means
    squares = gaps**2 + variances
    scale = weights @ squares + 1e-300
    below = ndtr((cuts - means[:, :, None]) / np.sqrt(variances + 1e-300)[:, :, None])
    return np.column_stack([gaps / np.sqrt(scale), squares / scale, 10 * below.reshape(len(weights), -1)])
