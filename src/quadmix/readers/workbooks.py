"""Excel workbooks. Number and date cells are values; only text cells are interpreted, as in a CSV file."""

import datetime
import io
import posixpath
import re
import warnings
import zipfile
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import islice
from typing import IO, Any, NamedTuple

import numpy as np
import pandas as pd

from quadmix.arrays import Ints
from quadmix.errors import DataError
from quadmix.extras import require
from quadmix.readers.header import HEAD, find_header, require_header
from quadmix.readers.source import Source, Wanted
from quadmix.readers.stored import Stored
from quadmix.readers.text_columns import Cells, as_error, distinct_cells
from quadmix.readers.totals import Mentions
from quadmix.readers.unpacking import Content

Cell = str | float | datetime.datetime  # Integers are text, since digits can be read in only one way.


class _Merge(NamedTuple):
    """A merged range, counted from 0 and with its ends included."""

    top: int
    bottom: int
    left: int
    right: int


@dataclass(frozen=True)
class _Sheet:
    rows: Callable[[], Iterable[list[Cell]]]
    merges: Callable[[], list[_Merge]]


def read_workbook(content: Content, source: Source, wanted: Wanted) -> Stored:
    """The wanted columns, from the one sheet that has them."""
    purpose = f"Reading {source.path}, an Excel file,"
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="openpyxl")  # about styles and extensions that it skips
        sheets = (_xlsx_sheets if content.head.startswith(b"PK") else _xls_sheets)(content.whole(), purpose)
        flag = f"{source.prefix}sheet"
        if source.sheet is not None:
            if source.sheet not in sheets:
                raise DataError(
                    f"{source.path} has no sheet {source.sheet!r}. Give {flag} one of {list(sheets)}."
                )
            sheets = {source.sheet: sheets[source.sheet]}
        merges = {name: sheet.merges() for name, sheet in sheets.items()}
        headers = {name: _header(sheet, merges[name], wanted) for name, sheet in sheets.items()}
        best = _sheet_with(wanted, {name: header for name, (_, header) in headers.items()}, source)
        return _body(sheets[best], merges[best], *headers[best], source, wanted)


def _sheet_with(wanted: Wanted, headers: dict[str, list[str]], source: Source) -> str:
    """The only sheet with the needed columns; or else the nearest, whose header then shows what it lacks."""
    needed = replace(wanted, likely=())
    counts = {name: wanted.count_in(header) for name, header in headers.items()}
    complete = [
        name
        for name, header in headers.items()
        if needed.count_in(header) == replace(needed, renames={}).count_in(needed.names)
        and (counts[name] or (any(header) and not any(counts.values())))
    ]
    if len(complete) > 1:
        raise DataError(
            f"{source.path} has the columns on several sheets: {complete}. Choose one with "
            f"{source.prefix}sheet."
        )
    return complete[0] if complete else max(counts, key=counts.__getitem__)


def _header(sheet: _Sheet, merges: list[_Merge], wanted: Wanted) -> tuple[int, list[str]]:
    """The header's last row, and its cells. A name that spans columns belongs to the first of them."""
    downward = [merge._replace(right=merge.left) for merge in merges if merge.top < HEAD]
    head = [list(map(_text, row)) for row in islice(_filled(sheet.rows(), downward, 1 << 14), HEAD)]
    start = find_header(head, wanted)[1]
    header = head[start] if head else []
    # A name merged with the cells below it makes their rows part of the header.
    last = max(
        [start, *(m.bottom for m in downward if m.top <= start and m.left < len(header) and header[m.left])]
    )
    return last, header


def _body(
    sheet: _Sheet, merges: list[_Merge], start: int, header: list[str], source: Source, wanted: Wanted
) -> Stored:
    require_header(header, source)
    positions = wanted.locate(header, source.path)
    named = [i for i, cell in enumerate(header) if cell.strip()]
    # What spans the whole table is a heading or a note, and no value of each column.
    merges = [m for m in merges if m.top > start and not m.left <= named[0] < named[-1] <= m.right]
    mentions, numbers = Mentions(header, positions), []
    columns: dict[str, list[Cell]] = {name: [] for name in positions}
    for number, row in enumerate(
        islice(_filled(sheet.rows(), merges, len(header)), start + 1, None), start + 2
    ):
        text = list(map(_text, row))
        if "".join(text).strip():
            numbers.append(number)
            mentions.search([text], np.array([number]))
            for name, position in positions.items():
                columns[name].append(row[position] if position < len(row) else "")
    rows = np.array(numbers, np.intp)
    return Stored(
        source, header, rows, {name: _column(name, c, source, rows) for name, c in columns.items()}, mentions
    )


def _filled(rows: Iterable[list[Cell]], merges: list[_Merge], width: int) -> Iterator[list[Cell]]:
    """The rows, with each merged range's value in all its cells of the first `width` columns."""
    waiting = sorted((merge for merge in merges if merge.left < width), reverse=True)
    open_: list[tuple[_Merge, Cell]] = []
    for i, row in enumerate(rows):
        while waiting and waiting[-1].top <= i:
            merge = waiting.pop()
            open_.append((merge, row[merge.left] if merge.left < len(row) else ""))
        open_ = [(merge, value) for merge, value in open_ if merge.bottom >= i]
        for merge, value in open_:
            end = min(merge.right + 1, width)
            row += [""] * (end - len(row))
            row[merge.left : end] = [value] * (end - merge.left)
        yield row


