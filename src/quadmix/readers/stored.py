"""The wanted columns as a file stores them, and the types that they are given.

The two steps are apart because a column must get the same type in the survey and in the census.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from quadmix.arrays import Ints
from quadmix.readers.source import Kinds, Source
from quadmix.readers.text_columns import Cells
from quadmix.readers.totals import Mentions
from quadmix.readers.typed_columns import Typed


@dataclass(frozen=True)
class Stored:
    """The wanted columns of a file."""

    source: Source
    header: Sequence[str]  # of all columns, as the file has it
    rows: Ints  # each row's number in the file
    columns: Mapping[str, Cells | Typed]
    mentions: Mentions | None  # None where a row of totals would do no harm
    comma_separated: bool = False  # which speaks for a decimal point

    def select(self, names: Mapping[str, str]) -> "Stored":
        """Some columns: by the name that each is to have, its present one."""
        return replace(self, columns={new: self.columns[old].named(new) for new, old in names.items()})

    def take(self, positions: Ints) -> "Stored":
        """Some rows, in any order and any number of times. Position -1 gives an empty row."""
        columns = {name: column.take(positions) for name, column in self.columns.items()}
        return replace(self, rows=self.rows[positions], columns=columns, mentions=None)

    def frame(self, kinds: Kinds) -> pd.DataFrame:
        """The columns with their types, on a plain index."""
        texts = {name: c.cleaned(kinds.missing) for name, c in self.columns.items() if isinstance(c, Cells)}
        labels = {*kinds.labels, *kinds.matched, *kinds.groups}
        marks = {c.decimals for c in texts.values() if c.name not in labels and len(c.decimals) == 1}
        columns = {}
        for name, stored in self.columns.items():
            values = (
                stored.as_given(kinds)
                if isinstance(stored, Typed)
                else self._interpreted(texts[name], kinds, marks)
            )
            column = pd.Series(values, dtype=values.dtype, copy=False)
            if kinds.missing_numbers and column.dtype.kind in "iuf":
                column = _without(column, kinds.missing_numbers)
            # As categories, labels that look like numbers are not questioned again.
            columns[name] = column.astype(object).astype("category") if name in kinds.labels else column
        frame = pd.DataFrame(columns, index=pd.RangeIndex(len(self.rows)), copy=False)
        if self.mentions is not None:
            self.mentions.point_out(self.source.path, self.rows, frame, kinds)
        return frame

    def _interpreted(self, cells: Cells, kinds: Kinds, marks: set[str]) -> Any:
        """`marks` are the decimal marks that the file's columns leave no doubt about."""
        if self.comma_separated and "." in "".join(cells.values):
            marks = marks | {"."}
        usual = min(marks) if len(marks) == 1 else None
        if cells.name in kinds.numbers:
            return cells.as_numbers(usual)
        if cells.name in kinds.labels or cells.name in kinds.matched:
            return cells.as_labels(quiet=cells.name in kinds.labels)
        if cells.name in kinds.groups:
            return cells.as_groups(usual)
        return cells.as_found(usual, factor=cells.name in kinds.factors)


def _without(column: "pd.Series[Any]", marks: list[float]) -> "pd.Series[Any]":
    """Numbers with some made missing. A mark is taken in the column's precision; integers stay exact."""
    dtype = np.dtype(getattr(column.dtype, "numpy_dtype", column.dtype))  # type: ignore[arg-type]
    with np.errstate(over="ignore"):
        gone = np.isin(
            column.to_numpy(float, na_value=np.nan), np.array(marks, dtype if dtype.kind == "f" else float)
        )
    if not gone.any():
        return column
    return (column if dtype.kind == "f" else column.convert_dtypes()).mask(gone)
