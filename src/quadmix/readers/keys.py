"""The columns that tell a file's rows apart, and the row of it that goes with each row of another table."""

from collections.abc import Collection
from dataclasses import dataclass

import numpy as np
import pandas as pd

from quadmix.arrays import Bools, Ints
from quadmix.design.frames.conversion import factorize
from quadmix.design.frames.labels import Labels, locate, texts
from quadmix.design.frames.spellings import locate_loosely, near_matches
from quadmix.wording import listing


def matched(found: pd.Index, known: pd.Index) -> Ints:
    """Each label's position among those of another file, or -1. True is 1, as in a census."""
    exact = locate(found, known)
    return np.where(exact >= 0, exact, locate_loosely(found, known))


@dataclass(frozen=True)
class Keys:
    """Some columns of a table, as labels."""

    columns: dict[str, Labels]

    @classmethod
    def of(cls, frame: pd.DataFrame) -> "Keys":
        return cls({str(name): Labels(*factorize(column)) for name, column in frame.items()})

    @property
    def names(self) -> list[str]:
        return list(self.columns)

    @property
    def codes(self) -> Ints:
        """(columns, rows)"""
        return np.array([labels.codes for labels in self.columns.values()])

    @property
    def missing(self) -> Bools:
        """The rows that lack a label."""
        return np.asarray((self.codes < 0).any(axis=0))

    def only(self, names: Collection[str]) -> "Keys":
        return Keys({name: labels for name, labels in self.columns.items() if name in names})

    def repeated(self) -> Bools:
        """The rows whose labels another row has too. A row without any, such as a note, is not one."""
        return np.asarray(
            pd.DataFrame(self.codes.T).duplicated(keep=False).to_numpy() & (self.codes >= 0).any(axis=0)
        )

    def fewest(self, preferred: Collection[str]) -> "Keys":
        """Those columns, one at least, without which some rows could no longer be told apart."""
        frame = pd.DataFrame(self.codes.T, columns=self.names)
        frame = frame[(frame >= 0).any(axis=1)]

        def fitness(name: str) -> tuple[bool, int, bool, int]:
            labels = self.columns[name]
            gaps = int((labels.codes < 0).sum())
            return not self.is_measure(name), -gaps, name in preferred, -self.names.index(name)

        kept, distinct = self.names, len(frame.drop_duplicates())
        for name in sorted(self.names, key=fitness):
            others = [other for other in kept if other != name]
            if others and len(frame.drop_duplicates(others)) == distinct:
                kept = others
        return self.only(kept)

    def is_measure(self, name: str) -> bool:
        """Whether a column has fractions, as few codes do."""
        return any(
            pd.Index(texts(self.columns[name].levels)).astype(str).str.fullmatch(r"-?\d*[.,]\d*[1-9]\d*")
        )

    def recoded(self, name: str, other: "Keys") -> Ints:
        """A column's rows as positions among the levels of the `other`'s, or -1."""
        labels = self.columns[name]
        return np.append(matched(labels.levels, other.columns[name].levels), -1)[labels.codes]

    def rows_in(self, file: "Keys") -> Ints:
        """For each row, the first row of `file` with its labels, or -1."""
        known = pd.MultiIndex.from_arrays(list(file.codes))
        usable = np.flatnonzero(~file.missing & ~known.duplicated())
        own = pd.MultiIndex.from_arrays([self.recoded(name, file) for name in file.names])
        return np.append(usable, -1)[known[usable].get_indexer(own)]

    def named(self, rows: Bools | Ints) -> str:
        """The distinct labels of some rows, for a message: "'state' = 'AL', 'AK'"."""
        codes = pd.DataFrame(self.codes.T[rows]).drop_duplicates().to_numpy().T
        parts = [
            np.append(labels.levels.to_numpy(dtype=object), np.array([None]))[own].tolist()
            for labels, own in zip(self.columns.values(), codes, strict=True)
        ]
        return (
            f"{listing(self.names)} = {listing(parts[0] if len(parts) == 1 else [*zip(*parts, strict=True)])}"
        )

    def near(self, other: "Keys") -> str:
        """A sentence on the labels that `other` lacks but nearly has, with a space after it; or nothing."""
        for name in other.names:
            own, known = self.columns[name].levels, other.columns[name].levels
            if near := near_matches(own[matched(own, known) < 0], known):
                return f"Near matches: {near}. Write them alike. "
        return ""
