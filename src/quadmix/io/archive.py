"""Saved fits."""

import os
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

from quadmix.design import coding, columns, encoder, matrices, response, rows
from quadmix.errors import DataError, FormulaError, PriorError
from quadmix.integration import axis, grid, lattice, sample, target
from quadmix.io import container
from quadmix.posterior import mixture, skewed
from quadmix.priors import defaults, distributions, from_scipy, resolve
from quadmix.results.fit import Fit
from quadmix.results.record import Record
from quadmix.solvers import cells, gaussian, lead, logistic, paths, scales, system, tails, tilted

# Raise this when a class below changes its fields or their meaning. tests/io/test_archive.py watches for it.
VERSION = 1

# All that a file can hold. A name stays as it is when its class is renamed or moved.
CLASSES: dict[str, type] = {
    "fit": Record,
    "encoder": encoder.Encoder,
    "matrix-encoder": matrices.MatrixEncoder,
    "grouping": encoder.Grouping,
    "coding": coding.Coding,
    "part": coding.Part,
    "response": response.Response,
    "row-report": response.RowReport,
    "rows": rows.Rows,
    "term": rows.Term,
    "indexed": rows.Indexed,
    "columns": columns.Columns,
    "column-block": columns.Block,
    "data-moments": defaults.DataMoments,
    "priors": resolve.ModelPriors,
    "normal": distributions.Normal,
    "flat": distributions.Flat,
    "half-normal": distributions.HalfNormal,
    "half-student-t": distributions.HalfStudentT,
    "half-cauchy": distributions.HalfCauchy,
    "exponential": distributions.Exponential,
    "log-normal": distributions.LogNormal,
    "fixed": distributions.Fixed,
    "lkj": distributions.LKJ,
    "scipy-prior": from_scipy.ScipyPrior,
    "mixture": mixture.Mixture,
    "skewed-mixture": skewed.SkewedMixture,
    "anchor": scales.Anchor,
    "gaussian-solver": gaussian.GaussianSolver,
    "logistic-solver": logistic.LogisticSolver,
    "cell-design": cells.CellDesign,
    "sites": tilted.Sites,
    "scale-space": scales.ScaleSpace,
    "path": paths.Path,
    "shape": paths.Shape,
    "lead": lead.Lead,
    "layout": system.Layout,
    "tails": tails.Tails,
    "grid": grid.Grid,
    "frame": lattice.Frame,
    "axis": axis.Axis,
    "nodes": target.Nodes,
    "sample": sample.Sample,
}


def save(record: Record, path: str | os.PathLike[str]) -> None:
    """Write a fit, whole or not at all. The user's own functions are left out."""
    for prior in (record.priors.sigma, *(sd for sds in record.priors.sds for sd in sds)):
        if isinstance(prior, from_scipy.ScipyPrior) and prior.custom is not None:
            raise PriorError(
                f"The prior {prior!r} is a class of your own, and a saved fit holds no code. Use a "
                "distribution that scipy.stats provides, or store the fit with pickle."
            )
    container.write(_with_context(record, {}), os.fspath(path), CLASSES, VERSION)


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
    if context is not None and not isinstance(context, Mapping):
        raise FormulaError(f"context must be a dict of functions by name, not {type(context).__name__}.")
    return Fit(_with_context(read_record(path), context or {}))


def read_record(path: str | os.PathLike[str]) -> Record:
    """What `save` wrote."""
    record = container.read(os.fspath(path), CLASSES, VERSION)
    if not isinstance(record, Record):
        raise DataError(f"{path} holds no fit. Give a file written by fit.save or quadmix fit --save.")
    return record


def _with_context(record: Record, context: Mapping[str, Callable[..., Any]]) -> Record:
    if not isinstance(record.encoder, encoder.Encoder):
        return record
    own = {name: context[name] for name in record.encoder.functions if callable(context.get(name))}
    return replace(record, encoder=replace(record.encoder, context=own))
