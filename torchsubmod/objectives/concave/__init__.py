"""Concave functions of sums, which feature-based selection and saturated coverage both are."""
