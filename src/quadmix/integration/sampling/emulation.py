"""A regression that stands in for a costly log density, with a few hundred evaluations instead of thousands.

It is a control variate: where the residuals have the sd r, a point is worth about 1 / r² of plain importance
sampling.
"""

from typing import NamedTuple

import numpy as np

from quadmix.arrays import Floats
from quadmix.integration.density_regression import Regression, regress
from quadmix.integration.modes import Mode
from quadmix.integration.sampling.importance import Importance
from quadmix.integration.sampling.proposal import Proposal
from quadmix.integration.stand_in import StandIn, regression_error
from quadmix.integration.target import Nodes, Target, budget

REGRESSION_COST = 800.0  # roughly the nanoseconds of a point on a regression, for each coordinate
_MOST_POINTS = 12_000  # past which fitting the regression is itself slow
_LEAST_EACH = 450  # points for each coordinate that are allowed, however costly they are
_USELESS = 0.6  # an sd of the residuals at which the regression saves too little


class Emulated(NamedTuple):
    stand_in: StandIn | None  # None if no regression follows the density
    proposal: Proposal  # adapted to the density
    error: float


def emulate(target: Target, mode: Mode, first: Importance, goal: float, rng: np.random.Generator) -> Emulated:
    """Evaluate more points, where the regression so far has its mass, until its error is under `goal`."""
    runs, size = [first], len(target.start)
    while True:
        points, heights = (
            np.concatenate(part) for part in zip(*((r.points, r.heights) for r in runs), strict=True)
        )
        # The balance heuristic: each point is weighted as if it came from the mixture of all the proposals.
        logs = heights - np.logaddexp.reduce(
            [np.log(len(r.points)) + r.proposal.log_density(points) for r in runs]
        )
        weights = np.exp(logs - logs.max())
        weights /= weights.sum()
        regression = regress(points, weights, heights, target.quantities.positive, splines=True)
        error = regression_error(target, Nodes.without_lines(points, weights), regression)
        stand_in = _with_tails(target, regression, mode)
        trial = Importance(stand_in, runs[-1].proposal, rng, 256)
        proposal = first.proposal.adapted(target, trial.points, trial.emphasis, rng)
        room = min(max(budget(target), _LEAST_EACH * size), _MOST_POINTS) - len(points)
        if error <= goal or room < len(points) / 8:
            return Emulated(stand_in, proposal, error)
        if len(runs) > 1 and weights @ regression.left_out**2 > _USELESS**2 and room > 10 * len(points):
            return Emulated(None, proposal, error)
        # The error falls about as fast as 1 / points, as the proposal and the regression improve too.
        more = min(len(points) * np.clip(error / goal - 1, 0.25, 1.0), room)
        runs.append(Importance(target, proposal, rng, 2 ** round(np.log2(max(more / 8, 2 * size)))))


def _with_tails(target: Target, regression: Regression, mode: Mode) -> StandIn:
    """Beyond the evaluated points, the density falls along each axis as in the scan through the mode."""
    places, heights = mode.scan

    def log_density(points: Floats) -> Floats:
        found, inside = regression(points), regression.inside(points)
        for axis in np.flatnonzero((points != inside).any(axis=0)):
            rows = np.flatnonzero(points[:, axis] != inside[:, axis])
            here, edge = (np.interp(x[rows, axis], places[axis], heights[axis]) for x in (points, inside))
            # Past the scan's end it falls at the slope of one that a log sd has near zero.
            beyond = np.abs(points[rows, axis] - points[rows, axis].clip(places[axis, 0], places[axis, -1]))
            found[rows] += np.minimum(here - edge, 0.0) - beyond
        return found

    return StandIn(target, log_density, REGRESSION_COST * len(target.start))
