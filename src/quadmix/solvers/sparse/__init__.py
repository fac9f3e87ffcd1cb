"""A lead with a sparse precision, for nested factors, interactions, maps and walks."""
