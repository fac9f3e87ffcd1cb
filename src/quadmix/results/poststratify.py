"""Population-weighted means of the cells of a census."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from quadmix.arrays import Floats
from quadmix.errors import warn
from quadmix.results.estimates import (
    as_table,
    by_category,
    check_covariance,
    check_draws,
    cuts,
    estimates,
)
from quadmix.results.prediction.census import CodedCensus
from quadmix.results.prediction.draw_tables import as_draws
from quadmix.results.prediction.outcome_scale import mark_scale, quantity_of, scale_of
from quadmix.results.prediction.shares import share_draws, share_estimates
from quadmix.results.prediction.simulation import Seed, Simulation
from quadmix.results.small_areas.area_notes import note_areas
from quadmix.results.small_areas.finite_means import finite_draws, finite_estimates
from quadmix.results.small_areas.finite_population import FinitePopulation
from quadmix.wording import count_of, listing


def area_estimates(
    census: CodedCensus, probabilities: Floats, *, with_cov: bool
) -> tuple[Floats, Floats | None]:
    """(areas, 5) estimates, or (areas · K, 5); and if wanted their covariance."""
    record, rows = census.cells.record, census.mean_rows
    if record.family.link_function.is_identity and census.uncertain is None and census.cells.shifts is None:
        values = estimates(record.posterior, rows, probabilities)
        return values, record.posterior.covariance(rows) if with_cov else None
    return share_estimates(census, probabilities, with_cov=with_cov)


def area_draws(simulation: Simulation, census: CodedCensus) -> Floats:
    """Each area's weighted mean of its cells' expected outcomes: (areas, draws), or (areas, K, draws)."""
    if not simulation.record.family.link_function.is_identity or census.uncertain is not None:
        return np.concatenate([shares for _, shares in share_draws(simulation, census)])
    values = simulation.matrix(census.mean_rows, census.cells.new_levels)
    if (shifts := census.cells.shifts) is not None:
        values += shifts.sums(census.areas, len(values), census.shares, simulation.count, simulation.seed)
    return values


def poststratify(
    census: CodedCensus,
    finite: FinitePopulation | None,
    prob: float,
    *,
    with_cov: bool,
    summarise: Callable[..., tuple[Floats, Floats | None]] = area_estimates,
) -> tuple[pd.DataFrame, pd.DataFrame | None]:
    record, probabilities, index = (
        census.cells.record,
        cuts(prob),
        by_category(census.index, census.cells.record),
    )
    if with_cov:
        check_covariance(len(index), "areas", "Poststratify fewer at a time, or use sample_poststratified().")
    if finite is not None:
        values, covariance = finite_estimates(finite, probabilities, with_cov=with_cov)
    else:
        values, covariance = summarise(census, probabilities, with_cov=with_cov)
    is_linear_probability = record.binary_outcome and record.family.link_function.is_identity
    if is_linear_probability and (outside := (values[:, 0] < 0) | (values[:, 0] > 1)).any():
        warn(
            f"The mean is outside [0, 1] for {count_of(int(outside.sum()), 'area')} "
            f"({listing(index[outside])}), as this is a linear probability model. "
            "Fit with family='binomial'."
        )
    table = as_table(values, index).assign(
        variance=values[:, 1] ** 2, population=np.repeat(census.population, len(index) // len(census.index))
    )
    labelled = None if covariance is None else pd.DataFrame(covariance, index=index, columns=index.copy())
    return note_areas(mark_scale(table, record), census, quantity_of(record), prob), labelled


def sample_poststratified(
    census: CodedCensus, finite: FinitePopulation | None, draws: int, seed: Seed
) -> pd.DataFrame:
    record, index = census.cells.record, by_category(census.index, census.cells.record)
    check_draws(draws, len(index), "areas")
    simulation = Simulation.random(record, draws, seed)
    values = area_draws(simulation, census) if finite is None else finite_draws(simulation, finite)
    table = as_draws(values, index)
    table.attrs["scale"] = scale_of(record)
    return table
