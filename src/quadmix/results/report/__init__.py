"""One HTML page about a fit. `contents.py` gathers the sections, and `templates/` lays them out."""
