"""`neighbours`: from shapes to the lists that `ICAR` and `BYM2` take."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from quadmix.arrays import Bools, Floats, Ints, Matrix, totals
from quadmix.design.frames.labels import Labels
from quadmix.errors import DataError, warn
from quadmix.geography.area_keys import checked_key, default_key, labels_of
from quadmix.geography.borders import Edges, shared_borders
from quadmix.geography.gaps import across_gaps, on_top_of_others
from quadmix.geography.projection import unwrapped
from quadmix.geography.shapes import Shapes, read_shapes
from quadmix.wording import count_of, listing, shown

_MOST_WIDTHS = 300  # in a perimeter, which gives a shape with no size a width all the same
_FEW_ISLANDS = 3


def neighbours(shapes: Any, *, key: str | None = None) -> dict[Any, list[Any]]:
    """Find the areas that share a stretch of border. Those that meet only at a corner are not neighbours.

    The two sides of a border need not have the same points, nor the same rounding errors. Where outlines
    were simplified one by one and no longer meet, narrow gaps are bridged, with a warning.

    Parameters
    ----------
    shapes : path, dict or GeoDataFrame
        GeoJSON, or anything with ``__geo_interface__``. Features with the same label are one area.
    key : str, optional
        The property that holds the areas' labels; ``"id"`` for the features' ids. By default the ids or a
        GeoDataFrame's index, unless they are row numbers beside other labels; or else the only property that
        differs for every feature; or, without ids, the only property.

    Returns
    -------
    dict
        From each area to the list of its neighbours, empty for an island, as `ICAR` and `BYM2` take it.

    Examples
    --------
    >>> import quadmix as qm
    >>> borders = qm.neighbours(qm.datasets.load("us_states"))
    >>> borders["WA"], borders["HI"]
    (['ID', 'OR'], [])
    """
    found = read_shapes(shapes)
    key = default_key(found) if key is None else checked_key(found, key)
    labels = labels_of(found, key)
    if len(nameless := np.flatnonzero(found.drawn & (labels.codes < 0))) == found.drawn.sum():
        raise DataError(f"No shape has text or a number as its {shown(key)}. Choose another key.")
    if len(nameless):
        warn(
            f"Left out {count_of(len(nameless), 'shape')} with no {shown(key)} (counting from 1: "
            f"{listing(list(nameless + 1))})."
        )
    links, names = _links(found, labels), np.array(labels.levels.tolist(), dtype=object)
    lists = np.split(names[links.indices], links.indptr[1:-1])
    return {name: own.tolist() for name, own in zip(names, lists, strict=True)}


def _links(shapes: Shapes, labels: Labels) -> Matrix:
    """The symmetric adjacency matrix of the labels' levels."""
    rings = unwrapped(shapes.rings) if shapes.in_degrees else shapes.rings
    rings = rings.with_points((labels.codes[rings.features] >= 0)[rings.of_points]).wound()
    areas, names, count = labels.codes[rings.features], labels.levels, len(labels.levels)
    edges = Edges.of(rings, areas)
    perimeters = totals(edges.areas, edges.lengths, count)
    widths: Floats = np.sqrt(np.abs(totals(areas, rings.signed_areas(), count)))
    widths = np.maximum(widths, perimeters / _MOST_WIDTHS)

    pairs, unshared = shared_borders(_round_the_globe(edges) if shapes.in_degrees else edges, widths)
    links = _symmetric(pairs, count)
    bridges = _symmetric(across_gaps(rings, areas, unshared, widths, perimeters), count) > links
    links, drawn = links + bridges, perimeters > 0
    islands = np.flatnonzero(drawn & (np.diff(links.indptr) == 0))
    if bridges.nnz:
        warn(
            "Some outlines run side by side without meeting, as when shapes are simplified one by one. "
            f"Across those gaps {count_of(bridges.nnz // 2, 'pair')} of areas became neighbours: "
            f"{_named(np.array(sparse.triu(bridges).nonzero()), names)}. Short borders may have been missed, "
            f"and straits crossed. Islands that remain: {listing(names[islands])}. Check the result, or use "
            "shapes whose borders coincide."
        )
    if len(islands) and (covered := on_top_of_others(rings, areas, islands)).size:
        warn(
            f"Some areas lie on top of others, and became their neighbours: {_named(covered, names)}. That "
            "is right for an enclave. Otherwise remove the shapes that overlap."
        )
        links = links + _symmetric(covered, count)
    _warn_of_islands(np.diff(links.indptr) == 0, drawn, names)
    return links.sorted_indices()


def _round_the_globe(edges: Edges) -> Edges:
    """With a copy, 360° further east, of the edges that may then meet others."""
    west = edges.take(np.minimum(edges.starts.real, edges.ends.real) + 360 <= edges.starts.real.max() + 1e-6)
    return Edges(
        np.append(edges.starts, west.starts + 360),
        np.append(edges.ends, west.ends + 360),
        np.append(edges.areas, west.areas),
    )


def _symmetric(pairs: Ints, count: int) -> Matrix:
    links = sparse.csr_array((np.ones(pairs.shape[1], bool), tuple(pairs)), shape=(count, count))
    return links + links.T


def _named(pairs: Ints, names: pd.Index) -> str:
    return listing(list(zip(names[pairs[0]].tolist(), names[pairs[1]].tolist(), strict=True)), 6)


def _warn_of_islands(alone: Bools, drawn: Bools, names: pd.Index) -> None:
    if not drawn.all():
        warn(
            f"There is no shape for {count_of(int((~drawn).sum()), 'area')}: {listing(names[~drawn], 20)}. "
            "Each is listed as an island. Add its neighbours to the result, if it has any."
        )
    if (islands := int((alone & drawn).sum())) > max(drawn.sum() / 2, _FEW_ISLANDS):
        warn(
            f"Of {count_of(int(drawn.sum()), 'area')}, {islands:,} have no neighbour: "
            f"{listing(names[alone & drawn], 6)}. Unless they are islands, the shapes have wide gaps between "
            "them: use shapes whose borders coincide."
        )
