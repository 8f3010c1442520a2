"""Data with leading dimensions, which holds a batch of problems. They broadcast as in torch.distributions."""

import math
from collections.abc import Callable, Mapping, Sequence

import torch
from torch import Tensor

from torchsubmod._core.chunks import in_turn, rows_per_chunk
from torchsubmod.errors import InputError

#: The batch shape of one problem.
SINGLE = torch.Size()


def joint_shape(shapes: Mapping[str, Sequence[int]]) -> torch.Size:
    """What some named batch shapes broadcast to. torch's own function takes longer than a small problem's pick."""
    first, *others = shapes.values()
    if all(shape == first for shape in others):
        return torch.Size(first)
    joint = [1] * max(len(shape) for shape in shapes.values())
    for shape in shapes.values():
        for place, size in enumerate(shape, len(joint) - len(shape)):
            if joint[place] not in (1, size) and size != 1:
                listed = ", ".join(f"{tuple(own)} for {name}" for name, own in shapes.items() if len(own))
                raise InputError(f"The batch shapes are {listed}, but they must match, or be 1 where they differ.")
            joint[place] = joint[place] if size == 1 else size
    return torch.Size(joint)


def runs_on_host(device: torch.device) -> bool:
    """Whether the data is in the host's memory, and the code is not being traced into a graph."""
    return device.type == "cpu" and not torch.compiler.is_compiling()


def as_row(vectors: Tensor) -> Tensor:
    """A vector for each problem, in a shape that lines up with its rows `(*problems, rows, length)`."""
    return vectors if vectors.dim() == 1 else vectors[..., None, :]


def row_for_each(problems: torch.Size, vectors: Tensor) -> Tensor:
    """A copy of `as_row` for each of the problems, to be written to."""
    return vectors.expand(*problems, 1, vectors.shape[-1]).clone(memory_format=torch.contiguous_format)


def dot(rows: Tensor, row: Tensor) -> Tensor:
    """The product of each of a problem's rows with its `as_row`, `(*problems, rows)`."""
    return rows @ row if row.dim() == 1 else (rows @ row.mT)[..., 0]


def problem_numbers(values: Tensor, trailing: int) -> list[Tensor]:
    """The indices that pick each problem's own matrix of `values`, beside indices with `trailing` more dimensions."""
    batch = values.shape[:-2]
    return [
        torch.arange(size, device=values.device).view(size, *[1] * (len(batch) - 1 - place + trailing))
        for place, size in enumerate(batch)
    ]


def rows_at(values: Tensor, indices: Tensor) -> Tensor:
    """Each problem's rows `indices` `(*problems, count)` of `values` `(*batch, n, m)`, as `(*problems, count, m)`."""
    if indices.dim() == 1 and values.dim() == 2:
        return values.index_select(0, indices)
    *batch, n, m = values.shape
    if (count := math.prod(batch)) != 1:
        if not values.is_contiguous():
            return values[(*problem_numbers(values, 1), indices)]
        indices = indices.add(torch.arange(count, device=values.device).view(*batch, 1), alpha=n)
    return torch.embedding(values.view(count * n, m), indices)


def map_problems(
    kernel: Callable[[Tensor], tuple[Tensor, ...]], sets: Tensor, width: int, problems: torch.Size
) -> list[Tensor]:
    """Apply a function of `(*problems, rows, n)` to `(*batch, n)`, in chunks. A row needs `width` working entries."""
    whole, n = joint_shape({"the argument": sets.shape[:-1], "f": problems}), sets.shape[-1]
    # Along a dimension in which f has one problem, the sets are its rows.
    own = [dim for dim, size in enumerate(problems, len(whole) - len(problems)) if size != 1]
    shared = [dim for dim in range(len(whole)) if dim not in own]
    order = own + shared
    rows = sets.expand(*whole, n).permute(*order, -1).reshape(*problems, math.prod(whole[dim] for dim in shared), n)
    chunks = rows.split(rows_per_chunk(width * problems.numel(), sets.device), -2)
    results = (torch.cat(parts, len(problems)) for parts in zip(*map(kernel, in_turn(chunks)), strict=True))
    sizes, places = [whole[dim] for dim in order], tuple(range(len(order)))
    return [part.reshape(*sizes, *part.shape[len(problems) + 1 :]).movedim(places, tuple(order)) for part in results]
