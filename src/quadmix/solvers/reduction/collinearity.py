"""The combinations of the fixed columns that are constant or zero, which the data cannot determine."""

import numpy as np

from quadmix.arrays import Floats

# An eigenvalue of cross-products with a unit diagonal counts as zero below this: 450 EPS, for their rounding.
_SINGULAR = 1e-13


def _null_space(products: Floats) -> tuple[Floats, Floats]:
    """The null space of cross-products scaled to a unit diagonal, and the columns' norms that scaled them.

    The basis is orthonormal, (columns, count). A Cholesky factor proves full rank without the eigenvalues.
    """
    norms = np.sqrt(np.where(np.diag(products) > 0, np.diag(products), 1.0))
    scaled = products / norms / norms[:, None]
    try:
        np.linalg.cholesky(scaled - _SINGULAR * np.eye(len(norms)))
        return np.zeros((len(norms), 0)), norms
    except np.linalg.LinAlgError:
        values, vectors = np.linalg.eigh(scaled)
        return vectors[:, values < _SINGULAR], norms


def constant_combination(mean: Floats, products: Floats) -> Floats | None:
    """The c (p,) with X c = 1, or None, from X's means (p,) and centred cross-products (p, p).

    A null vector v of the centred products makes X v the constant meanᵀ v, so one is sought for which that is
    not zero. Anything under a millionth of its scale counts as zero, as columns are null only to √_SINGULAR.
    """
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
    """The columns that take part in some X v = 0, from X's means (p,) and centred cross-products (p, p).

    Such a v is a null vector of the centred products with meanᵀ v = 0. Relative to the columns' sizes, a
    constant under 1e-7 (about √_SINGULAR) and an entry of v under 1e-9 are taken for rounding.
    """
    varying = np.diag(products) > 0
    null, norms = _null_space(products[np.ix_(varying, varying)])
    # These combinations are constant. With the constant columns, all but one of them can be made zero.
    constants = np.zeros((len(mean), null.shape[1] + int((~varying).sum())))
    constants[varying, : null.shape[1]] = null
    constants[~varying, null.shape[1] :] = np.eye(int((~varying).sum()))
    sizes = np.where(mean == 0, 1.0, np.abs(mean) * np.sqrt(count))
    sizes[varying] = norms
    levels = (mean / sizes) @ constants
    involved = np.abs(null).max(axis=1, initial=0.0) > 1e-9
    if np.linalg.norm(levels) > 1e-7 * (np.linalg.norm((mean[varying] / norms)[involved]) + count**-0.5):
        constants -= np.outer(constants @ levels, levels / (levels @ levels))
    return [int(column) for column in np.flatnonzero(np.abs(constants).max(axis=1, initial=0.0) > 1e-9)]
