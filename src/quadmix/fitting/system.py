"""From the statistics of the rows to what a Gaussian solver works on; and the forecast of any fit's time."""

from typing import NamedTuple

from quadmix.arrays import Floats
from quadmix.fitting.problem import Problem
from quadmix.integration.choice import expected_seconds
from quadmix.priors.resolve import ModelPriors
from quadmix.progress import forecast
from quadmix.solvers.conditional import Solver
from quadmix.solvers.gaussian.lead import Lead
from quadmix.solvers.gaussian.lead_building import block_lead, sparse_lead
from quadmix.solvers.layout import Layout
from quadmix.solvers.reduction.cross_products import CrossProducts
from quadmix.solvers.reduction.equivalent_rows import Sums
from quadmix.solvers.reduction.statistics import Statistics
from quadmix.solvers.tails import Tails, find_tails
from quadmix.solvers.working_columns import prior_rows
from quadmix.threads import all_blas_threads


class System(NamedTuple):
    lead: Lead
    layout: Layout
    tails: Tails
    prior: Floats  # of the fixed effects: see `FixedBlock`
    constant: float  # the log of that prior's normalising constant


def lead_of(
    problem: Problem, statistics: Statistics | Sums, mix: Floats | None
) -> tuple[Lead, Floats | None]:
    """The lead beside the dense columns times `mix`, and its rotation if it has one."""
    projection, shapes, path = statistics.projection, problem.shapes, problem.path
    if isinstance(projection, CrossProducts):
        return sparse_lead(
            projection.mixed(mix), shapes, path, problem.bases, problem.precisions, problem.rows
        ), None
    with all_blas_threads(sum(basis.size * basis.shape[1] for basis in problem.bases if basis is not None)):
        return block_lead(projection, mix, shapes, path, problem.bases)


def build_system(
    problem: Problem, statistics: Statistics | Sums, priors: ModelPriors, mix: Floats | None, frame: Floats
) -> System:
    """On the working columns of `frame`, which are `mix` of the statistics' or already theirs."""
    lead, rotation = lead_of(problem, statistics, mix)
    layout = problem.layout(frame, rotation)
    rows, flat, constant = prior_rows(priors, frame)
    tails = find_tails(priors, problem.scale_names, layout, lead, flat, statistics.count)
    return System(lead, layout, tails, rows, constant)


def announce_time(problem: Problem, solver: Solver, tol: float) -> None:
    """Say at the start if the fit will be long, with what would shorten it."""
    remedies = [f"tol={min(max(4 * tol, 1e-3), 0.2):g}"] * (tol < 0.2)
    if any(term.size > 1 for term in problem.terms):
        remedies.append("|| for | where a correlation is of no interest")
    if len(problem.terms) > 1:
        widest = sorted(problem.shapes, key=lambda shape: shape.rank)[-2:]
        remedies.append(f"fewer terms, or fewer levels in {widest[1].name} or {widest[0].name}")
    remedies.append(
        "fewer distinct rows, as by rounding the predictors" if problem.path.sparse else "fewer columns"
    )
    forecast(expected_seconds(solver, tol), f"To shorten it, try: {'; '.join(remedies)}.")
