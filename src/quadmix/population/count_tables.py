"""Tables of counts under common codes, and the cells that they allow together."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from quadmix.arrays import Floats, Ints, totals
from quadmix.design.frames.conversion import as_frame, column_names, factorize, require_columns
from quadmix.design.frames.labels import cross, locate, texts
from quadmix.design.frames.spellings import near_matches, warn_of_twins
from quadmix.design.frames.used_columns import Column
from quadmix.errors import DataError, QuadmixError, refuse_values, warn
from quadmix.wording import count_of, listing, shown

MOST_CELLS = 10_000_000


@dataclass(frozen=True)
class CountTable:
    """Distinct combinations of labels, in sorted order, with their counts."""

    name: str  # for messages
    codes: dict[Any, Ints]  # by column
    counts: Floats

    def shared_with(self, other: "CountTable") -> list[Any]:
        return [column for column in self.codes if column in other.codes]

    def row(self, position: int, labels: Mapping[Any, "pd.Series[Any]"], columns: list[Any]) -> str:
        """Such as "state = 'TX', age = '65+'"."""
        return ", ".join(f"{c} = {shown(labels[c].iloc[self.codes[c][position]])}" for c in columns)


def read_tables(
    margins: Any, start: Any, weights: str
) -> tuple[list[CountTable], CountTable | None, dict[Any, "pd.Series[Any]"]]:
    """The margins, the start, and each column's labels by code, in the type of the first table with it."""
    if not isinstance(margins, list | tuple) or not margins:
        raise QuadmixError("margins must be a list of one or more tables, each with labels and their counts.")
    if not isinstance(weights, str):
        raise QuadmixError(
            f"weights must name the margins' column of counts, not be a {type(weights).__name__}."
        )
    book = _CodeBook()
    tables = [book.table(*_margin(given, position, weights)) for position, given in enumerate(margins, 1)]
    seed = None if start is None else book.table(*_start(start, weights, list(book.labels)))
    return tables, seed, book.labels


def _margin(given: Any, position: int, weights: str) -> tuple[str, pd.DataFrame, Floats]:
    if isinstance(given, pd.Series):  # as groupby and value_counts give
        given = given.to_frame(weights)
    frame = as_frame(given)
    if None not in frame.index.names and not set(frame.index.names) & set(frame.columns):
        frame = frame.reset_index()
    names = list(frame.columns)
    if weights not in names or len(names) < 2:
        raise DataError(
            f"Margin {position} has the columns {listing(names)}. It needs a column of labels, and its "
            f"counts in {shown(weights)}: rename that column in every margin, or give its name as weights=."
        )
    require_columns(names, frame, names)
    labels = frame.drop(columns=weights)
    name = f"margin {position} ({', '.join(map(str, labels.columns))})"
    for column, missing in labels.isna().sum().items():
        if missing:
            raise DataError(
                f"{shown(column)} is missing in {count_of(missing, 'row')} of {name}, and dropping them "
                "would change the population. Give them a label, or remove them yourself."
            )
    return name, labels, _counts(frame, weights, name)


def _start(given: Any, weights: str, known: list[Any]) -> tuple[str, pd.DataFrame, Floats]:
    names = column_names(given)
    if not (shared := [name for name in names if name in known]):
        raise DataError(
            f"start has none of the margins' columns, {listing(known)}. Its own are {listing(names)}. Name "
            "them alike."
        )
    if weights in names:
        frame = as_frame(given, names)
        labels, counts = frame.drop(columns=weights), _counts(frame, weights, "start")
    else:
        labels = as_frame(given, shared)[shared]
        counts = np.ones(len(labels))
    complete = labels[shared].notna().all(axis=1).to_numpy()
    if not counts[complete].any():
        raise DataError(f"start has no row with a value in each of {listing(shared)}. Use fewer columns.")
    if not complete.all():
        warn(f"Left out {count_of(int((~complete).sum()), 'row')} of start with a missing label.")
    return "start", labels[complete], counts[complete]


def _counts(frame: pd.DataFrame, weights: str, name: str) -> Floats:
    counts = Column(weights, frame[weights]).numbers
    remedy = "A count cannot be missing, negative or infinite. Correct it; zero is allowed."
    refuse_values(~((counts >= 0) & (counts < 1e150)), counts, f"In {name}, {shown(weights)}", remedy)
    if not counts.any():
        raise DataError(f"There is nobody in {name}. Give it rows with positive counts.")
    return counts


