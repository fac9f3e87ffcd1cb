"""A sparse trapezoid lattice that grows where the density reaches, and halves its steps where it is rough."""

from copy import copy
from dataclasses import dataclass, replace

import numpy as np

from quadmix.arrays import Bools, Floats, Ints
from quadmix.integration.quadrature.axis import Axis, error_along, sharpness, trapezoid_error, waves
from quadmix.integration.target import (
    REACH,
    Moments,
    Nodes,
    Target,
    Values,
    budget,
    cost_of_rounding,
    moments,
)

# Limits on memory and time. At any of them the lattice stops, and reports the error that it has reached.
_MOST_CELLS = 3_000_000  # in the bounding box, which is held densely: 24 MB for each array
_MOST_NODES = 12_000_000  # outer times inner: 96 MB for each array
_LONGEST_AXIS = 2100  # nodes; sinc interpolation along an axis takes the square of this
_MOST_ROUNDS = 60  # of growth, which ends the pursuit of a tail that never falls


@dataclass(frozen=True)
class Placement:
    """Where the nodes lie: point = origin + shear @ x, with each x on its own axis.

    The inner axis is in widths from the centre of each line, so it follows the outer node.
    """

    origin: Floats
    shear: Floats  # lower triangular with a unit diagonal, so nodes still share their first coordinate
    axes: tuple[Axis, ...]
    inner: Axis | None
    inner_range: tuple[int, int]

    def locate(self, cells: Ints | Floats) -> tuple[Floats, Floats]:
        """The points (N, d) of node numbers (N, d), and (N,) the logs of their trapezoid weights.

        A weight is the product of the axes' spacings, as the shear has determinant 1.
        """
        x, log_volume = np.empty(cells.shape), np.zeros(len(cells))
        for number, axis in enumerate(self.axes):
            x[:, number] = axis.place(cells[:, number])
            log_volume += np.log(axis.spacing(x[:, number]))
        return self.origin + x @ self.shear.T, log_volume

    def inner_nodes(self, centre: Floats, width: Floats) -> tuple[Floats, Floats]:
        """The inner coordinates centre + width · x on each line, and their log trapezoid weights: (N, I)."""
        if self.inner is None:
            return np.zeros((len(centre), 1)), np.zeros((len(centre), 1))
        x = self.inner.place(np.arange(self.inner_range[0], self.inner_range[1] + 1))
        inner = centre[:, None] + (width[:, None] * x).clip(-REACH, REACH)
        return inner, np.log(width)[:, None] + np.log(self.inner.spacing(x))

    def line_masses(self, target: Target, values: Values) -> tuple[Floats, Floats]:
        """The inner coordinates on each line, and log(density · inner weight) at them: (N, I) each."""
        inner, log_step = self.inner_nodes(values.centre, values.width)
        if self.inner is None:
            return inner, values.log_density[:, None]
        return inner, target.line(values.state, inner) + log_step


def scatter(cells: Ints, values: Floats) -> Floats:
    """Values (N, ...) as a dense array over the bounding box of their cells (N, d), with zeros elsewhere."""
    offsets = cells - cells.min(axis=0)
    box = np.zeros((*(offsets.max(axis=0) + 1), *values.shape[1:]))
    box[tuple(offsets.T)] = values if cells.shape[1] else values[0]
    return box


