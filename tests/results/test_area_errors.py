"""`compare` with a census: its parts against refits, its scores against closed forms, and its invariances."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import expit

import quadmix as qm
from quadmix.results.diagnostics.balancing import CodedRows, balance
from quadmix.results.diagnostics.influence import errors_of, pulls_of
from quadmix.results.poststratify import area_draws
from quadmix.results.prediction.census import read_census
from quadmix.results.prediction.newdata import fitted_cells
from quadmix.results.prediction.simulation import Simulation

SCORES = ["area_rmse", "area_diff", "area_se_diff"]
CENSUS = pd.DataFrame({"g": np.repeat(list("abcd"), 2), "f": ["u", "v"] * 4, "n": [9, 3, 4, 4, 2, 7, 5, 6]})
CENSUS["half"], CENSUS["time"] = np.where(CENSUS.g < "c", "west", "east"), 1.0
KNOWN = qm.Priors(sd=qm.Fixed(0.6))


def simulated(rows=120):
    rng = np.random.default_rng(1)
    data = CENSUS.sample(rows, replace=True, random_state=1).drop(columns="n").reset_index(drop=True)
    eta = data.g.map(dict(zip("abcd", [-0.8, -0.2, 0.3, 0.9], strict=True))) + 0.8 * (data.f == "v")
    data["time"], data["w"], data["times"] = *rng.uniform(0.5, 2, (2, rows)), rng.integers(1, 4, rows)
    data["y"], data["count"] = rng.normal(eta), rng.poisson(data.time * np.exp(eta))
    data["yes"], data["rating"] = rng.binomial(1, expit(eta)), rng.binomial(2, expit(eta))
    return data


DATA = simulated()


def pair(left="y", data=DATA, extra="", **options):
    return {right: qm.fit(f"{left} ~ {right}{extra}", data, **options) for right in ("f", "f + g")}


def scores(fits, census=CENSUS, by="g", **options):
    return qm.compare(fits, census=census, by=by, weights="n", **options)[SCORES].sort_index()


@pytest.fixture(scope="module")
def fits():
    return pair()


@pytest.mark.parametrize(
    ("formula", "options", "tol"),
    [
        ("y ~ f + offset(w) + (1|g)", {"weights": "w", "priors": None, "tol": 1e-3}, 2e-3),
        ("y ~ f + (1|g)", {"frequencies": "times"}, 1e-4),
        ("yes ~ f + (1|g)", {"family": "binomial"}, 0.05),
        ("count ~ f + offset(log(time)) + (1|g)", {"family": "poisson"}, 0.05),
        ("count ~ 1 + (1|g)", {"family": "negbinomial"}, 0.1),
        ("rating ~ f + (1|g)", {"family": "ordinal"}, 0.1),
        ("rating ~ f + (1|g)", {"family": "categorical"}, 0.1),
    ],
)
def test_left_out_errors_and_pulls_are_those_of_a_refit(formula, options, tol):
    """Both are judged by the size of the change that leaving the row out makes."""
    fit = qm.fit(formula, DATA, **{"priors": KNOWN} | options)
    cells = fitted_cells(fit._record, None, "")[0]
    errors = errors_of(cells)
    row = np.argsort(abs(errors.left_in).max(axis=1))[
        90
    ]  # one that is not so near its fit as to change nothing
    kept = (
        DATA.drop(row)
        if "frequencies" not in options
        else DATA.assign(times=DATA.times - (DATA.index == row))
    )
    refit = qm.fit(formula, kept, **options | {"priors": fit.priors})
    here, census = DATA.loc[[row]], CENSUS[CENSUS.g == DATA.g[row]].assign(w=1.0)
    change = (fit.predict(here)["mean"] - refit.predict(here)["mean"]).to_numpy()
    assert (errors.left_out - errors.left_in)[row] == pytest.approx(change, abs=tol * abs(change).max())

    draws = area_draws(Simulation.balanced(fit._record), read_census(fit._record, census, None, "n", "prior"))
    draws = (draws - draws.mean(axis=-1, keepdims=True)).reshape(1, len(change), -1)
    slopes = pulls_of(cells.take(np.array([row])), np.zeros(1, int), draws)[0][0]
    with_it, without = (own.poststratify(census, weights="n")["mean"].to_numpy() for own in (fit, refit))
    assert slopes @ errors.left_out[row] == pytest.approx(
        with_it - without, abs=0.2 * abs(with_it - without).max()
    )


def test_a_weighted_row_leaves_with_its_power():
    priors = qm.Priors(intercept=qm.Flat(), sigma=qm.Fixed(1.0))
    record = qm.fit("y ~ 1", DATA, survey_weights="w", priors=priors)._record
    powers, y = record.rows.frequencies, DATA.y.to_numpy()
    others = (powers @ y - powers * y) / (powers.sum() - powers)
    np.testing.assert_allclose(errors_of(fitted_cells(record, None, "")[0]).left_out[:, 0], y - others)


def test_raw_means_and_the_grand_mean_have_their_closed_forms():
    flat = qm.Priors(intercept=qm.Flat(), fixed=qm.Flat(), sigma=qm.Fixed(0.5))
    data = DATA.groupby("g").head(20)
    table = scores({right: qm.fit(f"y ~ {right}", data, priors=flat) for right in ("1", "g")})
    noise, gaps = data.groupby("g").y.var() / 20, data.groupby("g").y.mean() - data.y.mean()
    pooled = (gaps**2 - noise + 2 * noise / 4).mean()
    # A variance from 2,048 pairs of draws errs by 3%, and so does an area's rmse: by 1.6% over four areas.
    np.testing.assert_allclose(table.area_rmse, np.sqrt([pooled, noise.mean()]), rtol=0.05)
    variance = 4 * (gaps**2 * noise + (noise * 3 / 4) ** 2).sum() / 16
    assert table.area_se_diff["1"] * table.area_rmse.sum() == pytest.approx(np.sqrt(variance), rel=0.03)


def test_a_bias_counts_for_more_than_precision():
    """`x` is continuous, so that no cell of the census has a row."""
    rng = np.random.default_rng(0)
    census = pd.DataFrame({"x": rng.normal(size=2000), "f": rng.random(2000) < 0.5, "n": 1})
    data = pd.DataFrame({"x": rng.normal(size=800), "f": rng.random(800) < 0.85})
    data["y"] = rng.normal(1.5 * data.x + data.f)
    found = {right: qm.fit(f"y ~ {right}", data, tol=0.01) for right in "xf"}
    table = qm.compare(found, census=census, weights="n")
    assert list(table.index) == ["f", "x"] and table.elpd.idxmax() == "x"
    assert table.area_rmse["x"] == pytest.approx(0.35, abs=0.1)
    assert table.area_diff["x"] > 2 * table.area_se_diff["x"]
    pd.testing.assert_frame_equal(table.drop(columns=SCORES).sort_index(), qm.compare(found).sort_index())


def balanced(fits, census, copies):
    records = [fit._record for fit in fits]
    censuses = [read_census(record, census, "g", "n", "prior") for record in records]
    rows = [fitted_cells(record, None, "")[0] for record in records]
    survey = CodedRows(rows, pd.factorize(DATA.g, sort=True)[0], np.full(len(DATA), copies))
    return balance(survey, CodedRows([own.cells for own in censuses], censuses[0].areas, census.n.to_numpy()))


def test_large_cells_share_their_own_population(fits):
    shares, covered = balanced(fits.values(), CENSUS, 1e4)
    expected = CENSUS.n / CENSUS.groupby("g").n.transform("sum")
    np.testing.assert_allclose(pd.Series(shares).groupby([DATA.g, DATA.f]).sum(), expected, atol=1e-4)
    assert covered.all()


def test_a_factor_of_the_survey_alone_keeps_its_shares(fits):
    fit = qm.fit(
        "y ~ s(time, k=4) + (1|poll)", DATA.assign(poll=1 * (DATA.index < 20)), tol=0.1, priors=KNOWN
    )
    with pytest.raises(qm.DataError, match="one new label"):
        scores(fits | {"polls": fit})
    census = DATA.assign(poll=2, n=1.0)
    with pytest.warns(qm.DataWarning, match="lack 1 level of 'poll'"):
        shares, _ = balanced([fit], census, 1.0)
    np.testing.assert_allclose(shares, 1 / DATA.groupby("g").g.transform("size"), rtol=0.1)


@settings(max_examples=2, deadline=None, derandomize=True, database=None)
@given(st.integers(0, 99), st.floats(1e-3, 1e3))
def test_the_order_of_rows_and_the_units_do_not_matter(fits, seed, unit):
    data = DATA.assign(y=unit * DATA.y)
    other = pair(data=data) | {"f": qm.fit("y ~ f", data.sample(frac=1, random_state=seed))}
    census = CENSUS.assign(n=CENSUS.n / unit).sample(frac=1, random_state=seed)
    np.testing.assert_allclose(scores(other, census) / unit, scores(fits), rtol=0.01)


def test_trials_and_frequencies_are_scored_as_single_rows():
    counted = DATA.groupby(["g", "f", "yes"], as_index=False).size()
    summed = DATA.groupby(["g", "f"], as_index=False).agg(yes=("yes", "sum"), size=("yes", "size"))
    expected = scores(pair("yes", family="binomial"))
    for data, role in ((counted, "frequencies"), (summed, "trials")):
        np.testing.assert_allclose(
            scores(pair("yes", data, family="binomial", **{role: "size"})), expected, 0.02
        )


@pytest.mark.filterwarnings("ignore:.*overdispersed")
def test_counts_are_scored_at_the_exposure_of_the_census():
    found = pair("count", extra=" + offset(log(time))", family="poisson")
    np.testing.assert_allclose(scores(found, CENSUS.assign(time=1000)), 1000 * scores(found), rtol=1e-6)


def test_categories_are_summed_and_matched_by_label():
    """Two categories have one error twice."""
    flat = {"priors": qm.Priors(intercept=qm.Flat(), fixed=qm.Flat())}
    data = DATA.assign(yes=pd.Categorical(DATA.yes, [1, 0]))
    found = pair("yes", family="categorical", **flat)
    found["f"] = qm.fit("yes ~ f", data, family="categorical", **flat)
    expected = np.sqrt(2) * scores(pair("yes", family="binomial", **flat))
    np.testing.assert_allclose(scores(found), expected, rtol=0.05)


def test_an_area_that_no_fit_uses_comes_from_the_census_or_the_data(fits):
    through_census = scores(fits, by="half")
    pd.testing.assert_frame_equal(scores(fits, by="half", data=DATA[::-1]), through_census)
    np.testing.assert_allclose(scores(fits, by=["half", "g"]), scores(fits), rtol=1e-6)
    with pytest.raises(qm.DataError, match="not those of the fits"):
        scores(fits, by="half", data=DATA[::-1].reset_index(drop=True))
    with pytest.raises(qm.DataError, match="Give the survey as data="):
        scores(fits, CENSUS.assign(half=np.arange(8) % 3), by="half")


def test_areas_with_no_rows_are_counted_and_not_scored(fits):
    census = pd.concat([CENSUS.assign(half=half) for half in ("west", "east", "north", "south", "isles")])
    with pytest.warns(qm.DataWarning, match="rows in 2 of the 5 areas, with 40% of the population"):
        covered = qm.compare(fits, census=census, by="half", weights="n", data=DATA).attrs["areas"]
    assert covered == pytest.approx(
        {"scale": "y", "reference": "f + g", "areas": 5, "scored": 2, "population": 0.4, "sampled_cells": 0.2}
    )


@pytest.mark.filterwarnings("ignore:.*averages")
def test_a_census_far_from_the_survey_is_warned_of(fits):
    with pytest.warns(qm.DataWarning, match="effective size falls"):
        scores({"f": fits["f"], "w": qm.fit("y ~ w", DATA)}, CENSUS.assign(w=3.0), by=None)


def test_refusals(fits):
    with pytest.raises(qm.QuadmixError, match="Give one as census="):
        qm.compare(fits, by="g")
    with pytest.raises(qm.DataError, match="Choose the transformation without census="):
        scores(fits | {"log": qm.fit("log(y + 9) ~ f", DATA)})
    with pytest.raises(qm.DataError, match="different quantities"):
        scores(
            {family: qm.fit("yes ~ f", DATA, family=family) for family in ("binomial", "poisson")}, by=None
        )
    with pytest.raises(qm.DataError, match="No label of 'half'"):
        scores(fits, by="half", data=DATA.assign(half=DATA.half.str.upper()))
