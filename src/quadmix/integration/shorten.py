"""A few of a rule's nodes that do the work of all of them, for one family of smooth functions."""

import numpy as np

from quadmix.arrays import Floats, Ints
from quadmix.integration.target import Nodes


def shorten(nodes: Nodes, among: Ints, features: Floats, tol: float) -> tuple[Nodes, Floats]:
    """Nodes and new weights, some perhaps negative, that give each feature its weighted mean to within `tol`.

    `among` numbers the nodes, outer by inner, at which the (len(among), F) features were taken. The nodes are
    picked greedily, as in a QR factorisation with pivoting. Also returns the difference from the weights
    that the earlier picks alone would get: applied to any other function, it estimates the error.
    """
    weights = nodes.weights.ravel()[among]
    weights = weights / weights.sum()
    features = np.column_stack([np.ones(len(weights)), features])
    wanted, chosen = weights @ features, list[int]()
    left, miss = features * np.sqrt(weights)[:, None], wanted.copy()
    enough = 0
    while len(chosen) < min(*features.shape, enough + 2 + enough // 5):
        enough += bool(np.abs(miss).max() > tol)
        chosen.append(int(np.einsum("nf,nf->n", left, left).argmax()))
        direction = left[chosen[-1]] / (np.linalg.norm(left[chosen[-1]]) + 1e-300)
        left -= np.outer(left @ direction, direction)
        miss -= (miss @ direction) * direction
    enough = min(enough, len(chosen) - 2)
    short, rough = (
        np.linalg.lstsq(features[own].T, wanted, rcond=1e-14)[0] for own in (chosen, chosen[:enough])
    )
    outer, inner = np.divmod(among[chosen], nodes.weights.shape[1])
    few = Nodes(nodes.points[outer], nodes.centre[outer], nodes.inner[outer, inner, None], short[:, None])
    return few, short - np.append(rough, np.zeros(len(chosen) - enough))
