"""`--targets FILE`: which columns name the areas, and which hold the targets."""

from collections.abc import Collection
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from quadmix.arrays import Ints
from quadmix.design.coding.encoder import Encoder
from quadmix.design.frames.labels import Labels
from quadmix.design.frames.spellings import refuse_new
from quadmix.errors import DataError, warn
from quadmix.formula.parse import plain_name
from quadmix.readers.joins import Joined, shared_columns
from quadmix.readers.keys import Keys, matched
from quadmix.readers.source import Kinds, fitting
from quadmix.readers.stored import Stored
from quadmix.results.known_totals.targets import read_targets
from quadmix.results.prediction.census import COUNT_NAMES
from quadmix.wording import count_of, listing, shown

NAMES = ("target", "se", "category")


class Outcome(NamedTuple):
    """What the targets are of."""

    encoder: Encoder
    binary: bool  # whether all its values are 0 or 1

    @property
    def name(self) -> str:
        """Of a cbind(), the successes."""
        return plain_name(self.encoder.response.outcomes[0])

    @property
    def categories(self) -> pd.Index | None:
        return self.encoder.response.family.categories


class GivenTargets(NamedTuple):
    """One file's arguments of `Fit.calibrate`, and a sentence on them."""

    targets: Any
    se: Any
    note: str


@dataclass(frozen=True)
class TargetFile:
    """A file of targets, with each column's part."""

    file: Stored
    outcome: Outcome
    keys: list[str]  # as the census spells them
    cells: Ints  # for each row of the file, a row of the census in its area
    values: dict[Any, str]  # the column for each category; or under None, the only one
    category: str | None  # the column that names each row's category
    se: str | None

    @classmethod
    def of(
        cls, file: Stored, census: Joined, outcome: Outcome, used: Collection[str], kinds: Kinds
    ) -> "TargetFile":
        """`used` are the census's columns in the model and in --by."""
        target, se, category, own = (fitting(name, file.columns) for name in (*NAMES, outcome.name))
        categories, values = outcome.categories, dict[Any, str]()
        if categories is not None:
            places = matched(categories, pd.Index([*file.columns]))
            values = {c: [*file.columns][i] for c, i in zip(categories, places, strict=True) if i >= 0}
            category = None if values else category or own
        else:
            category = None
        reserved = {target, se, category, own, *values.values()}
        shared = {
            name: column
            for name, column in shared_columns(file, census.columns, used).items()
            if column not in reserved and (name in used or name.lower() not in COUNT_NAMES)
        }
        labels = Joined(file.select(shared)).labels(shared, kinds)
        shared = {
            name: column for name, column in shared.items() if name in used or not labels.is_measure(name)
        }
        others = [name for name in file.columns if name not in {*reserved, *shared.values()}]
        if values:
            _warn_of_spare(file, values, others, categories)
        elif categories is not None and category is None:
            raise DataError(
                f"{file.source.path} does not say which category a target is for. Give it a column for each "
                f"of {listing(categories)}, or a column 'category'. It has {listing([*file.columns])}."
            )
        else:
            chosen = target or (own if own != category else None) or _only_choice(file, others, outcome)
            values, others = {None: chosen}, [name for name in others if name != chosen]
        keys, cells = _areas(file, shared, category, census, used, kinds)
        if not keys and others:
            warn(
                f"{file.source.path} has no column of the census, so its targets are for the whole "
                f"population. If {listing(others)} names an area, give it the census's name with --rename."
            )
        return cls(file, outcome, keys, cells, values, category, se)

    @property
    def columns(self) -> list[str]:
        return [*self.keys, *self.values.values(), *filter(None, (self.category, self.se))]

    def margin(self, census: pd.DataFrame, kinds: Kinds) -> GivenTargets:
        """The targets by the census's own labels, checked as far as they can be without a fit."""
        path, numbers = self.file.source.path, self._numbers(kinds)
        if self.keys:
            areas = Keys.of(census[self.keys]).columns.values()
            index = pd.MultiIndex.from_arrays([a.levels[a.codes[self.cells]] for a in areas], names=self.keys)
            numbers.index = index if len(self.keys) > 1 else index.get_level_values(0)
        else:
            numbers.index = pd.Index(["all"] * len(numbers))
        if self.category is None:
            parts = {label: (numbers, column) for label, column in self.values.items()}
        else:
            labels = self._categories(kinds)
            parts = {c: (numbers[labels.codes == k], self.values[None]) for k, c in enumerate(labels.levels)}
        # An empty cell is no target, and the area is named as one that keeps its estimate.
        parts = {
            c: (given, name) for c, (rows, name) in parts.items() if len(given := rows.dropna(subset=name))
        }
        if not parts:
            raise DataError(
                f"{path} has no number in {listing([*self.values.values()])}. Fill in the targets."
            )
        targets: Any = {label: rows[column] for label, (rows, column) in parts.items()}
        se: Any = self.se and {label: rows[self.se] for label, (rows, _) in parts.items()}
        if self.outcome.categories is None:
            targets, se = targets[None], se and se[None]
        family = self.outcome.encoder.response.family
        try:
            (read,) = read_targets(family, targets, se, [*census.columns], binary=self.outcome.binary)
        except DataError as error:
            raise DataError(f"{path}: {error}") from None
        count = count_of(int((~np.isnan(read.values)).sum()), "target")
        how = "weighed by their standard errors" if read.se.any() else "met exactly"
        where = listing([*self.values.values()])
        return GivenTargets(
            targets, se, f"The estimates are calibrated to {where} of {path}: {count} {read.name}, {how}."
        )

    def _numbers(self, kinds: Kinds) -> pd.DataFrame:
        names = [*self.values.values(), *filter(None, [self.se])]
        for name in names:
            for cell in (cell for cell in self.file.columns[name].as_cells().values if "%" in cell):
                raise DataError(
                    f"{self.file.source.path}: {shown(cell)} in column {name!r} is in percent. Targets are "
                    "shares, from 0 to 1: divide them by 100, and leave out the sign."
                )
        frame = self.file.select({name: name for name in names}).frame(
            Kinds(numbers=names, missing=kinds.missing)
        )
        return pd.DataFrame({name: frame[name].to_numpy(float, na_value=np.nan) for name in names})

    def _categories(self, kinds: Kinds) -> Labels:
        name, known = self.category, self.outcome.categories
        assert name is not None and known is not None
        labels = Joined(self.file).labels([name], kinds).columns[name]
        if ((places := matched(labels.levels, known)) < 0).any():
            error = refuse_new(
                name, labels.levels[places < 0], known, "the outcome", "Correct or remove them."
            )
            raise DataError(f"{self.file.source.path}: {error}")
        return Labels(labels.codes, known[places])


