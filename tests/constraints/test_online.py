"""Every constraint's online schemes. The checks use Hoeffding's inequality, with 1e-6 false alarms in each test."""

import itertools
import math

import numpy as np
import pytest
import torch
from registry import CONSTRAINTS, OBJECTIVES, N, tight_point
from truth import FALSE_ALARM, chances, hoeffding, host, numbers_of

import torchsubmod as ts
from torchsubmod.constraints.schemes.online import fixed_order

STREAMS = 20_000


@pytest.fixture(autouse=True)
def few_streams(monkeypatch):
    monkeypatch.setattr(fixed_order, "_BUILDING_STREAMS", 2**11)
    monkeypatch.setattr(fixed_order, "_CERTIFYING_STREAMS", 2**14)


def arrive(scheme, active, arrivals):
    """`arrivals` has an element, or a row of them, for each step."""
    run, streams = scheme.start(len(active)), torch.arange(len(active), device=active.device)
    answers = torch.zeros_like(active)
    for element in arrivals:
        answers[streams, element] = run.offer(element, active[streams, element])
    assert torch.equal(answers, run.accepted)
    return host(answers)


def draws_with_one_forced(x, count, rng):
    """Stream s holds the element s mod n for sure, so that its fate there is a trial of its balance."""
    active, forced = rng.random((count, len(x))) < x, np.arange(count) % len(x)
    active[np.arange(count), forced] = True
    return active, forced


def assert_balanced(scheme, kept, forced, checks=1):
    for element in np.flatnonzero(host(scheme.x)):
        trials = kept[forced == element, element]
        assert trials.mean() >= float(scheme.balance[element]) - hoeffding(len(trials), checks * kept.shape[1])


