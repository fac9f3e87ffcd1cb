"""The Cholesky factorisation A = L Lᵀ of sparse matrices that share a pattern, and their selected inverse.

With P a front's block of pivots and B its border, as the earlier fronts have left them,

    P = R Rᵀ        W = B R⁻ᵀ        the entries among the border lose W Wᵀ

and (R, W) are the front's columns of L. The N nodes are the last axis of every array, so each operation runs
along them and along the fronts of a stack in vector instructions; larger blocks go to BLAS.
"""

from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from quadmix.arrays import Bools, Floats, Ints
from quadmix.linalg.blocks import lower_inverse
from quadmix.linalg.fronts import Fronts
from quadmix.linalg.stacks import EPS, cholesky, invert_upper, solve_upper

# Up to this many multiplications a block, or this long a sum, a call of BLAS for each is not worth it.
_SMALL_PRODUCT, _SHORT_SUM = 100, 2
_TINY_BLOCK = 8
# One lost pivot of a nearly singular matrix magnifies the errors of all the later ones. So where a pivot is
# this many times smaller than its diagonal entry, the diagonal is raised by more than rounding can take.
_LOST, _JITTER = 1e12, 16 * EPS
# Above this side a triangular solve is worth its calls; below it the inverse is formed at once.
_LARGE_BLOCK = 100


def times(first: Floats, second: Floats) -> Floats:
    """Matrix products of stacks (i, k, c, N) and (k, j, c, N)."""
    rows, inner = first.shape[:2]
    if inner == 1:
        return first * second
    if inner <= _SHORT_SUM or rows * inner * second.shape[1] <= _SMALL_PRODUCT:
        products: Floats = np.einsum("ikcn,kjcn->ijcn", first, second)
        return products
    return _blocks_first(_blocks_last(first) @ _blocks_last(second))


def _is_tiny(stack: Floats) -> bool:
    """Whether (s, s, c, N) blocks are done sooner entry by entry, all at once, than each by LAPACK."""
    return len(stack) == 1 or len(stack) <= min(_TINY_BLOCK, stack[0, 0].size / 8)


def _blocks_last(stack: Floats) -> Floats:
    """(i, j, c, N) as (c, N, i, j), with each block whole in memory as BLAS needs it."""
    moved = stack.transpose(2, 3, 0, 1)
    return moved if moved.itemsize in moved.strides[2:] else np.ascontiguousarray(moved)


def _blocks_first(stack: Floats) -> Floats:
    return stack.transpose(2, 3, 0, 1)


@dataclass(frozen=True)
class Columns:
    """The columns of L for one stack of fronts."""

    root: Floats  # (s, s, c, N) R
    below: Floats  # (b, s, c, N) W

    @classmethod
    def of(cls, panel: Floats, sizes: Floats) -> "Columns":
        """From (s + b, s, c, N) the lower triangle of P over B; `sizes` (s, c, N) is A's own diagonal."""
        width = len(sizes)
        if _is_tiny(panel[:width]):
            for k in range(width):
                # Rounding must not take a pivot to zero. Raising it errs toward a lower density.
                panel[k, k] = np.sqrt(np.maximum(panel[k, k], 2 * width * EPS * sizes[k]))
                panel[:k, k] = 0.0
                panel[k + 1 :, k] /= panel[k, k]
                panel[k + 1 :, k + 1 :] -= panel[k + 1 :, k, None] * panel[k + 1 : width, k]
            return cls(panel[:width], panel[width:])
        blocks = _blocks_last(panel[:width])
        lower = cholesky(blocks.reshape(-1, width, width), sizes.reshape(width, -1).T)
        pivots = cls(_blocks_first(lower.reshape(blocks.shape)), panel[:0])
        if len(panel) == width:
            return pivots
        return cls(pivots.root, pivots.divide(panel[width:].swapaxes(0, 1)).swapaxes(0, 1))

    @cached_property
    def inverse(self) -> Floats:
        """R⁻¹."""
        if _is_tiny(self.root):
            return lower_inverse(self.root)
        upper = _blocks_last(self.root).swapaxes(2, 3)
        return _blocks_first(
            invert_upper(upper.reshape(-1, *upper.shape[2:])).reshape(upper.shape).swapaxes(2, 3)
        )

    def divide(self, right: Floats, transposed: bool = False) -> Floats:
        """R⁻¹ right, or R⁻ᵀ right, for (s, any, c, N)."""
        width = len(self.root)
        if width < _LARGE_BLOCK or right.shape[1] > width / 4:
            return times(self.inverse.swapaxes(0, 1) if transposed else self.inverse, right)
        lower, blocks = _blocks_last(self.root).reshape(-1, width, width), _blocks_last(right)
        solved = solve_upper(lower.swapaxes(1, 2), blocks.reshape(len(lower), width, -1), not transposed)
        return _blocks_first(solved.reshape(blocks.shape))


