"""The coordinates in which the sds and correlations are integrated, and their prior density."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from quadmix.arrays import Floats, Ints
from quadmix.integration.target import Quantities
from quadmix.priors.distributions import (
    Beta,
    Fixed,
    HalfNormal,
    lkj_log_normaliser,
    log_density_of_atanh,
    log_density_of_log,
    support,
)
from quadmix.priors.resolve import ModelPriors
from quadmix.solvers.scales.centred_slopes import Centring, FarSlopes
from quadmix.solvers.scales.correlations import (
    below_diagonal,
    correlation_coordinates,
    correlation_root,
)
from quadmix.solvers.scales.natural_scales import NaturalScales
from quadmix.solvers.scales.numbering import Numbering, Rho, Scale, numbering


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
    far_slopes: tuple[FarSlopes, ...]
    orders: Ints  # how many moments of each printed scale are finite, up to two
    owners: tuple[int, ...]  # for each term of effects, the term that has its scales

    @cached_property
    def _numbering(self) -> Numbering:
        return numbering(self.priors, self.order, self.relative)

    @cached_property
    def _centrings(self) -> list[Centring]:
        sds, cors = self._numbering.sds, self._numbering.cors
        return [
            Centring(
                [np.array([scale.axis for scale in sds[term]]) for term in terms],
                [cors[term] for term in terms],
                means,
            )
            for terms, means in self.far_slopes
        ]

    @cached_property
    def scales(self) -> list[Scale]:
        """The sds in `order`, then any other levels' sigmas, then the dispersion."""
        numbers = self._numbering
        sds = [scale for of_term in numbers.sds.values() for scale in of_term]
        return sds + numbers.other_sigmas + ([numbers.dispersion] if numbers.dispersion else [])

    @property
    def rhos(self) -> dict[int, Rho]:
        """By term."""
        return self._numbering.rhos

    @property
    def places(self) -> Ints:
        """Where each quantity of the integration stands among the printed scales."""
        return self._numbering.places

    @cached_property
    def quantities(self) -> Quantities:
        is_scale = {scale.place for scale in self.scales}
        positive = np.array([place in is_scale for place in self.places], dtype=bool)
        together = tuple(centring.axes for centring in self._centrings)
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
        """A start at which the effects are independent at the columns' means, or none."""
        start = self.start.copy()
        for centring in self._centrings:
            centring.make_independent(start)
        return [] if (start == self.start).all() else [start]

    def _uncentred(self, points: Floats) -> tuple[Floats, Floats]:
        """The plain coordinates (N, d), and (N,) the log Jacobian."""
        jacobian = np.zeros(len(points))
        for centring in self._centrings:
            points, more = centring.undo(points)
            jacobian += more
        return points, jacobian

    def natural(self, points: Floats) -> NaturalScales:
        """The scales at the points. If `relative`, they are those at which sigma is 1."""
        sds, cors, _, others, dispersion, _ = self._numbering
        values = dict(zip((s.place for s in self.scales), np.exp(self.log_scales(points)[0].T), strict=True))
        terms = range(len(sds))
        roots = [
            correlation_root(points[:, cors[term]], len(sds[term]))[0] if len(sds[term]) > 1 else None
            for term in terms
        ]
        for term, rho in self.rhos.items():
            roots[term] = None if rho.axis is None else correlation_root(points[:, [rho.axis]], 2)[0]
        return NaturalScales(
            [np.column_stack([values[scale.place] for scale in sds[term]]) for term in terms],
            roots,
            values[dispersion.place] if dispersion else None,
            np.column_stack([values[scale.place] for scale in others]) if others else None,
        )

    def coordinates(self, scales: NaturalScales, count: int) -> tuple[Floats, Floats]:
        """The inverse of `natural` at `count` values: the points, and (N,) their inner coordinates."""
        sds, cors, _, others, dispersion, _ = self._numbering
        points, inner = np.zeros((count, len(self.start))), np.zeros(count)
        pairs = [pair for term in sds for pair in zip(sds[term], scales.sds[term].T, strict=True)]
        if scales.other_sigmas is not None:
            pairs += zip(others, scales.other_sigmas.T, strict=True)
        if dispersion:
            assert scales.dispersion is not None
            pairs.append((dispersion, scales.dispersion))
            inner = np.log(scales.dispersion) if self.relative else inner
        for (prior, _, axis), values in pairs:
            if axis is not None:
                low, high = support(prior)
                below_top = np.log(high - values) if high < np.inf else 0.0
                points[:, axis] = np.log(values - low) - below_top - inner
        for term, root in enumerate(scales.correlation_roots):
            if root is not None and term in self.rhos:
                points[:, self.rhos[term].axis] = correlation_coordinates(root)[:, 0]
            elif root is not None:
                points[:, cors[term]] = correlation_coordinates(root)
        for centring in reversed(self._centrings):
            points = centring.apply(points)
        return points, inner

    def log_scales(self, points: Floats) -> tuple[Floats, Floats]:
        """The logs of `scales`, over sigma if relative, as (N, scales); and (N,) the map's log Jacobian.

        A plain coordinate x gives the scale low + exp(x) on the support (low, ∞), and low + (high −
        low) / (1 + exp(−x)) on (low, high).
        """
        logs, (points, jacobian) = np.zeros((len(points), len(self.scales))), self._uncentred(points)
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
        sds, cors = self._numbering.sds, self._numbering.cors
        ratios = np.exp(logs if self.priors.sigma is None else logs - logs[:, -1:])
        roots, log_density, column = {}, np.zeros(len(points)), 0
        for term, term_sds in sds.items():
            roots[term] = ratios[:, column : column + len(term_sds), None]
            column += len(term_sds)
            if prior := self.priors.cors[term]:
                factor, log_remainders = correlation_root(points[:, cors[term]], len(term_sds))
                roots[term] = roots[term] * factor
                powers = prior.eta + (len(term_sds) - 2 - below_diagonal(len(term_sds))[1]) / 2
                log_density += log_remainders @ powers - lkj_log_normaliser(prior.eta, len(term_sds))
        for term, rho in self.rhos.items():
            roots[term] = roots[term] * rho.row(points)
            if isinstance(rho.prior, Beta):
                log_density += log_density_of_atanh(rho.prior, points[:, rho.axis])
        by_term = [roots[term] for term in self.owners]
        if self.priors.sigmas:
            by_term.append(np.insert(ratios[:, column:-1], self.priors.base, 1.0, axis=1)[:, :, None])
        return by_term, log_density

    def shapes(self, logs: Floats) -> Floats | None:
        """(N,) the family's shape, if it has one, from the `log_scales`."""
        return None if self.priors.shape is None else np.exp(logs[:, -1])

    def links(self, points: Floats) -> Floats:
        """The logs of the scales (over sigma if relative) and atanh of the correlations: (N, quantities)."""
        sds, cors = self._numbering.sds, self._numbering.cors
        links = np.zeros((len(points), len(self.places)))
        links[:, : points.shape[1]] = self._uncentred(points)[0]
        if not self.relative:
            for column, scale in zip(self.log_scales(points)[0].T, self.scales, strict=True):
                if scale.axis is not None:
                    links[:, scale.axis] = column
        for term, term_sds in sds.items():
            if len(term_sds) > 2:  # with two effects the partial correlation is the correlation
                factor = correlation_root(points[:, cors[term]], len(term_sds))[0]
                values = (factor @ factor.transpose(0, 2, 1))[:, *below_diagonal(len(term_sds))]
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
