"""BYM2 and AR1, whose structures have an unknown rho. The data are simulated."""

import numpy as np
import pandas as pd
import pytest
from agreement import assert_agrees, assert_same, simulated, with_ones
from hypothesis import given, settings
from hypothesis import strategies as st
from reference import Group, gaussian, indicators
from scipy import signal, stats

import quadmix as qm
from quadmix.priors.structures.on_levels import structured_prior
from quadmix.solvers.gaussian.gaussian_solver import GaussianSolver

DATA = simulated(levels=5)
X, HALF = with_ones(DATA.x), stats.halfnorm()
# A ring with the unsampled area 5, and the island 4.
RING = {0: [1, 5], 1: [0, 2], 2: [1, 3], 3: [2, 5], 4: [], 5: [3, 0]}
YEARS = np.array([2000, 2001, 2003, 2004, 2008, 2009, 2011])  # the last two have no data


def priors(**changes):
    given = {"intercept": qm.Normal(0, 2), "fixed": qm.Normal(0, 2), "sd": qm.HalfNormal(1)}
    return qm.Priors(**given | changes)


def bym2(rho):
    adjacency = np.array([[j in RING[i] for j in RING] for i in RING], dtype=float)
    spatial, ring = np.eye(6), np.ix_([0, 1, 2, 3, 5], [0, 1, 2, 3, 5])
    inverse = np.linalg.pinv((np.diag(adjacency.sum(axis=1)) - adjacency)[ring])
    spatial[ring] = inverse / stats.gmean(np.diag(inverse))
    return np.multiply.outer(rho, spatial) + np.multiply.outer(1 - rho, np.eye(6))


def ar1(times):
    return lambda rho: np.power.outer(rho, np.abs(np.subtract.outer(times, times)))


def test_bym2_agrees_with_the_dense_reference():
    group = Group(np.eye(6)[DATA.g], HALF, bym2, rho=stats.beta(1, 1))
    truth = gaussian(DATA.y, X, [group], fixed=(0, 2), se=np.full(60, 0.8), tol=1e-9)
    fit = qm.fit("y ~ x + (1|g)", DATA, priors=priors(), se=0.8, structure={"1|g": qm.BYM2(RING)})
    assert list(fit.scales().index) == ["sd(1|g)", "rho(1|g)"]
    assert_agrees(fit, truth)
    np.testing.assert_allclose(fit.cov(), truth.cov, atol=1e-7)
    assert fit.log_marginal_likelihood == pytest.approx(truth.log_marginal_likelihood, abs=1e-7)

    draws, sd = fit.sample(2000, seed=0), fit.sd
    assert (np.abs(draws.mean() - fit.mean) < 0.09 * sd).all()
    assert (np.abs(draws.std() / sd - 1) < 0.12).all()


def test_ar1_with_gaps_forecasts_jointly_as_the_dense_reference_does():
    group = Group(np.eye(7)[DATA.g], HALF, ar1(YEARS), rho=stats.beta(1, 1, -1, 2))
    truth = gaussian(DATA.y, X, [group], fixed=(0, 2), se=np.full(60, 0.8), tol=1e-9)
    data = DATA.assign(year=YEARS[DATA.g])
    fit = qm.fit("y ~ x + (1|year)", data, priors=priors(), se=0.8, structure={"1|year": qm.AR1(YEARS)})
    assert_agrees(fit, truth)
    assert fit.log_marginal_likelihood == pytest.approx(truth.log_marginal_likelihood, abs=1e-7)
    later = pd.DataFrame({"year": [2009, 2011], "x": 1.0})
    found = fit.poststratify(later.assign(n=1), weights="n")[["mean", "sd"]]
    np.testing.assert_allclose(found.T, truth.moments([1, 1, 0, 0, 0, 0, 0, 0.5, 0.5]), atol=1e-7)


def test_times_on_no_grid_beside_another_term_and_sigma():
    times = np.array([0.0, 0.37, 1.0, 2.913, 3.3])
    steps = times / np.median(np.diff(times))
    groups = [
        Group(indicators(DATA.g), 0.9, ar1(steps), rho=stats.beta(3, 2)),
        Group(indicators(DATA.h), 0.5),
    ]
    truth = gaussian(DATA.y, X, groups, fixed=(0, 2), sigma=HALF, tol=1e-9)
    given = priors(sd={"1|t": qm.Fixed(0.9), "1|h": qm.Fixed(0.5)}, rho=qm.Beta(3, 2), sigma=qm.HalfNormal(1))
    data = DATA.assign(t=times[DATA.g])
    assert_agrees(qm.fit("y ~ x + (1|t) + (1|h)", data, priors=given, structure={"1|t": qm.AR1()}), truth)


