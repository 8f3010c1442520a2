"""Greedy, and the improvement of a population of sets. They know objectives and constraints by their protocols."""
