"""A user's table as values by panel and area: which labels are the areas, and which make panels."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from quadmix.arrays import Floats, Ints
from quadmix.design.frames.conversion import as_frame
from quadmix.design.frames.labels import Labels, cross, texts, to_labels
from quadmix.design.frames.spellings import locate_codes
from quadmix.design.frames.used_columns import Column
from quadmix.errors import DataError, QuadmixError
from quadmix.geography.area_keys import Match, affinities, match_areas, warn_of_unmatched
from quadmix.geography.shapes import Shapes
from quadmix.wording import closest, listing, shown

MOST_PANELS = 24


@dataclass(frozen=True, eq=False)
class Painted:
    """The value of each feature in each panel."""

    values: Floats  # (panels, features); NaN where there is none
    rows: Ints  # (panels, features) the table's row for each, or -1
    column: Any  # the name of what is drawn
    classes: pd.Index | None  # for a column of labels, which the values number from 0
    by: list[Any]  # the names of the labels that make panels
    panels: list[tuple[str, ...]]  # each panel's labels


@dataclass(frozen=True, eq=False)
class _Part:
    """A level of the table's index, or one of its columns, as labels."""

    name: Any
    labels: Labels
    in_index: bool
    may_count_rows: bool = False


def painted(table: Any, shapes: Shapes, key: Any, column: Any) -> Painted:
    """Give the features their values, with a warning for areas and shapes that are left over."""
    frame, position = _frame_and_column(table, column)
    values, classes = _values(frame.iloc[:, position])
    parts = _parts(frame, position)
    area, match = _areas(parts, shapes, key)
    if (area.labels.codes < 0).any():
        raise DataError(f"Some rows of the table have no {shown(area.name or 'area')}. Remove or label them.")
    by, rows, panels = _panels(area, parts)
    places = np.full((len(panels), len(area.labels.levels) + 1), -1)
    places[rows, area.labels.codes] = np.arange(len(frame))
    grid = np.append(np.where(np.isfinite(values), values, np.nan), np.nan)[places]
    if np.isnan(grid[:, match.areas[shapes.drawn]]).all():
        raise DataError(f"No area with a shape has a finite {shown(frame.columns[position])} to draw.")
    known = ~np.isnan(grid[:, :-1])
    # A panel with no value at all says nothing of any one area.
    warn_of_unmatched(shapes, match, area.labels.levels, known[known.any(axis=1)].all(axis=0))
    return Painted(grid[:, match.areas], places[:, match.areas], frame.columns[position], classes, by, panels)


def _frame_and_column(table: Any, column: Any) -> tuple[pd.DataFrame, int]:
    if isinstance(table, Mapping) and all(map(pd.api.types.is_scalar, table.values())):
        table = pd.Series(dict(table))
    if isinstance(table, pd.Series):
        frame, position = table.to_frame("" if table.name is None else table.name), 0
    else:
        try:
            frame = table if isinstance(table, pd.DataFrame) else as_frame(table)
        except DataError as error:
            raise QuadmixError(
                f"A map needs a table with a row for each area, not a {type(table).__name__}. Give the table "
                "first, such as fit.poststratify(census, by=...) or fit.winners(...).areas, then the shapes."
            ) from error
        position = int(locate_codes(pd.Index([str(column)]), frame.columns.map(str))[0])
        if position < 0:
            raise QuadmixError(
                f"The table has no single column {shown(column)}. "
                f"{closest(str(column), map(str, frame.columns))}Choose one with column=: "
                f"{listing(frame.columns)}."
            )
    if not len(frame):
        raise DataError("The table has no rows. Give one for each area.")
    return frame, position


def _values(series: "pd.Series[Any]") -> tuple[Floats, pd.Index | None]:
    column = Column(str(series.name), series)
    if column.kind in ("numbers", "empty") and not isinstance(series.dtype, pd.CategoricalDtype):
        return np.asarray(series.astype("Float64").to_numpy(float, na_value=np.nan), dtype=float), None
    labels = _labels(series)
    return np.where(labels.codes < 0, np.nan, labels.codes), labels.levels


def _labels(values: Any) -> Labels:
    """Without the categories that no row has."""
    return to_labels(pd.Series(values.array)).observed_or_missing()


