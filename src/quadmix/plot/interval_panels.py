"""Drawing panels of intervals: a labelled row for each item, or where labels would collide, a column."""

from typing import Any

import numpy as np

from quadmix.arrays import Bools, Floats
from quadmix.plot.arrangement import Panel
from quadmix.plot.canvas import add_key, as_text, colour_of, divided, shortened, wrapped

_ESTIMATE = "Estimate"
_UNSAMPLED = "C3"
_NAMED = 12  # items, of those that are too many to label
_MANY = 1_000  # items, past which a vector file would be slow to open
_MARKS: dict[str, dict[str, Any]] = {
    "raw": {"label": "Raw mean", "marker": "x"},
    "truth": {"label": "Truth", "marker": "D"},
    "observed": {"label": "Observed", "marker": "x"},
}


def draw_panels(ax: Any, rows: list[list[Panel]], *, zero: bool = False, estimate: str = _ESTIMATE) -> Any:
    """Returns `ax`, or the first axes of a new figure. `estimate` is the key's word for the intervals."""
    panels = [panel for row in rows for panel in row]
    across = max(map(len, rows))
    has_key = any(own.colours is not None or _marks(own) or _unsampled(own).any() for own in panels)
    inches = max(_width(row) for row in rows)
    letters = max(
        (len(shortened(text)) for own in panels if own.labelled for text in own.items.levels), default=0
    )
    width = inches + 0.9 + 0.07 * letters + 1.5 * has_key
    heights = [_height(row[0], len(rows)) for row in rows]
    # The key hangs beside the first row. If it were longer, the layout would squeeze every panel to fit it.
    heights[0] = max(heights[0], _key_height(panels))
    axes = divided(ax, [*map(len, rows)], width, heights, "panels")
    spots = [(number, column) for number, row in enumerate(rows) for column in range(len(row))]
    for own, panel, (number, column) in zip(axes, panels, spots, strict=True):
        _intervals(own, panel, zero, estimate)
        _items(own, panel, heights[number], inches / len(rows[number]), first=column == 0)
        if not panel.labelled:
            own.set_ylabel(wrapped(panel.quantity, heights[number] - 1) if column == 0 else "")
        elif number == len(rows) - 1 or not rows[number + 1][0].labelled:
            own.set_xlabel(wrapped(panel.quantity, inches / len(rows[number])))
        own.set_title(wrapped(panel.title, inches / len(rows[number])), loc="left", fontsize="medium")
        if len(rows[number]) > 1:
            own.locator_params(axis="x" if panel.labelled else "y", nbins=4)
    if sharing := [own for own, panel in zip(axes, panels, strict=True) if panel.shares_axis]:
        _share(sharing, "x" if panels[0].labelled else "y")
    if has_key:
        colours = next((own.colours.levels.name for own in panels if own.colours is not None), None)
        title = colours if colours != "category" else None if estimate == _ESTIMATE else estimate
        add_key(axes[min(across, len(rows[0])) - 1], axes, title)
    return axes[0] if ax is None else ax


def _width(row: list[Panel]) -> float:
    """Inches, without labels and key."""
    return max(4.8, 2.3 * len(row)) if row[0].labelled else max(8.0, 5.0 * len(row))


def _height(panel: Panel, rows: int) -> float:
    if not panel.labelled:
        return 4.4 if rows == 1 else 3.0
    each = max(0.2 if len(panel.items.levels) <= 30 else 0.16, 0.075 * panel.abreast + 0.03)
    height = 0.65 + each * len(panel.items.levels)
    return max(height, 2.0) if rows == 1 else height


def _key_height(panels: list[Panel]) -> float:
    """Inches, with room for a title and the marks. A key with no colours is short enough for any panel."""
    colours = max((len(own.colours.levels) for own in panels if own.colours is not None), default=0)
    return 1.5 + 0.19 * colours if colours else 0.0


def _marks(panel: Panel) -> list[str]:
    return [name for name in _MARKS if name in panel.table]


def _unsampled(panel: Panel) -> Bools:
    table = panel.table
    return table["unsampled"].to_numpy(bool) if "unsampled" in table else np.zeros(len(table), dtype=bool)


