"""Matrices of joint draws: of the parameters, and of outcomes."""

import numpy as np
import pandas as pd
import scipy

from quadmix.arrays import Floats
from quadmix.design.rows import Rows
from quadmix.results.estimates import check_draws
from quadmix.results.prediction.cells import Cells
from quadmix.results.prediction.simulation import Seed, Simulation
from quadmix.results.record import Record
from quadmix.solvers.propagation.tilted import log_choices


def sample(record: Record, draws: int, seed: Seed) -> pd.DataFrame:
    check_draws(draws, len(record.names), "parameters")
    return as_draws(parameter_draws(Simulation.random(record, draws, seed)), record.names)


def as_draws(values: Floats, columns: pd.Index) -> pd.DataFrame:
    """Label a (columns, draws) array, with a row for each draw."""
    index = pd.RangeIndex(values.shape[1], name="draw")
    return pd.DataFrame(values.T, index=index, columns=columns.copy(), copy=False)


def parameter_draws(simulation: Simulation) -> Floats:
    """(parameters, draws)."""
    out = np.empty((len(simulation.record.names), simulation.count))
    for draws, batch in simulation.batches():
        out[:, draws] = np.hstack([batch.fixed, *batch.groups, batch.scales]).T
    return out


def outcome_draws(simulation: Simulation, cells: Cells, *, response: bool) -> Floats:
    """(cells, draws): each cell's expected outcome or probability; or, with `response`, a new outcome."""
    out, rng, rows = np.empty((len(cells), simulation.count)), simulation.noise(), cells.rows
    noise, trials = np.sqrt(noise_variances(rows))[:, None], trials_of(rows).astype(np.int64)[:, None]
    for block in simulation.cells(cells):
        values = block.values
        if cells.record.binomial:
            scipy.special.expit(values, out=values)
            if response:
                values[:] = rng.binomial(trials[block.rows], values)
        elif response:
            values += noise[block.rows] * block.sigma * rng.standard_normal(values.shape)
        out[block.rows, block.draws] = values
    return out


def log_likelihood_draws(simulation: Simulation, cells: Cells) -> Floats:
    """(cells, draws): the log density of each cell's outcome, with all constants."""
    assert cells.rows.y is not None
    out = np.empty((len(cells), simulation.count))
    outcomes, trials = cells.rows.y[:, None], trials_of(cells.rows)[:, None]
    noise = np.sqrt(noise_variances(cells.rows))[:, None]
    for block in simulation.cells(cells):
        y, linear = outcomes[block.rows], block.values
        if cells.record.binomial:
            n = trials[block.rows]
            out[block.rows, block.draws] = (
                log_choices(y, n) + y * linear + n * scipy.special.log_expit(-linear)
            )
        else:
            sd = noise[block.rows] * block.sigma
            out[block.rows, block.draws] = -(((y - linear) / sd) ** 2) / 2 - np.log(sd * np.sqrt(2 * np.pi))
    return out


def noise_variances(rows: Rows) -> Floats:
    """Each row's residual variance, in units of sigma² where the model has a sigma."""
    if rows.se is not None:
        return rows.se**2
    return np.ones(len(rows)) if rows.weights is None else 1 / rows.weights


def trials_of(rows: Rows) -> Floats:
    return np.ones(len(rows)) if rows.trials is None else rows.trials


def repeated_count(cells: Cells) -> int:
    """The number of cells that `repeated` gives."""
    return len(cells) if cells.rows.frequencies is None else int(cells.rows.frequencies.sum())


def repeated(cells: Cells) -> Cells:
    """The cells, each as often as its frequency says."""
    counts = cells.rows.frequencies
    return cells if counts is None else cells.take(np.repeat(np.arange(len(cells)), counts.astype(np.intp)))
