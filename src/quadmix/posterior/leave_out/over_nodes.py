"""Predictive densities of rows that are left out, from the posterior that has seen them.

At a node, taking rows out divides a Gaussian by their likelihood, which has a closed form. Over the nodes,
1 / p(rows | the others) is the posterior mean of 1 / p(rows | the others, node).
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import scipy

from quadmix.arrays import Bools, Floats, Ints
from quadmix.integration.shorten import shorten
from quadmix.integration.target import Nodes
from quadmix.posterior.mixture import Mixture
from quadmix.progress import batches
from quadmix.solvers.conditional import Conditional

_PROBES = 48
_FRINGE_SHARE = 0.03  # with this much of the moved posterior on the lightest nodes, a score is off by 3e-4
_AFFORDABLE = 30_000_000
# Given some units, a function of a batch of nodes: (2, N, I, units) their log density left out and left in.
Densities = Callable[[Ints], Callable[[Conditional], Floats]]


class Scores(NamedTuple):
    left_out: Floats
    left_in: Floats
    doubtful: Bools  # leaving the unit out moves the scales beyond what the nodes cover


def score(posterior: Mixture, densities: Densities, count: int, cost: float) -> Scores:
    """Average the densities of `count` units over the nodes. `cost` is the numbers made for a unit and node.

    With many units each moves the scales little. They are then scored on a few nodes, chosen on probes, and
    those that these do not serve well enough supply the next probes.
    """
    nodes = posterior.rule.nodes
    size, limit = nodes.weights.size, float(np.clip(10 * posterior.tol, _FRINGE_SHARE, 0.2))
    scores = Scores(np.empty(count), np.empty(count), np.zeros(count, dtype=bool))

    def logs(units: Ints, own: Nodes) -> Iterator[tuple[Ints, Floats]]:
        for some in batches(len(units), min(4e6 / own.weights.size, 2e6 / cost), "Leaving out"):
            at, found = densities(units[some]), np.empty((2, *own.weights.shape, some.stop - some.start))
            for conditional in (
                posterior.conditionals() if own is nodes else posterior.solver.conditionals(own)
            ):
                for part in conditional.split(1e6 / (cost * found.shape[3])):
                    found[:, part.index] = at(part)
            found[0] *= -1
            yield units[some], found.reshape(2, own.weights.size, -1)

    def in_full(units: Ints, own: Nodes = nodes, missing: float = posterior.tol / 10) -> list[Floats]:
        """Score on nodes that leave out the mass `missing`. For probes, returns the ratios to the means."""
        weights, features = own.weights.ravel(), []
        order = np.argsort(weights)
        fringe = order[np.cumsum(weights[order]) <= missing]
        for some, found in logs(units, own):
            # Where a row alone decides a coefficient, rounding leaves nothing once it is taken out.
            lost = np.isnan(found[0])
            found[0][lost] = -np.inf
            with np.errstate(divide="ignore", invalid="ignore"):
                terms = found + np.log(weights)[:, None]
                totals = scipy.special.logsumexp(terms, axis=1)
                moved = np.exp(terms[0] - totals[0])
                totals[0] -= np.log1p(-(weights @ lost))
            scores.left_out[some], scores.left_in[some] = -totals[0], totals[1]
            uneven = (moved**2).sum(axis=0) > 10 * (weights**2).sum()
            scores.doubtful[some] = ~(moved[fringe].sum(axis=0) <= limit) | uneven | (weights @ lost > limit)
            if len(units) <= _PROBES:
                sound = ~scores.doubtful[some]
                features += list(np.exp(found[:, :, sound] - totals[:, None, sound]))
        return features

    left, errors = np.arange(count), np.zeros(count)
    for _ in range(4):
        if len(left) < 4 * _PROBES or len(left) * size * cost < _AFFORDABLE or size < 500:
            break
        left = left[np.argsort(errors[left], kind="stable")]
        probes = left[np.linspace(0, len(left) - 1, _PROBES).astype(np.intp)]
        few, doubt = shorten(nodes, np.arange(size), np.hstack(in_full(probes)), 1e-6)
        short, sums = few.weights[:, 0], np.empty((2, count))
        for own, found in logs(left, few):
            top = found.max(axis=1)
            with np.errstate(invalid="ignore", divide="ignore"):
                ratios = np.exp(found - top[:, None])
                sums[:, own] = top + np.log(short @ ratios)
                errors[own] = np.nan_to_num(np.abs(doubt @ ratios / (short @ ratios)).max(axis=0), nan=np.inf)
        left = np.setdiff1d(left, probes)
        served = (errors[left] < 3e-6) & np.isfinite(sums[:, left]).all(axis=0)
        scores.left_out[left[served]], scores.left_in[left[served]] = (
            -sums[0, left[served]],
            sums[1, left[served]],
        )
        left = left[~served]
    in_full(left)
    if 0 < len(doubtful := np.flatnonzero(scores.doubtful)) * size * cost < _AFFORDABLE:
        in_full(doubtful, *posterior.rule.far_nodes(posterior.solver))
    return scores
