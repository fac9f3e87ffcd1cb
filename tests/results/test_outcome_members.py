"""The members of negative binomial, ordinal and categorical fits, against their own draws and refits."""

import pickle
from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from outcome_data import PARTIES, RATINGS, gap, survey
from scipy import special, stats

import quadmix as qm

pytestmark = pytest.mark.filterwarnings("error::quadmix.QuadmixWarning")

DATA = survey()
CENSUS = DATA[["g", "x", "stands"]].drop_duplicates().assign(n=np.arange(12) + 5)
FAMILIES = {"count": "negbinomial", "rating": "ordinal", "vote": qm.Categorical({"green": "stands"})}
LABELS = {"rating": RATINGS, "vote": PARTIES}


@cache
def fitted(outcome):
    return qm.fit(f"{outcome} ~ x + (1|g)", DATA, family=FAMILIES[outcome])


def expected(outcome, draws, rows):
    """The mean count (draws, rows) or the chances (draws, rows, 3), written out from the parameters."""

    def eta(suffix=""):
        fixed = draws.reindex(columns=[f"Intercept{suffix}", f"x{suffix}"], fill_value=0.0).to_numpy()
        effects = draws[[f"1|g[{level}]{suffix}" for level in rows["g"]]].to_numpy()
        return effects + fixed @ [np.ones(len(rows)), rows["x"]]

    if outcome == "count":
        return np.exp(eta())
    if outcome == "rating":
        below = special.expit(draws.filter(like="threshold").to_numpy()[:, None] - eta()[:, :, None])
        return np.diff(below, prepend=0, append=1)
    utility = np.stack([eta(f"{{{party}}}") for party in PARTIES], axis=2)
    utility[:, ~rows["stands"].to_numpy(), 1] = -np.inf
    return special.softmax(utility, axis=2)


def log_likelihood(outcome, draws, rows):
    mean = expected(outcome, draws, rows)
    if outcome == "count":
        shape = draws[["shape"]].to_numpy()
        return stats.nbinom.logpmf(rows["count"], shape, shape / (shape + mean))
    return np.log(mean[:, np.arange(len(rows)), rows["grade" if outcome == "rating" else "pick"]])


@pytest.mark.parametrize("outcome", FAMILIES)
def test_draws_of_predictions_follow_from_those_of_the_parameters(outcome):
    fit = fitted(outcome)
    mean = expected(outcome, fit.sample(50, seed=1), CENSUS)
    assert_allclose(fit.sample_predictions(CENSUS, draws=50, seed=1), mean.reshape(50, -1), atol=1e-12)
    whole = fit.sample_poststratified(CENSUS, weights="n", draws=50, seed=1)
    assert_allclose(whole, np.average(mean, axis=1, weights=CENSUS["n"]).reshape(50, -1), rtol=1e-5)


@pytest.mark.parametrize("outcome", LABELS)
def test_shares_sum_to_one(outcome):
    fit = fitted(outcome)
    for draws in (
        fit.sample_poststratified(CENSUS, by=["g", "x"], weights="n", draws=100),
        fit.sample_predictions(CENSUS, draws=100),
        fit.sample_predictions(CENSUS, kind="response", draws=100),
        fit.poststratify(CENSUS, by="g", weights="n")[["mean"]].T,
    ):
        assert draws.columns.names[-1] == "category"
        assert list(draws.columns.get_level_values(-1)[:3]) == LABELS[outcome]
        assert draws.to_numpy().min() >= 0
        assert_allclose(draws.to_numpy().reshape(-1, 3).sum(axis=1), 1, rtol=1e-9)


@pytest.mark.filterwarnings("ignore::quadmix.AccuracyWarning")
def test_thresholds_are_ordered_in_every_draw():
    fit = qm.fit("y ~ 1", {"y": [1, 2, 3, 4], "n": [30, 4, 30, 10]}, family="ordinal", frequencies="n")
    assert np.diff(fit.sample(4000, seed=0)).min() >= 0