@dataclass(frozen=True)
class Factor:
    """L at each of N nodes. Vectors are (n, any, N), and a factor of one node serves any number of them."""

    fronts: Fronts
    columns: list[Columns]  # for each stack
    log_determinant: Floats  # (N,) of A
    loss: Floats  # (N,) the largest ratio of a diagonal entry to its pivot, which magnifies rounding

    @classmethod
    def of(cls, fronts: Fronts, store: Floats, doubtful: Bools | bool = False) -> "Factor":
        """Factorise the (entries + 1, N) store of A's lower triangle, which is overwritten.

        `doubtful` (N,) marks the nodes at which rounding may have left A indefinite.
        """
        lost = np.ones(store.shape[1], dtype=bool)
        if np.any(doubtful):
            store[fronts.diagonal] *= 1 + _JITTER * doubtful
        with np.errstate(all="ignore"), suppress(np.linalg.LinAlgError):
            factor = cls.of_definite(fronts, store.copy())
            lost = ~((factor.loss < _LOST) | doubtful) | ~np.isfinite(factor.log_determinant)
            if not lost.any():
                return factor
        store[fronts.diagonal] *= 1 + _JITTER * lost
        return cls.of_definite(fronts, store)

    @classmethod
    def of_definite(cls, fronts: Fronts, store: Floats) -> "Factor":
        """The same, for matrices that are far enough from singular to lose no pivot."""
        count, store[fronts.padding] = store.shape[1], 1.0
        sizes = np.concatenate([store.take(fronts.diagonal, axis=0), np.ones((1, count))])
        pivots, columns = np.empty(sizes.shape), []
        for stack, update in zip(fronts.stacks, fronts.updates, strict=True):
            found = Columns.of(
                store[stack.store].reshape(*stack.shape, count), sizes.take(stack.pivots, axis=0)
            )
            pivots[stack.pivots] = np.einsum("iicn->icn", found.root)
            if len(stack.border):
                update.subtract(times(found.below, found.below.swapaxes(0, 1)), store)
            columns.append(found)
        pivots = np.square(pivots[:-1].T, order="C")
        loss = (sizes[:-1].T / pivots).max(axis=1, initial=1.0)
        return cls(fronts, columns, np.log(pivots).sum(axis=1), loss)

    def take(self, nodes: slice | Ints) -> "Factor":
        """Some of the nodes."""
        columns = [Columns(part.root[..., nodes], part.below[..., nodes]) for part in self.columns]
        return Factor(self.fronts, columns, self.log_determinant[nodes], self.loss[nodes])

    def forward(self, right: Floats) -> Floats:
        """L⁻¹ right."""
        x = self._with_spare(right)
        for stack, part, scatter in zip(
            self.fronts.stacks, self.columns, self.fronts.substitutions, strict=True
        ):
            solved = part.divide(x.take(stack.pivots, axis=0).swapaxes(1, 2))
            x[stack.pivots] = solved.swapaxes(1, 2)
            if len(stack.border):
                scatter.subtract(times(part.below, solved).swapaxes(1, 2), x)
        return x[:-1]

    def backward(self, right: Floats) -> Floats:
        """L⁻ᵀ right."""
        x = self._with_spare(right)
        for stack, part in zip(reversed(self.fronts.stacks), reversed(self.columns), strict=True):
            rest = x.take(stack.pivots, axis=0).swapaxes(1, 2)
            if len(stack.border):
                rest -= times(part.below.swapaxes(0, 1), x.take(stack.border, axis=0).swapaxes(1, 2))
            x[stack.pivots] = part.divide(rest, transposed=True).swapaxes(1, 2)
        return x[:-1]

    def selected_inverse(self) -> Floats:
        """(entries + 1, N) the entries of Z = A⁻¹ on the pattern of L, by Takahashi's recursion.

        From the last front back, with G = W R⁻¹: Z_bp = −Z_bb G, and Z_pp = P⁻¹ − Gᵀ Z_bp.
        """
        fronts, count = self.fronts, len(self.loss)
        store = np.empty((fronts.entries + 1, count))
        store[-1] = 0.0
        for stack, part, clique in reversed(
            list(zip(fronts.stacks, self.columns, fronts.cliques, strict=True))
        ):
            panel, width = store[stack.store].reshape(*stack.shape, count), len(stack.pivots)
            panel[:width] = times(part.inverse.swapaxes(0, 1), part.inverse)
            if len(stack.border):
                gain = times(part.below, -part.inverse)
                panel[width:] = across = times(store.take(clique, axis=0), gain)
                panel[:width] += times(gain.swapaxes(0, 1), across)
        return store

    def _with_spare(self, right: Floats) -> Floats:
        x = np.empty((len(right) + 1, right.shape[1], max(right.shape[2], len(self.loss))))
        x[:-1], x[-1] = right, 0.0
        return x
