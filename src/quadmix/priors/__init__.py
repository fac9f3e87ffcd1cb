"""Prior distributions, their defaults, and correlated priors on a group."""
