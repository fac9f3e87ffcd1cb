"""A fit that meets known totals. It marks cells with their shifts, and hands them to a fit's own members."""

import os
from collections.abc import Iterable
from dataclasses import replace
from typing import Any, Literal, overload

import numpy as np
import pandas as pd

from quadmix.design.frames.areas import By
from quadmix.design.frames.conversion import column_names
from quadmix.design.rows import Indexed
from quadmix.errors import QuadmixError, kept_warnings, warn
from quadmix.progress import as_work
from quadmix.results.estimates import as_table, by_category, cuts
from quadmix.results.known_totals.census_margins import CensusMargins
from quadmix.results.known_totals.drawn_shifts import DrawnShifts
from quadmix.results.known_totals.extension import Census, extend, new_column
from quadmix.results.known_totals.linear_shifts import LinearShifts
from quadmix.results.known_totals.shifted_cells import Calibration, CellShifts
from quadmix.results.known_totals.shifted_estimates import calibrated_areas, calibrated_rows, shift_estimates
from quadmix.results.known_totals.targets import read_targets
from quadmix.results.poststratify import poststratify, sample_poststratified
from quadmix.results.prediction.adjustments import unpack_census
from quadmix.results.prediction.cells import Cells
from quadmix.results.prediction.census import COUNT_NAMES, CodedCensus, read_census
from quadmix.results.prediction.newdata import Groups, NewData, kept_factors
from quadmix.results.prediction.outcome_scale import scale_of
from quadmix.results.prediction.predict import predict, to_predict
from quadmix.results.prediction.simulation import Seed
from quadmix.results.prediction.winners import Winners, winners
from quadmix.results.record import Record
from quadmix.results.report.contents import Options, Subject, write_report
from quadmix.wording import count_of, listing

_FAR_SDS = 4.0  # of the outcome: a mean shift past this suggests targets in other units
_FAR_FACTOR = 20.0  # the same for counts


