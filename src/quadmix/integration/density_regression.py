"""A log density, or the difference of two, fitted by weighted least squares on features of the scales.

A marginal likelihood is nearly a sum of one function for each log sd. What couples two terms is that they
explain the same contrasts, so the data see only a sum λ = c + a σ₁² + b σ₂² of their variances, through log λ
and 1 / λ. Forward selection finds the few such features that a model needs.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from itertools import combinations
from typing import NamedTuple

import numpy as np
import scipy

from quadmix.arrays import Bools, Floats, Ints, weighted_quantiles
from quadmix.progress import batches

# Of each coordinate: the knots of its spline. The fourth is its median, and the sixth centres its sigmoid.
_KNOT_LEVELS = np.array([0.01, 0.1, 0.3, 0.5, 0.7, 0.9, 0.99])
_TEMPER = 0.6  # a power of the weights, which keeps the tails in view
_POINTS_EACH = 14  # effective points for each selected feature
_WORTH = 8.0  # the F statistic from which a feature is taken. The best of many useless ones has about this.
# In λ, with each variance in units of its median: the share of the first variance, and the constant.
_SHARES, _CONSTANTS = (0.13, 0.5, 0.87), (0.15, 1.0)
_AT_ONCE = 2048  # points, so that their features stay in the processor's cache


@dataclass(frozen=True)
class _Features:
    """Functions of d coordinates, each constant beyond a box."""

    box: Floats  # (2, d)
    knots: Floats  # (7, d)
    positive: Bools  # (d,) which coordinates are log sds. The others are atanh of correlations.
    splines: bool
    products: Ints  # (2, any) pairs of rows of `_powers`
    sums: Floats  # (any, d + 1) the weights of the variances in a λ, and its constant
    logged: Bools  # (any,) whether the feature is log λ or 1 / λ

    def additive(self, x: Floats) -> Floats:
        """(features, N) the constant, and for each of x (d, N) a natural cubic spline or a quadratic."""
        if not self.splines:
            return self._powers(x)
        knots = self.knots[:, :, None]
        cubes = np.maximum(x - knots, 0.0)
        cubes *= cubes * cubes
        cubes = (cubes[:-1] - cubes[-1]) / (knots[-1] - knots[:-1])
        return np.vstack([np.ones(x.shape[1]), x - knots[3], *(cubes[:-1] - cubes[-1])])

    def coupling(self, x: Floats) -> Floats:
        """(features, N) the `products`, and then the functions of the `sums`."""
        powers, variances = self._powers(x), np.exp(2 * (x - self.knots[3][:, None]))
        sums = self.sums[:, :-1] @ variances + self.sums[:, -1:]
        sums[self.logged], sums[~self.logged] = np.log(sums[self.logged]), 1 / sums[~self.logged]
        return np.vstack([powers[self.products[0]] * powers[self.products[1]], sums])

    def take(self, chosen: Ints) -> "_Features":
        """With only these of the rows of `coupling`, which must be in order."""
        count = self.products.shape[1]
        sums = chosen[chosen >= count] - count
        products = self.products[:, chosen[chosen < count]]
        return replace(self, products=products, sums=self.sums[sums], logged=self.logged[sums])

    def _powers(self, x: Floats) -> Floats:
        """(1 + 2 d, N) the constant, s and s², where s is a sigmoid that is 0 at the median."""
        both = np.hstack([x, self.knots[3][:, None]])
        s = np.tanh(np.where(self.positive[:, None], (both - self.knots[5][:, None]) / 2, 0.7 * both))
        s = s[:, :-1] - s[:, -1:]
        return np.vstack([np.ones(x.shape[1]), s, s * s])


class Regression(NamedTuple):
    features: _Features
    coefficients: Floats
    residuals: Floats  # (N,) at the fitted points
    left_out: Floats  # (N,) what they would be at fresh points

    def __call__(self, points: Floats) -> Floats:
        """(N,) the fitted function."""
        fitted = np.empty(len(points))
        for rows in batches(len(points), _AT_ONCE):
            x = np.ascontiguousarray(self.inside(points[rows]).T)
            additive = self.features.additive(x)
            fitted[rows] = self.coefficients[: len(additive)] @ additive
            fitted[rows] += self.coefficients[len(additive) :] @ self.features.coupling(x)
        return fitted

    def inside(self, points: Floats) -> Floats:
        """The nearest points within the box: for splines, that of the fitted points."""
        return points.clip(*self.features.box)


def regress(points: Floats, weights: Floats, values: Floats, positive: Bools, splines: bool) -> Regression:
    """Fit `values` (N,) at `points` (N, d), whose posterior `weights` sum to one.

    A log density needs `splines`. The difference of two levels off where an sd goes to zero, and does not.
    """
    size, x = points.shape[1], np.ascontiguousarray(points.T)
    tempered = weights**_TEMPER / (weights**_TEMPER).sum()
    plain = _additive(x, tempered, positive, splines)
    root, level = np.sqrt(tempered), tempered @ values
    additive, outcome = plain.additive(x) * root, (values - level) * root
    basis = scipy.linalg.orth((additive / np.linalg.norm(additive, axis=1)[:, None]).T, 1e-8)
    residual, effective = outcome - basis @ (outcome @ basis), 1 / (tempered @ tempered)

    def beside_additive(features: _Features) -> Floats:
        rows: Floats = features.coupling(x) * root
        rows /= np.linalg.norm(rows, axis=1)[:, None] + 1e-300
        rows -= rows @ basis @ basis.T
        return rows

    pairs = np.array(list(combinations(range(size), 2)), np.intp).reshape(-1, 2)
    if len(pairs) > 3 * size:  # only the pairs whose simplest features gain most are looked at closely
        rows = beside_additive(_candidates(plain, pairs, rich=False))
        gains = ((rows @ residual) ** 2 / ((rows**2).sum(axis=1) + 1e-12)).reshape(2, -1).max(axis=0)
        pairs = pairs[np.argsort(-gains)[: 3 * size]]
    features = _candidates(plain, pairs, rich=True)
    # A lattice's few nodes have no noise to guard against, and get the products alone.
    most = max(int(effective / _POINTS_EACH), min(len(pairs), len(points) - 2 * size - 4))
    chosen = _select(beside_additive(features), residual, most, _WORTH / max(effective, 4 * _WORTH))
    features = features.take(chosen)

    design = np.vstack([additive, features.coupling(x) * root])
    norms = np.linalg.norm(design, axis=1)[:, None] + 1e-300
    design /= norms
    solver = np.linalg.solve(design @ design.T + 1e-11 * np.eye(len(design)), design)
    coefficients = solver @ outcome / norms[:, 0]
    coefficients[0] += level
    fitted = Regression(features, coefficients, values, values)
    residuals, leverage = values - fitted(points), np.einsum("kn,kn->n", design, solver)
    # A feature that is picked from many costs about four degrees of freedom, where its leverage counts one.
    picked = len(chosen) * (most < len(pairs) or splines)
    left_out = residuals / np.maximum(1 - leverage, 1e-2) / max(1 - 3 * picked / effective, 0.5)
    return fitted._replace(residuals=residuals, left_out=left_out)


def fewest_points(size: int, each: int = 3) -> int:
    """How many points give `each` to every one of the `additive_features` of `size` coordinates."""
    return each * (1 + 2 * size)


def additive_features(points: Floats, positive: Bools) -> Callable[[Floats], Floats]:
    """The function from any (N, d) to (1 + 2 d, N) features that suit these points, without splines."""
    return partial(_of_points, _additive(points.T, np.full(len(points), 1 / len(points)), positive, False))


def _of_points(features: _Features, points: Floats) -> Floats:
    return features.additive(points.T)


def _additive(x: Floats, weights: Floats, positive: Bools, splines: bool) -> _Features:
    knots = np.array([weighted_quantiles(row, weights, _KNOT_LEVELS) for row in x]).T
    knots += 1e-3 * np.ptp(x, axis=1) * np.arange(len(knots))[:, None]  # a lattice's points tie
    # Without splines the features are bounded, and a box would only put kinks in a lattice's way.
    box = np.array([x.min(axis=1), x.max(axis=1)]) + (not splines) * np.array([[-100.0], [100.0]])
    none = np.zeros((2, 0), np.intp)
    return _Features(box, knots, positive, splines, none, np.zeros((0, len(x) + 1)), np.zeros(0, bool))


def _candidates(plain: _Features, pairs: Ints, rich: bool) -> _Features:
    """For each pair of coordinates a product and a log λ; or, if `rich`, many, and λs of three variances."""
    size = len(plain.positive)
    axes, (first, second) = np.eye(size, size + 1) * plain.positive[:, None], pairs.T
    constant = np.eye(size + 1)[-1]
    if not rich:
        sums = (axes[first] + axes[second]) / 2 + 0.3 * constant
        return replace(plain, products=1 + pairs.T, sums=sums, logged=np.ones(len(sums), bool))
    products = np.hstack([1 + pairs.T + np.array(up)[:, None] for up in ((0, 0), (0, size), (size, 0))])
    triples = {tuple(sorted({*a, *b})) for a, b in combinations(pairs[: 2 * size].tolist(), 2)}
    three = np.array(sorted(triple for triple in triples if len(triple) == 3), np.intp).reshape(-1, 3)
    sums = np.vstack(
        [a * axes[first] + (1 - a) * axes[second] + c * constant for a in _SHARES for c in _CONSTANTS]
        + [axes[three].mean(axis=1) + 0.3 * constant]
    )
    sums = sums[(np.count_nonzero(sums[:, :-1], axis=1) > 1) & plain.splines]
    logged = np.arange(2 * len(sums)) < len(sums)
    return replace(plain, products=products, sums=np.vstack([sums, sums]), logged=logged)


def _select(rows: Floats, residual: Floats, most: int, least_gain: float) -> Ints:
    """Forward selection of up to `most` of the `rows` (candidates, N), whose lengths are at most one.

    It stops when none takes the share `least_gain` from the sum of squares of the `residual` (N,).
    """
    lengths, inner, squares = (rows**2).sum(axis=1), rows @ residual, float(residual @ residual)
    chosen, loads = list[int](), np.zeros((most, len(rows)))  # on the orthonormalised chosen rows
    for count in range(min(most, len(rows))):
        gains = np.where(lengths > 1e-9, inner**2 / np.maximum(lengths, 1e-9), 0.0)
        best = int(gains.argmax())
        if not gains[best] > least_gain * squares > 0:
            break
        chosen.append(best)
        loads[count] = (rows @ rows[best] - loads[:count, best] @ loads[:count]) / np.sqrt(lengths[best])
        inner = inner - loads[count] * inner[best] / np.sqrt(lengths[best])
        lengths, squares = lengths - loads[count] ** 2, squares - gains[best]
    return np.array(sorted(chosen), np.intp)
