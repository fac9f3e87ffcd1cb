"""Fits of the same rows, side by side."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from quadmix.arrays import Floats, Ints
from quadmix.design.coding.encoder import Encoder
from quadmix.design.frames.areas import By
from quadmix.errors import DataError, QuadmixError
from quadmix.formula.parse import plain_name
from quadmix.progress import as_work
from quadmix.results.back_transform import transformation_of
from quadmix.results.diagnostics.area_errors import Candidate, area_errors
from quadmix.results.diagnostics.loo import error_of_sum
from quadmix.results.fit import Fit
from quadmix.results.parameters import flat_priors
from quadmix.results.prediction.newdata import fitted_cells
from quadmix.results.record import Record
from quadmix.wording import count_of, shown


@as_work
def compare(
    fits: Mapping[str, Fit], *, census: Any = None, by: By = None, weights: Any = None, data: object = None
) -> pd.DataFrame:
    """Rank models of the same rows: by how well they predict left-out rows, or the areas of a census.

    Gaussian models may differ in their transformation of one outcome, such as `y`, `log(y + 1)`, `sqrt(y)` or
    a Box-Cox power. Their scores then include the Jacobians, and are densities of the outcome itself.

    Parameters
    ----------
    fits : dict of Fit
        Two or more, by name.
    census, by, weights : optional
        As in `Fit.poststratify`. With a census, the estimates that it gives are scored too. The fits must
        then share any transformation, and one of them should have every predictor that matters.
    data : data frame, optional
        The rows: for fits on Dask, which hold none, and for a column of `by` that no predictor decides.

    Returns
    -------
    pandas.DataFrame
        A row for each model, the best first. `elpd`, `se` and `p_loo` are those of `Fit.loo`. `elpd_diff`,
        its standard error `se_diff`, and `log_bayes_factor` are against the best `elpd`. `priors` is "given",
        "default" if any prior is a default, or "improper", which leaves a Bayes factor NaN. A Bayes factor
        depends on the width of the priors however many rows there are, so trust it only for priors you chose.
        `attrs["scale"]` names what the densities are of. Fits with survey weights must have the same ones,
        and have no Bayes factor.

        A census adds `area_rmse`, by which the table is then ordered: an estimate of the root mean squared
        error over the areas that have respondents, in the outcome's units. `area_diff` and its standard error
        `area_se_diff` are against the first row. `attrs["areas"]` says what the score covers.

    Examples
    --------
    >>> import quadmix as qm
    >>> sleep = qm.datasets.load("sleepstudy")
    >>> flat = qm.fit("Reaction ~ 1 + (1|Subject)", sleep)
    >>> trend = qm.fit("Reaction ~ Days + (1|Subject)", sleep)
    >>> list(qm.compare({"flat": flat, "trend": trend}).index)
    ['trend', 'flat']
    """
    wanted = "compare takes a dict of two or more fits, such as {'a': fit_a, 'b': fit_b}."
    if not (isinstance(fits, Mapping) and len(fits) > 1):
        raise QuadmixError(wanted)
    for name, fit in fits.items():
        if not isinstance(fit, Fit):
            raise QuadmixError(
                f"{wanted} {shown(name)} is a {type(fit).__name__}. Give the result of quadmix.fit itself, "
                "before any calibration."
            )
    if census is None and not (by is None and weights is None):
        raise QuadmixError("by and weights describe a census. Give one as census=, or leave them out.")
    names, records = list(fits), [fit._record for fit in fits.values()]
    tables = [data if record.index is None else None for record in records]
    outcomes = [_outcomes(record, table) for record, table in zip(records, tables, strict=True)]
    orders = [
        _order(names[0], records[0], outcomes[0], *one) for one in zip(names, records, outcomes, strict=True)
    ]

    outcomes = [found.iloc[order] for found, order in zip(outcomes, orders, strict=True)]
    scale, jacobians = _common_scale(names, records, outcomes)
    if census is not None:
        _refuse_transformations(names, records, outcomes)

    loos = [fit.loo(data=table) for fit, table in zip(fits.values(), tables, strict=True)]
    pointwise = jacobians + np.array(
        [loo.pointwise.to_numpy(float)[order] for loo, order in zip(loos, orders, strict=True)]
    )
    weighted = records[0].is_weighted
    counts = outcomes[0]["survey weights" if weighted else "frequencies"].to_numpy()
    elpd = np.array([loo.elpd for loo in loos]) + jacobians @ counts
    best = int(np.argmax(elpd))
    priors = ["improper" if flat_priors(r) else "default" if r.priors.defaults else "given" for r in records]
    evidence = np.where(np.array(priors) == "improper", np.nan, [r.posterior.log_evidence for r in records])
    evidence += np.nan if weighted else jacobians @ counts
    table = pd.DataFrame(
        {
            "elpd": elpd,
            "se": [error_of_sum(row, counts, weighted=weighted) for row in pointwise],
            "p_loo": [loo.p_loo for loo in loos],
            "elpd_diff": elpd - elpd[best],
            "se_diff": [error_of_sum(row - pointwise[best], counts, weighted=weighted) for row in pointwise],
            "log_bayes_factor": evidence - evidence[best],
            "priors": priors,
        },
        index=pd.Index(names, name="model", tupleize_cols=False),
    )
    table.attrs["scale"] = scale
    if census is None:
        return table.sort_values("elpd", ascending=False, kind="stable")
    candidates = [Candidate(*one) for one in zip(names, records, orders, tables, strict=True)]
    scores, table.attrs["areas"] = area_errors(candidates, best, census, by, weights, data)
    table[scores.columns] = scores.to_numpy()
    return table.sort_values("area_rmse", kind="stable")


def _outcomes(record: Record, data: object) -> pd.DataFrame:
    cells, index = fitted_cells(record, data, "compare()")
    rows = cells.rows
    # The powers that survey weights give depend on the formula, so fits need share only the weights.
    ones = np.ones(len(rows))
    weights, counts = (rows.represented, ones) if record.is_weighted else (ones, rows.represented)
    columns = {"outcomes": _comparable(rows.y, record), "trials": rows.trials}
    columns |= {"survey weights": weights, "frequencies": counts}
    return pd.DataFrame({name: values for name, values in columns.items() if values is not None}, index=index)


def _comparable(y: Floats | None, record: Record) -> Floats | None:
    """One number a row. Categories are told by their labels, which two fits may list in different orders."""
    if y is None or (categories := record.family.categories) is None:
        return y
    numeric = categories.dtype.kind in "iufb"
    values = np.asarray(categories, float) if numeric else np.sqrt(2.0 + np.argsort(np.argsort(categories)))
    found: Floats = y @ values if y.ndim > 1 else values[y.astype(np.intp)]
    return found


def _order(
    first: str, base: Record, wanted: pd.DataFrame, name: str, record: Record, found: pd.DataFrame
) -> Ints:
    """The position in a fit of each row of the first fit. Raises unless they model the same rows."""
    both = f"{shown(first)} and {shown(name)}"
    if record.family.discrete != base.family.discrete:
        raise DataError(
            f"{both} are of the families {base.family.name} and {record.family.name}. A density cannot be "
            "compared with a probability: fit both in one family."
        )
    order, labelled = np.arange(len(found)), all(isinstance(r.encoder, Encoder) for r in (base, record))
    if labelled and not found.index.equals(wanted.index):
        order = found.index.get_indexer(wanted.index) if found.index.is_unique else np.array([-1])
    if len(found) != len(wanted) or order.min() < 0 or len(np.unique(order)) < len(order):
        raise DataError(
            f"{both} were fitted to different rows ({len(wanted):,} and {len(found):,}, told apart by their "
            "index). Fit both to one frame, and drop its incomplete rows first."
        )
    for column in wanted.columns.intersection(found.columns).drop("outcomes"):
        if not _same(found[column].to_numpy()[order], wanted[column].to_numpy()):
            raise DataError(
                f"{both} have different {column} (of {shown(base.outcome)} and {shown(record.outcome)}), so "
                f"their scores cannot be compared. Fit both to the same rows, with the same {column}."
            )
    return order


def _same(found: Floats, wanted: Floats, rounding: float = 0.0) -> bool:
    return np.allclose(found, wanted, rounding, 1e-9 * np.ptp(wanted))


def _refuse_transformations(names: list[str], records: list[Record], tables: list[pd.DataFrame]) -> None:
    for name, record, table in zip(names, records, tables, strict=True):
        if not _same(table["outcomes"].to_numpy(), tables[0]["outcomes"].to_numpy()):
            raise DataError(
                f"{shown(names[0])} poststratifies the mean of {shown(records[0].outcome)} and {shown(name)} "
                f"that of {shown(record.outcome)}, so the errors of their estimates cannot be compared. "
                "Choose the transformation without census=, and then compare fits that share it."
            )


def _common_scale(names: list[str], records: list[Record], tables: list[pd.DataFrame]) -> tuple[str, Floats]:
    """The outcome that all fits model, and (fits, rows) what turns their log densities into its own."""
    lefts = [table["outcomes"].to_numpy() for table in tables]
    differing = [i for i, left in enumerate(lefts) if not _same(left, lefts[0])]
    if not differing:
        return records[0].outcome, np.zeros((len(lefts), len(lefts[0])))
    if not records[0].family.discrete:
        transformations = [transformation_of(record) for record in records]
        originals = [own.undo(left) for own, left in zip(transformations, lefts, strict=True)]
        differing = [i for i, y in enumerate(originals) if not _same(y, originals[0], 1e-11)]
    if differing:
        other = differing[0]
        remedy = (
            "Fit both to the same rows and outcome."
            if records[0].family.discrete
            else "Fit both to the same rows and column, with any log, root or power written in the formula."
        )
        raise DataError(
            f"{shown(names[0])} and {shown(names[other])} have different outcomes (of "
            f"{shown(records[0].outcome)} and {shown(records[other].outcome)}), so their scores cannot be "
            f"compared. {remedy}"
        )
    jacobians = np.array([own.log_jacobian(left) for own, left in zip(transformations, lefts, strict=True)])
    for name, record, finite in zip(names, records, np.isfinite(jacobians), strict=True):
        if not finite.all():
            raise DataError(
                f"{shown(record.outcome)} has a zero or infinite slope at the outcome "
                f"{originals[0][~finite][0]:.6g} ({count_of(int((~finite).sum()), 'row')}), so {shown(name)} "
                "gives it no density to compare. Add a shift, as in sqrt(y + 1), or drop those rows from "
                "every fit."
            )
    return plain_name(transformations[0].base), jacobians
