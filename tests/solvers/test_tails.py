"""Improper posteriors and infinite moments, against the closed forms of flat priors."""

import numpy as np
import pytest
from agreement import simulated
from scipy import stats

import quadmix as qm

FLAT = {"intercept": qm.Flat(), "fixed": qm.Flat()}


@pytest.mark.parametrize("rows", [3, 4, 5, 6, 12])
def test_a_flat_mean_is_students_t(rows):
    y = np.random.default_rng(rows).standard_normal(rows)
    table = qm.fit("y ~ 1", {"y": y}, priors=qm.Priors(sigma=qm.Flat(), **FLAT)).table()
    squares, freedom = ((y - y.mean()) ** 2).sum(), rows - 2
    mean = stats.t(freedom, y.mean(), np.sqrt(squares / freedom / rows))
    variance = stats.invgamma(freedom / 2, scale=squares / 2)
    levels = [0.025, 0.5, 0.975]
    np.testing.assert_allclose(
        table.iloc[:, 2:], [mean.ppf(levels), np.sqrt(variance.ppf(levels))], rtol=2e-6
    )
    assert table.loc["Intercept", "sd"] == pytest.approx(mean.std() if freedom > 2 else np.inf, rel=1e-8)
    assert np.isfinite(table.loc["sigma", ["mean", "sd"]]).tolist() == [freedom > 1, freedom > 2]


@pytest.mark.parametrize("terms", ["(1|g)", "(1|g) + (1|h)"])
def test_few_levels_under_flat_priors(terms):
    def fit(levels):
        priors = qm.Priors(sd={"1|g": qm.Flat()}, **FLAT)
        return qm.fit(f"y ~ x + {terms}", simulated(levels=levels, others=7), priors=priors, tol=1e-5)

    with pytest.raises(qm.PriorError, match=r"improper.*sd\(1\|g\)"):
        fit(2)
    four = fit(4)
    assert np.isfinite(four.mean).all()
    assert set(four.sd.index[np.isinf(four.sd)]) == {"Intercept", "sd(1|g)", *(f"1|g[{j}]" for j in range(4))}
    assert np.isfinite(four.contrast({"Intercept": 1, "1|g[0]": 1})["sd"]).all()
    assert np.isfinite(fit(6).sd).all()


def test_two_flat_sds_can_be_improper_together():
    data = simulated(levels=3).assign(h=lambda d: d.g)
    with pytest.raises(qm.PriorError, match=r"sd\(1\|g\) and sd\(1\|h\)"):
        qm.fit("y ~ 1 + (1|g) + (1|h)", data, priors=qm.Priors(sd=qm.Flat(), **FLAT))
