"""The stretches of border that areas share: edges that are the same, then edges that lie along each other."""

from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy import sparse

from quadmix.arrays import Bools, Floats, Ints, totals
from quadmix.geography.rings import Rings, places_in_runs

Points: TypeAlias = NDArray[np.complex128]  # x + iy

# Lengths are shares of the smaller area's width, the root of its size.
_POINT = 1e-8  # a border no longer than this is a corner
_ROUNDING = 2e-3  # the widest crack that is put down to the coordinates' rounding
_LONGEST_EDGE = 0.25  # longer edges are cut, so that few others are near any one
# A border is this many times as long as its own crack is wide, and as the map's typical crack.
# Two areas that meet at a corner run as close only if the wedge between them is under 2°.
_SLENDER, _OVER_NOISE = 30.0, 8.0
_BATCH = 200_000


@dataclass(frozen=True, eq=False)
class Edges:
    """Straight pieces of the areas' outlines, in order along each ring."""

    starts: Points
    ends: Points
    areas: Ints

    @classmethod
    def of(cls, rings: Rings, areas: Ints) -> "Edges":
        """`areas` (rings,) has the area of each ring."""
        points = rings.points[:, 0] + 1j * rings.points[:, 1]
        return cls(points, points[rings.following], areas[rings.of_points])

    @property
    def lengths(self) -> Floats:
        return np.abs(self.ends - self.starts)

    def take(self, which: Ints | Bools) -> "Edges":
        return Edges(self.starts[which], self.ends[which], self.areas[which])

    def cut(self, longest: Floats) -> "Edges":
        """In equal pieces, none longer than its area's entry of `longest`."""
        counts = np.ceil(self.lengths / longest[self.areas]).astype(np.intp)
        whole = self.take(np.repeat(np.arange(len(counts)), counts))
        steps = (whole.ends - whole.starts) / counts.repeat(counts)
        starts = whole.starts + steps * places_in_runs(counts)
        return Edges(starts, starts + steps, whole.areas)


def shared_borders(edges: Edges, widths: Floats) -> tuple[Ints, Edges]:
    """(2, pairs) of areas that share a border, some more than once; and the edges that no other area has."""
    same, rest = _same_edges(edges, widths)
    along, rest = _along_each_other(rest.cut(_LONGEST_EDGE * widths), widths)
    return np.hstack([same, along]), rest


def _same_edges(edges: Edges, widths: Floats) -> tuple[Ints, Edges]:
    """In most maps this finds every border, and leaves only the coast."""
    corners, distinct = pd.factorize(np.concatenate([edges.starts, edges.ends]))
    first, last = corners.reshape(2, -1)
    lines, found = pd.factorize(np.minimum(first, last) * len(distinct) + np.maximum(first, last))
    owners = sparse.csr_array((np.sqrt(edges.lengths), (lines, edges.areas)), shape=(len(found), len(widths)))
    lengths = sparse.triu(owners.T @ owners, k=1, format="coo")
    pairs = np.array([lengths.row, lengths.col], dtype=np.intp)
    # Areas on its two sides run along an edge in opposite directions; a repeated feature runs in the same.
    forth, back = (np.bincount(lines[way], minlength=len(found)) > 0 for way in (first < last, first > last))
    return pairs[:, lengths.data > _POINT * widths[pairs].min(axis=0)], edges.take(~(forth & back)[lines])


def _along_each_other(edges: Edges, widths: Floats) -> tuple[Ints, Edges]:
    """Borders whose two sides have different points, or the same points with different rounding errors."""
    ones, others, lengths, cracks = _overlaps(edges, widths)
    if not len(ones):
        return np.empty((2, 0), np.intp), edges
    by_crack = np.argsort(cracks)
    reached = np.cumsum(lengths[by_crack])
    noise = cracks[by_crack[np.searchsorted(reached, reached[-1] / 2)]]
    pairs = np.sort([edges.areas[ones], edges.areas[others]], axis=0)
    keys = pairs[0] * len(widths) + pairs[1]
    order = by_crack[np.argsort(keys[by_crack], kind="stable")]
    # For each overlap, the length over which its two areas are at least as close.
    so_far = pd.Series(lengths[order]).groupby(keys[order]).cumsum().to_numpy()
    least = np.maximum(_SLENDER * cracks, np.maximum(_OVER_NOISE * noise, _POINT * widths[pairs].min(axis=0)))
    found = np.unique(keys[order][so_far > least[order]])
    covered = totals(ones, lengths, len(edges.areas)) + totals(others, lengths, len(edges.areas))
    return np.array(np.divmod(found, len(widths))), edges.take(covered < edges.lengths / 2)


def _overlaps(edges: Edges, widths: Floats) -> tuple[Ints, Ints, Floats, Floats]:
    """Two edges of different areas, the length that they lie side by side, and the widest crack there."""
    from scipy.spatial import KDTree  # slow to import

    middles, lengths = as_columns((edges.starts + edges.ends) / 2), edges.lengths
    tree = KDTree(middles, balanced_tree=False)
    none = np.empty(0, np.intp)
    parts = [(none, none, np.empty(0), np.empty(0))]
    # Each edge looks for shorter ones, whose middles are then within its length. Like lengths look together.
    classes = np.ceil(2 * np.log2(lengths))
    for size in np.unique(classes):
        members = np.flatnonzero(classes == size)
        for batch in np.array_split(members, len(members) // _BATCH + 1):
            near = KDTree(middles[batch], balanced_tree=False).sparse_distance_matrix(
                tree, 1.001 * lengths[batch].max(), output_type="ndarray"
            )
            ones, others = batch[near["i"]], near["j"]
            shorter = (lengths[others] < lengths[ones]) | (
                (lengths[others] == lengths[ones]) & (others < ones)
            )
            wanted = shorter & (edges.areas[ones] != edges.areas[others])
            parts.append(_side_by_side(edges, ones[wanted], others[wanted], widths))
    ones, others, overlaps, cracks = map(np.concatenate, zip(*parts, strict=True))
    return ones, others, overlaps, cracks


def _side_by_side(
    edges: Edges, ones: Ints, others: Ints, widths: Floats
) -> tuple[Ints, Ints, Floats, Floats]:
    one, other = edges.take(ones), edges.take(others)
    # The other edge's ends, where this one runs along the real axis from 0.
    ends = (np.array([other.starts, other.ends]) - one.starts) * (one.lengths / (one.ends - one.starts))
    within, step = ends.real.clip(0, one.lengths), ends[1] - ends[0]
    parallel = np.abs(step.imag) < np.abs(step.real)
    slopes = step.imag / np.where(parallel, step.real, 1)
    lengths = np.abs(within[1] - within[0])
    cracks = np.abs(ends.imag + (within - ends.real) * slopes).max(axis=0)
    kept = (
        parallel & (lengths > 0) & (cracks <= _ROUNDING * np.minimum(widths[one.areas], widths[other.areas]))
    )
    return ones[kept], others[kept], lengths[kept], cracks[kept]


def as_columns(points: Points) -> Floats:
    return np.column_stack([points.real, points.imag])
