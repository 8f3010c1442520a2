"""Learn which k things to pick, by `soft_select`, Gumbel top-k and others. docs/learning.md has the method."""

import argparse
import itertools
import statistics
from collections.abc import Callable, Iterable
from functools import partial

import numpy as np
import torch
from learn_coverage import interval
from measuring import timed
from sklearn.datasets import load_digits
from sklearn.ensemble import ExtraTreesRegressor
from sklearn.neighbors import KNeighborsClassifier
from torch import Tensor, nn

import torchsubmod as ts
from torchsubmod.cli.reports import markdown_header, markdown_row

PIXELS, CHANNELS, BATCH = 8, 10, 64
#: Every method tries six settings, and keeps the one that does best on the validation data.
RATES, TEMPERATURES = (0.01, 0.03, 0.1), (0.3, 1.0)
Scores = tuple[float, float]


def gumbel_top_k(logits: Tensor, k: int, temperature: float, generator: torch.Generator) -> Tensor:
    """Straight through, with the gradient of one softmax."""
    noisy = logits / temperature - torch.empty_like(logits).exponential_(generator=generator).log()
    soft = k * noisy.softmax(-1)
    return torch.zeros_like(soft).scatter(-1, noisy.topk(k).indices, 1.0) + soft - soft.detach()


def descend(groups: Iterable[tuple[Iterable[Tensor], float]], loss: Callable[[], Tensor], steps: int) -> float:
    """The median seconds of a step."""
    optimizer = torch.optim.Adam([{"params": own, "lr": rate} for own, rate in groups])

    def step() -> None:
        optimizer.zero_grad()
        loss().backward()
        optimizer.step()

    return statistics.median(timed(step)[1] for _ in range(steps))


class Pixels:
    """Choose the pixels from which a digit can be told. Each may come in several noisy copies."""

    def __init__(self, copies: int, seed: int, steps: int) -> None:
        images, labels = load_digits(return_X_y=True)
        draws, self.seed, self.steps = np.random.default_rng(seed), seed, steps
        X = np.tile(images / 16, copies) + 0.05 * (copies > 1) * draws.normal(size=(len(images), 64 * copies))
        self.X, self.y = torch.tensor(X - X.mean(0), dtype=torch.float32), torch.tensor(labels)
        self.parts, self.times = np.split(draws.permutation(len(X)), [1000, 1400]), dict[str, list[float]]()
        overlaps = self.X[self.parts[0]].T.corrcoef().nan_to_num().square().triu(1)
        self.overlaps = ts.Quadratic(overlaps + overlaps.T, validate=False)

    def run(self, method: str, rate: float, temperature: float) -> Scores:
        torch.manual_seed(self.seed)
        generator, (n, known) = torch.Generator().manual_seed(self.seed), (self.X.shape[1], self.parts[0])
        logits, network = (
            torch.zeros(n, requires_grad=True),
            nn.Sequential(nn.Linear(n, 64), nn.ReLU(), nn.Linear(64, 10)),
        )

        def objective(scores: Tensor) -> ts.SetFunction:
            f = ts.Modular(scores, validate=False)
            return f - 10 * self.overlaps if "overlaps" in method else f

        def loss() -> Tensor:
            rows, scores = known[torch.randint(len(known), (BATCH,))], logits.expand(BATCH, n)
            if method == "Gumbel top-k":
                mask = gumbel_top_k(scores, PIXELS, temperature, generator)
            else:
                mask = ts.soft_select(objective(scores), PIXELS, temperature, hard=True, noise=True, seed=generator)
            return nn.functional.cross_entropy(network(self.X[rows] * mask), self.y[rows])

        self.times.setdefault(method, []).append(
            descend([([logits], rate), (network.parameters(), 0.01)], loss, self.steps)
        )
        X = self.X[:, ts.select(objective(logits.detach()), PIXELS).indices]
        judge = KNeighborsClassifier().fit(X[known], self.y[known])
        return judge.score(X[self.parts[1]], self.y[self.parts[1]]), judge.score(
            X[self.parts[2]], self.y[self.parts[2]]
        )


