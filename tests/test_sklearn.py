"""The selector keeps to scikit-learn's conventions."""

import itertools
import pickle
import time
from functools import partial

import numpy as np
import pandas as pd
import pytest
import torch
from imblearn import pipeline as imbalanced
from scipy.sparse import coo_array, issparse
from scipy.sparse.csgraph import maximum_bipartite_matching
from sklearn import config_context
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.model_selection import KFold, cross_val_predict
from sklearn.neighbors import KNeighborsClassifier
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import MinMaxScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

import torchsubmod as ts
from torchsubmod.search import feasibility
from torchsubmod.sklearn import SubsetSelector

X = np.random.default_rng(0).random((30, 4))
PICKS = ts.greedy(ts.FacilityLocation.from_features(X), ts.Cardinality(30, 5)).indices.tolist()
LABELS = np.arange(30) % 3
both_solvers = pytest.mark.parametrize("solver", ["greedy", "maximize"])

# All of them test `transform`, which a sampler doesn't have.
NOT_FOR_A_SAMPLER = {
    "check_transformer_general": "transform returns fewer rows than it gets",
    "check_transformer_data_not_an_array": "transform returns fewer rows than it gets",
    "check_methods_sample_order_invariance": "transform returns fewer rows than it gets",
    "check_methods_subset_invariance": "transform takes only the rows that were fitted",
    "check_fit_idempotent": "transform takes only the rows that were fitted",
    "check_n_features_in_after_fitting": "transform takes any columns, such as one-hot labels",
    "check_estimators_nan_inf": "transform takes any entries, such as the data before imputation",
}


class SamplerOnly(SubsetSelector):
    """The selector as imbalanced-learn sees it."""

    transform = fit_transform = property()


@parametrize_with_checks(
    [SubsetSelector(3), SamplerOnly(3)],
    expected_failed_checks=lambda selector: {} if isinstance(selector, SamplerOnly) else NOT_FOR_A_SAMPLER,
    xfail_strict=True,
)
def test_scikit_learns_checks(estimator, check):
    check(estimator)


def test_a_frame_stays_a_frame():
    frame = pd.DataFrame(X, index=[f"row {i}" for i in range(30)], columns=list("abcd"))
    selector = SubsetSelector(5)
    pd.testing.assert_frame_equal(selector.fit_transform(frame), frame.iloc[PICKS])
    pd.testing.assert_series_equal(selector.transform(frame["a"]), frame["a"].iloc[PICKS])


@pytest.mark.parametrize("form", [np.array, coo_array, torch.tensor, np.ndarray.tolist])
def test_other_containers(form):
    kept = SubsetSelector(5).fit_transform(form(X))
    assert issparse(kept) if form is coo_array else type(kept) is type(form(X))
    assert np.array_equal(kept.toarray() if issparse(kept) else kept, X[PICKS])


def test_clone_pickle_and_pipeline():
    selector = SubsetSelector(3, ts.FeatureBased, solver="maximize", random_state=4)
    assert clone(selector).get_params() == selector.get_params()
    with pytest.raises(NotFittedError):
        selector.transform(X)
    assert make_pipeline(MinMaxScaler(), selector).fit_transform(X).shape == (3, 4)
    assert pickle.loads(pickle.dumps(selector)).indices_.tolist() == selector.indices_.tolist()


def test_a_further_constraint():
    labels = np.arange(30) % 3
    selector = SubsetSelector(5).fit(X, constraint=ts.PartitionMatroid(labels, [5, 0, 1]))
    assert np.bincount(selector.transform(labels), minlength=3).tolist() in ([4, 0, 1], [5, 0, 0])


def test_duplicates_still_give_the_number_asked_for():
    assert SubsetSelector(4).fit(np.ones((9, 2))).indices_.tolist() == [0, 1, 2, 3]


def test_other_rows_are_refused():
    with pytest.raises(ts.InputError, match="X has 29 rows"):
        SubsetSelector(5).fit(X).transform(X[1:])


def test_any_data_with_the_same_rows_is_selected_from():
    selector = SubsetSelector(5).fit(X)
    for data in np.eye(3)[LABELS], np.where(X > 0.5, X, np.nan), X.reshape(30, 2, 2):
        np.testing.assert_array_equal(selector.transform(data), data[PICKS])


