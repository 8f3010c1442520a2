"""Two monotone schemes for matchings (Bruggmann and Zenklusen 2022).

Both see a sampled edge e as a Poisson process of rate x_e. A matrix `stars` has a row for each vertex.
"""

import torch
from torch import Tensor

from torchsubmod._core.chunks import map_rows
from torchsubmod._core.draws import Seed
from torchsubmod._core.matrices import SparseMatrix, components, equal_pairs, places_of_maxima, totals
from torchsubmod._core.numerics import running_sums
from torchsubmod._core.stopping import checkpoint
from torchsubmod.constraints.schemes.base import Scheme

#: Shares are whole multiples of 2^−DIGITS.
DIGITS = 16
_LABELS = 2**62
# Of a Poisson series with a mean of at most 1, the rest is below 1e-9. Leaving it out only lowers a balance.
_TERMS = 12


def round_matching(ends: Tensor, amounts: Tensor, generator: torch.Generator) -> Tensor:
    """A matching that holds each edge with the chance `amounts` / 2^DIGITS, if those add up to at most 1 at a vertex.

    Each step halves all amounts. An odd one is rounded up or down with equal chances, and at each vertex all of
    them but one cancel in pairs.

    Args:
        ends: `(2, edges)`, the vertices of a bipartite graph, with each side in a row of its own.
    """
    for _ in range(DIGITS):
        checkpoint()
        odd = (amounts & 1).nonzero()[:, 0]
        amounts = amounts.index_add(0, odd, _every_other(ends.index_select(1, odd), generator).long()) >> 1
    return amounts > 0


def _every_other(ends: Tensor, generator: torch.Generator) -> Tensor:
    """Paired at their vertices, the edges form paths and even cycles. A coin for each takes every other edge."""
    count = ends.shape[1]
    # A walk leaves each edge by one of its two ends, and its partner there by the opposite end.
    pairs = equal_pairs(ends.flatten())
    exits, partners = pairs.flatten(), pairs.flip(1).flatten()
    step = torch.arange(2 * count, device=ends.device).index_copy_(0, exits, (partners + count) % max(2 * count, 1))
    # Each walk takes the least label on its way. The dead ends have the lowest, so all of a path agree.
    labels = torch.randint(-_LABELS, 0, step.shape, generator=generator, device=ends.device)
    labels, leap = labels.index_add_(0, exits, torch.full_like(exits, _LABELS)), step
    while not torch.equal(labels, labels.index_select(0, step)):
        labels, leap = labels.minimum(labels.index_select(0, leap)), leap.index_select(0, leap)
    return labels[:count] < labels[count:]


class Race(Scheme):
    """Each sampled edge draws the time of its first arrival, and is kept if it is the first at all its vertices.

    With m the mass of an edge and its rivals, its balance is (1 − e^−m) / m: 0.432 in a graph.
    """

    def __init__(self, x: Tensor, b: float, stars: SparseMatrix, seed: Seed) -> None:
        super().__init__(x, b, race_balance(stars, x.double()), seed)
        self._ends, self._rates = stars.transposed(), x.double()

    def resolve(self, sampled: Tensor, generator: torch.Generator) -> Tensor:
        width = max(len(self._ends.values), self._ends.m)
        return map_rows(lambda chunk: self._survivors(chunk, generator), sampled, width)

    def _survivors(self, sampled: Tensor, generator: torch.Generator) -> Tensor:
        samples, edges = sampled.nonzero().T
        earliness = _first_arrivals(self._rates[edges], generator).neg().exp()
        owners, seats = self._ends.entries_in(edges)
        cells = samples[owners] * self._ends.m + self._ends.columns[seats]
        winners = places_of_maxima(cells, earliness[owners], len(sampled) * self._ends.m)
        beaten = owners[winners[cells] != torch.arange(len(cells), device=cells.device)]
        return sampled.index_put((samples[beaten], edges[beaten]), sampled.new_zeros(()))


