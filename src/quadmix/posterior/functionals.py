"""Linear combinations of the user's coefficients, restated in a solver's."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from quadmix.arrays import Bools, Floats, Ints, Matrix
from quadmix.posterior.interface import Combinations
from quadmix.progress import batches
from quadmix.solvers.conditional import Conditional, LeadEffects
from quadmix.solvers.layout import Layout
from quadmix.solvers.linalg import BLOCK, dense, is_sparse, product


class Loads(NamedTuple):
    """What m combinations take from some levels of q effects."""

    effects: list[Matrix]  # for each effect (m, levels)
    pairs: dict[tuple[int, int], Matrix]  # elementwise products of the effects, doubled off the diagonal

    @classmethod
    def of(cls, effects: list[Matrix]) -> "Loads":
        size = len(effects)
        pairs = {(a, b): product(effects[a], effects[b]) for b in range(size) for a in range(b + 1)}
        return cls(effects, {(a, b): pair if a == b else 2 * pair for (a, b), pair in pairs.items()})


class Unseen(NamedTuple):
    """Effects that the data say nothing about, which keep their term's prior."""

    term: int
    loads: Loads
    sign: float = 1.0


@dataclass(frozen=True)
class Functionals:
    other: Floats  # (m, K + 1) on β
    lead: list[tuple[Ints, Loads]]  # a few of the lead's levels at a time
    unseen: list[Unseen]
    noise: Floats | None

    def on_beta(self, lead: LeadEffects) -> Floats:
        """(1 or N, m, K + 1) the combinations of β that they equal, up to the lead's own noise."""
        total = self.other[None]
        for levels, loads in self.lead:
            for matrix, loading in zip(loads.effects, lead.loadings(levels), strict=True):
                part = matrix @ loading.reshape(-1, len(levels)).T
                total = total + part.reshape(len(part), len(loading), -1).transpose(1, 0, 2)
        return total

    def lead_noise(self, lead: LeadEffects) -> Matrix:
        """(1 or N, m) or 0: the variance over σ² of the lead's own noise."""
        return sum(
            (pair @ lead.variance[a, b].T[lead.classes[levels]]).T
            for levels, loads in self.lead
            for (a, b), pair in loads.pairs.items()
        )

    def prior_noise(self, covariances: list[Floats], sigma_squared: Floats) -> Matrix:
        """(N, m) or 0: the variance of noise and of unseen effects, given the covariances (N, q, q)."""
        total = sum(
            np.outer(sign * covariances[term][:, a, b], pair.sum(axis=1))
            for term, loads, sign in self.unseen
            for (a, b), pair in loads.pairs.items()
        )
        return total if self.noise is None else total + np.outer(sigma_squared, self.noise)

    def gaussians(self, conditional: Conditional) -> tuple[Floats, Floats]:
        """(N, I, m) the mean and variance at every node."""
        c, rows = conditional, self.on_beta(conditional.lead)
        along = (rows @ c.basis).transpose(0, 2, 1)
        mean = (rows @ c.centre[:, :, None]).transpose(0, 2, 1) + c.z_mean @ along
        noise = self._noise(c, len(self.other))
        if k := c.variance.shape[1]:
            noise += ((rows[:, :, :k] @ c.root) ** 2 @ c.variance[:, :, None])[:, :, 0]
        return mean, c.z_variance @ along**2 + c.sigma[:, :, None] ** 2 * noise.clip(min=0.0)[:, None]

    def within_blocks(self, size: int) -> "Functionals":
        """The same with `pairs` between the combinations in each run of `size`, for `block_gaussians`."""
        index = np.arange(len(self.other)).reshape(-1, size)
        first, second = np.repeat(index, size, axis=1).ravel(), np.tile(index, size).ravel()

        def paired(effects: list[Matrix]) -> Loads:
            pairs = {
                (a, b): product(one[first], two[second])
                for a, one in enumerate(effects)
                for b, two in enumerate(effects)
            }
            return Loads(effects, pairs)

        unseen = [part._replace(loads=paired(part.loads.effects)) for part in self.unseen]
        return Functionals(
            self.other, [(levels, paired(loads.effects)) for levels, loads in self.lead], unseen, None
        )

    def block_gaussians(self, conditional: Conditional, size: int) -> tuple[Floats, Floats]:
        """(N, I, blocks, size) the means, and (N, I, blocks, size, size) the covariances, at every node."""
        c, rows = conditional, self.on_beta(conditional.lead)
        along, (count, inner) = rows @ c.basis, c.weights.shape
        mean = (rows @ c.centre[:, :, None]).transpose(0, 2, 1) + c.z_mean @ along.transpose(0, 2, 1)
        blocks = len(self.other) // size
        along = along.reshape(count, 1, blocks, size, -1)
        rest = (rows[:, :, : c.root.shape[1]] @ c.root * np.sqrt(c.variance)[:, None]).reshape(
            count, blocks, size, -1
        )
        noise = self._noise(c, blocks * size**2).reshape(count, blocks, size, size) + rest @ rest.swapaxes(
            2, 3
        )
        covariance = (along * c.z_variance[:, :, None, None]) @ along.swapaxes(3, 4)
        covariance += (c.sigma**2)[:, :, None, None, None] * noise[:, None]
        return mean.reshape(count, inner, blocks, size), covariance

    def _noise(self, conditional: Conditional, width: int) -> Floats:
        """(N, width) over σ², all that does not pass through β."""
        covariances = (
            [root @ root.transpose(0, 2, 1) for root in conditional.term_roots] if self.unseen else []
        )
        ones = np.ones(len(conditional.index))
        noise = np.zeros((len(ones), width))
        noise += self.lead_noise(conditional.lead) + self.prior_noise(covariances, ones)
        return noise

    def unbounded(self, directions: Floats, levels: int, heavy: list[Bools], heavy_sigma: bool) -> Bools:
        """Which have an infinite variance. `heavy` marks each term's sds that have one."""
        width = self.other.shape[1]
        parts = [(self.other, directions[:, -width:])]
        for own, loads in self.lead:
            parts += [(matrix, directions[:, a * levels + own]) for a, matrix in enumerate(loads.effects)]
        along = sum(matrix @ direction.T for matrix, direction in parts)
        scale = sum(abs(matrix) @ np.abs(direction).T for matrix, direction in parts)
        found: Bools = np.count_nonzero(np.abs(along) > 1e-6 * scale, axis=1) > 0
        marks = [np.diag(own * 1.0)[None] for own in heavy]
        spread = self.prior_noise(marks, np.array([heavy_sigma * 1.0]))
        return found | (np.ravel(spread) > 1e-12)


