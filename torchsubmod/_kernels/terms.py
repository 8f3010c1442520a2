"""An objective as the kernels see it: a score for each element, and some terms that each keep their own state."""

from collections.abc import Sequence
from typing import NamedTuple, Protocol

from torchsubmod._kernels.compiling import dispatched, inlined, kernel
from torchsubmod._kernels.linking import call, table_of
from torchsubmod._kernels.rows import Array

#: What a term's `holds` says of an element. One that is given is always in, and gains nothing.
OUT, IN, GIVEN = 0, 1, 2


class Family(Protocol):
    """A named tuple with one kind of objective's data, and with its state at a set in each lane.

    `gain` and `flip` are compiled. A family may also have these, which are not:

    - `reads`: about how many numbers a gain and a flip read, so that no call of a kernel runs for long.
    - `reversible(n)`: if its own `flip` can't let an element leave, a family whose `flip` can.
    - `restricted(elements)`: one that is quicker than `Restriction` for some outsiders `(lanes, width)`.
    """

    def gain(self, lane: int, element: int, is_member: bool) -> float:
        """f(S + i) − f(S − i)."""

    def flip(self, lane: int, element: int, holds: Array) -> None:
        """The element has joined or left, as the lane's `holds` `(n,)` already shows."""


@dispatched
def gain(family: Family, lane: int, element: int, is_member: bool) -> float:
    return family.gain(lane, element, is_member)


@dispatched
def flip(family: Family, lane: int, element: int, holds: Array) -> None:
    family.flip(lane, element, holds)


class Restriction(NamedTuple):
    """A family as a function of only some `elements` `(lanes, width)`. It keeps the family's own `holds`."""

    family: Family
    elements: Array
    holds: Array

    def gain(self, lane: int, element: int, is_member: bool) -> float:
        return gain(self.family, lane, self.elements[lane, element], is_member)

    def flip(self, lane: int, element: int, holds: Array) -> None:
        self.holds[lane, self.elements[lane, element]] = holds[element]
        flip(self.family, lane, self.elements[lane, element], self.holds[lane])


class Term(NamedTuple):
    """`factors` is `(lanes,)`, and `holds` is `(lanes, n)`."""

    family: Family
    factors: Array
    holds: Array


@kernel
def _term_gain(pointer: Sequence[Term], lane: int, element: int) -> float:
    term = pointer[0]
    held = term.holds[lane, element]
    return 0.0 if held == GIVEN else term.factors[lane] * gain(term.family, lane, element, held == IN)


@kernel
def _term_flip(pointer: Sequence[Term], lane: int, element: int) -> float:
    term = pointer[0]
    if term.holds[lane, element] != GIVEN:
        term.holds[lane, element] ^= IN
        flip(term.family, lane, element, term.holds[lane])
    return 0.0


_GAIN, _FLIP = 0, 1


class Objective(NamedTuple):
    """`scores` and the sets `chosen` are `(lanes, n)`. The first few terms' gains may be `kept` in the scores."""

    scores: Array
    chosen: Array
    table: Array
    kept: int

    @staticmethod
    def of(scores: Array, chosen: Array, terms: Sequence[Term], kept: int) -> "Objective":
        """The terms must outlive it."""
        return Objective(scores, chosen, table_of(terms, (_term_gain, _term_flip)), kept)


@inlined
def change(f: Objective, lane: int, element: int) -> float:
    """By how much f rises if the element is flipped."""
    total = f.scores[lane, element]
    for term in range(f.kept, len(f.table)):
        total += call(f.table, term, _GAIN, lane, element)
    return total * (1 - 2 * f.chosen[lane, element])


@inlined
def toggle(f: Objective, lane: int, element: int) -> None:
    f.chosen[lane, element] = not f.chosen[lane, element]
    for term in range(len(f.table)):
        call(f.table, term, _FLIP, lane, element)


@kernel
def visit(f: Objective, lanes: Array, elements: Array, changes: Array, flips: bool) -> None:
    """Write the `changes` of some elements, each in its lane, unless that array is empty. It may flip them in turn."""
    for place in range(len(elements)):
        if len(changes):
            changes[place] = change(f, lanes[place], elements[place])
        if flips:
            toggle(f, lanes[place], elements[place])
