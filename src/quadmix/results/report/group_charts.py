"""The charts of each variable: the sample against the population, and observed against predicted."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from quadmix.design.frames.labels import Labels
from quadmix.results.diagnostics.fitted_sample import FittedSample
from quadmix.results.diagnostics.group_checks import group_checks
from quadmix.results.prediction.draw_tables import category_axis, trials_of
from quadmix.results.report.notation import Notation, Ruler, label_rows
from quadmix.results.report.respondents import Breakdown, by_code
from quadmix.wording import count_of

MOST_COMPARED = 60  # groups of a variable; the smaller ones beyond these are added up
MOST_CHECKED = 300  # points of a variable; the smaller groups beyond these are left out
_MOST_LISTED = 18  # rows of one chart


class Share(NamedTuple):
    label: str
    n: float
    sample: float
    weighted: float
    population: float


class Comparison(NamedTuple):
    name: str
    parts: list[list[Share]]  # a long list is cut into columns
    axis: Ruler


def comparison(groups: Breakdown, sample: FittedSample, min_size: int) -> Comparison:
    """A group is named if it is large enough, or is one of the census's few labels."""
    assert groups.population is not None
    rows, sizes, population = sample.cells.rows, groups.sizes, groups.population
    weighted = by_code(groups.codes, rows.represented * trials_of(rows), len(sizes))
    values = np.column_stack([sizes, *(own / (own.sum() or 1) for own in (sizes, weighted)), population])
    present = (sizes > 0) | (population > 0)
    named = np.flatnonzero((sizes >= min_size) | ((population > 0) & (present.sum() <= MOST_COMPARED)))
    named = np.sort(named[np.argsort(-population[named], kind="stable")[:MOST_COMPARED]])
    shares = [Share(groups.labels[at], *values[at].tolist()) for at in named.tolist()]
    axis = Ruler(0.0, float(values[named, 1:].max(initial=0.0)) or 1.0, Notation(True, 1))
    present[named] = False
    if present.any():
        label = count_of(int(present.sum()), "small group")
        shares.append(Share(label, *values[present].sum(axis=0).tolist()))
        axis = replace(axis, high=max(axis.high, *shares[-1][2:]))
    length = math.ceil(len(shares) / (1 if len(shares) <= _MOST_LISTED else 2))
    return Comparison(groups.name, [shares[at : at + length] for at in range(0, len(shares), length)], axis)


class Point(NamedTuple):
    label: str
    n: int
    observed: float
    mean: float
    lower: float
    upper: float
    outside: bool


class Check(NamedTuple):
    name: str
    points: list[Point]
    axis: Ruler
    listed: bool  # a row for each point, or else a scatter plot
    left_out: int  # groups
    capped: bool  # whether some of those are large enough to show


def checks(
    sample: FittedSample, variables: list[Breakdown], percent: bool, prob: float, min_size: int
) -> list[Check]:
    """The groups that are not shown are merged first, so that an identifier costs nothing to simulate."""
    size = math.prod(category_axis(sample.cells.record))
    columns: dict[object, Labels | pd.Series[int]] = {}
    kept = []
    for number, groups in enumerate(variables):
        largest = np.argsort(-groups.sizes, kind="stable")[: max(MOST_CHECKED // size, 1)]
        kept.append(shown := np.sort(largest[groups.sizes[largest] >= min_size]))
        codes = np.full(len(groups.labels) + 1, len(shown))
        codes[shown] = np.arange(len(shown))
        columns[str(number)] = Labels(
            codes[groups.codes], pd.Index([*groups.labels[shown], ""], dtype=object)
        )
    tables = group_checks(replace(sample, columns=columns), list(columns), prob=prob)
    return [
        _check(groups, table.iloc[: len(shown) * size], len(shown), percent, min_size)
        for groups, shown, table in zip(variables, kept, tables.values(), strict=True)
    ]


def _check(groups: Breakdown, table: pd.DataFrame, shown: int, percent: bool, min_size: int) -> Check:
    values = table[["observed", "mean", "lower", "upper"]].to_numpy(float)
    observed, _, lower, upper = values.T
    slack = 1e-9 * (upper - lower + np.abs(observed))
    outside = (observed < lower - slack) | (observed > upper + slack)
    points = list(map(Point, label_rows(table.index), table["n"], *values.T.tolist(), outside))
    axis = Ruler.around(values, Notation.of(table, percent=percent))
    sampled, large = int((groups.sizes > 0).sum()), int((groups.sizes >= min_size).sum())
    return Check(groups.name, points, axis, len(points) <= _MOST_LISTED, sampled - shown, large > shown)
