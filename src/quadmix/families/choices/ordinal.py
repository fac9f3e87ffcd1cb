"""Ordered categories: P(y ≤ k) = F(t_k − η). The K − 1 linear predictors of a row are η − t_k.

The rows of a cell also share their category. Their likelihood then depends on two numbers alone: the
predictor u at the category's lower threshold, and the gap g to its upper one. It is F(u) − F(u − g), which is
log-concave in both and vanishes with the gap, so it keeps the thresholds in order.
"""

from collections.abc import Collection
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np
import pandas as pd

from quadmix.arrays import Bools, Floats, Ints, totals
from quadmix.errors import DataError, FormulaError, warn
from quadmix.families.binomial import Binomial, check_link
from quadmix.families.choices.with_categories import WithCategories
from quadmix.families.family import Observations, Wording
from quadmix.families.likelihood import JointLikelihood, Likelihood, Ridges
from quadmix.families.links import Cumulative, ProbabilityLink
from quadmix.wording import listing, shown

_ENDLESS = 1e3  # the gap of the lowest and the highest category, beyond which F is zero to any precision
_LEAST_GAP = 1e-9  # stands in for a gap that is not positive
_CROSSED = -300.0  # log chance of crossed thresholds, beyond any pull that the other rows can have on them
_GAP_REACH = 2.5  # a gap's sd over its mean, times this, asks as much of a rule as so many logits do
_MOST_MISSING = 5  # unused whole numbers between those in use, past which they are codes and not a scale


@dataclass(frozen=True)
class OrderedLikelihood(JointLikelihood):
    """log ℓ = size · log(F(u) − F(u − g)). A cell's `y` is the position of its category.

    The lowest category has F(−u) at its upper threshold, and the highest F(u). They ignore g.
    """

    link: ProbabilityLink = field(kw_only=True)
    count: int = field(kw_only=True)  # of categories

    def merged(self, codes: Ints, copies: Floats | float) -> Self:
        y = np.zeros(codes.max() + 1)
        y[codes] = self.y
        return replace(self, y=y, size=totals(codes, copies * self.size))

    def times(self, other: Self, power: Floats | int) -> Self:
        return replace(self, size=self.size + power * other.size)

    @property
    def loadings(self) -> Floats:
        k, axes = self.y.astype(np.intp), np.eye(self.count, self.count - 1)
        lower = axes[np.maximum(k - 1, 0)]
        return np.stack([lower, (lower - axes[k]) * self._inner], axis=1)

    def log_constants(self) -> Floats:
        return np.zeros(len(self))

    def log_density(self, eta: Floats) -> Floats:
        crossed = self._inner & (eta[1] <= 0)
        logs: Floats = self.size[:, None] * self._log_chance(*self._ends(eta)) + _CROSSED * crossed
        return logs

    def slope(self, eta: Floats) -> Floats:
        high, low, _, _ = self._ratios(eta)
        slope: Floats = self.size[:, None] * np.array([self._sign * (high - low), low])
        return slope

    def derivatives(self, eta: Floats) -> tuple[Floats, Floats]:
        high, low, high_bend, low_bend = self._ratios(eta)
        both, size = high - low, self.size[:, None]
        mixed = both * low - low_bend
        curvature = np.array([[both**2 - high_bend + low_bend, mixed], [mixed, low**2 + low_bend]])
        return size * np.array([self._sign * both, low]), size * curvature

    def rough_fit(self) -> tuple[Floats, Floats]:
        """Around the model with thresholds alone."""
        return self._around((self.loadings @ -self.thresholds()).T[:, :, None])

    def thresholds(self) -> Floats:
        """(K − 1,) those that give the categories their shares of all the rows."""
        counts = totals(self.y.astype(np.intp), self.size, self.count)
        return self.link.forward(np.cumsum(counts)[:-1] / counts.sum())

    def limits(self) -> tuple[Ints, Floats, Floats]:
        k, axes = self.y.astype(np.intp), np.eye(self.count - 1)
        above, below = np.flatnonzero(k > 0), np.flatnonzero(k < self.count - 1)
        weights = np.vstack([axes[k[above] - 1], -axes[k[below]]])
        return np.append(above, below), weights, np.ones(len(weights))

    def ridges(self, eta: Floats) -> Ridges:
        """Under the logit link, log ℓ is exactly a sum of functions of u, u − g and g."""
        return Ridges(np.array([[1.0, 0.0], [1.0, -1.0], [0.0, 1.0]]), None)

    def reach(self, mean: Floats, root: Floats) -> Floats:
        sd = np.sqrt(np.einsum("de...,de...->d...", root, root))
        near = sd[1] / np.maximum(mean[1], sd[1])  # to the kink at zero, which a rule resolves slowly
        gap = np.maximum(_GAP_REACH * near * (1 + 3 * near**4), sd[1] / self.link.unit)
        widest: Floats = np.maximum(sd[0] / self.link.unit, gap * self._inner)
        return widest

    def inside(self, mean: Floats, sd: Floats) -> Floats:
        """A gap that has a single row ends up 1.4 sds above zero, so one under a third is not final.

        If the site log g, taken at g = sd, led to this mean, then the gap's mode is sd² / (2 sd − mean).
        """
        mode = sd[1] ** 2 / (2 * sd[1] - np.minimum(mean[1], sd[1]))
        return np.array([mean[0], np.where(self._inner & (mean[1] < sd[1] / 3), mode, mean[1])])

    @property
    def _inner(self) -> Bools:
        """(cells, 1) whether the category lies between two thresholds."""
        inner: Bools = ((self.y > 0) & (self.y < self.count - 1))[:, None]
        return inner

    @property
    def _sign(self) -> Floats:
        return np.where(self.y == 0, -1.0, 1.0)[:, None]

    def _ends(self, eta: Floats) -> tuple[Floats, Floats]:
        """The a > b for which the chance is F(a) − F(b)."""
        high = self._sign * eta[0]
        return high, high - np.where(self._inner, np.maximum(eta[1], _LEAST_GAP), _ENDLESS + np.abs(high))

    def _log_chance(self, high: Floats, low: Floats) -> Floats:
        """By symmetry the interval is moved to the lower tail, where log F keeps its digits."""
        top, bottom = (self.link.log_inverse(np.minimum(a, -b)) for a, b in ((high, low), (low, high)))
        logs: Floats = top + np.log(-np.expm1(np.minimum(bottom - top, -1e-300)))
        return logs

    def _ratios(self, eta: Floats) -> tuple[Floats, ...]:
        """F′ at the upper and the lower end over the chance, and then F″ likewise."""
        ends = self._ends(eta)
        log_chance = self._log_chance(*ends)
        (high, high_bend), (low, low_bend) = map(self.link.log_slope, ends)
        high, low = np.exp(high - log_chance), np.exp(low - log_chance)
        return high, low, high * high_bend, low * low_bend


