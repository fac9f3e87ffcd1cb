"""A census frame as cells, each with its area and its share of that area."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from quadmix.arrays import Floats, Ints, totals
from quadmix.design.coding.encoder import Encoder
from quadmix.design.coding.matching import no_match
from quadmix.design.frames.areas import By, by_keys, code_areas
from quadmix.design.frames.conversion import as_frame, column_names, factorize, index_names, is_reordered
from quadmix.design.frames.labels import locate
from quadmix.design.frames.spellings import warn_of_twins
from quadmix.design.frames.used_columns import Column
from quadmix.design.response import per_row
from quadmix.design.rows import Indexed
from quadmix.errors import DataError, QuadmixError, warn
from quadmix.formula.expressions import parse_expression
from quadmix.posterior.interface import Combinations
from quadmix.results.estimates import check_choice
from quadmix.results.prediction.adjustments import UncertainCounts, unpack_census
from quadmix.results.prediction.cells import Cells
from quadmix.results.prediction.forecasts import with_new_times
from quadmix.results.prediction.newdata import (
    Groups,
    check_new_levels,
    kept_factors,
    needed_factors,
    read_rows,
)
from quadmix.results.record import Record
from quadmix.wording import closest, count_of, listing, shown

COUNT_NAMES = (
    *("n", "count", "counts", "cell_count", "total", "freq", "frequency"),
    *("pop", "population", "people", "n_people", "weight", "weights", "w", "perwt"),
)
_FAR = 4  # sds between a predictor's means in the census and in the survey
_MOST = 1e290  # past this a sum of counts may be infinite


@dataclass(frozen=True)
class CodedCensus:
    """A census as a fit codes it. The public `Census` is a table, with uncertain counts."""

    cells: Cells
    areas: Ints  # (cells,) each cell's position in `index`
    shares: Floats  # (cells,) summing to one in each area
    index: pd.Index
    population: Floats  # (areas,)
    mean_rows: Combinations  # the linear predictor at each area's mean design row
    uncertain: UncertainCounts | None = None  # if the counts differ by draw, and those above are means


def read_census(
    record: Record,
    census: Any,
    by: By,
    weights: Any,
    new_levels: str,
    groups: Groups = True,
    *,
    forecast: bool = True,
) -> CodedCensus:
    """Any census as cells. With `forecast` their record is the fit extended to the census's new times."""
    check_choice("new_levels", new_levels, ("prior", "raise"))
    if not isinstance(record.encoder, Encoder):
        raise QuadmixError(
            "A fit on matrices has no formula to read a census with. Average the rows of each area's "
            "matrices by population, and give those to predict()."
        )
    keys, (census, weights, uncertain) = by_keys(by), unpack_census(census, weights)
    factors = kept_factors(record, groups)
    record = with_new_times(record, census, factors) if forecast else record
    assert isinstance(record.encoder, Encoder)
    variables = record.encoder.columns(needed_factors(record, factors))
    _refuse_absent_groups(record.encoder, census, factors)
    frame = as_frame(census, [*variables, *keys, *([weights] if isinstance(weights, str) else [])])
    coded = {key: factorize(frame[key]) for key in keys}
    # Finding the distinct labels of a text column is most of the cost, so the model reuses that work.
    columns: dict[str, Any] = {name: frame[name] for name in variables}
    for name in set(variables) & set(coded):
        if record.encoder.kinds.get(name) == "text" and pd.api.types.is_string_dtype(coded[name][1]):
            columns[name] = pd.Categorical.from_codes(*coded[name], validate=False)
    data = read_rows(record, pd.DataFrame(columns, index=frame.index, copy=False), factors, "raise")
    _refuse_unmatched(record.encoder, data.cells, frame)
    for key in coded.keys() - set(variables):
        warn_of_twins(key, coded[key][1])
    areas, index = _areas(coded, len(frame))
    counts = _counts(frame, weights)
    population = _population(areas, counts, index, keys)
    check_new_levels(data, new_levels, counts, "population")
    shares = counts / population.take(areas)
    mean_rows = data.cells.sums(areas, len(index), shares)
    if weights is None:
        _warn_of_counts(frame, [*variables, *keys])
    _warn_of_coding(record, mean_rows.fixed, population)
    return CodedCensus(data.cells, areas, shares, index, population, mean_rows, uncertain)


def read_areas(frame: pd.DataFrame, by: By, weights: Any, used: list[str]) -> tuple[Ints, Floats, pd.Index]:
    """The `areas`, `shares` and `index` of a census, with no model. `used` are the predictors' columns."""
    if not len(frame):
        raise DataError("The data have no rows. Check any filter that was applied to them.")
    keys = by_keys(by)
    areas, index = _areas({key: factorize(frame[key]) for key in keys}, len(frame))
    counts = _counts(frame, weights)
    if weights is None:
        _warn_of_counts(frame, [name for name in (*used, *keys) if name in frame.columns])
    return areas, counts / _population(areas, counts, index, keys)[areas], index


def _population(areas: Ints, counts: Floats, index: pd.Index, keys: list[Any]) -> Floats:
    population = totals(areas, counts, len(index))
    if not population.all():
        where = f"{listing(keys)} = {listing(index[population == 0])}" if keys else "the whole census"
        raise DataError(
            f"The counts sum to zero for {where}, which leaves no one to average over. Correct the counts, "
            "or remove those rows."
        )
    return population


