"""What the search and the pruning ask of an objective. Each answer is put together here from those of its terms.

All of it is in f's working precision, for an f that is `detached`. No claim rests on it, but for the pairs' values.
"""

from collections.abc import Callable, Iterator

from torch import Tensor

from torchsubmod._core.matrices import Matrix, SparseMatrix, as_sparse
from torchsubmod._kernels.swaps import Offers
from torchsubmod.objectives.base import SetFunction, Term, weighted_sum
from torchsubmod.objectives.protocols.compiled import on_host


def pass_size(f: SetFunction) -> float:
    """About how many numbers are read for all gains at one set."""
    return sum(term.f._pass_size() for term in f._terms())


def singles_of(f: SetFunction) -> Tensor:
    """The gains at the empty set, `(n,)`."""

    def own(term: Term) -> Tensor:
        if term.given is None:
            return term.f._singles()
        # Unlike `gains`, these are not drowned by what the given elements are worth.
        return term.without_given(term.f.for_bounding().gains_and_errors(term.given)[0].to(term.f.dtype))

    return weighted_sum(terms := f._terms(), map(own, terms))


def gain_from_adding(f: SetFunction, masks: Tensor, elements: Tensor) -> Tensor:
    """f(S + i) − f(S) for sets `(rows, n)`, each with one element `(rows,)` from outside it."""
    terms = f._terms()
    return weighted_sum(
        terms, (own.without_given(own.f._gain_from_adding(own.with_given(masks), elements), elements) for own in terms)
    )


def neighbourhood_gains(f: SetFunction, masks: Tensor, elements: Tensor) -> Callable[[Tensor], Tensor]:
    """What gives the gains of only `elements` `(rows, width)`, from which of them are in, beside the `masks`."""
    terms = f._terms()
    parts = [(term, term.f._neighbourhood_gains(term.with_given(masks), elements)) for term in terms]
    return lambda chosen: weighted_sum(
        terms, (term.without_given(gains(term.with_given(chosen, elements)), elements) for term, gains in parts)
    )


def gains_below(f: SetFunction, mask: Tensor) -> Callable[[Tensor, Tensor], Tensor]:
    """What gives the gains of some elements `(count,)` at a set that lacks at most one member of `mask`."""
    terms = f._terms()
    parts = [(term, term.f._gains_below(term.with_given(mask))) for term in terms]
    return lambda smaller, elements: weighted_sum(
        terms, (term.without_given(gains(term.with_given(smaller), elements), elements) for term, gains in parts)
    )


def links_of(f: SetFunction, mask: Tensor) -> list[Matrix]:
    """Matrices with a row for each element. Elements that share columns affect each other's gains near `mask`."""
    return [links for term in f._terms() for links in term.f._links(term.with_given(mask))]


def is_of_pairs(f: SetFunction) -> bool:
    """Whether f is the gains at the empty set plus its `pair_values`."""
    return all(term.is_proved and (term.f.is_modular or term.f._is_of_pairs) for term in f._terms())


def pair_values(f: SetFunction) -> Iterator[SparseMatrix]:
    """What each pair adds beyond its two elements, in symmetric matrices that add up."""
    for term in (term for term in f._terms() if term.f._is_of_pairs):
        pairs = as_sparse(term.f._pair_values()).scaled(term.factor)
        assert isinstance(pairs, SparseMatrix)
        yield pairs if term.given is None else pairs.where(~(term.given[pairs.rows] | term.given[pairs.columns]))


def has_swaps(f: SetFunction) -> bool:
    """Whether f is facility location, perhaps with a score for each element, and so has `swap_offers`."""
    terms = f._terms()
    others = [term for term in terms if not (term.f.is_modular and term.is_proved)]
    return len(others) == 1 and others[0].f._has_swaps and others[0].given is None and others[0].factor > 0


def swap_offers(f: SetFunction, mask: Tensor, usable: Tensor) -> Offers:
    service = next(term for term in f._terms() if term.f._has_swaps)
    offers = service.f._swap_offers(mask, usable)
    for term in (term for term in f._terms() if term.f.is_modular):
        offers.scores[:-1] += term.factor / service.factor * on_host(term.without_given(term.f._singles()).double())
    return offers
