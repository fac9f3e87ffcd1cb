"""Node placement and error estimates for a density in a few dimensions. Knows no model."""
