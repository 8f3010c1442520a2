"""A file for each public solver, and the steps that they share."""
