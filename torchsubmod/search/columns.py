"""Feasible sets from which a lottery can be mixed. On the host."""

from dataclasses import replace

import numpy as np
import torch

from torchsubmod._core.inputs import HOST
from torchsubmod._core.matrices import as_scipy, stack_rows
from torchsubmod._core.stopping import StoppingCriterion
from torchsubmod._kernels.rows import Array
from torchsubmod.constraints.quotas import membership
from torchsubmod.constraints.rows import Rows
from torchsubmod.search.problem import Problem
from torchsubmod.search.weighting import Weighting

_CLOSE = 1e-7
# So many of the longest rows put the elements in order.
_ORDERING_ROWS, _MOST_ORDERS = 256, 32
# A round tries at least so many sets, and one for so many elements. Each may take so many reads for each entry.
_FEWEST_TRIES, _ELEMENTS_EACH, _READS_EACH = 12, 4, 400


def systematic_sets(rows: Rows, x: Array, draws: "np.random.Generator") -> tuple[Array, Array]:
    """Sets and probabilities with the marginals x (Madow 1949). Each run of elements gets its sum, rounded up or down.

    Nested groups become such runs. So under their quotas all sets are feasible, as they are in swap rounding. Within a
    group the order is random, and if one order gives few sets, several are mixed.
    """
    matrix = as_scipy(rows.matrix)
    longest = np.argsort(np.diff(matrix.indptr), kind="stable")[-_ORDERING_ROWS:]
    columns = matrix.tocsc()
    lowest = np.r_[columns.indices, 0][columns.indptr[:-1]] * (np.diff(columns.indptr) > 0)
    ranks = np.unique(np.vstack([(matrix[longest[::-1]] != 0).toarray(), lowest]), axis=1, return_inverse=True)[
        1
    ].ravel()
    found = [_in_order(x, (ranks + draws.random(len(x))).argsort())]
    while len(found) < _MOST_ORDERS and (len(found) + 1) * len(found[0][1]) <= len(x):
        found.append(_in_order(x, (ranks + draws.random(len(x))).argsort()))
    sets, places = np.unique(np.packbits(np.vstack([own[0] for own in found]), 1), axis=0, return_inverse=True)
    chances = np.bincount(places.ravel(), np.hstack([own[1] for own in found]) / len(found))
    return np.unpackbits(sets, 1, len(x)).view(bool), chances


def _in_order(x: Array, order: Array) -> tuple[Array, Array]:
    ends = np.r_[0, x[order].cumsum()]
    ends = np.where(abs(ends - ends.round()) < _CLOSE, ends.round(), ends).round(12)
    cuts = np.unique(np.r_[(ends % 1).round(12), 1])
    is_real, sets = np.diff(cuts) > 1e-11, []
    for offset in ((cuts[1:] + cuts[:-1]) / 2)[is_real]:
        sets.append(np.diff(np.floor(ends - offset)) > 0)
    return np.stack(sets)[:, order.argsort()], np.diff(cuts)[is_real]


class Repairs:
    """Random sets near a point x, each brought within the rows by a local search.

    A mixture can meet a row's limit on average only if every set meets it, so those rows become equations.
    """

    def __init__(self, problem: Problem, x: Array) -> None:
        from scipy.sparse import csr_array

        rows, point = problem.rows, torch.from_numpy(x)
        is_tight = (rows.limits - rows.matrix.times(point[None])[0] < 1e-6) & rows.matrix.whole_rows()
        tight, sure = rows.matrix.take_rows(is_tight), (point > 1 - _CLOSE).nonzero()[:, 0]
        lower = stack_rows([tight, membership(torch.arange(len(sure), device=HOST), sure, len(sure), len(x))])
        needs = torch.cat([rows.limits[is_tight].round(), point.new_ones(len(sure))])
        face = Rows.joined([replace(rows, tests=()), Rows(lower.with_values(-lower.values), -needs, point > _CLOSE)])
        self._problem, self._elements = problem, face.usable.nonzero()[:, 0]
        self._walk = Weighting(problem, face, self._elements, csr_array((0, len(self._elements)), dtype=np.int8), True)
        self._odds = np.log(x.clip(_CLOSE)) - np.log((1 - x).clip(_CLOSE))
        self._usable, self._forced = face.usable.numpy(), face.forced.numpy()
        self._reads, self._tilt = _READS_EACH * (len(face.matrix.values) + len(x)), 1.0

    def heavier_than(self, weights: Array, threshold: float) -> Array | None:
        """The samples lean towards the weights by just as much as it takes for some to pass."""
        n, draws = len(weights), self._problem.draws
        # The search knows nothing of tests, and few of its sets would pass them.
        for _ in range(0 if self._problem.rows.tests else 3):
            found, tries = [], max(_FEWEST_TRIES, n // _ELEMENTS_EACH)
            for attempt in range(tries):
                wishes = self._odds + draws.logistic(size=n) + self._tilt * weights
                mask = torch.from_numpy((wishes > 0) & self._usable | self._forced)
                self._walk.begin(mask, 1, wishes[self._elements.numpy()])
                if (own := self._walk.run(self._reads, StoppingCriterion())) is not None:
                    found.append(own)
                elif attempt >= _FEWEST_TRIES and not found:
                    break
            if not found:
                return None
            masks = torch.stack(found)
            sets = masks[self._problem.c.is_feasible(masks)].numpy()
            sets = sets[sets @ weights > threshold]
            self._tilt = min(self._tilt * (0.7 if 2 * len(sets) > tries else 1.5 if len(sets) else 5), 1e4)
            if len(sets):
                return sets
        return None
