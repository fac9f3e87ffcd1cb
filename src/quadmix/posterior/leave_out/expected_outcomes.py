"""The expected outcomes of rows that are left out, averaged over the scales.

Without a row, the nodes have weights ∝ w / p(row | the others, node), as in `over_nodes.py`.
"""

from functools import partial

import numpy as np

from quadmix.arrays import Floats, systematic_sample
from quadmix.integration.target import Nodes
from quadmix.posterior.interface import Observed
from quadmix.posterior.leave_out.at_a_node import HeldOut
from quadmix.posterior.leave_out.over_nodes import OnNodes
from quadmix.progress import batches

# Parts times nodes, past which a sample of the nodes serves: among many rows, each moves the scales little.
_AFFORDABLE, _FEWEST_NODES = 300_000, 48


def left_out_means(posterior: OnNodes, observed: Observed, held: HeldOut) -> Floats:
    """(2, rows) each row's expected outcome given the other rows, and given all.

    The first is NaN where the row alone decides a coefficient that has a flat prior.
    """
    first, link = held.first, observed.family.link_function
    nodes = _thinned(posterior.rule.nodes, max(_AFFORDABLE // len(first), _FEWEST_NODES))
    is_whole = nodes is posterior.rule.nodes
    weights, means = nodes.weights.ravel() / nodes.weights.sum(), np.empty((2, len(first)))
    for some in batches(len(first), _AFFORDABLE / _FEWEST_NODES * 4, "Leaving out"):
        parts = np.arange(some.start, some.stop)
        predictors = partial(observed.predictors, observed.rows.take(first[parts]), held.loadings(parts))
        densities = held.singly(posterior.layout, predictors, parts)
        expected = held.expected(posterior.layout, predictors, parts, link)
        found = np.empty((3, *nodes.weights.shape, len(parts)))
        for conditional in posterior.conditionals() if is_whole else posterior.solver.conditionals(nodes):
            found[0, conditional.index] = densities(conditional)[0]
            found[1:, conditional.index] = expected(conditional)
        logs, without, within = found.reshape(3, len(weights), -1)
        lost = ~np.isfinite(logs + without)
        logs[lost], without[lost] = np.inf, 0.0
        with np.errstate(invalid="ignore"):
            ratios = np.exp(logs.min(axis=0) - logs)
            means[:, some] = weights @ (ratios * without) / (weights @ ratios), weights @ within
    return means[:, held.part]


def _thinned(nodes: Nodes, most: int) -> Nodes:
    """The nodes themselves, or a systematic sample of them if there are more than `most`."""
    if nodes.weights.size <= most:
        return nodes
    picks, counts = np.unique(systematic_sample(nodes.weights.ravel(), most), return_counts=True)
    outer = picks // nodes.weights.shape[1]
    inner = nodes.inner.ravel()[picks, None]
    return Nodes(nodes.points[outer], nodes.centre[outer], inner, counts[:, None] / most)
