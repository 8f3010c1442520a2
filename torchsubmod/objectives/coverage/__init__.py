"""Weighted coverage."""
