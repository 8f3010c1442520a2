"""Each cell of the manual's table of greedy's ratios, on an instance that leaves it little to spare.

Means are held by Hoeffding's inequality, with 1e-6 false alarms in each test.
"""

import functools
import math
import operator

import numpy as np
import pytest
from truth import all_sets, hoeffding, host, numbers_of

import torchsubmod as ts
from torchsubmod.search.greedy_passes import Greedy
from torchsubmod.search.problem import Problem

RUNS, BY_NOSE = 400, 1.0001


def layers(parts, count, share):
    """Coverage in which the first `parts` sets make up 1, and each of `count` others takes a share of what is left."""
    weights = np.append(share * (1 - share) ** np.arange(count), (1 - share) ** count) / parts
    columns, rows = np.kron(np.eye(parts), np.ones(count + 1)), np.tile(np.eye(count, count + 1), parts)
    return np.vstack([columns, rows]), np.tile(weights, parts)


def grid(k):
    return ts.Coverage(*layers(k, k, BY_NOSE / k)), ts.Cardinality(2 * k, k), 1


def blocker(p):
    """The first element conflicts with each of the next p, and the last with none."""
    stars = ([("hub", 0 if i == k else i) for i in range(p + 2)] for k in range(1, p + 1))
    return functools.reduce(operator.and_, map(ts.GraphicMatroid, stars))


def blocked_cover(p):
    """The first element also covers what the last does."""
    incidence = np.eye(p + 2)
    incidence[0, -1] = 1
    return ts.Coverage(incidence, [BY_NOSE - 1, *[1] * (p + 1)]), blocker(p), p + 1


def crumbs():
    """Crumbs fill two thirds of the budget for 0.493, and the one large gain takes all of it for 0.34."""
    incidence, weights = layers(3, 20, BY_NOSE * 0.0334)
    incidence = np.pad(incidence, (0, 1))
    incidence[-1, -1] = 1
    return ts.Coverage(incidence, [*weights, 0.34]), ts.Knapsack([*[1 / 3] * 3, *[0.0334] * 20, 1], 1), 1


def hub(leaves=30):
    """A cut in which the best single element is worth 1.1, and spoils all the others."""
    arcs = np.zeros((leaves + 2, leaves + 2))
    arcs[2:, 0], arcs[0, 1] = 1, 1.1
    return ts.GraphCut(arcs)


def needles(n, k):
    return ts.Modular([1e-9] * (n - k) + [1] * k), ts.Cardinality(n, k), k


ROOMY, HALVES = ts.Cardinality(32, 30), ts.PartitionMatroid(np.arange(32) % 2, 15)
#: The problem with its optimum, the method, the ratio, and a share of the optimum that it must stay below.
EVERY_RUN = {
    "none, modular": ((ts.Modular([1, 0, 2]), None, 3), "lazy", 1, 1),
    "none, monotone": ((grid(5)[0], None, 1), "lazy", 1, 1),
    "cardinality, modular": (needles(9, 3), "lazy", 1, 1),
    "cardinality, monotone": (grid(20), "lazy", 1 - 1 / math.e, 0.642),
    **{
        f"{p} matroids, modular": ((ts.Modular([BY_NOSE, *[1] * p, 0]), blocker(p), p), "lazy", 1 / p, 1.001 / p)
        for p in (1, 2, 3)
    },
    **{f"{p} matroids, monotone": (blocked_cover(p), "lazy", 1 / (p + 1), 1.001 / (p + 1)) for p in (1, 2, 3)},
    "1 matroid, non-negative": ((hub(), ROOMY, 30), "simultaneous", 1 / 4, 1),
    "2 matroids, non-negative": ((hub(), ROOMY & HALVES, 30), "lazy", 2 / 9, 1),
    "3 matroids, non-negative": ((hub(), ROOMY & HALVES & HALVES, 30), "lazy", 3 / 16, 1),
    "knapsack, modular": ((ts.Modular([1.02, 1, 1]), ts.Knapsack([1.01, 1, 1], 2), 2), "lazy", 1 / 2, 0.51),
    "knapsack, monotone": (crumbs(), "lazy", 1 / 2, 0.66),
}
ON_AVERAGE = {
    "none, non-negative": ((hub(), None, 30), "lazy", 1 / 2),
    "stochastic, modular": (needles(1000, 10), "stochastic", 0.99 - 1 / math.e),
    "stochastic, monotone": (grid(6), "stochastic", 0.99 - 1 / math.e),
    "random, modular": (needles(100, 10), "random", 1 - 1 / math.e),
    "random, monotone": (
        (ts.Coverage(np.eye(40), [1e-9] * 30 + [1] * 10), *needles(40, 10)[1:]),
        "random",
        1 - 1 / math.e,
    ),
    "random, non-negative": ((hub(10), ts.Cardinality(12, 10), 10), "random", 1 / math.e),
}


@pytest.mark.parametrize("name", EVERY_RUN)
def test_the_ratios_of_every_run(name):
    (f, c, optimum), method, ratio, at_most = EVERY_RUN[name]
    best = ts.greedy(f, c, method=method)
    assert best.guarantee == pytest.approx(ratio)
    assert ratio - 1e-6 <= best.value / optimum <= at_most + 1e-6


