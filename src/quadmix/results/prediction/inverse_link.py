"""Summaries of probabilities and counts whose log odds have a known posterior."""

from collections.abc import Iterable

import numpy as np
import scipy

from quadmix.arrays import Floats
from quadmix.posterior.interface import Components

_REACH = 8  # sds on each side of a Gaussian's mean
_FINEST = 7  # past sds of 2**7 on the log odds the integrand is a step, which this grid resolves to 0.002
_BLOCK = 1 << 16
_STRATA = 256


def probability_moments(mixture: Iterable[Components]) -> tuple[Floats, Floats]:
    """The mean and sd of expit(η), where each η is a mixture of Gaussians."""
    sign, raw = None, np.zeros((2, 1))
    for batch in mixture:
        if sign is None:
            # Work with the smaller of p and 1 - p, whose variance does not cancel.
            sign = np.where(batch.mean.mean(axis=0) > 0, -1.0, 1.0)
        skewness = np.broadcast_to(0.0 if batch.skewness is None else batch.skewness * sign, batch.mean.shape)
        raw = raw + batch.weights @ _raw_moments(
            batch.mean * sign, np.sqrt(np.maximum(batch.variance, 0)), skewness
        )
    return np.where(sign == 1, raw[0], 1 - raw[0]), np.sqrt(np.maximum(raw[1] - raw[0] ** 2, 0))


def count_quantiles(chances: Floats, trials: Floats, probabilities: Floats) -> Floats:
    """Quantiles (m, probabilities) of binomial counts, given draws (m, s) of their chance of success."""
    strata = np.quantile(chances, (np.arange(_STRATA) + 0.5) / _STRATA, axis=1)[:, :, None]
    total = trials.astype(np.int64)[:, None]
    # Bisection: the distribution function is below the target at `low`, and reaches it at `high`.
    high = np.repeat(total, len(probabilities), axis=1)
    low = np.full_like(high, -1)
    while np.any(high - low > 1):
        middle = (low + high + 1) // 2
        reached = scipy.special.bdtr(middle, total, strata).mean(axis=0) >= probabilities
        low, high = np.where(reached, low, middle), np.where(reached, middle, high)
    return high.astype(float)


def _raw_moments(mean: Floats, sd: Floats, skewness: Floats) -> Floats:
    """E[p] and E[p²] for p = expit(mean + sd (z + skewness (z² − 1) / 6)), stacked on a new first axis.

    expit has poles at ±iπ, so the trapezoid rule in z errs by about exp(-2π² / (step · sd)). Halving the step
    as the sd doubles keeps that small where Gauss–Hermite would fail.
    """
    out = np.empty((2, mean.size))
    centres, sds, bends = mean.ravel(), sd.ravel(), (sd * skewness / 6).ravel()
    halvings = np.minimum(np.ceil(np.log2(np.maximum(sds, 1))), _FINEST).astype(int)
    for halving in np.flatnonzero(np.bincount(halvings)):
        z = np.linspace(-_REACH, _REACH, 2 * _REACH * 2**halving + 1)[:, None]
        weights = np.exp(-(z[:, 0] ** 2) / 2)
        weights /= weights.sum()
        chosen = np.flatnonzero(halvings == halving)
        for part in np.array_split(chosen, len(chosen) * len(z) // _BLOCK + 1):
            p = scipy.special.expit(centres[part] + sds[part] * z + bends[part] * (z * z - 1))
            out[:, part] = weights @ p, weights @ (p * p)
    return out.reshape(2, *mean.shape)
