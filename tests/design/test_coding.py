"""Column names and values, held against formulaic's own materializer."""

import formulaic
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from quadmix.design.build import build
from quadmix.design.fixed_columns import Columns
from quadmix.design.inspection import design_matrices

RIGHT_SIDES = [
    *("1", "x", "x - 1", "0 + f", "-1 + f + h", "x + -1", "f*h", "f:h", "0 + f:h", "f:h:e", "f*h*e", "x:f"),
    *("f:x + h", "f/h", "f/x", "(f + h)/e", "h %in% f", "(x + z + f)^2", "(x + f + h)**3 - x:f:h", "x*z*f"),
    *("C(k)", "C(k, contr.sum)", "C(f, Treatment('mid'))", "C(f, contr.treatment(base='lo')):x"),
    *("C(f, contr.helmert)*h", "C(k, contr.poly)", "C(f, Diff)", "C(f, contr.SAS)", "0 + C(f, Sum)"),
    *(
        "C(f, levels=['mid', 'lo', 'hi'])",
        "C(h, [[1], [-1]])",
        "C(h, contrasts={'d': [0.5, -0.5]})",
        "C(x > 3)",
    ),
    *("log(z) + np.sqrt(z)", "I(x**2)", "{x + z}", "I((x > 3) & (z < 1.5))", "np.where(f == 'lo', x, 0)"),
    *("center(x)", "scale(x)", "scale(x, center=False)", "standardize(x)", "scale(x, center=1, scale=2)"),
    *("poly(x, 3)", "poly(x, 2, raw=True)", "poly(x, 2):f", "f:poly(x, 2):h:poly(z, 2)", "poly(k, 3)"),
    *("bs(x, df=6)", "bs(x, knots=[2.5, 3.5], degree=2)", "bs(x, df=5, include_intercept=True)"),
    *("0 + bs(x, df=5, include_intercept=True)", "bs(x, df=5, lower_bound=2, extrapolation='clip')"),
    *("cr(x, df=4)", "cc(x, df=4)", "cr(x, df=3, constraints='center')", "cr(x, knots=[2.5, 3])"),
    *("I(center(x)**2)", "scale(log(z))", "poly(scale(x), 2)", "C(center(x) > 0):f", "x + 0 + 1"),
]


def assert_as_formulaic(right, frame):
    expected = formulaic.model_matrix(right, frame, context={})
    built = build(f"y ~ {right}", frame)
    assert built.encoder.fixed_names == tuple(expected.columns)
    np.testing.assert_allclose(built.rows.fixed.transposed().T, expected.to_numpy(float), atol=1e-11)
    return built


@pytest.mark.parametrize("right", RIGHT_SIDES)
def test_columns_are_formulaics_and_replay_on_any_rows(right, frame):
    built = assert_as_formulaic(right, frame)
    whole = built.rows.fixed.transposed()
    for rows in ([7], [90, 3, 3, 41], []):
        again = built.encoder.encode(frame.drop(columns="y").iloc[rows]).rows.fixed
        np.testing.assert_allclose(again.transposed(), whole[:, rows], atol=1e-12)


def test_random_sets_of_interactions_are_coded_as_formulaic_codes_them(frame):
    term = st.lists(st.sampled_from("xzfhe"), min_size=1, max_size=4, unique=True).map(":".join)

    @settings(max_examples=40, deadline=None, derandomize=True, database=None)
    @given(st.sampled_from("01"), st.lists(term, min_size=1, max_size=4, unique_by=frozenset))
    def check(intercept, terms):
        assert_as_formulaic(" + ".join([intercept, *terms]), frame)

    check()


@pytest.mark.parametrize("right", ["x + f*h", "f:poly(x, 2):h", "f*h*e*C(x > 3)*C(z > 1.5)*C(y > 0)"])
def test_sums_and_slices_agree_with_the_dense_matrix(right, frame):
    columns = build(f"y ~ {right}", frame).rows.fixed
    dense = columns.transposed().T
    codes, weights = frame["k"].to_numpy(), frame["z"].to_numpy()
    expected = (np.eye(6)[codes].T * weights) @ dense
    for held in (columns, Columns.from_array(columns.names, dense)):
        np.testing.assert_allclose(held.sums(codes, 6, weights), expected, atol=1e-12)
        for rows in (slice(100, 500), np.array([5, 2, 5])):
            part = held.take(rows)
            assert len(part) == len(dense[rows])
            out = np.full((len(columns.names) + 1, 130), np.nan)[1:, : len(part)]
            part.transposed(out)
            np.testing.assert_array_equal(out.T, dense[rows])


@pytest.mark.parametrize(
    "right", ["scale(x)", "poly(x, 3)", "bs(x, df=6)", "cr(x, df=4, constraints='center')", "I(center(x)**2)"]
)
def test_transforms_count_frequencies_as_repeated_rows(right, frame):
    rows = np.repeat(np.arange(len(frame)), frame["k"])
    expected = formulaic.model_matrix(right, frame.iloc[rows].reset_index(drop=True))
    fixed = build(f"y ~ {right}", frame, frequencies="k").rows.fixed
    np.testing.assert_allclose(fixed.transposed().T[rows], expected, atol=1e-11)


@pytest.mark.parametrize("right", ["bs(x, df=9)", "cr(x, df=5)"])
def test_knots_among_many_values_are_exact(right):
    x = np.random.default_rng(1).lognormal(size=9_000)
    x[:2_000] = x[:2_000].round(1)
    assert_as_formulaic(right, pd.DataFrame({"y": x, "x": x}))


def test_poly_is_orthonormal_far_from_zero(frame):
    basis = design_matrices("y ~ 0 + poly(t, 12)", frame.assign(t=1e18 * (frame["z"] + 1e3))).fixed
    np.testing.assert_allclose(basis.T @ basis, np.eye(12), atol=1e-9)
