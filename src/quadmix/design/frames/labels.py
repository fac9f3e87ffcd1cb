"""Columns of labels as integer codes: made, crossed, and found among known labels."""

from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Number
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from quadmix.arrays import Ints
from quadmix.design.frames.column_types import dictionary_codes, ordinary
from quadmix.design.frames.distinct import distinct, sorted_arrow_text
from quadmix.errors import DataError
from quadmix.wording import shown

_FIRST_ROWS = 4_096  # often enough to meet every level, which spares a pass over the rest
_NUMBERS = {"integer", "floating", "mixed-integer-float", "decimal"}


@dataclass(frozen=True)
class Labels:
    """Row i has the label `levels[codes[i]]`, or none where its code is -1."""

    codes: Ints
    levels: pd.Index
    # A categorical's own categories, used or not. Ordered text stays categorical, which marks it as ordered.
    declared: pd.Index | None = None

    def observed(self) -> "Labels":
        """The same labels without the levels that no row has. No label may be missing."""
        codes, used = compress(self.codes, len(self.levels))
        return self if len(used) == len(self.levels) else Labels(codes, self.levels[used], self.declared)

    def observed_or_missing(self) -> "Labels":
        """As `observed`, for rows of which some may have no label."""
        codes, used = compress(np.append(self.codes + 1, 0), len(self.levels) + 1)
        return Labels(codes[:-1] - 1, self.levels[used[1:] - 1])


class Levels(NamedTuple):
    """The labels that some rows have, and a categorical's own categories."""

    observed: pd.Index
    declared: pd.Index | None


def united(parts: Sequence[Levels]) -> Levels:
    """The labels of all the parts: in the order of their categories if they agree on one, else sorted."""
    observed = _union([part.observed for part in parts])
    orders = [part.declared for part in parts if part.declared is not None]
    if not orders:
        return Levels(observed, None)
    declared, every = max(orders, key=len), _union([observed, *orders])
    if len(every) > len(declared) or any((np.diff(locate(order, declared)) < 0).any() for order in orders):
        declared = every
    return Levels(plain(declared[np.sort(locate(observed, declared))]), declared)


def _union(indexes: list[pd.Index]) -> pd.Index:
    return plain(indexes[0].append(indexes[1:]).unique()).unique().sort_values()


def to_labels(values: "pd.Series[Any]") -> Labels:
    """Code a column of any type. A categorical keeps its order; other levels are sorted."""
    values = ordinary(values)
    array: Any = values.array
    if isinstance(array, pd.Categorical):
        return _declared(array)
    if isinstance(values.dtype, pd.ArrowDtype) and hasattr(values.dtype.pyarrow_dtype, "index_type"):
        positions, entries = dictionary_codes(array.__arrow_array__())
        labels = to_labels(pd.Series(entries, name=values.name, copy=False))
        found = np.append(labels.codes, -1).take(positions)
        occurs = np.bincount(found + 1, minlength=len(labels.levels) + 1)[1:] > 0
        return Labels(np.append(occurs.cumsum() - 1, -1).take(found), labels.levels[occurs])
    if isinstance(values.dtype, np.dtype) and values.dtype.kind == "i" and len(values):
        whole = values.to_numpy().astype(np.intp, copy=False)
        low, high = int(whole.min()), int(whole.max())
        if high - low < 2**62:
            codes, used = compress(whole - low, high - low + 1)
            return Labels(codes, pd.Index(used + low))
    if text := sorted_arrow_text(values):
        return Labels(text[0], plain(text[1]))
    try:
        return _sorted(*distinct(values))
    except (TypeError, NotImplementedError) as error:
        raise DataError(
            f"Column {shown(values.name)} holds values such as {shown(values.iloc[0])} that are neither "
            "numbers nor labels. Give each cell a single number or text."
        ) from error


def _declared(array: Any) -> Labels:
    codes, levels = array.codes.astype(np.intp), plain(array.categories)
    if not levels.is_unique:
        codes, levels = np.append(levels.factorize()[0], -1)[codes], levels.unique()
    if array.ordered and pd.api.types.infer_dtype(levels) == "string":
        return Labels(codes, levels, pd.CategoricalIndex(levels, levels, ordered=True))
    return Labels(codes, levels, levels)


def _sorted(codes: Ints, found: pd.Index) -> Labels:
    kind = pd.api.types.infer_dtype(found)
    if kind == "string":
        order = found.argsort()
        ranks = np.full(len(order) + 1, -1)
        ranks[order] = np.arange(len(order))
        return Labels(ranks.take(codes), plain(found.take(order)))
    # Intervals, periods and durations become text, and so are sorted before that.
    if found.dtype == object and kind in ("interval", "period", "timedelta"):
        found = pd.Index(found.tolist())
    ordered = isinstance(found, pd.IntervalIndex | pd.PeriodIndex | pd.TimedeltaIndex)
    positions, levels = (found if ordered else plain(found)).factorize(sort=True)
    return Labels(np.append(positions, -1).take(codes), plain(pd.Index(levels)))


