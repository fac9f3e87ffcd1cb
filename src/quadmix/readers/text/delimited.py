"""Delimited text, read in blocks so that only the wanted columns are ever held.

The first rows show the separator and the header. A later block whose rows are all regular is split by
`regular_blocks`, without a step for each row. Any other is read row by row, which names the row at fault.
"""

import csv
import io
import os
import re
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from itertools import chain, compress, islice
from operator import itemgetter
from typing import NamedTuple, TypeVar

import numpy as np

from quadmix.arrays import Floats, Ints
from quadmix.errors import DataError
from quadmix.readers.header import HEAD, Row, find_header, require_header
from quadmix.readers.source import Source, Wanted
from quadmix.readers.stored import Stored
from quadmix.readers.text import regular_blocks
from quadmix.readers.text.collecting import Collector, Packed
from quadmix.readers.text.decoding import utf8_pieces
from quadmix.readers.totals import Mentions
from quadmix.readers.unpacking import Content
from quadmix.wording import count_of, shown

_SEPARATORS = ",;\t| "
_BATCH = 500  # rows: with more alive at once, Python's garbage collector takes most of the time
LONGEST_LINE = 50_000_000  # bytes
_THREADS = min(os.cpu_count() or 1, 4)
_Item = TypeVar("_Item")


def read_delimited(content: Content, source: Source, wanted: Wanted) -> Stored:
    """The wanted columns, as text or as the numbers that it plainly spells."""
    blocks = _blocks(utf8_pieces(content, source), source)
    first, separator = next(blocks, b""), source.separator
    if declared := re.match(rb'"?sep=([^"\n][\x80-\xbf]*)"?[,;]*\n', first):
        separator, first = separator or declared[1].decode(), first[declared.end() - 1 :]
    *lines, rest = first.split(b"\n", HEAD + _BATCH)
    text = b"\n".join([*lines, b""]).decode()
    heads = {mark: _head(text, mark) for mark in separator or _SEPARATORS}
    separator = max(heads, key=lambda mark: _rank(heads[mark], wanted, mark))
    head = heads[separator]
    start = find_header(head, wanted)[1]

    top = [line.decode() for line in lines[start : start + 2]] + ["", ""]
    # R quotes every label, so a bare NA is a missing value and a quoted one is Namibia.
    from_r = top[0].startswith('"') and top[0].endswith('"') and '"' in top[1]
    blocks = chain([rest] if rest else [], blocks)
    rows = _rows(text.encode(), blocks, separator, from_r, source, 1)
    header = next(islice(rows, start, None), [])
    require_header(header, source)
    below = [row for row in head[start + 1 :] if any(row)]
    if below and _has_row_names(header, below, quoted=top[1].startswith('"')):
        header = ["", *header]

    body = _Body(header, start + 2, source, wanted)
    body.add_rows(rows)
    with ThreadPoolExecutor(_THREADS) as pool:  # NumPy and the parsers release the interpreter's lock
        started = _ahead((block, pool.submit(body.splitter(separator, from_r), block)) for block in blocks)
        following = map(itemgetter(0), started)
        for block, task in started:
            if split := task.result():
                body.add_split(split)
            else:
                body.add_rows(_rows(block, following, separator, from_r, source, body.next_row))
    return body.stored(comma_separated=separator == ",")


class _Split(NamedTuple):
    """What is kept of a regular block. Columns go by their positions."""

    size: int  # all its rows
    rows: Ints  # those that are not blank
    numbers: dict[int, Floats]
    coded: dict[int, tuple[Ints, Packed | list[str]]]
    totals: list[tuple[int, Ints, list[str], Ints]]
    last: Row  # searched for totals in every language


class _Body:
    """The rows below the header, as they are read."""

    def __init__(self, header: Row, next_row: int, source: Source, wanted: Wanted) -> None:
        try:
            self._positions = wanted.locate(header, source.path)
        except DataError as error:
            if len(header) > 1:
                raise
            raise DataError(f"{error} If that is several columns, give {source.prefix}separator.") from None
        self._header, self._source, self._missing = header, source, wanted.missing
        self._columns = {name: Collector(name, source, wanted) for name in self._positions}
        self._mentions = Mentions(header, self._positions)
        self._row_numbers: list[Ints] = [np.zeros(0, np.intp)]
        self.next_row = next_row
        self.usual = 0  # the number of cells in most of the first rows

    def add_rows(self, rows: Iterator[Row]) -> None:
        while batch := list(islice(rows, _BATCH)):
            filled = np.fromiter(map(bool, map(str.strip, map("".join, batch))), bool, len(batch))
            numbers = self.next_row + np.flatnonzero(filled)
            self.next_row += len(batch)
            if batch := list(compress(batch, filled)):
                self._check_lengths(batch, numbers)
                for name, position in self._positions.items():
                    self._columns[name].add_text(list(map(itemgetter(position), batch)))
                self._mentions.search(batch, numbers)
                self._row_numbers.append(numbers)

    def _check_lengths(self, batch: list[Row], numbers: Ints) -> None:
        """A separator inside an unquoted cell shifts the rest of the row, even where that ends in a blank."""
        expected = len(self._header)
        width = max(i + 1 for i, cell in enumerate(self._header) if cell.strip())
        lengths = np.fromiter(map(len, batch), int, len(batch))
        self.usual = self.usual or int(np.bincount(lengths).argmax())
        for i in np.flatnonzero((lengths != expected) | (lengths != self.usual)):
            row = batch[i]
            if len(row) < width or len(row) not in (self.usual, width) or "".join(row[expected:]).strip():
                raise DataError(_uneven(row, expected, numbers[i], self._source))

    def splitter(self, separator: str, from_r: bool) -> Callable[[bytes], _Split | None]:
        """A function that reads a regular block by what is known so far. It changes nothing here."""
        marks = {self._positions[name]: c.mark for name, c in self._columns.items() if c.mark is not None}

        def split(data: bytes) -> _Split | None:
            block = regular_blocks.split(data, separator, self.usual, len(self._header), from_r=from_r)
            if block is None:
                return None
            numbers = block.numbers(marks, self._missing)
            coded = {p: block.coded(p) for p in self._positions.values() if p not in numbers}
            return _Split(
                block.count, block.rows, numbers, coded, list(block.cells_with_total()), block.row(-1)
            )

        return split

    def add_split(self, split: _Split) -> None:
        numbers = self.next_row + split.rows
        self.next_row += split.size
        for name, position in self._positions.items():
            if position in split.numbers:
                self._columns[name].add_numbers(split.numbers[position])
            else:
                self._columns[name].add_coded(*split.coded[position])
        for position, codes, texts, rows in split.totals:
            self._mentions.add_coded(position, codes, texts, numbers[rows])
        self._mentions.search([split.last], numbers[-1:])
        self._row_numbers.append(numbers)

    def stored(self, *, comma_separated: bool) -> Stored:
        rows = np.concatenate(self._row_numbers)
        columns = {name: self._columns.pop(name).cells(rows) for name in self._positions}
        return Stored(self._source, self._header, rows, columns, self._mentions, comma_separated)


