"""A smooth density through the quantiles of a scale.

The posterior is the prior, which is known exactly, times a marginal likelihood. The log of that is fitted to
the masses between the quantiles as a cubic spline. It levels off as an sd nears zero or a correlation ±1, so
the density behaves there as the prior does. Differences of the quantiles would magnify their errors instead.
"""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import product

import numpy as np
import scipy

from quadmix.arrays import Floats

SCORES = np.linspace(-3, 3, 25, dtype=float)  # the normal scores of the quantiles
_MOST_KNOTS = 9
# t levels off beyond the quantile of one of these scores. The median's gives no room for lumps near an end.
_BENDS = (-1.28, 0.0)
_PIECES = 8  # of each bin, for the midpoint rule


@dataclass(frozen=True)
class LogSpline:
    """prior(x) · exp(spline(t(x))), where t is about log(x), or the logit of x between its `ends`."""

    log_prior: Callable[[Floats], Floats]
    ends: tuple[float, float] | None
    bends: Floats  # the values below and above which t levels off
    knots: Floats  # the first and last bound the range that was fitted
    coefficients: Floats

    def __call__(self, x: Floats) -> Floats:
        return np.exp(self.log_prior(x) + self.basis(x, len(self.coefficients)) @ self.coefficients)

    def basis(self, x: Floats, size: int) -> Floats:
        """(x, size): powers of t up to the third, then a truncated cube for each inner knot."""
        t, knots = self._axis(x), self._axis(self.knots)
        inside = t.clip(knots[0], knots[-1])[:, None]
        powers, cubes = np.arange(4), np.maximum(inside - knots[1:-1], 0)
        values = np.hstack([inside**powers, cubes**3])
        slopes = np.hstack([powers * inside ** np.maximum(powers - 1, 0), 3 * cubes**2])
        # Beyond the quantiles a cubic could turn upwards, so it goes on as a line.
        continued: Floats = values + slopes * (t[:, None] - inside)
        return continued[:, :size]

    def _axis(self, x: Floats) -> Floats:
        """t, from −1 to 1 over the knots. Towards zero it is linear in x², as the likelihood is."""
        low, high = self.bends
        both = np.concatenate([self.knots[[0, -1]], x])
        if self.ends is None:
            t = np.log(np.hypot(both, low))
        else:
            start, end = self.ends
            t = np.log(((both - start) + (low - start)) / ((end - both) + (end - high)))
        scaled: Floats = 2 * (t[2:] - t[0]) / (t[1] - t[0]) - 1
        return scaled


def fit_density(
    quantiles: Floats, log_prior: Callable[[Floats], Floats], ends: tuple[float, float] | None, error: float
) -> LogSpline:
    """From the quantiles at `SCORES`, which are good to about `error` sds.

    They count as a sample that would give a mean as precisely, and Schwarz's criterion picks the spline.
    """
    edges, first = np.unique(np.maximum.accumulate(quantiles), return_index=True)
    scores = SCORES[first]
    masses, count = np.diff(scipy.special.ndtr(scores)), (2.5 / error) ** 2
    widths = np.diff(edges)[:, None] / _PIECES
    x = edges[:-1, None] + widths * (np.arange(_PIECES) + 0.5)
    base = log_prior(x.ravel()).reshape(x.shape) + np.log(widths)
    fits = []
    for score, size in product(_BENDS, range(3, 5 + _MOST_KNOTS)):
        bends = np.interp([score, -score], scores, edges)
        inner = np.interp(np.linspace(-2.2, 2.6, max(size - 2, 2))[1:-1], scores, edges)
        knots = np.concatenate([edges[:1], inner, edges[-1:]])
        basis = LogSpline(log_prior, ends, bends, knots, np.empty(0)).basis(x.ravel(), size)
        coefficients, deviance = _scored(basis.reshape(*x.shape, size), base, masses)
        fits.append((count * deviance + size * np.log(count), bends, knots, coefficients))
    return LogSpline(log_prior, ends, *min(fits, key=lambda fit: fit[0])[1:])


def _scored(basis: Floats, base: Floats, masses: Floats) -> tuple[Floats, float]:
    """Fisher scoring for the bins' masses Σ exp(base + basis · b), as Poisson means: b and the deviance."""
    roots, start = np.sqrt(masses), np.log(masses) - base.mean(axis=1) - np.log(_PIECES)
    coefficients = np.linalg.lstsq(basis.mean(axis=1) * roots[:, None], start * roots, rcond=None)[0]
    best = coefficients, np.inf
    for _ in range(20):
        pieces = np.exp((base + basis @ coefficients).clip(-300, 30))
        fitted = pieces.sum(axis=1)
        deviance = 2 * float(np.sum(masses * np.log(masses / fitted) + fitted - masses))
        if not deviance < 0.999 * best[1]:
            break
        best, roots = (coefficients, deviance), np.sqrt(fitted)
        slopes = np.einsum("bp,bpk->bk", pieces, basis) / roots[:, None]
        coefficients = coefficients + np.linalg.lstsq(slopes, (masses - fitted) / roots, rcond=None)[0]
    return best