class Calibrated:
    """A fit that is shifted, in every draw, to meet known totals, as `Fit.calibrate` returns it.

    Its members take the arguments of a fit's. They work on any census or rows that have the targets'
    columns, and `groups` is by default that of the calibration.

    Examples
    --------
    >>> import quadmix as qm
    >>> poll = {"age": ["young", "old"] * 50, "yes": [0, 1, 1, 1, 1, 0, 0, 1, 0, 1] * 10}
    >>> census = {"age": ["young", "old"], "n": [600, 400]}
    >>> calibrated = qm.fit("yes ~ age", poll, family="binomial").calibrate(census, 0.45, weights="n")
    >>> calibrated.poststratify(census, weights="n").loc["all", ["mean", "sd"]].round(8).tolist()
    [0.45, 0.0]
    >>> calibrated.poststratify(census, by="age", weights="n")["mean"].round(1).tolist()
    [0.7, 0.3]
    """

    def __init__(
        self,
        calibration: Calibration,
        groups: list[str],
        weights: str | None,
        listed: bool,
        warned: list[str],
    ) -> None:
        self._calibration, self._groups, self._weights, self._listed = calibration, groups, weights, listed
        self._warnings = tuple(warned)

    def __repr__(self) -> str:
        record, lines = self._calibration.record, []
        for targets, others in zip(
            self._calibration.margins.targets, self._calibration.margins.others, strict=True
        ):
            given = int((~np.isnan(targets.values)).sum())
            soft = np.count_nonzero(targets.se)
            how = "met exactly" if not soft else "with se" if soft == given else f"{soft:,} of them with se"
            lacking = f"; none for {listing(others, 5)}" if len(others) else ""
            lines.append(f"  {count_of(given, 'target')} {targets.name}, {how}{lacking}")
        return "\n".join([f"The {record.family.name} fit of {record.outcome}, calibrated to", *lines])

    @property
    @as_work
    def shifts(self) -> pd.DataFrame | list[pd.DataFrame]:
        """What is added to each area's linear predictor, with 95% intervals; for a list of targets, a list.

        For categories it is added to the log of each one's probability. A target of 0 or 1 has an infinite
        shift. Where margins overlap only the sum of a cell's shifts is determined.
        """
        calibration = self._calibration
        tables = [
            as_table(values, by_category(targets.index, calibration.record))
            for targets, values in zip(
                calibration.margins.targets, shift_estimates(calibration, cuts(0.95)), strict=True
            )
        ]
        for table in tables:
            table.attrs["quantity"] = "Shift of the linear predictor"
        return tables if self._listed else tables[0]

    @overload
    def poststratify(
        self,
        census: Any,
        *,
        by: By = ...,
        weights: Any = ...,
        groups: Groups | None = ...,
        new_levels: str = ...,
        return_cov: Literal[False] = ...,
        prob: float = ...,
    ) -> pd.DataFrame: ...

    @overload
    def poststratify(
        self,
        census: Any,
        *,
        by: By = ...,
        weights: Any = ...,
        groups: Groups | None = ...,
        new_levels: str = ...,
        return_cov: Literal[True],
        prob: float = ...,
    ) -> tuple[pd.DataFrame, pd.DataFrame]: ...

    @as_work
    def poststratify(
        self,
        census: Any,
        *,
        by: By = None,
        weights: Any = None,
        groups: Groups | None = None,
        new_levels: str = "prior",
        return_cov: bool = False,
        prob: float = 0.95,
    ) -> pd.DataFrame | tuple[pd.DataFrame, pd.DataFrame]:
        """As `Fit.poststratify`. An estimate that exact targets fix has an sd of 0."""
        cells = self._read(census, by, weights, new_levels, groups)
        table, covariance = poststratify(cells, None, prob, with_cov=return_cov, summarise=calibrated_areas)
        return table if covariance is None else (table, covariance)

    @as_work
    def sample_poststratified(
        self,
        census: Any,
        *,
        by: By = None,
        weights: Any = None,
        groups: Groups | None = None,
        new_levels: str = "prior",
        draws: int = 4000,
        seed: Seed = None,
    ) -> pd.DataFrame:
        """As `Fit.sample_poststratified`: the fit's draws of the same `seed`, each with its own shifts."""
        return sample_poststratified(self._read(census, by, weights, new_levels, groups), None, draws, seed)

    @as_work
    def predict(
        self,
        data: Any = None,
        *,
        kind: str = "mean",
        groups: Groups | None = None,
        new_levels: str = "prior",
        prob: float = 0.95,
    ) -> pd.DataFrame:
        """As `Fit.predict`. A row is NaN if its label is missing in a column of the targets."""
        calibration, groups = self._calibration, self._groups if groups is None else groups
        found = to_predict(calibration.record, data, kind, groups, new_levels, forecast=False)
        table = _own_areas(calibration, found.cells) if data is None else data
        codes, labelled = calibration.margins.place(table, len(found.index), whole=False)
        kept = found.positions
        usable = np.flatnonzero(np.isin(kept, labelled))
        cells = replace(found.cells.take(usable), shifts=CellShifts(calibration, codes[kept[usable]]))
        rows = NewData(cells, found.index, kept[usable])
        return predict(rows, prob, response=kind == "response", summarise=calibrated_rows)

    @as_work
    def extend(
        self,
        census: Any,
        *,
        weights: Any = None,
        name: str | None = None,
        groups: Groups | None = None,
        new_levels: str = "prior",
    ) -> Census:
        """As `Fit.extend`. The new column meets the targets in every draw."""
        column = new_column(self._calibration.record, census, name)
        with kept_warnings() as warned:
            cells = self._read(census, None, weights, new_levels, groups)
        return extend(cells, census, weights, *column, [*self._warnings, *warned])

    @as_work
    def winners(
        self,
        census: Any,
        *,
        by: By,
        weights: Any = None,
        seats: Any = None,
        error: float | None = None,
        among: Iterable[Any] | None = None,
        groups: Groups | None = None,
        new_levels: str = "prior",
    ) -> Winners:
        """As `Fit.winners`. The polling `error` comes on top of the shifts, so it is that of the targets."""
        cells = self._read(census, by, weights, new_levels, groups)
        return winners(cells, census, seats=seats, error=error, among=among)

    @as_work
    def report(
        self,
        path: str | os.PathLike[str],
        *,
        census: Any = None,
        by: By = None,
        weights: Any = None,
        shapes: Any = None,
        key: str | None = None,
        groups: Groups | None = None,
        data: Any = None,
        title: str | None = None,
        prob: float = 0.95,
        min_size: int = 5,
    ) -> None:
        """As `Fit.report`, with the targets and the shifts. The checks concern the fit before the shifts."""
        groups = self._groups if groups is None else groups
        options = Options(census, by, weights, shapes, key, groups, data, title, prob, min_size)
        subject = Subject(self._calibration.record, self.poststratify, self._calibration, self._warnings)
        write_report(subject, path, options)

    def _read(self, census: Any, by: By, weights: Any, new_levels: str, groups: Groups | None) -> CodedCensus:
        calibration, (table, counts, _) = self._calibration, unpack_census(census, weights)
        groups = self._groups if groups is None else groups
        # The shifts belong to the draws of this record, which a model with further times would not share.
        found = read_census(calibration.record, census, by, weights, new_levels, groups, forecast=False)
        # Any census warns of the usual names of counts.
        forgotten = counts is None and self._weights is not None and self._weights.lower() not in COUNT_NAMES
        if forgotten and self._weights in column_names(table):
            warn(
                f"Each row of the census counts as one person, but the targets were met with "
                f"weights={self._weights!r}. Give that here too, or drop that column."
            )
        codes = calibration.margins.place(table, len(found.cells), whole=True)[0]
        return replace(found, cells=replace(found.cells, shifts=CellShifts(calibration, codes)))


