"""Refusals and warnings for data that a formula can code, but probably not as was meant."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from quadmix.design.coding.encoder import Encoder
from quadmix.design.coding.findings import Findings
from quadmix.design.frames.labels import Levels
from quadmix.design.frames.spellings import near_matches, warn_of_twins
from quadmix.design.frames.used_columns import not_numbers, refuse_misread_text
from quadmix.design.repeated_rows import distinct_rows
from quadmix.design.response import RowReport, describe_missing
from quadmix.design.rows import Rows
from quadmix.errors import DataError, warn
from quadmix.formula import limits
from quadmix.formula.expressions import parse_expression, tested_labels
from quadmix.formula.parse import Formula, plain_name
from quadmix.wording import closest, count_of, listing, shown

# A fixed factor is taken for an identifier if it has this many levels, and fewer rows a level than this.
# Pairs, with two rows a level, are a design that people mean.
_IDENTIFIER_LEVELS, _IDENTIFIER_ROWS = 5, 1.5


def check_rows(report: RowReport, missing: str) -> None:
    """Refuse data that leave no row, or that have missing values where `missing` is "raise"."""
    total = report.used + report.dropped + report.zero_weight
    if not total:
        raise DataError("The data have no rows. Check any filter that was applied to them.")
    if empty := [name for name, count in report.missing.items() if count == total]:
        raise DataError(
            f"Every value of {listing(empty)} is missing. Fill it in, or leave it out of the model."
        )
    if report.dropped and missing == "raise":
        raise DataError(
            f"Values are missing in {count_of(report.dropped, 'row')} ({describe_missing(report.missing)}). "
            "Fill them in, or pass missing='drop'."
        )
    if not report.used:
        raise DataError(
            f"No rows are left: {report.zero_weight:,} have zero weight and {report.dropped:,} have a "
            f"missing value ({describe_missing(report.missing) or 'none'}). Check those columns."
        )


def check_labels(formula: Formula, kinds: Mapping[str, str], found: Findings) -> None:
    """Refuse accidental factors, and check the labels that the formula tests for."""
    for text, shape in found.shapes.items():
        if shape == "factor":
            _check_factor(text, found.labels[text], kinds)
    for text in formula.expressions:
        for column, label in tested_labels(text):
            if kinds.get(plain_name(column)) == "text" and column in found.labels:
                _check_tested(column, label, found.labels[column])


def _check_factor(text: str, levels: Levels, kinds: Mapping[str, str]) -> None:
    """Refuse a column that became a factor only by accident."""
    expression = parse_expression(text)
    if levels.declared is not None or expression.function == "C":
        return
    name = plain_name(text)
    if kinds.get(name) == "dates" or levels.observed.dtype.kind == "M":
        raise not_numbers(name, levels.observed, "dates")
    refuse_misread_text(name, levels.observed)
    if len(levels.observed) > limits.BARE_LEVELS:
        raise DataError(
            f"{shown(name)} is text with {len(levels.observed):,} labels, such as "
            f"{listing(levels.observed, 3)}, and each would get a column. Write (1|{text}) to pool them, "
            f"or C({text}) if that is meant."
        )


def _check_tested(column: str, label: str, levels: Levels) -> None:
    """A misspelt label would quietly match no row."""
    known = levels.observed
    if label in known or (levels.declared is not None and label in levels.declared):
        return
    absent = f"The formula tests {shown(plain_name(column))} for {shown(label)}, which no row used has."
    if near := near_matches(pd.Index([label]), known):
        raise DataError(f"{absent} Near matches: {near}. Write them alike.")
    warn(f"{absent} {closest(label, map(str, known[:1000]))}Its labels are {listing(known)}.")


def warn_of_slips(encoder: Encoder, report: RowReport, dtypes: "pd.Series[Any]") -> None:
    """Warn of rows and factors that were left out, and of labels that look like slips."""
    outcome = encoder.outcome_column
    if (
        outcome is not None
        and encoder.kinds[outcome] == "numbers"
        and getattr(dtypes.get(outcome), "ordered", False)
    ):
        encoder.response.family.check_ordered(outcome)
    if report.dropped:
        total = report.used + report.dropped + report.zero_weight
        warn(
            f"Dropped {report.dropped:,} of {count_of(total, 'row')} for missing values "
            f"({describe_missing(report.missing)}). Pass missing='raise' to refuse such rows."
        )
    for variable, levels in encoder.levels.items():
        if parse_expression(variable).column is not None:
            warn_of_twins(plain_name(variable), levels)
    for factor, levels in {t.factor: t.levels for t in encoder.terms if t.kind == "members"}.items():
        warn_of_twins(factor, levels)
    parts = [
        part for coding in (encoder.fixed, *(g.effects for g in encoder.groupings)) for part in coding.parts
    ]
    for variable in dict.fromkeys(part.variable for part in parts if part.width == 0):
        warn(
            f"{shown(plain_name(variable))} has one level in the rows used, so it has no contrast: the data "
            "say nothing of its effect, and any prior would decide alone. It is left out."
        )
    _warn_of_identifiers(encoder, report.used)


def warn_of_frequencies(rows: Rows) -> None:
    """Whole frequencies that look like population weights: many, unequal, hardly ever small, and no table.

    The counts of real cells either reach down to a few, or list every outcome of each cell once.
    """
    counts = rows.frequencies
    if (
        counts is None
        or len(rows) < 50
        or np.mean(counts < 5) > 0.02
        or not 1e-9 < np.log(counts).std() < 1.5
    ):
        return
    assert rows.y is not None
    cell, (first, alike) = distinct_rows(rows)[1], distinct_rows(rows, rows.y, rows.trials)
    is_table = (
        np.ptp(np.bincount(alike)) == 0
        and np.mean(np.bincount(cell[first]) > 1) >= 0.5
        and len(np.unique(rows.y, axis=0)) <= len(rows) / 4
    )
    if not is_table:
        warn(
            f"Are the frequencies survey weights? They make {len(rows):,} rows count as {counts.sum():,.0f} "
            "observations. If each row is one respondent, the intervals are far too narrow: give the column "
            "as survey_weights= instead."
        )


def _warn_of_identifiers(encoder: Encoder, rows: int) -> None:
    """A row that stands for many observations, or has a known error, can estimate a level on its own."""
    response = encoder.response
    if response.is_counts or response.sources.keys() & {"trials", "frequencies", "se"}:
        return
    for variable in dict.fromkeys(part.variable for part in encoder.fixed.parts if part.table is not None):
        levels = len(encoder.levels[variable])
        if levels >= _IDENTIFIER_LEVELS and rows < _IDENTIFIER_ROWS * levels:
            warn(
                f"{shown(plain_name(variable))} has {levels:,} levels in {rows:,} rows, so it looks like an "
                "identifier. As a fixed factor it gives a row a coefficient of its own, and the prior "
                "decides the rest of the fit. Leave it out of the formula; after '.', subtract it."
            )
