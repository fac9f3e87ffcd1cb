"""The levels of a structure, matched with those of the data in a whole fit."""

import numpy as np
import pandas as pd
import pytest

import quadmix as qm

SEASONS = ["autumn", "spring", "summer", "winter"]  # in the alphabet's order, which says nothing


@pytest.fixture
def frame():
    rng = np.random.default_rng(0)
    step = np.arange(40) % 4
    return pd.DataFrame({"y": step + rng.normal(size=40), "step": step, "a": step // 2, "b": step % 2})


def test_an_ordered_categorical_orders_a_walk(frame, tmp_path):
    numbered = qm.fit("y ~ (1|step)", frame, structure={"1|step": qm.RandomWalk()})
    named = frame.assign(step=pd.Categorical.from_codes(frame["step"], SEASONS, ordered=True))
    qm.fit("y ~ (1|step)", named, structure={"1|step": qm.RandomWalk()}).save(tmp_path / "a.qmx")
    fit = qm.load(tmp_path / "a.qmx")
    np.testing.assert_allclose(fit.mean, numbered.mean, atol=1e-9)
    np.testing.assert_allclose(fit.predict({"step": ["summer"]}), numbered.predict({"step": [2]}), atol=1e-9)
    pd.testing.assert_index_equal(fit.ranef().index, pd.Index(SEASONS, name="step"))
    with pytest.raises(qm.PriorError, match="cannot tell the order"):
        unordered = named.assign(step=named["step"].cat.as_unordered())
        qm.fit("y ~ (1|step)", unordered, structure={"1|step": qm.RandomWalk()})


def test_tuples_are_the_levels_of_an_interaction(frame):
    order = [2, 0, 3, 1]
    covariance = 0.5 ** np.abs(np.subtract.outer(order, order))
    single, pairs = (
        qm.Covariance(pd.DataFrame(covariance, labels, labels))
        for labels in (order, pd.MultiIndex.from_tuples([divmod(step, 2) for step in order]))
    )
    expected = qm.fit("y ~ (1|step)", frame, structure={"1|step": single})
    found = qm.fit("y ~ (1|a:b)", frame, structure={"1|a:b": pairs})
    np.testing.assert_allclose(found.predict(frame), expected.predict(frame), atol=1e-9)


def test_a_labelled_structure_needs_a_labelled_matrix(frame):
    with pytest.raises(qm.PriorError, match="give it as a data frame"):
        structure = {"a": qm.RandomWalk(levels=SEASONS)}
        qm.fit_matrices(frame["y"], {"a": np.eye(4)[frame["step"]]}, structure=structure)


def test_an_area_off_the_mainland_follows_its_own_neighbours():
    pairs = [*((i, i + 1) for i in range(19)), (20, 21), (21, 22), (20, 22)]
    area = np.repeat([*range(20), 20, 22], 30)
    y = np.where(area < 20, 10 + np.sin(area / 3), 13) + np.random.default_rng(0).normal(size=len(area))
    fit = qm.fit("y ~ (1|area)", {"y": y, "area": area}, structure={"1|area": qm.ICAR(pairs)})
    found = fit.predict({"area": [21]}).iloc[0]
    assert found["mean"] > 12 and found["lower"] < 13 < found["upper"]


def test_an_area_that_pairs_leave_out_is_an_island(frame):
    frame["area"] = np.array(["OR", "HI", "WA", "CA"])[frame["step"]]
    pairs = qm.ICAR([("WA", "OR"), ("OR", "CA")])
    lists = qm.ICAR({"WA": ["OR"], "OR": ["WA", "CA"], "CA": ["OR"], "HI": [], "AK": []})
    census = {"area": ["HI", "AK", "WA"]}
    expected = qm.fit("y ~ (1|area)", frame, structure={"1|area": lists})
    with pytest.warns(qm.DataWarning, match="'HI', so each is taken as an island"):
        fit = qm.fit("y ~ (1|area)", frame, structure={"1|area": pairs})
    for by in ("area", None):
        with pytest.warns(qm.DataWarning, match="'AK'"):
            found = fit.poststratify(census, by=by)
        np.testing.assert_allclose(found, expected.poststratify(census, by=by), atol=1e-6)
    with pytest.raises(qm.DataError, match="nearly match"):
        fit.poststratify({"area": ["wa", "OR"]})
    with pytest.warns(qm.DataWarning, match="'HI'"):
        matrices = {"area": pd.get_dummies(frame["area"], dtype=float)}
        qm.fit_matrices(frame["y"], matrices, structure={"area": pairs})


@pytest.mark.parametrize(
    ("areas", "message"), [(["OR", "wa", "CA", "HI"], "Near matches"), ([41, 53, 6, 15], "same names")]
)
def test_other_spellings_of_a_map_are_no_islands(frame, areas, message):
    pairs = qm.ICAR([("WA", "OR"), ("OR", "CA")])
    with pytest.raises(qm.DataError, match=message):
        qm.fit("y ~ (1|area)", frame.assign(area=np.array(areas)[frame["step"]]), structure={"1|area": pairs})
