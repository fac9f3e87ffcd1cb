"""The density of the importance points: a mixture of sheared products of tabulated margins."""

from dataclasses import dataclass

import numpy as np

from quadmix.arrays import Floats, Matrix, weighted_quantiles
from quadmix.integration.modes import Mode
from quadmix.integration.target import Target, bounds

# A margin is a logistic variable put through a piecewise linear map, so its tails are exponential:
# as heavy as the left tail of a log sd, and heavier than a Gaussian's. These are the knots.
_KNOTS = np.array([-4.0, -2.8, -1.7, -0.8, 0.0, 0.8, 1.7, 2.8, 4.0])
_LEVELS = 1 / (1 + np.exp(-_KNOTS))
_SCORES = np.concatenate([[-400.0], _KNOTS, [400.0]])
_MOST_CLUSTERS = 8
_EM_STEPS = 15  # the clusters only have to cover the sample, so they need not converge
# The places of a slice through a mode, in widths: close near the top, and out to 12.
_SLICE = 3 * np.sinh(np.linspace(-2.1, 2.1, 17))


@dataclass(frozen=True)
class Component:
    origin: Floats  # (d,)
    shear: Floats  # (d, d) unit lower triangular: point = origin + shear @ x
    quantiles: Floats  # (d, knots) of each x

    def _table(self) -> Floats:
        known = self.quantiles + 1e-9 * _KNOTS
        slopes = np.diff(known, axis=1)[:, [0, -1]] / np.diff(_KNOTS)[[0, -1]]
        ends = known[:, [0, -1]] + 1.15 * slopes * (_SCORES - np.clip(_SCORES, -4, 4))[[0, -1]]
        return np.column_stack([ends[:, 0], known, ends[:, 1]])

    def transform(self, uniform: Floats) -> Floats:
        scores = np.log(uniform / (1 - uniform))
        x = np.column_stack(
            [np.interp(s, _SCORES, row) for s, row in zip(scores.T, self._table(), strict=True)]
        )
        return self.origin + x @ self.shear.T

    def log_density(self, points: Floats) -> Floats:
        """The logistic density of each margin's score s, exp(−|s|) / (1 + exp(−|s|))², times ds / dx."""
        table, x = self._table(), np.linalg.inv(self.shear) @ (points - self.origin).T
        slopes = np.diff(_SCORES) / np.diff(table, axis=1)
        piece = np.zeros(x.shape, np.uint8)
        for knot in table.T[1:-1, :, None]:
            piece += (x > knot).view(np.uint8)
        place = piece + slopes.shape[1] * np.arange(len(x))[:, None]
        scores = np.abs(slopes.take(place) * x + (_SCORES[1:] - slopes * table[:, 1:]).take(place))
        total: Floats = (np.log(slopes).take(place) - scores).sum(axis=0)
        total -= 2 * np.log((1 + np.exp(-scores)).prod(axis=0))
        return total


@dataclass(frozen=True)
class Proposal:
    components: tuple[Component, ...]
    shares: Floats

    def transform(self, uniform: Floats) -> Floats:
        """Points from (N, d + 1) uniform numbers; the last of each row picks the component."""
        chosen = np.searchsorted(np.cumsum(self.shares)[:-1], uniform[:, -1])
        points = np.empty((len(uniform), uniform.shape[1] - 1))
        for number, component in enumerate(self.components):
            points[chosen == number] = component.transform(
                uniform[chosen == number, :-1].clip(1e-12, 1 - 1e-12)
            )
        return points

    def log_density(self, points: Floats) -> Floats:
        joint = np.log(self.shares)[:, None] + [
            component.log_density(points) for component in self.components
        ]
        top = joint.max(axis=0)
        total: Floats = top + np.log(np.exp(joint - top).sum(axis=0))
        return total

    def adapted(
        self, target: Target, points: Floats, weights: Floats, rng: np.random.Generator
    ) -> "Proposal":
        """A component for each cluster of a weighted sample, and a small share for these, as a safeguard."""
        # A few large weights would collapse the proposal onto their points; a power flattens them.
        size, power = points.shape[1], 1.0
        while effective_size(weights**power) < min(25 * size, len(points) / 6) and power > 0.02:
            power *= 0.85
        weights = weights**power / (weights**power).sum()
        count = int(np.clip(effective_size(weights) / (20 * size), 1, _MOST_CLUSTERS))
        parts = [part for part in _clusters(points, weights, count, rng) if effective_size(part) > 2 * size]
        parts, values = parts or [weights], target.quantities.values(target.links(points))
        components = tuple(_from_sample(target, points, values, part / part.sum()) for part in parts)
        shares = _shares(np.array([part.sum() for part in parts]))
        return Proposal(components + self.components, np.append(0.88 * shares, 0.12 * self.shares))


