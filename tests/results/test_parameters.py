import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import quadmix as qm

NAMES = ["Intercept", "x", "f[T.v]", *(f"1|g[{level}]" for level in "abcdef"), "sd(1|g)", "sigma"]


def test_every_parameter_matches_the_dense_reference(fit, dense):
    truth, table = dense.truth, fit.table(prob=0.8)
    scales = np.column_stack([truth.scale_mean, truth.scale_sd, truth.scale_quantiles([0.1, 0.5, 0.9])])
    assert list(table.index) == NAMES
    assert list(table.columns) == ["mean", "sd", "lower", "median", "upper"]
    assert_allclose(table, np.vstack([dense.table(np.eye(11)[:9], prob=0.8), scales]), atol=1e-6)
    assert_allclose(np.column_stack([fit.mean, fit.sd]), table[["mean", "sd"]], atol=1e-8)
    assert_allclose(
        pd.concat([fit.fixef(prob=0.8), fit.ranef("g", prob=0.8), fit.scales(prob=0.8)]), table, atol=1e-6
    )
    assert fit.log_marginal_likelihood == pytest.approx(truth.log_marginal_likelihood, abs=1e-6)


def test_coef_has_the_uncertainty_of_the_sum(fit, dense):
    table = fit.coef("g")
    assert (table.index.name, list(table.index)) == ("g", list("abcdef"))
    assert_allclose(table, dense.table(np.eye(11)[3:9] + np.eye(11)[0]), atol=1e-6)


def test_covariance(fit, dense):
    assert_allclose(fit.cov(), dense.truth.cov[:9, :9], atol=1e-7)
    assert_allclose(fit.cov(["1|g[b]", "x"]), dense.truth.cov[np.ix_([4, 1], [4, 1])], atol=1e-7)


def test_contrast(fit, dense):
    row = np.eye(11)[3] - 2 * np.eye(11)[5]
    table = fit.contrast({"1|g[a]": 1, "1|g[c]": -2})
    assert list(table.index) == ["1|g[a] - 2 * 1|g[c]"]
    assert_allclose(table.iloc[:, :5], dense.table(row), atol=1e-6)
    assert dense.truth.quantiles([1 - table["prob_positive"].item()], row).item() == pytest.approx(
        0, abs=1e-5
    )


@pytest.mark.parametrize("bars", ["|", "||"])
def test_several_effects_are_indexed_by_level_and_effect(bars, sleep, slopes):
    fit = slopes if bars == "|" else qm.fit("Reaction ~ Days + (Days||Subject)", sleep, tol=0.01)
    effects, sums = fit.ranef("Subject"), fit.coef()
    assert list(effects.index[:3]) == [(308, "1"), (308, "Days"), (309, "1")]
    assert effects.loc[(330, "Days"), "mean"] == pytest.approx(fit.mean["Days|Subject[330]"])
    assert sums.loc[(330, "Days"), "mean"] == pytest.approx(fit.mean[["Days", "Days|Subject[330]"]].sum())
    assert sums.loc[(330, "1"), "mean"] == pytest.approx(fit.mean[["Intercept", "1|Subject[330]"]].sum())


def test_coef_warns_where_no_fixed_effect_matches(survey):
    fit = qm.fit("y ~ 0 + f + (1|g)", survey)
    with pytest.warns(qm.QuadmixWarning, match="No fixed effect is named 'Intercept'"):
        assert_allclose(fit.coef("g"), fit.ranef("g"))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda fit: fit.ranef("h"), "'h' is no grouping factor.*'g'"),
        (lambda fit: fit.cov(["intercept"]), "closest are 'Intercept'"),
        (lambda fit: fit.cov("sigma"), "is a scale"),
        (lambda fit: fit.contrast({"x": np.nan}), "finite number"),
        (lambda fit: fit.contrast({"x": 0}), "zero"),
        (lambda fit: fit.table(prob=95), "prob is 95"),
        (lambda fit: fit.sample(0), "draws is 0"),
        (lambda fit: fit.sample(10**9), "limit"),
        (lambda fit: fit.sample(5, seed="a"), "seed"),
        (lambda fit: fit.cov(["x"] * 10_001), "limit"),
    ],
)
def test_bad_requests_are_refused(fit, call, message):
    with pytest.raises(qm.QuadmixError, match=message):
        call(fit)


def test_a_flat_prior_has_no_marginal_likelihood(survey):
    fit = qm.fit("y ~ x", survey, priors=qm.Priors(fixed=qm.Flat()))
    with pytest.raises(qm.PriorError, match="'x' is Flat"):
        _ = fit.log_marginal_likelihood


def test_a_model_with_no_scales(survey):
    fit = qm.fit("y ~ 1", survey, se="w", priors=qm.Priors(intercept=qm.Flat()))
    precision = survey["w"] ** -2
    assert fit.scales().empty
    assert_allclose(
        fit.table()[["mean", "sd"]], [[np.average(survey["y"], weights=precision), precision.sum() ** -0.5]]
    )
    assert "Scales" not in str(fit)


def test_changing_a_result_leaves_the_fit_alone(fit):
    mean, before = fit.mean, fit.mean["x"]
    mean["x"], mean.index.name = 99.0, "changed"
    assert (fit.mean["x"], fit.mean.index.name) == (before, None)


def test_pickle(fit):
    pd.testing.assert_frame_equal(pickle.loads(pickle.dumps(fit)).table(), fit.table())
