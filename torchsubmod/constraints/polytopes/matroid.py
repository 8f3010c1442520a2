"""Matroid polytopes, which have no short list of inequalities, alone or inside any other region."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchsubmod._core.chunks import in_turn, map_rows
from torchsubmod._core.matrices import SparseMatrix
from torchsubmod._core.numerics import EPSILON
from torchsubmod._core.stopping import require_time
from torchsubmod.constraints.polytopes.base import TOLERANCE, Polytope
from torchsubmod.constraints.polytopes.cvxpy_program import EmptyRegion, solve_lp
from torchsubmod.constraints.polytopes.packing import PackingPolytope
from torchsubmod.constraints.polytopes.rank_inequalities import Block, Cover, Inequality, Memory, greedy_bases
from torchsubmod.errors import InputError

#: The steps that `may_contain` spends on each block.
SCREENING_STEPS = 200
_TRACE = 1e-12
_FEWEST_KEPT = 50


class MatroidPolytope(Polytope):
    """The points of `rest` that lie in each block's matroid polytope. One block alone is solved by greedy."""

    is_explicit = False

    def __init__(self, blocks: Sequence[Block], rest: Polytope) -> None:
        super().__init__(rest.upper())
        self._blocks, self._rest = [block for block in blocks if len(block.elements)], rest
        self.down_closed = rest.down_closed
        self.has_closed_form = len(self._blocks) == 1 and rest.is_box and self._only_closes(self._blocks[0])

    @property
    def doubt(self) -> str | None:  # type: ignore[override]
        return next(filter(None, (block.matroid.host.doubt for block in self._blocks)), None)

    def _only_closes(self, block: Block) -> bool:
        """Whether the block spans the ground set, and the box does nothing but close some elements."""
        is_whole = np.array_equal(block.elements, np.arange(self.n))
        return is_whole and bool(((self.upper() == 0) | (self.upper() >= block.scale)).all())

    def remembering(self) -> Polytope:
        blocks = [replace(block, memory=Memory()) if block.memory is None else block for block in self._blocks]
        return MatroidPolytope(blocks, self._rest)

    def outer_regions(self) -> list[Polytope]:
        box = PackingPolytope.box(self.upper())
        alone = [MatroidPolytope([block], box) for block in self._blocks if len(block.elements) == self.n]
        return [*self._rest.outer_regions(), *(region for region in alone if region.has_closed_form)]

    def describe(self, x: Any) -> list[Any]:
        raise InputError("A matroid polytope has too many inequalities to write down. Use its linear oracle.")

    def _maximize(self, w: Tensor) -> Tensor:
        if self.has_closed_form:
            return map_rows(self._greedy, w, self.n)
        return torch.stack([self._tighten(row)[0] for row in w.cpu()]).to(w.device)

    def _bound(self, w: Tensor) -> Tensor:
        if not self.has_closed_form:
            return torch.stack([self._proved_region(row).linear_bound(row) for row in w.cpu()]).to(w.device)
        x = map_rows(self._steps_of_rank, w, self.n) if self.doubt else self._maximize(w)
        return (w * x).sum(1) * (1 + EPSILON * x.count_nonzero(1).double())

    def _steps_of_rank(self, w: Tensor) -> Tensor:
        """Where greedy may fall short, this takes an element wherever the bound on the rank of its prefix rises."""
        block, orders = self._blocks[0], w.argsort(dim=1, descending=True, stable=True)
        ranks = block.matroid.on(w.device).prefix_rank_bounds(orders, (w > 0) & (self.upper(w.device) > 0))
        return torch.zeros_like(w).scatter_(1, orders, ranks.diff().double() * block.scale)

    def _proved_region(self, w: Tensor) -> Polytope:
        try:
            found = self._tighten(w)[1]
        except EmptyRegion:
            # Ranks that are in doubt may have cut off all that meets some lower bounds.
            return self._rest
        pools = [block.proved(pool) for block, pool in zip(self._blocks, found, strict=True)]
        return self._rest & self._written_out(pools)

    def _greedy(self, w: Tensor) -> Tensor:
        block, is_open = self._blocks[0], self.upper(w.device) > 0
        orders, rows = w.argsort(dim=1, descending=True, stable=True), torch.arange(len(w), device=w.device)
        bases = block.matroid.on(w.device).greedy(is_open.repeat(len(w), 1), orders, rows)
        if block.memory is not None:
            block.memory.bases.update((base.tobytes(), base) for base in bases.cpu().numpy())
        return (bases & (w > 0)).double() * block.scale

    def _tighten(self, w: Tensor) -> tuple[Tensor, list[dict[bytes, Inequality]]]:
        """Add the rank inequalities that the optimum breaks, until it breaks none. Returns it and them."""
        pools = [dict(block.memory.inequalities) if block.memory else {} for block in self._blocks]
        record = math.inf
        while True:
            require_time(3e-9 * len(pools) * self.n)
            region = self._rest & self._written_out(pools)
            x, charges = region.maximize_with_charges(w, [len(pool) for pool in pools])
            # What each element is worth to a block once the other constraints are paid.
            net = (w - charges.sum(0)).numpy()
            worths = (net + own for own in charges[1:].numpy())
            shares = [_share(block, x.numpy()) for block in self._blocks]
            found = [
                block.broken(y, worth[block.elements])
                for block, y, worth in in_turn(zip(self._blocks, shares, worths, strict=True))
            ]
            if all(new.keys() <= pool.keys() for new, pool in zip(found, pools, strict=True)):
                break
            # Forgetting is safe from cycles only while the value falls.
            if (value := float(w @ x)) + 1e-9 * abs(value) < record:
                record = value
                pools = [_worth_keeping(pool, y) for pool, y in zip(pools, shares, strict=True)]
            pools = [pool | new for pool, new in zip(pools, found, strict=True)]
        for block, pool in zip(self._blocks, pools, strict=True):
            if block.memory:
                block.memory.inequalities = _worth_keeping(pool, _share(block, x.numpy()))
        return x, pools

    def _written_out(self, pools: Sequence[dict[bytes, Inequality]]) -> Polytope:
        members, capacities = [np.zeros(0, dtype=np.int64)], []
        for block, pool in zip(self._blocks, pools, strict=True):
            members += [np.sort(block.elements[flat]) for flat, _ in pool.values()]
            capacities += [block.scale * rank for _, rank in pool.values()]
        columns = torch.from_numpy(np.concatenate(members))
        rows = torch.repeat_interleave(columns.new_tensor([len(flat) for flat in members[1:]]))
        matrix = SparseMatrix(rows, columns, self.upper().new_ones(len(rows)), len(capacities), self.n)
        return PackingPolytope(matrix, self.upper().new_tensor(capacities), self.upper())

    def _satisfies(self, x: Tensor, steps: int | None = None) -> Tensor:
        inside = [all(_fits(block, point, steps) for block in self._blocks) for point in x.cpu().numpy()]
        return self._rest.contains(x) & torch.tensor(inside, device=x.device)

    def may_contain(self, x: Tensor) -> bool:
        return bool(self._satisfies(x.double()[None], SCREENING_STEPS))

    def cover(self, x: np.ndarray) -> Cover | None:
        """Bases of the support of x whose mixture is at least x, as masks over that support. For one block."""
        support = np.flatnonzero(x)
        if len(support) == 0:
            return Cover(np.zeros((1, 0), dtype=bool), np.ones(1))
        block = self._blocks[0]
        if block.memory and block.memory.bases:
            known = np.array(list(block.memory.bases.values()))[:, support]
            # Those that a relaxation has just visited are far fewer than a new search would need.
            shares = solve_lp(np.ones(len(known)), -known.T.astype(float), -np.maximum(x[support] - TOLERANCE / 2, 0))
            if shares is not None and 0 < shares.x.sum() <= 1 + TOLERANCE:
                orders = np.argsort(~known[shares.x > 0], kind="stable")
                return Cover(greedy_bases(block.matroid.host, support, orders), shares.x[shares.x > 0] / shares.x.sum())
        found = block.cover(x)
        return found if isinstance(found, Cover) else None

    def _scaled(self, b: float) -> Polytope:
        return MatroidPolytope([replace(block, scale=b * block.scale) for block in self._blocks], self._rest.scaled(b))

    def _within(self, upper: Tensor) -> Polytope:
        return MatroidPolytope(self._blocks, self._rest.capped(upper))

    def _intersected(self, other: Polytope) -> Polytope:
        if isinstance(other, MatroidPolytope):
            return MatroidPolytope(self._blocks + other._blocks, self._rest & other._rest)
        return MatroidPolytope(self._blocks, self._rest & other)

    def lifted(self, elements: Tensor, n: int) -> Polytope:
        blocks = [replace(block, elements=elements.numpy()[block.elements]) for block in self._blocks]
        return MatroidPolytope(blocks, self._rest.lifted(elements, n))


def _share(block: Block, x: np.ndarray) -> np.ndarray:
    """The block's part of x at scale 1, without traces."""
    local = x[block.elements]
    return np.where(local > _TRACE, local / (block.scale or 1), 0)


def _fits(block: Block, x: np.ndarray, steps: int | None) -> bool:
    y = _share(block, np.where(x > TOLERANCE, x, 0))
    if not y.any() or block.scale == 0:
        return not y.any()
    found = block.cover(y, steps)
    return isinstance(found, Cover) or not block.is_proved_overloaded(y, found)


def _worth_keeping(pool: dict[bytes, Inequality], y: np.ndarray) -> dict[bytes, Inequality]:
    """The inequalities that have been tight most recently. The others would only slow the next LP."""
    by_use = sorted(pool.items(), key=lambda entry: entry[1][0] @ y >= entry[1][1] - TOLERANCE)
    return dict(by_use[-max(len(y) // 2, _FEWEST_KEPT) :])
