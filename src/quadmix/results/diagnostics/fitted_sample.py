"""The rows of a fit, divided by the labels of any column: the model's own, or another from `data`."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from quadmix.arrays import Ints
from quadmix.design.coding.encoder import Encoder
from quadmix.design.frames.conversion import as_frame, column_names, factorize
from quadmix.design.frames.labels import Labels, cross, joined, texts
from quadmix.design.rows import Indexed
from quadmix.errors import DataError, QuadmixError
from quadmix.results.display.digits import number_as_text
from quadmix.results.prediction.cells import Cells
from quadmix.results.prediction.newdata import fitted_cells
from quadmix.results.record import Record
from quadmix.wording import closest, count_of, listing, shown

MOST_VALUES = 20  # numbers or dates with more distinct values are cut into bins
_BINS = 10
MISSING = "(missing)"


@dataclass(frozen=True)
class FittedSample:
    """The fitted rows with their outcomes, and the columns that can divide them."""

    cells: Cells
    columns: dict[Any, "Labels | pd.Series[Any]"]  # a Series is not yet known to hold labels

    @classmethod
    def of(cls, record: Record, member: str, data: Any = None, names: Sequence[Any] = ()) -> "FittedSample":
        """`data`, if given, must be the fitted rows, and supplies the `names`. `member` is for messages."""
        given: dict[Any, Labels | pd.Series[Any]] = {}
        if data is None and record.rows is not None:
            cells = Cells(record, record.rows, tuple(term.levels[:0] for term in record.terms))
        elif data is None:
            cells = fitted_cells(record, None, member)[0]
        else:
            known = [*column_names(data), *record.factors]
            parts = [part for name in names for part in ([name] if name in known else _crossed(name))]
            wanted = [part for part in parts if part in column_names(data) or part not in known]
            cells, frame = _checked_rows(record, member, data, wanted)
            given = {name: frame[name] for name in frame.columns}
        pairs = zip(record.terms, cells.rows.groups, strict=True)
        factors = {t.factor: Labels(g.codes, t.levels) for t, g in pairs if isinstance(g, Indexed)}
        held = {
            name: values if isinstance(values, Labels) else pd.Series(values, copy=False)
            for name, values in ((record.columns or {}) if data is None else {}).items()
        }
        return cls(cells, {**factors, **held, **given, **factors})

    @property
    def model_columns(self) -> list[str]:
        """The right side's columns that are at hand, with the grouping factors first."""
        encoder = self.cells.record.encoder
        used = encoder.variables if isinstance(encoder, Encoder) else list(self.columns)
        return [name for name in self.columns if name in used]

    def labels(self, name: Any) -> Labels:
        """Each row's label, or the code −1. No level is empty."""
        if name not in self.columns:
            raise QuadmixError(
                f"The fit holds no column {shown(name)}. {closest(str(name), map(str, self.columns))}"
                f"It holds {listing(list(self.columns))}. For any other, give the fitted data as data=."
            )
        column = self.columns[name]
        if not isinstance(column, Labels):
            return Labels(*factorize(column))
        return column.observed_or_missing()

    def groups(self, name: Any) -> Labels:
        """A group for every row: its label, its bin, or `MISSING`. A name such as "a:b" crosses columns."""
        if name not in self.columns and len(parts := _crossed(name)) > 1:
            own = [self.groups(part) for part in parts]
            codes, cells = cross([one.codes for one in own], [len(one.levels) for one in own])
            return Labels(codes, joined([texts(one.levels) for one in own], cells))
        labels, column = self.labels(name), self.columns[name]
        is_measure = isinstance(column, pd.Series) and not isinstance(column.dtype, pd.CategoricalDtype)
        if is_measure and labels.levels.dtype.kind in "iufM" and len(labels.levels) > MOST_VALUES:
            labels = _binned(labels, self.cells)
        if labels.codes.min() >= 0:
            return labels
        levels = pd.Index([*texts(labels.levels), MISSING])
        return Labels(labels.codes % len(levels), levels)


def _crossed(name: Any) -> list[Any]:
    return name.split(":") if isinstance(name, str) else [name]


def _binned(labels: Labels, cells: Cells) -> Labels:
    """Runs of values with about equal weight, each named by its least and greatest. Ties stay together."""
    mass = np.bincount(labels.codes + 1, cells.rows.represented)[1:]
    places = (_BINS * (mass.cumsum() - mass / 2) / mass.sum()).astype(np.intp).clip(max=_BINS - 1)
    _, first, bins = np.unique(places, return_index=True, return_inverse=True)
    ends = labels.levels[np.column_stack([first, np.append(first[1:], len(mass)) - 1]).ravel()]
    words = list(texts(ends))
    for digits in range(3, 18) if ends.dtype.kind == "f" else ():
        words = [number_as_text(end, digits) for end in ends]
        if len(set(words[::2])) == len(set(words[1::2])) == len(first):
            break
    names = [a if a == b else f"{a} to {b}" for a, b in zip(words[::2], words[1::2], strict=True)]
    return Labels(np.append(bins, -1)[labels.codes], pd.Index(names))


def _checked_rows(record: Record, member: str, data: Any, names: list[Any]) -> tuple[Cells, pd.DataFrame]:
    """The fitted rows as `data` have them, and the model's columns and the `names` in those rows."""
    encoder = record.encoder
    if not isinstance(encoder, Encoder):
        if not names:
            fitted_cells(record, data, member)
        frame = as_frame(data, names)[list(dict.fromkeys(names))]
        return fitted_cells(record, None, member)[0], frame.iloc[_positions(record, member, frame.index)]
    sources = encoder.response.sources | ({"survey_weights": w.column} if (w := record.weighting) else {})
    shown_columns = list(dict.fromkeys([*encoder.variables, *names]))
    needed = list(dict.fromkeys([*shown_columns, *encoder.response.columns, *filter(None, sources.values())]))
    frame, fitted = as_frame(data, needed)[needed], record.rows
    # Weights or trials that were given as values are not in the data, so the fit's own are put beside them.
    valued = {role: f"{role}=" for role, column in sources.items() if column is None}
    if valued and fitted is not None:
        values = {key: fitted.vectors.get(role, fitted.represented) for role, key in valued.items()}
        frame = frame.iloc[_positions(record, member, frame.index)].assign(**values)
        if record.weighting is not None and "survey_weights" in valued:
            record = replace(record, weighting=replace(record.weighting, column=valued["survey_weights"]))
        own = {role: valued.get(role, column) for role, column in encoder.response.sources.items()}
        record = replace(record, encoder=replace(encoder, response=replace(encoder.response, sources=own)))
    cells, kept = fitted_cells(record, frame.reset_index(drop=True), member)
    if valued and fitted is not None and not np.array_equal(np.asarray(cells.rows.y), np.asarray(fitted.y)):
        raise _other_rows(record, member)
    return cells, frame[shown_columns].iloc[kept]


def _positions(record: Record, member: str, index: pd.Index) -> Ints:
    """Where the fitted rows are in a frame, by its index."""
    assert record.index is not None
    if len(index) == len(record.index) and not (index.is_unique and record.index.isin(index).all()):
        return np.arange(len(index))
    if not index.is_unique or (found := index.get_indexer(record.index)).min() < 0:
        raise _other_rows(record, member)
    return np.asarray(found, dtype=np.intp)


def _other_rows(record: Record, member: str) -> DataError:
    return DataError(
        f"{member} needs the {count_of(record.report.used, 'row')} of the fit, and cannot find them in "
        "data=. Give the data that were fitted, in their order and with an index that does not repeat."
    )
