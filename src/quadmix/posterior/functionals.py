"""Linear combinations of the user's coefficients, restated in a solver's."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from quadmix.arrays import Bools, Floats, Matrix
from quadmix.linalg.dense_or_sparse import dense, side_by_side
from quadmix.linalg.stacks import diagonals
from quadmix.posterior.interface import Combinations
from quadmix.solvers.conditional import Conditional, LeadEffects
from quadmix.solvers.layout import Layout
from quadmix.solvers.loads import Loads


class Unseen(NamedTuple):
    """Effects that the data say nothing about, which keep their term's prior."""

    term: int
    loads: Loads
    sign: float = 1.0  # −1 subtracts this part's covariance


@dataclass(frozen=True)
class Functionals:
    """m linear combinations: other @ β + A u + unseen effects + noise, with u the lead's effects.

    β and u = G β + σ · N(0, Σ) are as in `solvers/conditional.py`, and A is `lead`.
    """

    other: Floats  # (m, K + 1) on β
    lead: Loads | None
    unseen: list[Unseen]
    noise: Floats | None  # (m,) variances over σ², or (m, G) over each level's

    def on_beta(self, lead: LeadEffects | None) -> Floats:
        """other + A G, whose product with β is the combinations' mean given β: (1 or N, m, K + 1)."""
        return self.other[None] if self.lead is None or lead is None else self.other + lead.on_beta(self.lead)

    def lead_noise(self, lead: LeadEffects | None, size: int = 1) -> Matrix:
        """The diagonal blocks of A Σ Aᵀ, each `size` wide: (1 or N, m · size), or 0 with no lead.

        This is the covariance over σ² that the lead adds given β.
        """
        return 0.0 if self.lead is None or lead is None else lead.covariances(self.lead, size)

    def prior_noise(self, covariances: list[Floats], sigma_squared: Floats, size: int = 1) -> Matrix:
        """The covariance that unseen effects and noise add, laid out as in `lead_noise`.

        For each term's prior covariance Ψ (N, q, q), it is Σ sign · Σ_ab Ψ_ab A_a A_bᵀ + σ² diag(noise).
        """
        total = sum(
            np.outer(sign * covariances[term][:, a, b], pair.sum(axis=1))
            for term, loads, sign in self.unseen
            for (a, b), pair in loads.pairs(size).items()
        )
        if self.noise is not None and self.noise.ndim > 1:  # the levels' sigmas follow the terms
            return total + diagonals(covariances[-1]) @ self.noise.T
        return total if self.noise is None else total + np.outer(sigma_squared, self.noise)

    def gaussians(self, conditional: Conditional) -> tuple[Floats, Floats]:
        """The mean and variance of each combination given the scales: (N, I, m) each.

        With a its row from `on_beta`, and a_k the first k entries of that,

            mean = aᵀ (centre + basis z_mean)
            variance = Σ (basisᵀ a)² z_variance + σ² (Σ (rootᵀ a_k)² variance + `_noise`)
        """
        c, rows = conditional, self.on_beta(conditional.lead)
        along = (rows @ c.basis).transpose(0, 2, 1)
        mean = (rows @ c.centre[:, :, None]).transpose(0, 2, 1) + c.z_mean @ along
        noise = self._noise(c, 1)
        if k := c.variance.shape[1]:
            noise += ((rows[:, :, :k] @ c.root) ** 2 @ c.variance[:, :, None])[:, :, 0]
        return mean, c.z_variance @ along**2 + c.sigma[:, :, None] ** 2 * noise.clip(min=0.0)[:, None]

    def block_gaussians(self, conditional: Conditional, size: int) -> tuple[Floats, Floats]:
        """The joint Gaussian of each run of `size` combinations, which must have no `noise`.

        Returns (N, I, blocks, size) the means, and (N, I, blocks, size, size) the covariances.
        """
        c, rows = conditional, self.on_beta(conditional.lead)
        along, (count, inner) = rows @ c.basis, c.weights.shape
        mean = (rows @ c.centre[:, :, None]).transpose(0, 2, 1) + c.z_mean @ along.transpose(0, 2, 1)
        blocks = len(self.other) // size
        along = along.reshape(count, 1, blocks, size, -1)
        rest = rows[:, :, : c.root.shape[1]] @ c.root * np.sqrt(c.variance)[:, None]
        rest = rest.reshape(count, blocks, size, -1)
        noise = self._noise(c, size).reshape(count, blocks, size, size) + rest @ rest.swapaxes(2, 3)
        covariance = (along * c.z_variance[:, :, None, None]) @ along.swapaxes(3, 4)
        covariance += (c.sigma**2)[:, :, None, None, None] * noise[:, None]
        return mean.reshape(count, inner, blocks, size), covariance

    def _noise(self, conditional: Conditional, size: int) -> Floats:
        """The covariances over σ² of all that does not pass through β: (N, m · size)."""
        by_level = self.noise is not None and self.noise.ndim > 1
        roots = conditional.term_roots if self.unseen or by_level else []
        covariances = [root @ root.transpose(0, 2, 1) for root in roots]
        ones = np.ones(len(conditional.index))
        noise = np.zeros((len(ones), len(self.other) * size))
        noise += self.lead_noise(conditional.lead, size) + self.prior_noise(covariances, ones, size)
        return noise

    def unbounded(self, directions: Floats, heavy: list[Bools], heavy_sigma: Bools) -> Bools:
        """(m,) which combinations have an infinite variance.

        Those do that have a part along one of the `directions` of `Tails`, or that take unseen effects or
        noise from a scale with no second moment. `heavy` marks those among each term's sds.
        """
        width = self.other.shape[1]
        parts = [(self.other, directions[:, -width:])]
        if self.lead is not None:
            parts += zip(
                self.lead.effects, np.hsplit(directions[:, :-width], len(self.lead.effects)), strict=True
            )
        along = sum(matrix @ direction.T for matrix, direction in parts)
        scale = sum(abs(matrix) @ np.abs(direction).T for matrix, direction in parts)
        # The directions come from eigenvectors, so a part that is a millionth of its terms is rounding.
        found: Bools = np.count_nonzero(np.abs(along) > 1e-6 * scale, axis=1) > 0
        marks = [np.diag(sds * 1.0)[None] for sds in (*heavy, heavy_sigma)]
        spread = self.prior_noise(marks, np.array([heavy_sigma.any() * 1.0]))
        return found | (np.ravel(spread) > 1e-12)  # parts of opposite sign cancel only to rounding


