"""Pickles name only what is sure to stay, and give back the same objects."""

import copy
import functools
import io
import json
import pickle
import subprocess
import sys
import threading

import cvxpy as cp
import numpy as np
import pytest
import torch
from registry import ALL_OBJECTIVES, CONSTRAINTS, KERNEL, OBJECTIVES, SCORES, SIMILARITY, VECTORS, WEIGHTS, N
from scipy.sparse import csr_array
from torch import nn
from torch.nn.utils import parametrize
from truth import all_sets

import torchsubmod as ts
from torchsubmod import _pickles
from torchsubmod.objectives.log_determinant import function as log_determinant
from torchsubmod.sklearn import SubsetSelector

# Released pickles hold these. Add to them, but change none. An objective's data may also have "validate".
FORMAT = {
    "SetFunction": "placement",
    "Modular": "placement weights",
    "Coverage": "placement incidence weights",
    "FacilityLocation": "placement similarity weights distances has_neighbours",
    "GraphCut": "placement weights tradeoff",
    "Quadratic": "placement pairs weights",
    "negated pairs": "placement original",
    "negated scores": "placement original",
    "opening costs": "placement weights",
    "FeatureBased": "placement features concave weights",
    "SaturatedCoverage": "placement similarity fraction",
    "LogDeterminant": "placement kernel regularizer findings trusted",
    "Oracle": "placement fn n monotone batched nonnegative",
    "sum": "placement parts factors",
    "scaled": "placement base factors",
    "given": "placement base indices relative",
    "weighted rank": "matroid weights",
    "facility location on features": "placement space weights stored",
    "log-determinant on features": "placement space quality regularizer",
    "dense matrix": "values",
    "sparse matrix": "rows columns values n m",
    "points": "X represent metric gamma",
    "listed distances": "shift error longest is_partial matrix",
    "distances between points": "shift error longest is_partial metric candidates clients is_rough",
    "kernel of features": "metric points quality gamma",
    "kernel findings": "source least_gains is_monotone lift",
    "Cardinality": "n k",
    "PartitionMatroid": "groups capacities labels",
    "LaminarMatroid": "n sets capacities",
    "Matching": "edges capacities labels",
    "Knapsack": "costs budget",
    "Packing": "A b",
    "GraphicMatroid": "edges",
    "LinearMatroid": "vectors",
    "OracleMatroid": "n is_independent batched usable doubt",
    "Matchoid": "n parts",
    "TreeFlow": "edges capacities pairs demands",
    "ColumnRestricted": "A demands b",
    "Exactly": "n k",
    "Quotas": "groups at_least at_most",
    "AtLeast": "A b",
    "Linear": "A lower upper",
    "Requires": "n pairs",
    "Conflicts": "n pairs",
    "Fixed": "n include exclude",
    "intersection": "parts",
    "CvxpyPolytope": "upper constraints down_closed",
    "MultilinearExtension": "f samples draws",
    "random stream": "seed generators",
    "RelaxationLayer": "c regularization steps",
    "stream of rows": "objective seen k best value upper_bound kept largest_single sieves "
    "draws rows positions clients keys homes options doubt",
    "Stage": "name value seconds",
    "Moment": "seconds value upper_bound",
    "Rounding": "method samples mean balance masks values",
    "Cost": "value lower_bound opening",
    "Relaxation": "x value gap status algorithm b guarantee history",
    "Lottery": "masks probabilities impossible",
    "Selected": "indices gains",
    "Estimate": "value gradient value_stderr gradient_stderr",
    "Balance": "estimate lower upper trials",
    "Interval": "estimate lower upper exact",
    "Counterexample": "claim base element gain other later_gain",
}
STABLE = {
    *(("torchsubmod", name) for name in ts.__all__),
    ("torchsubmod.sklearn", "SubsetSelector"),
    *(("torchsubmod._pickles", name) for name in ("rebuild", "adopt", "restore")),
}
X, SETS = np.abs(VECTORS), torch.as_tensor(all_sets(N)).bool()


class Strict(pickle.Unpickler):
    def find_class(self, module, name):
        assert not module.startswith("torchsubmod") or (module, name) in STABLE
        return {"rebuild": self.rebuild, "restore": self.restore}.get(name) or super().find_class(module, name)

    @staticmethod
    def rebuild(name, data):
        assert data.keys() - {"validate"} == set(FORMAT[name].split())
        return _pickles.rebuild(name, data)

    @staticmethod
    def restore(instance, state):
        private = {name for entries in (state[1], *state[2].values()) for name in entries if name.startswith("_")}
        assert private <= {"_mine", *vars(nn.Module())}
        _pickles.restore(instance, state)


