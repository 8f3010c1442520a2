"""Routing pairs through a tree with capacities."""

from collections.abc import Hashable, Iterable, Sequence
from functools import cached_property

import torch
from torch import Tensor

from torchsubmod._core.inputs import HOST, ArrayLike, as_vector
from torchsubmod._core.matrices import SparseMatrix
from torchsubmod._core.trees import numbered_tree, route
from torchsubmod.constraints.budgets import as_capacities
from torchsubmod.constraints.column_restricted import Demands
from torchsubmod.schemes.queueing import queue_loss


class TreeFlow(Demands, pickled_as="TreeFlow"):
    """The sets of pairs whose demands, each sent along its path, overload no edge (§4.7).

    A guarantee needs unit demands, or no bottleneck: no demand may exceed the least capacity.

    Args:
        edges: the tree, as pairs of vertices, which may be any hashable values.
        capacities: one for each edge, or one number for all.
        pairs: the n elements, as pairs of vertices.
        demands: `(n,)`, ≥ 0. By default each is 1.
    """

    def __init__(
        self,
        edges: Iterable[Sequence[Hashable]],
        capacities: ArrayLike,
        pairs: Iterable[Sequence[Hashable]],
        demands: ArrayLike | None = None,
    ) -> None:
        ends, terminals = numbered_tree(edges, pairs)
        self._routes = routes = route(ends, terminals)
        n, ones = len(routes.top_depths), torch.ones_like(routes.edges, dtype=torch.float64)
        demands = ones.new_ones(n) if demands is None else as_vector("demands", demands, n, low=0)
        uses = SparseMatrix.from_entries(routes.edges, routes.arms // 2, ones, routes.edge_count, n)
        ranks = routes.top_depths.argsort(stable=True).argsort()
        capacities = as_capacities("capacities", capacities, routes.edge_count)
        super().__init__(uses, demands, capacities, ranks)
        self._keep_arguments(edges=ends, capacities=capacities, pairs=terminals, demands=demands)

    @cached_property
    def _binding(self) -> tuple[Tensor, Tensor]:
        """The arm and the edge of each use that can be refused, from the top of each arm down."""
        arms, edges = self._routes.arms, self._routes.edges
        binds = (self._rows.host.row_starts().diff() > 0)[edges] & ~self._unusable.host[arms // 2]
        return arms[binds], edges[binds]

    @cached_property
    def _narrowings(self) -> tuple[Tensor, Tensor]:
        """The pair and the capacity wherever an arm gets narrower than ever before.

        Earlier pairs enter an arm from its top, so their load falls along it, and only these edges can refuse.
        """
        arms, edges = self._binding
        widths = self._capacities.unique(return_inverse=True)[1]
        # Each arm lies wholly below the one before, so that one running minimum serves them all.
        least = (widths[edges] - arms * len(widths)).cummin(0).values
        narrower = least.diff(prepend=least[:1] + 1) < 0
        return arms[narrower] // 2, self._capacities[edges[narrower]]

    def _unit_balance(self, b: float) -> Tensor:
        # At least Lemma 4.19's 1 − 2eb / (1 − eb), which sums looser losses over every capacity.
        pairs, capacities = self._narrowings
        return self._product(pairs, queue_loss(capacities, b))

    @cached_property
    def _arm_lengths(self) -> Tensor:
        return self._binding[0].bincount(minlength=2 * self.n).view(self.n, 2)

    def _class_balance(self, b: float) -> Tensor:
        # The narrowings of an arm have distinct capacities, at worst 1, 2, 3, ...
        longest = int(self._arm_lengths.max()) if self.n else 0
        survivals = (1 - queue_loss(torch.arange(1, longest + 1, dtype=torch.float64, device=HOST), b)).cumprod(0)
        return torch.cat([survivals.new_ones(1), survivals])[self._arm_lengths].prod(1)
