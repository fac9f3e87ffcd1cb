"""Reading shapes, matching them with labels, and making them ready to draw."""

import gzip
import json
import zipfile

import numpy as np
import pandas as pd
import pytest
from made_maps import box, collection, feature, strip
from matplotlib.path import Path

import quadmix as qm
from quadmix.geography.area_keys import match_areas
from quadmix.geography.colour_scales import colour_scale
from quadmix.geography.outlines import outlines
from quadmix.geography.shapes import read_shapes

pytestmark = pytest.mark.filterwarnings("error")
PAIR = strip(name=["Doña Ana", "Otero"])
TEXT = json.dumps(PAIR, ensure_ascii=False)
LINKED = {"Doña Ana": ["Otero"], "Otero": ["Doña Ana"]}


class Frame:
    """What a GeoDataFrame shows: its index as text among the features, and as it is beside them."""

    def __init__(self, shapes, index):
        self.index = index
        features = [own | {"id": str(i)} for own, i in zip(shapes["features"], index, strict=True)]
        self.__geo_interface__ = collection(features)


@pytest.mark.parametrize(
    "data",
    [
        TEXT.encode(),
        TEXT.encode("utf-8-sig"),
        TEXT.encode("utf-16"),
        gzip.compress(TEXT.encode("utf-8-sig")),
        "\r\n".join(map(json.dumps, PAIR["features"])).encode(),
    ],
    ids=["plain", "bom", "utf-16", "gzip", "sequence"],
)
def test_files(data, tmp_path):
    (tmp_path / "areas").write_bytes(data)
    assert qm.neighbours(tmp_path / "areas") == LINKED


def test_objects():
    assert qm.neighbours(TEXT) == qm.neighbours(Frame(PAIR, pd.Index([70, 31]))) == LINKED
    indexed = Frame(PAIR, pd.Index([35, 13], name="fips"))
    assert qm.neighbours(indexed) == qm.neighbours(indexed, key="fips") == {35: [13], 13: [35]}
    nested = Frame(PAIR, pd.MultiIndex.from_tuples([("NM", 35), ("NM", 13)], names=["state", "fips"]))
    assert qm.neighbours(nested, key="fips") == {35: [13], 13: [35]}


@pytest.mark.parametrize(
    ("name", "data", "message"),
    [
        ("a.json", b'{"type": "Topology", "arcs": []}', "is TopoJSON. Convert"),
        ("a.json", b'{"features": [{"attributes": {}, "geometry": {"rings": []}}]}', "Esri JSON"),
        ("a.shp", b"", "shapefile.*geopandas.read_file"),
        ("a.gpkg", b"SQLite format 3\0", "GeoPackage"),
        ("a.json", TEXT.encode()[:90], "not valid JSON at line 1"),
        ("a.json", TEXT.encode("cp1252"), "not UTF-8"),
        ("a.json", b" \n", "is empty"),
        ("a.json", b'{"a": 1}', "keys 'a', not GeoJSON"),
        ("a.json", b'{"type": "Point", "coordinates": [1, 2]}', "no polygon.*'Point'"),
        (
            "a.json",
            b'{"type": "Polygon", "coordinates": [[0, 0], [1, 0], [1, 1]]}',
            "Feature 1.*list of rings",
        ),
        (
            "a.json",
            b'{"type": "Polygon", "coordinates": [[[0, 0], [1, null], [1, 1]]]}',
            "missing or infinite",
        ),
        ("a.gz", gzip.compress(TEXT.encode(), mtime=0)[:40], "cut short"),
    ],
    ids=lambda value: "" if isinstance(value, bytes) else None,
)
def test_other_files_are_refused_with_a_remedy(name, data, message, tmp_path):
    (tmp_path / name).write_bytes(data)
    with pytest.raises(qm.DataError, match=message):
        read_shapes(tmp_path / name)


def test_a_zipped_shapefile_is_refused(tmp_path):
    with zipfile.ZipFile(tmp_path / "a.zip", "w") as archive:
        archive.writestr("a.shp", "")
        archive.writestr("a.dbf", "")
    with pytest.raises(qm.DataError, match=r"geopandas\.read_file"):
        read_shapes(tmp_path / "a.zip")


def test_every_kind_of_geometry():
    high = [[x, y, 9] for x, y in box(1, 0)]
    several = {"type": "MultiPolygon", "coordinates": [[high], [box(5, 5)[:-1]], []]}
    mixed = {"type": "GeometryCollection", "geometries": [{"type": "Point", "coordinates": [0, 0]}, several]}
    features = [
        feature([[0, 0, 1], *box(0, 0)[1:]]),
        {"geometry": None},
        {"geometry": mixed, "properties": None},
    ]
    rings = read_shapes(collection(features)).rings
    assert rings.features.tolist() == [0, 2, 2] and rings.signed_areas().tolist() == [1, 1, 1]


def areas_of(shapes, labels, key=None):
    return match_areas(read_shapes(shapes), pd.Index(labels), key).areas.tolist()


