"""What a report says: its sections, gathered from a fit, its sample and a census."""

import os
from collections.abc import Callable
from dataclasses import dataclass
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from quadmix.arrays import Floats
from quadmix.design.coding.encoder import Encoder
from quadmix.design.frames.areas import By, by_keys
from quadmix.design.frames.conversion import as_frame, column_names
from quadmix.disk import check_writable
from quadmix.errors import QuadmixError, kept_warnings, muted_warnings
from quadmix.geography.shapes import read_shapes
from quadmix.results.diagnostics.fitted_sample import FittedSample
from quadmix.results.diagnostics.group_checks import has_exposure
from quadmix.results.estimates import by_category, cuts
from quadmix.results.known_totals.extension import modelled_columns
from quadmix.results.known_totals.shifted_cells import Calibration
from quadmix.results.prediction.adjustments import unpack_census
from quadmix.results.prediction.census import read_areas
from quadmix.results.prediction.newdata import kept_factors
from quadmix.results.prediction.outcome_scale import is_transformed, quantity_of
from quadmix.results.record import Record
from quadmix.results.report.area_maps import MappedLevel, area_maps
from quadmix.results.report.area_table import area_table, with_direct
from quadmix.results.report.cautions import cautions_of, current_caller
from quadmix.results.report.coverage import exposure_columns, mean_exposures, outsiders, unmodelled
from quadmix.results.report.group_charts import checks, comparison
from quadmix.results.report.model_account import is_share, model_account, shift_tables
from quadmix.results.report.notation import Notation, label_columns
from quadmix.results.report.page import write_page
from quadmix.results.report.privacy import Privacy
from quadmix.results.report.respondents import (
    Breakdown,
    areas_of,
    breakdown_of,
    respondents_of,
    with_area_columns,
)
from quadmix.saved.saving import file_name
from quadmix.wording import listing, shown

MOST_ROWS = 50_000  # areas times categories


class Subject(NamedTuple):
    """A fit, or a calibrated one."""

    record: Record
    poststratify: Callable[..., Any]
    calibration: Calibration | None = None
    warnings: tuple[str, ...] = ()  # of calibrating


@dataclass(frozen=True)
class Options:
    """The arguments of `Fit.report`."""

    census: Any
    by: By
    weights: Any
    shapes: Any
    key: str | None
    groups: Any
    data: Any
    title: str | None
    prob: float
    min_size: int

    def __post_init__(self) -> None:
        cuts(self.prob)
        if isinstance(self.min_size, bool) or not isinstance(self.min_size, Integral) or self.min_size < 1:
            raise QuadmixError(f"min_size is {shown(self.min_size)}. Give a whole number above zero.")
        if not isinstance(self.title, str | None):
            raise QuadmixError(f"title is {shown(self.title)}. Give text.")
        for name in ("shapes", "by", "weights"):
            if self.census is None and getattr(self, name) is not None:
                raise QuadmixError(
                    f"{name}= is for estimates of a population, and there is no census. Give census= as "
                    f"well, or leave {name}= out for a report on the model alone."
                )
        if self.shapes is not None and not self.keys:
            raise QuadmixError("A map needs areas. Give by=, the census column that names the shapes.")
        if self.key is not None and self.shapes is None:
            raise QuadmixError("key= names a property of the shapes, and there are none. Give shapes= too.")

    @property
    def keys(self) -> list[Any]:
        return by_keys(self.by)


def write_report(subject: Subject, path: str | os.PathLike[str], options: Options) -> None:
    check_writable(file_name(path))
    record, keys = subject.record, options.keys
    with kept_warnings() as warned:
        sample = _sample(record, options)
        privacy = Privacy.of(record, sample, options.min_size)
        sections: dict[str, Any] = dict.fromkeys(["overall", "table", "maps", "margins", "placed_by"])
        cells, shares, public = None, None, frozenset[str]()
        if options.census is not None:
            cells, shares, areas = _census(subject, options)
            if sample is not None:
                sample, sections["placed_by"] = with_area_columns(sample, cells, keys)
            sections |= _estimates(subject, options, sample, areas)
            sections |= _omissions(subject, options, cells)
            public = frozenset(label for column in label_columns(areas) for label in column)
        sections |= _variables(record, options, sample, cells, shares)
        if subject.calibration is not None:
            sections["margins"] = shift_tables(subject.calibration, options.prob)
        sections["model"] = model_account(record, options.prob, privacy, options.min_size)

    modelled = modelled_columns(options.census)
    caller = current_caller()
    stages = [
        (stage, [privacy.redacted(text, public) for text in messages or ()])
        for stage, messages in (
            ("Reading the files", caller.warnings),
            ("Fitting the model", record.warnings),
        )
    ]
    for column in modelled:
        earlier = Privacy.of(column.record, _held_sample(column.record), options.min_size)
        own = [earlier.redacted(text, public) for text in column.record.warnings or ()]
        stages.append((f"Modelling {column.name} in the population", [*own, *column.warnings]))
    stages += [("Calibrating", list(subject.warnings)), ("Making this report", warned)]
    by_words = f" by {' and '.join(map(str, keys))}" if keys else ""
    write_page(
        path,
        **sections,
        title=options.title or f"{quantity_of(record)}{by_words}",
        quantity=quantity_of(record),
        keys=[*map(str, keys)],
        level=f"{100 * options.prob:.6g}%",
        min_size=options.min_size,
        record=record,
        respondents=record.report.used if sample is None else respondents_of(sample.cells.rows).sum(),
        to_add_rows=caller.to_add_rows,
        has_sample=sample is not None,
        transformed=is_transformed(record),
        by_exposure=sample is not None and has_exposure(record, sample.cells.rows),
        modelled=[column.name for column in modelled],
        cautions=cautions_of(stages, caller.reword),
        forgetful=any(own.warnings is None for own in (record, *(column.record for column in modelled))),
    )


