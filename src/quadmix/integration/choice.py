"""Which rule integrates a density, and how long that will take."""

import math
import time

import numpy as np

from quadmix.arrays import Floats
from quadmix.integration.modes import find_modes
from quadmix.integration.quadrature.grid import fit_grid
from quadmix.integration.quadrature.stand_in_grid import on_local, through_sketch
from quadmix.integration.sampling.sample import correction_count, fit_sample, node_count
from quadmix.integration.target import Rule, Target, sketch_pays
from quadmix.threads import workers

_WORTH_SAVING = 1e7  # nanoseconds. Under this a stand-in would save less than it adds.


def grid_suits(dimensions: int, tol: float) -> bool:
    """Whether a grid over this many costly dimensions meets `tol` sooner than a sample does."""
    return dimensions <= 3 or (dimensions == 4 and tol < 0.01) or (dimensions == 5 and tol < 0.002)


def integrate(target: Target, tol: float, near: Floats | None = None) -> Rule:
    """Place nodes until the moments of the target's quantities are within `tol` sds.

    `near` is a point that is known to be close to a mode.
    """
    modes, size = find_modes(target, tol, near), len(target.start)
    if not grid_suits(size, tol):
        return fit_sample(target, modes, tol)
    if size and target.cost * _points(size, tol) > _WORTH_SAVING:
        if len(modes) == 1 and (local := target.localised(modes[0].point, modes[0].precision, tol)):
            return on_local(local, fit_grid(local.target, modes, tol - local.error), tol)
        if sketch_pays(target, tol) and (rule := through_sketch(target, modes, tol)):
            return rule
    return fit_grid(target, modes, tol)


def expected_seconds(target: Target, tol: float) -> float:
    """Roughly how long `integrate` and a pass over its nodes will take. A slow target is timed.

    The counts of points are those of the benchmarks' models.
    """
    size = len(target.start)
    points, search = _points(size, tol), 45.0 * size + 2 * size**2
    if grid_suits(size, tol):
        nodes = points
        if sketch_pays(target, tol):  # the lattice is usually halved on each axis
            nodes, points = min(points / 2, 30.0 * size), 2**size * points
        if target.has_inner and target.cost > 1e7:  # the scales are then narrow, and interpolated
            search, points, nodes = 15.0 * size, 0.0, min(points, 5.0 * size * math.log10(1 / tol))
    else:
        nodes = correction_count(target, tol) if sketch_pays(target, tol) else node_count(size, tol)
        if not target.quantities.positive.all():  # correlations make funnels, which take far more
            points *= 10
        elif target.sketch_cost > 1e5:  # a regression spares the rest
            points /= 3
    on_points = target.sketch_cost if sketch_pays(target, tol) else target.cost
    nanoseconds = search * target.sketch_cost + points * on_points + 1.5 * nodes * target.cost
    seconds = nanoseconds / 1e9 / workers() ** 0.8
    if seconds > 5:
        target.sketch(target.start[None])  # the first call also analyses the pattern
        started, count = time.perf_counter(), 2 if target.sketch_cost > 2e8 else 8
        target.sketch(target.start + np.linspace(0, 0.1, count)[:, None])
        seconds *= (time.perf_counter() - started) / (count * target.sketch_cost / 1e9 / workers() ** 0.8)
    return float(seconds)


def _points(size: int, tol: float) -> float:
    """Roughly how many points a rule takes, from the benchmarks' models."""
    if grid_suits(size, tol):
        return float((4 + 2.2 * math.log(1 / tol) ** 0.85) ** size * 0.8 ** max(size - 1, 0))
    return float(30 * size**2 * (0.05 / tol) ** 1.5)
