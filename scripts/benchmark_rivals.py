"""`maximize` beside FasterPAM and annealing at equal time, and against published bounds on entropy."""

import argparse
import statistics
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path

import instances
import specialists
import torch
from benchmark_maximize import best_known
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from measuring import machine, timed
from scipy.io import loadmat
from specialists import Reached

import torchsubmod as ts
from torchsubmod.cli.plots import MEASURED, PROVEN
from torchsubmod.cli.reports import markdown_header, markdown_row, save_figure
from torchsubmod.solvers.warm_up import compile_kernels

MEDIANS = "fl1400-20", "fl1400-100", "pcb3038-50", "pcb3038-300", "rl5934-200"
CUTS = "G1", "G14", "G22", "G35", "G43", "G48", "G55", "G70"
PLOTTED = "fl1400-20", "pcb3038-300", "rl5934-200", "G14", "G55", "G70"
#: Each matrix, its regularizer, the size, the best known value and the best published bound of linx and factorisation.
ENTROPIES = (
    ("data124", 0, 20, 77.826, 78.334),
    ("data124", 0, 40, 131.055, 133.296),
    ("data124", 0, 60, 164.012, 167.362),
    ("data2000", 1e-8, 20, 102.902, 103.004),
)

Question = Callable[[], tuple[ts.SetFunction, ts.Constraint | None]]


@dataclass
class Race:
    """One instance. Each side has a result for each time limit, and a curve for the picture."""

    name: str
    rival: str
    best_known: float
    ours: list[Reached] = field(default_factory=list)
    theirs: list[Reached] = field(default_factory=list)
    our_curve: list[Reached] = field(default_factory=list)
    their_curve: list[Reached] = field(default_factory=list)

    def shortfall(self, reached: Reached) -> float:
        """In percent. FasterPAM's values are costs."""
        return 100 * (reached.value / self.best_known - 1) * (1 if self.rival == "FasterPAM" else -1)

    def run_ours(self, question: Question, limits: list[float], seed: int) -> None:
        """Building the objective counts towards the time."""
        for limit in limits:
            (f, c), building = timed(question)
            best, solving = timed(partial(ts.maximize, f, c, time_limit=max(limit - building, 0.01), seed=seed))
            offset, sign = (best.value + best.cost.value, -1) if best.cost else (0, 1)
            self.our_curve = [Reached(building + own.seconds, offset + sign * own.value) for own in best.history]
            self.ours.append(Reached(building + solving, offset + sign * best.value))
        self.our_curve.append(self.ours[-1])


def median_races(data: Path, limits: list[float], seed: int) -> Iterator[Race]:
    for name in MEDIANS:
        points, _, count = name.partition("-")
        distances, k = instances.read_tsplib(data / "tsplib" / f"{points}.tsp"), int(count)
        race = Race(name, "FasterPAM", best_known(data, "tsplib")[name])
        race.run_ours(partial(_p_median, torch.from_numpy(distances), k), limits, seed)
        curve = race.their_curve = specialists.faster_pam(distances, k, max(own.seconds for own in race.ours), seed)
        race.theirs = [max([own for own in curve if own.seconds <= ours.seconds] or curve[:1]) for ours in race.ours]
        yield race


def _p_median(distances: torch.Tensor, k: int) -> tuple[ts.SetFunction, ts.Constraint]:
    return ts.FacilityLocation.from_distances(distances), ts.Exactly(len(distances), k)


def cut_races(data: Path, limits: list[float], seed: int) -> Iterator[Race]:
    for name in CUTS:
        graph = instances.read_gset(data / "gset" / f"{name}.txt")
        race = Race(name, "annealing", best_known(data, "gset")[name])
        race.run_ours(partial(lambda edges: (ts.GraphCut(edges), None), graph), limits, seed)
        race.theirs = race.their_curve = [
            specialists.annealing(graph, own.seconds, torch.get_num_threads(), seed) for own in race.ours
        ]
        yield race


