"""The statistics of the rows under a sparse lead: plain weighted cross-products, which add across chunks."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from quadmix.arrays import Floats, Matrix
from quadmix.linalg.stacks import dense, scale_rows


class CrossProducts(NamedTuple):
    """Zᵀ W Z, Zᵀ W C and Cᵀ W C, for the lead's n columns Z, the row weights W, and the other columns C.

    C is the k columns of the rest and then the c dense ones.
    """

    lead: Matrix  # (n, n) CSR
    cross: Floats  # (n, k + c)
    others: Floats  # (k + c, k + c)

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
    def total(cls, parts: list["CrossProducts"]) -> "CrossProducts":
        return cls(*(sum(values[1:], values[0]) for values in zip(*parts, strict=True)))

    def mixed(self, mix: Floats | None) -> "CrossProducts":
        """The cross-products once the dense columns are replaced by their product with `mix` (c, any)."""
        if mix is None:
            return self
        k = len(self.others) - len(mix)
        cross, others = (np.hstack([part[:, :k], part[:, k:] @ mix]) for part in (self.cross, self.others))
        return CrossProducts(self.lead, cross, np.vstack([others[:k], mix.T @ others[k:]]))
