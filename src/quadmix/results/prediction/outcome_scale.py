"""Which scale a prediction is on."""

import pandas as pd

from quadmix.design.coding.encoder import Encoder
from quadmix.formula.expressions import parse_expression
from quadmix.formula.parse import plain_name
from quadmix.results.record import Record


def scale_of(record: Record, *, response: bool = False) -> str:
    """The outcome as the formula has it, such as "log(y)"; or the family's word, such as "probability"."""
    wording = record.family.wording
    return (wording.observed if response else wording.expected) or record.outcome


def quantity_of(record: Record) -> str:
    """What an average of the outcome is, in words: "Share of bush" or "Mean log(income)"."""
    family, encoder = record.family, record.encoder
    if family.categories is None and family.link_function.bounds != (0, 1):
        return f"Mean {record.outcome}"
    if isinstance(encoder, Encoder) and encoder.response.is_counts:
        return (
            f"Share of {plain_name(encoder.response.outcomes[0]) if family.categories is None else 'choices'}"
        )
    return f"Share of {_answer(record)}"


def _answer(record: Record) -> str:
    """The outcome without a call that only codes it: `vote` for C(vote, ...), and `x > 0` for I(x > 0)."""
    encoder = record.encoder
    if not isinstance(encoder, Encoder):
        return record.outcome
    left = parse_expression(encoder.response.outcomes[0])
    if left.function in ("C", "relevel") and len(left.columns) == 1:
        return left.columns[0]
    return left.text[2:-1] if left.function == "I" else record.outcome


def is_transformed(record: Record) -> bool:
    """Whether estimates are of an expression, which a reader could take for the column inside it."""
    encoder = record.encoder
    return (
        isinstance(encoder, Encoder) and encoder.outcome_column is None and not record.family.wording.expected
    )


def mark_scale(table: pd.DataFrame, record: Record, *, response: bool = False) -> pd.DataFrame:
    """Note the scale in `attrs`, and where it could be mistaken, in the corner of the printed table."""
    table.attrs["scale"] = scale_of(record, response=response)
    if is_transformed(record):
        table.columns.name = f"scale: {record.outcome}"
    return table
