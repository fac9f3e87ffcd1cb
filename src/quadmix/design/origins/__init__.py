"""How the columns of interactions and powers depend on where each predictor's zero lies."""
