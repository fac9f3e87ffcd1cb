"""The rows that a member works on: the fit's own, or new ones."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from quadmix.arrays import Bools, Floats, Ints
from quadmix.design.coding.encoder import Encoded, Encoder
from quadmix.design.frames.conversion import as_frame
from quadmix.design.repeated_rows import distinct_rows, with_frequencies
from quadmix.design.rows import Indexed, in_new_levels
from quadmix.errors import DataError, QuadmixError, warn
from quadmix.results.parameters import find_factor
from quadmix.results.prediction.cells import Cells
from quadmix.results.record import Record
from quadmix.wording import count_of, listing, shown

Groups: TypeAlias = bool | str | Iterable[str]


@dataclass(frozen=True)
class NewData:
    """The complete rows of a table."""

    cells: Cells
    index: pd.Index  # of all rows of the table
    kept: Ints | None = None  # the positions of the cells in it; None for all
    unseen: dict[str, Bools] = field(default_factory=dict)  # as in `Encoded`

    @property
    def positions(self) -> Ints:
        """Of the cells in the table."""
        return np.arange(len(self.index)) if self.kept is None else self.kept

    def having(self, vector: str, values: Floats, usable: Bools) -> "NewData":
        """The cells that are `usable`, with their values of one of `VECTORS`."""
        some, given = np.flatnonzero(usable), dict[str, Any]({vector: values[usable]})
        cells = replace(self.cells, rows=replace(self.cells.rows.take(some), **given))
        unseen = {name: rows[some] for name, rows in self.unseen.items()}
        return replace(self, cells=cells, kept=self.positions[some], unseen=unseen)

    def in_place(self, values: Floats) -> Floats:
        """Spread the values (cells, ...) over the table's rows, with NaN for the others."""
        if self.kept is None:
            return values
        out = np.full((len(self.index), *values.shape[1:]), np.nan)
        out[self.kept] = values
        return out


def fitted_cells(record: Record, data: Any, member: str) -> tuple[Cells, pd.Index]:
    """The rows of the fit, outcome included, and their index. `data` stands in where the fit holds none."""
    no_new_levels = tuple(term.levels[:0] for term in record.terms)
    if data is None:
        if record.rows is None or record.index is None:
            raise QuadmixError(
                f"{member} needs the rows, and a fit on Dask keeps only their sums. If they fit in memory, "
                "give them as data=."
            )
        return Cells(record, record.rows, no_new_levels), record.index
    if not isinstance(record.encoder, Encoder):
        raise QuadmixError(f"{member} uses the rows that a fit on matrices holds. Leave out data=.")
    encoder, response = record.encoder, record.encoder.response
    if record.weighting is not None:
        sources = response.sources | {"survey_weights": record.weighting.column}
        encoder = replace(encoder, response=replace(response, sources=sources))
    frame = as_frame(data, (*encoder.variables, *encoder.response.columns))
    encoded = _with_powers(record, encoder.encode(frame, missing="skip", outcome=True))
    if len(encoded.rows) != record.report.used or not _same_rows(record, encoded):
        raise DataError(
            f"{member} needs the {count_of(record.report.used, 'row')} of the fit, and data= holds "
            f"{len(encoded.rows):,} that are not the same. Give the data that were fitted."
        )
    index = frame.index if encoded.kept is None else frame.index[encoded.kept]
    return Cells(record, encoded.rows, no_new_levels), index


def kept_factors(record: Record, groups: Groups) -> list[str]:
    """The factors whose group effects count."""
    if isinstance(groups, bool | np.bool_):
        return record.factors if groups else []
    if not isinstance(groups, Iterable):
        raise QuadmixError(f"groups is {shown(groups)}. Give True, False or a list of grouping factors.")
    return [find_factor(record, name) for name in ([groups] if isinstance(groups, str) else groups)]


def needed_factors(record: Record, factors: list[str]) -> list[str]:
    """Those whose columns are read: a term that is left out still adds its group mean."""
    return [*factors, *(record.terms[t].factor for t in record.priors.mean_terms)]


def read_rows(
    record: Record, data: Any, factors: list[str], missing: str, *, outcome: bool = False
) -> NewData:
    """Code a table, or a dict of matrices, with the group terms on `factors`."""
    encoder = record.encoder
    needed = needed_factors(record, factors)
    if isinstance(encoder, Encoder):
        data = as_frame(data, (*encoder.columns(needed), *(encoder.response.columns if outcome else ())))
        if not len(data):
            raise DataError("The new data have no rows. Check any filter that was applied to them.")
    elif isinstance(data, Mapping):
        data = {key: m for key, m in data.items() if key not in record.sources or key in record.factors}
    encoded = encoder.encode(data, factors=needed, missing=missing, outcome=outcome)
    absent = Indexed(np.zeros(len(encoded.rows), np.intp))
    rows = replace(encoded.rows, groups=tuple(absent if g is None else g for g in encoded.rows.groups))
    cells = Cells(record, rows, kept_levels(record, factors, encoded.new_levels))
    return NewData(cells, _index(data), encoded.kept, encoded.unseen)