def reopened(thing):
    """Twice, since what was unpickled must pickle as well."""
    for protocol in 2, pickle.HIGHEST_PROTOCOL:
        thing = Strict(io.BytesIO(pickle.dumps(thing, protocol))).load()
    return thing


def test_a_new_process_knows_every_name():
    code = "import json, torchsubmod.sklearn; print(json.dumps(list(torchsubmod._pickles._BUILDERS)))"
    assert set(json.loads(subprocess.check_output([sys.executable, "-c", code]))) == set(FORMAT)


MORE_OBJECTIVES = {
    "batch": lambda: ts.FacilityLocation(np.stack([SIMILARITY, SIMILARITY**2]), WEIGHTS),
    "own-factors-and-given": lambda: ([1.0, 2.0] * ts.FacilityLocation(SIMILARITY)).given(np.eye(2, N, dtype=bool)),
    "batch-log-det": lambda: ts.LogDeterminant(np.stack([KERNEL, 2 * KERNEL])),
    "unchecked": lambda: ts.FacilityLocation.from_features(X, validate=False),
    "features": lambda: ts.FacilityLocation.from_features(X),
    "others": lambda: ts.FacilityLocation.from_features(X, "manhattan", represent=X[:5] + 1),
    "neighbours": lambda: ts.FacilityLocation.from_features(X, neighbors=3),
    "distances": lambda: ts.FacilityLocation.from_distances(SIMILARITY, WEIGHTS),
    "opening": lambda: ts.FacilityLocation.from_distances(SIMILARITY, WEIGHTS, opening_costs=SCORES),
    "distances-cast": lambda: ts.FacilityLocation.from_distances(csr_array(SIMILARITY)).float(),
    "unstored": lambda: ts.FacilityLocation.from_features(X, dense=False, weights=SCORES),
    "unstored-sparse": lambda: ts.FacilityLocation.from_features(csr_array(X), dense=False),
    "radius": lambda: ts.Coverage.from_features(X, 1.0),
    "unbuilt": lambda: ts.LogDeterminant.from_features(X, quality=1 + SCORES),
    "unstored-log-det": lambda: ts.LogDeterminant.from_features(X, dense=False, quality=SCORES, regularizer=2),
    "oracle-cast": lambda: OBJECTIVES["oracle"].build().float(),
    "rank-of-quotas": lambda: ts.PartitionMatroid(np.arange(N) % 3, 1).weighted_rank(SCORES).float(),
}
EVERY_OBJECTIVE = {name: entry.build for name, entry in ALL_OBJECTIVES.items()} | MORE_OBJECTIVES


@pytest.mark.parametrize("name", EVERY_OBJECTIVE)
def test_an_objective_keeps_its_values_and_state(name):
    f = EVERY_OBJECTIVE[name]()
    masks = torch.as_tensor(all_sets(f.n)).bool()[::7]
    masks = masks[:, None] if f.batch_shape else masks
    # Using it may build or cache something.
    for twin in reopened(f), (f(masks), f.monotone, reopened(f))[2]:
        assert (type(twin), twin.dtype, twin.monotone) == (type(f), f.dtype, f.monotone)
        assert twin._validates == f._validates
        torch.testing.assert_close(twin(masks), f(masks), rtol=1e-12, atol=1e-12)
    torch.testing.assert_close(reopened(f).state_dict(), f.state_dict(), rtol=0, atol=0)


@pytest.mark.parametrize(
    "name", ["unchecked", "features", "others", "neighbours", "distances", "opening", "distances-cast"]
)
def test_facility_location_keeps_its_cost(name):
    f, two = MORE_OBJECTIVES[name](), ts.Cardinality(N, 2)
    twin = reopened(f)
    assert ts.greedy(twin, two).cost == ts.greedy(f, two).cost is not None


def test_parameters_stay_parameters_and_shared_tensors_stay_shared():
    shared, weights = nn.Parameter(torch.tensor(SIMILARITY)), torch.tensor(SCORES)
    f = ts.FacilityLocation(shared) + ts.FeatureBased(shared).given([1]) + ts.Modular(weights)
    twin, shared, weights = reopened((f, shared, weights))
    assert isinstance(shared, nn.Parameter)
    assert [id(parameter) for parameter in twin.parameters()] == [id(shared)]
    assert twin.parts[2].weights is weights


def _doubled(module, arguments, values):
    return 2 * values


def test_what_a_user_has_set_stays():
    f = ts.GraphCut(np.abs(KERNEL))
    f.tradeoff, f.label, f._mine, f.scale = 0.25, "mine", [1], nn.Parameter(torch.ones(1))
    f.register_buffer("scratch", torch.ones(2), persistent=False)
    f.register_forward_hook(_doubled)
    twin = reopened(f.float().eval())
    assert (twin.label, twin._mine, twin.training, twin.dtype) == ("mine", [1], False, torch.float32)
    assert twin.scratch.tolist() == [1, 1]
    assert list(twin.state_dict()) == list(f.state_dict())
    assert twin(SETS).equal(f(SETS))


