"""A document as JSON and arrays.

Dicts with text keys, lists and finite scalars are JSON's own. Any other value is
`{"$": tag, "parts": [...]}`, where the tag is one of `BUILDERS`, or "array" with the array's number.
Tags keep their meaning for good, as every format version uses them.
"""

import datetime
import decimal
import math
import uuid
import zoneinfo
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from scipy import sparse

from quadmix.errors import QuadmixError

Document: TypeAlias = dict[str, Any]

_SPARSE: dict[str, Any] = {
    kind.__name__: kind for kind in (sparse.csr_array, sparse.csc_array, sparse.csr_matrix, sparse.csc_matrix)
}


def _zone(moment: datetime.datetime) -> str | None:
    return getattr(moment.tzinfo, "key", None) or getattr(moment.tzinfo, "zone", None)


def _timestamp(text: str, unit: Any, zone: str | None) -> pd.Timestamp:
    moment = pd.Timestamp(text).as_unit(unit)
    return moment.tz_convert(zoneinfo.ZoneInfo(zone)) if zone else moment


# Small values, mostly labels. By tag: the type, its parts, and the way back from them.
_SMALL: dict[str, tuple[type, Callable[[Any], tuple[Any, ...]], Callable[..., Any]]] = {
    "float": (float, lambda v: (repr(v),), float),  # JSON has no infinity and no NaN
    "bytes": (bytes, lambda v: (v.hex(),), bytes.fromhex),
    "tuple": (tuple, tuple, lambda *items: items),
    "frozenset": (frozenset, tuple, lambda *items: frozenset(items)),
    "decimal": (decimal.Decimal, lambda v: (str(v),), decimal.Decimal),
    "uuid": (uuid.UUID, lambda v: (v.hex,), uuid.UUID),
    "date": (datetime.date, lambda v: (v.isoformat(),), datetime.date.fromisoformat),
    "time": (datetime.time, lambda v: (v.isoformat(),), datetime.time.fromisoformat),
    "datetime": (datetime.datetime, lambda v: (v.isoformat(),), datetime.datetime.fromisoformat),
    "timedelta": (datetime.timedelta, lambda v: (v.days, v.seconds, v.microseconds), datetime.timedelta),
    "timestamp": (pd.Timestamp, lambda v: (v.isoformat(), v.unit, _zone(v)), _timestamp),
    "duration": (pd.Timedelta, lambda v: (v.asm8,), pd.Timedelta),
    "period": (pd.Period, lambda v: (v.ordinal, v.freqstr), lambda n, freq: pd.Period(ordinal=n, freq=freq)),
    "interval": (pd.Interval, lambda v: (v.left, v.right, v.closed), pd.Interval),
    "NA": (type(pd.NA), lambda v: (), lambda: pd.NA),
    "NaT": (type(pd.NaT), lambda v: (), lambda: pd.NaT),
}
_TAGS = {entry[0]: tag for tag, entry in _SMALL.items()}


