"""A fit by expectation propagation, from rows to the posterior."""

import math
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from quadmix.arrays import Floats, Ints, totals
from quadmix.design.repeated_rows import distinct_rows
from quadmix.design.rows import Rows
from quadmix.errors import AccuracyWarning, warn
from quadmix.families.family import Fitted, NonConjugate
from quadmix.families.likelihood import Likelihood
from quadmix.fitting import checks
from quadmix.fitting.cell_model import cell_model
from quadmix.fitting.preparation import prepare
from quadmix.fitting.problem import Problem, Refinements, Solution, Start
from quadmix.fitting.time_forecast import announce_time
from quadmix.integration.choice import integrate
from quadmix.integration.modes import nearest_mode
from quadmix.integration.sampling.sample import Sample
from quadmix.integration.target import Nodes
from quadmix.posterior.skewed import MOST_SKEWED_CELLS, SkewedMixture
from quadmix.priors.defaults import DataMoments
from quadmix.priors.resolve import ModelPriors
from quadmix.solvers.conditional import Solver
from quadmix.solvers.layout import Layout
from quadmix.solvers.propagation.anchoring import anchored
from quadmix.solvers.propagation.approximation_error import approximation_error, error_by_level
from quadmix.solvers.propagation.matching.level_correction import (
    can_correct,
)
from quadmix.solvers.propagation.propagation_solver import PropagationSolver, RowConstants
from quadmix.solvers.propagation.sites import as_sites
from quadmix.solvers.reduction.column_moments import data_moments
from quadmix.solvers.reduction.statistics import Recipe, Statistics, reduce_rows, rough_centre
from quadmix.solvers.scales.natural_scales import NaturalScales
from quadmix.solvers.tails import Tails
from quadmix.solvers.working_columns import centring

_MOST_ROUNDS = 8
_NEAR_MODE = 0.3  # the squared distance in sds at which sites need not be fitted again
_LONGEST_MOVE = 1.5  # in a log scale, as the sites of one point say little of those far from it
RULE_SHARE = 0.9  # of `tol`, for the integration; the approximation takes the rest


class Collapsed(NamedTuple):
    """The distinct cells of some rows."""

    rows: Rows  # one for each cell, with its offset measured from the likelihood's origin
    likelihood: Likelihood
    constants: RowConstants
    cell: Ints  # of each of the original rows


def fit_approximate(problem: Problem, family: NonConjugate, rows: Rows) -> Solution:
    """The posterior by expectation propagation at each node, with an estimate of what that leaves out."""
    cells = collapsed(family, rows)
    likelihood, recipe = cells.likelihood, _recipe(problem, cells.rows)
    family.check_variation(problem.outcome, likelihood)
    reduce = partial(_statistics, cells)
    statistics = reduce(recipe)
    moments = on_link_scale(data_moments(statistics, recipe.centre, len(problem.fixed_names)), family, cells)
    intercepts, shape_mean = (
        family.intercept_priors(likelihood),
        (family.rough_shape(likelihood) or (None, None))[1],
    )
    moments, priors, far, collinear = prepare(
        problem, moments, statistics, recipe, reduce, intercepts=intercepts, shape_mean=shape_mean
    )
    checks.check_separation(problem, priors, cells.rows, likelihood)
    solver, layout, tails, refinements = build_propagation(problem, cells, moments, priors, far)
    tol = solver.tol
    rule = integrate(solver, tol * RULE_SHARE, near_mode(solver, refinements))
    solver, of_sites = anchored(solver) if isinstance(rule, Sample) else (solver, 0.0)
    if solver.anchors is not None:
        refinements = replace(refinements, anchors=solver.space.natural(solver.anchors))
    posterior = SkewedMixture.of(solver, rule, layout, tails, tol)
    missed = approximation_error(solver, rule.nodes)
    if missed.skewness > 0.45 and len(likelihood) > MOST_SKEWED_CELLS:
        warn(
            f"Some effects have a skewness of {missed.skewness:.1f}. With over {MOST_SKEWED_CELLS:,} "
            f"distinct rows the intervals leave it out, which moves their ends by {missed.skewness / 2:.1f} "
            "sds. Take such intervals from sample().",
            AccuracyWarning,
        )
    family.check_fit(problem.outcome, partial(_fitted, solver, rule.nodes, rows, cells))
    error = math.hypot(rule.error, of_sites, missed.error + rule.rounding + problem.basis_rounding)
    error += problem.lost_digits(posterior.mean, posterior.sd)
    posterior = replace(posterior, error=error)
    return Solution(
        posterior, moments, priors, binary_outcome=False, refinements=refinements, collinear=collinear
    )


