"""The columns of group terms, as matrices or as the values of their effects."""

import numpy as np
from scipy import sparse

from quadmix.arrays import Floats, Matrix
from quadmix.design.rows import Indexed, Rows
from quadmix.linalg.dense_or_sparse import in_blocks, is_sparse, side_by_side
from quadmix.solvers.paths import TermShape


def term_matrix(group: Indexed | Matrix, levels: int) -> Matrix:
    """A term's (n, levels · size) matrix."""
    if not isinstance(group, Indexed):
        return group
    values = np.ones((len(group.codes), 1)) if group.values is None else group.values
    return in_blocks(values, group.codes, levels)


def side_by_side_terms(rows: Rows, terms: tuple[int, ...], shapes: tuple[TermShape, ...]) -> Matrix:
    """The matrices of some terms, one after another, with columns of zeros for hidden effects."""
    matrices = []
    for term in terms:
        matrices.append(term_matrix(rows.groups[term], shapes[term].levels))
        if hidden := shapes[term].hidden:
            matrices.append(sparse.csr_array((len(rows), hidden)))
    if any(map(is_sparse, matrices)) and any(shapes[term].kind == "smooth" for term in terms):
        matrices = [*map(sparse.csr_array, matrices)]  # or its few dense columns would make all dense
    return side_by_side(matrices) if matrices else np.zeros((len(rows), 0))


def effect_columns(rows: Rows, terms: tuple[int, ...]) -> list[Floats | None]:
    """The q columns of values of some terms on one factor; None stands for ones."""
    groups = [rows.groups[term] for term in terms]
    return [column for group in groups for column in ([None] if group.values is None else group.values.T)]
