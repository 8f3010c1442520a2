"""The optimum of a problem, by trying every feasible set."""

import numpy as np

from awkward.formulas import exact, wide

# Sets are ranked in long doubles, and so many of those within this share of their terms of the best are then valued
# exactly. Missing a closer tie can only lower the optimum, so it never accuses a true claim.
_FINALISTS, _RANKING_ERROR = 12, 2.0**-58
# What is left of terms that cancel exactly, where roots or logarithms were rounded.
_NOISE = 2.0**-500


def feasible_sets(fits, n, limit=np.inf):
    """One `(count, k)` array of indices for each size k, or None if there are more sets than `limit`."""
    levels = [np.zeros((1, 0), dtype=int)]
    while True:
        rows, elements = np.nonzero(levels[-1].max(1, initial=-1)[:, None] < np.arange(n))
        larger = np.column_stack([levels[-1][rows], elements])
        if not len(larger) or not len(larger := larger[fits(larger, False)]):
            return levels
        levels.append(larger)
        if sum(map(len, levels)) > limit:
            return None


class Truth:
    """What is true of `formula` beyond the elements `given`, on the sets that fit."""

    def __init__(self, n, formula, fits, given=(), levels=None):
        self.n, self._formula, self._fits, self._given = n, formula, fits, list(given)
        levels = levels or feasible_sets(fits, n)
        #: Whether all elements that fit alone also fit together.
        self.is_free = len(levels) == 1 or len(levels[1]) == len(levels) - 1
        self.optimum = max(self.value(members) for members in self._finalists(levels))

    def _finalists(self, levels):
        # A given element changes no value, and every subset of a feasible set is listed too.
        levels = [kept for sets in levels if len(kept := sets[~np.isin(sets, self._given).any(1)])]
        results = [self._formula(sets, self._given, wide) for sets in levels]
        values, sizes = (np.concatenate(arrays) for arrays in zip(*results, strict=True))
        errors = _RANKING_ERROR * sizes
        close = np.flatnonzero(values + errors >= (values - errors).max())
        listed = [members for sets in levels for members in sets]
        return [listed[place] for place in close[np.argsort(-values[close], kind="stable")[:_FINALISTS]]]

    def value_and_size(self, members):
        sets = np.array([[i for i in members if i not in self._given]], dtype=int)
        value, size = (exact(0) + array[0] for array in self._formula(sets, self._given, exact))
        return value * (abs(value) > _NOISE * size), size

    def value(self, members):
        return self.value_and_size(members)[0]

    def is_feasible(self, members):
        return bool(self._fits(np.array([members], dtype=int), True)[0])
