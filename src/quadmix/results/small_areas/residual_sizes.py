"""How much the people of a census vary about their predictions, under `weights`, `se` or `sigma_by`."""

from dataclasses import replace
from typing import Any

import numpy as np

from quadmix.design.coding.encoder import Encoder
from quadmix.design.frames.conversion import as_frame, column_names
from quadmix.design.frames.used_columns import Column
from quadmix.errors import DataError, refuse_values, warn
from quadmix.results.prediction.census import CodedCensus
from quadmix.results.record import Record
from quadmix.wording import shown


def rows_are_means(record: Record, weights: Any) -> bool:
    """Whether one column gives the precisions of the fit and the counts of the census.

    Then a fitted row is the mean of that many people, each of precision 1.
    """
    return isinstance(weights, str) and record.sources.get("weights") == weights


def with_residual_sizes(census: CodedCensus, table: Any, weights: Any) -> CodedCensus:
    """The census that was read from `table`, with what sets the residual sd of each row's people."""
    record = census.cells.record
    if record.priors.sigmas:
        assert isinstance(record.encoder, Encoder)
        codes, remedy = record.encoder.sigma_codes(table), "It sets the residual sd of that row's people."
        name = f"{shown(record.family.sigma_factor)} in the census"
        refuse_values(np.isnan(codes) & (census.shares > 0), codes, name, f"{remedy} Give it a label.")
        rows = replace(census.cells.rows, sigma_level=np.nan_to_num(codes))
        census = replace(census, cells=replace(census.cells, rows=rows))
    role = next((role for role in ("weights", "se") if role in record.sources), None)
    if role is None or rows_are_means(record, weights):
        return census
    name = record.sources[role] or role
    if name not in column_names(table) or (isinstance(weights, str) and name == weights):
        if role == "se":
            raise DataError(
                "A fit with se= has no residual sd, so it does not say how people differ within an area. For "
                "the areas' means use plain poststratify(); for more, fit the people's own outcomes. If the "
                f"rows are people with known sds, add the column {shown(name)} to the census."
            )
        warn(
            f"The census has no {shown(name)}, so each person has weight 1 and the residual sd sigma. Add "
            "that column to say otherwise."
        )
        return census
    values = Column(name, as_frame(table, [name])[name]).numbers
    bad = ~((values > 0) & (values < np.inf))
    remedy = "It sets the residual sd of that row's people, so give a number above zero."
    refuse_values(bad & (census.shares > 0), values, f"{shown(name)} in the census", remedy)
    noise: dict[str, Any] = {role: np.where(bad, 1.0, values)}
    return replace(census, cells=replace(census.cells, rows=replace(census.cells.rows, **noise)))


def check_counts(census: CodedCensus) -> None:
    """Refuse shares in place of counts, where the number of people matters."""
    population = census.population
    if population.max() < 1 + 1e-3 and (census.shares * population[census.areas] % 1 > 0).any():
        raise DataError(
            f"The counts sum to at most {population.max():.3g} in an area, so they look like shares. This "
            "estimate is of an area's actual people, and depends on how many they are: multiply the shares "
            "by the population."
        )
