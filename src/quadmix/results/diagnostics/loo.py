"""Leave-one-out cross-validation, of rows or of whole levels."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from quadmix.arrays import Floats, Ints, totals
from quadmix.design.repeated_rows import distinct_rows
from quadmix.design.rows import Indexed, Rows
from quadmix.errors import AccuracyWarning, DataError, QuadmixError, warn
from quadmix.posterior.leave_out.at_a_node import (
    BinomialRows,
    GaussianRows,
    blocks_of_rows,
    single_rows,
    touched,
)
from quadmix.posterior.leave_out.over_nodes import Scores, score
from quadmix.posterior.mixture import Mixture
from quadmix.progress import showing
from quadmix.results.prediction.cells import Cells
from quadmix.results.prediction.draw_tables import noise_variances
from quadmix.results.record import Record
from quadmix.solvers.conditional import Conditional
from quadmix.solvers.propagation.tilted import log_choices
from quadmix.wording import listing

_WIDEST_LEVEL = 500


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
    """

    elpd: float
    se: float
    p_loo: float
    pointwise: "pd.Series[float]"

    def __repr__(self) -> str:
        return f"Loo(elpd={self.elpd:.1f}, se={self.se:.1f}, p_loo={self.p_loo:.1f})"


def error_of_sum(values: Floats, counts: Floats) -> float:
    """The standard error of the sum of values that each occur `counts` times."""
    total = counts.sum()
    return float(np.sqrt(counts @ (values - counts @ values / total) ** 2 * total / max(total - 1, 1)))


def leave_out(record: Record, rows: Rows, index: pd.Index, group: str | None) -> Loo:
    """Score each of the fit's rows, or each level of the factor `group`, given all the others."""
    counts = np.ones(len(rows)) if rows.frequencies is None else rows.frequencies
    cells = Cells(record, rows, (pd.Index([]),) * len(record.terms))
    with showing(None):
        if group is None:
            scores, kind = _rows(cells), "rows"
        else:
            term = next(number for number, term in enumerate(record.terms) if term.factor == group)
            if not isinstance(factor := rows.groups[term], Indexed):
                raise DataError(
                    f"A row can belong to several columns of {group!r}, so it has no levels to leave out."
                )
            present, level = np.unique(factor.codes, return_inverse=True)
            scores, kind = _levels(cells, counts, level, group), f"levels of {group!r}"
            index, counts = record.terms[term].levels[present].rename(group), np.ones(len(present))
    if scores.doubtful.any():
        warn(
            f"For {scores.doubtful.sum():,} of the {kind} ({listing(index[scores.doubtful])}), leaving one "
            "out changes the posterior more than its nodes can follow, so those scores are unreliable. "
            "Refit without each to score it.",
            AccuracyWarning,
        )
    elpd, pointwise = float(counts @ scores.left_out), pd.Series(scores.left_out, index, name="elpd")
    return Loo(elpd, error_of_sum(scores.left_out, counts), float(counts @ scores.left_in) - elpd, pointwise)


def _posterior(cells: Cells) -> Mixture:
    assert isinstance(cells.record.posterior, Mixture)
    return cells.record.posterior


def _parts(rows: Rows, first: Ints, part: Ints, times: Floats) -> BinomialRows:
    """The sums of the rows, each taken `times` times, that make up each part. `first` is a row of each."""
    assert rows.y is not None and rows.trials is not None
    cell, copies = distinct_rows(rows)[1], 1.0 if rows.frequencies is None else rows.frequencies
    choices = log_choices(rows.y, rows.trials)
    own = (totals(part, times * values) for values in (rows.y, rows.trials, choices))
    whole = (totals(cell, copies * values)[cell[first]] for values in (rows.y, rows.trials))
    return BinomialRows(next(own), next(own), next(own), cell[first], *whole)


def _rows(cells: Cells) -> Scores:
    rows, posterior = cells.rows, _posterior(cells)
    assert rows.y is not None
    first = unit = np.arange(len(rows))
    held: GaussianRows | BinomialRows
    if cells.record.binomial:
        first, unit = distinct_rows(rows, rows.y, rows.trials)
        held = _parts(rows, first, unit, 1.0 * (first[unit] == np.arange(len(rows))))
    else:
        held = GaussianRows(rows.y, 1 / noise_variances(rows), np.ones(len(rows)))

    def densities(units: Ints) -> Callable[[Conditional], Floats]:
        return single_rows(posterior.layout, cells.take(first[units]).combinations(), held, units)

    left_out, left_in, doubtful = score(posterior, densities, len(first), 1.0)
    return Scores(left_out[unit], left_in[unit], doubtful[unit])


def _levels(cells: Cells, counts: Floats, level: Ints, group: str) -> Scores:
    rows, posterior = cells.rows, _posterior(cells)
    assert rows.y is not None
    held: GaussianRows | BinomialRows
    if cells.record.binomial:
        first, cell = distinct_rows(rows)
        held, cells, level = _parts(rows, first, cell, counts), cells.take(first), level[first]
    else:
        held = GaussianRows(rows.y, 1 / noise_variances(rows), counts)
    lengths = np.bincount(level)
    without_fixed = replace(
        cells, rows=replace(cells.rows, fixed=type(rows.fixed).from_array((), np.zeros((len(level), 0))))
    )
    widths = np.bincount(touched(without_fixed.combinations(), level)[1], minlength=len(lengths))
    widths += len(cells.record.fixed_names)
    if np.minimum(lengths, widths).max() > _WIDEST_LEVEL:
        raise QuadmixError(
            f"A level of {group!r} involves {widths.max():,} coefficients, and the limit for loo(group=) is "
            f"{_WIDEST_LEVEL}. Refit without each of its {len(lengths):,} levels and predict it."
        )
    order, starts = np.argsort(level, kind="stable"), np.cumsum(lengths) - lengths
    scores = Scores(np.empty(len(lengths)), np.empty(len(lengths)), np.empty(len(lengths), dtype=bool))
    # Levels of like size go together, as a batch is padded to its longest.
    sizes = np.log2(lengths).astype(np.intp)
    for size in np.unique(sizes):
        levels = np.flatnonzero(sizes == size)

        def densities(units: Ints, levels: Ints = levels) -> Callable[[Conditional], Floats]:
            length = lengths[levels[units]]
            block = np.repeat(np.arange(len(units)), length)
            own = order[np.arange(len(block)) + (starts[levels[units]] - np.cumsum(length) + length)[block]]
            return blocks_of_rows(posterior.layout, cells.take(own).combinations(), held, own, block)

        longest, widest = lengths[levels].max(), widths[levels].max()
        cost = float(min(longest, widest) * max(widest, longest if cells.record.binomial else longest / 100))
        for values, found in zip(scores, score(posterior, densities, len(levels), cost), strict=True):
            values[levels] = found
    return scores