class _CodeBook:
    """The first table with a column fixes its codes. Later ones must have people under the same labels."""

    def __init__(self) -> None:
        self.labels: dict[Any, pd.Series[Any]] = {}
        self._first: dict[Any, tuple[str, pd.Index, Floats]] = {}

    def table(self, name: str, frame: pd.DataFrame, counts: Floats) -> CountTable:
        codes = np.array([self._codes(name, column, frame[column], counts) for column in frame.columns])
        kept = (codes >= 0).all(axis=0)
        rows, distinct = cross(list(codes[:, kept]), [len(self.labels[column]) for column in frame.columns])
        return CountTable(name, dict(zip(frame.columns, distinct, strict=True)), totals(rows, counts[kept]))

    def _codes(self, name: str, column: Any, values: "pd.Series[Any]", counts: Floats) -> Ints:
        codes, levels = factorize(values)
        codes = np.where(codes < 0, len(levels), codes)  # only a column that start alone has can be missing
        people = totals(codes, counts)[: len(levels)]
        _refuse_total(name, column, levels, people)
        if column not in self._first:
            warn_of_twins(column, levels)
            self._first[column] = name, levels, people
            self.labels[column] = values.iloc[np.unique(codes, return_index=True)[1]]
            return codes
        owner, known, theirs = self._first[column]
        positions = locate(levels, known)
        extra = levels[(positions < 0) & (people > 0)]
        lacking = known[(theirs > 0) & ~np.isin(np.arange(len(known)), positions)]
        if len(extra) or len(lacking):
            sides = [
                f"only {who} has {listing(own)}" for who, own in ((owner, lacking), (name, extra)) if len(own)
            ]
            near = near_matches(extra, known)
            raise DataError(
                f"The labels of {shown(column)} do not match: {', and '.join(sides)}. "
                + (f"Near matches: {near}. " if near else "")
                + "Give both tables common labels with qm.match_levels, or add or remove rows."
            )
        return positions[codes]


def _refuse_total(name: str, column: Any, levels: pd.Index, people: Floats) -> None:
    """A label that holds as many people as all the others, and says so."""
    half = np.isclose(2 * people, people.sum(), rtol=0.01)
    for label in texts(levels[half]) if len(levels) > 2 else ():
        if {"total", "all", "both", "overall", "sum"} & set(label.casefold().replace(":", " ").split()):
            raise DataError(
                f"In {name}, {column} = {shown(label)} is the sum of the other rows, and would count "
                "everybody twice. Remove it."
            )


def common_codes(first: CountTable, second: CountTable, columns: list[Any]) -> tuple[Ints, Ints, int]:
    """One numbering of the combinations of `columns` in both tables: each table's codes, and their number."""
    rows = len(first.counts)
    both = [np.zeros(rows + len(second.counts), np.intp)]
    both += [np.concatenate([first.codes[column], second.codes[column]]) for column in columns]
    codes, distinct = cross(both, [int(own.max(initial=0)) + 1 for own in both])
    return codes[:rows], codes[rows:], distinct.shape[1]


def joint_cells(tables: Sequence[CountTable]) -> tuple[dict[Any, Ints], list[Ints]]:
    """The combinations that every table lists, sorted: their codes by column, and their row in each table."""
    joint = CountTable("", {}, np.ones(1))
    rows: dict[int, Ints] = {}
    if (size := _least_size(tables)) > MOST_CELLS:
        raise _too_large(size)
    while waiting := [position for position in range(len(tables)) if position not in rows]:
        # The table that adds the fewest cells goes next, which keeps every step as small as it can be.
        joins = {position: _join(joint, tables[position]) for position in waiting}
        position = min(waiting, key=lambda own: (not joint.shared_with(tables[own]), joins[own][0].sum()))
        repeats, starts, order = joins[position]
        if repeats.sum() > MOST_CELLS:
            raise _too_large(int(repeats.sum()))
        left = np.repeat(np.arange(len(repeats)), repeats)
        right = order[np.arange(len(left)) + (starts - repeats.cumsum() + repeats)[left]]
        codes = {column: own[left] for column, own in joint.codes.items()}
        codes |= {column: own[right] for column, own in tables[position].codes.items() if column not in codes}
        joint = CountTable("", codes, np.ones(len(left)))
        rows = {earlier: own[left] for earlier, own in rows.items()} | {position: right}
        if not len(left):
            raise DataError(
                "No combination of labels is in every table. Check that they describe one population."
            )
    columns = list(dict.fromkeys(column for table in tables for column in table.codes))
    order = np.lexsort([joint.codes[column] for column in reversed(columns)])
    return {c: joint.codes[c][order] for c in columns}, [rows[own][order] for own in range(len(tables))]


def _join(joint: CountTable, table: CountTable) -> tuple[Ints, Ints, Ints]:
    """For each joint cell, how many rows of the table go with it and where they start in the given order."""
    own, theirs, size = common_codes(joint, table, joint.shared_with(table))
    matches = np.bincount(theirs, minlength=size)
    return matches[own], (matches.cumsum() - matches)[own], np.argsort(theirs, kind="stable")


def _least_size(tables: Sequence[CountTable]) -> int:
    """Tables that share no column with any other multiply the cells by their length."""
    size = 1
    for table in tables:
        if not any(table.shared_with(other) for other in tables if other is not table):
            size *= len(table.counts)
    return size


def _too_large(size: int) -> DataError:
    return DataError(
        f"The joint table would have about {size:,} cells or more, and the limit is {MOST_CELLS:,}. Drop "
        "columns that the model does not use, merge levels, or rake each region alone."
    )
