"""The objectives' formulas, from the manual and without the product.

A formula maps `(sets, given, number)` to f(S ∪ T) − f(T) for each S, and to the size of the terms in that, to which
rounding errors are proportional. `sets` is `(count, k)` indices, none of them in the list `given`. `number` converts
float64 data: `wide` is fast enough for every set, and `exact` is for the few that decide.
"""

import mpmath
import numpy as np

_context = mpmath.MPContext()
_context.prec = 600


def wide(data):
    return np.asarray(data, dtype=np.longdouble)


def exact(data):
    return np.frompyfunc(_context.mpf, 1, 1)(np.asarray(data, dtype=float))


def _apply(name, array):
    return np.frompyfunc(getattr(_context, name), 1, 1)(array) if array.dtype == object else getattr(np, name)(array)


def _joined(given, sets):
    return np.hstack([np.tile(np.array(given, dtype=int), (len(sets), 1)), sets])


def modular(weights):
    def formula(sets, given, number):
        terms = number(weights[sets])
        return terms.sum(1), abs(terms).sum(1)

    return formula


def facility_location(similarity):
    def formula(sets, given, number):
        before = similarity[given].max(0, initial=0)
        after = np.maximum(similarity[sets].max(1, initial=0), before)
        values = (number(after) - number(before)).sum(1)
        return values, values

    return formula


def coverage(chances, weights):
    def formula(sets, given, number):
        missed = number(np.ones((len(sets), 1))) * number(weights) * (1 - number(chances[given])).prod(0)
        values = number(np.zeros(len(sets)))
        for elements in sets.T:
            hit = number(chances[elements])
            values, missed = values + (missed * hit).sum(1), missed * (1 - hit)
        return values, values

    return formula


def graph_cut(weights, tradeoff):
    loops, arcs = weights.diagonal(), weights * ~np.eye(len(weights), dtype=bool)

    def formula(sets, given, number):
        inside = (_joined(given, sets)[:, :, None] == np.arange(len(arcs))).any(1)[:, None]
        leaving, staying = (number(arcs[sets] * where).sum((1, 2)) for where in (~inside, inside))
        lost = number(arcs[given].T[sets]).sum((1, 2)) * number(tradeoff)
        kept = 1 - number(tradeoff)
        # A loop is one term, so at a tradeoff of 1 it excuses no error.
        own = number(loops[sets]).sum(1) * kept
        return leaving + staying * kept + own - lost, leaving + staying * (1 + tradeoff) + abs(own) + lost

    return formula


def concave_of_sums(amounts, weights, rise):
    """`rise(t, a, number)` is φ(t + a) − φ(t) and its size."""

    def formula(sets, given, number):
        before = number(amounts[given]).sum(0) + number(np.zeros(amounts.shape[1]))
        added = number(amounts[sets]).sum(1) + 0 * before
        return tuple((terms * number(weights)).sum(1) for terms in rise(before, added, number))

    return formula


def root(before, added, number):
    roots = _apply("sqrt", before + added) + _apply("sqrt", before)
    return (added / np.where(roots > 0, roots, 1),) * 2


def logarithm(before, added, number):
    return (_apply("log1p", added / (1 + before)),) * 2


def capped(fraction, amounts):
    """φ(t) = min(t, fraction · the column sums of `amounts`)."""

    def rise(before, added, number):
        caps = number(amounts).sum(0) * number(fraction)
        values = np.minimum(added, np.maximum(caps - before, 0))
        # The room under a cap is a difference of rounded sums.
        return values, values + before * ((2 * (before + added) >= caps) & (before <= 2 * caps) & (added > 0))

    return rise


def log_determinant(kernel, regularizer):
    def formula(sets, given, number):
        members = _joined(given, sets)
        block, ridge = number(kernel[members[:, :, None], members[:, None]]), number(regularizer)
        values = sizes = number(np.zeros(len(sets)))
        # Gauss-Jordan sweeps, which leave minus the inverse. The ridge stays apart, lest it swallow a tiny kernel.
        for k in range(members.shape[1]):
            pivots, excess, row = block[:, k, k] + ridge, block[:, k, k] + (ridge - 1), block[:, k].copy()
            if k >= len(given):
                logs = np.where(excess > -0.5, _apply("log1p", np.maximum(excess, -0.5)), _apply("log", pivots))
                values, sizes = values + logs, sizes + abs(logs)
            block[:, k] = block[:, :, k] = ratios = row / pivots[:, None]
            row[:, k] = ratios[:, k] = 0
            block -= row[:, :, None] * ratios[:, None]
            block[:, k, k] = -1 / pivots
        # To first order, this is what rounding the entries does to the logarithm.
        conditioning = -(block.diagonal(0, 1, 2) * (number(kernel.diagonal()[members]) + ridge)).sum(1)
        return values, sizes + conditioning

    return formula


def returned(function, n):
    """What a function of NumPy masks returns. The empty set keeps its value, unless something is given."""

    def formula(sets, given, number):
        after = number(function(masks_of(_joined(given, sets), n)))
        before = number(function(masks_of(np.array([given]), n))) if given else 0
        return after - before, abs(after) + abs(before)

    return formula


def subtracted(inner):
    """For a function that is known by its values alone, so that the terms of f(T) are involved too."""

    def formula(sets, given, number):
        values, sizes = inner(sets, given, number)
        return values, sizes + inner(np.array([given], dtype=int), [], number)[1]

    return formula


def mixture(terms):
    """`terms` are pairs of a factor and a formula."""

    def formula(sets, given, number):
        parts = [[array * number(factor) for array in part(sets, given, number)] for factor, part in terms]
        return tuple(sum(arrays) for arrays in zip(*parts, strict=True))

    return formula


def masks_of(sets, n):
    return (sets[:, :, None] == np.arange(n)).any(1)
