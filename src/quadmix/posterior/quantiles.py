"""Quantiles of mixtures of Gaussians, and shorter mixtures that have the same ones."""

import numpy as np
from scipy.special import ndtr, ndtri

from quadmix.arrays import Floats, Ints
from quadmix.integration.roots import solve
from quadmix.progress import batches

_CACHE = 60_000  # numbers at a time


def mixture_quantiles(
    weights: Floats, means: Floats, variances: Floats, probabilities: Floats, tol: float
) -> Floats:
    """(m, probabilities) for weights (N,) and components (N, m), to `tol` in units of their spread."""
    found = np.empty((means.shape[1], len(probabilities)))
    for some in batches(len(found), _CACHE / len(weights)):
        mean, sd = means[:, some].T.copy(), np.sqrt(variances[:, some].T, order="C")
        middle, size = mean @ weights, np.abs(weights) / np.abs(weights).sum()
        mean -= middle[:, None]
        # Heavy tails inflate the sd far beyond the spread of the quantiles; the mean log does not.
        total = np.sqrt(sd**2 + mean**2)
        spread = np.minimum(np.sqrt(total**2 @ size), 2 * np.exp(np.log(total + 1e-150) @ size))
        for column, probability in enumerate(probabilities):
            # The upper tail is the lower tail of the negative, where probabilities keep their digits.
            side = 1.0 if probability <= 0.5 else -1.0
            roots = _roots(weights, side * mean, sd + 1e-150, min(probability, 1 - probability), spread, tol)
            found[some, column] = middle + side * roots * (spread > 1e-140)
    return found


def _roots(
    weights: Floats, mean: Floats, sd: Floats, probability: float, spread: Floats, tol: float
) -> Floats:
    score, rate = float(ndtri(probability)), 1 / sd

    def miss(x: Floats, which: Ints) -> tuple[Floats, Floats]:
        own = slice(None) if len(which) == len(mean) else which
        z = ((x[:, None] - mean[own]) * rate[own]).clip(-38, 38)
        density = np.exp(-0.5 * z * z) * rate[own]
        value, slope = ndtr(z) @ weights - probability, np.maximum(density @ weights, 1e-150)
        bend = -(density * z * rate[own]) @ weights / slope
        newton = -value * np.sqrt(2 * np.pi) / slope
        return value, newton / (1 + (newton * bend / 2).clip(-0.5, 1.0))  # Halley's step

    own = mean + score * sd
    low, high = own.min(axis=1) - 0.1 * spread, own.max(axis=1) + 0.1 * spread
    return solve(miss, (score * spread).clip(low, high), low, high, 0.2 * tol ** (1 / 3) * spread)


def shorten(
    weights: Floats, means: Floats, variances: Floats, cuts: Floats, tol: float
) -> tuple[Ints, Floats]:
    """A few of the components, with new weights that give these mixtures their moments and their mass at `cuts`.

    Components vary smoothly from node to node, so a few span the rest. They are picked greedily, as in a QR
    factorisation with pivoting.
    """
    gaps = means - weights @ means
    squares = gaps**2 + variances
    scale = weights @ squares + 1e-300
    below = ndtr((cuts - means[:, :, None]) / np.sqrt(variances + 1e-300)[:, :, None]).reshape(
        len(weights), -1
    )
    features = np.column_stack([np.ones(len(weights)), gaps / np.sqrt(scale), squares / scale, 10 * below])
    wanted, chosen = weights @ features, []
    left, miss = features * np.sqrt(weights)[:, None], wanted.copy()
    while np.abs(miss).max() > tol and len(chosen) < min(features.shape):
        chosen.append(int(np.einsum("nf,nf->n", left, left).argmax()))
        direction = left[chosen[-1]] / (np.linalg.norm(left[chosen[-1]]) + 1e-300)
        left -= np.outer(left @ direction, direction)
        miss -= (miss @ direction) * direction
    return np.array(chosen), np.linalg.lstsq(features[chosen].T, wanted, rcond=None)[0]
