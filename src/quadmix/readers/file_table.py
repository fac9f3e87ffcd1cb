"""Read a table as people really save it: `read_table` finds the cells, and `Table.frame` gives them types.

The two steps are apart because a column must get the same type in the survey and in the census.
"""

import re
from collections.abc import Collection
from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from quadmix.disk import reading
from quadmix.errors import DataError
from quadmix.readers import typed_files
from quadmix.readers.decoding import decode
from quadmix.readers.delimited import split_text
from quadmix.readers.source import Source, Wanted, tidy
from quadmix.readers.text_columns import Cells, whole_if_possible
from quadmix.readers.unpacking import read_bytes
from quadmix.wording import shown

_ARROW = re.compile(rb"PAR1\x15|ARROW1\0")
_EXCEL = re.compile(rb"PK\x03\x04|\xd0\xcf\x11\xe0")
_CODE = re.compile(r"-?(?:0|[1-9]\d*)(?:\.\d+|,\d\d?)?", re.ASCII)
_STATISTICAL = re.compile(rb"\$FL[23]|<stata_dta>|[h-s][\x01\x02]\x01")


@dataclass(frozen=True)
class Kinds:
    """What is known of the columns, by name. The others are what they appear to be."""

    labels: Collection[str] = ()  # text, by the user's word
    numbers: Collection[str] = ()
    matched: Collection[str] = ()  # text, as they are text in the other file or in the fit
    groups: Collection[str] = ()  # labels, which stay numbers if they are plain numbers
    missing: Collection[str] = ()  # not names: more cells that mark a missing value

    @property
    def missing_numbers(self) -> list[float]:
        """-99 marks -99.0 too, however the file writes it."""
        return [float(cell.replace(",", ".")) for cell in self.missing if _CODE.fullmatch(cell)]


@dataclass(frozen=True)
class Table:
    """The wanted columns of a file, as it stores them."""

    source: Source
    stored: pd.DataFrame  # indexed by the file's row numbers
    typed: bool = False  # the format has types of its own; otherwise every cell is text
    comma_separated: bool = False  # which speaks for a decimal point
    value_labels: typed_files.ValueLabels = field(default_factory=dict)

    def frame(self, kinds: Kinds) -> pd.DataFrame:
        """The columns with their types, on a plain index."""
        if self.typed:
            columns = {name: self._retyped(name, kinds) for name in self.stored}
        else:
            cells = [Cells.of(column, self.source, kinds.missing) for _, column in self.stored.items()]
            labels = {*kinds.labels, *kinds.matched, *kinds.groups}
            marks = {c.decimals for c in cells if c.name not in labels and len(c.decimals) == 1}
            columns = {column.name: self._interpreted(column, kinds, marks) for column in cells}
        frame = pd.DataFrame(columns, index=pd.RangeIndex(len(self.stored)))
        for name in frame.select_dtypes("number") if kinds.missing_numbers else ():
            if (gone := frame[name].isin(kinds.missing_numbers)).any():
                frame[name] = frame[name].mask(gone)
        # As categories, labels that look like numbers are not questioned again.
        return frame.astype({name: "category" for name in kinds.labels if name in frame})

    def _interpreted(self, cells: Cells, kinds: Kinds, marks: set[str]) -> Any:
        """`marks` are the decimal marks that the file's columns leave no doubt about."""
        if self.comma_separated and "." in "".join(cells.values):
            marks = marks | {"."}
        usual = min(marks) if len(marks) == 1 else None
        if cells.name in kinds.numbers:
            return cells.as_numbers(usual)
        if cells.name in kinds.labels or cells.name in kinds.matched:
            return cells.as_labels(quiet=cells.name in kinds.labels)
        return cells.as_found(usual, grouping=cells.name in kinds.groups)

    def _retyped(self, name: Any, kinds: Kinds) -> Any:
        column = self.stored[name]
        if column.dtype.kind == "f":
            column = pd.Series(whole_if_possible(column.to_numpy(float)), column.index, name=name)
        names = {code: tidy(label) for code, label in self.value_labels.get(name, {}).items()}
        numeric = column.dtype.kind in "iufb"
        if kinds.missing:
            gone = [code for code, label in names.items() if label in kinds.missing]
            gone += kinds.missing_numbers if column.dtype.kind in "iuf" else []
            column = column.mask(column.astype(str).isin(kinds.missing) | column.isin(gone))
        if names and name not in kinds.numbers and column.isin(names).any():
            return self._labelled(column, names, kinds)
        if numeric and name not in kinds.labels and name not in kinds.matched:
            return column.array
        if numeric or name in kinds.numbers or pd.api.types.infer_dtype(column) == "string":
            cells = Cells.of(column.astype(object).map(str).where(column.notna(), ""), self.source, ())
            return (
                cells.as_numbers(self.source.decimal)
                if name in kinds.numbers
                else cells.as_labels(quiet=True)
            )
        return column.array

    def _labelled(self, column: "pd.Series[Any]", names: dict[Any, str], kinds: Kinds) -> Any:
        """Value labels as categories, in the order of their codes."""
        name, codes = str(column.name), sorted(column.dropna().unique())
        bare = [code for code in codes if code not in names]
        if bare and name not in {*kinds.labels, *kinds.matched, *kinds.groups}:
            code = next(code for code in codes if code in names)
            raise DataError(
                f"{self.source.path}: column {name!r} has value labels for some codes ({code} is "
                f"{shown(names[code])}) and none for others ({bare[0]}). Give --numbers {name!r} to use the "
                f"codes, --labels {name!r} for categories, or --na {shown(names[code])} if that is a "
                "missing value."
            )
        labels = {code: names.get(code, str(code)) for code in codes}
        if len(set(labels.values())) < len(labels):
            twice = pd.Index(labels.values())
            raise DataError(
                f"{self.source.path}: several codes of column {name!r} have the value label "
                f"{shown(twice[twice.duplicated()][0])}. Give them distinct labels, or give --numbers "
                f"{name!r}."
            )
        return pd.Categorical(column.map(labels), categories=list(labels.values()))


def read_table(source: Source, wanted: Wanted) -> Table:
    """Read the wanted columns. The format is told by the file's content, whatever its name."""
    data = read_bytes(source.path)
    with reading(source.path):
        if _ARROW.match(data):
            table = Table(source, typed_files.read_arrow(data, source, wanted), typed=True)
        elif _STATISTICAL.match(data):
            stored, labels = typed_files.read_statistical(data, source, wanted)
            table = Table(source, stored, typed=True, value_labels=labels)
        elif _EXCEL.match(data):
            table = Table(source, typed_files.read_workbook(data, source, wanted))
        else:
            stored, separator = split_text(decode(data, source), source, wanted)
            table = Table(source, stored, comma_separated=separator == ",")
    if not len(table.stored):
        raise DataError(f"{source.path} has a header but no rows of data.")
    return table
