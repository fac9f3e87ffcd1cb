"""All that differs by the kind of outcome. `family.py` has the interface, and each outcome has a file."""
