"""The trapezoid rule, for up to about five dimensions."""

from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np

from quadmix.arrays import Floats, Ints
from quadmix.integration.line_search import WIDEST
from quadmix.integration.modes import Mode
from quadmix.integration.quadrature.axis import Axis, sharpness
from quadmix.integration.quadrature.lattice import Frame, Lattice, scatter
from quadmix.integration.quadrature.lattice_quantiles import quantile_on_grid
from quadmix.integration.target import Nodes, Target
from quadmix.progress import batches

_FINE = 8
_FAR_DIGITS = (40, 30, 20, 10)  # by the number of outer axes


@dataclass(frozen=True)
class Grid:
    """A converged lattice. See `Rule`."""

    frame: Frame
    cells: Ints  # (N, d)
    every_node: Nodes
    kept: Ints  # the nodes that matter to the coefficients
    has_rivals: bool  # whether some line has a second mode, so that the centres of the lines may jump
    mean: Floats
    sd: Floats
    log_integral: float
    error: float
    rounding: float

    @cached_property
    def nodes(self) -> Nodes:
        nodes = self.every_node.take(self.kept)
        return Nodes(nodes.points, nodes.centre, nodes.inner, nodes.weights / nodes.weights.sum())

    def quantiles(self, target: Target, probabilities: Floats, tol: float) -> tuple[Floats, float]:
        found = np.empty((len(self.mean), len(probabilities)))
        errors = np.full(found.shape, np.inf)

        @cache
        def original() -> Lattice:
            return Lattice(target, self.frame, self.cells, max(self.error, 1e-12))

        @cache
        def halved_once(axis: int) -> Lattice | None:
            return original().halved(axis)

        # Each quantity refines the axes that it needs, by itself. They share the first halving of each.
        for quantity, scaled in enumerate(target.quantities.scaled):
            cells, nodes, lattice = self.cells, self.every_node, None
            # Where the centres of the lines jump, only the inner axis is smooth.
            only_inner = self.has_rivals and bool(scaled)
            steady = np.full(len(probabilities), only_inner)
            todo, before = np.arange(len(probabilities)), np.full(len(probabilities), np.inf)
            while True:
                links = target.links(nodes.points)[:, [quantity]] + nodes.inner * scaled
                cut = quantile_on_grid(
                    cells, nodes.weights, links, probabilities[todo], tol, steady[todo], only_inner
                )
                slope = (
                    np.exp(cut.values) if target.quantities.positive[quantity] else np.cosh(cut.values) ** -2
                )
                error = cut.errors.sum(axis=1) * (slope / sd if (sd := self.sd[quantity]) < np.inf else 1.0)
                better = error < errors[quantity, todo]
                found[quantity, todo[better]], errors[quantity, todo[better]] = (
                    cut.values[better],
                    error[better],
                )
                stalled = scaled & ~steady[todo] & (error > before[todo] / 30)
                before[todo], steady[todo[stalled]] = error, True
                todo, worst = todo[error > tol], cut.errors[error.argmax()]
                if not len(todo):
                    break
                if stalled.any():
                    continue
                axis = int(worst.argmax())
                lattice = halved_once(axis) if lattice is None else lattice.halved(axis)
                if lattice is None:
                    break
                cells, nodes = lattice.cells, lattice.nodes
        return found, float(errors.max(initial=0.0))

    def far_nodes(self, target: Target) -> tuple[Nodes, float]:
        lattice = Lattice(target, self.frame, self.cells, self.error)
        goal = 10.0 ** -_FAR_DIGITS[min(len(self.frame.axes), 3)]
        cut_off = lattice.spread(goal)[0]
        return lattice.nodes, max(cut_off, goal)

    def draw(self, target: Target, count: int, rng: np.random.Generator) -> Nodes:
        frame, cells = self.frame, np.empty((count, self.cells.shape[1]))
        box = np.sqrt(scatter(self.cells, self.every_node.weights.sum(axis=1)))
        for rows in batches(
            count, 4e6 / (box.size / len(box) + _FINE * max(box.shape)) if box.ndim else count
        ):
            amplitude = box[None]
            for axis in range(box.ndim):
                cells[rows, axis], amplitude = _draw_along(amplitude, rng.random(rows.stop - rows.start))
        points, _ = frame.locate(cells + self.cells.min(axis=0))
        if frame.inner is None:
            return Nodes.without_lines(points, np.full(count, 1 / count))
        values = target.evaluate(points)
        masses = frame.line_masses(target, values)[1]
        amplitude, index = np.exp((masses - masses.max(axis=1, keepdims=True)) / 2), np.empty(count)
        for rows in batches(count, 4e6 / (_FINE * masses.shape[1])):
            index[rows] = _draw_along(amplitude[rows], rng.random(rows.stop - rows.start))[0]
        inner = values.centre + values.width * frame.inner.place(index + frame.inner_range[0])
        return Nodes(points, values.centre, inner[:, None], np.full((count, 1), 1 / count))


