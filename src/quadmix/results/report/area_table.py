"""The estimates by area, beside what each area's own respondents say."""

import base64
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from quadmix.arrays import Floats, Ints
from quadmix.design.frames.labels import Labels
from quadmix.errors import muted_warnings
from quadmix.population.direct_estimates import direct
from quadmix.results.diagnostics.fitted_sample import FittedSample
from quadmix.results.diagnostics.group_checks import observed_means
from quadmix.results.display.digits import ESTIMATES
from quadmix.results.display.render import render
from quadmix.results.report.notation import Notation, Ruler, label_columns, levels_of
from quadmix.results.report.respondents import respondents_of

_MOST_DRAWN = 1_000  # rows with a drawing of their interval, which slows a browser more than their text does


class AreaRow(NamedTuple):
    labels: tuple[str, ...]
    ranks: tuple[int | None, ...]  # of the labels, where their order is not that of their text
    mean: float
    lower: float
    upper: float
    population: float
    n: float  # NaN if unknown
    direct: float  # NaN if unknown or withheld
    direct_se: float

    @property
    def is_fixed(self) -> bool:
        return self.lower == self.upper


class AreaTable(NamedTuple):
    headers: list[str]  # of the labels
    rows: list[AreaRow]
    axis: Ruler | None
    csv: str  # in base 64


def with_direct(
    table: pd.DataFrame, sample: FittedSample | None, areas: Ints | None, min_size: int
) -> pd.DataFrame:
    """The estimates with `n`, `direct` and `direct_se`, which are NaN where unknown or withheld.

    `areas` has the position of each row of the sample among the table's areas, or −1.
    """
    table = table[[*ESTIMATES, "population"]].rename_axis(columns=None)
    if sample is None or areas is None:
        return table.assign(n=np.nan, direct=np.nan, direct_se=np.nan)
    categories = sample.cells.record.family.categories
    size = 1 if categories is None else len(categories)
    count = len(table) // size
    placed = replace(sample, columns={"area": Labels(areas, pd.RangeIndex(count))})
    observed = observed_means(placed, ["area"])
    sampled = observed.index.get_level_values(0).to_numpy()[::size]
    values = np.full((3, count, size), np.nan)
    values[0] = 0
    values[:2, sampled] = observed[["n", "observed"]].to_numpy(float).T.reshape(2, -1, size)
    values[2, sampled] = _standard_errors(sample, areas, size)
    values[1:, values[0] < min_size] = np.nan
    return table.assign(**dict(zip(("n", "direct", "direct_se"), values.reshape(3, -1), strict=True)))


def _standard_errors(sample: FittedSample, areas: Ints, size: int) -> Floats | float:
    """(sampled areas, size), where each row is one respondent. An se of 0 means that it is unknown."""
    rows = sample.cells.rows
    if len(rows) < 2 or rows.offset is not None or rows.se is not None or (respondents_of(rows) != 1).any():
        return np.nan
    y = np.asarray(rows.y)
    columns = y.T if y.ndim == 2 else [y] if size == 1 else [y == code for code in range(size)]
    frame = pd.DataFrame({"area": areas, "weight": rows.represented})
    with muted_warnings():
        errors = [direct(frame.assign(y=own), "y", by="area", weights="weight")["se"] for own in columns]
    found = pd.concat(errors, axis=1).drop(-1, errors="ignore").to_numpy(float)
    return np.where(found > 0, found, np.nan)


def area_table(table: pd.DataFrame, notation: Notation) -> AreaTable:
    index = table.index
    levels = levels_of(index)
    labels, ranks = label_columns(index), [_ranks(index, *level) for level in enumerate(levels)]
    numbers = table[list(AreaRow._fields[2:])].to_numpy(float).tolist()
    rows = [
        AreaRow(label, rank, *own)
        for label, rank, own in zip(zip(*labels, strict=True), zip(*ranks, strict=True), numbers, strict=True)
    ]
    axis = Ruler.around(table[["lower", "upper", "mean"]].to_numpy(), notation)
    written = [own if level.dtype.kind == "M" else level for own, level in zip(labels, levels, strict=True)]
    headers = ["" if name is None else str(name) for name in index.names]
    csv = _csv(table.set_axis(pd.MultiIndex.from_arrays(written, names=headers)))
    return AreaTable(headers, rows, axis if len(rows) <= _MOST_DRAWN else None, csv)


def _ranks(index: pd.Index, level: int, values: pd.Index) -> list[Any]:
    """Text in alphabetical order is left to the browser, which puts "2" before "10"."""
    order = index.levels[level] if isinstance(index, pd.MultiIndex) and level + 1 < index.nlevels else None
    order = values.unique() if order is None else order
    if not pd.api.types.is_string_dtype(order):
        return list(order.sort_values().get_indexer(values))
    return [None] * len(values) if order.is_monotonic_increasing else list(order.get_indexer(values))


def _csv(table: pd.DataFrame) -> str:
    text = render(table.astype({"n": "Int64"}), "csv") + "\n"
    # Without a byte-order mark, Excel reads the file in a local code page.
    return base64.b64encode(text.encode("utf-8" if text.isascii() else "utf-8-sig", "replace")).decode()
