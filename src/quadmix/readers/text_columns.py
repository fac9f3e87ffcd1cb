"""From a column of text to numbers, booleans or labels. Each rule looks at the distinct cells only."""

import re
import unicodedata
from collections.abc import Collection
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from itertools import compress, count
from typing import Any

import numpy as np
import pandas as pd

from quadmix.arrays import Floats, Ints
from quadmix.design.frames.used_columns import AMOUNT, DATE
from quadmix.errors import DataError, warn
from quadmix.readers.source import Source, tidy
from quadmix.wording import shown

# Missing among numbers. Among labels they are labels.
_MISSING = frozenset({"NA", "na", "N/A", "n/a", "#N/A", "<NA>", "NaN", "nan", "NAN", "NULL", "null", "."})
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
_PADDED = re.compile(r"0\d+")
_MEASURE = re.compile(f"{AMOUNT.pattern}|{DATE.pattern}")


@dataclass(frozen=True)
class Cells:
    """One column of a file."""

    name: str
    source: Source
    codes: Ints  # (n,) each row's position in `values`, or -1 where it is empty
    values: list[str]
    rows: pd.Index  # each row's number in the file

    @classmethod
    def of(cls, column: "pd.Series[Any]", source: Source, missing: Collection[str]) -> "Cells":
        codes, values = _distinct(column.tolist())
        text = "".join(values)
        if " " in text or not (text.isascii() and text.isprintable()):
            merged, values = _distinct(list(map(tidy, values)))
            codes = merged[codes]
        kept = ~np.fromiter(map({"", *missing}.__contains__, values), bool, len(values))
        codes = np.where(kept, np.cumsum(kept) - 1, -1)[codes]
        return cls(str(column.name), source, codes, list(compress(values, kept.tolist())), column.index)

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
        return {v: v if v.isascii() else _ascii(v) for v in self.values if v not in _MISSING}

    @cached_property
    def decimals(self) -> str:
        """The decimal marks under which every value is a number."""
        marks = self.source.decimal or ".,"
        if "." in marks and self._as_written is not None:
            return "." + ("," if "," in marks and all(map(_NUMBER[","].fullmatch, self.values)) else "")
        return "".join(mark for mark in marks if all(map(_NUMBER[mark].fullmatch, self._present.values())))

    def as_labels(self, *, quiet: bool = False) -> Any:
        """The column as text."""
        values: list[str | None] = list(self.values)
        if not quiet and (marks := [value for value in self.values if value in _MISSING]):
            if self.decimals and self._present:
                values = [None if value in _MISSING else value for value in values]
            else:
                warn(
                    f"{self._where(marks[0])} is kept as a label. Give --na {marks[0]!r} if it marks a "
                    f"missing value, or --labels {self.name!r} to confirm it."
                )
        totals = (value for value in self.values if value.lower().rstrip(".") in ("total", "grand total"))
        if not quiet and (total := next(totals, None)):
            warn(
                f"{self._where(total)} is read as data. Remove the row if it sums the others, or give "
                f"--labels {self.name!r} to confirm it."
            )
        return np.array([*values, None], dtype=object)[self.codes]

    def as_numbers(self, usual: str | None) -> Any:
        """The column as numbers. `usual` is the decimal mark of the rest of the file, if that is known."""
        if self._is_boolean():
            flags = [_BOOLEANS.get(value.lower()) for value in self.values]
            return pd.array([*flags, None], dtype="boolean")[self.codes]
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
        return whole_if_possible(np.append(numbers, np.nan)[self.codes])

    def as_found(self, usual: str | None, *, grouping: bool) -> Any:
        """The column as what it appears to be. In a `grouping` column each spelling is its own label."""
        if self._is_boolean():
            return self.as_numbers(usual)
        if grouping:
            present = self._present.values()
            plain = self.decimals and all(map(_PLAIN.fullmatch, present)) and (present or not self.values)
            # A thousands separator would be lost, and 1.234 may hold one.
            clear = len(self.decimals) == 1 or usual == "." or all(v.lstrip("-").isdigit() for v in present)
            lossless = plain and clear and not any(re.fullmatch(r"-?[1-9]\d{0,2},\d{3}", v) for v in present)
            return self.as_numbers(usual) if lossless else self.as_labels()
        if self.decimals:
            whole = all(value.isdigit() or value in _MISSING for value in self.values)
            codes = whole and any(map(_PADDED.fullmatch, self._present.values()))
            return self.as_labels() if codes else self.as_numbers(usual)
        self._check_labels()
        return self.as_labels()

    def _is_boolean(self) -> bool:
        if self._as_written is not None:
            return False
        return bool(self._present) and all(value.lower() in _BOOLEANS for value in self._present)

    def _check_labels(self) -> None:
        """Refuse text that was surely meant as numbers, and would become one coefficient for each value."""
        numeric = [any(n.fullmatch(v) for n in _NUMBER.values()) for v in map(_ascii, self.values)]
        counts = np.bincount(self.codes + 1, minlength=len(self.values) + 1)[1:]
        if counts[numeric].sum() >= 0.95 * counts[[v not in _MISSING for v in self.values]].sum():
            raise DataError(self._not_numbers())
        if all(map(_MEASURE.fullmatch, self._present.values())):
            raise DataError(
                f"{self._where(next(iter(self._present)))} is a date, or a number with a unit. Write the "
                f"column as plain numbers, or give --labels {self.name!r} to make each value a category."
            )

    def _not_numbers(self) -> str:
        misfits = [
            [value for value, plain in self._present.items() if not _NUMBER[mark].fullmatch(plain)]
            for mark in self.source.decimal or ".,"
        ]
        value = min(misfits, key=len)[0]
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


def _distinct(cells: list[str]) -> tuple[Ints, list[str]]:
    """Codes, and the cells that they stand for. pandas' hash table would stop comparing text at a NUL."""
    first: dict[str, int] = {}
    rows = np.fromiter(map(first.setdefault, cells, count()), np.intp, len(cells))
    return (np.cumsum(rows == np.arange(len(rows))) - 1)[rows], list(first)


def whole_if_possible(numbers: Floats) -> Any:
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
