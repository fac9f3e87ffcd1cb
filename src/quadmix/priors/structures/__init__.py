"""Correlated priors for the effects of one group: maps, walks, covariances and penalties."""
