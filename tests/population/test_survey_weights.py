"""Survey weights: against closed forms, integrals on a grid, invariances and known populations."""

import functools
import re

import dask.dataframe as dd
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special, stats

import quadmix as qm
from quadmix.cli import main
from quadmix.design.build import build
from quadmix.population.survey_weights import weighed

OUTCOMES = {
    "gaussian": "y",
    "binomial": "yes",
    "poisson": "count",
    "negative-binomial": "count",
    "ordinal": "rank",
    "categorical": "choice",
}
KNOWN_SD = qm.Priors(sd=qm.Fixed(0.5))


def survey(rows=120, levels=5, seed=0, sd=0.5, slope=0.5):
    rng = np.random.default_rng(seed)
    g, x = rng.integers(levels, size=rows), rng.standard_normal(rows)
    mean = sd * rng.standard_normal(levels)[g] + slope * x
    y = mean + rng.standard_normal(rows)
    rank = np.digitize(y, [-0.5, 0.7])
    frame = pd.DataFrame({"g": g, "x": x, "y": y, "yes": 1 * (y > 0), "rank": rank, "mean": mean})
    return frame.assign(
        choice=np.array(["p", "q", "r"])[rank],
        kind=rng.choice(["a", "b", "c"], rows),
        count=rng.poisson(np.exp(mean.clip(-3, 3))),
        w=np.exp(0.3 * (y - mean) + 0.4 * rng.standard_normal(rows)),
    )


def powers(formula, data, family="gaussian", **options):
    built = build(formula, data, family=family, survey_weights="w", **options)
    rows, weighting = weighed(built.rows, built.encoder.terms, built.encoder.response.family, "w")
    return rows.frequencies, weighting.p_value


@functools.cache
def fitted(family):
    formula = f"{OUTCOMES[family]} ~ x + (1|g)"
    return qm.fit(formula, survey(), family=family, survey_weights="w", priors=KNOWN_SD)


@pytest.mark.parametrize("family", ["gaussian", "binomial"])
def test_equal_weights_change_nothing(family):
    fit = functools.partial(qm.fit, f"{OUTCOMES[family]} ~ x + (1|g)", family=family, priors=KNOWN_SD)
    data = survey().assign(w=1234.5)
    plain, weighted = fit(data), fit(data, survey_weights="w")
    assert weighted.table().equals(plain.table())
    assert weighted.log_marginal_likelihood == plain.log_marginal_likelihood
    assert qm.compare({"plain": plain, "weighted": weighted})["elpd_diff"].eq(0).all()
    assert weighted.loo("g", data=data).elpd == plain.loo("g").elpd
    assert "w; effective sample size 120; they are equal" in str(weighted)


@settings(max_examples=10, deadline=None, derandomize=True)
@given(st.sampled_from(list(OUTCOMES)), st.integers(0, 99), st.sampled_from([1e-250, 1e-3, 7.0, 1e250]))
def test_units_labels_and_order_change_nothing(family, seed, unit):
    data, outcome = survey(seed=seed), OUTCOMES[family]
    other = data.sample(frac=1, random_state=seed)
    other = other.assign(
        w=unit * other.w,
        x=2000 - 3 * other.x,
        y=1e6 + 40 * other.y,
        g=-other.g,
        yes=1 - other.yes,
        kind=other.kind.map({"a": "z", "b": "y", "c": "a"}),
        choice=other.choice.map({"p": "b", "q": "c", "r": "a"}),
    )
    first = powers(f"{outcome} ~ x*kind + (1|g) + (1|g:kind)", data, family)
    second = powers(f"{outcome} ~ kind*x + (1|kind:g) + (1|g)", other, family)
    assert second[0] == pytest.approx(first[0][other.index], rel=1e-6)
    assert second[1] == pytest.approx(first[1], rel=1e-5)


def test_two_statements_of_one_outcome_get_the_same_powers():
    data = survey().assign(no=lambda own: 1 - own.yes, hours=lambda own: 1 + own.g)
    binary = powers("yes ~ x + (1|g)", data, "binomial")[0]
    for outcome, family in [("cbind(yes, no)", "categorical"), ("yes", "ordinal"), ("yes", "gaussian")]:
        assert powers(f"{outcome} ~ x + (1|g)", data, family)[0] == pytest.approx(binary, rel=1e-7)
    assert powers("y ~ offset(x)", data)[0] == pytest.approx(powers("I(y - x) ~ 1", data)[0])
    rates = powers("I(count / hours) ~ x + (1|g)", data, weights="hours")[0]
    assert powers("count ~ x + offset(log(60 * hours)) + (1|g)", data, "poisson")[0] == pytest.approx(rates)


