"""The means and spreads of the columns, from the statistics of the rows."""

import numpy as np

from quadmix.arrays import Floats
from quadmix.priors.defaults import DataMoments
from quadmix.solvers.reduction.collinearity import constant_combination
from quadmix.solvers.reduction.statistics import Statistics


def centred_products(statistics: Statistics, centre: Floats) -> tuple[Floats, Floats]:
    """The means (p + 1,) of [X, y], and their cross-products about the means (p + 1, p + 1)."""
    sums = statistics.plain[0, 1:]
    return centre + sums / statistics.count, statistics.plain[1:, 1:] - np.outer(
        sums, sums
    ) / statistics.count


def data_moments(statistics: Statistics, centre: Floats, fixed: int) -> DataMoments:
    """The means, sds and root mean squares that set default priors, of y, X and each term's columns.

    Only the first `fixed` columns of X count; those after them carry group means, which have no default
    prior.
    """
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
        effect_sd=tuple(sd for sd, _ in effects),
        effect_rms=tuple(rms for _, rms in effects),
    )
