"""A census frame as cells, each with its area and its share of that area."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from quadmix.arrays import Floats, Ints
from quadmix.design.encoder import Encoder
from quadmix.design.frames import as_frame, factorize, is_reordered
from quadmix.design.labels import cross, warn_of_twins
from quadmix.design.matching import no_match
from quadmix.design.response import per_row
from quadmix.design.table import Column
from quadmix.design.wording import count_of, listing, shown
from quadmix.errors import DataError, QuadmixError
from quadmix.posterior.interface import Combinations
from quadmix.results.linear import Cells, totals
from quadmix.results.newdata import announce, read
from quadmix.results.record import Record
from quadmix.results.tables import check_choice

By: TypeAlias = str | Sequence[str] | None

_MOST = 1e290  # past this a sum of counts may be infinite


@dataclass(frozen=True)
class Census:
    cells: Cells
    areas: Ints  # (cells,) each cell's position in `index`
    shares: Floats  # (cells,) summing to one in each area
    index: pd.Index
    population: Floats  # (areas,)

    def mean_rows(self) -> Combinations:
        """The linear predictor at each area's mean design row: in a Gaussian model, the area's mean."""
        return self.cells.sums(self.areas, len(self.index), self.shares)


def read_census(record: Record, census: Any, by: By, weights: Any, new_levels: str) -> Census:
    check_choice("new_levels", new_levels, ("prior", "raise"))
    if not isinstance(record.encoder, Encoder):
        raise QuadmixError(
            "A fit on matrices has no formula to read a census with. Average the rows of each area's "
            "matrices by population, and give those to predict()."
        )
    keys = _keys(by)
    variables = record.encoder.variables
    frame = as_frame(census, [*variables, *keys, *([weights] if isinstance(weights, str) else [])])
    coded = {key: factorize(frame[key]) for key in keys}
    # Finding the distinct labels of a text column is most of the cost, so the model reuses that work.
    columns: dict[str, Any] = {name: frame[name] for name in variables}
    for name in set(variables) & set(coded):
        if record.encoder.kinds.get(name) == "text" and pd.api.types.is_string_dtype(coded[name][1]):
            columns[name] = pd.Categorical.from_codes(*coded[name], validate=False)
    data = read(record, pd.DataFrame(columns, index=frame.index, copy=False), record.factors, "raise")
    _refuse_unmatched(record.encoder, data.cells)
    for key in coded.keys() - set(variables):
        warn_of_twins(key, coded[key][1])
    areas, index = _areas(coded, len(frame))
    counts = _counts(frame, weights)
    population = totals(areas, counts, len(index))
    if not population.all():
        where = f"{listing(keys)} = {listing(index[population == 0])}" if keys else "the whole census"
        raise DataError(
            f"The counts sum to zero for {where}, which leaves no one to average over. Correct the counts, "
            "or remove those rows."
        )
    announce(data, new_levels, counts, "population")
    return Census(data.cells, areas, counts / population.take(areas), index, population)


def _refuse_unmatched(encoder: Encoder, cells: Cells) -> None:
    """One unsampled area alone is part of a census. Several, and no known one, are named in another way."""
    terms = zip(encoder.terms, encoder.groupings, cells.rows.groups, cells.new_levels, strict=True)
    for term, grouping, group, new in terms:
        if new is None or len(grouping.sources) > 1:
            continue
        if len(new) > 1 and group.codes.min() >= len(term.levels):
            raise no_match(term.factor, new, term.levels)


def _keys(by: By) -> list[Any]:
    keys = [] if by is None else list(by) if isinstance(by, list | tuple | pd.Index | np.ndarray) else [by]
    if not all(isinstance(key, Hashable) for key in keys) or len(set(keys)) < len(keys):
        raise QuadmixError(
            f"by is {shown(by)}. Give the name of a census column, or a list of different ones."
        )
    return keys


def _areas(coded: dict[Any, tuple[Ints, pd.Index]], rows: int) -> tuple[Ints, pd.Index]:
    if not coded:
        return np.zeros(rows, np.intp), pd.Index(["all"])
    keys, (codes, labels) = list(coded), zip(*coded.values(), strict=True)
    for key, own in zip(keys, codes, strict=True):
        if own.min() < 0:
            raise DataError(
                f"{shown(key)} is missing in {count_of(int((own < 0).sum()), 'row')} of the census, and "
                "dropping them would change the population. Give them a label, or remove them yourself."
            )
    if len(keys) == 1:
        return codes[0], labels[0].rename(keys[0])
    areas, combinations = cross(codes, [len(own) for own in labels])
    return areas, pd.MultiIndex(levels=list(labels), codes=list(combinations), names=keys)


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