def tabulated(races: Iterator[Race], rival: str, limits: list[float]) -> list[Race]:
    print("\n" + markdown_header("Instance", *(f"{side}, {limit:g} s" for limit in limits for side in ("Ours", rival))))
    done, rows = [], []
    for race in races:
        results = [own for pair in zip(race.ours, race.theirs, strict=True) for own in pair]
        cells = (f"{race.shortfall(own):z.3f} ({own.seconds:.2f})" for own in results)
        print(markdown_row(race.name, *cells), flush=True)
        done.append(race)
        rows.append([race.shortfall(own) for own in results])
    print(markdown_row("**Mean**", *(f"{statistics.fmean(column):.3f}" for column in zip(*rows, strict=True))))
    return done


def print_entropies(data: Path, limit: float, seed: int) -> None:
    print("\n" + markdown_header("Matrix", "Size", "Our set", "Best known", "Our bound", "Published bound"))
    for name, regularizer, size, known, published in ENTROPIES:
        f = ts.LogDeterminant(loadmat(data / "mesp" / f"{name}.mat")["C"].astype(float), regularizer)
        best = ts.maximize(f, ts.Exactly(f.n, size), time_limit=limit, seed=seed)
        numbers = best.value, known, best.upper_bound, published
        print(markdown_row(name, str(size), *(f"{number:.3f}" for number in numbers)), flush=True)


def draw(races: list[Race]) -> Figure:
    figure = Figure(figsize=(12, 6.6), layout="constrained")
    for number, race in enumerate(races, 1):
        _draw_race(figure.add_subplot(2, 3, number), race)
    return figure


def _draw_race(axes: Axes, race: Race) -> None:
    def points(curve: list[Reached]) -> tuple[list[float], list[float]]:
        return [own.seconds for own in curve], [race.shortfall(own) for own in curve]

    axes.step(*points(race.our_curve), where="post", color=MEASURED, label="ours, in one run")
    axes.plot(*points(race.ours), "o", color=MEASURED, label="ours, at each limit")
    if race.their_curve is not race.theirs:
        axes.step(*points(race.their_curve), where="post", color=PROVEN)
    axes.plot(*points(race.theirs), "s", color=PROVEN, label=race.rival, fillstyle="none")
    axes.set_yscale("symlog", linthresh=0.1)
    axes.set(title=race.name, xscale="log", xlabel="seconds", ylabel="% from the best known")
    axes.set(xlim=(0.05, 1.5 * race.ours[-1].seconds), ylim=(-0.02, 20))
    axes.xaxis.set_major_formatter("{x:g}")
    axes.yaxis.set_major_formatter("{x:g}")
    axes.legend(fontsize="small", loc="lower left")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder of the families and best_known.csv")
    parser.add_argument("--limits", type=float, nargs="+", default=[0.1, 1, 10], help="in seconds, the longest last")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--figure", type=Path)
    arguments = parser.parse_args()
    data, limits, seed = arguments.data, arguments.limits, arguments.seed
    if not (data / "best_known.csv").is_file():
        parser.error(f"{data} has no best_known.csv")
    print(machine(torch.device("cpu")))
    print("A cell has the distance from the best known value in percent, and in brackets the seconds taken.")
    # The first calls import the solvers and load the kernels.
    compile_kernels()
    races = tabulated(median_races(data, limits, seed), "FasterPAM", limits)
    races += tabulated(cut_races(data, limits, seed), "annealing", limits)
    print_entropies(data, 5, seed)
    digits = instances.digits(100)
    quick, seconds = timed(lambda: ts.maximize(digits.objective(), digits.constraint(), time_limit=0.95, seed=seed))
    print(f"\nDigits with k = 100: {quick.value:,.0f} in {seconds:.2f} s")
    if arguments.figure:
        save_figure(draw([race for race in races if race.name in PLOTTED]), arguments.figure)


if __name__ == "__main__":
    main()
