"""Writing a fit. `docs/saved-fits.md` describes the document that the file holds."""

import os

from quadmix.errors import QuadmixError
from quadmix.posterior.mixture import Mixture
from quadmix.results.record import Record
from quadmix.saved import container, model_schema, posterior_schema
from quadmix.saved.data_schema import write_columns
from quadmix.saved.values import Document

# Raise this when a key of a released document changes or takes a new meaning; a test watches the keys.
VERSION = 2


def save(record: Record, path: str | os.PathLike[str]) -> None:
    """Write a fit, whole or not at all. The user's own functions are left out."""
    container.write(document_of(record), file_name(path), VERSION)


def document_of(record: Record) -> Document:
    """The fit as dicts, lists, arrays and labels."""
    assert isinstance(record.posterior, Mixture)
    posterior = posterior_schema.write_posterior(record.posterior, record.refinements)
    return {
        **model_schema.write_model(record),
        "columns": write_columns(record.columns),
        "warnings": record.warnings,
        "posterior": posterior,
    }


def file_name(path: object) -> str:
    if not isinstance(path, str | os.PathLike):
        raise QuadmixError(f"path is {path!r:.80}. Give the name of a file.")
    return str(os.fspath(path))
