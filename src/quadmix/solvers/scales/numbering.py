"""Which coordinate stands for each scale, and where each scale is printed."""

from typing import NamedTuple

import numpy as np

from quadmix.arrays import Floats, Ints
from quadmix.priors.distributions import Beta, Fixed, RhoPrior, ScalePrior
from quadmix.priors.resolve import ModelPriors


class Scale(NamedTuple):
    """An sd, or the dispersion: sigma or a shape."""

    prior: ScalePrior
    place: int  # among the printed scales
    axis: int | None  # among the coordinates; None if it is fixed, or is the inner axis


class Rho(NamedTuple):
    """The unknown of a structure. The tanh of its coordinate runs over the prior's range."""

    prior: RhoPrior
    place: int
    axis: int | None  # None if it is fixed

    def row(self, points: Floats) -> Floats:
        """(N, 1, 2) ρ and √(1 − ρ²), each to its last digit."""
        if isinstance(self.prior, Fixed):
            rho = np.full(len(points), self.prior.value)
            remainder = (1 - rho) * (1 + rho)
        else:
            low, high, x = self.prior.low, self.prior.high, points[:, self.axis]
            above, below = ((high - low) * np.exp(-np.logaddexp(0.0, side * x)) for side in (-2, 2))
            rho, remainder = low + above, (1 - high + below) * (1 + low + above)
        return np.column_stack([rho, np.sqrt(remainder)])[:, None]


class Numbering(NamedTuple):
    """The dictionaries are by term, in the order of the coordinates."""

    sds: dict[int, list[Scale]]
    cors: dict[int, slice]  # the axes of its correlations
    rhos: dict[int, Rho]
    other_sigmas: list[Scale]  # of the levels but the base, which count as sds
    dispersion: Scale | None
    places: Ints  # of each quantity of the integration, among the printed scales


def numbering(priors: ModelPriors, order: tuple[int, ...], relative: bool) -> Numbering:
    """The arguments are those of `ScaleSpace`."""
    sizes = [len(term_priors) for term_priors in priors.sds]
    starts = np.cumsum([0, *(size * (size + 1) // 2 + (t in priors.rhos) for t, size in enumerate(sizes))])
    places: list[int] = []

    def scale(prior: ScalePrior, place: int) -> Scale:
        if isinstance(prior, Fixed):
            return Scale(prior, place, None)
        places.append(place)
        return Scale(prior, place, len(places) - 1)

    sds, cors, rhos = {}, {}, {}
    for term in order:
        sds[term] = [scale(prior, starts[term] + e) for e, prior in enumerate(priors.sds[term])]
        if (rho := priors.rhos.get(term)) is not None:
            rhos[term] = Rho(rho, starts[term] + 1, len(places) if isinstance(rho, Beta) else None)
            places += [starts[term] + 1] * isinstance(rho, Beta)
        first = len(places)
        places += range(starts[term] + sizes[term] + (term in rhos), starts[term + 1])
        cors[term] = slice(first, len(places))
    others = [scale(prior, starts[-1] + level) for level, prior in priors.other_sigmas.items()]
    prior = priors.dispersion
    dispersion = None if prior is None else scale(prior, starts[-1] + priors.base)
    if dispersion and relative:
        dispersion = dispersion._replace(axis=None)
    return Numbering(sds, cors, rhos, others, dispersion, np.array(places, dtype=np.intp))


def free_count(priors: ModelPriors) -> int:
    """How many sds, correlations, rhos and dispersions are unknown."""
    scales = [prior for group in (*priors.sds, (priors.dispersion,)) for prior in group if prior is not None]
    return sum(
        not isinstance(prior, Fixed)
        for prior in (*scales, *priors.rhos.values(), *priors.other_sigmas.values())
    ) + sum(len(s) * (len(s) - 1) // 2 for s in priors.sds)
