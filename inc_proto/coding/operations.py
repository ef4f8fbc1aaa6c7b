"""The paper's five queues and seven operations, stated once as a table.

The backlog, the planner, the linear program and the diagram in the docs all read it.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from enum import IntEnum
from functools import cached_property


class Queue(IntEnum):
    """The queues of a pair of receivers, in the order of the paper's matrices."""

    FRESH_1 = 0  # For the first receiver; nobody has it.
    FRESH_2 = 1
    OVERHEARD_1 = 2  # Gives the first receiver something new; the second knows it.
    OVERHEARD_2 = 3
    MIXED = 4  # Two packets whose sum somebody heard.


# A reception status is a bit mask of who heard, so it also indexes a reception vector.
NEITHER, FIRST_ONLY, SECOND_ONLY, BOTH = range(4)

# The parts that an operation takes: X serves the first receiver and Y the second.
X, Y = 0, 1

Moves = Mapping[Queue, tuple[int, ...]]


@dataclass(frozen=True)
class Rule:
    """Which parts to sum, and where they go for each reception status. Parts not named are done."""

    send: tuple[int, ...]
    moves: tuple[Moves, Moves, Moves, Moves]


@dataclass(frozen=True, eq=False)
class Operation:
    """One way to fill a slot. It takes one entry from each input queue."""

    name: str
    inputs: tuple[Queue, ...]
    # Keyed by who heard the sum of a MIXED entry; all other operations have one rule, at NEITHER.
    rules: Mapping[int, Rule]

    @cached_property
    def _queues_after(self) -> tuple[frozenset[Queue], ...]:
        # An operation's rules differ in which packet moves, never in which queues it moves to.
        return tuple(frozenset(moves) for moves in next(iter(self.rules.values())).moves)

    def consumed(self, reception: int) -> frozenset[Queue]:
        """The queues that lose an entry."""
        return frozenset(self.inputs) - self._queues_after[reception]

    def produced(self, reception: int) -> frozenset[Queue]:
        """The queues that gain an entry."""
        return self._queues_after[reception] - frozenset(self.inputs)

    def drain(self, probabilities: Sequence[float]) -> list[float]:
        """How much each queue shrinks on average: a column of the paper's B_in minus B_out."""
        column = [0.0] * len(Queue)
        for reception, queue, sign in self._changes:
            column[queue] += sign * probabilities[reception]
        return column

    @cached_property
    def _changes(self) -> list[tuple[int, int, int]]:
        return [
            (reception, int(queue), sign)
            for reception in (NEITHER, FIRST_ONLY, SECOND_ONLY, BOTH)
            for sign, queues in ((1, self.consumed(reception)), (-1, self.produced(reception)))
            for queue in queues
        ]


_F1, _F2, _O1, _O2, _MIX = Queue
_DONE: Moves = {}
_MIXED: Moves = {_MIX: (X, Y)}


def _simple(
    name: str, inputs: tuple[Queue, ...], send: tuple[int, ...], *moves: Moves
) -> Operation:
    neither, first_only, second_only, both = moves
    return Operation(name, inputs, {NEITHER: Rule(send, (neither, first_only, second_only, both))})


# fmt: off
# The last four columns: heard by neither, by the first only, by the second only, by both.
NON_CODING_1 = _simple("Non-Coding-1", (_F1,), (X,), {_F1: (X,)}, _DONE, {_O1: (X,)}, _DONE)
NON_CODING_2 = _simple("Non-Coding-2", (_F2,), (Y,), {_F2: (Y,)}, {_O2: (Y,)}, _DONE, _DONE)
DEGENERATE_XOR_1 = _simple("Degenerate-XOR-1", (_O1,), (X,), {_O1: (X,)}, _DONE, {_O1: (X,)}, _DONE)
DEGENERATE_XOR_2 = _simple("Degenerate-XOR-2", (_O2,), (Y,), {_O2: (Y,)}, {_O2: (Y,)}, _DONE, _DONE)
PREMIXING = _simple(
    "Premixing", (_F1, _F2), (X, Y), {_F1: (X,), _F2: (Y,)}, _MIXED, _MIXED, _MIXED)
CLASSIC_XOR = _simple(
    "Classic-XOR", (_O1, _O2), (X, Y), {_O1: (X,), _O2: (Y,)}, {_O2: (Y,)}, {_O1: (X,)}, _DONE)

# The paper's Table I. A packet in the other flow's queue stands in for the one that is wanted.
REACTIVE_CODING = Operation("Reactive-Coding", (_MIX,), {
    FIRST_ONLY:  Rule((Y,), (_MIXED, {_O2: (Y,)}, {_O1: (Y,)}, _DONE)),
    SECOND_ONLY: Rule((X,), (_MIXED, {_O2: (X,)}, {_O1: (X,)}, _DONE)),
    BOTH:        Rule((X,), (_MIXED, {_O2: (Y,)}, {_O1: (X,)}, _DONE)),
})

# Routing is Non-Coding that takes no notice of overhearing.
ROUTING_1 = _simple("Non-Coding-1", (_F1,), (X,), {_F1: (X,)}, _DONE, {_F1: (X,)}, _DONE)
ROUTING_2 = _simple("Non-Coding-2", (_F2,), (Y,), {_F2: (Y,)}, {_F2: (Y,)}, _DONE, _DONE)
# fmt: on

ROUTING = (ROUTING_1, ROUTING_2)
FIVE_OPERATIONS = (NON_CODING_1, NON_CODING_2, DEGENERATE_XOR_1, DEGENERATE_XOR_2, CLASSIC_XOR)
SEVEN_OPERATIONS = (*FIVE_OPERATIONS[:4], PREMIXING, REACTIVE_CODING, CLASSIC_XOR)
