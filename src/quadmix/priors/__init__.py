"""Prior distributions, correlated structures, and the defaults that complete them for one model."""
