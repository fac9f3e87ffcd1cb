"""The rows or their statistics, and the summaries of the data, to and from a saved document."""

from typing import Any

import pandas as pd

from quadmix.design.coding.encoder import Encoder
from quadmix.design.fixed_columns import Block, Columns
from quadmix.design.frames.held_columns import Held
from quadmix.design.frames.labels import Labels
from quadmix.design.matrices import MatrixEncoder
from quadmix.design.response import RowReport
from quadmix.design.rows import VECTORS, Indexed, Rows
from quadmix.priors.defaults import DataMoments
from quadmix.priors.structures.autoregression import Autoregression
from quadmix.priors.structures.on_levels import StructuredPrior
from quadmix.saved.values import Document, agree
from quadmix.solvers.reduction.equivalent_rows import EquivalentRows


def write_rows(rows: Rows, index: pd.Index | None) -> Document:
    return {
        "index": None if index is None else _used_labels(index),
        "fixed_matrix": rows.fixed._dense,
        "fixed_blocks": [
            {"columns": block.positions, "table": block.table, "codes": block.codes, "values": block.values}
            for block in rows.fixed._blocks
        ],
        "groups": [
            {"codes": group.codes, "values": group.values}
            if isinstance(group, Indexed)
            else {"matrix": group}
            for group in rows.groups
        ],
        **{key: getattr(rows, key) for key in VECTORS},
    }


def _used_labels(index: pd.Index) -> pd.Index:
    """An index can still hold the labels of rows that were dropped, and those are not the fit's to share."""
    if isinstance(index, pd.MultiIndex):
        used: Any = index.remove_unused_levels()
        index = used.set_levels([*map(_used_labels, used.levels)])
    if isinstance(index, pd.CategoricalIndex):
        return pd.CategoricalIndex(pd.Categorical(index).remove_unused_categories(), name=index.name)
    return index


def write_statistics(statistics: EquivalentRows) -> Document:
    return {
        "rows": statistics.rows,
        "products": statistics.products,
        "root": statistics.root,
        "frame": statistics.frame,
        "count": statistics.count,
        "log_weights": statistics.log_precision,
        "parts": statistics.parts,
        "counts": statistics.counts,
    }


def read_data(
    document: Document, encoder: Encoder | MatrixEncoder, structured: tuple[StructuredPrior | None, ...]
) -> tuple[Rows | None, pd.Index | None, EquivalentRows | None]:
    """The rows with their labels, or the statistics that stand for them."""
    if (stored := document["rows"]) is not None:
        return _read_rows(stored, encoder), stored["index"], None
    stored = document["statistics"]
    statistics = EquivalentRows(
        *(stored[key] for key in ("rows", "products", "root", "frame", "count", "log_weights")),
        *(tuple(stored.get(key, ())) for key in ("parts", "counts")),
    )
    width = len(encoder.fixed_names) + 1
    agree("fixed effects", width, *statistics.frame.shape)
    width += sum(len(term.levels) * term.size for term in encoder.terms)
    width += sum(prior.hidden_count for prior in structured if isinstance(prior, Autoregression))
    agree("coefficients", width, statistics.rows.shape[1], *statistics.products.shape)
    agree("coefficients", (width, width), *(part.shape for part in statistics.parts))
    return None, None, statistics


def _read_rows(stored: Document, encoder: Encoder | MatrixEncoder) -> Rows:
    names, count, matrix = encoder.fixed_names, len(stored["y"]), stored["fixed_matrix"]
    blocks = tuple(
        Block(own["columns"], own["table"], own["codes"], own["values"]) for own in stored["fixed_blocks"]
    )
    if matrix is None:
        written = sorted(column for block in blocks for column in block.positions.tolist())
        agree("fixed effects", tuple(written), tuple(range(len(names))))
    else:
        agree("fixed effects", len(names), matrix.shape[1])
    by_row = [stored["index"], matrix, *map(stored.get, VECTORS)]
    by_row += [part for block in blocks for part in (block.codes, block.values)]
    groups = []
    for term, own in zip(encoder.terms, stored["groups"], strict=True):
        by_row += own.values()
        if "matrix" in own:
            agree("levels", len(term.levels) * term.size, own["matrix"].shape[1])
        elif not 0 <= own["codes"].min() <= own["codes"].max() < len(term.levels):
            raise ValueError(f"a row has no level of {term.factor!r}")
        else:
            agree("effects", term.size, 1 if own["values"] is None else own["values"].shape[1])
        groups.append(own["matrix"] if "matrix" in own else Indexed(own["codes"], own["values"]))
    agree("rows", *(part.shape[0] for part in by_row if part is not None))
    return Rows(
        Columns(names, count, blocks, matrix), tuple(groups), **{key: stored.get(key) for key in VECTORS}
    )


def write_summaries(report: RowReport, moments: DataMoments, binary: bool) -> Document:
    effects = zip(moments.effect_mean, moments.effect_sd, moments.effect_rms, strict=True)
    return {
        "used": report.used,
        "dropped": report.dropped,
        "missing": report.missing,
        "zero_weight": report.zero_weight,
        "binary_outcome": bool(binary),
        "outcome": {"mean": moments.y_mean, "sd": moments.y_sd, "rms": moments.y_rms},
        "fixed": {"mean": moments.fixed_mean, "sd": moments.fixed_sd, "rms": moments.fixed_rms},
        "effects": [{"mean": mean, "sd": sd, "rms": rms} for mean, sd, rms in effects],
        "constant": moments.constant,
    }


def read_summaries(stored: Document) -> tuple[RowReport, DataMoments, bool]:
    """What became of the rows, the moments of their columns, and whether every outcome is 0 or 1."""
    outcome, fixed, effects = stored["outcome"], stored["fixed"], stored["effects"]
    moments = DataMoments(
        y_mean=outcome["mean"],
        y_sd=outcome["sd"],
        y_rms=outcome["rms"],
        fixed_mean=fixed["mean"],
        fixed_sd=fixed["sd"],
        fixed_rms=fixed["rms"],
        constant=stored["constant"],
        effect_mean=tuple(own["mean"] for own in effects),
        effect_sd=tuple(own["sd"] for own in effects),
        effect_rms=tuple(own["rms"] for own in effects),
    )
    report = RowReport(stored["used"], stored["dropped"], stored["missing"], stored["zero_weight"])
    return report, moments, stored["binary_outcome"]


def write_columns(columns: Held | None) -> list[Document] | None:
    """The predictors' own values."""
    if columns is None:
        return None
    return [
        {"name": name, "values": own.codes, "labels": own.levels}
        if isinstance(own, Labels)
        else {"name": name, "values": own, "labels": None}
        for name, own in columns.items()
    ]


def read_columns(
    stored: list[Document] | None, encoder: Encoder | MatrixEncoder, rows: Rows | None
) -> Held | None:
    if stored is None or rows is None or not isinstance(encoder, Encoder):
        return None
    agree("predictors", frozenset(encoder.variables), frozenset(own["name"] for own in stored))
    agree("rows", len(rows), *(len(own["values"]) for own in stored))
    columns: Held = {}
    for own in stored:
        values, labels = own["values"], own["labels"]
        if labels is not None and not -1 <= values.min() <= values.max() < len(labels):
            raise ValueError(f"a row has no label of {own['name']!r:.80}")
        columns[own["name"]] = values if labels is None else Labels(values, labels)
    return columns
