"""Who comes first in each area, and the seats that follow."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from quadmix.arrays import Floats, Ints
from quadmix.design.coding.encoder import Encoder
from quadmix.design.frames.conversion import as_frame, as_list
from quadmix.design.frames.labels import locate, plain
from quadmix.design.frames.used_columns import Column
from quadmix.errors import DataError, QuadmixError
from quadmix.formula.parse import plain_name
from quadmix.results.estimates import as_table, cuts, estimates_of_draws
from quadmix.results.prediction.adjustments import unpack_census
from quadmix.results.prediction.census import CodedCensus
from quadmix.results.prediction.draw_tables import every_category
from quadmix.results.prediction.shares import share_draws
from quadmix.results.prediction.simulation import Simulation
from quadmix.results.record import Record
from quadmix.wording import count_of, listing, shown

CHANCE_TO_WIN = "Chance to come first"
_SEED = 19_881_108
_LARGEST_ERROR = 2.0  # on the log odds: about 40 points


@dataclass(frozen=True, repr=False)
class Winners:
    """The result of `Fit.winners`. Both tables have a column for each category.

    Attributes
    ----------
    areas : pandas.DataFrame
        Each category's chance to come first, with a row for each area.
    seats : pandas.DataFrame
        Joint draws of each category's seats in all, with a row for each draw.
    """

    areas: pd.DataFrame
    seats: pd.DataFrame

    def __repr__(self) -> str:
        draws = self.seats.to_numpy(float).T
        table = as_table(estimates_of_draws(draws, cuts(0.95)), self.seats.columns)
        table["majority"] = (2 * draws > draws.sum(axis=0)).mean(axis=1)
        areas = count_of(len(self.areas), "area")
        title = f"Seats, of {draws[:, 0].sum():,.0f} in {areas}, with 95% intervals:"
        return f"{title}\n{table.round(dict.fromkeys(table.columns[:-1], 1) | {'majority': 3})}"


def winners(
    census: CodedCensus, frame: Any, *, seats: Any, error: float | None, among: Iterable[Any] | None
) -> Winners:
    """`frame` is the census as it was given, for a column of `seats`."""
    simulation = Simulation.balanced(census.cells.record)
    categories = outcome_labels(simulation.record)
    standing, numbers = _standing(categories, among), _seats(census, unpack_census(frame)[0], seats)
    rng = np.random.default_rng(_SEED)
    if error is not None:
        simulation = replace(simulation, swing=_swing(simulation, error, rng))
    chances = np.empty((len(census.index), len(standing)))
    totals = np.zeros((simulation.count, len(standing)))
    for areas, shares in share_draws(simulation, census):
        shares = every_category(shares)[:, standing]
        if (nobody := shares.sum(axis=(1, 2)) == 0).any():
            raise DataError(
                f"None of {listing(categories[standing])} can be chosen in "
                f"{listing(census.index[areas][nobody])}. Add a category to among=, or remove those areas."
            )
        first = shares.argmax(axis=1)
        for k in range(len(standing)):
            won = first == k
            chances[areas, k] = won.mean(axis=1)
            totals[:, k] += numbers[areas] @ won
    columns = categories[standing].rename("category")
    # Balanced draws come node by node, and in mirrored pairs.
    totals = totals[rng.permutation(len(totals))].astype(np.int64)
    by_area = pd.DataFrame(chances, index=census.index.copy(), columns=columns)
    by_area.attrs["quantity"] = CHANCE_TO_WIN
    return Winners(by_area, pd.DataFrame(totals, pd.RangeIndex(len(totals), name="draw"), columns.copy()))


def outcome_labels(record: Record) -> pd.Index:
    """The categories of the outcome. For yes and no, no comes first."""
    family, encoder = record.family, record.encoder
    if family.categories is not None:
        return family.categories
    if family.link_function.bounds != (0.0, 1.0):
        raise QuadmixError(
            f"A {family.name} outcome has no categories, so nothing comes first. Use winners() on a "
            "binomial, ordinal or categorical fit, or compare areas with sample_poststratified()."
        )
    if isinstance(encoder, Encoder) and encoder.response.is_counts:
        return pd.Index([*map(plain_name, reversed(encoder.response.outcomes))])
    return pd.Index([0, 1])


def _standing(categories: pd.Index, among: Iterable[Any] | None) -> Ints:
    if among is None:
        return np.arange(len(categories))
    wanted = plain(pd.Index(as_list(among)))
    positions = locate(wanted, categories)
    if (positions < 0).any() or len(set(positions)) < 2:
        raise QuadmixError(f"among is {listing(wanted)}. Give two or more of {listing(categories, 16)}.")
    return np.unique(positions)


def _seats(census: CodedCensus, frame: Any, seats: Any) -> Floats:
    """(areas,) the seats of each area, from any form of the argument."""
    index = census.index
    if seats is None or isinstance(seats, Real):
        numbers = np.full(len(index), 1.0 if seats is None else float(seats))
    elif isinstance(seats, str):
        by_row, numbers = Column(seats, as_frame(frame, [seats])[seats]).numbers, np.empty(len(index))
        numbers[census.areas] = by_row
        if len(uneven := np.unique(census.areas[numbers[census.areas] != by_row])):
            raise DataError(
                f"{shown(seats)} is missing or varies within {listing(index[uneven])}. Give every row of an "
                "area that area's number of seats."
            )
    elif isinstance(seats, Mapping | pd.Series):
        given = pd.Series(seats)
        if not given.index.is_unique or given.index.nlevels != index.nlevels:
            raise DataError(f"seats must have one number for each area, such as {listing(index, 3)}.")
        if index.nlevels > 1 and set(given.index.names) == set(index.names):
            given = given.reorder_levels([*map(given.index.names.index, index.names)])
        positions = given.index.get_indexer(index)
        if (positions < 0).any():
            raise DataError(
                f"seats lacks {listing(index[positions < 0])}. Give each area's, 0 if it has none."
            )
        numbers = Column("seats", given).numbers
        if (lost := ~given.index.isin(index) & (numbers != 0)).any():
            raise DataError(
                f"seats names {listing(given.index[lost])}, which the census lacks, so the totals would fall "
                "short. Add those areas to the census, or leave them out of seats."
            )
        numbers = numbers[positions]
    else:
        raise QuadmixError(f"seats is a {type(seats).__name__}. Give a census column, or a dict by area.")
    if (bad := ~((numbers >= 0) & (numbers < 2**40) & (numbers == np.rint(numbers)))).any():
        raise DataError(f"The seats of {listing(index[bad])} are not a whole number from 0. Correct them.")
    return numbers


def _swing(simulation: Simulation, error: float, rng: np.random.Generator) -> Floats:
    """(copies, draws) of a polling error, stratified. Two categories' errors differ with the sd `error`."""
    if isinstance(error, bool) or not (isinstance(error, Real) and 0 <= error <= _LARGEST_ERROR):
        raise QuadmixError(
            f"error is {shown(error)}. Give the sd of the polling error on the log odds, from 0 to "
            f"{_LARGEST_ERROR:g}: near an even split, 0.1 is 2.5 points of the vote."
        )
    record, scores = simulation.record, simulation.normal_scores()
    categories, copies = record.family.categories, record.expansion.copies
    swings = rng.permuted(np.tile(scores, (copies, 1)), axis=1)
    if copies > 1 and categories is not None:  # by label, so that their order changes nothing
        swings = swings[np.argsort(np.argsort(categories.astype(str)))] / math.sqrt(2)
    sizes: Floats = error * record.family.link_function.unit * swings
    return sizes
