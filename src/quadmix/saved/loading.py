"""Loading a saved fit."""

import os
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

from quadmix.design.expansion import expansion_of
from quadmix.design.request import check_context
from quadmix.disk import reading
from quadmix.errors import DataError
from quadmix.fitting.rebuild import fitted_problem
from quadmix.priors.structures.on_levels import with_rhos
from quadmix.progress import as_work
from quadmix.results.fit import Fit
from quadmix.results.record import Record
from quadmix.saved import container, data_schema, format_1, model_schema, posterior_schema, prior_schema
from quadmix.saved.saving import VERSION, file_name
from quadmix.saved.values import Document, unpack

# For every version ever released: from a file's tree and arrays to the current document.
READERS: dict[int, Callable[[Any, list[Any]], Any]] = {1: format_1.convert, 2: unpack}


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
        It has the model of the fit that was saved, and gives its numbers to within `fit.error`.

    Raises
    ------
    DataError
        If the file is missing, damaged, not a saved fit, or of a newer format version.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> import quadmix as qm
    >>> fit = qm.fit("Reaction ~ Days + (1|Subject)", qm.datasets.load("sleepstudy"))
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     fit.save(path := pathlib.Path(folder, "sleep.qmx"))
    ...     qm.load(path).mean.equals(fit.mean)
    True
    """
    check_context(context)
    return Fit(read_record(path, context))


@as_work
def read_record(
    path: str | os.PathLike[str], context: Mapping[str, Callable[..., Any]] | None = None
) -> Record:
    """The fit in a file of any version, with those of the functions that its formula calls."""
    name = file_name(path)
    version, tree, arrays = container.read(name, VERSION)
    with reading(name):
        document = READERS[version](tree, arrays)
        if not isinstance(document, dict) or "posterior" not in document:
            raise DataError(f"{name} holds no fit. Give a file written by fit.save or quadmix fit --save.")
        return _record(document, context or {}, name)


def _record(document: Document, context: Mapping[str, Callable[..., Any]], name: str) -> Record:
    family = model_schema.read_family(document["family"], name)
    encoder = model_schema.read_coding(document, family, context)
    structures, structured = prior_schema.read_structures(document["terms"], encoder.terms)
    encoder = replace(encoder, terms=with_rhos(encoder.terms, structured))
    rows, index, statistics = data_schema.read_data(document, encoder, structured)
    report, moments, binary = data_schema.read_summaries(document["summaries"])
    priors = prior_schema.read_priors(
        document["priors"], expansion_of(family, encoder.fixed_names, encoder.terms), family
    )
    stored = document["posterior"]
    problem = fitted_problem(
        encoder, rows, structured, report.used, family, priors, stored["method"], stored["tol"]
    )
    data = rows if statistics is None else statistics
    assert data is not None
    posterior, refinements = posterior_schema.read_posterior(stored, problem, data, moments, priors, name)
    return Record(
        encoder=encoder,
        rows=rows,
        index=index,
        report=report,
        moments=moments,
        priors=priors,
        structures=structures,
        family=family,
        posterior=posterior,
        binary_outcome=binary,
        structured_priors=structured,
        refinements=refinements,
        statistics=statistics,
        weighting=model_schema.read_weighting(document),
        columns=data_schema.read_columns(document.get("columns"), encoder, rows),
        warnings=None if (warned := document.get("warnings")) is None else tuple(map(str, warned)),
    )
