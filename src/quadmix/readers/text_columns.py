"""From a column of text to numbers, booleans or labels. Each rule looks at the distinct cells only."""

import re
import unicodedata
from collections.abc import Collection, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import compress, count
from typing import Any

import numpy as np
import pandas as pd

from quadmix.arrays import Floats, Ints
from quadmix.design.frames.column_types import coded_text
from quadmix.design.frames.labels import texts
from quadmix.errors import DataError, warn
from quadmix.readers.source import Source, tidy
from quadmix.wording import shown

# Missing among numbers. Among labels they are labels.
MISSING = frozenset({"NA", "na", "N/A", "n/a", "#N/A", "<NA>", "NaN", "nan", "NAN", "NULL", "null", "."})
# What spreadsheets write, in several languages, for a value that is not available and for a failed formula.
_NOT_AVAILABLE = ("#N/A", "#NV", "#N/D", "#N/B", "#Н/Д", "#N/V", "#N/D!", "#I/T", "#SAKNAS!", "#PUUTTUU!")
_ERROR = re.compile(
    r"#¡?(?:\w+/0|VALUE|VALEUR|VALORE?|WERT|WAARDE|ЗНАЧ|ARG|VÄRDEFEL|VÆRDI|VERDI|ARVO|HODNOTA"
    r"|REF|RIF|BEZUG|ССЫЛКА|VERW|ADR|REFERENS|REFERENCE|N[UÚ]M|NOMBRE|ZAHL|ЧИСЛО|GETAL|LICZBA|NULL?|NULO"
    r"|SPILL|CALC|FIELD|BLOCKED|CONNECT|BUSY|UNKNOWN|PYTHON|EXTERNAL|TIMEOUT|ERROR)!"
    r"|#¿?(?:NAME|NOM|NOME|NOMBRE|NAAM|ИМЯ|NAZWA|NAMN|NAVN|NIMI)\?"
    r"|#GETTING_DATA|Err:5\d\d|#{5,}"
)
_BOOLEANS = {"true": True, "false": False}


def _number(decimal: str, thousands: str) -> re.Pattern[str]:
    whole = rf"\d+|[1-9]\d{{0,2}}(?:[{thousands} '’]\d{{3}})+|[1-9]\d?(?:{thousands}\d\d)+{thousands}\d{{3}}"
    return re.compile(
        rf"[-+]?(?:(?:(?:{whole})(?:{decimal}\d*)?|{decimal}\d+)(?:e[-+]?\d+)?|inf(?:inity)?)",
        re.ASCII | re.IGNORECASE,
    )


_NUMBER = {".": _number(r"\.", ","), ",": _number(",", r"\.")}
_TO_PYTHON = {".": str.maketrans("", "", ", '’"), ",": str.maketrans(",", ".", ". '’")}
# A label is taken for a number only if nothing is lost: 6 and 6.0, but not 06, 1e5, 1.10 or 20 digits.
_PLAIN = re.compile(r"(?=.{1,15}$)-?(?:0|[1-9]\d*)(?:[.,]0{1,2}|[.,]\d*[1-9])?", re.ASCII)
_INTEGERS = re.compile(r"(?:(?:0|-?[1-9]\d*+)\n)*+", re.ASCII)  # one on each line
_PADDED = re.compile(r"0\d+")
# These are refused however few they are. The design refuses other dates and amounts once they are many.
_MEASURE = re.compile(
    r"-?[$€£¥] ?-?[\d.,]+|-?[\d.,]+ ?[%$€£¥]"
    r"|\d{4}([-/])\d\d?\1\d\d?(?:[ T].*)?|\d\d?([-/.])\d\d?\2\d{4}(?: .*)?"
)