@pytest.mark.filterwarnings("error")
def test_one_row_a_time_keeps_its_digits_as_sigma_vanishes():
    data = DATA[:8].assign(t=range(8))
    group = Group(np.eye(8), HALF, ar1(np.arange(8)), rho=0.6)
    truth = gaussian(data.y, with_ones(data.x), [group], fixed=(0, 2), sigma=HALF, tol=1e-9)
    given = priors(rho=qm.Fixed(0.6), sigma=qm.HalfNormal(1))
    assert_agrees(qm.fit("y ~ x + (1|t)", data, priors=given, structure={"1|t": qm.AR1()}), truth)


def test_the_sd_of_a_series_has_a_longer_tail_as_rho_nears_one():
    """Under a flat prior its density falls like sd^−3: sd^−2 for rho, and sd^−1 for the common level."""
    fit = qm.fit(
        "y ~ 1 + (1|g)", DATA, priors=priors(sd=qm.Flat()), se=0.8, structure={"1|g": qm.AR1()}, tol=0.01
    )
    assert fit.mean["sd(1|g)"] < fit.sd["sd(1|g)"] == np.inf


def test_a_matrix_group_with_a_known_share():
    Z = np.random.default_rng(0).dirichlet(np.ones(6), 60)
    truth = gaussian(DATA.y, X, [Group(Z, HALF, bym2, rho=0.3)], fixed=(0, 2), sigma=HALF, tol=1e-9)
    given = priors(rho=qm.Fixed(0.3), sigma=qm.HalfNormal(1))
    assert_agrees(
        qm.fit_matrices(DATA.y, {"a": Z}, fixed=X, priors=given, structure={"a": qm.BYM2(RING)}), truth
    )


def outcome(family):
    """Few distinct rows, which keeps expectation propagation quick."""
    rng, g = np.random.default_rng(1), np.arange(400) % 5
    ranks = stats.rankdata(np.sin(g) + 2 * rng.standard_normal(400)) / 401
    return pd.DataFrame(
        {"y": (ranks * {"binomial": 2, "negative-binomial": 9}.get(family, 3)).astype(int), "g": g}
    )


def test_bym2_is_a_map_plus_independent_effects():
    """Two half-normal sds are a chi(2) total, of which the first has an arcsine share."""
    family = "ordinal"
    data, new = outcome(family).eval("site = g"), pd.DataFrame({"g": range(5), "site": range(5)})
    apart = qm.fit(
        "y ~ (1|g) + (1|site)",
        data,
        family=family,
        priors=qm.Priors(sd=qm.HalfNormal(1)),
        structure={"1|g": qm.ICAR(RING)},
    )
    given = qm.Priors(sd=stats.chi(2), rho=qm.Beta(0.5, 0.5))
    fit = qm.fit("y ~ (1|g)", data, family=family, priors=given, structure={"1|g": qm.BYM2(RING)})
    expected = apart.predict(new)
    assert ((fit.predict(new) - expected).abs().div(expected["sd"], axis=0)[["mean", "sd"]] < 0.06).all(
        axis=None
    )
    assert fit.log_marginal_likelihood == pytest.approx(apart.log_marginal_likelihood, abs=0.05)


@pytest.mark.parametrize("family", ["binomial", "negative-binomial", "categorical"])
def test_ar1_with_a_known_rho_is_its_covariance(family):
    data, sd = outcome(family), qm.Fixed(0.8)
    fit = qm.fit(
        "y ~ (1|g)",
        data,
        family=family,
        priors=qm.Priors(sd=sd, rho=qm.Fixed(0.6)),
        structure={"1|g": qm.AR1()},
    )
    dense = {"1|g": qm.Covariance(ar1(np.arange(5))(0.6))}
    expected = qm.fit("y ~ (1|g)", data, family=family, priors=qm.Priors(sd=sd), structure=dense)
    np.testing.assert_allclose(fit.mean.drop("rho(1|g)"), expected.mean, rtol=1e-6, atol=1e-6)
    np.testing.assert_allclose(fit.sd.drop("rho(1|g)"), expected.sd, rtol=1e-6)


def test_each_category_can_have_its_own_rho():
    family = qm.Categorical(shared_scales=False)
    given = qm.Priors(sd=qm.Fixed(1), rho={"1|g{0}": qm.Fixed(0.2), "rho(1|g){1}": qm.Fixed(0.7)})
    fit = qm.fit(
        "y ~ (1|g)", outcome("categorical"), family=family, priors=given, structure={"1|g": qm.AR1()}
    )
    assert fit.mean[["rho(1|g){0}", "rho(1|g){1}"]].tolist() == [0.2, 0.7]
    assert fit.priors["rho(1|g){2}"] == qm.Beta(1, 1, low=-1)
    assert fit.sd["rho(1|g){2}"] > 0


