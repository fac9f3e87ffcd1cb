"""Trees of frozen dataclasses and named tuples as JSON and arrays.

A value becomes a JSON scalar, or a list that starts with a tag. Records, indexes and arrays are stored once
in a list of `nodes`, each after those that it refers to, so that what was shared is shared again. Unpacking
builds plain data and the listed classes, and calls none of their methods.
"""

import datetime
import decimal
import math
import uuid
import zoneinfo
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import fields
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from quadmix.errors import QuadmixError

_CONTAINERS = {"tuple": tuple, "list": list, "frozenset": frozenset}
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
    "slice": (slice, lambda v: (v.start, v.stop, v.step), slice),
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
_TAGS = {entry[0]: tag for tag, entry in _SMALL.items()} | {kind: tag for tag, kind in _CONTAINERS.items()}


def field_names(kind: Any) -> list[str]:
    """The fields of a dataclass or a named tuple."""
    return list(kind._fields) if issubclass(kind, tuple) else [field.name for field in fields(kind)]


class Packer:
    """Call `pack`, then store its result, `nodes` and `arrays`."""

    def __init__(self, classes: Mapping[str, type]) -> None:
        self.nodes: list[Any] = []
        self.arrays: list[Any] = []
        self._names = {kind: name for name, kind in classes.items()}
        self._seen: dict[int, tuple[int, object]] = {}  # holds each object, so that its id is not reused

    def pack(self, value: Any) -> Any:
        kind = type(value)
        if value is None or kind in (bool, int, str) or (kind is float and math.isfinite(value)):
            return value
        if isinstance(value, np.str_):
            return str(value)
        if isinstance(value, np.generic):
            return ["scalar", value.dtype.str, value.tobytes().hex()]
        if kind is dict:
            return ["dict", *([self.pack(key), self.pack(item)] for key, item in value.items())]
        if tag := _TAGS.get(kind):
            return [tag, *map(self.pack, _SMALL[tag][1](value) if tag in _SMALL else value)]
        if id(value) not in self._seen:
            self.nodes.append(self._node(value))
            self._seen[id(value)] = (len(self.nodes) - 1, value)
        return ["node", self._seen[id(value)][0]]

    def _node(self, value: Any) -> list[Any]:
        if name := self._names.get(type(value)):
            return ["record", name, {key: self.pack(getattr(value, key)) for key in field_names(type(value))}]
        tag, parts = self._parts(value)
        return [tag, *map(self.pack, parts)]

    def _parts(self, value: Any) -> tuple[str, tuple[Any, ...]]:
        if isinstance(value, np.ndarray):
            if value.dtype.hasobject:
                return "objects", (value.shape, value.ravel().tolist())
            # A sliced view keeps the order of its axes in memory, on which BLAS's rounding depends.
            self.arrays.append(value if value.flags.forc else value.copy(order="K"))
            return "array", (len(self.arrays) - 1,)
        if sparse.issparse(value):
            matrix: Any = value
            matrix = matrix if type(matrix).__name__ in _SPARSE else matrix.tocsr()
            return "sparse", (type(matrix).__name__, matrix.shape, matrix.data, matrix.indices, matrix.indptr)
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


class Unpacker:
    """The reverse of `Packer`. Input that no packer wrote raises a built-in exception."""

    def __init__(self, classes: Mapping[str, type], nodes: list[Any], array: Callable[[int], Any]) -> None:
        self._classes = classes
        self._builders = _BUILDERS | {"array": array}
        self._nodes: list[Any] = []
        for tag, *parts in nodes:
            built = self._record(*parts) if tag == "record" else self._builders[tag](*map(self.unpack, parts))
            self._nodes.append(built)

    def unpack(self, packed: Any) -> Any:
        if not isinstance(packed, list):
            return packed
        tag, *parts = packed
        if tag == "node":
            return self._nodes[parts[0]]
        if tag == "scalar":
            return np.frombuffer(bytes.fromhex(parts[1]), parts[0])[0]
        if tag == "dict":
            return {self.unpack(key): self.unpack(item) for key, item in parts}
        values = map(self.unpack, parts)
        return _CONTAINERS[tag](values) if tag in _CONTAINERS else _SMALL[tag][2](*values)

    def _record(self, name: str, values: dict[str, Any]) -> Any:
        kind = self._classes[name]
        if set(values) != set(field_names(kind)):
            raise ValueError(f"{name} has the wrong fields")
        if issubclass(kind, tuple):
            return tuple.__new__(kind, [self.unpack(values[key]) for key in field_names(kind)])
        # Not through __init__: normalising a value for a second time could change its last digit.
        record: Any = object.__new__(kind)
        for field, value in values.items():
            object.__setattr__(record, field, self.unpack(value))
        return record


def _objects(shape: tuple[int, ...], items: list[Any]) -> Any:
    return np.fromiter(items, object, len(items)).reshape(shape)


def _sparse(kind: str, shape: tuple[int, int], *arrays: Any) -> Any:
    matrix = _SPARSE[kind](arrays, shape=shape)
    matrix.check_format(full_check=True)  # SciPy's compiled loops trust the indices
    return matrix


def _index(labels: Any, dtype: str | None, name: Any) -> Any:
    if dtype is None:
        return pd.Index(labels, dtype=labels.dtype, name=name)
    # The dtype may need pyarrow, or another pandas. The labels are the same without it.
    with suppress(TypeError, ValueError, ImportError, NotImplementedError):
        return pd.Index(labels, dtype=dtype, name=name)
    return pd.Index(labels.tolist(), name=name)


_BUILDERS: dict[str, Callable[..., Any]] = {
    "objects": _objects,
    "sparse": _sparse,
    "index": _index,
    "multi-index": lambda levels, codes, names: pd.MultiIndex(levels, codes, names=names),
    "range-index": lambda start, stop, step, name: pd.RangeIndex(start, stop, step, name=name),
    "category-index": lambda codes, categories, ordered, name: pd.CategoricalIndex(
        pd.Categorical.from_codes(codes, categories, ordered), name=name
    ),
}
