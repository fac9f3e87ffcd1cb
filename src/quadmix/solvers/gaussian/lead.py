"""What the Gaussian solver asks of the lead: the group terms that it integrates out first.

That leaves a quadratic form S in the K other coefficients and the outcome.
"""

from collections.abc import Callable
from typing import NamedTuple, Protocol

from quadmix.arrays import Floats
from quadmix.solvers.conditional import LeadEffects


class Eliminated(NamedTuple):
    """The lead integrated out at N nodes."""

    sums: Floats  # (N, K + 1, K + 1) S; or if it `keeps_root`, (N, any, K + 1) rows that square to it
    log_determinant: Floats  # (N,) of the effects' posterior precision over their prior's
    loss: Floats  # (N,) how many times the rounding error has been magnified
    sizes: Floats  # (N, K + 1) at which the diagonal of S was rounded
    effects: Callable[[], LeadEffects | None]  # which the density alone does not need


class Lead(Protocol):
    @property
    def exact(self) -> "Lead":
        """Itself, or the lead that it interpolates."""

    @property
    def effect_count(self) -> int: ...

    @property
    def keeps_root(self) -> bool:
        """Whether it keeps a square root of S, which loses half as many digits."""

    @property
    def totals(self) -> Floats:
        """(K + 1,) each other column's sum of squares."""

    @property
    def within(self) -> Floats:
        """(K + 1, K + 1) the cross-products of what the lead's columns leave of the others."""

    @property
    def footprint(self) -> int:
        """Roughly how many numbers an elimination makes for each node."""

    @property
    def cost(self) -> float:
        """Roughly the nanoseconds that it takes for each node."""

    def eliminate(self, roots: list[Floats], count: int) -> Eliminated:
        """At `count` nodes, given each of its terms' (N, q, q) root of the prior covariance over σ²."""

    def gram(self, span: Floats) -> Floats:
        """The cross-products of the fitted values along m directions (m, effects + K + 1): (m, m)."""
