"""What every objective tells the solvers through its protocols, against enumeration."""

from typing import NamedTuple

import numpy as np
import pytest
import torch
from registry import ALL_OBJECTIVES, N, RootWithProtocols
from scipy.optimize import linprog
from truth import all_sets, assert_close, gains_of, host, numbers_of

import torchsubmod as ts
from torchsubmod._core.matrices import as_scipy
from torchsubmod.objectives.inspection import has_kernels
from torchsubmod.objectives.moves import gain_from_adding, neighbourhood_gains, singles_of
from torchsubmod.objectives.protocols.bounding import Bounding
from torchsubmod.objectives.protocols.compiled import Compiled
from torchsubmod.objectives.protocols.growing import Growth
from torchsubmod.objectives.protocols.majorants import Blends
from torchsubmod.objectives.protocols.programs import Subcube

objectives = pytest.mark.parametrize("case", [pytest.param(c, id=name) for name, c in ALL_OBJECTIVES.items() if c.n])


@objectives
def test_growth(case, device, dtype):
    growth, gains, number = case.build().to(device, dtype).for_growing(), gains_of(case.table), 0
    order = np.random.default_rng(0).permutation(case.n)
    for position, element in enumerate(order.tolist()):
        outsiders = order[position:]
        assert_close(growth.gains(torch.tensor(outsiders, device=device)).to(dtype), gains[number, outsiders])
        growth.add(element)
        number += 1 << element


@objectives
def test_single_changes(case, device, dtype):
    f, gains = case.build().to(device, dtype), gains_of(case.table)
    assert_close(singles_of(f).to(dtype), gains[0])
    numbers, elements = np.nonzero(~all_sets(case.n))
    masks = torch.tensor(all_sets(case.n)[numbers], device=device)
    found = gain_from_adding(f, masks, torch.tensor(elements, device=device))
    assert_close(found.to(dtype), gains[numbers, elements])


@objectives
def test_neighbourhoods_follow_their_walkers(case, device):
    f, rng, width = case.build().to(device), np.random.default_rng(1), min(case.n, 5)
    masks = torch.tensor(rng.random((4, case.n)) < [[0], [0.3], [0.6], [1]], device=device)
    elements = torch.tensor(np.array([rng.permutation(case.n)[:width] for _ in masks]), device=device)
    gains, chosen = neighbourhood_gains(f, masks, elements), masks.gather(1, elements)
    for _ in range(12):
        truth = np.take_along_axis(
            gains_of(case.table)[numbers_of(masks.scatter(1, elements, chosen))], host(elements), 1
        )
        assert_close(gains(chosen), truth, 1e-7)
        chosen = chosen ^ torch.tensor(rng.random(chosen.shape) < 0.3, device=device)


@pytest.mark.parametrize(
    "case", [pytest.param(c, id=name) for name, c in ALL_OBJECTIVES.items() if c.n and has_kernels(c.build())]
)
def test_the_kernels_follow_every_flip(case, device, dtype):
    f, rng, table = case.build().to(device, dtype), np.random.default_rng(4), case.table
    compiled, sets = f.for_kernels(torch.Size([3])).reversible(), np.zeros((3, case.n), bool)
    lanes, elements = np.divmod(np.arange(sets.size), case.n)
    for _ in range(12):
        numbers = numbers_of(sets)[lanes]
        found = compiled.move_to(sets).changes(lanes, elements)
        assert_close(found, table[numbers ^ 1 << elements] - table[numbers], 2e-5 if dtype == torch.float32 else 1e-7)
        sets = sets ^ (rng.random(sets.shape) < 0.3)


@objectives
def test_every_majorant_lies_above_every_set(case, device):
    f, rng = case.build().to(device, torch.float64), np.random.default_rng(2)
    for density in 0, 0.4, 1:
        mask, tilt = torch.tensor(rng.random(case.n) < density), torch.tensor(rng.normal(size=case.n))
        for family in f.for_bounding().majorants(mask.to(device), tilt.to(device)):
            for scale in 0, 0.01, 0.5, 50:
                shift = torch.tensor(scale * rng.normal(size=len(family.start)), device=device)
                constant, slopes = family.at(family.project(family.start + shift))
                assert (host(constant) + all_sets(case.n) @ host(slopes) >= case.table - 1e-14).all()


