"""Small summaries of a partition's values, from which moments and quantiles of the whole follow exactly.

Each takes the values x and how many times each one counts.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from quadmix.arrays import Floats, totals

_SKETCH_SIZE = 2_048


class Tally(NamedTuple):
    """Ascending values and their counts."""

    values: Floats
    counts: Floats
    slack: float = 0.0  # if values were rounded up: the most that a cumulative count falls short
    distinct: int = 0  # the number of values before that


def moments(x: Floats, counts: Floats) -> tuple[float, float, float]:
    """The count, the mean and the sum of squares about it."""
    total = counts.sum()
    mean = x[0] + counts @ (x - x[0]) / total
    return total, mean, counts @ (x - mean) ** 2


def pooled(parts: Sequence[tuple[float, float, float]]) -> tuple[float, float, float]:
    """The `moments` of the whole."""
    counts, means, squares = np.array(parts).T
    total, mean, between = moments(means, counts)
    return float(total), float(mean), float(between + squares.sum())


def tally(x: Floats, counts: Floats) -> Tally:
    """Every distinct value."""
    values, codes = np.unique(x, return_inverse=True)
    return Tally(values, totals(codes, counts, len(values)), 0.0, len(values))


def merged(parts: Sequence[Tally]) -> tuple[Floats, Floats]:
    """The values and counts of several tallies together."""
    whole = tally(np.concatenate([p.values for p in parts]), np.concatenate([p.counts for p in parts]))
    return whole.values, whole.counts


def recurrence(x: Floats, counts: Floats, size: int) -> tuple[Floats, Floats]:
    """α and ‖P‖² of the monic orthogonal polynomials, Pₖ₊₁ = (x − αₖ) Pₖ − ‖Pₖ‖²/‖Pₖ₋₁‖² Pₖ₋₁."""
    alpha, norms = np.zeros(size), np.ones(size)
    previous, current = np.zeros_like(x), np.ones_like(x)
    for k in range(size):
        mass = counts * current**2
        norms[k] = mass.sum()
        alpha[k] = mass @ x / norms[k]
        previous, current = current, (x - alpha[k]) * current - norms[k] / norms[k - 1] * previous
    return alpha, norms


def gauss_rule(x: Floats, counts: Floats, size: int) -> Tally:
    """At most `size` weighted points with the same sums of powers as x, up to degree 2·size − 1."""
    whole = tally(x, counts)
    if whole.distinct <= size:
        return whole
    middle, spread = np.average(x, weights=counts), np.ptp(x)
    alpha, norms = recurrence((whole.values - middle) / spread, whole.counts, size)
    nodes, vectors = np.linalg.eigh(np.diag(alpha) + np.diag(np.sqrt(norms[1:] / norms[:-1]), -1))
    return Tally(middle + spread * nodes, norms[0] * vectors[0] ** 2)


def _inside(x: Floats, counts: Floats, within: tuple[float | None, float | None]) -> tuple[Floats, Floats]:
    low, high = within
    keep = (x >= (-np.inf if low is None else low)) & (x <= (np.inf if high is None else high))
    return x[keep], counts[keep]


def sketch(x: Floats, counts: Floats, within: tuple[float | None, float | None] = (None, None)) -> Tally:
    """A tally of bounded size, with the exact extremes. Values in between may be rounded up."""
    whole = tally(*_inside(x, counts, within))
    if whole.distinct <= _SKETCH_SIZE:
        return whole
    running = np.cumsum(whole.counts)
    kept = np.unique(np.searchsorted(running, np.linspace(0, running[-1], _SKETCH_SIZE)))
    lumped = np.diff(running[kept], prepend=0)
    return Tally(whole.values[kept], lumped, float(np.max(lumped - whole.counts[kept])), whole.distinct)


def brackets(sketches: Sequence[Tally], shares: Floats) -> tuple[Floats, Floats] | None:
    """Intervals (lower, upper] that hold the values behind each quantile; None if the sketches are exact."""
    slack = sum(part.slack for part in sketches)
    if not slack:
        return None
    values, counts = merged(sketches)
    running = np.cumsum(counts)
    ranks = shares * (running[-1] - 1)
    lower = np.append(-np.inf, values)[np.searchsorted(running, np.floor(ranks) - slack, side="right")]
    return lower, values[np.searchsorted(running, np.ceil(ranks), side="right")]


def detail(
    x: Floats, counts: Floats, within: tuple[float | None, float | None], lower: Floats, upper: Floats
) -> Tally:
    """A tally that is exact inside the brackets. Other values move up to the start of the next bracket."""
    x, counts = _inside(x, counts, within)
    opened = np.searchsorted(lower, x)
    return tally(np.where(opened > np.searchsorted(upper, x), x, np.append(lower, np.inf)[opened]), counts)


def quantiles(values: Floats, counts: Floats, shares: Floats) -> Floats:
    """What `numpy.quantile` gives for the values repeated by their counts."""
    running = np.cumsum(counts)
    ranks = shares * (running[-1] - 1)
    low, high = (
        values[np.searchsorted(running, rank, side="right")] for rank in (np.floor(ranks), np.ceil(ranks))
    )
    return np.asarray(low + (ranks - np.floor(ranks)) * (high - low))
