"""What the numbers of a user's table are, in words for an axis or a colour bar.

A table may have been cut or reshaped since it was made, so the words claim only what it still shows.
"""

from typing import Any


def quantity_in(table: Any) -> str | None:
    """From the table's `attrs`, if it has any. Each label of an `indicator` level is "of" the result."""
    attrs = table.attrs if isinstance(getattr(table, "attrs", None), dict) else {}
    quantity, scale = attrs.get("quantity"), attrs.get("scale")
    if quantity is None:  # a change in a probability has the scale of a probability
        return None if scale is None else f"Estimate, on the scale of {scale}"
    # Indicators name only their outcome, and xs() drops the level that tells a poverty rate from an income.
    if quantity == scale and "indicator" not in [*table.index.names, *getattr(table, "columns", ())]:
        return f"Indicator of {quantity}"
    return str(quantity)
