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
