"""R's relevel() and interaction(): factors that are made of other factors.

The state lists the levels in their order, each as one label of every factor: `parts[k][j]` is the label of
factor k in level j, and the level is named by its labels with `sep` between them.
"""

from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd

from quadmix.arrays import Ints
from quadmix.design.frames.labels import Labels, cross, locate, plain, texts
from quadmix.formula.transforms import State
from quadmix.wording import closest, listing, shown


def _relevel(levels: list[pd.Index], declared: pd.Index | None, cells: None, /, ref: Any) -> State:
    """`ref` comes first: a label, or as in R a position counted from 1."""
    labels = _spelt(levels[0]).tolist()
    if isinstance(ref, bool):
        ref = str(ref).upper()
    elif not isinstance(ref, str):
        every = labels if declared is None else _spelt(plain(declared))
        if not isinstance(ref, int) or not 1 <= ref <= len(every):
            raise ValueError(
                f"ref must be a label in quotes, as in ref={shown(labels[-1])}, or a position from 1 to "
                f"{len(every)}"
            )
        ref = every[ref - 1]
    if ref not in labels:
        raise ValueError(
            f"no row used has the label {shown(ref)}. {closest(ref, labels[:1000])}"
            f"Choose ref from {listing(labels)}"
        )
    labels.remove(ref)
    return {"parts": [[ref, *labels]], "sep": ""}


def _interaction(
    levels: list[pd.Index],
    declared: pd.Index | None,
    cells: Ints | None,
    /,
    *,
    drop: bool = False,  # combinations that no row has are dropped either way, as lm() and lmer() do
    sep: str = ".",
    lex_order: bool = False,
) -> State:
    """The first factor varies fastest, or with `lex_order` slowest."""
    if not isinstance(sep, str):
        raise ValueError("sep must be text in quotes")
    cells = np.arange(len(levels[0]))[None] if cells is None else cells
    cells = cells[:, np.lexsort(cells[::-1] if lex_order else cells)]
    parts = [_spelt(own)[codes] for own, codes in zip(levels, cells, strict=True)]
    names = _names(parts, sep)
    _refuse_namesakes(names[names.duplicated()])
    return {"parts": [part.tolist() for part in parts], "sep": sep}


RELABELLINGS: dict[str, Callable[..., State]] = {"relevel": _relevel, "interaction": _interaction}


def relabel(factors: Sequence[Labels], state: State) -> Labels:
    """The level of each row. Those that the fit lacks come after its own."""
    fitted = [np.array(part, dtype=object) for part in state["parts"]]
    codes, cells = cross([own.codes for own in factors], [len(own.levels) for own in factors])
    parts = [
        _spelt(own.levels, like[0] in ("FALSE", "TRUE"))[places]
        for own, like, places in zip(factors, fitted, cells, strict=True)
    ]
    known, names = _names(fitted, state["sep"]), _names(parts, state["sep"])
    positions = locate(names, known)
    new = positions < 0
    differs = np.any([part != like[positions] for part, like in zip(parts, fitted, strict=True)], axis=0)
    _refuse_namesakes(names[names.duplicated() | (differs & ~new)])
    positions[new] = len(known) + np.arange(new.sum())
    levels = known.append(names[new]) if new.any() else known
    return Labels(positions[codes], levels, levels).observed()


def _spelt(levels: pd.Index, were_booleans: bool = False) -> Any:
    """The labels as R writes them. New data may give booleans as 0 and 1."""
    if levels.dtype.kind == "b" or (were_booleans and levels.dtype.kind == "i" and levels.isin([0, 1]).all()):
        return np.where(levels, "TRUE", "FALSE").astype(object)
    return texts(levels)


def _names(parts: Sequence[Any], sep: str) -> pd.Index:
    return plain(pd.Index(reduce(lambda names, part: names + sep + part, parts)))


def _refuse_namesakes(names: pd.Index) -> None:
    if len(names):
        raise ValueError(
            f"two combinations would both be called {shown(names[0])}. Give another separator, as in sep='_'"
        )
