"""The shifts of linear predictors that make weighted totals meet known ones: raking and calibration.

Cell c has a count N_c, predictors η_c, and an area in each margin. Each area has a shift d, which is added
to the predictors of its cells. In every draw, `find_shifts` solves for each area a of each margin

    Σ_{c in a} N_c μ(η_c + the shifts of c's areas) + λ_a d_a = T_a.

That is the minimum of a convex function, Σ N G(η + d) − Σ T d + Σ λ d² / 2, where μ is the gradient of G.

| Outcome | `outcome` | `predictors` |
|---|---|---|
| One predictor a cell; raking is "log" | `BY_LINK[name of the link]` | (cells, draws) |
| K categories | `MultinomialLogit()` | (cells, K, draws), −∞ where one is unavailable |

The areas of a single margin are separate problems too, so a large census can be streamed: call it on some
whole areas at a time, with ten million numbers or more to spread the overhead, and with cells sorted by area
to spare a copy. Several margins need all cells at once, and are streamed by draws instead.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from quadmix.arrays import Floats, Ints
from quadmix.population.newton.constraints import FAR, Constraints
from quadmix.population.newton.crossings import ROUGH_ERROR, Crossings, Totals
from quadmix.population.newton.expectations import BY_LINK, Expectation, MultinomialLogit
from quadmix.population.newton.iteration import cold_start, newton, warm_start
from quadmix.population.newton.unmet import Cause, Unmet, plain_fault
from quadmix.progress import batches

__all__ = [
    "BY_LINK",
    "Cause",
    "Margin",
    "MultinomialLogit",
    "Unmet",
    "find_shifts",
    "shifted",
    "totals_and_slopes",
]

_TOLERANCE = 6e-11  # with the error that the expansions are allowed, 1e-10
_ROUGH = 1e-3  # for the typical draw, which only gives a start
_TYPICAL = 16  # draws, whose mean is the typical one
_HELD = 1 << 20  # entries of the crossings' Jacobians at once


@dataclass(frozen=True)
class Margin:
    """Known totals for areas that do not overlap.

    `targets` are totals, not means. They have the axes of the predictors, with areas in place of cells, and
    may lack the last if all draws share them. NaN is no target. `penalty` is λ: one number, or an array
    as for the targets. With 0 a target is met exactly, and with λ about H / (H + λ) of the way, where H is
    the slope that `totals_and_slopes` gives.
    """

    codes: Ints  # (cells,) each cell's area, or −1 for none
    targets: Floats
    penalty: Floats | float = 0.0


def find_shifts(
    outcome: Expectation,
    predictors: Floats,
    counts: Floats,
    margins: Sequence[Margin],
    *,
    rough: bool = False,
) -> list[Floats]:
    """Each margin's shifts, (areas, draws) or (areas, K, draws), which meet its targets to a relative 1e-10.

    `counts` is (cells,), or (cells, draws) for an uncertain census. Predictors may be in single precision.
    If `rough`, so is the arithmetic on the cells: that is for chances, which then meet targets to about 1e-5.
    A shift is 0 where there is no target, and ±∞ for a target of nobody or everybody: add them with
    `shifted`. Only the sum over margins is unique, and with categories only their differences.

    Exact targets must agree to that precision wherever they imply the same total, as those of all the
    categories of an area do, or of two margins: reconcile rounded figures first. A soft target's equation is
    met to 1e-10 of the target plus the total.

    Raises `Unmet`, with the cause and the areas, unless every target is met in every draw.

    >>> eta = np.log(np.array([[1 / 4], [1], [4]]))
    >>> everybody = Margin(np.zeros(3, int), np.array([0.6 * 400]))
    >>> find_shifts(BY_LINK["logit"], eta, np.array([100.0, 200, 100]), [everybody])[0].round(9)
    array([[0.49352248]])
    """
    eta, counts = _three_axes(predictors), np.asarray(counts, dtype=float).reshape(len(predictors), -1)
    crossings = _crossings([margin.codes for margin in margins], [len(margin.targets) for margin in margins])
    targets = _stacked([margin.targets for margin in margins], margins, predictors, np.nan)
    penalty = _stacked([margin.penalty for margin in margins], margins, predictors, 0.0)
    shifts = np.empty(targets.shape)
    tolerance = ROUGH_ERROR / 4 if rough else _TOLERANCE
    for draws in batches(eta.shape[2], _HELD // (crossings.count * eta.shape[1] ** 2)):
        people = counts if counts.shape[1] == 1 else counts[:, draws]
        try:
            with np.errstate(all="ignore"):
                totals = Totals(outcome, eta[..., draws], people, crossings, rough)
                shifts[..., draws] = _solve(totals, targets[..., draws], penalty[..., draws], tolerance)
        except Unmet as unmet:
            unmet.draw += draws.start
            raise
    shifts = (
        np.where(np.abs(shifts) == FAR, np.copysign(np.inf, shifts), shifts) if outcome.steepness else shifts
    )
    return [own[:-1].reshape(-1, *predictors.shape[1:]) for own in np.split(shifts, crossings.starts[1:-1])]


def shifted(predictors: Floats, codes: Sequence[Ints], shifts: Sequence[Floats]) -> Floats:
    """The predictors of any cells plus the shifts of their areas, given each margin's codes (−1 for none).

    An infinite shift is added as a million, which gives chances of exactly 0 or 1, and never NaN.
    """
    for areas, own in zip(codes, shifts, strict=True):
        finite = np.nan_to_num(own, posinf=FAR, neginf=-FAR)
        predictors = predictors + np.concatenate([finite, np.zeros((1, *own.shape[1:]))]).take(areas, axis=0)
    return predictors


def totals_and_slopes(
    outcome: Expectation, predictors: Floats, counts: Floats, codes: Ints, areas: int
) -> tuple[Floats, Floats]:
    """The areas' totals before any shift, and the derivative of each in its own shift. Shaped as shifts."""
    eta, counts = _three_axes(predictors), np.asarray(counts, dtype=float).reshape(len(predictors), -1)
    with np.errstate(all="ignore"):
        local = Totals(outcome, eta, counts, _crossings([codes], [areas])).at(
            np.zeros((areas + 1, *eta.shape[1:]))
        )
    found = np.array([local.totals, np.einsum("akks->aks", local.jacobian)])
    totals, slopes = found[:, :-1].reshape(2, areas, *predictors.shape[1:])
    return totals, slopes


