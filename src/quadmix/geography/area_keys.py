"""Which property of the shapes holds the areas' labels, and which area each feature belongs to."""

from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from quadmix.arrays import Bools, Ints
from quadmix.design.frames.labels import Labels, plain, texts
from quadmix.design.frames.spellings import locate_loosely
from quadmix.errors import DataError, warn
from quadmix.geography.shapes import Shapes
from quadmix.wording import closest, count_of, listing, shown

# A code that matches this share of what a row number matches is as likely to be the key.
_RIVAL = 0.8


@dataclass(frozen=True, eq=False)
class Match:
    """How the features of some shapes pair with the labels of some areas."""

    key: str  # the field that holds the labels
    labels: Labels  # of the features, as the shapes spell them
    areas: Ints  # (features,) the position of each among the areas, or -1


def match_areas(shapes: Shapes, areas: pd.Index, key: Any = None) -> Match:
    """Pair features with the distinct labels `areas`, by `key` or else by the field that holds most of them.

    Raises where nothing matches, or where two fields do equally well and disagree. It gives no warning:
    see `warn_of_unmatched`.
    """
    names = list(shapes.fields) if key is None else [checked_key(shapes, key)]
    matches = [_match(shapes, name, areas) for name in names]
    counts = [len(np.unique(match.areas[match.areas >= 0])) for match in matches]
    if not any(counts):
        raise DataError(
            f"No area matches a shape. The areas are {listing(areas, 4)}, and the shapes have "
            f"{_examples(shapes, names)}. Use the same names or codes in both"
            + (", or choose another key." if len(names) < len(shapes.fields) else ".")
        )
    best, most = matches[int(np.argmax(counts))], max(counts)
    # Row numbers match any codes 1, 2, ..., so that their lead over another field proves little.
    by_rows = _numbers_rows(shapes, best.key, best.labels)
    for other, count in zip(matches, counts, strict=True):
        close = by_rows and count >= _RIVAL * most and not _numbers_rows(shapes, other.key, other.labels)
        if (count == most or close) and _disagree(best, other):
            raise DataError(
                f"Both {shown(best.key)} and {shown(other.key)} of the shapes match the areas' labels, but "
                f"they pair areas with different shapes: {_examples(shapes, [best.key, other.key])}. Name "
                "the right one with key=."
            )
    if key is None and best.key == shapes.id_field and shapes.row_ids and _shifted(best, areas):
        raise DataError(
            f"Only the shapes' row numbers match the areas' labels, and they count from 0 where the areas "
            f"({listing(areas, 4)}) do not. The shapes have {_examples(shapes, names)}. Add the areas' "
            f"codes to them; or, if the row numbers are right, give key={shown(best.key)}."
        )
    return best


def affinities(shapes: Shapes, candidates: list[pd.Index], key: Any = None) -> list[float]:
    """For each set of labels, the most that one field holds. Row numbers count half: they match by chance."""
    names = list(shapes.fields) if key is None else [checked_key(shapes, key)]
    scores = np.zeros(len(candidates))
    for name in names:
        labels = labels_of(shapes, name)
        counts = np.array([(locate_loosely(labels.levels, own) >= 0).sum() for own in candidates])
        scores = np.maximum(scores, counts / (1 + _numbers_rows(shapes, name, labels)))
    return list(scores)


def _match(shapes: Shapes, name: str, areas: pd.Index) -> Match:
    labels = labels_of(shapes, name)
    return Match(name, labels, np.append(locate_loosely(labels.levels, areas), -1)[labels.codes])


def _disagree(one: Match, other: Match) -> bool:
    return bool(((one.areas != other.areas) & (other.areas >= 0)).any())


def _shifted(match: Match, areas: pd.Index) -> bool:
    """Whether row 0 has no area while some area has no row."""
    zero = texts(match.labels.levels)[match.labels.codes] == "0"
    return bool((match.areas[zero] < 0).any()) and len(np.unique(match.areas[match.areas >= 0])) < len(areas)


def _numbers_rows(shapes: Shapes, name: str, labels: Labels) -> bool:
    if name == shapes.id_field:
        return shapes.row_ids
    found = list(texts(labels.levels))
    return any(found == list(map(str, range(first, first + shapes.count))) for first in (0, 1))