def _refuse_absent_groups(encoder: Encoder, census: Any, factors: list[str]) -> None:
    """A grouping factor that only the survey has, such as the poll or the interviewer."""
    names = [*column_names(census), *index_names(census)]
    lacking = {f: [name for name in encoder.columns([f]) if name not in names] for f in factors}
    if any(lacking.values()) and all(name in names for name in encoder.columns([])):
        name, others = next(own[0] for own in lacking.values() if own), [f for f in factors if not lacking[f]]
        raise DataError(
            f"The data have no column {shown(name)}. {closest(name, map(str, names))}Their columns are "
            f"{listing(names)}. Add it to the census; or if it belongs to the survey alone, as a poll or an "
            f"interviewer does, leave its group effects out with poststratify(groups={others or False})."
        )


def _warn_of_counts(frame: pd.DataFrame, used: list[Any]) -> None:
    """A table of cells with a column of counts, which was probably meant as `weights`."""
    for name, column in frame.items():
        if name in used or str(name).lower() not in COUNT_NAMES or column.dtype.kind not in "iuf":
            continue
        # Rows that repeat are people, and the count is left over from the table that they were made from.
        if column.nunique() > 1 and not frame[list({*used, name})].duplicated().mean() > 0.5:
            warn(
                f"Each row of the census counts as one person. If its column {shown(name)} holds the counts, "
                f"give weights={name!r}; if not, drop that column."
            )


def _warn_of_coding(record: Record, means: Floats, population: Floats) -> None:
    """A predictor in other units than at the fit, or coded 1 and 2 for 0 and 1. `means` is (areas, p)."""
    moments, overall = record.moments, population @ means / population.sum()
    names = record.encoder.fixed_names
    is_flag = moments.is_flag
    strange = np.where(
        is_flag,
        np.abs(means - 0.5).max(axis=0) > 0.5 + 1e-6,
        np.abs(overall - moments.fixed_mean) > _FAR * moments.fixed_sd,
    )
    # A part of the population can be far from the mean of a contrast, an interaction or a spline's column.
    plain = np.array([not {":", "["} & set(name) for name in names], dtype=bool)
    for column in np.flatnonzero(strange & (moments.fixed_sd > 0) & plain):
        mean, sd = moments.fixed_mean[column], moments.fixed_sd[column]
        fitted = "is 0 or 1" if is_flag[column] else f"averages {mean:.4g} (sd {sd:.3g})"
        warn(
            f"{shown(names[column])} averages {overall[column]:.4g} in the census, but {fitted} "
            "in the fitted data. The estimates extrapolate: check that both use the same units and coding."
        )


def _refuse_unmatched(encoder: Encoder, cells: Cells, frame: pd.DataFrame) -> None:
    """One unsampled area alone is part of a census. Several, and no known one, are named in another way."""
    terms = zip(encoder.terms, encoder.groupings, cells.rows.groups, cells.new_levels, strict=True)
    for term, grouping, group, new in terms:
        if new is None or len(new) < 2:
            continue
        if (group.codes if isinstance(group, Indexed) else group.indices // term.size).min() < len(
            term.levels
        ):
            continue
        if len(grouping.sources) == 1 or grouping.membership:
            raise no_match(term.factor, new, term.levels)
        for source in grouping.sources:
            name = parse_expression(source).column
            found, known = new[:0] if name is None else factorize(frame[name])[1], encoder.levels[source]
            if len(found) > 1 and (locate(found, known) < 0).all():
                raise no_match(str(name), found, known)


def _areas(coded: dict[Any, tuple[Ints, pd.Index]], rows: int) -> tuple[Ints, pd.Index]:
    for key, (codes, _) in coded.items():
        if codes.min() < 0:
            raise DataError(
                f"{shown(key)} is missing in {count_of(int((codes < 0).sum()), 'row')} of the census, and "
                "dropping them would change the population. Give them a label, or remove them yourself."
            )
    return code_areas(coded, rows)


def _counts(frame: pd.DataFrame, weights: Any) -> Floats:
    if weights is None:
        return np.ones(len(frame))
    if is_reordered(weights, frame.index):
        raise DataError(
            "weights is a Series whose index differs from the census's, and rows are paired by position. "
            "Make it a column of the census, and give its name."
        )
    name = weights if isinstance(weights, str) else "weights"
    counts = Column(
        name, frame[name] if isinstance(weights, str) else per_row(name, weights, len(frame))
    ).numbers
    if not (counts.min() >= 0 and counts.max() < _MOST):
        bad = np.flatnonzero(~((counts >= 0) & (counts < _MOST)))
        found = "missing" if np.isnan(counts[bad[0]]) else f"{counts[bad[0]]:g}"
        raise DataError(
            f"The count {shown(name)} is {found} in row {shown(frame.index[bad[0]])} of the census "
            f"({count_of(len(bad), 'bad row')}). A count cannot be missing, negative or infinite, and "
            "dropping it would change the population. Correct it; zero is allowed."
        )
    return counts
