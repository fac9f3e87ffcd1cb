"""A costly lead, interpolated by polynomials in its log scales.

S and the log determinant bend over distances of about one in a log scale. With thousands of levels the
posterior of such a scale is a few hundredths wide, so each further degree gains a digit or two, and a few
dozen factorisations stand in for the hundreds of a lattice.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from quadmix.arrays import Floats
from quadmix.integration.polynomials import hermite_powers, hermite_products
from quadmix.integration.target import Local, Target
from quadmix.linalg.stacks import BLOCK
from quadmix.priors.distributions import Beta
from quadmix.solvers.gaussian.lead import Eliminated, Lead
from quadmix.solvers.scales.scale_space import ScaleSpace
from quadmix.threads import in_parallel, share_out, worth_threads

_REACH = 11.0  # sds from the mode within which the polynomial is used. A lattice has no weight beyond.
_MOST_FACTORISATIONS = 300
_CANDIDATES = 2000
# A lead is interpolated if no log scale's sd is above this: about 80 well-measured levels. Each degree then
# still gains a digit. The side of S is limited too, as it is held at each point.
_NARROW, _WIDEST_INTERPOLATED = 0.08, 300
_PROBES = 24  # points at which successive interpolants are compared


@dataclass(frozen=True)
class LogScales:
    """The variables of the polynomials: each term's log sd over σ, and half the logit of any rho."""

    least_rhos: tuple[float | None, ...]  # for each term: where its rho's range starts

    def of(self, roots: list[Floats]) -> Floats:
        """(N, variables), from each term's (N, 1, 1) root, or (N, 1, 2) with a rho."""
        columns = []
        for root, least in zip(roots, self.least_rhos, strict=True):
            if least is None:
                columns.append(np.log(root[:, 0, 0]))
                continue
            sd = np.hypot(*root[:, 0].T)
            rho, remainder = root[:, 0].T / sd
            odds = (rho - least) * (1 + rho) / remainder**2
            columns += [np.log(sd), np.log(odds.clip(min=1e-300)) / 2]
        return np.column_stack(columns)

    def roots(self, values: Floats) -> list[Floats]:
        """The inverse of `of`."""
        columns, roots = iter(values.T), []
        for least in self.least_rhos:
            roots.append(np.exp(next(columns))[:, None, None])
            if least is not None:
                below_one = (1 - least) / (1 + np.exp(2 * next(columns)))
                row = np.column_stack([1 - below_one, np.sqrt(below_one * (2 - below_one))])
                roots[-1] = roots[-1] * row[:, None]
        return roots


@dataclass(frozen=True)
class Polynomials:
    """Hermite polynomials up to a total degree, in z = (log scales − centre) @ whitening."""

    scales: LogScales
    centre: Floats  # (variables,)
    whitening: Floats  # (variables, d)
    degree: int

    def standardised(self, roots: list[Floats]) -> Floats:
        """(N, d) z, from each term's root."""
        logs = self.scales.of(roots) - self.centre
        # Unlike BLAS, this treats equal rows alike.
        z: Floats = (logs[:, :, None] * self.whitening).sum(axis=1)
        return z

    def at(self, z: Floats) -> Floats:
        """(N, polynomials)."""
        return hermite_products(z, self.degree)


@dataclass(frozen=True)
class InterpolatedLead:
    """See `Lead`. Its eliminations have no effects: those come from `exact`."""

    exact: Lead
    polynomials: Polynomials
    at_centre: Floats  # (entries,) S, and last the log determinant
    coefficients: Floats  # (polynomials, entries) of the difference from that
    loss: float

    keeps_root = False

    @property
    def effect_count(self) -> int:
        return self.exact.effect_count

    @property
    def totals(self) -> Floats:
        return self.exact.totals

    @property
    def within(self) -> Floats:
        return self.exact.within

    @property
    def footprint(self) -> int:
        return sum(self.coefficients.shape)

    @property
    def cost(self) -> float:
        return 0.1 * self.coefficients.size

    def gram(self, span: Floats) -> Floats:
        return self.exact.gram(span)

    def eliminate(self, roots: list[Floats], count: int) -> Eliminated:
        z, width = self.polynomials.standardised(roots), len(self.totals)
        values, loss = self.polynomials.at(z) @ self.coefficients + self.at_centre, np.full(count, self.loss)
        if len(far := np.flatnonzero((z**2).sum(axis=1) > _REACH**2)):
            values[far], loss[far] = _tabulated(self.exact, [root[far] for root in roots])
        sums = values[:, :-1].reshape(count, width, width)
        return Eliminated(sums, values[:, -1], loss, np.tile(self.totals, (count, 1)), lambda: None)


