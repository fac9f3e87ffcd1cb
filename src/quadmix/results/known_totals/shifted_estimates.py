"""Summaries after a calibration. An estimate is fixed by the targets, moved by them, or left as it was."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from quadmix.arrays import Bools, Floats, totals
from quadmix.results.estimates import estimates_of_draws, known_estimates
from quadmix.results.known_totals.census_margins import some_areas
from quadmix.results.known_totals.linear_shifts import LinearShifts
from quadmix.results.known_totals.shifted_cells import Calibration, CellShifts
from quadmix.results.poststratify import area_draws, area_estimates
from quadmix.results.prediction.cells import Cells
from quadmix.results.prediction.census import CodedCensus
from quadmix.results.prediction.draw_tables import outcome_draws
from quadmix.results.prediction.predict import drawn_estimates, row_estimates
from quadmix.results.prediction.simulation import Simulation
from quadmix.results.record import Record


def calibrated_areas(
    census: CodedCensus, probabilities: Floats, *, with_cov: bool
) -> tuple[Floats, Floats | None]:
    """`area_estimates` with the shifts. An area that none reaches keeps the fit's own numbers."""
    shifts = _shifts(census.cells)
    calibration = shifts.calibration
    moved = totals(census.areas, census.shares * (shifts.codes >= 0).any(axis=1), len(census.index)) > 0
    values, fixed = _fixed_by_targets(calibration.record, area_draws(calibration.pilot, census), moved)
    size, uncertain = fixed.shape[1], ~fixed.all(axis=1)
    covariance = np.zeros((fixed.size, fixed.size)) if with_cov else None
    if (wanted := uncertain & (moved | with_cov)).any():
        found, inner = _moved_areas(calibration, _part(census, wanted), probabilities, with_cov)
        values[wanted] = np.where(fixed[wanted, :, None], values[wanted], found.reshape(-1, size, 5))
        if covariance is not None:
            covariance[np.ix_(*[np.repeat(wanted, size)] * 2)] = inner
    if not moved.all():
        plain = _part(replace(census, cells=replace(census.cells, shifts=None)), ~moved)
        values[~moved] = area_estimates(plain, probabilities, with_cov=False)[0].reshape(-1, size, 5)
    values = values.reshape(-1, 5)
    if covariance is not None:
        sds = np.sqrt(covariance.diagonal())
        ratios = np.divide(values[:, 1], sds, out=np.ones(len(sds)), where=(sds > 0) & (sds < np.inf))
        covariance *= np.outer(ratios, ratios)
    return values, covariance


def _moved_areas(
    calibration: Calibration, census: CodedCensus, probabilities: Floats, with_cov: bool
) -> tuple[Floats, Floats | None]:
    if not isinstance(calibration, LinearShifts) or census.uncertain is not None:
        return area_estimates(census, probabilities, with_cov=with_cov)
    loadings = _shifts(census.cells).loadings(census.areas, len(census.index), census.shares)
    rows = census.mean_rows, census.cells.new_levels, loadings
    return calibration.estimates(*rows, probabilities), calibration.covariance(*rows) if with_cov else None


def calibrated_rows(cells: Cells, probabilities: Floats, response: bool) -> Floats:
    """`row_estimates` with the shifts. A row that none reaches keeps the fit's own numbers."""
    shifts = _shifts(cells)
    calibration, moved = shifts.calibration, shifts.codes.max(axis=1) >= 0
    pilot = outcome_draws(calibration.pilot, cells, response=False)
    values, fixed = _fixed_by_targets(cells.record, pilot, moved & (not response))

    def fill(chosen: Bools, summarise: Callable[[Cells], Floats]) -> None:
        if chosen.any():
            found = summarise(cells.take(np.flatnonzero(chosen))).reshape(-1, *values.shape[1:])
            values[chosen] = np.where(fixed[chosen, :, None], values[chosen], found)

    fill(~moved, lambda own: row_estimates(replace(own, shifts=None), probabilities, response))
    fill(moved & ~fixed.all(axis=1), lambda own: _moved_rows(calibration, own, probabilities, response))
    return values.reshape(*pilot.shape[:-1], 5)


def _moved_rows(calibration: Calibration, cells: Cells, probabilities: Floats, response: bool) -> Floats:
    parts = []
    if isinstance(calibration, LinearShifts):
        for _, own in cells.chunks():
            rows = replace(own.combinations(), noise=own.record.family.sizes(own.rows) if response else None)
            loadings = _shifts(own).loadings(np.arange(len(own)), len(own), np.ones(len(own)))
            parts.append(calibration.estimates(rows, own.new_levels, loadings, probabilities))
    else:
        size = calibration.margins.targets[0].values.shape[1]
        parts = [drawn_estimates(own, probabilities, response) for _, own in cells.chunks(2_000 // size)]
    return np.concatenate(parts)


def shift_estimates(calibration: Calibration, probabilities: Floats) -> list[Floats]:
    """Each margin's (areas · D, 5). Where all categories are shifted, their shifts sum to zero."""
    margins, record = calibration.margins.targets, calibration.record
    if isinstance(calibration, LinearShifts):
        values = calibration.shift_estimates(probabilities)
        return np.split(values, np.cumsum([len(own) for own in margins[:-1]], dtype=int))
    tables, balanced = [], Simulation.balanced(record)
    for targets, shifts in zip(margins, calibration.shifts(balanced.count, None), strict=True):
        finite, infinite = np.isfinite(shifts[..., :1]), shifts[..., 0]
        shifts = np.where(finite, shifts, 0.0)
        if record.family.categories is not None:
            whole = (~np.isnan(targets.values)[..., None] | ~finite).all(axis=1, keepdims=True)
            shifts -= whole * shifts.sum(axis=1, keepdims=True) / finite.sum(axis=1, keepdims=True)
        values = estimates_of_draws(shifts.reshape(-1, balanced.count), probabilities)
        pinned = known_estimates(infinite.ravel())
        tables.append(np.where(finite.reshape(-1, 1), values, pinned))
    return tables


def _shifts(cells: Cells) -> CellShifts:
    assert isinstance(cells.shifts, CellShifts)
    return cells.shifts


def _fixed_by_targets(record: Record, draws: Floats, moved: Bools) -> tuple[Floats, Bools]:
    """From the pilot's draws: (m, D, 5) right where the targets fix a value, and (m, D) where they do.

    Such a value is the same in every draw, to the precision of the shifts.
    """
    draws, link = draws[:, None] if draws.ndim == 2 else draws, record.family.link_function
    mean = draws.mean(axis=2)
    if link.is_identity:
        rounding = 1e-12 * np.abs(mean) + 1e-9 * record.moments.y_sd
    else:
        rounding = 5e-10 * (mean if record.family.categories is None else 1.0)
    return known_estimates(mean), moved[:, None] & (np.ptp(draws, axis=2) <= rounding)


def _part(census: CodedCensus, chosen: Bools) -> CodedCensus:
    if chosen.all():
        return census
    areas = np.where(chosen, chosen.cumsum() - 1, -1)[census.areas]
    return some_areas(census, areas, census.index[chosen], census.population[chosen], census.shares)