def test_a_mean_has_the_design_based_estimate_and_error():
    data = survey(4000)
    found, direct = qm.fit("y ~ 1", data, survey_weights="w").fixef(), qm.direct(data, "y", weights="w")
    assert found["mean"].iloc[0] == pytest.approx(np.average(data.y, weights=data.w), abs=1e-6)
    assert found["sd"].iloc[0] == pytest.approx(direct["se"].iloc[0], rel=0.02)


def test_weights_that_the_predictors_explain_cost_nothing():
    data = survey().assign(w=lambda own: own.kind.map({"a": 1.0, "b": 5.0, "c": 20.0}))
    weighted = qm.fit("y ~ kind", data, survey_weights="w")
    assert weighted.mean.to_numpy() == pytest.approx(qm.fit("y ~ kind", data).mean.to_numpy(), rel=1e-7)
    assert re.search(r"size 120 \(Kish \d\d\); the predictors explain them", str(weighted))


def test_the_powers_vary_no_more_than_the_weights():
    """Given the outcome, a strong predictor says much of weights that follow the residual."""
    data = survey(2000, slope=5.0, sd=0.0)
    assert np.log(powers("y ~ x", data)[0]).std() <= np.log(data.w).std()


@pytest.mark.parametrize("family", OUTCOMES)
def test_an_informative_sample_recovers_its_population(family):
    people, outcome = survey(40_000, seed=1, slope=0.0, sd=0.2), OUTCOMES[family]
    people["count"] = np.random.default_rng(2).poisson(np.exp(people.y / (9 if family == "poisson" else 2)))
    score = people["rank" if family == "categorical" else outcome]
    chance = 0.02 * 8 ** score.rank(pct=True)
    sample = people.assign(w=1 / chance)[np.random.default_rng(3).random(len(people)) < chance]
    fit = qm.fit(f"{outcome} ~ (1|g)", sample, family=family, survey_weights="w", priors=KNOWN_SD)
    table = fit.poststratify(people.groupby("g").size().reset_index(name="n"), weights="n").iloc[0]
    value = (lambda own: own["rank"] == 0) if outcome in ("rank", "choice") else (lambda own: own[outcome])
    assert abs(table["mean"] - value(people).mean()) < 3 * table["sd"]
    assert abs(value(sample).mean() - value(people).mean()) > 10 * table["sd"]
    assert "they matter beyond the predictors (p < 0.001)" in str(fit)


def test_the_p_value_is_that_of_the_robust_score_test():
    data = survey()
    x = np.column_stack([np.ones(120), data.x, data.kind == "a", data.kind == "b"])
    values = np.column_stack([np.log(data.w), data.choice == "p", data.choice == "q"])
    left = values - x @ np.linalg.lstsq(x, values, rcond=None)[0]
    # Wooldridge's form: the rows, less the residual sum of squares of ones on the products.
    statistic = 120 - np.linalg.lstsq(left[:, :1] * left[:, 1:], np.ones(120), rcond=None)[1][0]
    assert powers("choice ~ x + kind", data, "categorical")[1] == pytest.approx(stats.chi2.sf(statistic, 2))


LOG_DENSITIES = {
    "gaussian": lambda y, eta, scale: stats.norm.logpdf(y, eta, scale),
    "binomial": lambda y, eta, scale: stats.bernoulli.logpmf(y, special.expit(eta)),
    "poisson": lambda y, eta, scale: stats.poisson.logpmf(y, np.exp(eta)),
    "negative-binomial": lambda y, eta, scale: stats.nbinom.logpmf(y, scale, scale / (scale + np.exp(eta))),
}


@pytest.mark.parametrize("family", LOG_DENSITIES)
def test_loo_drops_a_rows_whole_weight_and_scores_it_once(family):
    data, outcome = survey(40), OUTCOMES[family]
    scale = {"gaussian": "sigma", "negative-binomial": "shape"}.get(family)
    priors = qm.Priors(intercept=qm.Normal(0, 1), **({scale: qm.LogNormal(0.5, 0.4)} if scale else {}))
    found = qm.fit(f"{outcome} ~ 1", data, family=family, survey_weights="w", priors=priors).loo()

    eta, log_scale = (
        axis.ravel() for axis in np.meshgrid(np.linspace(-3, 3, 91), np.linspace(-1.5, 2.5, 61))
    )
    logs = LOG_DENSITIES[family](data[outcome].to_numpy()[:, None], eta, np.exp(log_scale))
    powered = powers(f"{outcome} ~ 1", data, family)[0][:, None] * logs
    posterior = powered.sum(axis=0) + stats.norm.logpdf(eta) + stats.norm.logpdf(log_scale, 0.5, 0.4)
    out = special.logsumexp(special.log_softmax(posterior - powered, axis=1) + logs, axis=1)
    within = special.logsumexp(special.log_softmax(posterior) + logs, axis=1)
    shares = data.w.to_numpy() / data.w.mean()
    error = 1e-6 if family == "gaussian" else 2e-3
    assert found.pointwise.to_numpy() == pytest.approx(out, abs=error)
    assert [found.elpd, found.p_loo] == pytest.approx([shares @ out, shares @ (within - out)], abs=20 * error)
    direct = qm.direct(data.assign(score=out), "score", weights="w")
    assert found.se == pytest.approx(40 * direct["se"].iloc[0], rel=5 * error)


