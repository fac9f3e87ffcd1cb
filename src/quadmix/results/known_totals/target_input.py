"""The forms in which targets and their standard errors are given, as one table for each margin."""

from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from quadmix.design.frames.conversion import as_frame
from quadmix.design.frames.labels import locate, plain, texts
from quadmix.design.frames.spellings import near_advice
from quadmix.design.frames.used_columns import Column
from quadmix.errors import DataError
from quadmix.wording import listing, shown

_BY_AREA = "a Series whose index is named as the census column, such as results.set_index('state')['share']"


def is_number(value: Any) -> bool:
    return isinstance(value, Real | np.bool_) or (isinstance(value, np.ndarray) and value.ndim == 0)


def keys_of(table: pd.DataFrame) -> list[Any]:
    """The census columns that define a table's areas: none for the whole population."""
    return [name for name in table.index.names if name is not None]


def as_target_table(given: Any, name: str, categories: pd.Index | None, columns: list[Any]) -> pd.DataFrame:
    """Numbers with a row for each area, and a column for each category or just one. NaN where none is given.

    `name` is the argument's, and `columns` are the census's.
    """
    if is_number(given):
        given = pd.Series([float(given)], index=["all"]) if categories is None else given
    elif not isinstance(given, pd.Series | Mapping | list | tuple | np.ndarray | str | None):
        given = _indexed(as_frame(given), name, categories, columns)
    if categories is None:
        return _column(_only_column(given, name), name).to_frame(0)
    parts = {
        label: _column(_only_column(own, name), f"{name} of {shown(label)}")
        for label, own in _by_category(given, name, categories, columns).items()
    }
    if len({tuple(part.index.names) for part in parts.values()}) > 1:
        raise DataError(
            f"The {name} of {listing(list(parts))} are for different kinds of area. Give a list, with a "
            "dict for each kind."
        )
    positions = _categories(pd.Index(list(parts), tupleize_cols=False), name, categories)
    return pd.concat(parts.values(), axis=1, keys=positions, sort=False).reindex(
        columns=range(len(categories))
    )


def _indexed(frame: pd.DataFrame, name: str, categories: pd.Index | None, columns: list[Any]) -> pd.DataFrame:
    """A table that has its areas in columns, as a file does, with those made its index."""
    if not frame.columns.is_unique:
        raise DataError(f"{name} has the column {listing(frame.columns[frame.columns.duplicated()])} twice.")
    if keys_of(frame):
        return frame
    labels = set() if categories is None else set(texts(categories))
    keys = [column for column in frame.columns if column in columns and str(column) not in labels]
    if keys and len(keys) == frame.shape[1]:
        raise DataError(f"Every column of {name} is one of the census. Make the areas' columns its index.")
    return frame.set_index(keys) if keys else frame.set_axis(["all"]) if len(frame) == 1 else frame


def _only_column(given: Any, name: str) -> "pd.Series[Any]":
    if is_number(given):
        return pd.Series([float(given)], index=["all"])
    if isinstance(given, pd.DataFrame) and given.shape[1] == 1:
        return given.iloc[:, 0]
    if isinstance(given, pd.Series):
        return given
    found = (
        f"has the columns {listing(given.columns)}"
        if isinstance(given, pd.DataFrame)
        else f"is {shown(given)}"
    )
    raise DataError(f"{name} {found}. Give one number for the whole population, or {_BY_AREA}.")


def _by_category(given: Any, name: str, categories: pd.Index, columns: list[Any]) -> dict[Any, Any]:
    if isinstance(given, pd.Series) and given.index.is_unique:
        last = given.index.names[-1]
        if given.index.nlevels == 1 and (last not in columns or given.index.isin(categories).all()):
            given = given.to_dict()
        elif given.index.nlevels > 1 and last not in columns:
            given = {
                label: own.droplevel(-1)
                for label, own in given.groupby(level=-1, observed=True, dropna=False)
            }
    if not isinstance(given, Mapping | pd.DataFrame) or not len(given.keys()):
        raise DataError(
            f"The outcome has the categories {listing(categories)}, and {name} does not say which it is for. "
            f"Give a dict, such as {{{shown(categories[0])}: ...}}, or a data frame with a column for each."
        )
    return dict(given.items())


def _categories(labels: pd.Index, name: str, categories: pd.Index) -> list[int]:
    """A file's header holds numbers as text, and so matches by text."""
    labels = plain(labels)
    positions = np.maximum(
        locate(labels, plain(categories)), pd.Index(texts(categories)).get_indexer(pd.Index(texts(labels)))
    )
    if (positions < 0).any():
        raise DataError(
            f"{name} names {listing(labels[positions < 0])}, and the outcome's categories are "
            f"{listing(categories, 16)}. "
            + near_advice(labels[positions < 0], categories, "Rename it, or leave it out.")
        )
    if len(set(positions)) < len(positions):
        raise DataError(f"{name} names a category twice, in {listing(labels)}. Keep one.")
    return [int(position) for position in positions]


def _column(given: "pd.Series[Any]", name: str) -> "pd.Series[float]":
    index = given.index
    if not len(given):
        raise DataError(f"{name} is empty. Check any filter that was applied to it.")
    if None in index.names and index.tolist() != ["all"]:
        raise DataError(
            f"The index of {name} has no name, so nothing says which census column holds "
            f"{listing(index, 3)}. Name it, as with .rename_axis('state')."
        )
    if any(index.get_level_values(level).hasnans for level in range(index.nlevels)):
        raise DataError(f"The index of {name} has a missing label. Label that area, or leave it out.")
    if not index.is_unique:
        raise DataError(f"{name} has {listing(index[index.duplicated()].unique())} twice or more. Keep one.")
    numbers = Column(name, given).numbers
    if (bad := ~np.isfinite(numbers)).any():
        raise DataError(
            f"{name} is {'missing (NaN)' if np.isnan(numbers[bad][0]) else 'infinite'} for "
            f"{listing(index[bad])}. Correct it, or leave out the areas that have no target."
        )
    return pd.Series(numbers, index=index)
