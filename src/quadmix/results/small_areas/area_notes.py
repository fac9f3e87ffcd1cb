"""What a table of areas says of itself in `attrs`: its quantity, its intervals, and the unsampled areas.

Pandas copies `attrs` deeply in every operation, compares them in `concat` and writes them as JSON. So the
unsampled areas are one JSON text: a list of tables of labels, each as {column: [label, ...]}.
"""

import json
from typing import Any

import numpy as np
import pandas as pd

from quadmix.arrays import Bools, Ints
from quadmix.design.frames.labels import cross, locate, plain, texts
from quadmix.design.rows import in_new_levels
from quadmix.results.diagnostics.fitted_sample import FittedSample
from quadmix.results.prediction.census import CodedCensus

_MOST_NOTED = 20_000  # areas in one table of labels


def note_areas(table: pd.DataFrame, census: CodedCensus, quantity: str, prob: float) -> pd.DataFrame:
    table.attrs.update(quantity=quantity, prob=float(prob))
    if census.index.names[0] is None:
        return table
    index = _levelled(census.index)
    lacking, noted = _in_new_levels(census) | _without_rows(census, index), []
    if not lacking.any():
        return table
    columns = [(str(name), own, np.asarray(codes)) for name, own, codes in _parts(index)]
    # A label that is unsampled throughout is noted by itself, and so outlives the loss of other levels.
    left = lacking.copy()
    for name, labels, codes in columns:
        whole = np.bincount(codes[~lacking], minlength=len(labels)) == 0
        left &= ~whole[codes]
        if 0 < whole.sum() <= _MOST_NOTED:
            noted.append({name: texts(labels[whole]).tolist()})
    if 0 < left.sum() <= _MOST_NOTED:
        noted.append({name: texts(labels[codes[left]]).tolist() for name, labels, codes in columns})
    table.attrs["unsampled"] = json.dumps(noted)
    return table


def unsampled_rows(table: "pd.DataFrame | pd.Series[Any]") -> Bools:
    """Which rows of a table are of areas with no respondents, however it was sorted or cut since."""
    found = np.zeros(len(table), dtype=bool)
    if "unsampled" not in table.attrs:
        return found
    labels = {str(name): texts(plain(own))[codes] for name, own, codes in _parts(_levelled(table.index))}
    for noted in json.loads(table.attrs["unsampled"]):
        if noted.keys() <= labels.keys():
            rows = pd.MultiIndex.from_arrays([labels[name] for name in noted])
            found |= rows.isin(pd.MultiIndex.from_arrays(list(noted.values())))
    return found


def _levelled(index: pd.Index) -> pd.MultiIndex:
    return index if isinstance(index, pd.MultiIndex) else pd.MultiIndex.from_arrays([index])


def _parts(index: pd.MultiIndex) -> list[tuple[object, pd.Index, Ints]]:
    codes = (np.asarray(own, dtype=np.intp) for own in index.codes)
    return list(zip(index.names, index.levels, codes, strict=True))


def _in_new_levels(census: CodedCensus) -> Bools:
    """The areas all of whose cells are in some level that the fit lacks."""
    cells, new = census.cells, None
    for term, group, labels in zip(cells.record.terms, cells.rows.groups, cells.new_levels, strict=True):
        # A level that is new everywhere, as the next poll is, says nothing of any one area.
        if labels is not None and len(labels) and not (own := in_new_levels(term, group)).all():
            new = own if new is None else new | own
    if new is None:
        return np.zeros(len(census.index), dtype=bool)
    return np.asarray(np.bincount(census.areas[~new], minlength=len(census.index)) == 0)


def _without_rows(census: CodedCensus, index: pd.MultiIndex) -> Bools:
    """The areas whose labels no fitted row has, in those of their columns that the fit holds."""
    record, count = census.cells.record, len(index)
    is_plain_factor = index.nlevels == 1 and index.names[0] in record.factors and not record.structures
    has_every_term = all(labels is not None for labels in census.cells.new_levels)
    if record.rows is None or (is_plain_factor and has_every_term):
        return np.zeros(count, dtype=bool)  # a plain factor's levels all have rows, which spares a pass
    sample, codes, sizes = FittedSample.of(record, "poststratify()"), [], []
    members = getattr(record.encoder, "members", ())
    for name, labels, own in _parts(index):
        if name in sample.columns and name not in members:
            fitted = sample.labels(name)
            places = np.append(locate(fitted.levels, labels), -1) + 1
            if places.any():  # else the census has one setting of it, such as a later year
                codes.append(np.concatenate([own + 1, places[fitted.codes]]))
                sizes.append(len(labels) + 1)
    if not codes:
        return np.zeros(count, dtype=bool)
    joint, cells = cross(codes, sizes)
    return np.asarray(np.bincount(joint[count:], minlength=cells.shape[1])[joint[:count]] == 0)
