"""A file to read, and the columns wanted from it."""

import difflib
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass

from quadmix.errors import DataError


@dataclass(frozen=True)
class Source:
    """A table's file, with whatever the user has settled about its form."""

    path: str
    encoding: str | None = None
    separator: str | None = None
    decimal: str | None = None
    sheet: str | None = None
    prefix: str = "--"  # how this file's flags begin, for messages: "--" or "--census-"


@dataclass(frozen=True)
class Wanted:
    """The columns to read. The others are never interpreted, so nothing in them can be refused."""

    names: tuple[str, ...] = ()
    optional: tuple[str, ...] = ()  # read if they are there
    others: bool = False  # read every other named column too

    def count_in(self, header: Sequence[str]) -> int:
        """How many of the names a row of cells holds."""
        return len(set(map(folded, self.names)) & set(map(folded, header)))

    def locate(self, header: Sequence[str], path: str) -> dict[str, int]:
        """Each column's position. Letter case may differ where only one column fits."""
        header = [tidy(cell) for cell in header]
        loose = [folded(cell) for cell in header]
        positions = {}
        for name in (*self.names, *self.optional):
            found = [i for i, cell in enumerate(header) if cell == tidy(name)] or [
                i for i, cell in enumerate(loose) if cell == folded(name) and header[i] not in self.names
            ]
            if name not in self.names and len(found) != 1:
                continue
            if not found:
                raise DataError(f"{path} has no column {name!r}. {_offer(name, header)}")
            if len(found) > 1:
                listed = " and ".join(f"{header[i]!r} (column {i + 1})" for i in found[:3])
                raise DataError(
                    f"{path} has several columns that fit {name!r}: {listed}. Rename all but one."
                )
            positions[name] = found[0]
        if self.others:
            named = {position: name for name, position in positions.items()}
            positions = {}
            for i, cell in enumerate(header):
                name = named.get(i, cell)
                if name in positions:
                    raise DataError(f"{path} has two columns called {name!r}. Rename one.")
                if name:
                    positions[name] = i
        return positions


def tidy(cell: str) -> str:
    """A cell without its padding, and with accents in the one form that makes equal labels equal."""
    return unicodedata.normalize("NFC", cell.strip().strip("\0\ufeff\u200b").strip())


def shown(cell: object) -> str:
    """A cell as a message quotes it."""
    text = str(cell)
    return repr(text if len(text) <= 40 else text[:40] + "...")


def folded(cell: str) -> str:
    """A cell without its letter case and the width of its letters."""
    return unicodedata.normalize("NFKC", tidy(cell)).casefold()


def _offer(name: str, header: list[str]) -> str:
    names = [cell for cell in header if cell]
    close = difflib.get_close_matches(name, names[:5000], n=3)
    listed = ", ".join(map(shown, names[:12])) + (", ..." if len(names) > 12 else "")
    guess = f"Did you mean {' or '.join(map(shown, close))}? " if close else ""
    return f"{guess}Its header reads: {listed}."