def plain(levels: pd.Index) -> pd.Index:
    """Labels as int64, float64, booleans, timestamps or text, whatever type held them."""
    if isinstance(levels, pd.CategoricalIndex | pd.MultiIndex):
        levels = pd.Index(levels.to_numpy())
    if levels.name is not None:
        levels = levels.rename(None)
    kind = pd.api.types.infer_dtype(levels)
    if kind == "string":
        return levels if levels.dtype == "str" else levels.astype(str)
    if kind == "boolean":
        return levels.astype(bool)
    if kind == "integer":
        fits = len(levels) == 0 or -(2**63) <= int(levels.min()) <= int(levels.max()) < 2**63
        return levels.astype(np.int64) if fits else levels.astype(str)
    if kind in _NUMBERS or (kind.startswith("mixed") and all(map(_is_real, levels))):
        return _plain_numbers(levels)
    if kind in ("date", "datetime", "datetime64"):
        try:
            return pd.DatetimeIndex(levels.to_numpy())
        except ValueError:  # mixed time zones, or years out of range
            pass
    return _index(texts(levels))


def _plain_numbers(levels: pd.Index) -> pd.Index:
    # The single-precision 0.1 is the label 0.1, not 0.10000000149.
    boxed = levels.dtype == object and all(isinstance(level, np.float32) for level in levels)
    single = boxed or (levels.dtype.kind == "f" and getattr(levels.dtype, "itemsize", 8) == 4)
    numbers = levels.to_numpy(np.float32).astype(str).astype(float) if single else levels.to_numpy(float)
    if not np.all(np.isfinite(numbers) & (numbers == np.round(numbers))):
        return _index(numbers)
    fits = np.all(np.abs(numbers) < 2**63)
    if levels.dtype.kind != "f" and np.any(np.abs(numbers) >= 2**53):  # floats would merge long identifiers
        exact = [int(level) for level in levels]
        if fits or len(set(exact)) > len(set(numbers)):
            return plain(pd.Index(exact, dtype=object))
    return _index(numbers.astype(np.int64) if fits else numbers)


def _index(labels: NDArray[Any]) -> pd.Index:
    index: pd.Index = pd.Index(labels)  # the stubs cannot infer a type here
    return index


def _is_real(value: Any) -> bool:
    return isinstance(value, Number | np.bool_) and not isinstance(value, complex)


def texts(levels: pd.Index) -> NDArray[np.object_]:
    """The labels as text, with 6.0 as "6"."""
    if pd.api.types.infer_dtype(levels) == "string":
        return levels.to_numpy(dtype=object)
    if levels.dtype.kind in "iub":
        return np.array(list(map(str, levels.tolist())), dtype=object)
    if levels.dtype.kind == "M":
        return levels.astype(str).to_numpy(dtype=object)
    return np.array([_text(label) for label in levels], dtype=object)


def _text(label: Any) -> str:
    if isinstance(label, bytes):
        return label.decode(errors="backslashreplace")
    return str(int(label) if isinstance(label, float) and label.is_integer() else label)


def compress(keys: Ints, bound: int) -> tuple[Ints, Ints]:
    """Number the distinct keys, all below `bound`, in ascending order: the codes, and those keys."""
    if bound > 8 * len(keys) + 4_096:
        return pd.factorize(keys, sort=True)
    present = np.zeros(bound, dtype=bool)
    first = max(_FIRST_ROWS, 16 * bound)
    present[keys[:first]] = True
    if len(keys) > first and not present.all():
        present[keys] = True
    used = np.flatnonzero(present)
    return (keys if len(used) == bound else (np.cumsum(present) - 1).take(keys)), used


def cross(codes: Sequence[Ints], sizes: Sequence[int]) -> tuple[Ints, Ints]:
    """Code the combinations that occur. Also gives each one's codes in the k factors: (k, combinations)."""
    joint, cells = codes[0], np.arange(sizes[0])[None]
    for more, size in zip(codes[1:], sizes[1:], strict=True):
        bound = cells.shape[1] * size
        nested = _nested(joint, more, size) if bound > _FIRST_ROWS else None
        joint, used = nested or compress(joint * size + more, bound)
        outer, inner = np.divmod(used, max(size, 1))
        cells = np.vstack([cells[:, outer], inner])
    return joint, cells


def _nested(outer: Ints, inner: Ints, size: int) -> tuple[Ints, Ints] | None:
    """What `compress` gives for outer * size + inner, if each inner level lies in one outer level."""
    parents = np.full(size, -1)
    for rows in (slice(_FIRST_ROWS), slice(None)):  # crossed factors usually show in the first rows
        parents[inner[rows]] = outer[rows]
        if not np.array_equal(parents.take(inner[rows]), outer[rows]):
            return None
    met = np.flatnonzero(parents >= 0)
    order = met[np.argsort(parents[met], kind="stable")]
    ranks = np.empty(size, dtype=np.intp)
    ranks[order] = np.arange(len(order))
    return ranks.take(inner), parents[order] * size + order


def joined(names: Sequence[NDArray[np.object_]], cells: Ints) -> pd.Index:
    """Labels such as "A:a". A part with a colon is backquoted, so that no two combinations read alike."""
    parts = []
    for text, codes in zip(names, cells, strict=True):
        whole = "".join(text)
        if ":" in whole or "`" in whole:
            text = np.array([_enclosed(label) for label in text], dtype=object)
        parts.append(text[codes])
    labels = parts[0]
    for part in parts[1:]:
        labels = labels + ":" + part
    return _index(labels)


def _enclosed(label: str) -> str:
    return f"`{label.replace('`', '``')}`" if ":" in label or "`" in label else label


def locate(found: pd.Index, known: pd.Index) -> Ints:
    """The position of each label among the known ones, or -1. True is the same label as 1."""
    if found is known or found.equals(known):
        return np.arange(len(known))
    if {found.dtype.kind, known.dtype.kind} in ({"b", "i"}, {"b", "f"}):
        found, known = found.astype(float), known.astype(float)
    return np.asarray(known.get_indexer(found), dtype=np.intp)