def _clusters(points: Floats, weights: Floats, count: int, rng: np.random.Generator) -> Floats:
    """(count, N) the weights shared among the Gaussians of a mixture, by expectation maximisation."""
    centred = points - weights @ points
    root = np.linalg.cholesky((centred.T * weights) @ centred + 1e-14 * np.eye(points.shape[1]))
    white = np.linalg.inv(root) @ centred.T
    logs = white[:, rng.choice(len(points), count, replace=False, p=weights)].T @ white / 2
    for _ in range(_EM_STEPS if count > 1 else 1):
        shared: Floats = np.exp(logs - logs.max(axis=0))
        shared *= weights / shared.sum(axis=0)
        for number, part in enumerate(shared + 1e-300):
            gaps = white - (white @ part / part.sum())[:, None]
            ridge = 1e-4 + 0.1 / effective_size(part)  # keeps a cluster of few points from collapsing
            root = np.linalg.cholesky((gaps * part) @ gaps.T / part.sum() + ridge * np.eye(len(white)))
            gaps = np.linalg.inv(root) @ gaps
            squares = np.einsum("dn,dn->n", gaps, gaps)
            logs[number] = np.log(part.sum()) - np.log(np.diag(root)).sum() - squares / 2
    return shared


def effective_size(weights: Floats) -> float:
    """Kish's: (Σ w)² / Σ w²."""
    return float(weights.sum() ** 2 / max((weights**2).sum(), 1e-300))


def first_proposal(target: Target, modes: list[Mode]) -> Proposal:
    """Margins from slices through each mode."""
    masses = np.exp([mode.log_mass - modes[0].log_mass for mode in modes])
    return Proposal(tuple(_from_slices(target, mode) for mode in modes), _shares(masses))


def _shares(masses: Floats) -> Floats:
    """In proportion to the masses, but about a twentieth at least, so that each component is tried."""
    shares: Floats = np.maximum(masses / masses.sum(), 0.05)
    return shares / float(shares.sum())


def _shear(covariance: Matrix, noise: float) -> Floats:
    """The regression of each coordinate on the earlier ones, without coefficients that are only noise."""
    root = np.linalg.cholesky(covariance + 1e-9 * np.diag(np.diag(covariance)) + 1e-300)
    shear: Floats = np.where(np.abs(root) > noise * np.diag(root)[:, None], root / np.diag(root), 0.0)
    return shear


def _widened(target: Target, axis: int, values: Floats, weights: Floats) -> Floats:
    """Weights that also cover where the variance of one of the quantities' `values` (N, d) comes from."""
    value = values[:, axis]
    if target.quantities.orders[axis] < 2:
        return weights
    square = (value - weights @ value / weights.sum()) ** 2
    tilted: Floats = weights * (
        1 + _widening(values) * square * weights.sum() / max(weights @ square, 1e-300)
    )
    return tilted


def _widening(points: Floats) -> float:
    """Widening every margin costs efficiency in each dimension, so it is milder where there are many."""
    return float(min(0.35, 1.0 / np.sqrt(points.shape[1] + 1)))


def _from_slices(target: Target, mode: Mode) -> Component:
    """Each margin is the density along a sheared axis through the mode, to the power 0.9 to widen it."""
    size = len(mode.point)
    shear = _shear(np.linalg.inv(mode.precision), 0.3)
    widths = np.minimum(np.diag(shear.T @ mode.precision @ shear) ** -0.5, 1.0)
    offsets = widths[:, None] * _SLICE
    points = (mode.point + offsets[:, :, None] * shear.T[:, None]).reshape(-1, size)
    heights = target.sketch(points.clip(*bounds(target))).reshape(offsets.shape)
    fine = np.linspace(_SLICE[0], _SLICE[-1], 300)
    quantiles = np.empty((size, len(_KNOTS)))
    for axis, height in enumerate(heights):
        # The signed root of the fall is nearly linear, which suits linear interpolation.
        root = np.sqrt(height.max() - height) * np.sign(np.arange(len(height)) - height.argmax())
        x = widths[axis] * fine
        density = np.exp(-0.9 * np.interp(fine, _SLICE, root) ** 2)
        line = target.quantities.values(target.links(mode.point + x[:, None] * shear[:, axis]))
        quantiles[axis] = weighted_quantiles(x, _widened(target, axis, line, density), _LEVELS)
    return Component(mode.point, shear, quantiles)


def _from_sample(target: Target, points: Floats, values: Floats, weights: Floats) -> Component:
    """Each margin has the quantiles of a weighted sample, whose quantities are `values`."""
    matter = np.flatnonzero(weights > 1e-3 / len(weights))  # the others hold under a thousandth
    points, values, weights = points[matter], values[matter], weights[matter] / weights[matter].sum()
    origin = weights @ points
    centred = points - origin
    count = effective_size(weights)
    shear = _shear((centred.T * weights) @ centred, min(1 / np.sqrt(count), 0.5))
    quantiles = np.array(
        [
            weighted_quantiles(x, _widened(target, axis, values, weights), _LEVELS)
            for axis, x in enumerate(np.linalg.inv(shear) @ centred.T)
        ]
    )
    # Noise can bring two knots together, which would leave a gap beside them; no slope may be that small.
    slopes = np.diff(quantiles, axis=1) / np.diff(_KNOTS)
    slopes = np.maximum(slopes, 0.45 * np.median(slopes, axis=1, keepdims=True)) * (1 + 0.5 / np.sqrt(count))
    rebuilt = np.cumsum(np.column_stack([np.zeros(len(slopes)), slopes * np.diff(_KNOTS)]), axis=1)
    middle = [len(_KNOTS) // 2]
    return Component(origin, shear, rebuilt - rebuilt[:, middle] + quantiles[:, middle])
