"""A table with the columns of other files beside its own. Every row stays, once and in its place.

Of the columns that a file shares with the table, the fewest that tell the file's rows apart are the keys. The
others must agree, so the result is that of a join on all of them.
"""

from collections.abc import Collection, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from quadmix.arrays import Bools, Ints
from quadmix.errors import DataError
from quadmix.readers.keys import Keys
from quadmix.readers.source import Kinds, fitting, tidy
from quadmix.readers.stored import Stored
from quadmix.readers.text_columns import MISSING, Cells
from quadmix.readers.typed_columns import Typed
from quadmix.wording import count_of, listing, shown

_ROUNDING = 1e-6  # of a number that one file stores in single precision


class NoKey(DataError):
    """The shared columns do not tell a file's rows apart. A later join may add one that does."""


@dataclass(frozen=True)
class Link:
    """The columns that one file adds."""

    file: Stored
    keys: Keys  # of the file's rows
    positions: Ints  # each row's place in the file, or -1 where its key is missing


@dataclass(frozen=True)
class Joined:
    """A table, and what other files add to it. Each column gets its type within its own file."""

    table: Stored
    links: tuple[Link, ...] = ()

    @property
    def path(self) -> str:
        return self.table.source.path

    @property
    def columns(self) -> dict[str, Cells | Typed]:
        files = (self.table, *(link.file for link in self.links))
        return {name: column for file in files for name, column in file.columns.items()}

    def only(self, names: Collection[str]) -> "Joined":
        def some(file: Stored) -> Stored:
            return file.select({name: name for name in file.columns if name in names})

        return Joined(some(self.table), tuple(replace(link, file=some(link.file)) for link in self.links))

    def frame(self, kinds: Kinds) -> pd.DataFrame:
        """The columns with their types, on a plain index. A row that is not joined has no say in a type."""
        parts = [link.file.take(link.positions).frame(kinds) for link in self.links if link.file.columns]
        return pd.concat([self.table.frame(kinds), *parts], axis=1) if parts else self.table.frame(kinds)

    def labels(self, names: Collection[str], kinds: Kinds) -> Keys:
        """Some columns as labels, whatever the formula makes of them."""
        quiet = replace(self, table=replace(self.table, mentions=None))
        return Keys.of(quiet.only(names).frame(replace(kinds, groups=names))[list(names)])

    def gaps(self, frame: pd.DataFrame, exempt: Collection[str] = ()) -> Iterator[str]:
        """For each joined column that is missing in some rows of its `frame`, the cause."""
        for link in self.links:
            path, names = link.file.source.path, [name for name in link.file.columns if name not in exempt]
            if names and (keyless := int((link.positions < 0).sum())):
                yield (
                    f"{' or '.join(map(shown, link.keys.names))} is missing in {count_of(keyless, 'row')} of "
                    f"{self.path}, for which {path} then gives no {listing(names)}."
                )
            for name in names:
                if len(rows := link.positions[frame[name].isna().to_numpy() & (link.positions >= 0)]):
                    yield (
                        f"{path} has no value of {shown(name)} for {link.keys.named(rows)} "
                        f"({count_of(len(rows), 'row')} of {self.path})."
                    )


def join(
    table: Stored, files: Sequence[Stored], used: Collection[str], private: Collection[str], kinds: Kinds
) -> tuple[Joined, dict[str, NoKey]]:
    """The table with each file that can be joined, in whatever order; and by path, why the others cannot.

    `used` are the names in use, whose spelling the new columns take. A `private` column, such as a count of
    people, means something else in each file, so it is neither a key nor compared.
    """
    joined, waiting = Joined(table), list(files)
    while True:
        failures = {}
        for position, file in enumerate(waiting):
            try:
                joined = _with_file(joined, file, used, private, kinds)
            except NoKey as failure:
                failures[file.source.path] = failure
            else:
                del waiting[position]
                break
        else:
            return joined, failures


def shared_columns(file: Stored, names: Collection[str], used: Collection[str]) -> dict[str, str]:
    """For each of `names` that a file has, its name there. Two names in use are never one column."""
    found = {own: own if own in used else fitting(own, names) for own in file.columns}
    return {
        name: own for own, name in found.items() if name and name in names and fitting(name, found) == own
    }


