"""The reference itself, against closed forms and plain integration."""

import numpy as np
import pytest
from scipy import integrate, special, stats

from reference import FLAT, Group, gaussian, half_t, indicators, logistic

PROBABILITIES = np.array([0.025, 0.5, 0.975])
RNG = np.random.default_rng(3)
x, w = RNG.normal(size=16), RNG.uniform(0.5, 2, 16)
X, Z = np.column_stack([np.ones(16), x]), indicators(np.arange(16) % 4)
y = 1 + x + Z @ RNG.normal(size=4) + RNG.normal(size=16)


def close(got, expected, tol=1e-7):
    np.testing.assert_allclose(got, expected, atol=tol, rtol=0)


def test_flat_regression_is_students_t():
    truth = gaussian(y, X, sigma=FLAT, weights=w)
    inverse = np.linalg.inv(X.T * w @ X)
    b = inverse @ (X.T * w @ y)
    squares, df = w @ (y - X @ b) ** 2, 16 - 2 - 1
    close(truth.mean, b)
    close(truth.cov, inverse * squares / (df - 2))
    close(truth.scale_quantiles(PROBABILITIES)[0], np.sqrt(squares / stats.chi2.isf(PROBABILITIES, df)))
    new = np.array([1, 2.0])
    predictive = stats.t(df, new @ b, np.sqrt(squares / df * (1 + new @ inverse @ new)))
    close(truth.quantiles(PROBABILITIES, new, noise=1)[0], predictive.ppf(PROBABILITIES))
    close(np.ravel(truth.moments(new, noise=1)), [predictive.mean(), predictive.std()])


def test_known_scales_give_a_gaussian():
    K, mixing = np.eye(4) - 0.25, np.array([[1, 0.7], [0, 1]])
    truth = gaussian(y, X, [Group(Z, 2.0, K)], fixed=[(3, 2), (-1, 0.5)], se=w, mixing=mixing)
    unmix, prior = np.linalg.inv(mixing), np.zeros((6, 6))
    prior[:2, :2], prior[2:, 2:] = unmix @ np.diag([4, 0.25]) @ unmix.T, 4 * K
    mean, design = np.r_[unmix @ [3, -1], np.zeros(4)], np.hstack([X, Z])
    marginal = design @ prior @ design.T + np.diag(w**2)
    gain = prior @ design.T @ np.linalg.inv(marginal)
    close(truth.mean, mean + gain @ (y - design @ mean))
    close(truth.cov, prior - gain @ design @ prior)
    close(truth.log_marginal_likelihood, stats.multivariate_normal(design @ mean, marginal).logpdf(y))
    close(truth.quantiles([0.9])[:, 0], stats.norm.ppf(0.9, truth.mean, truth.sd))


def test_scales_that_the_data_do_not_see_keep_their_priors():
    priors = [half_t(5, scale=2), stats.uniform(1, 3)]
    groups = [Group(np.zeros((16, 1)), prior) for prior in priors]
    truth = gaussian(y, X, groups, fixed=(0, 1), sigma=1.0)
    assert truth.accuracy <= 1e-7
    close(truth.scale_mean, [2 * 4 * np.sqrt(5) / (3 * np.pi), 2.5, 1])
    close(truth.sd[2:] ** 2, [4 * 5 / 3, 7])
    close(truth.scale_quantiles(PROBABILITIES)[:2], [prior.ppf(PROBABILITIES) for prior in priors])
    close(truth.log_marginal_likelihood, stats.multivariate_normal(cov=X @ X.T + np.eye(16)).logpdf(y))


def test_two_modes():
    # The distance of y from zero is either noise or a large group sd, with a deep valley between.
    def density(t, power):
        sd = np.exp(t)
        return stats.norm.pdf(9, 0, np.hypot(1, sd)) * prior.pdf(sd) * sd ** (1 + power)

    prior = stats.lognorm(0.5, scale=0.04)
    truth = gaussian([9.0], None, [Group(np.ones((1, 1)), prior)], se=[1.0])
    t = np.linspace(-9, 6, 3001)
    mass, first = (integrate.trapezoid(density(t, power), t) for power in (0, 1))
    assert (np.diff(np.sign(np.diff(density(t, 0)))) < 0).sum() == 2
    close([truth.log_marginal_likelihood, truth.scale_mean[0]], [np.log(mass), first / mass])


