"""Problems drawn from the cross of objectives, constraints, solvers and sizes, each in plain arrays and as ours."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import sparse

import torchsubmod as ts

OBJECTIVES = "profits", "costs", "coverage", "facility", "cut", "features"
#: A constraint's rows Ax ≤ b, and what builds it from the library's own classes.
Limits = tuple[sparse.csr_array, np.ndarray, Callable[[], ts.Constraint]]
Generator = np.random.Generator
_FAMILIES: dict[str, Callable[[sparse.csr_array], ts.SetFunction]] = {
    "coverage": ts.Coverage,
    "facility": ts.FacilityLocation,
    "cut": ts.GraphCut,
    "features": ts.FeatureBased,
}


@dataclass(frozen=True)
class Drawn:
    """With `prices`, it asks for the least cost that reaches the `target`, and otherwise for the highest value."""

    name: str
    kind: str
    #: A row for each element.
    data: sparse.csr_array
    A: sparse.csr_array
    b: np.ndarray
    constraint: Callable[[], ts.Constraint]
    prices: np.ndarray | None = None
    target: float = 0.0

    def objective(self) -> ts.SetFunction:
        return _FAMILIES.get(self.kind, lambda data: ts.Modular(data.toarray()[:, 0]))(self.data)

    def score(self, mask: np.ndarray | None) -> float:
        """The value or the negated cost, and −inf for a set that is no answer."""
        if mask is None or (self.A @ mask > self.b + 1e-9 * abs(self.b)).any():
            return -np.inf
        reached = value(self.kind, self.data, mask)
        if self.prices is None:
            return reached
        return -float(self.prices @ mask) if reached >= self.target * (1 - 1e-9) else -np.inf


def value(kind: str, data: sparse.csr_array, mask: np.ndarray) -> float:
    if not mask.any():
        return 0.0
    if kind in ("coverage", "facility"):
        return float(data[mask].max(axis=0).sum())
    sums = mask @ data
    return float(sums @ ~mask if kind == "cut" else np.sqrt(sums).sum() if kind == "features" else sums.sum())


def draw(seed: int, largest: int = 100_000) -> Drawn:
    """The size is uniform on a logarithmic scale. Every constraint holds at a planted set."""
    rng = np.random.default_rng(seed)
    n, kind = int(50 * (largest / 50) ** rng.random()), str(rng.choice(OBJECTIVES))
    is_cover = kind not in ("costs", "cut") and rng.random() < 0.3
    names = [name for name in LIMITS if name in _WITH_LOWER_LIMITS or kind != "costs"]
    limit = "none" if is_cover and rng.random() < 0.4 else str(rng.choice(names))
    planted = np.zeros(n, bool)
    planted[rng.choice(n, max(int(n * 0.2 * 0.02 ** rng.random()), 4), replace=False)] = True
    data, (A, b, constraint) = _data(rng, kind, n), LIMITS[limit](rng, planted)
    name = f"{seed}: {'cover' if is_cover else 'maximize'}, {kind}, {limit}, n = {n:,}"
    if not is_cover:
        return Drawn(name, kind, data, A, b, constraint)
    target = value(kind, data, planted | (limit == "none" and kind == "coverage"))
    return Drawn(name, kind, data, A, b, constraint, rng.integers(1, 100, n).astype(float), target)


def _scattered(rng: Generator, n: int, m: int, each: int) -> sparse.csr_array:
    """Ones, in about so many columns of each row."""
    ones = sparse.csr_array((np.ones(n * each), (np.arange(n).repeat(each), rng.integers(m, size=n * each))), (n, m))
    return (ones > 0).astype(float)


def _data(rng: Generator, kind: str, n: int) -> sparse.csr_array:
    if kind in ("profits", "costs"):
        return sparse.csr_array((rng.uniform(1, 100, (n, 1))) * (1 if kind == "profits" else -1))
    data = _scattered(
        rng, n, {"cut": n, "features": 40}.get(kind, n // int(rng.choice([1, 4]))), 4 if kind == "cut" else 8
    )
    if kind != "coverage":
        data.data = rng.gamma(2, 1, data.nnz)
    return sparse.csr_array(sparse.triu(data, 1) + sparse.triu(data, 1).T) if kind == "cut" else data


def _members(groups: np.ndarray) -> sparse.csr_array:
    return sparse.csr_array((np.ones(len(groups)), (groups, np.arange(len(groups)))))


def _rows(A: object, lower: object, upper: object, build: Callable[[], ts.Constraint]) -> Limits:
    rows = sparse.csr_array(A, dtype=float)
    sides = [
        (sign * rows, np.full(rows.shape[0], sign) * side)
        for sign, side in ((1.0, upper), (-1.0, lower))
        if side is not None
    ]
    return sparse.vstack([own for own, _ in sides], "csr"), np.concatenate([own for _, own in sides]), build


def _both(first: Callable[..., Limits], second: Callable[..., Limits]) -> Callable[..., Limits]:
    def limits(rng: Generator, planted: np.ndarray) -> Limits:
        (A, b, one), (B, c, other) = first(rng, planted), second(rng, planted)
        return sparse.vstack([A, B], "csr"), np.r_[b, c], lambda: one() & other()

    return limits


def _none(rng: Generator, planted: np.ndarray) -> Limits:
    return _at_most(rng, planted | True)


def _at_most(_: Generator, planted: np.ndarray) -> Limits:
    n, k = len(planted), int(planted.sum())
    return _rows(np.ones((1, n)), None, k, lambda: ts.Cardinality(n, k))


def _exactly(_: Generator, planted: np.ndarray) -> Limits:
    n, k = len(planted), int(planted.sum())
    return _rows(np.ones((1, n)), k, k, lambda: ts.Exactly(n, k))


def _groups(rng: Generator, planted: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each element's group, and how many of each are planted."""
    groups = rng.permutation(len(planted)) % max(int(planted.sum() ** rng.random()), 2)
    return groups, np.bincount(groups, planted).astype(int)


