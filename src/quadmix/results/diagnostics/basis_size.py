"""Whether the basis of a smooth is too small for its curve, as the weights of its k − 2 curves show.

A weight u with the prior sd τ uses 1 − var(u) / τ² of a degree of freedom. With many rows every curve uses
nearly all of them, a parabola too, so that alone says little. The basis is too small if, besides, its fastest
two curves are clearly needed and are no small part of the whole: the next ones would then be needed as well.
"""

import numpy as np

from quadmix.arrays import Floats
from quadmix.design.coding.encoder import Encoder
from quadmix.errors import warn
from quadmix.formula.special.thin_plate import DEFAULT_SIZE, MOST_SIZE, curve_sizes
from quadmix.priors.names import sd_names
from quadmix.results.parameters import combine, picks
from quadmix.results.record import Record

_USED = 0.9  # of the penalised degrees of freedom
# For the default k. The curves' sizes fall as 1 / k², so these are scaled by that for another.
_CLEAR = 5.0  # posterior sds from zero
_PART = 0.1  # of the root mean square of the penalised part


def check_basis_sizes(record: Record) -> None:
    """Warn of each smooth that a larger k would probably change."""
    if not isinstance(encoder := record.encoder, Encoder):
        return
    for t, grouping in enumerate(encoder.groupings):
        if (smooth := grouping.smooth) is None:
            continue
        state = encoder.states[smooth.call]
        k, most = state["cubes"].shape[1] + 2, min(len(state["knots"]), MOST_SIZE)
        if k >= most:
            continue
        # A row for each level of by=, and for each category.
        mean, sd, shrinkage = (values.reshape(-1, k - 2) for values in _weights(record, t))
        used, parts = (1 - shrinkage).mean(axis=1), np.abs(mean) * curve_sizes(state)
        scale = (DEFAULT_SIZE / k) ** 2
        is_clear = (np.abs(mean) > _CLEAR * max(scale, 1) * sd)[:, -2:].any(axis=1)
        is_large = parts[:, -2:].max(axis=1) > min(_PART * scale, 0.5) * np.linalg.norm(parts, axis=1)
        if (too_small := (used > _USED) & is_clear & is_large).any():
            freedom = 2 + (k - 2) * used[too_small].max()
            warn(
                f"{smooth.name} uses {freedom:.1f} of its k={k} degrees of freedom, and leans on its fastest "
                "bends. The true curve probably bends faster still, so the estimates are too smooth and "
                f"their intervals too narrow. Give it k={min(2 * k, most)} or more."
            )


def _weights(record: Record, t: int) -> tuple[Floats, Floats, Floats]:
    """The posterior mean and sd of each weight of a smooth, and its posterior variance over its prior's."""
    posterior, expansion, copies = record.posterior, record.expansion, record.expansion.copies
    positions = np.arange(*record.starts[[t * copies, (t + 1) * copies]]).reshape(copies, -1)
    names = [sd_names(term)[0] for s, term in enumerate(expansion.scale_terms) if expansion.source(s) == t]
    variance = np.mean(posterior.scale_moments()[0][[*map(record.scale_names.index, names)]] ** 2)
    if copies == 1:
        mean, sd = (values[positions] for values in posterior.coefficient_moments())
        return mean, sd, sd**2 / variance
    # The data know only the differences between categories.
    others = np.roll(positions, 1, axis=0)
    differences = picks(record, positions.ravel()) - picks(record, others.ravel())
    mean, sd = posterior.moments(combine(record, differences))
    return mean, sd, sd**2 / (2 * variance)
