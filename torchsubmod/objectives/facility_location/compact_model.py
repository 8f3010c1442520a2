"""Facility location as a program with one variable for each level of service (Cornuéjols, Nemhauser, Wolsey 1980)."""

import torch
from torch import Tensor

from torchsubmod._core.matrices import Matrix, SparseMatrix, as_sparse
from torchsubmod._core.roundoff import rounding_of
from torchsubmod.objectives.facility_location.kernels import best_similarities
from torchsubmod.objectives.facility_location.offers import entries_above, ranked_offers
from torchsubmod.objectives.protocols.programs import Core, Program


def service_program(similarity: Matrix, core: Core, sets: Tensor, most_entries: int) -> Program | None:
    """The arguments are those of `Bounding.program`. Each client gets for free what good sets are sure to offer it."""
    floors = ranked_offers(similarity, sets[0])[2].minimum(best_similarities(similarity, sets).amin(0))
    floors = floors.maximum(best_similarities(similarity, core.inside[None])[0])
    offers = entries_above(similarity, floors, core.free)
    if offers.values.numel() > 20 * most_entries:
        return None
    offers = as_sparse(offers)
    offers = offers.where(core.free[offers.rows] & (offers.values > floors[offers.columns]))
    return _of_levels(offers, floors) if len(offers.values) <= most_entries else None


def _of_levels(offers: SparseMatrix, floors: Tensor) -> Program:
    """A client reaches a level if it reaches the next higher one, or if a member offers just that."""
    order = offers.values.argsort(descending=True, stable=True)
    order = order[offers.columns[order].argsort(stable=True)]
    givers, clients, values = offers.rows[order], offers.columns[order], offers.values[order].double()
    is_new = torch.ones_like(clients, dtype=torch.bool)
    is_new[1:] = (clients.diff() != 0) | (values.diff() != 0)
    level_of, clients, values = is_new.cumsum(0) - 1, clients[is_new], values[is_new]
    levels, higher = torch.arange(len(values), device=values.device), (clients.diff() == 0).nonzero()[:, 0]
    steps = values - floors[clients].index_copy(0, higher, values[higher + 1])
    rows, columns = torch.cat([levels, higher + 1, level_of]), torch.cat([levels + offers.n, higher + offers.n, givers])
    signs = values.new_full((len(rows),), -1).index_fill_(0, levels, 1)
    matrix = SparseMatrix.from_entries(rows, columns, signs, len(levels), offers.n + len(levels))
    constant = float(floors.sum()) * (1 + rounding_of(offers.m))
    return Program(constant, torch.cat([steps.new_zeros(offers.n), steps]), matrix, torch.zeros_like(steps))
