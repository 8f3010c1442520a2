"""The kinds of objectives and constraints that a config can name."""
