"""Which index levels of a table become rows, colours and panels, and in what order. Nothing is drawn here."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from quadmix.arrays import Ints
from quadmix.design.frames.labels import Labels, cross, texts
from quadmix.geography.area_tables import MOST_PANELS
from quadmix.plot.canvas import MOST_COLOURS

MOST_LABELS = 100  # more items are drawn side by side, and only some are named
_MOST_LINES = 320  # in one labelled panel
_MOST_ACROSS = 6
_LEAST_FILLED = 0.34
_OWN_UNITS = "indicator"  # its labels cannot share an axis
_PARTS = ("category", "category_", _OWN_UNITS)  # an average over their labels would mean nothing


@dataclass(frozen=True)
class Panel:
    """The intervals of one axes."""

    table: pd.DataFrame  # mean, lower and upper, and any marks
    items: Labels  # each row's place, and the text of each place
    colours: Labels | None  # its levels have the index level's name
    quantity: str  # the label of the axis of values
    item_name: str  # and of the other
    title: str = ""
    shares_axis: bool = False  # its values with the other panels that do

    @property
    def labelled(self) -> bool:
        return len(self.items.levels) <= MOST_LABELS

    @property
    def abreast(self) -> int:
        """The lines at each place. Colours that are nested, as regions over states, need no room."""
        crowded = self.colours is not None and np.bincount(self.items.codes).max() > 1
        return len(self.colours.levels) if self.colours is not None and crowded else 1


def arranged(
    table: pd.DataFrame,
    quantity: str,
    item_name: str | None,
    *,
    keys: "pd.Series[Any] | None" = None,
    order: str = "",
) -> list[list[Panel]]:
    """Rows of panels. The first index level gives the items, and later ones colours and panels, if they fit.

    Items are sorted by `keys`, which has a value for each row. They are called `item_name`, or after their
    index levels and the words of their `order`.
    """
    levels = [_level(table.index, level) for level in range(table.index.nlevels)]
    # Where all is one area, its categories are the items.
    settled = [own for own in levels if len(own.levels) == 1]
    varied = [own for own in levels if len(own.levels) > 1]
    if not varied or _name(varied[0]) == _OWN_UNITS:
        varied = [settled.pop(0), *varied] if settled else varied
    notes = [_title(own, 0) for own in settled if _name(own) is not None or own.levels[0] != "all"]
    quantity += f" ({'; '.join(notes)})" if notes else ""
    items, colours, panels = _roles(varied)
    # Categories keep their own order unless another is asked for.
    if keys is not None and (len(table) == 1 or (_name(items[0]) in _PARTS and keys.name == "mean")):
        keys, order = None, ""
    parts = [own for own in varied[1:] if _name(own) in _PARTS]
    if order and parts and _name(parts[0]) != _OWN_UNITS and len(items[0].levels) <= MOST_LABELS:
        order += f" ({parts[0].levels[0]})"
    if item_name is None:
        item_name = (", ".join(str(_name(own)) for own in items if _name(own) is not None) or "Areas") + order
    places = (
        _crossed(items) if len(levels) > 1 else Labels(np.arange(len(table)), items[0].levels[items[0].codes])
    )
    shares_axis = len(panels) > 0 and all(_name(own) not in _PARTS for own in panels)
    whole = Panel(table, places, colours, quantity, item_name, shares_axis=shares_axis)
    if keys is not None and whole.labelled:
        whole = _sorted(whole, keys.where(parts[0].codes == 0) if parts else keys)
    split = _crossed([replace(own, levels=pd.Index(_titles(own))) for own in panels]) if panels else None
    made = []
    for number, title in enumerate([""] if split is None else split.levels):
        rows = np.arange(len(table)) if split is None else np.flatnonzero(split.codes == number)
        own = replace(whole, table=table.iloc[rows], items=_taken(whole.items, rows), title=title)
        own = replace(own, colours=colours and _taken(colours, rows))
        for level in (level for level in panels if _name(level) == _OWN_UNITS):
            own = replace(own, quantity=f"{level.levels[level.codes[rows[0]]]} of {quantity}")
        # With no names to read across, each panel is clearest in its own order.
        made.append(own if keys is None or own.labelled else _sorted(own, keys.iloc[rows]))
    most = _MOST_ACROSS if whole.labelled else 1 + (len(made) > 4) + (len(made) > 12)
    across = math.ceil(len(made) / math.ceil(len(made) / most))
    return [made[first : first + across] for first in range(0, len(made), across)]


def _roles(levels: list[Labels]) -> tuple[list[Labels], Labels | None, list[Labels]]:
    """The levels of the items, that of the colours, and those of the panels."""
    first, colours, left = levels[0], None, list[Labels]()
    panels = [own for own in levels[1:] if _name(own) == _OWN_UNITS]
    others = [own for own in levels[1:] if _name(own) != _OWN_UNITS]
    if others and len(others[-1].levels) <= MOST_COLOURS:
        lines = len(_crossed([first, others[-1]]).levels)
        if lines == len(first.levels) or (len(first.levels) <= MOST_LABELS and lines <= _MOST_LINES):
            colours = others.pop()
    for own in reversed(others):
        fits = math.prod(len(one.levels) for one in (own, *panels)) <= MOST_PANELS
        # Panels of labels that few items share, as states over counties, would be mostly empty.
        filled = len(_crossed([first, own]).levels) > _LEAST_FILLED * len(first.levels) * len(own.levels)
        (panels if fits and filled else left).insert(0, own)
    items = [first, *left]
    if left and colours is not None and len(_crossed(items).levels) > MOST_LABELS:
        return items, None, [colours, *panels]
    return items, colours, panels


def _level(index: pd.Index, level: int) -> Labels:
    """In the order of the table's rows, with text for labels."""
    codes, labels = pd.factorize(index.get_level_values(level), use_na_sentinel=False)
    return Labels(codes, pd.Index(texts(labels), dtype=object, name=index.names[level]))


def _name(level: Labels) -> Any:
    return level.levels.name


def _title(level: Labels, number: int) -> str:
    plain = _name(level) is None or _name(level) in _PARTS
    return str(level.levels[number]) if plain else f"{_name(level)}: {level.levels[number]}"


def _titles(level: Labels) -> list[str]:
    return [_title(level, number) for number in range(len(level.levels))]


def _crossed(levels: list[Labels]) -> Labels:
    codes, cells = cross([own.codes for own in levels], [len(own.levels) for own in levels])
    labels, *others = (own.levels.to_numpy(dtype=object)[at] for own, at in zip(levels, cells, strict=True))
    for more in others:
        labels = labels + ", " + more
    return Labels(codes, pd.Index(labels, dtype=object))


def _taken(labels: Labels, rows: Ints) -> Labels:
    return Labels(labels.codes[rows], labels.levels)


def _sorted(panel: Panel, keys: "pd.Series[Any]") -> Panel:
    """By the mean of each item's keys, or the first if they are no numbers. Those with none come last."""
    items = panel.items
    grouped = keys.reset_index(drop=True).groupby(items.codes)
    by_item = grouped.mean() if keys.dtype.kind in "fiub" else grouped.first()
    order = by_item.reindex(range(len(items.levels))).sort_values(kind="stable").index.to_numpy()
    return replace(panel, items=Labels(np.argsort(order)[items.codes], items.levels[order]))
