"""From the first statistics of the rows to the priors, and to the checks of the design."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from quadmix.arrays import Floats
from quadmix.fitting import checks
from quadmix.fitting.far_from_zero import check_products
from quadmix.fitting.problem import Problem
from quadmix.linalg.stacks import EPS
from quadmix.priors.defaults import CentredColumns, DataMoments, Defaults
from quadmix.priors.names import sigma_names
from quadmix.priors.resolve import ModelPriors, resolve
from quadmix.solvers.reduction.collinearity import constant_combination
from quadmix.solvers.reduction.column_moments import centred_products
from quadmix.solvers.reduction.statistics import Recipe, Statistics
from quadmix.solvers.working_columns import centring

# Cross-products lose the square of `Margins.growth`. Past this, the rows are centred before they are summed.
_MOST_GROWTH = 3e3


class Prepared(NamedTuple):
    moments: DataMoments
    priors: ModelPriors
    frame: Floats | None  # see `Layout`; only where products of predictors far from zero need one
    collinear: tuple[int, ...]  # the columns that a warning has named


def prepare(
    problem: Problem,
    moments: DataMoments,
    statistics: Statistics,
    recipe: Recipe,
    reduce: Callable[[Recipe], Statistics],
    *,
    intercepts: tuple[Floats, float] | None = None,
    shape_mean: float | None = None,
) -> Prepared:
    """`statistics` are what `reduce` gave for `recipe`. It is called again only if they lack digits.

    The last two arguments are those of `Defaults`.
    """
    check_products(problem)
    own, centre, margins = len(problem.fixed_names), recipe.centre, problem.origins.margins
    mean, products = centred_products(statistics, centre)
    centred, frame = None, None
    if margins is not None:
        change = np.eye(len(centre))
        change[:own, :own] = margins.centring
        means = moments.fixed_mean @ margins.centring
        if margins.growth.max() <= _MOST_GROWTH:
            squares = np.diag(change.T @ products @ change)[:own]
            noise = 1e-14 * (np.sqrt(np.diag(products).clip(min=0.0)) @ np.abs(change))[:own] ** 2
            squares = np.where(squares > noise, squares, 0.0)
        else:
            frame = change @ centring(replace(moments, fixed_mean=means), centre)[1]
            mean, products = _read_centred(change, mean, recipe, reduce)
            means, squares = mean[:own], np.diag(products)[:own]
            moments = replace(moments, constant=constant_combination(means, products[:own, :own]))
        centred = CentredColumns(margins.mixing, means, np.sqrt(squares / max(statistics.count - 1, 1)))
    priors = resolve(
        problem.priors,
        problem.expansion,
        Defaults(moments, centred, statistics.mean_precision, intercepts, shape_mean),
        has_sigma=problem.has_sigma,
        without_sigma=problem.family.wording.without_sigma,
        group_means=problem.group_means,
        sigma_counts=dict(zip(sigma_names(problem.family), statistics.sigma_counts, strict=True)),
    )
    checks.check_outcome(problem, moments, priors)
    collinear = checks.check_columns(problem, mean[:-1], products[:-1, :-1], statistics.count, priors)
    checks.check_levels(problem, problem.respondents or statistics.count, priors)
    return Prepared(moments, priors, frame, tuple(collinear))


def _read_centred(
    change: Floats, mean: Floats, recipe: Recipe, reduce: Callable[[Recipe], Statistics]
) -> tuple[Floats, Floats]:
    """As `centred_products`, of the columns [X, y] @ `change`. `mean` is that of [X, y]."""
    mix = np.eye(len(change) + 1)
    mix[0, 1:], mix[1:, 1:] = (recipe.centre - mean) @ change, change
    statistics = reduce(replace(recipe, mix=mix))
    means, products = centred_products(statistics, mean @ change)
    # A column that centring makes constant keeps the rounding of its parts.
    varies = np.diag(products) > statistics.count * (EPS * np.abs(mean) @ np.abs(change)) ** 2
    return means, products * np.outer(varies, varies)
