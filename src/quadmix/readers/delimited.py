"""Rows of cells, from delimited text or a worksheet: find the header and take the wanted columns."""

import csv
import io
import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from itertools import chain, compress, islice
from operator import itemgetter

import numpy as np
import pandas as pd

from quadmix.errors import DataError
from quadmix.readers.source import Source, Wanted
from quadmix.wording import count_of, shown

HEAD = 60  # the header is looked for in this many rows
_SEPARATORS = ",;\t| "
_BATCH = 500  # rows: with more alive at once, Python's garbage collector takes most of the time

Row = Sequence[str]


def split_text(text: str, source: Source, wanted: Wanted) -> tuple[pd.DataFrame, str]:
    """The wanted columns as text, indexed by row number, and the separator."""
    separator = source.separator
    if declared := re.match(r'"?sep=([^"\n])"?[,;]*\n', text):
        separator, text = separator or declared[1], text[declared.end() - 1 :]
    heads = {mark: _head(text, mark) for mark in separator or _SEPARATORS}
    separator = max(heads, key=lambda mark: _rank(heads[mark], wanted, mark))
    head = heads[separator]
    start = find_header(head, wanted)[1]

    top = "".join(islice(io.StringIO(text[:1_000_000]), start, start + 2)).split("\n")
    mark = re.escape(separator)
    if top[0].startswith('"') and top[0].endswith('"') and '"' in "".join(top[1:]) and "NA" in text:
        # R quotes every label, so a bare NA is a missing value and a quoted one is Namibia.
        blank = '""' if separator == " " else ""
        text = re.sub(f'("[^"]*")|(?<![^{mark}\n])NA(?![^{mark}\n])', lambda found: found[1] or blank, text)

    rows = _rows(text, separator, source)
    body = [row for row in head[start + 1 :] if any(row)]
    if body and _has_row_names(head[start], body, quoted="".join(top[1:]).startswith('"')):
        rows = chain(islice(rows, start), (["", *header] for header in islice(rows, 1)), rows)
    return take_columns(rows, start, source, wanted, ragged=False), separator


def find_header(head: Sequence[Row], wanted: Wanted) -> tuple[tuple[int, int, int], int]:
    """A score for the best header among the first rows, and its position: titles may come before it."""
    filled = [(i, row) for i, row in enumerate(head) if "".join(row).strip()]
    widths = [len(row) for _, row in filled]
    named = [sum(bool(cell.strip()) for cell in row) for _, row in filled]
    best, position = (-1, 0, 0), 0
    for k, (i, row) in enumerate(filled):
        # With no wanted name to go by, a title gives itself away by its few cells.
        score = (wanted.count_in(row), int(2 * named[k] > max(named)), widths[k:].count(widths[k]))
        if score > best:
            best, position = score, i
    return best, position


def take_columns(
    rows: Iterable[Row], start: int, source: Source, wanted: Wanted, *, ragged: bool
) -> pd.DataFrame:
    """The cells below the header at row `start`. Unless `ragged`, a row must be as long as the header."""
    rows = iter(rows)
    header = next(islice(rows, start, None), [])
    if not "".join(header).strip():
        raise DataError(f"{source.path} is empty. It should hold a header row and rows of data.")
    try:
        positions = wanted.locate(header, source.path)
    except DataError as error:
        if ragged or len(header) > 1:
            raise
        raise DataError(f"{error} If that is several columns, give {source.prefix}separator.") from None

    width = max(i + 1 for i, cell in enumerate(header) if cell.strip())
    columns: dict[str, list[str]] = {name: [] for name in positions}
    numbers, first, usual = [], start + 2, 0
    while batch := list(islice(rows, _BATCH)):
        filled = np.fromiter(map(bool, map(str.strip, map("".join, batch))), bool, len(batch))
        number, first = first + np.flatnonzero(filled), first + len(batch)
        batch = list(compress(batch, filled))
        lengths = np.fromiter(map(len, batch), int, len(batch))
        if ragged:
            batch = [[*row, *[""] * (width - len(row))] for row in batch]
        elif batch:
            usual = usual or int(np.bincount(lengths).argmax())
            # A separator inside an unquoted cell shifts the rest of the row, even where that ends in a blank.
            for i in np.flatnonzero((lengths != len(header)) | (lengths != usual)):
                row = batch[i]
                if len(row) < width or len(row) not in (usual, width) or "".join(row[len(header) :]).strip():
                    raise DataError(_uneven(row, len(header), number[i], source))
        for name, position in positions.items():
            columns[name] += map(itemgetter(position), batch)
        numbers.append(number)
    index = np.concatenate(numbers) if numbers else np.zeros(0, int)
    return pd.DataFrame(columns, index=index, dtype=object)


def _uneven(row: Row, expected: int, number: int, source: Source) -> str:
    cause = (
        "Put quotes around any cell that holds the separator, such as a number with a comma"
        if len(row) > expected
        else "Complete the row, or remove it if it is a note and not data"
    )
    return (
        f"{source.path}, row {number}: {count_of(len(row), 'cell')}, starting with {shown(row[0])}, where "
        f"the header has {expected}. {cause}. If the columns were split wrongly, give "
        f"{source.prefix}separator."
    )


def _reader(text: str, separator: str, *, strict: bool) -> Iterator[list[str]]:
    if '" ' in text and separator != " ":
        text = re.sub(f'" +(?![^{re.escape(separator)}\n])', '"', text)
    return csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True, strict=strict)


def _head(text: str, separator: str) -> list[Row]:
    head: list[Row] = []
    with suppress(csv.Error):  # the full reading reports it
        head.extend(islice(_reader(text[:1_000_000], separator, strict=False), HEAD))
    return head if len(text) <= 1_000_000 else head[: max(len(head) - 1, 1)]


def _rank(head: list[Row], wanted: Wanted, separator: str) -> tuple[int, ...]:
    (names, _, even), start = find_header(head, wanted)
    # Names hold spaces, so a space is the separator only if nothing else finds as many of them.
    splits = bool(head) and len(head[start]) > 1 and separator != " "
    return names, splits, even


def _rows(text: str, separator: str, source: Source) -> Iterator[Row]:
    number = 0
    try:
        for number, row in enumerate(_reader(text, separator, strict=True), 1):  # noqa: B007
            yield row
    except csv.Error as error:
        raise DataError(
            f"{source.path}, row {number + 1}: a quote is not closed, or a cell is too long ({error}). "
            'Inside a quoted cell, write a quote twice: "".'
        ) from error


def _has_row_names(header: Row, body: list[Row], *, quoted: bool) -> bool:
    """R's write.table gives its first column, the row names, no cell in the header."""
    names = [row[0] for row in body]
    return (
        all(len(row) == len(header) + 1 for row in body)
        and any(row[-1].strip() for row in body)
        and len(set(names)) == len(names)
        and (quoted or names == [str(i + 1) for i in range(len(names))])
    )
