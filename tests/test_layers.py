"""`RelaxationLayer` against finite differences and cvxpy."""

import copy
import pickle

import cvxpy as cp
import numpy as np
import pytest
import torch
from registry import CHANCES, CONSTRAINTS, KERNEL, OBJECTIVES, SIMILARITY, N
from truth import all_sets, assert_close, host

import torchsubmod as ts
from torchsubmod.constraints.polytopes import projection

rng = np.random.default_rng(0)
DATA, PROBE = rng.uniform(0.05, 0.9, (N, 11)), rng.normal(size=N)
BALL = ts.CvxpyPolytope(N, lambda x: [cp.norm(x) <= 1.2, x[0] + x[1] >= 0.5])
EXPLICIT = [name for name, limits in CONSTRAINTS.items() if limits.n == N and limits.build().polytope.is_explicit]


@pytest.mark.parametrize("kind", [ts.Coverage, ts.FacilityLocation])
@pytest.mark.parametrize("name", ["cardinality", "partition", "knapsack", "quotas-and-budget", "packing", "ball"])
@pytest.mark.on_sim(one_for_each="name")
def test_gradients_match_finite_differences(kind, name, device):
    layer = ts.RelaxationLayer(BALL if name == "ball" else CONSTRAINTS[name].build(), steps=3)

    def loss(data):
        return layer(kind(data)) @ torch.tensor(PROBE, device=device)

    data = torch.tensor(DATA, device=device, requires_grad=True)
    loss(data).backward()
    assert data.grad.norm() > 0.01
    for direction in torch.tensor(np.random.default_rng(1).normal(size=(2, N, 11)), device=device):
        with torch.no_grad():
            slope = (loss(data + 1e-5 * direction) - loss(data - 1e-5 * direction)) / 2e-5
        assert float((data.grad * direction).sum()) == pytest.approx(float(slope), rel=2e-3, abs=2e-3)


@pytest.mark.parametrize("name", EXPLICIT)
@pytest.mark.on_sim(one_for_each="name")
def test_a_batch_goes_straight_into_the_scheme(name, device, dtype):
    c = CONSTRAINTS[name].build()
    batch = [OBJECTIVES[objective].build().to(device, dtype) for objective in ("sum", "coverage", "cut-directed")]
    x = ts.RelaxationLayer(c, steps=2)(batch)
    assert (x.shape, x.device.type, x.dtype) == ((3, N), device, dtype)
    assert c.polytope.contains(x).all()
    scheme = c.scheme(x[0])
    assert c.is_feasible(scheme(scheme.sample(10))).all()


def test_a_batch_is_its_objectives_one_by_one():
    layer, batch = ts.RelaxationLayer(CONSTRAINTS["packing"].build()), [ts.Coverage(DATA), ts.Coverage(CHANCES)]
    assert_close(layer(batch), torch.stack([layer(f) for f in batch]), 1e-6)


@pytest.mark.parametrize("name", ["cardinality", "partition-closed-group", "knapsack", "k-above-n", "k-zero"])
def test_the_closed_form_is_cvxpylayers(name):
    region, results = CONSTRAINTS[name].build().polytope, []
    for project in region.nearest_points, projection.ConicProjection(region):
        targets = torch.tensor(np.random.default_rng(2).normal(0.6, 0.7, (4, N)), requires_grad=True)
        points = project(targets)
        results.append((points, *torch.autograd.grad((points @ torch.tensor(PROBE)).sum(), targets)))
    for closed, conic in zip(*results, strict=True):
        assert_close(closed, conic, 1e-4)


def test_a_small_regularization_nears_the_optimum():
    case, limits = OBJECTIVES["facility"], CONSTRAINTS["cardinality"]
    f = case.build()
    x = ts.RelaxationLayer(limits.build(), regularization=0.01, steps=50)(f)
    assert ts.MultilinearExtension(f)(x) > 0.97 * case.table[limits.feasible].max()


def test_the_units_of_f_do_not_matter():
    layer = ts.RelaxationLayer(ts.Cardinality(N, 3))
    assert_close(layer(ts.FacilityLocation(1e-200 * SIMILARITY)), layer(ts.FacilityLocation(SIMILARITY)))
    assert host(layer(ts.Modular(np.zeros(N)))).tolist() == [0] * N


def test_copies_and_state_dicts():
    f, layer = ts.Coverage(DATA), ts.RelaxationLayer(CONSTRAINTS["packing"].build(), steps=2)
    x, fresh = layer(f), ts.RelaxationLayer(CONSTRAINTS["packing"].build(), steps=2)
    fresh.load_state_dict(layer.state_dict())
    for twin in copy.deepcopy(layer), pickle.loads(pickle.dumps(layer)), fresh:
        assert_close(twin(f), x, 1e-7)


