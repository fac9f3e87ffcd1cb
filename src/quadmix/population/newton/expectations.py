"""How a cell's expected outcomes follow from its D predictors, and how their totals follow a shift.

One pass over the cells sums a few `terms`. From those sums `near` gives the totals and their Jacobian at any
nearby shift, with a bound on its error, so most Newton steps never look at a cell.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from itertools import combinations
from math import factorial
from typing import ClassVar, NamedTuple

import numpy as np
import scipy

from quadmix.arrays import Floats

_LARGEST_LOG = 600.0  # exp() of this can still be multiplied by a count


class Linearised(NamedTuple):
    """The weighted totals of groups of cells at some shift."""

    totals: Floats  # (groups, D, draws)
    jacobian: Floats  # (groups, D, D, draws), in the shift
    error: Floats  # (groups, draws) a bound on the relative error of the totals


class Expectation(ABC):
    """Expected outcomes μ(η) that are the gradient of a convex function of η."""

    bounds: ClassVar[tuple[float, float]] = (0.0, 1.0)
    # A step of 1 / steepness changes the Jacobian by a factor of about e at most.
    steepness: ClassVar[float] = 1.0
    pools: ClassVar[bool] = False  # whether `near` is exact at any distance
    sums_to_one: ClassVar[bool] = False

    @abstractmethod
    def expected(self, eta: Floats) -> Floats:
        """μ(η), for (cells, D, draws). Where D is one, any shape will do."""

    @abstractmethod
    def link(self, mean: Floats) -> Floats:
        """Predictors at which a single cell would have this mean."""

    @abstractmethod
    def terms(self, eta: Floats) -> Iterator[Floats]:
        """(cells, draws) arrays whose weighted sums `near` needs, from η as (D, cells, draws).

        It may overwrite `eta`, and each array to make the next.
        """

    @abstractmethod
    def near(self, sums: Floats, people: Floats, step: Floats) -> Linearised:
        """The totals a `step` (groups, D, draws) from where the `sums` (terms, groups, draws) were taken."""


class Linear(Expectation):
    """μ = η."""

    bounds = (-np.inf, np.inf)
    steepness = 0.0
    pools = True

    def expected(self, eta: Floats) -> Floats:
        return eta

    def link(self, mean: Floats) -> Floats:
        return mean

    def terms(self, eta: Floats) -> Iterator[Floats]:
        yield eta[0]

    def near(self, sums: Floats, people: Floats, step: Floats) -> Linearised:
        slope = np.broadcast_to(people, sums[0].shape)
        return _single(sums[0] + slope * step[:, 0], slope, np.zeros(slope.shape))


class LogLinear(Expectation):
    """μ = exp(η), so a shift multiplies the total."""

    bounds = (0.0, np.inf)
    pools = True

    def expected(self, eta: Floats) -> Floats:
        return np.exp(eta)

    def link(self, mean: Floats) -> Floats:
        return np.log(mean)

    def terms(self, eta: Floats) -> Iterator[Floats]:
        yield np.exp(np.minimum(eta[0], _LARGEST_LOG, out=eta[0]), out=eta[0])

    def near(self, sums: Floats, people: Floats, step: Floats) -> Linearised:
        totals = sums[0] * np.exp(step[:, 0].clip(max=50.0))
        # Only terms that overflowed or underflowed spoil the product.
        spoilt = (np.abs(step[:, 0]) > 50) | ((sums[0] > 1e200) & (step[:, 0] != 0))
        return _single(totals, totals, spoilt.astype(float))


def _single(totals: Floats, slope: Floats, error: Floats) -> Linearised:
    return Linearised(totals[:, None], slope[:, None, None], error)


def _taylor(derivatives: Floats, step: Floats) -> tuple[Floats, Floats, Floats]:
    """A Taylor polynomial, its slope, and the size |step|ᵏ / k! of the first term that it lacks."""
    order, short = len(derivatives), step.clip(-1.0, 1.0)
    value, slope = derivatives[-1] / factorial(order - 1), np.zeros(step.shape)
    for k in range(order - 2, -1, -1):
        slope = slope * short + value
        value = value * short + derivatives[k] / factorial(k)
    power = squared = short * short
    for _ in range(order // 2 - 1):
        power = power * squared
    return value, slope, np.where(squared < 1, power / factorial(order), np.inf)


def _order(eta: Floats) -> int:
    """The number of terms of a series. Single precision has no use for the last two."""
    return 4 if eta.itemsize == 4 else 6


def _derivatives(table: Floats, sums: Floats) -> Floats:
    found: Floats = np.tensordot(table[: len(sums), : len(sums)], sums, 1)
    return found


class Logistic(Expectation):
    """μ = 1 / (1 + exp(−η)). Its derivatives are polynomials in μ, so the terms are μ, μ², ..., μ⁶."""

    _DERIVATIVES = np.array(
        [
            [1.0, 0, 0, 0, 0, 0],
            [1, -1, 0, 0, 0, 0],
            [1, -3, 2, 0, 0, 0],
            [1, -7, 12, -6, 0, 0],
            [1, -15, 50, -60, 24, 0],
            [1, -31, 180, -390, 360, -120],
        ]
    )

    def expected(self, eta: Floats) -> Floats:
        with np.errstate(over="ignore"):
            return 1 / (1 + np.exp(-eta))

    def link(self, mean: Floats) -> Floats:
        return np.log(mean / (1 - mean))

    def terms(self, eta: Floats) -> Iterator[Floats]:
        chance = np.exp(np.negative(eta[0], out=eta[0]), out=eta[0])
        chance += 1
        yield np.divide(1.0, chance, out=chance)
        yield (power := chance * chance)
        for _ in range(_order(eta) - 2):
            yield np.multiply(power, chance, out=power)

    def near(self, sums: Floats, people: Floats, step: Floats) -> Linearised:
        # |μ⁽⁴⁾| and |μ⁽⁶⁾| ≤ 1.2 μ, and within the steps that pass the bound μ grows by less than a sixth.
        totals, slope, lacking = _taylor(_derivatives(self._DERIVATIVES, sums), step[:, 0])
        return _single(totals, slope.clip(min=0.0), 1.4 * lacking)


class NormalOgive(Expectation):
    """μ = Φ(η). Its derivatives are φ times Hermite polynomials, so the terms are Φ, φ, η φ, ..., η⁴ φ."""

    steepness = 2.5
    _DERIVATIVES = np.array(
        [
            [(2 * np.pi) ** 0.5, 0, 0, 0, 0, 0],
            [0, 1, 0, 0, 0, 0],
            [0, 0, -1, 0, 0, 0],
            [0, -1, 0, 1, 0, 0],
            [0, 0, 3, 0, -1, 0],
            [0, 3, 0, -6, 0, 1],
        ]
    ) / np.sqrt(2 * np.pi)

    def expected(self, eta: Floats) -> Floats:
        chances: Floats = scipy.special.ndtr(eta)
        return chances

    def link(self, mean: Floats) -> Floats:
        eta: Floats = scipy.special.ndtri(mean)
        return eta

    def terms(self, eta: Floats) -> Iterator[Floats]:
        finite = np.clip(eta[0], -40.0, 40.0, out=eta[0])
        yield (term := self.expected(finite))
        np.multiply(finite, finite, out=term)
        term *= -0.5
        yield np.exp(term, out=term)
        for _ in range(_order(eta) - 2):
            yield np.multiply(term, finite, out=term)

    def near(self, sums: Floats, people: Floats, step: Floats) -> Linearised:
        # |Φ⁽⁴⁾| and |Φ⁽⁶⁾| ≤ 2.31 everywhere.
        totals, slope, lacking = _taylor(_derivatives(self._DERIVATIVES, sums), step[:, 0])
        return _single(totals, slope.clip(min=0.0), 2.31 * lacking * people / (sums[0] + 1e-300))


class MultinomialLogit(Expectation):
    """μ_k = exp(η_k) / Σ exp(η). A predictor of −∞ marks a category that the cell cannot choose."""

    sums_to_one = True

    def expected(self, eta: Floats) -> Floats:
        return self._chances(np.array(eta.swapaxes(0, 1), dtype=float, order="C")).swapaxes(0, 1)

    @staticmethod
    def _chances(eta: Floats) -> Floats:
        eta -= eta.max(axis=0, initial=-1e30)
        np.exp(eta, out=eta)
        eta *= 1 / eta.sum(axis=0, initial=1e-30)
        return eta

    def link(self, mean: Floats) -> Floats:
        return np.log(mean)

    def terms(self, eta: Floats) -> Iterator[Floats]:
        yield from (chances := self._chances(eta))
        product = np.empty_like(eta[0])
        for first, second in combinations(chances, 2):
            yield np.multiply(first, second, out=product)

    def near(self, sums: Floats, people: Floats, step: Floats) -> Linearised:
        groups, size, draws = step.shape
        jacobian = np.zeros((groups, size, size, draws))
        # The rows sum to zero, which gives the diagonal without cancellation.
        for product, (j, k) in zip(sums[size:], combinations(range(size), 2), strict=True):
            jacobian[:, j, k] = jacobian[:, k, j] = -product
            jacobian[:, j, j] += product
            jacobian[:, k, k] += product
        totals = sums[:size].swapaxes(0, 1) + times(jacobian, step)
        # Along a step whose entries span r, |μ_k″| ≤ r² μ_k, and μ_k changes by a factor of exp(r) at most.
        span = np.ptp(step, axis=1)
        return Linearised(totals, jacobian, span * span * (0.5 + span))


def times(blocks: Floats, vectors: Floats) -> Floats:
    """(n, D, D, draws) matrices times (n, D, draws) vectors."""
    product: Floats = blocks[:, :, 0] * vectors[:, None, 0]
    for k in range(1, vectors.shape[1]):
        product += blocks[:, :, k] * vectors[:, None, k]
    return product


# For outcomes with one predictor a cell, by the name of their link.
BY_LINK: dict[str, Expectation] = {
    "identity": Linear(),
    "log": LogLinear(),
    "logit": Logistic(),
    "probit": NormalOgive(),
}
