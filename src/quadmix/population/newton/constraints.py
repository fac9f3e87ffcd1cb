"""The targets of all margins in one array, and which of them have a shift to find."""

from dataclasses import dataclass

import numpy as np

from quadmix.arrays import Bools, Floats
from quadmix.population.newton.expectations import Expectation

# Stands for an infinite shift. exp() of minus this is exactly 0, and two that conflict make no NaN.
FAR = 1e6
_ROUNDING = 1e-13  # a target this close to the whole population is the whole population


@dataclass(frozen=True)
class Constraints:
    """The equations total + λ d = target, for shifts d. Each array is (targets, D, draws)."""

    values: Floats  # 0 where none is given
    penalty: Floats
    given: Bools
    exact: Bools  # given, with no penalty
    pinned: Floats  # ±FAR for a target at a bound, otherwise 0
    free: Bools  # given, and not pinned
    complete: Bools  # (targets, 1, draws): whether adding a constant to the free shifts changes nothing

    @classmethod
    def of(cls, outcome: Expectation, values: Floats, penalty: Floats, people: Floats) -> "Constraints":
        """`values` are NaN where none is given. `people` is (targets, 1, draws or 1)."""
        given = ~np.isnan(values) & (penalty < np.inf)
        values, penalty = np.where(given, values, 0.0), np.where(given, penalty, 0.0)
        exact = given & (penalty == 0)
        low = exact & (values == 0) & ((outcome.bounds[0] == 0) & (people > 0))
        high = complete = np.zeros_like(exact[:, :1])
        if outcome.sums_to_one:
            # Exact targets that take everybody leave no one to the other categories.
            left = people - np.sum(values, axis=1, keepdims=True, where=exact)
            low = low | (~exact & (np.abs(left) <= _ROUNDING * people) & (people > 0))
            complete = (exact | low).all(axis=1, keepdims=True)
        elif outcome.bounds[1] == 1:
            high = exact & (np.abs(values - people) <= _ROUNDING * people) & (people > 0)
        pinned = np.where(low, -FAR, np.where(high, FAR, 0.0))
        given = given & (exact | ~low)
        return cls(values, penalty, given, exact, pinned, given & (pinned == 0), complete)

    def residual(self, totals: Floats, shifts: Floats) -> Floats:
        """target − total − λ d: minus the gradient of the objective."""
        return np.where(self.given, self.values - totals - self.penalty * shifts, 0.0)

    def size(self, totals: Floats) -> Floats:
        """What a residual is measured against."""
        return np.abs(self.values) + np.where(self.exact, 1e-300, np.abs(totals) + 1e-300)
