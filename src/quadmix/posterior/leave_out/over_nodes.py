"""Predictive densities of rows that are left out, averaged over the scales.

At a node, taking rows out divides a Gaussian by their likelihood, which has a closed form. Over the nodes,
1 / p(rows | the others) is the posterior mean of 1 / p(rows | the others, node): importance sampling, with
the rule's nodes for draws.
"""

from collections.abc import Callable, Iterable, Iterator
from typing import Protocol

import numpy as np

from quadmix.arrays import Floats, Ints
from quadmix.integration.shorten import shorten
from quadmix.integration.target import Nodes, Rule
from quadmix.posterior.interface import Scores
from quadmix.posterior.leave_out.at_a_node import AtNodes
from quadmix.progress import batches
from quadmix.solvers.conditional import Conditional, Solver
from quadmix.solvers.layout import Layout

# A short rule is a few of the nodes, reweighted to give what the whole rule gives for some units, the probes.
_PROBES = 48  # each gives two features, so a short rule has at most 97 nodes
_ROUNDS = 4  # of short rules, each for the units that the last one did not serve
_FEWEST_NODES = 500  # a rule under about five times the longest short one is not worth shortening
# Relative errors of a density: asked on the probes, and accepted on units that the rule was not fitted to.
_PROBE_ERROR, _SERVED = 1e-6, 3e-6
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
    """Each unit's log density left out, −log Σ w / p_out, and left in, log Σ w · p_in, over the nodes.

    `densities` gives log p_out and log p_in at the nodes for any of the `count` units, and `cost` is the
    numbers that it makes for a unit and node. With many units each moves the scales little, so most are
    scored on a short rule (see `shorten`); those whose error estimate stays too large get every node.
    Unreliable units are scored again on nodes that reach further, if that is affordable.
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
        """Fill in the units' scores and reliability, on every node of a rule that omits the mass `missing`.

        Without a unit the nodes have weights ∝ w / p_out. The fringe, the lightest nodes up to the mass
        `missing`, stands for what lies beyond the rule. For at most `_PROBES` units, returns the reliable
        ones' 1 / p_out and p_in over their means, as features for `shorten`: arrays (nodes, units).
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
                top = np.nan_to_num(terms.max(axis=1), neginf=0.0)
                terms -= top[:, None]
                sums = np.exp(terms, out=terms).sum(axis=1)
                totals, reweighted = top + np.log(sums), terms[0] / sums[0]
                totals[0] -= np.log1p(-(weights @ lost))
            scores.left_out[some], scores.left_in[some] = -totals[0], totals[1]
            thinned = np.einsum("nu,nu->u", reweighted, reweighted) > _MOST_THINNED * (weights**2).sum()
            beyond = ~(reweighted[fringe].sum(axis=0) <= limit)
            scores.unreliable[some] = beyond | thinned | (weights @ lost > limit)
            if len(units) <= _PROBES:
                reliable = ~scores.unreliable[some]
                features += list(np.exp(found[:, :, reliable] - totals[:, None, reliable]))
        return features

    pending, errors = np.arange(count), np.zeros(count)
    for _ in range(_ROUNDS):
        # The probes need every node, so a round is run only if they are at most a quarter of the units.
        if len(pending) < 4 * _PROBES or len(pending) * size * cost < _AFFORDABLE or size < _FEWEST_NODES:
            break
        pending = pending[np.argsort(errors[pending], kind="stable")]
        # Spread evenly from the easiest unit to the hardest, by the last round's errors.
        probes = pending[np.linspace(0, len(pending) - 1, _PROBES).astype(np.intp)]
        if not (features := np.hstack(in_full(probes))).size:
            break
        few, null_rule = shorten(nodes, np.arange(size), features, _PROBE_ERROR)
        short, sums = few.weights[:, 0], np.empty((2, count))
        for units, found in logs(pending, few):
            top = found.max(axis=1)
            with np.errstate(invalid="ignore", divide="ignore"):
                ratios = np.exp(found - top[:, None])
                sums[:, units] = top + np.log(short @ ratios)
                relative = np.abs(null_rule @ ratios / (short @ ratios))
                errors[units] = np.nan_to_num(relative.max(axis=0), nan=np.inf)
        pending = np.setdiff1d(pending, probes)
        served = (errors[pending] < _SERVED) & np.isfinite(sums[:, pending]).all(axis=0)
        scores.left_out[pending[served]] = -sums[0, pending[served]]
        scores.left_in[pending[served]] = sums[1, pending[served]]
        pending = pending[~served]
    in_full(pending)
    if 0 < len(unreliable := np.flatnonzero(scores.unreliable)) * size * cost < _AFFORDABLE:
        in_full(unreliable, *posterior.rule.far_nodes(posterior.solver))
    return scores
