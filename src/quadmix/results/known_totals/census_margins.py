"""A census among the areas of its targets, and the errors for targets that it cannot meet."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from quadmix.arrays import Floats, Ints, totals
from quadmix.errors import DataError, warn
from quadmix.families.family import open_categories
from quadmix.population.shifts import Cause
from quadmix.results.known_totals.targets import Targets
from quadmix.results.prediction.census import CodedCensus
from quadmix.wording import count_of, listing, shown

_SLACK = 1e-10


@dataclass(frozen=True)
class CensusMargins:
    """The targets, with what the census says of their areas. Each list has an entry for each margin."""

    targets: list[Targets]
    people: list[Floats]  # (areas,) as shares of the census
    others: list[pd.Index]  # the census's areas that have no target

    @classmethod
    def of(cls, targets: list[Targets], census: CodedCensus, table: Any) -> tuple["CensusMargins", Ints]:
        """Also each cell's area in each margin, (cells, margins). `census` is `table`, as one area."""
        margins, codes = cls(targets, [], []), []
        for own in targets:
            areas, unlabelled, others = own.place(table, len(census.cells))
            _refuse_unlabelled(own, int(unlabelled.sum()))
            if (absent := np.bincount(areas + 1, minlength=len(own) + 1)[1:] == 0).any():
                examples = f", whose other areas are {listing(others, 5)}" if len(others) else ""
                raise DataError(
                    f"The targets for {own.named(absent)} name no area of the census{examples}. Use the same "
                    "names or codes in both, or leave those targets out."
                )
            people = totals(areas + 1, census.shares, len(own) + 1)[1:]
            if not people.all():
                raise DataError(
                    f"The counts sum to zero for {own.named(people == 0)}, which leaves no one to meet a "
                    "target. Correct the counts, or leave those targets out."
                )
            _refuse_unavailable(own, census, areas, people)
            margins.people.append(people)
            margins.others.append(others)
            codes.append(areas)
        for own, others in zip(targets, margins.others, strict=True):
            margins._warn_of(own, others)
        return margins, np.column_stack(codes)

    def place(self, table: Any, rows: int, *, whole: bool) -> tuple[Ints, Ints]:
        """Any table's codes (rows, margins), and the rows that have labels: all, if it must be `whole`."""
        codes, labelled = [], np.ones(rows, bool)
        for own, named in zip(self.targets, self.others, strict=True):
            areas, unlabelled, others = own.place(table, rows)
            _refuse_unlabelled(own, int(unlabelled.sum()) if whole else 0)
            self._warn_of(own, others[~others.isin(named)] if len(others) and len(named) else others)
            codes.append(areas)
            labelled &= ~unlabelled
        return np.column_stack(codes), np.flatnonzero(labelled)

    def _warn_of(self, targets: Targets, others: pd.Index) -> None:
        if len(others):
            kept = "keeps its estimate" if len(self.targets) == 1 else "moves only with the other margins"
            warn(
                f"There is no target for {count_of(len(others), 'area')} of {listing(targets.keys)} "
                f"({listing(others, 20)}). Each {kept}."
            )

    def unmet(self, cause: Cause, margin: int, areas: Ints) -> DataError:
        """The error for these areas of one margin, the worst first."""
        targets = self.targets[margin]
        where = targets.named(pd.unique(areas)[:5])
        if cause is Cause.STALLED:
            return DataError(
                f"The search for the shifts stalled, with the target for {where} furthest off. The targets "
                "may be at the edge of what is possible: give them a larger se, or use fewer margins."
            )
        if len(self.targets) == 1:
            return DataError(
                f"The targets for {where} are outside what is possible, given the categories that its people "
                "can choose. Check them against the columns of available=."
            )
        implied = [
            f"{own.name}, {', '.join(f'{mean:.10g}' for mean in people @ own.values if not np.isnan(mean))}"
            for own, people in zip(self.targets, self.people, strict=True)
            if abs(people.sum() - 1) < _SLACK and not np.isnan(own.values).any(axis=0).all()
        ]
        overall = f" With the census's counts they average: {'; '.join(implied)}." if len(implied) > 1 else ""
        return DataError(
            f"The targets contradict each other, most of all for {where}: no shifts meet them all.{overall} "
            "Exact targets must agree, in every draw of the counts, wherever they cover the same people. "
            "Leave out those that the others imply, or give the less certain ones an se."
        )


def some_areas(
    census: CodedCensus, areas: Ints, index: pd.Index, population: Floats, shares: Floats
) -> CodedCensus:
    """The cells that have an area (not −1) among those of `index`, with their new `shares`."""
    rows = np.flatnonzero(areas >= 0)
    cells, areas, shares = census.cells.take(rows), areas[rows], shares[rows]
    uncertain = None if census.uncertain is None else census.uncertain.take(rows)
    return replace(
        census,
        cells=cells,
        areas=areas,
        shares=shares,
        index=index,
        population=population,
        mean_rows=cells.sums(areas, len(index), shares),
        uncertain=uncertain,
    )


def _refuse_unlabelled(targets: Targets, count: int) -> None:
    if count:
        raise DataError(
            f"{listing(targets.keys)} is missing in {count_of(count, 'row')} of the census, so nothing says "
            "which target applies. Give them a label, or remove them yourself."
        )


def _refuse_unavailable(targets: Targets, census: CodedCensus, areas: Ints, people: Floats) -> None:
    categories, closed = census.cells.record.family.categories, census.cells.rows.closed
    if categories is None or closed is None:
        return
    for k, is_open in enumerate(open_categories(closed, len(categories))):
        most = totals(areas + 1, census.shares * is_open, len(targets) + 1)[1:] / people
        wanted = targets.values[:, k]
        if (bad := (wanted > most * (1 + _SLACK)) & ((targets.se[:, k] == 0) | (most == 0))).any():
            share = most[bad][0]
            there = f"available to only {share:.3g} of the people" if share else "not available"
            raise DataError(
                f"The target of {shown(categories[k])} for {targets.named(bad)} is {wanted[bad][0]:.6g}, but "
                f"that category is {there} there. Correct the target, or the column of available=."
            )