def test_the_columns_are_those_of_the_last_fit():
    selector = SubsetSelector(2).fit(pd.DataFrame(X, columns=list("abcd")))
    assert (selector.n_features_in_, selector.feature_names_in_.tolist()) == (4, list("abcd"))
    assert selector.fit(X[:, :2].tolist()).n_features_in_ == 2
    assert not hasattr(selector, "feature_names_in_")
    selector.set_params(objective=lambda texts: ts.Modular([len(text) for text in texts]))
    assert selector.fit_transform(["a", "ccc", "bb"]) == ["ccc", "bb"]
    assert not hasattr(selector, "n_features_in_")


def test_random_states():
    state, before = np.random.RandomState(0), np.random.get_state()[1].copy()
    for random_state in None, state, np.random.default_rng(0), torch.Generator():
        assert SubsetSelector(5, random_state=random_state).fit(X).indices_.tolist() == PICKS
    assert state.rand() != np.random.RandomState(0).rand()
    assert np.array_equal(np.random.get_state()[1], before)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: SubsetSelector(random_state="0").fit(X), "random_state is '0'"),
        (lambda: SubsetSelector().fit(X, constraint=3), "constraint must be a Constraint"),
        (lambda: SubsetSelector().fit_resample(X, LABELS[1:]), "each row needs one label"),
        (lambda: SubsetSelector().fit([[0, 1], [2, np.nan]]), r"X\[1, 1\] is nan"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ts.InputError, match=message):
        call()


def test_fit_resample_keeps_rows_and_labels_together():
    selector, labels = SubsetSelector(5), pd.Series(LABELS, index=range(100, 130))
    rows, kept = selector.fit_resample(X, labels)
    assert np.array_equal(rows, X[PICKS])
    pd.testing.assert_series_equal(kept, labels.iloc[PICKS])
    assert selector.sample_indices_.tolist() == PICKS


@pytest.mark.parametrize("is_cached", [False, True])
def test_an_imbalanced_learn_pipeline_trains_on_the_selection(is_cached, tmp_path):
    def by_hand(train, test):
        picks = ts.greedy(ts.FacilityLocation.from_features(X[train]), ts.Cardinality(len(train), 5)).indices.numpy()
        return KNeighborsClassifier(1).fit(X[train][picks], LABELS[train][picks]).predict(X[test]).tolist()

    memory, every = str(tmp_path) if is_cached else None, np.arange(30)
    model = imbalanced.make_pipeline(SubsetSelector(5), KNeighborsClassifier(1), memory=memory)
    assert model.fit(X, LABELS).predict(X[:7]).tolist() == by_hand(every, every[:7])
    assert np.array_equal(model[0].transform(X), X[PICKS])
    for again in model, clone(model), pickle.loads(pickle.dumps(model)):
        assert again.fit(X[9:], LABELS[9:]).predict(X).tolist() == by_hand(every[9:], every)
    expected = [label for fold in KFold(3).split(X) for label in by_hand(*fold)]
    assert cross_val_predict(model, X, LABELS, cv=KFold(3)).tolist() == expected


def test_an_imbalanced_learn_pipeline_passes_a_constraint_and_may_end_in_a_selector():
    model = imbalanced.make_pipeline(SubsetSelector(6), KNeighborsClassifier(1))
    with config_context(enable_metadata_routing=True):
        model.fit(X, LABELS, constraint=ts.PartitionMatroid(LABELS, [3, 0, 3]))
    assert model.classes_.tolist() == [0, 2]
    ending = imbalanced.make_pipeline("passthrough", SubsetSelector(5))
    assert np.array_equal(ending.fit_transform(X), X[PICKS])
    assert np.array_equal(ending.fit_resample(X, LABELS)[1], LABELS[PICKS])


@both_solvers
def test_duplicates_fill_up_and_stay_optimal(solver):
    selector = SubsetSelector(3, solver=solver).fit([[0], [0], [1], [1]])
    assert len(set(selector.indices_)) == 3
    assert (selector.solution_.value, selector.solution_.status) == (4, "optimal")
    assert sorted(SubsetSelector(9, solver=solver).fit([[0], [0], [1]]).indices_) == [0, 1, 2]


