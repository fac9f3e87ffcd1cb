"""How well a model fits, and how it compares with others."""