def test_a_wrong_answer_of_the_solver_is_refused(monkeypatch):
    monkeypatch.setitem(projection._SOLVER_ARGUMENTS, "eps", 0.3)
    with pytest.raises(ts.SolverError, match="cvxpylayers"):
        ts.RelaxationLayer(CONSTRAINTS["packing"].build())(ts.Coverage(DATA))


@pytest.mark.parametrize(
    ("message", "call"),
    [
        ("needs an explicit LP", lambda: ts.RelaxationLayer(CONSTRAINTS["budget-and-matroids"].build())),
        ("must be positive", lambda: ts.RelaxationLayer(BALL, 0)),
        ("FeatureBased has no exact extension", lambda: ts.RelaxationLayer(BALL)(ts.FeatureBased(DATA))),
        ("must share one ground set", lambda: ts.RelaxationLayer(BALL)(ts.Modular([1]))),
        ("region is empty", lambda: ts.RelaxationLayer(ts.CvxpyPolytope(1, lambda x: [x >= 2]))(ts.Modular([1]))),
    ],
)
def test_refusals(message, call):
    with pytest.raises(ts.InputError, match=message):
        call()


@pytest.mark.parametrize(
    ("build", "data"),
    [
        (ts.FeatureBased, DATA),
        (lambda data: ts.FeatureBased(data, "log1p"), DATA),
        (lambda data: ts.SaturatedCoverage(data, 0.3), DATA),
        (lambda data: ts.GraphCut(data).conditional_gain(DATA[:2, :N]), DATA[:, :N]),
        (lambda data: ts.LogDeterminant(data @ data.T), KERNEL[:, :2]),
        (lambda data: ts.FacilityLocation(data).conditional_mutual_information(SIMILARITY[:3], CHANCES[:1]), DATA),
    ],
)
def test_objectives_keep_the_graph_of_their_data(build, data):
    def results(tensor):
        return build(tensor).value_and_gains(all_sets(N)[[0, 9, 77]])

    assert torch.autograd.gradcheck(results, torch.tensor(data, requires_grad=True), fast_mode=True)


@pytest.mark.parametrize("kind", [ts.FeatureBased, ts.SaturatedCoverage, ts.LogDeterminant, ts.GraphCut])
def test_a_parameter_stays_a_parameter(kind):
    parameter = torch.nn.Parameter(torch.eye(3))
    f = kind(parameter)
    assert [id(own) for own in f.parameters()] == [id(parameter)]
    assert ts.maximize(f, ts.Cardinality(3, 1)).status == "optimal"


def test_losses_alone_bring_a_warning_that_points_to_exactly():
    scores = torch.tensor(PROBE).log_softmax(0).requires_grad_()
    with pytest.warns(UserWarning, match=r"Exactly\(n, k\)"):
        assert not ts.RelaxationLayer(ts.Cardinality(N, 3))(ts.Modular(scores)).any()
    (ts.RelaxationLayer(ts.Exactly(N, 3))(ts.Modular(scores)) @ torch.arange(N).double()).backward()
    assert scores.grad.norm() > 0.1


GROUPS = np.arange(12) % 3


@pytest.mark.parametrize(
    "c",
    [
        ts.Exactly(12, 5),
        ts.Quotas(GROUPS, [2, 0, 1], [3, 1, 4]),
        ts.Quotas(GROUPS, 2, 2),
        ts.Quotas(GROUPS, [2, 0, 1], [3, 1, 4]) & ts.Exactly(12, 5) & ts.Fixed(12, [0], [1]),
        ts.Quotas(GROUPS, 1) & ts.Cardinality(12, 4),
    ],
    ids=repr,
)
def test_the_nearest_point_within_counts_is_that_of_cvxpy(c, device, monkeypatch):
    monkeypatch.delattr(projection.ExplicitPolytope, "_conic_projection")
    targets = np.random.default_rng(0).normal([[-1], [0], [0.5], [2]], 0.7, (4, 12))
    data, x = torch.tensor(targets, device=device, requires_grad=True), cp.Variable(12)
    for target, point in zip(targets, host(points := c.polytope.nearest_points(data)), strict=True):
        rules = [x >= 0, x <= c.polytope.upper().numpy(), *c.polytope.describe(x)]
        cp.Problem(cp.Minimize(cp.sum_squares(x - target)), rules).solve("CLARABEL")
        assert point == pytest.approx(x.value, abs=1e-4)
    probe, direction = torch.tensor(np.random.default_rng(1).normal(size=(2, 4, 12)), device=device)
    (points * probe).sum().backward()
    after, before = (c.polytope.nearest_points(data.detach() + step * direction) for step in (1e-6, -1e-6))
    assert float((data.grad * direction).sum()) == pytest.approx(
        float(((after - before) * probe).sum()) / 2e-6, abs=1e-5
    )
