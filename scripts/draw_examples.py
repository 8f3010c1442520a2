"""Draw docs/examples.png, by running the code of the worked problems."""

import re
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Circle

from torchsubmod.cli.reports import save_figure

PAGE = Path(__file__).parents[1] / "docs/examples.md"


def main() -> None:
    found: dict[str, Any] = {}
    exec("".join(re.findall(r"```python\n(.*?)```", PAGE.read_text("utf-8"), re.DOTALL)), found)
    figure = Figure(figsize=(10, 5), layout="constrained")
    draw_stores(figure.add_subplot(1, 2, 1, aspect=1), found)
    draw_sensors(figure.add_subplot(1, 2, 2, aspect=1), found)
    save_figure(figure, PAGE.with_suffix(".png"))


def draw_stores(axes: Axes, found: dict[str, Any]) -> None:
    blocks, stores = found["blocks"], found["sites"][found["stores"].indices]
    nearest = np.abs(blocks[:, None] - stores).sum(2).argmin(1)
    axes.scatter(
        blocks[:, 0],
        blocks[:, 1],
        s=found["people"] / 12,
        c=[f"C{store}" for store in nearest],
        alpha=0.5,
        linewidths=0,
    )
    axes.plot(*found["sites"].T, "x", color="grey", markersize=4, label="other sites")
    axes.plot(*stores[1:].T, "k*", markersize=14, label="new stores")
    axes.plot(*stores[0], "ks", markersize=9, label="the existing store")
    axes.set(title="Stores", xlabel="km", ylabel="km")
    axes.legend(fontsize="small", loc="upper center", bbox_to_anchor=(0.5, -0.1), ncols=3)


def draw_sensors(axes: Axes, found: dict[str, Any]) -> None:
    spots, sensors, radius = found["spots"], found["mounts"][found["sensors"].indices], 20
    is_watched = np.linalg.norm(spots[:, None] - sensors, axis=2).min(1) <= radius
    axes.plot(*spots[is_watched].T, ".", color="C0", markersize=3, label="watched")
    axes.plot(*spots[~is_watched].T, ".", color="C3", markersize=5, label="missed")
    axes.plot(*sensors.T, "k*", markersize=14, label="sensors")
    for place in sensors:
        axes.add_patch(Circle(place, radius, alpha=0.1))
    axes.set(title="Sensors", xlabel="m", ylabel="m", xlim=(0, 100), ylim=(0, 100))
    axes.legend(fontsize="small", loc="upper center", bbox_to_anchor=(0.5, -0.1), ncols=3)


if __name__ == "__main__":
    main()
