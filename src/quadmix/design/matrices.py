"""A model that the user gives as matrices, and new matrices for it."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from quadmix.arrays import Matrix
from quadmix.design.build import Built, in_use
from quadmix.design.coding.encoder import Encoded
from quadmix.design.fixed_columns import Columns
from quadmix.design.frames.conversion import as_frame, as_series, warn_of_order
from quadmix.design.frames.labels import texts
from quadmix.design.frames.matrix_input import common_length, compact, incomplete_rows, read_matrix
from quadmix.design.frames.used_columns import Column
from quadmix.design.origins.in_a_matrix import margins_of_matrix
from quadmix.design.origins.products import Origins
from quadmix.design.response import Response, RowReport, checked, per_row
from quadmix.design.rows import Rows, Term
from quadmix.errors import DataError
from quadmix.families.by_name import DEFAULT_FAMILY
from quadmix.linalg.dense_or_sparse import dense
from quadmix.wording import closest, count_of, listing, shown


@dataclass(frozen=True)
class MatrixEncoder:
    """Checks new matrices against those of a fit."""

    fixed_names: tuple[str, ...]
    terms: tuple[Term, ...]
    labels: dict[str, pd.Index]  # the column names of those matrices that had any

    def encode(
        self,
        data: Any,
        *,
        factors: Collection[str] | None = None,
        missing: str = "raise",
        outcome: bool = False,
    ) -> Encoded:
        """Code a dict of the groups' matrices, with the key "fixed" for the fixed effects.

        The options are those of `Encoder.encode`, but no outcome can be read.
        """
        widths = {"fixed": len(self.fixed_names)} | {term.factor: len(term.levels) for term in self.terms}
        wanted = [
            key for key, width in widths.items() if width and (factors is None or key in (*factors, "fixed"))
        ]
        if outcome or not isinstance(data, Mapping):
            raise DataError(
                f"New data for a fit on matrices are a dict of matrices with the keys {listing(wanted)}."
            )
        for key in (*data, *(factors or ())):
            if key not in widths:
                raise DataError(
                    f"The fit has no matrix {shown(key)}. {closest(str(key), widths)}"
                    f"It has {listing(list(widths))}."
                )
        if lacking := [key for key in wanted if key not in data]:
            raise DataError(f"The new data lack the matrix {listing(lacking)}. Give {listing(wanted)}.")
        matrices = {key: self._aligned(key, data[key], widths[key]) for key in wanted or data}
        if not matrices:
            raise DataError("The new data hold no matrix. Give one, so that the number of rows is known.")
        size = common_length(matrices)
        gaps = np.logical_or.reduce(
            [incomplete_rows(key, m, allow=missing == "skip") for key, m in matrices.items()]
        )
        fixed = Columns.from_array(self.fixed_names, dense(matrices.get("fixed", np.empty((size, 0)))))
        kept = np.flatnonzero(~gaps) if gaps.any() else None
        groups = tuple(
            compact(matrices[t.factor] if kept is None else matrices[t.factor][kept])
            if t.factor in wanted
            else None
            for t in self.terms
        )
        rows = Rows(fixed if kept is None else fixed.take(kept), groups)
        return Encoded(rows, kept, tuple(term.levels[:0] for term in self.terms))

    def _aligned(self, key: str, given: Any, width: int) -> Matrix:
        matrix, labels = read_matrix(key, given)
        known = self.labels.get(key)
        if labels is not None and known is not None and not labels.equals(known):
            positions = labels.get_indexer(known)
            if (positions < 0).any() or len(labels) != width:
                raise DataError(
                    f"{shown(key)} has the columns {listing(labels)}, and at the fit it had "
                    f"{listing(known)}. Give the same columns."
                )
            matrix = matrix[:, positions]
        if matrix.shape[1] != width:
            raise DataError(
                f"{shown(key)} has shape {matrix.shape}, and at the fit it had {count_of(width, 'column')}. "
                "Give the same columns, with one row for each prediction."
            )
        return matrix


def from_matrices(
    y: Any, groups: Mapping[str, Any], *, fixed: Any = None, weights: Any = None, se: Any = None
) -> Built[MatrixEncoder]:
    """Check the arguments of `quadmix.fit_matrices`. Rows are paired by position."""
    if not isinstance(groups, Mapping):
        raise DataError(f"groups must be a dict of matrices, as in {{'a': X}}, not {type(groups).__name__}.")
    for key in groups:
        if not isinstance(key, str) or key in ("", "fixed"):
            raise DataError(f"A group cannot be called {shown(key)}. Name it with any text but 'fixed'.")
    given = in_use(weights=weights, se=se)
    if named := [role for role, value in given.items() if isinstance(value, str)]:
        raise DataError(
            f"{named[0]} must be values here, as there is no frame to hold a column of that name."
        )
    Response.of(("y",), DEFAULT_FAMILY, given)
    if getattr(y, "shape", ())[1:] == (1,):
        y = as_frame(y).iloc[:, 0] if hasattr(y, "columns") else np.asarray(y)[:, 0]
    outcome = as_series(y, "y")
    if not len(outcome):
        raise DataError("y has no rows. Check any filter that was applied to the data.")
    vectors = {"y": Column("y", outcome).numbers}
    vectors |= {
        role: Column(role, per_row(role, value, len(outcome))).numbers for role, value in given.items()
    }
    read = {key: read_matrix(key, value) for key, value in (dict(groups) | in_use(fixed=fixed)).items()}
    matrices = {key: matrix for key, (matrix, _) in read.items()}
    labels = {key: found for key, (_, found) in read.items() if found is not None}
    common_length(vectors | {f"{key} ": matrix for key, matrix in matrices.items()})
    for key, matrix in (*((role, v[:, None]) for role, v in vectors.items()), *matrices.items()):
        incomplete_rows(key, matrix, allow=False)
    for role in given:
        checked(role, vectors[role])
    if empty := [key for key in groups if matrices[key].shape[1] == 0]:
        raise DataError(f"The group {shown(empty[0])} has no columns. Leave it out.")
    terms = tuple(Term(key, (), labels.get(key, pd.RangeIndex(matrices[key].shape[1]))) for key in groups)
    columns = dense(matrices.get("fixed", np.empty((len(outcome), 0))))
    if not terms and not columns.shape[1]:
        raise DataError("The model has no coefficient. Give a matrix in groups or as fixed.")
    names = _fixed_names(labels.get("fixed"), columns.shape[1], terms)
    rows = Rows(
        Columns.from_array(names, columns), tuple(compact(matrices[key]) for key in groups), **vectors
    )
    index = outcome.index
    matched = {"y": y, **groups, "fixed": fixed, **given}
    indexes = (value.index for value in matched.values() if isinstance(value, pd.Series | pd.DataFrame))
    warn_of_order(matched, next(indexes, index))
    if rows.weights is not None and not rows.weights.all():
        kept = np.flatnonzero(rows.weights)
        if not len(kept):
            raise DataError("No rows are left: all weights are zero. Give some rows a positive weight.")
        rows, index, columns = rows.take(kept), index[kept], columns[kept]
    return Built(
        MatrixEncoder(names, terms, labels),
        rows,
        RowReport(len(rows), 0, {}, len(outcome) - len(rows)),
        index,
        Origins(margins_of_matrix(columns)),
    )


def _fixed_names(labels: pd.Index | None, width: int, terms: tuple[Term, ...]) -> tuple[str, ...]:
    if labels is None:
        return tuple(f"fixed[{j}]" for j in range(width))
    taken = {"sigma", *(f"{kind}({term.factor})" for term in terms for kind in ("sd", "mean", "rho"))}
    names = texts(labels).tolist()
    for term in terms:
        if any(name.startswith(f"{term.factor}[") for name in names):
            taken.update(f"{term.factor}[{level}]" for level in texts(term.levels))
    return tuple(f"`{name}`" if name in taken else name for name in names)
