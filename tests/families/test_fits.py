"""Probit and Poisson fits and their members on simulated data, against outside answers."""

import numpy as np
import pandas as pd
import pytest
import sweep_factors
from numpy.testing import assert_allclose
from reference import logistic
from scipy import special, stats

import quadmix as qm

pytestmark = pytest.mark.filterwarnings("error::quadmix.QuadmixWarning")

PROBIT = qm.Binomial(link="probit")
PRIORS = qm.Priors(intercept=qm.Normal(0, 2), fixed=qm.Normal(0, 2), sd=qm.HalfNormal(1))
EXPOSED = "y ~ x + offset(log(n)) + (1|g)"


def simulated(family, levels, rows, n, intercept=-0.5):
    """`n` is each row's trials or exposure."""
    rng = np.random.default_rng(3)
    g, x = np.repeat(np.arange(levels), rows), np.resize([-0.5, 0.5], levels * rows)
    eta = intercept + 0.8 * x + 0.6 * rng.standard_normal(levels)[g]
    y = rng.poisson(n * np.exp(eta)) if family == "poisson" else rng.binomial(n, special.ndtr(eta))
    return pd.DataFrame({"y": y, "n": n, "x": x, "g": g})


def fitted(family, data):
    if family == "poisson":
        return qm.fit(EXPOSED, data, family="poisson", priors=PRIORS)
    return qm.fit("y ~ x + (1|g)", data, family=PROBIT, trials="n", priors=PRIORS)


def exact(family, data):
    design = np.column_stack([np.ones(len(data)), data["x"]])
    return logistic(data.y, design, data.g, sd=stats.halfnorm(), fixed=(0, 2), trials=data.n, family=family)


@pytest.mark.parametrize(
    ("family", "size"),
    [
        ("probit", (60, 4, 1)),
        ("probit", (20, 2, 25, -2.0)),
        ("probit", (8, 2, 1_000_000)),
        ("poisson", (40, 2, 1, -1.0)),
        ("poisson", (10, 4, 5)),
        ("poisson", (8, 2, 1e9)),
    ],
)
def test_against_exact_integration(family, size):
    data = simulated(family, *size)
    fit, truth = fitted(family, data), exact(family, data)
    mean, sd = np.append(truth.mean, truth.scale_mean), np.append(truth.sd, truth.scale_sd)
    error = max(np.abs((fit.mean - mean) / sd).max(), np.abs(fit.sd / sd - 1).max())
    assert error <= fit.error + truth.accuracy <= 0.05
    ends = fit.fixef()[["lower", "upper"]] - truth.fixed_quantiles([0.025, 0.975])
    assert np.abs(ends / sd[:2, None]).max().max() <= 0.1
    assert fit.log_marginal_likelihood == pytest.approx(truth.log_marginal_likelihood, abs=0.03)


@pytest.mark.parametrize(("family", "n"), [("poisson", 5), ("logit", 40)])
def test_a_level_whose_cells_also_decide_a_slope(family, n):
    """Their leverages add up to two, so they cannot both move with the level by their whole sds."""
    data = pd.DataFrame({"y": [0, 0, 2, 4, 0, 0], "n": n, "x": [-0.5, 0.5] * 3, "g": [0, 0, 1, 1, 2, 2]})
    priors = qm.Priors(intercept=qm.Normal(0, 5), fixed=qm.Normal(0, 5), sd=qm.HalfNormal(1.5))
    if family == "poisson":
        fit = qm.fit(EXPOSED, data, family="poisson", priors=priors)
    else:
        fit = qm.fit("y ~ x + (1|g)", data, family="binomial", trials="n", priors=priors)
    design, sd = np.column_stack([np.ones(6), data.x]), stats.halfnorm(0, 1.5)
    truth = logistic(data.y, design, data.g, sd=sd, fixed=(0, 5), trials=data.n, family=family)
    gaps = (fit.mean - np.append(truth.mean, truth.scale_mean)) / np.append(truth.sd, truth.scale_sd)
    assert np.abs(gaps).max() <= fit.error


@pytest.fixture(scope="module", params=["probit", "poisson"])
def case(request):
    data = simulated(request.param, 6, 2, 12, intercept=0.2)
    return request.param, data, fitted(request.param, data)


