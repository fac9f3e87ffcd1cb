"""The algebra at a node: statistics of the rows, and the elimination of the coefficients."""
