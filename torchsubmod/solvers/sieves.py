"""At most k elements of a stream: a set for each threshold (Kazemi and others 2019), and beside them greedy's.

Whatever reaches a sieve's threshold joins it while there is room. For the threshold just below OPT / 2k, a full sieve
is worth k thresholds, and any other has refused only what gains less. Both ways it has OPT / (2 + 2ε).
"""

import math
from dataclasses import dataclass, field

import torch
from torch import Tensor

from torchsubmod._core.masks import mask_of
from torchsubmod.constraints.quotas import Cardinality
from torchsubmod.errors import InputError
from torchsubmod.objectives.base import SetFunction
from torchsubmod.objectives.inspection import check_submodular
from torchsubmod.objectives.moves import singles_of
from torchsubmod.search.greedy import lazy_greedy, pick_in_order
from torchsubmod.search.greedy_passes import new_selection
from torchsubmod.search.lazy import Leaders
from torchsubmod.search.problem import Problem

#: Each threshold is 1 + ε times the last.
EPSILON = 0.1
RATIO = 1 / (2 + 2 * EPSILON)
# The bound allows for this share of rounding in the gains.
_ROUNDING = 1e-9


@dataclass
class Sieves:
    """Elements are known by their places among those that are kept, which `absorb` numbers anew.

    Attributes:
        best: the best set so far, and `value` is its value.
        upper_bound: on all sets of the stream so far, if f has been one function throughout.
    """

    k: int
    best: list[int] = field(default_factory=list)
    value: float = 0.0
    upper_bound: float = 0.0
    _kept: int = 0
    _largest_single: float = 0.0
    #: By the exponents of their thresholds.
    _sieves: dict[int, list[int]] = field(default_factory=dict)

    def absorb(self, f: SetFunction, sifts: bool) -> list[int]:
        """f is on the kept elements and then some new ones. Returns those of them that are kept from now on.

        The sieves are there for the guarantee, so where that is lost, `sifts` may be False.
        """
        problem = Problem(f, Cardinality(f.n, self.k), seed=0)
        f = problem.precise
        check_submodular(f, "a stream")
        if not problem.is_monotone or problem.value_of_nothing:
            raise InputError("A stream needs a monotone objective that starts at 0. For others, use fit.")
        singles = singles_of(f)
        self._largest_single = max(self._largest_single, float(singles.max()))
        lazy_greedy(selection := new_selection(problem))
        pick_in_order(selection, selection.addable(), least_gain=-math.inf)
        self._keep_the_best(f, [self.best, selection.order])
        self._sieves = self._sieves if sifts else {}
        if sifts and self.k and self._largest_single > 0:
            self._sift(f, singles)
        return self._renumbered()

    def _keep_the_best(self, f: SetFunction, sets: list[list[int]]) -> list[float]:
        nothing = torch.zeros(f.n, dtype=torch.bool, device=f.device)
        values = f(torch.stack([mask_of(own, nothing) for own in sets])).tolist()
        self.value, _, self.best = max(zip(values, map(len, sets), sets, strict=True), key=lambda own: own[:2])
        return values

    def _sift(self, f: SetFunction, singles: Tensor) -> None:
        """A threshold above every single gain so far has refused them all, so its sieve may start late."""
        least = max(self.value, self._largest_single) / (2 * self.k * (1 + EPSILON))
        exponents = range(
            *(math.floor(math.log(own, 1 + EPSILON)) + end for end, own in enumerate((least, self._largest_single)))
        )
        self._sieves = {exponent: self._sieves.get(exponent, []) for exponent in exponents}
        for exponent, members in self._sieves.items():
            threshold = (1 + EPSILON) ** exponent
            if len(members) < self.k and len(new := (singles[self._kept :] >= threshold).nonzero()[:, 0]):
                self._admit(f, members, new + self._kept, threshold)
        _, *values = self._keep_the_best(f, [self.best, *self._sieves.values()])
        bounds = [
            value + self.k * (1 + EPSILON) ** exponent
            for value, (exponent, members) in zip(values, self._sieves.items(), strict=True)
            if len(members) < self.k
        ]
        self.upper_bound = max(min([*bounds, self.k * self._largest_single]) * (1 + _ROUNDING), self.value)

    def _admit(self, f: SetFunction, members: list[int], waiting: Tensor, threshold: float) -> None:
        """The best first. What falls below the threshold stays below, since gains only shrink."""
        gains = f.gains(mask_of(members, torch.zeros(f.n, dtype=torch.bool, device=f.device)))
        if not len(waiting := waiting[gains[waiting] >= threshold]):
            return
        growth = f.for_growing()
        for member in members:
            growth.add(member)

        def ask(places: Tensor) -> tuple[Tensor, Tensor]:
            own = growth.gains(waiting[places])
            return own, own.where(own >= threshold, -math.inf)

        leaders = Leaders(ask, gains[waiting])
        while len(members) < self.k and (leader := leaders.best()):
            members.append(int(waiting[leader[0]]))
            growth.add(members[-1])
            leaders.close(leader[0])
            leaders.outdate()

    def _renumbered(self) -> list[int]:
        kept = sorted({*self.best, *(member for members in self._sieves.values() for member in members)})
        place_of, self._kept = {element: place for place, element in enumerate(kept)}, len(kept)
        self.best = [place_of[element] for element in self.best]
        self._sieves = {exponent: [place_of[element] for element in own] for exponent, own in self._sieves.items()}
        return kept
