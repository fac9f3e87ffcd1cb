"""Predictions for rows, and for the areas of a census."""
