"""Expectation propagation, for the outcomes that are not Gaussian."""
