"""Estimates as the colours of areas on a map."""

from typing import Any

import numpy as np
import pandas as pd

from quadmix.arrays import Bools, Floats, totals
from quadmix.errors import QuadmixError
from quadmix.extras import require
from quadmix.geography.area_tables import Painted, painted
from quadmix.geography.colour_scales import NO_ESTIMATE, colour_scale
from quadmix.geography.outlines import outlines
from quadmix.geography.rings import Rings
from quadmix.geography.shapes import read_shapes
from quadmix.plot.canvas import MOST_COLOURS, as_text, colour_of, key_of, pyplot, shortened
from quadmix.plot.quantities import quantity_in
from quadmix.results.prediction.winners import CHANCE_TO_WIN
from quadmix.results.small_areas.area_notes import unsampled_rows
from quadmix.wording import listing, shown

_DETAIL = 4_000  # steps across a single map: finer than a page printed at 300 dots an inch
_BLANK = {"facecolor": NO_ESTIMATE, "edgecolor": "0.45", "hatch": "/////", "linewidth": 0.3}
_DOTTED = {"facecolor": "none", "edgecolor": "0.1", "hatch": "...", "linewidth": 0}
_UNLIKE = ("indicator", "effect")  # index levels whose labels each have their own units
_OF_ESTIMATE = {
    "sd": "posterior sd",
    "variance": "posterior variance",
    "median": "posterior median",
    "lower": "lower end of the interval",
    "upper": "upper end of the interval",
    "se": "standard error",
}


def choropleth(
    table: Any, shapes: Any, *, key: str | None = None, column: Any = "mean", ax: Any = None
) -> Any:
    """A map with each area in the colour of its estimate.

    Areas without a shape and shapes without an estimate are named in a warning; the latter are hatched.
    Areas with no respondents are dotted.

    Parameters
    ----------
    table : data frame or Series
        With the areas' labels in its index or in a column, as from `Fit.poststratify`, `Fit.ranef`,
        `direct` or ``Fit.winners(...).areas``. Further labels, such as ``category``, give a panel each.
    shapes : path, dict or GeoDataFrame
        GeoJSON, or anything with ``__geo_interface__``. Longitude and latitude are projected.
    key : str, optional
        The property that holds the areas' labels; ``"id"`` for the features' ids. By default the one that
        matches most of them. Leading zeros, type, letter case and spaces do not break a match.
    column : label, optional
        The column to draw: numbers, or up to 12 different labels.
    ax : matplotlib.axes.Axes, optional
        For panels, one that they share or one for each.

    Returns
    -------
    matplotlib.axes.Axes
        For panels, an array with the axes of each.

    Examples
    --------
    >>> import quadmix as qm
    >>> results = qm.datasets.load("election88_states")
    >>> ax = qm.plot.map(results, qm.datasets.load("us_states"), column="bush_share")
    >>> ax.collections[0].colorbar.ax.get_ylabel()
    'bush_share'
    """
    pyplot()
    found = read_shapes(shapes)
    paint = painted(table, found, key, column)
    if paint.classes is not None and len(paint.classes) > MOST_COLOURS:
        raise QuadmixError(
            f"{shown(paint.column)} holds {len(paint.classes):,} labels ({listing(paint.classes, 3)}), and a "
            f"map can tell {MOST_COLOURS} apart. If they are numbers, convert them; otherwise merge some."
        )
    rings = outlines(found, _DETAIL / np.sqrt(len(paint.values)), in_place=True)
    # Small areas come last, so that an enclave shows even where there is no hole for it.
    order = np.argsort(-totals(rings.features, rings.signed_areas(), found.count)[found.drawn], kind="stable")
    values, unsorted = paint.values[:, found.drawn][:, order], _paths(rings)
    paths, corners = [unsorted[i] for i in order], np.array([rings.points.min(0), rings.points.max(0)])
    width, height = corners[1] - corners[0]
    own_bars = paint.classes is None and len(values) > 1 and any(name in _UNLIKE for name in paint.by)
    panels = _panels(ax, len(values), height / max(width, 1e-9 * height), own_bars=own_bars)
    unsampled = _unsampled(table, paint)[:, found.drawn][:, order]
    layers = [_draw(*one, paths, corners) for one in zip(panels, values, unsampled, strict=True)]
    for panel, labels in zip(panels, paint.panels, strict=True):
        if labels:
            panel.set_title(as_text(", ".join(map(_title, paint.by, labels))), fontsize="medium")
    _colour(layers, values, paint, table, around=None if len(values) == 1 or np.ndim(ax) else ax)
    marks = [("No estimate", _BLANK, np.isnan(values)), ("No respondents", _DOTTED, unsampled)]
    _add_key(panels, paint, {name: style for name, style, has in marks if has.any()}, own_figure=ax is None)
    return panels[0] if len(panels) == 1 else np.array(panels, dtype=object)


