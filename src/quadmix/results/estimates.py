"""The table that most members return, and the checks on what may be asked of it."""

from numbers import Integral, Real

import numpy as np
import pandas as pd

from quadmix.arrays import Bools, Floats
from quadmix.design.frames.areas import with_categories
from quadmix.errors import AccuracyWarning, QuadmixError, warn
from quadmix.families.links import Link, Predictors
from quadmix.posterior.interface import Combinations, Posterior
from quadmix.results.display.digits import ESTIMATES
from quadmix.results.record import Record

MAX_DRAWN_NUMBERS = 250_000_000
MAX_COVARIANCE_SIDE = 10_000
_HEAVY_TAIL = 1.5  # an sd over its Gaussian's. A new level among 20 that are well measured has about 1.1.
_ROUNDING = 1e-12
_TINY = np.finfo(float).tiny


def cuts(prob: float) -> Floats:
    """The probabilities of `lower`, `median` and `upper`."""
    if not (isinstance(prob, float | Real) and 0 < prob < 1):
        raise QuadmixError(f"prob is {prob!r:.80}. Give a number between 0 and 1, such as 0.95.")
    return np.array([(1 - prob) / 2, 0.5, (1 + prob) / 2], dtype=float)


def as_table(values: Floats, index: pd.Index) -> pd.DataFrame:
    """Label an (m, 5) array of estimates. The index is copied, as the user may rename it."""
    return pd.DataFrame(values, index=index.copy(), columns=ESTIMATES)


def by_category(index: pd.Index, record: Record) -> pd.Index:
    """The index with a last level for the outcome's categories, if it has any."""
    categories = record.family.categories
    return index if categories is None else with_categories(index, categories)


def estimates(posterior: Posterior, combinations: Combinations, probabilities: Floats) -> Floats:
    """(m, 5): the mean, sd and quantiles of each combination."""
    if not len(combinations):
        return np.empty((0, len(ESTIMATES)))
    moments = posterior.moments(combinations)
    return np.column_stack([*moments, posterior.quantiles(combinations, probabilities)])


def expected_moments(posterior: Posterior, link: Link, combinations: Combinations) -> tuple[Floats, Floats]:
    """The mean and sd of the inverse link of each combination: (m,) each.

    Under an unbounded link they can rest on the few nodes with the largest scales. That shows as an sd far
    above the one that a single Gaussian of the same mean and variance would give.
    """
    symmetric = np.zeros(len(combinations))
    mean, sd = link.moments(
        Predictors(
            batch.weights,
            batch.mean,
            np.sqrt(np.maximum(batch.variance, 0)),
            symmetric if batch.skewness is None else batch.skewness,
        )
        for batch in posterior.components(combinations)
    )
    if np.isinf(link.bounds[1]):
        centre, spread = posterior.moments(combinations)
        gaussian = link.moments([Predictors(np.ones(1), centre[None], spread[None], symmetric)])[1]
        warn_of_heavy_tails(~(sd <= _HEAVY_TAIL * gaussian + _ROUNDING * mean))
    return mean, sd


def warn_of_heavy_tails(heavy: Bools) -> None:
    if heavy.any():
        warn(
            "Some estimates have so long a tail that their means and sds are unreliable, and may be "
            "infinite. That comes of a new or barely seen level, when its group's sd is uncertain. "
            "Medians and intervals are not affected: use those, or give the sd a tighter prior.",
            AccuracyWarning,
        )


def estimates_of_draws(draws: Floats, probabilities: Floats) -> Floats:
    """(m, 5): the mean, sd and quantiles of each row of the (m, s) draws."""
    quantiles = quantiles_of_draws(draws, np.broadcast_to(probabilities, (len(draws), len(probabilities))))
    return np.column_stack([draws.mean(axis=1, dtype=float), draws.std(axis=1, dtype=float), quantiles])


def quantiles_of_draws(draws: Floats, levels: Floats) -> Floats:
    """Hazen's quantiles of each row of draws (m, s), at its own probabilities (m, any)."""
    ranks, ordered = np.clip(levels * draws.shape[1] - 0.5, 0, draws.shape[1] - 1), np.sort(draws, axis=1)
    below, above = (np.take_along_axis(ordered, r.astype(np.intp), 1) for r in (ranks, np.ceil(ranks)))
    return np.where(np.isnan(ordered[:, -1:]), np.nan, below + (above - below) * (ranks % 1))


def known_estimates(values: Floats) -> Floats:
    """(..., 5) for values that have no uncertainty. They may be infinite."""
    return np.where([True, False, True, True, True], values[..., None], 0.0) + 0.0  # and never −0


def covariance_root(draws: Floats, sd: Floats) -> Floats:
    """The (m, s) draws, overwritten by an R such that R Rᵀ has their correlations and the given sds."""
    draws -= draws.mean(axis=1, keepdims=True)
    draws *= (sd / np.sqrt((draws**2).sum(axis=1) + _TINY))[:, None]
    return draws


def check_choice(argument: str, value: object, choices: tuple[str, ...]) -> None:
    if not (isinstance(value, str) and value in choices):
        raise QuadmixError(f"{argument} is {value!r:.80}. Use {' or '.join(map(repr, choices))}.")


def check_draws(draws: int, columns: int, what: str) -> None:
    """Refuse a matrix of draws that would not fit in memory, before any is taken."""
    if isinstance(draws, bool) or not isinstance(draws, int | Integral) or draws < 1:
        raise QuadmixError(f"draws is {draws!r:.80}. Give a whole number above zero.")
    if (size := int(draws) * int(columns)) > MAX_DRAWN_NUMBERS:
        raise QuadmixError(
            f"{draws:,} draws of {columns:,} {what} would take {8 * size / 1e9:,.1f} GB; the limit is "
            f"{MAX_DRAWN_NUMBERS:,} numbers. Ask for at most draws={MAX_DRAWN_NUMBERS // columns}."
        )


def check_covariance(side: int, what: str, remedy: str) -> None:
    """Refuse a covariance matrix that would not fit in memory, before any is taken."""
    if side > MAX_COVARIANCE_SIDE:
        raise QuadmixError(
            f"The covariance of {side:,} {what} would take {8 * side**2 / 1e9:,.1f} GB; the limit is "
            f"{MAX_COVARIANCE_SIDE:,} {what}. {remedy}"
        )
