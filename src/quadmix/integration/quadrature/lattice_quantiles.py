"""Quantiles of a smooth function on a lattice.

Sorting the weighted nodes gives three digits. Instead each line of the lattice is integrated exactly up to
where the function crosses the cut, as the integral of its sinc interpolant. Along the axis on which the
function changes fastest, what is left for the trapezoid rule on the other axes is smooth.
"""

from typing import NamedTuple

import numpy as np
import scipy

from quadmix.arrays import Bools, Floats, Ints, totals, weighted_quantiles
from quadmix.integration.line_search import solve
from quadmix.integration.quadrature.axis import error_along
from quadmix.integration.quadrature.lattice import scatter

# A line's distribution function is tabulated at quarter steps, where even its fastest wave has eight points
# to a period, so that a local polynomial can interpolate it.
_FINE = 4
_ORDER = 8  # the points of each local polynomial: four on each side of the crossing


class Cut(NamedTuple):
    values: Floats  # (quantiles,)
    errors: Floats  # (quantiles, axes) the error due to each axis's step, in the units of `values`


def quantile_on_grid(
    cells: Ints,
    weights: Floats,
    function: Floats,
    probabilities: Floats,
    *,
    tol: float,
    steady: Bools,
    only_inner: bool,
) -> Cut:
    """The cuts c with P(function < c) = probability, for `function` and `weights` at (N, I) nodes.

    Each quantile integrates along the axis on which the function typically changes most near its cut. A cut
    that grazes the lines leaves a kink for the other axes, so those marked `steady` (quantiles,) take the
    axis on which the function's least change is greatest. `only_inner` forces the inner axis.
    """
    mean = float((weights * function).sum())
    sd = float(np.sqrt((weights * (function - mean) ** 2).sum()))
    function = (function - mean) / sd
    tail = min(probabilities.min(), 1 - probabilities.max())
    # The start and the choice of axis need little accuracy, so they skip nodes under 1e-2 and 1e-3 of the
    # heaviest; less for a quantile far in a tail.
    heavy = weights > 0.01 * weights.max() * tail
    starts = weighted_quantiles(function[heavy], weights[heavy], probabilities)
    mass, level = scatter(cells, weights), scatter(cells, function)
    level[scatter(cells, np.ones(len(cells))) == 0] = np.nan

    axes = [axis for axis in range(mass.ndim) if mass.shape[axis] > 1]
    changes, counted = np.zeros((len(starts), mass.ndim)), np.flatnonzero(mass > 1e-3 * mass.max() * tail)
    # Each node's mass, under a kernel that is √0.1 ≈ 0.3 sds wide about the cut.
    near = mass.take(counted) / (0.1 + (level.take(counted) - starts[:, None]) ** 2) ** 2
    for axis in axes:
        slopes = np.gradient(level, axis=axis).take(counted)
        known = slopes[~np.isnan(slopes)]
        least = max(known.min(), -known.max(), 0.0) if len(known) else 0.0
        changes[:, axis] = np.where(steady, least, near @ np.nan_to_num(np.abs(slopes)))
    values, errors = np.empty(len(starts)), np.zeros((len(starts), mass.ndim))
    chosen = np.where(only_inner, mass.ndim - 1, changes.argmax(axis=1))
    for axis in np.unique(chosen):
        which = chosen == axis
        # The lines that are dropped hold at most 2% of `tol`, relative to the tail's probability.
        values[which], errors[which] = _Lines(mass, level, axis, 0.02 * tol * tail).quantiles(
            probabilities[which], starts[which], tol
        )
    return Cut(mean + sd * values, sd * errors)


