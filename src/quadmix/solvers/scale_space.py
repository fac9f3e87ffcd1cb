"""The coordinates in which the sds and correlations are integrated, and their prior density."""

from dataclasses import dataclass
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np

from quadmix.arrays import Floats, Ints
from quadmix.integration.target import Quantities
from quadmix.linalg.stacks import triangle
from quadmix.priors.distributions import (
    Beta,
    Fixed,
    HalfNormal,
    RhoPrior,
    ScalePrior,
    lkj_log_normaliser,
    log_density_of_log,
    support,
)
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


class NaturalScales(NamedTuple):
    """N values of all the scales, `Fixed` ones included, in the model's own terms."""

    sds: list[Floats]  # for each term (N, q)
    correlation_roots: list[Floats | None]  # for each term of several effects (N, q, q) Cholesky factors
    # A term with an unknown rho has that of two effects whose correlation is the tanh of its coordinate.
    dispersion: Floats | None  # (N,) sigma or the shape, if there is one
    other_sigmas: Floats | None = None  # (N, G − 1): see `ModelPriors.sigmas`

    @property
    def size(self) -> int:
        """N, if there is any scale."""
        return len(self.sds[0] if self.dispersion is None else self.dispersion)

    def times(self, multipliers: Floats) -> "NaturalScales":
        """N · I values: each one's sds and sigma times each of its multipliers (N, I)."""

        def scaled(sds: Floats) -> Floats:
            return (sds[:, None] * multipliers[:, :, None]).reshape(multipliers.size, -1)

        return NaturalScales(
            [*map(scaled, self.sds)],
            [
                None if root is None else root.repeat(multipliers.shape[1], 0)
                for root in self.correlation_roots
            ],
            None if self.dispersion is None else (self.dispersion[:, None] * multipliers).ravel(),
            None if self.other_sigmas is None else scaled(self.other_sigmas),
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
    """How many sds, correlations, rhos and dispersions are unknown."""
    scales = [prior for group in (*priors.sds, (priors.dispersion,)) for prior in group if prior is not None]
    return sum(
        not isinstance(prior, Fixed)
        for prior in (*scales, *priors.rhos.values(), *priors.other_sigmas.values())
    ) + sum(len(s) * (len(s) - 1) // 2 for s in priors.sds)


def can_be_relative(priors: ModelPriors) -> bool:
    """Whether sigma can move all the sds with it, as it cannot if one is fixed or bounded."""
    scales = [prior for sds in priors.sds for prior in sds]
    return priors.sigma is not None and all(
        support(prior) == (0, np.inf) for prior in (*scales, priors.sigma, *priors.sigmas.values())
    )


@dataclass(frozen=True)
class ScaleSpace:
    """Logs of the sds, and inverse tanh of the partial correlations, term by term in the given `order`.

    If `relative`, an sd's coordinate is log(sd / sigma), and log(sigma) is the inner axis. Otherwise it is
    log(sd), mapped to the whole line if its prior is bounded, and an unknown dispersion is the last
    coordinate. Here a term is one that has scales. Several terms of effects may share them.
    """

    priors: ModelPriors
    order: tuple[int, ...]
    relative: bool
    guesses: Floats  # a plausible value of each printed scale
    anchors: tuple[Anchor, ...]
    orders: Ints  # how many moments of each printed scale are finite, up to two
    owners: tuple[int, ...]  # for each term of effects, the term that has its scales

    @cached_property
    def _plan(
        self,
    ) -> tuple[dict[int, list[Scale]], dict[int, slice], Scale | None, Ints, dict[int, Rho], list[Scale]]:
        """The numbering of the coordinates.

        Returns each term's sds, each term's slice of axes for its correlations, sigma, `places`, the rhos,
        and the sigmas of other levels than the base, which count as sds.
        """
        sizes = [len(term_priors) for term_priors in self.priors.sds]
        starts = np.cumsum(
            [0, *(size * (size + 1) // 2 + (t in self.priors.rhos) for t, size in enumerate(sizes))]
        )
        places: list[int] = []

        def scale(prior: ScalePrior, place: int) -> Scale:
            if isinstance(prior, Fixed):
                return Scale(prior, place, None)
            places.append(place)
            return Scale(prior, place, len(places) - 1)

        sds, cors, rhos = {}, {}, {}
        for term in self.order:
            sds[term] = [scale(prior, starts[term] + e) for e, prior in enumerate(self.priors.sds[term])]
            if (rho := self.priors.rhos.get(term)) is not None:
                rhos[term] = Rho(rho, starts[term] + 1, len(places) if isinstance(rho, Beta) else None)
                places += [starts[term] + 1] * isinstance(rho, Beta)
            first = len(places)
            places += range(starts[term] + sizes[term] + (term in rhos), starts[term + 1])
            cors[term] = slice(first, len(places))
        others = [scale(prior, starts[-1] + level) for level, prior in self.priors.other_sigmas.items()]
        dispersion = self.priors.dispersion
        sigma = None if dispersion is None else scale(dispersion, starts[-1] + self.priors.base)
        if sigma and self.relative:
            sigma = sigma._replace(axis=None)
        return sds, cors, sigma, np.array(places, dtype=np.intp), rhos, others

    @cached_property
    def scales(self) -> list[Scale]:
        """The sds in `order`, then any other levels' sigmas, then the dispersion."""
        sds, _, sigma, _, _, others = self._plan
        return [scale for own in (*sds.values(), others) for scale in own] + ([sigma] if sigma else [])

    @property
    def rhos(self) -> dict[int, Rho]:
        """By term."""
        return self._plan[4]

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
        """(d,) the coordinates at which the search for modes starts: near `guesses`, with no correlation."""
        start = np.zeros(len(self.places) - self.relative)
        for prior, place, axis in self.scales:
            if axis is not None:
                low, high = support(prior)
                guess = self.guesses[place] / (self.guesses[-1] if self.relative else 1.0)
                start[axis] = np.log(min(guess / (high - low), 1.0) if high < np.inf else guess)
        return start

    @cached_property
    def other_starts(self) -> list[Floats]:
        """A start at which the effects are independent at the columns' means, or none.

        Far from zero, that is a mode of its own. It is tried where the slopes' sum has over 4 times the
        intercept's sd, which makes their correlation at zero stronger than −0.97.
        """
        sds, cors, *_ = self._plan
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
        """The axes of an anchor's sds, and ρ and z for the slopes' sum Σ mean · slope: (N,) each.

        ρ is the sum's sd over the intercept's, and z the atanh of its correlation with the intercept.
        """
        sds, cors, *_ = self._plan
        axes, parts = [np.array([scale.axis for scale in sds[term]]) for term in anchor.terms], []
        for term, term_axes, means in zip(anchor.terms, axes, anchor.means, strict=True):
            sizes = np.exp(points[:, term_axes] - points[:, axes[0][:1]]) * np.where(
                term_axes == axes[0][0], 0.0, means
            )
            parts.append((sizes[:, None] @ _correlation_root(points[:, cors[term]], len(term_axes))[0])[:, 0])
        # The slopes' sum, in intercept sds: its part along the intercept, and its part across.
        along, across = parts[0][:, 0], np.linalg.norm(np.hstack(parts)[:, 1:], axis=1) + 1e-150
        return np.concatenate(axes), np.hypot(along, across), np.arcsinh(along / across)

    def _unanchored(self, points: Floats) -> tuple[Floats, Floats]:
        """Undo the shifts of each `Anchor`. Returns the plain coordinates (N, d), and (N,) the log Jacobian.

        With ρ and z from `_slopes` at the anchored point, z′ = z + log(1 + ρ). Then

            the true ratio of the sds = (sinh z′ − sinh z) / cosh z
            the intercept's sd at the means / its sd at zero = cosh z′ / cosh z
        """
        jacobian = np.zeros(len(points))
        for anchor in self.anchors:
            points = points.copy()
            axes, ratio, z = self._slopes(anchor, points)
            gap = np.log1p(ratio)
            log_true_ratio = _log_cosh(z + gap / 2) + np.log(2 * np.sinh(gap / 2)) - _log_cosh(z)
            jacobian += _log_cosh(z + gap) - _log_cosh(z) + np.log(ratio) - gap - log_true_ratio
            points[:, axes[1:]] += (log_true_ratio - np.log(ratio))[:, None]
            points[:, axes] -= (_log_cosh(z + gap) - _log_cosh(z))[:, None]
        return points, jacobian

    def natural(self, points: Floats) -> NaturalScales:
        """The scales at the points. If `relative`, they are those at which sigma is 1."""
        sds, cors, sigma, *_ = self._plan
        values = dict(zip((s.place for s in self.scales), np.exp(self.log_scales(points)[0].T), strict=True))
        terms = range(len(sds))
        roots = [
            _correlation_root(points[:, cors[term]], len(sds[term]))[0] if len(sds[term]) > 1 else None
            for term in terms
        ]
        for term, rho in self.rhos.items():
            roots[term] = None if rho.axis is None else _correlation_root(points[:, [rho.axis]], 2)[0]
        return NaturalScales(
            [np.column_stack([values[scale.place] for scale in sds[term]]) for term in terms],
            roots,
            values[sigma.place] if sigma else None,
            np.column_stack([values[scale.place] for scale in self._plan[5]]) if self._plan[5] else None,
        )

    def coordinates(self, scales: NaturalScales, count: int) -> tuple[Floats, Floats]:
        """The inverse of `natural` at `count` values: the points, and (N,) their inner coordinates."""
        sds, cors, sigma, *_ = self._plan
        points, inner = np.zeros((count, len(self.start))), np.zeros(count)
        pairs = [pair for term in sds for pair in zip(sds[term], scales.sds[term].T, strict=True)]
        if scales.other_sigmas is not None:
            pairs += zip(self._plan[5], scales.other_sigmas.T, strict=True)
        if sigma:
            assert scales.dispersion is not None
            pairs.append((sigma, scales.dispersion))
            inner = np.log(scales.dispersion) if self.relative else inner
        for (prior, _, axis), values in pairs:
            if axis is not None:
                low, high = support(prior)
                below_top = np.log(high - values) if high < np.inf else 0.0
                points[:, axis] = np.log(values - low) - below_top - inner
        for term, root in enumerate(scales.correlation_roots):
            if root is not None and term in self.rhos:
                points[:, self.rhos[term].axis] = _correlation_coordinates(root)[:, 0]
            elif root is not None:
                points[:, cors[term]] = _correlation_coordinates(root)
        for anchor in reversed(self.anchors):
            # With ρ the ratio and z the atanh of the correlation, sinh(z + gap) = sinh z + ρ cosh z.
            axes, ratio, z = self._slopes(anchor, points)
            gap = _arcsinh_rise(np.sinh(z), ratio * np.cosh(z))
            points[:, axes[1:]] += np.log(np.expm1(gap) / ratio)[:, None]
            points[:, axes] += (_log_cosh(z + gap) - _log_cosh(z))[:, None]
        return points, inner

    def log_scales(self, points: Floats) -> tuple[Floats, Floats]:
        """The logs of `scales`, over sigma if relative, as (N, scales); and (N,) the map's log Jacobian.

        An unanchored coordinate x gives the scale low + exp(x) on the support (low, ∞), and low + (high −
        low) / (1 + exp(−x)) on (low, high).
        """
        logs, (points, jacobian) = np.zeros((len(points), len(self.scales))), self._unanchored(points)
        for column, (prior, _, axis) in enumerate(self.scales):
            low, high = support(prior)
            if axis is None:
                logs[:, column] = np.log(low) if low else 0.0
            elif (low, high) == (0, np.inf):
                logs[:, column] = points[:, axis]
            else:
                x = points[:, axis]
                softplus = np.logaddexp(0.0, x) if high < np.inf else 0.0
                log_gap = x - softplus + (np.log(high - low) if high < np.inf else 0.0)
                logs[:, column] = np.logaddexp(np.log(low), log_gap) if low else log_gap
                jacobian += log_gap - softplus - logs[:, column]
                # Rounding must not carry a scale across its bound, where the prior has no density.
                edge = 1e-14 * (1 + np.abs(logs[:, column]))
                logs[:, column] = logs[:, column].clip(
                    np.log(low) + edge if low else None, np.log(high) - edge
                )
        return logs, jacobian

    def log_prior(self, logs: Floats, inner: Floats) -> Floats:
        """The log prior density of the log scales `logs` (N, scales) plus each of `inner` (N, I): (N, I).

        The floor of −1e290 keeps sums and differences of these finite.
        """
        total = np.zeros(inner.shape)
        for column, scale in enumerate(self.scales):
            if not isinstance(scale.prior, Fixed):
                total += log_density_of_log(scale.prior, logs[:, column, None] + inner)
        return total.clip(min=-1e290)

    def stiffness(self, logs: Floats) -> Floats:
        """(N,) B = Σ (ratio to σ / prior's scale)²: the half-normal priors together are exp(−B σ² / 2)."""
        rates = [s.prior.scale**-2 if isinstance(s.prior, HalfNormal) else 0.0 for s in self.scales]
        stiffness: Floats = np.exp(2 * logs) @ rates
        return stiffness

    def roots(self, points: Floats, logs: Floats) -> tuple[list[Floats], Floats]:
        """Each term of effects' Λ = diag(sd / σ) L as (N, q, q), and (N,) the correlations' log prior.

        L is the correlation matrix's Cholesky factor, so σ² Λ Λᵀ is the covariance. In the coordinates atanh
        r of the partial correlations, with j the column from 0, the LKJ log density is

            Σ_{i > j} (η + (q − 2 − j) / 2) log(1 − r_ij²) − log normaliser

        A term with a rho has `Rho.row` in the place of L, and the rho's prior joins the correlations'. Where
        G levels each have a sigma, their ratios to σ follow the terms, as (N, G, 1).
        """
        sds, cors, *_ = self._plan
        ratios = np.exp(logs if self.priors.sigma is None else logs - logs[:, -1:])
        roots, log_density, column = {}, np.zeros(len(points)), 0
        for term, term_sds in sds.items():
            roots[term] = ratios[:, column : column + len(term_sds), None]
            column += len(term_sds)
            if prior := self.priors.cors[term]:
                factor, log_remainders = _correlation_root(points[:, cors[term]], len(term_sds))
                roots[term] = roots[term] * factor
                powers = prior.eta + (len(term_sds) - 2 - _below_diagonal(len(term_sds))[1]) / 2
                log_density += log_remainders @ powers - lkj_log_normaliser(prior.eta, len(term_sds))
        for term, rho in self.rhos.items():
            roots[term] = roots[term] * rho.row(points)
            if isinstance(rho.prior, Beta):
                log_density += rho.prior.log_density_of_atanh(points[:, rho.axis])
        by_term = [roots[term] for term in self.owners]
        if self.priors.sigmas:
            by_term.append(np.insert(ratios[:, column:-1], self.priors.base, 1.0, axis=1)[:, :, None])
        return by_term, log_density

    def shapes(self, logs: Floats) -> Floats | None:
        """(N,) the family's shape, if it has one, from the `log_scales`."""
        return None if self.priors.shape is None else np.exp(logs[:, -1])

    def links(self, points: Floats) -> Floats:
        """The logs of the scales (over sigma if relative) and atanh of the correlations: (N, quantities)."""
        sds, cors, _, places, *_ = self._plan
        links = np.zeros((len(points), len(places)))
        links[:, : points.shape[1]] = self._unanchored(points)[0]
        if not self.relative:
            for column, scale in zip(self.log_scales(points)[0].T, self.scales, strict=True):
                if scale.axis is not None:
                    links[:, scale.axis] = column
        for term, term_sds in sds.items():
            if len(term_sds) > 2:  # with two effects the partial correlation is the correlation
                factor = _correlation_root(points[:, cors[term]], len(term_sds))[0]
                values = (factor @ factor.transpose(0, 2, 1))[:, *_below_diagonal(len(term_sds))]
                links[:, cors[term]] = np.arctanh(values.clip(-1 + 1e-16, 1 - 1e-16))
        return links

    def printed(self, values: Floats, fixed: bool = True) -> Floats:
        """(..., quantities) as the printed scales, `Fixed` ones included. Unless `fixed`, they are sds."""
        (origins, units), out = self._printing, np.zeros((*values.shape[:-1], len(self.guesses)))
        out[..., self.places] = values * units[self.places]
        return out + origins if fixed else out

    def unprinted(self, scales: Floats, fixed: bool = True) -> Floats:
        """The inverse of `printed`."""
        origins, units = self._printing
        values: Floats = ((scales - origins * fixed) / units)[..., self.places]
        return values

    @cached_property
    def _printing(self) -> tuple[Floats, Floats]:
        """Each printed scale is an origin plus a unit times its quantity."""
        origins, units = np.zeros(len(self.guesses)), np.ones(len(self.guesses))
        for prior, place, _ in (*self.scales, *self.rhos.values()):
            if isinstance(prior, Fixed):
                origins[place] = prior.value
            elif isinstance(prior, Beta):
                origins[place], units[place] = (prior.low + prior.high) / 2, (prior.high - prior.low) / 2
        return origins, units


@cache
def _below_diagonal(size: int) -> tuple[Ints, Ints]:
    return np.tril_indices(size, -1)


def _log_cosh(x: Floats) -> Floats:
    logs: Floats = np.logaddexp(x, -x) - np.log(2)
    return logs


def _correlation_root(coordinates: Floats, size: int) -> tuple[Floats, Floats]:
    """Cholesky factors of correlation matrices, from canonical partial correlations r = tanh(coordinates).

        L_ij = r_ij Π_{k < j} √(1 − r_ik²),  with r_ii = 1

    `coordinates` is (N, q (q − 1) / 2), row by row. Returns L (N, q, q), and log(1 − r²) in the former shape.
    """
    rows, columns = _below_diagonal(size)
    log_remainders = -2 * _log_cosh(coordinates)
    factor, log_shrinkage = (
        np.tile(np.eye(size), (len(coordinates), 1, 1)),
        np.zeros((len(coordinates), size, size)),
    )
    factor[:, rows, columns] = np.tanh(coordinates)
    log_shrinkage[:, rows, columns + 1] = log_remainders / 2
    return factor * np.exp(np.cumsum(log_shrinkage, axis=2)), log_remainders


def _correlation_coordinates(lower: Floats) -> Floats:
    """The inverse of `_correlation_root`: atanh r_ij = asinh(L_ij / |L_i,j+1:|).

    `lower` is (..., q, q), and its rows may have any length. The result is (..., q (q − 1) / 2).
    """
    after = np.sqrt(np.cumsum(lower[..., ::-1] ** 2, axis=-1)[..., ::-1])
    rows, columns = _below_diagonal(lower.shape[-1])
    coordinates: Floats = np.arcsinh(lower[..., rows, columns] / after[..., rows, columns + 1])
    return coordinates


def _arcsinh_rise(start: Floats, step: Floats) -> Floats:
    """asinh(start + step) − asinh(start) for step ≥ 0, without cancellation where the step is small.

    It uses asinh a − asinh b = asinh(a √(1 + b²) − b √(1 + a²)), rationalised where a and b share a sign.
    """
    end = start + step
    crossed = np.abs(end) * np.hypot(1, start), np.abs(start) * np.hypot(1, end)
    apart = crossed[0] + crossed[1]
    rise: Floats = np.arcsinh(np.where(start * end > 0, step * np.abs(start + end) / apart, apart))
    return rise