@pytest.mark.parametrize("codes", [[12, 6], ["12", "06"], [12.0, 6.0], ["12", "6"], ["12.0", " 6"]])
def test_zeros_and_types_do_not_break_a_match(codes):
    for labels in [6, 12], ["006", "012"], [6.0, 12.0]:
        assert areas_of(strip(name="ab", code=codes), labels) == [1, 0]


def test_different_codes_stay_apart():
    assert areas_of(strip(code=["6", "06", "07"]), ["06", "6", "7"]) == [1, 0, 2]
    assert areas_of(strip(code=["006", "06", "07"]), [6, 7]) == [-1, -1, 1]
    assert areas_of(strip(code=[6, 7]), ["06", "006", "07"]) == [-1, 2]


def test_two_keys_that_disagree_are_refused():
    shapes = strip(row=[1, 2, 3], code=["03", "01", "02"], same=[1, 2, 3])
    with pytest.raises(qm.DataError, match=r"Both 'row' and 'code'.*key="):
        areas_of(shapes, [1, 2, 3])
    assert areas_of(shapes, [1, 2, 3], "code") == [2, 0, 1]
    assert areas_of(strip(code=[3, 1, 2], padded=["03", "01", "02"]), [1, 2, 3]) == [2, 0, 1]


def test_row_numbers_do_not_win_by_a_few_more_matches():
    with pytest.raises(qm.DataError, match="Both 'row' and 'code'"):
        areas_of(strip(row=range(1, 7), code=[2, 1, 3, 5, 4, 99]), range(1, 7))
    with pytest.raises(qm.DataError, match="count from 0"):
        areas_of(Frame(strip(name="abc"), pd.RangeIndex(3)), [1, 2, 3])
    assert areas_of(Frame(strip(code=[2, 3, 1]), pd.RangeIndex(3)), [1, 2, 3]) == [1, 2, 0]


def test_no_match_shows_both_sides():
    with pytest.raises(qm.DataError, match=r"areas are 'NM', 'TX'.*'name' \('Doña Ana', 'Otero'\)"):
        areas_of(PAIR, ["NM", "TX"])
    with pytest.raises(qm.DataError, match="Did you mean 'name'"):
        areas_of(PAIR, ["Otero"], "NAME")


@pytest.mark.parametrize("wests", [(-120, -100, -80), (160, 175, -170), (-110, 0, 110)])
def test_projected_areas_are_as_on_the_sphere(wests):
    """In one region, across the antimeridian, and over the whole globe."""
    souths = np.array([-30, 10, 45])
    boxes = [np.array(box(west, south, 10, 10)) for west, south in zip(wests, souths, strict=True)]
    boxes = [(own + 180) % 360 - 180 for own in boxes]
    rings = outlines(read_shapes(collection(feature(own) for own in boxes)), 1e5)
    ratios = rings.signed_areas() / (np.sin(np.radians(souths + 10)) - np.sin(np.radians(souths)))
    assert np.allclose(ratios, ratios[0], rtol=1e-3)
    assert (np.diff(np.add.reduceat(rings.points, rings.starts) / rings.sizes[:, None], axis=0) > 0).all()


def test_plane_coordinates_keep_their_shape():
    for corner in (0, 0), (5e5, 4e6):
        rings = outlines(read_shapes(feature(box(*corner, 80, 40))), 1e3)
        assert np.allclose(rings.points, box(0, 0, 1, 0.5)[:4])


def test_thinning_stays_near_the_outline_and_keeps_every_area():
    angles = np.linspace(0, 2 * np.pi, 5000, endpoint=False)
    ring = 1000 * (1 + 0.1 * np.sin(9 * angles))[:, None] * np.column_stack([np.cos(angles), np.sin(angles)])
    shapes = read_shapes(collection([feature(ring), feature(box(0, 0, 1e-3, 1e-3))]))
    rings, whole = outlines(shapes, 500), (ring - ring.min(axis=0)) / np.ptp(ring, axis=0).max()
    assert rings.features.tolist() == [0, 1] and rings.sizes[0] < 300
    thin, centre = rings.points[: rings.sizes[0]], whole.mean(axis=0)
    outwards = (whole - centre) / np.linalg.norm(whole - centre, axis=1, keepdims=True)
    assert Path(thin).contains_points(whole - outwards / 500).all()
    assert not Path(thin).contains_points(whole + outwards / 500).any()


def test_the_range_of_the_colours():
    for values, expected in (
        ([0.3, np.nan, 0.6], (0.3, 0.6)),
        ([-1, 2], (-2, 2)),
        ([-0.01, 2, np.inf], (-0.01, 2)),
    ):
        scale = colour_scale(np.array(values))
        assert (scale.low, scale.high) == expected
    assert len(set(colour_scale(same := np.array([1, 1 + 1e-15])).colours_of(same))) == 1


def test_an_outlier_leaves_most_colours_to_the_rest():
    values = np.append(0.0, np.linspace(0.8, 1, 20))
    scale = colour_scale(values)
    lightness = np.array([sum(bytes.fromhex(colour[1:])) for colour in scale.colours_of(values)])
    assert (scale.low, scale.high) == (0, 1) and (np.diff(lightness) < 0).all()
    assert lightness[1] - lightness[-1] > 0.8 * (lightness[0] - lightness[-1])
