"""Linear algebra that knows no statistics: stacks of dense matrices, and sparse Cholesky factors."""
