"""The sample beside the census: the area of each respondent, and the groups of each variable."""

from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from quadmix.arrays import Floats, Ints, totals
from quadmix.design.frames.conversion import column_names, factorize
from quadmix.design.frames.labels import Labels, plain, texts
from quadmix.design.frames.spellings import locate_loosely
from quadmix.design.rows import Rows
from quadmix.priors.structures.kinds import BYM2, ICAR
from quadmix.results.diagnostics.fitted_sample import MOST_VALUES, FittedSample
from quadmix.results.diagnostics.row_areas import census_labels, implied_column, place_rows
from quadmix.results.display.digits import number_as_text
from quadmix.results.prediction.draw_tables import copies_of, trials_of

_BANDS = 5


def respondents_of(rows: Rows) -> Floats:
    """How many respondents each row stands for, whatever their survey weights."""
    return copies_of(rows) * trials_of(rows)


def with_area_columns(sample: FittedSample, census: Any, keys: list[Any]) -> tuple[FittedSample, list[str]]:
    """Add each key that the sample lacks, if in the census one of the model's factors fixes it.

    Also gives the factors that did so, such as the county for a region.
    """
    columns, factors = dict(sample.columns), []
    for key in keys:
        # In a census of one area any factor would seem to fix it.
        if key not in columns and len(census_labels(census, key).levels) > 1:
            held = {name: sample.labels(name) for name, own in sample.columns.items() if not is_measure(own)}
            if found := implied_column(held, census, key):
                factor, columns[key] = found
                factors.append(factor)
    return replace(sample, columns=columns), list(dict.fromkeys(factors))


def areas_of(sample: FittedSample, areas: pd.Index) -> Ints:
    """Each row's position among the census's `areas`, or −1."""

    def codes_among(key: Any, known: pd.Index) -> Ints:
        labels = sample.labels(key)
        codes: Ints = np.append(locate_loosely(labels.levels, known), -1)[labels.codes]
        return codes

    return place_rows(areas, codes_among)


@dataclass(frozen=True)
class Breakdown:
    """The groups of one variable: its labels in the sample and the census, or bands of its numbers."""

    name: str
    labels: pd.Index  # text
    codes: Ints  # (rows,) of the sample; −1 where the label is missing
    sizes: Floats  # (groups,) respondents
    population: Floats | None  # (groups,) shares; None if the census lacks the variable
    banded: bool = False


def breakdown_of(sample: FittedSample, name: Any, census: Any, shares: Floats | None) -> Breakdown:
    """`shares` are those of the census's rows, or None if there is no census."""
    own = _listed(sample, name)
    counted = shares is not None and name in column_names(census)
    cells = census_labels(census, name) if counted else Labels(own.codes[:0], own.levels[:0])
    people = respondents_of(sample.cells.rows)
    banded = is_measure(sample.columns[name]) and max(len(own.levels), len(cells.levels)) > MOST_VALUES
    if banded:
        edges, labels = _bands(own.levels.to_numpy(float), by_code(own.codes, people, len(own.levels)))
        places = [np.searchsorted(edges, one.levels.to_numpy(float), "right") for one in (own, cells)]
    else:
        labels, places = _united(own.levels, cells.levels)
    codes, cell_codes = (np.append(at, -1)[one.codes] for at, one in zip(places, (own, cells), strict=True))
    population = by_code(cell_codes, shares, len(labels)) if counted and shares is not None else None
    return Breakdown(str(name), labels, codes, by_code(codes, people, len(labels)), population, banded)


def _listed(sample: FittedSample, name: Any) -> Labels:
    """The levels of a spatial term are in the order of its map of neighbours, where no one could find one."""
    record, labels = sample.cells.record, sample.labels(name)
    structures = [record.structures.get(term.names[0], "") for term in record.terms if term.factor == name]
    if not any(text.startswith((ICAR.__name__, BYM2.__name__)) for text in structures):
        return labels
    ranks, levels = factorize(labels.levels.to_series())
    return Labels(np.append(ranks, -1)[labels.codes], levels)


def is_measure(column: "Labels | pd.Series[Any]") -> bool:
    return isinstance(column, pd.Series) and column.dtype.kind in "iuf"


def by_code(codes: Ints, weights: Floats, size: int) -> Floats:
    """The total weight of each code but −1."""
    return totals(codes + 1, weights, size + 1)[1:]


def _united(own: pd.Index, counted: pd.Index) -> tuple[pd.Index, list[Ints]]:
    """The labels of both, and the places of each one's among them. Sorted labels stay sorted."""
    places = locate_loosely(counted, own) if len(counted) else np.zeros(0, np.intp)
    extra = counted[places < 0]
    places[places < 0] = len(own) + np.arange(len(extra))
    labels, order = np.append(texts(own), texts(extra)), np.arange(len(own) + len(extra))
    if len(extra) and len(counted) == len(labels) and not counted.is_monotonic_increasing:
        order = places
    elif len(extra) and own.is_monotonic_increasing and counted.is_monotonic_increasing:
        order = plain(own.append(extra)).argsort()
    ranks = np.argsort(order)
    return pd.Index(labels[order], dtype=object), [ranks[: len(own)], ranks[places]]


def _bands(values: Floats, people: Floats) -> tuple[Floats, pd.Index]:
    """Cuts near the quintiles. They are rounded and the end bands are open, so no one's value is printed."""
    at = np.searchsorted(people.cumsum() / people.sum(), np.arange(1, _BANDS) / _BANDS)
    gaps = np.diff(np.unique(values[at]))
    gap = float(np.median(gaps) if len(gaps) else np.ptp(values)) or abs(float(values[0])) or 1.0
    edges = np.unique(np.round(values[at], -int(np.floor(np.log10(gap / 2)))))
    if not len(edges := edges[edges > values[0]]):  # most values are the least one
        edges = np.array([float(f"{values[0] + gap / 10:.2g}")])
    words = [number_as_text(edge, 12) for edge in edges]
    inner = [f"{low} to {high}" for low, high in pairwise(words)]
    return edges, pd.Index([f"under {words[0]}", *inner, f"{words[-1]} or more"], dtype=object)
