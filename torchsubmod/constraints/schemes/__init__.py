"""Contention resolution: from a random set R(x) to a feasible subset, for many samples at once."""
