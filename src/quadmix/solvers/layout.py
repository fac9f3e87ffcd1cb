"""Where each of the user's coefficients stands among a solver's."""

from dataclasses import dataclass
from itertools import accumulate, pairwise

import numpy as np
from scipy import sparse

from quadmix.arrays import Floats, Ints, Matrix
from quadmix.solvers.paths import Path, TermShape


@dataclass(frozen=True)
class Layout:
    """How the user's coefficients follow from a solver's.

    The fixed effects are (b, 1) = frame @ (the solver's, 1). A term with a basis has the effects
    basis @ (the solver's), and a rotated lead has a further rotation between the two.
    """

    shapes: tuple[TermShape, ...]
    path: Path
    bases: tuple[Floats | None, ...]  # for each term (levels, rank)
    rotation: Floats | None  # (the lead's rank, J) with orthonormal columns; the data see nothing outside it
    frame: Floats  # (p + 1, p + 1)
    mean_terms: tuple[int, ...]  # the terms whose group means are the last of the fixed effects
    owners: tuple[int, ...]  # for each term, which of the terms that have scales has its own

    @property
    def scale_starts(self) -> Ints:
        """For each term, where its sds start among the printed scales; and last where the dispersion is."""
        counts = {owner: shape.scale_count for owner, shape in zip(self.owners, self.shapes, strict=True)}
        starts: Ints = np.cumsum([0, *counts.values()])
        return starts[[*self.owners, -1]]

    @property
    def widths(self) -> tuple[int, ...]:
        """How many columns the solver has for each term of the rest."""
        return tuple(self.shapes[term].rank for term in self.path.rest)

    @property
    def rest_spans(self) -> dict[int, slice]:
        """Which of β belong to each term of the rest."""
        ends = pairwise(accumulate(self.widths, initial=0))
        return {term: slice(*span) for term, span in zip(self.path.rest, ends, strict=True)}

    @property
    def lead_size(self) -> int:
        """q: how many effects each of the lead's levels has. A sparse lead counts each effect as a level."""
        return 1 if self.path.sparse else sum(self.shapes[term].size for term in self.path.lead)

    def by_term(self, lead: Matrix) -> dict[int, Matrix]:
        """Split values (q, s, J) of the lead's effects into (s, levels · size) for each of its terms."""
        found, start = {}, 0
        for term in self.path.lead:
            shape = self.shapes[term]
            stop = start + shape.size * (shape.levels if self.path.sparse else 1)
            part = lead[:, :, start:stop] if self.path.sparse else lead[start:stop]
            found[term], start = part.transpose(1, 2, 0).reshape(lead.shape[1], -1), stop + shape.hidden
        return found


def rest_basis(
    shapes: tuple[TermShape, ...], path: Path, bases: tuple[Floats | None, ...], others: int
) -> Matrix | None:
    """The block diagonal basis of the rest's columns and `others` more; None if it is the identity."""
    if all(bases[term] is None for term in path.rest):
        return None
    blocks: list[Matrix] = [
        sparse.identity(shapes[term].rank) if bases[term] is None else bases[term] for term in path.rest
    ]
    return sparse.block_diag([*blocks, sparse.identity(others)]).toarray()
