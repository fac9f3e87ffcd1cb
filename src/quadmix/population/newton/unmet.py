"""Why targets were not met. The checks look at one draw."""

from dataclasses import fields
from enum import Enum

import numpy as np

from quadmix.arrays import Bools, Floats, sum_by
from quadmix.errors import DataError
from quadmix.population.newton.constraints import Constraints
from quadmix.population.newton.crossings import Totals
from quadmix.population.newton.expectations import Expectation
from quadmix.population.newton.hessian import Hessian

_SLACK = 5e-11


class Cause(Enum):
    EMPTY = "no cell can add to a target that is not zero"
    OUT_OF_RANGE = "a target lies outside what its cells can reach"
    CONTRADICTORY = "the targets contradict each other"
    UNREACHABLE = "each target can be met, but not all at once"
    STALLED = "the search made no more progress"


class Unmet(DataError):
    """Targets that were not met. The caller knows their labels, and should raise its own error with them.

    `areas` and `categories` list the targets of `margin` that are at fault, the worst first, in `draw`. The
    worst is off by the fraction `miss`. Every cause but STALLED proves that no solution exists.
    """

    def __init__(self, cause: Cause, misses: Floats, starts: list[int], draw: int) -> None:
        """`misses` is (targets, D), and 0 for those not at fault. Each margin begins at one of `starts`."""
        super().__init__(f"The targets cannot be met: {cause.value}.")
        misses = np.nan_to_num(misses, nan=np.inf)
        self.cause, self.draw, self.miss = cause, draw, float(misses.max())
        self.margin = int(np.searchsorted(starts, misses.max(axis=1).argmax(), "right")) - 1
        own = misses[starts[self.margin] : starts[self.margin + 1]]
        worst = np.argsort(-own, axis=None, kind="stable")[: np.count_nonzero(own)]
        self.areas, self.categories = np.divmod(worst, own.shape[1])


class _Draw:
    """One draw's problem. Its arrays keep a last axis of length one."""

    def __init__(self, totals: Totals, known: Constraints, draw: int) -> None:
        self.outcome, self.crossings, self.draw = totals.outcome, totals.crossings, draw
        self.known = Constraints(*(getattr(known, field.name)[..., [draw]] for field in fields(known)))
        self.eta = totals.predictors[..., [draw]].astype(float)
        self.counts = totals.counts[:, None, [min(draw, totals.counts.shape[1] - 1)]]

    def summed(self, means: Floats) -> Floats:
        parts = np.where(self.counts > 0, self.counts * means, 0.0)
        return self.crossings.collect(sum_by(self.crossings.of_cell, parts, self.crossings.count))

    def by_cell(self, shifts: Floats) -> Floats:
        return self.crossings.spread(shifts).take(self.crossings.of_cell, axis=0)

    def fault(self, cause: Cause, excess: Floats, among: Bools) -> Unmet | None:
        misses = np.where(among, excess / (np.abs(self.known.values) + np.abs(excess) + 1e-300), 0.0)[..., 0]
        if not (misses > _SLACK).any():
            return None
        return Unmet(cause, np.where(misses > _SLACK, misses, 0.0), self.crossings.starts.tolist(), self.draw)

    def outside(self, eta: Floats, empty: Cause, beyond: Cause) -> Unmet | None:
        low, high = map(self.summed, _extremes(self.outcome, eta))
        values, exact = self.known.values, self.known.exact
        excess = np.maximum(values - high, low - values)
        return self.fault(empty, excess, exact & (high == 0) & (values > 0)) or self.fault(
            beyond, excess, exact
        )

    def pinned(self) -> Floats:
        """The predictors after the infinite shifts. Where those conflict, the negative one wins."""
        eta = np.where(self.by_cell(self.known.pinned.clip(min=0)) > 0, np.inf, self.eta)
        return np.where(self.by_cell(self.known.pinned.clip(max=0)) < 0, -np.inf, eta)

    def contradiction(self) -> Unmet | None:
        """The part of the residual that no step removes, at predictors where nothing is saturated."""
        eta, crossings = self.pinned(), self.crossings
        level = Totals(
            self.outcome, np.where(np.isinf(eta), eta.clip(-1e3, 1e3), 0.0), self.counts[:, 0], crossings
        )
        local = level.at(np.zeros((crossings.count, *eta.shape[1:])))
        reached = crossings.collect(local.totals)
        hessian = Hessian(crossings, self.known, local.jacobian, reached)
        left = self.known.residual(reached, np.zeros_like(reached))
        for _ in range(3):
            before, left = left, left - hessian @ hessian.solve(left, 1e-9)
        settled = np.abs(left - before).max() <= 1e-3 * np.abs(left).max()
        beyond_rounding = self.known.exact & (np.abs(left) > _SLACK * np.abs(reached))
        return self.fault(Cause.CONTRADICTORY, np.abs(left), beyond_rounding) if settled else None

    def separates(self, direction: Floats) -> bool:
        """Farkas's lemma: whether the targets lie further in this direction than any outcomes can."""
        known, eta = self.known, self.pinned()
        direction = np.where(known.free & known.exact, direction, 0.0)
        moves = self.by_cell(direction)
        if self.outcome.sums_to_one:
            furthest = np.where(eta > -np.inf, moves, -np.inf).max(axis=1, keepdims=True)
        else:
            low, high = _extremes(self.outcome, eta)
            if self.outcome.bounds[0] == 0:  # then no cell holds more than a target that it is part of
                caps = np.where(known.exact, known.values, np.inf)[self.crossings.targets].min(axis=0)
                high = np.minimum(high, caps.take(self.crossings.of_cell, axis=0) / self.counts)
            furthest = np.where(moves > 0, moves * high, np.where(moves < 0, moves * low, 0.0))
        most, asked = np.sum(self.counts * furthest, where=self.counts > 0), known.values * direction
        return bool(asked.sum() > most + _SLACK * np.abs(asked).sum())


