"""The sender's queues. Entries leave them when sent, and move when their fate is known.

The sender may believe less than a receiver knows, never more: every move here is safe when
`reception` omits receivers that did hear.
"""

from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import chain

from inc_proto.coding.operations import (
    CLASSIC_XOR,
    NEITHER,
    NON_CODING_1,
    NON_CODING_2,
    PREMIXING,
    Operation,
    Queue,
    X,
    Y,
)
from inc_proto.coding.packets import SEQUENCE_MASK, flow_of, packet_id
from inc_proto.coding.queues import Entry, MixedEntry, OverheardQueue

Pair = tuple[int, int]

# Classic-XOR over three or more flows. Each part moves as it would in the table of two.
GROUP_XOR = Operation("Group-XOR", CLASSIC_XOR.inputs, CLASSIC_XOR.rules)

_FRESH, _MIXED = (Queue.FRESH_1, Queue.FRESH_2), Queue.MIXED
_SIDE = {Queue.FRESH_1: X, Queue.OVERHEARD_1: X, Queue.FRESH_2: Y, Queue.OVERHEARD_2: Y}


@dataclass(slots=True)
class Transmission:
    operation: Operation
    terms: Sequence[Entry]  # What is summed and sent.
    mixed: MixedEntry | None = None  # What Reactive-Coding took; it sends only one of the two.

    @property
    def entries(self) -> Sequence[Entry]:
        return (self.mixed.x, self.mixed.y) if self.mixed else self.terms

    def at(self, number: int) -> "Transmission":
        """Itself. Callers ask by number, since one object may also stand for a run of frames."""
        return self

    @property
    def premixed(self) -> bool:
        return self.operation is PREMIXING

    def name(self, receivers: int) -> str:
        """The paper's suffixes 1 and 2 name receivers, so they are dropped when there are more."""
        name = self.operation.name
        if not name[-1].isdigit():
            return name
        return f"{name[:-1]}{self.terms[0].flow + 1}" if receivers <= 2 else name[:-2]


