"""The concave relaxations of a log-determinant, against enumeration and a conic solver."""

import cvxpy as cp
import numpy as np
import pytest
import torch
from truth import all_sets, host, tabulate

import torchsubmod as ts
from torchsubmod.objectives.log_determinant.envelopes import Climb, Factorised, Linx, lowest_tangents, nearest_of_size
from torchsubmod.solvers import stages

N = 8


def kernel_of(seed, rank=N, spread=1.0, n=N):
    rng = np.random.default_rng(seed)
    features = rng.normal(size=(n, rank)) * spread ** rng.random((n, 1))
    return features @ features.T


def table_of(matrix):
    return tabulate(lambda members: np.linalg.slogdet(matrix[np.ix_(members, members)])[1], len(matrix))


def relaxations(kernel, ridge, size, device="cpu"):
    kernel = torch.tensor(kernel, device=device)
    matrix = kernel + ridge * torch.eye(N, dtype=torch.float64, device=device)
    return Linx(matrix, 1.0), Factorised(kernel, 1e-12, ridge, size, N), Factorised(kernel, ridge + 1e-12, 0, size, N)


@pytest.mark.parametrize(("rank", "spread", "ridge"), [(2 * N, 1, 0), (3, 1, 1), (2, 1, 1e-3), (2 * N, 30, 0.1)])
def test_a_tangent_lies_above_the_sets_of_every_size(rank, spread, ridge, device):
    kernel, rng = kernel_of(0, rank, spread), np.random.default_rng(1)
    table = table_of(kernel + ridge * np.eye(N))
    for size in 1, 3, N - 1:
        for function in relaxations(kernel, ridge, size, device):
            _, constant, slopes = function.tangent(nearest_of_size(torch.tensor(rng.random(N), device=device), size))
            assert (host(constant) + all_sets(N) @ host(slopes) >= table).all()


def test_a_relaxation_meets_the_function_at_a_corner():
    kernel, number = kernel_of(2), 0b01101001
    for function in relaxations(kernel, 0.5, 4):
        height = function.tangent(torch.tensor(all_sets(N)[number]).double()).height
        assert height == pytest.approx(table_of(kernel + 0.5 * np.eye(N))[number], abs=1e-9)


def test_the_climb_reaches_the_linx_bound_at_its_best_scale():
    matrix, x, scale = kernel_of(3, 2 * N) / N, cp.Variable(N), cp.Parameter(pos=True)
    inner = scale * matrix @ cp.diag(x) @ matrix + cp.diag(1 - x)
    program = cp.Problem(cp.Maximize(cp.log_det(inner)), [x >= 0, x <= 1, cp.sum(x) == 4])
    bounds = []
    for scale.value in np.geomspace(0.1, 2, 12):
        bounds.append((program.solve("CLARABEL") - 4 * np.log(scale.value)) / 2)
    start = torch.full((N,), 0.5, dtype=torch.float64)
    lowest_tangents([climb := Climb(Linx(torch.tensor(matrix), 0.0), start, 0 * start)])
    assert climb.bound == pytest.approx(min(bounds), abs=0.01)


@pytest.mark.parametrize("size", [1, 3, 7])
def test_the_nearest_point_of_a_size(size):
    point, x = np.array([0.3, 0.3, 5, -2, 0.9, 1.3, 0, 0.3]), cp.Variable(8)
    cp.Problem(cp.Minimize(cp.sum_squares(x - point)), [x >= 0, x <= 1, cp.sum(x) == size]).solve("CLARABEL")
    np.testing.assert_allclose(nearest_of_size(torch.tensor(point), size), x.value, atol=1e-3)


@pytest.mark.parametrize("ridge", [0, 1])
def test_maximize_closes_most_of_the_first_gap(ridge, device, short_pipeline, monkeypatch):
    monkeypatch.setattr(stages, "FEWEST_NODES", 0)
    f = ts.LogDeterminant(kernel_of(4, 45, n=40), ridge).to(device)
    best = ts.maximize(f, ts.Exactly(40, 20))
    first = next(stage.value for stage in best.stages if stage.name == "first bound")
    assert 0 <= best.upper_bound - best.value < (first - best.value) / 2
