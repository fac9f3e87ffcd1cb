"""Whether an area's mean on the original scale has a posterior mean and variance.

Given a scale s that is free to move a person's u by x s, E y^k grows like exp(k² x² s² / 2) under a log, and
like s^(k / power) under a power. Far out, the likelihood of s falls only like s^−rank, so the prior decides
whether the integral over s converges. Where it diverges, the integrand usually first falls into a deep
valley. The integral up to there is then a stable number, and is what the nodes and the draws give.
"""

from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np

from quadmix.arrays import Bools, Floats, Matrix, systematic_sample, totals
from quadmix.design.rows import Indexed
from quadmix.priors.distributions import Fixed, HalfNormal, ScalePrior, log_density_of_log
from quadmix.priors.names import SIGMA, sd_names
from quadmix.results.back_transform import Transformation
from quadmix.results.parameters import flat_priors
from quadmix.results.prediction.census import CodedCensus
from quadmix.results.record import Record

_STEPS = np.linspace(0, 30, 301)  # in the log of a scale, from its posterior median
_DEEP = 7.0  # a valley in the log of the integrand: a thousandth of its peak


class _FreeScale(NamedTuple):
    name: str
    prior: ScalePrior
    rank: float  # the rows or levels that inform it
    reach: Floats  # (areas,) the largest |x| among an area's people


class InfiniteMoments(NamedTuple):
    infinite: Bools  # (2, areas) the mean and the variance: they diverge, with no valley to stop at
    with_median: Bools  # (2, areas) those of the area's median do too
    causes: list[str]  # the scales that make them so
    cut_off: list[str]  # scales with a long-tailed prior, under which the mean diverges past a deep valley


def infinite_moments(census: CodedCensus, transformation: Transformation) -> InfiniteMoments:
    record, power = census.cells.record, transformation.power
    shape = (2, len(census.index))
    found = InfiniteMoments(np.full(shape, power < 0), np.zeros(shape, bool), [], [])
    if power < 0:
        return found
    weights, nodes = record.posterior.scale_nodes()
    medians = dict(zip(record.scale_names, np.median(nodes[systematic_sample(weights, 501)], 0), strict=True))
    for scale in _scales(census):
        if isinstance(scale.prior, Fixed) or not scale.reach.any():
            continue
        median = medians[scale.name]
        likelihood = -scale.rank * (_STEPS + np.expm1(-2 * _STEPS) / 2)
        posterior = likelihood + log_density_of_log(scale.prior, np.log(median) + _STEPS)
        # Two digits of the reach are enough, and leave few values to try.
        with np.errstate(divide="ignore"):
            logs, which = np.unique(np.round(np.log(scale.reach), 2), return_inverse=True)
        spread = np.exp(logs)[:, None] * median / abs(transformation.outer.slope)
        for k in (1, 2):
            growth = k / power * _STEPS * (spread > 0) if power else (k * spread * np.exp(_STEPS)) ** 2 / 2
            integrand = posterior + growth
            diverges = integrand[:, -1] > integrand[:, -2] - 1e-6
            deep = (np.maximum.accumulate(integrand, axis=1) - integrand).max(axis=1) > _DEEP
            found.infinite[k - 1 :] |= (diverges & ~deep)[which]
            # A group effect moves all its people at once, but a residual only one.
            if scale.name not in (SIGMA, *record.priors.sigmas) or not isinstance(scale.prior, HalfNormal):
                found.with_median[k - 1 :] |= (diverges & ~deep)[which]
            if (diverges & ~deep).any() and scale.name not in found.causes:
                found.causes.append(scale.name)
            if k == 1 and (diverges & deep).any() and not isinstance(scale.prior, HalfNormal):
                found.cut_off.append(scale.name)
    return found


def _sigma_counts(record: Record) -> Iterable[float]:
    """The fitted rows of each level that has a sigma."""
    if record.rows is None:
        assert record.statistics is not None
        return record.statistics.counts
    assert record.rows.sigma_level is not None
    return totals(record.rows.sigma_level.astype(np.intp), record.rows.counts)


def _scales(census: CodedCensus) -> Iterator[_FreeScale]:
    """Sigma, and the sds of terms with a level that no fitted row pins down."""
    record, rows = census.cells.record, census.cells.rows
    flat, inhabited = len(set(flat_priors(record)) & set(record.fixed_names)), census.shares > 0

    def largest(values: Any) -> Floats:
        out = np.zeros(len(census.index))
        np.maximum.at(out, census.areas, values * inhabited)
        return out

    if record.priors.sigmas:
        sizes = record.family.sizes(rows)
        for (name, prior), count, own in zip(
            record.priors.sigmas.items(), _sigma_counts(record), sizes.T, strict=True
        ):
            yield _FreeScale(name, prior, max(count - flat, 0), largest(np.sqrt(own)))
    elif record.priors.sigma is not None:
        counts = None if record.rows is None else record.rows.counts
        rank = (record.report.used if counts is None else counts.sum()) - flat
        yield _FreeScale(SIGMA, record.priors.sigma, rank, largest(np.sqrt(record.family.sizes(rows))))
    for t, (term, group) in enumerate(zip(record.terms, rows.groups, strict=True)):
        fitted = None if record.rows is None else record.rows.groups[t]
        if term.kind == "members":
            yield from _of_members(record, t, group, largest, flat)
        if not isinstance(group, Indexed):
            continue
        seen = np.arange(max(group.codes.max() + 1, len(term.levels))) < len(term.levels)
        if isinstance(fitted, Indexed):
            seen &= np.bincount(fitted.codes, minlength=len(seen)) > 0
        if (free := ~seen[group.codes]).any():
            for e, (name, prior) in enumerate(zip(sd_names(term), record.priors.sds[t], strict=True)):
                reach = largest(free * (1.0 if group.values is None else np.abs(group.values[:, e])))
                yield _FreeScale(name, prior, seen.sum() - min(flat, 1), reach)


def _of_members(
    record: Record, t: int, group: Matrix, largest: Callable[[Floats], Floats], flat: int
) -> Iterator[_FreeScale]:
    """The sds of a term of mm(). Its new levels reach a row by the root of their squared weights' sum."""
    term = record.terms[t]
    new = group[:, len(term.levels) * term.size :]
    for e, (name, prior) in enumerate(zip(sd_names(term), record.priors.sds[t], strict=True)):
        if (own := new[:, e :: term.size]).nnz:
            yield _FreeScale(
                name, prior, len(term.levels) - min(flat, 1), largest(np.sqrt((own * own).sum(axis=1)))
            )