def _solve(totals: Totals, targets: Floats, penalty: Floats, tolerance: float) -> Floats:
    outcome, crossings = totals.outcome, totals.crossings
    known = Constraints.of(outcome, targets, penalty, crossings.collect(totals.people)[:, None])
    if outcome.pools or targets.shape[2] == 1:
        if fault := plain_fault(totals, known, 0):
            raise fault
        return newton(totals, known, cold_start(totals, known), tolerance)
    # Whether targets can be met does not depend on finite predictors, so most faults show in this one draw.
    typical = totals.predictors[..., :_TYPICAL].mean(axis=2, keepdims=True, dtype=float)
    first = Totals(outcome, typical, totals.counts[:, :1], crossings)
    start = warm_start(totals, known, typical, _solve(first, targets[..., :1], penalty[..., :1], _ROUGH))
    return newton(totals, known, start, tolerance)


def _three_axes(predictors: Floats) -> Floats:
    return predictors[:, None] if predictors.ndim == 2 else predictors


def _crossings(codes: Sequence[Ints], sizes: Sequence[int]) -> Crossings:
    """Each margin gains a last area, with no target, for the cells that it leaves out."""
    padded = [np.where(own < 0, size, own).astype(np.intp) for own, size in zip(codes, sizes, strict=True)]
    return Crossings(padded, [size + 1 for size in sizes])


def _stacked(
    arrays: Sequence[Floats | float], margins: Sequence[Margin], predictors: Floats, last: float
) -> Floats:
    """(targets, D, draws), without copies for draws that are alike."""
    given = [np.asarray(array, dtype=float) for array in arrays]
    given = [own.reshape(own.shape + (1,) * (predictors.ndim - own.ndim)) for own in given]
    _, size, draws = _three_axes(predictors).shape
    shape, parts = (size, max(own.shape[-1] for own in given)), []
    for own, margin in zip(given, margins, strict=True):
        parts += [
            np.broadcast_to(_three_axes(own), (len(margin.targets), *shape)),
            np.full((1, *shape), last),
        ]
    stacked = np.concatenate(parts)
    return np.broadcast_to(stacked, (len(stacked), size, draws))