class Backlog:
    def __init__(self, receivers: int, first_sequence: int = 0) -> None:
        self.receivers = receivers
        self.next_sequence = [first_sequence] * receivers
        self.fresh: list[deque[Entry]] = [deque() for _ in range(receivers)]
        self.overheard = [OverheardQueue(receivers) for _ in range(receivers)]
        self.mixed: dict[Pair, deque[MixedEntry]] = {}
        self.premixing = [0] * receivers  # Premixed sums in flight, by their first flow.
        self.helpers = [0] * receivers  # For each flow, whose overhearing is worth noting.
        self.released_below = [first_sequence] * receivers

    def __len__(self) -> int:
        """Queued packets; a mixed entry holds two."""
        mixed = sum(map(len, self.mixed.values()))
        return sum(map(len, self.fresh)) + sum(map(len, self.overheard)) + 2 * mixed

    def has_work(self, flow: int) -> bool:
        return bool(self.fresh[flow] or self.overheard[flow].entries) or any(
            queue and flow in pair for pair, queue in self.mixed.items()
        )

    def admit(self, flow: int, payloads: Sequence[bytes]) -> None:
        first, prefix = self.next_sequence[flow], packet_id(flow, 0)
        self.fresh[flow] += [
            Entry(flow, sequence, prefix | sequence & SEQUENCE_MASK, payload)
            for sequence, payload in enumerate(payloads, first)
        ]
        self.next_sequence[flow] += len(payloads)

    def skip(self, flow: int, count: int) -> None:
        """Count packets that are sent without entering a queue."""
        self.next_sequence[flow] += count

    def regroup(self, helpers: Sequence[int], pairs: Iterable[Pair]) -> None:
        """Say who helps whom, and which pairs may premix. Other knowledge is forgotten."""
        old_mixed = self.mixed
        self.mixed = {pair: old_mixed.pop(pair, deque()) for pair in pairs}
        lost = [old & ~new for old, new in zip(self.helpers, helpers, strict=True)]
        self.helpers = list(helpers)
        moved = [entry for queue in old_mixed.values() for _, *both in queue for entry in both]
        for queue in self.mixed.values():
            for entry in (entry for _, *both in queue for entry in both):
                entry.known_by &= helpers[entry.flow]
        for overheard, gone in zip(self.overheard, lost, strict=True):
            for entry in [entry for entry in overheard.entries.values() if entry.known_by & gone]:
                overheard.remove(entry)
                moved.append(entry)
        for entry in sorted(moved, key=lambda entry: -entry.sequence):
            self._place(entry)

    def release(self, flow: int, end: int) -> None:
        """Stop serving its packets below `end`. A mixed one stays, for its partner's sake."""
        self.released_below[flow] = max(self.released_below[flow], end)
        self.fresh[flow] = deque(entry for entry in self.fresh[flow] if entry.sequence >= end)
        overheard = self.overheard[flow]
        while overheard.entries and overheard.oldest().sequence < end:
            overheard.popleft()

    def start(self, operation: Operation, pair: Pair) -> Transmission:
        """Take the oldest entry of each input queue of an operation on a pair of flows."""
        if operation.inputs[0] is _MIXED:
            mixed = self.mixed[pair].popleft()
            (part,) = operation.rules[mixed.heard].send
            return Transmission(operation, ((mixed.x, mixed.y)[part],), mixed)
        if operation is PREMIXING:
            # A stand-in whose partner has left is fresh again, but no sum may hide behind another.
            for flow, alone in zip(pair, (NON_CODING_1, NON_CODING_2), strict=True):
                if self.fresh[flow][0].stands_in:
                    return self.start(alone, pair)
            self.premixing[pair[X]] += 1
        return Transmission(
            operation, [self._queue(queue, pair).popleft() for queue in operation.inputs]
        )

    def start_many(self, operation: Operation, pair: Pair, most: int) -> list[Transmission]:
        """`start` again and again, leaving half of a lone input for others. Not for mixing."""
        queues = [self._queue(queue, pair) for queue in operation.inputs]
        count = min(most, min(map(len, queues)) // (2 if len(queues) == 1 else 1))
        taken = [[queue.popleft() for _ in range(count)] for queue in queues]
        return [Transmission(operation, terms) for terms in zip(*taken, strict=True)]

    def start_group(self, entries: Sequence[Entry]) -> Transmission:
        """Take overheard entries of several flows, each known to the receivers of all others."""
        for entry in entries:
            self.overheard[entry.flow].remove(entry)
        return Transmission(CLASSIC_XOR if len(entries) == 2 else GROUP_XOR, entries)

    def settle(self, transmission: Transmission, reception: int) -> None:
        """Move a transmission's entries, given the bit mask of receivers known to have heard."""
        operation, terms, mixed = transmission.operation, transmission.terms, transmission.mixed
        if len(terms) == 1 and not mixed and reception >> terms[0].flow & 1:
            return  # The commonest case, which every rule marks as done.
        if operation is PREMIXING:
            self.premixing[terms[X].flow] -= 1
        if len(terms) == 1:
            terms[0].known_by |= reception
        else:
            _note_overhearing(terms, reception)
        if operation is GROUP_XOR:
            for entry in terms:
                if not reception >> entry.flow & 1:
                    self._place(entry)
            return
        x, y = (mixed.x, mixed.y) if mixed else (terms[0], terms[-1])
        listeners = [1 << x.flow, 1 << y.flow]
        if x is y:  # With one flow involved, the table's other receiver is any of its helpers.
            listeners[1 - _SIDE[operation.inputs[0]]] = self.helpers[x.flow]
        status = bool(reception & listeners[X]) | bool(reception & listeners[Y]) << 1
        moves = operation.rules[mixed.heard if mixed else NEITHER].moves[status]
        for queue, parts in moves.items():
            if queue is _MIXED:
                self._mix(mixed or MixedEntry(status, x, y), retry=mixed is not None)
                continue
            entry = (x, y)[_SIDE[queue]]
            if mixed:
                _carry(entry, (x, y)[parts[0]], listeners[1 - _SIDE[queue]])
            self._place(entry)

    def live_packets(self, in_flight: Iterable[Transmission]) -> list[list[int]]:
        """By flow, the ids of all packets that a receiver may yet need for decoding."""
        live: list[list[int]] = [[] for _ in range(self.receivers)]
        for entry in chain(self.entries(), *(sent.entries for sent in in_flight)):
            live[flow_of(entry.packet)].append(entry.packet)
        return live

    def entries(self) -> Iterator[Entry]:
        for fresh, overheard in zip(self.fresh, self.overheard, strict=True):
            yield from fresh
            yield from overheard.entries.values()
        for queue in self.mixed.values():
            for _, *both in queue:
                yield from both

    def _queue(self, queue: Queue, pair: Pair) -> deque[Entry] | OverheardQueue:
        return (self.fresh if queue in _FRESH else self.overheard)[pair[_SIDE[queue]]]

    def _mix(self, mixed: MixedEntry, retry: bool) -> None:
        _, x, y = mixed
        queue = self.mixed.get((x.flow, y.flow))
        if queue is None:  # The pair was dissolved while this was in flight.
            self._place(x)
            self._place(y)
        elif retry:
            queue.appendleft(mixed)
        else:
            queue.append(mixed)

    def _place(self, entry: Entry) -> None:
        if entry.sequence < self.released_below[entry.flow]:
            return
        entry.known_by &= self.helpers[entry.flow]
        if entry.known_by:
            self.overheard[entry.flow].add(entry)
        else:
            self.fresh[entry.flow].appendleft(entry)


def _note_overhearing(terms: Sequence[Entry], reception: int) -> None:
    """Whoever heard a sum and knew all of its terms but one now knows that one too."""
    missed_one = missed_two = 0
    for entry in terms:
        missed_two |= missed_one & ~entry.known_by
        missed_one |= ~entry.known_by
    for entry in terms:
        entry.known_by |= reception & ~missed_two


def _carry(entry: Entry, carried: Entry, partner: int) -> None:
    """Table I: the entry now carries a packet, its own or the partner's, that the partner knows."""
    entry.packet, entry.payload = carried.packet, carried.payload
    entry.known_by = carried.known_by | partner
