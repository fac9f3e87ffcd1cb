"""Predictions, row by row."""

import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from quadmix.arrays import Floats, Ints
from quadmix.design.coding.encoder import Encoder
from quadmix.design.frames.conversion import as_frame, column_names, index_names
from quadmix.design.frames.used_columns import Column
from quadmix.design.response import checked, per_row
from quadmix.errors import DataError, warn
from quadmix.results.estimates import (
    as_table,
    by_category,
    check_choice,
    check_draws,
    cuts,
    estimates,
    estimates_of_draws,
    expected_moments,
)
from quadmix.results.prediction.adjustments import refuse_uncertain
from quadmix.results.prediction.cells import Cells
from quadmix.results.prediction.draw_tables import as_draws, category_axis, dispersion_draws, outcome_draws
from quadmix.results.prediction.forecasts import with_new_times
from quadmix.results.prediction.newdata import (
    Groups,
    NewData,
    check_new_levels,
    fitted_cells,
    kept_factors,
    kept_levels,
    read_rows,
)
from quadmix.results.prediction.outcome_scale import mark_scale, scale_of
from quadmix.results.prediction.simulation import Seed, Simulation
from quadmix.results.record import Record
from quadmix.wording import shown

_MIXTURE_ROWS = 2_000


def to_predict(
    record: Record, data: Any, kind: str, groups: Groups, new_levels: str, *, forecast: bool = True
) -> NewData:
    """The arguments of `predict` as cells. `forecast` is as in `read_census`."""
    check_choice("kind", kind, ("mean", "response"))
    check_choice("new_levels", new_levels, ("prior", "raise"))
    refuse_uncertain(data, "A prediction for each row")
    factors = kept_factors(record, groups)
    if data is None:
        cells, index = fitted_cells(record, None, "A prediction for the fitted data")
        return NewData(replace(cells, new_levels=kept_levels(record, factors, cells.new_levels)), index)
    record = with_new_times(record, data, factors) if forecast else record
    found = (
        _read_for_response(record, data, factors)
        if kind == "response"
        else read_rows(record, data, factors, "skip")
    )
    if kind == "response" and record.priors.sigmas:
        assert isinstance(record.encoder, Encoder)
        codes = record.encoder.sigma_codes(data)[found.positions]
        found = found.having("sigma_level", codes, ~np.isnan(codes))
    check_new_levels(found, new_levels, np.ones(len(found.cells)), "rows")
    return found


