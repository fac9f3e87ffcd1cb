"""The coordinates in which the sds and correlations are integrated, and their prior density."""

from dataclasses import dataclass
from functools import cache, cached_property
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
from quadmix.solvers.linalg import triangle


class Scale(NamedTuple):
    """An sd or sigma."""

    prior: ScalePrior
    place: int  # among the printed scales
    axis: int | None  # among the coordinates; None if it is fixed, or is the inner axis


class NaturalScales(NamedTuple):
    """N values of all the scales, `Fixed` ones included, in the model's own terms."""

    sds: list[Floats]  # for each term (N, q)
    correlation_roots: list[Floats | None]  # for each term of several effects (N, q, q) Cholesky factors
    sigma: Floats | None  # (N,)

    def times(self, multipliers: Floats) -> "NaturalScales":
        """N · I values: each one's sds and sigma times each of its multipliers (N, I)."""
        return NaturalScales(
            [(own[:, None] * multipliers[:, :, None]).reshape(multipliers.size, -1) for own in self.sds],
            [None if own is None else own.repeat(multipliers.shape[1], 0) for own in self.correlation_roots],
            None if self.sigma is None else (self.sigma[:, None] * multipliers).ravel(),
        )


@dataclass(frozen=True)
class Anchor:
    """The terms of a factor whose slopes are on columns far from zero.

    The data know the intercept at the columns' means, not at zero, which makes a thin, curved ridge in the
    printed sds and correlations. Two shifts straighten it. With z and z' the atanh of the correlation between
    the slopes' sum and the intercept at zero and at the means, the slopes' log sds are shifted until their
    ratio to the intercept's stands for softplus⁻¹(z' − z). Then all are shifted until the first coordinate is
    the log sd at the means. Taking z' itself as a coordinate would make the prior singular.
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
        together = tuple(
            np.array([scale.axis for term in anchor.terms for scale in self._plan[0][term]])
            for anchor in self.anchors
        )
        return Quantities(positive, positive & self.relative, self.orders[self.places], together)

    @cached_property
    def start(self) -> Floats:
        start = np.zeros(len(self.places) - self.relative)
        for prior, place, axis in self.scales:
            if axis is not None:
                low, high = support(prior)
                guess = self.guesses[place] / (self.guesses[-1] if self.relative else 1.0)
                start[axis] = np.log(min(guess / (high - low), 1.0) if high < np.inf else guess)
        return start

    @cached_property
    def other_starts(self) -> list[Floats]:
        """Effects that are independent at the columns' means. Far from zero, that is a mode of its own."""
        sds, cors, _, _ = self._plan
        start = self.start.copy()
        for anchor in self.anchors:
            axes, means = np.array([scale.axis for scale in sds[anchor.terms[0]]]), anchor.means[0]
            sizes = np.exp(start[axes] - start[axes[0]])
            if (ratio := float(np.linalg.norm((sizes * means)[1:]))) > 4:
                root = np.diag(sizes)
                root[0, 1:] = -(sizes * means)[1:]
                lower = triangle(root.T).T
                lower *= np.sign(np.diag(lower))
                start[cors[anchor.terms[0]]] = _correlation_coordinates(lower)
                start[axes[1:]] += np.log(np.expm1(np.arcsinh(ratio)) / ratio)
        return [] if (start == self.start).all() else [start]

    def _slopes(self, anchor: Anchor, points: Floats) -> tuple[Ints, Floats, Floats]:
        """The axes of an anchor's sds, and two (N,) measures of the slopes' sum at the columns' means.

        They are its sd over the intercept's, and the atanh of its correlation with the intercept.
        """
        sds, cors, _, _ = self._plan
        axes, parts = [np.array([scale.axis for scale in sds[term]]) for term in anchor.terms], []
        for term, own, means in zip(anchor.terms, axes, anchor.means, strict=True):
            sizes = np.exp(points[:, own] - points[:, axes[0][:1]]) * np.where(own == axes[0][0], 0.0, means)
            parts.append((sizes[:, None] @ _correlation_root(points[:, cors[term]], len(own))[0])[:, 0])
        # The slopes' sum, in intercept sds: its part along the intercept, and its part across.
        along, across = parts[0][:, 0], np.linalg.norm(np.hstack(parts)[:, 1:], axis=1) + 1e-150
        return np.concatenate(axes), np.hypot(along, across), np.arcsinh(along / across)

    def _unanchored(self, points: Floats) -> tuple[Floats, Floats]:
        """The coordinates without the anchors' shifts, and (N,) the log Jacobian."""
        jacobian = np.zeros(len(points))
        for anchor in self.anchors:
            points = points.copy()
            every, ratio, before = self._slopes(anchor, points)
            gap = np.log1p(ratio)
            wanted = _log_cosh(before + gap / 2) + np.log(2 * np.sinh(gap / 2)) - _log_cosh(before)
            jacobian += _log_cosh(before + gap) - _log_cosh(before) + np.log(ratio) - gap - wanted
            points[:, every[1:]] += (wanted - np.log(ratio))[:, None]
            points[:, every] -= (_log_cosh(before + gap) - _log_cosh(before))[:, None]
        return points, jacobian

    def natural(self, points: Floats) -> NaturalScales:
        """The scales at the points. If `relative`, they are those at which sigma is 1."""
        sds, cors, sigma, _ = self._plan
        values = dict(zip((s.place for s in self.scales), np.exp(self.log_scales(points)[0].T), strict=True))
        terms = range(len(sds))
        return NaturalScales(
            [np.column_stack([values[scale.place] for scale in sds[term]]) for term in terms],
            [
                _correlation_root(points[:, cors[term]], len(sds[term]))[0] if len(sds[term]) > 1 else None
                for term in terms
            ],
            values[sigma.place] if sigma else None,
        )

    def coordinates(self, scales: NaturalScales, count: int) -> tuple[Floats, Floats]:
        """The inverse of `natural` at `count` values: the points, and (N,) their inner coordinates."""
        sds, cors, sigma, _ = self._plan
        points, inner = np.zeros((count, len(self.start))), np.zeros(count)
        pairs = [pair for term in sds for pair in zip(sds[term], scales.sds[term].T, strict=True)]
        if sigma:
            assert scales.sigma is not None
            pairs.append((sigma, scales.sigma))
            inner = np.log(scales.sigma) if self.relative else inner
        for (prior, _, axis), values in pairs:
            if axis is not None:
                low, high = support(prior)
                below_top = np.log(high - values) if high < np.inf else 0.0
                points[:, axis] = np.log(values - low) - below_top - inner
        for term, root in enumerate(scales.correlation_roots):
            if root is not None:
                points[:, cors[term]] = _correlation_coordinates(root)
        for anchor in reversed(self.anchors):
            # With ρ the ratio and z the atanh of the correlation, sinh(z + gap) = sinh z + ρ cosh z.
            every, ratio, before = self._slopes(anchor, points)
            gap = _arcsinh_rise(np.sinh(before), ratio * np.cosh(before))
            points[:, every[1:]] += np.log(np.expm1(gap) / ratio)[:, None]
            points[:, every] += (_log_cosh(before + gap) - _log_cosh(before))[:, None]
        return points, inner

    def log_scales(self, points: Floats) -> tuple[Floats, Floats]:
        """(N, scales) the logs of `scales`, over sigma if relative; and (N,) the log Jacobian."""
        logs, (points, jacobian) = np.zeros((len(points), len(self.scales))), self._unanchored(points)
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
                powers = prior.eta + (len(own) - 2 - _below_diagonal(len(own))[1]) / 2
                log_density += log_remainders @ powers - lkj_log_normaliser(prior.eta, len(own))
        return [roots[term] for term in range(len(roots))], log_density

    def links(self, points: Floats) -> Floats:
        """(N, quantities) logs of the scales (over sigma if relative), and atanh of the correlations."""
        sds, cors, _, places = self._plan
        links = np.zeros((len(points), len(places)))
        links[:, : points.shape[1]] = self._unanchored(points)[0]
        if not self.relative:
            for column, scale in zip(self.log_scales(points)[0].T, self.scales, strict=True):
                if scale.axis is not None:
                    links[:, scale.axis] = column
        for term, own in sds.items():
            if len(own) > 2:  # with two effects the partial correlation is the correlation
                factor = _correlation_root(points[:, cors[term]], len(own))[0]
                values = (factor @ factor.transpose(0, 2, 1))[:, *_below_diagonal(len(own))]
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


