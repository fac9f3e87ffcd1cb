"""What the statistics say of the columns: moments for default priors, and what the data cannot determine."""

import numpy as np

from quadmix.arrays import Floats
from quadmix.priors.defaults import DataMoments
from quadmix.solvers.gaussian.lead import Lead
from quadmix.solvers.linalg import cholesky
from quadmix.solvers.reduction.statistics import Statistics

_SINGULAR = 1e-13


def centred_products(statistics: Statistics, centre: Floats) -> tuple[Floats, Floats]:
    """The means of [X, y], and their cross-products about the means."""
    sums = statistics.plain[0, 1:]
    return centre + sums / statistics.count, statistics.plain[1:, 1:] - np.outer(
        sums, sums
    ) / statistics.count


def data_moments(statistics: Statistics, centre: Floats, fixed: int) -> DataMoments:
    """Of y and the first `fixed` columns; those after them carry group means, which have no default prior."""
    count, spreads = statistics.count, statistics.spreads
    mean, products = centred_products(statistics, centre)

    def sizes(means: Floats, squares: Floats) -> tuple[Floats, Floats]:
        return np.sqrt(squares / max(count - 1, 1)), np.sqrt(means**2 + squares / count)

    sd, rms = sizes(mean, np.diag(products).clip(min=0.0))
    effects = [sizes(spread.mean, spread.squares) for spread in spreads]
    return DataMoments(
        y_mean=float(mean[-1]),
        y_sd=float(sd[-1]),
        y_rms=float(rms[-1]),
        fixed_mean=mean[:fixed],
        fixed_sd=sd[:fixed],
        fixed_rms=rms[:fixed],
        constant=constant_combination(mean[:fixed], products[:fixed, :fixed]),
        effect_mean=tuple(spread.mean for spread in spreads),
        effect_sd=tuple(own[0] for own in effects),
        effect_rms=tuple(own[1] for own in effects),
    )


def _null_space(products: Floats) -> tuple[Floats, Floats]:
    """(columns, count) an orthonormal basis of the null space of the scaled columns, and their norms."""
    norms = np.sqrt(np.where(np.diag(products) > 0, np.diag(products), 1.0))
    scaled = products / norms / norms[:, None]
    try:
        np.linalg.cholesky(scaled - _SINGULAR * np.eye(len(norms)))
        return np.zeros((len(norms), 0)), norms
    except np.linalg.LinAlgError:
        values, vectors = np.linalg.eigh(scaled)
        return vectors[:, values < _SINGULAR], norms


def constant_combination(mean: Floats, products: Floats) -> Floats | None:
    """The c with X c = 1, if there is one."""
    constant = np.flatnonzero((np.diag(products) <= 0) & (mean != 0))
    if len(constant):
        return np.where(np.arange(len(mean)) == constant[0], 1 / mean[constant[0]], 0.0)
    null, norms = _null_space(products)
    levels = (mean / norms) @ null  # the constant value of each null combination
    if levels @ levels < 1e-12 * ((mean / norms) ** 2).sum() + 1e-20:
        return None
    combination = null @ levels / (levels @ levels)
    return np.where(np.abs(combination) > 1e-6 * np.abs(combination).max(), combination / norms, 0.0)


def undetermined(mean: Floats, products: Floats, count: float) -> list[int]:
    """The columns that take part in a combination which is zero in every row."""
    varying = np.diag(products) > 0
    null, norms = _null_space(products[np.ix_(varying, varying)])
    # These combinations are constant. With the constant columns, all but one of them can be made zero.
    constants = np.zeros((len(mean), null.shape[1] + int((~varying).sum())))
    constants[varying, : null.shape[1]] = null
    constants[~varying, null.shape[1] :] = np.eye(int((~varying).sum()))
    sizes = np.where(mean == 0, 1.0, np.abs(mean) * np.sqrt(count))
    sizes[varying] = norms
    levels = (mean / sizes) @ constants
    if np.linalg.norm(levels) > 1e-7 * np.linalg.norm(mean[varying] / norms) + 1e-7 / np.sqrt(count):
        constants -= np.outer(constants @ levels, levels / (levels @ levels))
    return [int(column) for column in np.flatnonzero(np.abs(constants).max(axis=1, initial=0.0) > 1e-9)]


def perfect_fit(lead: Lead, count: float, least: float) -> Floats | None:
    """(K,) coefficients that leave no residual although there are rows to spare; None if there are none.

    A residual sum of squares under `least`, or under the rounding of the cross-products, counts as none.
    """
    within, totals = lead.within, lead.totals
    used = np.append(np.diag(within)[:-1] > 1e-13 * totals[:-1], True)
    products = within[np.ix_(used, used)]
    floor = least + 2e-15 * products[-1, -1]
    norms = np.sqrt(np.diag(products) + 1e-300)
    scaled = products / norms / norms[:, None]
    # The usual case needs no eigenvalues: a ridge on the columns leaves a clear residual.
    ridged = scaled + 1e-10 * np.diag(np.arange(len(norms), 0, -1) > 1)
    if cholesky(ridged[None], np.ones((1, len(norms))))[0, -1, -1] > 1e-2 and products[-1, -1] > 1e6 * floor:
        return None
    values, vectors = np.linalg.eigh(scaled[:-1, :-1])
    seen = values > 1e-11
    fitted = vectors[:, seen].T @ scaled[:-1, -1] / values[seen]
    residual = (1 - fitted**2 @ values[seen]) * products[-1, -1]
    rank = int(seen.sum()) + np.count_nonzero(np.einsum("aac->ac", lead.roots)[:, lead.classes])
    if count <= rank or residual > floor * (1 + fitted @ fitted):
        return None
    coefficients = np.zeros(len(used) - 1)
    coefficients[used[:-1]] = -vectors[:, seen] @ fitted * norms[-1] / norms[:-1]
    return coefficients
