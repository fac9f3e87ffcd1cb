"""The errors and warnings that quadmix raises."""

import sys
import warnings
from pathlib import Path
from types import FrameType

from quadmix.arrays import Bools, Floats
from quadmix.wording import count_of

_PACKAGE = str(Path(__file__).parent)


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
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
