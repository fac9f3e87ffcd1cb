"""The Gaussian model at a node, where the coefficients integrate out exactly."""
