"""A choice among K categories: P(y = k) ∝ exp η_k, where each category has a linear predictor of its own.

Only differences matter, so a cell's D = K − 1 predictors are those from the most common category. The solver
takes the categories in the order of their totals. It then does the same arithmetic however they are labelled.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd

from quadmix.arrays import Bools, Floats, Ints
from quadmix.errors import DataError, QuadmixError
from quadmix.families.choices.with_categories import WithCategories
from quadmix.families.family import Observations, Wording, open_categories
from quadmix.families.likelihood import JointLikelihood, Likelihood, Ridges
from quadmix.families.links import Link, Softmax
from quadmix.families.trials import log_arrangements
from quadmix.wording import closest, listing, shown

_LONGEST_STEP = 80.0  # exp stays finite in single precision


@dataclass(frozen=True)
class ChoiceLikelihood(JointLikelihood):
    """log ℓ = Σ_k y_k η_k − size · log Σ_k exp η_k, over the open categories. `y` is (K, cells)."""

    closed: Floats = field(kw_only=True)  # (cells,) see `open_categories`
    order: Ints = field(kw_only=True)  # (K,) predictor d is η[order[d + 1]] − η[order[0]]

    def beside(self, cells: Self) -> Self:
        return replace(self, order=cells.order)

    def take(self, cells: slice | Ints) -> Self:
        return replace(self, y=self.y[:, cells], size=self.size[cells], closed=self.closed[cells])

    def merged(self, codes: Ints, copies: Floats | float) -> Self:
        cells, closed = super().merged(codes, copies), np.zeros(codes.max() + 1)
        closed[codes] = self.closed
        order = np.lexsort((cells.y @ np.sqrt(np.arange(len(closed))), -cells.y.sum(axis=1)))
        return replace(cells, closed=closed, order=order)

    @property
    def loadings(self) -> Floats:
        axes = np.eye(len(self.order))[self.order]
        differences: Floats = (axes[1:] - axes[0])[None]
        return differences

    def log_constants(self) -> Floats:
        return log_arrangements(self.y, self.size)

    def log_density(self, eta: Floats) -> Floats:
        logs = self._log_chances(eta)
        return np.einsum("kc,k...cn->...cn", self._counts, np.maximum(logs, -1e290, out=logs))  # type: ignore[no-any-return]

    def log_change(self, centre: Floats, step: Floats) -> Floats:
        """In the precision of `step`."""
        sums = self._terms(centre, step)[1]
        np.log(sums, out=sums)
        sums *= -self.size[:, None].astype(step.dtype)
        for count, own in zip(self._counts[1:, :, None].astype(step.dtype), step, strict=True):
            sums += count * own
        return sums

    def slope(self, eta: Floats) -> Floats:
        counts = self._counts[1:].reshape(len(eta), *[1] * (eta.ndim - 3), -1, 1)
        slope: Floats = counts - self.size[:, None] * np.exp(self._log_chances(eta)[1:])
        return slope

    def weighted_slope(self, centre: Floats, step: Floats, weights: Floats) -> Floats:
        terms, sums = self._terms(centre, step)
        expected = self.size[:, None] * np.einsum("dpcn,pcn->dcn", terms, weights / sums)
        slope: Floats = self._counts[1:, :, None] * weights.sum(axis=0) - expected
        return slope

    def derivatives(self, eta: Floats) -> tuple[Floats, Floats]:
        chances = np.exp(self._log_chances(eta)[1:])
        expected = self.size[:, None] * chances
        curvature = expected[:, None] * (np.eye(len(eta))[:, :, None, None] - chances)
        return self._counts[1:, :, None] - expected, curvature

    def rough_fit(self) -> tuple[Floats, Floats]:
        """Around each cell's shares, with K more choices that are spread as those of all cells are."""
        counts = self._counts
        logs = np.log(counts + len(counts) * counts.sum(axis=1, keepdims=True) / counts.sum())
        return self._around((logs[1:] - logs[0])[:, :, None])

    def limits(self) -> tuple[Ints, Floats, Floats]:
        """No category that a cell chose may lose against one that it could choose."""
        axes = np.eye(len(self.y))
        rivals = (self.y > 0)[:, None] & open_categories(self.closed, len(axes)) & (axes == 0)[:, :, None]
        chosen, other, cell = np.nonzero(rivals)
        return cell, axes[chosen] - axes[other], np.ones(len(cell))

    def ridges(self, eta: Floats) -> Ridges:
        """The third derivative of log Σ exp η is Σ_k p_k (e_k − p)³, the skew of a single choice."""
        return Ridges(np.eye(len(self.y))[:, 1:], np.exp(self._log_chances(eta[:, :, None]))[1:, :, 0])

    def reach(self, mean: Floats, root: Floats) -> Floats:
        """The largest sd of an open category's log chance, or of the log odds between two likely ones."""
        chances = np.exp(self._log_chances(mean))
        middle = np.einsum("dcn,decn->ecn", chances[1:], root)
        gaps = np.concatenate([-middle[None], root - middle])
        variances = np.einsum("kecn,kecn->kcn", gaps, gaps) * self._open[:, :, None]
        # Two categories of equal chance have log odds with twice the sd of either's log chance.
        widest: Floats = np.sqrt(np.maximum(variances.max(axis=0), 8 * (chances * variances).max(axis=0)))
        return widest

    @cached_property
    def _counts(self) -> Floats:
        return self.y[self.order]

    @cached_property
    def _open(self) -> Bools:
        return open_categories(self.closed, len(self.order))[self.order]

    def _log_chances(self, eta: Floats) -> Floats:
        """(K, ..., cells, N), in the solver's order."""
        logs = np.concatenate([np.zeros((1, *eta.shape[1:])), eta])
        if self.closed.any():
            logs += np.where(self._open, 0.0, -np.inf).reshape(len(logs), *[1] * (eta.ndim - 3), -1, 1)
        logs -= logs.max(axis=0)
        logs -= np.log(np.exp(logs).sum(axis=0))
        return logs

    def _terms(self, centre: Floats, step: Floats) -> tuple[Floats, Floats]:
        """p_d exp(step_d) for the chances p at the centre; and their sum over all K categories."""
        chances = np.exp(self._log_chances(centre)).astype(step.dtype)
        terms = np.minimum(step, _LONGEST_STEP)
        np.exp(terms, out=terms)
        terms *= chances[1:, None]
        sums = terms.sum(axis=0)
        sums += chances[0] + np.finfo(step.dtype).tiny
        return terms, sums