def _extremes(outcome: Expectation, eta: Floats) -> tuple[Floats, Floats]:
    """The least and the most that shifts can make of each expected outcome."""
    low, high = outcome.bounds
    if outcome.sums_to_one:
        available = eta > -np.inf
        alone = available & (available.sum(axis=1, keepdims=True) == 1)
        return alone.astype(float), available.astype(float)
    return np.where(eta == np.inf, high, low), np.where(eta == -np.inf, low, high)


def plain_fault(totals: Totals, known: Constraints, draw: int) -> Unmet | None:
    """A fault that shows without a search."""
    one = _Draw(totals, known, draw)
    found = one.outside(one.eta, Cause.EMPTY, Cause.OUT_OF_RANGE)
    if found is None and one.outcome.sums_to_one:
        values, exact = one.known.values, one.known.exact
        excess = np.sum(values, axis=1, keepdims=True, where=exact) - one.summed(np.ones(1))
        excess = np.where(one.known.complete, np.abs(excess), excess)
        # Spread in proportion, as the search would spread it.
        found = one.fault(Cause.CONTRADICTORY, excess * values / values.sum(axis=1, keepdims=True), exact)
    if found is None and one.known.pinned.any():
        found = one.outside(one.pinned(), Cause.CONTRADICTORY, Cause.CONTRADICTORY)
    return found


def diagnosis(totals: Totals, known: Constraints, draw: int, misses: Floats, ways: list[Floats]) -> Unmet:
    """The fault of a search that ended with these `misses`. It was heading along one of `ways`."""
    one = _Draw(totals, known, draw)
    if found := plain_fault(totals, known, draw) or one.contradiction():
        return found
    misses = np.where(misses[..., [draw]] <= _SLACK, 0.0, misses[..., [draw]])
    at_fault = misses.any(axis=1, keepdims=True) | (one.crossings.margins > 1)
    proved = any(one.separates(way[..., [draw]] * at_fault) for way in ways)
    cause = Cause.UNREACHABLE if proved else Cause.STALLED
    return Unmet(cause, misses[..., 0], one.crossings.starts.tolist(), draw)
