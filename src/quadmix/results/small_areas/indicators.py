"""Each area's mean, median, inequality and poverty, on the outcome's original scale."""

from typing import Any

import numpy as np
import pandas as pd

from quadmix.arrays import Bools, Floats
from quadmix.design.coding.encoder import Encoder
from quadmix.design.frames.areas import By
from quadmix.errors import AccuracyWarning, FormulaError, QuadmixError, warn
from quadmix.formula.expressions import parse_expression
from quadmix.progress import reporting
from quadmix.results.back_transform import HUGE, Transformation, transformation_of
from quadmix.results.estimates import as_table, check_draws, cuts, estimates_of_draws
from quadmix.results.prediction.adjustments import refuse_uncertain
from quadmix.results.prediction.census import CodedCensus, read_census
from quadmix.results.prediction.simulation import Seed, Simulation
from quadmix.results.record import Record
from quadmix.results.small_areas.area_notes import note_areas
from quadmix.results.small_areas.area_predictors import AreaRun, runs
from quadmix.results.small_areas.closed_forms import posterior_means
from quadmix.results.small_areas.income_statistics import Indicators
from quadmix.results.small_areas.infinite_moments import infinite_moments
from quadmix.results.small_areas.people import SimulatedPopulation
from quadmix.results.small_areas.residual_sizes import check_counts, with_residual_sizes
from quadmix.threads import in_parallel
from quadmix.wording import count_of, listing, shown, unused_name

_FEWEST_DRAWS = 20
_MOST_OUTSIDE = 0.05  # of the people, drawn where no outcome is


def indicators(
    record: Record,
    table: Any,
    *,
    by: By,
    weights: Any,
    threshold: float | None,
    functions: Any,
    new_levels: str,
    prob: float,
    draws: int,
    seed: Seed,
) -> pd.DataFrame:
    transformation, column = _original_scale(record)
    refuse_uncertain(table, "indicators()")
    wanted, probabilities = Indicators.of(threshold, functions), cuts(prob)
    names = wanted.names
    check_draws(draws, len(names), "indicators")
    if draws < _FEWEST_DRAWS:
        raise QuadmixError(f"draws is {draws}, too few for an interval. Ask for at least {_FEWEST_DRAWS}.")
    census = with_residual_sizes(read_census(record, table, by, weights, new_levels), table, weights)
    check_counts(census)
    simulation = Simulation.random(census.cells.record, draws, seed)
    population = SimulatedPopulation.of(census, simulation, transformation, wanted)

    def summarise(run: AreaRun) -> tuple[Floats, Floats]:
        values, outside = population.draws(run)
        with np.errstate(invalid="ignore", over="ignore"):
            return estimates_of_draws(values.reshape(-1, draws), probabilities), outside

    parts = runs(census, draws)
    # The user's functions need not be safe in threads.
    done = in_parallel(summarise, parts, len(parts) > 1 and not wanted.functions)
    summaries, outside = map(np.concatenate, zip(*reporting(done, len(parts), "areas"), strict=True))
    values = summaries.reshape(len(census.index), len(names), -1)
    for name, means in posterior_means(census, transformation, wanted.threshold).items():
        values[:, names.index(name), 0] = means
    values = np.where(np.abs(values) > HUGE**0.75, np.copysign(np.inf, values), values)
    _mark_infinite(values, census, transformation)
    _warn_of_range(values, names, outside, census)
    _warn_of_threshold(record, transformation, wanted.threshold, column)

    result = as_table(values.reshape(-1, values.shape[2]), _index(census.index, names))
    result.attrs["scale"] = column
    return note_areas(result, census, column, prob)


def _original_scale(record: Record) -> tuple[Transformation, str]:
    """The transformation of a fit that has indicators, and the column that it applies to."""
    if record.family.discrete or not record.family.link_function.is_identity:
        raise QuadmixError(
            "Medians, inequality and poverty are those of a continuous outcome, and this fit is of the "
            f"family {record.family.name}. Use poststratify() for its shares or rates, with observed= for "
            "those of the finite population."
        )
    transformation = transformation_of(record)
    column = parse_expression(transformation.base).column
    if column is None:
        assert isinstance(record.encoder, Encoder)
        base = parse_expression(transformation.base)
        own = [name for name, _ in base.calls if name in record.encoder.functions]
        if len(base.columns) > 1:
            reason = f"it combines the columns {listing(base.columns)}"
        elif own:
            reason = f"the inverse of your function {own[0]}() is unknown"
        else:
            reason = "it is not one log or power over a range where that can be undone"
        raise FormulaError(
            f"indicators() cannot take {shown(record.outcome)} back to its original scale, as {reason}. Make "
            "the outcome one column, y, and write y, log(y), log(y + 100), sqrt(y), y^0.3 or "
            "(y^0.3 - 1) / 0.3 on the left side."
        )
    return transformation, column


