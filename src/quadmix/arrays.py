"""Names for the array types that pass between the layers, and sums and samples that several of them use."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

Floats: TypeAlias = NDArray[np.float64]
Ints: TypeAlias = NDArray[np.intp]
Bools: TypeAlias = NDArray[np.bool_]
# A NumPy array or a SciPy sparse array. They share their operators but have no common static type.
Matrix: TypeAlias = Any


def totals(codes: Ints, values: Floats, size: int = 0) -> Floats:
    """The sum of the values that share each code."""
    return np.bincount(codes, values, size).astype(np.float64, copy=False)


def sum_by(codes: Ints, values: Floats, size: int) -> Floats:
    """The sums of the rows of `values` that share each code."""
    if values.size == len(codes):
        return totals(codes, values.ravel(), size).reshape(size, *values.shape[1:])
    sums: Floats = summing_matrix(codes, np.ones(len(codes)), size) @ values.reshape(len(codes), -1)
    return sums.reshape(size, *values.shape[1:])


def summing_matrix(codes: Ints, weights: Floats, size: int) -> Matrix:
    """The sparse (size, rows) matrix whose product gives the weighted sums of the rows that share a code."""
    return sparse.csc_array((weights, codes, np.arange(len(codes) + 1)), shape=(size, len(codes)))


def systematic_sample(weights: Floats, count: int, offset: float = 0.5) -> Ints:
    """`count` positions at even steps through the cumulative weights. A heavy one comes several times."""
    steps = (np.arange(count) + offset) / count
    picks: Ints = np.searchsorted(np.cumsum(weights) / weights.sum(), steps).clip(max=weights.size - 1)
    return picks


def reweighted(weights: Floats, log_ratios: Floats) -> Floats:
    """Weights for another density, given the logs of its ratio to theirs. They sum to one."""
    logs = np.log(weights.clip(min=1e-300)) + log_ratios
    new: Floats = np.exp(logs - logs.max())
    new /= new.sum()
    return new


def weighted_quantiles(values: Floats, weights: Floats, probabilities: Floats) -> Floats:
    """Quantiles of (N,) weighted points, interpolated linearly with each at the middle of its weight."""
    order = np.argsort(values)
    ranks = np.cumsum(weights[order]) - weights[order] / 2
    quantiles: Floats = np.interp(probabilities * weights.sum(), ranks, values[order])
    return quantiles
