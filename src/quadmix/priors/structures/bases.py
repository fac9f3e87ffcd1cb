"""Square roots of the structures' covariances: B with effects = B z, of full column rank.

Each is scaled so that the geometric mean of the effects' variances is 1, which gives the group's sd one
meaning under every structure.
"""

import numpy as np
from scipy import linalg, sparse

from quadmix.arrays import Floats, Ints, Matrix
from quadmix.errors import PriorError

# Relative to the largest, a smaller singular value is rounding error. Second differences of 5,000 levels,
# as ill-conditioned as a penalty in use gets, reach 2e-7.
_NULL = 1e-11


def of_covariance(covariance: Floats) -> Floats:
    """One scale for the whole matrix, as the ratios of its variances are part of what it says."""
    sds = np.sqrt(covariance.diagonal())
    divisors = np.where(sds > 0, sds, 1.0)
    values, vectors = linalg.eigh(covariance / np.outer(divisors, divisors), driver="evd")
    kept = values > len(values) * np.finfo(float).eps * values[-1]
    return _scaled(sds[:, None] * vectors[:, kept] * np.sqrt(values[kept]))


def of_penalty(penalty: Floats) -> Floats:
    """Pieces with a null space are scaled alone; the others together, like a covariance."""
    pattern: Matrix = sparse.csr_array(penalty != 0)
    size = penalty.shape[1]
    # Linking columns through their rows avoids the product patternᵀ pattern, which may be dense.
    parts: Matrix = [[None, pattern.T], [pattern, None]]
    blocks, proper = [], []
    for piece in _pieces(sparse.bmat(parts)):
        columns, rows = piece[piece < size], piece[piece >= size] - size
        if len(rows) == 0:
            blocks.append((columns, np.ones((1, 1))))
        elif len(columns):
            _, values, vectors = linalg.svd(penalty[np.ix_(rows, columns)], full_matrices=False)
            kept = values > _NULL * values[0]
            root = vectors[kept].T / values[kept]
            if kept.sum() == len(columns):
                proper.append((columns, root))
            else:
                blocks.append((columns, _scaled(root)))
    if proper:
        columns = np.concatenate([columns for columns, _ in proper])
        blocks.append((columns, _scaled(linalg.block_diag(*(root for _, root in proper)))))
    return _joined(blocks)


def of_adjacency(adjacency: Matrix) -> Floats:
    """The precision is the graph's Laplacian, under a sum of zero in each piece."""
    blocks = []
    for piece in _pieces(adjacency):
        if len(piece) == 1:
            blocks.append((piece, np.ones((1, 1))))
            continue
        weights = adjacency[piece][:, piece].toarray()
        laplacian = np.diag(weights.sum(axis=1)) - weights
        # The density sees only differences, so pin the last area at zero and then centre.
        root = np.eye(len(piece), len(piece) - 1)
        root[:-1] = linalg.solve_triangular(linalg.cholesky(laplacian[:-1, :-1]), root[:-1])
        blocks.append((piece, _scaled(root - root.mean(axis=0))))
    return _joined(blocks)


def of_random_walk(positions: Floats, order: int) -> Floats:
    """Each step's variance is in proportion to the stretch of the axis that it covers."""
    if len(positions) <= order:
        raise PriorError(
            f"RandomWalk(order={order}) needs at least {order + 1} levels, and there are {len(positions)}. "
            "List more in levels=[...], or give no structure."
        )
    x = (positions - positions.min()) / np.ptp(positions)
    knots = np.sort(x)
    gaps = np.diff(knots)
    if order == 1:
        steps = (x[:, None] >= knots[1:]) * np.sqrt(gaps)
        return _scaled(steps - steps.mean(axis=0))
    bends = np.maximum(x[:, None] - knots[1:-1], 0) * np.sqrt((gaps[:-1] + gaps[1:]) / 2)
    trend = (x - x.mean()) / x.std()
    bends -= bends.mean(axis=0) + np.outer(trend, trend @ bends / len(x))
    # Second differences leave the trend free. Constraining it to zero would flatten a rising curve.
    return _scaled(np.column_stack([trend, _scaled(bends)]))


def _scaled(root: Floats) -> Floats:
    root = root / np.abs(root).max()
    variances = np.einsum("ij,ij->i", root, root)
    root /= np.exp(np.log(variances[variances > 0]).mean() / 2)
    return root


def _pieces(graph: Matrix) -> list[Ints]:
    from scipy.sparse.csgraph import connected_components

    _, labels = connected_components(sparse.csr_matrix(graph), directed=False)
    return np.split(np.argsort(labels, kind="stable"), np.cumsum(np.bincount(labels))[:-1])


def _joined(blocks: list[tuple[Ints, Floats]]) -> Floats:
    """Independent blocks, each with the levels that its rows stand for."""
    stacked: Floats = linalg.block_diag(*(root for _, root in blocks))
    return stacked[np.argsort(np.concatenate([rows for rows, _ in blocks]))]
