"""Rows that sum other rows. They are pointed out, and never removed on a guess."""

import re
from collections.abc import Iterable, Iterator, Mapping, Sequence

import numpy as np
import pandas as pd

from quadmix.arrays import Bools, Floats, Ints
from quadmix.errors import warn
from quadmix.readers.header import Row
from quadmix.readers.source import Kinds, tidy
from quadmix.wording import shown

_FOREIGN = (
    "gesamt|summe|totaal|totaux|yhteensä|razem|ogółem|celkem|összesen|toplam|итого|всего|合計|合计|总计|합계"
)
_ANY_WORD = re.compile(f"total|sum|overall|average|mean|{_FOREIGN}")
_SURELY = re.compile(
    r"\W*(?:(?:grand|sub|overall|sum|sous)\W?)?"
    rf"(?:total[seit]?|insgesamt|gesamtergebnis|gesamtsumme|{_FOREIGN})"
    r"(?: (?:général|general|geral|all)| \(.*\))?\W*"
)
# "North Total" and "Sum" may be sums, but "Total knee replacement" is a label. The numbers decide.
_PERHAPS = re.compile(r"\W*(?:(?:sub)?totals?|sums?|summ?a)\b.*|.*\b(?:sub)?totals?\W*")
_MEANS = re.compile(r"\W*(?:overall|average|mean)\b.*")
_FEW_CLOSING = 3  # rows, such as a sum, a mean and an overall figure
_LONGEST = 80  # characters


class Mentions:
    """The cells, in any column of a file, that may name a row of totals."""

    def __init__(self, header: Row, positions: Mapping[str, int]) -> None:
        self._names = {i: tidy(cell) for i, cell in enumerate(header)} | {i: n for n, i in positions.items()}
        self._found: dict[tuple[str, str], list[Ints]] = {}  # by column and text: the rows' numbers

    @property
    def columns(self) -> set[str]:
        return {name for name, _ in self._found}

    def add(self, position: int, text: str, rows: Ints) -> None:
        """Note that some rows have `text` in a column."""
        word = text.strip().lower()
        if len(word) <= _LONGEST and (_may_sum(word) or _MEANS.fullmatch(word)):
            name = self._names.get(position) or f"column {position + 1}"
            self._found.setdefault((name, tidy(text)), []).append(rows)

    def add_column(self, position: int, codes: Ints, values: Sequence[str], rows: Ints) -> None:
        """Look through a coded column."""
        if _ANY_WORD.search("\n".join(values).lower()):
            hits = [i for i, value in enumerate(values) if _ANY_WORD.search(value.lower())]
            chosen = np.flatnonzero(np.isin(codes, hits))
            self.add_coded(
                position, np.searchsorted(hits, codes[chosen]), [values[i] for i in hits], rows[chosen]
            )

    def add_coded(self, position: int, codes: Ints, values: Sequence[str], rows: Ints) -> None:
        """Note that in a column, row `rows[i]` has the text `values[codes[i]]`."""
        ends = np.bincount(codes, minlength=len(values)).cumsum()
        for text, group in zip(values, np.split(rows[codes.argsort(kind="stable")], ends), strict=False):
            self.add(position, text, group)

    def search(self, batch: Sequence[Row], rows: Ints) -> None:
        """Look through rows of cells."""
        if _ANY_WORD.search("".join(map("".join, batch)).lower()):
            for i, row in enumerate(batch):
                for position, cell in enumerate(row) if _ANY_WORD.search("".join(row).lower()) else ():
                    self.add(position, cell, rows[i : i + 1])

    def point_out(self, path: str, rows: Ints, frame: pd.DataFrame, kinds: Kinds) -> None:
        """Warn of the first row that says it is a total, or whose numbers show it to be one."""
        amounts = {
            str(name): column.to_numpy(float, na_value=np.nan)
            for name, column in frame.items()
            if pd.api.types.is_numeric_dtype(column) and name not in kinds.groups
        }
        named = list(self._totals(rows, list(amounts.values())))
        for name, text, i in named:
            if name not in kinds.labels and not (text in kinds.missing and name in frame):
                warn(
                    f"{path}, row {rows[i]}: {shown(text)} in column {name!r} is read as data. Remove the "
                    f"row if it sums the others, or give --labels {name!r} to confirm it."
                )
                return
        for name, values in () if named else amounts.items():
            for i in _sums_of_the_rest(values):
                warn(
                    f"{path}, row {rows[i]}: {values[i]:.12g} in column {name!r} is the sum of the other "
                    "rows, and is read as data. Remove the row if it is a total."
                )
                return

    def _totals(self, rows: Ints, amounts: Sequence[Floats]) -> Iterator[tuple[str, str, int]]:
        """The cells that name a total: each one's column, its text, and the position of its first row."""
        found = {key: np.searchsorted(rows, np.unique(np.concatenate(at))) for key, at in self._found.items()}
        # A word that fills its column tells no row from another.
        found = {key: at for key, at in found.items() if len(at) < len(rows)}
        if sums := {key: at for key, at in found.items() if _may_sum(key[1].lower())}:
            named, summing = np.unique(np.concatenate(list(sums.values()))), np.zeros(len(rows), bool)
            for values in amounts:
                summing[named] |= _sums_of_sections(values, named)
            for (name, text), at in sums.items():
                for i in (at if _SURELY.fullmatch(text.lower()) else at[summing[at]])[:1]:
                    yield name, text, i
        lone = {key: int(at[0]) for key, at in found.items() if len(at) == 1}
        for (name, text), i in lone.items() if len(lone) <= _FEW_CLOSING else ():
            if any(_is_mean(values[i], np.delete(values, list(lone.values()))) for values in amounts):
                yield name, text, i


def _may_sum(word: str) -> bool:
    return bool(_SURELY.fullmatch(word) or _PERHAPS.fullmatch(word))


def _sums_of_sections(values: Floats, named: Ints) -> Bools:
    """Whether each `named` row is the sum of the unnamed rows: all, those just above, or those just below."""
    plain = np.where(np.isfinite(values), values, 0)
    plain[named] = 0
    edges = np.concatenate([[0], named, [len(values) - 1]])
    sums = np.diff(np.append(0, plain.cumsum()[edges[1:]]))
    terms = np.diff(np.append(0, (plain != 0).cumsum()[edges[1:]]))
    sections = np.where(terms > 1, sums, np.nan)
    equal = [_is_sum(values[named], sum_) for sum_ in (sections[:-1], sections[1:], sums.sum())]
    # Among many rows with such a label, a few will match by chance.
    matches = np.logical_or.reduce(equal)
    return np.asarray(matches & (2 * matches.sum() > len(named)))


def _is_mean(value: float, others: Floats) -> bool:
    # The mean may have been rounded for display.
    others = others[np.isfinite(others)]
    return len(others) >= 5 and bool(abs(value - others.mean()) < 0.01 * others.std())


def _sums_of_the_rest(values: Floats) -> Iterable[int]:
    """The first or last row, if it is the sum of the others and too far from them for that to be chance."""
    finite = np.isfinite(values)
    present = values if finite.all() else np.where(finite, values, 0)
    total = present.sum()
    for i in (len(values) - 1, 0):
        if _is_sum(present[i], total - present[i]):
            others = np.delete(present, i)
            if len(np.unique(others)) >= 5 and abs(present[i]) > 1.5 * np.abs(others).max():
                yield i


def _is_sum(value: Floats, total: Floats | float) -> Bools:
    # The parts and their sum may each have been rounded for display.
    return np.asarray((np.abs(value - total) <= 1e-4 * np.abs(value)) & (value != 0))
