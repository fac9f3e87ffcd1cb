"""Seeded quasi-Monte Carlo, for more dimensions than a grid can take."""

from dataclasses import dataclass

import numpy as np

from quadmix.arrays import Floats, systematic_sample
from quadmix.integration.modes import Mode
from quadmix.integration.quadrature.lattice_quantiles import weighted_quantiles
from quadmix.integration.sampling.chains import run_chains
from quadmix.integration.sampling.proposal import Proposal, effective_size, first_proposal
from quadmix.integration.target import REACH, Moments, Nodes, Target, cost_of_rounding, moments

_SEED = 20_211_006
_SCRAMBLES = 8
_STANDARD_ERRORS = 2.5
_MOST_ADAPTATIONS = 8
_POOR = 0.015  # the share of effective points under which importance sampling is given up
_JITTER = 0.04


@dataclass(frozen=True)
class Sample:
    """Weighted points. See `Rule`."""

    points: Floats  # (N, d)
    weights: Floats
    nodes: Nodes  # fewer points that serve the coefficients, which vary less than the scales do
    mean: Floats
    sd: Floats
    log_integral: float
    error: float
    rounding: float

    def quantiles(self, target: Target, probabilities: Floats, tol: float) -> tuple[Floats, float]:
        links = target.links(self.points)
        return np.array(
            [weighted_quantiles(link, self.weights, probabilities) for link in links.T]
        ), self.error

    def far_nodes(self, target: Target) -> tuple[Nodes, float]:
        return Nodes.without_lines(self.points, self.weights), self.error / 20

    def draw(self, target: Target, count: int, rng: np.random.Generator) -> Nodes:
        # A slight blur makes the draws continuous; shrinking by as much keeps their mean and covariance.
        mean = self.weights @ self.points
        centred = self.points - mean
        values, vectors = np.linalg.eigh((centred.T * self.weights) @ centred)
        blur = rng.standard_normal((count, len(mean))) @ (vectors * np.sqrt(values.clip(min=0.0))).T
        chosen = centred[rng.choice(len(centred), count, p=self.weights)]
        return Nodes.without_lines(
            mean + np.sqrt(1 - _JITTER**2) * chosen + _JITTER * blur, np.full(count, 1 / count)
        )


class _Importance:
    """Independent scrambles of a Sobol sequence, put through one proposal."""

    def __init__(self, target: Target, proposal: Proposal, rng: np.random.Generator, each: int) -> None:
        from scipy.stats import qmc

        self.target, self.proposal = target, proposal
        size = len(target.start)
        self.engines = [qmc.Sobol(size + 1, seed=int(rng.integers(2**32))) for _ in range(_SCRAMBLES)]
        self.points, self.log_weights, self.rounding = np.empty((0, size)), np.empty(0), np.empty(0)
        self.extend(each)

    @property
    def variance(self) -> float:
        """Roughly the squared error that a single point would leave."""
        return max(self.error**2 * len(self.points), 1 / self.efficiency)

    @property
    def emphasis(self) -> Floats:
        """Weights that lean toward the points which the variances depend on."""
        emphasis: Floats = 0.7 * self.weights + 0.3 * self.moments.influence / self.moments.influence.sum()
        return emphasis

    def extend(self, each: int) -> None:
        """Add `each` points to every scramble. Point i belongs to scramble i mod 8."""
        uniform = np.stack([engine.random(each) for engine in self.engines], axis=1)
        points = self.proposal.transform(uniform.reshape(-1, uniform.shape[2]))
        points = points.clip(self.target.start - REACH, self.target.start + REACH)
        values = self.target.evaluate(points)
        self.points = np.concatenate([self.points, points])
        self.log_weights = np.append(self.log_weights, values.log_density - self.proposal.log_density(points))
        self.rounding = np.append(self.rounding, values.rounding)
        top = self.log_weights.max()
        weights = np.exp(self.log_weights - top)
        self.log_integral = float(top + np.log(weights.mean()))
        self.weights = weights / weights.sum()
        self.efficiency = effective_size(weights) / len(weights)
        self.moments = moments(self.target, Nodes.without_lines(self.points, self.weights))
        self.error = _spread(self.weights, self.moments, _SCRAMBLES)
        # Scrambles can agree by all missing a heavy tail. Its sign is a single point with much influence.
        self.error = max(self.error, 0.5 * float(self.moments.influence.max()))


