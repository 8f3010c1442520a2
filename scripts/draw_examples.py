"""Draw the pictures of the tutorial and the guides, each from the variables that its page's own code leaves behind."""

import argparse
import contextlib
import io
import re
from collections.abc import Callable
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure
from matplotlib.patches import Circle, Patch
from PIL import Image
from sklearn.manifold import TSNE

DOCS = Path(__file__).parents[1] / "docs"
#: Okabe and Ito's colours, which stay distinct with the common kinds of colour blindness.
BLUE, ORANGE, GREEN, RED, SKY, GREY = "#0072B2", "#E69F00", "#009E73", "#D55E00", "#56B4E9", "#BBBBBB"
STYLE: Any = {"font.size": 9, "axes.titlesize": 10, "axes.spines.top": False, "axes.spines.right": False}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("pages", nargs="*", metavar="page", help=f"any of {', '.join(DRAWINGS)}; by default all")
    parser.add_argument("--output", type=Path, default=DOCS, help="the folder for the pictures")
    arguments = parser.parse_args()
    if unknown := sorted(set(arguments.pages) - set(DRAWINGS)):
        parser.error(f"there is no drawing for {', '.join(unknown)}")
    for name in arguments.pages or DRAWINGS:
        page = run_page(name)
        with matplotlib.rc_context(STYLE):
            # online.png is the figure of `make paper`.
            save(DRAWINGS[name](page), arguments.output / f"{'bookings' if name == 'online' else name}.png")


def run_page(name: str) -> SimpleNamespace:
    variables: dict[str, Any] = {}
    code = "".join(re.findall(r"```python\n(.*?)```", (DOCS / f"{name}.md").read_text("utf-8"), re.DOTALL))
    with contextlib.redirect_stdout(io.StringIO()):
        exec(code, variables)
    return SimpleNamespace(**variables)


def save(figure: Figure, path: Path) -> None:
    """With a palette, which makes the file about a third as large."""
    drawn = io.BytesIO()
    figure.savefig(drawn, format="png", dpi=110, bbox_inches="tight")
    Image.open(drawn).convert("RGB").quantize(256, Image.Quantize.MAXCOVERAGE).save(path, optimize=True)


def panels(count: int, width: float, height: float) -> tuple[Figure, list[Axes]]:
    figure = Figure(figsize=(width, height), layout="constrained")
    return figure, [figure.add_subplot(1, count, number + 1) for number in range(count)]


def dots(axes: Axes, points: Any, label: str, color: str = SKY, size: Any = 8) -> None:
    axes.scatter(points[:, 0], points[:, 1], s=size, color=color, linewidths=0, label=label)


def crosses(axes: Axes, points: Any, label: str) -> None:
    axes.plot(points[:, 0], points[:, 1], "x", color="grey", markersize=4, label=label)


def stars(axes: Axes, points: Any, label: str, size: float = 13) -> None:
    axes.plot(points[:, 0], points[:, 1], "*", color=ORANGE, markeredgecolor="black", markersize=size, label=label)


def circles(axes: Axes, points: Any, radius: float) -> None:
    for point in points:
        axes.add_patch(Circle(point, radius, color=BLUE, alpha=0.1, linewidth=0))


def with_legend(figure: Figure, axes: Axes) -> Figure:
    figure.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=4, frameon=False)
    return figure


def draw_tutorial(page: SimpleNamespace) -> Figure:
    figure, maps = panels(3, 8.4, 3.8)
    plans = {"Any four sites": page.best, "Within the budget": page.cheaper, "With the rules": page.final}
    for axes, (title, plan) in zip(maps, plans.items(), strict=True):
        dots(axes, page.blocks, "homes", size=page.people / 20)
        crosses(axes, page.sites, "possible sites")
        stars(axes, page.sites[plan.indices], "stores")
        for site in plan.indices.tolist():
            axes.annotate(str(site), page.sites[site], (5, 6), textcoords="offset points", weight="bold")
        axes.set(title=f"{title}: {plan.cost.value:.2f} km", aspect=1, xlabel="km")
    maps[-1].axvline(4, color=BLUE, linestyle="--", linewidth=1, label="river")
    return with_legend(figure, maps[-1])


def draw_what_if(page: SimpleNamespace) -> Figure:
    figure, (axes,) = panels(1, 4.6, 2.8)
    axes.plot([plan.cost.value for plan in page.plans], "o-", color=BLUE, label="best within so many changes")
    axes.axhline(page.best.cost.value, color=ORANGE, linestyle="--", label="best of all")
    axes.set(xlabel="changes allowed", ylabel="cost", xticks=range(len(page.plans)))
    return with_legend(figure, axes)