def restate(combinations: Combinations, layout: Layout) -> Functionals:
    path, count = layout.path, len(combinations)
    k, fixed = sum(layout.widths), np.column_stack([combinations.fixed, np.zeros(count)])
    other = np.zeros((count, k + fixed.shape[1]))
    unseen, own = [], {}
    for term, (shape, matrix) in enumerate(zip(layout.shapes, combinations.groups, strict=True)):
        if matrix is None:
            continue
        if term in layout.mean_terms:
            fixed[:, layout.mean_terms.index(term) - len(layout.mean_terms) - 1] += matrix.sum(axis=1)
        known = shape.levels * shape.size
        if matrix.shape[1] > known:
            unseen.append(Unseen(term, Loads.of(_by_effect(matrix[:, known:], shape.size))))
            matrix = matrix[:, :known]
        own[term] = matrix if layout.bases[term] is None else matrix @ layout.bases[term]
    for term, stop, width in zip(path.rest, np.cumsum(layout.widths, dtype=int), layout.widths, strict=True):
        if term in own:
            other[:, stop - width : stop] = dense(own[term])
    if combinations.offset is not None:
        fixed[:, -1] = combinations.offset
    other[:, k:] = fixed @ layout.frame

    if not any(term in own for term in path.lead):
        return Functionals(other, [], unseen, combinations.noise)
    if layout.rotation is not None:
        matrix = own[path.lead[0]]
        effects = [matrix @ layout.rotation]
        if layout.rotation.shape[0] > layout.rotation.shape[1]:  # the prior, less the part that the data see
            unseen += [
                Unseen(path.lead[0], Loads.of([matrix])),
                Unseen(path.lead[0], Loads.of(effects), -1.0),
            ]
    else:
        shapes = [layout.shapes[term] for term in path.lead]
        matrices = [
            sparse.csr_array(own.get(term, (count, shape.rank)))
            for term, shape in zip(path.lead, shapes, strict=True)
        ]
        effects = [
            e for matrix, shape in zip(matrices, shapes, strict=True) for e in _by_effect(matrix, shape.size)
        ]
    return Functionals(other, list(_pieces(effects, other.shape[1])), unseen, combinations.noise)


def _by_effect(matrix: Matrix, size: int) -> list[Matrix]:
    return [matrix] if size == 1 else [matrix[:, effect::size] for effect in range(size)]


def _pieces(effects: list[Matrix], width: int) -> Iterator[tuple[Ints, Loads]]:
    used = np.ones(effects[0].shape[1], dtype=bool)
    if is_sparse(effects[0]):
        used = np.bincount(np.concatenate([effect.indices for effect in effects]), minlength=len(used)) > 0
    levels = np.flatnonzero(used)
    for some in batches(len(levels), 2 * BLOCK / (width * len(effects))):
        whole = len(levels[some]) == len(used)
        yield levels[some], Loads.of([effect if whole else effect[:, levels[some]] for effect in effects])


def user_coefficients(
    layout: Layout, beta: Floats, lead: Floats, outside: Floats | None
) -> tuple[Floats, tuple[Floats, ...]]:
    """Draws of the fixed effects and of each term, from β (s, K + 1) and the lead's effects (q, s, J).

    `outside` (s, the lead's rank) is a draw from its prior, for the directions that its rotation leaves out.
    """
    path, groups = layout.path, {}
    fixed = beta[:, sum(layout.widths) :] @ layout.frame[:-1].T
    for term, stop, width in zip(path.rest, np.cumsum(layout.widths, dtype=int), layout.widths, strict=True):
        groups[term] = beta[:, stop - width : stop]
    start = 0
    for term in path.lead:
        size = layout.shapes[term].size
        groups[term] = lead[start : start + size].transpose(1, 2, 0).reshape(len(beta), -1)
        start += size
        if layout.rotation is not None:
            seen = groups[term] if outside is None else groups[term] - outside @ layout.rotation
            groups[term] = seen @ layout.rotation.T + (0.0 if outside is None else outside)
    for term, basis in enumerate(layout.bases):
        if basis is not None:
            groups[term] = groups[term] @ basis.T
    for number, term in enumerate(layout.mean_terms):
        groups[term] = groups[term] + fixed[:, [number - len(layout.mean_terms)]]
    return fixed, tuple(groups[term] for term in range(len(groups)))
