"""The rule for more dimensions than a grid can take: many weighted points, and a few nodes picked from them.

The points are weighted by the cheapest density that will do: the target's own, its sketch, or a regression on
either. A costly target is then evaluated at a few dozen of them, which corrects the weights.
"""

from dataclasses import dataclass, replace

import numpy as np

from quadmix.arrays import Floats, weighted_quantiles
from quadmix.integration.density_regression import fewest_points, regress
from quadmix.integration.modes import Mode
from quadmix.integration.sampling.chains import run_chains
from quadmix.integration.sampling.emulation import REGRESSION_COST, emulate
from quadmix.integration.sampling.importance import POOR, Importance, adapt, replicate_error
from quadmix.integration.sampling.proposal import Proposal, first_proposal
from quadmix.integration.stand_in import SERVICEABLE, StandIn, corrected_weights, regression_error
from quadmix.integration.target import (
    Moments,
    Nodes,
    Target,
    cost_of_rounding,
    moments,
    sample_by_influence,
    sketch_pays,
)

_SEED = 20_211_006
_JITTER = 0.04  # of a draw, in sds
# Shares of `tol` for the errors of the regression on the sketch, of the points on that regression, and of the
# correction. Their squares sum to one.
_EMULATION, _POINTS, _CORRECTION = 0.72, 0.6, 0.34
_WORTH_EMULATING = 3e8  # nanoseconds of plain sampling
_MOST_CORRECTIONS = 5  # rounds of new evaluations, after which the target itself is sampled
_POINTS_EACH = 5  # at first, for each of the correction's additive features
_VERY_COSTLY = 1e8  # nanoseconds a point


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

    @property
    def every_node(self) -> Nodes:
        return Nodes.without_lines(self.points, self.weights)

    def quantiles(self, target: Target, probabilities: Floats, tol: float) -> tuple[Floats, float]:
        links = target.links(self.points)
        return np.array(
            [weighted_quantiles(link, self.weights, probabilities) for link in links.T]
        ), self.error

    def far_nodes(self, target: Target) -> tuple[Nodes, float]:
        return self.every_node, self.error / 20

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