@dataclass(frozen=True)
class Cells:
    """One column of a file."""

    name: str
    source: Source
    codes: Ints  # (n,) each row's position in `values`, or -1 where it holds no text
    values: list[str]
    rows: Ints  # (n,) each row's number in the file
    # (n,) The rows that are numbers already, and NaN in the others. They have no say in how text is read.
    numbers: Floats | None = None

    @property
    def varies(self) -> bool:
        return len(self.values) > 1 or self.numbers is not None

    def named(self, name: str) -> "Cells":
        return self if name == self.name else replace(self, name=name)

    def take(self, positions: Ints) -> "Cells":
        """Some rows, without the values of the others. Position -1 gives an empty cell."""
        codes, used = pd.factorize(np.append(-1, np.append(self.codes, -1)[positions]))
        numbers = None if self.numbers is None else np.append(self.numbers, np.nan)[positions]
        values = [self.values[code] for code in used[1:]]
        return replace(self, codes=codes[1:] - 1, values=values, rows=self.rows[positions], numbers=numbers)

    def as_cells(self) -> "Cells":
        return self

    def cleaned(self, missing: Collection[str]) -> "Cells":
        """The cells without their padding, and with the marks of a missing value made empty."""
        positions, values = np.arange(len(self.values)), self.values
        text = "".join(values)
        if " " in text or not (text.isascii() and text.isprintable()):
            positions, values = distinct_cells(list(map(tidy, values)))
        kept = ~np.fromiter(map({"", *_NOT_AVAILABLE, *missing}.__contains__, values), bool, len(values))
        cells = self
        if not kept.all() or (values is not self.values and values != self.values):
            codes = np.append(np.where(kept, np.cumsum(kept) - 1, -1)[positions], -1).take(self.codes)
            cells = replace(self, codes=codes, values=list(compress(values, kept.tolist())))
        for error in filter(_ERROR.fullmatch, cells.values) if "#" in text or "Err:" in text else ():
            raise DataError(
                f"{cells._where(error)} is a spreadsheet's error, and neither a number nor a label. Correct "
                f"it, or give --na {shown(error)} to count it as missing."
            )
        return cells

    @cached_property
    def _integers(self) -> Ints | None:
        """The values, if all are integers in their plain spelling. As floats, long ones would merge."""
        present = (
            self.values if MISSING.isdisjoint(self.values) else [v for v in self.values if v not in MISSING]
        )
        if present and _INTEGERS.fullmatch("\n".join([*present, ""])):
            with suppress(OverflowError, ValueError):
                spelt = (
                    self.values
                    if present is self.values
                    else ["0" if v in MISSING else v for v in self.values]
                )
                return np.fromiter(map(int, spelt), np.int64, len(spelt))
        return None

    @cached_property
    def _as_written(self) -> Floats | None:
        """The values, if all are numbers as a program writes them: the usual case, and much the quickest."""
        if not "".join(self.values).encode(errors="replace").translate(None, b"-+.0123456789eE"):
            with suppress(ValueError):
                return np.fromiter(map(float, self.values), float, len(self.values))
        return None

    @cached_property
    def _present(self) -> dict[str, str]:
        """The values that are not marks of a missing number, each with its digits and signs in ASCII."""
        return {v: v if v.isascii() else _ascii(v) for v in self.values if v not in MISSING}

    @cached_property
    def decimals(self) -> str:
        """The decimal marks under which every value is a number."""
        marks = self.source.decimal or ".,"
        if self._integers is not None:
            return marks
        if "." in marks and self._as_written is not None:
            return "." + ("," if "," in marks and all(map(_NUMBER[","].fullmatch, self.values)) else "")
        return "".join(mark for mark in marks if all(map(_NUMBER[mark].fullmatch, self._plain_values())))

    def _plain_values(self) -> Iterator[str]:
        """The values of `_present`, one by one: among labels, the first shows that it is no number."""
        return (v if v.isascii() else _ascii(v) for v in self.values if v not in MISSING)

    def as_labels(self, *, quiet: bool = False) -> Any:
        """The column as text."""
        values: list[str | None] = list(self.values)
        if not quiet and (marks := list(filter(MISSING.__contains__, self.values))):
            if self.decimals and (self._present or self.numbers is not None):
                values = [None if value in MISSING else value for value in values]
            else:
                warn(
                    f"{self._where(marks[0])} is kept as a label. Give --na {marks[0]!r} if it marks a "
                    f"missing value, or --labels {self.name!r} to confirm it."
                )
        codes = self.codes
        if self.numbers is not None:
            positions, found = pd.factorize(self.numbers)
            codes = np.where(positions < 0, codes, len(values) + positions)
            values += texts(pd.Index(found)).tolist()
        return coded_text(codes, values)

    def as_numbers(self, usual: str | None) -> Any:
        """The column as numbers. `usual` is the decimal mark of the rest of the file, if that is known."""
        if self._is_boolean():
            flags = [_BOOLEANS.get(value.lower()) for value in self.values]
            return pd.array([*flags, None], dtype="boolean")[self.codes]
        if self._integers is not None and self.numbers is None:
            absent = np.array([*map(MISSING.__contains__, self.values), True]).take(self.codes)
            integers = self._integers.take(self.codes)
            return pd.arrays.IntegerArray(integers, absent) if absent.any() else integers
        if not self.decimals:
            raise DataError(self._not_numbers())
        mark = self.decimals[0]
        if len(self.decimals) > 1 and (
            value := next((v for v in self._present if "." in v or "," in v), None)
        ):
            if usual is None:
                flag = f"{self.source.prefix}decimal"
                point, comma = (float(self._present[value].translate(_TO_PYTHON[m])) for m in ".,")
                raise DataError(
                    f"{self._where(value)} is {point:g} with a decimal point, or {comma:g} with a decimal "
                    f"comma. Give {flag} point or {flag} comma."
                )
            mark = usual
        numbers = self._as_written if mark == "." else None
        if numbers is None:
            table = _TO_PYTHON[mark]
            numbers = np.array([float(self._present.get(v, "nan").translate(table)) for v in self.values])
        if self.numbers is None:
            return _whole_if_possible(np.append(numbers, np.nan).take(self.codes))
        column, text = self.numbers.copy(), np.flatnonzero(self.codes >= 0)
        column[text] = numbers[self.codes[text]]
        return column

    def as_groups(self, usual: str | None) -> Any:
        """The column as a grouping factor, in which each spelling is a label of its own."""
        if self._is_boolean() or self._integers is not None:
            return self.as_numbers(usual)
        if not self.decimals or (self.values and not self._present and self.numbers is None):
            return self.as_labels()
        present = self._present.values()
        # A thousands separator would be lost, and 1.234 may hold one.
        clear = len(self.decimals) == 1 or usual == "." or all(v.lstrip("-").isdigit() for v in present)
        lossless = clear and all(map(_is_plain, present))
        return self.as_numbers(usual) if lossless else self.as_labels()

    def as_found(self, usual: str | None, *, factor: bool) -> Any:
        """The column as what it appears to be. In a `factor`, dates and amounts are labels."""
        if self._is_boolean() or self._integers is not None:
            return self.as_numbers(usual)
        if self.decimals:
            whole = all(value.isdigit() or value in MISSING for value in self.values)
            # Too long for an integer, digits are an identifier.
            codes = whole and any(
                _PADDED.fullmatch(v) or (factor and len(v) > 18) for v in self._present.values()
            )
            fractions = codes and self.numbers is not None and (self.numbers % 1 > 0).any()
            return self.as_labels() if codes and not fractions else self.as_numbers(usual)
        self._check_labels(factor=factor)
        return self.as_labels()

    def _is_boolean(self) -> bool:
        if self.numbers is not None or len(self.values) > 100:
            return False
        return bool(self._present) and all(value.lower() in _BOOLEANS for value in self._present)

    def _check_labels(self, *, factor: bool) -> None:
        """Refuse text that was surely meant as numbers, and would become one coefficient for each value."""
        numeric = [any(n.fullmatch(v) for n in _NUMBER.values()) for v in map(_ascii, self.values)]
        counts = np.bincount(self.codes + 1, minlength=len(self.values) + 1)[1:]
        known = 0 if self.numbers is None else np.count_nonzero(~np.isnan(self.numbers))
        if known + counts[numeric].sum() >= 0.95 * (
            known + counts[[v not in MISSING for v in self.values]].sum()
        ):
            raise DataError(self._not_numbers())
        if not factor and all(map(_MEASURE.fullmatch, self._present.values())):
            raise DataError(
                f"{self._where(next(iter(self._present)))} is a date, or a number with a unit. Write the "
                f"column as plain numbers, or give --labels {self.name!r} to make each value a category."
            )

    def _not_numbers(self) -> str:
        misfits = [
            [value for value, plain in self._present.items() if not _NUMBER[mark].fullmatch(plain)]
            for mark in self.source.decimal or ".,"
        ]
        value = next(filter(set(misfits[-1]).__contains__, misfits[0]), None) or min(misfits, key=len)[0]
        if any(number.fullmatch(self._present[value]) for number in _NUMBER.values()):
            other = f"{self.source.prefix}decimal says" if self.source.decimal else "the rest of the column"
            return f"{self._where(value)} has another decimal mark than {other}. Use one mark throughout."
        return (
            f"{self._where(value)} is not a number. Correct or remove it, give --na {shown(value)} if it "
            f"marks a missing value, or give --labels {self.name!r} if the column holds categories."
        )

    def _where(self, value: str) -> str:
        row = self.rows[int(np.argmax(self.codes == self.values.index(value)))]
        return f"{self.source.path}, row {row}: {shown(value)} in column {self.name!r}"


