"""Linear algebra that knows no statistics: stacks of matrices, small blocks, and sparse Cholesky factors."""
