"""Measurements of what the theorems promise."""
