"""What a saved fit holds, and the writing and checked reading of it."""

import os
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import pandas as pd

from quadmix.design import fixed_columns, matrices, response, rows
from quadmix.design.coding import contrasts, encoder
from quadmix.disk import reading
from quadmix.errors import DataError, PriorError, QuadmixError
from quadmix.integration import target
from quadmix.integration.quadrature import axis, grid, lattice
from quadmix.integration.sampling import importance
from quadmix.posterior import mixture, skewed
from quadmix.priors import defaults, distributions, from_scipy, resolve
from quadmix.results.record import Record
from quadmix.saved import container
from quadmix.solvers import layout, paths, scale_space
from quadmix.solvers.gaussian import gaussian_solver, lead, tails
from quadmix.solvers.propagation import cell_design, propagation_solver, tilted

# Raise this when a class below changes its fields or their meaning; a test watches for it.
VERSION = 1

# All that a file can hold. A name stays as it is when its class is renamed or moved.
CLASSES: dict[str, type] = {
    "fit": Record,
    "encoder": encoder.Encoder,
    "matrix-encoder": matrices.MatrixEncoder,
    "grouping": encoder.Grouping,
    "coding": contrasts.Coding,
    "part": contrasts.Part,
    "response": response.Response,
    "row-report": response.RowReport,
    "rows": rows.Rows,
    "term": rows.Term,
    "indexed": rows.Indexed,
    "columns": fixed_columns.Columns,
    "column-block": fixed_columns.Block,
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
    "anchor": scale_space.Anchor,
    "gaussian-solver": gaussian_solver.GaussianSolver,
    "logistic-solver": propagation_solver.LogisticSolver,
    "cell-design": cell_design.CellDesign,
    "sites": tilted.Sites,
    "scale-space": scale_space.ScaleSpace,
    "path": paths.Path,
    "shape": paths.Shape,
    "lead": lead.Lead,
    "layout": layout.Layout,
    "tails": tails.Tails,
    "grid": grid.Grid,
    "frame": lattice.Frame,
    "axis": axis.Axis,
    "nodes": target.Nodes,
    "sample": importance.Sample,
}


def save(record: Record, path: str | os.PathLike[str]) -> None:
    """Write a fit, whole or not at all. The user's own functions are left out."""
    for prior in (record.priors.sigma, *(sd for sds in record.priors.sds for sd in sds)):
        if isinstance(prior, from_scipy.ScipyPrior) and prior.custom is not None:
            raise PriorError(
                f"The prior {prior!r} is a class of your own, and a saved fit holds no code. Use a "
                "distribution that scipy.stats provides, or store the fit with pickle."
            )
    if record.index is not None:
        record = replace(record, index=_own_labels(record.index))
    container.write(with_context(record, {}), _name(path), CLASSES, VERSION)


def _own_labels(index: pd.Index) -> pd.Index:
    """An index can still hold the labels of rows that were dropped, and those are not the fit's to share."""
    if isinstance(index, pd.MultiIndex):
        used: Any = index.remove_unused_levels()
        index = used.set_levels([*map(_own_labels, used.levels)])
    if isinstance(index, pd.CategoricalIndex):
        return pd.CategoricalIndex(pd.Categorical(index).remove_unused_categories(), name=index.name)
    return index


def read_record(path: str | os.PathLike[str]) -> Record:
    """What `save` wrote."""
    record = container.read(_name(path), CLASSES, VERSION)
    if not isinstance(record, Record):
        raise DataError(f"{path} holds no fit. Give a file written by fit.save or quadmix fit --save.")
    with reading(_name(path)):
        _check_sizes(record)
    return record


def _name(path: object) -> str:
    if not isinstance(path, str | os.PathLike):
        raise QuadmixError(f"path is {path!r:.80}. Give the name of a file.")
    return str(os.fspath(path))


def _check_sizes(record: Record) -> None:
    """A checksum shows that a file is as it was written, not that its parts belong together."""
    posterior, fitted = record.posterior, record.rows
    sizes = {
        "coefficients": [record.starts[-1], *map(len, posterior.coefficient_moments())],
        "scales": [len(record.scale_names), *map(len, posterior.scale_moments())],
        "fixed effects": [len(record.fixed_names), len(record.priors.coefficients)],
    }
    if fitted is not None and record.index is not None:
        vectors = (fitted.y, fitted.offset, fitted.weights, fitted.frequencies, fitted.se, fitted.trials)
        sizes["rows"] = [len(fitted), len(record.index), *(len(v) for v in vectors if v is not None)]
        for term, group in zip(record.terms, fitted.groups, strict=True):
            if isinstance(group, rows.Indexed):
                sizes["rows"].append(len(group.codes))
                if not 0 <= group.codes.min() <= group.codes.max() < len(term.levels):
                    raise ValueError(f"a row has no level of {term.factor!r}")
    for what, found in sizes.items():
        if len(set(found)) > 1:
            raise ValueError(f"its parts disagree on the number of {what}")


def with_context(record: Record, context: Mapping[str, Callable[..., Any]]) -> Record:
    """The record with those of the functions that its formula calls."""
    if not isinstance(record.encoder, encoder.Encoder):
        return record
    own = {name: context[name] for name in record.encoder.functions if callable(context.get(name))}
    return replace(record, encoder=replace(record.encoder, context=own))
