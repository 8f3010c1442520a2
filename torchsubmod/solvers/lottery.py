"""A distribution over feasible sets with given marginals, or with the fairest ones (Flanigan and others 2021).

Columns are generated for a point x. If no mixture reaches it, the duals are a valid inequality that x breaks. That
refutes marginals that were asked for. The fairest ones are then sought anew, with that inequality among the rows.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchsubmod._core.draws import Seed, Stream, fixed_seed
from torchsubmod._core.entry_points import entry_point, long_entry_point
from torchsubmod._core.inputs import HOST, ArrayLike, as_count, as_point, check_type
from torchsubmod._core.matrices import as_scipy
from torchsubmod._core.progress import progress_bar
from torchsubmod._core.stopping import StoppingCriterion
from torchsubmod._pickles import pickled_record
from torchsubmod.constraints.base import Constraint
from torchsubmod.constraints.polytopes.mixtures import TOLERANCE, Mixture, leximin
from torchsubmod.constraints.rows import Rows
from torchsubmod.errors import InfeasibleError, InputError, SolverError
from torchsubmod.objectives.modular import Modular
from torchsubmod.search.columns import Repairs, systematic_sets
from torchsubmod.search.feasibility import heaviest
from torchsubmod.search.greedy import lazy_greedy
from torchsubmod.search.greedy_passes import new_selection
from torchsubmod.search.problem import Problem
from torchsubmod.solvers.arguments import checked_time_limit

#: The sets are dense, and there may be as many as elements.
MOST_ELEMENTS = 20_000
_ZERO, _NAMED = 1e-9, 10


@pickled_record("Lottery")
@dataclass(frozen=True, eq=False, repr=False)
class Lottery:
    """A probability distribution over feasible sets.

    Attributes:
        masks: the sets `(m, n)`, the likeliest first.
        probabilities: their probabilities `(m,)`.
        impossible: the elements that no feasible set holds. It is empty if you passed the marginals x.
    """

    masks: Tensor
    probabilities: Tensor
    impossible: Tensor

    @property
    @entry_point
    def marginals(self) -> Tensor:
        """Each element's chance of being drawn, `(n,)`."""
        return self.probabilities @ self.masks.double()

    def sample(self, count: int, seed: Seed = 0) -> Tensor:
        """`count` independent draws, as masks `(count, n)`. A seed gives the same draws on every device."""
        draws = torch.rand(
            as_count("count", count), generator=Stream(seed, "lottery").on(HOST), dtype=torch.float64, device=HOST
        )
        return self.masks[torch.searchsorted(self.probabilities.cpu().cumsum(0)[:-1], draws).to(self.masks.device)]

    def __repr__(self) -> str:
        chances = self.marginals.tolist() or [0]
        heading = f"Lottery: {len(self.masks):,} sets, with chances from {min(chances):.4g} to {max(chances):.4g}"
        return heading + f"\n  No feasible set holds {_named(self.impossible.tolist())}." * bool(len(self.impossible))


@long_entry_point
def lottery(
    c: Constraint,
    x: ArrayLike | None = None,
    *,
    seed: Seed = 0,
    time_limit: float | None = None,
    progress: bool | None = None,
) -> Lottery:
    """A distribution over the sets that meet c, which gives each element a fair chance. See docs/lottery.md.

    Args:
        x: `(n,)`, the chance that each element should have, which is met to within 10⁻⁶. By default the chances are
            leximin: the smallest is as large as possible, then the second smallest, and so on.

    Raises:
        InfeasibleError: if no set meets c, or no lottery has the chances x.
        SolverError: if `time_limit` ran out. An unfinished lottery would have the wrong chances, so Ctrl-C returns none
            either.
    """
    check_type("c", c, Constraint, "For k of n elements, pass Exactly(n, k)")
    if not 0 < c.n <= MOST_ELEMENTS:
        raise InputError(f"c has {c.n:,} elements, but a lottery takes from 1 to {MOST_ELEMENTS:,}.")
    point, limit = None if x is None else as_point("x", x, c.n), checked_time_limit(time_limit)
    problem = Problem(Modular(torch.zeros(c.n, dtype=torch.float64, device=HOST)), c, fixed_seed(seed))
    with StoppingCriterion(limit or math.inf), progress_bar("lottery", 100, progress) as bar:
        sets, chances = _Generation(problem, bar).run(None if point is None else point.cpu().double().numpy())
        order = np.argsort(-chances, kind="stable")[: (chances > 1e-12).sum()]
        impossible = np.flatnonzero(~sets[order].any(0) & (point is None))
        parts = sets[order], chances[order] / chances[order].sum(), impossible
        return Lottery(*(torch.from_numpy(part).to(HOST if point is None else point.device) for part in parts))
    raise SolverError("The time limit ended before a lottery with the right chances was found. Raise time_limit.")


