"""One feed for many viewers. Each packet goes on the air once, and each sum helps them all.

Packets gather in a source block for part of the latency. It is then repaired for the neediest
viewer that keeps up: by reports while there is time for them, and after that with frames to spare.
"""

from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from itertools import islice

from inc_proto.limits import feed_history
from inc_proto.protocol.machine import NEVER
from inc_proto.protocol.sending.feedback.in_flight import Hearing
from inc_proto.protocol.sending.feedback.rtt import RttEstimate
from inc_proto.protocol.sending.flows.blocks import Block, Listening
from inc_proto.protocol.sending.flows.datagram_packets import DatagramPackets, LivePacket
from inc_proto.protocol.sending.flows.flow import Flow, Request
from inc_proto.protocol.sending.flows.flow_queues import QueueRules
from inc_proto.protocol.statistics import SentDatagrams
from inc_proto.scheduling.admission import MAX_AIRTIME_RATIO
from inc_proto.wire.broadcast import SIGNATURE_SIZE, FeedSeal, SigningKeys
from inc_proto.wire.extension import Feed, Status
from inc_proto.wire.reports import Report

# Shares of the latency. A block gathers for the first, or if its packets have queued for long, at
# least for the second. Longer blocks need fewer frames. The third is left for its last repair.
_GATHERING, _LEAST_GATHERING, _LAST_CHANCE = 0.65, 0.1, 0.12
_USUAL_LATENCY = 0.2  # Seconds. It times the blocks of a feed that has no deadline.
_MOST_PACKETS = 128  # In a block. Four of them fit a viewer's decoder.
_RISK = 0.0001  # That a block misses after its last repair.
# A viewer keeps up if it needs at most MAX_AIRTIME_RATIO times the best one's frames; or while
# airtime is ample, so many times. Any other gets what it hears of the others' repair.
_AMPLE_RATIO = 3
_MOST_BEHIND = 16  # Blocks of one viewer that are repaired at once.


class FeedBlock(Block):
    binary, operation = False, "Feed"

    def __init__(self, first: int, closes_at: float, before: SentDatagrams) -> None:
        self._payloads: list[bytes] = []
        super().__init__(self._payloads, _RISK)
        self.first = self.end = first
        self.closes_at, self.before = closes_at, before  # The feed's counts when it began.
        self.dues: list[float] = []  # For each packet.
        self.serving = 0  # The viewer for whom `wanted` answers.

    @property
    def unsent(self) -> int:
        return max(len(self._payloads) - self.sent, 0)

    def add(self, packet: LivePacket) -> None:
        self._payloads.append(packet.payload)
        self.dues.append(packet.due)
        self.end += 1
        for flow, standing in self.standings.items():
            self.standings[flow] = standing._replace(lacking=standing.lacking + 1)

    def wanted(self, listening: Listening, to_be_safe: bool) -> int:
        if self.unsent:
            return self.unsent
        lacking, sent, _ = self.standings[self.serving]
        needed = lacking and self._frames_for(lacking, listening[self.serving], to_be_safe)
        return sent + needed - self.sent

    def frame(self, number: int) -> bytes:
        flows, last = sum(1 << flow for flow in self.standings), len(self._payloads) - 1
        if self.unsent or not last:
            at = min(self.sent, last)
            return Feed(0, number, flows, self.first + at, self._payloads[at]).build()
        return Feed(last, number, flows, self.first, self._sum(number)).build()


@dataclass
class Viewer:
    rtt: RttEstimate
    first: int  # Its first packet,
    before: SentDatagrams  # and the feed's counts at that one.
    next: int  # It has every packet below this, or has given it up.
    blocks: deque[FeedBlock] = field(default_factory=deque)  # Those that it may still lack.


class _SignedPackets(DatagramPackets):
    def __init__(self, keys: SigningKeys, packet_size: int, latency: float | None) -> None:
        super().__init__(keys.secret, packet_size - SIGNATURE_SIZE, QueueRules(latency))
        self._seal = FeedSeal(keys)


