"""Yes/no outcomes against exact integration, on simulated data."""

from contextlib import nullcontext

import numpy as np
import pandas as pd
import pytest
from agreement import assert_same
from reference import logistic
from scipy import optimize, special, stats

import quadmix as qm

PRIORS = qm.Priors(intercept=qm.Normal(0, 2.5), fixed=qm.Normal(0, 2.5), sd=qm.HalfNormal(1.5))


def simulated(levels, rows, sd, intercept=0.0, trials=1):
    rng = np.random.default_rng(0)
    g, x = np.repeat(np.arange(levels), rows), np.resize([-0.5, 0.5], levels * rows)
    chance = special.expit(intercept + x + sd * rng.standard_normal(levels)[g])
    return pd.DataFrame(
        {"y": rng.binomial(trials, chance), "n": trials, "x": x, "g": g, "h": np.arange(len(g)) % 5}
    )


def binomial(formula, data, **options):
    return qm.fit(formula, data, family="binomial", **{"priors": PRIORS, **options})


CASES = {
    "four binary rows a level": (simulated(150, 4, 1.5), 0.02),
    "rare events": (simulated(30, 2, 1.0, intercept=-4, trials=25), 0.03),
    "large counts": (simulated(10, 2, 1.0, trials=100_000), 0.01),
    "all yes and all no": (
        simulated(8, 2, 0.5, trials=40).assign(y=lambda d: np.select([d.g == 0, d.g == 1], [0, 40], d.y)),
        0.05,
    ),
    "separation": (simulated(8, 6, 0.5).assign(y=lambda d: (d.x > 0) * 1), 0.1),
}


@pytest.mark.parametrize("name", CASES)
def test_against_exact_integration(name):
    data, tol = CASES[name]
    X = np.column_stack([np.ones(len(data)), data.x])
    truth = logistic(data.y, X, data.g, sd=stats.halfnorm(0, 1.5), fixed=(0, 2.5), trials=data.n)
    with pytest.warns(qm.AccuracyWarning) if tol > 0.05 else nullcontext():
        fit = binomial("y ~ x + (1|g)", data, trials="n")
    mean, sd = np.append(truth.mean, truth.scale_mean), np.append(truth.sd, truth.scale_sd)
    assert max(np.abs((fit.mean - mean) / sd).max(), np.abs(fit.sd / sd - 1).max()) <= min(tol, fit.error)
    ends = fit.fixef()[["lower", "upper"]] - truth.fixed_quantiles([0.025, 0.975])
    assert np.abs(ends / sd[:2, None]).max().max() <= 2 * tol
    assert fit.log_marginal_likelihood == pytest.approx(truth.log_marginal_likelihood, abs=tol)


def test_intervals_and_draws_are_skewed_as_a_beta_is():
    fit = binomial("y ~ 1", {"y": [4], "n": [60]}, trials="n", priors=qm.Priors(intercept=qm.Flat()))
    exact, sd = (
        special.logit(stats.beta.ppf([0.025, 0.5, 0.975], 4, 56)),
        np.sqrt(special.polygamma(1, [4, 56]).sum()),
    )
    assert fit.sd["Intercept"] == pytest.approx(sd, rel=1e-3)
    np.testing.assert_allclose(fit.fixef().iloc[0, 2:], exact, atol=0.05 * sd)
    np.testing.assert_allclose(
        fit.sample(40_000, seed=0)["Intercept"].quantile([0.025, 0.5, 0.975]), exact, atol=0.1 * sd
    )


@pytest.mark.parametrize(
    ("terms", "structure"),
    [
        ("(x|g)", None),
        ("(1|g) + (0 + x|h)", None),
        ("(1|g) + (1|h)", {"1|h": qm.RandomWalk()}),
        ("(1|g)", {"1|g": qm.RandomWalk()}),
    ],
)
def test_large_counts_are_gaussian_on_the_logit_scale(terms, structure):
    data = simulated(6, 10, 0.5, trials=200_000)
    share = data.y / data.n
    logits = data.assign(y=special.logit(share), se=(data.n * share * (1 - share)) ** -0.5)
    expected = qm.fit(f"y ~ x + {terms}", logits, se="se", priors=PRIORS, structure=structure, tol=1e-3)
    assert_same(expected, binomial(f"y ~ x + {terms}", data, trials="n", structure=structure), tol=0.05)


def test_counts_rows_and_frequencies_agree_under_default_priors():
    counts = simulated(8, 2, 1.0, trials=6).assign(n=lambda d: d.n + d.g)
    counts["no"] = counts.n - counts.y
    long = pd.concat(
        [counts.assign(y=1, times=counts.y), counts.assign(y=0, times=counts.no)], ignore_index=True
    )
    fits = [
        binomial("y ~ x + (1|g)", counts, trials="n", priors=None),
        binomial("cbind(y, no) ~ x + (1|g)", counts, priors=None),
        binomial("y ~ x + (1|g)", long[long.times > 0], frequencies="times", priors=None),
        binomial("y ~ x + (1|g)", long.loc[long.index.repeat(long.times)], priors=None),
    ]
    for other in fits[1:]:
        assert_same(fits[0], other, tol=1e-6)


def test_an_offset_shifts_the_intercept():
    data = simulated(8, 20, 1.0).assign(z=1.5)
    flat = qm.Priors(intercept=qm.Flat())
    plain, shifted = (binomial(f"y ~ x + (1|g){extra}", data, priors=flat) for extra in ("", " + offset(z)"))
    np.testing.assert_allclose(plain.mean - shifted.mean, 1.5 * (plain.mean.index == "Intercept"), atol=1e-3)


def test_separation_under_a_flat_prior_is_refused():
    with pytest.raises(qm.PriorError, match=r"improper.*'x'"):
        binomial("y ~ x + (1|g)", CASES["separation"][0], priors=qm.Priors(fixed=qm.Flat()))


def test_a_poor_approximation_warns():
    wide = qm.Priors(intercept=qm.Normal(0, 10), fixed=qm.Normal(0, 10), sd=qm.HalfNormal(3))
    with pytest.warns(qm.AccuracyWarning, match="Separation"):
        fit = binomial(
            "y ~ x + (1|g)", simulated(8, 2, 0.5, trials=5).assign(y=[1] + [0] * 15), trials="n", priors=wide
        )
    assert fit.error > 0.05


@pytest.mark.parametrize(("answer", "word"), [(0, "no"), (5, "yes")])
def test_an_outcome_that_never_varies_is_refused(answer, word):
    with pytest.raises(qm.DataError, match=f"'y' is {word} in every row"):
        binomial("y ~ x + (1|g)", simulated(8, 2, 0.5, trials=5).assign(y=answer), trials="n")


@pytest.mark.parametrize("copies", [1e5, 1e8])
def test_huge_frequencies_give_the_maximum_likelihood_estimate(copies):
    rng = np.random.default_rng(1)
    x = rng.standard_normal(200)
    y, X = rng.random(200) < special.expit(x - 2), np.column_stack([np.ones(200), x])
    beta = optimize.root(lambda b: (y - special.expit(X @ b)) @ X, np.zeros(2), tol=1e-14).x
    chance = special.expit(X @ beta)
    sd = np.sqrt(np.diag(np.linalg.inv(copies * X.T * chance * (1 - chance) @ X)))
    fit = binomial("y ~ x", {"y": y, "x": x, "n": np.full(200, copies)}, frequencies="n", priors=None)
    np.testing.assert_allclose([(fit.mean - beta) / sd, fit.sd / sd - 1], 0, atol=0.01)