def _unsampled(table: Any, paint: Painted) -> Bools:
    """(panels, features) the areas with no respondents, as far as the table's notes name them."""
    if not isinstance(table, pd.DataFrame | pd.Series):
        return np.zeros(paint.values.shape, dtype=bool)
    return np.append(unsampled_rows(table), False)[paint.rows] & ~np.isnan(paint.values)


def _title(name: Any, label: str) -> str:
    """A bare code would say nothing."""
    if (name, label) == ("effect", "1"):
        return "Intercept"
    is_word = any(letter.isalpha() for letter in label) and label not in ("True", "False")
    return shortened(label if is_word or name is None else f"{name} = {label}")


def _paths(rings: Rings) -> list[Any]:
    """One path for each feature that has rings."""
    path = require("matplotlib.path", "plot", "Plotting").Path
    points = np.insert(rings.points, rings.starts + rings.sizes, rings.points[rings.starts], axis=0)
    starts = rings.starts + np.arange(len(rings.sizes))
    codes = np.full(len(points), path.LINETO)
    codes[starts], codes[starts + rings.sizes] = path.MOVETO, path.CLOSEPOLY
    cuts = starts[1:][np.diff(rings.features) > 0]
    return [path(*own) for own in zip(np.split(points, cuts), np.split(codes, cuts), strict=True)]