def test_an_improper_posterior_has_no_accuracy():
    assert gaussian(y, X, [Group(np.zeros((16, 1)), FLAT)], sigma=1.0).accuracy == np.inf


def test_correlated_pair():
    truth = gaussian(y, None, [Group([Z, Z * x[:, None]], [1.0, 0.5], eta=3)], sigma=1.0)
    r, weights = special.roots_legendre(60)
    covariances = [Z @ Z.T * (X @ [[1, own / 2], [own / 2, 0.25]] @ X.T) + np.eye(16) for own in r]
    weights *= [stats.multivariate_normal(cov=own).pdf(y) for own in covariances]
    weights *= stats.beta(3, 3, -1, 2).pdf(r)
    close(
        [truth.log_marginal_likelihood, truth.scale_mean[2]],
        [np.log(weights.sum()), weights @ r / weights.sum()],
    )


def test_sampling_returns_the_lkj_prior_of_a_triple():
    truth = gaussian(y, None, [Group([np.zeros((16, 1))] * 3, stats.halfnorm(), eta=2)], se=w, points=2**14)
    correlation = stats.beta(2.5, 2.5, -1, 2)
    assert truth.accuracy < 0.05
    close(truth.scale_mean, [stats.halfnorm.mean()] * 3 + [0] * 3, 0.01)
    close(truth.scale_sd, [stats.halfnorm.std()] * 3 + [correlation.std()] * 3, 0.01)
    close(truth.scale_quantiles(PROBABILITIES)[5], correlation.ppf(PROBABILITIES), 0.02)
    close(truth.log_marginal_likelihood, stats.norm.logpdf(y, 0, w).sum(), 0.01)


def test_logistic_without_variation_is_a_beta():
    truth = logistic([2, 5], np.ones((2, 1)), ["a", "b"], trials=[9, 11], sd=1e-7, tol=1e-7)
    close(
        [truth.mean[0], truth.sd[0] ** 2],
        [np.diff(special.psi([13, 7]))[0], special.polygamma(1, [7, 13]).sum()],
    )
    close(special.expit(truth.fixed_quantiles(PROBABILITIES)[0]), stats.beta(7, 13).ppf(PROBABILITIES))
    close(np.array(truth.shares([[1]], [1]))[:, 0], [0.35, stats.beta(7, 13).std()])


def test_logistic_against_a_plain_grid():
    successes, labels, prior = np.array([0, 1, 4, 1]), list("abcd"), stats.lognorm(0.3)
    truth = logistic(successes, np.ones((4, 1)), labels, trials=[4] * 4, fixed=(0.5, 1), sd=prior, tol=1e-6)
    b, t, z = np.linspace(-6, 6, 61), np.linspace(-2, 2, 41), np.linspace(-7, 7, 141)
    u = np.exp(t)[:, None] * z
    chance = special.expit(b[:, None, None] + u)
    rows = stats.binom.pmf(successes[:, None, None, None], 4, chance) * stats.norm.pdf(z) * 0.1
    mass = rows.sum(axis=3).prod(axis=0) * np.outer(stats.norm.pdf(b, 0.5), stats.norm.pdf(t, 0, 0.3)) * 0.02
    close(truth.log_marginal_likelihood, np.log(mass.sum()), 1e-5)
    mass /= mass.sum()
    effects = ((rows * u).sum(axis=3) / rows.sum(axis=3) * mass).sum(axis=(1, 2))
    close(truth.mean, np.r_[mass.sum(axis=1) @ b, effects], 1e-5)
    assert truth.scale_mean[0] == pytest.approx(mass.sum(axis=0) @ np.exp(t), abs=1e-5)
