"""Newton's method for the shifts, and where it starts.

If a full step would move some predictor by r > 1, it is cut to about log(1 + r). The Jacobian changes by at
most a factor e for each unit of the predictor, so that step always lowers the objective, and far out in a
tail it is the exact one. Where the slope hardly changes along such a step, the next may be twice as long.
That has no guarantee, nor has the probit, so a step that overshoots is halved.
"""

import numpy as np

from quadmix.arrays import Floats, sum_by
from quadmix.population.newton.constraints import Constraints
from quadmix.population.newton.crossings import Totals, linear_totals
from quadmix.population.newton.hessian import Hessian
from quadmix.population.newton.unmet import diagnosis

_MOST_STEPS = 300
_PATIENCE = 40  # steps without progress
_LONGEST = 30.0  # move of a start, on the scale of the predictors


def newton(totals: Totals, known: Constraints, shifts: Floats, tolerance: float) -> Floats:
    """Shifts that meet every target within the relative `tolerance`. Otherwise it raises `Unmet`."""
    outcome, crossings = totals.outcome, totals.crossings
    # The areas of a single margin are separate problems, each with its own step length.
    axes = (1,) if crossings.margins == 1 else (0, 1)
    floor = _magnitudes(totals) if outcome.bounds[0] < 0 else 0.0
    step, best = np.zeros_like(shifts), np.full_like(shifts.sum(axis=axes, keepdims=True), np.inf)
    idle, descent, stretch = np.zeros(best.shape), np.zeros(best.shape), np.ones(best.shape)
    for _ in range(_MOST_STEPS):
        local = totals.at(crossings.spread(shifts))
        reached = crossings.collect(local.totals)
        residual = known.residual(reached, shifts)
        misses = np.abs(residual) / (known.size(reached) + floor)
        miss = misses.max(axis=axes, keepdims=True)
        if (met := miss <= tolerance).all():
            return shifts
        idle = np.where(met | (miss < 0.99 * best), 0, idle + 1)
        best = np.minimum(best, miss)
        if (failed := (idle > _PATIENCE) | np.isnan(miss)).any():
            break
        slope = (residual * step).sum(axis=axes, keepdims=True)  # along the last step, where it was `descent`
        overshot, stretch = ~met & (slope < -0.9 * descent), np.where(slope > 0.9 * descent, 2 * stretch, 1.0)
        # Solving further than the next residual will be small is wasted.
        accuracy = np.maximum(np.minimum(miss, 0.01), 0.01 * tolerance / miss).clip(1e-7, 0.01)[0, 0]
        fresh = Hessian(crossings, known, local.jacobian, reached).solve(residual * ~met, accuracy)
        moves = crossings.spread(fresh)
        spans = np.ptp(moves, axis=1, keepdims=True) if outcome.sums_to_one else np.abs(moves)
        reach = outcome.steepness * spans.max(axis=axes, keepdims=True)
        if (failed := ~met & ~overshot & (spans.max(axis=axes, keepdims=True) == 0)).any():
            break
        fresh *= np.minimum(stretch * np.maximum(np.log1p(reach), 1) / reach, 1.0)
        shifts = shifts + np.where(overshot, -step / 2, fresh)
        step = np.where(overshot, step / 2, fresh)
        descent = np.where(overshot, descent / 2, (residual * fresh).sum(axis=axes, keepdims=True))
    else:
        failed = ~met
    draw = int(failed.any(axis=(0, 1)).argmax())
    raise diagnosis(totals, known, draw, np.where(failed, misses, 0.0), [shifts, step])


def _magnitudes(totals: Totals) -> Floats:
    """Σ N |η| in the first draw: the size of a total whose parts may cancel."""
    crossings, parts = totals.crossings, totals.counts[:, None, :1] * np.abs(totals.predictors[..., :1])
    return crossings.collect(sum_by(crossings.of_cell, parts, crossings.count))


def cold_start(totals: Totals, known: Constraints) -> Floats:
    """Margin by margin, the shifts that would be right if an area's cells were alike: a round of raking."""
    outcome, crossings, shifts = totals.outcome, totals.crossings, known.pinned.copy()
    people = crossings.collect(totals.people)[:, None]
    wanted = outcome.link(known.values / people)
    movable = known.free & known.exact & np.isfinite(wanted) & (outcome.steepness > 0)
    for own in map(slice, crossings.starts[:-1], crossings.starts[1:]):
        for _ in range(_PATIENCE):
            reached = crossings.collect(totals.at(crossings.spread(shifts)).totals)
            gap = (wanted - outcome.link((reached / people).clip(*outcome.bounds)))[own]
            gap = np.where(movable[own], gap, 0.0).clip(-_LONGEST, _LONGEST)
            shifts[own] += gap
            if not (np.abs(gap) == _LONGEST).any():
                break
    return shifts


def warm_start(totals: Totals, known: Constraints, typical: Floats, shifts: Floats) -> Floats:
    """One Newton step for every draw, with the Jacobians of a `typical` draw whose `shifts` are known.

    It costs one weighted sum of the predictors, and is exact for whatever moves an area's cells alike.
    """
    outcome, crossings = totals.outcome, totals.crossings
    eta = typical + crossings.spread(shifts).take(crossings.of_cell, axis=0)
    terms = np.array([term.copy() for term in outcome.terms(eta.swapaxes(0, 1).copy())])
    counts = totals.counts[:, :1]
    cells = outcome.near(terms * counts, counts, np.zeros_like(eta))
    jacobians = cells.jacobian[..., 0]
    reached = linear_totals(crossings, jacobians, totals.predictors)
    reached += sum_by(crossings.of_cell, cells.totals, crossings.count)
    reached = crossings.collect(reached - linear_totals(crossings, jacobians, typical))
    # Where the counts differ by draw, the first draw's must meet the same shares.
    people = crossings.collect(totals.people)[:, None]
    reached *= np.where(people[..., :1] > 0, people / people[..., :1], 0.0)
    shifts = np.where(np.abs(shifts) < 1e3 * _LONGEST, shifts, 0.0)
    summed = sum_by(crossings.of_cell, cells.jacobian, crossings.count)
    step = Hessian(crossings, known, summed, reached).solve(known.residual(reached, shifts), 1e-3)
    return np.where(known.free, shifts + np.nan_to_num(step).clip(-5.0, 5.0), known.pinned)
