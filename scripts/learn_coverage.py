"""Train a predictor of coverage through `RelaxationLayer`, against prediction loss. docs/learning.md has the method."""

import argparse
import itertools
from collections.abc import Callable
from pathlib import Path

import numpy as np
import torch
from instances import read_movielens
from scipy import stats
from torch import Tensor, nn
from tqdm.auto import tqdm

import torchsubmod as ts
from torchsubmod.cli.loading import Amount, Positive, Section, load
from torchsubmod.cli.reports import markdown_header, markdown_row

Loss = Callable[[Tensor, Tensor], Tensor]


class Instance(Section):
    films: Positive
    k: Positive
    tests: Positive


class Training(Section):
    components: Positive
    hidden: Positive
    steps: Positive
    batch: Positive
    learning_rate: Amount


class Layer(Section):
    regularization: Amount
    steps: Positive


class Config(Section):
    seeds: list[int]
    least_ratings: Positive
    held_out: Amount
    instance: Instance
    training: Training
    layer: Layer


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("config", type=Path)
    parser.add_argument("--data", type=Path, required=True, help="the folder that holds movielens/")
    arguments = parser.parse_args()
    try:
        config = load(Config, arguments.config)
        features, genres = read_films(arguments.data / "movielens", config)
        runs = [run(features, genres, config, seed) for seed in tqdm(config.seeds, "seeds", disable=None)]
    except (OSError, ts.InputError) as error:
        parser.error(str(error))
    print(markdown_header("Method", "Genres covered / optimum, with a 95% interval"))
    for name in runs[0]:
        print(markdown_row(name, interval([qualities[name] for qualities in runs])))
    print(
        markdown_row(
            "Layer minus prediction loss", interval([q["Through the layer"] - q["Prediction loss"] for q in runs])
        )
    )


def read_films(folder: Path, config: Config) -> tuple[Tensor, Tensor]:
    """The leading components of who rated each film, which use no genre, and the genres."""
    ratings, genres = read_movielens(folder)
    kept = np.flatnonzero((ratings > 0).sum(1) >= config.least_ratings)
    if min(config.held_out, 1 - config.held_out) * len(kept) < config.instance.films:
        raise ts.InputError(f"{len(kept)} films are too few for instances of {config.instance.films} on both sides.")
    rated = nn.functional.normalize(torch.tensor(ratings[kept].toarray() > 0, dtype=torch.float32))
    components = torch.linalg.svd(rated - rated.mean(0), full_matrices=False).U[:, : config.training.components]
    return components / components.std(0), torch.tensor(genres[kept].toarray(), dtype=torch.float32)


def run(features: Tensor, genres: Tensor, config: Config, seed: int) -> dict[str, float]:
    """Both methods get the same split, the same first weights and the same batches."""
    rng, size = np.random.default_rng(seed), config.instance
    held_out, known = np.split(rng.permutation(len(genres)), [round(config.held_out * len(genres))])

    def draw(films: np.ndarray, *shape: int) -> Tensor:
        return torch.tensor(rng.permuted(np.tile(films, (*shape, 1)), axis=-1)[..., : size.films])

    tests, batches = draw(held_out, size.tests), draw(known, config.training.steps, config.training.batch)
    c = ts.Cardinality(size.films, size.k)
    layer = ts.RelaxationLayer(c, config.layer.regularization, config.layer.steps)

    def decision_loss(logits: Tensor, truth: Tensor) -> Tensor:
        x = layer([ts.Coverage(chances) for chances in logits.sigmoid()])
        return (1 - x[..., None] * truth).prod(1).sum(1).mean()

    losses: dict[str, Loss] = {"Through the layer": decision_loss, "Prediction loss": nn.BCEWithLogitsLoss()}
    chances = {name: train(features, genres, batches, loss, config.training, seed) for name, loss in losses.items()}
    chances["Random choice"] = torch.tensor(rng.random(genres.shape))
    subsets = torch.tensor(list(itertools.combinations(range(size.films), size.k)))
    optima = [float(genres[films][subsets].amax(1).sum(1).max()) for films in tests]

    def quality(predicted: Tensor) -> float:
        chosen = (films[ts.greedy(ts.Coverage(predicted[films]), c, fill=True).indices] for films in tests)
        return float(np.mean([genres[own].amax(0).sum() / best for own, best in zip(chosen, optima, strict=True)]))

    return {name: quality(predicted) for name, predicted in chances.items()}


def train(features: Tensor, genres: Tensor, batches: Tensor, loss: Loss, settings: Training, seed: int) -> Tensor:
    """The predicted chance of every film to cover every genre."""
    torch.manual_seed(seed)
    output = nn.Linear(settings.hidden, genres.shape[1])
    model = nn.Sequential(nn.Linear(features.shape[1], settings.hidden), nn.ReLU(), output)
    optimizer = torch.optim.Adam(model.parameters(), settings.learning_rate)
    for films in batches:
        optimizer.zero_grad()
        loss(model(features[films]), genres[films]).backward()
        optimizer.step()
    return model(features).sigmoid().detach()


def interval(values: list[float]) -> str:
    """Student's, over the seeds."""
    spread = stats.t.ppf(0.975, len(values) - 1) * stats.sem(values) if len(values) > 1 else np.inf
    return f"{np.mean(values):.3f} ± {spread:.3f}"


if __name__ == "__main__":
    main()
