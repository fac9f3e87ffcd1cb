"""Finding the header among the first rows of delimited text or of a worksheet."""

from collections.abc import Sequence

from quadmix.errors import DataError
from quadmix.readers.source import Source, Wanted

HEAD = 60  # the header is looked for in this many rows

Row = Sequence[str]


def find_header(head: Sequence[Row], wanted: Wanted) -> tuple[tuple[int, int, int], int]:
    """A score for the best header among the first rows, and its position: titles may come before it."""
    filled = [(i, row) for i, row in enumerate(head) if "".join(row).strip()]
    widths = [len(row) for _, row in filled]
    named = [sum(bool(cell.strip()) for cell in row) for _, row in filled]
    best, position = (-1, 0, 0), 0
    for k, (i, row) in enumerate(filled):
        # With no wanted name to go by, a title gives itself away by its few cells.
        score = (wanted.count_in(row), int(2 * named[k] > max(named)), widths[k:].count(widths[k]))
        if score > best:
            best, position = score, i
    return best, position


def require_header(header: Row, source: Source) -> None:
    """Refuse a file in which even the best row is blank."""
    if not "".join(header).strip():
        raise DataError(f"{source.path} is empty. It should hold a header row and rows of data.")
