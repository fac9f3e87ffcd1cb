"""The sufficient statistics of the rows, and what they say of the columns."""
