"""A column of any pandas, Polars or Arrow type as one of the few pandas types that the design reads.

Frames in Python and typed files both come this way, so they give the same values and labels.
"""

import json
import uuid
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from quadmix.arrays import Ints
from quadmix.extras import installed, require

_VIEWS = {"string_view": "large_string", "binary_view": "large_binary"}  # Arrow cannot code or reorder these


def ordinary(series: "pd.Series[Any]") -> "pd.Series[Any]":
    """A pandas column without an unusual way of storing it: sparse, byte-swapped, or encoded by Arrow."""
    array: Any = series.array
    dtype = series.dtype
    if isinstance(dtype, pd.ArrowDtype):
        values = from_arrow(array.__arrow_array__())
    elif isinstance(dtype, pd.SparseDtype):
        values = array.to_dense()
    elif isinstance(dtype, np.dtype) and not dtype.isnative:
        values = series.to_numpy().astype(dtype.newbyteorder("="))
    else:
        return series
    return pd.Series(values, index=series.index, name=series.name, copy=False)


def from_arrow(column: Any, notes: Mapping[bytes, bytes] | None = None, *, keep_order: bool = False) -> Any:
    """An Arrow column as a pandas array. `notes` are its field's metadata.

    Unless a dictionary is marked as ordered, or `keep_order` is set, its order is taken to be an accident.
    """
    pa = _arrow()
    column = column if hasattr(column, "chunks") else pa.chunked_array([column])
    kind, notes = column.type, notes or {}
    if pa.types.is_dictionary(kind):
        enum = next((text for key, text in notes.items() if key.startswith(b"_PL_ENUM_VALUES")), None)
        keep_order = keep_order or kind.ordered or enum is not None
        if not keep_order and "string" in str(kind.value_type):
            return pd.arrays.ArrowExtensionArray(column)
        codes, values = dictionary_codes(column, notes)
        if not keep_order:
            return values.take(codes, allow_fill=True)
        if pa.types.is_floating(kind.value_type):  # to Arrow, NaN would be a category
            values = values.to_numpy(kind.value_type.to_pandas_dtype(), na_value=np.nan)
        categories: Any
        positions, categories = pd.factorize(values)
        found = pd.Categorical.from_codes(np.append(positions, -1)[codes], categories, kind.ordered)
        return found if enum is None else found.set_categories(_enum_labels(enum), ordered=True)
    if pa.types.is_run_end_encoded(kind):
        return from_arrow(_arrow(".compute").run_end_decode(column))
    # An extension type that this process has not met comes as its storage, with its name in the metadata.
    name, about = notes.get(b"ARROW:extension:name", b"").decode(), notes.get(b"ARROW:extension:metadata")
    if isinstance(kind, pa.BaseExtensionType):
        name, about = kind.extension_name, getattr(kind, "__arrow_ext_serialize__", bytes)()
        column = pa.chunked_array([chunk.storage for chunk in column.chunks], kind.storage_type)
    if name:
        return _from_extension(column, name, about)
    if str(kind) in _VIEWS:
        column = column.cast(_VIEWS[str(kind)])
    elif pa.types.is_decimal(kind) and kind.bit_width < 128:
        column = column.cast(pa.decimal128(kind.precision, kind.scale))
    elif pa.types.is_float16(kind) or pa.types.is_duration(kind):
        return column.to_pandas().array
    return pd.arrays.ArrowExtensionArray(column)


def dictionary_codes(column: Any, notes: Mapping[bytes, bytes] | None = None) -> tuple[Ints, Any]:
    """Each row's position (-1 if null) among the values of all chunks, which may repeat or be null."""
    pa = _arrow()
    codes, dictionaries, offset = [np.zeros(0, np.intp)], list[Any](), 0
    for chunk in column.chunks:
        if not dictionaries or not chunk.dictionary.equals(dictionaries[-1]):
            offset += len(dictionaries[-1]) if dictionaries else 0
            dictionaries.append(chunk.dictionary)
        codes.append(chunk.indices.cast(pa.int64()).fill_null(-1 - offset).to_numpy() + offset)
    values = from_arrow(pa.chunked_array(dictionaries, column.type.value_type), notes)
    return np.concatenate(codes), pd.Series(values, copy=False).array


def coded_text(codes: Ints, values: list[str | None]) -> Any:
    """The text `values[codes]`, missing at -1. Arrow, if installed, keeps the codes for the design."""
    if (pa := installed("pyarrow")) is None:
        return np.array([*values, None], dtype=object).take(codes)
    indices = pa.array(codes.astype(np.int32), mask=codes < 0)
    return pd.arrays.ArrowExtensionArray(
        pa.DictionaryArray.from_arrays(indices, pa.array(values, pa.large_string()))
    )


def _enum_labels(note: bytes) -> list[str]:
    """Polars notes an Enum's labels in their order, each after its length in bytes: "2;lo3;mid"."""
    labels, at = [], 0
    while at < len(note):
        start = note.index(b";", at) + 1
        at = start + int(note[at : start - 1])
        labels.append(note[start:at].decode())
    return labels


def _arrow(module: str = "") -> Any:
    return require(f"pyarrow{module}", "files", "Reading an Arrow column")


def _from_extension(storage: Any, name: str, about: Any) -> Any:
    if name == "pandas.period":
        ordinals = storage.fill_null(np.iinfo(np.int64).min).to_numpy()
        return pd.arrays.PeriodArray(ordinals, dtype=pd.PeriodDtype(json.loads(about)["freq"]))
    if name == "pandas.interval":
        left, right = (side.to_pandas() for side in storage.flatten())
        return pd.arrays.IntervalArray.from_arrays(left, right, json.loads(about)["closed"])
    if name == "arrow.uuid":
        return np.array([value and str(uuid.UUID(bytes=value)) for value in storage.to_pylist()], object)
    return from_arrow(storage.cast("bool") if name == "arrow.bool8" else storage)


def from_polars(column: Any) -> Any:
    """A Polars column as a pandas array. This needs no Arrow library, but uses one for text if it can."""
    kind = type(column.dtype).__name__
    if kind == "Enum":
        codes = column.to_physical().cast(int).fill_null(-1).to_numpy()
        return pd.Categorical.from_codes(codes, column.dtype.categories.to_list(), ordered=True)
    if kind == "Categorical":  # Polars orders these as text
        column, kind = column.cast(str), "String"
    if kind == "String" and installed("pyarrow"):
        return from_arrow(column.to_arrow())
    if column.dtype.is_nested() or kind in ("Int128", "UInt128"):  # NumPy has no such types
        return np.fromiter(column.to_list(), object, len(column))
    if column.dtype.is_integer() and column.null_count():  # floats would merge long identifiers
        return pd.arrays.IntegerArray(column.fill_null(0).to_numpy(), column.is_null().to_numpy())
    if kind == "Datetime" and column.dtype.time_zone:
        return pd.DatetimeIndex(column.to_numpy(), tz="UTC").tz_convert(column.dtype.time_zone).array
    return column.to_numpy()
