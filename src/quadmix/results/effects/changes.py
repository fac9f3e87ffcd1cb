"""The average change in the expected outcome: a slope, or the differences between values. And its curve."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from quadmix.arrays import Floats
from quadmix.design.frames.areas import By, by_keys, with_last_level
from quadmix.design.frames.conversion import as_series
from quadmix.design.frames.held_columns import held_frame
from quadmix.design.frames.used_columns import Column
from quadmix.errors import DataError, QuadmixError
from quadmix.results.effects.averages import Averaged
from quadmix.results.effects.roles import Role
from quadmix.results.estimates import as_table, by_category, cuts
from quadmix.results.prediction.newdata import read_rows
from quadmix.results.prediction.outcome_scale import mark_scale
from quadmix.results.record import Record
from quadmix.wording import shown

_CURVE_POINTS = 49


def effect(
    record: Record, variable: str, data: Any, *, values: Any, by: By, weights: Any, prob: float
) -> pd.DataFrame:
    probabilities, role = cuts(prob), Role.of(record, variable)
    compared = role.levels if values is None else _checked(values)
    rows = Averaged.of(record, role, data, by, weights, as_is=compared is None)
    rows = rows.merged(role.partners if rows.is_linear else role.encoder.variables)
    if compared is None:
        index = rows.index if by_keys(by) else pd.Index([variable])
        return _table(record, _slopes(rows, probabilities), index)
    if len(compared) < 2:
        raise QuadmixError(f"{shown(variable)} has one level in the fit, so there is nothing to compare.")
    found = rows.estimates(_for_each_row(rows, compared), probabilities, changes=True)
    table = _table(record, found, _within_areas(rows, by, np.tile(compared[1:], len(rows.index))))
    table.attrs["baseline"] = compared[:1].tolist()[0]
    return table


def curve(
    role: Role, record: Record, data: Any, values: Any, by: By, weights: Any, prob: float
) -> pd.DataFrame:
    """The average expected outcome with the predictor at each of some values in every row.

    By default they are a factor's levels, or even steps through the range that a number has in each area.
    """
    probabilities = cuts(prob)
    chosen = role.levels if values is None else _checked(values)
    rows = Averaged.of(record, role, data, by, weights, as_is=chosen is None)
    others = [name for name in role.encoder.variables if name != role.name]
    stacked: Any
    if chosen is None:
        ends = pd.Series(rows.numbers()).groupby(rows.areas).agg(["min", "max"]).to_numpy()
        grid, rows = np.linspace(ends[:, 0], ends[:, 1], _CURVE_POINTS), rows.merged(others)
        rows.check_size(len(grid))
        stacked, labels = grid[:, rows.areas].ravel(), grid.T.ravel()
    else:
        rows = rows.merged(others)
        stacked, labels = _for_each_row(rows, chosen), np.tile(chosen, len(rows.index))
    found = rows.estimates(stacked, probabilities, changes=False)
    return _table(record, found, _within_areas(rows, by, labels))


def _slopes(rows: Averaged, probabilities: Floats) -> Floats:
    """By a central difference in each row."""
    role, x = rows.role, rows.numbers()
    rows.check_size(2)
    steps = role.steps(rows.frame, x, _spread(rows, x))
    if role.unbounded is not role.encoder:
        role.encoder.encode(rows.frame, factors=role.factors)  # the rows themselves must be within bounds
    low, high = x - steps, x + steps
    rows = replace(rows, record=replace(rows.record, encoder=role.unbounded))
    try:
        return rows.estimates(np.append(low, high), probabilities, high - low, changes=True)
    except DataError as error:
        read_rows(
            rows.record, rows.frame, role.factors, "raise"
        )  # a fault of the rows themselves comes first
        raise DataError(
            f"The model is not defined on both sides of every value of {shown(role.name)}, so it has no "
            "slope there, as a root has none at zero. Give the values to compare, as in values=[low, high]."
        ) from error


def _spread(rows: Averaged, x: Floats) -> float:
    """The predictor's sd in the fit, where that is known."""
    record, name = rows.record, rows.role.name
    if record.columns is not None and record.index is not None:
        x = Column(name, held_frame(record.columns, [name], record.index)[name]).numbers
    return float(x.std() if np.ptp(x) else abs(x[0]) / 100) or 0.01


def _checked(values: Any) -> pd.Index:
    given = pd.Index([]) if np.ndim(values) != 1 else pd.Index(as_series(values, "values"))
    if len(given) < 2 or given.hasnans or given.has_duplicates:
        raise QuadmixError(
            f"values is {values!r:.80}. Give a list of two different values or more, with the baseline first."
        )
    return given


def _for_each_row(rows: Averaged, values: pd.Index) -> pd.Index:
    rows.check_size(len(values))
    return (pd.CategoricalIndex(values) if values.dtype.kind == "O" else values).repeat(len(rows.frame))


def _within_areas(rows: Averaged, by: By, labels: Any) -> pd.Index:
    """The areas if there are any, and then as many of the predictor's `labels` for each."""
    name = rows.role.name
    return (
        with_last_level(rows.index, name, labels) if by_keys(by) else pd.Index(pd.Series(labels, name=name))
    )


def _table(record: Record, values: Floats, index: pd.Index) -> pd.DataFrame:
    return mark_scale(as_table(values, by_category(index, record)), record)
