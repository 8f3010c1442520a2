"""Which limit a change to a set would break, in the user's own names and amounts."""

import math
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from torchsubmod._core.matrices import as_scipy
from torchsubmod._kernels.rows import Array
from torchsubmod.constraints.base import Constraint
from torchsubmod.constraints.flows import TreeFlow
from torchsubmod.constraints.linear import AtLeast, Exactly, Fixed, Linear, Quotas
from torchsubmod.constraints.packing import Knapsack, PackingRows
from torchsubmod.constraints.pairs import Conflicts, Requires
from torchsubmod.constraints.quotas import Cardinality, LaminarMatroid, Matching, PartitionMatroid

if TYPE_CHECKING:
    from scipy.sparse import sparray


class Limits(NamedTuple):
    """Rows lower ≤ Ax ≤ upper. `say` puts it in words that one of them is broken at some load."""

    matrix: "sparray"
    lower: Array | float
    upper: Array | float
    say: Callable[[int, float], str]

    @staticmethod
    def of_amounts(matrix: "sparray", lower: Any, upper: Any, name: Callable[[int], str]) -> "Limits":
        lows, highs = (np.broadcast_to(np.asarray(own, float), matrix.shape[0]) for own in (lower, upper))

        def say(row: int, load: float) -> str:
            side, limit = ("above", highs[row]) if load > highs[row] else ("below", lows[row])
            return f"{name(row)} would be {round(load, 12):z,.7g}, {side} {limit:z,.7g}"

        return Limits(matrix.tocsr(), lows, highs, say)

    @staticmethod
    def of_rules(pairs: Array, n: int, second: int, upper: int, words: str, ids: Sequence[object]) -> "Limits":
        """Each pair's row has a 1 and the entry `second`."""
        matrix = _sparse(
            np.tile([1, second], len(pairs)), np.arange(len(pairs)).repeat(2), pairs.ravel(), len(pairs), n
        )
        return Limits(matrix, -math.inf, upper, lambda row, _: words.format(*(ids[own] for own in pairs[row])))

    def broken_by_flips(self, mask: Array, elements: Array) -> dict[int, str]:
        """For each of these elements, the row that its flip would break most, in words."""
        entries, loads = self.matrix[:, elements].tocoo(), self.matrix @ mask.astype(float)
        after = loads[entries.row] + entries.data * np.where(mask[elements], -1, 1)[entries.col]
        lows, highs = (np.broadcast_to(own, len(loads))[entries.row] for own in (self.lower, self.upper))
        excess = np.maximum(after - highs, lows - after) / np.maximum(np.abs(entries.data), 1e-300)
        order = np.flatnonzero(excess > 0)[np.argsort(-excess[excess > 0], kind="stable")]
        worst = order[np.unique(entries.col[order], return_index=True)[1]]
        found = zip(
            elements[entries.col[worst]].tolist(), entries.row[worst].tolist(), after[worst].tolist(), strict=True
        )
        return {element: self.say(row, load) for element, row, load in found}


def limits_of(c: Constraint, ids: Sequence[object]) -> Limits | None:
    """None if c is not made of rows that the user knows."""
    if c._is_redefined or not c._has_data():
        return None
    data, ones, elements = c._built_from[1] if c._built_from else {}, np.ones(c.n), np.arange(c.n)
    count = _sparse(ones, 0 * elements, elements, 1, c.n)
    match c:
        case Requires():
            return Limits.of_rules(c._pairs.numpy(), c.n, -1, 0, "{!r} needs {!r}", ids)
        case Conflicts():
            return Limits.of_rules(c._pairs.numpy(), c.n, 1, 1, "{!r} conflicts with {!r}", ids)
        case Fixed():
            needs = np.isin(elements, data["include"].numpy()), ~np.isin(elements, data["exclude"].numpy())
            said = "{!r} is excluded", "{!r} is included"
            return Limits(
                _sparse(ones, elements, elements, c.n, c.n), *needs, lambda row, load: said[not load].format(ids[row])
            )
        case Cardinality() | Exactly():
            return Limits.of_amounts(count, c._k * isinstance(c, Exactly), c._k, lambda _: "the count")
        case Knapsack():
            return Limits.of_amounts(count * data["costs"].double().numpy(), 0, c._budget, lambda _: "the total")
        case Quotas():
            labels = data["labels"]
            lows, highs = (
                [data[key].get(own, rest) for own in labels] for key, rest in (("at_least", 0), ("at_most", c.n))
            )
            groups = _sparse(ones, data["numbers"].numpy(), elements, len(labels), c.n)
            return Limits.of_amounts(groups, lows, highs, lambda row: f"the count of {labels[row]!r}")
        case Linear():
            return Limits.of_amounts(as_scipy(data["A"]), data["lower"], data["upper"], "row {} of A".format)
        case AtLeast():
            return Limits.of_amounts(as_scipy(data["A"]), data["b"], math.inf, "row {} of A".format)
        case PackingRows():
            return Limits.of_amounts(as_scipy(c._rows.host), 0, c._capacities, _row_names(c))
    return None


def _sparse(values: Array, rows: Array, columns: Array, *shape: int) -> "sparray":
    from scipy.sparse import csr_array

    return csr_array((values.astype(float), (rows, columns)), shape)


def _row_names(c: PackingRows) -> Callable[[int], str]:
    if isinstance(c, PartitionMatroid | Matching):
        # An old pickle has no labels.
        return lambda row: (
            f"the count {'at' if isinstance(c, Matching) else 'of'} {getattr(c, '_labels', range(row + 1))[row]!r}"
        )
    is_laminar, is_flow = isinstance(c, LaminarMatroid), isinstance(c, TreeFlow)
    return ("the count in sets[{}]" if is_laminar else "the load of edges[{}]" if is_flow else "row {} of A").format
