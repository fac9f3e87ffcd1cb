"""An integration rule read from a saved fit, which keeps only its nodes and its results."""

from dataclasses import dataclass, field

import numpy as np

from quadmix.arrays import Floats
from quadmix.integration.choice import integrate
from quadmix.integration.target import Nodes, Rule, Target


@dataclass(frozen=True)
class Restored:
    """See `Rule`. Quantiles, draws and the far tails need a lattice, so their first use integrates again."""

    nodes: Nodes
    mean: Floats
    sd: Floats
    log_integral: float
    error: float
    rounding: float
    tol: float
    near: Floats | None  # where the search for the modes began
    _whole: list[Rule] = field(default_factory=list)  # empty until it is needed

    @property
    def every_node(self) -> Nodes:
        return self.nodes

    def _rule(self, target: Target) -> Rule:
        if not self._whole:
            self._whole.append(integrate(target, self.tol, self.near))
        return self._whole[0]

    def quantiles(self, target: Target, probabilities: Floats, tol: float) -> tuple[Floats, float]:
        return self._rule(target).quantiles(target, probabilities, tol)

    def far_nodes(self, target: Target) -> tuple[Nodes, float]:
        return self._rule(target).far_nodes(target)

    def draw(self, target: Target, count: int, rng: np.random.Generator) -> Nodes:
        return self._rule(target).draw(target, count, rng)
