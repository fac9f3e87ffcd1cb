"""A block of delimited text in which every row is regular, read without a Python step for each row.

One pass finds where each cell starts and ends. That checks the length of every row, which pandas' parser
does not do when it reads only some columns. Arrow or that parser converts the numbers. Text is coded from
its bytes, so that only distinct cells become strings.
"""

import csv
import io
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from quadmix.arrays import Floats, Ints
from quadmix.extras import installed
from quadmix.readers.text.collecting import Packed, distinct_rows, unpacked
from quadmix.readers.text_columns import MISSING

_NEWLINE, _QUOTE, _SPACE = b'\n" '
_LONGEST_PACKED = 256  # bytes; every cell of a block is padded to the longest in its column
# Before version 3.1, pandas' usual conversion can miss the nearest double.
_EXACT: dict[str, Any] = (
    {"float_precision": "round_trip"} if tuple(map(int, pd.__version__.split(".")[:2])) < (3, 1) else {}
)


@dataclass(frozen=True)
class Block:
    """Whole rows of text, with where each row starts and where each of its cells ends."""

    data: bytes
    separator: str
    from_r: bool  # a bare NA is an empty cell
    count: int  # of all rows
    rows: Ints  # (n,) the positions among them of those that are not blank
    starts: Ints  # (n,)
    ends: Ints  # (n, cells)

    def row(self, i: int) -> list[str]:
        """One row's cells."""
        line = self.data[self.starts[i] : self.ends[i, -1]].decode()
        return next(csv.reader([line], delimiter=self.separator))

    def coded(self, position: int) -> tuple[Ints, Packed | list[str]]:
        """A column's codes, and its distinct cells."""
        return self._coded(*self._spans(position))

    def numbers(self, marks: Mapping[int, str], missing: Collection[str]) -> dict[int, Floats]:
        """Those of some columns that hold only plain numbers. Their decimal `marks` are "" for integers."""
        parsed = {position: self._cast(position, mark) for position, mark in marks.items()}
        rest = {position: mark for position, mark in marks.items() if parsed[position] is None}
        return {
            position: values
            for position, values in (parsed | self._parsed(rest, missing)).items()
            if values is not None
            and (marks[position] or not (self._padded(position) or (np.abs(values) >= 2**53).any()))
        }

    def _cast(self, position: int, mark: str) -> Floats | None:
        """A column by Arrow's converter, if that is installed. It reads the cells where they lie."""
        if (arrow := installed("pyarrow")) is None:
            return None
        starts, lengths = self._spans(position)
        absent = lengths == 0
        absent[self._bare_na(starts, lengths)] = True
        # As an Arrow array, the cells alternate with the gaps between them, which are marked as null.
        offsets = np.column_stack([starts, starts + lengths]).ravel()
        valid = np.zeros(len(offsets), bool)
        valid[::2] = ~absent
        data = self._marks_swapped if mark == "," else self.data
        buffers = map(
            arrow.py_buffer, (np.packbits(valid, bitorder="little"), offsets.astype(np.int64), data)
        )
        cells = arrow.Array.from_buffers(arrow.large_binary(), len(offsets) - 1, list(buffers))
        try:
            cast = cells.cast(arrow.float64() if mark else arrow.int64())
        except arrow.ArrowInvalid:
            return None
        values = np.frombuffer(cast.buffers()[1], float if mark else np.int64, len(cast))[::2].astype(float)
        values[absent] = np.nan
        return values if np.count_nonzero(np.isnan(values)) == np.count_nonzero(absent) else None

    @cached_property
    def _marks_swapped(self) -> bytes:
        return self.data.translate(bytes.maketrans(b".,", b",."))

    def _parsed(self, marks: Mapping[int, str], missing: Collection[str]) -> dict[int, Floats | None]:
        """Columns by pandas' parser, which also takes padding and any mark of a missing value."""
        decimal = max(marks.values(), default="") or "."
        positions = [position for position, mark in marks.items() if mark in ("", decimal)]
        if not positions or decimal == self.separator:
            return {}
        # With nullable types, a column of integers is told from one of floats despite gaps.
        options = _EXACT if all(marks.values()) else _EXACT | {"dtype_backend": "numpy_nullable"}
        frame = pd.read_csv(
            io.BytesIO(self.data),
            sep=self.separator,
            decimal=decimal,
            names=range(self.ends.shape[1]),
            usecols=positions,
            index_col=False,
            na_values=["", *MISSING, *(mark for mark in missing if not any(map(str.isdigit, mark)))],
            keep_default_na=False,
            low_memory=False,
            **options,
        )
        return {
            position: frame[position].to_numpy(float, na_value=np.nan)
            for position in positions
            if len(frame) == len(self.rows)
            and frame[position].dtype.kind in ("if" if marks[position] else "i")
        }

    def cells_with_total(self) -> Iterator[tuple[int, Ints, list[str], Ints]]:
        """The short cells that may hold the word "total": by column, their codes, texts and rows."""
        if b"l" not in self.data and b"L" not in self.data:
            return
        lower = np.frombuffer(self.data, np.uint8) | 32
        hits = np.flatnonzero((lower[:-4] == ord("t")) & (lower[2:-2] == ord("t")) & (lower[4:] == ord("l")))
        rows, positions = np.divmod(np.searchsorted(self.ends.ravel(), hits), self.ends.shape[1])
        for position in np.unique(positions).tolist():
            starts, lengths = self._spans(position)
            chosen = rows[(positions == position) & (lengths[rows] <= _LONGEST_PACKED)]
            codes, cells = self._coded(starts[chosen], lengths[chosen])
            yield position, codes, unpacked(cells), chosen

    def _spans(self, position: int) -> tuple[Ints, Ints]:
        """Where a column's cells start, inside any quotes, and their lengths."""
        array = np.frombuffer(self.data, np.uint8)
        starts = self.ends[:, position - 1] + 1 if position else self.starts
        lengths = self.ends[:, position] - starts
        if self.from_r:
            lengths[self._bare_na(starts, lengths)] = 0
        if b'"' not in self.data:
            return starts, lengths
        quoted = array[starts] == _QUOTE
        return starts + quoted, lengths - 2 * quoted

    def _bare_na(self, starts: Ints, lengths: Ints) -> Ints:
        array, short = np.frombuffer(self.data, np.uint8), np.flatnonzero(lengths == 2)
        found: Ints = short[(array[starts[short]] == ord("N")) & (array[starts[short] + 1] == ord("A"))]
        return found

    def _coded(self, starts: Ints, lengths: Ints) -> tuple[Ints, Packed | list[str]]:
        longest = int(lengths.max(initial=1))
        if longest > _LONGEST_PACKED:
            cells = map(self.data.__getitem__, map(slice, starts.tolist(), (starts + lengths).tolist()))
            codes, found = pd.factorize(np.array(list(cells), dtype=object))
            return codes, [cell.decode().replace('""', '"') for cell in found]
        # Take the same number of bytes from the start of each cell, and blank those past its end.
        width = -(-longest // 8) * 8
        windows = np.ndarray(len(self.data), f"V{width}", self._extended, 0, (1,))
        packed = windows[starts].view("<u8").reshape(-1, width // 8)
        packed &= _masks(width).take(lengths, axis=0)
        return distinct_rows(packed)

    @cached_property
    def _extended(self) -> bytes:
        return self.data + bytes(_LONGEST_PACKED)

    def _padded(self, position: int) -> bool:
        """Whether some integer may have a leading zero, which would make the column one of codes."""
        starts, lengths = self._spans(position)
        first = np.frombuffer(self.data, np.uint8)[starts]
        return bool((((first == ord("0")) | (first <= _SPACE)) & (lengths > 1)).any())


@cache
def _masks(width: int) -> Packed:
    """Row k keeps the first k of `width` bytes."""
    return np.where(np.arange(width) < np.arange(width + 1)[:, None], 255, 0).astype(np.uint8).view("<u8")


def split(data: bytes, separator: str, cells: int, named: int, *, from_r: bool) -> Block | None:
    """The block, if each row is empty or has `cells` cells, with nothing after the first `named`."""
    if not cells or not separator.isascii() or b"\0" in data:
        return None
    array, mark = np.frombuffer(data, np.uint8), ord(separator)
    ends = _cell_ends(array, mark, quoted=b'"' in data)
    if ends is None:
        return None
    last = np.flatnonzero(array[ends] == _NEWLINE)  # each row's last cell
    starts, counts = np.append(0, ends[last[:-1]] + 1), np.diff(last, prepend=-1)
    lengths = ends[last] - starts
    filled = lengths >= counts  # by more than its separators
    if not filled.all():
        ends, starts = ends[np.repeat(filled, counts)], starts[filled]
    if not len(starts) or (counts[filled] != cells).any() or lengths.max() > csv.field_size_limit():
        return None
    if not (filled | (lengths == 0)).all():  # the parser would not skip a row of bare separators
        blank = np.repeat(~filled, lengths + 1)
        inner = split(array[~blank].tobytes(), separator, cells, named, from_r=from_r)
        return inner and replace(inner, count=len(filled), rows=np.flatnonzero(filled))
    ends = ends.reshape(-1, cells)
    if cells > named and (ends[:, -1] - ends[:, named - 1] > cells - named).any():
        return None
    if mark == _SPACE and (b"  " in data or (array[starts] == _SPACE).any()):  # these count as one
        return None
    block = Block(data, separator, from_r, len(filled), np.flatnonzero(filled), starts, ends)
    return None if _may_have_blank_rows(block) else block


def _cell_ends(array: NDArray[np.uint8], mark: int, *, quoted: bool) -> Ints | None:
    """The separators and newlines outside quotes; None unless the quotes enclose whole cells."""
    special = (array == mark) | (array == _NEWLINE)
    if not quoted:
        return np.flatnonzero(special)
    quote = array == _QUOTE
    special |= quote
    found = np.flatnonzero(special)
    is_quote = quote[found]
    quotes = found[np.flatnonzero(is_quote)]
    if len(quotes) % 2 or not (special[quotes[::2] - 1].all() and special[quotes[1::2] + 1].all()):
        return None
    return found[np.flatnonzero(~(np.logical_xor.accumulate(is_quote) | is_quote))]


def _may_have_blank_rows(block: Block) -> bool:
    """Whether some row shows no ASCII sign but spaces, quotes, separators and R's NA."""
    array = np.frombuffer(block.data, np.uint8)
    shows = np.zeros(256, bool)
    shows[_SPACE + 1 : 128] = True
    shows[[_QUOTE, ord(block.separator), *(b"NA" if block.from_r else b"")]] = False
    # Nearly always a row's first or last sign settles it, without a pass over every byte.
    doubtful = np.flatnonzero(~shows[array[block.starts]])
    for position in range(block.ends.shape[1]):
        for back in (1, 2):
            at = np.maximum(block.ends[doubtful, position] - back, block.starts[doubtful])
            doubtful = doubtful[~shows[array[at]]]
        if not len(doubtful):
            return False
    return True
