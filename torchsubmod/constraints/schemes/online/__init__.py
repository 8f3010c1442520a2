"""Schemes that decide on each element as it arrives, and for good."""
