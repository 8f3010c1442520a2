"""Cuts in a weighted graph."""
