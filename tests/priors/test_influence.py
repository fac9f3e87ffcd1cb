"""A default prior that holds an estimate back warns when fitting, and ordinary fits stay quiet."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import quadmix as qm

pytestmark = pytest.mark.filterwarnings("error::quadmix.DataWarning")


def spread_groups(count, half_range):
    k = np.random.default_rng(1).binomial(3000, expit(np.linspace(-half_range, half_range, count)))
    return pd.DataFrame({"g": range(count), "k": k, "n": 3000})


@pytest.mark.parametrize("count", [6, 10, 40])
def test_a_held_sd_is_named_with_a_remedy_that_frees_it(count):
    options = {"data": spread_groups(count, 5.5), "family": "binomial", "trials": "n"}
    with pytest.warns(qm.DataWarning, match=r"holds sd\(1\|g\) down.*Priors\(sd=\{'1\|g': HalfNormal"):
        held = qm.fit("k ~ (1|g)", **options)
    free = qm.fit("k ~ (1|g)", priors=qm.Priors(sd=qm.HalfNormal(8)), **options)
    assert free.mean["sd(1|g)"] > held.mean["sd(1|g)"] + held.sd["sd(1|g)"]
    qm.fit("k ~ (1|g)", priors=qm.Priors(sd=qm.HalfNormal(1)), **options)  # the user's own choice


def test_a_gaussian_sd_is_held_by_rare_levels_far_out():
    rng = np.random.default_rng(0)
    g = np.r_[np.zeros(500, int), 1:7]
    y = rng.normal(size=len(g)) + np.array([0, 30, -30, 20, -20, 25, -25])[g]
    with pytest.warns(qm.DataWarning, match=r"holds sd\(1\|g\) down"):
        qm.fit("y ~ (1|g)", {"y": y, "g": g})


def test_sigma_is_held_where_the_heavy_rows_are_the_noisy_ones():
    y, weights = np.r_[np.zeros(28), 9, -9] + np.sin(np.arange(30)), np.r_[np.ones(28), 1e3, 1e3]
    with pytest.warns(qm.DataWarning, match=r"holds sigma down.*Priors\(sigma=HalfNormal"):
        qm.fit("y ~ 1", {"y": y}, weights=weights)


def test_a_held_coefficient_is_warned_of_and_marked(tmp_path):
    rng = np.random.default_rng(0)
    year, second = np.tile(np.arange(2010, 2020), 20), np.arange(200) >= 100
    y = second * (year - 2015) * 0.3 + rng.normal(size=200)
    columns = pd.DataFrame({"one": 1, "arm": second * 1, "a": year * ~second, "b": year * second})
    with pytest.warns(qm.DataWarning, match=r"holds 'arm'.* back.*center\(\)"):
        fit = qm.fit_matrices(y, {}, fixed=columns)
    free = qm.fit_matrices(y, {}, fixed=columns, priors=qm.Priors(fixed=qm.Flat()))
    assert abs(fit.mean["arm"] - free.mean["arm"]) > free.sd["arm"]
    fit.save(tmp_path / "a.qmx")
    assert "! The default prior noticeably moves 'arm'" in str(fit.summary())
    assert str(qm.load(tmp_path / "a.qmx").summary()) == str(fit.summary())


@pytest.mark.filterwarnings("ignore::quadmix.AccuracyWarning")
def test_separation_leaves_a_coefficient_to_its_prior():
    x = np.arange(60) % 3 == 0
    with pytest.warns(qm.DataWarning, match="holds .*'x' back"):
        qm.fit("y ~ x", {"x": x, "y": x | (np.arange(60) % 2 == 0)}, family="binomial")


@pytest.mark.parametrize("count", [2, 3, 4])
def test_few_levels_are_no_cause(count):
    qm.fit("k ~ (1|g)", spread_groups(count, 2), family="binomial", trials="n")
    g = np.arange(200) % count
    qm.fit("y ~ (1|g)", {"g": g, "y": 10 * g + np.sin(np.arange(200))})
