"""The outcome against data sets simulated from the fit."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from quadmix.design.frames.areas import By, by_keys
from quadmix.design.frames.labels import texts
from quadmix.plot.arrangement import Panel, arranged
from quadmix.plot.canvas import checked_fit
from quadmix.plot.interval_panels import draw_panels
from quadmix.plot.outcome_histogram import whole_sample
from quadmix.progress import as_work
from quadmix.results.diagnostics.fitted_sample import FittedSample
from quadmix.results.diagnostics.group_checks import MOST_GROUPS, group_checks
from quadmix.results.estimates import check_draws
from quadmix.results.fit import Fit
from quadmix.results.prediction.cells import Cells
from quadmix.results.prediction.draw_tables import category_axis, trials_of
from quadmix.results.prediction.simulation import Seed

_MEMBER = "plot.predictive_check()"
_FEW_GROUPS = 20  # a column with more is sorted by its predictions, and is not shown unasked beside others
_MOST_UNASKED = 8  # columns


@as_work
def predictive_check(
    fit: Fit,
    by: By = None,
    *,
    draws: int = 50,
    seed: Seed = 0,
    data: Any = None,
    prob: float = 0.95,
    ax: Any = None,
) -> Any:
    """The observed outcome against data sets simulated from the fit. Rows count by their survey weights.

    Parameters
    ----------
    fit : Fit
    by : str or list of str, optional
        Columns. Each gets a panel of its groups' observed means, shares or rates, against the predicted ones.
        Numbers with many values are cut into bins, and "a:b" crosses two columns. Without `by`, a yes/no
        outcome is shown by the model's own columns, categories by their totals, and others as a histogram.
    draws : int
        The number of simulated data sets. Groups get at least 200, for their intervals.
    seed : int or numpy.random.Generator
    data : table, optional
        The fitted rows, for columns that the model does not use, or for a fit on Dask.
    prob : float
        That of the groups' intervals.
    ax : matplotlib.axes.Axes, optional

    Returns
    -------
    matplotlib.axes.Axes
        `ax`, or the first panel of a new figure.

    Examples
    --------
    >>> import quadmix as qm
    >>> data = qm.datasets.load("sleepstudy")
    >>> qm.plot.predictive_check(qm.fit("Reaction ~ Days", data), "Subject", data=data).get_xlabel()
    'Mean Reaction'
    """
    record, columns = checked_fit(fit)._record, by_keys(by)
    check_draws(draws, 1, "rows")
    sample = FittedSample.of(record, _MEMBER, data, columns)
    if not columns and _is_yes_or_no(sample.cells):
        columns = _own_columns(sample)
    if not columns:
        return whole_sample(ax, sample.cells, draws, seed)
    tables = group_checks(sample, columns, prob=prob, draws=draws, seed=seed)
    rows = [row for name, table in tables.items() for row in _panels(name, table, len(tables) > 1)]
    return draw_panels(ax, rows, estimate=f"Predicted, with\n{100 * prob:g}% interval")


def _is_yes_or_no(cells: Cells) -> bool:
    """Then the totals say nothing, as any model with an intercept meets them."""
    family = cells.record.family
    is_share = family.link_function.bounds == (0, 1) and math.prod(category_axis(cells.record)) <= 2
    return bool(is_share and trials_of(cells.rows).max() <= 1) or (
        family.link_function.is_identity and cells.record.binary_outcome
    )


def _own_columns(sample: FittedSample) -> list[str]:
    sizes = {name: len(sample.groups(name).levels) for name in sample.model_columns}
    usable = [name for name, size in sizes.items() if 1 < size <= MOST_GROUPS // 2]
    few = [name for name in usable if sizes[name] <= _FEW_GROUPS]
    return few[:_MOST_UNASKED] or sorted(usable, key=sizes.__getitem__)[:1]


def _panels(name: Any, table: pd.DataFrame, titled: bool) -> list[list[Panel]]:
    """One column's check. A group's label gives its sample size."""
    codes, groups = pd.factorize(table.index.get_level_values(0))
    sizes = table["n"].to_numpy()[:: len(table) // len(groups)]
    labels = pd.Index(texts(groups) + np.array([f" (n = {size:,})" for size in sizes.tolist()], dtype=object))
    levels = [labels[codes], *map(table.index.get_level_values, range(1, table.index.nlevels))]
    keys = table["mean"] if len(groups) > _FEW_GROUPS else None
    items = f"{name}{'' if keys is None else ', sorted by prediction'}"
    table = table.set_axis(pd.MultiIndex.from_arrays(levels))
    rows = arranged(table, table.attrs["statistic"], "" if titled else items, keys=keys)
    if not titled:
        return rows
    return [
        [replace(own, title=f"{name}: {own.title}" if own.title else items) for own in row] for row in rows
    ]
