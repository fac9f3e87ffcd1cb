"""Files whose columns have types: Parquet, Arrow, Stata and SPSS."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from quadmix.design.frames.conversion import as_frame, factorize
from quadmix.errors import DataError
from quadmix.extras import require
from quadmix.readers.header import Row
from quadmix.readers.source import Source, Wanted
from quadmix.readers.stored import Stored
from quadmix.readers.totals import Mentions
from quadmix.readers.typed_columns import Typed
from quadmix.readers.unpacking import Content, check_growth

_SEARCHED_CELLS = 2_000_000  # Unused text is read, to look for a row of totals, only if it is this little.


def read_arrow(content: Content, source: Source, wanted: Wanted) -> Stored:
    """Parquet, or Arrow (Feather). The columns take the same way as those of an Arrow table in Python."""
    purpose = f"Reading {source.path}, a Parquet or Arrow file,"
    arrow = require("pyarrow", "files", purpose)
    try:
        schema, batches = _arrow_batches(content, purpose)
    except NotImplementedError as error:  # such as Polars' integers of 128 bits
        raise DataError(
            f"{source.path} has a column of a type that pyarrow cannot read ({error}). Give that column "
            "another type, or save the table as CSV."
        ) from error

    categories, ranges = _noted_by_pandas(schema)
    # As in Python, "." in a formula does not stand for such an index.
    ranges = {name: values for name, values in ranges.items() if wanted.count_in([name])}

    def read(names: list[str]) -> pd.DataFrame:
        frame = read_stored([name for name in names if name not in ranges])
        for name in categories.intersection(names):
            if not isinstance(frame[name].dtype, pd.CategoricalDtype):
                frame[name] = pd.Categorical.from_codes(*factorize(frame[name]))
        for name in ranges.keys() & names:
            if len(ranges[name]) != len(frame):
                raise DataError(
                    f"{source.path}: the index {name!r} was noted for another number of rows than the file "
                    "has. Save it as a column."
                )
            frame[name] = ranges[name]
        return frame

    def read_stored(columns: list[str]) -> pd.DataFrame:
        kept, size = [], 0
        for batch in batches(columns):
            kept.append(batch)
            size += max(batch.nbytes, batch.num_rows)
            check_growth(size, content.size, source.path)
        if not kept or not columns:
            return pd.DataFrame(index=range(sum(batch.num_rows for batch in kept)), columns=columns)
        return as_frame(arrow.Table.from_batches(kept).replace_schema_metadata(schema.metadata))

    names = [*schema.names, *ranges]
    header = ["" if name.startswith("__index_level_") else name for name in names]
    text = [f.name for f in schema if "string" in str(f.type) and not f.type.num_fields]
    return _stored(read, names, wanted.locate(header, source.path), text, {}, source)


def _noted_by_pandas(schema: Any) -> tuple[set[str], dict[str, range]]:
    """What a file holds only in pandas' notes: which columns are categories, and a named index of even steps.

    Parquet stores categories that are not text as plain values, which would turn a factor into a slope.
    """
    try:
        notes = schema.pandas_metadata
        categories = {c["field_name"] for c in notes["columns"] if c["pandas_type"] == "categorical"}
        ranges = {
            str(index["name"]): range(index["start"], index["stop"], index["step"])
            for index in notes["index_columns"]
            if isinstance(index, dict) and index["name"] not in (None, *schema.names)
        }
    except (TypeError, KeyError, ValueError):  # there are none, or another program wrote them
        return set(), {}
    return categories, ranges


def _arrow_batches(content: Content, purpose: str) -> tuple[Any, Callable[[list[str]], Iterator[Any]]]:
    """A file's schema, and a function that gives some of its columns in batches of rows."""
    file, ipc = content.whole(), require("pyarrow.ipc", "files", purpose)
    if content.head.startswith(b"PAR1"):
        parquet = require("pyarrow.parquet", "files", purpose).ParquetFile(file)
        # Arrow's threads would outlive the reading, and need Python for a Python file.
        return parquet.schema_arrow, lambda columns: parquet.iter_batches(columns=columns, use_threads=False)

    def reader() -> Any:
        file.seek(0)
        opening = ipc.open_file if content.head.startswith(b"ARROW1") else ipc.open_stream
        return opening(file, options=ipc.IpcReadOptions(use_threads=False))

    def batches(columns: list[str]) -> Iterator[Any]:
        found = reader()
        if hasattr(found, "get_batch"):
            found = map(found.get_batch, range(found.num_record_batches))
        return (batch.select(columns) for batch in found)

    return reader().schema, batches


def read_statistical(content: Content, source: Source, wanted: Wanted) -> Stored:
    """Stata or SPSS: the stored codes, and the value labels of each column that has them."""
    library = require("pyreadstat", "files", f"Reading {source.path}, a Stata or SPSS file,")
    file = content.whole()

    def parse(**options: Any) -> Any:
        file.seek(0)
        reader = library.read_sav if content.head.startswith(b"$FL") else library.read_dta
        return reader(file, encoding=source.encoding, **options)

    about = parse(metadataonly=True)[1]
    types, value_labels = about.readstat_variable_types, dict[str, Any]()

    def read(columns: list[str]) -> pd.DataFrame:
        check_growth(8 * (about.number_rows or 0) * max(len(columns), 1), content.size, source.path)
        frame: pd.DataFrame
        frame, found = parse(usecols=columns or None)
        value_labels.update(found.variable_value_labels)
        # The library widens single precision, which would turn the label 0.1 into 0.10000000149.
        return frame.astype(
            {c: np.float32 for c in columns if types[c] == "float" and frame[c].dtype == float}
        )

    names = about.column_names
    text = [name for name in names if types[name] == "string"]
    return _stored(read, names, wanted.locate(names, source.path), text, value_labels, source)


def _stored(
    read: Callable[[list[str]], pd.DataFrame],
    names: Row,
    positions: Mapping[str, int],
    text: list[str],
    value_labels: Mapping[str, Mapping[Any, str]],
    source: Source,
) -> Stored:
    """The columns at `positions` among `names`. `text` names the file's columns of text."""
    frame = read(list(dict.fromkeys(names[i] for i in positions.values())))
    rows = np.arange(1, len(frame) + 1)
    columns = {
        name: Typed.of(name, frame[names[i]].array, source, rows, value_labels.get(names[i]))
        for name, i in positions.items()
    }
    searched = {positions[name]: column for name, column in columns.items() if column.column.kind == "text"}
    unused = [name for name in text if name not in frame and names.count(name) == 1]
    if 0 < len(unused) * len(rows) <= _SEARCHED_CELLS:
        with suppress(Exception):  # nothing in an unused column is a reason to refuse the file
            for name, series in read(unused).items():
                searched[names.index(name)] = Typed.of(str(name), series.array, source, rows)
    mentions = Mentions(names, positions)
    for position, column in searched.items():
        cells = column.as_cells()
        mentions.add_column(position, cells.codes, cells.values, rows)
    return Stored(source, names, rows, columns, mentions)
