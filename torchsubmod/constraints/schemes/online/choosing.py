"""The online scheme that proves most for a point and an order."""

from collections.abc import Sequence

from torch import Tensor

from torchsubmod._core.draws import Stream
from torchsubmod.constraints.independence.base import Independence
from torchsubmod.constraints.schemes.online.any_order import best_marks
from torchsubmod.constraints.schemes.online.base import OnlineScheme, Policy
from torchsubmod.constraints.schemes.online.budgets import Budgets
from torchsubmod.constraints.schemes.online.chain import Chain, chain_balance
from torchsubmod.constraints.schemes.online.fixed_order import EmptiestFirst, Simulated
from torchsubmod.constraints.schemes.online.random_order import Fading

#: A matroid, after the elements of the ground set that it is on.
Part = tuple[Tensor, Independence]


def best_online_scheme(
    x: Tensor, b: float, order: str, budgets: Budgets, asked: Sequence[Part], whole: Part | None, seed: int
) -> OnlineScheme:
    """The constraint consists of `budgets` and the matroids `asked`. If it is one matroid, that is `whole`."""
    generator = Stream(seed, "online").on(x.device)

    def chain(part: Part) -> Policy:
        return Chain(part[1], part[0], budgets.x, b, generator)

    schemes = [OnlineScheme(x, b, "any", [best_marks(budgets), *map(chain, asked)], seed)]
    if asked or not budgets.width:
        return schemes[0]
    if order == "fixed":
        policy = EmptiestFirst(budgets) if EmptiestFirst.suits(budgets) else Simulated(budgets, generator)
        schemes.append(OnlineScheme(x, b, order, [policy], seed))
    if order == "random" and Fading.suits(budgets):
        schemes.append(OnlineScheme(x, b, order, [Fading(budgets)], seed))
    # Deeply nested quotas lose a factor at every level.
    if whole and max(scheme.c for scheme in schemes) < chain_balance(b):
        schemes.append(OnlineScheme(x, b, "any", [chain(whole)], seed))
    return max(schemes, key=lambda scheme: scheme.c)
