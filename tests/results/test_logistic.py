import numpy as np
import pytest
from scipy import integrate, special, stats

from quadmix.posterior.interface import Components
from quadmix.results.prediction.inverse_link import count_quantiles, probability_moments


def batch(weight, mean, sd):
    return Components(np.array([weight]), np.ones(1), np.array([[mean]], float), np.array([[sd**2]], float))


def moments(*parts):
    def expect(function):
        def one(mean, sd):
            def integrand(z):
                return function(special.expit(mean + sd * z)) * np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi)

            return integrate.quad(integrand, -12, 12, points=[np.clip(-mean / sd, -9, 9)], epsabs=0)[0]

        return sum(weight * one(mean, sd) for weight, mean, sd in parts)

    mean = expect(lambda p: p)
    return mean, np.sqrt(expect(lambda p: (p - mean) ** 2))


@pytest.mark.parametrize("sd", [0.01, 0.9, 1.9, 10, 40])
@pytest.mark.parametrize("mean", [-12, 0.3, 9])
def test_moments_of_a_probability_match_adaptive_quadrature(mean, sd):
    parts = (0.7, mean, sd), (0.3, mean + sd, sd / 2)
    expected = moments(*parts)
    found = np.ravel(probability_moments(batch(*part) for part in parts))
    np.testing.assert_allclose(found, expected, rtol=0, atol=1e-4 * expected[1])


def test_counts_with_a_beta_chance_are_beta_binomial():
    chances = stats.beta(3, 5).ppf((np.arange(4000) + 0.5) / 4000)
    trials, probabilities = np.array([2.0, 12, 60]), np.array([0.025, 0.5, 0.975])
    expected = stats.betabinom(trials[:, None].astype(int), 3, 5).ppf(probabilities)
    np.testing.assert_array_equal(count_quantiles(np.tile(chances, (3, 1)), trials, probabilities), expected)
