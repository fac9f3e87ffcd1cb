"""A Gaussian fit, from a source of statistics to the posterior."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from quadmix.arrays import Floats
from quadmix.design.fixed_columns import Columns
from quadmix.design.rows import Rows
from quadmix.fitting import checks
from quadmix.fitting.preparation import prepare
from quadmix.fitting.problem import Problem, Refinements, Solution, Start
from quadmix.fitting.time_forecast import announce_time
from quadmix.integration.choice import integrate
from quadmix.linalg.stacks import EPS
from quadmix.posterior.mixture import Mixture
from quadmix.priors.defaults import DataMoments
from quadmix.priors.resolve import ModelPriors
from quadmix.solvers.gaussian.gaussian_solver import GaussianSolver
from quadmix.solvers.gaussian.lead import Lead
from quadmix.solvers.gaussian.lead_building import block_lead, sparse_lead
from quadmix.solvers.layout import Layout
from quadmix.solvers.reduction.column_moments import data_moments
from quadmix.solvers.reduction.cross_products import CrossProducts
from quadmix.solvers.reduction.equivalent_rows import EquivalentRows, Sums
from quadmix.solvers.reduction.statistics import Recipe, Statistics
from quadmix.solvers.reduction.term_columns import term_matrix
from quadmix.solvers.tails import Tails, find_tails
from quadmix.solvers.working_columns import centring, mix_for, prior_rows
from quadmix.threads import all_blas_threads

_MOST_PASSES = 3
_MOST_FOR_ROOT = 3e7  # operations at a node, for the square-root form


def fit_gaussian(
    problem: Problem, centre: Floats, reduce: Callable[[Recipe], Statistics], rows_kept: bool = True
) -> Solution:
    """Rows are read once, and again only if cross-products turn out to have lost too many digits."""
    recipe = problem.recipe(centre)
    statistics = reduce(recipe)
    moments = data_moments(statistics, centre, len(problem.fixed_names))
    moments, priors, far, collinear = prepare(problem, moments, statistics, recipe, reduce)
    mix, frame = centring(moments, centre)
    first_mix: Floats | None = mix
    if far is not None:
        mix, frame, first_mix = mix_for(far, moments, centre), far, None
        statistics = reduce(replace(recipe, mix=mix))
    solver, layout, tails = build_solver(problem, statistics, moments, priors, first_mix, frame)

    def changed(change: Floats) -> Lead:
        return _lead(problem, reduce(replace(recipe, mix=mix @ change)), None)[0]

    checks.check_noise(problem, statistics, moments, solver, changed)
    tol, floor = problem.tolerance(priors), 0.0
    refinements, used = Refinements(far), statistics
    announce_time(problem, solver, tol)
    rule = integrate(solver, tol)
    for _ in range(_MOST_PASSES - 1):
        if rule.rounding < tol / 4:
            break
        before, floor = rule.rounding, floor or float(np.sqrt(EPS * rule.rounding))
        change = solver.whitening(rule.nodes.take(rule.nodes.weights.sum(axis=1).argmax(keepdims=True)))
        width, effects = len(solver.lead.totals), solver.lead.effect_count
        coupled = not problem.path.sparse and (bool(problem.path.rest) or layout.lead_size > 1)
        square_root = coupled and width**2 * max(effects + 2 * width, problem.rows / 1000) < _MOST_FOR_ROOT
        # A frame with large entries is rounded, and the columns must be those of the frame as it is kept.
        mix = mix @ change if far is None else mix_for(layout.frame @ change, moments, centre)
        again = reduce(replace(recipe, mix=mix, square_root=square_root))
        rebuilt = build_solver(problem, again, moments, priors, None, layout.frame @ change)
        better = integrate(rebuilt[0], tol)
        # Cross-products can lose a tail altogether, and its rounding with it, so their figure is too kind.
        understated = 30 if square_root and not solver.lead.keeps_root else 1
        if better.error + better.rounding < rule.error + understated * rule.rounding:
            (solver, layout, tails), rule = rebuilt, better
            refinements, used = Refinements(layout.frame, square_root), again
        if not rule.rounding < before / 10:
            break
    posterior = Mixture.of(solver, rule, layout, tails, tol)
    mean, sd = posterior.coefficient_moments()
    # A mean a million sds from zero cannot even be written down to more than ten digits of its sd.
    written = EPS * float((np.abs(mean) / np.where(sd > 0, sd, np.inf)).max(initial=0.0))
    error = (
        rule.error + rule.rounding + problem.basis_rounding + floor + written + problem.lost_digits(mean, sd)
    )
    posterior = replace(posterior, error=error)
    solution = Solution(
        posterior,
        moments,
        priors,
        binary_outcome=statistics.binary,
        refinements=refinements,
        collinear=collinear,
    )
    if rows_kept:
        return solution
    equivalent = EquivalentRows.of(
        used, first_mix if used is statistics else None, layout.frame, problem.shapes, problem.path
    )
    return solution._replace(statistics=equivalent)


def build_solver(
    problem: Problem,
    statistics: Statistics | Sums,
    moments: DataMoments,
    priors: ModelPriors,
    mix: Floats | None,
    frame: Floats,
) -> tuple[GaussianSolver, Layout, Tails]:
    """The solver on the working columns of `frame`, which are `mix` of the statistics' or already theirs."""
    lead, rotation = _lead(problem, statistics, mix)
    layout, count, totals = problem.layout(frame, rotation), statistics.count, lead.totals
    rows, flat, constant = prior_rows(priors, frame)
    tails = find_tails(priors, problem.scale_names, layout, lead, flat, count)
    spare = count - lead.effect_count
    noise = lead.within[-1, -1] / spare if spare > 2 and lead.within[-1, -1] > 0 else totals[-1] / count
    sigma = np.sqrt(noise) if problem.has_sigma else moments.y_sd
    weight = float(np.exp(statistics.log_precision / count)) if problem.has_sigma else 1.0
    rough = float(sigma) or moments.y_rms or 1.0
    space = problem.space(priors, moments, layout, tails, Start(rough / weight**0.5, rough))
    constant += (statistics.log_precision - count * np.log(2 * np.pi)) / 2
    solver = GaussianSolver(
        space, path=problem.path, lead=lead, widths=layout.widths, prior=rows, count=count, constant=constant
    )
    return solver, layout, tails


def with_mean_columns(rows: Rows, problem: Problem) -> Rows:
    """A group's mean is a fixed effect whose column is the sum of the group's."""
    if not problem.mean_terms:
        return rows
    sums = [
        term_matrix(rows.groups[term], problem.shapes[term].levels).sum(axis=1) for term in problem.mean_terms
    ]
    names = (*rows.fixed.names, *(problem.shapes[term].name for term in problem.mean_terms))
    return replace(rows, fixed=Columns.from_array(names, np.vstack([rows.fixed.transposed(), *sums]).T))


def _lead(problem: Problem, statistics: Statistics | Sums, mix: Floats | None) -> tuple[Lead, Floats | None]:
    """The lead beside the dense columns times `mix`, and its rotation if it has one."""
    projection, shapes, path = statistics.projection, problem.shapes, problem.path
    if isinstance(projection, CrossProducts):
        return sparse_lead(
            projection.mixed(mix), shapes, path, problem.bases, problem.precisions, problem.rows
        ), None
    with all_blas_threads(sum(basis.size * basis.shape[1] for basis in problem.bases if basis is not None)):
        return block_lead(projection, mix, shapes, path, problem.bases)
