"""The estimates as maps: SVG paths, which several maps share, and each map's colours."""

from dataclasses import dataclass
from itertools import zip_longest
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from quadmix.design.frames.labels import plain, texts
from quadmix.errors import DataError, warn
from quadmix.geography.area_keys import Match, match_areas, warn_of_unmatched
from quadmix.geography.area_tables import MOST_PANELS
from quadmix.geography.colour_scales import colour_scale
from quadmix.geography.outlines import outlines
from quadmix.geography.shapes import Shapes
from quadmix.results.report.notation import Notation, Ruler, label_columns, levels_of

_SIDE = 4_000  # units on the longer side, so that coordinates can be whole numbers
_DETAIL = 1_200  # about a pixel of the largest map


@dataclass(frozen=True)
class MappedLevel:
    """Which column of `by` names the shapes, and how its labels pair with them."""

    shapes: Shapes
    level: int
    areas: pd.Index
    match: Match

    @classmethod
    def of(cls, shapes: Shapes, index: pd.Index, key: Any) -> "MappedLevel":
        found, errors = [], []
        for level, labels in enumerate(levels_of(index)):
            areas = plain(labels.unique())
            try:
                found.append(cls(shapes, level, areas, match_areas(shapes, areas, key)))
            except DataError as error:
                errors.append((len(areas), error))
        if not found:
            raise max(errors, key=lambda pair: pair[0])[1]
        return max(found, key=lambda own: int((own.match.areas >= 0).sum()))


class Patch(NamedTuple):
    path: int
    colour: str | None  # None without an estimate
    text: str
    unsampled: bool


class Choropleth(NamedTuple):
    title: str
    patches: list[Patch]
    colours: tuple[str, ...]
    axis: Ruler


class Maps(NamedTuple):
    column: str  # of `by`, which names the shapes
    width: int
    height: int
    paths: dict[int, str]  # by feature
    maps: list[Choropleth]
    without_shape: list[str]
    without_estimate: list[str]
    credit: str


def area_maps(table: pd.DataFrame, mapped: MappedLevel, notation: Notation, has_categories: bool) -> Maps:
    """One map for each combination of the table's other levels. The maps of a category share a scale."""
    shapes, match, areas = mapped.shapes, mapped.match, mapped.areas
    index = table.index.set_names([None] * table.index.nlevels)
    warn_of_unmatched(shapes, match, areas)
    paths, width, height = _paths(shapes)
    features = np.array(list(paths))
    area_names = np.append(texts(areas), "")
    own_names = np.append(texts(match.labels.levels), "(no name)")[match.labels.codes]
    names = np.where(match.areas >= 0, area_names[match.areas], own_names)[features]

    others = (
        index.droplevel(mapped.level) if isinstance(index, pd.MultiIndex) else pd.Index([""] * len(index))
    )
    titles = others.unique()
    panel = titles.get_indexer(others)
    if len(titles) > MOST_PANELS:
        warn(f"Of {len(titles):,} maps, the report draws the first {MOST_PANELS}. The table has them all.")
    rows = np.full((len(titles), len(areas) + 1), -1)
    rows[panel, areas.get_indexer(plain(index.get_level_values(mapped.level)))] = np.arange(len(index))
    category = index.get_level_values(-1).factorize()[0] if has_categories else np.zeros(len(index), np.intp)
    means, unsampled = np.append(table["mean"], np.nan), np.append(table["n"] == 0, False)
    readings = [*_readings(table, notation), "no estimate"]

    maps, drawn = [], rows[:MOST_PANELS, match.areas[features]]  # the table's row of each feature in each map
    headers = list(map(str, table.index.names))
    column = headers.pop(mapped.level)
    for title, own in zip(_captions(titles[:MOST_PANELS], headers, has_categories), drawn, strict=True):
        scale = colour_scale(means[drawn[category[drawn] == category[own.max()]]])
        patches = [
            Patch(path, None if row < 0 else colour, f"{name}: {readings[row]}", unsampled[row])
            for path, colour, name, row in zip(paths, scale.colours_of(means[own]), names, own, strict=True)
        ]
        maps.append(Choropleth(title, patches, scale.colours, Ruler(scale.low, scale.high, notation)))
    lost = area_names[:-1][~np.isin(np.arange(len(areas)), match.areas[features])]
    blank = list(dict.fromkeys(names[match.areas[features] < 0]))
    return Maps(column, width, height, paths, maps, list(lost), blank, shapes.credit)


def _captions(titles: pd.Index, headers: list[str], has_categories: bool) -> list[str]:
    """A label such as 0 needs its column's name. A category speaks for itself."""
    prefixes = [f"{header}: " for header in headers[: len(headers) - has_categories]]
    return [
        " · ".join(prefix + label for prefix, label in zip_longest(prefixes, labels, fillvalue=""))
        for labels in zip(*label_columns(titles), strict=True)
    ]


def _readings(table: pd.DataFrame, notation: Notation) -> list[str]:
    return [
        f"{notation(mean)} ({notation.interval(lower, upper)})"
        + ("" if np.isnan(n) else f", sample of {n:,.0f}" if n else ", not sampled")
        for mean, lower, upper, n in table[["mean", "lower", "upper", "n"]].to_numpy(float).tolist()
    ]


def _paths(shapes: Shapes) -> tuple[dict[int, str], int, int]:
    """Each feature's path, and the size of the drawing. Steps from point to point are short to write."""
    rings = outlines(shapes, _DETAIL)
    points = np.rint(rings.points * _SIDE).astype(int)
    width, height = points.max(axis=0).tolist()
    points[:, 1] = height - points[:, 1]
    steps = np.diff(points, axis=0, prepend=points[:1])
    steps[rings.starts] = points[rings.starts]
    pairs = [f"{x} {y}" for x, y in steps.tolist()]
    paths: dict[int, str] = {}
    for feature, start, size in zip(rings.features.tolist(), rings.starts, rings.sizes, strict=True):
        ring = f"M{pairs[start]}l{' '.join(pairs[start + 1 : start + size])}z".replace(" -", "-")
        paths[feature] = paths.get(feature, "") + ring
    return paths, max(width, 1), max(height, 1)