def draw_sites(page: SimpleNamespace) -> Figure:
    figure, (axes,) = panels(1, 4.6, 4.4)
    for shop, depot in zip(page.shops, page.depots[page.f.assign(page.plan.mask)], strict=True):
        axes.plot(*np.stack([shop, depot]).T, color=GREY, linewidth=0.7, zorder=0)
    dots(axes, page.shops, "shops", BLUE, page.pallets)
    crosses(axes, page.depots, "closed depots")
    stars(axes, page.depots[page.plan.indices], "open depots")
    for number in page.plan.indices.tolist():
        axes.annotate(str(number), page.depots[number], (6, 6), textcoords="offset points", weight="bold")
    axes.set(aspect=1, xlabel="km", ylabel="km")
    return with_legend(figure, axes)


def draw_rules(page: SimpleNamespace) -> Figure:
    figure, charts = panels(2, 6.4, 2.7)
    for axes, title, labels in zip(charts, ("Region", "Career stage"), (page.regions, page.careers), strict=True):
        groups = np.unique(labels)
        for shift, plan, color, name in (-0.2, page.free, GREY, "no quotas"), (0.2, page.fair, BLUE, "with the quotas"):
            counts = (labels[plan.indices][:, None] == groups).sum(0)
            axes.bar_label(axes.bar(np.arange(len(groups)) + shift, counts, 0.4, color=color, label=name))
        axes.set(title=title, xticks=range(len(groups)), xticklabels=groups, ylabel="places", ylim=(0, 10))
    return with_legend(figure, charts[0])


def draw_covering(page: SimpleNamespace) -> Figure:
    figure, (axes,) = panels(1, 4.4, 4.4)
    sensors, radius = page.mounts[page.sensors.indices], 20
    is_watched = np.linalg.norm(page.spots[:, None] - sensors, axis=2).min(1) <= radius
    circles(axes, sensors, radius)
    dots(axes, page.spots[is_watched], "watched", size=6)
    axes.plot(*page.spots[~is_watched].T, "x", color=RED, markersize=4, label="missed")
    stars(axes, sensors, "sensors")
    axes.set(aspect=1, xlabel="m", ylabel="m", xlim=(0, 100), ylim=(0, 100))
    return with_legend(figure, axes)


def draw_reranking(page: SimpleNamespace) -> Figure:
    figure, maps = panels(2, 6.4, 3.1)
    flat = np.stack([page.topics + np.tile(np.linspace(-0.3, 0.3, 10), 5), page.relevance], axis=1)
    rankings = {"The five most relevant": np.argsort(-page.relevance)[:5], "Reranked by MMR": page.ranking}
    for axes, (title, ranking) in zip(maps, rankings.items(), strict=True):
        dots(axes, flat, "passages", size=16)
        stars(axes, flat[ranking], "picks", 11)
        axes.set(title=title, xlabel="topic", ylabel="relevance")
    return with_legend(figure, maps[0])


def draw_coresets(page: SimpleNamespace) -> Figure:
    figure, (axes,) = panels(1, 5.2, 4.4)
    flat = TSNE(random_state=0).fit_transform(page.X)
    dots(axes, flat, "")
    for row in page.rows:
        box = {"boxstyle": "circle,pad=0.15", "facecolor": ORANGE, "linewidth": 0.5}
        axes.text(flat[row, 0], flat[row, 1], str(page.y[row]), ha="center", va="center", size=7, bbox=box)
    axes.set(title="1,200 digits (t-SNE), and the labels of the 60 picks", xticks=[], yticks=[])
    return figure


def draw_learning(page: SimpleNamespace) -> Figure:
    figure, tiles = panels(4, 7.2, 2.1)
    pictures = {"Scores (dark is high)": page.scores.detach()}
    pictures |= {f"The digit {int(page.y[row])}": page.X[row] for row in (0, 3, 4)}
    rows, columns = np.divmod(page.pixels.numpy(), 8)
    for axes, (title, picture) in zip(tiles, pictures.items(), strict=True):
        axes.imshow(picture.numpy().reshape(8, 8), cmap="Blues" if axes is tiles[0] else "Greys")
        axes.plot(columns, rows, "s", color=ORANGE, fillstyle="none", markersize=12, mew=2)
        axes.set_title(title)
        axes.set_axis_off()
    return figure


