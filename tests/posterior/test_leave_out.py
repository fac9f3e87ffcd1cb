"""Leaving out without a refit equals the refit: p(left | others) is a ratio of marginal likelihoods."""

import numpy as np
import pytest
from agreement import simulated

import quadmix as qm
from quadmix.posterior.leave_out import over_nodes

DATA = simulated(rows=36, levels=6).assign(times=lambda d: 1 + d.h, yes=lambda d: (d.y > 1) * 1)
DATA["count"], DATA["size"] = np.random.default_rng(0).binomial(6, 1 / (1 + np.exp(1 - DATA.y))), 6
DATA["many"] = np.random.default_rng(0).poisson(1e8 * np.exp(DATA.g / 5))
PROBIT = qm.Binomial(link="probit")
CASES = [
    ("y ~ x", {}, 1e-6),
    ("y ~ x + offset(w) + (1|g)", {"weights": "w"}, 1e-5),
    ("y ~ x + (1|g)", {"se": "w"}, 1e-5),
    ("y ~ x + (1|g) + (1|h)", {}, 1e-5),
    ("y ~ x + (1|g)", {"structure": {"1|g": qm.RandomWalk(levels=range(6))}}, 1e-5),
    ("y ~ x + (x|g)", {}, 1e-3),
    # Both sides are approximate for a binomial outcome, most of all with six binary rows a level.
    ("yes ~ x + (1|g)", {"family": "binomial", "tol": 0.02}, 0.1),
    ("count ~ 1 + (1|g)", {"family": "binomial", "trials": "size", "tol": 0.02}, 0.02),
    ("count ~ 1 + (1|g)", {"family": PROBIT, "trials": "size", "tol": 0.02}, 0.02),
    # The cavity leaves out the other rows' skew, which matters most to an outlying count.
    ("count ~ x + offset(log(w)) + (1|g)", {"family": "poisson", "tol": 0.02}, 0.1),
    ("count ~ 1 + (1|g)", {"family": "poisson", "tol": 0.02}, 0.02),
    ("many ~ 1 + (1|g)", {"family": "poisson", "tol": 0.02}, 0.02),
]


def refitted(fit, formula, kept, options):
    return (
        fit.log_marginal_likelihood
        - qm.fit(formula, kept, priors=fit.priors, **options).log_marginal_likelihood
    )


@pytest.mark.parametrize(("formula", "options", "tol"), CASES)
def test_rows(formula, options, tol):
    fit, rows = qm.fit(formula, DATA, **options), DATA.index[::5]
    expected = [refitted(fit, formula, DATA.drop(row), options) for row in rows]
    np.testing.assert_allclose(fit.loo().pointwise[rows], expected, atol=tol, rtol=0)


@pytest.mark.parametrize(
    ("formula", "options", "tol"), [*CASES[1:], ("y ~ x + (1|g)", {"frequencies": "times"}, 1e-4)]
)
def test_levels(formula, options, tol):
    fit = qm.fit(formula, DATA, **options)
    expected = [refitted(fit, formula, DATA[DATA.g != level], options) for level in range(6)]
    np.testing.assert_allclose(fit.loo("g").pointwise, expected, atol=max(tol, 1e-4), rtol=0)


def test_frequencies_leave_out_one_copy():
    counted = qm.fit("y ~ x + (1|g)", DATA, frequencies="times").loo()
    repeated = qm.fit("y ~ x + (1|g)", DATA.loc[DATA.index.repeat(DATA.times)]).loo()
    assert (counted.elpd, counted.se, counted.p_loo) == pytest.approx(
        (repeated.elpd, repeated.se, repeated.p_loo)
    )


def test_p_loo_counts_the_parameters_of_a_plain_regression():
    rng = np.random.default_rng(0)
    data = {name: rng.standard_normal(3000) for name in "yabc"}
    assert qm.fit("y ~ a + b + c", data).loo().p_loo == pytest.approx(5, abs=0.4)


@pytest.mark.filterwarnings("error")
def test_an_outlying_row_or_level_is_followed_into_the_tails():
    data = DATA.assign(y=DATA.y + 6 * (DATA.index == 7) + 8 * (DATA.g == 2))
    fit = qm.fit("y ~ x + (1|g)", data)
    assert fit.loo().pointwise[7] == pytest.approx(refitted(fit, "y ~ x + (1|g)", data.drop(7), {}), abs=1e-3)
    assert fit.loo("g").pointwise[2] == pytest.approx(
        refitted(fit, "y ~ x + (1|g)", data[data.g != 2], {}), abs=1e-3
    )


def test_an_outlier_that_moves_sigma_beyond_reach_is_named():
    data = DATA.assign(y=DATA.y.where(DATA.index != 7, 3000))
    with pytest.warns(qm.AccuracyWarning, match=r"1 of the rows \(7\)"):
        qm.fit("y ~ x + (1|g)", data).loo()


@pytest.mark.parametrize("group", [None, "g"])
def test_a_short_rule_scores_many_units_as_the_full_one_does(group, monkeypatch):
    fit = qm.fit("y ~ x + (1|g)", simulated(rows=1500, levels=900))
    monkeypatch.setattr(over_nodes, "_AFFORDABLE", np.inf)
    full = fit.loo(group)
    monkeypatch.setattr(over_nodes, "_AFFORDABLE", 0)
    np.testing.assert_allclose(fit.loo(group).pointwise, full.pointwise, atol=1e-5, rtol=0)
