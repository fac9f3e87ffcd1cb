"""Which nodes the Gaussian solver works on together.

On a lattice many nodes have the same scales in the lead. Those form a set: the lead is eliminated once for
the set, and if the rest has one sd, its block is diagonalised once too. Other nodes go in plain batches.
"""

from typing import NamedTuple

import numpy as np

from quadmix.arrays import Floats, Ints
from quadmix.linalg.stacks import BLOCK, dense_cost
from quadmix.progress import batches
from quadmix.solvers.gaussian.lead import Lead
from quadmix.threads import share_out

# Nanoseconds that a set must save, to pay for the calls that it adds.
_SET_OVERHEAD = 200_000


class Plan(NamedTuple):
    """Each task is a list of batches of nodes, with one elimination of the lead."""

    tasks: list[list[Ints]]
    shared: bool  # the nodes of a task have the same scales in the lead
    spectral: bool  # and the rest is eliminated by its eigenvalues


def plan_batches(lead: Lead, roots: list[Floats], count: int, rest: int, spectral: bool, extra: int) -> Plan:
    """For `count` nodes at which the lead's terms have these `roots`, and a rest of `rest` columns.

    `spectral` says whether the path allows that method. The caller makes `extra` numbers for each lead.
    """
    width = len(lead.totals)
    sets = _equal_leads(roots, count) if rest and roots and (spectral or lead.cost > 1000) else None
    # A lead that fills a batch by itself loses nothing by going alone, however few nodes share it.
    few = sets and (2 * len(sets) <= count or 2 * lead.footprint > BLOCK)
    if sets and few and (spectral or (count / len(sets) - 1) * lead.cost > _SET_OVERHEAD):
        spectral = spectral and not lead.keeps_root and 3 * len(sets) <= count
        each = width * (width - rest) if spectral else max(4 * width**2, lead.footprint * lead.keeps_root)
        return Plan(
            [[nodes[run] for run in batches(len(nodes), BLOCK / each)] for nodes in sets], True, spectral
        )
    most = BLOCK / max(4 * width**2 + extra, lead.footprint)
    runs = share_out(count, most, lead.cost + dense_cost(width))
    return Plan([[np.arange(run.start, run.stop)] for run in runs], False, False)


def _equal_leads(roots: list[Floats], count: int) -> list[Ints]:
    """The sets of nodes at which all these roots are equal."""
    keys = np.hstack([root.reshape(count, -1) for root in roots])
    order = np.lexsort(keys.T)
    return np.split(order, np.flatnonzero(np.diff(keys[order], axis=0).any(axis=1)) + 1)
