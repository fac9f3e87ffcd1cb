"""What the data cannot determine, and what a fit did not achieve: warnings and refusals."""

from collections.abc import Callable

import numpy as np

from quadmix.arrays import Floats
from quadmix.design.expansion import Thresholds
from quadmix.design.rows import Rows
from quadmix.errors import AccuracyWarning, DataError, PriorError, warn
from quadmix.families.likelihood import Likelihood
from quadmix.fitting.far_from_zero import check_slopes
from quadmix.fitting.prior_influence import held_coefficients, held_scales
from quadmix.fitting.problem import Problem, Solution
from quadmix.fitting.unreached_mass import check_unreached_mass
from quadmix.priors.defaults import DataMoments
from quadmix.priors.distributions import Fixed, Flat
from quadmix.priors.names import SIGMA, with_means
from quadmix.priors.resolve import ModelPriors
from quadmix.priors.structures.intrinsic import Precision
from quadmix.solvers.gaussian.gaussian_solver import GaussianSolver
from quadmix.solvers.gaussian.lead import Lead
from quadmix.solvers.gaussian.perfect_fit import perfect_fit
from quadmix.solvers.gaussian.sparse_lead import WeightedLead
from quadmix.solvers.reduction.collinearity import undetermined
from quadmix.solvers.reduction.statistics import Statistics
from quadmix.wording import listing

_HARMLESS = 0.01  # posterior sds: rounding in the columns under this is only counted in `fit.error`
_UNSEEN = 1e-12  # the share of a column's sum of squares that is only rounding


def check_columns(
    problem: Problem, mean: Floats, products: Floats, count: float, priors: ModelPriors
) -> list[int]:
    """The collinear columns, given their means and their cross-products about those."""
    names = with_means(problem.fixed_names, problem.terms, problem.mean_terms)

    def described(columns: list[int]) -> str:
        listed = listing([names[column] for column in columns])
        return (
            f"the column {listed} is zero in every row"
            if len(columns) == 1
            else f"the columns {listed} are collinear or constant"
        )

    if tangled := undetermined(mean, products, count):
        columns = [*problem.expansion.prior_columns, *range(len(problem.fixed_names), len(names))]
        own = zip(columns, priors.coefficients, strict=True)
        flat = sorted({column for column, prior in own if isinstance(prior, Flat)}.intersection(tangled))
        if improper := undetermined(mean[flat], products[np.ix_(flat, flat)], count):
            raise PriorError(
                f"The posterior is improper: {described([flat[column] for column in improper])}, and the "
                "prior is flat. Drop a column, or give a proper prior such as Normal(0, sd)."
            )
        splines = any(names[column].startswith(("cr(", "cc(", "cs(")) for column in tangled)
        remedy = "Give the spline constraints='center'" if splines else "Drop a column"
        warn(f"The prior decides, as {described(tangled)}. {remedy} to let the data decide.")
    return tangled


def check_levels(problem: Problem, count: float, priors: ModelPriors) -> None:
    """Factors with one level, or with one row a level."""
    noisy, said = problem.family.hides_row_effects or _estimates_sigma(priors), set()
    for number, sds in enumerate(priors.sds):
        source = problem.expansion.source(number)
        term, shape = problem.terms[source], problem.shapes[source]
        if not shape.diagonal or term.factor in said or all(isinstance(sd, Fixed) for sd in sds):
            continue
        if shape.levels == 1:
            warn(f"{term.factor!r} has one level, so the prior decides sd({shape.name}). Drop the term.")
            said.add(term.factor)
        elif shape.levels == count and noisy and "1" in term.effects:
            warn(
                f"{term.factor!r} has one row a level, so the data cannot tell sd({shape.name}) from the "
                "residual noise, and the prior decides. Drop the term, or group the rows more coarsely."
            )
            said.add(term.factor)


def check_outcome(problem: Problem, moments: DataMoments, priors: ModelPriors) -> None:
    if moments.y_sd == 0 and _estimates_sigma(priors):
        raise DataError(
            f"The outcome {problem.outcome!r} is {moments.y_mean:g} in every row used, so there is nothing "
            "to explain. Check the outcome column and any filter on the rows."
        )


def check_noise(
    problem: Problem,
    statistics: Statistics,
    moments: DataMoments,
    solver: GaussianSolver,
    changed: Callable[[Floats], Lead],
) -> None:
    """A perfect fit. `changed` reads the rows again under a change of the fixed columns."""
    count = statistics.count
    least = (
        (1e-29 * moments.y_rms**2 + 1e-22 * moments.y_sd**2)
        * count
        * np.exp(statistics.log_precision / count)
    )
    priors = solver.space.priors

    def rows_of(lead: Lead, level: int) -> tuple[Lead, float]:
        return (lead.parts[level], lead.counts[level]) if isinstance(lead, WeightedLead) else (lead, count)

    for level, (name, prior) in enumerate(priors.sigmas.items() or [(SIGMA, priors.sigma)]):
        if prior is None or isinstance(prior, Fixed):
            continue
        if (fitted := perfect_fit(*rows_of(solver.lead, level), least)) is None:
            continue
        # Cross-products cannot tell little noise from none. Those of the residuals can.
        change = np.eye(solver.prior.shape[1])
        change[:-1, -1] = fitted[sum(solver.widths) :]
        if perfect_fit(*rows_of(changed(change), level), least) is None:
            continue
        if priors.sigmas:
            raise DataError(
                f"The model fits {problem.outcome!r} perfectly in the rows of {name}, which leaves no noise "
                "to estimate there. Merge that level with another, or give "
                f"Priors(sigma={{{name!r}: Fixed(value)}})."
            )
        raise DataError(
            f"The model fits {problem.outcome!r} perfectly, up to rounding, which leaves no noise to "
            "estimate. Drop the predictor that the outcome was computed from, or give "
            "Priors(sigma=Fixed(value))."
        )


