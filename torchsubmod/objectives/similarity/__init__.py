"""Similarities from features."""
