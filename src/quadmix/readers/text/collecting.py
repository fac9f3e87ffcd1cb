"""One column of delimited text, gathered block by block."""

import re

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from quadmix.arrays import Floats, Ints
from quadmix.readers.source import CODE, Source, Wanted
from quadmix.readers.text_columns import MISSING, Cells, distinct_cells

Packed = NDArray[np.uint64]  # (cells, words): each cell's bytes, eight to a word and padded with zeros

_MIXER = np.uint64(0x9E3779B97F4A7C15)  # 2⁶⁴ over the golden ratio, the usual multiplier of a hash
_MANY = 100  # distinct cells in a block. With fewer, coding the text is as quick as parsing it.
_PLAIN = {
    "": re.compile(r"-?(?:0|[1-9]\d{0,14})", re.ASCII),
    ".": re.compile(r" *[-+]?\d*\.?\d+(?:[eE][-+]?\d+)? *", re.ASCII),
    ",": re.compile(r" *[-+]?\d*,?\d+(?:[eE][-+]?\d+)? *", re.ASCII),
}


class Collector:
    """A column's cells so far. Once many of them prove it to hold plain numbers, it takes them parsed."""

    def __init__(self, name: str, source: Source, wanted: Wanted) -> None:
        self._name, self._source, self._missing = name, source, {"", *MISSING, *wanted.missing}
        # A mark such as 00 or 1e9 can be told from the same number only by its spelling.
        odd_marks = any(any(map(str.isdigit, mark)) and not CODE.fullmatch(mark) for mark in wanted.missing)
        self._spelt = name in wanted.spelt or odd_marks
        self._parts: list[Floats | tuple[Ints, Packed | list[str]]] = []
        self.mark: str | None = None  # the decimal mark to parse with: "" for integers, None to keep text

    def add_text(self, cells: list[str]) -> None:
        self.add_coded(*distinct_cells(cells))

    def add_coded(self, codes: Ints, cells: Packed | list[str]) -> None:
        self._parts.append((codes.astype(np.int32), cells))
        if not self._spelt and not self.mark and len(cells) > _MANY:
            self.mark = self._plain_mark([c for c in unpacked(cells[: 2 * _MANY]) if c not in self._missing])

    def add_numbers(self, numbers: Floats) -> None:
        self._parts.append(numbers)

    def _plain_mark(self, cells: list[str]) -> str | None:
        """How to parse numbers like these, if they can be read in only one way."""
        mark = next((mark for mark, plain in _PLAIN.items() if all(map(plain.fullmatch, cells))), None)
        if not mark:
            return mark
        none = np.zeros(0, np.intp)
        decimals = Cells(self._name, self._source, none, [cell.strip() for cell in cells], none).decimals
        return mark if decimals == mark and any(mark in cell for cell in cells) else None

    def cells(self, rows: Ints) -> Cells:
        """The whole column. `rows` are the rows' numbers in the file."""
        coded = [part for part in self._parts if isinstance(part, tuple)]
        listed = [cell for _, cells in coded if isinstance(cells, list) for cell in cells]
        packed_codes, packed = _merged([cells for _, cells in coded if not isinstance(cells, list)])
        merged, values = distinct_cells(listed + unpacked(packed))
        # The code of each block's distinct cells, numbered by first sight so that messages name the first.
        waiting, sighted = {True: merged[: len(listed)], False: merged[len(listed) :][packed_codes]}, []
        for _, cells in coded:
            own, waiting[isinstance(cells, list)] = np.split(waiting[isinstance(cells, list)], [len(cells)])
            sighted.append(own)
        recoded, order = pd.factorize(np.concatenate([merged[:0], *sighted]))
        values = np.array(values, dtype=object)[order].tolist()

        codes = np.full(len(rows), -1, np.intp)
        numbers = np.full(len(rows), np.nan) if len(coded) < len(self._parts) else None
        at = 0
        for part in self._parts:
            size = len(part[0] if isinstance(part, tuple) else part)
            if isinstance(part, tuple):
                codes[at : at + size], recoded = recoded.take(part[0]), recoded[len(part[1]) :]
            elif numbers is not None:
                numbers[at : at + size] = part
            at += size
        return Cells(self._name, self._source, codes, values, rows, numbers)


def _merged(parts: list[Packed]) -> tuple[Ints, Packed]:
    words = max((part.shape[1] for part in parts), default=1)
    whole, at = np.zeros((sum(map(len, parts)), words), np.uint64), 0
    for part in parts:
        whole[at : at + len(part), : part.shape[1]] = part
        at += len(part)
    return distinct_rows(whole)


def distinct_rows(packed: Packed) -> tuple[Ints, Packed]:
    """Codes for packed cells, and the distinct ones. They are found by a hash, and then checked."""
    keys = packed[:, 0]
    for word in packed.T[1:]:
        keys = keys * _MIXER
        keys ^= keys >> np.uint64(29)
        keys += word
    codes, found = pd.factorize(keys, size_hint=len(keys) // 8)
    examples = np.empty(len(found), np.intp)
    examples[codes] = np.arange(len(codes))
    distinct = packed.take(examples, axis=0)
    if packed.shape[1] > 1 and not np.array_equal(distinct.take(codes, axis=0), packed):
        distinct, codes = np.unique(packed, axis=0, return_inverse=True)
    return codes.ravel(), distinct


def unpacked(cells: Packed | list[str]) -> list[str]:
    """Cells as text, in which a quote was written twice."""
    if isinstance(cells, list):
        return cells
    raw = np.ascontiguousarray(cells, "<u8").view(f"S{8 * cells.shape[1]}").ravel().tolist()
    return b"\0".join(raw).decode().replace('""', '"').split("\0") if raw else []
