"""Leave-one-out cross-validation, of rows or of whole levels."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from quadmix.arrays import Floats
from quadmix.design.rows import Indexed, Rows
from quadmix.errors import AccuracyWarning, DataError, warn
from quadmix.posterior.interface import Combinations, Observed, Posterior, Scores
from quadmix.results.prediction.cells import Cells, expanded
from quadmix.results.record import Record
from quadmix.wording import listing


@dataclass(frozen=True, repr=False)
class Loo:
    """The result of `Fit.loo`.

    Attributes
    ----------
    elpd, se : float
        The summed log density of each row or level given the others, and its standard error.
    p_loo : float
        The effective number of parameters.
    pointwise : pandas.Series
        The log density of each row or level. A row with a frequency is listed once, for one of its copies.
        With survey weights, `elpd` and `p_loo` are sums under weights of mean one.
    """

    elpd: float
    se: float
    p_loo: float
    pointwise: "pd.Series[float]"

    def __repr__(self) -> str:
        return f"Loo(elpd={self.elpd:.1f}, se={self.se:.1f}, p_loo={self.p_loo:.1f})"


def error_of_sum(values: Floats, counts: Floats, *, weighted: bool) -> float:
    """The standard error of a sum of values that occur `counts` times, or have those weights of mean one."""
    total, squares = counts.sum(), (values - counts @ values / counts.sum()) ** 2
    return float(np.sqrt((counts**2 if weighted else counts) @ squares * total / max(total - 1, 1)))


def _weighted_scores(posterior: Posterior, observed: Observed) -> Scores:
    """A row leaves with its whole power f, and is scored once: E[ℓ^(1 − f)] / E[ℓ^−f]."""
    powers = observed.copies
    without, scored = (
        posterior.leave_out(replace(observed, powers=np.array([-powers, again])))
        for again in (np.ones(len(powers)), 1 - powers)
    )
    return without._replace(left_out=scored.left_out + scored.left_in)


def observed_in(record: Record, rows: Rows) -> Observed:
    """The fit's rows, as its posterior takes them."""
    no_new_levels = (pd.Index([]),) * len(record.terms)

    def predictors(some: Rows, weights: Floats) -> Combinations:
        return expanded(record.expansion, Cells(record, some, no_new_levels).combinations(), weights)

    return Observed(rows, record.family, predictors)


def leave_out(record: Record, rows: Rows, index: pd.Index, group: str | None) -> Loo:
    """Score each of the fit's rows, or each level of the factor `group`, given all the others."""
    observed = observed_in(record, rows)
    counts, weighted = rows.represented, record.is_weighted
    if weighted and group is not None:
        raise DataError(
            "Whole levels cannot be scored with survey weights, as a level's weighted likelihood is not a "
            "density of its rows. Use loo() without a group, or fit without the weights."
        )
    if weighted:
        scores, kind = _weighted_scores(record.posterior, observed), "rows"
    elif group is None:
        scores, kind = record.posterior.leave_out(observed), "rows"
    else:
        term = next(number for number, term in enumerate(record.terms) if term.factor == group)
        if not isinstance(factor := rows.groups[term], Indexed):
            raise DataError(
                f"A row can belong to several levels of {group!r}, so none can be left out alone. Use loo()."
            )
        present, level = np.unique(factor.codes, return_inverse=True)
        scores, kind = record.posterior.leave_out(observed, level), f"levels of {group!r}"
        index, counts = record.terms[term].levels[present].rename(group), np.ones(len(present))
    if scores.unreliable.any():
        warn(
            f"For {scores.unreliable.sum():,} of the {kind} ({listing(index[scores.unreliable])}), "
            "leaving one out changes the posterior more than its nodes can follow, so those scores are "
            "unreliable. Refit without each to score it.",
            AccuracyWarning,
        )
    elpd, pointwise = float(counts @ scores.left_out), pd.Series(scores.left_out, index, name="elpd")
    error = error_of_sum(scores.left_out, counts, weighted=weighted)
    return Loo(elpd, error, float(counts @ scores.left_in) - elpd, pointwise)
