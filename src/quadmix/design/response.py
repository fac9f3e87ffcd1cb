"""The outcome and the numbers that go with each row, and which rows a fit can use."""

from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from quadmix.arrays import Floats
from quadmix.design.coding.evaluation import Scope
from quadmix.design.frames.conversion import as_series
from quadmix.design.frames.labels import plain
from quadmix.design.frames.spellings import locate_all
from quadmix.design.frames.used_columns import Column, Table
from quadmix.design.outcome_categories import category_codes, outcome_name, with_baseline
from quadmix.errors import DataError, FormulaError, refuse_values
from quadmix.families.family import Family, OutcomeColumn
from quadmix.formula.expressions import parse_expression, quote
from quadmix.formula.parse import columns_of, plain_name
from quadmix.wording import count_of, listing, shown


@dataclass(frozen=True)
class RowReport:
    """What became of the rows. `used + dropped + zero_weight` is the number given."""

    used: int
    dropped: int  # for a missing value
    missing: dict[str, int]  # by column, for those that have any
    zero_weight: int  # complete rows with a weight, a frequency or a number of trials of zero

    @classmethod
    def total(cls, reports: Iterable["RowReport"]) -> "RowReport":
        """The report on several partitions together."""
        used = dropped = zero_weight = 0
        missing: Counter[str] = Counter()
        for part in reports:
            used, dropped, zero_weight = (
                used + part.used,
                dropped + part.dropped,
                zero_weight + part.zero_weight,
            )
            missing.update(part.missing)
        return cls(used, dropped, dict(missing), zero_weight)


def describe_missing(missing: Mapping[str, int]) -> str:
    """The counts of missing values by column, for a message: 'x': 3, 'g': 1."""
    return ", ".join(f"{shown(name)}: {count:,}" for name, count in missing.items())


