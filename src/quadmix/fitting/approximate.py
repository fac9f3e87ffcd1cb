"""A fit by expectation propagation, from rows to the posterior."""

import math
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import sparse

from quadmix.arrays import Floats, Ints
from quadmix.design.repeated_rows import distinct_rows
from quadmix.design.rows import Rows
from quadmix.errors import AccuracyWarning, warn
from quadmix.families.family import Fitted, NonConjugate
from quadmix.families.likelihood import Likelihood
from quadmix.fitting import checks
from quadmix.fitting.exact import build_solver
from quadmix.fitting.problem import Problem, Refinements, Solution
from quadmix.fitting.settling import settle
from quadmix.integration.choice import integrate
from quadmix.integration.modes import find_modes
from quadmix.integration.target import Nodes
from quadmix.posterior.coefficient_moments import coefficient_moments
from quadmix.posterior.mixture import kept_conditionals
from quadmix.posterior.skewed import MOST_SKEWED_CELLS, SkewedMixture
from quadmix.priors.defaults import DataMoments
from quadmix.priors.resolve import ModelPriors
from quadmix.solvers.gaussian.tails import Tails
from quadmix.solvers.layout import Layout, centring, mix_for, prior_rows, rest_basis
from quadmix.solvers.linalg import side_by_side
from quadmix.solvers.propagation.cell_design import CellDesign
from quadmix.solvers.propagation.level_correction import MOST_EFFECTS
from quadmix.solvers.propagation.neglected import neglected
from quadmix.solvers.propagation.propagation_solver import PropagationSolver
from quadmix.solvers.propagation.tilted import Sites, first_sites
from quadmix.solvers.reduction.collinearity import data_moments
from quadmix.solvers.reduction.statistics import Recipe, lead_effects, reduce_rows, rough_centre, term_matrix

_MOST_ROUNDS = 8
RULE_SHARE = 0.9  # of `tol`, for the integration; the approximation takes the rest


class Collapsed(NamedTuple):
    """The distinct cells of some rows."""

    rows: Rows  # one for each cell, with its offset measured from the likelihood's origin
    likelihood: Likelihood
    log_constant: float  # the sum of the rows' `log_constants`
    cell: Ints  # of each of the original rows


def fit_approximate(problem: Problem, family: NonConjugate, rows: Rows) -> Solution:
    """The posterior by expectation propagation at each node, with an estimate of what that leaves out."""
    cells = collapsed(family, rows)
    likelihood, recipe = cells.likelihood, _recipe(problem, cells.rows)
    family.check_variation(problem.outcome, likelihood)
    reduce = partial(reduce_rows, replace(cells.rows, frequencies=likelihood.size))
    statistics = reduce(recipe)
    moments = on_link_scale(data_moments(statistics, recipe.centre, len(problem.fixed_names)), family, cells)
    moments, priors, far, collinear = settle(problem, moments, statistics, recipe, reduce)
    checks.check_separation(problem, priors, cells.rows.fixed.transposed(), likelihood.open_side())
    solver, layout, tails, refinements = build_propagation(problem, cells, moments, priors, far)
    tol = solver.tol
    with solver.remembering():
        rule = integrate(solver, tol * RULE_SHARE)
        kept = kept_conditionals(solver, rule.nodes)
    missed = neglected(solver, rule.nodes)
    if missed.skewness > 0.45 and len(likelihood) > MOST_SKEWED_CELLS:
        warn(
            f"Some effects have a skewness of {missed.skewness:.1f}. With over {MOST_SKEWED_CELLS:,} "
            f"distinct rows the intervals leave it out, which moves their ends by {missed.skewness / 2:.1f} "
            "sds. Take such intervals from sample().",
            AccuracyWarning,
        )
    family.check_fit(problem.outcome, partial(_fitted, solver, rule.nodes, rows, cells))
    mean, sd, covariance = coefficient_moments(kept or solver.conditionals(rule.nodes), layout, tails)
    error = float(np.hypot(rule.error, missed.error + rule.rounding)) + problem.lost_digits(mean, sd)
    posterior = SkewedMixture(solver, rule, layout, tails, tol, error, mean, sd, covariance)
    posterior.remember(kept)
    return Solution(posterior, moments, priors, False, refinements, collinear)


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
    recipe = _recipe(problem, cells.rows)
    if far is None:
        # Only columns far from zero are centred, so that dummies stay sparse.
        means = _far_means(moments.fixed_mean, moments.fixed_sd)
        mix, frame = centring(replace(moments, fixed_mean=means), recipe.centre)
    else:
        recipe = replace(recipe, mix=mix_for(far, moments, recipe.centre))
        mix, frame = None, far
    design, tol = _design(problem, cells, frame), problem.tolerance(priors)
    basis = rest_basis(problem.shapes, problem.path, problem.bases, len(frame))
    constant = prior_rows(priors, frame)[2] + cells.log_constant
    sites, points = first_sites(cells.likelihood), list[Floats]()
    for done in range(_MOST_ROUNDS):
        frozen, layout, tails = build_solver(
            problem, reduce_rows(_stand_ins(cells.rows, sites), recipe), moments, priors, mix, frame
        )
        solver = PropagationSolver(frozen.space, design, basis, frozen, sites, constant, tol)
        if known is not None and known.refits is not None:
            if done == len(known.refits):
                break
            point = solver.space.coordinates(known.refits[done], 1)[0][0]
        elif not done:
            point = solver.start
        else:
            mode = find_modes(solver, tol)[0]
            if (mode.point - point) @ mode.precision @ (mode.point - point) < 0.3:
                break
            point = point + (mode.point - point).clip(-1.5, 1.5)
        points.append(point)
        sites = solver.settle(solver.roots(point[None]), 1, tol / 50).sites

    if known is None:
        # Nodes one sd to either side of the mode show what its levels would cost.
        spread = np.sqrt(np.diag(np.linalg.inv(mode.precision))).clip(max=1.0)
        around = Nodes.without_lines(np.array([point - spread, point + spread]), np.full(2, 0.5))
        by_level = 0 < len(design.effects) <= MOST_EFFECTS and bool(
            neglected(solver, around).by_level > tol / 5
        )
    else:
        by_level = known.by_level
    refits = tuple(solver.space.natural(point[None]) for point in points[:done])
    return (
        replace(solver, by_level=by_level),
        layout,
        tails,
        Refinements(far, refits=refits, by_level=by_level),
    )


