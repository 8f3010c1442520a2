"""Greedy, and the improvement of a pool of sets. They know objectives and constraints by their protocols."""
