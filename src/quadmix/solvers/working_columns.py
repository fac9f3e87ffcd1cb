"""The fixed columns as a solver has them, centred or made orthogonal, and their prior in those terms."""

from typing import NamedTuple

import numpy as np

from quadmix.arrays import Floats, Matrix
from quadmix.priors.defaults import DataMoments
from quadmix.priors.distributions import Normal
from quadmix.priors.resolve import ModelPriors


def centring(moments: DataMoments, centre: Floats) -> tuple[Floats, Floats]:
    """The working columns [X, −y], centred if X has a constant column to absorb the means.

    Returns their `mix` (p + 2, p + 1), with working columns = [1, X − centre, y − centre] @ mix, and their
    `frame` (p + 1, p + 1), with working columns = [X, −y] @ frame.
    """
    size = len(centre)
    sign = np.append(np.ones(size - 1), -1.0)
    means, frame = np.zeros(size), np.eye(size)
    constant = np.flatnonzero((moments.fixed_sd == 0) & (moments.fixed_mean != 0))
    if len(constant):
        means[: len(moments.fixed_mean)], means[-1] = moments.fixed_mean, moments.y_mean
        means[constant[0]] = 0.0
        frame[constant[0]] -= sign * means / centre[constant[0]]
    return np.vstack([centre - means, np.eye(size)]) * sign, frame


def mix_for(frame: Floats, moments: DataMoments, centre: Floats) -> Floats:
    """The `mix` (p + 2, p + 1) with [1, X − centre, y − centre] @ mix = [X, −y] @ frame, for any frame."""
    mix, centred = centring(moments, centre)
    # The centring frame is the identity but for one row, so its inverse is 2 I − frame.
    return mix @ ((2 * np.eye(len(centred)) - centred) @ frame)


class FixedPrior(NamedTuple):
    """See `prior_rows`."""

    rows: Floats
    flat: Floats
    constant: float


def prior_rows(priors: ModelPriors, frame: Floats) -> FixedPrior:
    """The fixed effects' prior in the working columns.

    Returns (proper priors, p + 1) the rows whose product with (b, 1) is standard normal; (p, flat priors) a
    basis of the flat directions; and the log of the constant that is left once b has been integrated out,

        log |det frame| − Σ log sd + (flat priors) · log(2π) / 2
    """
    proper = np.array([isinstance(prior, Normal) for prior in priors.coefficients], dtype=bool)
    mean, sd = (
        np.array([(p.mean, p.sd) for p in priors.coefficients if isinstance(p, Normal)]).reshape(-1, 2).T
    )
    mixed = priors.mixing @ frame[:-1]
    rows = mixed[proper]
    rows[:, -1] -= mean
    flat: Matrix = np.zeros((len(proper), 0)) if proper.all() else np.linalg.inv(mixed[:, :-1])[:, ~proper]
    constant = np.linalg.slogdet(frame)[1] - np.log(sd).sum() + flat.shape[1] * np.log(2 * np.pi) / 2
    return FixedPrior(rows / sd[:, None], flat, float(constant))