class FeedFlow(Flow):
    reports_at_once = False  # Or every viewer would be polled after every packet.

    def __init__(self, keys: SigningKeys, packet_size: int, latency: float | None) -> None:
        self.keys, self.packet_size, self.receivers = keys, packet_size, 0
        self.packets = _SignedPackets(keys, packet_size, latency)
        self.latency, self._aim = latency, latency or _USUAL_LATENCY
        self._viewers: dict[int, Viewer] = {}
        self._left_at: dict[int, int] = {}  # By flow, the next packet when it last left.
        self._history: deque[FeedBlock] = deque()  # For viewers who lag, or have yet to come.
        self._open: FeedBlock | None = None
        self._next, self._reviewed_at = 0, -NEVER
        self._is_ending = False

    @property
    def is_gathering(self) -> bool:
        return self._open is not None

    @property
    def oldest(self) -> int:
        """The first packet that may still be repaired."""
        return self._history[0].first if self._history else self._next

    def join(self, flow: int, rtt: RttEstimate, now: float) -> Viewer:
        """It is given what is not yet too late, but nothing that it may have had before."""
        self.review(now)
        self.packets.available(now)  # So that what is too late is counted before it came.
        blocks = deque(each for each in self._history if each.first >= self._left_at.get(flow, 0))
        for block in blocks:
            block.expect(flow, block.end - block.first)
        if not blocks:
            self._close()
        first = blocks[0].first if blocks else self._next
        before = blocks[0].before if blocks else replace(self.packets.counts)
        self._viewers[flow] = Viewer(rtt, first, before, first, blocks)
        self.receivers |= 1 << flow
        return self._viewers[flow]

    def leave(self, flow: int) -> None:
        del self._viewers[flow]
        self._left_at[flow] = self._next
        self.receivers &= ~(1 << flow)
        for block in self._history:
            block.standings.pop(flow, None)

    def end(self) -> None:
        """No more datagrams will come, so no block need wait for them."""
        self._is_ending = True

    def has_served(self, viewer: Viewer) -> bool:
        return not (self.packets.waiting or viewer.blocks)

    def review(self, now: float) -> bool:
        self._reviewed_at, history = now, self._history
        is_last = self._is_ending and not self.packets.waiting
        if self._open and (is_last or now >= self._open.closes_at):
            self._close()
        oldest = self._next - feed_history(self.packet_size)
        while history and (history[0].dues[-1] <= now or history[0].first < oldest):
            if history.popleft() is self._open:
                self._open = None
        for viewer in self._viewers.values():
            while viewer.blocks and viewer.blocks[0].first < self.oldest:
                viewer.blocks.popleft()
        return bool(self._viewers)

    def requests(self, listening: Listening, idle: bool, now: float) -> Iterator[Request]:
        """Frames to spare come last: on a full link they would only make more packets late."""
        chances = {flow: listening[flow].chance for flow in self._viewers if flow in listening}
        ratio = MAX_AIRTIME_RATIO
        if idle and not self.latency:
            ratio = NEVER
        elif idle and self.has_ample_airtime:
            ratio = _AMPLE_RATIO
        least = max(chances.values(), default=0) / ratio
        keeping_up = [flow for flow, chance in chances.items() if chance >= least]
        yield from self._repairs(keeping_up, listening, False, now)
        while chances and ((self._history and self._history[-1].unsent) or self._make_packet(now)):
            yield self._history[-1], False
        yield from self._repairs(keeping_up, listening, True, now)

    def due(self) -> float:
        times = [self._open.closes_at] if self._open else []
        for viewer in self._viewers.values() if self.latency else ():
            times += (self._last_chance(block, viewer) for block in viewer.blocks)
            times += (block.dues[-1] for block in islice(viewer.blocks, self._is_ending))
        return min((time for time in times if time > self._reviewed_at), default=NEVER)

    def take_report(self, report: Report, hearing: Hearing) -> None:
        viewer = self._viewers[hearing.flow]
        viewer.next = max(viewer.next, (report.status or {}).get(Status.FEED, 0))
        blocks = viewer.blocks
        for block in blocks:
            block.count(hearing)
        while blocks and blocks[0] is not self._open and blocks[0].end <= viewer.next:
            blocks.popleft()
        is_stuck = blocks and blocks[0].first <= viewer.next < blocks[0].end
        if is_stuck and not blocks[0].standings[hearing.flow].lacking:
            blocks[0].count(hearing, 1)  # The frames that it heard were not independent.

    def _repairs(
        self, flows: list[int], listening: Listening, to_be_safe: bool, now: float
    ) -> Iterator[Request]:
        for flow in flows:
            viewer = self._viewers[flow]
            for block in islice(viewer.blocks, _MOST_BEHIND):
                if block is self._open or (to_be_safe and now < self._last_chance(block, viewer)):
                    break
                block.serving = flow
                if block.wanted(listening, to_be_safe) > 0:
                    self.wants_reports = True
                    yield block, to_be_safe

    def _last_chance(self, block: FeedBlock, viewer: Viewer) -> float:
        """After this, no report could come in time for another repair of what it lacks first."""
        due = block.dues[min(max(viewer.next, block.first), block.end - 1) - block.first]
        # On a full link, the queue that makes the round trip long is of these very frames.
        round_trip = viewer.rtt.upper if self.has_ample_airtime else viewer.rtt.least
        return due - _LAST_CHANCE * self._aim - round_trip

    def _make_packet(self, now: float) -> bool:
        before = replace(self.packets.counts)
        for packet in self.packets.take(1, now):
            if not self._open:
                gathered = packet.born + _GATHERING * self._aim
                closes_at = max(gathered, now + _LEAST_GATHERING * self._aim)
                self._open = FeedBlock(self._next, closes_at, before)
                self._history.append(self._open)
                for flow, viewer in self._viewers.items():
                    self._open.expect(flow, 0)
                    viewer.blocks.append(self._open)
            self._open.add(packet)
            self._next += 1
            if self._next - self._open.first == _MOST_PACKETS:
                self._close()
            return True
        return False

    def _close(self) -> None:
        self.wants_reports |= self._open is not None
        self._open = None
