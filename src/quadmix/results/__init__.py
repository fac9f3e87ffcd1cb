"""Everything a user asks of a fit, with labels."""
