"""What each part of the search is worth: `maximize` on the benchmark's instances, with one part switched off at a time.

It uses the default effort, so the values depend on neither the machine's speed nor its load.
"""

import argparse
import contextlib
import statistics
from pathlib import Path
from unittest.mock import patch

from benchmark_maximize import Case, Config, read_cases

import torchsubmod as ts
from torchsubmod.experiments.loading import load
from torchsubmod.experiments.reports import markdown_header, markdown_row
from torchsubmod.search.settings import STAGES, TURNS, WINDOWS

#: The settings that switch each part off.
WITHOUT: dict[str, tuple[object, dict[str, object]]] = {
    "Nothing": (TURNS, {}),
    "Narrow windows": (TURNS, {"widths": TURNS.widths[1:]}),
    "Middle windows": (TURNS, {"widths": TURNS.widths[::2]}),
    "Wide windows": (TURNS, {"widths": TURNS.widths[:2]}),
    "Annealing": (TURNS, {"trial_share": (0, 0)}),
    "Branch and bound": (STAGES, {"branching_share": 0, "least_branching": 0}),
    "Round and refill": (STAGES, {"rounding_share": 0}),
    "The second scale of rounding": (STAGES, {"rounding_scales": (1.0,)}),
    "The last descent": (STAGES, {"last_bound_share": 0}),
    "Effort by merit": (TURNS, {"merit": 0}),
    "Nearness": (WINDOWS, {"distance": 0}),
    "Nearness by budgets": (WINDOWS, {"local_share": 0}),
    "Firmness": (WINDOWS, {"firmness": 0}),
    "Windows around other sets": (WINDOWS, {"spread": 0, "patience": 10**9}),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("config", type=Path, help="as for benchmark_maximize.py")
    parser.add_argument("--data", type=Path, required=True, help="the folder of the families and best_known.csv")
    parser.add_argument("--every", type=int, default=3, help="take only every so-manyth instance of a family")
    parser.add_argument("--seeds", type=int, nargs="+", default=[0])
    parser.add_argument("--without", nargs="+", choices=WITHOUT, default=list(WITHOUT), metavar="PART")
    arguments = parser.parse_args()
    try:
        config = load(Config, arguments.config)
        families = {family: names[:: arguments.every] for family, names in config.families.items()}
        cases = list(read_cases(config.model_copy(update={"families": families}), arguments.data))
    except (OSError, ValueError) as error:
        parser.error(str(error))

    print("In hundredths of a percent, the mean shortfall from the best known value, and in brackets the proved gap.\n")
    print(markdown_header("Without", *families))
    for part in arguments.without:
        settings, changes = WITHOUT[part]
        with patch.multiple(settings, **changes) if changes else contextlib.nullcontext():  # type: ignore[call-overload]
            cells = [cell([case for case in cases if case.family == family], arguments.seeds) for family in families]
        print(markdown_row(part, *cells), flush=True)


def cell(cases: list[Case], seeds: list[int]) -> str:
    runs = [measure(case, seed) for case in cases for seed in seeds]
    shortfall, gap = (1e4 * statistics.fmean(column) for column in zip(*runs, strict=True))
    return f"{shortfall:.1f} ({gap:.0f})"


def measure(case: Case, seed: int) -> tuple[float, float]:
    best, offset = ts.maximize(case.problem.objective(), case.problem.constraint(), seed=seed), case.problem.cost_offset
    assert case.best_known, f"best_known.csv lacks {case.name}"
    return 1 - (best.value / case.best_known if offset is None else case.best_known / (offset - best.value)), best.gap


if __name__ == "__main__":
    main()