class Channels:
    """Choose advertising channels from features that hide whom they reach (Wilder, Dilkina and Tambe 2019)."""

    def __init__(self, seed: int, steps: int) -> None:
        torch.manual_seed(seed)
        self.seed, self.steps = seed, steps
        self.reach = 0.2 * torch.rand(80, 100, 100) * (torch.rand(80, 100, 100) < 0.3 * torch.rand(80, 100, 1))
        features = self.reach
        for _ in range(5):
            features = (features @ torch.randn(100, 100) / 7).relu()
        self.features = (features - features.mean((0, 1))) / (features.std((0, 1)) + 1e-6)
        self.best = self._reached(ts.select(ts.Coverage(self.reach), CHANNELS).indices)

    def _reached(self, picks: Tensor) -> Tensor:
        return (1 - (1 - self.reach.take_along_dim(picks[..., None], 1)).prod(1)).sum(1)

    def run(self, method: str, rate: float, temperature: float) -> Scores:
        """The second setting is a temperature, a regularization or a weight decay, as the method has it."""
        torch.manual_seed(self.seed)
        predicted = self._forest(rate, temperature) if "forest" in method else self._trained(method, rate, temperature)
        f = ts.Modular(predicted.sum(-1)) if method == "Gumbel top-k" else ts.Coverage(predicted.clamp(0, 1))
        shares = self._reached(ts.select(f, CHANNELS).indices) / self.best
        return float(shares[40:60].mean()), float(shares[60:].mean())

    def _forest(self, rate: float, temperature: float) -> Tensor:
        forest = ExtraTreesRegressor(
            30, min_samples_leaf=round(200 * rate), max_features=temperature / 3, random_state=0
        )
        forest.fit(self.features[:40].flatten(0, 1), self.reach[:40].flatten(0, 1))
        return torch.tensor(forest.predict(self.features.flatten(0, 1))).view_as(self.reach)

    def _trained(self, method: str, rate: float, temperature: float) -> Tensor:
        hidden = [nn.Linear(100, 200), nn.ReLU(), nn.Linear(200, 100)] if "network" in method else [nn.Linear(100, 100)]
        model, generator = nn.Sequential(*hidden), torch.Generator().manual_seed(self.seed)
        layer = ts.RelaxationLayer(ts.Cardinality(100, CHANNELS), temperature, 4)

        def predict(rows: Tensor | slice) -> Tensor:
            return (model(self.features[rows]) - 4).sigmoid()

        def loss() -> Tensor:
            chances, truth = predict(rows := torch.randint(40, (8,))), self.reach[rows]
            if method.startswith("Two stages"):
                decay = sum(own.square().sum() for own in model.parameters() if own.dim() > 1)
                return (chances - truth).square().sum(-1).mean() + 1e-4 * temperature**3 * decay
            if method == "Gumbel top-k":
                x = gumbel_top_k(chances.sum(-1), CHANNELS, temperature, generator)
            else:
                f = ts.Coverage(chances, validate=False)
                x = layer(f) if "Layer" in method else ts.soft_select(f, CHANNELS, temperature)
            return (1 - x[..., None] * truth).prod(1).sum(1).mean()

        descend([(model.parameters(), rate / 10)], loss, self.steps // 2)
        return predict(slice(None)).detach()


def tuned(run: Callable[[float, float], Scores]) -> float:
    return max((run(*setting) for setting in itertools.product(RATES, TEMPERATURES)), key=lambda own: own[0])[1]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--steps", type=int, default=400)
    parser.add_argument("--only", nargs="+", choices=["pixels", "channels"], default=["pixels", "channels"])
    arguments = parser.parse_args()
    seeds, steps = range(arguments.seeds), arguments.steps
    for copies in (1, 8) * ("pixels" in arguments.only):
        print("\n" + markdown_header(f"8 of {64 * copies} pixels", "Accuracy", "Less Gumbel's", "A step"))
        tasks, base = [Pixels(copies, seed, steps) for seed in seeds], None
        for method in "Gumbel top-k", "`soft_select` on scores", "`soft_select` on scores less overlaps":
            results = np.array([tuned(partial(task.run, method)) for task in tasks])
            step = statistics.median(own for task in tasks for own in task.times[method])
            lead, base = "" if base is None else interval(list(results - base)), results if base is None else base
            print(markdown_row(method, interval(list(results)), lead, f"{step * 1e3:.1f} ms"), flush=True)
    if "channels" in arguments.only:
        print("\n" + markdown_header("10 of 100 channels", "Reach / that of greedy on the truth"))
        markets, staged = [Channels(seed, steps) for seed in seeds], ("linear", "network", "forest")
        for method in *(f"Two stages, {own}" for own in staged), "Gumbel top-k", "`RelaxationLayer`", "`soft_select`":
            print(markdown_row(method, interval([tuned(partial(own.run, method)) for own in markets])), flush=True)


if __name__ == "__main__":
    main()
