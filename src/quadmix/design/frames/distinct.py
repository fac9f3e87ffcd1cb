"""The distinct values of a column. This is most of the cost of a design, so text has short cuts."""

import sys
from typing import Any

import numpy as np
import pandas as pd

from quadmix.arrays import Ints

_MANY_ROWS = 2_000


def distinct(values: "pd.Series[Any]") -> tuple[Ints, pd.Index]:
    """Each row's code (-1 if missing) and the distinct values, in any order."""
    if values.dtype == object or getattr(values.dtype, "storage", None) == "python":
        return _objects(np.ascontiguousarray(values.array, dtype=object))
    if values.dtype == np.float16:  # which an index cannot hold; the label is its shortest spelling
        codes, single = pd.factorize(values.to_numpy(np.float32))
        return codes, pd.Index(single.astype(np.float16).astype(str).astype(float))
    array: Any = values.array
    codes, found = array.factorize()
    return codes, pd.Index(found)


def sorted_arrow_text(values: "pd.Series[Any]") -> tuple[Ints, pd.Index] | None:
    """Codes and sorted labels of a column of pandas' own Arrow text; None for any other.

    Through pandas, the same three steps take twice as long on a few thousand rows.
    """
    if not isinstance(values.dtype, pd.StringDtype) or values.dtype.storage != "pyarrow" or not len(values):
        return None
    array: Any = values.array
    encoded = array.__arrow_array__().dictionary_encode()
    encoded = encoded.chunk(0) if encoded.num_chunks == 1 else encoded.combine_chunks()
    found, places = encoded.dictionary, encoded.indices
    order = sys.modules["pyarrow.compute"].array_sort_indices(found)  # pandas has imported it
    ranks = np.full(len(found) + 1, -1)
    ranks[order.to_numpy()] = np.arange(len(found))
    codes = ranks.take((places.fill_null(-1) if places.null_count else places).to_numpy())
    return codes, pd.Index(array.dtype.__from_arrow__(found.take(order)), copy=False)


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
