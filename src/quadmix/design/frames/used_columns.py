"""The used columns of a frame, each read once as numbers or labels, under one mask of rows."""

import os
import re
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from quadmix.arrays import Bools, Floats, Ints
from quadmix.design.frames.column_types import ordinary
from quadmix.design.frames.labels import Labels, to_labels
from quadmix.design.frames.measures import check_measures
from quadmix.errors import DataError
from quadmix.wording import count_of, listing, shown

_THREADED_ROWS = 250_000
_KINDS = {"f": "numbers", "i": "numbers", "u": "numbers", "b": "booleans", "M": "dates", "m": "dates"}
_STANDS_FOR_A_NUMBER = re.compile(
    r"|[-.?*–—]+|#?n\.?/?a\.?|nan|<na>|null|none|missing|#[a-z/0]+[!?]|[-+]?\d+([.,' ]\d{3})*[.,]\d+",
    re.IGNORECASE,
)


class Column:
    """One column. Its `kind` is "numbers", "booleans", "text", "dates", or "empty" if it has no value."""

    def __init__(self, name: str, series: "pd.Series[Any]") -> None:
        series = ordinary(series)
        self.name, self._series = name, series
        dtype = series.dtype
        if dtype.kind == "c":
            raise DataError(f"Column {shown(name)} holds complex numbers. Use their real part or modulus.")
        self._numeric = dtype.kind in "fiub"
        self.missing: Bools | None = None
        if not (isinstance(dtype, np.dtype) and dtype.kind in "iub"):
            missing = np.isnan(self.numbers) if self._numeric else self.labels.codes < 0
            self.missing = missing if missing.any() else None
        if len(series) == 0 or (self.missing is not None and self.missing.all()):
            self.kind = "empty"
        elif isinstance(dtype, pd.PeriodDtype):
            self.kind = "dates"
        else:
            self.kind = _KINDS.get(dtype.kind) or _KINDS.get(self.labels.levels.dtype.kind, "text")
        self.categorical = not self._numeric and self.labels.declared is not None

    @cached_property
    def labels(self) -> Labels:
        return to_labels(self._series)

    @cached_property
    def numbers(self) -> Floats:
        """The values as float64, with NaN where they are missing. A copy, so that later edits spare a fit."""
        if self._numeric:
            if isinstance(self._series.dtype, np.dtype):
                return np.array(self._series.to_numpy(), dtype=np.float64)
            return self._series.to_numpy(dtype=np.float64, na_value=np.nan, copy=True)
        if self.kind == "empty":
            return np.full(len(self._series), np.nan)
        if self.kind in ("text", "dates"):
            raise not_numbers(self.name, self.labels.levels, self.kind)
        return np.append(self.labels.levels.to_numpy(dtype=np.float64), np.nan)[self.labels.codes]


@dataclass(frozen=True)
class Table:
    """Columns by name, and which of their rows are in use."""

    columns: dict[str, Column]
    total: int
    kept: Ints | None = None  # None for all

    @classmethod
    def read(cls, frame: pd.DataFrame, names: tuple[str, ...]) -> "Table":
        series = [frame[name] for name in names]
        if len(frame) < _THREADED_ROWS or len(names) < 2:
            return cls(dict(zip(names, map(Column, names, series), strict=True)), len(frame))
        # Arrow and NumPy release the interpreter's lock while they code a column.
        with ThreadPoolExecutor(min(os.cpu_count() or 1, 4)) as pool:
            return cls(dict(zip(names, pool.map(Column, names, series), strict=True)), len(frame))

    def __len__(self) -> int:
        return self.total if self.kept is None else len(self.kept)

    @property
    def kinds(self) -> dict[str, str]:
        return {name: column.kind for name, column in self.columns.items()}

    def missing_counts(self) -> dict[str, int]:
        """The number of missing values in each column that has some."""
        return {name: int(c.missing.sum()) for name, c in self.columns.items() if c.missing is not None}

    def complete(self) -> "Table":
        """The rows with a value in every column."""
        masks = [column.missing for column in self.columns.values() if column.missing is not None]
        return self.where(~np.logical_or.reduce(masks)) if masks else self

    def where(self, wanted: Bools) -> "Table":
        """Some of the rows in use."""
        return Table(
            self.columns, self.total, np.flatnonzero(wanted) if self.kept is None else self.kept[wanted]
        )

    def numbers(self, name: str) -> Floats:
        values = self.columns[name].numbers
        values = values if self.kept is None else values[self.kept]
        if np.isinf(values).any():
            raise DataError(
                f"{shown(name)} is infinite in {count_of(int(np.isinf(values).sum()), 'row')}. "
                "Correct the values, or remove those rows."
            )
        return values

    def labels(self, name: str) -> Labels:
        """The labels of the rows in use, with no level that they lack."""
        column = self.columns[name]
        labels = column.labels
        if self.kept is not None:
            return Labels(labels.codes[self.kept], labels.levels, labels.declared).observed()
        return labels if labels.declared is None else labels.observed()


def _parsed(levels: pd.Index) -> Floats:
    return np.asarray(pd.to_numeric(levels.to_numpy(dtype=object), errors="coerce"), dtype=np.float64)


def not_numbers(name: str, levels: pd.Index, kind: str) -> DataError:
    """The error for text or dates where numbers are needed."""
    if kind == "dates":
        return DataError(
            f"{shown(name)} holds dates or times, which have no unit as a predictor. Make a number of "
            f"days, as in (data[{name!r}] - data[{name!r}].min()).dt.days, or write C({name}) for a factor."
        )
    strays = levels[np.isnan(_parsed(levels))]
    return DataError(
        f"{shown(name)} must hold numbers, but it holds text such as "
        f"{listing(strays if len(strays) else levels, 3)}. Correct those values or mark them as missing, "
        "and convert the column with pandas.to_numeric."
    )


def refuse_misread_text(name: str, levels: pd.Index) -> None:
    """Raise if a text predictor is many dates or amounts, or numbers with a stray value or comma."""
    check_measures(name, levels)
    sample = levels.to_numpy(dtype=object)[:: len(levels) // 200 + 1]
    if not any(label.lstrip("+-. $€£¥")[:1].isdigit() for label in sample):
        return
    parsed = _parsed(levels)
    numbers, strays = parsed[np.isfinite(parsed)], levels[~np.isfinite(parsed)]
    fractions = bool(np.any(numbers != np.round(numbers)))
    if len(strays) == 0:  # codes such as "1", "2" and "10" are labels
        misread = len(numbers) > (20 if fractions else 200)
    else:
        excusable = all(_STANDS_FOR_A_NUMBER.fullmatch(label.strip()) for label in strays)
        misread = excusable or (len(numbers) > 2 * len(strays) and (fractions or len(numbers) > 12))
    if misread:
        raise DataError(
            f"Column {shown(name)} looks like numbers but holds text, such as "
            f"{listing(strays if len(strays) else levels, 3)}, and would become a factor of {len(levels):,} "
            "levels. Correct those values and convert it with pandas.to_numeric, or write "
            f"C({name}) if they are labels."
        )
