"""Matrices of joint draws: of the parameters, and of outcomes."""

import numpy as np
import pandas as pd

from quadmix.arrays import Floats
from quadmix.design.rows import Rows
from quadmix.results.estimates import check_draws
from quadmix.results.prediction.cells import Cells
from quadmix.results.prediction.simulation import Seed, Simulation
from quadmix.results.record import Record


def sample(record: Record, draws: int, seed: Seed) -> pd.DataFrame:
    check_draws(draws, len(record.names), "parameters")
    return as_draws(parameter_draws(Simulation.random(record, draws, seed)), record.names)


def as_draws(values: Floats, columns: pd.Index) -> pd.DataFrame:
    """Label a (columns, draws) array, with a row for each draw. Any further axes are part of the columns."""
    values = values.reshape(len(columns), -1)
    index = pd.RangeIndex(values.shape[1], name="draw")
    return pd.DataFrame(values.T, index=index, columns=columns.copy(), copy=False)


def parameter_draws(simulation: Simulation) -> Floats:
    """(parameters, draws) of the coefficients and then the scales."""
    out = np.empty((len(simulation.record.names), simulation.count))
    for draws, batch in simulation.batches():
        out[:, draws] = np.hstack([batch.fixed, *batch.groups, batch.scales]).T
    return out


def outcome_draws(simulation: Simulation, cells: Cells, *, response: bool) -> Floats:
    """(cells, draws) or (cells, K, draws): the expected outcomes; or, with `response`, new outcomes."""
    rng, family = simulation.noise(), cells.record.family
    out = np.empty((len(cells), *category_axis(cells.record), simulation.count))
    sizes, link = family.sizes(cells.rows), family.link_function
    for block in simulation.cells(cells):
        values = link.inverse(block.values)
        if response:
            values = family.draw(values, sizes[block.rows], block.dispersion, rng)
        out[block.rows, ..., block.draws] = values
    return out


def category_axis(record: Record) -> tuple[int, ...]:
    """The length of the axis of the outcome's categories, if it has any."""
    return () if record.family.categories is None else (len(record.family.categories),)


def every_category(chances: Floats) -> Floats:
    """(m, K, draws), also from the (m, draws) chances of a yes. No comes first."""
    return np.stack([1 - chances, chances], axis=1) if chances.ndim == 2 else chances


def dispersion_draws(simulation: Simulation) -> Floats:
    """(draws,) of sigma or the shape."""
    return np.concatenate([batch.dispersion for _, batch in simulation.batches()])


def log_likelihood_draws(simulation: Simulation, cells: Cells) -> Floats:
    """(cells, draws): the log density of each cell's outcome, with all constants."""
    out, family, y = np.empty((len(cells), simulation.count)), cells.record.family, cells.rows.y
    assert y is not None
    sizes = family.sizes(cells.rows)
    for block in simulation.cells(cells):
        rows = block.rows
        out[rows, block.draws] = family.log_density(y[rows], block.values, sizes[rows], block.dispersion)
    return out


def trials_of(rows: Rows) -> Floats:
    return np.ones(len(rows)) if rows.trials is None else rows.trials


def _copies(rows: Rows) -> Floats | None:
    """The powers that survey weights give are no copies."""
    return rows.frequencies if rows.survey_weights is None else None


def copies_of(rows: Rows) -> Floats:
    """How many rows each stands for: its frequency, but not its survey weight."""
    return np.ones(len(rows)) if (copies := _copies(rows)) is None else copies


def repeated_count(cells: Cells) -> int:
    """The number of cells that `repeated` gives."""
    counts = _copies(cells.rows)
    return len(cells) if counts is None else int(counts.sum())


def repeated(cells: Cells) -> Cells:
    """The cells, each as often as its frequency says."""
    counts = _copies(cells.rows)
    return cells if counts is None else cells.take(np.repeat(np.arange(len(cells)), counts.astype(np.intp)))
