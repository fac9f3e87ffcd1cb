"""The outlines of all areas in one array, so that nothing loops over areas or points."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from quadmix.arrays import Bools, Floats, Ints, totals


@dataclass(frozen=True, eq=False)
class Rings:
    """Closed lines, in the order of their features. None repeats its first point at its end."""

    points: Floats  # (points, 2), ring after ring
    sizes: Ints  # (rings,) the number of points, at least 3
    features: Ints  # (rings,) the feature that each belongs to
    holes: Bools  # (rings,)

    @cached_property
    def starts(self) -> Ints:
        """(rings,) the position of each ring's first point."""
        return np.cumsum(self.sizes) - self.sizes

    @cached_property
    def of_points(self) -> Ints:
        """(points,) the ring of each point."""
        return np.repeat(np.arange(len(self.sizes)), self.sizes)

    @cached_property
    def following(self) -> Ints:
        """(points,) the position of the next point round the ring."""
        positions = np.arange(1, len(self.points) + 1)
        positions[self.starts + self.sizes - 1] = self.starts
        return positions

    def signed_areas(self) -> Floats:
        """(rings,) positive for a ring that runs anticlockwise."""
        x, y = (self.points - self.points[self.starts][self.of_points]).T
        return totals(self.of_points, x * y[self.following] - y * x[self.following]) / 2

    def extents(self) -> Floats:
        """(rings,) the longer side of each ring's bounding box."""
        sides = np.maximum.reduceat(self.points, self.starts) - np.minimum.reduceat(self.points, self.starts)
        longer: Floats = sides.max(axis=1)
        return longer

    def with_points(self, kept: Bools) -> "Rings":
        """Only the `kept` points, and only the rings that are left with three."""
        sizes = np.bincount(self.of_points[kept], minlength=len(self.sizes))
        whole = sizes >= 3
        points = self.points[kept & whole[self.of_points]]
        return Rings(points, sizes[whole], self.features[whole], self.holes[whole])

    def wound(self) -> "Rings":
        """Outer rings anticlockwise and holes clockwise, so that the nonzero rule leaves holes unfilled."""
        turned = ((self.signed_areas() < 0) != self.holes)[self.of_points]
        positions = np.arange(len(self.points))
        mirrored = (2 * self.starts + self.sizes - 1)[self.of_points] - positions
        return replace(self, points=self.points[np.where(turned, mirrored, positions)])


def places_in_runs(sizes: Ints) -> Ints:
    """0, 1, ..., size − 1 for each of the sizes in turn."""
    places: Ints = np.arange(sizes.sum()) - np.repeat(np.cumsum(sizes) - sizes, sizes)
    return places