@pytest.mark.parametrize("family", ["gaussian", "binomial", "ordinal", "categorical"])
def test_members_work_or_say_why_not(family, tmp_path):
    fit, data = fitted(family), survey()
    fit.save(tmp_path / "fit.qmx")
    again = qm.load(tmp_path / "fit.qmx")
    assert str(again) == str(fit)
    assert again.loo(data=data).pointwise.tolist() == pytest.approx(fit.loo().pointwise.tolist())
    new = data.drop(columns="w")
    assert np.isfinite(fit.poststratify(new[:3], weights=[500] * 3, observed=new[:3]).to_numpy()).all()
    with pytest.raises(qm.QuadmixError, match="no marginal likelihood with survey weights"):
        _ = again.log_marginal_likelihood
    with pytest.raises(qm.DataError, match="Whole levels cannot be scored"):
        fit.loo("g")
    with pytest.raises(qm.DataError, match="not the fit's"):
        fit.r2(data=data.assign(w=data.w[::-1].to_numpy()))


@pytest.mark.parametrize("family", [name for name in OUTCOMES if name != "poisson"])
def test_observed_rows_do_not_bring_the_bias_back(family):
    """Those who were missed make up for those who were not, so a mean is the weighted one."""
    data, outcome = survey(1000), OUTCOMES[family]
    data["w"] = 1.5 + 4.0 * (data["rank" if family == "categorical" else outcome] < 1)
    fit = qm.fit(f"{outcome} ~ 1", data, family=family, survey_weights="w")
    estimate = functools.partial(fit.poststratify, {"n": [round(data.w.sum())]}, weights="n", observed=data)
    if family == "categorical":
        with pytest.warns(qm.QuadmixWarning, match="Leave out observed="):
            estimate()
        return
    values, found = data["rank"] == 0 if family == "ordinal" else data[outcome], estimate().iloc[0]
    # One shift cannot match every share of an ordinal outcome.
    error = (1.0 if family == "ordinal" else 0.15) * found["sd"]
    assert found["mean"] == pytest.approx(np.average(values, weights=data.w), abs=error)


@pytest.mark.parametrize(("right", "family"), [("s(x, k=4)", "gaussian"), ("x", qm.Gaussian(sigma_by="yes"))])
def test_observed_rows_with_a_smooth_or_several_sigmas(right, family):
    data = survey().assign(yes=np.arange(120) % 2)
    fit, census = qm.fit(f"y ~ {right}", data, family=family, survey_weights="w", tol=0.1), data.assign(n=4)
    finite, plain = (fit.poststratify(census, weights="n", observed=known).iloc[0] for known in (data, None))
    assert finite["mean"] == pytest.approx(plain["mean"], abs=0.15 * plain["sd"])


def test_averages_over_the_rows_use_the_weights():
    data = survey(2000).assign(w=lambda own: np.where(own.x.abs() > 1, 10.0, 1.0))
    fit = qm.fit("y ~ x", data, survey_weights="w", tol=1e-3)
    explained = fit.mean["x"] ** 2 * np.cov(data.x, aweights=data.w)
    expected = explained / (explained + fit.mean["sigma"] ** 2)
    assert fit.r2().loc["marginal", "mean"] == pytest.approx(expected, abs=0.005)
    data = survey()
    bars = qm.plot.predictive_check(fitted("categorical"), draws=2).patches
    assert [bar.get_height() for bar in bars] == pytest.approx(data.groupby("choice").w.sum() / data.w.mean())
    marks = qm.plot.predictive_check(fitted("binomial"), "choice", data=data).lines[1:]
    shares = (data.w * data.yes).groupby(data.choice).sum() / data.groupby("choice").w.sum()
    assert np.sort(np.concatenate([line.get_xdata() for line in marks])) == pytest.approx(np.sort(shares))
    plt.close("all")


