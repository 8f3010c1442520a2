"""Objectives with a term for each pair of elements: cuts, and quadratics of any signs."""
