"""The user's tables and matrices as numbers and labels."""