def _named(elements: list[int]) -> str:
    more = f" and {len(elements) - _NAMED:,} more" * (len(elements) > _NAMED)
    return ", ".join(f"element {element}" for element in elements[:_NAMED]) + more


def _reachable_limits(rows: Rows) -> np.ndarray:
    """A load of whole numbers is a multiple of their greatest common divisor."""
    matrix, divisors = rows.matrix, np.zeros(rows.matrix.n, np.int64)
    whole = matrix.where((matrix.whole_rows() & (matrix.row_sizes() < 2**53))[matrix.rows])
    np.gcd.at(divisors, whole.rows.numpy(), whole.values.long().numpy())
    return np.where(divisors > 0, rows.limits.numpy() // divisors.clip(1) * divisors, rows.limits.numpy())


class _Generation:
    def __init__(self, problem: Problem, bar: Any) -> None:
        self._problem, self._bar, self._mixture = problem, bar, Mixture(problem.c.n)
        self._rows = problem.rows
        self._start = np.isin(np.arange(problem.c.n), problem.start)

    def run(self, wanted: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
        from scipy import sparse

        rows, mixture = self._problem.rows, self._mixture
        scales = 1 / rows.matrix.row_sizes().clamp(min=1e-300).numpy()
        matrix, limits = sparse.diags(scales) @ as_scipy(rows.matrix), _reachable_limits(rows) * scales
        while True:
            x = leximin(matrix, limits, rows.usable.double().numpy()) if wanted is None else wanted
            sets, chances = systematic_sets(rows, x, self._problem.draws)
            if (is_feasible := self._problem.c.is_feasible(torch.from_numpy(sets)).numpy()).all():
                return sets, chances
            mixture.add(np.r_[self._start[None], sets[is_feasible]])
            if (most := self._reach(x)) is None:
                return mixture.sets, mixture.probabilities
            if wanted is not None:
                raise InfeasibleError(self._why_not(wanted))
            matrix, limits = sparse.vstack([matrix, mixture.weights[None]]), np.r_[limits, most]

    def _reach(self, x: np.ndarray) -> float | None:
        """None once the mixture has these marginals. Otherwise a bound on its `weights` of any set, which x exceeds."""
        mixture, repairs, c = self._mixture, Repairs(self._problem, x), self._problem.c
        while True:
            mixture.fit(x)
            self._bar.update(max(int(100 - 100 * min(mixture.error / (x.sum() or 1), 1) ** 0.25) - self._bar.n, 0))
            if mixture.error <= _ZERO:
                return None
            weights, to_beat = mixture.weights, mixture.to_beat + _ZERO
            if (sets := repairs.heavier_than(weights, to_beat)) is not None and mixture.add(sets):
                continue
            best = self._heaviest(weights)
            is_new, most = weights @ best > to_beat and mixture.add(best[None]), float(weights @ best)
            # A deep cut needs no more columns.
            if not is_new or weights @ x - most > max(TOLERANCE * abs(weights).sum(), mixture.error / 2):
                if weights @ x <= most + _ZERO:
                    raise SolverError(f"Rounding errors hide which chances {c!r} allows. Give it in whole numbers.")
                return most

    def _heaviest(self, weights: np.ndarray) -> np.ndarray:
        problem = self._problem
        if problem.is_down_closed and problem.structure.matroid_count == 1 and not problem.doubt:
            selection = new_selection(problem.sketched(Modular(weights), problem.rows.usable))
            lazy_greedy(selection)
            return selection.chosen().numpy()
        mask, self._rows = heaviest(problem.c, self._rows, torch.from_numpy(weights))
        return mask.numpy()

    def _why_not(self, x: np.ndarray) -> str:
        """The elements that the broken inequality weighs."""
        weights, words = self._mixture.weights, []
        for sign, word in (1, "Lower"), (-1, "Raise"):
            if len(elements := np.flatnonzero((sign * weights > 1e-6) & (x != (sign < 0)))):
                words.append(f"{word} the chances of some of these: {_named(elements.tolist())}.")
        said = (
            f"No lottery over the sets that meet {self._problem.c!r} has the marginals x, whose sum is {x.sum():.8g}."
        )
        return " ".join([said, *words])