@dataclass(frozen=True)
class Response:
    """Where the outcome, and the weights, frequencies, standard errors and trials, come from."""

    outcomes: tuple[str, ...]  # one expression, or those of cbind
    family: Family
    sources: dict[str, str | None]  # for each argument that was given: its column, or None for values

    @classmethod
    def of(cls, outcomes: tuple[str, ...], family: Family, given: Mapping[str, Any]) -> "Response":
        """Check that the family and the arguments `given` go together."""
        if "se" in given and "weights" in given:
            raise DataError("Give se or weights, not both: se already fixes the variance of each row.")
        if "survey_weights" in given and "frequencies" in given:
            raise DataError(
                "Give survey_weights= or frequencies=, not both. Give a row for each respondent, with that "
                "respondent's weight."
            )
        family.check_arguments(given, len(outcomes))
        sources = {role: value if isinstance(value, str) else None for role, value in given.items()}
        return cls(outcomes, family, sources)

    @property
    def columns(self) -> tuple[str, ...]:
        named = (*self.sources.values(), self.family.sigma_factor)
        return (*columns_of(self.outcomes), *(name for name in named if name is not None))

    @property
    def is_counts(self) -> bool:
        """Whether the outcome is a cbind()."""
        return len(self.outcomes) > 1

    @property
    def labelled(self) -> list[tuple[str, ...]]:
        """The outcome as a product of one variable, if its labels are the categories; or else nothing."""
        return [self.outcomes] if self.family.by_category and not self.is_counts else []

    @property
    def factors(self) -> list[tuple[str, ...]]:
        """All that is read as labels: the `labelled` outcome, and the factor of the sigmas."""
        return self.labelled + (
            [] if self.family.sigma_factor is None else [(quote(self.family.sigma_factor),)]
        )

    def with_sigma_levels(self, levels: pd.Index) -> "Response":
        return replace(self, family=self.family.with_sigma_levels(plain(levels)))

    def sigma_codes(self, scope: Scope) -> Floats:
        """The number of each row's sigma."""
        name, known = self.family.sigma_factor, self.family.sigma_levels
        assert name is not None and known is not None
        labels = scope.labels(quote(name))
        remedy = "A new level has no residual sd: give those rows a known level, or remove them."
        return locate_all(name, labels.levels, known, "the fit", remedy)[labels.codes].astype(float)

    def with_categories(self, observed: pd.Index | None, declared: pd.Index | None) -> "Response":
        """With the labels that were found of a `labelled` outcome. Counts are named by their columns."""
        text = self.outcomes[0]
        if observed is None:
            observed = pd.Index([*map(plain_name, self.outcomes)])
            if observed.has_duplicates and self.family.by_category:
                raise FormulaError(f"cbind() has {listing(observed[observed.duplicated()])} twice. Keep one.")
        elif declared is not None and "levels=" in text:
            declared = pd.CategoricalIndex(declared, declared, ordered=True)
        name = "cbind()" if self.is_counts else outcome_name(text)
        family = self.family.with_categories(name, observed, declared)
        return replace(self, family=with_baseline(family, text) if self.labelled else family)

    def without(self, role: str) -> "Response":
        """The same, but reading no column for one argument."""
        return replace(self, sources={own: name for own, name in self.sources.items() if own != role})

    def key(self, role: str) -> str:
        """The name in a table of the column for an argument."""
        column = self.sources[role]
        return f"{role}=" if column is None else column

    def read(self, frame: pd.DataFrame, columns: tuple[str, ...], given: Mapping[str, Any]) -> Table:
        """All rows of `columns` and of the response. Values that were `given` are paired by position."""
        table = Table.read(frame, tuple(dict.fromkeys((*self.columns, *columns))))
        for role in (role for role, column in self.sources.items() if column is None):
            if role not in given:
                raise DataError(
                    f"The fit was given {role} as values, so they cannot be read from other data. "
                    f"Fit with the name of a column: {role}='column'."
                )
            table.columns[self.key(role)] = Column(role, per_row(role, given[role], len(frame)))
        return table

    def usable(self, table: Table) -> tuple[Table, RowReport]:
        """The complete rows that carry some weight."""
        complete = table.complete()
        sizes = [checked(role, complete.numbers(self.key(role)), self.sources[role]) for role in self.sources]
        if self.is_counts and not any(parse_expression(text).calls for text in self.outcomes):
            sizes.append(self._outcome(Scope(complete, {}, {}), None)["trials"])
        positive = np.asarray(np.logical_and.reduce([size > 0 for size in sizes]))
        used = complete if positive.all() else complete.where(positive)
        dropped, weightless = len(table) - len(complete), len(complete) - len(used)
        return used, RowReport(len(used), dropped, table.missing_counts(), weightless)

    def frequencies(self, table: Table) -> Floats:
        """How many times each row counts."""
        return (
            table.numbers(self.key("frequencies")) if "frequencies" in self.sources else np.ones(len(table))
        )

    def vectors(self, scope: Scope) -> dict[str, Floats]:
        """The outcome `y` and the other vectors, under their names in `Rows`."""
        vectors = {role: scope.table.numbers(self.key(role)) for role in self.sources}
        vectors |= self._outcome(scope, vectors.get("trials"))
        if self.family.sigma_levels is not None:
            vectors["sigma_level"] = self.sigma_codes(scope)
        if self.is_counts:
            trials = vectors["trials"]
            refuse_values(trials == 0, trials, "The total of cbind()", "Remove those rows.")
        return vectors

    def _outcome(self, scope: Scope, trials: Floats | None) -> dict[str, Floats]:
        first = self.outcomes[0]
        if self.labelled and (categories := self.family.categories) is not None:
            return {"y": category_codes(scope, first, categories)}
        column = scope.table.columns.get(plain_name(first))
        if len(self.outcomes) == 1 and column is not None and column.kind == "text":
            self.family.check_labels(first, plain_name(first), column.labels.levels)
        columns = [OutcomeColumn(text, plain_name(text), scope.numbers(text)) for text in self.outcomes]
        return self.family.read(columns, trials)


def per_row(role: str, values: Any, length: int) -> "pd.Series[Any]":
    """Values for each row as a column. A single number stands for all rows."""
    series = as_series(np.full(length, values) if np.isscalar(values) else values, role)
    if len(series) != length:
        raise DataError(
            f"{role} has {count_of(len(series), 'value')} for {count_of(length, 'row')}. Give one for each."
        )
    return series


def checked(role: str, values: Floats, column: str | None = None) -> Floats:
    """Refuse weights, frequencies, standard errors or trials that cannot be such."""
    name = role if column is None else f"{role}={shown(column)}"
    if role == "se":
        refuse_values(
            values <= 0, values, name, "A standard error must be positive. Correct or remove those rows."
        )
    refuse_values(values < 0, values, name, "It cannot be negative. Correct or remove those rows.")
    if role == "frequencies":
        remedy = (
            "Frequencies are whole counts of identical rows. If these are survey weights, give them as "
            "survey_weights=."
        )
        refuse_values(values != np.rint(values), values, name, remedy)
    if role == "trials":
        refuse_values(
            values != np.rint(values), values, name, "Trials are whole numbers. Correct those rows."
        )
    return values
