"""GeoJSON, or anything with `__geo_interface__`, as rings and the properties of their features."""

import os
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from quadmix.arrays import Bools, Floats
from quadmix.errors import DataError
from quadmix.geography.rings import Rings
from quadmix.geography.shape_files import CONVERT, json_in_file, json_in_text
from quadmix.wording import listing, shown

_WITHOUT_AREA = ("Point", "MultiPoint", "LineString", "MultiLineString")
_GEOMETRIES = ("Polygon", "MultiPolygon", "GeometryCollection", *_WITHOUT_AREA)
_DEEPEST = 20  # collections within collections


@dataclass(frozen=True, eq=False)
class Shapes:
    """The features of a map. An area may be several features, and a feature may have no ring."""

    rings: Rings  # in the source's coordinates
    count: int  # of features
    fields: dict[str, list[Any]]  # each property, and the ids: a value for each feature, or None
    id_field: str | None  # the field that holds the features' ids, or a GeoDataFrame's index
    row_ids: bool  # whether those ids may be no more than row numbers
    in_degrees: bool  # longitude and latitude, or else plane coordinates
    credit: str  # the collection's `attribution`, if it has one

    @property
    def drawn(self) -> Bools:
        """(features,) which have a ring."""
        return np.bincount(self.rings.features, minlength=self.count) > 0


def read_shapes(source: Any) -> Shapes:
    """From a path, GeoJSON as text or a dict, or anything with `__geo_interface__`. `Shapes` pass as is."""
    if isinstance(source, Shapes):
        return source
    name = "shapes"
    if isinstance(source, str) and source.lstrip().startswith("{"):
        document = json_in_text(source, name)
    elif isinstance(source, str | os.PathLike):
        name = os.fsdecode(source)
        document = json_in_file(name)
    else:
        document = _as_mapping(source)
    features = _features(document, name)
    rings = _rings(features, name)
    fields, id_field, row_ids = _fields(features, source)
    credit = document.get("attribution") if isinstance(document, Mapping) else None
    in_degrees, credit = _in_degrees(rings, source, document), credit if isinstance(credit, str) else ""
    return Shapes(rings, len(features), fields, id_field, row_ids, in_degrees, credit)


def _as_mapping(value: Any) -> Any:
    return getattr(value, "__geo_interface__", value)


def _features(document: Any, name: str) -> list[Mapping[str, Any]]:
    kind = document.get("type") if isinstance(document, Mapping) else None
    if kind == "Topology":
        raise DataError(f"{name} is TopoJSON. {CONVERT}")
    if kind == "GeometryCollection":
        members = document.get("geometries")
    elif kind == "Feature" or kind in _GEOMETRIES:
        members = [document]
    else:
        members = document.get("features") if isinstance(document, Mapping) else document
    if not isinstance(members, list | tuple):
        keys = f" with the keys {listing(list(document), 6)}" if isinstance(document, Mapping) else ""
        raise DataError(
            f"{name} is a {type(document).__name__}{keys}, not GeoJSON. Give a FeatureCollection, as a path "
            "or a dict, or a GeoDataFrame."
        )
    features = []
    for number, member in enumerate(map(_as_mapping, members), 1):
        if not isinstance(member, Mapping):
            raise DataError(f"Feature {number} of {name} is {shown(member)}. Give GeoJSON features.")
        if "attributes" in member and "type" not in member:
            raise DataError(f"{name} is Esri JSON. {CONVERT}")
        features.append({**member, "geometry": member} if member.get("type") in _GEOMETRIES else member)
    return features


def _polygons(geometry: Any, depth: int = 0) -> Iterator[Any]:
    """The polygons of a geometry, each a list of rings. Points and lines have none."""
    if not (geometry := _as_mapping(geometry)):
        return
    kind = geometry["type"]
    if kind == "Polygon":
        yield geometry["coordinates"]
    elif kind == "MultiPolygon":
        yield from geometry["coordinates"]
    elif kind == "GeometryCollection" and depth < _DEEPEST:
        for member in geometry["geometries"]:
            yield from _polygons(member, depth + 1)
    elif kind not in _WITHOUT_AREA:
        raise ValueError(kind)


