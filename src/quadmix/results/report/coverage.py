"""Where the model, the sample and the census are not about the same things, which a reader must be told."""

from collections.abc import Collection
from dataclasses import replace
from typing import Any

import numpy as np

from quadmix.arrays import Floats, totals
from quadmix.design.coding.encoder import Encoder
from quadmix.design.frames.areas import By
from quadmix.design.frames.conversion import column_names
from quadmix.errors import muted_warnings
from quadmix.formula.parse import columns_of
from quadmix.results.diagnostics.fitted_sample import FittedSample
from quadmix.results.diagnostics.group_checks import exposures
from quadmix.results.diagnostics.row_areas import census_labels, parents_of
from quadmix.results.prediction.census import read_census
from quadmix.results.record import Record
from quadmix.results.report.respondents import Breakdown, respondents_of


def unmodelled(
    encoder: Encoder, factors: Collection[str], calibrated_by: Collection[Any], census: Any, keys: list[Any]
) -> list[str]:
    """The `keys` whose groups can differ in no way of their own.

    Neither a term nor a target is by such a key, or by finer labels, as a county is finer than its region.
    """
    used = [*encoder.columns(factors), *calibrated_by]
    labelled, present = {*columns_of(encoder.levels), *calibrated_by}, column_names(census)
    finer = [name for name in used if name in labelled and name in present]
    others = {str(key): census_labels(census, key) for key in keys if key not in used}
    return [
        key
        for key, areas in others.items()
        if len(areas.levels) > 1 and all(parents_of(census_labels(census, n), areas) is None for n in finer)
    ]


def outsiders(sample: FittedSample, variables: list[Breakdown]) -> tuple[float, list[str]]:
    """How many respondents have a label that no one in the census has, and in which variables.

    A variable that would exclude them all is a setting, such as a later year, or holds the cells' means.
    """
    found = {}
    for own in variables:
        if own.population is not None and not own.banded:
            absent = np.append(own.population == 0, False)[own.codes]
            if absent.any() and not absent.all():
                found[own.name] = absent
    people = respondents_of(sample.cells.rows)
    return float(people @ np.any([*found.values()], axis=0)) if found else 0.0, [*found]


def exposure_columns(encoder: Encoder) -> set[str]:
    """Those that only an offset uses. They say how long or how many were observed, and not who."""
    return {*encoder.variables} - {*replace(encoder, offsets=()).variables}


def mean_exposures(record: Record, census: Any, by: By, weights: Any) -> Floats:
    """(areas,) the average of exp(offset) in the census, which turns a rate into the units of an estimate."""
    with muted_warnings():  # poststratify gives them
        coded = read_census(record, census, by, weights, "prior", groups=False)
    return totals(coded.areas, coded.shares * exposures(coded.cells), len(coded.index))
