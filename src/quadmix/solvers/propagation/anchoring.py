"""Whether a regression on the sites at a few dozen points, the anchors, can spare the passes at the nodes."""

import numpy as np

from quadmix.integration.density_regression import fewest_points
from quadmix.integration.target import STANDARD_ERRORS
from quadmix.solvers.propagation.propagation_solver import PropagationSolver
from quadmix.threads import in_parallel, worth_threads

_MOST_ANCHORS, _CHECKED_ANCHORS = 1_000, 5
_MOST_MISFIT = 0.05  # polls have under 0.005; at 0.3 the sd of a tiny level was off by a tenth


def anchored(solver: PropagationSolver) -> tuple[PropagationSolver, float]:
    """The solver with its last evaluation's points as anchors, if that serves; and its error in sds.

    The error is judged at a few of them, as if each had been left out of the regression. It cancels in the
    mixture only while it is small at every one, which levels of very few rows can prevent.
    """
    batches = solver.last_evaluation()
    anchors = [
        (points[n : n + 1], sites.take(slice(n, n + 1)))
        for points, sites in batches
        for n in range(len(points))
    ]
    if not fewest_points(len(solver.start)) <= len(anchors) <= _MOST_ANCHORS:
        return solver, 0.0
    regressing = solver.with_anchors(batches)
    regression = regressing.regression
    if max(regression.misfit(point, sites) for point, sites in anchors) > _MOST_MISFIT:
        return solver, 0.0

    def gap(anchor: int) -> float:
        point, sites = anchors[anchor]
        mean, variance = solver.solve(point, sites).moments()
        near_mean, near_variance = regressing.solve(point, None).moments()
        sd = np.sqrt(variance)
        gaps = np.maximum(np.abs(near_mean - mean), np.abs(np.sqrt(near_variance) - sd)) / (sd + 1e-300)
        return float(gaps.max(initial=0.0) / (1 - min(regression.leverage[anchor], 0.9)))

    checked = np.linspace(0, len(anchors) - 1, _CHECKED_ANCHORS).astype(np.intp).tolist()
    gaps = list(in_parallel(gap, checked, worth_threads(len(checked) * solver.cost / 2)))
    typical = float(np.sqrt(np.mean(np.square(gaps))))
    error = STANDARD_ERRORS * typical / np.sqrt(len(anchors))
    return (regressing, error) if error < solver.tol / 3 and typical < 2 * solver.tol else (solver, 0.0)