@pytest.mark.parametrize(("order", "b"), [("any", 0.25), ("any", 1.0), ("fixed", 1.0), ("random", 1.0)])
@pytest.mark.parametrize("name", [name for name, case in CONSTRAINTS.items() if case.n])
def test_feasible_and_balanced(name, order, b, device):
    case, rng = CONSTRAINTS[name], np.random.default_rng(0)
    x = tight_point(c := case.build(), rng, b)
    scheme = c.online_scheme(torch.tensor(x, device=device), b, order)
    active, forced = draws_with_one_forced(x, STREAMS // (1 if device == "cpu" else 10), rng)
    shuffled = torch.tensor(rng.random((case.n, len(active))).argsort(0), device=device)
    arrivals = {"any": range(case.n)[::-1], "fixed": range(case.n), "random": shuffled}[order]
    kept = arrive(scheme, torch.tensor(active, device=device), arrivals)
    assert case.feasible[numbers_of(kept)].all()
    assert not (kept & ~(active & (x > 0))).any()
    assert scheme.c > 0
    assert scheme.order in (order, "any")
    assert_balanced(scheme, kept, forced)


TRIANGLE = ts.GraphicMatroid([(0, 1), (0, 1), (1, 2), (0, 2)])
SMALL = {
    "rank one": (ts.Cardinality(4, 1), [0.45, 0.02, 0.02, 0.01]),
    "matching": (ts.Matching([(0, 1), (1, 2), (2, 3), (0, 3)]), [0.02, 0.48, 0.02, 0.48]),
    "knapsack": (ts.Knapsack([1, 0.51, 0.5, 0.05], 1), [0.1, 0.3, 0.4, 0.5]),
    "graphic": (TRIANGLE, [0.45, 0.05, 0.25, 0.25]),
    "both": (TRIANGLE & ts.Knapsack([3, 2, 1, 1], 4), [0.3, 0.1, 0.25, 0.25]),
}


@pytest.mark.parametrize("name", SMALL)
def test_every_order(name, device):
    (c, x), rng = SMALL[name], np.random.default_rng(0)
    scheme = c.online_scheme(torch.tensor(x, dtype=torch.float64, device=device), b=0.5)
    for arrivals in itertools.permutations(range(4)):
        active, forced = draws_with_one_forced(np.array(x), STREAMS, rng)
        kept = arrive(scheme, torch.tensor(active, device=device), arrivals)
        assert c.is_feasible(kept).all()
        assert_balanced(scheme, kept, forced, checks=24)


@pytest.mark.parametrize("order", ["any", "fixed", "random"])
@pytest.mark.parametrize("name", ["rank-one", "knapsack", "matching", "graphic"])
def test_nothing_depends_on_later_arrivals(name, order, device):
    c, rng = CONSTRAINTS[name].build(), np.random.default_rng(0)
    x, active = (torch.tensor(own, device=device) for own in (tight_point(c, rng), rng.random((300, N)) < 0.5))
    changed = torch.cat([active[:, :4], ~active[:, 4:]], 1)
    first, second = (arrive(c.online_scheme(x, order=order, seed=3), own, range(N)) for own in (active, changed))
    assert (first[:, :4] == second[:, :4]).all()
    assert first[:, :4].any()


@pytest.mark.parametrize("name", ["partition", "knapsack", "graphic", "quotas-and-budget"])
def test_any_order_keeps_c_of_a_monotone_value(name):
    c, table = CONSTRAINTS[name].build(), OBJECTIVES["facility"].table
    scheme = c.online_scheme(x := tight_point(c, np.random.default_rng(0), 0.3), 0.3)
    mean = table[numbers_of(scheme(scheme.sample(STREAMS)))].mean()
    assert mean >= scheme.c * chances(x) @ table - table.max() * hoeffding(STREAMS, 1)


def hat(count):
    """One edge beside many paths of two, which span it almost surely."""
    edges = [("u", "v"), *((end, k) for k in range(count) for end in "uv")]
    return ts.GraphicMatroid(edges), [0.01, *[0.25] * (2 * count)]


def nested(depth):
    return ts.LaminarMatroid(4 * depth, [range(4 * k) for k in range(1, depth + 1)], range(1, depth + 1))


STAR = ts.Matching([*(("u", k) for k in range(20)), *(("v", -1 - k) for k in range(20)), ("u", "v")])
PUBLISHED = {
    "one unit": (ts.Cardinality(2, 1), [0.999, 0.001], 1, "fixed", 0.5, 0.501),
    "two units": (ts.Cardinality(400, 2), [2 / 400] * 400, 1, "fixed", 0.614, 0.617),
    "three units": (ts.Cardinality(400, 3), [3 / 400] * 400, 1, "fixed", 0.674, 0.677),
    "rank one at random": (ts.Cardinality(50, 1), [0.02] * 50, 1, "random", 0.632, 0.633),
    "matching": (STAR, [0.0249] * 40 + [0.001], 0.5, "any", math.exp(-1), 0.38),
    "matching, thinned": (STAR, [0.0499] * 40 + [0.001], 1, "any", 0.183, 0.19),
    "matching at random": (STAR, [0.0499] * 40 + [0.001], 1, "random", 0.432, 0.44),
    "matching by index": (STAR, [0.0499] * 40 + [0.001], 1, "fixed", 0.337 - 0.02, 0.45),
    "knapsack": (ts.Knapsack([1, 0.1, 0.4], 1), [0.1, 0.2, 0.2], 0.2, "any", 0.375, 0.45),
    "knapsack by index": (ts.Knapsack([0.001, *[0.501] * 40, 1], 1), [1, *[0.049] * 40, 0.015], 1, "fixed", 0.28, 0.33),
    "a small hat": (*hat(5), 0.5, "any", 0.5, 0.5),
    "a large hat": (*hat(20), 0.5, "any", 0.48, 0.5),
    "nested quotas": (nested(3), [0.125] * 12, 0.5, "any", 0.5, 0.6),
}


@pytest.mark.parametrize("name", PUBLISHED)
def test_the_published_balances(name):
    c, x, b, order, least, most = PUBLISHED[name]
    scheme = c.online_scheme(x, b, order)
    assert least - 1e-8 <= scheme.c <= most + 1e-8
    assert (ts.measure_balance(scheme, STREAMS, confidence=1 - FALSE_ALARM).upper >= scheme.balance).all()


@pytest.mark.parametrize("order", ["any", "fixed", "random"])
@pytest.mark.parametrize("seed", range(10))
def test_loads_on_the_edge_of_a_budget(seed, order):
    """All the costs add up to the budget with its slack, give or take what depends on the order of adding."""
    rng = np.random.default_rng(seed)
    costs = rng.random(12) + 1 if seed % 2 else np.full(12, rng.random())
    for budget in costs.sum() / (1 + 2.0**-40) * (1 + 2.0**-52 * np.arange(-2, 3)):
        scheme = (c := ts.Knapsack(costs, budget)).online_scheme(np.full(12, 0.2), 1, order)
        assert c.is_feasible(scheme(np.ones((100, 12), dtype=bool))).all()


@pytest.mark.parametrize("costs", [[0.1] * 10, [0.7, 0.2, 0.1], [2**40 + 1, 2**40 - 1], [1e-300, 2e-300]])
def test_what_just_fits_is_accepted(costs):
    scheme = ts.Knapsack([*costs, sum(costs)], sum(costs)).online_scheme([1e-6] * (len(costs) + 1), order="fixed")
    assert scheme([[True] * len(costs) + [False]] * 50)[:, :-1].all(1).any()


@pytest.mark.parametrize("starts_inside", [False, True])
def test_a_run_goes_on_across_inference_mode(starts_inside):
    with torch.inference_mode(starts_inside):
        run = ts.Cardinality(2, 2).online_scheme([1, 1]).start(1)
    for element, is_inside in enumerate([True, False]):
        with torch.inference_mode(is_inside):
            run.offer([element], [True])
    assert run.accepted.all()


def test_mistakes():
    class Own(ts.Cardinality):
        def is_feasible(self, mask):
            return super().is_feasible(mask)

    c, x = ts.Cardinality(3, 1), [0.3] * 3
    run = c.online_scheme(x, order="fixed").start(2)
    run.offer(1, [True, False])
    anywhere = c.online_scheme(x).start(2)
    anywhere.offer([0, 1], [False, False])
    for call, message in [
        (lambda: run.offer(1, [True, True]), "has arrived before"),
        (lambda: run.offer(0, [True, True]), "the fixed order is by index"),
        (lambda: run.offer(3, [True, True]), "must be below 3"),
        (lambda: run.offer(2, [True]), "active has shape"),
        (lambda: run.offer([2, 2], [True, True]), "unless the order is fixed"),
        (lambda: anywhere.offer([2, 1], [True, True]), "has arrived before"),
        (lambda: anywhere.offer(0, [True, True]), "has arrived before"),
        (lambda: c.online_scheme(x, order="sorted"), "order is 'sorted'"),
        (lambda: c.online_scheme([0.5] * 3), "outside bP"),
        (lambda: ts.Exactly(3, 1).online_scheme(x), "has lower limits"),
        (lambda: (Own(3, 1) & c).online_scheme(x), "neither linear nor a matroid"),
    ]:
        with pytest.raises(ts.InputError, match=message):
            call()
    assert run.offer(2, [False, False]).tolist() == [False, False]
