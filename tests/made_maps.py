"""Simulated maps whose neighbours are known."""

import numpy as np
from scipy.spatial import Delaunay, Voronoi


def box(left, bottom, width=1.0, height=1.0):
    right, top = left + width, bottom + height
    return [[left, bottom], [right, bottom], [right, top], [left, top], [left, bottom]]


def feature(*rings, **properties):
    return {
        "type": "Feature",
        "properties": properties,
        "geometry": {"type": "Polygon", "coordinates": rings},
    }


def collection(features):
    return {"type": "FeatureCollection", "features": list(features)}


def strip(**properties):
    """Squares in a row, with a value of each property for each."""
    rows = zip(*properties.values(), strict=True)
    return collection(
        feature(box(i, 0), **dict(zip(properties, row, strict=True))) for i, row in enumerate(rows)
    )


def of_rings(rings):
    """An area for each ring, with its position as `area`."""
    return collection(feature(np.vstack([r, r[:1]]).tolist(), area=i) for i, r in enumerate(rings))


def voronoi(count, rng):
    """Cells of about unit size, and the length of the border of each pair that Delaunay's triangles join."""
    side = np.sqrt(count)
    angles = np.linspace(0, 2 * np.pi, 4 * int(side) + 8, endpoint=False)
    fence = side * (0.5 + 0.9 * np.column_stack([np.cos(angles), np.sin(angles)]))
    seeds = np.vstack([side * rng.random((count, 2)), fence + 0.01 * rng.random(fence.shape)])
    cells, triangles = Voronoi(seeds), Delaunay(seeds).simplices
    rings = []
    for seed, region in zip(seeds[:count], cells.point_region, strict=False):
        corners = cells.vertices[cells.regions[region]]
        rings.append(corners[np.argsort(np.arctan2(*(corners - seed).T))])
    ridges = {
        tuple(sorted(pair)): np.linalg.norm(np.subtract(*cells.vertices[ends]))
        for pair, ends in zip(cells.ridge_points.tolist(), cells.ridge_vertices, strict=True)
    }
    joined = np.sort(np.vstack([triangles[:, [0, 1]], triangles[:, [1, 2]], triangles[:, [0, 2]]]), axis=1)
    return rings, {(a, b): ridges[a, b] for a, b in joined.tolist() if b < count}


def pairs_of(neighbours):
    return {(area, other) for area, own in neighbours.items() for other in own if area < other}
