"""Predictive densities of rows that are left out, averaged over the scales.

At a node, taking rows out divides a Gaussian by their likelihood, which has a closed form. Over the nodes,
1 / p(rows | the others) is the posterior mean of 1 / p(rows | the others, node): importance sampling, with
the rule's nodes for draws.
"""

from collections.abc import Callable, Iterable, Iterator
from typing import Protocol

import numpy as np
import scipy

from quadmix.arrays import Floats, Ints
from quadmix.integration.shorten import shorten
from quadmix.integration.target import Nodes, Rule
from quadmix.posterior.interface import Scores
from quadmix.posterior.leave_out.at_a_node import AtNodes
from quadmix.progress import batches
from quadmix.solvers.conditional import Conditional, Solver
from quadmix.solvers.layout import Layout

# A short rule is a few of the nodes, reweighted to give what the whole rule gives for some units, the probes.
_PROBES = 48
_ROUNDS = 4  # of short rules, each for the units that the last one did not serve
_FEWEST_NODES = 500  # a shorter rule than this is not worth shortening
_PROBE_ERROR, _SERVED = (
    1e-6,
    3e-6,
)  # relative errors of a density: asked on the probes, and accepted on others
_AFFORDABLE = 30_000_000  # numbers, or about a second's work
_HELD, _MADE, _MADE_AT_ONCE = 4e6, 2e6, 1e6  # numbers in memory: densities, a node's work, and a batch's
# A score is unreliable if leaving the unit out puts this share of the posterior on the lightest nodes. At the
# lower figure it is off by 3e-4; a rough fit is allowed up to the higher.
_FRINGE_SHARES = 0.03, 0.2
_MOST_THINNED = 10  # or if it divides the nodes' effective sample size by more than this


class OnNodes(Protocol):
    """A posterior that is a rule's nodes, with a Gaussian at each."""

    @property
    def solver(self) -> Solver: ...

    @property
    def rule(self) -> Rule: ...

    @property
    def layout(self) -> Layout: ...

    @property
    def tol(self) -> float: ...

    def conditionals(self) -> Iterable[Conditional]: ...


def score(posterior: OnNodes, densities: Callable[[Ints], AtNodes], count: int, cost: float) -> Scores:
    """The harmonic mean over the nodes of each unit's density left out, and the mean of that left in.

    `densities` serves any of the `count` units, and `cost` is the numbers that it makes for a unit and node.
    With many units each moves the scales little, so most are scored on a short rule.
    """
    nodes = posterior.rule.nodes
    size, limit = nodes.weights.size, float(np.clip(10 * posterior.tol, *_FRINGE_SHARES))
    scores = Scores(np.empty(count), np.empty(count), np.zeros(count, dtype=bool))

    def logs(units: Ints, rule: Nodes) -> Iterator[tuple[Ints, Floats]]:
        """Batches of units, each with −log p left out and log p left in: (2, nodes, units)."""
        for some in batches(len(units), min(_HELD / rule.weights.size, _MADE / cost), "Leaving out"):
            at, found = densities(units[some]), np.empty((2, *rule.weights.shape, some.stop - some.start))
            for conditional in (
                posterior.conditionals() if rule is nodes else posterior.solver.conditionals(rule)
            ):
                for part in conditional.split(_MADE_AT_ONCE / (cost * found.shape[3])):
                    found[:, part.index] = at(part)
            found[0] *= -1
            yield units[some], found.reshape(2, rule.weights.size, -1)

    def in_full(units: Ints, rule: Nodes = nodes, missing: float = posterior.tol / 10) -> list[Floats]:
        """Score on a rule that leaves out the mass `missing`.

        For probes, returns what is averaged over its average: arrays (nodes, units).
        """
        weights, features = rule.weights.ravel(), []
        order = np.argsort(weights)
        fringe = order[np.cumsum(weights[order]) <= missing]
        for some, found in logs(units, rule):
            # Where a row alone decides a coefficient, rounding leaves nothing once it is taken out.
            lost = np.isnan(found[0])
            found[0][lost] = -np.inf
            with np.errstate(divide="ignore", invalid="ignore"):
                terms = found + np.log(weights)[:, None]
                totals = scipy.special.logsumexp(terms, axis=1)
                moved = np.exp(terms[0] - totals[0])
                totals[0] -= np.log1p(-(weights @ lost))
            scores.left_out[some], scores.left_in[some] = -totals[0], totals[1]
            thinned = (moved**2).sum(axis=0) > _MOST_THINNED * (weights**2).sum()
            beyond = ~(moved[fringe].sum(axis=0) <= limit)
            scores.unreliable[some] = beyond | thinned | (weights @ lost > limit)
            if len(units) <= _PROBES:
                sound = ~scores.unreliable[some]
                features += list(np.exp(found[:, :, sound] - totals[:, None, sound]))
        return features

    left, errors = np.arange(count), np.zeros(count)
    for _ in range(_ROUNDS):
        if len(left) < 4 * _PROBES or len(left) * size * cost < _AFFORDABLE or size < _FEWEST_NODES:
            break
        left = left[np.argsort(errors[left], kind="stable")]
        probes = left[np.linspace(0, len(left) - 1, _PROBES).astype(np.intp)]
        few, null_rules = shorten(nodes, np.arange(size), np.hstack(in_full(probes)), _PROBE_ERROR)
        short, sums = few.weights[:, 0], np.empty((2, count))
        for units, found in logs(left, few):
            top = found.max(axis=1)
            with np.errstate(invalid="ignore", divide="ignore"):
                ratios = np.exp(found - top[:, None])
                sums[:, units] = top + np.log(short @ ratios)
                relative = np.abs(null_rules @ ratios / (short @ ratios))
                errors[units] = np.nan_to_num(relative.max(axis=0), nan=np.inf)
        left = np.setdiff1d(left, probes)
        served = (errors[left] < _SERVED) & np.isfinite(sums[:, left]).all(axis=0)
        scores.left_out[left[served]] = -sums[0, left[served]]
        scores.left_in[left[served]] = sums[1, left[served]]
        left = left[~served]
    in_full(left)
    if 0 < len(unreliable := np.flatnonzero(scores.unreliable)) * size * cost < _AFFORDABLE:
        in_full(unreliable, *posterior.rule.far_nodes(posterior.solver))
    return scores
