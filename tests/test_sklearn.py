"""The selector keeps to scikit-learn's conventions."""

import pickle

import numpy as np
import pandas as pd
import pytest
import torch
from scipy.sparse import coo_array, issparse
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import MinMaxScaler

import torchsubmod as ts
from torchsubmod.sklearn import SubsetSelector

X = np.random.default_rng(0).random((30, 4))
PICKS = ts.greedy(ts.FacilityLocation.from_features(X), ts.Cardinality(30, 5)).indices.tolist()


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