def draw_select(page: SimpleNamespace) -> Figure:
    figure, (axes,) = panels(1, 6.8, 2.4)
    kinds = page.is_real.numpy().astype(int)
    for row, picks in zip(kinds, page.picks.indices.numpy(), strict=True):
        row[picks[picks >= 0]] = 2
    colors = {"padding": "#EEEEEE", "real tokens": SKY, "picks": "black"}
    axes.imshow(kinds, cmap=ListedColormap(list(colors.values())), aspect="auto", interpolation="nearest")
    axes.hlines(np.arange(len(kinds)) + 0.5, -0.5, kinds.shape[1] - 0.5, color="white", linewidth=3)
    axes.set(xlabel="token", ylabel="image", yticks=range(len(kinds)))
    handles = [Patch(color=color, label=name) for name, color in colors.items()]
    figure.legend(handles=handles, loc="outside lower center", ncols=3, frameon=False)
    return figure


def draw_worst(page: SimpleNamespace) -> Figure:
    figure, (left, right) = panels(2, 6.6, 4.1)
    circles(left, page.sites[page.masts.indices], page.masts.value / 2)
    circles(right, page.sites[page.stations.indices], page.stations.cost.value)
    dots(right, page.homes, "homes", size=6)
    sides = (
        (left, page.masts, "spread: no two discs overlap"),
        (right, page.stations, "centers: discs reach every home"),
    )
    for axes, plan, title in sides:
        crosses(axes, page.sites, "possible sites")
        stars(axes, page.sites[plan.indices], "chosen sites")
        axes.set(title=title, aspect=1, xlabel="km", xlim=(-0.5, 10.5), ylim=(-0.5, 10.5))
    return with_legend(figure, right)


def draw_lottery(page: SimpleNamespace) -> Figure:
    figure, (axes,) = panels(1, 6.4, 3.0)
    rows, members = page.fair.masks.numpy().nonzero()
    axes.plot(members, rows, "o", color=BLUE, markersize=11)
    people = zip(page.age, page.area, page.fair.marginals, strict=True)
    volunteers = [f"{age}\n{area}\n{chance:.0%}" for age, area, chance in people]
    axes.set_xticks(range(len(volunteers)), volunteers)
    axes.set_yticks(range(len(page.fair.masks)), [f"{chance:.1%}" for chance in page.fair.probabilities])
    axes.set(title="Each row is a panel", xlabel="volunteers and their chances", ylabel="the panel's probability")
    axes.grid(axis="y", color="#EEEEEE")
    axes.margins(0.07, 0.12)
    axes.invert_yaxis()
    return figure


def draw_online(page: SimpleNamespace) -> Figure:
    figure, (axes,) = panels(1, 5.6, 1.8)
    bars = axes.barh(list(page.earnings), list(page.earnings.values()), color=[GREY, BLUE, GREY])
    axes.bar_label(bars, fmt="%.0f", padding=3)
    axes.set(xlabel="mean earnings of a night", xlim=(0, 600))
    axes.invert_yaxis()
    return figure


def draw_large(page: SimpleNamespace) -> Figure:
    figure, (axes,) = panels(1, 4.4, 4.2)
    dots(axes, page.X, "", size=1)
    stars(axes, page.X[page.best.indices], "", 9)
    axes.set(title="30 representatives of 30,000 points", aspect=1, xticks=[], yticks=[])
    return figure


def draw_sklearn(page: SimpleNamespace) -> Figure:
    figure, (axes,) = panels(1, 5.0, 3.3)
    columns = ["petal length (cm)", "sepal length (cm)"]
    for species, (color, marker) in enumerate([(SKY, "o"), (GREEN, "^"), (BLUE, "s")]):
        flowers = page.X[page.y == species][columns].to_numpy()
        axes.plot(*flowers.T, marker, color=color, markersize=3.5, label=f"class {species}")
    stars(axes, page.rows[columns].to_numpy(), "selected", 11)
    axes.set(xlabel=columns[0], ylabel=columns[1])
    return with_legend(figure, axes)


DRAWINGS: dict[str, Callable[[SimpleNamespace], Figure]] = {
    "tutorial": draw_tutorial,
    "what-if": draw_what_if,
    "sites": draw_sites,
    "rules": draw_rules,
    "covering": draw_covering,
    "reranking": draw_reranking,
    "coresets": draw_coresets,
    "learning": draw_learning,
    "select": draw_select,
    "worst": draw_worst,
    "lottery": draw_lottery,
    "online": draw_online,
    "large": draw_large,
    "sklearn": draw_sklearn,
}

if __name__ == "__main__":
    main()
