"""The page's warnings: who gave each, and what it means to a reader who has not seen the code."""

import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import NamedTuple

from quadmix.results.report.privacy import without_values

# By a pattern in the message. The first that is found applies.
MEANINGS = {
    r"^Dropped \S+ of": "Some respondents were left out, because answers that the model needs were missing.",
    r"^The fitted data lack some combinations": (
        "Some kinds of people in the population do not occur in the sample. Their estimates rest on the "
        "model's assumptions."
    ),
    r"^The fitted data lack": (
        "Some areas or groups have no respondents. Their estimates rest on the others, and are less sure."
    ),
    r"^The default prior": "The model's default assumptions, not only the data, shape some of the results.",
    r"prior decides|any prior would decide": (
        "The data cannot settle part of the model, so its assumptions decide that part."
    ),
    r"^The numerical error is|are only good to about|have a skewness of": (
        "The calculation is less exact than was asked for, so figures may be somewhat off."
    ),
    r"has peaks with|of its mass below": "An assumption of the model makes the calculation unreliable.",
    r"so long a tail": "Some estimates are so uncertain that only their intervals should be used.",
    r"is overdispersed": "The counts vary more than the model allows, so the intervals are too narrow.",
    r"^Are the frequencies survey weights": (
        "Weights may have been counted as extra respondents. If so, the intervals are far too narrow."
    ),
    r"carry most of the survey weight": (
        "A few respondents carry most of the weight, so estimates are unreliable."
    ),
    r"with unequal survey weights": (
        "With these weights, the differences between small groups may be misjudged."
    ),
    r"counts as one person": (
        "The population's counts may have been overlooked, which would distort the estimates."
    ),
    r"estimates (there )?extrapolate": (
        "The population differs greatly from the sample in one variable, so the estimates go beyond the data."
    ),
    r"^The mean is outside \[0, 1\]": (
        "Some estimated shares are below 0% or above 100%, which cannot be right."
    ),
    r"^There is no target for": "Some areas have no known figure, and were not calibrated to one.",
    r"^The targets are about|^se is .* on shares": (
        "The known figures may be in other units than the estimates."
    ),
    r"^The map leaves out|^There is no (estimate for|.* and so no estimate)": (
        "The map and the table do not cover quite the same areas."
    ),
    r"maps, the report draws": "There are too many maps to draw them all.",
    r"nearly alike|^The formula tests": (
        "Some labels may be misspelt, which would put people in the wrong group."
    ),
    r"Such rows are dropped": "Some respondents were left out, because a fact about their area was missing.",
    r"is not UTF-8 and was read as": "Accented letters in some names may have been read wrongly.",
    r"is kept as a label": "A mark for a missing answer may have been counted as an answer.",
    r"is read as data": "A row of totals may have been counted as if it were one more row.",
    r"is read as its codes": "The estimates may be of the opposite answer.",
    r"which get no target|for the whole population\. If": "A file of known figures may have been misread.",
    r"^The index of": "Some values may have been paired with the wrong respondents.",
    r"^Nobody in the rows used chose": (
        "Nobody chose some of the possible answers, so those have no estimate."
    ),
    r"^The outcome .* is an? (ordered )?categorical": "The answers may have been read on the wrong scale.",
    r"not their natural order": "Some groups may have been put in the wrong order.",
    r"taken as an island": "Some areas have no listed neighbours, so they borrow nothing from those nearby.",
    r"Use center\(": "The results depend on where a variable's zero lies, which is probably not intended.",
    r"a factor of \S+ levels": "A column of amounts or dates was treated as a list of unrelated labels.",
    r"can hardly bend": "A few extreme values keep a curve of the model from following the data.",
}
_OTHER = "Something in the data or the model should be checked before the results are relied on."


class Caller(NamedTuple):
    """What the command line changes in the reports that are written within `on_behalf_of` it."""

    warnings: Sequence[str] = ()  # of reading the files
    reword: Callable[[str], str] = str
    to_add_rows: str = "give the whole survey as data="  # where the fit lacks them


_caller: ContextVar[Caller | None] = ContextVar("caller", default=None)


@contextmanager
def on_behalf_of(caller: Caller) -> Iterator[None]:
    token = _caller.set(caller)
    try:
        yield
    finally:
        _caller.reset(token)


def current_caller() -> Caller:
    return _caller.get() or Caller()


class Caution(NamedTuple):
    stage: str
    meaning: str
    message: str


def cautions_of(stages: list[tuple[str, list[str]]], reword: Callable[[str], str]) -> list[Caution]:
    """Each message once, at the stage that first gave it."""
    first: dict[str, str] = {}
    for stage, messages in stages:
        for message in messages:
            first.setdefault(without_values(message), stage)
    return [Caution(stage, _meaning_of(message), reword(message)) for message, stage in first.items()]


def _meaning_of(message: str) -> str:
    return next((meaning for pattern, meaning in MEANINGS.items() if re.search(pattern, message)), _OTHER)
