"""Every kind in a config builds what the Python call builds, and every mistake gets its message."""

import re
import typing

import numpy as np
import pytest
import torch
from scipy.spatial.distance import cdist
from truth import all_sets, assert_close

import torchsubmod as ts
from torchsubmod.cli.config import Config
from torchsubmod.cli.kinds.constraints import ConstraintSpec
from torchsubmod.cli.kinds.objectives import ObjectiveSpec
from torchsubmod.cli.loading import load

ITEMS = """name,x1,x2,cost,team,desk,u,v,tags
a,1,0,3,red,1,p,q,t|s
b,0.5,1,2,red,1,q,r,t
c,0,0.25,4,red,2,r,p,
d,1,1,1,blue,1,r,s,s
e,0.25,0.75,2,blue,2,p,s,s|t
"""
X, COSTS = np.array([[1, 0], [0.5, 1], [0, 0.25], [1, 1], [0.25, 0.75]]), [3, 2, 4, 1, 2]
ENDS, TAGS = [tuple(pair) for pair in ("pq", "qr", "rp", "rs", "ps")], [[1, 0, 0, 1, 1], [1, 1, 0, 0, 1]]
GRAPH = np.zeros((5, 5))
GRAPH[[0, 1, 1, 3], [1, 0, 3, 1]] = 2, 2, 5, 5
S, K = ts.similarity(X), ts.similarity(X, "rbf")
TEAMS = ts.PartitionMatroid(["red"] * 3 + ["blue"] * 2, {"red": 2, "blue": 1})

OBJECTIVES = {
    'kind = "modular", weights = "cost", factor = 2, negate = true': ts.Modular(-2 * np.array(COSTS)),
    'kind = "coverage", matrix = ["x*"], weights = [1, 3], private = ["e"]': ts.Coverage(X, [1, 3]).conditional_gain(
        X[[4]]
    ),
    'kind = "coverage", matrix = "graph", weights = "cost"': ts.Coverage(GRAPH + np.eye(5) > 0, COSTS),
    'kind = "coverage", matrix = "matrix", at_least = 0.5, query = ["a"]': ts.Coverage(X >= 0.5, [1, 0]),
    'kind = "facility_location", features = "matrix", given = ["b"]': ts.FacilityLocation(S).given([1]),
    'kind = "facility_location", features = [2, 3], neighbors = 2, query = ["a"], private = ["c"], nu = 0.5': (
        ts.FacilityLocation.from_features(X, neighbors=2).conditional_mutual_information(
            *ts.similarity(X, neighbors=2).to_dense()[[0, 2], None], nu=0.5
        )
    ),
    'kind = "graph_cut", matrix = "graph", tradeoff = 0.5, private = ["d"]': ts.GraphCut(GRAPH, 0.5).conditional_gain(
        GRAPH[[3]]
    ),
    'kind = "graph_cut", matrix = "graph", negate = true': ts.Modular(np.zeros(5)) - ts.GraphCut(GRAPH),
    'kind = "quadratic", matrix = "graph", weights = "cost"': ts.Quadratic(GRAPH, COSTS),
    'kind = "quadratic", features = ["x*"], negate = true': ts.Quadratic(-cdist(X, X)),
    'kind = "facility_location", features = ["x*"], metric = "euclidean", opening_costs = "cost", rate = 3': (
        ts.FacilityLocation.from_distances(3 * cdist(X, X), opening_costs=COSTS)
    ),
    'kind = "feature_based", features = ["x1", "x2"], concave = 1.5': ts.FeatureBased(X, 1.5),
    'kind = "saturated_coverage", features = ["x*"], metric = "rbf", fraction = 0.4': ts.SaturatedCoverage(K, 0.4),
    'kind = "log_determinant", features = ["x*"], private = ["a"]': ts.LogDeterminant(K).conditional_gain(
        K[:1], K[:1, :1]
    ),
    'kind = "weighted_rank", weights = "cost", matroid = { kind = "graphic", ends = ["u", "v"] }': ts.GraphicMatroid(
        ENDS
    ).weighted_rank(COSTS),
    'kind = "facility_location", features = ["x*"], metric = "manhattan", weights = "cost"': (
        ts.FacilityLocation.from_features(X, "manhattan", weights=COSTS)
    ),
    'kind = "facility_location", matrix = ["x*"], distances = true, weights = { x2 = 3, "*" = 1 }': (
        ts.FacilityLocation.from_distances(X, [1, 3])
    ),
    'kind = "coverage", tags = "tags", weights = { s = 2, t = 5 }': ts.Coverage(np.transpose(TAGS), [2, 5]),
    'kind = "coverage", features = ["x*"], radius = 0.5, private = ["c"]': ts.Coverage.from_features(
        X, 0.5, weights=[1, 1, 0, 1, 1]
    ),
}
CONSTRAINTS = {
    'kind = "exactly", k = 2': ts.Exactly(5, 2),
    'kind = "quotas", groups = "team", at_least = { blue = 1 }, at_most = { red = 2 }': ts.Quotas(
        list("rrrbb"), {"b": 1}, {"r": 2}
    ),
    'kind = "at_least", uses = ["cost", "x1"], needs = { cost = 5 }': ts.AtLeast([COSTS], 5),
    'kind = "at_least", tags = "tags", needs = 2': ts.AtLeast(TAGS, 2),
    'kind = "fixed", include = ["b"], exclude = ["a", "e"]': ts.Fixed(5, [1], [0, 4]),
    'kind = "requires", pairs = [["a", "c"]], links.file = "graph.txt"': ts.Requires(5, [(0, 2), (0, 1), (3, 1)]),
    'kind = "conflicts", features = ["x*"], within = 0.6, pairs = [["a", "c"]]': ts.Conflicts(
        5, [(1, 3), (1, 4), (2, 4), (0, 2)]
    ),
    'kind = "share", of = "cost", where = { team = "blue" }, at_least = 0.25': ts.Linear([[-3, -2, -4, 3, 6]], 0),
    'kind = "share", groups = "team", at_most = { red = 0.5 }': ts.Linear([[1, 1, 1, -1, -1]], upper=0),
    'kind = "sum", uses = ["cost", "x1"], at_least = { cost = 3 }, at_most = { x1 = 1.5 }': ts.Linear(
        [COSTS, X[:, 0]], [3, -np.inf], [np.inf, 1.5]
    ),
    'kind = "cardinality", k = 2': ts.Cardinality(5, 2),
    'kind = "partition", groups = "team", capacities = { red = 2, "*" = 1 }': TEAMS,
    'kind = "laminar", levels = ["team", "desk"], capacities = [{ red = 2, blue = 1 }, 1]': TEAMS
    & ts.LaminarMatroid(5, [[0, 1]], 1),
    'kind = "graphic", ends = ["u", "v"]': ts.GraphicMatroid(ENDS),
    'kind = "linear", vectors = ["x*"]': ts.LinearMatroid(X),
    'kind = "matching", ends = ["u", "v"]': ts.Matching(ENDS),
    'kind = "matching", ends = ["u", "v"], separate = true': ts.Matching([(u, v.upper()) for u, v in ENDS]),
    'kind = "matchoid", parts = [{ items = ["e", "a", "d"], '
    'matroid = { kind = "partition", groups = "team", capacities = 1 } }]': ts.LaminarMatroid(5, [[3, 4]], 1),
    'kind = "knapsack", costs = "cost", budget = 6': ts.Knapsack(COSTS, 6),
    'kind = "packing", uses = ["x1", "cost"], limits = { x1 = 1.5, cost = 7 }': ts.Packing([X[:, 0], COSTS], [1.5, 7]),
    'kind = "packing", tags = "tags", demands = "cost", limits = 4': ts.ColumnRestricted(TAGS, COSTS, 4),
    'kind = "tree_flow", tree.file = "tree.txt", ends = ["u", "v"], demands = "cost"': ts.TreeFlow(
        [tuple("pq"), tuple("qr"), tuple("rs")], [7, 6, 2], ENDS, COSTS
    ),
}