def _points(ring: Any) -> Floats:
    try:
        points = np.asarray(ring, dtype=float)
    except ValueError:  # only some of the points have a height
        points = np.array([point[:2] for point in ring], dtype=float)
    if points.ndim != 2 or points.shape[1] < 2:
        raise ValueError(points.shape)
    return points[:, :2]


def _rings(features: list[Mapping[str, Any]], name: str) -> Rings:
    found: list[tuple[Floats, int, bool]] = []
    for number, feature in enumerate(features):
        try:
            for polygon in _polygons(feature.get("geometry")):
                found.extend((_points(ring), number, i > 0) for i, ring in enumerate(polygon) if len(ring))
        except (ValueError, TypeError, LookupError, OverflowError):
            raise DataError(
                f"{_named(features, number, name)} has the geometry {shown(feature['geometry'])}. A "
                "Polygon's coordinates must be a list of rings, each a list of [x, y], and a MultiPolygon's "
                "a list of those. Correct or remove it."
            ) from None
    if found:
        arrays, owners, holes = zip(*found, strict=True)
        rings = Rings(np.concatenate(arrays), np.array([*map(len, arrays)]), *map(np.array, (owners, holes)))
        if not np.isfinite(rings.points).all():
            number = rings.features[rings.of_points[np.isfinite(rings.points).all(axis=1).argmin()]]
            raise DataError(
                f"{_named(features, number, name)} has a missing or infinite coordinate. Correct it."
            )
        steps = rings.points != rings.points[rings.following]
        rings = rings.with_points(steps[:, 0] | steps[:, 1])
        if len(rings.sizes):
            return rings
    kinds = {str((_as_mapping(feature.get("geometry")) or {}).get("type", "null")) for feature in features}
    raise DataError(
        f"{name} has no polygon with an area (its geometries: {listing(sorted(kinds))}). Give the areas' "
        "boundaries as Polygons or MultiPolygons, not their centres or lines."
    )


def _named(features: list[Mapping[str, Any]], number: int, name: str) -> str:
    known_by = features[number].get("properties") or features[number].get("id")
    return f"Feature {number + 1} of {name}" + ("" if known_by is None else f" ({shown(known_by)})")


def _fields(features: list[Mapping[str, Any]], source: Any) -> tuple[dict[str, list[Any]], str | None, bool]:
    """`fields`, `id_field` and `row_ids` of `Shapes`."""
    rows = [own if isinstance(own := feature.get("properties"), Mapping) else {} for feature in features]
    names = dict.fromkeys(name for row in rows for name in row)
    fields = {str(name): [row.get(name) for row in rows] for name in names}
    ids, id_field = [feature.get("id") for feature in features], "id"
    index = getattr(source, "index", None)
    if isinstance(index, pd.MultiIndex) and len(index) == len(ids):
        levels = {str(name): index.get_level_values(i).tolist() for i, name in enumerate(index.names)}
        return levels | fields, None, False
    if isinstance(index, pd.Index) and len(index) == len(ids):
        # GeoPandas gives its index as text, and without its name.
        ids, id_field = index.tolist(), "index" if index.name is None else str(index.name)
        row_ids = index.name is None and index.dtype.kind in "iu"
    elif all(own is None for own in ids):
        return fields, None, False
    else:
        # Some rows may have been removed since they were numbered.
        row_ids = set(map(str, ids)) <= set(map(str, range(4 * len(ids) + 1)))
    id_field = "feature id" if id_field in fields else id_field
    return fields | {id_field: ids}, id_field, row_ids


def _in_degrees(rings: Rings, source: Any, document: Any) -> bool:
    """Whether the coordinates can be longitude and latitude, and nothing says otherwise."""
    (west, south), (east, north) = rings.points.min(axis=0), rings.points.max(axis=0)
    if west < -360.1 or east > 360.1 or south < -90.1 or north > 90.1:
        return False
    if isinstance(stated := getattr(getattr(source, "crs", None), "is_geographic", None), bool):
        return stated
    if isinstance(document, Mapping) and re.search(r"CRS84|4326", str(document.get("crs"))):
        return True
    # A map whose corner is the origin is a grid or a cartogram: on the globe that point is at sea.
    return bool(max(abs(west), abs(south)) > 1)
