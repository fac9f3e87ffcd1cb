"""The coordinates in which the sds and correlations are integrated, and their prior density."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from quadmix.arrays import Floats, Ints
from quadmix.integration.target import Quantities
from quadmix.priors.distributions import (
    Fixed,
    HalfNormal,
    ScalePrior,
    lkj_log_normaliser,
    log_density_of_log,
    support,
)
from quadmix.priors.resolve import ModelPriors


class Scale(NamedTuple):
    """An sd or sigma."""

    prior: ScalePrior
    place: int  # among the printed scales
    axis: int | None  # among the coordinates; None if it is fixed, or is the inner axis


@dataclass(frozen=True)
class Anchor:
    """The terms of a factor whose slopes are on columns far from zero.

    The data fix the sd of the effects' sum at the columns' means, which makes a curved ridge in the sds
    themselves. So all the factor's log sds are shifted alike, until the first coordinate is the log of that
    sd. The shift has the Jacobian 1.
    """

    terms: tuple[int, ...]  # the one with the intercept first
    means: tuple[Floats, ...]


def free_count(priors: ModelPriors) -> int:
    """How many sds, correlations and sigmas are unknown."""
    scales = [prior for own in (*priors.sds, (priors.sigma,)) for prior in own if prior is not None]
    return sum(not isinstance(prior, Fixed) for prior in scales) + sum(
        len(s) * (len(s) - 1) // 2 for s in priors.sds
    )


def can_be_relative(priors: ModelPriors) -> bool:
    """Whether sigma can move all the sds with it, as it cannot if one is fixed or bounded."""
    scales = [prior for own in priors.sds for prior in own]
    return priors.sigma is not None and all(
        support(prior) == (0, np.inf) for prior in (*scales, priors.sigma)
    )


@dataclass(frozen=True)
class ScaleSpace:
    """Logs of the sds, and inverse tanh of the partial correlations, term by term in the given `order`.

    If `relative`, an sd's coordinate is log(sd / sigma), and log(sigma) is the inner axis. Otherwise it is
    log(sd), mapped to the whole line if its prior is bounded, and an unknown sigma is the last coordinate.
    """

    priors: ModelPriors
    order: tuple[int, ...]
    relative: bool
    guesses: Floats  # a plausible value of each printed scale
    anchors: tuple[Anchor, ...]
    orders: Ints  # how many moments of each printed scale are finite, up to two

    @cached_property
    def _plan(self) -> tuple[dict[int, list[Scale]], dict[int, slice], Scale | None, Ints]:
        sizes = [len(own) for own in self.priors.sds]
        starts = np.cumsum([0, *(size * (size + 1) // 2 for size in sizes)])
        places: list[int] = []

        def scale(prior: ScalePrior, place: int) -> Scale:
            if isinstance(prior, Fixed):
                return Scale(prior, place, None)
            places.append(place)
            return Scale(prior, place, len(places) - 1)

        sds, cors = {}, {}
        for term in self.order:
            sds[term] = [scale(prior, starts[term] + e) for e, prior in enumerate(self.priors.sds[term])]
            first = len(places)
            places += range(starts[term] + sizes[term], starts[term + 1])
            cors[term] = slice(first, len(places))
        sigma = None if self.priors.sigma is None else scale(self.priors.sigma, starts[-1])
        if sigma and self.relative:
            sigma = sigma._replace(axis=None)
        return sds, cors, sigma, np.array(places, dtype=np.intp)

    @cached_property
    def scales(self) -> list[Scale]:
        """The sds in `order`, then sigma."""
        sds, _, sigma, _ = self._plan
        return [scale for own in sds.values() for scale in own] + ([sigma] if sigma else [])

    @property
    def places(self) -> Ints:
        """Where each quantity of the integration stands among the printed scales."""
        return self._plan[3]

    @cached_property
    def quantities(self) -> Quantities:
        is_scale = {scale.place for scale in self.scales}
        positive = np.array([place in is_scale for place in self.places], dtype=bool)
        return Quantities(positive, positive & self.relative, self.orders[self.places])

    @cached_property
    def start(self) -> Floats:
        start = np.zeros(len(self.places) - self.relative)
        for prior, place, axis in self.scales:
            if axis is not None:
                low, high = support(prior)
                guess = self.guesses[place] / (self.guesses[-1] if self.relative else 1.0)
                start[axis] = np.log(min(guess / (high - low), 1.0) if high < np.inf else guess)
        return start

    def _unanchored(self, points: Floats) -> Floats:
        sds, cors, _, _ = self._plan
        for anchor in self.anchors:
            points, squares = points.copy(), np.zeros(len(points))
            axes = [np.array([scale.axis for scale in sds[term]]) for term in anchor.terms]
            first = points[:, axes[0][:1]]
            for term, own, means in zip(anchor.terms, axes, anchor.means, strict=True):
                sizes = (np.exp(points[:, own] - first) * means)[:, None]
                squares += ((sizes @ _correlation_root(points[:, cors[term]], len(own))[0]) ** 2).sum(
                    axis=(1, 2)
                )
            points[:, np.concatenate(axes)] -= np.log(squares)[:, None] / 2
        return points

    def log_scales(self, points: Floats) -> tuple[Floats, Floats]:
        """(N, scales) the logs of `scales`, over sigma if relative; and (N,) the log Jacobian."""
        logs, jacobian = np.zeros((len(points), len(self.scales))), np.zeros(len(points))
        points = self._unanchored(points)
        for column, (prior, _, axis) in enumerate(self.scales):
            low, high = support(prior)
            if axis is None:
                logs[:, column] = np.log(low) if low else 0.0
            elif (low, high) == (0, np.inf):
                logs[:, column] = points[:, axis]
            else:
                x = points[:, axis]
                squash = np.logaddexp(0.0, x) if high < np.inf else 0.0
                log_gap = x - squash + (np.log(high - low) if high < np.inf else 0.0)
                logs[:, column] = np.logaddexp(np.log(low), log_gap) if low else log_gap
                jacobian += log_gap - squash - logs[:, column]
                # Rounding must not carry a scale across its bound, where the prior has no density.
                edge = 1e-14 * (1 + np.abs(logs[:, column]))
                logs[:, column] = logs[:, column].clip(
                    np.log(low) + edge if low else None, np.log(high) - edge
                )
        return logs, jacobian

    def log_prior(self, logs: Floats, inner: Floats) -> Floats:
        """(N, I) the density of the logs of the scales, when each is `logs` (N, scales) plus `inner`."""
        total = np.zeros(inner.shape)
        for column, scale in enumerate(self.scales):
            if not isinstance(scale.prior, Fixed):
                total += log_density_of_log(scale.prior, logs[:, column, None] + inner)
        return total.clip(min=-1e290)

    def stiffness(self, logs: Floats) -> Floats:
        """(N,) the B for which the half-normal priors together are exp(−B σ² / 2)."""
        rates = [s.prior.scale**-2 if isinstance(s.prior, HalfNormal) else 0.0 for s in self.scales]
        stiffness: Floats = np.exp(2 * logs) @ rates
        return stiffness

    def roots(self, points: Floats, logs: Floats) -> tuple[list[Floats], Floats]:
        """For each term (N, q, q) the root of its covariance over σ²; and (N,) the LKJ log densities."""
        sds, cors, sigma, _ = self._plan
        ratios = np.exp(logs - logs[:, -1:] if sigma else logs)
        roots, log_density, column = {}, np.zeros(len(points)), 0
        for term, own in sds.items():
            roots[term] = ratios[:, column : column + len(own), None]
            column += len(own)
            if prior := self.priors.cors[term]:
                factor, log_remainders = _correlation_root(points[:, cors[term]], len(own))
                roots[term] = roots[term] * factor
                powers = prior.eta + (len(own) - 2 - np.tril_indices(len(own), -1)[1]) / 2
                log_density += log_remainders @ powers - lkj_log_normaliser(prior.eta, len(own))
        return [roots[term] for term in range(len(roots))], log_density

    def links(self, points: Floats) -> Floats:
        """(N, quantities) logs of the scales (over sigma if relative), and atanh of the correlations."""
        sds, cors, _, places = self._plan
        links = np.zeros((len(points), len(places)))
        links[:, : points.shape[1]] = self._unanchored(points)
        if not self.relative:
            for column, scale in zip(self.log_scales(points)[0].T, self.scales, strict=True):
                if scale.axis is not None:
                    links[:, scale.axis] = column
        for term, own in sds.items():
            if len(own) > 2:  # with two effects the partial correlation is the correlation
                factor = _correlation_root(points[:, cors[term]], len(own))[0]
                values = (factor @ factor.transpose(0, 2, 1))[:, *np.tril_indices(len(own), -1)]
                links[:, cors[term]] = np.arctanh(values.clip(-1 + 1e-16, 1 - 1e-16))
        return links

    def printed(self, values: Floats, fixed: bool = True) -> Floats:
        """(..., quantities) in the printed order, with each `Fixed` scale's value (or zero) in its place."""
        out = np.zeros((*values.shape[:-1], len(self.guesses)))
        out[..., self.places] = values
        for prior, place, _ in self.scales:
            if fixed and isinstance(prior, Fixed):
                out[..., place] = prior.value
        return out


def _correlation_root(coordinates: Floats, size: int) -> tuple[Floats, Floats]:
    """The Cholesky factors with partial correlations r = tanh(coordinates), and log(1 − r²)."""
    rows, columns = np.tril_indices(size, -1)
    log_remainders = 2 * (np.log(2) - np.logaddexp(coordinates, -coordinates))
    factor, spent = np.tile(np.eye(size), (len(coordinates), 1, 1)), np.zeros((len(coordinates), size, size))
    factor[:, rows, columns] = np.tanh(coordinates)
    spent[:, rows, columns + 1] = log_remainders / 2
    return factor * np.exp(np.cumsum(spent, axis=2)), log_remainders
