"""How terms become columns: learnt from the data of a fit, and replayed on new data."""
