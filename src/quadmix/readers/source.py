"""A file to read, and the columns wanted from it."""

import re
import unicodedata
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property

from quadmix.errors import DataError
from quadmix.wording import closest, listing

CODE = re.compile(r"-?(?:0|[1-9]\d*)(?:\.\d+|,\d\d?)?", re.ASCII)  # a mark such as -99 or 9,9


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
    aliases: tuple[str, ...] = ()  # those `names` that may be another one's column, in another letter case
    spelt: Collection[str] = ()  # those that may be labels, so that their spelling must be kept
    missing: Collection[str] = ()  # not names: the user's marks of a missing value
    likely: tuple[str, ...] = ()  # more names by which the header can be told from a title
    renames: Mapping[str, str] = field(default_factory=dict)  # new names, by the header's own

    def count_in(self, header: Sequence[str]) -> int:
        """How many of the names a row of cells holds."""
        return len(self._sought.intersection(map(_folded, self._renamed(header) if self.renames else header)))

    @cached_property
    def _sought(self) -> set[str]:
        return set(map(_folded, (*self.names, *self.likely)))

    def _renamed(self, header: Sequence[str]) -> list[str]:
        return [self.renames.get(cell, cell) for cell in map(tidy, header)]

    def locate(self, header: Sequence[str], path: str) -> dict[str, int]:
        """Each column's position. Letter case may differ where only one column fits."""
        written, header = [*map(tidy, header)], self._renamed(header)
        for old, new in self.renames.items():
            if old in written and header.count(new) > written.count(old):
                raise DataError(
                    f"--rename {old}={new} would give {path} two columns called {new!r}. Choose another "
                    "name, or rename the other column too."
                )
        loose = [_folded(cell) for cell in header]
        positions = {}
        for name in (*self.names, *self.optional):
            rivals = self.names if name in self.names else (*self.names, *self.optional)
            taken = () if name in self.aliases else {*rivals} - {*self.aliases}
            found = [i for i, cell in enumerate(header) if cell == tidy(name)] or [
                i for i, cell in enumerate(loose) if cell == _folded(name) and header[i] not in taken
            ]
            if name not in self.names and len(found) != 1:
                continue
            if not found:
                names = [cell for cell in header if cell]
                raise DataError(
                    f"{path} has no column {name!r}. {closest(name, names[:5000])}"
                    f"Its header reads: {listing(names)}. Give --rename OLD=NEW if the column has another "
                    "name, or --join FILE if another table has it."
                )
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


@dataclass(frozen=True)
class Kinds:
    """What is known of the columns, by name. The others are what they appear to be."""

    labels: Collection[str] = ()  # text, by the user's word
    numbers: Collection[str] = ()
    matched: Collection[str] = ()  # text, as they are text in the other file or in the fit
    groups: Collection[str] = ()  # labels, which stay numbers if they are plain numbers
    factors: Collection[str] = ()  # in C(), so that dates and amounts are meant as labels
    outcomes: Collection[str] = ()  # outcomes that the formula takes as numbers
    ordered: Collection[str] = ()  # if these have value labels, the codes give their order
    missing: Collection[str] = ()  # not names: more cells that mark a missing value

    @property
    def missing_numbers(self) -> list[float]:
        """-99 marks -99.0 too, however the file writes it."""
        return [float(cell.replace(",", ".")) for cell in self.missing if CODE.fullmatch(cell)]


def tidy(cell: str) -> str:
    """A cell without its padding, and with accents in the one form that makes equal labels equal."""
    return unicodedata.normalize("NFC", cell.strip().strip("\0\ufeff\u200b").strip())


def fitting(name: str, names: Iterable[str]) -> str | None:
    """`name` itself if it is among `names`, or else the only one that differs from it in letter case."""
    found = [other for other in names if _folded(other) == _folded(name)]
    return name if name in found else found[0] if len(found) == 1 else None


def _folded(cell: str) -> str:
    """A cell without its letter case and the width of its letters."""
    return unicodedata.normalize("NFKC", tidy(cell)).casefold()
