"""`relax_and_round` from end to end."""

import dataclasses
import math
import random

import numpy as np
import pytest
import torch
from registry import CONSTRAINTS, OBJECTIVES, BrokenPair, N, cardinality, knapsack
from truth import all_sets, hoeffding, host, numbers_of

import torchsubmod as ts
from torchsubmod.bounds.modular import modular_bound
from torchsubmod.constraints.schemes.dependent import DependentRounding
from torchsubmod.search.problem import Problem

SAMPLES = 20_000


def check_solution(case, limits, device, dtype=torch.float64, **options):
    """The mean is held to the guarantee by Hoeffding's inequality: 1e-6 false alarms."""
    options = {"samples": SAMPLES, "steps": 20, **options}
    best = ts.relax_and_round(case.build().to(device, dtype), limits.build(), **options)
    optimum, rounding = case.table[limits.feasible].max(), 1e-5 if dtype == torch.float32 else 1e-12
    assert best.mask.device.type == best.indices.device.type == device
    assert best.indices.tolist() == np.flatnonzero(host(best.mask)).tolist()
    assert limits.feasible[numbers_of(best.mask)]
    assert best.value == pytest.approx(case.table[numbers_of(best.mask)], abs=rounding)
    assert best.rounding.mean - rounding <= best.value <= best.upper_bound
    assert optimum - rounding <= best.upper_bound < math.inf
    assert (best.guarantee is None) == (case.table.min() < -1e-12 or not limits.proven)
    assert best.rounding.mean >= optimum * ((best.guarantee or 0) - hoeffding(options["samples"], 1)) - rounding
    return best


@pytest.mark.parametrize("name", OBJECTIVES)
@pytest.mark.on_sim(one_for_each="name")
def test_every_objective(name, device, dtype):
    case = OBJECTIVES[name]
    limits = cardinality(case.n, 3) & knapsack(list(range(case.n)), 9)
    check_solution(case, limits, device, dtype, samples=2000 if case.n > 3 else 50, steps=5)


@pytest.mark.parametrize("objective", ["modular", "coverage-sparse", "cut-directed"])
@pytest.mark.parametrize("name", [name for name, limits in CONSTRAINTS.items() if limits.n == N])
@pytest.mark.on_sim(one_for_each="name")
def test_every_constraint(name, objective, device):
    check_solution(OBJECTIVES[objective], CONSTRAINTS[name], device)


@pytest.mark.parametrize("algorithm", ["measured", "aided", "repeated", "restricted", "general"])
def test_other_algorithms(algorithm, device):
    best = check_solution(OBJECTIVES["cut"], CONSTRAINTS["quotas-and-budget"], device, algorithm=algorithm, steps=None)
    assert best.guarantee == pytest.approx(best.relaxation.guarantee * best.rounding.balance)


@pytest.mark.parametrize("objective", [name for name, case in OBJECTIVES.items() if case.n == N])
def test_the_bound_holds_from_any_set(objective):
    case, rng = OBJECTIVES[objective], np.random.default_rng(0)
    for name in ("k-above-n", "cardinality", "knapsack", "packing"):
        f, c, optimum = case.build(), CONSTRAINTS[name].build(), case.table[CONSTRAINTS[name].feasible].max()
        assert all(
            modular_bound(Problem(f, c, 0), torch.tensor(mask)) >= optimum for mask in rng.choice(all_sets(N), 6)
        )


def test_known_guarantees():
    f, c = ts.FacilityLocation(np.eye(6)), ts.Cardinality(6, 1)
    assert ts.relax_and_round(f, c).guarantee == pytest.approx(1 - 1 / math.e)
    contended = ts.relax_and_round(f, c, rounding="contention")
    assert contended.guarantee == pytest.approx((1 - 1 / math.e) * (1 - (5 / 6) ** 6))
    assert ts.relax_and_round(ts.Modular(np.ones(6)), ts.Knapsack(np.ones(6), 1)).guarantee == pytest.approx(1 / 8)
    assert ts.relax_and_round(f, ts.Knapsack(np.ones(6), 1), b=1).guarantee is None
    assert ts.relax_and_round(ts.GraphCut(np.ones((6, 6))), c, algorithm="local").guarantee is None


def test_a_large_oracle_must_promise_not_to_be_negative():
    def hump(masks):
        return masks.sum(-1) * (~masks).sum(-1)

    assert ts.relax_and_round(ts.Oracle(hump, 13), steps=3).guarantee is None
    assert ts.relax_and_round(ts.Oracle(hump, 13, nonnegative=True), steps=3).guarantee == 0.385


@pytest.mark.parametrize(
    ("weights", "c", "indices"),
    [
        ([], None, []),
        ([2], None, [0]),
        ([-2], None, []),
        ([1, -1, 2], None, [0, 2]),
        ([1, -1] * 50, None, [*range(0, 100, 2)]),
        ([1, 2, 3], ts.Cardinality(3, 0), []),
        ([1, 2, 3], ts.Cardinality(3, 7), [0, 1, 2]),
        ([1, 2, 3], ts.Knapsack([0, 0, 0], 0), [0, 1, 2]),
        ([1, 99, 3], ts.Knapsack([0, 5, 1], 4), [0, 2]),
        ([1, 2, 3], ts.Knapsack([12, 12, 12], 5), []),
        ([1, 2, 3], ts.PartitionMatroid([0, 0, 1], 1), [1, 2]),
    ],
)
def test_plain_cases_are_solved_and_proved(weights, c, indices, device):
    best = ts.relax_and_round(ts.Modular(weights).to(device), c)
    assert (best.indices.tolist(), best.status) == (indices, "optimal")
    assert best.gap < 1e-6