def _with_file(
    joined: Joined, file: Stored, used: Collection[str], private: Collection[str], kinds: Kinds
) -> Joined:
    present, path = joined.columns, file.source.path
    common = shared_columns(file, present, used)
    # What an earlier file gave, and is in use, has to be the same in this one.
    shared = {
        n: own
        for n, own in common.items()
        if n not in private or (n in used and n not in joined.table.columns)
    }
    if not shared:
        counts = f" but {listing([*common])}, which cannot name an area" if common else ""
        raise NoKey(
            f"{path} shares no column with {joined.path}{counts}. It has {listing([*file.columns])}, and "
            f"{joined.path} has {listing([*filter(None, map(tidy, joined.table.header))])}. Give the areas' "
            "column one name in both, with --rename OLD=NEW."
        )
    other = Joined(file.select(shared))
    theirs = other.labels(shared, kinds)
    keys = theirs.fewest(used)
    if (repeated := keys.repeated()).any():
        raise NoKey(
            f"{path} has several rows for {keys.named(repeated)}, the first in row "
            f"{file.rows[repeated.argmax()]}, so joining it would repeat rows of {joined.path}. Keep one "
            f"row for each, or give {joined.path} the column that tells them apart."
        )
    ours = joined.labels(shared, kinds)
    own = ours.only(keys.names)
    positions = own.rows_in(keys)
    if (lacking := (positions < 0) & ~own.missing).any():
        raise _lacking(joined.path, path, own, keys, lacking)
    for name in shared.keys() - keys.names:
        if (wrong := _conflicts(name, joined, other, ours, theirs, positions, kinds)).any():
            row, origin = wrong.argmax(), present[name].source.path
            values = [
                side.columns[name].levels[side.columns[name].codes[at]]
                for side, at in ((ours, row), (theirs, positions[row]))
            ]
            raise DataError(
                f"{origin} and {path} disagree on {shown(name)} for {own.named(wrong)}: the first has "
                f"{shown(values[0])} against {shown(values[1])}. Correct one. {_apart(path, shared[name])}"
            )
    others = [column for column in file.columns if column not in common.values()]
    spelt = {name: column for name in used if name not in present and (column := fitting(name, others))}
    added = {column: column for column in others if column not in spelt.values()} | spelt
    return replace(joined, links=(*joined.links, Link(file.select(added), keys, positions)))


def _lacking(table: str, path: str, own: Keys, keys: Keys, rows: Bools) -> DataError:
    levels = (
        level for labels in own.columns.values() for level in labels.levels[np.unique(labels.codes[rows])]
    )
    mark = next(filter(MISSING.__contains__, levels), None)
    remedy = own.near(keys) or (
        f"Give --na {mark} if that marks a missing value. "
        if mark
        else f"It has {keys.named(~keys.missing)}. Use the same names or codes in both. "
        if rows[~own.missing].all()
        else f"Add them to {path}, or remove those rows. "
    )
    return DataError(
        f"{path} has no row for {own.named(rows)}, so joining it would drop "
        f"{count_of(int(rows.sum()), 'row')} of {table}. {remedy}".rstrip()
    )


def _apart(path: str, name: str) -> str:
    return f"If they are different things, give --rename {shown(f'{path}:{name}={name}_2')}."


def _conflicts(
    name: str, joined: Joined, file: Joined, ours: Keys, theirs: Keys, positions: Ints, kinds: Kinds
) -> Bools:
    """The rows with another value than the file's. 0.5 and 0.50 differ as labels, but not here."""
    codes = np.append(theirs.columns[name].codes, -1)[positions]
    wrong: Bools = (codes >= 0) & (ours.columns[name].codes >= 0) & (ours.recoded(name, theirs) != codes)
    if wrong.any() and theirs.is_measure(name):
        with suppress(DataError, TypeError, ValueError):  # then they are not numbers
            own, other = (
                side.only([name]).frame(replace(kinds, numbers=[name]))[name].to_numpy(float, na_value=np.nan)
                for side in (joined, file)
            )
            wrong &= ~np.isclose(own, other[positions], rtol=_ROUNDING, atol=0)
    return wrong