def build_propagation(
    problem: Problem,
    cells: Collapsed,
    moments: DataMoments,
    priors: ModelPriors,
    far: Floats | None,
    known: Refinements | None = None,
) -> tuple[PropagationSolver, Layout, Tails, Refinements]:
    """The solver with its sites fitted at the mode. What is `known` from an earlier fit is not sought again.

    The mode is found on Gaussian models of the sites, whose gradient is right where they were fitted.
    `far` is the frame that products of predictors far from zero need, if there are any.
    """
    frame, family = far, problem.family.non_conjugate
    assert family is not None
    if frame is None:
        # Only columns far from zero are centred, so that dummies stay sparse.
        means = _far_means(moments.fixed_mean, moments.fixed_sd)
        frame = centring(replace(moments, fixed_mean=means), _recipe(problem, cells.rows).centre)[1]
    model, layout, tails, constant = cell_model(problem, cells.rows, cells.likelihood, priors, frame)
    start = Start(moments.y_sd, (family.rough_shape(cells.likelihood) or (1.0,))[0])
    space, tol = problem.space(priors, moments, layout, tails, start), problem.tolerance(priors)
    sites = as_sites(*cells.likelihood.at(space.shapes(space.log_scales(space.start[None])[0])).rough_fit())
    constants = cells.constants._replace(fixed=cells.constants.fixed + constant)
    solver = PropagationSolver(space, model, sites, constants, tol)
    if known is None:
        announce_time(problem, solver, tol)
    if known is not None and known.refits is not None:
        for scales in known.refits:
            solver = solver.refitted(space.coordinates(scales, 1)[0][0])
        anchors = None if known.anchors is None else space.coordinates(known.anchors, known.anchors.size)[0]
        return replace(solver, by_level=known.by_level, anchors=anchors), layout, tails, known

    point, mode, refits = space.start, None, list[NaturalScales]()
    for _ in range(_MOST_ROUNDS):
        # Through the stored form, so that a loaded fit repeats exactly these steps.
        refits.append(space.natural(point[None]))
        solver = solver.refitted(space.coordinates(refits[-1], 1)[0][0])
        mode, precision = nearest_mode(solver, mode)
        if (mode - point) @ precision @ (mode - point) < _NEAR_MODE:
            break
        point = point + (mode - point).clip(-_LONGEST_MOVE, _LONGEST_MOVE)
    by_level = known.by_level if known else _needs_level_correction(solver, point, precision)
    return (
        replace(solver, by_level=by_level),
        layout,
        tails,
        Refinements(far, refits=tuple(refits), by_level=by_level),
    )


def near_mode(solver: Solver, refinements: Refinements) -> Floats | None:
    """Where the sites were last fitted, if there are any."""
    return solver.space.coordinates(refinements.refits[-1], 1)[0][0] if refinements.refits else None


def _needs_level_correction(solver: PropagationSolver, mode: Floats, precision: Floats) -> bool:
    """Nodes one sd to either side of the mode show what going without it would cost."""
    if not can_correct(solver.model.cells):
        return False
    spread = np.sqrt(np.diag(np.linalg.inv(precision))).clip(max=1.0)
    return error_by_level(solver, np.array([mode - spread, mode + spread])) > solver.tol / 5


def _recipe(problem: Problem, cells: Rows) -> Recipe:
    return problem.recipe(np.append(rough_centre(cells)[:-1], 0.0))


def _statistics(cells: Collapsed, recipe: Recipe) -> Statistics:
    """Of the design, with each cell counted as often as it has rows or trials."""
    return reduce_rows(replace(cells.rows, frequencies=cells.likelihood.size), recipe)


def _far_means(mean: Floats, sd: Floats) -> Floats:
    return np.where(np.abs(mean) > 3 * sd, mean, 0.0)


def collapsed(family: NonConjugate, rows: Rows) -> Collapsed:
    """Merge the rows that share a linear predictor."""
    each = family.likelihood_of(rows)
    copies = np.ones(len(rows)) if rows.frequencies is None else rows.frequencies
    first, cell = distinct_rows(rows, family.kept_apart(rows))
    likelihood = each.merged(cell, copies)
    cells = replace(rows.take(first), y=np.zeros(len(first)), trials=None, frequencies=None)
    if (origin := likelihood.origin).any():
        cells = replace(cells, offset=-origin if cells.offset is None else cells.offset - origin)
        each = each.beside(likelihood.take(cell))
    outcomes, outcome = each.distinct_outcomes()
    constants = RowConstants(float(copies @ each.log_constants()), outcomes, totals(outcome, copies))
    return Collapsed(cells, likelihood, constants, cell)


def on_link_scale(moments: DataMoments, family: NonConjugate, cells: Collapsed) -> DataMoments:
    """The moments, with the family's guess at the linear predictor's in place of the outcome's."""
    centre, spread = family.prior_scale(cells.likelihood, cells.rows.offset)
    return replace(moments, y_mean=centre, y_sd=spread, y_rms=math.hypot(centre, spread))


def _fitted(solver: PropagationSolver, nodes: Nodes, rows: Rows, cells: Collapsed) -> Fitted:
    """The rows beside their predictors, at the mean of the nodes."""
    assert rows.y is not None
    matched = solver.matched_at(nodes.weights[:, 0] @ nodes.points)[1]
    copies = np.ones(len(rows)) if rows.frequencies is None else rows.frequencies
    slope, leverage = matched.sites.slope(matched.mean), matched.sites.precision * matched.sd**2
    return Fitted(rows.y, copies, cells.cell, cells.likelihood, slope[:, 0], leverage[:, 0])
