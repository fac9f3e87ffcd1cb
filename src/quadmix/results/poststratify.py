"""Population-weighted means of the cells of a census."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from scipy import sparse

from quadmix.arrays import Floats, Ints, Matrix
from quadmix.design.wording import count_of, listing
from quadmix.errors import warn
from quadmix.posterior.interface import Combinations
from quadmix.results.census import Census
from quadmix.results.draws import as_draws
from quadmix.results.scale import mark_scale, scale_of
from quadmix.results.simulation import Seed, Simulation
from quadmix.results.tables import (
    as_table,
    check_covariance,
    check_draws,
    cuts,
    estimates,
    estimates_of_draws,
)

_AREA_DRAWS = 1 << 24  # numbers held at once


def poststratify(census: Census, prob: float, *, with_cov: bool) -> tuple[pd.DataFrame, pd.DataFrame | None]:
    record, probabilities, index = census.cells.record, cuts(prob), census.index
    if with_cov:
        check_covariance(len(index), "areas", "Poststratify fewer at a time, or use sample_poststratified().")
    covariance = None
    if record.binomial:
        parts = _probability_draws(Simulation.balanced(record), census)
        if with_cov:
            parts = iter([draws := np.vstack(list(parts))])
            covariance = np.atleast_2d(np.cov(draws, ddof=0))
        values = np.vstack([estimates_of_draws(part, probabilities) for part in parts])
    else:
        combinations = _mean_rows(census)
        values = estimates(record.posterior, combinations, probabilities)
        covariance = record.posterior.covariance(combinations) if with_cov else None
        if record.binary_outcome and (outside := (values[:, 0] < 0) | (values[:, 0] > 1)).any():
            warn(
                f"The mean is outside [0, 1] for {count_of(int(outside.sum()), 'area')} "
                f"({listing(index[outside])}), as this is a linear probability model. "
                "Fit with family='binomial'."
            )
    table = as_table(values, index).assign(variance=values[:, 1] ** 2, population=census.population)
    labelled = None if covariance is None else pd.DataFrame(covariance, index=index, columns=index.copy())
    return mark_scale(table, record), labelled


def sample_poststratified(census: Census, draws: int, seed: Seed) -> pd.DataFrame:
    record = census.cells.record
    check_draws(draws, len(census.index), "areas")
    simulation = Simulation.random(record, draws, seed)
    if record.binomial:
        values = np.vstack(list(_probability_draws(simulation, census)))
    else:
        values = np.empty((len(census.index), draws))
        for block in simulation.blocks(_mean_rows(census), census.cells.new_levels):
            values[block.rows, block.draws] = block.values
    table = as_draws(values, census.index)
    table.attrs["scale"] = scale_of(record)
    return table


def _mean_rows(census: Census) -> Combinations:
    """A Gaussian model is linear, so an area's mean is the prediction at its mean design row."""
    return census.cells.sums(census.areas, len(census.index), census.shares)


def _probability_draws(simulation: Simulation, census: Census) -> Iterator[Floats]:
    """(areas, draws) of the mean of the cells' probabilities, for one run of areas after another."""
    positions, inverse = census.cells.distinct()
    shares = sparse.csr_array(
        (census.shares, (census.areas, inverse)), shape=(len(census.index), len(positions))
    )
    shares.eliminate_zeros()
    step = max(_AREA_DRAWS // simulation.count, 1)
    for start in range(0, len(census.index), step):
        run = shares[start : start + step].tocsc()
        # In the order of their first area, neighbouring cells add to few areas.
        used = np.flatnonzero(np.diff(run.indptr))
        used = used[np.argsort(run.indices[run.indptr[used]], kind="stable")]
        run, out = run[:, used], np.zeros((run.shape[0], simulation.count))
        weights: dict[tuple[int, int], tuple[Ints, Matrix]] = {}
        for block in simulation.cells(census.cells.take(positions[used])):
            if (key := (block.rows.start, block.rows.stop)) not in weights:
                part = run[:, block.rows]
                areas: Ints = np.unique(part.indices).astype(np.intp)
                weights[key] = areas, part[areas].tocsr()
            areas, matrix = weights[key]
            out[areas, block.draws] += matrix @ _expit(block.values)
        yield np.minimum(out, 1, out=out)


def _expit(values: Floats) -> Floats:
    """In place, and with NumPy's vectorised exp, which is several times as fast as SciPy's expit."""
    with np.errstate(over="ignore"):
        np.exp(np.negative(values, out=values), out=values)
    values += 1
    return np.reciprocal(values, out=values)