def test_half_precision_stays():
    assert reopened(ts.Modular(SCORES).half()).weights.dtype == torch.float16


def test_what_the_constructor_refuses_still_pickles():
    f = ts.SaturatedCoverage(SIMILARITY)
    f.fraction = 2
    assert pickle.loads(pickle.dumps(f)).fraction == 2


def test_a_kernel_is_not_checked_again(monkeypatch):
    f = ts.LogDeterminant(KERNEL, 0.1)
    expected = ts.greedy(f, ts.Cardinality(N, 2)).value
    monkeypatch.delattr(log_determinant, "examine")
    assert ts.greedy(reopened(f), ts.Cardinality(N, 2)).value == expected


MORE_CONSTRAINTS = {
    "exactly": lambda: ts.Exactly(N, 3) & ts.Fixed(N, [1], [2]),
    "quotas": lambda: ts.Quotas(list("abcabcaa"), {"a": 1, "z": 0}, {"b": 1}),
    "lower-quotas": lambda: ts.Quotas(np.arange(N) % 3, 1),
    "at-least": lambda: ts.AtLeast(csr_array(SIMILARITY.T), 1.5),
    "signed": lambda: ts.Linear(csr_array(VECTORS.T), -1, [2, 1, np.inf, 3]),
    "float-vectors": lambda: ts.LinearMatroid(VECTORS),
    "one-pass": lambda: ts.TreeFlow(iter([("a", "b"), ("c", "b")]), 1, iter([("a", "c"), ("b", "c")])),
}
EVERY_CONSTRAINT = {name: entry.build for name, entry in CONSTRAINTS.items()} | MORE_CONSTRAINTS


@pytest.mark.parametrize("name", EVERY_CONSTRAINT)
def test_a_constraint_keeps_its_sets(name):
    c = EVERY_CONSTRAINT[name]()
    masks, balance = torch.as_tensor(all_sets(c.n)).bool(), c.balance(0.3)
    twin = reopened(copy.deepcopy(c))
    assert (type(twin), repr(twin)) == (type(c), repr(c))
    assert twin.is_feasible(masks).equal(c.is_feasible(masks))
    assert twin.polytope.upper().equal(c.polytope.upper())
    assert twin.balance(0.3).equal(balance)


BUDGETS = {
    "knapsack": lambda sizes, limit: ts.Knapsack(sizes, limit[0]),
    "packing": lambda sizes, limit: ts.Packing(sizes[None], limit),
    "columns": lambda sizes, limit: ts.ColumnRestricted([[1, 1]], sizes, limit),
    "tree": lambda sizes, limit: ts.TreeFlow([(0, 1)], limit, [(0, 1)] * 2, sizes),
    "need": lambda sizes, limit: ts.AtLeast(sizes[None], limit + 2**-23),
}


@pytest.mark.parametrize("name", BUDGETS)
@pytest.mark.parametrize("narrow", [None, 0, 1])
def test_a_constraint_keeps_its_tolerance_whatever_is_written_later(name, narrow):
    """The two elements miss the limit by what only float32 allows."""
    data = [[0.75, 0.25 + 2**-24], [1.0]]
    data = [torch.tensor(own, dtype=torch.float32 if i == narrow else torch.float64) for i, own in enumerate(data)]
    c = BUDGETS[name](*data)
    for tensor in data:
        tensor.zero_()
    assert [bool(own.is_feasible([True, True])) for own in (c, reopened(c))] == [narrow is not None] * 2


class Scaled(ts.FacilityLocation):
    def __init__(self, scale):
        super().__init__(SIMILARITY)
        self._mine = nn.Parameter(torch.tensor(scale))
        self.client_weights = nn.Parameter(torch.tensor(WEIGHTS))

    def forward(self, mask):
        return self._mine * super().forward(mask)


class AtMost(ts.OracleMatroid):
    """It leads back to itself in two ways."""

    def __init__(self, most):
        self._mine = most
        super().__init__(N, self.allows)
        self.both = self & ts.Cardinality(N, 1)

    def allows(self, masks):
        return masks.sum(-1) <= self._mine


class Narrowed(ts.Knapsack):
    def __init__(self):
        super().__init__(SCORES, 2)
        self.polytope = self.polytope.scaled(0.5)


class Locked(ts.Modular):
    def __getstate__(self):
        return super().__getstate__() | {"lock": None}