def test_the_value_is_decided_in_float64(device):
    weights = torch.tensor([2.0**24, 1, 1], device=device)
    best = ts.relax_and_round(ts.Modular(weights) + ts.FacilityLocation(weights.diag()))
    assert best.upper_bound >= best.value == 2**25 + 4


def test_the_best_is_kept_across_chunks(chunk_budget, monkeypatch):
    chunk_budget(3 * N)
    seen = []

    f, draw = ts.FacilityLocation(np.random.default_rng(0).random((N, 9))), DependentRounding.draw

    def recorded(*arguments):
        seen.extend(f(sets := draw(*arguments)).tolist())
        return sets

    monkeypatch.setattr(DependentRounding, "draw", recorded)
    best = ts.relax_and_round(f, ts.Cardinality(N, 3), samples=100, fill=False)
    assert len(seen) == 100
    assert best.rounding.values.tolist() == f(best.rounding.masks).tolist() == seen
    assert (best.value, best.rounding.mean) == pytest.approx((max(seen), np.mean(seen)))


@pytest.mark.parametrize("name", ["packing", "tree-demands", "budget-and-matroids", "conflicts"])
def test_filling_keeps_the_guarantee_and_leaves_no_room(name, device):
    f, c = OBJECTIVES["features"].build().to(device), CONSTRAINTS[name].build()
    options = {"samples": 2, "steps": 5}
    default, plain = ts.relax_and_round(f, c, **options), ts.relax_and_round(f, c, fill=False, **options)
    assert (default.guarantee, default.rounding, default.stages[1].value) == (
        plain.guarantee,
        plain.rounding,
        plain.value,
    )
    assert [stage.name for stage in ts.relax_and_round(f, c, b=0.1, **options).stages] == ["relax", "round", "bound"]
    for found in default, ts.relax_and_round(f, c, b=0.1, fill=True, **options):
        larger = host(found.mask) | np.eye(N, dtype=bool)[~host(found.mask)]
        assert (host(f(larger))[host(c.is_feasible(larger))] <= found.value + 1e-12).all()
    assert default.value >= plain.value


def test_one_seed_gives_one_result_and_leaves_global_state_alone():
    def state():
        return torch.get_rng_state().tolist(), np.random.get_state()[1].tolist(), random.getstate()

    f, c = OBJECTIVES["sum"].build(), CONSTRAINTS["three-parts"].build()
    before = state()
    runs = [ts.relax_and_round(f, c, seed=seed, gradient_samples=20, steps=10, samples=50) for seed in (1, 2, 1)]
    assert state() == before
    assert runs[0].rounding == runs[2].rounding != runs[1].rounding
    assert torch.equal(runs[0].mask, runs[2].mask)


def test_an_objective_that_is_being_learned_is_left_as_it_was():
    similarity = torch.nn.Parameter(torch.eye(4))
    f = ts.FacilityLocation(similarity)
    assert ts.relax_and_round(f, ts.Cardinality(4, 2)).value == 2
    assert next(f.parameters()) is similarity
    assert (similarity.grad, similarity.dtype, similarity.requires_grad) == (None, torch.float32, True)


def test_a_function_that_contradicts_the_bound_gets_none():
    with pytest.warns(UserWarning, match="not submodular") as caught:
        best = ts.relax_and_round(ts.Oracle(lambda masks: masks.sum(-1) ** 2, 5, monotone=True), ts.Cardinality(5, 3))
    assert caught[0].filename == __file__
    assert (best.value, best.upper_bound, best.gap) == (9, math.inf, 1)
    assert (best.guarantee, best.status) == (None, "not_submodular")


def test_a_faulty_scheme_never_yields_an_infeasible_set():
    with pytest.raises(ts.SolverError, match="does not allow"):
        ts.relax_and_round(ts.Coverage(np.eye(2)), BrokenPair(), algorithm="measured")


def test_the_solution_is_frozen_and_prints_briefly(capsys):
    best = ts.relax_and_round(ts.Modular(np.arange(1000)), ts.Cardinality(1000, 500))
    assert capsys.readouterr() == ("", "")
    assert [stage.name for stage in best.stages] == ["relax", "round", "fill", "bound"]
    assert "500 of 1,000 elements, optimal" in str(best)
    assert "374,750" in str(best)
    assert len(str(best)) < 400
    with pytest.raises(dataclasses.FrozenInstanceError):
        best.value = 0


def test_progress_goes_to_standard_error(capsys):
    ts.relax_and_round(ts.Coverage(np.eye(3)), progress=True)
    out, err = capsys.readouterr()
    assert not out
    assert "relax: 100%" in err
    assert "round: 100%" in err


@pytest.mark.parametrize("seed", range(20))
def test_cancellation_refutes_nothing(seed):
    """Values near 0 that are differences of large ones carry errors far above their own size."""
    rng = np.random.default_rng(seed)
    weights = rng.random(30) * 1e6
    for f in (ts.Modular(weights).given(range(25)), ts.FacilityLocation(np.diag(weights)) + ts.Modular(-weights)):
        assert ts.find_counterexample(f, trials=50) is None
        assert ts.relax_and_round(f, ts.Cardinality(30, 3), steps=2, samples=8).status != "not_submodular"
        assert ts.relax_and_round(f, ts.Cardinality(30, 0), steps=2, samples=8).status == "optimal"
