"""The rows of a constraint, as the kernels take them."""

import numpy as np
from torch import Tensor

from torchsubmod._core.batches import SINGLE
from torchsubmod._kernels.rows import IN_ORDER, Budgets, CompressedRows
from torchsubmod.constraints.rows import Rows
from torchsubmod.objectives.protocols.compiled import on_host, rows_of


def no_budgets(lanes: int, n: int) -> Budgets:
    return Budgets(
        CompressedRows(np.empty(0), IN_ORDER, np.zeros(n + 1, np.int64), np.zeros(lanes, np.int64)),
        np.empty((lanes, 0)),
    )


def uses_of(rows: Rows, lanes: int) -> CompressedRows:
    return rows_of(rows.by_element, SINGLE)._replace(firsts=np.zeros(lanes, np.int64))


def budgets_of(rows: Rows, masks: Tensor) -> Budgets:
    return Budgets(uses_of(rows, len(masks)), on_host(rows.room(masks)))