def _panels(ax: Any, count: int, tallness: float, *, own_bars: bool) -> list[Any]:
    if np.ndim(ax):
        if np.size(ax) != count:
            raise QuadmixError(f"ax has {np.size(ax)} axes, and the table needs {count}. Give that many.")
        return list(np.ravel(ax))
    tallness = float(np.clip(tallness, 0.35, 2.2))
    # The fewest empty places, in a figure not far from 3 by 2.
    columns = min(
        range(1, count + 1),
        key=lambda n: abs(np.log(n / (-(-count // n) * tallness) / 1.8)) + 2 * (-count % n) / count,
    )
    rows = -(-count // columns)
    if ax is None:
        width = min(6.0 / max(tallness * 1.1, 1), 11 / columns, 9 / (rows * tallness))
        size = (
            columns * (width + 0.9 * own_bars) + 1.2 * (not own_bars),
            rows * (width * tallness + 0.3) + 0.2,
        )
        figure = pyplot().figure(figsize=size, layout="compressed")
        return [figure.add_subplot(rows, columns, place + 1) for place in range(count)]
    if count == 1:
        return [ax]
    ax.set_axis_off()
    corners = [(place % columns / columns, 1 - (place // columns + 1) / rows) for place in range(count)]
    return [
        ax.inset_axes([*corner, (0.7 if own_bars else 0.96) / columns, 0.85 / rows]) for corner in corners
    ]


def _draw(ax: Any, values: Floats, unsampled: Bools, paths: list[Any], corners: Floats) -> Any:
    """Returns the layer of the areas that have values, which has no colour scale yet."""
    collection = require("matplotlib.collections", "plot", "Plotting").PathCollection
    known, blank = np.flatnonzero(~np.isnan(values)), np.flatnonzero(np.isnan(values))
    width = float(np.clip(3 / np.sqrt(len(paths)), 0.04, 0.4))
    layer = collection([paths[i] for i in known], array=values[known], edgecolor="0.25", linewidth=width)
    ax.add_collection(layer, autolim=False)
    if len(blank):
        style = _BLANK | {"linewidth": width}
        ax.add_collection(collection([paths[i] for i in blank], **style), autolim=False)
    if unsampled.any():
        ax.add_collection(collection([paths[i] for i in np.flatnonzero(unsampled)], **_DOTTED), autolim=False)
    ax.update_datalim(corners)
    xlim, ylim = corners.T + np.array([-0.01, 0.01]) * np.ptp(corners, axis=0).max()
    ax.set(xlim=xlim, ylim=ylim, aspect="equal")
    ax.set_axis_off()
    return layer


def _colour(layers: list[Any], values: Floats, paint: Painted, table: Any, around: Any) -> None:
    """Give like panels one scale and one colour bar. `around` is the axes that hold them all, if any do."""
    colors = require("matplotlib.colors", "plot", "Plotting")
    if paint.classes is not None:
        palette = colors.ListedColormap([colour_of(number) for number in range(len(paint.classes))])
        for layer in layers:
            layer.set(cmap=palette, clim=(-0.5, len(paint.classes) - 0.5))
        return
    chances = quantity_in(table) == CHANCE_TO_WIN
    label = f"Chance that {paint.column} comes first" if chances else _quantity(table, paint.column)
    kinds = [
        tuple(own for name, own in zip(paint.by, labels, strict=True) if name in _UNLIKE)
        for labels in paint.panels
    ]
    for kind in dict.fromkeys(kinds):
        scale = colour_scale(values[[own == kind for own in kinds]].ravel(), chances=chances)
        palette = colors.LinearSegmentedColormap.from_list("quadmix", scale.colours, N=1024)
        norm = colors.Normalize(scale.low, scale.high)
        like = [layer for layer, own in zip(layers, kinds, strict=True) if own == kind]
        for layer in like:
            layer.set(cmap=palette, norm=norm)
        words = f"{shortened(kind[-1])} of {label}" if "indicator" in paint.by else label
        if len(set(kinds)) == 1:
            _add_bar(like[0], [around] if around is not None else [layer.axes for layer in like], words)
        else:
            for layer in (layer for layer in like if layer.get_paths()):
                _add_bar(layer, [layer.axes], words)


def _add_bar(layer: Any, beside: list[Any], label: str) -> None:
    figure = beside[0].figure
    if len(beside) == 1:
        width = 0.03 * np.clip(beside[0].get_data_ratio(), 1, 5)
        bar = figure.colorbar(layer, cax=beside[0].inset_axes([1 + width, 0.1, width, 0.8]))
    else:
        bar = figure.colorbar(layer, ax=beside, shrink=0.7, aspect=25, pad=0.02)
    bar.set_label(as_text(label))
    bar.outline.set_linewidth(0.4)


def _quantity(table: Any, column: Any) -> str:
    quantity = quantity_in(table)
    if quantity is None or column not in ("mean", *_OF_ESTIMATE):
        return shortened(str(column))
    return shortened(quantity, 60) + ("" if column == "mean" else f": {_OF_ESTIMATE[column]}")


def _add_key(panels: list[Any], paint: Painted, marks: dict[str, Any], *, own_figure: bool) -> None:
    patch = require("matplotlib.patches", "plot", "Plotting").Patch
    classes = [] if paint.classes is None else list(paint.classes)
    handles = [patch(facecolor=colour_of(number)) for number in range(len(classes))]
    handles += [patch(**style) for style in marks.values()]
    if not handles:
        return
    labels = [as_text(shortened(str(name))) for name in classes] + list(marks)
    title = as_text(shortened(str(paint.column))) if classes else None
    style = {"frameon": False, "ncols": min(len(handles), 4), "title": title}
    if own_figure and len(panels) > 1:
        key_of(panels[0].figure, handles, labels, loc="outside lower center", **style)
    else:
        key_of(panels[-1], handles, labels, loc="upper center", bbox_to_anchor=(0.5, 0), **style)
