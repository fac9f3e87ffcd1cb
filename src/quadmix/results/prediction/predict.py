"""Predictions, row by row."""

from dataclasses import replace

import numpy as np
import pandas as pd

from quadmix.arrays import Floats, Ints
from quadmix.results.estimates import as_table, check_draws, cuts, estimates, expected_moments
from quadmix.results.prediction.cells import Cells
from quadmix.results.prediction.draw_tables import as_draws, outcome_draws
from quadmix.results.prediction.newdata import NewData
from quadmix.results.prediction.outcome_scale import mark_scale, scale_of
from quadmix.results.prediction.simulation import Seed, Simulation

_MIXTURE_ROWS = 2_000


def predict(data: NewData, prob: float, *, response: bool) -> pd.DataFrame:
    cells, probabilities = data.cells, cuts(prob)
    family = cells.record.family
    linear = family.link_function.is_identity
    # A quantile costs far more than a hash, and surveys repeat their rows.
    positions, inverse = cells.distinct(family.sizes(cells.rows) if response else None)
    cells = cells.take(positions)

    values = np.empty((len(cells), 5))
    summarise = _linear if linear else _linked
    for part, chunk in cells.chunks() if linear else cells.chunks(_MIXTURE_ROWS):
        values[part] = summarise(chunk, probabilities, response)
    return mark_scale(as_table(data.in_place(values[inverse]), data.index), cells.record, response=response)


def sample_predictions(data: NewData, draws: int, seed: Seed, *, response: bool) -> pd.DataFrame:
    record = data.cells.record
    check_draws(draws, len(data.index), "rows")
    values = outcome_draws(Simulation.random(record, draws, seed), data.cells, response=response)
    table = as_draws(data.in_place(values), data.index)
    table.attrs["scale"] = scale_of(record, response=response)
    return table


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

    def draws(rows: Ints) -> Floats:
        return outcome_draws(Simulation.balanced(record), cells.take(rows), response=False)

    return family.predictive(mean, sd, family.sizes(cells.rows), draws, probabilities)