@pytest.mark.parametrize("name", ON_AVERAGE)
def test_the_ratios_in_expectation(name):
    (f, c, optimum), method, ratio = ON_AVERAGE[name]
    runs = [ts.greedy(f, c, method=method, seed=seed) for seed in range(RUNS)]
    assert [run.guarantee for run in runs] == pytest.approx([ratio] * RUNS, abs=1e-6)
    assert np.mean([run.value for run in runs]) / optimum >= ratio - hoeffding(RUNS, 1)


@pytest.mark.parametrize("c", [ROOMY, HALVES])
def test_under_one_matroid_the_picks_stay_and_the_ratio_gives_way(c):
    best = ts.greedy(hub(), c)
    assert best.indices.tolist() == [0]
    assert best.guarantee == pytest.approx(1.1 / 30 / 4)


def random_cover(rng, n):
    incidence, weights = rng.random((n, 2 * n)) < rng.random((n, 1)) / 2, rng.random(2 * n)
    return ts.Coverage(incidence, weights), (all_sets(n).astype(float) @ incidence > 0) @ weights


@pytest.mark.parametrize("seed", range(40))
@pytest.mark.on_sim(first=6)
def test_no_prefix_by_gain_per_cost_is_better_with_one_more(seed, device):
    n, rng = 9, np.random.default_rng(seed)
    (f, table), costs, included = random_cover(rng, n), rng.random(n) ** 2 + 0.01, [0] * (seed % 2)
    fits, number, reached = all_sets(n) @ costs <= 1.1, seed % 2, 0.0
    while joining := [i for i in range(n) if not number >> i & 1 and fits[number | 1 << i]]:
        reached = max(reached, *(table[number | 1 << i] for i in joining))
        number |= 1 << max(joining, key=lambda i: (table[number | 1 << i] - table[number]) / costs[i])
    budget = ts.Knapsack(costs, 1.1) if seed % 3 else ts.Packing([costs, costs / 100], 1.1)
    best = ts.greedy(f.to(device), budget & ts.Fixed(n, included) if included else budget)
    assert fits[numbers_of(best.mask)]
    assert best.guarantee >= 0.5
    assert best.value >= reached - 1e-12
    assert host(best.gains).sum() == pytest.approx(best.value)


@pytest.mark.parametrize("seed", range(20))
@pytest.mark.on_sim(first=3)
def test_simultaneous_greedy_against_a_plain_loop(seed, device):
    n, rng, p = 9, np.random.default_rng(seed), 1 + seed % 3
    arcs, sets, groups = rng.random((n, n)) ** 4, all_sets(n), rng.integers(0, 2, (p, n))
    table = ((sets @ arcs) * ~sets).sum(1)
    fits = np.all([sets[:, own == label].sum(1) <= 2 for own in groups for label in (0, 1)], 0)
    numbers = [0] * (p + 1)
    while True:
        pairs = [(k, i) for k in range(p + 1) for i in range(n) if not sum(numbers) >> i & 1]
        gains = [(table[numbers[k] | 1 << i] - table[numbers[k]]) * fits[numbers[k] | 1 << i] for k, i in pairs]
        if max(gains, default=0) <= 0:
            break
        k, i = pairs[np.argmax(gains)]
        numbers[k] |= 1 << i
    c = ts.Matching([list(enumerate(own)) for own in groups.T.tolist()], 2)
    best = ts.greedy(ts.GraphCut(arcs).to(device), c, method="simultaneous")
    assert fits[numbers_of(best.mask)]
    assert best.value >= table[numbers].max() - 1e-12
    assert best.value >= best.guarantee * table[fits].max()


@pytest.mark.parametrize("seed", range(30))
@pytest.mark.on_sim(first=9)
def test_distorted_greedy_keeps_its_promise(seed, device):
    n, rng, k = 9, np.random.default_rng(seed), 1 + seed % 9
    g, table = random_cover(rng, n)
    costs, sets = table[1 << np.arange(n)] * rng.random(n) ** 0.5, all_sets(n)
    run = Greedy(Problem((g + ts.Modular(-costs)).to(device), ts.Cardinality(n, k), seed=0))
    run.distorted()
    number = numbers_of(run.passes[0].chosen())
    assert sets[number].sum() <= k
    assert (table - sets @ costs)[number] >= ((1 - 1 / math.e) * table - sets @ costs)[sets.sum(1) <= k].max() - 1e-12


def test_maximize_starts_from_distorted_greedy():
    """One element covers all 40 items, and is barely worth its cost. The others cover one each for next to nothing."""
    f = ts.Coverage(np.vstack([np.ones(40), np.eye(40)])) + ts.Modular([-39] + [-0.1] * 40)
    c = ts.Cardinality(41, 30)
    assert ts.greedy(f, c).value == pytest.approx(1)
    (run := Greedy(Problem(f, c, seed=0))).distorted()
    assert float(f(run.passes[0].chosen())) == pytest.approx(27)
    assert "distorted greedy" in [stage.name for stage in ts.maximize(f, c).stages]