def _draw_along(amplitude: Floats, uniform: Floats) -> tuple[Floats, Floats]:
    """Draw along the second axis of (1 or draws, n, ...) root densities. Returns the root densities left.

    The root of the density is interpolated, as it is smoother than the density and its square is positive.
    """
    size, count = amplitude.shape[1], len(uniform)
    flat = amplitude.reshape(len(amplitude), size, -1)
    kernel = np.sinc((np.arange(_FINE * (size - 1))[:, None] + 0.5) / _FINE - np.arange(size))
    if flat.shape[2] == 1:
        density = (flat[:, :, 0] @ kernel.T) ** 2
    else:
        density = (kernel @ (flat @ flat.transpose(0, 2, 1)) * kernel).sum(axis=2).clip(min=0.0)
    edges = np.cumsum(density, axis=1)
    wanted = uniform * edges[:, -1]
    cell = (edges < wanted[:, None]).sum(axis=1)
    row = np.arange(count) % len(density)
    index = (cell + 1 - (edges[row, cell] - wanted) / np.maximum(density[row, cell], 1e-300)) / _FINE
    left = np.sinc(index[:, None] - np.arange(size))[:, None] @ flat
    return index, left.reshape(count, *amplitude.shape[2:])


def fit_grid(target: Target, modes: list[Mode], tol: float) -> Grid:
    """Integrate over a lattice that starts around the modes."""
    size = len(target.start)
    digits = np.log(1 / tol)
    # A little finer than a Gaussian needs. With one costly axis, nodes are cheap enough to spend more.
    step = (2.95 if size > 1 else 2.62) / (digits + 1.5) ** 0.625
    origin, shear, widths = _orientation(modes, target.quantities.together)
    # A log scale's density falls more steeply to the right, the more so the wider it is.
    skew = 3 * widths**2 * target.quantities.positive[:size]
    centres = np.array([mode.point - origin for mode in modes]) + skew
    axes = tuple(  # a nearly Gaussian axis needs no finer steps than a Gaussian does
        Axis(centre, width, step * (1 + 0.18 * sharpness(width)), 4.0 if size > 1 else 5.0)
        for centre, width in zip(centres.T, widths.T, strict=True)
    )
    inner, ends = None, (0, 0)
    if target.has_inner:
        inner = Axis(np.zeros(1), np.ones(1), 2.3 / np.sqrt(digits + 1.5), stretch=8.0)
        low, high = inner.index(np.sqrt(2 * digits + 10) * np.array([-1.0, 1.15]))
        ends = (int(np.floor(low)), int(np.ceil(high)))
    depth = digits + {1: 6, 2: 5}.get(size, 7)  # how far the log density must fall
    frame = Frame(origin, shear, axes, inner, ends)
    seeds = [_around(mode, frame, depth + mode.log_mass - modes[0].log_mass) for mode in modes]
    lattice = Lattice(
        target, frame, seeds[0] if len(seeds) == 1 else np.unique(np.vstack(seeds), axis=0), tol
    )
    error = lattice.converge()

    influence = lattice.moments.influence
    kept, loss = _sufficient(lattice, max(tol - error, 0.0) / (10 if size < 3 else 3))
    error += loss
    rivals = inner is not None and bool(influence @ np.exp(lattice.values.rival[:, 2]) > tol)
    mean, sd = lattice.moments[:2]
    return Grid(
        lattice.frame,
        lattice.cells,
        lattice.nodes,
        kept,
        rivals,
        mean,
        sd,
        lattice.log_integral,
        error,
        lattice.rounding,
    )


