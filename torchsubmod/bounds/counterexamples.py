"""Look for sets that refute a claim of submodularity or monotonicity."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchsubmod._core.chunks import sizes
from torchsubmod._core.draws import Seed, Stream
from torchsubmod._core.entry_points import long_entry_point
from torchsubmod._core.inputs import as_count
from torchsubmod._core.masks import all_masks
from torchsubmod._pickles import pickled_record
from torchsubmod.objectives.base import ENUMERATION_LIMIT, SetFunction
from torchsubmod.objectives.inspection import check_objective, values_of


@pickled_record("Counterexample")
@dataclass(frozen=True)
class Counterexample:
    """Sets that show that a function is not submodular, or not monotone. `print` explains it in a sentence.

    Attributes:
        claim: the refuted property, "submodular" or "monotone".
        base: the indices of a set.
        element: the element that is added to `base`.
        gain: what `element` adds to `base`. A negative gain refutes "monotone".
        other: for "submodular", a second element.
        later_gain: what `element` adds once `other` is in the set too. It is larger than `gain`.
    """

    claim: str
    base: tuple[int, ...]
    element: int
    gain: float
    other: int | None = None
    later_gain: float | None = None

    def __str__(self) -> str:
        first = f"f is not {self.claim}: adding {self.element} to {_shown(self.base)} gains {self.gain:.6g}"
        if self.other is None:
            return f"{first}."
        return f"{first}, but adding it to the larger {_shown((*self.base, self.other))} gains {self.later_gain:.6g}."


def _shown(elements: tuple[int, ...]) -> str:
    return "{" + ", ".join(map(str, sorted(elements))) + "}"


@long_entry_point
def find_counterexample(f: SetFunction, trials: int = 10_000, seed: Seed = 0) -> Counterexample | None:
    """Test that f is submodular, and also monotone if it claims to be. Return None if no violation is found.

    The test uses only f's values, and allows for rounding errors. Up to n = 12 it tries every case, so None is a proof.
    For larger n it tries `trials` random cases, and None is only evidence. A counter-example is shrunk until no single
    element can leave its set.

    Example:
        >>> print(ts.find_counterexample(ts.Oracle(lambda masks: masks.sum(-1) ** 2, n=5)))
        f is not submodular: adding 0 to {} gains 1, but adding it to the larger {1} gains 3.
    """
    check_objective(f)
    trials, generator = as_count("trials", trials, low=1), Stream(seed, "counterexample").on(f.device)
    f = f.detached(torch.float64)
    if f.n == 0:
        return None
    random_cases = (_random_cases(f.n, count, generator) for count in sizes(trials, 4 * f.n, f.device))
    for bases, pairs in random_cases if f.n > ENUMERATION_LIMIT else [_first_failure(f)]:
        refuted = _refutes(f, bases, pairs).nonzero()[:, 0]
        if len(refuted):
            smallest = int(refuted[bases[refuted].sum(1).argmin()])
            return _shrunk(f, bases[smallest], pairs[smallest])
    return None


def _random_cases(n: int, count: int, generator: torch.Generator) -> tuple[Tensor, Tensor]:
    """Sets of all densities, many of them nearly empty or nearly full, each with two elements from outside it."""
    device = generator.device
    u, side = torch.rand(2, count, 1, generator=generator, device=device)
    density = torch.where(side < 1 / 3, n**-u, torch.where(side < 2 / 3, 1 - n**-u, u))
    pairs = torch.randint(n, (count, 2), generator=generator, device=device)
    return (torch.rand(count, n, generator=generator, device=device) < density).scatter_(1, pairs, False), pairs


def _first_failure(f: SetFunction) -> tuple[Tensor, Tensor]:
    """At most one case that fails, found in a table of all values, so that f is asked for each set only once."""
    masks, elements = all_masks(f.n, f.device), torch.arange(f.n, device=f.device)
    pairs = torch.cartesian_prod(elements, elements)
    sets, cases = (~masks[:, pairs].any(2)).nonzero().T
    first, second = (2 ** pairs[cases]).T
    table = values_of(f, masks)
    corners = torch.stack([sets, sets | first, sets | second, sets | first | second])
    failing = _violations(f, table[corners], f.for_bounding().value_errors(masks, table)[corners], pairs[cases])
    found = failing.nonzero()[:1, 0]
    return masks[sets[found]], pairs[cases[found]]


def _corners(f: SetFunction, bases: Tensor, pairs: Tensor) -> tuple[Tensor, Tensor]:
    """f of S, S + i, S + j and S + i + j, `(4, cases)`, and their errors."""
    sets = torch.stack([bases, *(bases.scatter(1, added, True) for added in (pairs[:, :1], pairs[:, 1:], pairs))])
    values = values_of(f, sets)
    return values, f.for_bounding().value_errors(sets, values)


def _refutes(f: SetFunction, bases: Tensor, pairs: Tensor) -> Tensor:
    return _violations(f, *_corners(f, bases, pairs), pairs)


def _violations(f: SetFunction, corners: Tensor, errors: Tensor, pairs: Tensor) -> Tensor:
    gain, later_gain, noise = corners[1] - corners[0], corners[3] - corners[2], _noise(errors)
    return ((later_gain > gain + noise) & (pairs[:, 0] != pairs[:, 1])) | ((gain < -noise) & f.monotone)


def _noise(errors: Tensor) -> Tensor:
    return 4 * errors.sum(0)


def _shrunk(f: SetFunction, base: Tensor, pair: Tensor) -> Counterexample:
    while len(members := base.nonzero()):
        # Dropping a whole prefix at once saves most of the rounds.
        slots = torch.arange(len(members), device=base.device)
        kept = torch.cat([slots > slots.flip(0)[:, None], slots != slots[:, None]])
        smaller = base.new_zeros(len(kept), f.n).index_copy_(1, members[:, 0], kept)
        still = _refutes(f, smaller, pair.expand(len(smaller), -1)).nonzero()[:, 0]
        if len(still) == 0:
            break
        base = smaller[int(still[0])]
    corners, errors = _corners(f, base[None], pair[None])
    (alone, with_element, with_other, with_both), (element, other) = corners[:, 0].tolist(), pair.tolist()
    listed, gain = tuple(base.nonzero()[:, 0].tolist()), with_element - alone
    if f.monotone and gain < -float(_noise(errors)):
        return Counterexample("monotone", listed, element, gain)
    return Counterexample("submodular", listed, element, gain, other, with_both - with_other)
