"""The Gaussians at a rule's nodes, kept so that tables, predictions and scores share the work."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from quadmix.integration.target import Nodes
from quadmix.solvers.conditional import Conditional, Solver

_KEPT = (
    60_000_000  # numbers: 480 MB at most, as a sparse lead's footprint counts parts that may never be made
)


class NodeStore:
    """Keeps as many batches as fit, whole. Of the others it keeps the small part that concerns β alone."""

    def __init__(self, solver: Solver, nodes: Nodes) -> None:
        self._solver, self._nodes = solver, nodes
        self._whole: list[Conditional] = []
        self._light: list[Conditional] = []
        self._filled = False

    def __reduce__(self) -> tuple[type, tuple[Solver, Nodes]]:
        return NodeStore, (self._solver, self._nodes)

    def conditionals(self, lead: bool = True) -> Iterator[Conditional]:
        """Every node's Gaussian, once. Unless the `lead` is wanted, some may lack it."""
        if not self._filled:
            yield from self._fill()
            return
        kept, lacking = self._whole + ([] if lead else self._light), np.ones(len(self._nodes), dtype=bool)
        for conditional in kept:
            lacking[conditional.index] = False
            yield conditional
        if len(index := np.flatnonzero(lacking)):
            for conditional in self._solver.conditionals(self._nodes.take(index)):
                yield replace(conditional, index=index[conditional.index])

    def _fill(self) -> Iterator[Conditional]:
        whole, light, size = [], [], 0
        for conditional in self._solver.conditionals(self._nodes):
            # A quarter is left for the batches that go without their lead.
            if size + conditional.footprint <= 0.75 * _KEPT:
                whole.append(conditional)
                size += conditional.footprint
            elif size + (part := replace(conditional, lead=None, sites=None)).footprint <= _KEPT:
                light.append(part)
                size += part.footprint
            yield conditional
        self._whole, self._light, self._filled = whole, light, True
