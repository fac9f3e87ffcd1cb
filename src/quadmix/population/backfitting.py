"""A quick additive fit: least squares on the fixed columns, and a shrunken mean for each level of a factor.

It needs no prior, no family and no iteration to convergence, and each step is one pass over the rows.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from quadmix.arrays import Floats, Ints, totals
from quadmix.design.fixed_columns import Columns
from quadmix.progress import batches

_SWEEPS = 5
_NUMBERS = 1 << 20  # of the fixed columns, written out at a time
_MOST_RATIO = 1e12


class LeastSquares:
    """Weighted regression on a constant and the fixed columns, which may be collinear."""

    def __init__(self, columns: Columns, weights: Floats) -> None:
        self._columns, self._shares = columns, weights / weights.sum()
        self._together, width = np.zeros(len(columns), np.intp), len(columns.names)
        mean, covariance = self._sums(self._shares), np.zeros((width, width))
        for part in batches(len(columns), _NUMBERS // max(width, 1)):
            centred = (columns.take(part).transposed() - mean[:, None]) * np.sqrt(self._shares[part])
            covariance += centred @ centred.T
        sd = np.sqrt(np.diag(covariance))
        scale = 1 / np.where(sd > 1e-9 * np.abs(mean), sd, np.inf)  # a constant column keeps only rounding
        scales = np.outer(scale, scale)
        self._inverse = scales * np.linalg.pinv(covariance * scales, 1e-10, hermitian=True)

    def residuals(self, values: Floats) -> Floats:
        """The values (rows,) less their fit."""
        centred: Floats = values - self._shares @ values
        centred -= self._columns.times(self._inverse @ self._sums(self._shares * centred))
        return centred - float(self._shares @ centred)

    def _sums(self, values: Floats) -> Floats:
        return np.asarray(self._columns.sums(self._together, 1, values)[0])


class LevelMeans(NamedTuple):
    ratio: float  # λ, the variance between levels over that within them
    shrunken: Floats  # (columns, levels) each mean times λ F / (1 + λ F), where F is the level's mass


class OneWay:
    """The one-way analysis of variance of rows that occur `counts` times, with the precisions `size`."""

    def __init__(self, codes: Ints, counts: Floats, size: Floats) -> None:
        self.codes, self._masses = codes, counts * size
        self.mass = totals(codes, self._masses)  # (levels,)
        self._total, self._per_mass = self.mass.sum(), 1 / np.where(self.mass > 0, self.mass, np.inf)
        taken = totals(codes, counts * self._masses) @ self._per_mass  # the levels, if the counts are ones
        # The within sum of squares is expected to be σ² · freedom, and the between σ² · noise + τ² · spread.
        self._freedom = counts.sum() - taken
        self._noise = taken - counts @ self._masses / self._total
        self._spread = self._total - self.mass @ self.mass / self._total
        # One level, or one row a level, leaves nothing to compare.
        self._is_blind = self._freedom < 1e-9 * counts.sum() or self._spread < 1e-9 * self._total

    def means(self, columns: Floats) -> LevelMeans:
        """Of (columns, rows), about their overall means. The columns' sums of squares are pooled."""
        sums, squares = np.empty((len(columns), len(self.mass))), 0.0
        for out, column in zip(sums, columns, strict=True):
            centred = column - self._masses @ column / self._total
            weighted = self._masses * centred
            out[:], squares = totals(self.codes, weighted), squares + weighted @ centred
        ratio, between = 0.0, (sums**2 @ self._per_mass).sum()
        if not self._is_blind:
            within = (squares - between) / self._freedom
            if (excess := (between - within * self._noise) / self._spread) > 0:
                ratio = float(excess / max(within, excess / _MOST_RATIO))
        return LevelMeans(ratio, ratio * sums / (1 + ratio * self.mass))


class Backfitted(NamedTuple):
    residuals: Floats  # (rows,)
    slopes: Floats  # (extra columns,)
    effects: list[Floats]  # for each factor (levels,)


def backfit(
    values: Floats, fixed: LeastSquares, factors: Sequence[OneWay], extra: Floats | None = None
) -> Backfitted:
    """Fit the fixed columns and each factor in turn to what the others leave of the values (rows,).

    `extra` (columns, rows) are further fixed columns, of a size near one. `fixed` must be unweighted.
    """
    extra = np.empty((0, len(values))) if extra is None else extra
    # By Frisch and Waugh, their slopes are those on what the fixed columns leave of them.
    new = np.array([*map(fixed.residuals, extra)]).reshape(extra.shape)
    inverse = np.linalg.inv(new @ new.T + 1e-10 * len(values) * np.eye(len(new)))
    slopes, effects = np.zeros(len(new)), [np.zeros(len(factor.mass)) for factor in factors]
    for sweep in range(_SWEEPS + 1 if factors else 1):
        for factor, effect in zip(factors, effects, strict=True) if sweep else ():
            values = values + effect[factor.codes]
            effect[:] = factor.means(values[None]).shrunken[0]
            values -= effect[factor.codes]
        values = fixed.residuals(values)
        if len(new):
            step = inverse @ (new @ values)
            values, slopes = values - step @ new, slopes + step
    return Backfitted(values, slopes, effects)