class _Lines:
    """The lattice as lines along one axis, each with the integral of its sinc interpolant.

    For masses m_k, the mass below the fractional node number x is F(x) = Σ_k m_k (1/2 + Si(π (x − k)) / π).
    `mass` and `level`, the function's value, are dense over the bounding box; `level` is NaN where there is
    no node. The lightest lines, which sum to at most `negligible`, are dropped.
    """

    def __init__(self, mass: Floats, level: Floats, axis: int, negligible: float) -> None:
        self.axis, size = axis, mass.shape[axis]
        mass, level = np.moveaxis(mass, axis, -1), np.moveaxis(level, axis, -1)
        self.shape = mass.shape[:-1]
        by_line = mass.sum(axis=-1).ravel()
        order = np.argsort(by_line)
        self.used = np.sort(order[np.cumsum(by_line[order]) > negligible])
        mass, level = mass.reshape(-1, size)[self.used], level.reshape(-1, size)[self.used]
        self.total = mass.sum(axis=1)

        # Where there is no node, the function keeps its last known value.
        known, index = ~np.isnan(level), np.arange(size)
        self.first = np.maximum.accumulate(np.where(known, 0, index + 1), axis=1)  # of each run of nodes
        self.last = np.minimum.accumulate(np.where(known, size - 1, index - 1)[:, ::-1], axis=1)[:, ::-1]
        source = np.maximum.accumulate(np.where(known, index, known.argmax(axis=1)[:, None]), axis=1)
        self.level = np.take_along_axis(level, source, axis=1)

        steps = 0.5 + scipy.special.sici(np.pi * np.arange(-_FINE * size, _FINE * size) / _FINE)[0] / np.pi
        self.cumulative = mass @ steps[np.arange(_FINE * (size - 1) + 1) + _FINE * (size - index[:, None])]
        # F is wrong by the frequencies above π, which the nodes cannot hold. If the amplitude A decays there
        # at the rate `fall`, as it does from 0.75 π to 0.9 π, they integrate to about A / (π · fall). The 2.5
        # and the limits on the rate are empirical. A(0.9 π) / 10 guards against a chance zero of A(π).
        amplitudes = np.abs(mass @ np.exp(1j * np.pi * index[:, None] * [1.0, 0.9, 0.75])) + 1e-300
        fall = (
            np.log(amplitudes[:, 2] / np.maximum(amplitudes[:, 0], amplitudes[:, 1])) / (0.15 * np.pi)
        ).clip(0.8, 4.0)
        self.aliasing = np.maximum(amplitudes[:, 0], amplitudes[:, 1] / 10) / (2.5 * np.pi * fall)

    def below(self, cuts: Floats) -> tuple[Floats, Floats, Floats]:
        """Each line's mass where the function is under each cut: a signed sum of F at its crossings.

        A crossing is found by Newton's method on a local polynomial, or linearly on a run of under `_ORDER`
        nodes. Returns (cuts, lines) the masses, (cuts,) the function's density, and (cuts,) the error of the
        total mass from interpolating.
        """
        under = self.level < cuts[:, None, None]
        crossed = under[:, :, :-1] != under[:, :, 1:]
        which, line, cell = np.unravel_index(np.flatnonzero(crossed), crossed.shape)
        left, right = self.level[line, cell], self.level[line, cell + 1]
        place, steepness = cell + (cuts[which] - left) / (right - left), np.abs(right - left)
        order = min(_ORDER, self.level.shape[1])
        first, last = self.first[line, cell], self.last[line, cell]
        smooth = np.flatnonzero((last - first + 1 >= order) & (last > cell))
        start = np.minimum(np.maximum(cell - order // 2 + 1, first), last - order + 1)[smooth]
        table = _differences(self.level, line[smooth], start, order)
        x, low, wanted = place[smooth] - start, cell[smooth] - start, cuts[which[smooth]]
        for _ in range(4):  # from the linear estimate, each step doubles the digits
            value, slope = _polynomial(table, x)
            step = (wanted - value) / np.where(slope == 0, np.inf, slope)
            x = np.minimum(np.maximum(x + step, low), low + 1)
        place[smooth], steepness[smooth] = x + start, np.maximum(np.abs(slope), steepness[smooth] / 4)

        # How far off a crossing is, in steps: the polynomial's last term over its slope, or a nominal
        # twentieth of a step for a straight line.
        crossing_error = np.full(len(cell), 0.05)
        last_term = table[-1] * (x - np.arange(order - 1)[:, None]).prod(axis=0)
        crossing_error[smooth] = np.abs(last_term) / (np.abs(slope) + 1e-9)

        start = np.clip(
            (_FINE * place).astype(np.intp) - _ORDER // 2 + 1, 0, self.cumulative.shape[1] - _ORDER
        )
        partial, rate = _polynomial(_differences(self.cumulative, line, start, _ORDER), _FINE * place - start)
        masses = under[:, :, -1] * self.total
        np.add.at(masses.reshape(-1), which * len(self.total) + line, partial * np.sign(right - left))
        errors = self.aliasing[line] + crossing_error.clip(max=0.5) * np.abs(rate) * _FINE / 2
        density, error = (totals(which, terms, len(cuts)) for terms in (_FINE * rate / steepness, errors))
        return masses, np.maximum(density, 1e-12), error

    def quantiles(self, probabilities: Floats, starts: Floats, tol: float) -> tuple[Floats, Floats]:
        """Solve Σ_lines `below`(c) = probability by Newton's method from `starts`.

        Returns (quantiles,) the cuts, and (quantiles, axes) each axis's error in probability over the
        density.
        """
        masses, (density, along_error) = np.empty((len(starts), len(self.total))), np.empty((2, len(starts)))

        def residual(cuts: Floats, which: Ints) -> tuple[Floats, Floats]:
            masses[which], density[which], along_error[which] = self.below(cuts)
            gap = masses[which].sum(axis=1) - probabilities[which]
            return gap, -gap / density[which]

        low, high = (np.full(len(starts), bound) for bound in (self.level.min(), self.level.max()))
        # Newton's last step leaves about its square, so one of 0.03 √tol leaves a thousandth of `tol`.
        cuts = solve(residual, starts, low, high, np.full(len(starts), min(0.03 * np.sqrt(tol), 10 * tol)))
        errors = np.zeros((len(cuts), len(self.shape)))
        for number, mass in enumerate(masses):
            box = np.zeros(self.shape)
            box.reshape(-1)[self.used] = mass - mass.sum() * self.total
            for axis in np.flatnonzero(np.array(self.shape) > 1):
                errors[number, axis] = error_along(box[None], int(axis) + 1)
        return cuts, np.insert(errors, self.axis, along_error, axis=1) / density[:, None]


def _differences(rows: Floats, row: Ints, start: Ints, order: int) -> Floats:
    """Newton's divided differences, at unit spacing, of rows[row, start : start + order]: (order, any)."""
    table: Floats = rows.take(row * rows.shape[1] + start + np.arange(order)[:, None])
    for degree in range(1, order):
        table[degree:] = (table[degree:] - table[degree - 1 : -1]) / degree
    return table


def _polynomial(table: Floats, x: Floats) -> tuple[Floats, Floats]:
    """The value and derivative at x of Σ_k table[k] · x (x − 1) ⋯ (x − k + 1), by Horner's rule."""
    value, slope = table[-1], np.zeros(len(x))
    for order in range(len(table) - 2, -1, -1):
        gap = x - order
        value, slope = table[order] + gap * value, value + gap * slope
    return value, slope