def as_error(cell: str | None) -> str:
    """A cell that a workbook marks as an error, in a spelling that is known as one."""
    return cell if cell and (cell in _NOT_AVAILABLE or _ERROR.fullmatch(cell)) else "#VALUE!"


def distinct_cells(cells: list[str]) -> tuple[Ints, list[str]]:
    """Codes, and the cells that they stand for. pandas' hash table would stop comparing text at a NUL."""
    first: dict[str, int] = {}
    rows = np.fromiter(map(first.setdefault, cells, count()), np.intp, len(cells))
    return (np.cumsum(rows == np.arange(len(rows))) - 1)[rows], list(first)


def _is_plain(value: str) -> bool:
    """Whether a number can stand for this label: it is short and simple, or just as Python writes it."""
    if _PLAIN.fullmatch(value):
        return not re.fullmatch(r"-?[1-9]\d{0,2},\d{3}", value)
    try:
        return "n" not in value and repr(float(value)) == value
    except ValueError:
        return False


def _whole_if_possible(numbers: Floats) -> Any:
    """Integers where all are whole, so that a label prints as 6 and not as 6.0."""
    present = numbers[~np.isnan(numbers)]
    if not len(present) or (np.abs(present) >= 2**53).any() or (present % 1).any():
        return numbers
    return (
        numbers.astype(np.int64) if len(present) == len(numbers) else pd.Series(numbers, dtype="Int64").array
    )


def _ascii(value: str) -> str:
    """Undo full-width digits, narrow spaces and the typographic minus, but leave 10² and ½ as they are."""
    return "".join(
        unicodedata.normalize("NFKC", c) if unicodedata.category(c) != "No" else c for c in value
    ).replace("−", "-")
