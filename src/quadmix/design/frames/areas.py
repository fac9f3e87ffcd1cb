"""The areas that `by=` names: their columns, each row's area, and the index of a table by area."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from quadmix.arrays import Ints
from quadmix.design.frames.labels import cross
from quadmix.errors import QuadmixError
from quadmix.wording import shown, unused_name

By: TypeAlias = str | Sequence[str] | None


def by_keys(by: By) -> list[Any]:
    """The columns that `by` names: none for the whole population."""
    keys = [] if by is None else list(by) if isinstance(by, list | tuple | pd.Index | np.ndarray) else [by]
    if not all(isinstance(key, Hashable) for key in keys) or len(set(keys)) < len(keys):
        found = shown(by) if isinstance(by, list | tuple) else f"a {type(by).__name__}"
        raise QuadmixError(f"by is {found}. Give the name of a column, or a list of different ones.")
    return keys


def code_areas(coded: Mapping[Any, tuple[Ints, pd.Index]], rows: int) -> tuple[Ints, pd.Index]:
    """Each row's area (−1 if a label is missing), and the areas that occur. With no key, one area "all".

    `coded` has the result of `factorize` for each key.
    """
    if not coded:
        return np.zeros(rows, np.intp), pd.Index(["all"])
    keys, (codes, labels) = list(coded), zip(*coded.values(), strict=True)
    if len(keys) == 1:
        return codes[0], labels[0].rename(keys[0])
    sizes = [len(levels) for levels in labels]
    if all(column.min(initial=0) >= 0 for column in codes):
        areas, combinations = cross(codes, sizes)
    else:
        labelled, areas = np.min(codes, axis=0) >= 0, np.full(rows, -1)
        areas[labelled], combinations = cross([column[labelled] for column in codes], sizes)
    return areas, pd.MultiIndex(levels=list(labels), codes=list(combinations), names=keys)


def with_last_level(index: pd.Index, name: str, labels: Any) -> pd.MultiIndex:
    """The index with one more level. `labels` has as many for each of its entries, entry by entry."""
    repeated = index.repeat(len(labels) // max(len(index), 1))
    levels = [repeated.get_level_values(level) for level in range(index.nlevels)]
    return pd.MultiIndex.from_arrays([*levels, labels], names=[*index.names, unused_name(name, index.names)])


def with_categories(index: pd.Index, categories: pd.Index) -> pd.MultiIndex:
    """The index with a last level `category`, which has every category for each entry."""
    return with_last_level(index, "category", categories[np.tile(np.arange(len(categories)), len(index))])
