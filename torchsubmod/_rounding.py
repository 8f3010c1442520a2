"""How far float64 arithmetic can stray."""

EPSILON = 2.0**-52


def rounding_of(terms: int) -> float:
    """The error of a sum of so many computed terms, in any order, as a share of the sum of their magnitudes."""
    return (terms + 64) * EPSILON
