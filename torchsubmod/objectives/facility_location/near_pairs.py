"""A sparse facility location that lies above the one on all pairs of some points. It takes one pass over those."""

import torch
from torch import Tensor

from torchsubmod._core.chunks import rows_per_chunk, spans
from torchsubmod._core.matrices import SparseMatrix
from torchsubmod._core.memory import check_memory
from torchsubmod._core.numerics import rounding_of
from torchsubmod.objectives.similarity.space import Space

# About so many pairs are kept in all, but a number in this range for each client.
_ENTRIES, _ENTRIES_EACH = 2**24, (16, 512)
# Sorting them and the first steps on them must fit into the time too.
_ENTRIES_PER_SECOND = 5e5
# A client keeps what is nearer than the so-manyth nearest of a sample of the candidates.
_SAMPLED_RANK = 8
_BYTES_PER_ENTRY, _CLIENTS_AT_ONCE = 100, 2**15


def pass_seconds(space: Space) -> float:
    """On two slow cores."""
    return 2.5e-11 * space.candidates.n * space.clients.n * (space.candidates.m + 32)


def near_pairs(
    space: Space, weights: Tensor, members: Tensor, generator: torch.Generator, seconds: float
) -> tuple[Tensor, SparseMatrix]:
    """Each client's `worth` for free, and what its nearest candidates offer beyond that, times its weight.

    Both err upwards. The free worth is at least that of the second best of the `members`, which few good sets miss.
    """
    n, m, device = space.candidates.n, space.clients.n, weights.device
    error, everyone = 8 * rounding_of(space.candidates.m) * space.extent().longest, torch.arange(m, device=device)
    each = min(max(int(min(_ENTRIES, _ENTRIES_PER_SECOND * seconds)) // m, _ENTRIES_EACH[0]), _ENTRIES_EACH[1])
    sample = torch.randperm(n, generator=generator, device=device)[: n * _SAMPLED_RANK // each + 1]

    def ranked_score(targets: Tensor, rank: int) -> Tensor:
        points = space.take(space.candidates, targets)
        return space.nearest_to(space.clients, everyone, points, min(rank, len(targets)))[0].amin(1)

    # Ties with these are not listed, or copies of one point would fill the memory.
    cutoffs = ranked_score(members, 2) + error
    cutoffs = cutoffs.maximum(ranked_score(sample, _SAMPLED_RANK) + error) if n > each else cutoffs
    free, found, count = space.worth(cutoffs + error), [], 0
    for clients in everyone.split(_CLIENTS_AT_ONCE):
        points = space.take(space.clients, clients)
        # Blocks that are about square keep the matrix product fast.
        for rows in spans(n, int(rows_per_chunk(1, device) ** 0.5), device):
            parts = []
            for span, scores in space.scores(space.take(space.candidates, rows), points):
                own, givers = (scores > cutoffs[clients[span], None]).nonzero().T
                parts.append((givers + rows.start, clients[span][own], scores[own, givers]))
            found.append([torch.cat(part) for part in zip(*parts, strict=True)])
            count += len(found[-1][0])
        check_memory(_BYTES_PER_ENTRY * count, device, "Listing each client's nearest candidates", "")
    givers, clients, scores = (torch.cat(part) for part in zip(*found, strict=True))
    offers = (space.worth(scores + error) - free[clients]).relu() * weights[clients]
    return free, SparseMatrix.from_entries(givers, clients, offers, n, m)
