"""The mean squared error of each fit's poststratified estimates, as far as the survey can tell it.

Each observation's error is weighted by the share g of its area that it stands for, and errors are summed
within the area before they are squared. The fit with the best elpd, the reference, fills in the cells that
have no rows. With r its residuals and e its left-out errors, each fit's estimate θ of an area is held against

    D = the reference's θ + Σ g r,

which stays nearly unbiased where either the reference or the weights are right. D has the noise of the area's
rows, and θ follows that noise, so (θ − D)² alone would favour a fit that copies the area's raw mean. Leaving
out fails to prevent that, as each row is still predicted from the others of its area. With e r for an
observation's variance, and c = dθ / dy for its pull on θ,

    E (θ − truth)² = E [(θ − D)² − Σ g² e r + 2 Σ g c e r].

An area of a few rows would drown a plain mean of that in noise. So the score is the mean squared error that
the reference's posterior expects, plus a precision-weighted mean of what the areas show beyond it.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from quadmix.arrays import Bools, Floats, Ints, sum_by, totals
from quadmix.design.coding.encoder import Encoder
from quadmix.design.frames.areas import By
from quadmix.design.frames.conversion import column_names, index_names
from quadmix.errors import DataError, QuadmixError, warn
from quadmix.population.survey_weights import kish_size
from quadmix.posterior.interface import BALANCED_DRAWS
from quadmix.results.diagnostics.balancing import CodedRows, balance
from quadmix.results.diagnostics.group_checks import exposures
from quadmix.results.diagnostics.influence import Errors, errors_of, powers_of, pulls_of
from quadmix.results.diagnostics.row_areas import areas_of_rows
from quadmix.results.estimates import MAX_DRAWN_NUMBERS
from quadmix.results.poststratify import area_draws
from quadmix.results.prediction.adjustments import unpack_census
from quadmix.results.prediction.cells import Cells
from quadmix.results.prediction.census import CodedCensus, read_census
from quadmix.results.prediction.draw_tables import category_axis, copies_of, trials_of
from quadmix.results.prediction.newdata import fitted_cells
from quadmix.results.prediction.outcome_scale import scale_of
from quadmix.results.prediction.simulation import Simulation
from quadmix.results.record import Record
from quadmix.wording import closest, count_of, listing, shown

_FEW_AREAS = 0.5  # the share of the areas, or of the population, below which the score says little
_FEW_ROWS = 0.1  # the share of the effective sample size that balancing may leave


class Candidate(NamedTuple):
    """One of the fits that are compared."""

    name: str
    record: Record
    order: Ints  # (rows,) the position in it of each row of the first fit
    data: Any  # its rows, if it holds none


class Weighted(NamedTuple):
    """The reference's observations that lie in an area of the census."""

    errors: Errors  # with rows in the order of the first fit, and numbers that include frequencies
    areas: Ints  # (observations,)
    shares: Floats  # (observations,) g, of a single one
    noise: Floats  # (areas,) the variance of D, up to a factor


