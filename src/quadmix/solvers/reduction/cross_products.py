"""The statistics of the rows under a sparse lead: plain weighted cross-products, which add across chunks."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from scipy import sparse

from quadmix.arrays import Floats, Matrix
from quadmix.linalg.dense_or_sparse import dense, scale_rows


class CrossProducts(NamedTuple):
    """Zᵀ W Z, Zᵀ W C and Cᵀ W C, for the lead's n columns Z, the row weights W, and the other columns C.

    C is the k columns of the rest and then the c dense ones.
    """

    lead: Matrix  # (n, n) CSR
    cross: Floats  # (n, k + c)
    others: Floats  # (k + c, k + c)
    # Where each level of a factor has a sigma: those of each level's rows, which sum to these, and its count.
    parts: tuple["CrossProducts", ...] = ()
    counts: tuple[float, ...] = ()

    @classmethod
    def of(cls, lead: Matrix, rest: Matrix, columns: Floats, weights: Floats | None) -> "CrossProducts":
        """From the lead (rows, n) as CSR, the rest (rows, k) and the dense columns (c, rows)."""
        on_lead, on_rest = scale_rows(lead, weights).T, scale_rows(rest, weights).T
        weighted, across = columns if weights is None else columns * weights, on_rest @ columns.T
        among = on_lead @ lead
        if lead.data.min(initial=0.0) < 0:
            # A balanced slope's products cancel, but not under sites. A trace keeps them in the pattern.
            among = among + 1e-60 * (abs(on_lead) @ abs(lead))
        return cls(
            sparse.csr_array(among),
            np.column_stack([dense(on_lead @ rest), *(on_lead @ column for column in columns)]),
            np.block([[dense(on_rest @ rest), across], [across.T, weighted @ columns.T]]),
        )

    @classmethod
    def total(cls, chunks: list["CrossProducts"]) -> "CrossProducts":
        """Those of all the chunks' rows."""
        lead, cross, others = (
            sum(own[1:], own[0]) for own in zip(*(chunk[:3] for chunk in chunks), strict=True)
        )
        parts = tuple(cls.total([*own]) for own in zip(*(chunk.parts for chunk in chunks), strict=True))
        counts = tuple(map(sum, zip(*(chunk.counts for chunk in chunks), strict=True)))
        return cls(lead, cross, others, parts, counts)

    @classmethod
    def of_levels(cls, parts: list["CrossProducts"], counts: Iterable[float]) -> "CrossProducts":
        """Those of all the levels' rows, with each level's kept apart."""
        return cls.total(parts)._replace(parts=tuple(parts), counts=tuple(counts))

    def mixed(self, mix: Floats | None) -> "CrossProducts":
        """The cross-products once the dense columns are replaced by their product with `mix` (c, any)."""
        if mix is None:
            return self
        k = len(self.others) - len(mix)
        cross, others = (np.hstack([part[:, :k], part[:, k:] @ mix]) for part in (self.cross, self.others))
        others, parts = (
            np.vstack([others[:k], mix.T @ others[k:]]),
            tuple(part.mixed(mix) for part in self.parts),
        )
        return CrossProducts(self.lead, cross, others, parts, self.counts)
