"""Lower limits and `cover` on public instances, beside HiGHS at equal time, and two questions about real places."""

import argparse
import itertools
import statistics
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

import instances
import numpy as np
import pandas as pd
from scipy import sparse
from scipy.optimize import LinearConstraint, milp

import torchsubmod as ts
from torchsubmod.cli.reports import markdown_header, markdown_row


class Case(NamedTuple):
    """The least costs·x within `limits`. `solve` maps a time limit and a seed to our set and our lower bound."""

    name: str
    costs: np.ndarray
    limits: LinearConstraint
    solve: Callable[[float | None, int], tuple[np.ndarray, float]]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder of scp/, assignment/, places/ and best_known.csv")
    parser.add_argument("--time-limit", type=float, default=10)
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    known = pd.read_csv(arguments.data / "best_known.csv", index_col="instance")["value"]

    print(markdown_header("Instance", "ours", "HiGHS", "our bound", "HiGHS bound", "our time", "HiGHS time"))
    for family, read in ("scp", set_cover), ("assignment", assignment):
        rows = []
        for case in map(read, sorted((arguments.data / family).iterdir())):
            rows.append(measure(case, known[case.name], arguments.time_limit, arguments.seed))
            print(markdown_row(case.name, *shown(rows[-1])), flush=True)
        print(markdown_row(f"**{family}, mean**", *shown([statistics.fmean(own) for own in zip(*rows, strict=True)])))
    print(*places(arguments.data / "places", arguments.time_limit, arguments.seed), sep="\n\n")


def set_cover(path: Path) -> Case:
    costs, covers = instances.read_scp(path)

    def solve(time_limit: float | None, seed: int) -> tuple[np.ndarray, float]:
        best = ts.cover(ts.Coverage(covers), costs=costs, time_limit=time_limit, seed=seed)
        assert best.cost
        return best.mask.numpy(), best.cost.lower_bound

    return Case(path.stem, costs, LinearConstraint(covers.T, lb=1), solve)


def assignment(path: Path) -> Case:
    costs, resources, capacities = instances.read_assignment(path)
    agents, jobs = np.indices(costs.shape).reshape(2, -1)
    uses, ones = sparse.csr_array(instances.membership(agents) * resources.ravel()), np.ones(costs.shape[1])

    def solve(time_limit: float | None, seed: int) -> tuple[np.ndarray, float]:
        c = ts.Quotas(jobs, 1, 1) & ts.Packing(uses, capacities)
        best = ts.maximize(ts.Modular(-costs.ravel()), c, time_limit=time_limit, seed=seed)
        return best.mask.numpy(), -best.upper_bound

    rows = sparse.vstack([instances.membership(jobs), uses])
    return Case(
        path.stem, costs.ravel(), LinearConstraint(rows, np.r_[ones, 0 * capacities], np.r_[ones, capacities]), solve
    )


def measure(case: Case, known: float, time_limit: float, seed: int) -> list[float]:
    started = time.perf_counter()
    chosen, bound = case.solve(time_limit, seed)
    solved = time.perf_counter()
    assert all(slack.min() >= 0 for slack in case.limits.residual(chosen.astype(float)))
    assert bound <= known
    options = {"time_limit": time_limit, "mip_rel_gap": 1e-6}
    rival = milp(case.costs, integrality=1, bounds=(0, 1), constraints=case.limits, options=options)
    found = case.costs @ chosen, rival.fun, bound, rival.mip_dual_bound
    return [
        *(np.nan if cost is None else cost / known for cost in found),
        solved - started,
        time.perf_counter() - solved,
    ]


def shown(row: list[float]) -> list[str]:
    return [f"{ratio:.4f}" for ratio in row[:4]] + [f"{seconds:.1f}" for seconds in row[4:]]


def places(folder: Path, time_limit: float, seed: int) -> Iterator[str]:
    pairs = pd.read_csv(folder / "sf_distances.csv")
    table, demands = (
        pairs.pivot(index="name", columns="DestinationName", values=own) for own in ("distance", "demand")
    )
    weights = demands.iloc[0].to_numpy()
    f = ts.FacilityLocation.from_distances(table, weights)
    stores = ts.maximize(f, ts.Exactly(len(table), 4), time_limit=time_limit, seed=seed)
    least = min(table.to_numpy()[list(rows)].min(0) @ weights for rows in itertools.combinations(range(len(table)), 4))
    names = ", ".join(table.index[stores.indices.tolist()])
    yield f"\nSan Francisco: {names}. Enumeration finds {least:,.8g}.\n{stores}"

    cities = pd.read_csv(folder / "us-cities-top-1k.csv")
    reach = ts.Coverage.from_features(cities[["lat", "lon"]], 50, "haversine", weights=cities["Population"])
    best = ts.maximize(reach, ts.Exactly(len(cities), 10), time_limit=time_limit, seed=seed)
    yield f"Cities: {', '.join(cities['City'][best.indices.tolist()])}.\n{best}"


if __name__ == "__main__":
    main()
