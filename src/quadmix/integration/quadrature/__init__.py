"""The trapezoid rule on a lattice, for a few scales."""
