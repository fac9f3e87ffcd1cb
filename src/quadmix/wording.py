"""Pieces of messages and of names."""

import difflib
from collections.abc import Container, Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd


def shown(value: Any) -> str:
    """A value as the user would type it, cut to a readable length."""
    text = repr(value.item() if isinstance(value, np.generic) else value)
    return text if len(text) <= 80 else f"{text[:76]}...{text[-1]}"


def listing(values: "Sequence[Any] | pd.Index", most: int = 12) -> str:
    """The first few values, and how many more there are."""
    more = f" and {len(values) - most:,} more" if len(values) > most else ""
    return (", ".join(shown(value) for value in values[:most]) or "none") + more


def closest(name: str, known: Iterable[str]) -> str:
    """A question that offers the names most like `name`, with a space after it; empty if none is close."""
    folded = {other.casefold().strip(): other for other in known}
    matches = difflib.get_close_matches(name.casefold()[:100], folded, n=3)
    return f"Did you mean {' or '.join(shown(folded[match]) for match in matches)}? " if matches else ""


def count_of(number: int, noun: str) -> str:
    """ "1 row" or "2 rows"."""
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def unused_name(name: str, taken: Container[Any]) -> str:
    """`name`, with as many underscores after it as set it apart from those that are `taken`."""
    while name in taken:
        name += "_"
    return name
