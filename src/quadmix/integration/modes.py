"""Finding every mode of a density: wide scans along the axes, then Newton's method from each peak."""

from dataclasses import dataclass
from functools import cache

import numpy as np

from quadmix.arrays import Floats
from quadmix.integration.target import REACH, Target, bounds

# Log densities bend over distances of about one in a log scale, however sharp their peaks are.
_SCAN = np.array([-21, -15, -10, -7, -4.5, -3, -2, -1, 0, 1, 2, 3, 4.5, 6, 8, 10.5, 13.5, 17, 21])
# Where a point takes over a millisecond, the levels are so many that a second mode needs a prior in sharp
# conflict with them. That makes a broad rise, which a short scan finds too.
_SHORT_SCAN, _COSTLY = np.array([-14, -5, -1.5, 0, 1.5, 6]), 1e6
_FIRST_SHORT_SCAN = np.array([-3, -1.2, 0, 1.2, 3])
_STEP = 4e-3  # of the finite differences
_MANY_AXES = 5  # from which the Hessian's d² points are worth putting off
_MOST_CLIMBS = 12
_LONGEST_STEP = 2.0  # in a log scale, past which a quadratic says nothing


@dataclass(frozen=True)
class Mode:
    point: Floats  # (d,)
    precision: Floats  # (d, d) minus the Hessian, made positive definite
    height: float  # the log density
    scan: tuple[Floats, Floats]  # (d, S) coordinates along each axis, and the log densities there

    @property
    def log_mass(self) -> float:
        return self.height - float(np.linalg.slogdet(self.precision)[1]) / 2


def find_modes(target: Target, tol: float, near: Floats | None = None) -> list[Mode]:
    """The modes that can matter at `tol`, the heaviest first. `near` is a point close to one, if known."""
    start, size = target.start, len(target.start)
    if size == 0:
        return [Mode(start, np.zeros((0, 0)), 0.0, (np.zeros((0, 1)), np.zeros((0, 1))))]
    if size == 1:
        scan = _scan(target, start, _SCAN)
        queue = [peak[None] for peak in _peaks(start, scan)]
    else:
        queue = [_first_moves(target) if near is None else near[None]]
    queue += [point[None] for point in target.other_starts]
    modes: list[Mode] = []
    for _ in range(_MOST_CLIMBS):
        if not queue:
            break
        point, precision, height = _climb(target, queue.pop(0))
        if any(
            (point - mode.point) @ (mode.precision + precision) @ (point - mode.point) < 4 for mode in modes
        ):
            continue
        if size > 1:
            scan = _scan(target, point, _SHORT_SCAN if target.sketch_cost > _COSTLY else _SCAN)
            queue += [peak[None] for peak in _peaks(point, scan) if np.abs(peak - point).max() > 0.9]
        modes.append(Mode(point, precision, height, scan))
    modes.sort(key=lambda mode: -mode.log_mass)
    return [mode for mode in modes if _log_influence(mode, modes[0]) > np.log(tol) - 7]


def nearest_mode(target: Target, near: Floats | None) -> tuple[Floats, Floats]:
    """Roughly the mode that is uphill of `near`, or of a scan from the start; and the precision there."""
    if not len(target.start):
        return target.start, np.zeros((0, 0))
    starts = _first_moves(target) if near is None else near[None]
    if len(target.start) < _MANY_AXES:
        return _climb(target, starts)[:2]
    point, bends = _approach(target, starts)
    return point, np.diag(bends)


def _first_moves(target: Target) -> Floats:
    scan = _scan(target, target.start, _FIRST_SHORT_SCAN if target.sketch_cost > _COSTLY else _SCAN)
    return _moves(target.start, *scan)


def _log_influence(mode: Mode, main: Mode) -> float:
    """A light mode can still move a variance, if it is far away."""
    gap = mode.point - main.point
    distance = np.expm1(np.maximum(gap, np.abs(gap).clip(max=1.0))) ** 2 * np.diag(main.precision)
    return mode.log_mass - main.log_mass + float(np.log1p(distance.max()))


def _scan(target: Target, point: Floats, steps: Floats) -> tuple[Floats, Floats]:
    """The sketch along each axis through a point: (d, S) coordinates and log densities."""
    size = len(point)
    offsets = np.where(target.quantities.positive[:size, None], steps, steps / 3)
    places = np.clip(point[:, None] + offsets, target.start[:, None] - REACH, target.start[:, None] + REACH)
    points = np.where(np.eye(size, dtype=bool)[:, None], places[:, :, None], point)
    return places, target.sketch(points.reshape(-1, size)).reshape(places.shape)


def _peaks(point: Floats, scan: tuple[Floats, Floats]) -> list[Floats]:
    """The local maxima of the scans, the highest first, each moved to the top of its parabola."""
    places, heights = scan
    padded = np.full((len(point), heights.shape[1] + 2), -np.inf)
    padded[:, 1:-1] = heights
    axes, columns = np.nonzero((heights > padded[:, :-2]) & (heights >= padded[:, 2:]))
    peaks = []
    for which in np.argsort(-heights[axes, columns]):
        axis, column = axes[which], columns[which]
        peak = point.copy()
        peak[axis] = _top(places[axis], heights[axis], column)
        peaks.append(peak)
    return peaks