def _sufficient(lattice: Lattice, allowance: float) -> tuple[Ints, float]:
    """The nodes that the coefficients need, and the error of leaving out the others.

    The steps are fine enough to prove convergence along each axis. A staggered half or quarter of the nodes
    is as sparse along no direction, and usually gives the same sums.
    """
    cells, found = lattice.cells, lattice.moments
    order = np.argsort(found.influence)
    heavy = np.ones(len(cells), dtype=bool)
    heavy[order[np.cumsum(found.influence[order]) <= allowance / 2]] = False
    weights = lattice.nodes.weights.sum(axis=1)
    staggered = (
        [((cells - cells[:, :1]) % 2 == 0).all(axis=1), cells.sum(axis=1) % 2 == 0]
        if cells.shape[1] > 1
        else []
    )
    for chosen in staggered:
        own = weights * (chosen & heavy)
        loss = 2 * float(np.abs(own @ found.tests[:, 1:] / max(own.sum(), 1e-300)).max())
        if loss <= 2 * allowance and abs(own.sum() / chosen.mean() - 1) < 0.5:
            return np.flatnonzero(chosen & heavy), loss
    return np.flatnonzero(heavy), float(found.influence[~heavy].sum())


def _orientation(modes: list[Mode], together: tuple[Ints, ...]) -> tuple[Floats, Floats, Floats]:
    """The origin, the shear, and (modes, d) widths.

    Shear pays only on a strong correlation: it carries a long tail off its axis. Coordinates that go
    `together` share an axis, along which each of their quantities rises steadily, as its quantiles need.
    """
    size = len(modes[0].point)
    shear = np.eye(size)
    if len(modes) == 1 and size > 1:
        root = np.linalg.cholesky(np.linalg.inv(modes[0].precision))
        strong = np.abs(root) > 0.7 * np.diag(root)[:, None]
        shear = np.where(strong, root / np.diag(root), 0.0)
    for axes in together:
        shear[:, axes.min()] = np.isin(np.arange(size), axes)
    bends = np.array([np.diag(shear.T @ mode.precision @ shear) for mode in modes])
    return modes[0].point, shear, 1 / np.sqrt(bends + WIDEST**-2)


def _around(mode: Mode, frame: Frame, depth: float) -> Ints:
    """The cells of an egg around the mode, reaching on each side as far as its scan stays high."""
    if not frame.axes:
        return np.zeros((1, 0), dtype=np.intp)
    depth = max(depth, 6.0)
    spread = np.sqrt(np.diag(np.linalg.inv(frame.shear.T @ mode.precision @ frame.shear)))
    ranges, distance = [], np.zeros(())
    for number, axis in enumerate(frame.axes):
        offsets, fall = mode.scan[0][number] - mode.point[number], mode.height - mode.scan[1][number]
        radii = []
        for side in (-1, 1):
            ahead = np.flatnonzero(side * offsets > 0)[::side]
            # The root of the fall is nearly linear between the scanned points.
            drop = np.sqrt(np.maximum.accumulate(np.append(0.0, fall[ahead])))
            scanned = np.interp(np.sqrt(depth), drop, np.append(0.0, side * offsets[ahead]))
            radii.append(side * max(scanned, min(np.sqrt(2 * depth) * spread[number], 1.0)))
        low, middle, high = axis.index(
            mode.point[number] - frame.origin[number] + np.array([radii[0], 0, radii[1]])
        )
        index = np.arange(int(np.floor(low)), int(np.ceil(high)) + 1)
        ranges.append(index[0])
        reach = np.where(index < middle, middle - low, high - middle) + 0.6
        distance = np.add.outer(distance, ((index - middle) / reach) ** 2)
    cells: Ints = np.argwhere(distance <= 1) + ranges
    return cells
