"""Users' own functions. They compute on whole numbers, so a set's value doesn't depend on its batch."""

import numpy as np
import torch

import torchsubmod as ts
from awkward import formulas
from awkward.data import HUGE


def _cut(arcs):
    return lambda masks: ((masks @ arcs) * ~masks).sum(-1)


def _wrapped(source, function, **promises):
    batched = source.chance(0.9) or source.n > 14
    f = ts.Oracle(lambda masks: torch.as_tensor(function(masks.numpy())), source.n, batched=batched, **promises)
    return f, formulas.returned(function, source.n)


def oracle(source, dtype="float64"):
    is_cut = source.noted("service", "cut") == "cut"
    data = np.round(100 * source.plain(source.n, source.n if is_cut else 8))
    data[HUGE] *= source.noted(1, 1, 10**6)
    offset = source.noted(0, 0, 10**4, 10**9, 10**13, -(10**9))
    unit = 2.0 ** np.clip(np.round(np.log2(source.scale)), -100, 70)
    plain = _cut(data) if is_cut else lambda masks: (masks[..., None] * data).max(-2)

    def function(masks):
        values = plain(masks) if is_cut else plain(masks).sum(-1)
        return np.asarray((values + offset) * unit, dtype=dtype)

    return _wrapped(source, function, monotone=not is_cut and source.chance(0.8), nonnegative=offset >= 0)


def float32_oracle(source):
    """It is submodular only up to the rounding that the manual allows for, so nothing may be subtracted from it."""
    return oracle(source, "float32")


def signed_cut(source):
    """Not submodular: the edge between the first two elements is negative."""
    arcs = np.triu(source.rng.integers(-1, 2, (source.n, source.n)), 1).astype(float)
    arcs[0, 1] = -1
    return _wrapped(source, _cut(arcs + arcs.T))


def subclass(source):
    """A built-in whose `forward` is scaled, and has a bonus or a penalty for some elements."""
    n = source.n
    data = np.round(9 * source.plain(n, n))
    parent, data, formula = source.pick(
        (ts.FacilityLocation, data, formulas.facility_location(data)),
        (ts.Coverage, data // 7, formulas.coverage(data // 7, np.ones(n))),
        (ts.GraphCut, data, formulas.graph_cut(data, 1.0)),
        (ts.Modular, data[0], formulas.modular(data[0])),
        (ts.FeatureBased, data, formulas.concave_of_sums(data, np.ones(n), formulas.root)),
    )
    source.note(parent.__name__)
    factor = source.pick(1, 1, 2, 0.25)
    bonus = source.noted(5, 40.5, -5, -40) * (source.rng.permutation(n) < source.pick(1, 4)).astype(float)

    class Redefined(parent):
        def forward(self, mask):
            return factor * super().forward(mask) + (mask * torch.from_numpy(bonus)).sum(-1)

    f = Redefined(source.hand_over(data)[0])
    return f, formulas.subtracted(formulas.mixture([(factor, formula), (1, formulas.modular(bonus))]))