def _top(places: Floats, heights: Floats, column: int) -> float:
    """The top of the parabola through a local maximum and its neighbours."""
    x, y = (values[max(column - 1, 0) : column + 2].tolist() for values in (places, heights))
    if len(x) < 3 or not x[0] < x[1] < x[2]:
        return float(places[column])
    rise, fall = (y[1] - y[0]) / (x[1] - x[0]), (y[1] - y[2]) / (x[2] - x[1])
    return float((x[0] + x[1]) / 2 + (x[2] - x[0]) / 2 * rise / (rise + fall + 1e-300))


def _moves(start: Floats, places: Floats, heights: Floats) -> Floats:
    """(3, d) the start moved along every axis at once, half as far, and along the best axis alone."""
    together = np.array([_top(x, y, int(y.argmax())) for x, y in zip(places, heights, strict=True)])
    alone = np.where(np.arange(len(start)) == heights.max(axis=1).argmax(), together, start)
    return np.stack([together, (together + start) / 2, alone])


@cache
def _stencil(size: int) -> Floats:
    """Zero, then each axis and each pair of axes forward, then the same backward."""
    eye = np.eye(size)
    first, second = np.triu_indices(size, 1)
    forward = np.concatenate([eye, eye[first] + eye[second]])
    return np.concatenate([np.zeros((1, size)), forward, -forward])


def _step(height: float) -> float:
    """The finite differences' step: longer where the log density is so large that rounding would show."""
    return float(np.clip(1.5e-6 * np.sqrt(abs(height)), _STEP, 0.1))


def _approach(target: Target, starts: Floats) -> tuple[Floats, Floats]:
    """Newton's method with the Hessian's diagonal alone, while it gains much. Also returns that diagonal."""
    heights = target.sketch(starts)
    point, height, axes = starts[heights.argmax()], heights.max(), np.eye(starts.shape[1])
    for _ in range(12):
        size = _step(height)
        forward, backward = target.sketch(point + size * np.vstack([axes, -axes])).reshape(2, -1)
        slope, bends = (
            (forward - backward) / (2 * size),
            np.abs(2 * height - forward - backward) / size**2 + 0.05,
        )
        step = (slope / bends).clip(-1.5, 1.5)
        trials = (point + np.array([[1.0], [0.6], [0.3], [0.1]]) * step).clip(*bounds(target))
        gains = target.sketch(trials) - height
        if gains.max() > 0:
            point, height = trials[gains.argmax()], height + gains.max()
        if not gains.max() > 0.05:
            break
    return point, bends


def _climb(target: Target, starts: Floats) -> tuple[Floats, Floats, float]:
    """Newton's method on finite differences, from the highest of the starts to within part of a width."""
    size = starts.shape[1]
    if size >= _MANY_AXES:
        starts = _approach(target, starts)[0][None]
    elif len(starts) > 1 and target.sketch_cost > _COSTLY:
        starts = starts[[target.sketch(starts).argmax()]]
    point, others, spacing = starts[0], starts[1:], _STEP
    first, second = np.nonzero(np.arange(size)[:, None] < np.arange(size))
    costly, highest = target.sketch_cost > _COSTLY, -np.inf
    for _ in range(80):
        # The first start is usually the highest, so the others are tried along with its stencil.
        stencil = point + spacing * _stencil(size)
        rivals, values = np.split(target.sketch(np.vstack([others, stencil])), [len(others)])
        height = float(values[0])
        if rivals.max(initial=-np.inf) > height:
            return _climb(target, others[[rivals.argmax()]])
        others = others[:0]
        if _step(height) > 3 * spacing:
            spacing = _step(height)
            continue
        forward, backward = values[1:].reshape(2, -1)
        slope = (forward - backward)[:size] / (2 * spacing)
        bends = (2 * height - forward - backward) / spacing**2
        hessian = np.diag(bends[:size])
        hessian[first, second] = hessian[second, first] = (bends[size:] - bends[first] - bends[second]) / 2
        roots, vectors = np.linalg.eigh(hessian)
        sizes = np.maximum(np.abs(roots), 0.05 + 1e-12 * np.abs(roots).max())
        precision = (vectors * sizes) @ vectors.T
        step = vectors @ (slope @ vectors / sizes)
        # Newton's step misses by about its length in widths times its length in log scales.
        length, miss = np.abs(step).max(), float(np.diag(precision) @ step**4)
        near = miss < 0.15 if costly else slope @ step < (1.0 if length < 0.06 and size < 3 else 0.25)
        if length < 0.25 and near:
            return point + step, precision, height + float(slope @ step) / 2
        step *= min(1.0, _LONGEST_STEP / length)
        # A short step is trusted, and so is a longer one if points are costly, for as long as they gain.
        if height > highest and ((roots[0] > 0 and length < 0.3) or (costly and length < _LONGEST_STEP)):
            point, highest = point + step.clip(-0.8, 0.8), height
            continue
        trials = point + np.array([4, 2, 1, 0.5, 0.2, 0.05, 0.01])[:, None] * step
        trials = trials.clip(*bounds(target))
        gains = target.sketch(trials) - height
        if not gains.max() > 1e-4:
            break
        point = trials[gains.argmax()]
    return point, precision, height