def warn_of_unmatched(shapes: Shapes, match: Match, areas: pd.Index, estimated: Bools | None = None) -> None:
    """One warning that names the areas without a shape and the shapes without an estimate, if there are any.

    `estimated` (areas,) says which areas have a value to draw; by default all do.
    """
    drawn, notes = shapes.drawn, []
    lost = areas[~np.isin(np.arange(len(areas)), match.areas[drawn])]
    if len(lost):
        notes.append(f"The map leaves out {count_of(len(lost), 'area')} with no shape: {listing(lost, 20)}.")
    valued = np.append(np.ones(len(areas), bool) if estimated is None else estimated, False)[match.areas]
    codes = match.labels.codes[drawn & ~valued]
    blank, nameless = match.labels.levels[np.unique(codes[codes >= 0])], int((codes < 0).sum())
    if len(blank):
        notes.append(f"There is no estimate for {count_of(len(blank), 'shape')}: {listing(blank, 20)}.")
    if nameless:
        notes.append(
            f"There is no {shown(match.key)}, and so no estimate, for {count_of(nameless, 'shape')}."
        )
    if notes:
        warn(f"{' '.join(notes)} Areas were matched by the shapes' {shown(match.key)}.")


def default_key(shapes: Shapes) -> str:
    """With no labels to match: the ids, unless they are row numbers; or the one property that names areas."""
    labels = {name: labels_of(shapes, name) for name in shapes.fields}
    complete = [
        name
        for name, own in labels.items()
        if own.levels.dtype.kind != "f" and (own.codes[shapes.drawn] >= 0).all()
    ]
    # Fractions, and what all features share, are plainly no names.
    rivals = [
        name
        for name, own in labels.items()
        if name != shapes.id_field
        and own.levels.dtype.kind != "f"
        and len(own.levels) >= min(shapes.count, 2)
    ]
    if shapes.id_field in complete and not (shapes.row_ids and rivals):
        return shapes.id_field
    properties = [name for name in complete if name != shapes.id_field]
    # Beside ids, a property that repeats may be the areas' regions as well as the name of their parts.
    if len(properties) > 1 or shapes.id_field in complete:
        distinct = [
            name for name in properties if len(labels[name].levels) == (labels[name].codes >= 0).sum()
        ]
        is_doubtful = len(properties) > 1 and any(_numbers_rows(shapes, n, labels[n]) for n in distinct)
        properties = [] if is_doubtful else distinct
    if len(properties) != 1:
        raise DataError(
            f"It is not clear what names the areas. The shapes have {_examples(shapes, list(labels))}. "
            + ("Choose the one that the data use, with key=." if labels else "Give each feature its label.")
        )
    return properties[0]


def checked_key(shapes: Shapes, key: Any) -> str:
    """The name of the field that `key` means. "id" is the ids under any name, unless a property has it."""
    if str(key) in shapes.fields:
        return str(key)
    if isinstance(key, str) and key == "id" and shapes.id_field is not None:
        return shapes.id_field
    raise DataError(
        f"The shapes have no property {shown(key)}. {closest(str(key), shapes.fields)}"
        f"They have {_examples(shapes, list(shapes.fields))}."
    )


def labels_of(shapes: Shapes, name: str) -> Labels:
    """A field as labels, in the features' order. Only text and numbers count; 6, 6.0 and "6" are one."""
    values = pd.Index([value if _is_label(value) else None for value in shapes.fields[name]], dtype=object)
    codes, found = pd.factorize(values)
    merged, levels = pd.factorize(plain(found))
    return Labels(np.append(merged, -1)[codes], pd.Index(levels))


def _is_label(value: Any) -> bool:
    if isinstance(value, str):
        return bool(value.strip())
    return not isinstance(value, bool) and isinstance(value, Real)


def _examples(shapes: Shapes, names: list[str], most: int = 15) -> str:
    """Such as "'GEOID' ('01', '02', ...); 'NAME' ('Alabama', 'Alaska', ...)"."""
    parts = [f"{shown(name)} ({listing(labels_of(shapes, name).levels, 3)})" for name in names[:most]]
    more = [listing(names[most:], 40)] if len(names) > most else []
    return "; ".join(parts + more) or "no properties and no ids"
