"""`qm.neighbours`, against maps whose borders are known, and on its way into a fit."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from made_maps import box, collection, feature, of_rings, pairs_of, strip, voronoi

import quadmix as qm

pytestmark = pytest.mark.filterwarnings("error")
quickly = settings(max_examples=5, deadline=None, derandomize=True, database=None)
seeds = st.integers(0, 2**32 - 1)


def with_more_points(ring, rng):
    """The same outline, with a point of its own on each edge."""
    between = ring + rng.uniform(0.1, 0.9, (len(ring), 1)) * (np.roll(ring, -1, axis=0) - ring)
    return np.stack([ring, between], axis=1).reshape(-1, 2)


def test_the_states_have_their_107_borders():
    found = qm.neighbours(qm.datasets.load("us_states"))
    assert len(found) == 51 and len(pairs_of(found)) == 107
    assert [state for state, own in found.items() if not own] == ["AK", "HI"]
    assert sorted(found["UT"]) == ["AZ", "CO", "ID", "NV", "WY"]  # New Mexico meets it at Four Corners
    assert sorted(found["DC"]) == ["MD", "VA"] and found["ME"] == ["NH"]


@quickly
@given(seeds)
def test_voronoi_cells_are_joined_as_delaunay_joins_their_seeds(seed):
    rng = np.random.default_rng(seed)
    rings, borders = voronoi(30, rng)
    assert pairs_of(qm.neighbours(of_rings(rings))) == set(borders)
    # Other points on the two sides of each border, any winding, and other units.
    rings = [with_more_points(ring, rng)[:: rng.choice([-1, 1])] * 1e4 + 5e6 for ring in rings]
    assert pairs_of(qm.neighbours(of_rings(rings))) == set(borders)


@quickly
@given(seeds, st.sampled_from([1e-12, 1e-8, 1e-5]))
def test_rounding_loses_only_borders_that_are_hardly_longer_than_it(seed, noise):
    rng = np.random.default_rng(seed)
    rings, borders = voronoi(30, rng)
    rings = [with_more_points(ring, rng) + rng.uniform(-noise, noise, (2 * len(ring), 2)) for ring in rings]
    found = pairs_of(qm.neighbours(of_rings(rings)))
    assert (
        {pair for pair, length in borders.items() if length > max(100 * noise, 1e-6)} <= found <= set(borders)
    )


@quickly
@given(seeds, st.sampled_from([0.0, 0.5]), st.sampled_from([0.0, 1e-10, 1e-4]))
def test_corners_do_not_count_and_t_junctions_do(seed, shift, noise):
    rng = np.random.default_rng(seed)
    corners = np.array([(column + shift * (row % 2), row) for row in range(4) for column in range(5)])
    angle = rng.uniform(0, np.pi)
    turn = np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]])
    rings = [np.array(box(*corner)[:4]) @ turn + noise * rng.uniform(-1, 1, (4, 2)) for corner in corners]
    apart = np.abs(corners[:, None] - corners)
    touching = (apart.max(axis=2) == 1) & (apart.min(axis=2) < 1)
    assert pairs_of(qm.neighbours(of_rings(rings))) == set(zip(*np.nonzero(np.triu(touching)), strict=True))


@pytest.mark.parametrize("factor", [0.95, 1.03])
def test_gaps_and_overlaps_are_bridged_with_a_warning(factor):
    rings, borders = voronoi(40, np.random.default_rng(1))
    scaled = [ring.mean(axis=0) + factor * (ring - ring.mean(axis=0)) for ring in rings]
    with pytest.warns(qm.DataWarning, match="simplified one by one"):
        found = pairs_of(qm.neighbours(of_rings(scaled)))
    assert {pair for pair, length in borders.items() if length > 0.3} <= found
    for a, b in found - set(borders):  # cells that all but met overlap once they have grown
        growth = sum(np.linalg.norm(scaled[cell] - rings[cell], axis=1).max() for cell in (a, b))
        assert factor > 1 and np.linalg.norm(rings[a][:, None] - rings[b], axis=2).min() < growth


def test_a_single_border_that_was_drawn_twice_is_found():
    rings = [np.array(box(x, y)[:4]) for x in range(12) for y in range(12)]
    rings[0] = np.array([[0, 0], [1, 0], [1.01, 0.25], [0.99, 0.75], [1, 1], [0, 1]])
    with pytest.warns(qm.DataWarning, match=r"1 pair of areas became neighbours: \(0, 12\)"):
        assert qm.neighbours(of_rings(rings))[0] == [1, 12]


def test_a_strait_in_a_sound_map_is_not_crossed():
    rings = [np.array(box(x, y)[:4]) for x in range(3) for y in range(3)] + [np.array(box(3.03, 1)[:4])]
    assert qm.neighbours(of_rings(rings))[9] == []


def test_a_map_of_islands_is_pointed_out():
    with pytest.warns(qm.DataWarning, match="Of 5 areas, 5 have no neighbour"):
        qm.neighbours(of_rings([np.array(box(1.5 * x, 0)[:4]) for x in range(5)]))


def test_an_enclave_is_a_neighbour_with_or_without_its_hole():
    town, expected = feature(box(2, 2), name="town"), {"land": ["town"], "town": ["land"]}
    assert qm.neighbours(collection([feature(box(0, 0, 5, 5), box(2, 2), name="land"), town])) == expected
    with pytest.warns(qm.DataWarning, match="on top of others.*'town', 'land'"):
        assert qm.neighbours(collection([feature(box(0, 0, 5, 5), name="land"), town])) == expected


def test_features_with_one_label_are_one_area():
    assert qm.neighbours(strip(name="aabca")) == {"a": ["b", "c"], "b": ["a", "c"], "c": ["a", "b"]}


def test_borders_cross_the_antimeridian():
    west, east = feature(box(178, 50, 2), name="west"), feature(box(-180, 50, 2), name="east")
    astride = feature([[179, 51], [-179, 51], [-179, 52], [179, 52]], name="astride")
    found = qm.neighbours(collection([west, east, astride, feature(box(10, 50), name="far")]))
    assert pairs_of(found) == {("east", "west"), ("astride", "east"), ("astride", "west")}
    bands = [feature(box(-180, south, 360, 60), name=south) for south in (-60, 0)]
    assert qm.neighbours(collection(bands)) == {-60: [0], 0: [-60]}


def test_missing_shapes_and_labels_are_named():
    shapes = strip(name=["a", "b", "c", None])
    shapes["features"][2]["geometry"] = None
    with pytest.warns(qm.DataWarning) as caught:
        assert qm.neighbours(shapes, key="name") == {"a": ["b"], "b": ["a"], "c": []}
    assert "1 shape with no 'name'" in str(caught[0].message) and "1 area: 'c'" in str(caught[1].message)


def test_the_default_key():
    assert list(qm.neighbours(strip(country="UUU", size=[0.5, 1.5, 2.5], name="abc"))) == ["a", "b", "c"]
    for ids, expected in (["06", "04", "41"], ["06", "04", "41"]), (["0", "1", "2"], ["a", "b", "c"]):
        features = [own | {"id": i} for own, i in zip(strip(name="abc")["features"], ids, strict=True)]
        assert list(qm.neighbours(collection(features))) == expected
    for shapes in strip(code=[6, 4, 41], name="abc"), strip(OBJECTID=[1, 2, 3], name="aab"):
        with pytest.raises(qm.DataError, match=r"'name' \('a', 'b'.*key="):
            qm.neighbours(shapes)


def test_row_numbers_beside_a_property_that_repeats():
    def numbered(**properties):
        return collection(own | {"id": i} for i, own in enumerate(strip(**properties)["features"]))

    with pytest.raises(qm.DataError, match=r"'region' \(0, 1\).*key="):
        qm.neighbours(numbered(region=[0, 0, 1]))
    assert qm.neighbours(numbered(kind="sss", size=[0.5, 1.5, 2.5])) == {0: [1], 1: [0, 2], 2: [1]}
    assert qm.neighbours(strip(name="aab")) == {"a": ["b"], "b": ["a"]}


CODES = [12, 6, 48, 1, 9]  # the last has no data
SPELLINGS = {"numbers": int, "floats": float, "text": str, "padded": "{:02d}".format}


def ranef(in_shapes, in_survey, structure=qm.ICAR, form=dict):
    rng = np.random.default_rng(0)
    survey = pd.DataFrame({"area": [*map(in_survey, CODES[:4])] * 5, "y": rng.normal(size=20)})
    borders = form(qm.neighbours(strip(code=[*map(in_shapes, CODES)])))
    priors = qm.Priors(sd=qm.Fixed(1.0), sigma=qm.Fixed(1.0))
    fit = qm.fit("y ~ (1|area)", survey, structure={"1|area": structure(borders)}, priors=priors)
    return fit, fit.predict(pd.DataFrame({"area": [*map(in_survey, CODES)]}))["mean"]


@pytest.fixture(scope="module")
def by_name():
    return ranef("area {}".format, "area {}".format)[1]


@pytest.mark.parametrize(
    ("in_shapes", "in_survey"),
    [("padded", "numbers"), ("padded", "floats"), ("padded", "text"), ("numbers", "padded")],
)
def test_a_structure_takes_the_spelling_of_the_surveys_codes(in_shapes, in_survey, by_name):
    assert np.allclose(ranef(SPELLINGS[in_shapes], SPELLINGS[in_survey])[1], by_name)


def test_respelt_codes_serve_pairs_and_saved_fits(by_name, tmp_path):
    fit, means = ranef(SPELLINGS["padded"], int, form=lambda borders: sorted(pairs_of(borders)))
    fit.save(tmp_path / "fit")
    assert np.allclose(means, by_name)
    assert np.allclose(qm.load(tmp_path / "fit").predict(pd.DataFrame({"area": CODES}))["mean"], by_name)


def test_codes_that_differ_only_in_zeros_are_not_merged():
    with pytest.raises(qm.DataError, match="Near matches"):
        ranef(lambda code: "006" if code == 9 else f"{code:02d}", int)
