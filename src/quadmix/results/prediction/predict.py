"""Predictions, row by row."""

from dataclasses import replace

import numpy as np
import pandas as pd
import scipy

from quadmix.arrays import Floats
from quadmix.posterior.interface import Combinations
from quadmix.results.estimates import as_table, check_draws, cuts, estimates
from quadmix.results.prediction.cells import Cells
from quadmix.results.prediction.draw_tables import as_draws, noise_variances, outcome_draws, trials_of
from quadmix.results.prediction.inverse_link import count_quantiles, probability_moments
from quadmix.results.prediction.newdata import NewData
from quadmix.results.prediction.outcome_scale import mark_scale, scale_of
from quadmix.results.prediction.simulation import Seed, Simulation

_MIXTURE_ROWS = 2_000


def predict(data: NewData, prob: float, *, response: bool) -> pd.DataFrame:
    cells, probabilities = data.cells, cuts(prob)
    binomial = cells.record.binomial
    per_row = trials_of if binomial else noise_variances
    # A quantile costs far more than a hash, and surveys repeat their rows.
    positions, inverse = cells.distinct(per_row(cells.rows) if response else None)
    cells = cells.take(positions)

    values = np.empty((len(cells), 5))
    for part, chunk in cells.chunks(_MIXTURE_ROWS) if binomial else cells.chunks():
        combinations = chunk.combinations()
        if binomial:
            values[part] = (_counts if response else _chances)(chunk, combinations, probabilities)
        else:
            noisy = replace(combinations, noise=noise_variances(chunk.rows) if response else None)
            values[part] = estimates(cells.record.posterior, noisy, probabilities)
    return mark_scale(as_table(data.in_place(values[inverse]), data.index), cells.record, response=response)


def sample_predictions(data: NewData, draws: int, seed: Seed, *, response: bool) -> pd.DataFrame:
    record = data.cells.record
    check_draws(draws, len(data.index), "rows")
    values = outcome_draws(Simulation.random(record, draws, seed), data.cells, response=response)
    table = as_draws(data.in_place(values), data.index)
    table.attrs["scale"] = scale_of(record, response=response)
    return table


def _chances(cells: Cells, combinations: Combinations, probabilities: Floats) -> Floats:
    posterior = cells.record.posterior
    moments = probability_moments(posterior.components(combinations))
    return np.column_stack([*moments, scipy.special.expit(posterior.quantiles(combinations, probabilities))])


def _counts(cells: Cells, combinations: Combinations, probabilities: Floats) -> Floats:
    trials = trials_of(cells.rows)
    mean, sd = probability_moments(cells.record.posterior.components(combinations))
    quantiles = (1 - mean[:, None] < probabilities) * trials[:, None]
    if len(several := np.flatnonzero(trials > 1)):
        chances = outcome_draws(Simulation.balanced(cells.record), cells.take(several), response=False)
        quantiles[several] = count_quantiles(chances, trials[several], probabilities)
    variance = trials * (mean * (1 - mean) + (trials - 1) * sd**2)
    return np.column_stack([trials * mean, np.sqrt(variance), quantiles])