def row_estimates(cells: Cells, probabilities: Floats, response: bool) -> Floats:
    """Of each cell's expected outcome, or with `response` a new one: (cells, 5), or (cells, K, 5)."""
    linear, axis = cells.record.family.link_function.is_identity, category_axis(cells.record)
    values = np.empty((len(cells), *axis, 5))
    summarise = _linear if linear else drawn_estimates if axis else _linked
    for part, chunk in cells.chunks() if linear else cells.chunks(_MIXTURE_ROWS // math.prod(axis)):
        values[part] = summarise(chunk, probabilities, response)
    return values


def predict(
    data: NewData,
    prob: float,
    *,
    response: bool,
    summarise: Callable[[Cells, Floats, bool], Floats] = row_estimates,
) -> pd.DataFrame:
    cells, record, probabilities = data.cells, data.cells.record, cuts(prob)
    # A quantile costs far more than a hash, and surveys repeat their rows.
    positions, inverse = cells.distinct(record.family.sizes(cells.rows) if response else None)
    values = summarise(cells.take(positions), probabilities, response)
    table = as_table(data.in_place(values[inverse]).reshape(-1, 5), by_category(data.index, record))
    return mark_scale(table, record, response=response)


def sample_predictions(data: NewData, draws: int, seed: Seed, *, response: bool) -> pd.DataFrame:
    record = data.cells.record
    check_draws(draws, len(data.index) * math.prod(category_axis(record)), "rows")
    values = outcome_draws(Simulation.random(record, draws, seed), data.cells, response=response)
    table = as_draws(data.in_place(values), by_category(data.index, record))
    table.attrs["scale"] = scale_of(record, response=response)
    return table


def _read_for_response(record: Record, data: Any, factors: list[str]) -> NewData:
    """Also read the weights, standard errors or trials, on which a new outcome depends."""
    encoder = record.encoder
    # A column that is in the index is not lacking: reading it says where it is.
    names = [*column_names(data), *index_names(data)] if isinstance(encoder, Encoder) else data
    if isinstance(encoder, Encoder) and encoder.response.is_counts:
        counted = all(name in names for name in encoder.response.columns)
        if not counted:
            warn(f"The new data lack the columns of {encoder.outcome}, so each row counts as one trial.")
        return read_rows(record, data, factors, "skip", outcome=counted)
    role = next((role for role in ("weights", "se", "trials") if role in record.sources), None)
    if role is None:
        return read_rows(record, data, factors, "skip")

    name = record.sources[role] or role
    is_group = name in record.factors and not isinstance(encoder, Encoder)
    if not isinstance(names, list | Mapping) or name not in names or is_group:
        found, lack = read_rows(record, data, factors, "skip"), f"The new data have no {shown(name)}"
        if role == "se":
            raise DataError(f"{lack}, which a new outcome's noise comes from. Add it, or use kind='mean'.")
        unit = "has weight 1" if role == "weights" else "counts as one trial"
        warn(f"{lack}, so each row {unit}. Add it to say otherwise.")
        return found
    found = read_rows(record, data, factors, "skip")
    given = as_frame(data, [name])[name] if isinstance(encoder, Encoder) else data[name]
    values = Column(name, per_row(role, given, len(found.index))).numbers[found.positions]
    if np.isinf(values).any():
        raise DataError(f"{shown(name)} is infinite in some rows. Correct the values, or remove those rows.")
    checked(role, values[~np.isnan(values)], name)
    # A row with no weight could be anything, so it is treated as one with a missing value.
    return found.having(role, values, values > 0 if role == "weights" else values >= 0)


def _linear(cells: Cells, probabilities: Floats, response: bool) -> Floats:
    """(cells, 5) estimates where the outcome is its linear predictor, plus Gaussian noise if `response`."""
    record = cells.record
    noisy = replace(cells.combinations(), noise=record.family.sizes(cells.rows) if response else None)
    return estimates(record.posterior, noisy, probabilities)


def _linked(cells: Cells, probabilities: Floats, response: bool) -> Floats:
    """(cells, 5) estimates of the expected outcome under a link, or of a new outcome if `response`."""
    record, combinations = cells.record, cells.combinations()
    family, link = record.family.non_conjugate, record.family.link_function
    assert family is not None
    mean, sd = expected_moments(record.posterior, link, combinations)
    if not response:
        return np.column_stack(
            [mean, sd, link.inverse(record.posterior.quantiles(combinations, probabilities))]
        )

    def draws(rows: Ints) -> tuple[Floats, Floats]:
        simulation = Simulation.balanced(record)
        return outcome_draws(simulation, cells.take(rows), response=False), dispersion_draws(simulation)

    return family.predictive(mean, sd, family.sizes(cells.rows), draws, probabilities)


def drawn_estimates(cells: Cells, probabilities: Floats, response: bool) -> Floats:
    """(cells, 5) or (cells, K, 5) from draws. For categories, of their chances or counts in a new outcome."""
    family, simulation = cells.record.family.non_conjugate, Simulation.balanced(cells.record)
    drawn = outcome_draws(simulation, cells, response=response and family is None)
    flat = drawn.reshape(-1, simulation.count)
    values = estimates_of_draws(flat, probabilities)
    if response and family is not None:
        sizes = np.repeat(family.sizes(cells.rows), len(flat) // len(cells))
        dispersion = dispersion_draws(simulation)
        values = family.predictive(
            values[:, 0], values[:, 1], sizes, lambda rows: (flat[rows], dispersion), probabilities
        )
    return values.reshape(*drawn.shape[:-1], 5)
