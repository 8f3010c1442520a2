"""A user's function is asked for no set twice, and for no more sets than it allows."""

import sys

import numpy as np
import pytest
import torch
from random_limits import mixture
from random_problems import KINDS, LIMITS
from truth import all_sets, host, numbers_of

import torchsubmod as ts
from torchsubmod.constraints.reduction import down_closed_part


class Counted(ts.SetFunction):
    def __init__(self, f):
        super().__init__(f.n)
        self._values, self.monotone, self.asked = f.__call__, f.monotone, []

    def forward(self, mask):
        self.asked += map(bytes, host(mask).reshape(-1, self.n))
        return self._values(mask.cpu()).to(mask.device)

    def sets(self):
        assert len(self.asked) == len(set(self.asked))
        return np.frombuffer(b"".join(self.asked), bool).reshape(-1, self.n).copy()


FORMS = {
    "subclass": lambda own: own,
    "oracle": lambda own: ts.Oracle(own.forward, own.n, own.monotone),
    "one at a time": lambda own: ts.Oracle(own.forward, own.n, own.monotone, batched=False),
    "sum": lambda own: 2 * own - ts.Modular(np.linspace(0, 0.1, own.n)),
    "given": lambda own: own.given([1]) + own,
}
CALLS = {
    "maximize": ts.maximize,
    "timed": lambda f, c: ts.maximize(f, c, time_limit=0.1),
    "greedy": ts.greedy,
    "relax_and_round": lambda f, c: ts.relax_and_round(f, c, steps=3, gradient_samples=8),
    "alternatives": lambda f, c: ts.alternatives(f, c, 2, time_limit=0.2),
    "explain": lambda f, c: ts.explain(f, c, [2, 3]),
    "cover": lambda f, c: ts.cover(f, 1, c=c) if isinstance(f, Counted | ts.Oracle) else ts.greedy(f),
}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("call", CALLS)
def test_no_set_is_asked_for_twice(form, call, short_pipeline):
    own = Counted(KINDS["facility"](np.random.default_rng(0), 14))
    CALLS[call](FORMS[form](own), ts.Cardinality(14, 4))
    assert len(own.sets()) > 14


def test_each_call_asks_anew_and_long_masks_are_told_apart():
    weights = torch.zeros(600, dtype=torch.float64)
    f = ts.Oracle(lambda masks: masks.double() @ weights, 600, monotone=True)
    for best in 599, 3:
        weights[best] = weights.max() + 1
        assert ts.greedy(f, ts.Cardinality(600, 1)).indices.tolist() == [best]


@pytest.mark.on_sim(first=6)
@pytest.mark.parametrize("seed", range(60))
def test_the_limit_holds_and_so_does_the_bound(seed, device):
    rng, n, sets = np.random.default_rng(seed), 11, all_sets(11)
    own, most = Counted(KINDS[list(KINDS)[seed % 11]](rng, n)), int(rng.choice([4, 12, 40, 100, 3000]))
    f = FORMS[list(FORMS)[seed % 5]](own).to(device)
    while not (
        fits := (c := mixture(rng, n).c if seed % 2 else LIMITS[rng.choice(list(LIMITS))](rng, n))
        .is_feasible(sets)
        .numpy()
    ).any():
        pass
    values, own.asked = host(f(sets)), []
    start = sets[rng.integers(len(sets))] if seed % 3 == 0 else None
    found = ts.maximize(f, c, start=start, max_evaluations=most)
    asked, at = own.sets(), numbers_of(found.mask)
    assert len(asked) <= most
    if seed % 5 == 4:
        asked[:, 1] = False
    assert down_closed_part(c).is_feasible(asked).all()
    assert fits[at]
    assert found.value == pytest.approx(values[at])
    assert found.upper_bound >= values[fits].max() - 1e-9
    assert (found.status == "optimal") >= (most == 3000 and seed % 5 != 4)
    assert (
        start is None
        or not fits[numbers_of(torch.tensor(start))]
        or found.value >= values[numbers_of(torch.tensor(start))]
    )


@pytest.mark.parametrize("kind", ["coverage", "facility", "features"])
def test_enough_evaluations_do_as_well_as_greedy(kind):
    own, c = Counted(g := KINDS[kind](np.random.default_rng(0), 50)), ts.Cardinality(50, 6)
    found = ts.maximize(own, c, max_evaluations=400)
    assert ts.greedy(g, c).value - 1e-9 <= found.value <= found.upper_bound < 2 * found.value


def test_one_evaluation_gives_a_set():
    own = Counted(ts.Modular(np.ones(30)))
    assert ts.maximize(own, ts.Exactly(30, 5), max_evaluations=1).value == 5
    assert len(own.sets()) == 1


def test_gains_that_grow_withdraw_the_bound():
    weights = torch.linspace(1, 2, 30, dtype=torch.float64)
    with pytest.warns(UserWarning, match="not submodular"):
        found = ts.maximize(
            ts.Oracle(lambda masks: (masks * weights).sum(-1) ** 2, 30), ts.Cardinality(30, 4), max_evaluations=300
        )
    assert (found.indices.tolist(), found.upper_bound, found.status) == ([26, 27, 28, 29], np.inf, "not_submodular")


@pytest.mark.filterwarnings("ignore:f is not submodular")
@pytest.mark.parametrize("evaluations", [102, 200, 300, 1000])
def test_one_evaluation_for_each_element_finds_those_that_pay(evaluations):
    scores = torch.tensor(np.random.default_rng(0).normal(size=100))
    f = ts.Oracle(lambda masks: masks.double() @ scores + 1e-3 * masks.sum(-1) ** 2, 100)
    assert ts.maximize(f, max_evaluations=evaluations).value > 0.97 * f(scores > 0)


def test_a_time_limit_counts_as_fewer_evaluations(monkeypatch):
    own = Counted(ts.FeatureBased(np.random.default_rng(0).random((200, 3))))
    for module in "_core.stopping", "search.frugal", "solvers.call", "solvers.maximize":
        monkeypatch.setattr(sys.modules[f"torchsubmod.{module}"], "seconds_now", lambda: len(own.asked) / 50)
    found = ts.maximize(own, ts.Cardinality(200, 10), max_evaluations=1000, time_limit=2)
    assert len(found.indices) == 10
    assert len(own.asked) < 200


def test_no_bound_rests_on_a_premise_that_was_never_tried():
    f = ts.Oracle(lambda masks: masks.sum(-1) ** 2, 30, monotone=True)
    assert ts.maximize(f, ts.Cardinality(30, 2), max_evaluations=31).upper_bound == np.inf