def check_separation(problem: Problem, priors: ModelPriors, cells: Rows, likelihood: Likelihood) -> None:
    """A direction in which no cell's likelihood falls. A flat prior does not stop there."""
    expansion = problem.expansion
    flat = [j for j, own in enumerate(expansion.fixed_priors) if isinstance(priors.coefficients[own], Flat)]
    if not flat:
        return
    cell, weights, open_side = likelihood.limits()
    if (mixed := open_side == 0).all():
        return
    from scipy.optimize import linprog

    fixed, maps = cells.fixed.transposed().T, expansion.fixed_maps[:, :, flat]

    def conditions(fixed: Floats, maps: Floats) -> Floats:
        """(conditions, flat coefficients)."""
        return np.asarray(sum(w[:, None] * own[cell] for w, own in zip(weights.T, fixed @ maps, strict=True)))

    if cells.closed is not None and cells.closed.any():
        # Columns that are not collinear may be so where a category can be chosen. They are made orthonormal,
        # so that one far from zero is not mistaken for that.
        used = maps.any(axis=(0, 2))
        seen = conditions(np.linalg.qr(fixed[:, used])[0], maps[:, used])
        if np.linalg.eigvalsh(seen.T @ seen)[0] < _UNSEEN:
            raise PriorError(
                "The posterior is improper: some columns are collinear or constant in the rows where a "
                "category is available, and the prior is flat. Give a proper prior such as Normal(0, 2.5), "
                "or leave it to the default."
            )
    columns = conditions(fixed, maps)
    columns = columns / (np.abs(columns).max(axis=0) + 1e-300)
    signed = columns[~mixed] * open_side[~mixed, None]
    best = linprog(
        -signed.sum(axis=0), -signed, np.zeros(len(signed)), columns[mixed], np.zeros(mixed.sum()), (-1, 1)
    )
    if best.x is not None and signed.sum(axis=0) @ best.x > 1e-6:
        names = listing([expansion.fixed_names[flat[j]] for j in np.flatnonzero(np.abs(best.x) > 1e-8)])
        raise PriorError(
            f"The posterior is improper: {names} can {problem.family.wording.separation}, and the prior "
            "is flat. Give a proper prior such as Normal(0, 2.5), or leave it to the default."
        )


def check_solution(problem: Problem, solution: Solution) -> None:
    """An error above `tol`, and default priors that hold an estimate back."""
    posterior, priors = solution.posterior, solution.priors
    check_unreached_mass(posterior, problem.scale_names)
    lost = problem.lost_digits(*posterior.coefficient_moments())
    if not posterior.error - (lost if problem.tol is None and lost < _HARMLESS else 0.0) <= posterior.tol:
        remedy = problem.family.accuracy_advice(posterior.error)
        if posterior.rule.error > max(posterior.tol, 0.9 * posterior.error):
            remedy = "The scales are hard to integrate. Tighter priors on them, or fewer terms, usually help."
        if posterior.rule.rounding + problem.basis_rounding > posterior.error / 2 and any(
            isinstance(prior, Precision) and prior.rounding > posterior.tol for prior in problem.structures
        ):
            remedy = (
                "A structure's precision loses digits, as its levels are very many, very close or very "
                "unevenly weighted. Round or merge the levels of a walk, or take order 1."
            )
        if lost > posterior.error / 2:
            remedy = "Products of predictors far from zero lose digits. Put those predictors in center()."
        size = f"about {posterior.error:.2g} posterior sds, above tol={posterior.tol:g}"
        warn(f"The numerical error is {size}. {remedy}", AccuracyWarning)

    expansion = problem.expansion
    names = with_means(expansion.fixed_names, problem.terms, problem.mean_terms)
    marked, columns = np.flatnonzero(held_coefficients(posterior, priors, expansion)), expansion.fixed_columns
    if held := [names[j] for j in marked if columns[j] not in solution.collinear]:
        first = "thresholds" if isinstance(expansion, Thresholds) else "intercept"
        warn(
            f"The default prior holds {listing(held)} back: the data alone say something else, or little. "
            f"Choose a prior with Priors(fixed=...) or Priors({first}=...). If columns are made from a "
            "predictor far from zero, center() it first."
        )
    defaults = {
        place: (name, prior)
        for prior, place, _ in posterior.solver.space.scales
        if (name := problem.scale_names[place]) in priors.defaults
    }
    for name, prior, mean, rise in held_scales(posterior, defaults):
        wider = f"HalfNormal({3 * mean:.2g})"
        key = name[3:-1] if name.endswith(")") else name
        given = f"sd={{{key!r}: {wider}}}" if name.startswith("sd(") else f"{name}={wider}"
        given = f"sigma={{{name!r}: {wider}}}" if name in priors.sigmas else given
        warn(
            f"The default prior {prior!r} holds {name} down, at {mean:.3g}: a wider one raises it by "
            f"{rise:.1f} posterior sds or more. Give one, such as priors=Priors({given})."
        )
    check_slopes(problem, solution)


def _estimates_sigma(priors: ModelPriors) -> bool:
    return any(prior and not isinstance(prior, Fixed) for prior in (priors.sigma, *priors.sigmas.values()))