def restate(combinations: Combinations, layout: Layout) -> Functionals:
    """The same combinations in the solver's coefficients: each matrix times its basis, rotation or frame.

    New levels become `Unseen`. So does the part of a rotated lead outside its rotation V, whose covariance is
    the prior's times A Aᵀ − (A V)(A V)ᵀ. A group mean takes the sum of the weights on its term's levels.
    """
    path, count = layout.path, len(combinations)
    k, fixed = sum(layout.widths), np.column_stack([combinations.fixed, np.zeros(count)])
    other = np.zeros((count, k + fixed.shape[1]))
    unseen, known = [], {}
    for term, (shape, matrix) in enumerate(zip(layout.shapes, combinations.groups, strict=True)):
        if matrix is None:
            continue
        if term in layout.mean_terms:
            fixed[:, layout.mean_terms.index(term) - len(layout.mean_terms) - 1] += matrix.sum(axis=1)
        width = shape.levels * shape.size
        if matrix.shape[1] > width:
            unseen.append(Unseen(term, Loads(_by_effect(matrix[:, width:], shape.size))))
            matrix = matrix[:, :width]
        known[term] = matrix if layout.bases[term] is None else matrix @ layout.bases[term]
    for term, span in layout.rest_spans.items():
        if term in known:
            other[:, span] = dense(known[term])
    if combinations.offset is not None:
        fixed[:, -1] = combinations.offset
    other[:, k:] = fixed @ layout.frame

    if not any(term in known for term in path.lead):
        return Functionals(other, None, unseen, combinations.noise)
    if layout.rotation is not None:
        matrix = known[path.lead[0]]
        effects = [matrix @ layout.rotation]
        if layout.rotation.shape[0] > layout.rotation.shape[1]:  # the prior, less the part that the data see
            unseen += [Unseen(path.lead[0], Loads([matrix])), Unseen(path.lead[0], Loads(effects), -1.0)]
    else:
        shapes = [layout.shapes[term] for term in path.lead]
        matrices = [
            _widened(sparse.csr_array(known.get(term, (count, shape.width))), shape.width)
            for term, shape in zip(path.lead, shapes, strict=True)
        ]
        split = (_by_effect(matrix, shape.size) for matrix, shape in zip(matrices, shapes, strict=True))
        effects = [side_by_side(matrices)] if path.sparse else [effect for term in split for effect in term]
    return Functionals(other, Loads(effects), unseen, combinations.noise)


def _widened(matrix: Matrix, width: int) -> Matrix:
    """A CSR matrix with columns of zeros for its term's hidden effects."""
    if matrix.shape[1] == width:
        return matrix
    return sparse.csr_array((matrix.data, matrix.indices, matrix.indptr), shape=(matrix.shape[0], width))


def _by_effect(matrix: Matrix, size: int) -> list[Matrix]:
    """Split (m, levels · size) into one (m, levels) matrix for each effect."""
    return [matrix] if size == 1 else [matrix[:, effect::size] for effect in range(size)]


def user_coefficients(
    layout: Layout, beta: Floats, lead: Floats, outside: Floats | None
) -> tuple[Floats, tuple[Floats, ...]]:
    """Draws of the fixed effects and of each term, from β (s, K + 1) and the lead's effects (q, s, J).

    `outside` (s, the lead's rank) is a draw from its prior, for the directions that its rotation leaves out.
    """
    path, groups = layout.path, layout.by_term(lead)
    fixed = beta[:, sum(layout.widths) :] @ layout.frame[:-1].T
    for term, span in layout.rest_spans.items():
        groups[term] = beta[:, span]
    if layout.rotation is not None:
        term = path.lead[0]
        seen = groups[term] if outside is None else groups[term] - outside @ layout.rotation
        groups[term] = seen @ layout.rotation.T + (0.0 if outside is None else outside)
    for term, basis in enumerate(layout.bases):
        if basis is not None:
            groups[term] = groups[term] @ basis.T
    for number, term in enumerate(layout.mean_terms):
        groups[term] = groups[term] + fixed[:, [number - len(layout.mean_terms)]]
    return fixed, tuple(groups[term] for term in range(len(groups)))
