"""How much a posterior owes to its default priors, from what the fit has already computed."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from quadmix.arrays import Bools, reweighted
from quadmix.posterior.interface import Posterior
from quadmix.priors.distributions import HalfNormal, Normal, ScalePrior, log_density_of_log
from quadmix.priors.names import INTERCEPT
from quadmix.priors.resolve import ModelPriors

_SHIFT = 0.2  # in posterior sds
# Beside a factor of few levels the intercept is always moved a little, and their effects make up for it.
_INTERCEPT_SHIFT = 0.5
_SHARE = 0.5  # of the posterior's precision
# An sd of few levels follows its prior whatever that is. The data push against it only where the mean
# is this many times the prior's scale, which leaves a twentieth of the prior above it.
_PUSHED = 2.0
_WIDER = 4.0
_RISE = 0.5  # in posterior sds


class HeldScale(NamedTuple):
    name: str
    prior: HalfNormal
    mean: float
    rise: float  # of the mean under a wider prior, in posterior sds; the nodes may not reach all of it


def held_coefficients(posterior: Posterior, priors: ModelPriors, names: Sequence[str]) -> Bools:
    """Which fixed effects owe much of their mean or of their precision to default priors.

    With z the quantities that those priors make standard normal and S their posterior covariance, weakening
    the priors moves the means at the rate S z, and the covariance at the rate S².
    """
    held = np.array([name in priors.defaults for name in names], dtype=bool)
    mean, sd = (own[: len(names)] for own in posterior.coefficient_moments())
    if not held.any() or not np.isfinite(sd).all():
        return np.zeros(len(names), dtype=bool)
    normals = [p for p, own in zip(priors.coefficients, held, strict=True) if own and isinstance(p, Normal)]
    centre, width = np.array([(prior.mean, prior.sd) for prior in normals]).T
    rows = priors.mixing[held] / width[:, None]
    covariance = posterior.fixed_covariance(rows)
    leverage = covariance / np.sqrt(covariance.diagonal().clip(min=1e-300))[:, None]
    shift = leverage @ (rows @ mean - centre / width)
    allowed = np.array([_INTERCEPT_SHIFT if name == INTERCEPT else _SHIFT for name in names])[held]
    held[held] = (np.abs(shift) > allowed) | ((leverage**2).sum(axis=1) > _SHARE)
    return held


def held_scales(posterior: Posterior, defaults: dict[int, tuple[str, ScalePrior]]) -> Iterator[HeldScale]:
    """The scales that a wider prior would raise. `defaults` has the names and priors, by place."""
    mean, sd = posterior.scale_moments()
    for place, (name, prior) in defaults.items():
        if isinstance(prior, HalfNormal) and mean[place] > _PUSHED * prior.scale:
            weights, scales = posterior.scale_nodes()
            logs = np.log(scales[:, place])
            ratios = log_density_of_log(HalfNormal(_WIDER * prior.scale), logs) - log_density_of_log(
                prior, logs
            )
            rise = float((reweighted(weights, ratios) - weights) @ scales[:, place] / sd[place])
            if rise > _RISE:
                yield HeldScale(name, prior, float(mean[place]), rise)
