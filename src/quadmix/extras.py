"""Imports of optional dependencies."""

import importlib
from typing import Any

from quadmix.errors import QuadmixError


class MissingExtraError(QuadmixError, ImportError):
    """An optional dependency is not installed."""


def installed(module: str) -> Any:
    """The module, or None: for a library that only makes something quicker."""
    try:
        return importlib.import_module(module)
    except ImportError:
        return None


def require(module: str, extra: str, purpose: str) -> Any:
    """Import `module`, or say which extra brings it."""
    try:
        return importlib.import_module(module)
    except ModuleNotFoundError as error:
        package = module.partition(".")[0]
        raise MissingExtraError(
            f"{purpose} needs {package}, which could not be imported ({error}). Install quadmix's "
            f"'{extra}' extra: pip install \".[{extra}]\" in a clone of quadmix."
        ) from error
