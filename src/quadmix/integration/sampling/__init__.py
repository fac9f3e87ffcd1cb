"""Importance sampling, for many scales."""
