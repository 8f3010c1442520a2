"""The linear part of some rules, as the kernels take it."""

import numpy as np
import torch
from torch import Tensor

from torchsubmod._core.batches import SINGLE
from torchsubmod._core.masks import as_numbers
from torchsubmod._kernels.rows import IN_ORDER, Array, Budgets, Rows
from torchsubmod.constraints.rules import Rules
from torchsubmod.objectives.protocols.compiled import on_host, rows_of


def no_budgets(lanes: int, n: int) -> Budgets:
    return Budgets(
        Rows(np.empty(0), IN_ORDER, np.zeros(n + 1, np.int64), np.zeros(lanes, np.int64)), np.empty((lanes, 0))
    )


def uses_of(rules: Rules, lanes: int) -> Rows:
    """The floors follow the upper limits, as budgets with their signs turned."""
    return rows_of(rules.signed[0].transposed(), SINGLE)._replace(firsts=np.zeros(lanes, np.int64))


def room_of(rules: Rules, masks: Tensor) -> Array:
    """What the sets `(lanes, n)` leave of those."""
    rows, limits = rules.signed
    return on_host(limits - rows.times(as_numbers(masks, torch.float64)))


def budgets_of(rules: Rules, masks: Tensor) -> Budgets:
    return Budgets(uses_of(rules, len(masks)), room_of(rules, masks))