def _column(name: str, cells: Sequence[Cell], source: Source, rows: Ints) -> Cells:
    # As in a CSV file, midnight is left out unless some date in the column has a time.
    timed = any(isinstance(cell, datetime.datetime) and cell.time() != datetime.time() for cell in cells)
    spell = str if timed else _text
    numbers = np.array([cell if isinstance(cell, float) else np.nan for cell in cells])
    codes, values = distinct_cells(["" if isinstance(cell, float) else spell(cell) for cell in cells])
    return Cells(name, source, codes, values, rows, None if np.isnan(numbers).all() else numbers)


def _text(cell: Cell) -> str:
    return str(cell).removesuffix(" 00:00:00") if isinstance(cell, datetime.datetime) else str(cell)


def _cell(value: Any, number_format: str | None) -> Cell:
    if isinstance(value, float) and value.is_integer() and abs(value) < 2**63:
        value = int(value)
    if isinstance(value, float | datetime.datetime):
        return value
    if type(value) is int and re.fullmatch("00+", number_format or ""):
        return str(value).zfill(len(number_format or ""))  # a postal code, shown with its leading zeros
    if isinstance(value, datetime.timedelta):
        return str(pd.Timedelta(value))
    return "" if value is None else str(value)


def _xlsx_sheets(file: IO[bytes], purpose: str) -> dict[str, _Sheet]:
    book = require("openpyxl", "files", purpose).load_workbook(file, read_only=True, data_only=True)
    archive = zipfile.ZipFile(file)
    parts = _xlsx_parts(archive)
    return {
        sheet.title: _Sheet(partial(_xlsx_rows, sheet), partial(_xlsx_merges, archive, parts[sheet.title]))
        for sheet in book.worksheets
    }


def _xlsx_rows(sheet: Any) -> Iterator[list[Cell]]:
    sheet.reset_dimensions()  # some programs store a wrong size, which would cut the table
    for row in sheet.iter_rows():
        yield [
            as_error(cell.value) if cell.data_type == "e" else _cell(cell.value, cell.number_format)
            for cell in row
        ]


def _xlsx_parts(archive: zipfile.ZipFile) -> dict[str, str]:
    """The member of the archive that holds each sheet."""
    from xml.etree.ElementTree import fromstring

    links = {
        link.get("Id"): link.attrib["Target"]
        for link in fromstring(archive.read("xl/_rels/workbook.xml.rels"))
    }
    return {
        sheet.attrib["name"]: posixpath.normpath(posixpath.join("/xl", links[link])).lstrip("/")
        for sheet in fromstring(archive.read("xl/workbook.xml")).iterfind(".//{*}sheet")
        for key, link in sheet.attrib.items()
        if key.endswith("}id") and link in links
    }


def _xlsx_merges(archive: zipfile.ZipFile, part: str) -> list[_Merge]:
    """openpyxl gives the merged ranges only if it holds every cell of the workbook in memory."""
    bounds = require("openpyxl.utils", "files", "Reading an Excel file").range_boundaries
    ranges = re.findall(rb"""<(?:\w+:)?mergeCell\s[^>]*?ref=["']([A-Z]+\d+:[A-Z]+\d+)""", archive.read(part))
    found = (bounds(text.decode()) for text in ranges)
    return [_Merge(top - 1, bottom - 1, left - 1, right - 1) for left, top, right, bottom in found]


def _xls_sheets(file: IO[bytes], purpose: str) -> dict[str, _Sheet]:
    xlrd = require("xlrd", "files", purpose)
    book = xlrd.open_workbook(file_contents=file.read(), formatting_info=True, logfile=io.StringIO())

    def value(cell: Any) -> Cell:
        if cell.ctype == xlrd.XL_CELL_ERROR:
            return str(xlrd.error_text_from_code.get(cell.value, "#VALUE!"))
        if cell.ctype == xlrd.XL_CELL_DATE:
            moment = xlrd.xldate_as_datetime(cell.value, book.datemode)
            return _cell(moment.time() if 0 <= cell.value < 1 else moment, None)
        shown_as = book.format_map.get(book.xf_list[cell.xf_index].format_key)
        stored = bool(cell.value) if cell.ctype == xlrd.XL_CELL_BOOLEAN else cell.value
        return _cell(stored, shown_as and shown_as.format_str)

    def rows(sheet: Any) -> Iterator[list[Cell]]:
        return (list(map(value, row)) for row in sheet.get_rows())

    def merges(sheet: Any) -> list[_Merge]:
        return [_Merge(top, bottom - 1, left, right - 1) for top, bottom, left, right in sheet.merged_cells]

    return {sheet.name: _Sheet(partial(rows, sheet), partial(merges, sheet)) for sheet in book.sheets()}
