"""Design-based means and their standard errors, which use no model.

A domain's mean is the ratio Σ w y / Σ w. To first order its error is the total of the scores
z = w (y − mean) / Σ w, which are 0 outside the domain. With z_hi the total of cluster i in stratum h, and
n_h clusters drawn there with replacement, its variance is Σ_h n_h / (n_h − 1) Σ_i (z_hi − z̄_h)².
"""

from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd

from quadmix.arrays import Bools, Floats, Ints, sum_by, totals
from quadmix.design.frames.areas import by_keys, code_areas, with_categories
from quadmix.design.frames.conversion import as_frame, factorize, warn_of_order
from quadmix.design.frames.labels import Labels, compress, cross
from quadmix.design.frames.spellings import warn_of_twins
from quadmix.design.frames.used_columns import Column
from quadmix.design.response import per_row
from quadmix.errors import DataError, QuadmixError, refuse_values, warn
from quadmix.wording import count_of, listing, shown

_MOST_CATEGORIES = 100


def direct(
    data: Any, outcome: str, *, by: Any = None, weights: Any = None, strata: Any = None, clusters: Any = None
) -> pd.DataFrame:
    """Estimate each domain's mean from its own rows alone, with the standard error that the design implies.

    It equals ``svyby(~outcome, ~by, design, svymean, na.rm=TRUE)`` of R's survey package, for the design
    ``svydesign(ids=~clusters, strata=~strata, weights=~weights, nest=TRUE)``.

    Parameters
    ----------
    data : data frame
        The whole sample. Select domains with `by`: removing other rows can remove clusters from the design.
    outcome : str
        A column of numbers or booleans, or of labels, which gives each label's share.
    by : str or list of str, optional
        The columns whose combinations are the domains. By default there is one, ``"all"``.
    weights, strata, clusters : str or array, optional
        Each row's sampling weight (in any units), stratum and first-stage cluster. Clusters of different
        strata may share a label. By default weights are equal, and each row is a cluster of one stratum.

    Returns
    -------
    pandas.DataFrame
        ``mean``, ``se``, ``cv`` (se / mean) and ``n`` (the rows used), indexed by `by`, and for labels by
        ``category``. Where a domain lies in one cluster or its outcomes are all alike, `se` is 0, with a
        warning: its error is then unknown.

    Examples
    --------
    >>> import quadmix as qm
    >>> qm.direct(qm.datasets.load("schools_sample"), "api00", by="stype").round(2)
             mean     se    cv    n
    stype
    E      666.14  11.38  0.02  142
    H      605.36  22.29  0.04   25
    M      654.27  22.19  0.03   33
    """
    keys = by_keys(by)
    if not isinstance(outcome, Hashable):
        raise QuadmixError(f"outcome is a {type(outcome).__name__}. Give the name of a column.")
    design = {"weights": weights, "strata": strata, "clusters": clusters}
    frame = as_frame(data, [outcome, *keys, *(own for own in design.values() if isinstance(own, str))])
    warn_of_order(design, frame.index)
    column = Column(outcome, frame[outcome])
    if column.kind in ("empty", "dates"):
        found = "has no values" if column.kind == "empty" else "holds dates"
        raise DataError(f"The outcome {shown(outcome)} {found}. Give a column of numbers or labels.")
    weight = _weights(frame, weights)
    stratum, cluster, stratum_names = _design(frame, strata, clusters)
    coded = {key: factorize(frame[key]) for key in keys}
    for key, (_, labels) in coded.items():
        warn_of_twins(key, labels)
    domain, index = code_areas(coded, len(frame))

    used = (domain >= 0) & (True if column.missing is None else ~column.missing)
    if not used.all():
        names = [name for name in dict.fromkeys([outcome, *keys]) if frame[name].isna().any()]
        warn(
            f"Left out {count_of(int((~used).sum()), 'row')} with no {listing(names)}. They stay in the "
            "design."
        )
    if not (used := used & (weight > 0)).any():
        raise DataError("No row has an outcome, a domain and a positive weight. Check those columns.")
    sizes = np.bincount(stratum)
    _refuse_lonely(sizes, stratum[cluster[used]], stratum_names)
    values, categories = _values(column, used)
    mean, variance = _moments(values, weight[used], domain[used], cluster[used], stratum, len(index))

    rows = np.bincount(domain[used], minlength=len(index))
    if categories is not None:
        index, rows = with_categories(index, categories), rows.repeat(len(categories))
    table = pd.DataFrame({"mean": mean.ravel(), "se": np.sqrt(variance.ravel())}, index=index)
    table["cv"], table["n"] = table["se"] / table["mean"], rows
    table.attrs["quantity"] = f"{'Mean' if categories is None else 'Share of'} {outcome}"
    if len(certain := index[table["se"] == 0]):
        warn(
            f"The se is 0 for {listing(certain, 5)}, where the rows lie in one cluster or have one outcome. "
            "The error there is unknown, not zero, so do not pass it on as se=. Use a pooled variance over "
            "n instead."
        )
    return table


