"""The distinct values of a column. This is most of the cost of a design, so text has two short cuts."""

from typing import Any

import numpy as np
import pandas as pd

from quadmix.arrays import Ints

_MANY_ROWS = 2_000


def distinct(values: "pd.Series[Any]") -> tuple[Ints, pd.Index]:
    """Each row's code (-1 if missing) and the distinct values, in any order."""
    if values.dtype == object or getattr(values.dtype, "storage", None) == "python":
        return _objects(np.ascontiguousarray(values.array, dtype=object))
    array: Any = values.astype(np.float32).array if values.dtype == np.float16 else values.array
    codes, found = array.factorize()
    return codes, pd.Index(found)


def _objects(objects: Any) -> tuple[Ints, pd.Index]:
    # Equal labels are usually one Python object, and addresses hash far faster than text.
    addresses = np.frombuffer(objects.tobytes(), dtype=np.intp)
    if len(objects) > _MANY_ROWS and len(pd.unique(addresses[:_MANY_ROWS])) < 0.995 * _MANY_ROWS:
        codes, rows = _examples(addresses)
        merged, found = pd.factorize(objects[rows])
        return merged.take(codes), pd.Index(found, dtype=object)
    codes, found = pd.factorize(objects)
    return codes, pd.Index(found, dtype=object)


def _examples(keys: Any) -> tuple[Ints, Ints]:
    """Codes for the keys, and a row that has each."""
    # Left to itself, pandas sizes its hash table for the rows and not for the far fewer labels.
    codes, found = pd.factorize(keys, size_hint=len(keys) // 8)
    rows = np.empty(len(found), dtype=np.intp)
    seen = codes[: (codes == len(found) - 1).argmax() + 1]  # codes are given in the order of first sight
    rows[seen] = np.arange(len(seen))
    return codes, rows


def sorted_codes(values: "pd.Series[Any]") -> tuple[Ints, pd.Index] | None:
    """Codes and sorted labels for Arrow text of one length, such as "OH" or "id00042"; else None.

    If the labels differ only in their last eight bytes, those are an integer that sorts as the text does.
    """
    if len(values) < _MANY_ROWS or getattr(values.dtype, "storage", None) != "pyarrow":
        return None
    array: Any = values.array
    column = array.__arrow_array__()
    offset_type = {"string": np.int32, "large_string": np.int64}.get(str(column.type))
    if offset_type is None or column.null_count:
        return None
    chunk = column.chunk(0) if column.num_chunks == 1 else column.cast("large_string").combine_chunks()
    size, (_, offsets, data) = len(chunk), chunk.buffers()
    ends = np.frombuffer(offsets, offset_type if column.num_chunks == 1 else np.int64)
    ends = ends[chunk.offset : chunk.offset + size + 1]
    start, width = int(ends[0]), int(ends[1] - ends[0])
    if not 0 < width <= 16 or int(ends[-1]) - start != size * width or (np.diff(ends) != width).any():
        return None
    # Eight bytes of padding let every word be read whole.
    padded = np.empty(size * width + 8, dtype=np.uint8)
    padded[8:] = np.frombuffer(data, np.uint8, size * width, start)

    def word(end: int, length: int) -> Any:
        """The `length` bytes before byte `end` of each label, with the first byte lowest."""
        return np.ndarray(size, "<u8", padded, end, (width,)) >> np.uint64(64 - 8 * length)

    if width > 8 and ((heads := word(width - 8, width - 8)) != heads[0]).any():
        return None
    keys = word(width, min(width, 8))
    codes, rows = _examples(keys)
    order = keys[rows].byteswap().argsort()
    ranks = np.empty_like(order)
    ranks[order] = np.arange(len(order))
    return ranks.take(codes), pd.Index(type(array)(chunk.take(rows[order])), dtype=values.dtype)
