"""Files that are not text: Parquet, Arrow, Excel, Stata and SPSS."""

import io
import re
import warnings
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from itertools import islice
from typing import Any

import pandas as pd

from quadmix.errors import DataError
from quadmix.extras import require
from quadmix.readers.delimited import HEAD, Row, find_header, take_columns
from quadmix.readers.source import Source, Wanted
from quadmix.readers.unpacking import check_size

ValueLabels = dict[str, dict[Any, str]]


def read_arrow(data: bytes, source: Source, wanted: Wanted) -> pd.DataFrame:
    """Parquet, or an Arrow (Feather) file."""
    purpose = f"Reading {source.path}, a Parquet or Arrow file,"
    buffer = require("pyarrow", "files", purpose).BufferReader(data)
    if data.startswith(b"PAR1"):
        file = require("pyarrow.parquet", "files", purpose).ParquetFile(buffer)
        schema, batches = file.schema_arrow, file.iter_batches
    else:
        file = require("pyarrow.ipc", "files", purpose).open_file(buffer)
        schema = file.schema

        def batches(columns: list[str]) -> Iterator[Any]:
            return (file.get_batch(i).select(columns) for i in range(file.num_record_batches))

    header = ["" if name.startswith("__index_level_") else name for name in schema.names]
    positions = wanted.locate(header, source.path)
    columns = [header[i] for i in positions.values()]
    kept, size = [], 0
    for batch in batches(columns=list(dict.fromkeys(columns))):
        kept.append(batch)
        size += max(batch.nbytes, batch.num_rows)
        check_size(size, source.path)
    if not kept:
        return pd.DataFrame(columns=list(positions))
    table = require("pyarrow", "files", purpose).Table.from_batches(kept)
    frame: pd.DataFrame = table.to_pandas(ignore_metadata=True, use_threads=False)
    return frame[columns].set_axis(list(positions), axis="columns").set_axis(pd.RangeIndex(1, len(frame) + 1))


def read_statistical(data: bytes, source: Source, wanted: Wanted) -> tuple[pd.DataFrame, ValueLabels]:
    """Stata or SPSS: the stored codes, and the value labels of each column that has them."""
    library = require("pyreadstat", "files", f"Reading {source.path}, a Stata or SPSS file,")
    read = library.read_sav if data.startswith(b"$FL") else library.read_dta
    _, about = read(io.BytesIO(data), metadataonly=True, encoding=source.encoding)
    positions = wanted.locate(about.column_names, source.path)
    stored = {name: about.column_names[i] for name, i in positions.items()}
    check_size(8 * (about.number_rows or 0) * max(len(stored), 1), source.path)
    frame, about = read(io.BytesIO(data), usecols=list(stored.values()) or None, encoding=source.encoding)
    frame = frame[list(stored.values())].set_axis(list(stored), axis="columns")
    labels = {name: about.variable_value_labels.get(column) for name, column in stored.items()}
    return frame.set_axis(pd.RangeIndex(1, len(frame) + 1)), {k: v for k, v in labels.items() if v}


def read_workbook(data: bytes, source: Source, wanted: Wanted) -> pd.DataFrame:
    """Excel: the wanted columns as text, from the one sheet that has them."""
    purpose = f"Reading {source.path}, an Excel file,"
    sheets: dict[str, Callable[[], Iterable[Row]]]
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="openpyxl")  # about styles and extensions that it skips
        if data.startswith(b"PK"):
            library = require("openpyxl", "files", purpose)
            book = library.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
            sheets = {sheet.title: partial(_xlsx_rows, sheet) for sheet in book.worksheets}
        else:
            require("xlrd", "files", purpose)
            frames = pd.read_excel(
                io.BytesIO(data), sheet_name=None, header=None, dtype=object, na_filter=False
            )
            sheets = {name: partial(_xls_rows, frame) for name, frame in frames.items()}

        flag = f"{source.prefix}sheet"
        if source.sheet is not None:
            if source.sheet not in sheets:
                raise DataError(
                    f"{source.path} has no sheet {source.sheet!r}. Give {flag} one of {list(sheets)}."
                )
            sheets = {source.sheet: sheets[source.sheet]}
        headers = {name: find_header(list(islice(rows(), HEAD)), wanted) for name, rows in sheets.items()}
        most = max(score[0] for score, _ in headers.values())
        best = [name for name, (score, _) in headers.items() if score[0] == most]
        if len(best) > 1 and most == wanted.count_in(wanted.names):
            raise DataError(
                f"{source.path} has the columns on several sheets: {best}. Choose one with {flag}."
            )
        return take_columns(sheets[best[0]](), headers[best[0]][1], source, wanted, ragged=True)


def _xlsx_rows(sheet: Any) -> Iterator[Row]:
    sheet.reset_dimensions()  # some programs store a wrong size, which would cut the table
    for row in sheet.iter_rows():
        yield [_as_text(cell.value, cell.number_format or "") for cell in row]


def _xls_rows(frame: pd.DataFrame) -> list[Row]:
    return [[_as_text(value, "") for value in row] for row in frame.to_numpy()]


def _as_text(value: object, number_format: str) -> str:
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    text = "" if value is None else str(value)
    if isinstance(value, float) and re.fullmatch(r"-?[1-9]\d{0,2}\.\d{3}", text):
        return text + "0"  # 1.234 could be taken for a thousand and more; 1.2340 cannot
    if type(value) is int and re.fullmatch("00+", number_format):
        return text.zfill(len(number_format))  # a postal code, shown with its leading zeros
    return text