def _index(areas: pd.Index, names: list[str]) -> pd.MultiIndex:
    levels: Any = areas if isinstance(areas, pd.MultiIndex) else pd.MultiIndex.from_arrays([areas])
    codes: list[Any] = [np.repeat(own, len(names)) for own in levels.codes]
    codes.append(np.tile(np.arange(len(names)), len(areas)))
    return pd.MultiIndex(
        levels=[*levels.levels, names],
        codes=codes,
        names=[*levels.names, unused_name("indicator", levels.names)],
    )


def _areas(census: CodedCensus, which: Bools) -> str:
    return f"{count_of(int(which.sum()), 'area')} ({listing(census.index[which], 5)})"


def _mark_infinite(values: Floats, census: CodedCensus, transformation: Transformation) -> None:
    """Say where the first two indicators of `values` (areas, indicators, 5) lack a posterior moment."""
    found = infinite_moments(census, transformation)
    # Where the outcome can grow both ways, the mean is undefined rather than infinite.
    one_way = transformation.power != 1 and not transformation.signed
    for indicator, (no_mean, no_sd) in enumerate((found.infinite, found.with_median)):
        values[no_mean, indicator, 0] = np.copysign(np.inf, transformation.inner.slope) if one_way else np.nan
        values[no_sd, indicator, 1] = np.inf
    no_mean, no_sd = found.infinite
    which = "indicators 'mean' and 'median'" if found.with_median.any() else "indicator 'mean'"
    unaffected = "The columns lower, median and upper are not affected."
    if transformation.power < 0:
        warn(
            "The posterior mean and sd of the indicator 'mean' do not exist: under a negative power, a "
            f"normal residual can reach an infinite outcome. {unaffected} A log would avoid this.",
            AccuracyWarning,
        )
    elif no_sd.any():
        lacking = "mean and sd" if no_mean.any() else "sd"
        warn(
            f"The posterior {lacking} of the {which} {'do' if no_mean.any() else 'does'} not exist "
            f"for {_areas(census, no_mean if no_mean.any() else no_sd)}: the data leave too long a tail to "
            f"{listing(found.causes)}, and the original scale magnifies it. {unaffected} Use those, or a "
            "tighter HalfNormal prior.",
            AccuracyWarning,
        )
    elif found.cut_off:
        warn(
            "Strictly, the posterior mean of the indicator 'mean' does not exist, as the prior of "
            f"{listing(found.cut_off)} has a long tail. The mean and sd shown leave out that tail, whose "
            f"probability is negligible. {unaffected} A HalfNormal prior has a shorter tail.",
            AccuracyWarning,
        )


def _warn_of_range(values: Floats, names: list[str], outside: Floats, census: CodedCensus) -> None:
    share = np.average(outside, weights=census.population)
    if share > _MOST_OUTSIDE:
        warn(
            f"The model draws {share:.0%} of the people where no outcome gives "
            f"{shown(census.cells.record.outcome)}, and they count as the nearest end of the outcome's "
            "range. A normal distribution fits poorly there: try other transformations, with compare()."
        )
    undefined = np.isnan(values[:, :, 3])
    if (gini := undefined[:, names.index("gini")]).any():
        warn(
            f"The Gini coefficient is NaN for {_areas(census, gini)}, where the outcomes' total is not "
            "positive in every draw. If the outcome cannot be negative, model its log or square root."
        )
    for name, areas in zip(names, undefined.T, strict=True):
        if name != "gini" and areas.any():
            warn(f"The function {shown(name)} is undefined in some draws for {_areas(census, areas)}.")


def _warn_of_threshold(
    record: Record, transformation: Transformation, threshold: float | None, column: str
) -> None:
    """A poverty line that was given on the scale of the model."""
    if threshold is None or record.rows is None or record.rows.y is None:
        return
    ends = np.array([record.rows.y.min(), record.rows.y.max()])
    low, high = np.sort(transformation.undo(ends))
    if ends[0] <= threshold <= ends[1] and not low <= threshold <= high:
        warn(
            f"threshold is {threshold:g}, but {shown(column)} runs from {low:g} to {high:g} in the fitted "
            f"data. Give the line on that scale, not as a value of {shown(record.outcome)}."
        )
