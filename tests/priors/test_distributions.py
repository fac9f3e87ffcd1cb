import pickle
import subprocess
import sys

import numpy as np
import pytest
from scipy import integrate, stats

from quadmix.errors import PriorError
from quadmix.priors.distributions import (
    LKJ,
    Exponential,
    Fixed,
    Flat,
    HalfCauchy,
    HalfNormal,
    HalfStudentT,
    LogNormal,
    Normal,
    lkj_log_normaliser,
    log_density_of_log,
    support,
    tail_power,
)
from quadmix.priors.from_scipy import ScipyPrior
from quadmix.priors.given import Priors


def held(frozen):
    return Priors(sigma=frozen).sigma


class Triangle(stats.rv_continuous):
    def _pdf(self, x):
        return 2 * x


@pytest.mark.parametrize(
    ("prior", "truth"),
    [
        (HalfNormal(3), stats.halfnorm(scale=3)),
        (HalfCauchy(0.2), stats.halfcauchy(scale=0.2)),
        (Exponential(4), stats.expon(scale=0.25)),
        (LogNormal(-1, 0.7), stats.lognorm(0.7, scale=np.exp(-1))),
        (held(stats.gamma(2, scale=3)), stats.gamma(2, scale=3)),
    ],
)
def test_density_matches_scipy(prior, truth):
    t = np.linspace(-8, 4, 24).reshape(4, 6)
    np.testing.assert_allclose(log_density_of_log(prior, t), truth.logpdf(np.exp(t)) + t, rtol=1e-12)
    assert support(prior) == (0, np.inf)


@pytest.mark.parametrize("df", [0.5, 3, 1e6])
def test_half_t_is_twice_students_t(df):
    t, truth = np.linspace(-8, 3, 23), stats.t(df, scale=2)
    expected = np.log(2) + truth.logpdf(np.exp(t)) + t
    np.testing.assert_allclose(log_density_of_log(HalfStudentT(df, 2), t), expected, atol=1e-8)


def test_flat_and_fixed():
    t = np.array([-3.0, 2.0])
    assert log_density_of_log(Flat(), t).tolist() == [-3, 2]
    assert not np.shares_memory(log_density_of_log(Flat(), t), t)
    assert support(Fixed(2)) == (2, 2)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("scale", [1e-100, 1.0, 1e100])
def test_far_tails_give_no_nan_or_warning(scale):
    ours = [
        HalfNormal(scale),
        HalfStudentT(3, scale),
        HalfCauchy(scale),
        Exponential(scale),
        LogNormal(0, 0.1),
    ]
    families = [stats.invgamma(2, scale=scale), stats.weibull_min(9, scale=scale), stats.uniform(0, scale)]
    for prior in ours + [held(frozen) for frozen in families]:
        assert (log_density_of_log(prior, np.linspace(-150, 150, 61)) < np.inf).all()


@pytest.mark.parametrize(
    ("prior", "power"),
    [
        (Flat(), 0),
        (HalfCauchy(3), 2),
        (HalfStudentT(4, 1), 5),
        (HalfNormal(1), np.inf),
        (LogNormal(0, 5), np.inf),
        (held(stats.halfcauchy(scale=1e6)), 2),
        (held(stats.invgamma(2.5)), 3.5),
        (held(stats.lomax(3)), 4),
        (held(stats.pareto(12)), 13),
        (held(stats.lognorm(4)), np.inf),
        (held(stats.gamma(0.5)), np.inf),
        (held(stats.uniform(1, 5)), np.inf),
    ],
)
def test_tail_power(prior, power):
    assert tail_power(prior) == power


def test_lkj_normaliser():
    assert lkj_log_normaliser(2, 1) == 0
    assert np.exp(lkj_log_normaliser(2, 2)) == pytest.approx(4 / 3)
    # The volumes of the sets of 3 × 3 and 4 × 4 correlation matrices.
    assert np.exp(lkj_log_normaliser(1, 3)) == pytest.approx(np.pi**2 / 2)
    assert np.exp(lkj_log_normaliser(1, 4)) == pytest.approx(32 * np.pi**2 / 27)
    a, b, c = (2 * stats.qmc.Sobol(3, seed=0).random(2**16) - 1).T
    determinant = np.maximum(1 + 2 * a * b * c - a**2 - b**2 - c**2, 0)
    assert np.exp(lkj_log_normaliser(3, 3)) == pytest.approx(8 * np.mean(determinant**2), rel=1e-3)


def test_a_stock_scipy_prior_is_plain_values():
    prior = held(stats.uniform(1, scale=4))
    assert prior == ScipyPrior("uniform", (1.0,), (("scale", 4.0),))
    assert repr(prior) == "uniform(1, scale=4)"
    assert support(pickle.loads(pickle.dumps(prior))) == (1, 5)
    with pytest.raises(PriorError, match="no continuous distribution"):
        support(ScipyPrior("describe", (), ()))


def test_a_users_own_scipy_prior_is_not_taken_for_its_namesake():
    prior = held(Triangle(a=0, b=1, name="uniform")())
    mean = integrate.quad(lambda t: np.exp(t + log_density_of_log(prior, np.array(t))), -30, 0)[0]
    assert mean == pytest.approx(2 / 3)


@pytest.mark.parametrize(
    ("value", "message"),
    [
        (stats.norm(5, 1), "below zero"),
        (stats.gamma, "Call it"),
        (stats.gamma(-1), "rejects"),
        (stats.gamma([1, 2]), "array"),
        (stats.poisson(3), "continuous"),
    ],
)
def test_unusable_scipy_priors(value, message):
    with pytest.raises(PriorError, match=message):
        held(value)


@pytest.mark.parametrize("kind", [HalfNormal, HalfCauchy, Exponential, Fixed, LKJ, lambda v: Normal(0, v)])
@pytest.mark.parametrize("value", [0, -1, np.inf, np.nan, "1", None, True, [1, 2]])
def test_bad_numbers(kind, value):
    with pytest.raises(PriorError, match="finite number above zero"):
        kind(value)


def test_reprs():
    assert repr(Normal(np.int64(-3), np.float32(2.5))) == "Normal(-3, 2.5)"
    assert repr(HalfNormal(56.328762)) == "HalfNormal(56.328762)"
    assert repr(HalfNormal(1e5 / 3)) == "HalfNormal(33330)"
    assert repr(Normal(1e6 + 1 / 3, 10 / 3)) == "Normal(1000000.33, 3.333)"


def test_scipy_stats_is_not_imported():
    code = (
        "import sys, quadmix; before = 'scipy.stats' in sys.modules\n"
        "from quadmix.priors import distributions as d, resolve\n"
        "d.support(resolve.Priors(sd=d.HalfNormal(1)).sd)\n"
        "assert ('scipy.stats' in sys.modules) == before"
    )
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0
