import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from reference import logistic
from scipy import special, stats

import quadmix as qm

pytestmark = pytest.mark.filterwarnings("ignore:The fitted data lack")


@pytest.fixture(scope="module")
def counts():
    rng = np.random.default_rng(3)
    frame = pd.DataFrame({"g": np.repeat(list("abcdef"), 2), "x": [-1.0, 1.0] * 6, "n": 30})
    chance = special.expit(-0.7 + 0.8 * frame["x"] + np.repeat(rng.normal(size=6), 2))
    return frame.assign(yes=rng.binomial(30, chance))


@pytest.fixture(scope="module")
def logit(counts):
    priors = qm.Priors(intercept=qm.Normal(0, 2), fixed=qm.Normal(0, 2), sd=qm.HalfNormal(1))
    return qm.fit("yes ~ x + (1|g)", counts, family="binomial", trials="n", priors=priors)


@pytest.fixture(scope="module")
def errors(logit, counts):
    """For each level, the largest error of a share's or a cell's mean or sd, in posterior sds."""
    design = np.column_stack([np.ones(12), counts["x"]])
    truth = logistic(
        counts["yes"], design, counts["g"], sd=stats.halfnorm(), fixed=(0, 2), trials=counts["n"]
    )
    cells = counts.assign(people=[1, 3] * 6)
    found = []
    for table, people in [
        (logit.poststratify(cells, by="g", weights="people"), [1, 3]),
        (logit.predict(counts.iloc[::2]), [1, 0]),
    ]:
        mean, sd = truth.shares(design[:2], people)
        found.extend(np.abs((table[["mean", "sd"]].to_numpy().T - [mean, sd]) / sd))
    return dict(zip("abcdef", np.max(found, axis=0), strict=True))


@pytest.mark.parametrize("level", "abcdef")
def test_shares_match_the_reference(errors, level):
    assert errors[level] < 0.05


def test_the_three_routes_to_a_probability_agree(logit):
    cells = pd.DataFrame({"g": ["a", "c", "new", "other"], "x": [0.0, 3.0, -1.0, 1.0]})
    table, sd = logit.predict(cells), logit.predict(cells)[["sd"]].to_numpy()
    areas, covariance = logit.poststratify(cells, by="g", return_cov=True)
    draws = logit.sample_poststratified(cells, by="g", draws=40_000, seed=1)
    assert_allclose(areas.iloc[:, :2], table.iloc[:, :2])
    assert np.abs((areas.iloc[:, 2:5].to_numpy() - table.iloc[:, 2:].to_numpy()) / sd).max() < 0.05
    assert_allclose(np.diag(covariance), areas["variance"])
    assert np.abs((np.c_[draws.mean(), draws.std()] - table.iloc[:, :2].to_numpy()) / sd).max() < 0.04
    assert_allclose(covariance / (sd * sd.T), draws.corr(), atol=0.08)
    assert table.attrs["scale"] == areas.attrs["scale"] == "probability"


def test_a_subset_of_the_census_gives_the_same_answer(logit, census):
    whole = logit.poststratify(census, by="g", weights="n")
    part = logit.poststratify(census[census["g"].isin(["b", "z"])].iloc[::-1], by="g", weights="n")
    assert_allclose(part, whole.loc[["b", "z"]], rtol=1e-10)


def test_many_new_areas_are_served_in_runs(logit):
    cells = pd.DataFrame({"g": ["a", *(f"new {i}" for i in range(1100))], "x": 0.0})
    whole = logit.poststratify(cells, by="g")
    assert_allclose(logit.poststratify(cells.iloc[[0, 1000]], by="g"), whole.iloc[[0, -1]], rtol=1e-10)
    assert_allclose(whole["mean"].iloc[1:], logit.predict(cells.iloc[[1]])["mean"].item())


def test_responses_are_counts(logit, counts):
    rows = counts.head(3).assign(n=[1, 7, 200])
    table = logit.predict(rows, kind="response")
    draws = logit.sample_predictions(rows, kind="response", draws=40_000, seed=2)
    assert ((draws == draws.round()) & (draws >= 0) & (draws <= rows["n"])).all(axis=None)
    assert_allclose(np.c_[draws.mean(), draws.std()], table[["mean", "sd"]], rtol=0.04)
    assert_allclose(draws.quantile([0.025, 0.5, 0.975]).T, table.iloc[:, 2:], atol=1)
    with pytest.warns(qm.QuadmixWarning, match="one trial"):
        assert logit.predict(rows.drop(columns="n"), kind="response")["upper"].max() == 1


def test_shares_of_variance(logit):
    draws = logit.sample(20_000, seed=3)
    variance = draws["sd(1|g)"] ** 2
    assert logit.icc().loc["g", "mean"] == pytest.approx(
        (variance / (variance + np.pi**2 / 3)).mean(), abs=0.005
    )
    p = logit.sample_predictions(draws=20_000, seed=3).to_numpy()
    expected = p.var(axis=1) / (p.var(axis=1) + (p * (1 - p)).mean(axis=1))
    assert logit.r2().loc["conditional", "mean"] == pytest.approx(expected.mean(), abs=0.003)


@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_the_exported_likelihood_has_its_constants(logit, counts):
    pytest.importorskip("arviz")
    expected = stats.binom(30, logit.sample_predictions(draws=8, seed=4)).logpmf(counts["yes"])
    assert_allclose(logit.to_arviz(8, seed=4).log_likelihood["yes"].to_numpy().reshape(8, 12), expected)


def test_the_summary_says_approximate(logit):
    assert "approximate" in str(logit)
    assert "log odds" in str(logit)


def test_the_chance_of_a_positive_contrast_follows_the_skew():
    rare = {"yes": [1], "n": [5]}
    fit = qm.fit("yes ~ 1", rare, family="binomial", trials="n")
    logit = np.linspace(-20, 20, 40_000)
    density = stats.binom.pmf(1, 5, special.expit(logit)) * stats.norm.pdf(logit, 0, 2.5)
    found = fit.contrast({"Intercept": 1})["prob_positive"].item()
    # In sds, against the family's tolerance. A normal curve of the same mean and sd misses by 0.09.
    assert abs(special.ndtri(found) - special.ndtri(density[logit > 0].sum() / density.sum())) < 0.05
