"""Square roots of the structures' covariances: B with effects = B z, of full column rank.

Each is scaled so that the geometric mean of the effects' variances is 1, which gives the group's sd one
meaning under every structure. The level of a piece that is cut off from the largest comes on top of that.
"""

from collections.abc import Iterator

import numpy as np
from scipy import linalg, sparse

from quadmix.arrays import Floats, Ints, Matrix
from quadmix.errors import PriorError

# Relative to the largest, a smaller singular value is rounding error. Second differences of 5,000 levels,
# as ill-conditioned as a penalty in use gets, reach 2e-7.
_NULL = 1e-11
# The root of a computed precision has the square root of its rounding error, far below its other values.
_NULL_OF_A_SQUARE = 1e-7


def of_covariance(covariance: Floats) -> Floats:
    """One scale for the whole matrix, as the ratios of its variances are part of what it says."""
    sds = np.sqrt(covariance.diagonal())
    divisors = np.where(sds > 0, sds, 1.0)
    values, vectors = linalg.eigh(covariance / np.outer(divisors, divisors), driver="evd")
    kept = values > len(values) * np.finfo(float).eps * values[-1]
    return _scaled(sds[:, None] * vectors[:, kept] * np.sqrt(values[kept]))


def of_penalty(penalty: Floats) -> Floats:
    """Pieces with a null space are scaled alone; the others together, like a covariance.

    The null space is constrained to zero in the largest piece. In the others each of its directions has
    effects of mean square 1, which for a constant is a level of variance 1.
    """
    blocks, proper = [], []
    pieces = list(_penalty_pieces(penalty))
    mainland = _largest([columns for columns, _ in pieces])
    for number, (columns, own) in enumerate(pieces):
        if len(own) == 0:
            blocks.append((columns, np.ones((1, 1))))
            continue
        _, values, vectors = linalg.svd(own, full_matrices=len(own) < len(columns))
        rank = _rank(values)
        root = vectors[:rank].T / values[:rank]
        if rank == len(columns):
            proper.append((columns, root))
        elif number == mainland:
            blocks.append((columns, _scaled(root)))
        else:
            free = vectors[rank:].T * np.sqrt(len(columns))
            blocks.append((columns, _cut_off(root, float(values @ values), free)))
    if proper:
        columns = np.concatenate([columns for columns, _ in proper])
        blocks.append((columns, _scaled(linalg.block_diag(*(root for _, root in proper)))))
    return _joined(blocks)


def _penalty_pieces(penalty: Floats) -> Iterator[tuple[Ints, Floats]]:
    """Each set of levels that the precision links, with its part of the penalty: no rows for an island."""
    pattern: Matrix = sparse.csr_array(penalty != 0)
    size = penalty.shape[1]
    parts: Matrix = [[None, pattern.T], [pattern, None]]
    for piece in _pieces(sparse.bmat(parts)):
        columns, rows = piece[piece < size], piece[piece >= size] - size
        if len(rows) == 0:
            yield columns, np.empty((0, 1))
        elif len(columns):
            # A root from an eigendecomposition mixes pieces in its rows, and the precision parts them again.
            block = penalty[np.ix_(rows, columns)]
            unit = block / np.abs(block).max()
            precision = unit.T @ unit
            norms = np.sqrt(precision.diagonal())
            norms[norms < _NULL_OF_A_SQUARE * norms.max()] = np.inf
            for part in _pieces(np.abs(precision) > _NULL * np.outer(norms, norms)):
                yield columns[part], block[:, part] if np.isfinite(norms[part[0]]) else np.empty((0, 1))


def _rank(values: Floats) -> int:
    """How many of the falling singular values are more than rounding error."""
    cliff = (values[1:] < _NULL_OF_A_SQUARE * values[0]) & (values[1:] < 1e-3 * values[:-1])
    return int(min((values > _NULL * values[0]).sum(), *(np.flatnonzero(cliff)[:1] + 1), len(values)))


def _cut_off(root: Floats, trace: float, free: Floats) -> Floats:
    """A piece other than the largest, from its precision's trace and the root of its pseudo-inverse.

    Scaled alone, two or three linked areas would differ more than islands do, and borrow nothing from each
    other. So the variance of the difference between neighbours, whose mean is 2 rank / trace before scaling,
    is held to at most 1: about what it is on a large map.
    """
    scaled, capped = _scaled(root), root * np.sqrt(trace / (2 * root.shape[1]))
    return np.hstack([min(scaled, capped, key=lambda own: np.abs(own).max()), free])


def _largest(pieces: list[Ints]) -> int | None:
    """The piece with the most levels. None in a tie, which only the order of the labels could break."""
    sizes = np.array([len(piece) for piece in pieces])
    return int(sizes.argmax()) if (sizes == sizes.max()).sum() == 1 else None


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
