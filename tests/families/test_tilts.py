"""Each likelihood's derivatives and tilted moments, against SciPy's distributions on a fine grid."""

import numpy as np
import pytest
from scipy import optimize, special, stats

import quadmix as qm
from quadmix.solvers.propagation.matching.tilted import tilt
from quadmix.solvers.propagation.sites import Sites

LOGIT, PROBIT, POISSON = qm.Binomial(), qm.Binomial(link="probit"), qm.Poisson()
CELLS = [
    *(
        (family, y, n)
        for family in (LOGIT, PROBIT)
        for y, n in [(0, 1), (1, 1), (2, 5), (0, 40), (300, 1000)]
    ),
    *((POISSON, y, 1) for y in (0, 1, 3, 30, 1e4, 1e9)),
]


def log_pmf(family, y, n, eta):
    if family == POISSON:
        return y * eta - np.exp(np.minimum(eta, 200)) - special.gammaln(y + 1)
    log_chance = special.log_expit if family == LOGIT else special.log_ndtr
    return np.log(special.binom(n, y)) + y * log_chance(eta) + (n - y) * log_chance(-eta)


def tilted(family, y, n, centre, sd):
    """The log mass, mean, sd and skewness of N(centre, sd²) times the likelihood."""

    def log_density(eta):
        return log_pmf(family, y, n, eta) + stats.norm.logpdf(eta, centre, sd)

    mode = optimize.minimize_scalar(
        lambda eta: -log_density(eta), bounds=(-90, 90), options={"xatol": 1e-9}
    ).x
    eta = mode + 12 * min(sd, 4 / np.sqrt(y + 1e-9) if family == POISSON else sd) * np.linspace(-1, 1, 40_001)
    logs = log_density(eta)
    weights = special.softmax(logs)
    mean = weights @ eta
    variance, third = (weights @ (eta - mean) ** power for power in (2, 3))
    return special.logsumexp(logs) + np.log(eta[1] - eta[0]), mean, np.sqrt(variance), third / variance**1.5


def by_quadmix(family, y, n, centre, sd, mean, spread):
    """The same, when the marginal is N(mean, spread²) and so the site is that over the cavity."""
    sites = Sites(np.full((1, 1), spread**-2 - sd**-2), np.full((1, 1), mean / spread**2 - centre / sd**2))
    cell = family.likelihood(np.array([y], float), np.array([n], float))
    found = tilt(cell, sites, np.full((1, 1), mean), np.full((1, 1), spread))
    first, second, third, _ = found.moments.ravel()
    log_scale = stats.norm.logpdf(mean, centre, sd) - stats.norm.logpdf(0, 0, spread)
    log_mass = found.log_mass + sites.log_density(np.full((1, 1), mean)) + log_scale + cell.log_constants()
    variance = second - first**2
    skewness = (third - 3 * first * second + 2 * first**3) / variance**1.5
    return log_mass.item(), mean + spread * first, spread * np.sqrt(variance), skewness


def assert_close(found, expected):
    scale = np.array([1, expected[2], expected[2], 10])[: len(found)]
    np.testing.assert_allclose(found / scale, expected / scale, rtol=0, atol=2e-3)


@pytest.mark.parametrize(("family", "y", "n"), CELLS)
def test_settled_tilts(family, y, n):
    precision, shift = family.likelihood(np.array([y], float), np.array([n], float)).rough_fit()
    own = (shift / precision).item()
    for sd in (0.05, 0.2, 0.4, 0.8, 1.5, 3, 8):
        for centre in own + sd * np.array([-2.5, 0, 1.5]):
            expected = tilted(family, y, n, centre, sd)
            assert_close(by_quadmix(family, y, n, centre, sd, *expected[1:3]), expected)


@pytest.mark.parametrize(("family", "y", "n"), [cell for cell in CELLS if cell[0] != LOGIT])
def test_a_rule_on_the_mode_finds_a_tilt_far_from_its_marginal(family, y, n):
    for centre, sd in np.array([(-8, 0.5), (0, 1), (6, 0.3), (25, 2), (-3, 6)]):
        found, expected = (
            by_quadmix(family, y, n, centre, sd, centre, 0.9 * sd),
            tilted(family, y, n, centre, sd),
        )
        assert_close(found[:3], expected[:3])  # the skewness is used only once the sites have settled


@pytest.mark.parametrize(("family", "y", "n"), CELLS)
def test_log_density_and_its_derivatives(family, y, n):
    cell = family.likelihood(np.array([y], float), np.array([n], float))
    eta, step = np.array([[-45.0, -6, -0.7, 0, 1.3, 7, 45]]), 1e-3
    below, at, above = (log_pmf(family, y, n, eta + side * step) for side in (-1, 0, 1))
    slope, curvature = cell.derivatives(eta)
    np.testing.assert_allclose(cell.log_density(eta) + cell.log_constants(), at, rtol=1e-9, atol=1e-9)
    np.testing.assert_allclose(slope, (above - below) / (2 * step), rtol=1e-4, atol=1e-6)
    np.testing.assert_allclose(cell.slope(eta), slope)
    change = cell.slope(eta - step) - cell.slope(eta + step)
    np.testing.assert_allclose(curvature, change / (2 * step), rtol=1e-4, atol=1e-12 * (y + n))