def interpolate(
    exact: Lead,
    terms: tuple[int, ...],
    space: ScaleSpace,
    with_lead: Callable[[Lead], Target],
    *,
    point: Floats,
    precision: Floats,
    tol: float,
) -> Local | None:
    """The target `with_lead` of the lowest degree that meets `tol` around a mode, or None.

    `terms` are the lead's, with one sd each.
    """

    def lead_roots(points: Floats) -> list[Floats]:
        roots = space.roots(points, space.log_scales(points)[0])[0]
        return [roots[term] for term in terms]

    # The lead's log scales at the mode, and one sd from it along each principal axis.
    spread = np.linalg.cholesky(np.linalg.inv(precision)).T
    least = {term: -float(isinstance(rho, Beta) and rho.low < 0) for term, rho in space.priors.rhos.items()}
    scales = LogScales(tuple(map(least.get, terms)))
    logs = scales.of(lead_roots(point + np.vstack([0 * point, spread])))
    axes, widths, _ = np.linalg.svd((logs[1:] - logs[0]).T, full_matrices=False)
    if not 0 < widths[0] < _NARROW or len(exact.totals) > _WIDEST_INTERPOLATED:
        return None
    probes = point + np.random.default_rng(0).standard_normal((_PROBES, len(point))) @ spread * 1.3
    last, change = None, 1.0  # the quadratic is about one unit of the log density
    for lead in _interpolants(exact, scales, logs[0], (axes * widths)[:, widths > 1e-6 * widths[0]]):
        target = with_lead(lead)
        density = target.evaluate(probes).log_density
        if last is not None:
            # Each degree changes the density by a steady fraction of what the one before did.
            before, change = change, float(np.sqrt(np.mean((density - last) ** 2))) + 1e-300
            if (error := 2 * change * max(change / before, 2 * widths[0])) < tol / 4:
                # A coefficient's moments vary with the log scales as smoothly, and by far less.
                degree = int(np.ceil(np.log(tol / 30) / np.log(widths[0]))) - 1
                smooth = replace(lead.polynomials, degree=max(degree, 2))
                return Local(target, error + tol / 20, partial(_features, smooth, lead_roots))
            if change > before:
                return None
        last = density
    return None


def _interpolants(lead: Lead, scales: LogScales, centre: Floats, root: Floats) -> Iterator[InterpolatedLead]:
    """Of degree 2, 3, ... while that is affordable, for log scales centre + root @ z with z standard normal.

    They interpolate at Leja points under the normal weight, so each degree keeps the points of the last.
    """
    rng, size = np.random.default_rng(0), root.shape[1]
    candidates = np.vstack([np.zeros(size), 2 * rng.standard_normal((_CANDIDATES, size))])
    weights = np.exp(-(candidates**2).sum(axis=1) / 4)
    chosen: list[int] = []
    values, loss = np.zeros((0, len(lead.totals) ** 2 + 1)), 1.0
    for degree in range(2, 20):
        polynomials = Polynomials(scales, centre, np.asarray(np.linalg.pinv(root).T, float), degree)
        if len(hermite_powers(size, degree)) > _MOST_FACTORISATIONS:
            return
        basis, known = polynomials.at(candidates), len(chosen)
        # Gaussian elimination with row pivoting: each point is where its polynomial is least determined.
        left = basis * weights[:, None]
        if known:
            left = left[:, known:] - left[:, :known] @ np.linalg.solve(
                left[chosen, :known], left[chosen, known:]
            )
        for column in range(left.shape[1]):
            chosen.append(row := int(np.abs(left[:, column]).argmax()))
            left -= np.outer(left[:, column], left[row] / left[row, column])
        more, losses = _tabulated(lead, scales.roots(centre + candidates[chosen[known:]] @ root.T))
        values, loss = np.vstack([values, more]), max(loss, float(losses.max()))
        yield InterpolatedLead(
            lead, polynomials, values[0], np.linalg.solve(basis[chosen], values - values[0]), loss
        )


def _tabulated(lead: Lead, roots: list[Floats]) -> tuple[Floats, Floats]:
    """(N, entries) S and the log determinant, and (N,) the growth of rounding."""

    def at(run: slice) -> Floats:
        found = lead.eliminate([root[run] for root in roots], run.stop - run.start)
        return np.column_stack([found.sums.reshape(len(found.sums), -1), found.log_determinant, found.loss])

    count = len(roots[0])
    runs = share_out(count, BLOCK / lead.footprint, lead.cost)
    table = np.vstack(list(in_parallel(at, runs, len(runs) > 1 and worth_threads(count * lead.cost))))
    return table[:, :-1], table[:, -1]


def _features(polynomials: Polynomials, roots: Callable[[Floats], list[Floats]], points: Floats) -> Floats:
    return polynomials.at(polynomials.standardised(roots(points)))
