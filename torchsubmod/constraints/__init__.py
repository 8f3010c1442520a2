"""Families of feasible sets. Each ties together a feasibility test, a polytope and a scheme."""
