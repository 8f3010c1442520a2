"""Matroids as one batched operation, greedy insertion. Polytopes, schemes and constraints build on it."""
