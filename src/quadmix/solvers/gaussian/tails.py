"""Which moments exist.

When a set of scales grows without bound, the likelihood falls like scale^−r, where r is the rank that their
columns add to those with flat priors. With priors that fall like scale^−a, moment k exists if
r + Σ (a − 1) > k. Coefficients that the data cannot see then spread as widely as the scales do.
"""

from dataclasses import dataclass
from itertools import combinations
from typing import NamedTuple

import numpy as np

from quadmix.arrays import Floats, Ints
from quadmix.errors import PriorError
from quadmix.priors.distributions import tail_power
from quadmix.priors.resolve import ModelPriors
from quadmix.solvers.gaussian.lead import Lead
from quadmix.solvers.linalg import dense
from quadmix.solvers.paths import Path

_AMPLE = 100  # a term with this many more columns than there are flat priors has every moment


@dataclass(frozen=True)
class Tails:
    orders: Ints  # for each printed scale, how many of its mean and variance are finite
    directions: Floats  # (count, q J + K + 1) along which the coefficients have an infinite variance


class _Heavy(NamedTuple):
    place: int
    power: float
    columns: Ints  # among the lead's effects and then β; none for sigma


def find_tails(
    priors: ModelPriors,
    names: tuple[str, ...],
    path: Path,
    lead: Lead,
    widths: tuple[int, ...],
    flat: Floats,
    count: float,
) -> Tails:
    """`flat` (p, flat priors) spans the fixed effects with no prior. Raises if the posterior is improper."""
    effects, k = lead.rows.shape[1], sum(widths)
    total = effects + len(lead.within)
    orders, directions = np.full(len(names), 2), [np.zeros((0, total))]
    heavy = _heavy(priors, path, len(lead.classes), widths, effects)
    flats = np.zeros((flat.shape[1], total))
    flats[:, effects + k : -1] = flat.T
    sizes = range(1, len(heavy) + 1) if len(heavy) <= 8 else (1, 2, len(heavy))
    for chosen in (subset for size in sizes for subset in combinations(heavy, size)):
        margin = sum(scale.power - 1 for scale in chosen)
        if margin > 2:
            continue
        columns = np.concatenate([scale.columns for scale in chosen])
        with_sigma = not len(chosen[-1].columns)
        if len(columns) > len(flats) + _AMPLE * len(chosen) or (
            with_sigma and margin + count - len(flats) > 2
        ):
            continue
        span = np.vstack([flats, np.arange(total) == columns[:, None]])
        unseen = span if with_sigma else _unseen(span, lead)
        margin += (count if with_sigma else len(span) - len(unseen)) - len(flats)
        places = [scale.place for scale in chosen]
        if margin <= 1e-9:
            listed = " and ".join(names[place] for place in places)
            raise PriorError(
                f"The posterior is improper: the data are too few to bound {listed} under a prior so flat. "
                "Give it a proper prior, such as HalfNormal(scale), or leave it to the default."
            )
        orders[places] = np.minimum(orders[places], int(np.ceil(margin - 1e-9)) - 1)
        directions += [unseen] * (margin <= 2)
    return Tails(orders, np.vstack(directions))


def _heavy(
    priors: ModelPriors, path: Path, levels: int, widths: tuple[int, ...], effects: int
) -> list[_Heavy]:
    starts = np.cumsum([0, *(len(own) * (len(own) + 1) // 2 for own in priors.sds)])
    heavy, effect, column = [], 0, effects
    for term in (*path.lead, *path.rest):
        size = len(priors.sds[term])
        width = 0 if term in path.lead else widths[path.rest.index(term)]
        for e, prior in enumerate(priors.sds[term]):
            if tail_power(prior) < np.inf:
                own = (
                    np.arange(column + e, column + width, size)
                    if width
                    else (effect + e) * levels + np.arange(levels)
                )
                heavy.append(_Heavy(starts[term] + e, tail_power(prior), own))
        effect, column = effect + size * (not width), column + width
    if priors.sigma is not None and tail_power(priors.sigma) < np.inf:
        heavy.append(_Heavy(starts[-1], tail_power(priors.sigma), np.zeros(0, dtype=np.intp)))
    return heavy


def _unseen(span: Floats, lead: Lead) -> Floats:
    """The directions within the rows of `span` that change no fitted value."""
    effects, size = lead.rows.shape[1], len(lead.roots)
    own, other = span[:, :effects].reshape(len(span), size, -1), span[:, effects:]
    between = np.einsum("abj,nbj->naj", lead.roots[:, :, lead.classes], own).reshape(len(span), -1)
    between += dense(other @ lead.rows)
    gram = between @ between.T + other @ lead.within @ other.T
    norms = np.sqrt(np.where(np.diag(gram) > 0, np.diag(gram), 1.0))
    values, vectors = np.linalg.eigh(gram / norms / norms[:, None])
    null = vectors[:, values < 1e-11]
    directions: Floats = (np.where(np.abs(null) > 1e-7, null, 0.0) / norms[:, None]).T @ span
    return directions
