"""Saving fits."""
