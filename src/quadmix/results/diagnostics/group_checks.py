"""Observed against predicted, group by group.

A group's statistic is Σ w y / Σ w u over its rows. The weight w is a frequency or a survey weight, and the
units u are its trials, its exposure, or 1. With categories, y is the count of each. The prediction is the
same statistic in data sets simulated from the fit, at the same rows and with the same group effects.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from quadmix.arrays import Floats, Ints, Matrix, totals
from quadmix.design.frames.labels import Labels, cross
from quadmix.design.rows import Rows
from quadmix.errors import QuadmixError
from quadmix.results.diagnostics.fitted_sample import FittedSample
from quadmix.results.display.digits import ESTIMATES
from quadmix.results.estimates import by_category, check_draws, cuts, estimates_of_draws
from quadmix.results.prediction.cells import Cells
from quadmix.results.prediction.draw_tables import category_axis, copies_of, trials_of
from quadmix.results.prediction.outcome_scale import quantity_of
from quadmix.results.prediction.simulation import Block, Seed, Simulation
from quadmix.results.record import Record
from quadmix.wording import shown

MOST_GROUPS = 50_000  # of all columns together, times the categories
_DRAWS = (200, 1_000)  # for many distinct rows, and for few
_QUICK_NUMBERS = 20_000_000


def observed_means(sample: FittedSample, by: Sequence[Any]) -> pd.DataFrame:
    """`n` and `observed` for each combination of the columns `by`, indexed as `poststratify` would.

    Nothing is binned, and rows that lack a label are left out. `n` counts frequencies and trials.
    """
    cells, labels = sample.cells, [sample.labels(name) for name in by]
    if not labels:
        return _observed(cells, np.zeros(len(cells), np.intp), pd.Index(["all"]))
    kept = np.flatnonzero(np.min([own.codes for own in labels], axis=0) >= 0)
    codes, found = cross([own.codes[kept] for own in labels], [len(own.levels) for own in labels])
    index = pd.MultiIndex.from_arrays(
        [own.levels[at] for own, at in zip(labels, found, strict=True)], names=[*by]
    )
    some = cells if len(kept) == len(cells) else cells.take(kept)
    return _observed(some, codes, index if len(by) > 1 else index.get_level_values(0))


def group_checks(
    sample: FittedSample, columns: Sequence[Any], *, prob: float = 0.95, draws: int = 1, seed: Seed = 0
) -> dict[Any, pd.DataFrame]:
    """For each column, its groups' `n` and `observed`, and the usual estimates of the predicted statistic.

    One simulation serves all the columns. It has at least `draws` data sets, and at least 200.
    """
    cells, probabilities, size = sample.cells, cuts(prob), math.prod(category_axis(sample.cells.record))
    groups = {name: sample.groups(name) for name in columns}
    starts = np.cumsum([0, *(len(own.levels) for own in groups.values())])
    if not groups:
        return {}
    if starts[-1] * size > MOST_GROUPS:
        name = max(groups, key=lambda name: len(groups[name].levels))
        raise QuadmixError(
            f"{shown(name)} has {len(groups[name].levels):,} levels, and a check takes "
            f"{MOST_GROUPS // size:,} groups in all. Check by a coarser column."
        )
    check_draws(draws, starts[-1] * size, "groups")
    sums, tables = _simulated_sums(cells, list(groups.values()), starts, draws, seed), {}
    for (name, own), part in zip(groups.items(), np.split(sums, starts[1:-1]), strict=True):
        part /= totals(own.codes, cells.rows.represented * _units(cells))[:, None]
        predicted = estimates_of_draws(part.reshape(len(part) * size, -1), probabilities)
        table = _observed(cells, own.codes, own.levels.rename(name))
        tables[name] = table.assign(**dict(zip(ESTIMATES, predicted.T, strict=True)))
    return tables


def has_exposure(record: Record, rows: Rows) -> bool:
    """Whether an offset multiplies the expected outcome."""
    return rows.offset is not None and record.family.link_function.bounds == (0, np.inf)


def exposures(cells: Cells) -> Floats:
    """(rows,) the factor by which an offset multiplies an expected count; ones under other links."""
    rows = cells.rows
    return np.exp(np.asarray(rows.offset)) if has_exposure(cells.record, rows) else np.ones(len(rows))


def _units(cells: Cells) -> Floats:
    return exposures(cells) * trials_of(cells.rows)


def _observed(cells: Cells, codes: Ints, index: pd.Index) -> pd.DataFrame:
    rows, count, size = cells.rows, len(index), math.prod(category_axis(cells.record))
    y, weights = np.asarray(rows.y), rows.represented
    if size > 1 and y.ndim == 1:
        sums = totals(codes * size + y.astype(np.intp), weights, count * size).reshape(count, size)
    else:
        sums = np.column_stack([totals(codes, weights * own, count) for own in np.atleast_2d(y.T)])
    means = sums / totals(codes, weights * _units(cells), count)[:, None]
    sizes = np.rint(totals(codes, copies_of(rows) * trials_of(rows), count)).astype(np.int64)
    table = pd.DataFrame(
        {"n": sizes.repeat(size), "observed": means.ravel()}, by_category(index, cells.record)
    )
    rate = f"{cells.record.outcome} per unit of exposure"
    table.attrs["statistic"] = rate if has_exposure(cells.record, rows) else quantity_of(cells.record)
    return table


def _simulated_sums(cells: Cells, groups: list[Labels], starts: Ints, draws: int, seed: Seed) -> Floats:
    """(groups of all columns, K · draws) of Σ w y. Rows that are alike in everything are drawn as one."""
    record, rows, size = cells.record, cells.rows, math.prod(category_axis(cells.record))
    alike = (rows.survey_weights, record.family.sizes(rows), *(own.codes for own in groups))
    positions, inverse = cells.distinct(*alike)
    merged, copies = cells.take(positions), totals(inverse, copies_of(rows))
    weights = merged.rows.represented / copies_of(merged.rows)
    places = np.column_stack([own.codes[positions] for own in groups]) + starts[:-1]
    draws = max(draws, int(np.clip(_QUICK_NUMBERS // (max(len(merged), starts[-1]) * size), *_DRAWS)))
    simulation = Simulation.random(record, draws, seed)
    sums, rng = np.zeros((starts[-1], size, draws)), simulation.noise()
    sizes = (record.family.sizes(merged.rows).T * copies).T
    for block in simulation.cells(merged):
        drawn = _totals(record, block, copies[block.rows], sizes[block.rows], rng)
        used, local = np.unique(places[block.rows].ravel(), return_inverse=True)
        entries = weights[block.rows].repeat(len(groups)), local, np.arange(len(drawn) + 1) * len(groups)
        members: Matrix = sparse.csc_array(entries, shape=(len(used), len(drawn)))
        sums[used, :, block.draws] += (members @ drawn.reshape(len(drawn), -1)).reshape(len(used), size, -1)
    return sums.reshape(len(sums), -1)


def _totals(record: Record, block: Block, copies: Floats, sizes: Floats, rng: np.random.Generator) -> Floats:
    """The sum of new outcomes over each row's copies, whose sizes add up to `sizes`."""
    family, mean = record.family, record.family.link_function.inverse(block.values)
    if family.non_conjugate is None:
        return family.draw(mean * copies[:, None], sizes, block.dispersion, rng)
    return family.non_conjugate.draw_total(mean, sizes, block.dispersion, rng)
