"""Regions of the unit cube over which linear functions can be maximised."""
