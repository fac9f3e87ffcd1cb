"""Known means by area: their checks, and the rows of a table that each area holds."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from quadmix.arrays import Bools, Floats, Ints
from quadmix.design.frames.conversion import as_frame, column_names, factorize
from quadmix.design.frames.labels import cross, locate
from quadmix.design.frames.spellings import near_matches
from quadmix.errors import DataError, warn
from quadmix.families.family import Family
from quadmix.results.known_totals.target_input import as_target_table, is_number, keys_of
from quadmix.wording import closest, count_of, listing, shown

_ROUNDING = 1e-6  # of a sum of shares that were stored in single precision


class Placed(NamedTuple):
    """The rows of a table among the areas of a margin."""

    codes: Ints  # (rows,) −1 where there is no target
    unlabelled: Bools  # (rows,) where a label is missing
    others: pd.Index  # the table's areas that have no target


@dataclass(frozen=True)
class Targets:
    """One margin. D is the number of categories, or one."""

    keys: list[Any]  # the census columns that define its areas
    index: pd.Index  # of the areas, sorted
    values: Floats  # (areas, D) means or shares; NaN where a category has none
    se: Floats  # (areas, D) 0 where a target is exact, or there is none

    def __len__(self) -> int:
        return len(self.index)

    @property
    def name(self) -> str:
        return f"by {listing(self.keys)}" if self.keys else "for the whole population"

    def named(self, areas: Any) -> str:
        """Some areas, by mask or by position, for a message."""
        return f"{listing(self.keys)} = {listing(self.index[areas])}" if self.keys else "the whole population"

    def place(self, table: Any, rows: int) -> Placed:
        if not self.keys:
            return Placed(np.zeros(rows, np.intp), np.zeros(rows, bool), self.index[:0])
        names = column_names(table)
        for key in (key for key in self.keys if key not in names):
            raise DataError(
                f"The targets are by {shown(key)}, and the data have no such column. "
                f"{closest(str(key), map(str, names))}Their columns are {listing(names)}."
            )
        frame, joint, levels = as_frame(table, self.keys), [], []
        for key in self.keys:
            (codes, found), (own, known) = factorize(frame[key]), _level(self.index, key)
            positions = locate(known, found)
            if near := near_matches(known[positions < 0], found[locate(found, known) < 0]):
                raise DataError(
                    f"Labels of {shown(key)} in the targets nearly match those of the data: {near}. Write "
                    "them alike."
                )
            # One more code stands for a missing label, and another for a label that the table lacks.
            joint.append(np.concatenate([np.where(positions < 0, len(found), positions)[own], codes]) + 1)
            levels.append(found)
        crossing, labels = cross(joint, [len(found) + 2 for found in levels])
        area = np.full(labels.shape[1], -1)
        area[crossing[: len(self)]] = np.arange(len(self))
        unlabelled, crossing = (labels == 0).any(axis=0), crossing[len(self) :]
        occurs = np.bincount(crossing, minlength=len(area)) > 0
        parts = zip(levels, labels[:, occurs & (area < 0) & ~unlabelled], strict=True)
        others = _index([found[own - 1] for found, own in parts], self.keys)
        return Placed(area.take(crossing), unlabelled.take(crossing), others)


def _level(index: pd.Index, key: Any) -> tuple[Ints, pd.Index]:
    return factorize(pd.Series(index.get_level_values(index.names.index(key)), name=key))


def _index(levels: list[pd.Index], keys: list[Any]) -> pd.Index:
    return pd.MultiIndex.from_arrays(levels, names=keys) if len(keys) > 1 else levels[0].rename(keys[0])


def read_targets(family: Family, targets: Any, se: Any, columns: list[Any], *, binary: bool) -> list[Targets]:
    """Each margin of the arguments. `columns` are the census's. A `binary` outcome is always 0 or 1."""
    margins = list(targets) if isinstance(targets, list | tuple) else [targets]
    if isinstance(se, list | tuple):
        errors = list(se)
    else:
        errors = [se] * (len(margins) if se is None or is_number(se) else 1)
    if not margins or sum(map(is_number, margins)) > 1:
        raise DataError(
            f"targets is {shown(targets)}. A list holds several margins, not the numbers of one: give those "
            "as a Series by area, or as a dict by category."
        )
    if len(errors) != len(margins):
        raise DataError(
            f"targets has {count_of(len(margins), 'margin')}, and se has {len(errors)}. Give one number for "
            "all, a Series as for the targets, or a list with an entry for each margin: None if it is exact."
        )
    return [_margin(family, own, error, columns, binary) for own, error in zip(margins, errors, strict=True)]


