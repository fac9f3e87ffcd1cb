"""What the data cannot determine, and what a fit did not achieve: warnings and refusals."""

from collections.abc import Callable

import numpy as np

from quadmix.arrays import Floats
from quadmix.errors import AccuracyWarning, DataError, PriorError, warn
from quadmix.fitting.problem import Problem, Solution
from quadmix.priors.defaults import DataMoments
from quadmix.priors.distributions import Fixed, Flat, HalfNormal
from quadmix.priors.names import with_means
from quadmix.priors.resolve import ModelPriors
from quadmix.solvers.gaussian.gaussian_solver import GaussianSolver
from quadmix.solvers.gaussian.lead import Lead
from quadmix.solvers.reduction.collinearity import centred_products, perfect_fit, undetermined
from quadmix.solvers.reduction.statistics import Statistics
from quadmix.wording import listing

_FAR = 15  # sds between a slope's column and zero


def check_design(problem: Problem, statistics: Statistics, centre: Floats, priors: ModelPriors) -> None:
    """Collinear columns, slopes far from zero, and factors with one level or with one row a level."""
    mean, products = centred_products(statistics, centre)
    names = with_means(problem.fixed_names, problem.terms, problem.mean_terms)

    def described(columns: list[int]) -> str:
        listed = listing([names[column] for column in columns])
        return (
            f"the column {listed} is zero in every row"
            if len(columns) == 1
            else f"the columns {listed} are collinear or constant"
        )

    if tangled := undetermined(mean[:-1], products[:-1, :-1], statistics.count):
        flat = [column for column in tangled if isinstance(priors.coefficients[column], Flat)]
        if improper := undetermined(mean[flat], products[np.ix_(flat, flat)], statistics.count):
            raise PriorError(
                f"The posterior is improper: {described([flat[column] for column in improper])}, and the "
                "prior is flat. Drop a column, or give a proper prior such as Normal(0, sd)."
            )
        splines = any(names[column].startswith(("cr(", "cc(", "cs(")) for column in tangled)
        remedy = "Give the spline constraints='center'" if splines else "Drop a column"
        warn(f"The prior decides, as {described(tangled)}. {remedy} to let the data decide.")

    for term, spread in zip(problem.terms, statistics.spreads, strict=True):
        far = spread.mean**2 * statistics.count > _FAR**2 * spread.squares
        for effect in np.flatnonzero(far & (spread.squares > 0)) if term.effects[:1] == ("1",) else ():
            column = term.effects[effect]
            warn(
                f"{column!r} is far from zero (its mean is {spread.mean[effect]:.4g}), so slopes that vary "
                f"by {term.factor!r} need a correlation near ±1 with the intercept. The prior "
                f"resists that, and pulls sd({term.names[effect]}) toward zero. Use center({column})."
            )

    noisy, said = problem.family.hides_row_effects or _estimates_sigma(priors), set()
    for term, shape, sds in zip(problem.terms, problem.shapes, priors.sds, strict=True):
        if not shape.diagonal or term.factor in said or all(isinstance(sd, Fixed) for sd in sds):
            continue
        if shape.levels == 1:
            warn(f"{term.factor!r} has one level, so the prior decides sd({shape.name}). Drop the term.")
            said.add(term.factor)
        elif shape.levels == statistics.count and noisy and "1" in term.effects:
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
    if (
        not _estimates_sigma(solver.space.priors)
        or (fitted := perfect_fit(solver.lead, count, least)) is None
    ):
        return
    # Cross-products cannot tell little noise from none. Those of the residuals can.
    change = np.eye(solver.prior.shape[1])
    change[:-1, -1] = fitted[len(solver.norms) :]
    if perfect_fit(changed(change), count, least) is not None:
        raise DataError(
            f"The model fits {problem.outcome!r} perfectly, up to rounding, which leaves no noise to "
            "estimate. Drop the predictor that the outcome was computed from, or give "
            "Priors(sigma=Fixed(value))."
        )


def check_separation(problem: Problem, priors: ModelPriors, fixed: Floats, open_side: Floats) -> None:
    """A direction in which no cell's likelihood falls. A flat prior does not stop there."""
    flat = [column for column, prior in enumerate(priors.coefficients) if isinstance(prior, Flat)]
    mixed = open_side == 0
    if not flat or mixed.all():
        return
    from scipy.optimize import linprog

    columns = (fixed[flat] / np.abs(fixed[flat]).max(axis=1, keepdims=True)).T
    signed = columns[~mixed] * open_side[~mixed, None]
    best = linprog(
        -signed.sum(axis=0), -signed, np.zeros(len(signed)), columns[mixed], np.zeros(mixed.sum()), (-1, 1)
    )
    if best.x is not None and signed.sum(axis=0) @ best.x > 1e-6:
        names = listing([problem.fixed_names[flat[j]] for j in np.flatnonzero(np.abs(best.x) > 1e-8)])
        raise PriorError(
            f"The posterior is improper: {names} can {problem.family.wording.separation}, and the prior "
            "is flat. Give a proper prior such as Normal(0, 2.5), or leave it to the default."
        )


def check_solution(problem: Problem, solution: Solution) -> None:
    """An error above `tol`, and default priors that the data push against."""
    posterior = solution.posterior
    if not posterior.error <= posterior.tol:
        remedy = problem.family.accuracy_advice(posterior.error)
        size = f"about {posterior.error:.2g} posterior sds, above tol={posterior.tol:g}"
        warn(f"The numerical error is {size}. {remedy}", AccuracyWarning)
    mean, sd = posterior.scale_moments()
    for prior, place, _ in posterior.solver.space.scales:
        name = problem.scale_names[place]
        if name not in solution.priors.defaults or not isinstance(prior, HalfNormal):
            continue
        # The prior's slope times the posterior sd is how many sds it has moved the scale.
        if mean[place] > 3 * prior.scale and mean[place] * sd[place] / prior.scale**2 > 0.5:
            warn(f"The default prior {prior!r} holds {name} down, at {mean[place]:.3g}. Give a wider one.")


def _estimates_sigma(priors: ModelPriors) -> bool:
    return priors.sigma is not None and not isinstance(priors.sigma, Fixed)
