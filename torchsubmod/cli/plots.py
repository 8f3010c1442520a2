"""The pictures of a run. They draw on matplotlib's axes, and need no display."""

import math
from collections.abc import Sequence
from dataclasses import replace

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from torchsubmod.solution import Moment, Solution

PROVEN, MEASURED = "tab:orange", "tab:blue"


def one_panel() -> tuple[Figure, Axes]:
    figure = Figure(figsize=(6.4, 4), layout="constrained")
    return figure, figure.add_subplot()


def draw_progress(axes: Axes, best: Solution, in_costs: bool = False) -> None:
    """The value and the bound against time. The first, loose bounds may lie outside the picture."""
    end = sum(stage.seconds for stage in best.stages)
    history = best.history or (Moment(end, best.value, best.upper_bound),)
    if not math.isfinite(best.value):
        history = (Moment(end, 0, 0),)
        best = replace(best, value=0, upper_bound=0)
    seconds = [moment.seconds for moment in history] + [max(end, history[-1].seconds)]
    in_costs = in_costs and best.cost is not None and math.isfinite(best.cost.value)
    offset, sign = (best.value + best.cost.value, -1) if in_costs and best.cost else (0, 1)
    proved = f"proved {'lower' if in_costs else 'upper'} bound"
    for label, field, colour in (proved, "upper_bound", PROVEN), ("best set", "value", MEASURED):
        levels = [offset + sign * getattr(moment, field) for moment in (*history, history[-1])]
        axes.step(seconds, levels, "o-", where="post", label=label, color=colour, markersize=3, markevery=[-1])
    top = best.upper_bound if math.isfinite(best.upper_bound) else best.value
    span = max(best.value - history[0].value, top - best.value, 1e-4 * abs(offset + sign * top)) or 1.0
    axes.set(xlabel="seconds", ylabel="cost" if in_costs else "value", xlim=(0, 1.03 * seconds[-1]))
    axes.set_ylim(*sorted(offset + sign * level for level in (history[0].value - 0.25 * span, top + span)))
    axes.ticklabel_format(axis="y", useOffset=False, scilimits=(-4, 8))


def draw_balance(
    axes: Axes,
    scales: Sequence[float],
    proven: Sequence[float],
    lower: Sequence[float],
    estimate: Sequence[float],
    upper: Sequence[float],
) -> None:
    """The worst-served element's measured balance, against the proven one."""
    axes.fill_between(scales, lower, upper, color=MEASURED, alpha=0.2, linewidth=0)
    axes.plot(scales, estimate, "o-", color=MEASURED, markersize=3, label="least measured, 99.9% band")
    axes.plot(scales, proven, "--", color=PROVEN, label="proven", marker="_" if len(scales) == 1 else "")
    axes.set(xlabel="b", ylabel="balance", xlim=(0, 1), ylim=(-0.02, 1.02))
