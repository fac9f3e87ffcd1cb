"""Observed rows as members of a census: what they add up to, and who is left.

A row belongs to the census cell of its area that has its predictors. Under the identity link only the sum of
the others' predictors matters, so a census row may instead hold the means of its people's numeric predictors.
Its observed members then share just its labels, and their own predictors are subtracted from its total.
"""

from dataclasses import dataclass, replace
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from quadmix.arrays import Bools, Floats, Ints, totals
from quadmix.design.frames.conversion import as_frame, factorize
from quadmix.design.frames.labels import locate
from quadmix.design.frames.spellings import near_advice
from quadmix.design.rows import Indexed, Rows, recoded
from quadmix.errors import DataError, warn
from quadmix.posterior.interface import Combinations
from quadmix.results.prediction.adjustments import refuse_uncertain
from quadmix.results.prediction.cells import Cells
from quadmix.results.prediction.census import CodedCensus
from quadmix.results.prediction.newdata import read_rows
from quadmix.results.small_areas.residual_sizes import check_counts, rows_are_means, with_residual_sizes
from quadmix.results.small_areas.unsampled import unsampled_shift
from quadmix.wording import count_of, listing, shown

_Predictors = TypeVar("_Predictors", Rows, Combinations)

_ROUNDING = 1e-9  # of a count
_PUBLISHED = 0.02  # sds by which the rounding of a table may have moved a predictor's mean


@dataclass(frozen=True)
class FinitePopulation:
    """An area's mean is `known`, plus the outcomes of the people who are `left` over its population."""

    census: CodedCensus
    known: Floats  # (areas,), or with categories (areas, K)
    left: Floats  # (cells,) the people who were not observed
    left_rows: Combinations  # (areas,) the sum of their linear predictors, over the population


@dataclass(frozen=True)
class _Observed:
    """The usable rows of `observed`, coded as the census is."""

    cells: Cells
    index: pd.Index
    areas: Ints
    people: Floats

    def refuse(self, bad: Bools, census: CodedCensus, cause: str) -> None:
        if bad.any():
            first = int(bad.argmax())
            area = "" if census.index.names == [None] else f", in {shown(census.index[self.areas[first]])}"
            raise DataError(
                f"The census cannot contain {count_of(int(bad.sum()), 'row')} of observed (the first is row "
                f"{shown(self.index[first])}{area}): {cause}"
            )


def finite_population(census: CodedCensus, table: Any, weights: Any, observed: Any) -> FinitePopulation:
    """Take the rows of `observed` out of the census that was read from `table` with `weights`."""
    refuse_uncertain(table, "observed=")
    census = with_residual_sizes(census, table, weights)
    check_counts(census)
    record, counts = census.cells.record, census.shares * census.population[census.areas]
    members = _read_members(census, observed, weights)
    size, total = len(census.index), census.population
    members.refuse(
        (totals(members.areas, members.people, size) > total * (1 + _ROUNDING))[members.areas],
        census,
        "more people were observed than the area has. Give the census's counts as weights=, with the "
        "observed people included.",
    )

    home, found = _match(census, members, labels_only=False)
    pooled, pooled_members = np.zeros(len(counts), bool), np.zeros(len(found), bool)
    if (found < 0).any():
        stratum, found_stratum = _match(census, members, labels_only=True)
        members.refuse(
            found_stratum < 0,
            census,
            "no census row of the area has their combination of labels. Add those cells, or remove the rows.",
        )
        of_means = np.bincount(stratum, counts > 1 + _ROUNDING) > 0
        members.refuse(
            (found < 0) & ~(of_means[found_stratum] & record.family.link_function.is_identity),
            census,
            "no census row of the area has their values of the predictors. Round or band those alike in both "
            "tables, or remove the rows.",
        )
        pooled, pooled_members = (np.isin(own, found_stratum[found < 0]) for own in (stratum, found_stratum))
        found = np.where(pooled_members, len(counts) + found_stratum, found)
        home = np.where(pooled, len(counts) + stratum, home)

    room = totals(home, counts)
    taken = totals(found, members.people, len(room))
    members.refuse(
        (taken > room * (1 + _ROUNDING))[found],
        census,
        "more people were observed with their predictors than the census counts. Correct the counts, which "
        "include the observed, or remove rows that are listed twice.",
    )
    free = np.divide(room - taken, room, out=np.zeros(len(room)), where=taken < room * (1 - _ROUNDING))
    left = counts * free[home]
    # A row of means counts in full, less its observed members.
    summed = np.where(pooled & (left > 0), counts, left)
    left_rows = census.cells.sums(census.areas, size, summed / total[census.areas])
    if pooled.any():
        _check_means(census, counts * pooled, home, members, pooled_members, found)
        subtracted = members.people * (pooled_members & (free[found] > 0)) / total[members.areas]
        left_rows = left_rows.minus(members.cells.sums(members.areas, size, subtracted))
    if shift := unsampled_shift(record, members.people.sum() / total.sum()):
        rows, share_left = census.cells.rows, totals(census.areas, left, size) / total
        cells = replace(census.cells, rows=_shifted(rows, np.full(len(rows), shift)))
        census = replace(census, cells=cells, mean_rows=_shifted(census.mean_rows, np.full(size, shift)))
        left_rows = _shifted(left_rows, shift * share_left)
    return FinitePopulation(census, (_totals(members, size).T / total).T, left, left_rows)


