"""The units that are left out, single rows or whole blocks of them, in batches that fit in memory."""

from dataclasses import replace

import numpy as np

from quadmix.arrays import Ints
from quadmix.design.fixed_columns import Columns
from quadmix.errors import QuadmixError
from quadmix.posterior.interface import Observed, Scores
from quadmix.posterior.leave_out.at_a_node import AtNodes, HeldOut, in_blocks, touched
from quadmix.posterior.leave_out.over_nodes import OnNodes, score

# The largest side of the system that is solved for each block at each node: about 1e8 operations a solve.
_WIDEST_BLOCK = 500


def score_rows(posterior: OnNodes, observed: Observed, held: HeldOut) -> Scores:
    """The scores of each row, given all the others: (rows,) each."""
    first, part = held.first, held.part

    def densities(parts: Ints) -> AtNodes:
        return held.singly(posterior.layout, observed.predictors(observed.rows.take(first[parts])), parts)

    left_out, left_in, unreliable = score(posterior, densities, len(first), 1.0)
    return Scores(left_out[part], left_in[part], unreliable[part])


def score_blocks(posterior: OnNodes, observed: Observed, held: HeldOut, blocks: Ints) -> Scores:
    """The scores of each block, given all the others: (blocks,) each. `blocks` (rows,) numbers them."""
    rows, blocks = observed.rows.take(held.first), blocks[held.first]
    lengths = np.bincount(blocks)
    groups_alone = observed.predictors(replace(rows, fixed=Columns.from_array((), np.zeros((len(rows), 0)))))
    widths = np.bincount(touched(groups_alone, blocks)[1], minlength=len(lengths))
    widths += len(rows.fixed.names) + groups_alone.fixed.shape[1]
    if np.minimum(lengths, widths).max() > _WIDEST_BLOCK:
        raise QuadmixError(
            f"A level of that factor involves {widths.max():,} coefficients, and the limit for "
            f"loo(group=) is {_WIDEST_BLOCK}. Refit without each of its {len(lengths):,} levels and "
            "predict it."
        )
    order, starts = np.argsort(blocks, kind="stable"), np.cumsum(lengths) - lengths
    scores = Scores(np.empty(len(lengths)), np.empty(len(lengths)), np.empty(len(lengths), dtype=bool))
    # Blocks within a factor of two in length go together, as a batch is padded to its longest.
    sizes = np.log2(lengths).astype(np.intp)
    for size in np.unique(sizes):
        alike = np.flatnonzero(sizes == size)

        def densities(units: Ints, alike: Ints = alike) -> AtNodes:
            length = lengths[alike[units]]
            block = np.repeat(np.arange(len(units)), length)
            parts = order[np.arange(len(block)) + (starts[alike[units]] - np.cumsum(length) + length)[block]]
            return in_blocks(posterior.layout, observed.predictors(rows.take(parts)), held, parts, block)

        longest, widest = lengths[alike].max(), widths[alike].max()
        cost = float(min(longest, widest) * max(widest, longest * held.cost))
        for values, found in zip(scores, score(posterior, densities, len(alike), cost), strict=True):
            values[alike] = found
    return scores
