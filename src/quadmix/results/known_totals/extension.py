"""A census whose cells are split by a fit's outcome, draw by draw."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from quadmix.arrays import Floats, Ints
from quadmix.design.coding.encoder import Encoder
from quadmix.design.frames.conversion import as_frame, as_list, column_names, factorize, require_columns
from quadmix.design.frames.labels import locate, plain
from quadmix.design.outcome_categories import outcome_name
from quadmix.errors import DataError, QuadmixError
from quadmix.formula.expressions import parse_expression
from quadmix.progress import batches
from quadmix.results.prediction.adjustments import UncertainCounts, UncertainTable, unpack_census
from quadmix.results.prediction.cells import Cells
from quadmix.results.prediction.census import CodedCensus
from quadmix.results.prediction.draw_tables import every_category, outcome_draws
from quadmix.results.prediction.simulation import Simulation
from quadmix.results.prediction.winners import outcome_labels
from quadmix.results.record import Record
from quadmix.wording import count_of, listing, shown, unused_name

_HELD = 1 << 22  # numbers at once
_SHUFFLE = 19_481_102
_LEAST = 1e-100  # of a ratio, so that no area is empty in any draw
_MOST_ROWS = 50_000_000


@dataclass(frozen=True)
class Split:
    """See `UncertainCounts`. Each row is one category of one of the distinct `cells` that were split."""

    cells: Cells
    earlier: UncertainCounts | None  # of those cells, if they had been split before
    size: int  # K, the number of categories
    kinds: Ints  # (rows,) cell · K + category
    means: Floats  # (cells · K,) of each kind's part of its cell's mean count

    def take(self, rows: slice | Ints) -> "Split":
        return replace(self, kinds=self.kinds[rows])

    def drawer(self, count: int, seed: int | None) -> Callable[[slice | Ints], Floats]:
        """The balanced draws of two fits follow the same pattern, so these are shuffled."""
        own_seed = None if seed is None else int(np.random.default_rng([seed, 6]).integers(2**63))
        parts = self.parts(Simulation(self.cells.record, count, own_seed))
        order = np.random.default_rng(_SHUFFLE).permutation(count)

        def ratios(rows: slice | Ints) -> Floats:
            kinds = self.kinds[rows]
            out = np.empty((len(kinds), count))
            for run in batches(len(kinds), _HELD / (count * self.size)):
                cells, inverse = np.unique(kinds[run] // self.size, return_inverse=True)
                parts(cells)[inverse, kinds[run] % self.size].take(order, axis=1, out=out[run])
            out /= self.means[kinds, None]
            return np.maximum(out, _LEAST, out=out)

        return ratios

    def parts(self, simulation: Simulation) -> Callable[[slice | Ints], Floats]:
        """From some cells to (cells, K, draws): each category's count, over the cell's mean count."""
        # The same draws of the earlier counts as any calibration of these cells was solved with.
        earlier = None if self.earlier is None else self.earlier.drawer(simulation.count, simulation.seed)

        def drawn(cells: slice | Ints) -> Floats:
            chances = every_category(outcome_draws(simulation, self.cells.take(cells), response=False))
            return chances if earlier is None else chances * earlier(cells)[:, None]

        return drawn


class Modelled(NamedTuple):
    """A column that a fit added to a census."""

    name: str
    record: Record
    warnings: list[str]  # of calibrating and extending; the fit's own are in its record


class Census(UncertainTable):
    """A census with a modelled column, as `Fit.extend` and `Calibrated.extend` return it.

    It goes wherever a census does, with no `weights`. Its counts differ from draw to draw, independently of
    the fit that it is given to, so their uncertainty is part of that fit's estimates.

    Examples
    --------
    >>> import quadmix as qm
    >>> poll = {"age": ["young", "old"] * 50, "voted": [0, 1, 1, 1, 1, 0, 0, 1, 0, 1] * 10}
    >>> turnout = qm.fit("voted ~ age", poll, family="binomial")
    >>> cells = {"age": ["young", "old"], "n": [600, 400]}
    >>> census = turnout.calibrate(cells, 0.6, weights="n").extend(cells, weights="n")
    >>> print(census.where(voted=1).to_frame()["n"].sum().round(3))
    600.0
    """

    def __init__(
        self, frame: pd.DataFrame, weights: str, split: Split, modelled: tuple[Modelled, ...]
    ) -> None:
        self._frame, self._weights, self._split, self._modelled = frame, weights, split, modelled

    def _parts(self, weights: Any) -> tuple[pd.DataFrame, str, UncertainCounts]:
        if not (weights is None or (isinstance(weights, str) and weights == self._weights)):
            raise DataError(
                f"A Census carries its own counts, in {shown(self._weights)}. Leave out weights=. To count "
                "other people, give their column as the weights of extend()."
            )
        return self._frame, self._weights, self._split

    def to_frame(self) -> pd.DataFrame:
        """The cells, with their mean counts. As a census, this table leaves out their uncertainty."""
        return self._frame.copy()

    def where(self, /, **labels: Any) -> "Census":
        """The cells that have a label, or one of a list, in each named column: `census.where(voted=1)`."""
        require_columns(labels, self._frame, column_names(self._frame))
        kept = np.ones(len(self._frame), bool)
        for name, given in labels.items():
            codes, found = factorize(self._frame[name])
            wanted = plain(pd.Index(as_list(given)))
            if ((positions := locate(wanted, found)) < 0).any():
                raise DataError(
                    f"{shown(name)} is never {listing(wanted[positions < 0])} in this Census. Its labels are "
                    f"{listing(found)}."
                )
            kept &= np.isin(codes, positions)
        if not kept.any():
            raise DataError(f"No cell has all of these labels of {listing(list(labels))}. Ask for fewer.")
        rows = np.flatnonzero(kept)
        frame = self._frame.take(rows).reset_index(drop=True)
        return Census(frame, self._weights, self._split.take(rows), self._modelled)

    def __repr__(self) -> str:
        return (
            f"A Census of {self._frame[self._weights].sum():,.0f} people in "
            f"{count_of(len(self._frame), 'cell')}, split by the modelled "
            f"{listing([column.name for column in self._modelled])}. "
            f"The counts {shown(self._weights)} are means over draws:\n{self._frame.head(6)}"
        )


def new_column(record: Record, census: Any, name: str | None) -> tuple[str, pd.Index]:
    """The name and the labels of the column that a fit adds."""
    family, encoder = record.family, record.encoder
    if family.categories is None and family.link_function.bounds != (0.0, 1.0):
        raise QuadmixError(
            f"A {family.name} outcome has no categories to split the cells by. Use extend() on a binomial, "
            "ordinal or categorical fit; cut a number into bands first."
        )
    labels, column = outcome_labels(record), None
    if isinstance(encoder, Encoder) and not encoder.response.is_counts:
        expression = parse_expression(text := encoder.response.outcomes[0])
        column = expression.column or next(
            (own for own in expression.columns if own == outcome_name(text)), None
        )
        if family.categories is None and column is not None and encoder.kinds.get(column) == "booleans":
            labels = labels.astype(bool)
    if name is None and column is None:
        raise QuadmixError(
            f"The outcome {shown(record.outcome)} is not one column, so the new column needs a name. Give "
            f"the one that the next model uses, as name=. Its labels will be {listing(labels)}."
        )
    name = column if name is None else name
    if not isinstance(name, str):
        raise QuadmixError(f"name is {shown(name)}. Give the new column's name as text.")
    if name in column_names(unpack_census(census)[0]):
        raise DataError(f"The census already has a column {shown(name)}. Drop it, or give another name=.")
    return name, labels


def extend(
    cells: CodedCensus, census: Any, weights: Any, name: str, labels: pd.Index, warned: list[str]
) -> Census:
    """`cells` are `census` as one area, with any shifts. A category that a cell cannot have gets no row."""
    (table, weights, earlier), size = unpack_census(census, weights), len(labels)
    if len(cells.cells) * size > _MOST_ROWS:
        raise DataError(
            f"{len(cells.cells):,} rows in {size} categories would pass the limit of {_MOST_ROWS:,} rows. "
            "Merge the rows that are alike, and give their counts as weights."
        )
    positions, inverse = cells.cells.distinct(None if earlier is None else earlier.kinds)
    earlier = None if earlier is None else earlier.take(positions)
    split = Split(cells.cells.take(positions), earlier, size, inverse, np.empty(len(positions) * size))
    simulation = Simulation.balanced(cells.cells.record)
    parts, means = split.parts(simulation), split.means.reshape(-1, size)
    for run in batches(len(means), _HELD / (simulation.count * size), "extending"):
        means[run] = parts(run).mean(axis=2)
    rows, categories = np.nonzero(means[inverse])
    kinds = inverse[rows] * size + categories

    frame = as_frame(table).take(rows).reset_index(drop=True)
    if not isinstance(weights, str):
        weights = unused_name("n", [*frame.columns, name])
    frame = frame.drop(columns=weights, errors="ignore")
    frame[name] = _labelled(cells.cells.record, labels, categories)
    frame[weights] = (cells.shares * cells.population)[rows] * split.means[kinds]
    modelled = (*modelled_columns(census), Modelled(name, cells.cells.record, warned))
    return Census(frame, weights, replace(split, kinds=kinds), modelled)


def modelled_columns(census: Any) -> tuple[Modelled, ...]:
    """The columns that fits have added to any census."""
    return census._modelled if isinstance(census, Census) else ()


def _labelled(record: Record, labels: pd.Index, codes: Ints) -> Any:
    """Text is a categorical in the outcome's order, and numbers stay numbers."""
    labels = plain(labels)
    if not pd.api.types.is_string_dtype(labels):
        return labels.take(codes).to_numpy()
    ordered = record.family.by_category == "intercept"
    return pd.Categorical.from_codes(codes, dtype=pd.CategoricalDtype(labels, ordered=ordered))
