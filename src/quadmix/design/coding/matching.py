"""The labels of new rows, matched with the levels of a fit."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from quadmix.arrays import Ints
from quadmix.design.coding.evaluation import Scope
from quadmix.design.frames.labels import Labels, joined, locate, plain, texts
from quadmix.design.frames.spellings import locate_all, locate_codes, near_matches, refuse_new, unpadded
from quadmix.design.frames.used_columns import Column
from quadmix.design.rows import Term
from quadmix.errors import DataError, warn
from quadmix.formula.parse import plain_name
from quadmix.wording import listing, shown


def check_kind(column: Column, kind: str, known: pd.Index | None) -> None:
    """Refuse a column that holds another kind of value than at the fit. `known` are its levels, if any."""
    if column.kind in (kind, "empty") or (kind, column.kind) == ("numbers", "booleans"):
        return
    found = column.labels.levels
    if (kind, column.kind) == ("booleans", "numbers") and found.isin([0, 1]).all():
        return
    examples, near = ("", "") if known is None else (f" ({listing(known, 4)})", near_matches(found, known))
    banded = {kind, column.kind} == {"numbers", "text"} and not near
    raise DataError(
        f"Column {shown(column.name)} held {kind} at the fit{examples} and holds {column.kind} now "
        f"({listing(found, 4)}). {f'Near matches: {near}. ' if near else ''}"
        f"Convert it to {kind}, as at the fit."
        + (" If one table has bands and the other numbers, use qm.match_levels, and refit." if banded else "")
    )


def fixed_codes(variable: str, labels: Labels, known: pd.Index) -> Ints:
    """The codes of a fixed factor, which takes no new level."""
    if labels.levels is known:
        return labels.codes
    remedy = (
        "A fixed factor says nothing of a new level: recode those rows, or fit it as a group term. If the "
        "two tables band or name it differently, give them common labels with qm.match_levels, and refit."
    )
    return _recoded(labels.codes, locate_all(plain_name(variable), labels.levels, known, "the fit", remedy))


def _recoded(codes: Ints, positions: Ints) -> Ints:
    return codes if np.array_equal(positions, np.arange(len(positions))) else positions.take(codes)


def locate_with_new(variable: str, found: pd.Index, known: pd.Index) -> tuple[Ints, pd.Index]:
    """The position of each label among the known ones followed by the new ones; and the new ones."""
    positions, new = _append(found, known)
    if len(new) and (near := near_matches(new, known)):
        raise DataError(
            f"Labels of {shown(plain_name(variable))} nearly match those of the fit: {near}. They would "
            "count as different levels. Write them alike, in case, spaces and leading zeros."
        )
    return positions, new


def check_tested(variable: str, found: pd.Index, known: pd.Index, tested: Sequence[str]) -> None:
    """New labels in place of one that the formula tests for are probably that one under another name."""
    new = locate_with_new(variable, found, known)[1]
    if len(new) and (gone := [label for label in tested if label in known and label not in found]):
        warn(
            f"The formula tests {shown(plain_name(variable))} for {listing(gone)}, which the new data lack. "
            f"They have {listing(new)}, which the fit lacks. If these mean the same, write them alike."
        )


def _append(found: pd.Index, known: pd.Index) -> tuple[Ints, pd.Index]:
    positions = locate(found, known)
    new = np.flatnonzero(positions < 0)
    positions[new] = len(known) + np.arange(len(new))
    return positions, found[new] if len(new) else known[:0]


def spelt_as(found: pd.Index, listed: pd.Index) -> pd.Index:
    """A structure's codes as the data write theirs, as 6 or as "06", unless that would merge two of them."""
    positions = locate_codes(found, listed)
    if ((positions >= 0) == (locate(found, listed) >= 0)).all():
        return listed
    codes = pd.Index(unpadded(listed), dtype=object)
    if not codes.is_unique:
        return listed
    if found.dtype.kind in "iuf":
        numbers = codes.str.fullmatch(r"-?[0-9]+").all()
        return plain(pd.Index([*map(int, codes)], dtype=object)) if numbers else listed
    own = texts(found)
    width = max((len(label) for label in own if label.isdigit() and label[0] == "0"), default=0)
    spelt = np.array([code.zfill(width) if code.isdigit() else code for code in codes], dtype=object)
    spelt[positions[positions >= 0]] = own[positions >= 0]
    return plain(pd.Index(spelt))


def with_unlisted(factor: str, term: str, found: pd.Index, listed: pd.Index) -> pd.Index:
    """A structure's levels and then the data's others, unless these look like its own under other names."""
    new = _append(found, listed)[1]
    if len(new) and (len(new) == len(found) or near_matches(new, listed)):
        remedy = "Use the same names or codes in both."
        raise refuse_new(factor, new, listed, f"the structure of {term}", remedy)
    return plain(listed.append(new)) if len(new) else listed


def group_codes(term: Term, sources: Sequence[str], labels: Labels, closed: bool) -> tuple[Ints, pd.Index]:
    """The codes of a group term, and its new labels. Several sources are labelled by `combined`."""
    source, *others = sources
    if labels.levels is term.levels:
        return labels.codes, term.levels[:0]
    if others or closed:
        positions, new = _append(labels.levels, term.levels)
    else:
        positions, new = locate_with_new(source, labels.levels, term.levels)
        _refuse_strangers(source, labels.levels, new, term.levels)
    if closed and len(new):
        remedy = (
            "Add them to the structure and refit, or remove those rows. A map takes them as areas, and a "
            "series as later times, as in AR1(levels=[...])."
        )
        raise refuse_new(term.factor, new, term.levels, f"the structure of {term.names[0]}", remedy)
    return _recoded(labels.codes, positions), new


def combined(scope: Scope, sources: tuple[str, ...], levels: Mapping[str, pd.Index], closed: bool) -> Labels:
    """The labels of a grouping factor. In a combination, a known label is spelt as in the fit's `levels`."""
    if len(sources) == 1:
        return scope.labels(sources[0])
    names = []
    for source in sources:
        part, known = scope.labels(source), levels[source]
        positions, new = locate_with_new(source, part.levels, known)
        if not closed:
            _refuse_strangers(source, part.levels, new, known)
        names.append(
            np.concatenate([texts(known), texts(new)])[positions] if len(new) else texts(known)[positions]
        )
    codes, cells = scope.crossed(sources)
    return Labels(codes, joined(names, cells))


def _refuse_strangers(source: str, found: pd.Index, new: pd.Index, known: pd.Index) -> None:
    """A few labels, all new, are a prediction for new groups. Many are another way of naming the old ones."""
    many = np.clip(len(known) / 2, min(len(known), 4), 20)
    if len(new) == len(found) >= max(many, 2):
        raise no_match(plain_name(source), new, known)


def no_match(name: str, new: pd.Index, known: pd.Index) -> DataError:
    """The error for labels of which none is known."""
    return DataError(
        f"No label of {shown(name)} matches the fit: the data have {listing(new, 5)} and the fit has "
        f"{listing(known, 5)}. Use the same names or codes in both: qm.match_levels merges bands and links "
        "labels. If all these groups really are new, include a row of a known one."
    )
