"""Truth is pandas' own group means, and the group means of `sample_predictions`."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import quadmix as qm
from quadmix.results.diagnostics.fitted_sample import FittedSample
from quadmix.results.diagnostics.group_checks import group_checks, observed_means

rng = np.random.default_rng(3)
N = 120
DATA = pd.DataFrame(
    {
        "g": rng.choice(list("abc"), N),
        "other": rng.choice(["$1", "$2"], N),
        "x": rng.normal(size=N),
        "real": rng.normal(size=N),
        "yes": rng.integers(0, 2, N),
        "count": rng.negative_binomial(2, 0.4, N),
        "grade": rng.integers(1, 4, N),
        "size": rng.integers(1, 5, N),
        "w": rng.uniform(0.5, 2, N),
    },
    index=rng.permutation(N),
).assign(hits=lambda own: rng.binomial(own["size"], 0.3), one=1)


def checks(fit, columns, data=None):
    return group_checks(FittedSample.of(fit._record, "The check", data, columns), columns)


@pytest.mark.parametrize(
    ("formula", "options", "weight", "units"),
    [
        ("real ~ g", {"family": qm.Gaussian(sigma_by="other"), "tol": 0.01}, "one", "one"),
        ("real ~ g", {"survey_weights": DATA["w"]}, "w", "one"),
        ("hits ~ g", {"family": "binomial", "trials": "size"}, "one", "size"),
        ("yes ~ g", {"family": "binomial", "survey_weights": "w"}, "w", "one"),
        ("hits ~ g + offset(log(size))", {"family": "poisson"}, "one", "size"),
        ("count ~ g", {"family": "negbinomial"}, "one", "one"),
        ("grade ~ g", {"family": "ordinal"}, "one", "one"),
    ],
)
def test_a_check_is_the_same_statistic_of_the_data_and_of_simulated_data(formula, options, weight, units):
    fit = qm.fit(formula, DATA, **options)
    table = checks(fit, ["g", "other"], DATA)["other"]
    y = DATA[formula.split()[0]]
    y = pd.get_dummies(y).to_numpy() if "grade" in formula else y.to_numpy()[:, None]
    members = pd.get_dummies(DATA["other"]).to_numpy().T * DATA[weight].to_numpy()
    members = members / (members @ DATA[units].to_numpy())[:, None]
    assert_allclose(table["observed"], (members @ y).ravel())
    sizes = DATA.groupby("other")["size" if "trials" in options else "one"].sum()
    assert list(table["n"]) == list(sizes.repeat(y.shape[1]))
    drawn = fit.sample_predictions(kind="response", draws=1000, seed=1).to_numpy().reshape(1000, N, -1)
    drawn = (members @ drawn).reshape(1000, -1)
    assert_allclose((table["mean"] - drawn.mean(axis=0)) / table["sd"], 0, atol=0.16)
    assert_allclose(table["sd"], drawn.std(axis=0), rtol=0.12)


@pytest.mark.parametrize(("outcome", "family"), [("real", "gaussian"), ("count", "negbinomial")])
def test_frequencies_are_repeated_rows(outcome, family):
    short = checks(qm.fit(f"{outcome} ~ g", DATA, family=family, frequencies="size"), ["g"])["g"]
    long = checks(qm.fit(f"{outcome} ~ g", DATA.loc[DATA.index.repeat(DATA["size"])], family=family), ["g"])
    assert_allclose(short, long["g"], atol=0.3 * short["sd"].min())


def test_numbers_are_binned_columns_crossed_and_missing_labels_kept():
    data = DATA.assign(real=DATA["real"].mask(DATA["size"] == 1), other=DATA["other"].mask(DATA["x"] > 1))
    with pytest.warns(qm.DataWarning, match="Dropped"):
        fit, used = qm.fit("real ~ x + (1|g)", data, tol=0.05), data.dropna(subset="real")
    tables = checks(fit, ["x", "g:other", "other"], data)
    assert len(tables["x"]) == 10 and np.ptp(tables["x"]["n"]) <= 1
    assert tables["x"].index[0].startswith(f"{used['x'].min():.3g} to ")
    assert tables["x"]["observed"].iloc[0] == pytest.approx(
        used.nsmallest(tables["x"]["n"].iloc[0], "x")["real"].mean()
    )
    assert tables["other"].loc["(missing)", "n"] == used["other"].isna().sum()
    assert tables["g:other"].loc["a:$2", "n"] == len(used.query("g == 'a' and other == '$2'"))
    assert_allclose(checks(fit, ["x"])["x"]["observed"], tables["x"]["observed"])
    means = observed_means(FittedSample.of(fit._record, "The check", data, ["other"]), ["g", "other"])
    expected = used.groupby(["g", "other"])["real"].agg(["size", "mean"])
    assert list(means.index) == list(expected.index)
    assert_allclose(means, expected)


def test_other_rows_and_unknown_columns_are_refused():
    fit = qm.fit("real ~ g", DATA, weights=DATA["w"].to_numpy())
    assert checks(fit, ["other"], DATA.sort_index())["other"].equals(checks(fit, ["other"], DATA)["other"])
    for data in (DATA[1:], DATA.reset_index(drop=True), DATA.assign(real=DATA["x"])):
        with pytest.raises(qm.DataError, match="120 rows of the fit"):
            checks(fit, ["other"], data)
    with pytest.raises(qm.QuadmixError, match=r"no column 'other'.*data="):
        checks(fit, ["other"])
