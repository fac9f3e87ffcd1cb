"""Correlation matrices, to and from the inverse tanh of their partial correlations."""

from functools import cache

import numpy as np

from quadmix.arrays import Floats, Ints


@cache
def below_diagonal(size: int) -> tuple[Ints, Ints]:
    return np.tril_indices(size, -1)


def log_cosh(x: Floats) -> Floats:
    logs: Floats = np.logaddexp(x, -x) - np.log(2)
    return logs


def correlation_root(coordinates: Floats, size: int) -> tuple[Floats, Floats]:
    """Cholesky factors of correlation matrices, from canonical partial correlations r = tanh(coordinates).

        L_ij = r_ij Π_{k < j} √(1 − r_ik²),  with r_ii = 1

    `coordinates` is (N, q (q − 1) / 2), row by row. Returns L (N, q, q), and log(1 − r²) in the former shape.
    """
    rows, columns = below_diagonal(size)
    log_remainders = -2 * log_cosh(coordinates)
    factor, log_shrinkage = (
        np.tile(np.eye(size), (len(coordinates), 1, 1)),
        np.zeros((len(coordinates), size, size)),
    )
    factor[:, rows, columns] = np.tanh(coordinates)
    log_shrinkage[:, rows, columns + 1] = log_remainders / 2
    return factor * np.exp(np.cumsum(log_shrinkage, axis=2)), log_remainders


def correlation_coordinates(lower: Floats) -> Floats:
    """The inverse of `correlation_root`: atanh r_ij = asinh(L_ij / |L_i,j+1:|).

    `lower` is (..., q, q), and its rows may have any length. The result is (..., q (q − 1) / 2).
    """
    after = np.sqrt(np.cumsum(lower[..., ::-1] ** 2, axis=-1)[..., ::-1])
    rows, columns = below_diagonal(lower.shape[-1])
    coordinates: Floats = np.arcsinh(lower[..., rows, columns] / after[..., rows, columns + 1])
    return coordinates