@pytest.fixture
def build(tmp_path):
    (tmp_path / "items.csv").write_text(ITEMS)
    (tmp_path / "graph.txt").write_text("a b 2\nd b 5\n")
    (tmp_path / "tree.txt").write_text("p q 7\nq r 6\nr s 2\n")
    np.save(tmp_path / "x.npy", X)

    def built(
        objective='kind = "modular"',
        constraint='kind = "cardinality", k = 1',
        more="",
        device="cpu",
        key=None,
        samples=0,
    ):
        data = 'data = { items = { file = "items.csv", id = "name" }, graph.file = "graph.txt", matrix.file = "x.npy" }'
        data += f"\ndevice = '{key or device}'"
        (tmp_path / "c.toml").write_text(
            f"{data}\nobjectives = [{{ {objective} }}]\nconstraints = [{{ {constraint} }}]\n{more}"
        )
        return load(Config, tmp_path / "c.toml").build(torch.device(device), samples)

    return built


@pytest.mark.parametrize("samples", [1000, 10**6])
def test_auto_takes_a_device_only_for_much_work(samples, build, device):
    f = build(device=device, key="auto", samples=samples).f
    assert f.device.type == (device if samples > 1000 else "cpu")


@pytest.mark.parametrize("text", OBJECTIVES)
def test_objectives(text, build, device):
    f = build(objective=text, device=device).f
    assert f.device.type == device
    assert_close(f(all_sets(5)), OBJECTIVES[text](all_sets(5)))


def is_met(row):
    return (row.get("at_least") or 0) <= row["used"] <= (np.inf if row["limit"] is None else row["limit"])


