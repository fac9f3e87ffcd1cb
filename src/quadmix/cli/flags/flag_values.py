"""The values of flags, each read from its text or refused."""

import argparse
import re
from collections.abc import Iterable
from typing import NamedTuple

from quadmix.errors import QuadmixError
from quadmix.readers.source import tidy


class Rename(NamedTuple):
    path: str | None  # of the one table that it is for
    old: str
    new: str


def columns(text: str) -> list[str]:
    """Names between commas. One that holds a comma goes in backquotes, as in a formula."""
    names = [quoted or bare.strip() for quoted, bare in re.findall(r"\s*`([^`]+)`\s*|([^,]+)", text)]
    if not names:
        raise argparse.ArgumentTypeError(f"{text!r} names no column")
    return names


def pair(text: str) -> tuple[str, str]:
    first, _, second = (part.strip() for part in text.rpartition("="))
    if not (first and second):
        raise argparse.ArgumentTypeError(f"{text!r} is not two names with = between them")
    return first, second


def renames(pairs: Iterable[tuple[str, str]], paths: Iterable[str]) -> list[Rename]:
    """What precedes a colon is a file only if it is one of the command's `paths`."""
    found: dict[tuple[str | None, str], str] = {}
    for old, new in pairs:
        path = max((path for path in paths if old.startswith(f"{path}:")), key=len, default=None)
        key = path, tidy(old if path is None else old[len(path) + 1 :])
        if found.setdefault(key, tidy(new)) != tidy(new):
            raise QuadmixError(f"--rename gives {old!r} two names, {found[key]!r} and {new!r}. Keep one.")
    return [Rename(*key, new) for key, new in found.items()]


def probability(text: str) -> float:
    if not re.fullmatch(r"0?\.\d+", text) or not 0 < float(text) < 1:
        raise argparse.ArgumentTypeError(f"{text!r} is not a number between 0 and 1, such as 0.9")
    return float(text)


def size(text: str) -> int:
    if not re.fullmatch(r"0*[1-9][0-9]{0,17}", text):
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number above zero")
    return int(text)


def separator(text: str) -> str:
    separator = {"tab": "\t", r"\t": "\t", "space": " "}.get(text, text)
    if len(separator) != 1 or separator in '"\r\n':
        raise argparse.ArgumentTypeError(f"{text!r} is not one character, tab or space")
    return separator


def decimal(text: str) -> str:
    marks = {"point": ".", ".": ".", "comma": ",", ",": ","}
    if text not in marks:
        raise argparse.ArgumentTypeError(f"{text!r} is neither point nor comma")
    return marks[text]
