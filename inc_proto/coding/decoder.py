"""The peeling decoder: subtract what is known, keep what is not, and forget what is dead."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import chain
from typing import TYPE_CHECKING

from inc_proto.coding.packets import LiveRange, flow_of

if TYPE_CHECKING:
    from inc_proto.coding.fields import Field


@dataclass(eq=False, slots=True)
class _Sum:
    """A premixed sum of two packets, neither of them known yet."""

    packets: Sequence[int]
    coefficients: Sequence[int]
    total: bytes
    live: Sequence[int]  # Those of its packets that are not dead; none once it is solved.


class Decoder:
    """One receiver's buffer of packets, its own and overheard, and of unsolved sums."""

    def __init__(self, field: Field, capacity: int, flow: int | None = None) -> None:
        """Given its own `flow`, it does not store the sums of other pairs."""
        self._peak = 0
        self._flow = flow
        self._field = field
        self._capacity = capacity
        self._known: dict[int, bytes] = {}
        self.unsolved = 0  # Sums that are stored.
        # Lists, since with sets a buffer full of sums would take 25 MB more.
        self._sums_of: dict[int, list[_Sum]] = {}

    def __len__(self) -> int:
        return len(self._known) + self.unsolved

    @property
    def peak(self) -> int:
        return max(self._peak, len(self))

    @property
    def full(self) -> bool:
        """While full, the caller must treat frames as lost, or the sender would rely on them."""
        return len(self._known) + self.unsolved >= self._capacity

    def has_room(self, frames: int) -> bool:
        """Each frame adds one entry at most."""
        return len(self) + frames <= self._capacity

    def add(
        self, packets: Sequence[int], coefficients: Sequence[int], total: bytes, keep: bool = False
    ) -> list[tuple[int, bytes]]:
        """Take one frame's sum, and return the packets that it reveals, of whatever flow.

        `keep` marks a premixed sum, worth storing unsolved. A lone packet is never scaled.
        """
        if len(packets) == 1:
            return [] if packets[0] in self._known else self._learn(packets[0], total)
        self._field.check(total)
        unknown = [packet for packet in packets if packet not in self._known]
        if len(unknown) == 1:
            return self._learn(unknown[0], self._isolate(unknown[0], packets, coefficients, total))
        concerned = keep and (self._flow is None or self._flow in map(flow_of, packets))
        if concerned and len(unknown) == len(packets) == 2:
            unsolved = _Sum(packets, coefficients, total, packets)
            self.unsolved += 1
            for packet in packets:
                self._sums_of.setdefault(packet, []).append(unsolved)
        return []

    def add_plain(self, packets: dict[int, bytes]) -> dict[int, bytes] | None:
        """`add` for many lone packets at once. None, with no change, if there may be no room."""
        if not self.has_room(len(packets)):
            return None
        known = self._known
        if not self._sums_of.keys().isdisjoint(packets) or not known.keys().isdisjoint(packets):
            each = (self.add((packet,), (1,), payload) for packet, payload in packets.items())
            return dict(chain.from_iterable(each))
        known.update(packets)
        return packets

    def prune(self, ranges: Iterable[LiveRange]) -> None:
        """Forget dead packets, and sums with no live packet."""
        self._peak = self.peak
        by_flow = defaultdict(list)
        for stretch in ranges:
            by_flow[flow_of(stretch.first)].append(stretch.declares_dead)
        if not by_flow:
            return
        dead = [
            packet
            for packet in (*self._known, *self._sums_of)
            for declares_dead in by_flow[flow_of(packet)]
            if declares_dead(packet)
        ]
        thinned: set[int] = set()
        for packet in dead:
            self._known.pop(packet, None)
            for unsolved in self._sums_of.get(packet, ()):
                if packet in unsolved.live:
                    unsolved.live = [other for other in unsolved.live if other != packet]
                    if not unsolved.live:
                        self.unsolved -= 1
                        thinned.update(unsolved.packets)
        for packet in thinned:
            if kept := [unsolved for unsolved in self._sums_of.pop(packet) if unsolved.live]:
                self._sums_of[packet] = kept

    def _isolate(
        self, wanted: int, packets: Sequence[int], coefficients: Sequence[int], total: bytes
    ) -> bytes:
        at = packets.index(wanted)
        others = [self._known[packet] for packet in packets if packet != wanted]
        scales = (*coefficients[:at], *coefficients[at + 1 :])
        return self._field.isolate(total, coefficients[at], scales, others)

    def _learn(self, packet: int, payload: bytes) -> list[tuple[int, bytes]]:
        self._known[packet] = payload
        learned = [(packet, payload)]
        if packet not in self._sums_of:
            return learned
        for solved, _ in learned:  # The list grows as each packet opens further sums.
            for unsolved in self._sums_of.pop(solved, ()):
                if not unsolved.live:  # It was solved from its other packet.
                    continue
                unsolved.live = ()
                self.unsolved -= 1
                other = unsolved.packets[unsolved.packets[0] == solved]
                if other not in self._known:
                    self._known[other] = self._isolate(
                        other, unsolved.packets, unsolved.coefficients, unsolved.total
                    )
                    learned.append((other, self._known[other]))
        return learned
