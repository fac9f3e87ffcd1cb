"""A point and an interval for each coefficient, level or area."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from quadmix.design.expansion import INTERCEPT
from quadmix.errors import QuadmixError
from quadmix.plot.arrangement import arranged
from quadmix.plot.canvas import MOST_COLOURS, checked_fit, chosen_names, interval_words
from quadmix.plot.given_values import numbers_by_row, values_by_row, warn_of_gaps
from quadmix.plot.interval_panels import draw_panels
from quadmix.plot.quantities import quantity_in
from quadmix.results.fit import Fit
from quadmix.results.parameters import find_factor
from quadmix.results.small_areas.area_notes import unsampled_rows
from quadmix.wording import listing, shown


def coefficients(fit: Fit, names: Sequence[str] | None = None, *, prob: float = 0.95, ax: Any = None) -> Any:
    """The fixed effects with their intervals: those in `names`, or all but intercepts and thresholds."""
    table = checked_fit(fit).fixef(prob=prob)
    expansion = fit._record.expansion
    levels = [j for j, column in enumerate(expansion.fixed_columns) if expansion.columns[column] == INTERCEPT]
    default = list(table.index.delete(levels)) or list(table.index)
    table = table.loc[chosen_names(names, list(table.index), default, "fixed effect")]
    return draw_panels(ax, arranged(table, f"Coefficient: {interval_words(prob)}", "Coefficients"), zero=True)


def group_effects(
    fit: Fit, factor: str | None = None, effect: str | None = None, *, prob: float = 0.95, ax: Any = None
) -> Any:
    """One effect of each level of a factor, sorted, with intervals. `effect` is by default its first."""
    factor = find_factor(checked_fit(fit)._record, factor)
    effects = [name for term in fit._record.terms if term.factor == factor for name in term.effects]
    table, title = fit.ranef(factor, prob=prob), factor
    if effects or effect is not None:
        (effect,) = chosen_names(effect, effects, effects[:1], f"effect of {shown(factor)}")
        title = f"{effect}|{factor}"
    if len(effects) > 1:
        table = table[table.index.get_level_values(1) == effect].droplevel(1)
    quantity, items = f"{title}: {interval_words(prob)}", f"Levels of {factor}, by mean"
    return draw_panels(ax, arranged(table, quantity, items, keys=table["mean"]), zero=True)


def poststratified(
    table: pd.DataFrame, *, sort_by: Any = "mean", raw: Any = None, truth: Any = None, ax: Any = None
) -> Any:
    """The estimate and interval of each area. An area with no respondents has a hollow point.

    Further index levels get colours or panels. With several panels, the first is returned.

    Parameters
    ----------
    table : pandas.DataFrame
        From `Fit.poststratify`, `Calibrated.poststratify` or `Fit.indicators`, or some of its rows. After
        `reset_index()`, the columns before `mean` name the areas.
    sort_by : str, pandas.Series or None
        A column of the table, or values by area. None keeps the table's order.
    raw : pandas.Series, optional
        Means by area to show beside the estimates, such as `survey.groupby("state")["y"].mean()`.
    truth : pandas.Series, dict or pandas.DataFrame, optional
        Known values, matched by label. A frame has a column for each category or indicator. A warning names
        the areas that have none.
    ax : matplotlib.axes.Axes, optional

    Examples
    --------
    >>> import quadmix as qm
    >>> schools = qm.datasets.load("schools_population")
    >>> fit = qm.fit("api00 ~ meals + stype", qm.datasets.load("schools_sample"))
    >>> table = fit.poststratify(schools, by="stype", weights="n")
    >>> qm.plot.poststratified(table, truth=schools.groupby("stype")["api00"].mean()).get_xlabel()
    'Mean api00, with 95% interval'
    """
    if not (isinstance(table, pd.DataFrame) and {"mean", "lower", "upper"} <= set(table.columns)):
        raise QuadmixError(
            "plot.poststratified draws a table with the columns mean, lower and upper, as "
            "fit.poststratify(...) returns. Give that, and any direct estimates as raw=."
        )
    if not len(table):
        raise QuadmixError("The table has no rows to plot. Check any filter that was applied to it.")
    numbered, table = table, _indexed_by_areas(table)
    raw, truth, sort_by = (_relabelled(given, numbered, table) for given in (raw, truth, sort_by))
    drawn = table[["mean", "lower", "upper"]].assign(unsampled=unsampled_rows(table))
    for name, given in {"raw": raw, "truth": truth}.items():
        if given is not None:
            drawn[name] = numbers_by_row(table, given, name)
    if truth is not None:
        warn_of_gaps(drawn["truth"])
    keys, order = None, ""
    if sort_by is not None:
        keys = values_by_row(table, sort_by, "sort_by", coarser=True)
        order = f", sorted by {'the values given' if keys.name is None else keys.name}"
    quantity = quantity_in(table) or "Estimate"
    if "prob" in table.attrs:
        quantity += f", with {100 * table.attrs['prob']:g}% interval"
    return draw_panels(ax, arranged(_areas_first(drawn), quantity, None, keys=keys, order=order))


def _indexed_by_areas(table: pd.DataFrame) -> pd.DataFrame:
    """Undo `reset_index()`, a merge or a trip through a file, whose row numbers could be taken for codes."""
    if table.index.names != [None] or table.index.dtype.kind not in "iu":
        return table
    first = int(table.columns.isin(["mean", "lower", "upper"]).argmax())
    names = [
        name for name, own in table.iloc[:, :first].items() if own.dtype.kind != "f" or (own % 1 == 0).all()
    ]
    return table.set_index(names, drop=False) if names else table


def _relabelled(given: Any, numbered: pd.DataFrame, table: pd.DataFrame) -> Any:
    """A Series on the row numbers of the table as it was given, as its columns are, follows those rows."""
    if table is numbered or not isinstance(given, pd.Series) or given.index.names != [None]:
        return given
    if not (given.index.is_unique and numbered.index.isin(given.index).all()):
        return given
    if (
        table.index.nlevels == 1
        and table.index.isin(given.index).all()
        and (table.index != numbered.index).any()
    ):
        raise QuadmixError(
            f"The index of a Series ({listing(given.index, 3)}) could hold the table's row numbers or its "
            f"{shown(table.index.name)}. Give the name of a column, or a dict by area."
        )
    return given.reindex(numbered.index).set_axis(table.index)


def _areas_first(table: pd.DataFrame) -> pd.DataFrame:
    """by=["eth", "state"] is drawn as by=["state", "eth"], as there are too many states for colours."""
    levels = list(range(table.index.nlevels))
    sizes = [table.index.get_level_values(level).nunique() for level in levels]
    if sizes[0] > MOST_COLOURS or max(sizes) <= MOST_COLOURS:
        return table
    return table.reorder_levels([levels.pop(int(np.argmax(sizes))), *levels])
