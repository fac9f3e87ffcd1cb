"""From longitude and latitude to a plane on which equal areas look equal."""

from dataclasses import replace

import numpy as np

from quadmix.arrays import Floats, totals
from quadmix.geography.rings import Rings, places_in_runs

_WIDEST = 100.0  # degrees from the centre, beyond which an azimuthal map distorts too much
_LONGEST_EDGE = 1.0  # degrees: a longer edge is visibly curved once projected
_OCEAN = 30.0  # degrees of empty longitude, in which a map of the world may be cut
_EQUAL_EARTH = (1.340264, -0.081106, 0.000893, 0.003796)


def projected(rings: Rings) -> Rings:
    """Lambert's azimuthal projection about the centre of the land; or, for most of the globe, Equal Earth."""
    rings = _with_short_edges(unwrapped(rings))
    longitude, latitude = np.radians(rings.points).T
    cosine = np.cos(latitude)
    sphere = np.column_stack([cosine * np.cos(longitude), cosine * np.sin(longitude), np.sin(latitude)])
    areas = np.abs(replace(rings, points=np.column_stack([longitude, sphere[:, 2]])).signed_areas())
    centre = ((areas + 1e-30) / rings.sizes) @ np.add.reduceat(sphere, rings.starts)
    meridian, parallel = np.arctan2(centre[1], centre[0]), np.arctan2(centre[2], np.hypot(*centre[:2]))
    east = np.array([-np.sin(meridian), np.cos(meridian), 0])
    up = np.array([np.cos(parallel) * east[1], -np.cos(parallel) * east[0], np.sin(parallel)])
    height = sphere @ up
    if height.min() < np.cos(np.radians(_WIDEST)):
        return replace(rings, points=_equal_earth(np.radians(_centred_longitudes(rings)), latitude))
    plane = sphere @ np.column_stack([east, np.cross(up, east)])
    return replace(rings, points=plane * np.sqrt(2 / (1 + height))[:, None])


def unwrapped(rings: Rings) -> Rings:
    """A ring that steps from 179° to −179° goes on to 181° instead. One round the globe is left as it is."""
    longitude = rings.points[:, 0]
    steps = longitude[rings.following] - longitude
    turns = np.where(np.abs(steps) > 180, -np.sign(steps), 0.0)
    if not turns.any():
        return rings
    is_band = np.minimum.reduceat(np.abs(longitude), rings.starts) == 180
    turns[(is_band | (totals(rings.of_points, turns) != 0))[rings.of_points]] = 0
    shifts = 360 * (np.cumsum(turns) - turns)
    return replace(rings, points=np.column_stack([longitude + shifts, rings.points[:, 1]]))


def _with_short_edges(rings: Rings) -> Rings:
    steps = rings.points[rings.following] - rings.points
    lengths = np.hypot(*steps.T)
    pieces = np.where(np.abs(steps[:, 0]) > 180, 1, lengths // _LONGEST_EDGE + 1).astype(np.intp)
    if pieces.max() == 1:
        return rings
    edges = np.repeat(np.arange(len(pieces)), pieces)
    points = rings.points[edges] + steps[edges] * (places_in_runs(pieces) / pieces[edges])[:, None]
    return replace(rings, points=points, sizes=np.add.reduceat(pieces, rings.starts))


def _centred_longitudes(rings: Rings) -> Floats:
    """Cut in the widest ocean. With none, the source has already cut its rings at its own edge."""
    longitude = rings.points[:, 0]
    taken = np.unique(np.floor(longitude) % 360)
    gaps = np.diff(taken, append=taken[0] + 360)
    if gaps.max() > _OCEAN:
        longitude = (longitude - taken[gaps.argmax()] - gaps.max() / 2) % 360
    centred: Floats = longitude - (longitude.min() + longitude.max()) / 2
    return centred


def _equal_earth(longitude: Floats, latitude: Floats) -> Floats:
    """The projection of Šavrič, Patterson and Jenny, on the unit sphere."""
    a, b, c, d = _EQUAL_EARTH
    height = np.polynomial.Polynomial([0, a, 0, b, 0, 0, 0, c, 0, d])
    angle = np.arcsin(np.sqrt(0.75) * np.sin(latitude))
    return np.column_stack([longitude * np.cos(angle) / np.sqrt(0.75) / height.deriv()(angle), height(angle)])
