"""Areas that ought to share a border, but whose outlines were drawn or simplified apart."""

import numpy as np

from quadmix.arrays import Floats, Ints, totals
from quadmix.geography.borders import Edges, as_columns
from quadmix.geography.rings import Rings, places_in_runs

_PROBES = 30, 600  # the fewest and the most in an area's width
_REACH, _CLOSE = 4.0, 0.6  # the widest gap and a narrow one, in steps from probe to probe
_NEAREST = 12  # enough to reach past a probe's fellows on its own outline
_LEAST_PROBES = 2  # on each side of a border: one can come of a corner
# Straits are gaps too, but in a sound map they are a small share of the borders, and narrow ones far smaller.
_FACING_SHARE, _CLOSE_SHARE = 0.6, 0.03
# Nor does a sound map have overlaps, whereas about half the slivers that simplifying leaves are such.
_OVERLAP_SHARE, _LEAST_OVERLAPS, _MOST_TRIED = 0.2, 2, 1_000
_OVER_USUAL = 3.0  # among slivers, a gap this many times as wide as the usual one is a strait


def across_gaps(rings: Rings, areas: Ints, unshared: Edges, widths: Floats, perimeters: Floats) -> Ints:
    """(2, pairs) of areas that face each other across a gap or an overlap, where such faults are the rule.

    Probes stand at even steps along the `unshared` edges, and each looks for the nearest of another area.
    `areas` has the area of each ring; `widths` and `perimeters` have an entry for each area.
    """
    from scipy.spatial import KDTree  # slow to import

    count, none = len(widths), np.empty((2, 0), np.intp)
    typical = np.full(count, np.median(widths[widths > 0]))
    steps = (typical / _PROBES[0]).clip(widths / _PROBES[1], widths / _PROBES[0])
    probes, owners = _probes(unshared, steps)
    if len(probes) <= _NEAREST:
        return none
    distances, nearest = map(np.asarray, KDTree(probes, balanced_tree=False).query(probes, _NEAREST))
    foreign = owners[nearest] != owners[:, None]
    first = np.arange(len(probes)), foreign.argmax(axis=1)
    pairs = np.array([owners, owners[nearest[first]]])
    gaps = np.where(foreign[first], distances[first] / steps[pairs].max(axis=0), np.inf)
    near, close = gaps <= _REACH, gaps <= _CLOSE

    facing = totals(owners, steps[owners] * near, count)
    borders = facing.sum() + max(perimeters.sum() - unshared.lengths.sum(), 0)
    everywhere = (
        facing.sum() > _FACING_SHARE * borders
        or steps[owners[close]].sum() > _CLOSE_SHARE * borders
        or _often_overlap(rings, areas, probes[close], owners[close])
    )
    loose = everywhere | (facing > _FACING_SHARE * perimeters)
    if not len(slivers := gaps[near & loose[owners]]):
        return none
    ones, others = pairs[:, near & (gaps <= max(_OVER_USUAL * float(np.median(slivers)), _CLOSE))]
    keys, probed = np.unique(ones * count + others, return_counts=True)
    pairs = np.array(np.divmod(keys[probed >= _LEAST_PROBES], count))
    mutual = np.isin(pairs[1] * count + pairs[0], pairs[0] * count + pairs[1])
    return pairs[:, mutual & loose[pairs].any(axis=0)]


def _probes(edges: Edges, steps: Floats) -> tuple[Floats, Ints]:
    """Points along the edges, each area's at its own step; and their areas."""
    lengths = edges.lengths / steps[edges.areas]
    reached, marks = np.cumsum(lengths), np.arange(0.5, lengths.sum())
    which = np.searchsorted(reached, marks).clip(max=len(reached) - 1)
    own, short = edges.take(which), (reached[which] - marks) / lengths[which]
    return as_columns(own.ends - (own.ends - own.starts) * short), own.areas


def _often_overlap(rings: Rings, areas: Ints, probes: Floats, owners: Ints) -> bool:
    if len(probes) < _LEAST_OVERLAPS:
        return False
    tried = slice(None, None, len(probes) // _MOST_TRIED + 1)
    inside = len(np.unique(_within_others(rings, areas, probes[tried], owners[tried])[0]))
    return inside >= max(_LEAST_OVERLAPS, _OVERLAP_SHARE * len(probes[tried]))


def on_top_of_others(rings: Rings, areas: Ints, islands: Ints) -> Ints:
    """(2, pairs): one of the `islands`, and an area that covers its first edge for want of a hole."""
    owners, firsts = np.unique(areas, return_index=True)
    starts = rings.starts[firsts[np.searchsorted(owners, islands)]]
    spots = (rings.points[starts] + rings.points[starts + 1]) / 2
    covered, covering = _within_others(rings, areas, spots, islands)
    return np.array([islands[covered], covering])


def _within_others(rings: Rings, areas: Ints, spots: Floats, owners: Ints) -> Ints:
    """(2, pairs): the position of a spot, and an area that holds it, other than its owner.

    A ray to the right of the spot crosses such an area's outline an odd number of times.
    """
    order = np.argsort(spots[:, 1])
    below = np.searchsorted(spots[order, 1], rings.points[:, 1])
    counts = np.abs(below[rings.following] - below)
    edges = np.repeat(np.arange(len(counts)), counts)
    rays = order[np.minimum(below, below[rings.following])[edges] + places_in_runs(counts)]
    (x0, y0), (x1, y1), (x, y) = rings.points[edges].T, rings.points[rings.following[edges]].T, spots[rays].T
    met, count = areas[rings.of_points[edges]], areas.max() + 1
    crossed = (x0 + (y - y0) / (y1 - y0) * (x1 - x0) > x) & (met != owners[rays])
    keys, crossings = np.unique((rays * count + met)[crossed], return_counts=True)
    return np.array(np.divmod(keys[crossings % 2 == 1], count))