class PoissonShares(Scheme):
    """In a bipartite graph, an edge with q arrivals by the time 1 is kept with the chance q / d, where d counts the
    arrivals at the busier of its ends. An edge that is sampled without a rival is always kept.

    Its balance is E[1 / (1 + max(P, P'))] for Poisson variables of mean b. At b = 1 that is 0.476, and no monotone
    scheme has more on all graphs.
    """

    def __init__(self, x: Tensor, b: float, stars: SparseMatrix, sides: Tensor, seed: Seed) -> None:
        """`sides` is from `two_sides`."""
        (n,), self._rates = x.shape, x.double()
        # An end that nobody else wants is a vertex of its own.
        self._ends = stars.n + torch.arange(2 * n, device=x.device).view(2, n)
        self._ends.index_put_((sides[stars.rows], stars.columns), stars.rows)
        self._is_contested, self._vertices = (self._ends < stars.n).any(0), stars.n + 2 * n
        masses = totals(self._ends.flatten(), self._rates.repeat(2), self._vertices)
        balance = poisson_balance(self._rates, (masses[self._ends] - self._rates).relu())
        super().__init__(x, b, balance.where(self._is_contested, 1), seed)

    def resolve(self, sampled: Tensor, generator: torch.Generator) -> Tensor:
        return map_rows(lambda chunk: self._survivors(chunk, generator), sampled, self._vertices)

    def _survivors(self, sampled: Tensor, generator: torch.Generator) -> Tensor:
        samples, edges = (sampled & self._is_contested).nonzero().T
        cells = samples * self._vertices + self._ends.index_select(1, edges)

        def busiest(counts: Tensor) -> Tensor:
            return totals(cells.flatten(), counts.repeat(2), len(sampled) * self._vertices)[cells].amax(0)

        rates = self._rates[edges]
        time_left = 1 - _first_arrivals(rates, generator)
        arrivals = torch.poisson(rates * time_left.relu(), generator).long() + (time_left >= 0)
        arrivals = arrivals.where(busiest(torch.ones_like(arrivals)) > 1, 1)
        kept = round_matching(cells, (arrivals << DIGITS) // busiest(arrivals).clamp(min=1), generator)
        return sampled.index_put((samples, edges), kept)


def _first_arrivals(rates: Tensor, generator: torch.Generator) -> Tensor:
    """Of sampled edges. Counting the unsampled as never arriving, each is exponential up to the time 1 at least."""
    draws = torch.rand(rates.shape, generator=generator, device=rates.device, dtype=torch.float64)
    return -(-rates * draws).log1p() / rates


def first_of(masses: Tensor) -> Tensor:
    """(1 − e^−m) / m: the chance of being first, for one that arrives in [0, 1] beside a Poisson process of rate m."""
    return (-(-masses).expm1() / masses).where(masses > 0, 1)


def race_balance(stars: SparseMatrix, x: Tensor) -> Tensor:
    own = x[stars.columns]
    rivals = totals(stars.columns, totals(stars.rows, own, stars.n)[stars.rows] - own, len(x))
    return first_of((x + rivals).where(rivals > 0, 0))


def poisson_balance(own: Tensor, rivals: Tensor) -> Tensor:
    """E[1 / (1 + Q + max(P, P'))] for Poisson variables of the means `own` `(n,)` and `rivals` `(2, n)`.

    It is less by what `round_matching` may cut off a share.
    """
    counts = torch.arange(_TERMS, device=own.device, dtype=own.dtype)

    def chances(means: Tensor) -> Tensor:
        return (torch.xlogy(counts, means[..., None]) - means[..., None] - (counts + 1).lgamma()).exp()

    def expectation(means: Tensor) -> Tensor:
        at_most = running_sums(chances(means[:, 1:]), 2).prod(1)
        larger = at_most.diff(dim=1, prepend=torch.zeros_like(at_most[:, :1]))
        return (larger @ (1 + counts + counts[:, None]).reciprocal() * chances(means[:, 0])).sum(1)

    return map_rows(expectation, torch.cat([own[None], rivals]).T, 3 * _TERMS) - 2.0**-DIGITS


def two_sides(stars: SparseMatrix) -> Tensor | None:
    """0 or 1 for each vertex, such that no edge has two ends on one side, if that is possible."""
    ends = stars.transposed()
    degrees, starts = ends.row_starts().diff(), ends.row_starts()[:-1]
    if (degrees > 2).any():
        return None
    first, second = ends.columns[starts[degrees == 2]], ends.columns[starts[degrees == 2] + 1]
    # Each vertex has a copy on either side, and only an odd cycle connects the two.
    labels = components(torch.cat([first, second]), torch.cat([second, first]) + stars.n, 2 * stars.n)
    here, there = labels.view(2, -1)
    return None if (here == there).any() else (here < there).long()
