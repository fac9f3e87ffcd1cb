"""The distinct values of a column. This is most of the cost of a design, so text has a short cut."""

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
