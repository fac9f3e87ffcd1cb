"""Loading a saved fit."""

import os
from collections.abc import Callable, Mapping
from typing import Any

from quadmix.design.request import check_context
from quadmix.results.fit import Fit
from quadmix.saved.saving import read_record, with_context


def load(path: str | os.PathLike[str], *, context: Mapping[str, Callable[..., Any]] | None = None) -> Fit:
    """Read a fit that `Fit.save` wrote. The file holds no pickle, and loading it runs no code from it.

    Parameters
    ----------
    path : str or path
    context : dict, optional
        Your own functions in the formula, as given to `quadmix.fit`. Only new data need them.

    Returns
    -------
    Fit
        It gives the same numbers as the fit that was saved.

    Raises
    ------
    DataError
        If the file is missing, damaged, not a saved fit, or of another format version.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> import quadmix as qm
    >>> fit = qm.fit("Reaction ~ Days + (1|Subject)", qm.datasets.load("sleepstudy"))
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     fit.save(path := pathlib.Path(folder, "sleep.qmx"))
    ...     qm.load(path).predict().equals(fit.predict())
    True
    """
    check_context(context)
    return Fit(with_context(read_record(path), context or {}))