def _held_sample(record: Record) -> FittedSample | None:
    return None if record.rows is None else FittedSample.of(record, "report()")


def _sample(record: Record, options: Options) -> FittedSample | None:
    if options.data is None:
        return _held_sample(record)
    names = [key for key in options.keys if key in column_names(options.data)]
    with muted_warnings():  # coding the rows again would repeat what the fit said
        return FittedSample.of(record, "report()", options.data, names)


def _census(subject: Subject, options: Options) -> tuple[Any, Floats, pd.Index]:
    """The census as a table, each row's share of it, and its areas."""
    if not isinstance(subject.record.encoder, Encoder):
        raise QuadmixError("A fit on matrices has no formula to read a census with. Leave out census=.")
    cells, weights, _ = unpack_census(options.census, options.weights)
    counts = [weights] if isinstance(weights, str) else column_names(cells)[:1]
    frame = as_frame(cells, [*options.keys, *counts])
    with muted_warnings():  # poststratify gives them
        shares, areas = read_areas(frame, None, weights, [])[1], read_areas(frame, options.by, weights, [])[2]
    if (rows := len(by_category(areas, subject.record))) > MOST_ROWS:
        raise QuadmixError(
            f"By {listing(options.keys)} the table would have {rows:,} rows, and a report takes "
            f"{MOST_ROWS:,}. Report on larger areas or on part of the census, or use poststratify()."
        )
    return cells, shares, areas


def _estimates(
    subject: Subject, options: Options, sample: FittedSample | None, areas: pd.Index
) -> dict[str, Any]:
    """The whole population's estimate, and the areas' table and maps."""
    record, keys, percent = subject.record, options.keys, is_share(subject.record)
    shapes = None if options.shapes is None else read_shapes(options.shapes)
    mapped = shapes and MappedLevel.of(shapes, areas, options.key)

    def estimated(by: By, codes: Any) -> pd.DataFrame:
        table = subject.poststratify(
            options.census, by=by, weights=options.weights, groups=options.groups, prob=options.prob
        )
        table = with_direct(table, sample, codes, options.min_size)
        if sample is not None and has_exposure(record, sample.cells.rows):
            table["direct"] *= mean_exposures(record, options.census, by, options.weights)
        return table

    overall = estimated(None, sample and np.zeros(len(sample.cells), np.intp))
    notation = Notation.of(overall, percent=percent)
    found: dict[str, Any] = {"overall": area_table(overall, notation), "whole": notation}
    if not keys:
        return found
    lacking = [str(key) for key in keys if sample is None or key not in sample.columns]
    codes = None if sample is None or lacking else areas_of(sample, areas)
    strangers = 0.0 if sample is None or codes is None else respondents_of(sample.cells.rows) @ (codes < 0)
    table = estimated(keys, codes if codes is not None and codes.max() >= 0 else None)
    notation = Notation.of(table, percent=percent)
    has_categories = record.family.categories is not None
    return found | {
        "table": area_table(table, notation),
        "maps": mapped and area_maps(table, mapped, notation, has_categories),
        "figure": notation,
        "areas": len(areas),
        "area": "area" if shapes is not None and len(keys) == 1 else "group",
        "unsampled": int((table["n"] == 0).sum()) * len(areas) // len(table),
        "has_sizes": bool(table["n"].notna().all()),
        "lacking": lacking,
        "strangers": strangers,
    }


def _omissions(subject: Subject, options: Options, cells: Any) -> dict[str, list[str]]:
    """The columns of `by` that have no term, and the factors whose effects `groups` leaves out."""
    record, calibration = subject.record, subject.calibration
    assert isinstance(record.encoder, Encoder)
    targets = [] if calibration is None else calibration.margins.targets
    factors = kept_factors(record, options.groups)
    calibrated_by = [key for own in targets for key in own.keys]
    return {
        "unmodelled": unmodelled(record.encoder, factors, calibrated_by, cells, options.keys),
        "left_out": [name for name in record.factors if name not in factors],
    }


def _variables(
    record: Record, options: Options, sample: FittedSample | None, cells: Any, shares: Floats | None
) -> dict[str, Any]:
    """The charts of each variable, and the names of those whose values are not at hand."""
    encoder = record.encoder
    used, exposures = (
        (encoder.variables, exposure_columns(encoder)) if isinstance(encoder, Encoder) else ((), ())
    )
    unheld = [name for name in used if sample is None or name not in sample.columns]
    if sample is None:
        return {"comparisons": [], "uncounted": [], "outsiders": (0, []), "checks": [], "unheld": unheld}
    names = dict.fromkeys([*used, *sample.model_columns, *options.keys])
    variables = [breakdown_of(sample, name, cells, shares) for name in names if name in sample.columns]
    everyone = np.array([respondents_of(sample.cells.rows).sum()])
    whole = Breakdown("Whole sample", pd.Index(["all"]), np.zeros(len(sample.cells), np.intp), everyone, None)
    compared = [own for own in variables if own.population is not None and own.name not in exposures]
    return {
        "comparisons": [comparison(own, sample, options.min_size) for own in compared],
        "outsiders": outsiders(sample, compared),
        "uncounted": [own.name for own in variables if own.population is None],
        "checks": checks(sample, variables or [whole], is_share(record), options.prob, options.min_size),
        "unheld": unheld,
    }
