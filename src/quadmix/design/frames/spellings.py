"""Labels that are nearly alike, as 6 and "06" or "Ada" and "ADA": matched, pointed out, or refused."""

import re
import unicodedata
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from quadmix.arrays import Ints
from quadmix.design.frames.labels import locate, plain, texts
from quadmix.errors import DataError, warn
from quadmix.wording import listing, shown

_TYPED_LEVELS = 5_000  # more labels are a program's, and a search for slips in them would slow a fit
_WHOLE_NUMBER = re.compile(r"0*(\d+)(?:\.0+)?", re.ASCII)


def locate_loosely(found: pd.Index, known: pd.Index) -> Ints:
    """`locate` for distinct labels from two sources, where 6, "06" and "6.0" are one, as are "Ada" and "ADA".

    Labels that are written alike always match. Others do only if no second label of either side is as near.
    """
    return _locate_by(_loosely, found, known)


def locate_codes(found: pd.Index, known: pd.Index) -> Ints:
    """`locate_loosely` for codes alone: 6 and "06" are one, but "Ada" and "ADA" are not."""
    return _locate_by(unpadded, found, known)


def unpadded(levels: pd.Index) -> list[str]:
    """The labels as text, with "06" and "6.0" as "6"."""
    return [code[1] if (code := _WHOLE_NUMBER.fullmatch(label)) else label for label in texts(levels)]


def _locate_by(simplified: Callable[[pd.Index], list[str]], found: pd.Index, known: pd.Index) -> Ints:
    found, known = plain(found), plain(known)
    positions = _among_unique(texts(found), texts(known))
    if (positions < 0).any():
        positions = np.where(positions < 0, _among_unique(simplified(found), simplified(known)), positions)
    return positions


def _among_unique(found: Any, known: Any) -> Ints:
    found, known = pd.Index(found, dtype=object), pd.Index(known, dtype=object)
    single = np.flatnonzero(~known.duplicated(keep=False))
    return np.where(found.duplicated(keep=False), -1, np.append(single, -1)[known[single].get_indexer(found)])


def near_matches(new: pd.Index, known: pd.Index) -> str:
    """The new labels that differ from a known one only in case, spaces, leading zeros or type, as text."""
    keys = pd.Index(_loosely(known), dtype=object)
    first = ~keys.duplicated()
    positions = keys[first].get_indexer(pd.Index(_loosely(new), dtype=object))
    near = np.flatnonzero(positions >= 0)
    pairs = [f"{shown(new[i])} against {shown(known[first][positions[i]])}" for i in near[:5]]
    return ", ".join(pairs) + (f" and {len(near) - 5:,} more" if len(near) > 5 else "")


def warn_of_twins(name: str, levels: pd.Index) -> None:
    """Labels are never merged on a guess, but those that are probably one are pointed out."""
    if levels.dtype.kind in "iufbM" or len(levels) > _TYPED_LEVELS:
        return
    if len(set(keys := _loosely(levels))) == len(levels):
        return
    later = pd.Index(keys, dtype=object).duplicated()
    warn(
        f"{shown(name)} has labels that are nearly alike: {near_matches(levels[later], levels[~later])}. "
        "They count as different levels. If they are one, write them alike."
    )


def _loosely(levels: pd.Index) -> list[str]:
    """The labels without case, spaces, padding zeros or a last full stop. One long text is the quickest."""
    labels = texts(levels).tolist()
    text = "\0".join(["", *labels, ""])
    if text.count("\0") > len(labels) + 1:
        text = "\0".join(["", *(label.replace("\0", "") for label in labels), ""])
    text = "".join(unicodedata.normalize("NFKC", text).casefold().split())
    if "." in text:
        text = re.sub(r"(\0\d+)\.0+(?=\0)", r"\1", text).replace(".\0", "\0")
    return re.sub(r"\x000+(?=\d+\0)", "\0", text).split("\0")[1:-1]


def near_advice(new: pd.Index, known: pd.Index, otherwise: str) -> str:
    """What to do about labels that are not known: write them alike if they nearly match."""
    near = near_matches(new, known)
    return f"Near matches: {near}. Write them alike." if near else otherwise


def refuse_new(name: str, new: pd.Index, known: pd.Index, owner: str, remedy: str) -> DataError:
    """The error for labels outside a closed set of levels."""
    return DataError(
        f"{shown(name)} has the labels {listing(new)}, which {owner} lacks. Its levels are {listing(known)}. "
        + near_advice(new, known, remedy)
    )


def locate_all(name: str, found: pd.Index, known: pd.Index, owner: str, remedy: str) -> Ints:
    """The position of each label in a closed set of levels, which `owner` names for the refusal of others."""
    positions = locate(found, known)
    if (positions < 0).any():
        raise refuse_new(name, found[positions < 0], known, owner, remedy)
    return positions