def test_expected_outcomes_match_the_reference(case):
    family, data, fit = case
    truth, cells = exact(family, data), data.assign(n=1, people=[1, 3] * 6)
    for table, people in [
        (fit.poststratify(cells, by="g", weights="people"), [1, 3]),
        (fit.predict(cells.iloc[::2]), [1, 0]),
    ]:
        mean, sd = truth.shares([[1, -0.5], [1, 0.5]], people)
        assert np.abs((table[["mean", "sd"]].to_numpy().T - [mean, sd]) / sd).max() < 0.05
        assert table.attrs["scale"] == {"probit": "probability", "poisson": "expected count"}[family]


@pytest.mark.parametrize("kind", ["mean", "response"])
def test_predictions_summarise_their_draws(case, kind):
    _, data, fit = case
    rows = data.head(3).assign(n=[1, 7, 200])
    table, draws = fit.predict(rows, kind=kind), fit.sample_predictions(rows, kind=kind, draws=20_000, seed=2)
    sd = table[["sd"]].to_numpy()
    assert np.abs((np.c_[draws.mean(), draws.std()] - table.iloc[:, :2]) / sd).max(axis=None) < 0.04
    gaps = np.abs(draws.quantile([0.025, 0.5, 0.975]).T.to_numpy() - table.iloc[:, 2:].to_numpy())
    assert (gaps <= 0.15 * sd + (kind == "response")).all()
    assert (draws == draws.round()).all(axis=None) == (kind == "response")


def test_shares_of_variance(case):
    family, data, fit = case
    variance, mean = fit.sample(8000, seed=3)["sd(1|g)"] ** 2, fit.sample_predictions(draws=8000, seed=3)
    latent, noise = (1, mean * (1 - mean)) if family == "probit" else (np.log(1 + 1 / data.y.mean()), mean)
    assert fit.icc().loc["g", "mean"] == pytest.approx((variance / (variance + latent)).mean(), abs=0.01)
    explained = mean.var(axis=1, ddof=0)
    expected = (explained / (explained + noise.mean(axis=1))).mean()
    assert fit.r2().loc["conditional", "mean"] == pytest.approx(expected, abs=0.005)


@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_the_exported_likelihood_has_its_constants(case):
    pytest.importorskip("arviz")
    family, data, fit = case
    mean = fit.sample_predictions(draws=8, seed=4)
    expected = (stats.poisson(mean) if family == "poisson" else stats.binom(12, mean)).logpmf(data.y)
    assert_allclose(fit.to_arviz(8, seed=4).log_likelihood["y"].to_numpy().reshape(8, 12), expected)


def test_summary_and_plot_speak_of_the_family(case):
    family, _, fit = case
    words = {"probit": ("probit link", "(probits)", "Successes"), "poisson": ("log link", "(log rate)", "y")}
    assert all(word in str(fit) for word in words[family][:2])
    pyplot = pytest.importorskip("matplotlib.pyplot")
    assert qm.plot.predictive_check(fit).get_xlabel() == words[family][2]
    pyplot.close("all")


def test_a_loaded_fit_keeps_its_family(case, tmp_path):
    _, data, fit = case
    fit.save(tmp_path / "fit.qmx")
    loaded = qm.load(tmp_path / "fit.qmx")
    assert str(loaded) == str(fit)
    assert_allclose(loaded.predict(data), fit.predict(data), rtol=1e-6)
    assert_allclose(loaded.loo().pointwise, fit.loo().pointwise, rtol=1e-6)


def test_rows_given_again_must_be_in_their_fitted_order(case):
    _, data, fit = case
    assert fit.loo(data=data).elpd == fit.loo().elpd
    with pytest.raises(qm.DataError, match="not the same"):
        fit.loo(data=data.iloc[::-1])


def test_probabilities_compare_with_each_other_but_not_with_densities():
    data = simulated("probit", 6, 2, 12)
    fits = {name: fitted(name, data) for name in ("probit", "poisson")}
    fits["logit"] = qm.fit("y ~ x + (1|g)", data, family="binomial", trials="n")
    table = qm.compare(fits)
    assert table["elpd"].to_dict() == {name: fit.loo().elpd for name, fit in fits.items()}
    with pytest.raises(qm.DataError, match="density"):
        qm.compare({"counts": fits["poisson"], "normal": qm.fit("y ~ x + (1|g)", data)})


