"""What a solver may ask of a constraint beyond its public methods and its `Rows`. None of it is exported."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Generic, TypeVar

from torch import Tensor

from torchsubmod._core.cache import Portable
from torchsubmod.constraints.independence.base import Independence
from torchsubmod.constraints.polytopes.base import Polytope
from torchsubmod.constraints.schemes.dependent import DependentRounding

#: `Constraint`, which is built on this module.
Family = TypeVar("Family", covariant=True)
#: Prepares the rounding of a point, given the region in which a relaxation found it.
Lossless = Callable[[Tensor, Polytope], DependentRounding]


@dataclass(frozen=True, eq=False)
class LinearRelaxation:
    """Every feasible set lies in (1 + overrun) times the region.

    Attributes:
        overrun: computes that share, which may take a pass over the data.
        doubt: why the theorems about the constraint's polytope and schemes may not apply.
    """

    region: Polytope
    overrun: Callable[[], float]
    doubt: str | None


@dataclass(frozen=True, eq=False)
class Structure(Generic[Family]):
    """What is known of the feasible sets. The defaults claim nothing.

    Attributes:
        matroid_count: the most matroids that limit one element, if the constraint consists of matroids.
        is_uniform: whether only the number of elements is limited.
        ratios: what greedy proves for a monotone f and for a modular one, if that is more than `matroid_count` tells.
        parts: the constraints of which this one is the intersection.
    """

    matroid_count: int | None = None
    is_uniform: bool = False
    ratios: tuple[float, float] | None = None
    parts: Sequence[Family] = ()

    def greedy_ratio(self, is_modular: bool) -> float | None:
        """For a monotone f ≥ 0. That for matroids is from Fisher, Nemhauser and Wolsey (1978)."""
        if self.ratios:
            return self.ratios[is_modular]
        return None if self.matroid_count is None else 1 / max(self.matroid_count + (not is_modular), 1)


@dataclass(frozen=True, eq=False)
class RoundingAids(Generic[Family]):
    """Ways to lose less than the constraint's own scheme does. The defaults offer none.

    Attributes:
        lossless: rounds points of P with E[f] ≥ F(x).
        splits: subfamilies with better schemes, such that each feasible set is a union of one set from each
            (Remark 1.8).
        asked: the matroids behind the tests of its `Rows`, each after the elements that it is on.
        matroid: its own test, if it is one matroid.
    """

    lossless: Lossless | None = None
    splits: Sequence[Family] = ()
    asked: Sequence[tuple[Tensor, Portable[Independence]]] = ()
    matroid: Portable[Independence] | None = None


@dataclass(frozen=True, eq=False)
class Residuals(Generic[Family]):
    """What is left of a constraint once some elements are guessed (Corollary 4.16). All masks are on the host.

    Attributes:
        after: maps a feasible set and the allowed elements to the sets of those that can join it.
        shares: the largest share of a budget that each element takes, `(n,)`.
        budget_count: how many budgets can bind.
    """

    after: Callable[[Tensor, Tensor], Family]
    shares: Tensor
    budget_count: int = 0


@dataclass(frozen=True, eq=False)
class Clauses(Generic[Family]):
    """A constraint as so many separate rules, of which an error can name the few that clash.

    Attributes:
        only: the constraint of the rules with these numbers.
        words: one rule, for the user.
    """

    count: int
    only: Callable[[Tensor], Family]
    words: Callable[[int], str]
