"""The area of a census in which each row of a fit lies."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from quadmix.arrays import Ints
from quadmix.design.frames.conversion import as_frame, column_names, factorize
from quadmix.design.frames.held_columns import held_frame
from quadmix.design.frames.labels import Labels, locate
from quadmix.design.frames.spellings import near_matches
from quadmix.errors import DataError, warn
from quadmix.results.diagnostics.fitted_sample import FittedSample
from quadmix.results.record import Record
from quadmix.wording import count_of, listing, shown


def areas_of_rows(
    records: Sequence[Record], orders: Sequence[Ints], index: pd.Index, census: Any, data: Any
) -> Ints:
    """(rows,) each row's position among the areas of `index`, or −1. `orders` are the rows' in each fit."""
    if index.names == [None]:
        return np.zeros(len(orders[0]), np.intp)
    held: dict[Any, Labels] = {}
    for record, order in zip(records, orders, strict=True):
        if record.columns is not None and record.index is not None:
            frame = held_frame(record.columns, record.columns.keys() - held.keys(), record.index)
            held |= {name: _labels(frame[name], order) for name in frame.columns}

    def codes_among(key: Any, known: pd.Index) -> Ints:
        if key in held:
            labels = held[key]
        elif data is not None:
            labels = _from_data(records[0], orders[0], data, key)
        else:
            labels = _through_census(held, census, key)
        return _among(key, labels, known)

    return place_rows(index, codes_among)


def place_rows(index: pd.Index, codes_among: Callable[[Any, pd.Index], Ints]) -> Ints:
    """Each row's position among the areas, or −1, from its position among the labels of each key."""
    if not isinstance(index, pd.MultiIndex):
        return codes_among(index.name, index)
    codes = list(map(codes_among, index.names, index.levels))
    areas = pd.MultiIndex.from_arrays(index.codes).get_indexer(pd.MultiIndex.from_arrays(codes))
    return np.asarray(areas, np.intp)


def census_labels(census: Any, name: Any) -> Labels:
    return Labels(*factorize(as_frame(census, [name])[name]))


def implied_column(held: Mapping[Any, Labels], census: Any, key: Any) -> tuple[Any, Labels] | None:
    """The rows' labels in a census column, by way of one of theirs that decides it there, and that name.

    So a county gives its region. Of several such columns, that which places the most rows serves.
    """
    areas, found = census_labels(census, key), {}
    for name in (name for name in column_names(census) if name in held):
        cells = census_labels(census, name)
        if (parents := parents_of(cells, areas)) is not None:
            found[name] = parents[np.append(locate(held[name].levels, cells.levels), -1)[held[name].codes]]
    if not found:
        return None
    best = max(found, key=lambda name: int((found[name] >= 0).sum()))
    return best, Labels(found[best], areas.levels)


def parents_of(labels: Labels, areas: Labels) -> Ints | None:
    """The area of each label, and then −1; or None unless each label lies within one area."""
    parents = np.full(len(labels.levels) + 1, -1)
    parents[labels.codes] = areas.codes
    return parents if labels.codes.min() >= 0 and np.array_equal(parents[labels.codes], areas.codes) else None


def _labels(column: "pd.Series[Any]", rows: Ints) -> Labels:
    codes, levels = factorize(column)
    return Labels(codes[rows], levels)


def _among(key: Any, labels: Labels, known: pd.Index) -> Ints:
    """Each row's position among the census's labels, or −1."""
    places = locate(labels.levels, known)
    near = near_matches(labels.levels[places < 0], known)
    if places.max(initial=-1) < 0:
        raise DataError(
            f"No label of {shown(key)} in the survey ({listing(labels.levels, 5)}) is in the census "
            f"({listing(known, 5)}). Write them alike."
        )
    if near:
        warn(f"Labels of {shown(key)} differ between the survey and the census: {near}. Write them alike.")
    if missing := int((labels.codes < 0).sum()):
        warn(f"{shown(key)} is unknown in {count_of(missing, 'row')} of the survey, which score no area.")
    return np.append(places, -1)[labels.codes]


def _from_data(record: Record, order: Ints, data: Any, key: Any) -> Labels:
    """A column of the data that were fitted. Rows are paired by their index, and checked by outcome."""
    index = record.index
    if index is not None and isinstance(data, pd.DataFrame) and data.index.is_unique:
        data = data.loc[index] if index.isin(data.index).all() else data
    sample = FittedSample.of(record, "compare()", data, [key])
    if index is not None and record.rows is not None:
        given, fitted = np.asarray(sample.cells.rows.y), np.asarray(record.rows.y)
        if not np.allclose(given, fitted, 1e-9, 0):
            raise DataError(
                f"compare() reads {shown(key)} from data=, whose rows are not those of the fits. Give the "
                "data that were fitted, with the same index."
            )
    labels = sample.labels(key)
    return Labels(labels.codes[order], labels.levels)


def _through_census(held: dict[Any, Labels], census: Any, key: Any) -> Labels:
    found = implied_column(held, census, key)
    # A continuous predictor decides any column of a census of people, and has few of the survey's values.
    if found is None or (found[1].codes >= 0).mean() < 0.5:
        raise DataError(
            f"The score of the areas needs each respondent's {shown(key)}. No fit holds that column, and no "
            "predictor decides it in the census. Give the survey as data=."
        )
    return found[1]
