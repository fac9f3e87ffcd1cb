"""A Dask frame gives the design that its rows give in memory."""

import pickle

import numpy as np
import pandas as pd
import pytest

from quadmix.design.build import build
from quadmix.design.partitioned.partitions import build_partitioned
from quadmix.design.response import RowReport
from quadmix.errors import DataError, DataWarning

dask = pytest.importorskip("dask")
dd = pytest.importorskip("dask.dataframe")


@pytest.fixture(autouse=True)
def _in_this_thread():
    with dask.config.set(scheduler="synchronous"):
        yield


def partitioned(parts, reads=None):
    def read(number):
        if reads is not None:
            reads.append(number)
        return parts[number]

    return dd.from_map(read, range(len(parts)), meta=parts[0][:0], enforce_metadata=False)


def assert_as_in_memory(formula, parts, **options):
    expected = build(formula, pd.concat(parts), **options)
    found = build_partitioned(formula, partitioned(parts), **options)
    read = pickle.loads(pickle.dumps(found.read))
    rows, reports = zip(*map(read, dask.compute(*found.partitions)), strict=True)
    assert found.report == RowReport.total(reports) == expected.report
    assert found.encoder.fixed_names == expected.encoder.fixed_names
    assert found.encoder.levels.keys() == expected.encoder.levels.keys()
    fixed = np.hstack([part.fixed.transposed() for part in rows])
    np.testing.assert_allclose(fixed, expected.rows.fixed.transposed(), atol=1e-10)
    np.testing.assert_allclose(np.concatenate([part.y for part in rows]), expected.rows.y, atol=1e-12)
    for t, term in enumerate(expected.encoder.terms):
        assert found.encoder.terms[t].levels.tolist() == term.levels.tolist()
        codes = np.concatenate([part.groups[t].codes for part in rows])
        np.testing.assert_array_equal(codes, expected.rows.groups[t].codes)


@pytest.mark.filterwarnings("ignore:Dropped", "ignore::FutureWarning")
@pytest.mark.parametrize(
    "formula",
    [
        "scale(y) ~ f*h + C(k) + (scale(x)|g) + (1|g:k)",
        "y ~ poly(x, 4):h + bs(z, df=6) + cr(x, df=4, constraints='center')",
        "y ~ center(e == 'p') + I(center(x)**2) + poly(scale(z), 2) + f:C(center(z) > 0) + (1|f)",
    ],
)
def test_awkward_partitions(formula, frame):
    frame = frame.sort_values(["g", "f"])
    parts = [
        frame[:0],
        frame[:1],
        frame[1:9],
        frame[9:20].assign(y=np.nan),
        frame[20:70].astype({"k": float}),
    ]
    assert_as_in_memory(formula, [*parts, frame[70:]], frequencies="k")


def test_knots_among_many_values():
    x = np.random.default_rng(2).lognormal(size=12_000)
    x[:5_000].sort()
    frame = pd.DataFrame({"y": x, "x": x, "n": np.arange(len(x)) % 3})
    parts = [frame[:2_500], frame[2_500:2_600], frame[2_600:]]
    assert_as_in_memory("y ~ bs(x, df=8) + cr(x, df=4) + poly(x, 5)", parts, frequencies="n")


def test_categories_keep_their_order_or_are_sorted_if_partitions_disagree(frame):
    frame = frame.assign(f=pd.Categorical(frame["f"], ["none", "mid", "lo", "hi"])).sort_values("g")
    parts = [part.astype({"g": "category"}) for part in (frame[50:], frame[:50])]
    assert_as_in_memory("y ~ f + (1|f) + (1|g)", parts, levels={"1|f": None})


def test_one_pass_and_one_warning(frame):
    frame.loc[[0, 100], "x"] = np.nan
    reads = []
    with pytest.warns(DataWarning, match="Dropped 2 of 120") as caught:
        found = build_partitioned(
            "y ~ f*h + poly(x, 2) + (1|g/h)", partitioned([frame[:60], frame[60:]], reads)
        )
    assert (sorted(reads), len(caught)) == ([0, 1], 1)
    assert set(found.partitions[0].compute()) == {"y", "f", "h", "x", "g"}


def test_refusals(frame):
    with pytest.raises(DataError, match="'k' holds numbers in one partition and text"):
        build_partitioned("y ~ (1|k)", partitioned([frame, frame.astype({"k": str})]))
    with pytest.raises(DataError, match="name of a column"):
        build_partitioned("y ~ x", partitioned([frame]), weights=frame["z"])
    with pytest.raises(DataError, match="no rows"):
        build_partitioned("y ~ x", partitioned([frame[:0]]))