def _parts(frame: pd.DataFrame, drawn: int) -> list[_Part]:
    index = frame.index
    counts_rows = index.nlevels == 1 and index.name is None and index.dtype.kind in "iu"
    parts = [
        _Part(name, _labels(index.get_level_values(level)), True, counts_rows)
        for level, name in enumerate(index.names)
    ]
    for position, (name, own) in enumerate(frame.items()):
        first = next(iter(own.dropna()), None)
        fractions = own.dtype.kind == "f" and not own.dropna().equals(own.dropna().round())
        if position != drawn and first is not None and pd.api.types.is_scalar(first) and not fractions:
            parts.append(_Part(name, _labels(own), False))
    # Row numbers are labels only where nothing else could be.
    numbered = counts_rows and index.equals(pd.RangeIndex(len(index))) and len(parts) > 1
    return parts[numbered:]


def _areas(parts: list[_Part], shapes: Shapes, key: Any) -> tuple[_Part, Match]:
    """The labels that are named as the key, or else those that match the shapes best."""
    if parts[0].in_index and not parts[0].may_count_rows:
        # Beside an index of labels, a column of counts could match codes by chance.
        parts = [p for p in parts if p.in_index or p.name == key or p.labels.levels.dtype.kind not in "iuf"]
    scores = affinities(shapes, [part.labels.levels for part in parts], key)
    ranks = [
        (score > 0 and key is not None and part.name == key, score / (1 + part.may_count_rows), part.in_index)
        for part, score in zip(parts, scores, strict=True)
    ]
    best, *tied = [part for part, rank in zip(parts, ranks, strict=True) if rank == max(ranks)]
    if not any(scores):  # the error should show what is most like a list of areas
        best = max(parts, key=lambda part: (not part.may_count_rows, len(part.labels.levels)))
    match = match_areas(shapes, best.labels.levels, key)
    for other in tied:
        rival = match_areas(shapes, other.labels.levels, key)
        if not np.array_equal(_first_rows(best, match), _first_rows(other, rival)):
            raise DataError(
                f"Both {shown(best.name)} and {shown(other.name)} of the table match the shapes, but in "
                "different ways. Name the shapes' property with key=, and call the areas' labels the same."
            )
    return best, match


def _first_rows(part: _Part, match: Match) -> Ints:
    """(features,) the first row of the table that each is paired with, or -1."""
    codes, rows = np.unique(part.labels.codes, return_index=True)
    return np.append(rows[codes >= 0], -1)[match.areas]


def _panels(area: _Part, parts: list[_Part]) -> tuple[list[Any], Ints, list[tuple[str, ...]]]:
    """The names of the labels that tell an area's rows apart, each row's panel, and the panels' labels."""
    by: list[_Part] = []
    cells, count = area.labels.codes, len(area.labels.levels)
    for part in parts:
        if part is area or part.may_count_rows or (part.labels.codes < 0).any():
            continue
        size = len(part.labels.levels)
        finer, crossed = cross([cells, part.labels.codes], [count, size])
        splits = crossed.shape[1] > count and (part.in_index or size <= MOST_PANELS)
        if splits or (part.in_index and size == 1):
            by, cells, count = [*by, part], finer, crossed.shape[1]
    if count < len(cells):
        repeated = area.labels.levels[np.unique(area.labels.codes[np.bincount(cells)[cells] > 1])]
        raise DataError(
            f"The table has several rows for {listing(repeated, 5)}. Give one for each area, or one for "
            "each area and label of another index level."
        )
    if not by:
        return [], np.zeros(len(cells), np.intp), [()]
    # Panels follow the table's order, which for categories is the outcome's.
    rows, firsts = pd.factorize(cross([p.labels.codes for p in by], [len(p.labels.levels) for p in by])[0])
    if len(firsts) > MOST_PANELS:
        raise QuadmixError(
            f"The table would need {len(firsts):,} maps, by {listing([part.name for part in by])}; the limit "
            f"is {MOST_PANELS}. Select some of them, as with table.xs(label, level=name)."
        )
    firsts = np.unique(rows, return_index=True)[1]
    names = [texts(part.labels.levels)[part.labels.codes[firsts]] for part in by]
    return [part.name for part in by], rows, list(zip(*names, strict=True))