def _shifted(predictors: _Predictors, shifts: Floats) -> _Predictors:
    return replace(predictors, offset=shifts if predictors.offset is None else predictors.offset + shifts)


def _read_members(census: CodedCensus, observed: Any, weights: Any) -> _Observed:
    record, keys = census.cells.record, [name for name in census.index.names if name is not None]
    terms = list(zip(record.terms, census.cells.new_levels, strict=True))
    try:
        frame = as_frame(observed, keys)
        factors = [term.factor for term, new in terms if new is not None and term.kind != "smooth"]
        data = read_rows(record, observed, factors, "skip", outcome=True)
    except DataError as error:
        raise DataError(f"In observed: {error}") from None
    kept = data.positions
    if len(kept) < len(data.index):
        warn(
            f"observed has {count_of(len(data.index) - len(kept), 'row')} with a missing value or no weight. "
            "Those people are predicted, like the rest of the census."
        )
    rows, groups = data.cells.rows, list(data.cells.rows.groups)
    for t, ((term, new), own) in enumerate(zip(terms, data.cells.new_levels, strict=True)):
        if new is not None and own is not None and len(own):
            known = len(term.levels)
            codes = np.append(np.arange(known), known + _located(term.factor, own, new))
            groups[t] = recoded(term, groups[t], codes, known + len(new))
    cells = replace(census.cells, rows=replace(rows, groups=tuple(groups)))
    means = rows.weights if rows_are_means(record, weights) else None
    people = rows.counts if means is None else rows.counts * means
    areas = _areas(census, frame.iloc[kept], keys) if keys else np.zeros(len(kept), np.intp)
    return _Observed(cells, data.index[kept], areas, people)


def _located(name: Any, labels: pd.Index, in_census: pd.Index) -> Ints:
    positions = locate(labels, in_census)
    if len(lacking := labels[positions < 0]):
        raise DataError(
            f"observed has rows with {shown(name)} = {listing(lacking)}, which the census lacks, so they are "
            f"not its members. {near_advice(lacking, in_census, 'Remove those rows.')}"
        )
    return positions


def _areas(census: CodedCensus, frame: pd.DataFrame, keys: list[Any]) -> Ints:
    """Each observed row's position in the census's index."""
    codes: list[list[Any]] = []
    for key in keys:
        own, labels = factorize(frame[key])
        if (own < 0).any():
            raise DataError(
                f"{shown(key)} is missing in {count_of(int((own < 0).sum()), 'row')} of observed, so they "
                "belong to no area. Give them a label, or remove them."
            )
        of_areas, known = pd.factorize(census.index.get_level_values(census.index.names.index(key)))
        codes.append([of_areas, _located(key, labels, known)[own]])
    wanted, given = (pd.MultiIndex.from_arrays(side) for side in zip(*codes, strict=True))
    areas: Ints = np.asarray(wanted.get_indexer(given), np.intp)
    if (areas < 0).any():
        raise DataError(
            f"observed has {count_of(int((areas < 0).sum()), 'row')} in a combination of {listing(keys)} "
            f"that the census lacks, such as {shown(frame[keys].iloc[int(areas.argmin())].tolist())}. Remove "
            "them."
        )
    return areas


