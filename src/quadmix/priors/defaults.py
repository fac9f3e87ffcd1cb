"""Default priors, in the data's own units."""

import math
from dataclasses import dataclass

import numpy as np

from quadmix.arrays import Floats
from quadmix.design.rows import Term
from quadmix.priors.distributions import LKJ, CentredNormal, HalfNormal, Normal

CORRELATION = LKJ(2)
_COEFFICIENT_WIDTH = 2.5


@dataclass(frozen=True)
class DataMoments:
    """What the defaults need of the data.

    All are taken with frequencies and without precision weights. An sd has ddof=1, and is exactly 0 for a
    constant. A matrix group has mean 0, and sd = rms = the root mean square of its non-zero entries.
    """

    y_mean: float  # net of the offset, as are the next two; under a link, see `prior_scale`
    y_sd: float
    y_rms: float
    fixed_mean: Floats  # (p,)
    fixed_sd: Floats
    fixed_rms: Floats
    constant: Floats | None  # (p,) c with X c = 1 and exact zeros elsewhere, if the columns span a constant
    effect_mean: tuple[Floats, ...]  # for each term (size,)
    effect_sd: tuple[Floats, ...]
    effect_rms: tuple[Floats, ...]


@dataclass(frozen=True)
class Defaults:
    """The default prior of each parameter of one model."""

    moments: DataMoments

    def _spread(self, sd: float, rms: float) -> float:
        """Without a constant in the model, the coefficients must also carry the distance from zero."""
        return float(sd if sd > 0 and self.moments.constant is not None else rms) or 1.0

    @property
    def _outcome_spread(self) -> float:
        return self._spread(self.moments.y_sd, self.moments.y_rms)

    def coefficient(self, j: int, names: tuple[str, ...]) -> Normal:
        """Columns that add up to a constant share the intercept's role, and so its centred prior."""
        moments, constant = self.moments, self.moments.constant
        spread = self._spread(moments.fixed_sd[j], moments.fixed_rms[j])
        sd = _COEFFICIENT_WIDTH * self._outcome_spread / spread
        if constant is None or constant[j] == 0:
            return Normal(0.0, sd)
        mean = moments.y_mean * constant[j]
        others = np.flatnonzero((constant == 0) & (moments.fixed_mean != 0))
        values = constant[j] * moments.fixed_mean[others]
        at = tuple(zip([names[k] for k in others], values.tolist(), strict=True))
        return CentredNormal(mean, sd, at) if at else Normal(mean, sd)

    def sd(self, index: int, term: Term, effect: int) -> HalfNormal:
        """For one effect of the term at `index`."""
        moments = self.moments
        spreads = list(map(self._spread, moments.effect_sd[index], moments.effect_rms[index]))
        if term.size > 1 and term.effects[effect] == "1":
            # The intercept lies where the slopes' columns are zero, which may be far from the data.
            distances = np.delete(moments.effect_mean[index] / spreads, effect)
            return HalfNormal(self._outcome_spread * math.hypot(1.0, *distances))
        return HalfNormal(self._outcome_spread / spreads[effect])

    def sigma(self) -> HalfNormal:
        """For the residual sd."""
        return HalfNormal(self._outcome_spread)