@both_solvers
def test_given_rows_come_last(solver):
    def objective(_):
        return 2 * ts.Modular([5, 3, -1, -2]).given([0])

    for count, rows in (2, [1, 2]), (3, [1, 2, 3]), (4, [0, 1, 2, 3]):
        assert sorted(SubsetSelector(count, objective, solver=solver).fit(X[:4]).indices_) == rows
    only_with_it = ts.Knapsack([0, 1, 1, 1], 1)
    assert sorted(SubsetSelector(2, objective, solver=solver).fit(X[:4], None, only_with_it).indices_) == [0, 1]


def random_objective(kind, rng, n):
    """With its definition on a list of rows."""
    points = rng.random((n, 2))
    kernel = np.exp(-((points[:, None] - points) ** 2).sum(-1))
    if kind == "cut":
        return ts.GraphCut(kernel, 2.0), lambda rows: kernel[rows].sum() - 2 * kernel[rows][:, rows].sum()
    if kind == "log-det":
        regularized = kernel + 0.01 * np.eye(n)
        return ts.LogDeterminant(kernel, 0.01), lambda rows: np.linalg.slogdet(regularized[rows][:, rows])[1]
    return ts.FacilityLocation(kernel).given([0]), lambda rows: (kernel[[0, *rows]].max(0) - kernel[0]).sum()


def random_constraint(kind, rng, n):
    """With its definition on a list of rows."""
    costs, edges = rng.integers(1, 10, (3, n)), np.array([rng.choice(8, 2, replace=False) for _ in range(n)])
    if kind == "knapsack":
        return ts.Knapsack(costs[0], 14), lambda rows: costs[0, rows].sum() <= 14
    if kind == "packing":
        return ts.Packing(costs, 19), lambda rows: (costs[:, rows].sum(1) <= 19).all()
    if kind == "matching":
        return ts.Matching(edges), lambda rows: len(set(edges[rows].flat)) == 2 * len(rows)
    incidence, colours = np.eye(5)[edges[:, 0] % 5] - np.eye(5)[edges[:, 1] % 5], costs[0] % 4

    def is_forest(rows):
        return not rows or np.linalg.matrix_rank(incidence[rows]) == len(rows)

    if kind == "two matroids":
        c = ts.GraphicMatroid(edges % 5) & ts.PartitionMatroid(colours, 1)
        return c, lambda rows: len(set(colours[rows])) == len(rows) and is_forest(rows)
    c = ts.GraphicMatroid(edges % 5) & ts.Packing(costs[:2], 18)
    return c, lambda rows: (costs[:2, rows].sum(1) <= 18).all() and is_forest(rows)


def check_against_enumeration(solver, objective, family, seed, n=10):
    rng = np.random.default_rng(seed)
    (f, value), (c, allows) = random_objective(objective, rng, n), random_constraint(family, rng, n)
    count = 4 + seed % 2
    sets = [list(rows) for size in range(count + 1) for rows in itertools.combinations(range(n), size)]
    feasible = list(filter(allows, sets))
    selector = SubsetSelector(count, lambda _: f, solver=solver).fit(X[:n], constraint=c)
    rows, found, optimum = selector.indices_.tolist(), selector.solution_, max(map(value, feasible))
    assert sorted(rows) in feasible
    assert len(rows) == len(feasible[-1])
    assert found.mask.nonzero()[:, 0].tolist() == sorted(rows)
    assert found.value == pytest.approx(value(rows))
    assert found.upper_bound >= optimum - 1e-9
    assert found.status != "optimal" or found.value == pytest.approx(optimum)
    assert found.guarantee is None or found.value >= found.guarantee * optimum - 1e-9
    if solver == "greedy":
        assert found.gains.cumsum(0).tolist() == pytest.approx([value(rows[: i + 1]) for i in range(len(rows))])
    else:
        assert found.history[-1].value == found.value


@pytest.mark.parametrize("family", ["knapsack", "packing", "matching", "forest", "two matroids"])
@pytest.mark.parametrize("objective", ["cut", "log-det", "given"])
@both_solvers
def test_the_count_and_the_claims_against_enumeration(solver, objective, family, short_pipeline):
    for seed in range(8 if solver == "greedy" else 1):
        check_against_enumeration(solver, objective, family, seed)