@pytest.mark.parametrize("count", [3, 40, 10**9])
def test_a_rate_under_a_flat_prior_is_gamma(count):
    data, flat = {"y": [count], "n": [50.0]}, qm.Priors(intercept=qm.Flat())
    fit = qm.fit("y ~ 1 + offset(log(n))", data, family="poisson", priors=flat)
    new = {"n": [100.0]}
    for kind, truth in [("mean", stats.gamma(count, scale=2)), ("response", stats.nbinom(count, 1 / 3))]:
        found = fit.predict(new, kind=kind).to_numpy()[0]
        assert_allclose(found[:2], [truth.mean(), truth.std()], rtol=0, atol=0.03 * truth.std())
        slack = 0.1 * truth.std() + (kind == "response")
        assert_allclose(found[2:], truth.ppf([0.025, 0.5, 0.975]), rtol=0, atol=slack)


def test_poststratifying_reads_the_exposure_from_the_census():
    data = simulated("poisson", 6, 2, 1e8)
    fit, census = fitted("poisson", data), data.assign(n=np.arange(1.0, 13) * 1e8, people=[1, 3] * 6)
    draws = fit.sample(4000, seed=0)
    effects = draws.filter(like="1|g[").to_numpy()[:, census.g]
    cells = census.n.to_numpy() * np.exp(
        draws[["Intercept", "x"]].to_numpy() @ [[1] * 12, census.x] + effects
    )
    expected = np.average(cells, axis=1, weights=census.people)
    assert_allclose(fit.sample_poststratified(census, weights="people", seed=0)["all"], expected, rtol=1e-12)
    found = fit.poststratify(census, weights="people").loc["all", ["mean", "sd"]]
    assert_allclose(found, [expected.mean(), expected.std()], rtol=0, atol=0.05 * expected.std())


def test_the_moments_of_a_new_level_warn_if_its_sd_is_uncertain():
    census = pd.DataFrame({"g": [0, 99], "x": 0.0, "n": 1.0})
    few, many = (fitted("poisson", simulated("poisson", levels, 4, 10)) for levels in (4, 40))
    for member in (qm.Fit.predict, qm.Fit.poststratify):
        with pytest.warns(qm.DataWarning, match="lack 1 level"):
            member(many, census)
        with pytest.warns(qm.AccuracyWarning, match="so long a tail"), pytest.warns(qm.DataWarning):
            member(few, census)


def test_frequencies_and_units_of_exposure_change_nothing():
    data = simulated("poisson", 8, 4, 3).assign(times=lambda d: 1 + d.index % 3)
    counted = qm.fit(EXPOSED, data, family="poisson", frequencies="times")
    repeated = qm.fit(EXPOSED, data.loc[data.index.repeat(data.times)].assign(n=3e6), family=qm.Poisson())
    assert_allclose(
        repeated.mean + np.log(1e6) * (counted.mean.index == "Intercept"), counted.mean, atol=1e-6
    )
    assert repeated.log_marginal_likelihood == pytest.approx(counted.log_marginal_likelihood, abs=1e-6)
    assert repeated.loo().elpd == pytest.approx(counted.loo().elpd, abs=1e-5)


def test_default_priors_are_on_the_scale_of_the_link():
    data = simulated("probit", 6, 2, 12, intercept=0.5)
    for family, unit in [("bernoulli", 1.0), (PROBIT, 0.6)]:
        priors = qm.fit("y ~ 1 + (1|g)", data, family=family, trials="n").priors
        assert (priors["Intercept"], priors["sd(1|g)"]) == (qm.Normal(0, 2.5 * unit), qm.HalfNormal(unit))
    priors = qm.fit("y ~ 1 + offset(log(1e5 * n)) + (1|g)", data, family="poisson").priors
    assert priors["Intercept"].mean == pytest.approx(np.log(data.y.sum() / (1e5 * data.n.sum())))
    assert (priors["Intercept"].sd, priors["sd(1|g)"]) == (2.5, qm.HalfNormal(1))