def calibrate(
    record: Record, census: Any, targets: Any, *, se: Any, weights: Any, groups: Groups, new_levels: str
) -> Calibrated:
    """Only the pilot's draws are solved here. The others are when a member first needs them."""
    table, factors = unpack_census(census, weights)[0], kept_factors(record, groups)
    with kept_warnings() as warned:
        wanted = read_targets(record.family, targets, se, column_names(table), binary=record.binary_outcome)
        cells = read_census(record, census, None, weights, new_levels, factors)
        is_linear = record.family.link_function.is_identity and cells.uncertain is None
        calibration = (LinearShifts if is_linear else DrawnShifts)(
            cells, *CensusMargins.of(wanted, cells, table)
        )
        _warn_of_units(calibration)
    counts = weights if isinstance(weights, str) else None
    return Calibrated(calibration, factors, counts, isinstance(targets, list | tuple), warned)


def _own_areas(calibration: Calibration, cells: Cells) -> dict[Any, pd.Index]:
    """The targets' columns for the rows of the fit, which keeps the labels of its grouping factors."""
    known = {
        term.factor: term.levels.take(group.codes)
        for term, group in zip(cells.record.terms, cells.rows.groups, strict=True)
        if isinstance(group, Indexed)
    }
    if lacking := [key for own in calibration.margins.targets for key in own.keys if key not in known]:
        raise QuadmixError(f"The shifts depend on {listing(lacking)}. Give data with those columns.")
    return known


def _warn_of_units(calibration: Calibration) -> None:
    """Totals given for means, or the mean of y for that of log(y). Shares are held to their range instead."""
    record, pilot = calibration.record, calibration.pilot
    shifts, link = calibration.shifts(pilot.count, pilot.seed), record.family.link_function
    if np.isfinite(link.bounds[1]):
        return
    mean = sum(
        float(people @ np.where(np.isfinite(own), own, 0.0).mean(axis=(1, 2))) / people.sum()
        for people, own in zip(calibration.margins.people, shifts, strict=True)
    )
    if abs(mean) > (_FAR_SDS * record.moments.y_sd if link.is_identity else np.log(_FAR_FACTOR)):
        gap = f"{mean:+.4g} from" if link.is_identity else f"{np.exp(mean):.3g} times"
        warn(
            f"The targets are about {gap} the estimates. A target is a mean for each person of the census, "
            f"not a total, on the scale of poststratify(): {scale_of(record)}."
        )
