"""The expected outcome along one predictor."""

from typing import Any

import numpy as np
import pandas as pd

from quadmix.design.frames.areas import By, by_keys
from quadmix.errors import QuadmixError
from quadmix.plot.arrangement import arranged
from quadmix.plot.canvas import (
    MOST_COLOURS,
    add_key,
    as_text,
    axes,
    checked_fit,
    colour_of,
    shortened,
    wrapped,
)
from quadmix.plot.interval_panels import draw_panels
from quadmix.progress import as_work
from quadmix.results.effects.changes import curve
from quadmix.results.effects.roles import Role
from quadmix.results.fit import Fit
from quadmix.results.prediction.outcome_scale import quantity_of


@as_work
def effect(
    fit: Fit,
    variable: str,
    data: Any = None,
    *,
    values: Any = None,
    by: By = None,
    weights: Any = None,
    prob: float = 0.95,
    ax: Any = None,
) -> Any:
    """A predictor's curve with its band: the average expected outcome if every row had each value.

    The arguments are those of `Fit.effect`. A factor gets an interval for each level. Each label of `by`, and
    each category of the outcome, gets a colour, and a curve covers the range that its own rows have.
    """
    record = checked_fit(fit)._record
    role = Role.of(record, variable)
    table = curve(role, record, data, values, by, weights, prob)
    keys = [table.index.get_level_values(level) for level in range(table.index.nlevels)]
    x = keys.pop(len(by_keys(by)))
    names = pd.Index([", ".join(map(str, key)) for key in zip(*keys, strict=True)] or [""] * len(table))
    if names.nunique() > MOST_COLOURS:
        raise QuadmixError(
            f"The plot would need {names.nunique():,} colours, and the limit is {MOST_COLOURS}. Give the "
            "rows of a few groups as data=, or a coarser by=."
        )
    quantity = f"{quantity_of(record)}, with {100 * prob:g}% interval"
    key_title = ", ".join(str(key.name) for key in keys)
    if role.levels is not None:
        table = table.set_axis(pd.MultiIndex.from_arrays([x, names.rename(key_title)]) if keys else x)
        return draw_panels(ax, arranged(table, quantity, variable))
    ax, order = (
        axes(ax, (6.4 + 0.07 * max(len(shortened(name)) for name in names.unique()), 4)),
        np.argsort(x, kind="stable"),
    )
    for number, name in enumerate(names.unique()):
        rows, colour = order[(names == name)[order]], colour_of(number)
        part = table.iloc[rows]
        ax.fill_between(x[rows], part["lower"], part["upper"], color=colour, alpha=0.2, linewidth=0)
        ax.plot(x[rows], part["mean"].to_numpy(), color=colour, label=as_text(shortened(name)))
    ax.set(xlabel=wrapped(variable, 5), ylabel=wrapped(quantity, 3.5))
    if keys:
        add_key(ax, title=key_title)
    return ax