def _margin(family: Family, given: Any, se: Any, columns: list[Any], binary: bool) -> Targets:
    categories = family.categories
    table = as_target_table(given, "targets", categories, columns)
    keys, order = keys_of(table), np.arange(len(table))
    if len(set(keys)) < len(keys):
        raise DataError(f"The index of targets has the levels {listing(keys)}. Name each column once.")
    if keys:
        order = np.lexsort([_level(table.index, key)[0] for key in reversed(keys)])
    table = table.iloc[order]
    values = table.to_numpy(float, copy=True)
    errors = np.where(np.isnan(values), 0.0, _errors(se, table, categories, columns))
    targets = Targets(keys, table.index.copy(), values, errors)
    if (bad := ~((errors >= 0) & (errors < 1e100))).any():
        found = "missing" if np.isnan(errors[bad][0]) else f"{errors[bad][0]:g}"
        raise DataError(
            f"se is {found} for {targets.named(bad.any(axis=1))}. Give each target a standard error, or 0 if "
            "it is exact."
        )
    _check_range(family, targets, binary)
    if categories is not None:
        _check_sums(targets)
    return targets


def _errors(se: Any, targets: pd.DataFrame, categories: pd.Index | None, columns: list[Any]) -> Floats:
    if se is None or is_number(se):
        return np.array(0.0 if se is None else float(se))
    if categories is not None and isinstance(se, pd.Series) and se.index.names == targets.index.names:
        se = dict.fromkeys(categories, se) if keys_of(targets) else se
    elif categories is None and isinstance(se, Mapping):
        se = pd.Series(se).rename_axis(targets.index.names)
    table = as_target_table(se, "se", categories, columns)
    if not keys_of(table):
        return table.to_numpy(float)
    if set(keys_of(table)) != set(keys_of(targets)):
        raise DataError(
            f"se is by {listing(keys_of(table))}, and its targets by {listing(keys_of(targets))}. Give both "
            "the same index."
        )
    table = table.reorder_levels(keys_of(targets)) if table.index.nlevels > 1 else table
    return table.reindex(targets.index).to_numpy(float)


def _check_range(family: Family, targets: Targets, binary: bool) -> None:
    link = family.link_function
    low, high = (0.0, 1.0) if binary and link.is_identity else link.bounds
    values = targets.values
    if (outside := (values < low) | (values > high)).any():
        if high != 1:
            remedy = "A mean count cannot be negative."
        elif np.nanmin(values) >= 0 and np.nanmax(values) <= 100:
            remedy = "Targets are shares, from 0 to 1. If these are in percent, divide them by 100."
        else:
            remedy = "Targets are shares, from 0 to 1. Divide a total by its area's population."
        raise DataError(
            f"The target for {targets.named(outside.any(axis=1))} is outside what is possible: "
            f"{values[outside][0]:g}. {remedy}"
        )
    if high == 1 and 0.5 < targets.se.max() < 10:
        warn(f"se is {targets.se.max():g}, on shares from 0 to 1. If it is in percent, divide it by 100.")


def _check_sums(targets: Targets) -> None:
    """Refuse shares that cannot be those of the same people, and take the rounding out of the others."""
    values = targets.values
    sums, complete = np.nansum(values, axis=1), ~np.isnan(values).any(axis=1)
    if (bad := (sums > 1 + _ROUNDING) | (complete & (sums < 1 - _ROUNDING))).any():
        raise DataError(
            f"The targets for {targets.named(bad)} contradict each other: they sum to {sums[bad][0]:.7g}, "
            "and the shares of all categories sum to one. If they were rounded, divide them by their sum; or "
            "leave out one category, which then takes the rest."
        )
    whole = np.abs(sums - 1) <= _ROUNDING
    values[whole] /= sums[whole, None]
