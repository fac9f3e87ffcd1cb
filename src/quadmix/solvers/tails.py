"""Which moments exist.

When a set of scales grows without bound, the likelihood falls like scale^−r, where r is the rank that their
columns add to those with flat priors. With priors that fall like scale^−a, moment k exists if
r + Σ (a − 1) > k. Coefficients that the data cannot see then spread as widely as the scales do.

The sd of AR1 can also grow while 1 − rho falls like sd^−2. Only the effects' common level then spreads, so r
is the rank of that; and the mass that Beta(a, b) leaves so near to 1 adds 2 b to the prior's power.
"""

from dataclasses import dataclass
from itertools import combinations, product
from typing import NamedTuple

import numpy as np

from quadmix.arrays import Floats, Ints
from quadmix.errors import PriorError
from quadmix.priors.distributions import Beta, tail_power
from quadmix.priors.resolve import ModelPriors
from quadmix.solvers.gaussian.lead import Lead
from quadmix.solvers.gaussian.sparse_lead import WeightedLead
from quadmix.solvers.layout import Layout

# A term with this many more columns than there are flat priors is taken to have both moments, which need a
# rank of only 3. That spares an eigendecomposition of a large term.
_AMPLE = 100


@dataclass(frozen=True)
class Tails:
    orders: Ints  # for each printed scale, how many of its mean and variance are finite
    directions: Floats  # (count, q J + K + 1) along which the coefficients have an infinite variance


class _Heavy(NamedTuple):
    """A scale whose prior density falls like scale^−power."""

    place: int  # among the printed scales
    power: float
    columns: Ints  # among the lead's effects and then β; none for sigma
    level: int = 0  # of a sigma
    series: int = 0  # if its columns are those of so many AR1 terms, each of which moves only as a whole


def find_tails(
    priors: ModelPriors,
    names: tuple[str, ...],
    layout: Layout,
    lead: Lead,
    flat: Floats,
    count: float,
) -> Tails:
    """Which moments are finite, from the margin r + Σ (a − 1) of each set of heavy-tailed scales.

    In a set with a sigma, each of its rows counts in r, and the columns' rank is taken on the other rows.
    `flat` (p, flat priors) spans the fixed effects with no prior, and `count` is the rows. Raises
    `PriorError` if a margin is not positive: the posterior is improper.
    """
    effects, k = lead.effect_count, sum(layout.widths)
    total = effects + len(lead.totals)
    orders, directions = np.full(len(names), 2), [np.zeros((0, total))]
    heavy = _heavy(priors, layout, effects)
    if priors.shape is not None:  # as it grows, the likelihood levels off at the Poisson's
        if (power := tail_power(priors.shape)) <= 1:
            raise PriorError(
                "The posterior is improper: no data can bound the shape from above. Give it a proper prior, "
                "such as LogNormal(0, 1.5), or leave it to the default."
            )
        orders[-1] = np.ceil(min(power - 1, 3) - 1e-9) - 1
    flats = np.zeros((flat.shape[1], total))
    flats[:, effects + k : -1] = flat.T
    parts, counts = (
        (lead.parts, lead.counts) if isinstance(lead, WeightedLead) else ([lead], np.array([count]))
    )
    # Every subset of up to 8 scales, which is 255; of more, only singles, pairs and the whole set.
    sizes = range(1, len(heavy) + 1) if len(heavy) <= 8 else (1, 2, len(heavy))
    subsets = (subset for size in sizes for subset in combinations(heavy, size))
    for chosen in (ways for subset in subsets for ways in product(*subset)):
        margin = sum(scale.power - 1 for scale in chosen)
        if margin > 2:
            continue
        columns = np.concatenate([scale.columns[: 0 if scale.series else None] for scale in chosen])
        noisy = [scale.level for scale in chosen if not len(scale.columns)]
        margin += float(counts[noisy].sum()) - len(flats)
        if len(columns) > len(flats) + _AMPLE * len(chosen) or margin > 2:
            continue
        wholes = [own for scale in chosen if scale.series for own in np.split(scale.columns, scale.series)]
        levels = [np.isin(np.arange(total), own) for own in wholes]
        span = np.vstack([flats, np.arange(total) == columns[:, None], *levels])
        others = [part.gram(span) for level, part in enumerate(parts) if level not in noisy]
        null = _null_directions(span, np.sum(others, axis=0)) if others else span
        margin += len(span) - len(null)
        places = [scale.place for scale in chosen]
        if margin <= 1e-9:  # zero, to the rounding of fractional powers
            listed = " and ".join(names[place] for place in places)
            raise PriorError(
                f"The posterior is improper: the data are too few to bound {listed} under a prior so flat. "
                "Give it a proper prior, such as HalfNormal(scale), or leave it to the default."
            )
        orders[places] = np.minimum(orders[places], int(np.ceil(margin - 1e-9)) - 1)
        directions += [null] * (margin <= 2)
    return Tails(orders, np.vstack(directions))


def _heavy(priors: ModelPriors, layout: Layout, effects: int) -> list[list[_Heavy]]:
    """The ways to grow of each scale whose prior falls like a power. `effects` counts the lead's effects."""
    starts, path = layout.scale_starts, layout.path
    by_place: dict[int, list[_Heavy]] = {}
    if any(tail_power(prior) < np.inf for sds in priors.sds for prior in sds):
        columns = layout.by_term(np.arange(effects).reshape(max(layout.lead_size, 1), 1, -1))
        for term, span in layout.rest_spans.items():
            columns[term] = effects + np.arange(span.start, span.stop)[None]
        for term in (*path.lead, *path.rest):
            for e, prior in enumerate(sds := priors.sds[layout.owners[term]]):
                if tail_power(prior) < np.inf:
                    one = _Heavy(starts[term] + e, tail_power(prior), columns[term][0, e :: len(sds)])
                    by_place.setdefault(one.place, []).append(one)
    heavy = {
        place: [same[0]._replace(columns=np.concatenate([one.columns for one in same]))]
        for place, same in by_place.items()
    }
    for term, shape in enumerate(layout.shapes):
        rho, ways = priors.rhos.get(layout.owners[term]), heavy.get(starts[term], [])
        if len(ways) == 1 and isinstance(rho, Beta) and rho.high == 1 and not shape.hidden:
            ways.append(ways[0]._replace(power=ways[0].power + 2 * rho.b, series=len(by_place[starts[term]])))
    for level, sigma in enumerate(priors.sigmas.values() or [priors.sigma]):
        if sigma is not None and tail_power(sigma) < np.inf:
            place = starts[-1] + level
            heavy[place] = [_Heavy(place, tail_power(sigma), np.zeros(0, dtype=np.intp), level)]
    return [*heavy.values()]


def _null_directions(span: Floats, gram: Floats) -> Floats:
    """A basis of the combinations of the rows of `span` that change no fitted value: (count, columns).

    They are the null vectors of the fitted values' `gram` matrix, scaled to a unit diagonal. An eigenvalue
    under 1e-11 counts as zero, which leaves five digits for the rounding of the cross-products. Entries under
    1e-7 are cleared, so that rounding does not draw other coefficients in.
    """
    norms = np.sqrt(np.where(np.diag(gram) > 0, np.diag(gram), 1.0))
    values, vectors = np.linalg.eigh(gram / norms / norms[:, None])
    null = vectors[:, values < 1e-11]
    directions: Floats = (np.where(np.abs(null) > 1e-7, null, 0.0) / norms[:, None]).T @ span
    return directions