@pytest.mark.parametrize("text", CONSTRAINTS)
def test_constraints_and_their_reported_use(text, build):
    instance, feasible = build(constraint=text), CONSTRAINTS[text].is_feasible(all_sets(5))
    assert torch.equal(instance.c.is_feasible(all_sets(5)), feasible)
    within = [all(map(is_met, instance.constraints[0].use(mask))) for mask in all_sets(5)]
    is_only_rank = instance.constraints[0].names == ["rank"]
    assert all(torch.tensor(within)[feasible]) if is_only_rank else within == feasible.tolist()


@pytest.mark.parametrize(("union", "texts"), [(ObjectiveSpec, OBJECTIVES), (ConstraintSpec, CONSTRAINTS)])
def test_every_kind_is_tried_here(union, texts):
    kinds = {
        typing.get_args(spec.model_fields["kind"].annotation)[0] for spec in typing.get_args(typing.get_args(union)[0])
    }
    # Those two are no set functions for a solver to take, and have tests among the answers.
    assert {text.split('"')[1] for text in texts} == kinds - {"spread", "centers"}


@pytest.mark.parametrize(
    ("message", "change"),
    [
        ("seed is unknown. Did you mean 'seeds'?", {"more": "seed = 1"}),
        ("solver.time_limt is unknown. Did you mean 'time_limit'?", {"more": "solver.time_limt = 1"}),
        ("solver.name is 'gredy'. Did you mean 'greedy'?", {"more": 'solver.name = "gredy"'}),
        ("solver.time_limit is nan", {"more": "solver.time_limit = nan"}),
        ("version is 2", {"more": "version = 2"}),
        ("is not valid TOML", {"more": "seeds = [1"}),
        ("constraints.0.budjet is unknown. Did you mean 'budget'?", {"constraint": 'kind = "knapsack", budjet = 1'}),
        ("constraints.0.k is missing", {"constraint": 'kind = "cardinality"'}),
        ("constraints.0.kind is missing", {"constraint": "k = 1"}),
        ("constraints.0.k is True", {"constraint": 'kind = "cardinality", k = true'}),
        (
            "constraints.0.k is -1, but should be greater than or equal to 0",
            {"constraint": 'kind = "cardinality", k = -1'},
        ),
        (
            "capacities names 'rad', which the data doesn't have. Did you mean 'red'?",
            {"constraint": 'kind = "partition", groups = "team", capacities = { rad = 1 }'},
        ),
        ("constraints.0 (knapsack): ", {"constraint": 'kind = "knapsack", costs = "price", budget = 1'}),
        (
            "row 4, column 'tags': the cell is empty",
            {"constraint": 'kind = "partition", groups = "tags", capacities = 1'},
        ),
        ("objectives.0.kind is 'os.system'", {"objective": 'kind = "os.system"'}),
        (
            "objectives.0.metric is 'cosin'. Did you mean 'cosine'?",
            {"objective": 'kind = "graph_cut", features = [2], metric = "cosin"'},
        ),
        ("objectives.0 has metric, which needs features", {"objective": 'kind = "graph_cut", metric = "rbf"'}),
        ("say where its numbers are", {"objective": 'kind = "coverage"'}),
        ("it reads data.pairs", {"objective": 'kind = "coverage", matrix = "pairs"'}),
        ("has features, which needs a radius", {"objective": 'kind = "coverage", features = ["x*"]'}),
        ("has tags, and so takes none of", {"objective": 'kind = "coverage", tags = "tags", radius = 1'}),
        ("cover has both target and share", {"more": "cover = { target = 1, share = 0.5 }"}),
        ("'a' is both in include and in exclude", {"constraint": 'kind = "fixed", include = ["a"], exclude = ["a"]'}),
        ("at_least names 'rad'", {"constraint": 'kind = "quotas", groups = "team", at_least = { rad = 1 }'}),
        ("takes no given. Include them by 'fixed'", {"objective": 'kind = "spread", features = ["x*"], given = ["a"]'}),
        ("add up to 120%", {"constraint": 'kind = "share", groups = "team", at_least = 0.6'}),
        ("there is no item 'y'", {"constraint": 'kind = "requires", pairs = [["a", "y"]]'}),
        ("row 2, column 'u': there is no item 'p'", {"constraint": 'kind = "requires", column = "u"'}),
        ("'a' conflicts with itself", {"constraint": 'kind = "conflicts", pairs = [["a", "a"]]'}),
        (
            "at_least is 3 and at_most is 2 for 'x1'",
            {"constraint": 'kind = "sum", uses = ["x1"], at_least = 3, at_most = 2'},
        ),
        ("there is no item 'z'", {"objective": 'kind = "modular", given = ["z"]'}),
    ],
)
def test_mistakes(message, change, build):
    with pytest.raises(ts.InputError, match=re.escape(message)):
        build(**change)
