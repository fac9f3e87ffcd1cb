"""Bayesian multilevel regression and poststratification by exact integration and quadrature."""