@dataclass(frozen=True)
class Ordinal(WithCategories):
    """An outcome with ordered categories, such as a rating: ``P(y ≤ k) = F(threshold_k − eta)``.

    The outcome is an ordered categorical, or whole numbers. The thresholds take the intercept's place.

    Parameters
    ----------
    link : {"logit", "probit"}
        F is the logistic function, or the standard normal distribution function.

    Examples
    --------
    >>> import quadmix as qm
    >>> data = {"stars": [1, 1, 2, 3, 2, 3, 3, 3], "new": [0, 0, 0, 0, 1, 1, 1, 1]}
    >>> list(qm.fit("stars ~ new", data, family=qm.Ordinal()).fixef().index)
    ['threshold[1|2]', 'threshold[2|3]', 'new']
    """

    link: str = "logit"

    name = "ordinal"
    by_category = "intercept"
    _most_categories = 50
    _with_fewer = "Merge categories, or fit so fine a scale with the default family."

    def __post_init__(self) -> None:
        check_link(self.link, "an ordinal")

    @property
    def _binary(self) -> Binomial:
        return Binomial(self.link)

    @property
    def link_function(self) -> Cumulative:
        return Cumulative(self._binary.link_function)

    @property
    def wording(self) -> Wording:
        binary = self._binary.wording
        return binary._replace(
            model=f"ordered {binary.model}",
            description=f"ordinal, {self.link} link",
            without_sigma="an ordinal model",
            observed="count",
            separation="separate the lower categories from the higher",
        )

    def check_arguments(self, given: Collection[str], columns: int) -> None:
        if columns > 1:
            raise FormulaError(
                "An ordinal outcome is one column, not a cbind(). Give a row for each category, with its "
                "count as frequencies=."
            )
        super().check_arguments(given, columns)

    def with_categories(self, name: str, observed: pd.Index, declared: pd.Index | None) -> Self:
        """Text has an order only if it is `declared` as an ordered categorical."""
        if not getattr(declared, "ordered", False):
            if observed.dtype.kind == "f":
                raise DataError(
                    f"The outcome {shown(name)} has the values {listing(observed[observed % 1 != 0], 3)}, "
                    "and an ordinal outcome is whole numbers or an ordered categorical. Make it one, or fit "
                    "it with the default family."
                )
            if observed.dtype.kind not in "ib":
                raise DataError(
                    f"The outcome {shown(name)} holds the labels {listing(observed, 6)}, whose order is not "
                    f"known. List them from the lowest to the highest, as in C({name}, levels=[...]) ~ ..., "
                    "or make the column an ordered categorical."
                )
            if not (observed.is_monotonic_increasing or observed.is_monotonic_decreasing):
                warn(
                    f"The outcome {shown(name)} is a categorical of numbers, and is taken in the order of "
                    f"its categories: {listing(observed, 6)}. Convert the column to numbers to sort them, or "
                    f"confirm that order with C({name}, levels=[...]) ~ ..."
                )
        if declared is None and observed.dtype.kind == "i" and len(observed) > 1:
            step = np.gcd.reduce(np.diff(observed.to_numpy()))
            if (observed[-1] - observed[0]) // step < len(observed) + _MOST_MISSING:
                declared = pd.RangeIndex(observed[0], observed[-1] + 1, step)
        return super().with_categories(name, observed, declared)

    def likelihood(self, y: Floats, size: Floats) -> Likelihood:
        if self._count == 2:
            return self._binary.likelihood(y, size)
        return OrderedLikelihood(y, size, link=self._binary.link_function, count=self._count)

    def kept_apart(self, rows: Observations) -> Floats | None:
        return None if self._count == 2 else rows.y

    def check_variation(self, outcome: str, cells: Likelihood) -> None:
        """Every category has a row, and there are two at least."""

    def prior_scale(self, cells: Likelihood, offset: Floats | None) -> tuple[float, float]:
        return self._binary.prior_scale(cells, offset)

    def intercept_priors(self, cells: Likelihood) -> tuple[Floats, float]:
        """Around the thresholds of equal shares, and wide enough to reach those of the rows' shares."""
        link = self._binary.link_function
        equal = link.forward(np.arange(1, self._count) / self._count)
        if isinstance(cells, OrderedLikelihood):
            found = cells.thresholds()
        else:
            found = link.forward(1 - cells.y.sum(keepdims=True) / cells.size.sum())
        return equal, float(max(2.5 * link.unit, np.abs(found - equal).max()))

    def latent_variance(self, y: float, size: float, dispersion: Floats) -> Floats | float:
        return self._binary.link_function.latent_variance
