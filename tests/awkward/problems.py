"""From a seed to a problem: an objective, a constraint, the truth about them, and perhaps a write to the data."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch

import torchsubmod as ts
from awkward import constraints, formulas, users
from awkward.data import HUGE, Source
from awkward.enumeration import Truth, feasible_sets
from awkward.objectives import BUILT_IN

_MOST_SETS = 35_000
_WRITES = ("data.copy_", "numpy", "inference_mode", "load_state_dict")


@dataclass
class Problem:
    """If there is a `write`, f holds stale data until it is called, and the truth is about what comes after."""

    f: ts.SetFunction
    c: ts.Constraint | None
    truth: Truth
    is_submodular: bool = True
    write: Callable[[], None] | None = None


def _made(source, makers, *arguments):
    maker = source.pick(*makers)
    source.note(f"| {maker.__name__}")
    return maker(source, *arguments)


def _part(source):
    return _made(source, (*BUILT_IN, users.oracle, users.subclass))


def _sum(terms):
    scaled = [factor * f for factor, (f, _) in terms]
    return sum(scaled[1:], scaled[0]), formulas.mixture([(factor, formula) for factor, (_, formula) in terms])


def _modular(source, weights, dtypes=("float32", "float64")):
    argument, weights = source.store(weights, dtypes)
    return ts.Modular(argument), formulas.modular(weights)


def mixture(source):
    return _sum(
        [(source.noted(1.0, 1.0, 0.1, 3.0, 0.0, 1e-8, 1e8), _part(source)) for _ in range(source.pick(1, 2, 3))]
    )


def prices(source):
    """Each element costs nearly or exactly what it is worth alone."""
    f, formula = _made(source, BUILT_IN)
    alone = formula(np.arange(source.n)[:, None], [], formulas.wide)[0].astype(float)
    return _sum([(1.0, (f, formula)), (1.0, _modular(source, -alone * source.noted(0.5, 0.999, 1 - 1e-9, 1)))])


def cancelling(source):
    """A huge bonus comes first, and the same penalty last."""
    big = source.power(4, 12) * source.scale * source.rng.random(source.n)
    big = source.rounded(big, ("float32",)).astype(float)
    return _sum([(1.0, _modular(source, big)), (1.0, _part(source)), (1.0, _modular(source, -big))])


def _objective(source):
    """The objective, its formula, the given elements, and whether it is submodular."""
    if source.chance(0.04):
        return *_made(source, [users.signed_cut]), [], False
    if source.chance(0.03):
        return *_made(source, [users.float32_oracle]), [], True
    f, formula = _made(source, (mixture, mixture, prices, cancelling)) if source.chance(0.3) else _part(source)
    given = []
    while source.chance(0.25):
        more = sorted({source.pick(HUGE, HUGE, 2), source.pick(HUGE, int(source.rng.integers(source.n)))})
        f, given = f.given(source.pick(more, np.isin(np.arange(source.n), more))), sorted({*given, *more})
        source.note(f"| given {more}")
    return f, formula, given, True


def _constraint(source):
    """The constraint, its test, and its feasible sets."""
    n = source.n
    rank = source.pick(2, 3, 3, 4, 5) if n <= 14 else source.pick(2, 3, 3 + (n <= 28))
    source.note(f"| rank={rank}")
    if n <= 14 and source.chance(0.15):
        limits = _made(source, [constraints.free], rank)
    else:
        limits = _made(source, constraints.FAMILIES, rank)
        if source.chance(0.2):
            limits = constraints.both(limits, _made(source, constraints.FAMILIES, rank))
    if (levels := feasible_sets(limits[1], n, _MOST_SETS)) is None:
        limits = constraints.both(limits, _made(source, [constraints.cardinality], rank))
    return *limits, levels


def _write(how, f, tensors, fresh_f, fresh_tensors):
    if how == "load_state_dict":
        f.load_state_dict(fresh_f.state_dict())
        return
    for tensor, fresh in zip(tensors, fresh_tensors, strict=True):
        if how == "numpy":
            tensor.numpy()[...] = fresh.numpy()
        else:
            with torch.inference_mode(how == "inference_mode"):
                (tensor.data if how == "data.copy_" else tensor).copy_(fresh)


class Draw:
    """The problem of one seed. It can describe itself even if building it fails."""

    def __init__(self, seed):
        rng = np.random.default_rng([seed, 0])
        self.n = int(rng.integers(25, 41) if rng.random() < 0.3 else rng.integers(8, 15))
        self._seed, self._how = seed, str(rng.choice(_WRITES)) if rng.random() < 0.15 else None
        self._data, self._limits = Source([seed, 1], self.n, shared=bool(self._how)), Source([seed, 2], self.n)
        self._limits.notes.clear()

    def __str__(self):
        return " ".join([f"n={self.n}", *self._data.notes, *self._limits.notes, *[f"| {self._how}"] * bool(self._how)])

    def build(self):
        """The problem, or None if a kernel that is singular within its precision was refused."""
        try:
            f, formula, given, is_submodular = _objective(self._data)
            stale = Source([self._seed, 1], self.n, shared=True, stale=True)
            used = _objective(stale)[0] if self._how else f
        except ts.InputError as error:
            if self._data.may_be_refused and "definite" in str(error):
                return None
            raise
        c, fits, levels = _constraint(self._limits)
        write = (lambda: _write(self._how, used, stale.tensors, f, self._data.tensors)) if self._how else None
        return Problem(used, c, Truth(self.n, formula, fits, given, levels), is_submodular, write)