def fit_sample(target: Target, modes: list[Mode], tol: float) -> Sample:
    """Integrate by adaptive importance sampling, or by Markov chains where its weights stay uneven."""
    rng, first = np.random.default_rng(_SEED), first_proposal(target, modes)
    if sketch_pays(target, tol):
        run, error = _weighted(StandIn(target, target.sketch, target.sketch_cost), modes, first, tol, rng)
        if run.efficiency > POOR and (sample := _corrected(target, run, error, tol, rng)):
            return sample
    run, error = _weighted(target, modes, first, tol, rng)
    if run.target is not target:
        sample = _thinned(target, _sample(run, error), run.moments, tol, rng)
        return replace(
            sample, rounding=float(cost_of_rounding(target.evaluate(modes[0].point[None]).rounding)[0])
        )
    sample, found = _sample(run, 0.0), run.moments
    if run.error > tol and run.efficiency <= POOR:
        size = len(target.start)
        for states in run_chains(target, run.points, run.weights, run.proposal, rng):
            visited, even = states.reshape(-1, size), np.full(states.size // size, size / states.size)
            seen = moments(target, Nodes.without_lines(visited, even))
            # Chains that have not mixed can agree on average, but each stays apart from the others.
            apart = seen.tests[:, 1 : size + 1].reshape(states.shape).mean(axis=0).var(axis=0).max()
            error = max(replicate_error(even, seen, states.shape[1]), float(apart) ** 1.5)
            if error < sample.error:
                sample = replace(
                    sample, points=visited, weights=even, mean=seen.mean, sd=seen.sd, error=error
                )
                found = seen
            if sample.error <= tol:
                break
    return _thinned(target, sample, found, tol, rng)


def _weighted(
    target: Target, modes: list[Mode], first: Proposal, tol: float, rng: np.random.Generator
) -> tuple[Importance, float]:
    """Points weighted by the target, or by a regression on it if that is quicker; and that one's error."""
    size, goal = len(target.start), float(np.hypot(_EMULATION, _POINTS)) * tol
    # With several modes one error decides, that of their shares, and eight scrambles estimate it poorly.
    if len(modes) > 1:
        goal *= 0.7
    # A regression would not see a light, distant mode, which can still decide a variance.
    costly = target.cost > 10 * REGRESSION_COST * size and tol >= 0.01 and len(modes) == 1
    run = Importance(target, first, rng, 64 if size < (14 if costly else 7) else 128 if size < 20 else 256)
    if costly and (run.variance / goal**2 - len(run.points)) * target.cost > _WORTH_EMULATING:
        stand_in, proposal, error = emulate(target, modes[0], run, _EMULATION * tol, rng)
        if stand_in is not None:
            left = np.sqrt(max(goal**2 - error**2, (_POINTS * tol) ** 2, error**2 / 4))
            return adapt(Importance(stand_in, proposal, rng, 512), first, left, rng), error
        run = Importance(target, proposal, rng, 256)
    return adapt(run, first, goal, rng), 0.0


def _sample(run: Importance, other_error: float) -> Sample:
    """With every point as a node."""
    found, nodes = run.moments, Nodes.without_lines(run.points, run.weights)
    error, rounding = np.hypot(run.error, other_error), found.influence @ cost_of_rounding(run.rounding)
    return Sample(
        points=run.points,
        weights=run.weights,
        nodes=nodes,
        mean=found.mean,
        sd=found.sd,
        log_integral=run.log_integral,
        error=float(error),
        rounding=float(rounding),
    )


def _corrected(
    target: Target, run: Importance, error: float, tol: float, rng: np.random.Generator
) -> Sample | None:
    """The rule from points that are weighted for the sketch; None if that does not follow the target.

    The target less the sketch is regressed on a few of the points, and added to the log weights of all.
    """
    assert isinstance(run.target, StandIn)
    base, size, added = run.target, len(target.start), np.zeros(len(run.points))
    count, ample = correction_count(target, tol), node_count(size, tol)
    for _ in range(_MOST_CORRECTIONS):
        chosen, weights = sample_by_influence(run.weights, run.moments, count, rng.random())
        points = run.points[chosen]
        values = target.evaluate(points)
        gaps = values.log_density - target.sketch(points)
        weights, spread = corrected_weights(weights, gaps - added[chosen])
        regression = regress(points, weights, gaps, target.quantities.positive, splines=False)
        missed = regression_error(target, Nodes.without_lines(points, weights), regression)
        before, added = added, regression(run.points)
        run.move_to(base.plus(regression), added - before)
        goal = np.sqrt(
            max(tol**2 - error**2 - min(missed, _POINTS * tol) ** 2, (_POINTS * tol) ** 2, error**2 / 4)
        )
        if run.error > goal:
            run = adapt(run, run.proposal, goal, rng)
            added = regression(run.points)
        if spread > SERVICEABLE:
            continue
        if missed > (_CORRECTION if count < ample else _POINTS) * tol:
            if missed * np.sqrt(min(count / ample, 1.0)) > 2.5 * tol:
                return None
            count = int(count * np.clip((missed / (_CORRECTION * tol)) ** 1.5, 2.0, 6.0))
            continue
        sample = _thinned(target, _sample(run, float(np.hypot(error, missed))), run.moments, tol, rng)
        return replace(sample, rounding=float(weights @ cost_of_rounding(values.rounding)))
    return None


def correction_count(target: Target, tol: float) -> int:
    """At how many points a costly target is evaluated at first."""
    size = len(target.start)
    if target.cost > _VERY_COSTLY:  # there are then so many rows that the correction is smooth
        return max(fewest_points(size), node_count(size, tol) // 10)
    return max(fewest_points(size, _POINTS_EACH), node_count(size, tol) // 6)


def node_count(size: int, tol: float) -> int:
    """As many nodes as leave about `tol` / 2 in a coefficient's moments, once theirs match the points'."""
    return max(int(np.ceil((0.72 / tol) ** 2)), 16 * size)


def _thinned(target: Target, sample: Sample, found: Moments, tol: float, rng: np.random.Generator) -> Sample:
    """With as few nodes, sampled by their influence, as can be weighted to match the moments of all."""
    points, weights, count = sample.points, sample.weights, node_count(len(target.start), tol)
    features = _features(target, points, weights, found)
    while 1.5 * count < len(points):
        chosen, kept = sample_by_influence(weights, found, count, rng.random())
        if (matched := _matched(features[chosen], kept, weights @ features, tol)) is not None:
            # A coefficient takes at most about 0.7 of an error in the scales, and then that of the thinning.
            error = max(sample.error, float(np.hypot(0.7 * sample.error, tol / 2)))
            return replace(sample, nodes=Nodes.without_lines(points[chosen], matched), error=error)
        count += count // 4
    return replace(sample, nodes=sample.every_node)


def _features(target: Target, points: Floats, weights: Floats, found: Moments) -> Floats:
    """(N, F) what the coefficients' moments vary with: the quantities, shrinkage factors, and squares."""
    links = target.links(points)
    shrinkage = np.tanh(links - weights @ links)
    shrinkage -= weights @ shrinkage
    shrinkage /= np.sqrt(weights @ shrinkage**2)
    return np.hstack([found.tests, shrinkage, shrinkage**2 / 2])


def _matched(features: Floats, weights: Floats, wanted: Floats, tol: float) -> Floats | None:
    """The nearest weights, in entropy, that give the features the `wanted` means, by Newton's method."""
    for _ in range(60):
        gap = wanted - weights @ features
        if np.abs(gap).max() < tol / 10:
            return weights / float(weights.sum())
        curvature = (features.T * weights) @ features + 1e-4 * np.eye(len(gap))
        change = features @ np.linalg.solve(curvature, gap)
        weights = weights * np.exp(change / max(1.0, np.abs(change).max()))
    return None