def _spread(weights: Floats, found: Moments, replicates: int) -> float:
    """The error of the moments, from how independent replicates differ. Point i is in replicate i mod R."""
    errors = (
        (weights[:, None] * found.tests[:, 1:]).reshape(-1, replicates, found.tests.shape[1] - 1).sum(axis=0)
    )
    return _STANDARD_ERRORS * float(np.sqrt((errors**2).sum(axis=0).max() * replicates / (replicates - 1)))


def _adapt(target: Target, first: Proposal, goal: float, rng: np.random.Generator) -> _Importance:
    """Add points while that will soon meet the goal; otherwise fit a new proposal to all points so far."""
    size = len(target.start)
    runs = [_Importance(target, first, rng, 64 if size < 7 else 128 if size < 14 else 256)]
    while True:
        # An earlier run's estimate of its own error knows nothing of the tails that later ones found.
        best = min(runs[-2:], key=lambda run: run.variance * (1 if run is runs[-1] else 3))
        count, spent = len(best.points), sum(len(run.points) for run in runs)
        if best.error <= goal:
            return best
        may_adapt = len(runs) <= _MOST_ADAPTATIONS and 3 * spent <= target.budget
        if may_adapt and (best.variance / goal**2 > 6 * spent or best.efficiency < 0.1):
            points = np.concatenate([run.points for run in runs])
            weights = np.concatenate([run.emphasis * effective_size(run.emphasis) for run in runs])
            each = min(2 * len(runs[-1].points) // _SCRAMBLES, 1024)
            runs.append(_Importance(target, first.adapted(target, points, weights, rng), rng, each))
        elif 2 * count <= target.budget and best.efficiency > _POOR:
            best.extend(count // _SCRAMBLES)
        else:
            return min(runs[-2:], key=lambda run: run.error)


def fit_sample(target: Target, modes: list[Mode], tol: float) -> Sample:
    """Integrate by adaptive importance sampling, or by Markov chains where its weights stay uneven."""
    rng = np.random.default_rng(_SEED)
    size, goal = len(target.start), 0.85 * tol  # thinning takes the rest
    best = _adapt(target, first_proposal(target, modes), goal, rng)
    points, weights, found, error = best.points, best.weights, best.moments, best.error
    rounding = float(found.influence @ cost_of_rounding(best.rounding))

    if error > goal and best.efficiency <= _POOR:
        for states in run_chains(target, best.points, best.weights, best.proposal, rng):
            visited, even = states.reshape(-1, size), np.full(states.size // size, size / states.size)
            seen = moments(target, Nodes.without_lines(visited, even))
            # Chains that have not mixed can agree on average, but each stays apart from the others.
            apart = seen.tests[:, 1 : size + 1].reshape(states.shape).mean(axis=0).var(axis=0).max()
            spread = max(_spread(even, seen, states.shape[1]), float(apart) ** 1.5)
            if spread < error:
                points, weights, found, error = visited, even, seen, spread
            if error <= goal:
                break

    count = int(np.ceil((0.8 / tol) ** 2))
    nodes = Nodes.without_lines(points, weights)
    if 2 * count < len(points) and (thinned := _thin(points, weights, found, max(count, 24 * size), rng)):
        nodes, error = thinned, float(np.hypot(error, tol / 2))
    return Sample(points, weights, nodes, found.mean, found.sd, best.log_integral, error, rounding)


def _thin(
    points: Floats, weights: Floats, found: Moments, count: int, rng: np.random.Generator
) -> Nodes | None:
    """About `count` of the points, reweighted to keep the first two moments of coordinates and quantities."""
    chosen, copies = np.unique(systematic_sample(found.influence, count, rng.random()), return_counts=True)
    standard = points - weights @ points
    standard /= np.sqrt(weights @ standard**2)
    features = np.column_stack([found.tests, standard, standard**2])
    wanted, features = weights @ features, features[chosen]
    kept = copies * weights[chosen] / found.influence[chosen]
    kept /= kept.sum()
    for _ in range(30):  # Newton's method for the nearest weights, in entropy, that have these moments
        gap = wanted - kept @ features
        if np.abs(gap).max() < 1e-3:
            return Nodes.without_lines(points[chosen], kept / kept.sum())
        curvature = (features.T * kept) @ features + 1e-5 * np.eye(len(gap))
        change = features @ np.linalg.solve(curvature, gap)
        kept = kept * np.exp(change / max(1.0, np.abs(change).max()))
    return None
