"""Seeded awkward problems, on which every claim of a `Solution` is held to an enumeration.

`PYTHONPATH=tests python -m awkward FIRST COUNT` checks so many seeds.
"""