def _ahead(items: Iterator[_Item]) -> Iterator[_Item]:
    """The same items, each drawn a few steps before it is given, so that the threads have work."""
    waiting = deque(islice(items, 2 * _THREADS))
    for item in items:
        waiting.append(item)
        yield waiting.popleft()
    yield from waiting


def _blocks(pieces: Iterable[bytes], source: Source) -> Iterator[bytes]:
    """The text in blocks of whole lines, which end outside quotes wherever a count of them can tell."""
    held = b""
    for piece in pieces:
        end = piece.rfind(b"\n") + 1
        if not end:
            held += piece
            if len(held) > LONGEST_LINE:
                raise DataError(
                    f"{source.path} has a line longer than the limit of {LONGEST_LINE // 10**6} MB. Put "
                    "each row of the table on a line of its own."
                )
            continue
        block, held = b"".join([held, memoryview(piece)[:end]]), piece[end:]
        if b'"' in block and np.count_nonzero(np.frombuffer(block, np.uint8) == ord('"')) % 2:
            end = block.rfind(b"\n", 0, block.rfind(b'"')) + 1
            if len(block) - end < end:
                block, held = block[:end], block[end:] + held
        yield block
    if held:
        yield held + b"\n"


def _rows(
    block: bytes, following: Iterator[bytes], separator: str, from_r: bool, source: Source, number: int
) -> Iterator[Row]:
    """The rows of a block, the first being row `number`. One that ends inside quotes draws on `following`."""
    waiting = deque(_lines(block.decode(), separator, from_r))

    def lines() -> Iterator[str]:
        while True:
            while waiting:
                yield waiting.popleft()
            if not (more := next(following, b"")):
                return
            waiting.extend(_lines(more.decode(), separator, from_r))

    reader = csv.reader(lines(), delimiter=separator, skipinitialspace=True, strict=True)
    try:
        while waiting:
            yield next(reader)
            number += 1
    except csv.Error as error:
        raise DataError(
            f"{source.path}, row {number}: a quote is not closed, or a cell is too long ({error}). "
            'Inside a quoted cell, write a quote twice: "".'
        ) from error


def _lines(text: str, separator: str, from_r: bool = False) -> Iterable[str]:
    """The lines, without spaces after a closing quote, and without R's mark of a missing value."""
    mark = re.escape(separator)
    if from_r and "NA" in text:
        blank = '""' if separator == " " else ""
        text = re.sub(f'("[^"]*")|(?<![^{mark}\n])NA(?![^{mark}\n])', lambda found: found[1] or blank, text)
    if '" ' in text and separator != " ":
        text = re.sub(f'" +(?![^{mark}\n])', '"', text)
    return io.StringIO(text)


def _head(text: str, separator: str) -> list[Row]:
    head: list[Row] = []
    with suppress(csv.Error):  # the full reading reports it
        head.extend(
            islice(csv.reader(_lines(text, separator), delimiter=separator, skipinitialspace=True), HEAD)
        )
    return head


def _rank(head: list[Row], wanted: Wanted, separator: str) -> tuple[int, ...]:
    (names, _, even), start = find_header(head, wanted)
    # Names hold spaces, so a space is the separator only if nothing else finds as many of them.
    splits = bool(head) and len(head[start]) > 1 and separator != " "
    return names, splits, even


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


def _has_row_names(header: Row, body: list[Row], *, quoted: bool) -> bool:
    """R's write.table gives its first column, the row names, no cell in the header."""
    names = [row[0] for row in body]
    return (
        all(len(row) == len(header) + 1 for row in body)
        and any(row[-1].strip() for row in body)
        and len(set(names)) == len(names)
        and (quoted or names == [str(i + 1) for i in range(len(names))])
    )
