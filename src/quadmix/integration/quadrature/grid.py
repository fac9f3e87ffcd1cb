"""The trapezoid rule, for up to about five dimensions."""

from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np

from quadmix.arrays import Floats, Ints
from quadmix.integration.line_search import WIDEST
from quadmix.integration.modes import Mode
from quadmix.integration.quadrature.axis import Axis, sharpness
from quadmix.integration.quadrature.lattice import Lattice, Placement, scatter
from quadmix.integration.quadrature.lattice_quantiles import quantile_on_grid
from quadmix.integration.target import Nodes, Target
from quadmix.progress import batches

_FINE = 8  # a draw treats the interpolated density as constant over this fraction of a step: an eighth
# `far_nodes` leave out 10^−digits, for 0, 1, 2 and more outer axes: each axis multiplies the cost of reach.
_FAR_DIGITS = (40, 30, 20, 10)


@dataclass(frozen=True)
class Grid:
    """A converged lattice. See `Rule`."""

    placement: Placement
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
        """Each quantity's quantiles by `quantile_on_grid`, halving the worst axis until `tol` is met.

        Returns (quantities, probabilities) on the scale of the links, and the largest error in sds.
        """
        found = np.empty((len(self.mean), len(probabilities)))
        errors = np.full(found.shape, np.inf)

        @cache
        def original() -> Lattice:
            return Lattice(target, self.placement, self.cells, max(self.error, 1e-12))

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
                    cells,
                    nodes.weights,
                    links,
                    probabilities[todo],
                    tol=tol,
                    steady=steady[todo],
                    only_inner=only_inner,
                )
                # The derivative of exp or tanh carries an error in the link over to the quantity.
                slope = (
                    np.exp(cut.values) if target.quantities.positive[quantity] else np.cosh(cut.values) ** -2
                )
                error = cut.errors.sum(axis=1) * (slope / sd if (sd := self.sd[quantity]) < np.inf else 1.0)
                better = error < errors[quantity, todo]
                found[quantity, todo[better]], errors[quantity, todo[better]] = (
                    cut.values[better],
                    error[better],
                )
                # Halving a step cuts a smooth integrand's error by far more than 30. A smaller gain suggests
                # a kink, so the quantile is tried again along a `steady` axis.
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
        """The lattice grown until it cuts off only 10^−`_FAR_DIGITS`, and a bound on what it does cut off."""
        lattice = Lattice(target, self.placement, self.cells, self.error)
        goal = 10.0 ** -_FAR_DIGITS[min(len(self.placement.axes), 3)]
        cut_off = lattice.spread(goal)[0]
        return lattice.nodes, max(cut_off, goal)

    def draw(self, target: Target, count: int, rng: np.random.Generator) -> Nodes:
        """Draws from the density interpolated between nodes: each axis given those before, the inner last.

        Batches keep the temporary arrays to about 4e6 numbers (32 MB).
        """
        placement, cells = self.placement, np.empty((count, self.cells.shape[1]))
        box = np.sqrt(scatter(self.cells, self.every_node.weights.sum(axis=1)))
        for rows in batches(
            count, 4e6 / (box.size / len(box) + _FINE * max(box.shape)) if box.ndim else count
        ):
            amplitude = box[None]
            for axis in range(box.ndim):
                cells[rows, axis], amplitude = _draw_along(amplitude, rng.random(rows.stop - rows.start))
        points, _ = placement.locate(cells + self.cells.min(axis=0))
        if placement.inner is None:
            return Nodes.without_lines(points, np.full(count, 1 / count))
        values = target.evaluate(points)
        masses = placement.line_masses(target, values)[1]
        amplitude, index = np.exp((masses - masses.max(axis=1, keepdims=True)) / 2), np.empty(count)
        for rows in batches(count, 4e6 / (_FINE * masses.shape[1])):
            index[rows] = _draw_along(amplitude[rows], rng.random(rows.stop - rows.start))[0]
        inner = values.centre + values.width * placement.inner.place(index + placement.inner_range[0])
        return Nodes(points, values.centre, inner[:, None], np.full((count, 1), 1 / count))


