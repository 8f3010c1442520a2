"""What `draw` saves: everyone's chance, the panels of the lottery, and the one that was drawn."""

import numpy as np

from torchsubmod.cli.answers.facts import limits_used
from torchsubmod.cli.answers.listings import as_csv, named_columns
from torchsubmod.cli.answers.page import choice_page
from torchsubmod.cli.answers.sections import listing
from torchsubmod.cli.answers.words import Record
from torchsubmod.cli.config import Config, Instance
from torchsubmod.cli.messages import listed
from torchsubmod.cli.reports import csv_bytes
from torchsubmod.solvers.lottery import Lottery


def describe_draw(
    config: Config, instance: Instance, found: Lottery, common: Record
) -> tuple[Record, dict[str, bytes]]:
    ids, masks, chances = instance.items.ids, found.masks.numpy(), found.marginals.numpy()
    mask = found.sample(1, config.seeds[0])[0].numpy()
    indices, impossible = np.flatnonzero(mask).tolist(), [ids[index] for index in found.impossible.tolist()]
    record = {
        "status": "completed",
        "items": len(ids),
        "ids": [ids[index] for index in indices],
        "indices": indices,
        "lottery": {
            "panels": len(masks),
            "drawn": int((masks == mask).all(1).argmax()) + 1,
            "least_chance": float(min(chances[chances > 0], default=0)),
            "largest_chance": float(chances.max()),
            "impossible": impossible,
        },
        "notes": [f"No choice within the limits holds {listed(impossible)}."] * bool(impossible),
        "constraints": limits_used(config, instance, mask),
        **common,
    }
    keys, theirs, ours = named_columns(instance.items, indices, [("chance", chances[indices].tolist())])
    everyone = named_columns(instance.items, [*range(len(ids))], [("chance", chances.tolist())])
    seats = ((panel + 1, float(found.probabilities[panel]), ids[index]) for panel, index in np.argwhere(masks).tolist())
    return record, {
        "chosen.csv": as_csv(keys + theirs + ours),
        "chances.csv": as_csv([column for part in everyone for column in part]),
        "panels.csv": csv_bytes(["panel", "probability", "id"], seats),
        "report.html": choice_page(record, [listing("The drawn items", keys[:1] + ours + theirs, "chosen.csv")]),
    }
