"""Adaptive importance sampling on seeded quasi-Monte Carlo points."""

import numpy as np

from quadmix.arrays import Floats
from quadmix.integration.sampling.proposal import Proposal, effective_size
from quadmix.integration.target import STANDARD_ERRORS, Moments, Nodes, Target, bounds, budget, moments

_SCRAMBLES = 8
_MOST_ADAPTATIONS = 8
POOR = 0.015  # the share of effective points under which importance sampling is given up


class Importance:
    """Independent scrambles of a Sobol sequence, put through one proposal. Point i is in scramble i mod 8."""

    def __init__(self, target: Target, proposal: Proposal, rng: np.random.Generator, each: int) -> None:
        from scipy.stats import qmc

        self.target, self.proposal = target, proposal
        size = len(target.start)
        self.engines = [qmc.Sobol(size + 1, seed=int(rng.integers(2**32))) for _ in range(_SCRAMBLES)]
        self.points = np.empty((0, size))
        self.heights, self.proposed, self.rounding = np.empty((3, 0))  # two log densities, and the rounding
        self._extend(each)

    @property
    def variance(self) -> float:
        """Roughly the squared error that a single point would leave."""
        return max(self.error**2 * len(self.points), 1 / self.efficiency)

    @property
    def emphasis(self) -> Floats:
        """Weights that lean toward the points which the variances depend on."""
        emphasis: Floats = 0.7 * self.weights + 0.3 * self.moments.influence / self.moments.influence.sum()
        return emphasis

    def double(self) -> None:
        """Take twice the points: a Sobol sequence is even only at powers of two."""
        self._extend(len(self.points) // _SCRAMBLES)

    def move_to(self, target: Target, change: Floats) -> None:
        """Serve a target whose log density is higher by `change` (N,) at the points so far."""
        self.target, self.heights = target, self.heights + change
        self._weigh()

    def _extend(self, each: int) -> None:
        uniform = np.stack([engine.random(each) for engine in self.engines], axis=1)
        points = self.proposal.transform(uniform.reshape(-1, uniform.shape[2]))
        points = points.clip(*bounds(self.target))
        values = self.target.evaluate(points)
        self.points = np.concatenate([self.points, points])
        self.heights = np.append(self.heights, values.log_density)
        self.proposed = np.append(self.proposed, self.proposal.log_density(points))
        self.rounding = np.append(self.rounding, values.rounding)
        self._weigh()

    def _weigh(self) -> None:
        logs = self.heights - self.proposed
        weights = np.exp(logs - logs.max())
        self.log_integral = float(logs.max() + np.log(weights.mean()))
        self.weights = weights / weights.sum()
        self.efficiency = effective_size(weights) / len(weights)
        self.moments = moments(self.target, Nodes.without_lines(self.points, self.weights))
        # Scrambles can agree by all missing a heavy tail. Its sign is a single point with much influence.
        self.error = max(
            replicate_error(self.weights, self.moments, _SCRAMBLES), 0.5 * float(self.moments.influence.max())
        )


def replicate_error(weights: Floats, found: Moments, replicates: int) -> float:
    """The error of the moments, from how independent replicates differ. Point i is in replicate i mod R."""
    tests = found.tests[:, 1:].reshape(-1, replicates, found.tests.shape[1] - 1)
    errors = np.einsum("nr,nrt->rt", weights.reshape(-1, replicates), tests)
    return STANDARD_ERRORS * float(np.sqrt((errors**2).sum(axis=0).max() * replicates / (replicates - 1)))


def adapt(run: Importance, first: Proposal, goal: float, rng: np.random.Generator) -> Importance:
    """Add points while that will soon meet the goal; otherwise fit a new proposal to all points so far.

    Each new proposal keeps a share for the `first`.
    """
    runs, target = [run], run.target
    while True:
        # An earlier run's estimate of its own error knows nothing of the tails that later ones found.
        best = min(runs[-2:], key=lambda run: run.variance * (1 if run is runs[-1] else 3))
        count, spent = len(best.points), sum(len(run.points) for run in runs)
        if best.error <= goal:
            return best
        may_adapt = len(runs) <= _MOST_ADAPTATIONS and 3 * spent <= budget(target)
        if may_adapt and (best.variance / goal**2 > 6 * spent or best.efficiency < 0.1):
            points = np.concatenate([run.points for run in runs])
            weights = np.concatenate([run.emphasis * effective_size(run.emphasis) for run in runs])
            each = min(2 * len(runs[-1].points) // _SCRAMBLES, 1024)
            runs.append(Importance(target, first.adapted(target, points, weights, rng), rng, each))
        elif 2 * count <= budget(target) and best.efficiency > POOR:
            best.double()
        else:
            return min(runs[-2:], key=lambda run: run.error)
