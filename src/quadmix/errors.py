"""The errors and warnings that quadmix raises."""

import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path
from types import FrameType

from quadmix.arrays import Bools, Floats
from quadmix.wording import count_of

_PACKAGE = str(Path(__file__).parent)
# The lists that keep the warnings of this thread or task, the innermost last; None while they are muted.
_keepers: ContextVar[tuple[list[str], ...] | None] = ContextVar("keepers", default=())


class QuadmixError(ValueError):
    """Base of every error that quadmix raises about its input."""


class FormulaError(QuadmixError):
    """The formula cannot be read, or does not say what was probably meant."""


class DataError(QuadmixError):
    """The data, or a census frame, cannot be used as they are."""


class PriorError(QuadmixError):
    """A prior is invalid, names nothing, or leaves the posterior improper."""


class QuadmixWarning(UserWarning):
    """Base of every warning that quadmix gives."""


class AccuracyWarning(QuadmixWarning):
    """The numerical error is larger than was asked for."""


class DataWarning(QuadmixWarning):
    """Rows were dropped, or the data say little about something that was asked for."""


def refuse_values(bad: Bools, values: Floats, name: str, remedy: str) -> None:
    """Raise a `DataError` that shows the first of the `bad` values, if there are any."""
    if bad.any():
        raise DataError(
            f"{name} has the value {values[bad][0]:.15g} ({count_of(int(bad.sum()), 'such row')}). {remedy}"
        )


def warn(message: str, category: type[QuadmixWarning] = DataWarning) -> None:
    """Give a warning that points at the caller's line, however deep in the package it arises."""
    keepers = _keepers.get()
    if keepers is None or (keepers and message in keepers[-1]):
        return
    for kept in keepers:
        kept.append(message)
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


@contextmanager
def kept_warnings() -> Iterator[list[str]]:
    """The messages of the warnings within, whatever the user's filters do with them. Each is given once."""
    kept: list[str] = []
    token = _keepers.set((*(_keepers.get() or ()), kept))
    try:
        yield kept
    finally:
        _keepers.reset(token)


@contextmanager
def muted_warnings() -> Iterator[None]:
    """Neither give nor keep warnings: for a step of our own, whose advice would not apply to the user."""
    token = _keepers.set(None)
    try:
        yield
    finally:
        _keepers.reset(token)
