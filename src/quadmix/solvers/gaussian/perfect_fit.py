"""Whether the columns reproduce the outcome exactly, which leaves no noise to estimate."""

import numpy as np

from quadmix.arrays import Floats
from quadmix.linalg.stacks import cholesky
from quadmix.solvers.gaussian.block_lead import BlockLead
from quadmix.solvers.gaussian.lead import Lead
from quadmix.solvers.gaussian.sparse_lead import WIDE, SparseLead


def perfect_fit(lead: Lead, count: float, least: float) -> Floats | None:
    """Least-squares coefficients (K,) that leave no residual although rows exceed the rank; or else None.

    y is regressed on the other columns within the lead's levels, by a pseudo-inverse. A residual sum of
    squares under `least`, or under the rounding of the cross-products, counts as none.
    """
    if isinstance(lead, SparseLead):
        return _perfect_sparse_fit(lead, count, least)
    assert isinstance(lead, BlockLead)
    within, totals = lead.within, lead.totals
    # A column with under 1e-13 of its squares within levels lies in the lead's span, up to rounding.
    used = np.append(np.diag(within)[:-1] > 1e-13 * totals[:-1], True)
    products = within[np.ix_(used, used)]
    floor = least + 2e-15 * products[-1, -1]  # about ten EPS of y's squares
    norms = np.sqrt(np.diag(products) + 1e-300)
    scaled = products / norms / norms[:, None]
    # The usual case needs no eigenvalues: with a slight ridge against collinearity, the last pivot shows a
    # residual of over 1% of y's norm.
    ridged = scaled + 1e-10 * np.diag(np.arange(len(norms), 0, -1) > 1)
    if cholesky(ridged[None], np.ones((1, len(norms))))[0, -1, -1] > 1e-2 and products[-1, -1] > 1e6 * floor:
        return None
    values, vectors = np.linalg.eigh(scaled[:-1, :-1])
    kept = values > 1e-11  # the pseudo-inverse's cut-off, five digits above rounding
    fitted = vectors[:, kept].T @ scaled[:-1, -1] / values[kept]
    residual = (1 - fitted**2 @ values[kept]) * products[-1, -1]
    rank = int(kept.sum()) + np.count_nonzero(np.einsum("aac->ac", lead.roots)[:, lead.classes])
    if count <= rank or residual > floor * (1 + fitted @ fitted):
        return None
    coefficients = np.zeros(len(used) - 1)
    coefficients[used[:-1]] = -vectors[:, kept] @ fitted * norms[-1] / norms[:-1]
    return coefficients


def _perfect_sparse_fit(lead: SparseLead, count: float, least: float) -> Floats | None:
    """`perfect_fit` for a sparse lead, whose effects always keep a wide prior.

    With no noise, the residual sum of squares is that prior's penalty alone, so a tenfold sd divides it by
    100: the test is 0.0105, for 5% of slack. A residual over 1e-4 of y's squares is far above the 1e-8 that
    `WIDE` leaves, and needs no second look.
    """

    def residual(sums: Floats) -> tuple[float, Floats]:
        norms = np.sqrt(lead.totals[:-1] + 1e-300)
        coefficients = -np.linalg.lstsq(
            sums[:-1, :-1] / norms / norms[:, None], sums[:-1, -1] / norms, 1e-13
        )[0]
        return float(sums[-1, -1] + sums[-1, :-1] @ (coefficients / norms)), coefficients / norms

    wide = residual(lead.within)[0]
    if count <= lead.used_columns or wide > 1e-4 * lead.totals[-1] + least:
        return None
    wider, coefficients = residual(lead.unexplained(10 * WIDE))
    return coefficients if wider < 0.0105 * wide + 1e-14 * lead.totals[-1] + least else None