def _draw_along(amplitude: Floats, uniform: Floats) -> tuple[Floats, Floats]:
    """Draw one coordinate by inverting its marginal distribution function, and condition on it.

    The density is the square of the sinc interpolant of `amplitude`, its square root at the nodes: the root
    is smoother than the density, and its square cannot be negative.

    `amplitude` is (1 or draws, n, ...) and `uniform` is (draws,). Returns (draws,) fractional node numbers
    along the axis of length n, and (draws, ...) the interpolated amplitudes there.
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
    conditional = np.sinc(index[:, None] - np.arange(size))[:, None] @ flat
    return index, conditional.reshape(count, *amplitude.shape[2:])


def fit_grid(target: Target, modes: list[Mode], tol: float) -> Grid:
    """Integrate by the trapezoid rule, on a lattice that starts around the modes and adapts to `tol`.

    The constants mainly set the cost, as `Lattice.converge` grows and refines the first lattice.
    """
    size = len(target.start)
    digits = np.log(1 / tol)
    # On a standard Gaussian a step h errs by 2 exp(−2π² / h²), so h ≈ 4.4 / √digits would do. This is about
    # half of that, as the error is judged from every second node. The power lies between a Gaussian's 1/2 and
    # the 1 of a density that is analytic only in a strip. One axis alone can afford finer steps.
    step = (2.95 if size > 1 else 2.62) / (digits + 1.5) ** 0.625
    origin, shear, widths = _orientation(modes, target.quantities.together)
    # A log scale's density falls more steeply to the right, the more so the wider it is, so the finest steps
    # are moved that way: by 0.3 widths at a width of 0.1.
    skew = 3 * widths**2 * target.quantities.positive[:size]
    centres = np.array([mode.point - origin for mode in modes]) + skew
    # A nearly Gaussian axis takes steps up to 18% longer. They stay nearly even for 4 or 5 widths, which
    # hold the bulk of the mass.
    axes = tuple(
        Axis(centre, width, step * (1 + 0.18 * sharpness(width)), 4.0 if size > 1 else 5.0)
        for centre, width in zip(centres.T, widths.T, strict=True)
    )
    inner, ends = None, (0, 0)
    if target.has_inner:
        # Log sigma is nearly Gaussian: at this step every second node alone errs by about `tol`. The range
        # ends where a Gaussian has fallen to tol · e⁻⁵, and 15% further on the heavier, right side.
        inner = Axis(np.zeros(1), np.ones(1), 2.3 / np.sqrt(digits + 1.5), stretch=8.0)
        low, high = inner.index(np.sqrt(2 * digits + 10) * np.array([-1.0, 1.15]))
        ends = (int(np.floor(low)), int(np.ceil(high)))
    # How far the log density must fall: the margin is for second moments, which weigh the tails more.
    depth = digits + {1: 6, 2: 5}.get(size, 7)
    placement = Placement(origin, shear, axes, inner, ends)
    seeds = [_starting_cells(mode, placement, depth + mode.log_mass - modes[0].log_mass) for mode in modes]
    lattice = Lattice(
        target, placement, seeds[0] if len(seeds) == 1 else np.unique(np.vstack(seeds), axis=0), tol
    )
    error = lattice.converge()

    influence = lattice.moments.influence
    # Thinning may spend a tenth of the tolerance that is left, or a third from three axes on.
    kept, loss = _thinned(lattice, max(tol - error, 0.0) / (10 if size < 3 else 3))
    error += loss
    rivals = inner is not None and bool(influence @ np.exp(lattice.values.rival[:, 2]) > tol)
    return Grid(
        placement=lattice.placement,
        cells=lattice.cells,
        every_node=lattice.nodes,
        kept=kept,
        has_rivals=rivals,
        mean=lattice.moments.mean,
        sd=lattice.moments.sd,
        log_integral=lattice.log_integral,
        error=error,
        rounding=lattice.rounding,
    )


def _thinned(lattice: Lattice, allowance: float) -> tuple[Ints, float]:
    """The indices of the nodes that the coefficients need, and the error of leaving out the others.

    The least influential nodes go first, up to half of `allowance`. Then two sublattices are tried: the nodes
    whose indices all have one parity (body-centred), and those whose indices have an even sum (checkerboard).
    Both alias at higher frequencies than a doubled step does. One is taken if it moves the scales' means and
    sds by at most `allowance`, and holds its share of the mass to within a half.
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
        kept_weights = weights * (chosen & heavy)
        loss = 2 * float(np.abs(kept_weights @ found.tests[:, 1:] / max(kept_weights.sum(), 1e-300)).max())
        if loss <= 2 * allowance and abs(kept_weights.sum() / chosen.mean() - 1) < 0.5:
            return np.flatnonzero(chosen & heavy), loss
    return np.flatnonzero(heavy), float(found.influence[~heavy].sum())


