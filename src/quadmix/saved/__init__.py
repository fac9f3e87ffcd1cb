"""Saved fits: the schema, the container, and a reader for each older format."""
