"""A matroid in any order, by a chain of ever better protected sets (Feldman, Svensson and Zenklusen 2016)."""

import torch
from torch import Tensor

from torchsubmod._core.chunks import sizes
from torchsubmod._core.draws import Sampler
from torchsubmod._core.entry_points import entry_point
from torchsubmod._core.masks import all_subsets, count
from torchsubmod._core.numerics import binomial_interval
from torchsubmod.constraints.independence.base import Independence
from torchsubmod.constraints.schemes.online.base import Policy
from torchsubmod.constraints.schemes.online.streams import Arrival, Streams
from torchsubmod.constraints.schemes.rule_mixtures import EXACT_UP_TO, RISK

_BUILDING_SAMPLES, _CERTIFYING_SAMPLES = 2**12, 2**16
# A chance that is computed exactly may pass b by this much, which is rounding.
_SLACK = 1e-9


def chain_balance(b: float) -> float:
    """1 − b, after thinning to b = 1/2 if it is above that."""
    return 1 - b if b <= 0.5 else 1 / (4 * b)


class Chain(Policy):
    """The elements that the others would span with a chance above b move up a layer, and count as taken below.

    An element is accepted if neither the higher layers nor what its own layer has accepted span it.
    """

    def __init__(self, matroid: Independence, part: Tensor, x: Tensor, b: float, generator: torch.Generator) -> None:
        """The matroid's element j is the ground set's `part[j]`."""
        self._matroid, self._thinning, self._generator = matroid, min(0.5 / b, 1) if b else 1.0, generator
        self._x, load = self._thinning * x[part], min(b, 0.5)
        self._layers, safe = torch.zeros_like(part), torch.ones_like(self._x)
        layer, bases = self._x.nonzero()[:, 0], []
        while len(layer):
            is_higher = self._endangered(layer, load)
            safe[layer] = 1 - self._dangers(layer, is_higher, certifies=True)
            layer = layer[is_higher]
            self._layers[layer] += 1
            higher = torch.zeros_like(part, dtype=torch.bool).index_fill_(0, layer, True)
            bases.append(matroid.heaviest(higher[None], self._x)[0])
        self._bases = torch.stack(bases or [torch.zeros_like(part, dtype=torch.bool)])
        self._places = part.new_full(x.shape, -1).index_copy_(0, part, torch.arange(len(part), device=x.device))
        self.balance = torch.ones_like(x).index_copy_(0, part, self._thinning * safe.clamp(0, 1 - load))

    def _endangered(self, layer: Tensor, load: float) -> Tensor:
        """In a matroid they are never all. If noise says so, the step before stands."""
        is_higher = torch.zeros_like(layer, dtype=torch.bool)
        while True:
            more = is_higher | (self._dangers(layer, is_higher, certifies=False) > load + _SLACK)
            if more.all() or torch.equal(more, is_higher):
                return is_higher
            is_higher = more

    def _dangers(self, layer: Tensor, is_taken: Tensor, certifies: bool) -> Tensor:
        """The chance that the other active elements and the taken ones span each. If it `certifies`, from above."""
        x = self._x[layer]

        def spanned(sampled: Tensor) -> Tensor:
            present = torch.cat([sampled | is_taken, torch.zeros_like(sampled)], 1)
            return ~self._matroid.unspanned(layer.repeat(2).expand(len(sampled), -1), present)[:, len(layer) :]

        if len(layer) <= EXACT_UP_TO:
            subsets, chances = all_subsets(x)
            with_itself = chances @ spanned(subsets).double()
        else:
            samples, sampler = _CERTIFYING_SAMPLES if certifies else _BUILDING_SAMPLES, Sampler(x)
            hits = torch.zeros_like(layer)
            for size in sizes(samples, 2 * len(layer), x.device):
                hits += count(spanned(sampler.draw(size, self._generator)), 0)
            upper = binomial_interval(hits, torch.full_like(hits, samples), 2 * RISK / len(self._x))[1]
            with_itself = upper if certifies else hits / samples
        # An active element spans itself.
        return (with_itself - x) / (1 - x)

    def start(self, count: int, generator: torch.Generator) -> Streams:
        marked = Sampler(self._thinning * (self._x > 0).double()).draw(count, generator)
        return _Layered(self._matroid, self._places, self._layers, self._bases, marked)


class _Layered(Streams):
    def __init__(self, matroid: Independence, places: Tensor, layers: Tensor, bases: Tensor, marked: Tensor) -> None:
        """`places` has each element's number in the matroid, or −1. `bases` span what is above each layer."""
        self._matroid, self._places, self._layers, self._bases = matroid, places, layers, bases
        self._marked, self._accepted = marked, bases.new_zeros(marked.shape)

    def _members(self, arrival: Arrival, among: Tensor) -> tuple[Tensor, Tensor]:
        """Of some streams, those whose element belongs to the matroid, and its number there."""
        places = arrival.of(self._places).expand_as(among)
        streams = (among & (places >= 0)).nonzero()[:, 0]
        return streams, places[streams]

    @entry_point
    def welcome(self, arrival: Arrival, wanted: Tensor) -> Tensor:
        streams, own = self._members(arrival, wanted)
        if not len(streams):
            return wanted.clone()
        layers, accepted = self._layers[own], self._accepted[streams]
        taken = self._bases[layers] | (accepted & (self._layers == layers[:, None]))
        fits = self._matroid.could_join(taken, own[:, None])
        if self._matroid.doubt or self._matroid.is_promised:
            fits = fits & self._matroid.could_join(accepted, own[:, None])
        return wanted.index_copy(0, streams, fits[:, 0] & self._marked[streams, own])

    def take(self, arrival: Arrival, accepted: Tensor) -> None:
        self._accepted.index_put_(self._members(arrival, accepted), accepted.new_ones(()))
