"""A lattice on a cheap stand-in for a costly target, with only a few nodes at which the target is needed.

There are two kinds. A target may offer a `Local` one, which interpolates it near its mode. Or its sketch may
be far cheaper than its density: then the sketch is integrated, and corrected by a regression on the nodes.
"""

from dataclasses import dataclass, replace

import numpy as np

from quadmix.arrays import Floats, weighted_quantiles
from quadmix.integration.density_regression import fewest_points, regress
from quadmix.integration.modes import Mode
from quadmix.integration.polynomials import hermite_products
from quadmix.integration.quadrature.grid import Grid, fit_grid
from quadmix.integration.stand_in import SERVICEABLE, StandIn, corrected_weights
from quadmix.integration.target import Local, Nodes, Target, cost_of_rounding, moments

_MOST_ROUNDS = 3
_SKETCH_SHARE = 0.85  # of `tol`, for the lattice on a corrected sketch, whose own error comes on top
# By Cauchy and Schwarz no moment moves by more than the residuals' sd. They are uncorrelated with the scales
# and their squares on the nodes, so only this share of it is counted.
_UNEXPLAINED = 0.5
# The coefficients' moments bend over about one unit of a log sd. Up to this sd of a coordinate a quartic
# follows them, with a remainder of the order of 0.15⁵.
_NARROW = 0.15
_WORTH_COMPRESSING = 2e8  # nanoseconds at all the nodes


@dataclass(frozen=True)
class StandInGrid:
    """A lattice on a stand-in, which also serves its quantiles and draws. See `Rule`."""

    grid: Grid
    stand_in: Target
    nodes: Nodes
    error: float
    rounding: float

    @property
    def every_node(self) -> Nodes:
        return self.grid.nodes

    @property
    def mean(self) -> Floats:
        return self.grid.mean

    @property
    def sd(self) -> Floats:
        return self.grid.sd

    @property
    def log_integral(self) -> float:
        return self.grid.log_integral

    def quantiles(self, target: Target, probabilities: Floats, tol: float) -> tuple[Floats, float]:
        return self.grid.quantiles(self.stand_in, probabilities, tol)

    def far_nodes(self, target: Target) -> tuple[Nodes, float]:
        return self.grid.far_nodes(self.stand_in)

    def draw(self, target: Target, count: int, rng: np.random.Generator) -> Nodes:
        return self.grid.draw(self.stand_in, count, rng)


def on_local(local: Local, grid: Grid, tol: float) -> StandInGrid:
    """The rule of a grid on `local.target`, with its nodes on few values of the costly scales."""
    nodes = _compressed(grid, local.features(grid.every_node.points), tol)
    return StandInGrid(grid, local.target, nodes, grid.error + local.error, grid.rounding)


def through_sketch(target: Target, modes: list[Mode], tol: float) -> StandInGrid | None:
    """The rule of a grid on the corrected sketch; None if that does not follow the density closely."""
    known: dict[bytes, float] = {}  # each round asks for much the same points

    def sketched(points: Floats) -> Floats:
        keys = [point.tobytes() for point in points]
        if new := [number for number, key in enumerate(keys) if key not in known]:
            known.update(zip((keys[number] for number in new), target.sketch(points[new]), strict=True))
        return np.array([known[key] for key in keys])

    sketch = stand_in = StandIn(target, sketched, target.sketch_cost)
    grid = fit_grid(sketch, modes, _SKETCH_SHARE * tol)
    for _ in range(_MOST_ROUNDS):
        nodes = grid.nodes
        if len(nodes) * target.cost > _WORTH_COMPRESSING:
            nodes = _compressed(grid, _smooth_functions(grid.every_node), tol)
        points = nodes.points
        if len(points) < fewest_points(points.shape[1], each=2) or len(points) > 4 / tol**2:
            return None
        values = target.evaluate(points)
        weights, spread = corrected_weights(
            nodes.weights[:, 0], values.log_density - stand_in.log_density(points)
        )
        gaps = values.log_density - sketched(points)
        regression = regress(points, weights, gaps, target.quantities.positive, splines=False)
        unexplained = _UNEXPLAINED * float(np.sqrt(weights @ regression.left_out**2))
        if np.hypot(unexplained, max(grid.error, 0.6 * tol)) > tol:
            return None
        stand_in = sketch.plus(regression)
        grid = fit_grid(stand_in, modes, _SKETCH_SHARE * tol)
        nodes = Nodes.without_lines(points, weights)
        # The nodes were placed before the correction, so they must show that they still give its moments.
        found = moments(target, nodes)
        finite = np.isfinite(grid.sd)
        gap = np.abs(np.array([found.mean, found.sd])[:, finite] - [grid.mean[finite], grid.sd[finite]])
        if spread > SERVICEABLE or (spread > tol and (gap > tol * grid.sd[finite]).any()):
            continue
        rounding = float(weights @ cost_of_rounding(values.rounding))
        return StandInGrid(grid, stand_in, nodes, float(np.hypot(grid.error, unexplained)), rounding)
    return None


def _smooth_functions(nodes: Nodes) -> Floats:
    """(N, F) functions of the coordinates that span the coefficients' moments.

    Those are quartics in the shrinkage factors, which also leave the regression nodes to spare. A wide
    coordinate adds steps of unit width across its range, and those times each factor.
    """
    points, weights = nodes.points, nodes.weights[:, 0]
    centred = points - weights @ points
    sd, shrinkage = np.sqrt(weights @ centred**2), np.tanh(centred / 2)
    shrinkage -= weights @ shrinkage
    shrinkage /= np.sqrt(weights @ shrinkage**2)
    features = [hermite_products(shrinkage, 4)]
    for x in centred.T[sd > _NARROW]:
        low, high = weighted_quantiles(x, weights, np.array([0.02, 0.99]))
        steps = np.tanh(x[:, None] - np.linspace(low, high, int(np.ceil(high - low)) + 1))
        features += [steps, np.hstack([steps[:, 1::2] * factor[:, None] for factor in shrinkage.T])]
    return np.hstack(features)


def _compressed(grid: Grid, features: Floats, tol: float) -> Nodes:
    """Few of the grid's nodes, weighted to give each of the `features` (every node, F) its mean.

    By Carathéodory's theorem F distinct rows are enough, with positive weights. Non-negative least squares
    finds them. Nodes with equal rows stay or go together.
    """
    from scipy.optimize import nnls

    every = grid.every_node
    masses = every.weights.sum(axis=1)
    _, first, value = np.unique(features, axis=0, return_index=True, return_inverse=True)
    value = value.ravel()
    mass, wanted = np.bincount(value, masses), masses @ features
    # Heavy values are preferred, and the lightest are barred, as the lattice cuts their slices short.
    scale = np.sqrt(mass) * (mass > tol**1.5 * mass.max() * min(1.0, 1e-3 / tol))
    weights, miss = nnls(features[first].T * scale, wanted, maxiter=100 * len(wanted))
    if not miss < tol / 10:
        return grid.nodes
    factor = (weights * scale / np.maximum(mass, 1e-300))[value]
    chosen = np.flatnonzero(factor * masses > 1e-3 * tol / len(masses))
    weights = every.weights[chosen] * factor[chosen, None]
    return replace(every.take(chosen), weights=weights / weights.sum())
