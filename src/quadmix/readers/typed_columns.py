"""A column with a type in its file, which it keeps unless a flag or a fit says otherwise."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from quadmix.arrays import Ints
from quadmix.design.frames.labels import texts
from quadmix.design.frames.used_columns import Column
from quadmix.errors import DataError, warn
from quadmix.readers.source import Kinds, Source, tidy
from quadmix.readers.text_columns import Cells
from quadmix.wording import listing, shown


@dataclass(frozen=True)
class Typed:
    """One column of a Parquet, Arrow, Stata or SPSS file."""

    column: Column
    series: "pd.Series[Any]"
    source: Source
    rows: Ints  # each row's number in the file
    value_labels: Mapping[Any, str] = field(default_factory=dict)

    @classmethod
    def of(
        cls, name: str, values: Any, source: Source, rows: Ints, value_labels: Mapping[Any, str] | None = None
    ) -> "Typed":
        series = pd.Series(values, name=name, dtype=values.dtype, copy=False)
        return cls(Column(name, series), series, source, rows, value_labels or {})

    @property
    def varies(self) -> bool:
        return len(self.column.labels.levels) > 1

    def named(self, name: str) -> "Typed":
        if name == self.column.name:
            return self
        return Typed.of(name, self.series.array, self.source, self.rows, self.value_labels)

    def take(self, positions: Ints) -> "Typed":
        """Some rows. Position -1 gives a missing value, which NumPy's integers and booleans lack."""
        widen = self.series.dtype.kind in "iub" and positions.min() < 0
        values = (self.series.convert_dtypes() if widen else self.series).array.take(
            positions, allow_fill=True
        )
        return Typed.of(self.column.name, values, self.source, self.rows[positions], self.value_labels)

    def as_cells(self) -> Cells:
        """The column as a CSV file would spell it."""
        labels = self.column.labels
        return Cells(self.column.name, self.source, labels.codes, texts(labels.levels).tolist(), self.rows)

    def as_given(self, kinds: Kinds) -> Any:
        """The column's values."""
        name, kind = self.column.name, self.column.kind
        if self.value_labels and kind != "empty":
            return self._labelled(kinds)
        as_text = name in kinds.labels or name in kinds.matched
        if kind == "text" and self.column.categorical and name not in kinds.numbers:
            return self._unmarked(self.as_cells(), kinds)
        if name in kinds.numbers and kind in ("text", "dates"):
            return self.as_cells().cleaned(kinds.missing).as_numbers(self.source.decimal)
        if as_text or (kind == "text" and pd.api.types.infer_dtype(self.series) in ("string", "bytes")):
            return self.as_cells().cleaned(kinds.missing).as_labels(quiet=True)
        if name in kinds.numbers and self.column.categorical:
            return self.column.numbers
        plain_numbers = self.series.dtype.kind in "iuf"  # whose marks are compared as numbers
        return (
            self._unmarked(self.as_cells(), kinds)
            if kinds.missing and not plain_numbers
            else self.series.array
        )

    def _unmarked(self, cells: Cells, kinds: Kinds) -> Any:
        """The values in their own type, without those that mark a missing one."""
        gone = cells.cleaned(kinds.missing).codes < 0
        if self.column.kind == "numbers":
            gone |= np.isin(self.column.numbers, kinds.missing_numbers)
        return (self.series.mask(gone) if gone.any() else self.series).array

    def _labelled(self, kinds: Kinds) -> Any:
        """Stata's or SPSS's value labels as categories in the order of their codes; or else the codes."""
        name, labels = self.column.name, self.column.labels
        single = self.series.dtype == np.float32
        names = {
            float(str(np.float32(c))) if single else c: tidy(text) for c, text in self.value_labels.items()
        }
        codes = labels.levels.tolist()
        marks = {*kinds.missing, *kinds.missing_numbers}
        kept = np.array([code not in marks and names.get(code) not in marks and code != "" for code in codes])
        codes = [code for code, keep in zip(codes, kept, strict=True) if keep]
        positions = np.append(np.where(kept, kept.cumsum() - 1, -1), -1)[labels.codes]

        as_outcome = name in kinds.outcomes and name not in kinds.labels
        if as_outcome and name not in kinds.numbers and set(codes) <= {0, 1}:
            self._check_direction(names)
        elif name not in kinds.numbers and any(code in names for code in codes):
            self._check_labels(codes, names, kinds, as_outcome=as_outcome)
            found = pd.Index([names.get(code, str(code)) for code in codes])
            return pd.Categorical.from_codes(positions, found, ordered=name in kinds.ordered)
        return Typed.of(name, self.series.mask(positions < 0).array, self.source, self.rows).as_given(kinds)

    def _check_direction(self, names: Mapping[Any, str]) -> None:
        if names.get(0, "").lower() in ("yes", "true") or names.get(1, "").lower() in ("no", "false"):
            name = self.column.name
            warn(
                f"{self.source.path}: the outcome {name!r} is read as its codes, so the model is of the "
                f"chance of {shown(names.get(1, 1))}, coded 1. Give --numbers {name!r} to confirm it."
            )

    def _check_labels(
        self, codes: list[Any], names: Mapping[Any, str], kinds: Kinds, *, as_outcome: bool
    ) -> None:
        name, path = self.column.name, self.source.path
        labelled, bare = (
            [code for code in codes if code in names],
            [code for code in codes if code not in names],
        )
        if bare and name not in {*kinds.labels, *kinds.matched, *kinds.groups, *kinds.factors}:
            label = shown(names[labelled[-1]])
            raise DataError(
                f"{path}: column {name!r} has value labels for some codes ({labelled[-1]} is {label}) and "
                f"none for others ({bare[0]}). Give --numbers {name!r} to use the codes, --labels {name!r} "
                f"for categories, or --na {label} if that is a missing value."
            )
        found = pd.Index([names.get(code, str(code)) for code in codes])
        if as_outcome:
            column = name if name.isidentifier() else f"`{name}`"
            raise DataError(
                f"{path}: the outcome {name!r} has the value labels {listing(found, 5)}, for the codes "
                f"{listing(codes, 5)}. Give --numbers {name!r} to use the codes, or --na for a label that is "
                f"a missing value, or say which is a success, as in I({column} == {shown(found[0])}) ~ ... "
                "For a scale use --family ordinal, and for a choice --family categorical."
            )
        if not found.is_unique:
            raise DataError(
                f"{path}: several codes of column {name!r} have the value label "
                f"{shown(found[found.duplicated()][0])}. Give them distinct labels, or give "
                f"--numbers {name!r}."
            )
