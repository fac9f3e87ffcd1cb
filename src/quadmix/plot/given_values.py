"""Values that the user gives by area, matched with the rows of a table by their labels."""

from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from quadmix.arrays import Floats, Ints
from quadmix.design.frames.conversion import as_frame
from quadmix.design.frames.labels import texts
from quadmix.design.frames.spellings import locate_codes, near_matches
from quadmix.design.frames.used_columns import Column
from quadmix.errors import QuadmixError, warn
from quadmix.plot.canvas import chosen_names
from quadmix.wording import count_of, listing


def numbers_by_row(table: pd.DataFrame, given: Any, argument: str) -> Floats:
    return Column(argument, values_by_row(table, given, argument)).numbers


def values_by_row(
    table: pd.DataFrame, given: Any, argument: str, *, coarser: bool = False
) -> "pd.Series[Any]":
    """A value for each row, missing where none was given. If `coarser`, one value may serve several rows."""
    if isinstance(given, str):
        return table[chosen_names(given, list(table.columns), [], "column of the table")[0]]
    index, values = table.index, _as_series(table.index, given)
    levels = None if values is None else _levels(index, values.index, coarser)
    hint = ""
    if values is not None and levels is not None:
        if not values.index.is_unique:
            hint = f" It has {listing(values.index[values.index.duplicated()], 3)} more than once."
        elif (positions := _positions(index, levels, values.index)).max() >= 0:
            return values.reset_index(drop=True).reindex(positions).set_axis(index)
        else:
            near = near_matches(_coded(values.index, 0)[1], _coded(index, levels[0])[1])
            hint = f" Near matches: {near}." if near else f" It has {listing(values.index, 3)}."
    frame = ", or a frame with a column for each label of the last level" if index.nlevels > 1 else ""
    raise QuadmixError(
        f"{argument} must name a column of the table, or be a Series with one value for each area, "
        f"indexed by labels such as {listing(index, 3)}{frame}.{hint}"
    )


def warn_of_gaps(truth: "pd.Series[Any]") -> None:
    """Name the rows that have no truth: by a label of one level, where all its rows lack it."""
    lacking, index, named = truth.isna().to_numpy(), truth.index, []
    left = lacking.copy()
    for level in range(index.nlevels):
        labels = index.get_level_values(level)
        whole = ~labels.isin(labels[~lacking])
        named += labels[whole].unique().tolist()
        left &= ~whole
    if lacking.any():
        warn(
            f"truth has no value for {listing([*named, *index[left]])} "
            f"({count_of(int(lacking.sum()), 'estimate')} of {len(index):,}), so none is drawn there."
        )


def _as_series(index: pd.Index, given: Any) -> "pd.Series[Any] | None":
    if isinstance(given, Real) and len(index) == 1:
        return pd.Series([given], index=index)
    if isinstance(given, Mapping) and not any(isinstance(own, Mapping | pd.Series) for own in given.values()):
        return pd.Series(dict(given))
    if isinstance(given, Mapping):
        given = pd.DataFrame(dict(given))
        is_by_area = given.columns.isin(index.get_level_values(0)).any()
        given = given.T if is_by_area else given
    if isinstance(given, pd.Series):
        return given
    if not hasattr(given, "columns"):
        return None
    frame = as_frame(given)
    if keys := [name for name in index.names if name is not None and name in frame.columns]:
        frame = frame.set_index(keys, append=any(name in index.names for name in frame.index.names if name))
    wide = np.isin(texts(frame.columns), texts(index.get_level_values(-1).unique()))
    if frame.index.nlevels < index.nlevels and wide.any():
        rows, frame = frame.index.repeat(int(wide.sum())), frame.loc[:, wide]
        levels: list[Any] = [
            *map(rows.get_level_values, range(rows.nlevels)),
            np.tile(frame.columns, len(frame)),
        ]
        labels = pd.MultiIndex.from_arrays(levels, names=[*rows.names, index.names[-1]])
        return pd.Series(frame.to_numpy().ravel(), index=labels)
    # A table of estimates, such as that of `direct`, stands for its means.
    return frame["mean"] if "mean" in frame.columns else frame.iloc[:, 0] if frame.shape[1] == 1 else None


def _levels(index: pd.Index, given: pd.Index, coarser: bool) -> list[int] | None:
    """The table's level for each of the given ones: by name, or else in order. None if that is in doubt."""
    every = list(range(index.nlevels))
    varied = [level for level in every if index.get_level_values(level).nunique() > 1]
    if None not in given.names and set(given.names) <= set(index.names):
        levels = [index.names.index(name) for name in given.names]
    else:
        levels = varied if len(varied) == given.nlevels else every[: given.nlevels]
    return levels if len(levels) == given.nlevels and (coarser or set(varied) <= set(levels)) else None


def _positions(index: pd.Index, levels: list[int], given: pd.Index) -> Ints:
    """Each row's position among the `given` labels, or −1. As on a map, 6 and "06" are one code."""
    wanted, known = [], []
    for number, level in enumerate(levels):
        (codes, labels), (given_codes, given_labels) = _coded(index, level), _coded(given, number)
        wanted.append(locate_codes(labels, given_labels)[codes])
        known.append(given_codes)
    return np.asarray(pd.MultiIndex.from_arrays(known).get_indexer(pd.MultiIndex.from_arrays(wanted)))


def _coded(index: pd.Index, level: int) -> tuple[Ints, pd.Index]:
    """True counts as 1."""
    codes, labels = pd.factorize(index.get_level_values(level), use_na_sentinel=False)
    return codes, labels.astype(int) if labels.dtype.kind == "b" else labels