def _recipe(problem: Problem, cells: Rows) -> Recipe:
    return Recipe(problem.shapes, problem.path, np.append(rough_centre(cells)[:-1], 0.0))


def _far_means(mean: Floats, sd: Floats) -> Floats:
    return np.where(np.abs(mean) > 3 * sd, mean, 0.0)


def collapsed(family: NonConjugate, rows: Rows) -> Collapsed:
    """Merge the rows that share a linear predictor."""
    assert rows.y is not None
    each = family.likelihood(rows.y, family.sizes(rows))
    copies = 1.0 if rows.frequencies is None else rows.frequencies
    first, cell = distinct_rows(rows)
    likelihood = each.merged(cell, copies)
    cells = replace(rows.take(first), y=likelihood.y, trials=None, frequencies=None)
    if (origin := likelihood.origin).any():
        cells = replace(cells, offset=-origin if cells.offset is None else cells.offset - origin)
        each = each.beside(likelihood.take(cell))
    return Collapsed(cells, likelihood, float((copies * each.log_constants()).sum()), cell)


def on_link_scale(moments: DataMoments, family: NonConjugate, cells: Collapsed) -> DataMoments:
    """The moments, with the family's guess at the linear predictor's in place of the outcome's."""
    centre, spread = family.prior_scale(cells.likelihood, cells.rows.offset)
    return replace(moments, y_mean=centre, y_sd=spread, y_rms=math.hypot(centre, spread))


def _fitted(solver: PropagationSolver, nodes: Nodes, rows: Rows, cells: Collapsed) -> Fitted:
    """The rows beside their predictors, at the mean of the nodes."""
    assert rows.y is not None
    roots = solver.roots(nodes.weights.T @ nodes.points)
    sites = solver.settle(roots, 1).sites
    mean, sd, _ = solver.tilted(solver.solve(roots, sites), sites)
    copies = np.ones(len(rows)) if rows.frequencies is None else rows.frequencies
    slope, leverage = sites.shift - sites.precision * mean, sites.precision * sd**2
    return Fitted(rows.y, copies, cells.cell, cells.likelihood, slope[:, 0], leverage[:, 0])


def _design(problem: Problem, merged: Collapsed, frame: Floats) -> CellDesign:
    cells, path, count = merged.rows, problem.path, len(merged.rows)
    offset = np.zeros(count) if cells.offset is None else cells.offset
    fixed = sparse.csr_array((frame.T @ np.vstack([cells.fixed.transposed(), offset])).T)
    columns = side_by_side(
        [*(term_matrix(cells.groups[term], problem.shapes[term].levels) for term in path.rest), fixed]
    )
    effects = np.array([np.ones(count) if own is None else own for own in lead_effects(cells, path)]).reshape(
        -1, count
    )
    codes = cells.groups[path.lead[0]].codes if path.lead else np.zeros(count, dtype=np.intp)
    levels = problem.shapes[path.lead[0]].levels if path.lead else 0
    return CellDesign(merged.likelihood, codes, levels, effects, columns)


def _stand_ins(cells: Rows, sites: Sites) -> Rows:
    """The Gaussian rows whose likelihood is the sites'."""
    return replace(cells, y=(sites.shift / sites.precision)[:, 0], se=sites.precision[:, 0] ** -0.5)
