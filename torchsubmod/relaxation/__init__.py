"""Maximising the multilinear extension over a polytope."""
