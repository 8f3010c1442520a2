"""The solvers under lower limits, against enumeration and a MILP."""

import math
from functools import partial

import numpy as np
import pytest
import torch
from random_limits import mixture
from random_problems import KINDS
from scipy.optimize import LinearConstraint, milp
from truth import all_sets, host, numbers_of

import torchsubmod as ts
from torchsubmod.search.settings import PROGRAMS, STAGES

METHODS = [partial(ts.greedy, method=method) for method in ("lazy", "stochastic", "random")]


@pytest.fixture(autouse=True)
def little_effort(monkeypatch, short_pipeline):
    """Without enumeration, the search, the bounds and HiGHS do the work."""
    monkeypatch.setattr(STAGES, "ever_enumerated", -1)
    monkeypatch.setattr(STAGES, "least_work", 0)
    monkeypatch.setattr(PROGRAMS, "enumerated", -1)


def check_mixture(seed, device="cpu"):
    """Returns by how much `maximize` missed the optimum."""
    rng, n = np.random.default_rng(seed), 12
    f, limits = KINDS[rng.choice(list(KINDS))](rng, n), mixture(rng, n)
    f = f + ts.Modular(-2 * rng.random(n)) if rng.random() < 0.3 else f
    table, feasible, c = host(f(all_sets(n))), limits.allows(all_sets(n)), limits.c
    f = f.to(device)
    assert np.array_equal(host(c.is_feasible(torch.tensor(all_sets(n), device=device))), feasible)
    solvers = [*METHODS, partial(ts.greedy, fill=True), partial(ts.relax_and_round, samples=8), ts.maximize]
    if not feasible.any():
        for solve in solvers[3:]:
            with pytest.raises(ts.InfeasibleError, match="No set meets"):
                solve(f, c)
        return 0
    optimum = table[feasible].max()
    for solve in solvers:
        try:
            best = solve(f, c)
        except ts.InputError as error:
            if solve is solvers[4] and "no rounding" in str(error):
                continue
            raise
        assert feasible[numbers_of(best.mask)]
        assert sorted(best.indices.tolist()) == np.flatnonzero(host(best.mask)).tolist()
        assert best.value == pytest.approx(table[numbers_of(best.mask)], abs=1e-9)
        assert optimum - 1e-9 <= best.upper_bound < math.inf
        assert best.status != "optimal" or best.value >= optimum - 1e-5
        if best.gains is not None:
            assert float(best.gains.sum()) == pytest.approx(best.value, abs=1e-6)
        if solve is solvers[0] and best.guarantee and f.monotone:
            assert best.value >= best.guarantee * optimum - 1e-9
    return optimum - best.value


@pytest.mark.parametrize("seed", range(60))
def test_mixtures_against_enumeration(seed, device):
    assert check_mixture(seed, device) < 1e-9


def by_milp(weights, limits, integrality=1):
    rows = LinearConstraint(limits.rows, limits.lows, limits.highs)
    found = milp(-weights, integrality=integrality, bounds=(0, 1), constraints=rows, options={"mip_rel_gap": 0})
    return None if found.x is None else -found.fun


@pytest.mark.parametrize("seed", range(25))
def test_mixtures_against_a_milp(seed):
    rng, n = np.random.default_rng([1, seed]), 40
    weights, limits = rng.normal(size=n) - rng.choice([0, 3]), mixture(rng, n, is_linear=True)
    if (optimum := by_milp(weights, limits)) is None:
        with pytest.raises(ts.InfeasibleError):
            ts.maximize(ts.Modular(weights), limits.c)
        return
    best = ts.maximize(ts.Modular(weights), limits.c)
    assert limits.allows(host(best.mask))
    assert best.value == pytest.approx(optimum)
    assert optimum - 1e-9 <= best.upper_bound <= by_milp(weights, limits, integrality=0) + 1e-6
