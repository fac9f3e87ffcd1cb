"""Rings that are ready to draw: in a plane, wound alike, and with no more points than can be seen."""

from dataclasses import replace

import numpy as np

from quadmix.arrays import Bools, Floats
from quadmix.geography.projection import projected
from quadmix.geography.rings import Rings
from quadmix.geography.shapes import Shapes


def outlines(shapes: Shapes, detail: float, *, in_place: bool = False) -> Rings:
    """The rings in a box from (0, 0) whose longer side is 1, with y upwards, true to about 1 / `detail`.

    Fill a feature's rings together, by the nonzero rule. Every feature that had a ring keeps one.
    `in_place` leaves them in the plane's own coordinates, where other layers would be drawn.
    """
    rings = projected(shapes.rings) if shapes.in_degrees else shapes.rings
    corner, side = rings.points.min(axis=0), np.ptp(rings.points, axis=0).max()
    rings = _thinned(replace(rings, points=(rings.points - corner) / side), 1 / detail).wound()
    return replace(rings, points=corner + side * rings.points) if in_place else rings


def _thinned(rings: Rings, tolerance: float) -> Rings:
    extents, largest = rings.extents(), np.zeros(rings.features[-1] + 1)
    np.maximum.at(largest, rings.features, extents)
    visible = extents >= np.minimum(tolerance, largest[rings.features])
    # One point for each visit to a small square is quick to find, and leaves less for the slower search.
    squares = np.floor(rings.points * (3 / tolerance))
    moves = squares != squares[rings.following]
    rings = rings.with_points((moves[:, 0] | moves[:, 1] | _triangles(rings)) & visible[rings.of_points])
    return rings.with_points(_douglas_peucker(rings, tolerance / 2))


def _triangles(rings: Rings) -> Bools:
    """Three points of each ring, its first among them."""
    chosen = np.zeros(len(rings.points), dtype=bool)
    chosen[rings.starts + np.arange(3)[:, None] * rings.sizes // 3] = True
    return chosen


def _douglas_peucker(rings: Rings, tolerance: float) -> Bools:
    """The points to keep. Each pass splits every stretch of every ring at its farthest point."""
    kept, plane = _triangles(rings), rings.points @ np.array([1, 1j])
    pending = np.flatnonzero(~kept)
    while len(pending):
        # What is pending are whole stretches, each between two kept points.
        firsts = np.flatnonzero(np.diff(pending, prepend=-1) > 1)
        sizes = np.diff(firsts, append=len(pending))
        start, end = plane[pending[firsts] - 1], plane[rings.following[pending[firsts + sizes - 1]]]
        offsets, chords = plane[pending] - start.repeat(sizes), (end - start).repeat(sizes)
        along = (offsets * chords.conj()).real / np.maximum(np.abs(chords) ** 2, 1e-300)
        distances: Floats = np.abs(offsets - along.clip(0, 1) * chords)
        farthest = np.maximum.reduceat(distances, firsts).repeat(sizes)
        split = (distances == farthest) & (farthest > tolerance)
        kept[pending[split]] = True
        pending = pending[(farthest > tolerance) & ~split]
    return kept