def test_interpolating_a_long_series_changes_nothing(monkeypatch):
    rng = np.random.default_rng(0)
    effects = signal.lfilter([0.8], [1, 0.6], rng.standard_normal(600))
    data = pd.DataFrame({"t": np.arange(1800) // 3, "y": effects.repeat(3) + rng.normal(0, 0.5, 1800)})
    monkeypatch.setattr("quadmix.integration.choice._WORTH_SAVING", 0.0)
    quick = qm.fit("y ~ (1|t)", data, structure={"1|t": qm.AR1()}, tol=1e-6)
    monkeypatch.setattr(GaussianSolver, "localised", lambda *_: None)
    plain = qm.fit("y ~ (1|t)", data, structure={"1|t": qm.AR1()}, tol=1e-6)
    assert len(quick._record.posterior.rule.nodes) < len(plain._record.posterior.rule.nodes) / 3
    assert_same(quick, plain, 2e-6)
    assert abs(quick.mean["rho(1|t)"] + 0.6) < 3 * quick.sd["rho(1|t)"] < 0.12


@settings(max_examples=25, deadline=None, derandomize=True)
@given(
    st.lists(st.integers(1, 9), min_size=1, max_size=8),
    st.floats(1e-3, 1e3),
    st.floats(-1e3, 1e3),
    st.sampled_from([0.0, 0.123]),
)
def test_the_steps_follow_the_units_and_origin_of_time(gaps, unit, origin, jitter):
    times = np.cumsum([0, *gaps]) + jitter * np.sin(np.arange(len(gaps) + 1))
    one, other = (structured_prior(qm.AR1(), pd.Index(own)) for own in (times, origin + unit * times))
    np.testing.assert_allclose(one.lags, other.lags, rtol=1e-6)
    assert one.least_rho == other.least_rho


@pytest.mark.parametrize(
    ("levels", "lags", "step"),
    [
        (pd.Index([2000, 2002, 2005]), [0, 2, 3], "1"),
        (pd.Index([1990, 2000, 2020]), [0, 1, 2], "10"),
        (pd.to_datetime(["2024-01-31", "2024-02-29", "2024-04-30"]), [0, 1, 2], "1 month"),
        (pd.Index(["2023-10-01", "2024-01-01", "2024-07-01"]), [0, 1, 2], "3 months"),
        (pd.date_range("2024-03-24", periods=3, freq="7D", tz="Europe/London"), [0, 1, 1], "7 days"),
        (pd.Index(["2023Q4", "2024Q1", "2024Q4"]), [0, 1, 3], "1"),
        (pd.Index(["wave 1", "wave 10", "wave 2"]), [0, 8, 1], "1"),
    ],
)
def test_the_step_is_the_one_that_a_reader_would_name(levels, lags, step):
    prior = structured_prior(qm.AR1(), levels)
    assert (prior.lags.tolist(), prior.step, prior.least_rho) == (lags, step, -1)


def test_the_priors_are_taken_back_and_the_fit_is_plotted():
    pytest.importorskip("matplotlib")
    options = {"se": 0.8, "structure": {"1|g": qm.BYM2(RING), "1|h": qm.AR1()}, "tol": 0.01}
    given = qm.Priors(sd=qm.Fixed(0.7), rho={"1|h": qm.Beta(2, 3, -0.5, 0.9)})
    fit = qm.fit("y ~ x + (1|g) + (1|h)", DATA, priors=given, **options)
    assert (fit.priors["rho(1|g)"], fit.priors["rho(1|h)"]) == (qm.Beta(1, 1), qm.Beta(2, 3, -0.5, 0.9))
    assert qm.fit("y ~ x + (1|g) + (1|h)", DATA, priors=fit.priors, **options).mean.equals(fit.mean)

    for panel, prior in zip(
        qm.plot.scales(fit), (stats.beta(1, 1), stats.beta(2, 3, -0.5, 1.4)), strict=True
    ):
        x, density = panel.lines[0].get_data()
        np.testing.assert_allclose(density, prior.pdf(x))
        x, y = panel.collections[0].get_paths()[0].vertices.T
        assert abs(x[:-1] @ y[1:] - x[1:] @ y[:-1]) / 2 == pytest.approx(1, abs=0.03)


def test_a_new_area_beside_pairs_is_an_island():
    given = priors(sd=qm.Fixed(0.7))
    pairs = qm.BYM2([(0, 1), (1, 2), (2, 3), (3, 4)])
    fit = qm.fit("y ~ 0 + (1|g)", DATA, priors=given, se=0.8, structure={"1|g": pairs}, tol=1e-3)
    with pytest.warns(qm.DataWarning, match="new draw"):
        assert fit.predict({"g": [9]})["sd"].iloc[0] == pytest.approx(0.7)
    with pytest.warns(qm.DataWarning, match="new draw"):
        assert fit.sample_predictions({"g": [9]}, draws=1000, seed=0, kind="mean").std().iloc[
            0
        ] == pytest.approx(0.7, rel=0.07)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"structure": {"1|g": qm.BYM2(RING)}, "priors": qm.Priors(rho=qm.Beta(1, 1, -1))}, "negative"),
        ({"structure": {"1|g": qm.AR1()}, "priors": qm.Priors(rho=qm.Fixed(1))}, "under 1"),
        ({"structure": {"1|g": qm.AR1()}, "priors": qm.Priors(rho={"1|h": qm.Beta(1, 1)})}, "names nothing"),
        ({"structure": {"1|g": qm.AR1()}, "method": "mixed-effects"}, "sparse"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(qm.QuadmixError, match=message):
        qm.fit("y ~ (1|g)", DATA, **options)


def test_bad_priors_and_structures_are_refused_by_name():
    for make, message in [
        (lambda: qm.Beta(1, 1, 0, 2), "within -1 and 1"),
        (lambda: qm.Priors(rho=stats.beta(2, 2)), r"Beta\(a, b\)"),
        (lambda: qm.Priors(sd=qm.Beta(2, 2)), "HalfNormal"),
        (lambda: qm.BYM2({1: [2]}), "In BYM2"),
        (lambda: structured_prior(qm.AR1(), pd.Index(["blue", "red"])), r"AR1\(levels"),
        (lambda: structured_prior(qm.AR1(), pd.Index([1])), "at least 2"),
    ]:
        with pytest.raises(qm.PriorError, match=message):
            make()


@pytest.mark.parametrize(
    ("family", "times"),
    [
        ("gaussian", pd.Index([1999, 2000, 2001, 2002, 2003, 2005, 2006, 2007, 2010])),
        ("poisson", pd.date_range("2023-09-01", periods=9, freq="MS")),
        ("dask", pd.Index([f"wave {number}" for number in range(4, 13)])),
    ],
)
def test_new_times_are_forecast_as_if_they_had_been_listed(family, times, tmp_path):
    """One is earlier than the data, one in a gap, and two are later."""
    data = outcome(family).assign(t=lambda d: times[np.array([1, 2, 4, 5, 6])[d.g]], h=np.arange(400) % 2)
    if family == "dask":
        family, data = "gaussian", pytest.importorskip("dask.dataframe").from_pandas(data, npartitions=2)
    options = {
        "family": family,
        "priors": qm.Priors(sd=qm.Fixed(0.5)),
        "tol": 1e-4 if family == "gaussian" else None,
    }
    listed, fit = (
        qm.fit("y ~ (1|t) + (1|h)", data, structure={"1|t": qm.AR1(own)}, **options) for own in (times, None)
    )
    fit.save(tmp_path / "fit.qmx")
    loaded = qm.load(tmp_path / "fit.qmx")
    new = pd.DataFrame({"t": times[[8, 0, 3, 7, 6]], "h": 0})
    for member in (lambda fit: fit.predict(new), lambda fit: fit.poststratify(new)):
        expected = member(listed)
        gaps = (member(loaded) - expected).div(expected["sd"], axis=0)
        assert (gaps[["mean", "sd"]].abs() < 2 * fit.error + 1e-7).all(axis=None)
    assert len(fit.ranef("t")) == 5


def test_a_time_with_no_place_is_refused_with_the_remedy():
    options = {"priors": priors(sd=qm.Fixed(1)), "se": 0.8, "tol": 0.01}
    seasons = np.array(["winter", "spring", "summer"])
    fit = qm.fit("y ~ (1|t)", DATA.assign(t=seasons[DATA.h]), structure={"1|t": qm.AR1(seasons)}, **options)
    with pytest.raises(qm.DataError, match=r"later times, as in AR1\(levels="):
        fit.predict({"t": ["autumn"]})
    with pytest.raises(qm.DataError, match=r"4\.5, between the steps"):
        qm.fit("y ~ (1|g)", DATA, structure={"1|g": qm.AR1()}, **options).predict({"g": [4.5, 6]})