def _given(frame: pd.DataFrame, role: str, given: Any) -> tuple[str, "pd.Series[Any]"]:
    if isinstance(given, str):
        return given, frame[given]
    if (
        isinstance(given, list | tuple)
        and len(given) != len(frame)
        and all(isinstance(own, str) for own in given)
    ):
        raise QuadmixError(
            f"{role} takes one column. Of several stages, give the first; to cross columns, combine them "
            "first."
        )
    return role, per_row(role, given, len(frame))


def _weights(frame: pd.DataFrame, weights: Any) -> Floats:
    if weights is None:
        return np.ones(len(frame))
    name, values = _given(frame, "weights", weights)
    weight = Column(name, values).numbers
    remedy = (
        "A weight cannot be missing, negative or infinite. Correct it, or make it 0 to leave the row out."
    )
    refuse_values(~(np.isfinite(weight) & (weight >= 0)), weight, shown(name), remedy)
    return weight / (float(weight.max()) or 1.0)


def _design(frame: pd.DataFrame, strata: Any, clusters: Any) -> tuple[Ints, Ints, pd.Index | None]:
    """Each cluster's stratum, each row's cluster, and the labels of the strata."""
    codes, names = [np.zeros(len(frame), np.intp), np.arange(len(frame))], None
    for position, (role, given) in enumerate({"strata": strata, "clusters": clusters}.items()):
        if given is None:
            continue
        name, values = _given(frame, role, given)
        codes[position], levels = factorize(values)
        names = names if position else levels
        if missing := int((codes[position] < 0).sum()):
            raise DataError(
                f"{shown(name)} is missing in {count_of(missing, 'row')}, and the design must be known for "
                "every row. Give them a label, or remove them."
            )
    cluster, distinct = cross(codes, [int(own.max()) + 1 for own in codes])
    return distinct[0], cluster, names


def _refuse_lonely(sizes: Ints, used: Ints, names: pd.Index | None) -> None:
    if not len(lonely := np.unique(used[sizes[used] == 1])):
        return
    if names is None:
        raise DataError(
            "The sample has one cluster, and a standard error needs two or more. Check clusters=."
        )
    raise DataError(
        f"The strata {listing(names[lonely])} have one cluster each, which says nothing of their variance. "
        "Merge each with a similar stratum. If a cluster was certain to be drawn, use its own sampling "
        "units as clusters."
    )


def _values(column: Column, used: Bools) -> tuple[Floats, pd.Index | None]:
    """The outcomes of the used rows, as (rows, 1) numbers or (rows, categories) indicators."""
    if column.kind != "text" and not column.categorical:
        numbers = column.numbers[used]
        refuse_values(np.isinf(numbers), numbers, shown(column.name), "Correct it, or mark it as missing.")
        return numbers[:, None], None
    labels = Labels(column.labels.codes[used], column.labels.levels).observed()
    if len(labels.levels) > _MOST_CATEGORIES:
        raise DataError(
            f"The outcome {shown(column.name)} has {len(labels.levels):,} labels, such as "
            f"{listing(labels.levels, 3)}, and the limit is {_MOST_CATEGORIES}. If they are numbers, convert "
            "them with pandas.to_numeric."
        )
    warn_of_twins(column.name, labels.levels)
    return np.eye(len(labels.levels))[labels.codes], labels.levels


def _moments(
    values: Floats, weight: Floats, domain: Ints, cluster: Ints, stratum: Ints, domains: int
) -> tuple[Floats, Floats]:
    """(domains, columns) means and variances; NaN for a domain with no rows. `stratum` is by cluster."""
    # Measured from one of the domain's own values, equal outcomes have scores of exactly 0.
    origin = np.full((domains, values.shape[1]), np.nan)
    origin[domain] = values
    centred, share = values - origin[domain], (weight / totals(domain, weight)[domain])[:, None]
    offset = sum_by(domain, share * centred, domains)

    # A piece is the part of a domain in one cluster, and a layer its part in one stratum.
    piece, keys = compress(domain * len(stratum) + cluster, domains * len(stratum))
    piece_domain, piece_cluster = np.divmod(keys, len(stratum))
    scores = sum_by(piece, share * (centred - offset[domain]), len(keys))
    scores[np.bincount(piece_domain)[piece_domain] == 1] = 0.0
    sizes = np.bincount(stratum)
    layer, (layer_domain, layer_stratum) = cross(
        [piece_domain, stratum[piece_cluster]], [domains, len(sizes)]
    )
    size = sizes[layer_stratum][:, None]
    average = sum_by(layer, scores, len(size)) / size
    absent = size - np.bincount(layer)[:, None]  # clusters with a score of 0
    squares = sum_by(layer, (scores - average[layer]) ** 2, len(size)) + absent * average**2
    variance = sum_by(layer_domain, squares * size / (size - 1), domains)
    return origin + offset, np.where(np.isnan(origin), np.nan, variance)