@cache
def _below_diagonal(size: int) -> tuple[Ints, Ints]:
    return np.tril_indices(size, -1)


def _log_cosh(x: Floats) -> Floats:
    logs: Floats = np.logaddexp(x, -x) - np.log(2)
    return logs


def _correlation_root(coordinates: Floats, size: int) -> tuple[Floats, Floats]:
    """The Cholesky factors with partial correlations r = tanh(coordinates), and log(1 − r²)."""
    rows, columns = _below_diagonal(size)
    log_remainders = -2 * _log_cosh(coordinates)
    factor, spent = np.tile(np.eye(size), (len(coordinates), 1, 1)), np.zeros((len(coordinates), size, size))
    factor[:, rows, columns] = np.tanh(coordinates)
    spent[:, rows, columns + 1] = log_remainders / 2
    return factor * np.exp(np.cumsum(spent, axis=2)), log_remainders


def _correlation_coordinates(lower: Floats) -> Floats:
    """The inverse of `_correlation_root`, for (..., q, q) Cholesky factors whose rows have any length."""
    after = np.sqrt(np.cumsum(lower[..., ::-1] ** 2, axis=-1)[..., ::-1])
    rows, columns = _below_diagonal(lower.shape[-1])
    coordinates: Floats = np.arcsinh(lower[..., rows, columns] / after[..., rows, columns + 1])
    return coordinates


def _arcsinh_rise(start: Floats, step: Floats) -> Floats:
    """asinh(start + step) − asinh(start), without cancellation where the step is small."""
    end = start + step
    crossed = np.abs(end) * np.hypot(1, start), np.abs(start) * np.hypot(1, end)
    apart = crossed[0] + crossed[1]
    rise: Floats = np.arcsinh(np.where(start * end > 0, step * np.abs(start + end) / apart, apart))
    return rise