def _orientation(modes: list[Mode], together: tuple[Ints, ...]) -> tuple[Floats, Floats, Floats]:
    """The lattice's origin (d,) and shear (d, d), and each mode's widths (modes, d) along its axes.

    The shear is the Cholesky factor of the Laplace covariance, scaled to a unit diagonal. It carries a long
    tail off its axis, so an entry is kept only if it exceeds 0.7 of its row's diagonal: in two dimensions, a
    correlation over 0.57. Coordinates that go `together` share an axis, along which each of their quantities
    rises steadily, as its quantiles need. With P a mode's precision,

        width = (diag(shearᵀ P shear) + WIDEST⁻²)^−½
    """
    size = len(modes[0].point)
    shear = np.eye(size)
    if len(modes) == 1 and size > 1:
        root = np.linalg.cholesky(np.linalg.inv(modes[0].precision))
        strong = np.abs(root) > 0.7 * np.diag(root)[:, None]
        shear = np.where(strong, root / np.diag(root), 0.0)
    for axes in together:
        shear[:, axes.min()] = np.isin(np.arange(size), axes)
    curvatures = np.array([np.diag(shear.T @ mode.precision @ shear) for mode in modes])
    return modes[0].point, shear, 1 / np.sqrt(curvatures + WIDEST**-2)


def _starting_cells(mode: Mode, placement: Placement, depth: float) -> Ints:
    """(N, d) the node numbers within which the log density is expected to stay within `depth` of the mode's.

    The region is an ellipsoid in node numbers, with a separate semi-axis on each side of the mode. Each is
    the distance at which the mode's scan has fallen by `depth`, but at least the Laplace approximation's
    √(2 depth) sds or one log unit, whichever is less.
    """
    if not placement.axes:
        return np.zeros((1, 0), dtype=np.intp)
    depth = max(depth, 6.0)  # a minor mode still gets √12 ≈ 3.5 sds
    spread = np.sqrt(np.diag(np.linalg.inv(placement.shear.T @ mode.precision @ placement.shear)))
    ranges, distance = [], np.zeros(())
    for number, axis in enumerate(placement.axes):
        offsets, fall = mode.scan[0][number] - mode.point[number], mode.height - mode.scan[1][number]
        radii = []
        for side in (-1, 1):
            ahead = np.flatnonzero(side * offsets > 0)[::side]
            # The root of the fall is nearly linear between the scanned points.
            drop = np.sqrt(np.maximum.accumulate(np.append(0.0, fall[ahead])))
            scanned = np.interp(np.sqrt(depth), drop, np.append(0.0, side * offsets[ahead]))
            radii.append(side * max(scanned, min(np.sqrt(2 * depth) * spread[number], 1.0)))
        low, middle, high = axis.index(
            mode.point[number] - placement.origin[number] + np.array([radii[0], 0, radii[1]])
        )
        index = np.arange(int(np.floor(low)), int(np.ceil(high)) + 1)
        ranges.append(index[0])
        # The extra 0.6 of a step keeps the nearest node inside, however short the semi-axis.
        reach = np.where(index < middle, middle - low, high - middle) + 0.6
        distance = np.add.outer(distance, ((index - middle) / reach) ** 2)
    cells: Ints = np.argwhere(distance <= 1) + ranges
    return cells
