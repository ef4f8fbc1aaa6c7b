"""Shared content at the sender: the source blocks, or parcels, that are yet to be collected."""

from collections import Counter
from collections.abc import Iterable, Sequence

from inc_proto.limits import MAX_DENSE_PARCEL, MAX_PARCEL_BYTES, MAX_PARCEL_PACKETS, MAX_PARCELS_OUT
from inc_proto.protocol.sending.feedback.in_flight import Hearing
from inc_proto.protocol.sending.flows.blocks import Block, Listening, Standing
from inc_proto.protocol.sending.flows.flow import Flow, Request
from inc_proto.scheduling.redundancy import DELAY_RISK
from inc_proto.wire.data import LOW_32
from inc_proto.wire.extension import SUM_INDEX, Shared
from inc_proto.wire.reports import Report

_RISK_IN_TURNS = 0.3  # Of needing another, which costs little more than the frames that avoid it.


class Parcel(Block):
    """Each packet once, then sums. Binary ones are cheap over a long window, but waste about two.

    Where stations take turns those two are dear, so a short one is summed over GF(256).
    """

    binary, operation = True, "Shared"

    def __init__(self, identity: int, packets: Sequence[bytes], risk: float) -> None:
        super().__init__(packets, risk)
        self.id, self.size = identity, len(packets)
        self.uncollected = 0  # Bit masks of receivers, as are the two below.
        self._listed_by = self._addressed = 0

    def add(self, flow: int) -> None:
        self.uncollected |= 1 << flow
        self.expect(flow, self.size)

    def drop(self, flow: int) -> None:
        self.uncollected &= ~(1 << flow)
        self._listed_by &= ~(1 << flow)
        self._addressed &= ~(1 << flow)
        self.standings.pop(flow, None)
        self._totals.clear()

    def take_report(self, lacking: int | None, hearing: Hearing) -> bool:
        """`lacking` is None unless the receiver lists the parcel. True once it has collected it.

        A small parcel may be collected between two reports, and never be listed.
        """
        receiver = 1 << hearing.flow
        self._listed_by |= receiver if lacking is not None else 0
        self.count(hearing, min(lacking or 0, self.size) if self._listed_by & receiver else None)
        if lacking is None and not self.standings[hearing.flow].lacking:
            self.uncollected ^= receiver
        return not self.uncollected & receiver

    def frame(self, number: int) -> bytes:
        plain = self.sent < self.size
        index, payload = (self.sent, self._packets[self.sent]) if plain else (SUM_INDEX, b"")
        payload = payload or self._sum(number)
        return Shared(number, self._addressed, self.id, self.size, index, payload).build()

    def _stand(self, flow: int, standing: Standing) -> None:
        super()._stand(flow, standing)
        self._addressed = self._addressed & ~(1 << flow) | bool(standing.lacking) << flow


class SharedFlow(Flow):
    def __init__(self, packet_size: int) -> None:
        self.receivers = 0
        self.most_bytes = packet_size * min(MAX_PARCEL_PACKETS, MAX_PARCEL_BYTES // packet_size)
        self.delivered: Counter[int] = Counter()  # Packets, by receiver.
        self.insures = False  # Whether a round trip is worth more than a few idle frames.
        self.in_turns = False
        self._parcels: list[Parcel] = []  # Oldest first.
        self._packet_size = packet_size
        self._count = 0

    @property
    def next_id(self) -> int:
        return self._count & LOW_32

    def uncollected(self, flow: int) -> int:
        return sum(parcel.uncollected >> flow & 1 for parcel in self._parcels)

    def has_room(self, flow: int) -> bool:
        return self.uncollected(flow) < MAX_PARCELS_OUT

    def add(self, content: bytes, flows: Sequence[int]) -> None:
        size = self._packet_size
        packets = [content[at : at + size] for at in range(0, len(content), size)]
        parcel = Parcel(self.next_id, packets, _RISK_IN_TURNS if self.in_turns else 2 * DELAY_RISK)
        parcel.binary = not self.in_turns or len(packets) > MAX_DENSE_PARCEL
        for flow in flows:
            parcel.add(flow)
        self._parcels.append(parcel)
        self._count += 1
        self._forget_collected()

    def join(self, identity: int, flow: int) -> bool:
        """Add a receiver to a parcel, if that is still on the air and the receiver has room."""
        for parcel in self._parcels:
            if parcel.id == identity and not parcel.uncollected >> flow & 1 and self.has_room(flow):
                parcel.add(flow)
                self.receivers |= 1 << flow
                return True
        return False

    def drop(self, flow: int) -> None:
        for parcel in self._parcels:
            parcel.drop(flow)
        self._forget_collected()

    def review(self, now: float) -> bool:
        return bool(self._parcels)

    def requests(self, listening: Listening, idle: bool, now: float) -> Iterable[Request]:
        """Oldest first; but one that only stragglers still need waits for all others."""
        in_order = sorted(self._parcels, key=lambda parcel: parcel.is_left_to_stragglers(listening))
        return ((parcel, idle and self.insures) for parcel in in_order)

    def take_report(self, report: Report, hearing: Hearing) -> None:
        for parcel in self._parcels:
            awaited = parcel.uncollected >> hearing.flow & 1
            if awaited and parcel.take_report(report.parcels.get(parcel.id), hearing):
                self.delivered[hearing.flow] += parcel.size
        self._forget_collected()

    def _forget_collected(self) -> None:
        self._parcels = [parcel for parcel in self._parcels if parcel.uncollected]
        self.receivers = 0
        for parcel in self._parcels:
            self.receivers |= parcel.uncollected