@pytest.mark.parametrize("outcome", ["count", "vote"])
def test_new_outcomes_summarise_their_draws(outcome):
    fit, kind, rows = fitted(outcome), "response", CENSUS.iloc[2:5].assign(x=[0.5, np.nan, -0.5])
    table, draws = fit.predict(rows, kind=kind), fit.sample_predictions(rows, kind=kind, draws=3000, seed=2)
    assert table.index.equals(draws.columns) and table.loc[[rows.index[1]]].isna().all(axis=None)
    table, draws = table.dropna(), draws.dropna(axis=1)
    assert gap(table["mean"], table["sd"], draws.mean(), draws.std()) < 0.1


@pytest.mark.parametrize("outcome", FAMILIES)
def test_loo_equals_refits(outcome):
    """A left-out density is the ratio of the marginal likelihoods with and without those rows."""
    fit = fitted(outcome)

    def by_refit(out):
        rest = qm.fit(f"{outcome} ~ x + (1|g)", DATA[~out], family=FAMILIES[outcome], priors=fit.priors)
        return fit.log_marginal_likelihood - rest.log_marginal_likelihood

    rows = fit.loo().pointwise
    assert rows.min() == pytest.approx(by_refit(DATA.index == rows.idxmin()), abs=0.02)
    assert fit.loo("g").pointwise[1] == pytest.approx(by_refit(DATA["g"] == 1), abs=0.05)


def test_compare_across_families():
    fits = {
        family: qm.fit("grade ~ x", DATA, family=family)
        for family in ("ordinal", "categorical", "negbinomial")
    }
    table = qm.compare(fits)
    assert_allclose(table["elpd"], [fits[name].loo().elpd for name in table.index])
    assert table.index[-1] == "negbinomial"
    with pytest.raises(qm.DataError, match="different outcomes"):
        qm.compare({outcome: fitted(outcome) for outcome in LABELS})


@pytest.mark.filterwarnings("ignore::FutureWarning")
@pytest.mark.parametrize("outcome", FAMILIES)
def test_the_exported_likelihood(outcome):
    pytest.importorskip("arviz")
    fit = fitted(outcome)
    found = fit.to_arviz(8, seed=4).log_likelihood[outcome].to_numpy().reshape(8, -1)
    assert_allclose(found, log_likelihood(outcome, fit.sample(8, seed=4), DATA))


@pytest.mark.parametrize("outcome", FAMILIES)
def test_saved_and_pickled_fits(outcome, tmp_path):
    fit = fitted(outcome)
    fit.save(tmp_path / "fit.qmx")
    for again in (qm.load(tmp_path / "fit.qmx"), pickle.loads(pickle.dumps(fit))):
        pd.testing.assert_frame_equal(again.predict(CENSUS), fit.predict(CENSUS), rtol=1e-6)


def test_coef():
    pd.testing.assert_frame_equal(fitted("rating").coef(), fitted("rating").ranef())
    weights = {"Intercept{red}": 1, "1|g[2]{red}": 1, "1|g[2]{blue}": -1}
    assert_allclose(
        fitted("vote").coef().loc[2, "red"], fitted("vote").contrast(weights).iloc[0, :5], rtol=1e-5
    )


def test_the_marginal_r2_of_counts_does_not_depend_on_the_split_between_intercept_and_levels():
    data = DATA.assign(count=np.random.default_rng(0).poisson(np.exp(2 + DATA["x"] + DATA["g"] % 3)))
    narrow, wide = (
        qm.fit("count ~ x + (1|g)", data, family="poisson", priors=qm.Priors(sd=qm.Fixed(sd))).r2()
        for sd in (1, 5)
    )
    assert_allclose(wide, narrow, atol=0.005)
    assert wide.loc["marginal", "upper"] < wide.loc["conditional", "lower"]


