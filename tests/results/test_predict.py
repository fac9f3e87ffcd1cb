from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

import quadmix as qm


def test_own_rows(fit, dense, survey):
    table = fit.predict()
    assert table.index.equals(survey.index)
    assert_allclose(table, dense.table(dense.design(survey)), atol=1e-6)


@pytest.mark.parametrize("kind", ["mean", "response"])
def test_new_and_repeated_rows(fit, dense, census, kind):
    rows = census.iloc[[0, 5, 5, 31, 0, 9]]
    with pytest.warns(qm.QuadmixWarning, match="'y', 'z'.*50.0% of the rows"):
        table = fit.predict(rows, kind=kind)
    assert table.index.equals(rows.index)
    assert_allclose(table, dense.table(dense.design(rows), noise=float(kind == "response")), atol=1e-6)


def test_groups_that_are_left_out_need_no_column(fit, dense, survey):
    rows = survey.head(3)
    expected = dense.table(dense.design(rows.assign(g="none")))
    assert_allclose(fit.predict(rows[["x", "f"]], groups=False), expected, atol=1e-6)
    assert_allclose(fit.predict(groups=[]).head(3), expected, atol=1e-6)
    assert_allclose(fit.predict(rows, groups=["g"]), fit.predict(rows))


def test_an_incomplete_row_keeps_its_place(fit, survey):
    rows = survey.head(3).assign(x=[0.0, np.nan, 1.0]).set_axis([7, 7, 7])
    table = fit.predict(rows)
    assert table.isna().all(axis=1).tolist() == [False, True, False]
    assert_allclose(table.iloc[[0, 2]], fit.predict(rows.dropna()))
    assert fit.sample_predictions(rows, draws=3).isna().all().tolist() == [False, True, False]
    assert fit.predict(rows.iloc[[1]]).isna().all(axis=None)


def test_noise_follows_weights(survey):
    fit, rows = qm.fit("y ~ x + (1|g)", survey, weights="w"), survey.head(4)
    noise = fit.mean["sigma"] ** 2 + fit.sd["sigma"] ** 2
    expected = fit.predict(rows)["sd"] ** 2
    assert_allclose(fit.predict(rows, kind="response")["sd"] ** 2, expected + noise / rows["w"])
    assert_allclose(fit.predict(kind="response")["sd"].head(4) ** 2, expected + noise / rows["w"])
    with pytest.warns(qm.QuadmixWarning, match="no 'w', so each row has weight 1"):
        assert_allclose(fit.predict(rows.drop(columns="w"), kind="response")["sd"] ** 2, expected + noise)
    gaps = fit.predict(rows.assign(w=[1, 0, np.nan, 2]), kind="response")["sd"].isna()
    assert gaps.tolist() == [False, True, True, False]


def test_noise_follows_known_standard_errors(survey):
    fit, rows = qm.fit("y ~ x + (1|g)", survey, se="w"), survey.head(4)
    assert_allclose(fit.predict(rows, kind="response")["sd"], np.hypot(fit.predict(rows)["sd"], rows["w"]))
    with pytest.raises(qm.DataError, match="no 'w'"):
        fit.predict(rows.drop(columns="w"), kind="response")


def test_a_new_level_with_correlated_effects(slopes, slope_draws):
    draws = slope_draws
    a, b, r = draws["sd(1|Subject)"], draws["sd(Days|Subject)"], draws["cor(1,Days|Subject)"]
    variance = (draws["Intercept"] + 9 * draws["Days"]).var() + (a**2 + 18 * a * b * r + 81 * b**2).mean()
    rows = {"Days": [9], "Subject": [1]}
    with pytest.warns(qm.QuadmixWarning, match="lack 1 level"):
        assert slopes.predict(rows)["sd"].item() ** 2 == pytest.approx(variance, rel=0.01)
    with pytest.warns(qm.QuadmixWarning, match="lack 1 level"):
        assert slopes.sample_predictions(rows, draws=4000, seed=2).var().item() == pytest.approx(
            variance, rel=4.5 * np.sqrt(2 / 4000)
        )


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
def test_new_matrices(form, survey):
    rng = np.random.default_rng(0)
    fixed, group = np.ones((48, 1)), rng.normal(size=(48, 4))
    fit = qm.fit_matrices(survey["y"], {"b": form(group)}, fixed=fixed, group_means={"b": qm.Normal(0, 1)})
    new = {"fixed": fixed[:5], "b": form(group[:5])}
    rows = np.hstack([fixed, np.zeros((48, 1)), group])[:5]
    assert list(fit.fixef().index) == ["fixed[0]", "mean(b)"]
    assert_allclose(fit.predict(new)["mean"], rows @ fit.mean.iloc[:6])
    assert_allclose(fit.predict(new)["sd"] ** 2, np.diag(rows @ fit.cov().to_numpy() @ rows.T))
    at_the_mean = fit.mean["fixed[0]"] + fit.mean["mean(b)"] * group[:5].sum(axis=1)
    assert_allclose(fit.predict(new, groups=False)["mean"], at_the_mean)
    assert_allclose(fit.sample_predictions(new, draws=9, seed=1), fit.sample(9, seed=1).iloc[:, :6] @ rows.T)


def test_new_matrices_carry_their_weights(survey):
    group = survey[["x", "w"]].to_numpy()
    fit = qm.fit_matrices(survey["y"], {"a": group}, weights=survey["w"])
    for kind in ("mean", "response"):
        assert_allclose(
            fit.predict({"a": group, "weights": survey["w"].to_numpy()}, kind=kind), fit.predict(kind=kind)
        )


def test_a_fit_without_rows_asks_for_them(fit, survey):
    bare = type(fit)(replace(fit._record, rows=None, index=None))
    for member in (bare.predict, bare.r2, bare.loo):
        with pytest.raises(qm.QuadmixError, match="data="):
            member()
    pd.testing.assert_frame_equal(bare.r2(data=survey), fit.r2())
    pd.testing.assert_frame_equal(bare.icc(), fit.icc())
    with pytest.raises(qm.DataError, match="not the same"):
        bare.r2(data=survey.assign(y=survey["y"] + 1))
    assert str(bare) == str(fit)


@pytest.mark.parametrize(
    "options", [{"kind": "link"}, {"groups": ["h"]}, {"groups": 3}, {"new_levels": "zero"}, {"prob": 1}]
)
def test_bad_options(fit, options):
    with pytest.raises(qm.QuadmixError, match=r"kind is|'h' is no|groups is|new_levels is|prob is"):
        fit.predict(**options)