@objectives
def test_a_program_lies_above_its_subcube_and_meets_the_given_sets(case, device):
    roles, sets = np.random.default_rng(3).permutation(case.n), all_sets(case.n)
    inside, free = roles == 3, (roles < 3) | (roles == 4)
    numbers = np.flatnonzero(((sets & ~free) == inside).all(1))
    subcube, exact = Subcube(*torch.tensor(np.array([inside, free]), device=device)), numbers[[-1, len(numbers) // 3]]
    bounding = case.build().to(device, torch.float64).for_bounding()
    program = bounding.program(subcube, torch.tensor(sets[exact], device=device), 10**6)
    gains, rows, limits = host(program.gains), as_scipy(program.rows.copy_on(torch.device("cpu"))), host(program.limits)
    for number in numbers:
        bounds = [(mark, mark) for mark in 1.0 * (sets[number] & free)] + [(0, 1)] * (len(gains) - case.n)
        height = program.constant - linprog(-gains, rows, limits, bounds=bounds).fun
        assert case.table[number] - 1e-9 <= height <= (case.table[number] + 1e-4 if number in exact else np.inf)


@objectives
@pytest.mark.parametrize("is_quick", [False, True])
def test_least_gains_lie_below_all_gains(case, is_quick):
    least, errors = case.build().detached(torch.float64).for_bounding().least_gains(is_quick)
    assert (host(least - errors) <= gains_of(case.table) + 1e-13).all()


@objectives
def test_whole_values_are_claimed_only_where_they_hold(case):
    assert not case.build().for_bounding().is_whole() or np.allclose(case.table, case.table.round(), rtol=0, atol=1e-12)


def test_a_subclass_with_other_values_loses_its_parents_protocols():
    class Doubled(RootWithProtocols):
        def forward(self, mask):
            return 2 * super().forward(mask)

    best = ts.maximize(Doubled(np.arange(40.0)), ts.Cardinality(40, 2))
    assert best.value == pytest.approx(2 * 77**0.5)
    assert best.status != "not_submodular"


@pytest.mark.parametrize("method", ["for_growing", "for_bounding"])
def test_a_protocol_that_describes_another_function_is_refuted(method):
    scores = np.arange(1.0, 41)
    wrong = type("Wrong", (RootWithProtocols,), {method: lambda _: getattr(RootWithProtocols(scores / 2), method)()})
    with pytest.warns(UserWarning, match=method):
        best = ts.maximize(wrong(scores), ts.Cardinality(40, 3))
    assert (best.status, best.upper_bound) == ("not_submodular", np.inf)


@pytest.mark.parametrize("is_wrong_on_leaving", [False, True])
def test_kernels_that_describe_another_function_are_refuted(is_wrong_on_leaving):
    class Forgetful(NamedTuple):
        scores: np.ndarray

        def gain(self, lane, element, is_member):
            return self.scores[element] * (2.0 if is_member == is_wrong_on_leaving else 1.0)

        def flip(self, lane, element, holds):
            pass

    class Wrong(ts.SetFunction):
        def forward(self, mask):
            return mask.sum(-1).double()

        def for_kernels(self, problems):
            return Compiled.of(Forgetful(np.ones(self.n)), self.n, problems)

    with pytest.warns(UserWarning, match="for_kernels"):
        assert ts.maximize(Wrong(40), ts.Cardinality(40, 3)).status == "not_submodular"


class Allocating(NamedTuple):
    scores: object

    def gain(self, lane, element, is_member):
        return (self.scores + self.scores).sum()

    def flip(self, lane, element, holds):
        pass


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda problems: Allocating(np.ones(3)), "Return Compiled.of"),
        (lambda problems: Compiled.of((np.ones(3),), 3, problems), "NamedTuple with the methods"),
        (lambda problems: Compiled.of(Allocating(torch.ones(3)), 3, problems), "Allocating.scores is a Tensor"),
        (lambda problems: Compiled.of(Allocating(np.ones(3)), 3, problems), "make no array"),
    ],
)
def test_kernels_of_the_wrong_form_are_refused(make, words):
    wrong = type("Wrong", (RootWithProtocols,), {"for_kernels": lambda _, problems: make(problems)})
    with pytest.raises(ts.InputError, match=words):
        ts.greedy(wrong(np.ones(3)))


def test_a_user_may_name_data_after_what_solvers_ask():
    f = ts.Oracle(lambda masks: masks.sum(-1).sqrt(), N, monotone=True)
    for name in "growth", "windows", "links", "bounds", "costs", "work", "terms", "team":
        f.register_buffer(name, torch.ones(N, dtype=torch.float64))
    assert ts.maximize(f, ts.Cardinality(N, 4)).value == 2


def with_majorants(make, scores=tuple(range(20, 60))):
    own = type("Own", (Bounding,), {"majorants": lambda self, mask, tilt: make(self.f.scores, float(self.f(mask)))})
    return type("F", (RootWithProtocols,), {"for_bounding": lambda self: own(self)})(np.array(scores, dtype=float))


def test_every_row_of_a_users_majorants_is_tested():
    def one_constant_for_all(scores, value):
        r = value * torch.tensor([1, 1.1, 1.5], dtype=torch.float64)
        return [Blends(torch.full_like(r, value / 2), scores / (2 * r[:, None]), value)]

    with pytest.warns(UserWarning, match="majorant"):
        best = ts.maximize(with_majorants(one_constant_for_all), ts.Knapsack(range(10, 50), 200))
    assert best.upper_bound == np.inf


def test_no_majorants_in_a_sum_mean_the_generic_ones():
    best = ts.maximize(with_majorants(lambda *_: []) + ts.Modular([0.1] * 40), ts.Cardinality(40, 2))
    assert best.value == pytest.approx(117**0.5 + 0.2)
    assert best.value <= best.upper_bound <= 2 * 59**0.5 + 0.2


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda scores, value: Blends([value], scores[None]), "must return a list"),
        (lambda scores, value: [Blends(value, scores)], "a row for each majorant"),
        (lambda scores, value: [Blends([value], scores[None, :5])], "40 slopes"),
        (lambda scores, value: [Blends([value], scores[None] * np.nan)], "finite"),
    ],
)
def test_majorants_of_the_wrong_form_are_refused(make, words):
    with pytest.raises(ts.InputError, match=words):
        ts.maximize(with_majorants(make), ts.Cardinality(40, 2))


@pytest.mark.parametrize("gains", [lambda _, elements: elements[:, None], lambda _, elements: elements * np.nan])
def test_a_growth_of_the_wrong_form_is_refused(gains):
    growth = type("Own", (Growth,), {"gains": gains})
    with pytest.raises(ts.InputError, match=r"Own\.gains"):
        ts.greedy(type("F", (RootWithProtocols,), {"for_growing": lambda self: growth(self)})(np.ones(5)))
