"""Identifiers among the fixed effects, and columns that are in the index."""

import numpy as np
import pandas as pd
import pytest

import quadmix as qm
from quadmix.design.build import build
from quadmix.design.frames.labels import cross

pytestmark = pytest.mark.filterwarnings("error::quadmix.errors.QuadmixWarning")


@pytest.mark.parametrize("right", ["who", "x + C(who)", "x:who", ". - g", "interaction(who, h)"])
@pytest.mark.parametrize("people", [120, 100])
@pytest.mark.parametrize("dtype", [object, "category"])
def test_an_identifier_is_named_before_the_fit(right, people, dtype, frame):
    frame["who"] = pd.Series([f"R{i % people}" for i in range(120)], dtype=dtype)
    with pytest.raises(qm.DataWarning, match=r"who.* levels in 120 rows.*identifier"):
        build(f"y ~ {right}", frame)


def test_pairs_and_rows_of_counts_are_no_identifiers(frame):
    frame = frame.assign(who=[f"R{i}" for i in range(120)], pair=[f"P{i // 2}" for i in range(120)])
    assert len(build("y ~ pair", frame).encoder.fixed_names) == 60
    for options in ({"se": "z"}, {"frequencies": "k"}):
        assert len(build("y ~ who", frame, **options).encoder.fixed_names) == 120
    assert len(build("I(0 * k) ~ who", frame, family="binomial", trials="k").encoder.fixed_names) == 120


@pytest.mark.parametrize("index", [["g"], ["x"], ["z"], ["g", "h"]])
def test_a_column_in_the_index_is_named(index, frame):
    fit, moved = qm.fit("y ~ x + (1|g)", frame, weights="z"), frame.set_index(index)
    for use in (
        lambda: qm.fit("y ~ x + (1|g)", moved, weights="z"),
        lambda: fit.predict(moved, kind="response"),
        lambda: fit.poststratify(moved, by="g", weights="z"),
    ):
        with pytest.raises(qm.QuadmixError, match=rf"'{index[0]}' is in the index.*reset_index"):
            use()


def test_a_column_in_the_index_of_a_dask_frame_is_named(frame):
    frames = pytest.importorskip("dask.dataframe")
    with pytest.raises(qm.QuadmixError, match="'g' is in the index"):
        qm.fit("y ~ x + (1|g)", frames.from_pandas(frame.set_index("g"), npartitions=2))


@pytest.mark.parametrize("strays", [0, 1])
def test_nested_codes_are_crossed_as_any_others(strays):
    rng = np.random.default_rng(0)
    inner = rng.integers(0, 3_000, 6_000)
    outer = rng.integers(0, 40, 3_000)[inner]
    inner[-1], outer[-1] = inner[0], (outer[0] + strays) % 40
    cells, codes = np.unique([outer, inner], axis=1, return_inverse=True)
    found = cross([outer, inner], [40, 3_000])
    assert np.array_equal(found[0], codes.ravel()) and np.array_equal(found[1], cells)