def test_counts_of_every_size_in_one_fit_widen_the_default_priors():
    data = {"y": np.rint(np.logspace(1, 9, 30)), "g": np.arange(30)}
    fit = qm.fit("y ~ 1 + (1|g)", data, family="poisson")
    assert fit.mean["sd(1|g)"] == pytest.approx(np.log(data["y"]).std(ddof=1), rel=0.1)


@pytest.mark.parametrize("rate", [0.7, 30, 1e9])
def test_overdispersion_is_named_and_an_effect_for_each_row_cures_it(rate):
    rng = np.random.default_rng(1)
    data = pd.DataFrame({"x": rng.normal(size=300), "row": np.arange(300)})
    data["plain"], data["y"] = rng.poisson(rate * np.exp([0.3 * data.x, 0.3 * data.x + rng.normal(size=300)]))
    qm.fit("plain ~ x", data, family="poisson")
    with pytest.warns(qm.DataWarning, match=r"overdispersed.*\(1\|row\)"):
        qm.fit("y ~ x", data, family="poisson")
    cured = qm.fit("y ~ x + (1|row)", data, family="poisson")
    assert abs(cured.mean["sd(1|row)"] - 1) < 3 * cured.sd["sd(1|row)"]


SMALL = {"y": [0, 0, 3, 1], "x": [1, 1, 0, 0], "label": list("abab")}


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("I(y - 1) ~ x", {}, "has the value -1"),
        ("I(y / 2) ~ x", {}, "has the value 1.5.*offset"),
        ("I(0 * y) ~ x", {}, "is 0 in every row"),
        ("I(1e12 * y) ~ x", {}, "the limit is"),
        ("label ~ x", {}, "holds the labels"),
        ("cbind(y, x) ~ 1", {}, "family='binomial'"),
        ("y ~ x", {"trials": 5}, "trials cannot.*offset"),
        ("y ~ x", {"weights": 2}, "weights cannot"),
        ("y ~ x", {"se": 2}, "se cannot"),
        ("y ~ x", {"priors": qm.Priors(sigma=qm.HalfNormal(1))}, "Poisson model has no sigma"),
        ("y ~ x", {"priors": qm.Priors(fixed=qm.Flat())}, "improper: 'x' can single out"),
        ("I(y > 0) ~ x", {"family": PROBIT, "priors": qm.Priors(fixed=qm.Flat())}, "separate yes from no"),
        ("y ~ x", {"family": PROBIT}, "0 or 1"),
        ("y ~ x", {"family": "Poison"}, "Did you mean 'poisson'"),
        ("y ~ x", {"family": qm.Poisson}, r"family=Poisson\(\)"),
        ("y ~ x", {"family": None}, "Use one of"),
    ],
)
def test_an_outcome_or_option_that_does_not_suit_is_refused(formula, options, message):
    with pytest.raises(qm.QuadmixError, match=message):
        qm.fit(formula, SMALL, **{"family": "poisson"} | options)


def test_an_unknown_link_is_refused():
    with pytest.raises(qm.QuadmixError, match="'logit' or 'probit'"):
        qm.Binomial(link="cloglog")


def test_a_model_with_no_free_scale_draws_after_it_is_saved(tmp_path):
    rows = {"y": [0, 1, 1, 0, 1, 1], "g": list("aabbcc")}
    fit = qm.fit("y ~ (1|g)", rows, family="binomial", priors=qm.Priors(sd=qm.Fixed(0.4)))
    before = fit.sample(8, seed=1)["Intercept"]
    fit.save(tmp_path / "fit.qmx")
    assert_allclose(fit.sample(8, seed=1)["Intercept"], before)


def test_sites_that_a_regression_cannot_follow_are_fitted_at_every_node(monkeypatch):
    slopes_on_tiny_levels = sweep_factors.design(58, "binomial")
    fit = sweep_factors.fit(slopes_on_tiny_levels, "auto")
    monkeypatch.setattr("quadmix.solvers.propagation.anchoring._MOST_ANCHORS", 0)
    assert_allclose(fit.sd, sweep_factors.fit(slopes_on_tiny_levels, "auto").sd, rtol=0.01)
