"""The outcome and the numbers that go with each row, and which rows a fit can use."""

from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from quadmix.arrays import Bools, Floats
from quadmix.design.coding.evaluation import Scope
from quadmix.design.frames.conversion import as_series
from quadmix.design.frames.used_columns import Column, Table
from quadmix.errors import DataError, FormulaError, QuadmixError
from quadmix.formula.expressions import parse_expression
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
    """ "'x': 3, 'g': 1"."""
    return ", ".join(f"{shown(name)}: {count:,}" for name, count in missing.items())


@dataclass(frozen=True)
class Response:
    """Where the outcome, and the weights, frequencies, standard errors and trials, come from."""

    outcomes: tuple[str, ...]  # one expression, or the two of cbind
    binomial: bool
    sources: dict[str, str | None]  # for each argument that was given: its column, or None for values

    @classmethod
    def of(cls, outcomes: tuple[str, ...], family: str, given: Mapping[str, Any]) -> "Response":
        """Check that the family and the arguments `given` go together."""
        if not isinstance(family, str) or family not in ("gaussian", "binomial"):
            raise QuadmixError(f"family must be 'gaussian' or 'binomial', not {shown(family)}.")
        if "se" in given and "weights" in given:
            raise DataError("Give se or weights, not both: se already fixes the variance of each row.")
        if family == "binomial" and (refused := [role for role in ("weights", "se") if role in given]):
            raise DataError(
                f"{refused[0]} cannot be used with family='binomial'. Give the number of trials as trials=, "
                "or counts of identical rows as frequencies=. See also the docs on survey weights."
            )
        if family == "gaussian" and ("trials" in given or len(outcomes) == 2):
            raise FormulaError(
                "trials= and cbind(yes, no) are for counts of successes. Add family='binomial'."
            )
        if "trials" in given and len(outcomes) == 2:
            raise FormulaError("cbind(yes, no) already gives the number of trials. Leave out trials=.")
        sources = {role: value if isinstance(value, str) else None for role, value in given.items()}
        return cls(outcomes, family == "binomial", sources)

    @property
    def columns(self) -> tuple[str, ...]:
        return (*columns_of(self.outcomes), *(name for name in self.sources.values() if name is not None))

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
        if len(self.outcomes) == 2 and not any(parse_expression(text).calls for text in self.outcomes):
            sizes.append(self._counts(Scope(complete, {}, {}))[1])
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
        if len(self.outcomes) == 2:
            vectors["y"], vectors["trials"] = self._counts(scope)
            _refuse(vectors["trials"] == 0, vectors["trials"], "The total of cbind()", "Remove those rows.")
            return vectors
        name = plain_name(self.outcomes[0])
        column = scope.table.columns.get(name)
        if self.binomial and column is not None and column.kind == "text":
            levels = column.labels.levels
            raise DataError(
                f"The outcome {shown(name)} holds the labels {listing(levels, 4)}. Say which is a success, "
                f"as in I({self.outcomes[0]} == {shown(levels[-1])}) ~ ..., or code it as 0 and 1."
            )
        y = vectors["y"] = scope.numbers(self.outcomes[0])
        if self.binomial and "trials" in vectors:
            remedy = "It must count the successes, from 0 to the trials; multiply a proportion by its trials."
            _refuse(
                _not_counts(y) | (np.rint(y) > vectors["trials"]), y, f"The outcome {shown(name)}", remedy
            )
            vectors["y"] = np.rint(y)
        elif self.binomial:
            remedy = (
                "A binomial outcome is 0 or 1. For counts of successes, give trials= or write cbind(yes, no)."
            )
            _refuse((y != 0) & (y != 1), y, f"The outcome {shown(name)}", remedy)
            vectors["trials"] = np.ones(len(y))
        return vectors

    def _counts(self, scope: Scope) -> tuple[Floats, Floats]:
        yes, no = counts = [scope.numbers(text) for text in self.outcomes]
        for text, values in zip(self.outcomes, counts, strict=True):
            _refuse(
                _not_counts(values),
                values,
                shown(text),
                "cbind() takes whole counts of successes and failures.",
            )
        return np.rint(yes), np.rint(yes) + np.rint(no)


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
        _refuse(values <= 0, values, name, "A standard error must be positive. Correct or remove those rows.")
    _refuse(values < 0, values, name, "It cannot be negative. Correct or remove those rows.")
    if role == "frequencies":
        remedy = (
            "Frequencies are whole counts of identical rows. Survey weights would inflate the sample: see "
            "the docs on survey weights, and put the variables behind them in the model and poststratify."
        )
        _refuse(values != np.rint(values), values, name, remedy)
    if role == "trials":
        _refuse(values != np.rint(values), values, name, "Trials are whole numbers. Correct those rows.")
    return values


def _not_counts(values: Floats) -> Bools:
    # A proportion times its trials may miss a whole number by a rounding error.
    return np.asarray((values < 0) | (np.abs(values - np.rint(values)) > 1e-12 * np.maximum(values, 1)))


def _refuse(bad: Bools, values: Floats, name: str, remedy: str) -> None:
    if bad.any():
        raise DataError(
            f"{name} has the value {values[bad][0]:.15g} ({count_of(int(bad.sum()), 'such row')}). {remedy}"
        )