def _intervals(ax: Any, panel: Panel, zero: bool, estimate: str) -> None:
    table, colours, labelled, count = panel.table, panel.colours, panel.labelled, len(panel.items.levels)
    places = panel.items.codes + 1.0
    if colours is not None and panel.abreast > 1:
        places += 0.85 * (colours.codes - (panel.abreast - 1) / 2) / panel.abreast
    mean, lower, upper = (table[name].to_numpy(float, na_value=np.nan) for name in ("mean", "lower", "upper"))
    size = (4.5 if panel.abreast == 1 else 4.0) if labelled else float(np.clip(50 / count**0.5, 1.2, 3.5))
    thickness = 1.5 if labelled else float(np.clip(450 / count, 0.3, 1.5))
    unsampled, in_order, many = _unsampled(panel), np.argsort(places, kind="stable"), count > _MANY

    def points(chosen: Bools, values: Floats, **style: Any) -> None:
        rows = in_order[chosen[in_order]]
        pair = (values[rows], places[rows]) if labelled else (places[rows], values[rows])
        ax.plot(
            *pair, **{"linestyle": "none", "marker": "o", "markersize": size, "rasterized": many, **style}
        )

    def lines(chosen: Bools, colour: Any) -> None:
        rows, style = in_order[chosen[in_order]], {"linewidth": thickness, "rasterized": many, "zorder": 1.6}
        draw = ax.hlines if labelled else ax.vlines
        draw(places[rows], lower[rows], upper[rows], color=colour, alpha=0.6 if labelled else 0.45, **style)

    if zero:
        (ax.axvline if labelled else ax.axhline)(0, color="0.6", linewidth=0.8, zorder=1.5)
    everything = np.ones(len(table), dtype=bool)
    # Among many points a hollow one would be lost, so it takes a colour of its own.
    apart = unsampled & (colours is None and not labelled)
    names = [estimate] if colours is None else [as_text(shortened(name)) for name in colours.levels]
    shades = [
        (everything if colours is None else colours.codes == k, colour_of(k)) for k in range(len(names))
    ]
    for name, (rows, colour) in zip(names, shades, strict=True):
        lines(rows & ~apart, colour)
        points(rows & ~apart, mean, color=colour, label=name, zorder=3)
        if (rows & unsampled).any():
            edge = _UNSAMPLED if apart.any() else colour
            points(
                rows & unsampled,
                mean,
                color=edge,
                mfc="white",
                mew=min(size / 4 + 0.2, 1),
                markersize=max(size, 1.6),
                zorder=3.1,
            )
    if apart.any():
        lines(apart, _UNSAMPLED)
    if unsampled.any():
        points(
            ~everything, mean, color=_UNSAMPLED if apart.any() else "0.4", mfc="white", label="No respondents"
        )
    for name in _marks(panel):
        values, style = table[name].to_numpy(float), _MARKS[name] | {"mew": min(size / 4, 1), "zorder": 4}
        if name == "truth":
            points(everything, values, **style, color="black", markersize=0.65 * size)
        elif name == "raw":
            points(
                everything, values, **style, color="C1" if colours is None else "0.4", markersize=size + 0.5
            )
        else:
            slack = 1e-9 * np.maximum(np.abs(lower), np.abs(upper))
            outside = (values < lower - slack) | (values > upper + slack)
            points(~outside, values, **style, color="black", markersize=size + 0.5)
            style |= {
                "marker": "X",
                "mew": 0.6,
                "mec": "black",
                "markersize": max(1.7 * size, 5),
                "label": None,
            }
            for rows, colour in [(everything, "crimson")] if colours is None else shades:
                points(outside & rows, values, **style, color=colour)
            if outside.any():
                style |= {"label": "Observed, outside\nthe interval"}
                points(~everything, values, **style, color="crimson" if colours is None else "0.8")


def _items(ax: Any, panel: Panel, height: float, width: float, *, first: bool) -> None:
    """The axis of the items. Only the `first` labelled panel of a row names them."""
    labels, count = panel.items.levels, len(panel.items.levels)
    if not panel.labelled:
        ticks = np.linspace(0, count - 1, _NAMED).round().astype(np.intp)
        names = [as_text(shortened(label, 22)) for label in labels[ticks]]
        ax.set_xticks(ticks + 1, names, fontsize="small", rotation=30, ha="right", rotation_mode="anchor")
        words = f"{panel.item_name} ({_NAMED} of {count:,} named)".strip()
        ax.set(xlabel=wrapped(words, width), xlim=(-0.01 * count, 1.01 * count + 1))
        return
    if first:
        names = [as_text(shortened(label)) for label in labels]
        ax.set_yticks(np.arange(1, count + 1), names, fontsize="small")
        ax.set_ylabel(wrapped(panel.item_name, height - 0.5))
    else:
        ax.set_yticks([])
    if count > 8 or panel.abreast > 1:  # stripes lead the eye from a label to its intervals
        stripes = [(row - 0.5, row + 0.5) for row in range(2, count + 1, 2)]
        edges, style = np.ravel(stripes), {"color": "0.95", "linewidth": 0, "zorder": 0}
        shaded = np.tile([True, True, False], len(stripes))
        y = np.insert(edges, np.arange(2, len(edges) + 1, 2), 0)
        ax.fill_betweenx(y, 0, 1, where=shaded, transform=ax.get_yaxis_transform(), **style)
    ax.set_ylim(count + 0.6, 0.4)
    if height > 7:
        ax.tick_params(axis="x", top=True, labeltop=True)


def _share(axes: list[Any], axis: str) -> None:
    limits = np.array([getattr(own, f"get_{axis}lim")() for own in axes])
    for own in axes:
        own.set(**{f"{axis}lim": (limits.min(), limits.max())})