def test_arviz_gets_each_row_once_and_no_log_likelihood():
    found, data = fitted("gaussian").to_arviz(20), survey()
    assert found.observed_data["y"].to_numpy() == pytest.approx(data.y)
    assert found.constant_data["survey_weights"].to_numpy() == pytest.approx(data.w / data.w.mean())
    assert not hasattr(found, "log_likelihood")


def test_compare_needs_the_same_weights():
    data, fit = survey(), fitted("gaussian")
    table = qm.compare({"full": fit, "flat": qm.fit("y ~ 1", data[::-1], survey_weights=5 * data.w[::-1])})
    assert table.loc["full", ["elpd", "se"]].tolist() == pytest.approx([fit.loo().elpd, fit.loo().se])
    assert table.index[0] == "full" and table["log_bayes_factor"].isna().all()
    for weights in (None, data.w + 1):
        with pytest.raises(qm.DataError, match="different survey weights"):
            qm.compare({"other": qm.fit("y ~ 1", data, survey_weights=weights), "full": fit})


def test_zero_and_missing_weights_drop_their_rows():
    data = survey()
    extra = data[:3].assign(y=99.0, g=77, w=[0, 0, np.nan])
    with pytest.warns(qm.QuadmixWarning, match="Dropped 1 of 123"):
        fit = qm.fit("y ~ x + (1|g)", pd.concat([extra, data]), survey_weights="w", priors=KNOWN_SD)
    assert fit.mean.equals(fitted("gaussian").mean)
    assert "2 dropped for zero weight" in str(fit)


@pytest.mark.parametrize(
    ("first", "options", "message"),
    [
        (-1.0, {}, "cannot be negative"),
        (np.inf, {}, "infinite"),
        (np.nan, {"missing": "raise"}, "missing"),
        (1.0, {"frequencies": "rank"}, "not both"),
    ],
)
def test_bad_weights_are_refused(first, options, message):
    data = survey()
    data.loc[0, "w"] = first
    with pytest.raises(qm.DataError, match=message):
        qm.fit("y ~ x", data, survey_weights="w", **options)


def test_dask_is_refused_with_a_remedy():
    with pytest.raises(qm.DataError, match=r"compute\(\)"):
        qm.fit("y ~ x", dd.from_pandas(survey(), npartitions=2), survey_weights="w")


def test_weights_that_the_fit_cannot_bear_are_named():
    data = survey()
    with pytest.warns(qm.QuadmixWarning, match="A few rows carry most"):
        powers("y ~ x", data.assign(w=np.where(data.index == 0, 1e4, 1.0)))
    with pytest.warns(qm.QuadmixWarning, match="one row a level"):
        qm.fit("y ~ (1|row)", data.assign(row=data.index), survey_weights="w", tol=0.5)


def test_frequencies_that_look_like_weights_get_a_warning():
    data = survey().assign(people=lambda own: np.rint(2000 * own.w))
    for formula, family in [("y ~ x", "gaussian"), ("yes ~ kind", "binomial"), ("choice ~ 1", "categorical")]:
        with pytest.warns(qm.QuadmixWarning, match="survey_weights="):
            build(formula, data, family=family, frequencies="people")
    table = survey(20_000, levels=20).groupby(["g", "kind", "yes"]).size().reset_index(name="n")
    assert build("yes ~ kind + (1|g)", table, family="binomial", frequencies="n").report.used == 120


def test_the_command_line(tmp_path, capsys):
    survey().to_csv(path := tmp_path / "survey.csv", index=False)
    assert main(["fit", "y ~ x + (1|g)", str(path), "--survey-weights", "w", "--tol", "0.05"]) == 0
    (line,) = (line for line in str(fitted("gaussian")).splitlines() if "Survey weights" in line)
    assert line in capsys.readouterr().out
    assert main(["fit", "y ~ x", str(path), "--frequencies", "w"]) != 0
    assert "give them as --survey-weights" in capsys.readouterr().err


def test_pairs_with_unequal_weights_warn_that_their_sd_is_understated():
    rng = np.random.default_rng(0)
    pairs = pd.DataFrame({"g": np.arange(2000) // 2, "w": np.exp(rng.normal(size=2000))})
    pairs["y"] = 1.5 * rng.normal(size=1000)[pairs["g"]] + rng.normal(size=2000)
    with pytest.warns(qm.DataWarning, match="levels of 'g' have few rows each"):
        fit = qm.fit("y ~ (1|g)", pairs, survey_weights="w", tol=0.05)
    assert fit.mean["sd(1|g)"] < 1.5 - 1.5 * fit.sd["sd(1|g)"]