@dataclass(frozen=True)
class Categorical(WithCategories):
    """A choice with no order, such as a party: ``P(y = k)`` is proportional to ``exp(eta_k)``.

    The outcome is a column of labels, or counts as ``cbind(a, b, c)``. Every category has its own
    coefficients under the same priors, so no estimate depends on which comes first. Fixed effects are
    printed as differences from the first category.

    Parameters
    ----------
    available : dict, optional
        For a category that cannot be chosen everywhere, the boolean column that says where it can, such as
        ``{"SNP": "in_scotland"}``. New data and a census need that column too.
    shared_scales : bool
        Whether a group term has one sd for all categories, or one for each.

    Examples
    --------
    >>> import quadmix as qm
    >>> data = {"bus": [30, 12], "car": [14, 41], "walk": [22, 5], "rural": [0, 1]}
    >>> fit = qm.fit("cbind(bus, car, walk) ~ rural", data, family=qm.Categorical())
    >>> list(fit.fixef().index)
    ['Intercept{car}', 'Intercept{walk}', 'rural{car}', 'rural{walk}']
    >>> fit.predict({"rural": [1]})["mean"].round(1).tolist()
    [0.2, 0.7, 0.1]
    """

    available: Mapping[Any, str] | None = field(default=None, hash=False)
    shared_scales: bool = True

    name = "categorical"
    by_category = "everything"
    _most_categories = 16
    _with_fewer = "Merge the rare ones. For a scale with an order, use family='ordinal'."

    def __post_init__(self) -> None:
        given: Any = self.available
        if given is not None:
            if not (isinstance(given, Mapping) and all(isinstance(name, str) for name in given.values())):
                raise QuadmixError(
                    f"available cannot be {shown(given)}. Give a column's name for each category that cannot "
                    "be chosen everywhere, as in {'SNP': 'in_scotland'}."
                )
            object.__setattr__(self, "available", {str(key): name for key, name in given.items()} or None)
        if not isinstance(self.shared_scales, bool | np.bool_):
            raise QuadmixError(f"shared_scales is {shown(self.shared_scales)}. Give True or False.")
        object.__setattr__(self, "shared_scales", bool(self.shared_scales))

    @property
    def link_function(self) -> Link:
        return Softmax()

    @property
    def wording(self) -> Wording:
        return Wording(
            model="multinomial logistic",
            description="categorical, logit link",
            without_sigma="a categorical model",
            units="log odds",
            expected="probability",
            observed="count",
            separation="separate one category from another",
        )

    @property
    def conditions(self) -> Mapping[str, str]:
        return self.available or {}

    @property
    def shares_scales(self) -> bool:
        return self.shared_scales

    def with_categories(self, name: str, observed: pd.Index, declared: pd.Index | None) -> Self:
        bound, labels = super().with_categories(name, observed, declared), list(map(str, observed))
        for key in self.conditions:
            if key not in labels:
                raise DataError(
                    f"available names {shown(key)}, which nobody in the rows used chose for {shown(name)}. "
                    f"{closest(key, labels)}The categories are {listing(observed, self._most_categories)}."
                )
        return bound

    def likelihood(self, y: Floats, size: Floats) -> Likelihood:
        return ChoiceLikelihood(self.counts(y), size, closed=np.zeros(len(y)), order=np.arange(self._count))

    def likelihood_of(self, rows: Observations) -> Likelihood:
        everywhere = super().likelihood_of(rows)
        assert isinstance(everywhere, ChoiceLikelihood)
        return everywhere if rows.closed is None else replace(everywhere, closed=rows.closed)

    def check_variation(self, outcome: str, cells: Likelihood) -> None:
        assert self.categories is not None
        if len(unused := self.categories[cells.y.sum(axis=1) == 0]):
            raise DataError(
                f"Nobody in the rows used chose {listing(unused)}, so the data say nothing of that category "
                f"but that it is rare. Leave it out of {outcome}."
            )

    def prior_scale(self, cells: Likelihood, offset: Floats | None) -> tuple[float, float]:
        return 0.0, 1.0

    def intercept_priors(self, cells: Likelihood) -> tuple[Floats, float]:
        """Around equal shares, and wide enough for a rare category's log odds against the commonest."""
        spread = np.ptp(np.log(cells.y.sum(axis=1)))
        return np.zeros(self._count), float(max(2.5, spread))

    def latent_variance(self, y: float, size: float, dispersion: Floats) -> Floats | float:
        """That of the Gumbel noise in each category's utility."""
        return np.pi**2 / 6