def _match(census: CodedCensus, members: _Observed, *, labels_only: bool) -> tuple[Ints, Ints]:
    """Number the census's distinct areas and predictors: for each of its rows, and of the members or −1."""
    noise = [role for role in ("weights", "se") if getattr(census.cells.rows, role) is not None]
    home, distinct = pd.factorize(_keys(census.cells, census.areas, noise, labels_only))
    found = pd.Index(distinct).get_indexer(pd.Index(_keys(members.cells, members.areas, noise, labels_only)))
    return home, np.asarray(found, np.intp)


def _keys(cells: Cells, areas: Ints, noise: list[str], labels_only: bool) -> Any:
    """A hash of each row. Numbers count in single precision, as one of the tables may hold them so."""
    keys = np.empty(len(cells), np.uint64)
    for part, chunk in cells.chunks():
        rows = chunk.rows
        labels = [areas[part], *(group.codes for group in rows.groups if isinstance(group, Indexed))]
        labels += [] if rows.sigma_level is None else [rows.sigma_level.astype(np.intp)]
        numbers = [*(rows.fixed.without_numbers() if labels_only else rows.fixed).transposed()]
        for term, group in zip(cells.record.terms, rows.groups, strict=True):
            if labels_only and term.kind == "members" and not isinstance(group, Indexed):
                numbers.append((group != 0) @ np.sqrt(np.arange(group.shape[1]) // term.size + 2))
        if not labels_only:
            numbers += [v for v in (rows.offset, rows.closed, *map(rows.vectors.get, noise)) if v is not None]
            for group in rows.groups:
                if not isinstance(group, Indexed):
                    numbers.append(group @ np.sqrt(np.arange(2, group.shape[1] + 2)))
                elif group.values is not None:
                    numbers.extend(group.values.T)
        key = np.zeros(len(chunk), np.uint64)
        for column in [*labels, *((v.astype(np.float32) + 0).view(np.uint32) for v in numbers)]:
            key = pd.util.hash_array(key + column.astype(np.uint64) + np.uint64(1))
        keys[part] = key
    return keys


def _check_means(
    census: CodedCensus, counts: Floats, home: Ints, members: _Observed, pooled: Bools, found: Ints
) -> None:
    """Refuse members whose predictors leave the others an impossible total. `counts` is of rows of means."""
    record, moments = census.cells.record, census.cells.record.moments
    strata = np.unique(found[pooled])
    own, theirs = (np.searchsorted(strata, codes).clip(max=len(strata) - 1) for codes in (home, found))
    people, size = members.people * pooled, len(strata)
    rest = census.cells.rows.fixed.sums(own, size, counts) - members.cells.rows.fixed.sums(
        theirs, size, people
    )
    room, columns = totals(own, counts, size)[:, None], slice(rest.shape[1])
    left = room - totals(theirs, people, size)[:, None]
    slack = room * (_PUBLISHED * moments.fixed_sd + _ROUNDING * moments.fixed_rms)[columns]
    impossible = np.where(
        left < _ROUNDING * room,
        np.abs(rest) > slack,
        moments.is_flag[columns] & ((rest < -slack) | (rest > left + slack)),
    )
    names = [record.fixed_names[column] for column in np.flatnonzero(impossible.any(axis=0))]
    members.refuse(
        pooled & impossible[theirs].any(axis=1),
        census,
        f"their values of {listing(names)} do not fit within the census's total, whatever the other people "
        "are like. Check that both tables use the same units and coding.",
    )


def _totals(members: _Observed, size: int) -> Floats:
    """The sum of each area's observed outcomes; with categories, its count of each."""
    rows, record = members.cells.rows, members.cells.record
    assert rows.y is not None
    copies = members.people if rows.trials is None else members.people / rows.trials
    categories = record.family.categories
    if categories is None:
        return totals(members.areas, copies * rows.y, size)
    if rows.y.ndim == 2:
        return np.column_stack([totals(members.areas, copies * column, size) for column in rows.y.T])
    pairs = members.areas * len(categories) + rows.y.astype(np.intp)
    return totals(pairs, copies, size * len(categories)).reshape(size, -1)