class Lattice:
    """The nodes evaluated so far, with their normalised weights and the moments that they give.

    A cell is an outer node's d integer indices; a line is its inner nodes. Errors are in posterior sds, and a
    node's influence is its weight in the second moments: see `Moments`. Axis number d is the inner one.
    """

    nodes: Nodes
    moments: Moments
    log_integral: float

    def __init__(self, target: Target, placement: Placement, cells: Ints, tol: float) -> None:
        self.target, self.placement, self.tol = target, placement, tol
        self.cells, self._rounds = cells[:0], 0
        self._parts: list[tuple[Floats, Floats, Floats, Floats]] = []
        self._values: list[Values] = []
        self._add(cells)

    @property
    def values(self) -> Values:
        self._values = [Values.join(self._values)]
        return self._values[0]

    @property
    def rounding(self) -> float:
        """The target's rounding error in posterior sds, summed over the nodes by their influence."""
        # Where a scale is tiny its own moments hardly notice, but the coefficients may be far off.
        weights, points = self.nodes.weights.sum(axis=1), self.nodes.points
        squares = (points - weights @ points) ** 2
        distance = (squares / (weights @ squares + 1e-300)).max(axis=1, initial=0.0)
        return float(
            np.maximum(self.moments.influence, weights * distance) @ cost_of_rounding(self.values.rounding)
        )

    def converge(self) -> float:
        """Grow and refine until the error is under `tol`, or no more can be done. Returns the error.

        The error is the sum of the truncation and each axis's discretisation error. These are estimates, so
        the aim is 0.75 of the goal; an axis under a tenth of the goal is not worth doubling the nodes for.
        """
        while True:
            # Refining cannot get under the noise in the density itself.
            goal = max(self.tol, self.rounding)
            cut_off, inner_error = self.spread(goal)
            errors = np.array([*self._outer_errors(), inner_error])
            too_coarse = [axis for axis in np.argsort(errors)[::-1] if errors[axis] > goal / 10]
            if errors.sum() + cut_off < 0.75 * goal or not any(self.halve(int(axis)) for axis in too_coarse):
                return float(errors.sum()) + cut_off

    def spread(self, goal: float) -> tuple[float, float]:
        """Grow until the truncation error is under goal / 4 on the outer axes and goal / 10 on the inner.

        Returns the truncation error, which is larger if a limit was met, and the inner axis's discretisation
        error.
        """
        size, rounds = self.cells.shape[1], 0
        while True:
            inner_cut, inner_error, widened = self._check_lines(goal / 10)
            if widened:
                continue
            outer_cut, frontier = self._frontier(goal / 4)
            rounds, self._rounds = rounds + 1, self._rounds + 1
            # Longer strides follow a long tail in few rounds. From three axes on, each layer is costly.
            reach = np.full(size, min(1 + (rounds if size < 3 else rounds // 3), 8 if size < 3 else 3))
            if outer_cut <= goal / 4 or self._rounds > _MOST_ROUNDS or not self._grow(frontier, reach):
                return inner_cut + outer_cut, inner_error

    def halve(self, axis: int) -> bool:
        """Halve one step, keeping every node. False if that would pass the budget."""
        placement = self.placement
        if axis == len(placement.axes):
            low, high = placement.inner_range
            return placement.inner is not None and self._set_inner(
                placement.inner.halved(), 2 * low, 2 * high
            )
        # New nodes go only beside these. All the others together hold under a thousandth of `tol`.
        influential = self.moments.influence > 1e-3 * self.tol / len(self.cells)
        extent = np.ptp(self.cells, axis=0) + 1
        if 2 * extent[axis] > _LONGEST_AXIS or not self._affords(int(influential.sum()), 2 * extent.prod()):
            return False
        axes = tuple(old.halved() if number == axis else old for number, old in enumerate(placement.axes))
        along = (np.arange(len(axes)) == axis).astype(np.intp)
        self.placement, self.cells = replace(placement, axes=axes), self.cells * (1 + along)
        self._parts = [(points, volume - np.log(2), *lines) for points, volume, *lines in self._parts]
        self._add(self._neighbours(influential, along))
        return True

    def halved(self, axis: int) -> "Lattice | None":
        """As `halve`, but on a copy."""
        finer = copy(self)
        finer._parts, finer._values = self._parts.copy(), self._values.copy()
        return finer if finer.halve(axis) else None

    def _affords(self, more: int, box: int) -> bool:
        """Whether `more` cells, in a bounding box of `box` cells, stay within the limits."""
        count = len(self.cells) + more
        return (
            count <= budget(self.target) and box <= _MOST_CELLS and count * self._line_length <= _MOST_NODES
        )

    @property
    def _line_length(self) -> int:
        return self.placement.inner_range[1] - self.placement.inner_range[0] + 1

    def _add(self, cells: Ints) -> bool:
        """Evaluate the target at those of the (N, d) cells that lie within `REACH`. False if none does."""
        points, log_volume = self.placement.locate(cells)
        near = (np.abs(points - self.target.start) <= REACH + 1).all(axis=1)
        if near.any():
            values = self.target.evaluate(points[near])
            self.cells = np.concatenate([self.cells, cells[near]])
            self._values.append(values)
            self._parts.append(
                (points[near], log_volume[near], *self.placement.line_masses(self.target, values))
            )
        self._weigh()
        return bool(near.any())

    def _weigh(self) -> None:
        """Recompute the weights ∝ density · trapezoid weight, their log sum, and the moments."""
        points, log_volume, inner, masses = map(np.concatenate, zip(*self._parts, strict=True))
        self._parts = [(points, log_volume, inner, masses)]
        # The top comes off first, as adding the volume to a log density of a million would round it.
        top = masses.max()
        weights = np.exp(masses - top + log_volume[:, None])
        total = weights.sum()
        self.log_integral = float(top + np.log(total))
        self.nodes = Nodes(points, self.values.centre, inner, weights / total)
        self.moments = moments(self.target, self.nodes)

    def _set_inner(self, axis: Axis, low: int, high: int) -> bool:
        """Take the nodes `low` to `high` of a new inner axis on every line. False if they are too many."""
        if high - low > _LONGEST_AXIS or (high - low) * len(self.cells) > _MOST_NODES:
            return False
        self.placement = replace(self.placement, inner=axis, inner_range=(low, high))
        self._parts = [(*self._parts[0][:2], *self.placement.line_masses(self.target, self.values))]
        self._weigh()
        return True

    def _check_lines(self, goal: float) -> tuple[float, float, bool]:
        """The inner axis's truncation and discretisation errors, and whether it has just been widened.

        Both are for each line's mass, mean and variance, averaged over the lines by influence. The range
        grows by an eighth at an end whose truncation exceeds goal / 2, and out to four widths beyond any
        second mode that matters. After widening the errors are returned as zero, and the caller asks again.
        """
        axis, (low, high), nodes = self.placement.inner, self.placement.inner_range, self.nodes
        if axis is None:
            return 0.0, 0.0, False
        along = nodes.weights / np.maximum(nodes.weights.sum(axis=1), 1e-300)[:, None]
        order = self.target.quantities.orders[-1]
        offset = nodes.inner - nodes.centre[:, None]
        distance = np.expm1(offset * (order / 2)) if order else offset
        distance /= np.sqrt((along * distance**2).sum(axis=1) + 1e-300)[:, None]
        # Lines count by their share of the second moments, each in units of its own spread.
        share = self.moments.influence / self.moments.influence.sum()
        tests = np.stack([along, along * distance, along * distance**2 / 2])
        # Twice the last node's term stands for the tail: a geometric series that halves at each step.
        ends = 2 * share @ (tests[0] + tests[2])[:, [0, -1]]

        # Second modes, by their mass times one plus their squared distance. Those that are ignored sum to at
        # most a tenth of the goal.
        rival, values = self.values.rival, self.values
        gap = rival[:, 0] - values.centre
        rival_influence = share * np.exp(rival[:, 2]) * (1 + (np.expm1(gap) / values.width) ** 2)
        rivals = rival_influence > 0.1 * goal / len(share)
        wanted = [
            low - (high - low) // 8 * (ends[0] > goal / 2),
            high + (high - low) // 8 * (ends[1] > goal / 2),
        ]
        missed = 0.0
        if rivals.any():
            place, size = gap[rivals] / values.width[rivals], rival[rivals, 1] / values.width[rivals]
            wanted = [
                min(wanted[0], axis.index(place - 4 * size).min()),
                max(wanted[1], axis.index(place + 4 * size).max()),
            ]
            # Out of range, or under-resolved: a step of 1.5 widths already errs by 3e-4 on a Gaussian.
            unresolved = (axis.spacing(place) > 1.5 * size) | (
                axis.index(place).clip(low, high) != axis.index(place)
            )
            missed = float(rival_influence[rivals][unresolved].sum())
        limit = axis.index(REACH / values.width.min())
        bounds = (
            int(np.floor(max(wanted[0], min(-limit, low)))),
            int(np.ceil(min(wanted[1], max(limit, high)))),
        )
        if bounds != (low, high) and self._set_inner(axis, *bounds):
            return 0.0, 0.0, True

        parts = tests @ waves(along.shape[1])
        errors = trapezoid_error(np.sqrt((parts[:, :, :4] ** 2 + parts[:, :, 4:] ** 2).max(axis=0)))
        return float(ends.sum()), float(share @ errors) + missed, False

    def _frontier(self, goal: float) -> tuple[float, Bools]:
        """The outer truncation error, and (N,) which edge nodes to grow from.

        Beyond an edge node the tail is taken as geometric: influence · r / (1 − r), where r is its influence
        over its inward neighbour's. The nodes that are not grown from account for at most goal / 4.
        """
        offsets, influence = self.cells - self.cells.min(axis=0) + 1, self.moments.influence
        box = np.full(offsets.max(axis=0) + 2, -1.0)
        strides = np.array(box.strides, dtype=np.intp) // box.itemsize
        flat, places = box.reshape(-1), offsets @ strides
        flat[places] = influence
        before, after = flat[places - strides[:, None]], flat[places + strides[:, None]]
        # The 1.1 caps r, so a tail that does not fall counts as ten more nodes. Where the edge cuts several
        # axes, the steepest stands for them all; 0.95 is above the cap, and only fills in for the others.
        ratios = influence / np.maximum(np.maximum(before, after), 1.1 * influence + 1e-300)
        at_edge = np.minimum(before, after) < 0
        ratio = np.where(at_edge, ratios, 0.95).min(axis=0, initial=0.95) * at_edge.any(axis=0)
        beyond = influence * ratio / (1 - ratio)
        order = np.argsort(beyond)
        seeds = np.zeros(len(offsets), dtype=bool)
        seeds[order[np.cumsum(beyond[order]) > goal / 4]] = True
        return float(beyond.sum()), seeds

    def _grow(self, seeds: Bools, reach: Ints) -> bool:
        cells = self._neighbours(seeds, reach)
        return self._affords(len(cells), (np.ptp(self.cells, axis=0) + 1).prod()) and self._add(cells)

    def _neighbours(self, seeds: Bools, reach: Ints) -> Ints:
        """The cells not yet evaluated within `reach` (d,) steps of the seeds (N,): a dilation by a box."""
        corner = self.cells.min(axis=0) - reach
        offsets = self.cells - corner
        wanted = np.zeros(offsets.max(axis=0) + reach + 1, dtype=bool)
        wanted[tuple(offsets[seeds].T)] = True
        for axis, distance in enumerate(reach):
            view = np.moveaxis(wanted, axis, 0)
            for _ in range(distance):
                view[1:] |= view[:-1].copy()
                view[:-1] |= view[1:].copy()
        wanted[tuple(offsets.T)] = False
        cells: Ints = np.argwhere(wanted) + corner
        return cells

    def _outer_errors(self) -> list[float]:
        """Each outer axis's discretisation error in the mass, means and sds.

        On a nearly Gaussian axis the trust rises to 1.7, short of the 2 of exactly geometric decay.
        """
        if not self.placement.axes:
            return []
        tests = self.moments.tests * self.nodes.weights.sum(axis=1)[:, None]
        box = np.moveaxis(scatter(self.cells, tests), -1, 0)
        return [
            error_along(box, number + 1, 1 + 0.7 * sharpness(axis.widths))
            for number, axis in enumerate(self.placement.axes)
        ]