def _partition(rng: Generator, planted: np.ndarray) -> Limits:
    groups, counts = _groups(rng, planted)
    return _rows(_members(groups), None, counts, lambda: ts.PartitionMatroid(groups, counts.tolist()))


def _quotas(rng: Generator, planted: np.ndarray) -> Limits:
    groups, counts = _groups(rng, planted)
    lows, highs = (counts * 0.8).round().astype(int), counts + 1
    return _rows(_members(groups), lows, highs, lambda: ts.Quotas(groups, lows.tolist(), highs.tolist()))


def _knapsack(rng: Generator, planted: np.ndarray) -> Limits:
    costs = rng.uniform(1, 20, len(planted))
    return _rows(costs[None], None, costs @ planted, lambda: ts.Knapsack(costs, costs @ planted))


def _packing(rng: Generator, planted: np.ndarray) -> Limits:
    A = rng.integers(1, 100, (int(rng.integers(2, 11)), len(planted)))
    return _rows(A, None, A @ planted, lambda: ts.Packing(A, A @ planted))


def _needs(rng: Generator, planted: np.ndarray) -> Limits:
    A = rng.gamma(1, 1, (int(rng.integers(1, 6)), len(planted)))
    return _rows(A, 0.9 * (A @ planted), None, lambda: ts.AtLeast(A, 0.9 * (A @ planted)))


def _set_cover(rng: Generator, planted: np.ndarray) -> Limits:
    A = _scattered(rng, len(planted), 2 * int(planted.sum()), 4).T.tocsr()
    needs = (A @ planted > 0).astype(float)
    return _rows(A, needs, None, lambda: ts.AtLeast(A, needs))


def _ends(rng: Generator, planted: np.ndarray) -> np.ndarray:
    """Of a bipartite graph in which the planted edges are a perfect matching."""
    ends = rng.integers(k := int(planted.sum()), size=(2, len(planted)))
    ends[:, planted] = np.arange(k), rng.permutation(k)
    return ends


def _matching(rng: Generator, planted: np.ndarray) -> Limits:
    left, right = _ends(rng, planted)
    rows = sparse.vstack([_members(left), _members(right)])
    return _rows(rows, None, 1, lambda: ts.Matching(np.c_[left, -1 - right].tolist()))


def _assignment(rng: Generator, planted: np.ndarray) -> Limits:
    left, right = _ends(rng, planted)
    rows = sparse.vstack([_members(left), _members(right)])
    return _rows(rows, 1, 1, lambda: ts.Quotas(left, 1, 1) & ts.Quotas(right, 1, 1))


def _balance(rng: Generator, planted: np.ndarray) -> Limits:
    A = rng.normal(size=(int(rng.integers(1, 4)), len(planted)))
    return _rows(A, A @ planted - 1, A @ planted + 1, lambda: ts.Linear(A, A @ planted - 1, A @ planted + 1))


def _exact_sum(rng: Generator, planted: np.ndarray) -> Limits:
    A = rng.integers(1, 1000, (1, len(planted)))
    return _rows(A, A @ planted, A @ planted, lambda: ts.Linear(A, A @ planted, A @ planted))


_WITH_LOWER_LIMITS: dict[str, Callable[..., Limits]] = {
    "exactly": _exactly,
    "quotas and exactly": _both(_quotas, _exactly),
    "quotas and a knapsack": _both(_quotas, _knapsack),
    "needs": _needs,
    "needs and a knapsack": _both(_needs, _knapsack),
    "set cover": _set_cover,
    "assignment": _assignment,
    "balance and exactly": _both(_balance, _exactly),
    "exact sum": _exact_sum,
}
LIMITS = {
    "none": _none,
    "cardinality": _at_most,
    "partition": _partition,
    "knapsack": _knapsack,
    "partition and a knapsack": _both(_partition, _knapsack),
    "packing": _packing,
    "matching": _matching,
    **_WITH_LOWER_LIMITS,
}
