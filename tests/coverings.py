"""Fewer cases than a full cross, for parameters that don't interact."""

import itertools

import pytest
import torch

DTYPES = {"float32": torch.float32, "float64": torch.float64}


def covering(crossed, in_turn):
    """Parametrises by every combination of `crossed`, while the combinations of `in_turn` take turns.

    Both map a parameter to its values, or to a dict from ids to values. The turns advance along every crossed
    parameter, so a value of one meets as many of them as another has values.
    """
    turns, cases = list(itertools.product(*map(_named, in_turn.values()))), []
    for places in itertools.product(*(enumerate(_named(values)) for values in crossed.values())):
        numbers, named = zip(*places, strict=True)
        cases.append((*named, *turns[sum(numbers) % len(turns)]))
    assert len({case[len(crossed) :] for case in cases}) == len(turns), "some combinations never get a turn"
    params = [pytest.param(*(value for _, value in case), id="-".join(name for name, _ in case)) for case in cases]
    return pytest.mark.parametrize((*crossed, *in_turn), params)


def _named(values):
    return list(values.items()) if isinstance(values, dict) else [(str(value), value) for value in values]
