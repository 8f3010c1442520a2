"""Facility location. Coverage shares its exact extension and its majorants."""