class Packer:
    """Call `pack`, then store its result and `arrays`."""

    def __init__(self) -> None:
        self.arrays: list[Any] = []
        self._seen: dict[int, tuple[int, object]] = {}  # holds each array, so that its id is not reused

    def pack(self, value: Any, label: bool = False) -> Any:
        """A tuple is written as a list, unless it is part of a `label`, where the difference matters."""
        kind = type(value)
        if value is None or kind in (bool, int, str) or (kind is float and math.isfinite(value)):
            return value
        if isinstance(value, np.str_):
            return str(value)
        if kind is list or (kind is tuple and not label):
            return [self.pack(item, label) for item in value]
        if kind is dict and all(type(key) is str and key != "$" for key in value):
            return {key: self.pack(item, label) for key, item in value.items()}
        tag, parts = self._parts(value)
        return {"$": tag, "parts": [self.pack(part, True) for part in parts]}

    def _parts(self, value: Any) -> tuple[str, tuple[Any, ...]]:
        if tag := _TAGS.get(type(value)):
            return tag, _SMALL[tag][1](value)
        if type(value) is dict:
            return "dict", tuple(map(list, value.items()))
        if isinstance(value, np.generic):
            return "scalar", (value.dtype.str, value.tobytes().hex())
        if isinstance(value, np.ndarray):
            if value.dtype.hasobject:
                return "objects", (list(value.shape), value.ravel().tolist())
            if id(value) not in self._seen:
                self._seen[id(value)] = (len(self.arrays), value)
                # A sliced view keeps the order of its axes in memory, on which BLAS's rounding depends.
                self.arrays.append(value if value.flags.forc else value.copy(order="K"))
            return "array", (self._seen[id(value)][0],)
        if sparse.issparse(value):
            matrix: Any = value
            matrix = matrix if type(matrix).__name__ in _SPARSE else matrix.tocsr()
            return "sparse", (
                type(matrix).__name__,
                [*map(int, matrix.shape)],
                matrix.data,
                matrix.indices,
                matrix.indptr,
            )
        if isinstance(value, pd.MultiIndex):
            return "multi-index", (list(value.levels), list(value.codes), list(value.names))
        if isinstance(value, pd.RangeIndex):
            return "range-index", (value.start, value.stop, value.step, value.name)
        if isinstance(value, pd.CategoricalIndex):
            return "category-index", (value.codes, value.categories, value.ordered, value.name)
        if isinstance(value, pd.Index):
            plain = isinstance(value.dtype, np.dtype)
            labels = value.to_numpy(dtype=None if plain else object)
            return "index", (labels, None if plain else str(value.dtype), value.name)
        raise QuadmixError(
            f"This fit holds a {type(value).__name__}, {value!r:.60}, which cannot be saved without pickle. "
            "Use text, numbers or dates as labels, and quadmix's or scipy.stats' own distributions as "
            "priors; or store the fit with pickle."
        )


def unpack(packed: Any, arrays: Sequence[Any]) -> Any:
    """The reverse of `Packer.pack`. Input that no packer wrote raises a built-in exception."""
    if isinstance(packed, list):
        return [unpack(item, arrays) for item in packed]
    if not isinstance(packed, dict):
        return packed
    if "$" not in packed:
        return {key: unpack(item, arrays) for key, item in packed.items()}
    parts = unpack(packed["parts"], arrays)
    return arrays[parts[0]] if packed["$"] == "array" else BUILDERS[packed["$"]](*parts)


def _objects(shape: tuple[int, ...], items: list[Any]) -> Any:
    return np.fromiter(items, object, len(items)).reshape(shape)


def _sparse(kind: str, shape: tuple[int, int], *arrays: Any) -> Any:
    matrix = _SPARSE[kind](arrays, shape=tuple(shape))
    matrix.check_format(full_check=True)  # SciPy's compiled loops trust the indices
    return matrix


def _index(labels: Any, dtype: str | None, name: Any) -> Any:
    if dtype is None:
        return pd.Index(labels, dtype=labels.dtype, name=name)
    # The dtype may need pyarrow, or another pandas. The labels are the same without it.
    with suppress(TypeError, ValueError, ImportError, NotImplementedError):
        return pd.Index(labels, dtype=dtype, name=name)
    return pd.Index(labels.tolist(), name=name)


# By tag: the value, from its parts.
BUILDERS: dict[str, Callable[..., Any]] = {
    **{tag: entry[2] for tag, entry in _SMALL.items()},
    "dict": lambda *pairs: dict(pairs),
    "scalar": lambda dtype, digits: np.frombuffer(bytes.fromhex(digits), dtype)[0],
    "objects": _objects,
    "sparse": _sparse,
    "index": _index,
    "multi-index": lambda levels, codes, names: pd.MultiIndex(levels, codes, names=names),
    "range-index": lambda start, stop, step, name: pd.RangeIndex(start, stop, step, name=name),
    "category-index": lambda codes, categories, ordered, name: pd.CategoricalIndex(
        pd.Categorical.from_codes(codes, categories, ordered), name=name
    ),
}


def agree(what: str, *sizes: object) -> None:
    """A checksum shows that a file is as it was written, not that its parts belong together."""
    if len(set(sizes)) > 1:
        raise ValueError(f"its parts disagree on the number of {what}")