@pytest.mark.parametrize("outcome", LABELS)
def test_plots_show_each_category(outcome):
    pyplot = pytest.importorskip("matplotlib.pyplot")
    pyplot.switch_backend("agg")
    fit = fitted(outcome)
    bars = qm.plot.predictive_check(fit, draws=5).patches
    assert [bar.get_height() for bar in bars] == DATA[outcome].value_counts()[LABELS[outcome]].tolist()
    key = qm.plot.poststratified(fit.poststratify(CENSUS, by="g", weights="n")).get_legend()
    assert [text.get_text() for text in key.get_texts()] == LABELS[outcome]
    pyplot.close("all")


@pytest.fixture(scope="module")
def shares():
    return fitted("vote").sample_poststratified(CENSUS, by="g", weights="n", draws=2000, seed=0).to_numpy()


@pytest.mark.parametrize("among", [None, ["green", "red"]])
def test_winners_follow_from_the_poststratified_draws(shares, among):
    fit, seats, parties = fitted("vote"), pd.Series(range(1, 7)), among or PARTIES
    found = fit.winners(CENSUS, by="g", weights="n", seats=seats, among=among)
    first = shares.reshape(-1, 6, 3)[:, :, [PARTIES.index(party) for party in parties]].argmax(axis=2)
    won = first[:, :, None] == np.arange(len(parties))
    totals = np.einsum("sak,a->sk", won, seats)
    assert list(found.areas) == list(found.seats) == parties
    assert_allclose(found.areas, won.mean(axis=0), atol=0.04)
    assert (found.areas.loc[[0, 3], "green"] == 0).all() and (found.seats.sum(axis=1) == 21).all()
    assert gap(found.seats.mean(), found.seats.std(), totals.mean(axis=0), totals.std(axis=0)) < 0.08
    by_column = fit.winners(CENSUS.assign(s=CENSUS["g"] + 1), by="g", weights="n", seats="s", among=among)
    pd.testing.assert_frame_equal(by_column.seats, found.seats)


@pytest.mark.parametrize(("left", "family"), [("a, b", "binomial"), ("a, b, c", "categorical")])
def test_a_polling_error_is_shared_and_on_the_log_odds(left, family):
    """With a huge poll the error alone decides, and it moves two equal areas together."""
    fit = qm.fit(f"cbind({left}) ~ 1", {"a": [6e7], "b": [5e7], "c": [1e6]}, family=family)
    found = fit.winners({"area": [1, 2]}, by="area", error=0.2)
    assert_allclose(found.areas["a"], stats.norm.cdf(np.log(1.2) / 0.2), atol=0.02)
    assert set(found.seats["a"]) == {0, 2}


@pytest.mark.parametrize(
    ("outcome", "options", "message"),
    [
        ("count", {}, "has no categories"),
        ("vote", {"among": ["red"]}, "two or more"),
        ("vote", {"seats": "n"}, "varies within"),
        ("vote", {"seats": {0: 1}}, "seats lacks 1, 2"),
        ("vote", {"seats": dict.fromkeys(range(7), 1)}, "which the census lacks"),
        ("vote", {"seats": 1.5}, "not a whole number"),
        ("vote", {"error": 3}, "from 0 to 2"),
    ],
)
def test_winners_refuses(outcome, options, message):
    with pytest.raises(qm.QuadmixError, match=message):
        fitted(outcome).winners(CENSUS, by="g", weights="n", **options)


def test_seats_are_matched_with_their_areas_by_the_names_of_the_levels():
    poll = pd.DataFrame({"a": [0, 1], "b": [1, 0], "yes": [90, 10], "no": [10, 90]})
    fit = qm.fit("cbind(yes, no) ~ a", poll, family="binomial")
    seats = poll.assign(seats=[5, 2]).set_index(["b", "a"])["seats"]
    assert (fit.winners(poll, by=["a", "b"], seats=seats).seats["yes"] == 5).all()
