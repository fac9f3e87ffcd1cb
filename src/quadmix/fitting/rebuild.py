"""The solver of a model that has been fitted before. No check is made and no default is chosen."""

from dataclasses import replace

from quadmix.design.coding.encoder import Encoder
from quadmix.design.matrices import MatrixEncoder
from quadmix.design.rows import Indexed, Rows
from quadmix.families.family import Family
from quadmix.fitting.approximate import build_propagation, collapsed, on_link_scale
from quadmix.fitting.exact import build_solver, with_mean_columns
from quadmix.fitting.problem import Problem, Refinements
from quadmix.priors.defaults import DataMoments
from quadmix.priors.resolve import ModelPriors
from quadmix.priors.structures.on_levels import StructuredPrior
from quadmix.solvers.conditional import Solver
from quadmix.solvers.layout import Layout
from quadmix.solvers.reduction.equivalent_rows import EquivalentRows
from quadmix.solvers.reduction.statistics import reduce_rows, rough_centre
from quadmix.solvers.tails import Tails
from quadmix.solvers.working_columns import centring, mix_for


def fitted_problem(
    encoder: Encoder | MatrixEncoder,
    rows: Rows | None,
    structured: tuple[StructuredPrior | None, ...],
    used: int,
    family: Family,
    priors: ModelPriors,
    method: str,
    tol: float,
) -> Problem:
    """The problem of a model that was fitted to `used` rows."""
    return Problem(
        outcome="y",  # only checks name it, and they are not made again
        fixed_names=encoder.fixed_names,
        terms=encoder.terms,
        indexed=tuple(term.kind == "group" for term in encoder.terms)
        if rows is None
        else tuple(isinstance(group, Indexed) for group in rows.groups),
        structures=structured,
        rows=used,
        family=family,
        has_sigma=priors.sigma is not None,
        priors=None,
        group_means={encoder.terms[term].names[0]: None for term in priors.mean_terms},
        method=method,
        tol=tol,
    )


def rebuild(
    problem: Problem,
    data: Rows | EquivalentRows,
    moments: DataMoments,
    priors: ModelPriors,
    known: Refinements,
) -> tuple[Solver, Layout, Tails, Refinements]:
    """The solver, layout and tails, by the same steps as in a fit; and `known` with its gaps filled."""
    if isinstance(data, EquivalentRows):
        sums = data.sums(problem.shapes, problem.path)
        return (*build_solver(problem, sums, moments, priors, None, data.frame), known)
    if (family := problem.family.non_conjugate) is not None:
        cells = collapsed(family, data)
        return build_propagation(
            problem, cells, on_link_scale(moments, family, cells), priors, known.frame, known
        )
    rows = with_mean_columns(data, problem)
    centre = rough_centre(rows)
    mix, frame = centring(moments, centre)
    recipe = problem.recipe(centre)
    if known.frame is None:
        statistics = reduce_rows(rows, recipe)
        return (*build_solver(problem, statistics, moments, priors, mix, frame), known)
    mix = mix_for(known.frame, moments, centre)
    statistics = reduce_rows(rows, replace(recipe, mix=mix, square_root=known.square_root))
    return (*build_solver(problem, statistics, moments, priors, None, known.frame), known)