def _only_choice(file: Stored, others: list[str], outcome: Outcome) -> str:
    """The one column that can hold targets. One of words alone, such as the areas' names, cannot."""
    cells = {name: "".join(file.columns[name].as_cells().values) for name in others}
    choices = [
        name for name, text in cells.items() if not any(map(str.isalpha, text)) or any(map(str.isdigit, text))
    ]
    if len(choices) == 1:
        return choices[0]
    found = (
        f"several columns that could hold the targets: {listing(choices, 30)}"
        if choices
        else (f"no column of targets beside {listing([*file.columns])}")
    )
    raise DataError(
        f"{file.source.path} has {found}. Call the right one 'target' or {shown(outcome.name)}, with "
        "--rename COLUMN=target."
    )


def _warn_of_spare(file: Stored, values: dict[Any, str], others: list[str], categories: Any) -> None:
    """A misspelt category would otherwise go unnoticed, and take what the others leave."""
    if others and (lacking := [label for label in categories if label not in values]):
        warn(
            f"{file.source.path} has no column for {listing(lacking)}, which get no target. It has "
            f"{listing(others)}, which are not used. If one of those is a category, give --rename OLD=NEW."
        )


def _areas(
    file: Stored,
    shared: dict[str, str],
    category: str | None,
    census: Joined,
    used: Collection[str],
    kinds: Kinds,
) -> tuple[list[str], Ints]:
    """The `keys` and `cells` of a `TargetFile`."""
    path, more = file.source.path, {} if category is None else {category: category}
    theirs = Joined(file.select(shared | more)).labels(shared | more, kinds)
    if not theirs.names and len(file.rows) == 1:
        return [], np.zeros(1, np.intp)
    if not theirs.names or (not shared and theirs.repeated().any()):
        raise DataError(
            f"{path} has {len(file.rows)} rows and no column of {census.path} to name their areas. It has "
            f"{listing([*file.columns])}. Give the areas' column one name in both, with --rename OLD=NEW."
        )
    keys, cells = [], np.zeros(len(file.rows), np.intp)
    if shared:
        areas, ours = theirs.only(shared), census.labels(shared, kinds)
        # A column that only repeats what the others say, as a state's region does, is no key.
        fewest = areas.fewest(used)
        rows = ours.rows_in(fewest)
        agree = {n: (ours.recoded(n, areas) == areas.columns[n].codes[rows])[rows >= 0].all() for n in shared}
        keys = [n for n in shared if n in fewest.names or not (agree[n] or areas.is_measure(n))]
        cells = areas.only(keys).rows_in(ours.only(keys))
    own = theirs.only([*keys, *more])
    if own.missing.any():
        raise DataError(
            f"{path}, row {file.rows[own.missing.argmax()]}: {' or '.join(map(shown, own.names))} is "
            "missing, so nothing says what the target is for. Fill it in, or remove the row."
        )
    if (repeated := own.repeated()).any():
        raise DataError(
            f"{path} has several rows for {own.named(repeated)}. Keep one; or if a column tells them apart, "
            "give it the census's name with --rename."
        )
    if (cells < 0).any():
        raise DataError(
            f"{path} has targets for {theirs.only(keys).named(cells < 0)}, which {census.path} lacks. "
            + (
                theirs.only(keys).near(ours.only(keys))
                or "Use the same names or codes in both, or remove those rows."
            ).rstrip()
        )
    return keys, cells
