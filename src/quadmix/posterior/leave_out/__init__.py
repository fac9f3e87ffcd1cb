"""Densities and expected outcomes of rows that are left out, from the posterior that has seen them."""
