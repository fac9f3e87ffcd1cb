"""Structures with an unknown rho, written as a regression of each effect on one other.

    AR1     u_t ~ N(ρ^lag u_s, sd² (1 − ρ^(2 lag)))     for the time s before t; the first is N(0, sd²)
    BYM2    u_i ~ N(w_i, sd² (1 − ρ))                   with w an ICAR effect of variance sd² ρ

Either precision is sparse, on one pattern for every ρ. The w are *hidden*: the solver has them after the
term's own effects, and no row loads on them. At a node the term's root is the row sd · (ρ, √(1 − ρ²)), whose
square is an effect's variance, and which keeps the digits of a ρ near 0 or 1.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from quadmix.arrays import Floats, Ints
from quadmix.priors.structures.intrinsic import Precision

# Of the variance, in either part. Under this the likelihood is flat, and the precision has few digits.
_LEAST_SHARE = 1e-12


class Steps(NamedTuple):
    """The regressions at N nodes, over σ."""

    slopes: Floats  # (levels or 1, N)
    variances: Floats  # (levels or 1, N)
    hidden_root: Floats  # (N, 1, 1) the sd of the hidden effects


@dataclass(frozen=True)
class Autoregression:
    """Exactly one of `lags` and `hidden` is given."""

    parents: Ints  # (levels,) the effect that each is regressed on; −1 for none
    lags: Floats | None = None  # (levels,) since the parent, in steps; 0 where there is none
    hidden: Precision | None = None
    step: str = ""  # in words; a loaded fit has it in its description

    @classmethod
    def over_time(cls, times: Floats, step: str) -> "Autoregression":
        """AR1, for distinct times that are counted in steps."""
        order = np.argsort(times)
        parents, lags = np.full(len(times), -1), np.zeros(len(times))
        parents[order[1:]], lags[order[1:]] = order[:-1], np.diff(times[order])
        return cls(parents, lags, step=step)

    @classmethod
    def around(cls, spatial: Precision) -> "Autoregression":
        """BYM2: each effect is regressed on its own spatial part."""
        return cls(len(spatial) + np.arange(len(spatial)), hidden=spatial)

    def __len__(self) -> int:
        return len(self.parents)

    @property
    def hidden_count(self) -> int:
        return 0 if self.hidden is None else len(self.hidden)

    @property
    def least_rho(self) -> float:
        """A share cannot be negative, and a negative correlation has no fractional power."""
        return -1.0 if self.lags is not None and (self.lags == np.rint(self.lags)).all() else 0.0

    @property
    def times(self) -> Floats:
        """(levels,) the inverse of `over_time`, from 0. Each round doubles the ancestors that are summed."""
        assert self.lags is not None
        times, ancestors = self.lags, np.where(self.parents < 0, np.arange(len(self)), self.parents)
        for _ in range(len(self).bit_length()):
            times, ancestors = times + times[ancestors], ancestors[ancestors]
        return times

    @cached_property
    def _distinct_lags(self) -> tuple[Floats, Ints]:
        assert self.lags is not None
        return np.unique(self.lags, return_inverse=True)

    def steps(self, root: Floats) -> Steps:
        """From the term's (N, 1, 2) root."""
        sd = np.hypot(*root[:, 0].T)
        rho, remainder = root[:, 0, 0] / sd, (root[:, 0, 1] / sd) ** 2
        if self.lags is None:
            spatial, apart = np.maximum([rho, remainder / (1 + rho)], _LEAST_SHARE)
            return Steps(np.ones((1, len(sd))), (sd**2 * apart)[None], (sd * np.sqrt(spatial))[:, None, None])
        lags, which = self._distinct_lags
        logs = np.where(remainder < 0.5, np.log1p(-remainder.clip(max=0.5)), np.log(rho**2 + 1e-300))
        left = np.maximum(-np.expm1(np.outer(lags, logs)), _LEAST_SHARE)
        slopes = np.where(left > _LEAST_SHARE, np.exp(np.outer(lags, logs) / 2), np.sqrt(1 - left))
        slopes *= np.where((lags[:, None] % 2 == 1) & (rho < 0), -1.0, 1.0)
        slopes[lags == 0], left[lags == 0] = 0.0, 1.0
        return Steps(slopes.take(which, axis=0), (left * sd**2).take(which, axis=0), sd[:, None, None])
