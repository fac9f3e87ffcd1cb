"""The penalised part of a smooth: what it learns from the data, and its columns on any rows."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from quadmix.arrays import Floats, Ints, Matrix
from quadmix.design.frames.labels import Labels, joined, texts
from quadmix.design.rows import Term
from quadmix.errors import warn
from quadmix.formula import limits, partial_summaries
from quadmix.formula.parse import plain_name
from quadmix.formula.special.smooth_terms import Smooth
from quadmix.formula.special.thin_plate import curves_at, learn_basis
from quadmix.formula.transforms import Learner, State
from quadmix.linalg.dense_or_sparse import in_blocks
from quadmix.wording import count_of, listing, shown

# Shares of the fitted range. The data of one level end raggedly, so it is allowed more.
_FAR, _FAR_FOR_A_LEVEL = 0.1, 1 / 3
_CROWDED = 0.01  # of the range, for nine tenths of the distinct values


class _Seen(NamedTuple):
    values: partial_summaries.Tally
    ranges: pd.DataFrame | None  # the least and greatest value, by level


def _sketch(x: Floats, counts: Floats, by: Labels | None = None) -> _Seen:
    values = partial_summaries.sketch(x, counts)
    if by is None:
        return _Seen(values, None)
    ranges = pd.Series(x).groupby(by.codes).agg(["min", "max"])
    return _Seen(values, ranges.set_axis(pd.Index(texts(by.levels))))


def _tally(x: Floats, counts: Floats, by: Labels | None = None) -> _Seen:
    return _Seen(partial_summaries.tally(x, counts), None)


def learn_smooth(smooth: Smooth) -> Learner:
    """The basis, and the range of each level. Where values are too many to gather, their sketches serve."""
    seen: list[_Seen] = yield _sketch
    parts = [part.values for part in seen]
    gathered = len(parts) == 1 or sum(part.distinct for part in parts) <= limits.GATHERED_VALUES
    if gathered and any(part.slack for part in parts):
        parts = [part.values for part in (yield _tally)]
    state = learn_basis(partial_summaries.merged(parts)[0], smooth.size)
    if np.ptp(np.quantile(state["knots"], [0.05, 0.95])) < _CROWDED:
        warn(
            f"Most values of {shown(plain_name(smooth.variable))} lie within a hundredth of its range, "
            f"{state['lower']:g} to {state['upper']:g}, so {smooth.name} can hardly bend among them. Look "
            "for a code that stands for a missing value, or take the variable's log."
        )
    if ranges := [part.ranges for part in seen if part.ranges is not None]:
        by_level = pd.concat(ranges).groupby(level=0)
        least, greatest = by_level["min"].min(), by_level["max"].max()
        state |= {"levels": least.index, "least": least.to_numpy(), "greatest": greatest.to_numpy()}
    return state


def smooth_term(smooth: Smooth, state: State, levels: pd.Index | None) -> Term:
    """The term whose effects weight the curves. They are numbered, within the `levels` of any factor."""
    numbers = pd.Index(np.arange(1, state["cubes"].shape[1] + 1))
    if levels is not None:
        pairs = np.indices((len(levels), len(numbers))).reshape(2, -1)
        numbers = joined([texts(levels), texts(numbers)], pairs)
    return Term(smooth.name, (), numbers, kind="smooth")


def smooth_columns(term: Term, state: State, x: Floats, codes: Ints | None) -> Matrix:
    """(n, effects): dense for one curve, and CSR for one in each level, of which the rows have `codes`."""
    curves = curves_at(x, state)
    return curves if codes is None else in_blocks(curves, codes, len(term.levels) // curves.shape[1])


def warn_of_reach(smooth: Smooth, state: State, x: Floats, by: Labels | None) -> None:
    """Rows far outside the range of the fit, or of their own level in it."""
    lower, upper = state["lower"], state["upper"]
    where, beyond = "", np.maximum(lower - x, x - upper) / (upper - lower) - _FAR
    if by is not None and not (beyond > 0).any():
        own = state["levels"].get_indexer(pd.Index(texts(by.levels)))[by.codes]
        least, greatest = state["least"][own], state["greatest"][own]
        beyond = np.maximum(least - x, x - greatest) / (upper - lower) - _FAR_FOR_A_LEVEL
        if (beyond > 0).any():
            worst = beyond.argmax()
            lower, upper = least[worst], greatest[worst]
            where = f" for {listing(by.levels[by.codes[[worst]]])}"
    if count := int((beyond > 0).sum()):
        warn(
            f"{smooth.name} is asked far outside its data in {count_of(count, 'row')}: "
            f"{shown(plain_name(smooth.variable))} reaches {x[beyond.argmax()]:g}, and the fit saw {lower:g} "
            f"to {upper:g}{where}. The estimates there extrapolate, which no data support, and their "
            "intervals may be too narrow. Check the units, or clip the values."
        )
