"""A few of a rule's nodes that do the work of all of them, for one family of smooth functions."""

import numpy as np

from quadmix.arrays import Floats, Ints
from quadmix.integration.target import Nodes


def shorten(nodes: Nodes, among: Ints, features: Floats, tol: float) -> tuple[Nodes, Floats]:
    """A short rule with Σ w′ f = Σ w f, to within about `tol`, for each feature f: empirical quadrature.

    `among` numbers the nodes, outer by inner, at which the (len(among), F) features were taken. Nodes are
    picked greedily, as in a QR factorisation with pivoting, until their features span the means to `tol`. The
    weights w′, some perhaps negative, are then a least-squares fit.

    Two more nodes, and a fifth as many again, are picked beyond that. Also returns a null rule: w′ less the
    weights without those extra nodes. Applied to any other function, it estimates the error.
    """
    weights = nodes.weights.ravel()[among]
    weights = weights / weights.sum()
    features = np.column_stack([np.ones(len(weights)), features])
    wanted, chosen = weights @ features, list[int]()
    residuals, mean_residual = features * np.sqrt(weights)[:, None], wanted.copy()
    enough = 0
    while len(chosen) < min(*features.shape, enough + 2 + enough // 5):
        enough += bool(np.abs(mean_residual).max() > tol)
        chosen.append(int(np.einsum("nf,nf->n", residuals, residuals).argmax()))
        direction = residuals[chosen[-1]] / (np.linalg.norm(residuals[chosen[-1]]) + 1e-300)
        residuals -= np.outer(residuals @ direction, direction)
        mean_residual -= (mean_residual @ direction) * direction
    enough = max(min(enough, len(chosen) - 2), 0)
    short, rough = (
        np.linalg.lstsq(features[picks].T, wanted, rcond=1e-14)[0] for picks in (chosen, chosen[:enough])
    )
    outer, inner = np.divmod(among[chosen], nodes.weights.shape[1])
    few = Nodes(nodes.points[outer], nodes.centre[outer], nodes.inner[outer, inner, None], short[:, None])
    return few, short - np.append(rough, np.zeros(len(chosen) - enough))
