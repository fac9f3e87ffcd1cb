import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import quadmix as qm

pytestmark = pytest.mark.filterwarnings("ignore:The fitted data lack")
DRAWS = 20_000


def assert_agree(draws, table):
    """Within 4.5 Monte Carlo standard errors, for the means, the variances and the three quantiles."""
    assert list(draws.columns) == list(table.index)
    z = ((draws - table["mean"]) / table["sd"]).to_numpy()
    limit = 4.5 / np.sqrt(len(draws))
    assert np.all(np.abs(z.mean(axis=0)) < limit)
    assert np.all(np.abs((z**2).mean(axis=0) - 1) < limit * (z**2).std(axis=0))
    for column, p in {"lower": 0.025, "median": 0.5, "upper": 0.975}.items():
        assert np.all(np.abs((draws < table[column]).mean() - p) < limit * np.sqrt(p * (1 - p)))


def test_parameters_agree_with_the_quadrature(fit, slopes, slope_draws):
    for model, draws in [(fit, fit.sample(DRAWS, seed=1)), (slopes, slope_draws)]:
        assert_agree(draws, model.table())
        assert draws["sigma"].nunique() == DRAWS
        assert abs(draws["sigma"].autocorr()) < 4.5 / np.sqrt(DRAWS)


@pytest.mark.parametrize("kind", ["mean", "response"])
def test_predictions_agree_with_the_quadrature(fit, census, kind):
    assert_agree(
        fit.sample_predictions(census, kind=kind, draws=DRAWS, seed=2), fit.predict(census, kind=kind)
    )


def test_areas_agree_with_the_quadrature_and_with_their_cells(fit, census):
    draws = fit.sample_poststratified(census, by="g", weights="n", draws=DRAWS, seed=3)
    table, covariance = fit.poststratify(census, by="g", weights="n", return_cov=True)
    assert_agree(draws, table)
    assert_allclose(draws.corr(), covariance / np.outer(table["sd"], table["sd"]), atol=0.04)
    cells = fit.sample_predictions(census, draws=DRAWS, seed=3)
    assert_allclose(draws, (cells * census["n"]).T.groupby(census["g"]).sum().T / table["population"])


def test_a_model_with_no_group_term(survey):
    plain = qm.fit("y ~ x", survey)
    assert_agree(plain.sample(DRAWS, seed=1), plain.table())


def test_a_seed_fixes_the_draws(fit):
    pd.testing.assert_frame_equal(fit.sample(7, seed=1), fit.sample(7, seed=np.random.default_rng(1)))
    assert not fit.sample(7).equals(fit.sample(7))


def assert_close(table, draws):
    expected = [draws.mean(), draws.std(), *np.quantile(draws, [0.025, 0.5, 0.975])]
    assert_allclose(table, expected, atol=0.12 * draws.std())


def test_icc(fit, slopes, slope_draws, sleep):
    draws = fit.sample(DRAWS, seed=4) ** 2
    assert_close(fit.icc().loc["g"], draws["sd(1|g)"] / (draws["sd(1|g)"] + draws["sigma"]))
    draws, days = slope_draws, sleep["Days"]
    a, b, r = draws["sd(1|Subject)"], draws["sd(Days|Subject)"], draws["cor(1,Days|Subject)"]
    variance = a**2 + 2 * a * b * r * days.mean() + b**2 * (days**2).mean()
    assert_close(slopes.icc().loc["Subject"], variance / (variance + draws["sigma"] ** 2))


def test_r2(fit, dense, survey):
    draws, design = fit.sample(DRAWS, seed=5).to_numpy(), dense.design(survey)
    fitted, fixed = ((draws[:, :k] @ design[:, :k].T).var(axis=1) for k in (9, 3))
    table = fit.r2()
    assert_close(table.loc["conditional"], fitted / (fitted + draws[:, -1] ** 2))
    assert_close(table.loc["marginal"], fixed / (fitted + draws[:, -1] ** 2))
    pd.testing.assert_frame_equal(fit.r2(), table)


def test_shares_of_variance_ignore_the_origin_and_count_frequencies(survey):
    counts = np.arange(48) % 3 + 1
    counted = qm.fit("y ~ x + (1|g)", survey, frequencies=counts, tol=1e-6)
    repeated = qm.fit("I(y + 1e7) ~ x + (1|g)", survey.loc[survey.index.repeat(counts)], tol=1e-6)
    assert_allclose(counted.r2(), repeated.r2(), atol=0.1 * counted.r2()["sd"].min())


@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_arviz_reads_the_export(fit, dense, survey):
    arviz = pytest.importorskip("arviz")
    export, draws = fit.to_arviz(seed=6), fit.sample(seed=6)
    summary = arviz.summary(export, kind="stats", round_to="none")
    assert_allclose(summary.loc[draws.columns, "mean"].astype(float), draws.mean())
    means = draws.iloc[:, :9].to_numpy() @ dense.design(survey)[:, :9].T
    expected = stats.norm(means, draws[["sigma"]]).logpdf(survey["y"])
    assert_allclose(export.log_likelihood["y"].to_numpy().reshape(4000, 48), expected)
    assert_allclose(export.observed_data["y"], survey["y"])
    loo = arviz.loo(export)
    assert (loo.elpd if hasattr(loo, "elpd") else loo.elpd_loo) == pytest.approx(fit.loo().elpd, abs=0.5)
