"""The posterior as a weighted mixture of Gaussians, one for each node."""