@both_solvers
def test_a_pick_that_blocks_the_count_is_given_up_with_its_claims(solver):
    selector = SubsetSelector(2, lambda _: ts.Modular([1, 9, 2, 3]), solver=solver)
    found = selector.fit(X[:4], constraint=ts.Knapsack([1, 4, 2, 2], 4)).solution_
    assert (sorted(selector.indices_), found.value, found.guarantee, found.status) == ([2, 3], 5, None, "completed")


def test_two_matroids_are_intersected_along_a_long_path():
    """Each row is parallel to one neighbour and shares a colour with the other. Only the even rows make 21."""
    rows = np.arange(41)
    c = ts.GraphicMatroid([(i // 2, -1) for i in rows]) & ts.PartitionMatroid((rows + 1) // 2, 1)
    assert feasibility._augmented(c.parts, rows[1::2].tolist(), torch.ones(41, dtype=torch.bool)) == rows[::2].tolist()


def test_two_matroids_need_no_integer_program(monkeypatch):
    monkeypatch.setattr(feasibility, "MOST_CUTS", 0)
    ends, colours = np.random.default_rng(0).integers(0, 12, (2, 30))
    matched = maximum_bipartite_matching(coo_array((np.ones(30), (ends, colours))).tocsr())
    c = ts.GraphicMatroid([(end, -1) for end in ends]) & ts.PartitionMatroid(colours, 1)
    assert len(SubsetSelector(20).fit(X, constraint=c).indices_) == (matched >= 0).sum()


@pytest.mark.parametrize("time_limit", [None, 2])
def test_maximize_searches_among_sets_of_the_full_size(time_limit):
    f, value = random_objective("log-det", np.random.default_rng(0), 10)
    best = max(value(list(rows)) for rows in itertools.combinations(range(10), 5))
    selector = SubsetSelector(5, lambda _: f, time_limit=time_limit)
    assert selector.fit(X[:10]).solution_.value < best - 1e-3
    assert selector.set_params(solver="maximize").fit(X[:10]).solution_.value == pytest.approx(best)


def test_a_search_that_gives_up_says_so(monkeypatch):
    triangles = ts.Matching([(0, 1), (1, 2), (2, 0), (3, 4), (4, 5), (5, 3)])
    monkeypatch.setattr(feasibility, "ENUMERATED", 0)
    assert len(SubsetSelector(3).fit(X[:6], constraint=triangles).indices_) == 2
    monkeypatch.setattr(feasibility, "MOST_CUTS", 0)
    with pytest.warns(UserWarning, match="No set of 3 rows was found"):
        SubsetSelector(3).fit(X[:6], constraint=triangles)


def test_the_count_is_reached_when_time_runs_out():
    def slow_cut(masks):
        time.sleep(0.01)
        return masks.sum(-1) * (30 - masks.sum(-1))

    selector = SubsetSelector(25, lambda _: ts.Oracle(slow_cut, 30), solver="maximize", time_limit=0.05)
    assert len(set(selector.fit(X).indices_)) == 25
    assert selector.solution_.value == 25 * 5


@pytest.mark.parametrize("family", ["knapsack", "packing", "matching", "forest", "two matroids"])
@pytest.mark.parametrize("solver", ["greedy", "maximize"])
def test_a_default_device_changes_nothing(solver, family, short_pipeline):
    for seed in range(4):
        rng = np.random.default_rng(seed)
        (f, _), (c, _) = random_objective("given", rng, 10), random_constraint(family, rng, 10)
        selector = SubsetSelector(5, lambda _, f=f: f, solver=solver)
        expected = selector.fit_transform(X[:10], constraint=c)
        with torch.device("meta"):
            assert np.array_equal(selector.fit_transform(X[:10], constraint=c), expected)


@pytest.mark.parametrize(
    ("objective", "rows"), [("spread", [0, 5]), ("centers", [1, 4]), (partial(ts.spread, metric="manhattan"), [0, 5])]
)
def test_the_worst_distance(objective, rows):
    X, selector = np.array([[0], [1], [2], [10], [11], [12]]), SubsetSelector(2, objective)
    assert selector.fit(X).indices_.tolist() == rows
    assert len(selector.set_params(n_samples=5).fit(X, constraint=ts.Knapsack(np.ones(6), 3)).indices_) == 3
    with pytest.raises(ts.InputError, match="Call fit"):
        selector.partial_fit(X)