def test_a_subclass_keeps_its_own_attributes():
    f, c = Scaled(3.0), AtMost(2)
    g, d = reopened((f, c))
    assert (type(g), type(d), d.both.parts[0]) == (Scaled, AtMost, d)
    assert list(dict(g.named_parameters())) == list(dict(f.named_parameters()))
    assert g(SETS).equal(f(SETS))
    d._mine = 3
    assert d.is_feasible(SETS).equal(SETS.sum(1) <= 3)


def test_a_subclass_keeps_its_own_polytope_and_its_own_way_to_pickle():
    assert pickle.loads(pickle.dumps(Narrowed())).polytope.upper().max() == 0.5
    f = Locked(SCORES)
    f.lock = threading.Lock()
    assert [twin.lock for twin in (pickle.loads(pickle.dumps(f)), copy.copy(f), copy.deepcopy(f))] == [None] * 3


def test_an_object_may_be_reached_from_its_own_function():
    holder = AtMost(2)
    holder.f = ts.Oracle(holder.allows, N)
    holder.sum = holder.f + holder.f
    twin = reopened(holder.f)
    assert twin.fn.__self__.sum.parts[0] is twin
    assert twin(SETS).equal(holder.f(SETS))


def test_copies_build_nothing_anew():
    c, f = ts.Knapsack(SCORES, 1), ts.Modular(SCORES)
    f.itself = [f]
    assert copy.copy(c).polytope is c.polytope
    assert copy.copy(f)._buffers is f._buffers
    twin = copy.deepcopy(f)
    assert twin.itself[0] is twin
    assert twin.weights is not f.weights


def test_a_parametrized_objective_can_be_copied():
    f = parametrize.register_parametrization(ts.Modular(nn.Parameter(torch.tensor(SCORES))), "weights", nn.Softplus())
    assert copy.deepcopy(f)(SETS).equal(f(SETS))


def _two_in_all(x):
    return [cp.sum(x) <= 2]


def test_a_cvxpy_polytope_keeps_its_region():
    region = ts.CvxpyPolytope(N, _two_in_all)
    best = region.maximize_linear(SCORES)
    assert reopened(region).down_closed
    torch.testing.assert_close(reopened(region).maximize_linear(SCORES), best)


def test_a_layer_keeps_its_steps():
    layer, f = ts.RelaxationLayer(ts.Cardinality(N, 2), 0.3, steps=2), ts.Modular(SCORES)
    x = layer(f)
    torch.testing.assert_close(reopened(layer)(f), x)


@pytest.mark.parametrize("samples", [None, 5])
def test_an_extension_goes_on_with_the_same_draws(samples):
    F, x = ts.MultilinearExtension(ts.FacilityLocation(SIMILARITY), samples, seed=3), torch.tensor(SCORES)
    F(x)
    twin = reopened(F)
    assert (twin.exact, twin(x)) == (F.exact, F(x))


def test_solutions_keep_every_field():
    f, c = ts.FacilityLocation.from_distances(SIMILARITY), ts.Knapsack(SCORES, 1)
    best, rounded = ts.maximize(f, c), ts.relax_and_round(f, c)
    assert all([best.cost, best.history, best.stages, rounded.rounding, rounded.relaxation])
    for solution in best, rounded:
        assert repr(vars(reopened(solution))) == repr(vars(solution))
    assert reopened(rounded).relaxation.x.equal(rounded.relaxation.x)


RESULTS = {
    "select": lambda f, x: ts.select(f, 3),
    "estimate": lambda f, x: ts.MultilinearExtension(f, 4).estimate(x),
    "balance": lambda f, x: ts.measure_balance(ts.Cardinality(N, 4).scheme(x), 50),
    "closure": lambda f, x: ts.concave_closure(f, x),
    "counterexample": lambda f, x: ts.find_counterexample(ts.Oracle(lambda masks: masks.sum(-1) ** 2, 3)),
}


@pytest.mark.parametrize("name", RESULTS)
def test_other_results_keep_every_field(name):
    result = RESULTS[name](ts.FacilityLocation(SIMILARITY), SCORES / 2)
    assert result is not None
    assert (type(reopened(result)), repr(reopened(result))) == (type(result), repr(result))


@pytest.mark.parametrize(
    "objective", [None, ts.FeatureBased, functools.partial(ts.FacilityLocation.from_features, metric="rbf")]
)
def test_a_selector_keeps_its_rows_and_a_stream_goes_on(objective):
    first, second = np.random.default_rng(0).random((2, 30, 4))
    fitted = SubsetSelector(3, objective).fit(first)
    assert np.array_equal(reopened(fitted).transform(first), fitted.transform(first))
    stream = SubsetSelector(3, objective).partial_fit(first)
    twin = reopened(stream).partial_fit(second)
    assert repr(twin.solution_) == repr(stream.partial_fit(second).solution_)
    assert np.array_equal(twin.subset_, stream.subset_)