def area_errors(
    fits: Sequence[Candidate], reference: int, census: Any, by: By, weights: Any, data: Any
) -> tuple[pd.DataFrame, dict[str, Any]]:
    """The columns that a census adds to the table of `compare`, and what they cover."""
    _refuse_unlike(fits, reference)
    frame = unpack_census(census, weights)[0]
    _refuse_lacking(fits, [*column_names(frame), *index_names(frame)])
    censuses = [read_census(f.record, census, by, weights, "prior") for f in fits]
    index, width = censuses[0].index, max(category_axis(fits[0].record), default=1)
    if len(index) * width > (most := MAX_DRAWN_NUMBERS // BALANCED_DRAWS):
        raise QuadmixError(
            f"There are {len(index) * width:,} estimates to score, and the limit is {most:,}. Give larger "
            "areas, or a part of the census."
        )
    records, orders = [fit.record for fit in fits], [fit.order for fit in fits]
    areas = areas_of_rows(records, orders, index, frame, data)
    if areas.max() < 0:
        raise DataError(f"No row of the survey lies in an area of the census ({listing(index, 5)}).")
    surveys = [
        fitted_cells(own.cells.record, f.data, "compare()")[0] for f, own in zip(fits, censuses, strict=True)
    ]
    weighted, covered = _weighted(surveys, orders, censuses, areas, reference)

    scored = np.unique(weighted.areas)
    means, covariances, variances = np.array(
        [
            _estimates(*one, weighted, _columns(one[0].record, records[reference]))[:, scored]
            for one in zip(surveys, orders, censuses, strict=True)
        ]
    ).swapaxes(0, 1)
    among = weighted._replace(areas=np.searchsorted(scored, weighted.areas), noise=weighted.noise[scored])
    table = _table(means, covariances, variances, among, reference)
    population = censuses[0].population / censuses[0].population.sum()
    coverage = {
        "scale": scale_of(records[reference]),
        "reference": fits[reference].name,
        "areas": len(index),
        "scored": len(scored),
        "population": float(population[scored].sum()),
        "sampled_cells": float(covered @ (censuses[0].shares * population[censuses[0].areas])),
    }
    if min(len(scored) / len(index), population[scored].sum()) < _FEW_AREAS:
        warn(
            f"The survey has rows in {len(scored):,} of the {count_of(len(index), 'area')}, with "
            f"{coverage['population']:.0%} of the population, and area_rmse says nothing of the others. "
            "Score larger areas, or see how the fits predict a new one with loo(group=)."
        )
    return table, coverage


def _refuse_lacking(fits: Sequence[Candidate], columns: list[Any]) -> None:
    """Every fit must be able to read a census that has these columns."""
    for name, record, _, _ in fits:
        if not isinstance(record.encoder, Encoder):
            raise QuadmixError(
                f"{shown(name)} is a fit on matrices, which has no formula to read a census with. Fit it "
                "with a formula, or leave out census=."
            )
        if lacking := [column for column in record.encoder.variables if column not in columns]:
            raise DataError(
                f"{shown(name)} uses {listing(lacking)}, which the census lacks. "
                f"{closest(lacking[0], map(str, columns))}Add it there. A grouping factor of the survey "
                "alone, such as the poll, can have one new label in all the census."
            )


def _refuse_unlike(fits: Sequence[Candidate], reference: int) -> None:
    """Fits must estimate one quantity. That they have the same outcomes is known."""
    base = fits[reference]
    for name, record, _, _ in fits:
        if scale_of(record) != scale_of(base.record) and record.family.discrete:
            alike = False
        elif (own := record.family.categories) is None or (known := base.record.family.categories) is None:
            alike = category_axis(record) == category_axis(base.record)
        else:
            alike = set(own) == set(known)
        if not alike:
            raise DataError(
                f"{shown(base.name)} and {shown(name)} poststratify different quantities, as their families "
                f"({base.record.family.name} and {record.family.name}) or their categories differ. Fit both "
                "alike, or leave out census=."
            )


def _columns(record: Record, reference: Record) -> Ints:
    """Where a fit has each of the reference's categories."""
    if record.family.categories is None or reference.family.categories is None:
        return np.zeros(1, np.intp)
    return np.asarray(record.family.categories.get_indexer(reference.family.categories), np.intp)


def _weighted(
    surveys: list[Cells], orders: list[Ints], censuses: list[CodedCensus], areas: Ints, reference: int
) -> tuple[Weighted, Bools]:
    """The observations with their shares, and (census rows,) whether a cell has any.

    A row starts from its survey weight or frequency, times its trials, exposure or precision.
    """
    used, cells, census = np.flatnonzero(areas >= 0), surveys[reference], censuses[reference]
    rows = cells.rows.take(orders[reference][used])
    units = cells.record.family.per_unit(rows, rows.offset)[1]
    mass = rows.represented * (units if rows.trials is not None else units / units.mean())
    exposed = census.shares * exposures(census.cells)
    survey = CodedRows(
        [own.take(order[used]) for own, order in zip(surveys, orders, strict=True)], areas[used], mass
    )
    shares, covered = balance(survey, CodedRows([own.cells for own in censuses], census.areas, exposed))

    copies = copies_of(rows)
    size = copies * trials_of(rows)
    before, after = (
        kish_size(weights / size, size) for weights in (mass, shares * totals(areas[used], mass)[areas[used]])
    )
    if after < _FEW_ROWS * before:
        warn(
            f"The survey is so unlike the census that, weighted to match it, its effective size falls from "
            f"{before:,.0f} to {after:,.0f}. So area_rmse rests on few rows and says little. Check that both "
            "code the predictors alike."
        )
    noise = totals(areas[used], shares**2 / (copies * units))
    shares *= totals(census.areas, exposed)[areas[used]] / (size * exposures(replace(cells, rows=rows)))

    errors, place = errors_of(cells), np.full(len(cells), -1)
    place[orders[reference][used]] = np.arange(len(used))
    kept = place[errors.row] >= 0
    row = place[errors.row[kept]]
    errors = Errors(used[row], errors.number[kept] * copies[row], errors.left_out[kept], errors.left_in[kept])
    return Weighted(errors, areas[errors.row], shares[row], noise), covered


def _estimates(survey: Cells, order: Ints, census: CodedCensus, weighted: Weighted, columns: Ints) -> Floats:
    """(3, areas, K) a fit's estimates θ, their covariances Σ g c e r with D, and posterior variances."""
    draws = area_draws(Simulation.balanced(survey.record), census).reshape(-1, len(columns), BALANCED_DRAWS)
    means = draws.mean(axis=2)
    draws -= means[:, :, None]
    (row, number, left_out, left_in), areas, shares, _ = weighted
    slopes, place = pulls_of(survey.take(order[row]), areas, draws)
    moved = np.einsum("okj,oj->ok", slopes[:, columns][:, :, columns][place], left_out)
    moved *= (number * shares * powers_of(survey)[order[row]])[:, None]
    variances = np.einsum("aks,aks->ak", draws, draws) / BALANCED_DRAWS
    return np.array([means[:, columns], sum_by(areas, moved * left_in, len(means)), variances[:, columns]])


def _table(
    means: Floats, covariances: Floats, variances: Floats, weighted: Weighted, reference: int
) -> pd.DataFrame:
    """The scores, from the `_estimates`: (fits, areas, K) each.

    The noise of D all but cancels between fits, but can take every score too low, even below zero. So all are
    raised by one amount, if the best would be under the reference's posterior variance.
    """
    (_, number, left_out, left_in), areas, shares, noise = weighted
    size, width, squares = *means.shape[1:], number * shares**2
    direct = means[reference] + sum_by(areas, (number * shares)[:, None] * left_in, size)
    direct_variance = totals(areas, squares * (left_out * left_in).sum(axis=1))
    observed = ((means - direct) ** 2 + 2 * covariances).sum(axis=2) - direct_variance
    expected = ((means - means[reference]) ** 2 + variances[reference]).sum(axis=2)
    floor = expected[reference].mean()
    # An area's own estimate of its variance would give more weight to small errors.
    trust = 1 / (noise * max((direct_variance / noise).mean(), 0.0) + floor)
    trust /= trust.sum()
    errors = expected.mean(axis=1) + (observed - expected) @ trust
    best = int(errors.argmin())
    rmse = np.sqrt(errors - errors[best] + max(errors[best], floor))

    # A difference errs by 2 (θ − the best θ)(D − truth) less its mean, whose variance Stein's identity gives.
    gaps = (means - means[best])[:, areas]
    products = ((gaps * left_out).sum(axis=2) * (gaps * left_in).sum(axis=2)).clip(min=0.0)
    # Shares sum to one, so their covariances add about 1 / (K − 1) to what their variances give.
    by_area = (covariances - covariances[best]) ** 2 * width / max(width - 1, 1)
    # The covariances come from draws, which matters where two fits all but agree.
    by_area += (covariances**2 + covariances[best] ** 2) * 4 / BALANCED_DRAWS
    variance = products @ (squares * trust[areas] ** 2) + by_area.sum(axis=2) @ trust**2
    variance[best] = 0.0
    # A difference of squares over the sum of their roots is the difference of the roots.
    error = 2 * np.sqrt(variance) / (rmse + rmse[best])
    return pd.DataFrame({"area_rmse": rmse, "area_diff": rmse - rmse[best], "area_se_diff": error})
