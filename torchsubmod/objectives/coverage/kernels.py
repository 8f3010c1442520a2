"""Chances as logarithms, in which covering a concept is a sum."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchsubmod._core.cache import derived, for_autograd
from torchsubmod._core.chunks import spans
from torchsubmod._core.matrices import SPARSER, Matrix
from torchsubmod._core.memory import check_memory
from torchsubmod.objectives.builtin import are_whole
from torchsubmod.objectives.facility_location.client_queues import never_zero


class Logarithms(NamedTuple):
    #: log(1 − p), with a row for each concept.
    misses: Matrix
    #: p / (1 − p), with a row for each candidate.
    odds: Matrix


@derived
def logarithms_of(incidence: Matrix) -> Logarithms | None:
    """None for zeros and ones, where counting does the job."""
    p = incidence.values
    if not p.requires_grad and are_whole(p):
        return None
    check_memory(2 * p.nbytes, p.device, "Working with these probabilities", SPARSER)
    logs, odds = torch.empty_like(p), torch.empty_like(p)
    for span in spans(len(p), p[:1].numel(), p.device):
        chances = for_autograd(p[span])
        miss, logs[span] = misses_of(chances)
        odds[span] = chances / miss
    return Logarithms(incidence.with_values(logs).transposed(), incidence.with_values(odds))


def misses_of(p: Tensor) -> tuple[Tensor, Tensor]:
    """1 − p, which can be divided by, and its logarithm."""
    miss = never_zero(1 - p)
    # log1p keeps the digits of a small p.
    return miss, torch.where(p < 0.5, torch.log1p(-p.clamp(max=0.5)), miss.log())


def chance_covered(log_missed: Tensor) -> Tensor:
    if not log_missed.requires_grad:
        return -log_missed.expm1()
    # expm1 keeps the digits of small chances, but its derivative rounds to 0 for a sure one.
    return torch.where(log_missed > -1, -log_missed.expm1(), 1 - log_missed.exp())