def check_new_levels(data: NewData, new_levels: str, counts: Floats, whole: str) -> None:
    """Give one warning for the levels that the fit lacks, and one for its unseen combinations."""

    def share(rows: Bools) -> str:
        percent = 100 * (counts @ rows) / counts.sum()
        return f"{f'{percent:.1f}' if percent >= 1 else f'{percent:.2g}'}% of the {whole}"

    cells, found = data.cells, {}
    for term, group, new in zip(cells.record.terms, cells.rows.groups, cells.new_levels, strict=True):
        if new is not None and len(new) and term.factor not in found:
            # A model with many interactions lacks hundreds of their levels, and a few examples will do.
            named = listing(new, 3 if ":" in term.factor else 20)
            lacking = f"{count_of(len(new), 'level')} of {shown(term.factor)} ({named})"
            found[term.factor] = f"{lacking}, with {share(in_new_levels(term, group))}"
    if found and new_levels == "raise":
        raise DataError(
            f"The fitted data lack {'; and '.join(found.values())}. Remove those rows, or use "
            "new_levels='prior' to draw each from its group's distribution."
        )
    if found:
        warn(
            f"The fitted data lack {'; and '.join(found.values())}. Each is estimated as a new draw from its "
            "group's distribution, which widens its interval. If they are known levels under other labels, "
            "use qm.match_levels, and refit."
        )
    if data.unseen:
        warn(
            f"The fitted data lack some combinations of {listing(list(data.unseen))}, so the prior decides "
            f"for {share(np.logical_or.reduce(list(data.unseen.values())))}. Merge levels, or make the "
            "interaction a group term, such as (1|a:b)."
        )


def kept_levels(
    record: Record, factors: list[str], new: tuple[pd.Index | None, ...]
) -> tuple[pd.Index | None, ...]:
    """Each term's `new` levels, or None if it is left out. A smooth is no group effect, and never is."""
    pairs = zip(record.terms, new, strict=True)
    return tuple(labels if t.factor in factors or t.kind == "smooth" else None for t, labels in pairs)


def _index(data: Any) -> pd.Index:
    """The index of a frame; for a dict of matrices, of the first that has one."""
    matrices = list(data.values()) if isinstance(data, Mapping) else [data]
    indexes = (matrix.index for matrix in matrices if isinstance(matrix, pd.DataFrame | pd.Series))
    return next(indexes, pd.RangeIndex(np.shape(matrices[0])[0]))


def _with_powers(record: Record, encoded: Encoded) -> Encoded:
    """The rows with the powers that the fit gave them, if their survey weights are the fit's."""
    given, fitted = encoded.rows.survey_weights, record.rows
    if given is None or fitted is None or len(given) != len(fitted):
        return encoded
    if not np.allclose(given / given.mean(), fitted.represented, 1e-9, 0):
        raise DataError("The survey weights in data= are not the fit's, row for row. Leave out data=.")
    rows = replace(encoded.rows, frequencies=fitted.frequencies, survey_weights=fitted.survey_weights)
    return replace(encoded, rows=rows)


def _same_rows(record: Record, encoded: Encoded) -> bool:
    rows, moments = encoded.rows, record.moments
    assert rows.y is not None
    if any(map(len, encoded.new_levels)):
        return False
    if not record.family.link_function.is_identity and record.rows is not None:
        # The moments are on another scale, and the sites belong to the cells in their fitted order.
        given = rows if record.index is not None else with_frequencies([rows])
        cells, fitted = (distinct_rows(some, some.y, some.trials)[1] for some in (given, record.rows))
        pairs = [
            (cells, fitted),
            *((own, record.rows.vectors.get(key)) for key, own in given.vectors.items()),
        ]
        return all(
            known is not None and own.shape == known.shape and np.allclose(own, known, 1e-9, 0)
            for own, known in pairs
        )
    counts = np.ones(len(rows)) if rows.frequencies is None else rows.frequencies
    mean = np.average(rows.y if rows.offset is None else rows.y - rows.offset, weights=counts)
    means = rows.fixed.sums(np.zeros(len(rows), np.intp), 1, counts / counts.sum())[0]
    same_columns = (np.abs(means - moments.fixed_mean) <= 1e-9 * moments.fixed_rms).all()
    return bool(same_columns and abs(mean - moments.y_mean) <= 1e-9 * moments.y_rms)
