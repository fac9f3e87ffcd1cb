"""A survey's and a census's labels, merged until they agree."""

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd
import scipy

from quadmix.arrays import Bools, Ints
from quadmix.design.frames.conversion import as_frame, as_list, column_names
from quadmix.design.frames.labels import Labels, locate, plain, texts, to_labels
from quadmix.design.frames.spellings import near_matches
from quadmix.errors import DataError, QuadmixError, warn
from quadmix.population.band_labels import Band, read_band
from quadmix.population.band_partitions import Partition, common_bands
from quadmix.wording import closest, listing, shown

_SIDES = ("survey", "census")
_MOST_BANDS = 2_000

# For the survey and the census, the common level of each of its own; and the common levels.
Merger = tuple[list[Ints], pd.Index]


def match_levels(survey: Any, census: Any, columns: Any) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Give a survey and a census common labels, merging as few levels as possible.

    Parameters
    ----------
    survey, census : data frame
        Any two tables. Neither is changed.
    columns : list or dict
        A list names columns of bands, such as ``18-29``, ``under 30``, ``65+``, ``$10k-$20k`` or pandas
        intervals. Bands are merged up to the boundaries that both tables have. Plain numbers in one table are
        put in the bands of the other.

        A dict maps a column to pairs ``(survey label, census label)``, or to None for bands. Labels that
        pairs link, directly or through others, become one level. A label in both tables needs no pair.

    Returns
    -------
    survey, census : pandas.DataFrame
        The same rows, with those columns as categoricals of the same levels. Missing values stay missing.

    Examples
    --------
    >>> import quadmix as qm
    >>> survey = {"age": ["18-29", "30-49", "50-64", "65+"], "race": ["White", "Asian", "Other", "White"]}
    >>> census = {"age": ["18 to 29", "30 to 44", "45 to 64", "65+"], "race": ["White", "Other"] * 2}
    >>> survey, census = qm.match_levels(survey, census, {"age": None, "race": [("Asian", "Other")]})
    >>> survey
            age   race
    0  18 to 29  White
    1     30-64  Other
    2     30-64  Other
    3       65+  White
    """
    links = _links(columns)
    frames = [
        _with_columns(side, data, list(links)) for side, data in zip(_SIDES, (survey, census), strict=True)
    ]
    for column, pairs in links.items():
        labels = [to_labels(frame[column]) for frame in frames]
        for side, own in zip(_SIDES, labels, strict=True):
            if not (own.codes >= 0).any():
                raise DataError(f"The {side}'s {shown(column)} has no values, so there is nothing to match.")
        codes, levels = _by_bands(column, labels) if pairs is None else _by_pairs(column, labels, pairs)
        # A level that neither table has rows for would only be an empty group.
        rows = [np.append(new, -1)[own.codes] for new, own in zip(codes, labels, strict=True)]
        unused = np.setdiff1d(np.arange(len(levels)), np.concatenate([pd.unique(own) for own in rows]))
        for frame, row_codes in zip(frames, rows, strict=True):
            merged = pd.Categorical.from_codes(row_codes, levels, ordered=pairs is None)
            frame[column] = merged.remove_categories(levels[unused])
    return frames[0], frames[1]


def _links(columns: Any) -> dict[Any, Any]:
    if isinstance(columns, Mapping):
        return dict(columns)
    names = as_list(columns)
    if not all(isinstance(name, Hashable) for name in names):
        raise QuadmixError(
            "columns must list the columns of bands, as in ['age'], or map each column to its pairs, as in "
            "{'age': None, 'race': [('Asian', 'Other')]}."
        )
    return dict.fromkeys(names)


def _with_columns(side: str, data: Any, columns: list[Any]) -> pd.DataFrame:
    names = column_names(data)
    for column in columns:
        if names.count(column) != 1:
            raise DataError(
                f"The {side} must have one column {shown(column)}. "
                f"{closest(str(column), map(str, names))}Its columns are {listing(names)}. Name it alike in "
                "both tables."
            )
    return as_frame(data).copy()


def _used(labels: Labels) -> Bools:
    return np.bincount(labels.codes + 1, minlength=len(labels.levels) + 1)[1:] > 0


def _by_bands(column: Any, labels: list[Labels]) -> Merger:
    owners = [f"the {side}'s {shown(column)}" for side in _SIDES]
    numeric = [own.levels.dtype.kind in "iuf" for own in labels]
    if all(numeric):
        raise DataError(
            f"{shown(column)} holds plain numbers in both tables, so it has no bands. Leave it out, cut it "
            "with pandas.cut, or if the numbers are codes, link them by pairs."
        )
    # Labels such as "Unknown" stay as they are, if both tables have them.
    alike = [] if any(numeric) else labels[0].levels.intersection(labels[1].levels, sort=False).tolist()
    others = [label for label in alike if read_band(str(label)) is None]
    if len(others) == len(labels[0].levels) == len(labels[1].levels):
        return [locate(own.levels, pd.Index(others)) for own in labels], pd.Index(others)
    read = [[] if numeric[side] else _bands(owners[side], labels[side], others) for side in (0, 1)]
    # A categorical's empty bands fill gaps, but do not reach beyond those with rows.
    held = [band for own in read for band, has_rows in own if has_rows]
    low, high = min(band.low for band in held), max(band.high for band in held)
    parts = [
        Partition.of(
            owner, [band for band, has_rows in own if has_rows or (band.low < high and low < band.high)]
        )
        if own
        else None
        for owner, own in zip(owners, read, strict=True)
    ]
    survey, census = parts
    if survey and census:
        *groups, names = common_bands(survey, census)
    else:
        names = [band.label for part in parts if part for band in part.bands]
        groups = [np.arange(len(names))] * 2
    codes = []
    for owner, own, part, other, group in zip(owners, labels, parts, parts[::-1], groups, strict=True):
        if part:
            known = pd.Index([*(band.label for band in part.bands), *others])
            merged = np.concatenate([group, len(names) + np.arange(len(others)), [-1]])
            codes.append(merged[locate(pd.Index(texts(own.levels)), known)])
        elif other:
            codes.append(_numbers_in_bands(owner, own, other))
    return codes, pd.Index([*names, *others])


def _bands(owner: str, labels: Labels, others: list[str]) -> list[tuple[Band, bool]]:
    """Each band, and whether it has rows."""
    if len(labels.levels) > _MOST_BANDS:
        raise DataError(
            f"There are {len(labels.levels):,} labels in {owner}, and the limit for bands is "
            f"{_MOST_BANDS:,}. If they are numbers, convert them with pandas.to_numeric."
        )
    bands = {label: read_band(label) for label in texts(labels.levels) if label not in others}
    used = set(texts(labels.levels[_used(labels)]))
    unread = [label for label, band in bands.items() if band is None and label in used]
    if unread or not used & set(bands):
        raise DataError(
            f"The labels {listing(unread or others)} of {owner} cannot be read as bands, such as '18-29', "
            "'under 30' or '65+'. Mark non-answers as missing, or give pairs of (survey label, census "
            "label) for this column."
        )
    return [(band, label in used) for label, band in bands.items() if band]


def _numbers_in_bands(owner: str, labels: Labels, bands: Partition) -> Ints:
    used, codes = _used(labels), np.full(len(labels.levels), -1)
    codes[used] = bands.place(labels.levels[used].to_numpy(dtype=float), owner)
    if used.sum() > 1 and len(bands.bands) > 1 and np.ptp(codes[used]) == 0:
        warn(
            f"All values of {owner} lie in the band {shown(bands.bands[codes.max()].label)}. If they are "
            "codes, link them to the bands by pairs. If they are in other units, convert them."
        )
    return codes


def _pairs(column: Any, given: Any) -> list[tuple[Any, Any]]:
    pairs = list(given.items()) if isinstance(given, Mapping | pd.Series) else as_list(given)
    if isinstance(given, pd.DataFrame):
        pairs = list(given.itertuples(index=False))
    for pair in pairs:
        sized = isinstance(pair, tuple | list | np.ndarray) and len(pair) == 2
        if not sized or any(pd.api.types.is_list_like(label) or pd.isna(label) for label in pair):
            raise QuadmixError(
                f"The links of {shown(column)} must be pairs (survey label, census label), and {shown(pair)} "
                "is not one. Repeat a label in several pairs to link it with several."
            )
    return pairs


def _by_pairs(column: Any, labels: list[Labels], given: Any) -> Merger:
    """The connected components of a graph whose nodes are the survey's labels and then the census's."""
    pairs = _pairs(column, given)
    levels, ends, used = [], [], []
    for side, own in enumerate(labels):
        named = to_labels(pd.Series([pair[side] for pair in pairs], dtype=object))
        # A pair may name a label that has no rows, so that one list serves several surveys.
        positions = locate(named.levels, own.levels)
        absent = np.flatnonzero(positions < 0)
        positions[absent] = len(own.levels) + np.arange(len(absent))
        levels.append(np.array([*own.levels, *named.levels[absent]], dtype=object))
        ends.append(positions[named.codes])
        used.append(np.append(_used(own), np.zeros(len(absent), dtype=bool)))
    twins = locate(labels[0].levels, labels[1].levels)
    alike = np.flatnonzero(
        (twins >= 0) & ~(np.isin(np.arange(len(twins)), ends[0]) & np.isin(twins, ends[1]))
    )
    split, size = len(levels[0]), len(levels[0]) + len(levels[1])
    edges = np.array([np.append(ends[0], alike), split + np.append(ends[1], twins[alike])], dtype=np.int32)
    graph = scipy.sparse.coo_array((np.ones(len(edges[0])), (edges[0], edges[1])), shape=(size, size))
    groups = np.split(scipy.sparse.csgraph.connected_components(graph, directed=False)[1], [split])

    held = [group[own] for group, own in zip(groups, used, strict=True)]
    alone = [
        levels[0][used[0] & ~np.isin(groups[0], held[1])],
        levels[1][used[1] & ~np.isin(groups[1], groups[0])],
    ]
    if any(map(len, alone)):
        sides = [
            f"the {side}'s {listing(list(own))}" for side, own in zip(_SIDES, alone, strict=True) if len(own)
        ]
        near = near_matches(plain(pd.Index(alone[0])), labels[1].levels) if len(alone[0]) else ""
        raise DataError(
            f"In {shown(column)}, nothing in the other table is linked with {' or '.join(sides)}. "
            + (f"Near matches: {near}. " if near else "")
            + "Add a pair (survey label, census label) for each, in that order, or remove those rows."
        )
    order = pd.Index(pd.unique(held[1]))
    members = [
        pd.Series(own[kept]).groupby(group).agg(list)
        for own, kept, group in zip(levels, used, held, strict=True)
    ]
    names = _names([members[0].get(group, []) for group in order], list(members[1][order]))
    return [
        np.asarray(order.get_indexer(pd.Index(group[: len(own.levels)])))
        for group, own in zip(groups, labels, strict=True)
    ], names


def _names(survey: list[list[Any]], census: list[list[Any]]) -> pd.Index:
    """The census's label if it has one for the whole level, or else the survey's, or the census's joined."""
    taken = {str(own[0]) for own in census if len(own) == 1}
    names = [
        theirs[0]
        if len(theirs) == 1
        else own[0]
        if len(own) == 1 and isinstance(own[0], str) and own[0] not in taken
        else " + ".join(map(str, theirs))
        for own, theirs in zip(survey, census, strict=True)
    ]
    return plain(pd.Index(names, dtype=object))
